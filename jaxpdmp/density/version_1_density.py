"""The density in a file of format version 1, which kept its pairs. Only `load` makes one.

Given x it is a mixture of one kernel a jump, at m(x) + s(x) residualⱼ and of width s(x) wⱼ, with
weights K((preⱼ − x)/wⱼ)/wⱼ^d. It has the methods of `MixtureLaw`, and gives the answers that it
gave when it was saved.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.density.mixture import Atoms
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.intervals import Interval, score_interval, undersmoothing_factor
from jaxpdmp.estimation.recursive_sums import ratio
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.linalg import dot

_SEGMENTS = 16
_CAUCHY_WEIGHT = 1e-9  # the weight of a Cauchy law, which keeps the logarithm of the density finite


class Splines(NamedTuple):
    """m and log s: additive cubic splines from `low` to `high`, with products of pairs of axes."""

    low: Array
    high: Array
    mean: Array
    log_scale: Array

    def at(self, x: Array) -> tuple[Array, Array]:
        """Return m and s at one state. Beyond the ends m goes on straight, and s stays put."""
        log_scale = dot(self._terms(jnp.clip(x, self.low, self.high)), self.log_scale)
        return dot(self._terms(x), self.mean), jnp.exp(jnp.clip(log_scale, -5, 5))

    def _terms(self, x: Array) -> Array:
        z = (2 * x - self.low - self.high) / (self.high - self.low)
        within = jnp.clip(z, -1, 1)
        knots = jnp.arange(-1, _SEGMENTS + 2, dtype=x.dtype)[None]
        distance = jnp.abs((within[:, None] + 1) * (_SEGMENTS / 2) - knots)
        splines = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
        pairs = [(within[a] * within[b])[None] for a, b in itertools.combinations(range(len(x)), 2)]
        return jnp.concatenate([jnp.ones_like(x[:1]), z, splines.ravel(), *pairs])


@pytree
class Version1Density:
    """The fields are the entries that docs/formats.md lists."""

    pre: Array
    residual: Array
    shrink: Array
    trend: Splines
    bandwidth: Bandwidth
    reach: Array
    choice: Array
    losses: Array
    history: Array
    converged: Array
    statuses: Array
    kernel: Kernel = static()

    cdf_cost = 1

    @property
    def batch_size(self) -> int:
        return max(1, 2**21 // len(self.pre))

    @property
    def n_noises(self) -> int:
        return len(self.reach) + 2

    @property
    def spread(self) -> Array:
        return self.reach

    def pairs(self) -> tuple[Array, Array, Array]:
        """Return `pre`, `post`, and which of their rows this law was learned from."""
        mean, scale = jax.vmap(self.trend.at)(self.pre)
        return self.pre, mean + scale * self.residual, self.shrink > 0

    def _weights(self, x: Array, w1: Array) -> Array:
        heights = self.kernel((self.pre - x[None]) * self.shrink[:, None] / w1[None])
        return self.shrink ** len(x) * heights.prod(axis=1)

    def _shares(self, x: Array) -> Array:
        weights = self._weights(x, self.bandwidth.w1)
        return weights / jnp.where(weights.sum() > 0, weights.sum(), 1)

    def _offsets(self, x: Array, y: Array, w1_post: Array) -> tuple[Array, Array]:
        """Return each kernel's centre less y, in its own widths; and its inverse widths."""
        mean, scale = self.trend.at(x)
        inverse = jnp.maximum(self.shrink, 1)[:, None] / (scale * w1_post)[None]
        return ((mean - y)[None] + scale[None] * self.residual) * inverse, inverse

    def covers(self, x: Array) -> Array:
        is_close = (jnp.abs(self.pre - x[None]) <= self.reach[None]).all(axis=1)
        return jnp.any(is_close & (self._shares(x) > 0))

    def excess(self, x: Array) -> Array:
        """Return by how many reaches x lies past the data."""
        low, high = self.trend.low, self.trend.high
        return (jnp.abs(x - jnp.clip(x, low, high)) / self.reach).max()

    def log_density(self, x: Array, y: Array) -> Array:
        offsets, inverse = self._offsets(x, y, self.bandwidth.w1_post)
        density = dot(self._shares(x), (self.kernel(offsets) * inverse).prod(axis=1))
        tail = jnp.sum(jnp.log(inverse[0]) - jnp.log1p(jnp.minimum(offsets[0] ** 2, 1e30)))
        inside = jnp.where(density > 0, jnp.log(jnp.where(density > 0, density, 1)), -jnp.inf)
        return jnp.logaddexp(inside, jnp.log(_CAUCHY_WEIGHT) + tail)

    log_likelihood = log_density

    def atoms(self, x: Array) -> Atoms:
        return Atoms(x[None][:0], x[:0])

    def _below(self, x: Array, y: Array) -> Array:
        return 1 - self.kernel.cdf(self._offsets(x, y, self.bandwidth.w1_post)[0])

    def rosenblatt(self, x: Array, y: Array, noise: Array) -> Array:
        return dot(self._shares(x), self._below(x, y))

    def cdf(self, x: Array, y: Array) -> Array:
        return jnp.minimum(dot(self._shares(x), self._below(x, y).prod(axis=1)), 1)

    def quantile(self, x: Array, level: Array) -> Array:
        """Invert `cdf` by bisection, in one dimension."""
        offsets, inverse = (a[:, 0] for a in self._offsets(x, 0 * x, self.bandwidth.w1_post))
        counts = self._shares(x) > 0
        low = jnp.min((offsets - self.kernel.radius) / inverse, where=counts, initial=jnp.inf)
        high = jnp.max((offsets + self.kernel.radius) / inverse, where=counts, initial=-jnp.inf)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = self.cdf(x, middle[None]) < level
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        # The extra halvings make up for a bracket stretched by a wild outlier.
        y = lax.fori_loop(0, jnp.finfo(x.dtype).nmant + 24, halve, (low, high))[1]
        y = lax.stop_gradient(jnp.where(counts.any(), jnp.where(level == 1, high, y), 0))
        # This changes nothing but the gradient, which becomes the implicit function's.
        slope = lax.stop_gradient(jax.grad(lambda at: self.cdf(x, at[None]))(y))
        miss = self.cdf(x, y[None]) - level
        return y - (miss - lax.stop_gradient(miss)) / jnp.where(slope > 0, slope, 1)

    def mean(self, x: Array, *_: Array) -> Array:
        mean, scale = self.trend.at(x)
        return mean + scale * dot(self._shares(x), self.residual)

    def draw(self, x: Array, uniforms: Array) -> tuple[Array, Array]:
        """Land with the residual of a jump near x, or else of one near the nearest `pre`."""
        distance = jnp.sum(((self.pre - x[None]) / self.reach[None]) ** 2, axis=1)
        nearest = self.pre[jnp.argmin(jnp.where(self.shrink > 0, distance, jnp.inf))]
        weights = self._weights(jnp.where(self.covers(x), x, nearest), self.bandwidth.w1)
        # Two numbers pick a row of a square and a place in it, so that a key gives what it gave.
        side = math.isqrt(len(weights) - 1) + 1
        square = jnp.pad(weights, (0, side**2 - len(weights))).reshape(side, side)
        row = _pick(square.sum(axis=1), uniforms[0])
        j = row * side + _pick(square[row], uniforms[1])
        jitter = jnp.where(self.statuses != 0, 0, self.kernel.quantile(uniforms[2:]))
        mean, scale = self.trend.at(x)
        blur = jitter * self.bandwidth.w1_post / jnp.maximum(self.shrink[j], 1)
        return mean + scale * (self.residual[j] - blur), jnp.ones(len(x), bool)

    def intervals(self, level: Array, undersmooth: Any) -> Callable[[Array, Array], Interval]:
        dim, last = len(self.reach), jnp.maximum(self.shrink.max(), 1)
        factor = undersmoothing_factor(undersmooth, dim)
        w1 = factor * jnp.minimum(self.bandwidth.w1, self.reach * last / self.kernel.radius)
        width = factor * self.bandwidth.w1_post

        def at(x: Array, y: Array) -> Interval:
            b = self._weights(x, w1)
            a = b * self.shrink**dim * self.kernel(self._offsets(x, y, width)[0]).prod(axis=1)
            sums = {"B": b.sum()[None], "BB": dot(b, b)[None]}
            sums |= {k: dot(a, v)[None, None] for k, v in (("A", 1 + 0 * a), ("AB", b), ("AA", a))}
            typical = (self.kernel.tau2 * last) ** dim * jnp.nan_to_num(
                ratio(dot(b, b), b.sum()), nan=1
            )
            unit = 1 / jnp.prod(self.trend.at(x)[1] * width)
            found = jax.tree.map(jnp.squeeze, score_interval(sums, typical, level))
            return found._mapped(lambda value: value * unit)

        return at


def _pick(weights: Array, uniform: Array) -> Array:
    steps = jnp.where(weights > 0, jnp.cumsum(weights), 0)
    return jnp.argmax(steps >= uniform * steps.max())
