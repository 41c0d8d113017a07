"""The law of `post` given one state: the recursive estimator on residuals about a trend."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.intervals import Interval, score_interval
from jaxpdmp.estimation.kernel_sum import Factor, kernel_sum
from jaxpdmp.estimation.points import Points
from jaxpdmp.estimation.sums import growth, ratio
from jaxpdmp.jumps.trend import Trend
from jaxpdmp.kernels import Kernel


@pytree
class Conditional:
    """Given x, a mixture of one kernel a jump, at m(x) + s(x) residualⱼ and of width s(x) wⱼ.

    Its weights are K((preⱼ − x)/wⱼ)/wⱼ^d, as in the recursive estimator with v = w. Methods take
    one x, of shape (d,), and give NaN unless a jump lies within its bandwidth and within `reach`.
    """

    pre: Array
    residual: Array
    shrink: Array  # w₁/wⱼ, or zero for a jump that belongs to another part of the fit
    trend: Trend
    bandwidth: Bandwidth
    reach: Array
    kernel: Kernel = static()

    def _weights(self, x: Array, w1: Array) -> tuple[Array, Array]:
        """Return the jumps' weights, and their sum or zero if none is within reach."""
        weight, close = self.shrink ** len(x), self.shrink > 0
        for axis in range(len(x)):
            offset = self.pre[:, axis] - x[axis]
            weight *= self.kernel(offset * self.shrink / w1[axis])
            close &= jnp.abs(offset) <= self.reach[axis]
        return weight, jnp.where(jnp.sum(weight * close) > 0, weight.sum(), 0)

    def _components(self, x: Array, w1_post: Array) -> tuple[Array, Array]:
        """Return the centre and the inverse width of each jump's kernel."""
        mean, scale = self.trend(x[None])
        shrink = jnp.maximum(self.shrink, 1)[:, None]
        return mean + scale * self.residual, shrink / (scale * w1_post[None])

    def _sum(self, x: Array, y: Points, w1_post: Array, weight: Array, power: int = 1) -> Array:
        centres, inverse = self._components(x, w1_post)
        factor = Factor(y, centres, (inverse,) * power)
        return kernel_sum(weight * self.shrink ** (power * len(x)), [factor], self.kernel, "auto")

    def _unit(self, x: Array, w1_post: Array) -> Array:
        return 1 / jnp.prod(self.trend(x[None])[1][0] * w1_post)

    def density(self, x: Array, y: Points) -> Array:
        weight, total = self._weights(x, self.bandwidth.w1)
        width = self.bandwidth.w1_post
        return ratio(self._sum(x, y, width, weight) * self._unit(x, width), total)

    def interval(self, x: Array, y: Points, level: Array, undersmooth: Array) -> Interval:
        last = jnp.maximum(self.shrink.max(), 1)
        # A local window lets the residuals correct the trend, whose own error then drops out.
        w1 = undersmooth * jnp.minimum(self.bandwidth.w1, self.reach * last / self.kernel.radius)
        width = undersmooth * self.bandwidth.w1_post
        weight, total = self._weights(x, w1)
        squares = jnp.sum(weight**2)
        sums = {
            "B": total,
            "BB": squares,
            "A": self._sum(x, y, width, weight),
            "AB": self._sum(x, y, width, weight**2),
            "AA": self._sum(x, y, width, weight**2, power=2),
        }
        mean_weight = jnp.where(total > 0, ratio(squares, total), 1)
        typical = (self.kernel.tau2 * last) ** len(x) * mean_weight
        rows = {name: value[None] for name, value in sums.items()}
        return jax.tree.map(
            lambda a: a[0], score_interval(rows, typical, self._unit(x, width), level)
        )

    def cdf(self, x: Array, y: Array, *, marginal: bool = False) -> Array:
        """Return P(post ≤ y) for one y: on all axes at once, or on each."""
        weight, total = self._weights(x, self.bandwidth.w1)
        centres, inverse = self._components(x, self.bandwidth.w1_post)
        below = [
            1 - self.kernel.cdf((centres[:, axis] - y[axis]) * inverse[:, axis])
            for axis in range(len(x))
        ]
        masses = [jnp.sum(weight * share) for share in (below if marginal else [math.prod(below)])]
        return jnp.minimum(ratio(jnp.stack(masses), total), 1)

    def quantile(self, x: Array, level: Array) -> Array:
        """Invert `cdf` by bisection, in one dimension."""
        weight, total = self._weights(x, self.bandwidth.w1)
        centres, inverse = (a[:, 0] for a in self._components(x, self.bandwidth.w1_post))
        low = jnp.min(centres - self.kernel.radius / inverse, where=weight > 0, initial=jnp.inf)
        high = jnp.max(centres + self.kernel.radius / inverse, where=weight > 0, initial=-jnp.inf)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = self.cdf(x, middle[None])[0] < level
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        # The extra halvings make up for a bracket stretched by a wild outlier.
        y = lax.fori_loop(0, jnp.finfo(x.dtype).nmant + 24, halve, (low, high))[1]
        y = lax.stop_gradient(jnp.where(total > 0, jnp.where(level == 1, high, y), 0))
        # This changes nothing but the gradient, which becomes the implicit function's.
        slope = jax.grad(lambda at: self.cdf(x, at[None])[0])(y)
        miss = self.cdf(x, y[None])[0] - level
        y -= (miss - lax.stop_gradient(miss)) / lax.stop_gradient(jnp.where(slope > 0, slope, 1))
        return jnp.where((total > 0) & (level >= 0) & (level <= 1), y, jnp.nan)

    def nearest(self, x: Array) -> Array:
        """Return the `pre` closest to x."""
        distance = jnp.sum(((self.pre - x[None]) / self.reach[None]) ** 2, axis=1)
        return self.pre[jnp.argmin(jnp.where(self.shrink > 0, distance, jnp.inf))]

    def draw(self, x: Array, near: Array, choice: Array, jitter: Array) -> Array:
        """Land from x with a residual of the jumps around `near`.

        Two uniform numbers, `choice`, pick the jump; `jitter`, drawn from K, moves it.
        """
        weight, total = self._weights(near, self.bandwidth.w1)
        # Picking a row of a square and then a place in it spares a cumulative sum over all jumps.
        side = math.isqrt(len(weight) - 1) + 1
        square = jnp.pad(weight, (0, side**2 - len(weight))).reshape(side, side)
        row = _pick(square.sum(axis=1), choice[0])
        j = row * side + _pick(square[row], choice[1])
        mean, scale = self.trend(x[None])
        residual = self.residual[j] - jitter * self.bandwidth.w1_post / jnp.maximum(
            self.shrink[j], 1
        )
        return jnp.where(total > 0, mean[0] + scale[0] * residual, jnp.nan)


def _pick(weights: Array, level: Array) -> Array:
    steps = jnp.where(weights > 0, jnp.cumsum(weights), 0)
    return jnp.argmax(steps >= level * steps.max())


def shrinkage(mask: Array, beta: Array) -> Array:
    """Return `Conditional.shrink` for the jumps in `mask`."""
    return jnp.where(mask, growth(jnp.cumsum(mask), beta), 0)
