"""The transition density, learned with no settings."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import (
    Jumps,
    as_array,
    as_jumps,
    cast,
    check_count,
    check_key,
    check_positive,
)
from jaxpdmp.base.memory import check_memory, check_table
from jaxpdmp.base.pytree import is_concrete, pytree, static
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.intervals import Interval, check_level, with_shapes
from jaxpdmp.estimation.points import Grid, Points, PointsLike, Scattered, as_points
from jaxpdmp.jumps import queries
from jaxpdmp.jumps.frame import TRENDS
from jaxpdmp.jumps.growing import learn_jump, update_jump
from jaxpdmp.jumps.learned_jump import LearnedJump
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov
from jaxpdmp.tuning.diagnosis import refuse_deterministic, tunable_jumps


@pytree
class Fit:
    """A learned transition density. Its methods give NaN where x has no data near.

    Their `forced` option chooses between the law after a random jump and that after a forced one.
    By default the second applies where x lies on a wall at which the forced jumps piled up.

    Attributes:
        n_jumps: the number of pairs.
        atom: the share of them flagged as forced.
    """

    n_jumps: Array
    atom: Array
    _jump: LearnedJump
    _state_shape: tuple[int, ...] = static()

    @property
    def bandwidth(self) -> Bandwidth:
        """The chosen bandwidth: `v1` = `w1` for `pre`, and `w1_post` for the residuals."""
        chosen = self._jump.interior.bandwidth
        shape = chosen.beta.shape + self._state_shape
        return jax.tree.map(
            lambda a: a if a.shape == chosen.beta.shape else a.reshape(shape), chosen
        )

    @property
    def trend(self) -> Any:
        """The trend kept: "none", "straight" or "flexible". Not available under `jit`."""
        return np.array(TRENDS)[np.asarray(self._jump.interior.choice)].tolist()

    @property
    def losses(self) -> dict[str, Array]:
        """The held-out L2 loss of a histogram of the residuals about each trend."""
        return {name: self._jump.interior.losses[..., i] for i, name in enumerate(TRENDS)}

    @property
    def history(self) -> Array:
        """The held-out loss at each step of the bandwidth's tuning."""
        return self._jump.interior.history

    @property
    def converged(self) -> Array:
        """Whether the result can be trusted: the tuning settled, and the frame suits the data."""
        return self._jump.interior.converged

    @property
    def status(self) -> Array:
        """Zero if all went well. Under `jit` and `vmap`, where errors cannot be raised: 1 for data
        that are not finite, 2 for too few, 3 for a constant `post`, 4 for a deterministic jump."""
        return self._jump.interior.flaws.max(axis=-1)

    def density(self, x: PointsLike, y: PointsLike, *, forced: ArrayLike | None = None) -> Array:
        """Return q̂(x, y), which is positive and integrates to one in y."""
        at, to = self._points(x, y)
        return queries.density(self._jump, at, forced, to).reshape(at.shape + to.shape)

    def log_density(
        self, x: PointsLike, y: PointsLike, *, forced: ArrayLike | None = None
    ) -> Array:
        """Return log q̂ pair by pair, x and y broadcasting. It is finite for every y."""
        at, to = (
            self._points(p.points if isinstance(p, Grid) else p, names=n)[0]
            for n, p in zip("xy", (x, y), strict=True)
        )
        try:
            shape = np.broadcast_shapes(at.shape, to.shape)
        except ValueError:
            raise ValueError(
                f"log_density takes x and y pair by pair; got {at.shape} and {to.shape} states. "
                "For every combination, use density"
            ) from None
        check_table(self.atom.dtype, jax.ShapeDtypeStruct(shape, int))
        states, landings = (_broadcast(points, shape) for points in (at, to))
        return queries.log_density(self._jump, Scattered(states, shape), forced, landings).reshape(
            shape
        )

    def cdf(self, x: PointsLike, y: PointsLike, *, forced: ArrayLike | None = None) -> Array:
        """Return P(post ≤ y | pre = x), the inequality holding on every axis."""
        if not isinstance(y, Grid):
            most = np.finfo(self.atom.dtype).max  # an infinite y leaves its axis free
            y = cast(as_array("y", y), self.atom.dtype).clip(-most, most)
        at, to = self._points(x, y)
        return queries.cdf(self._jump, at, forced, to).reshape(at.shape + to.shape)

    def quantile(
        self, x: PointsLike, levels: ArrayLike, *, forced: ArrayLike | None = None
    ) -> Array:
        """Return the y at which `cdf` reaches each level; x's axes, then those of `levels`."""
        if math.prod(self._state_shape) > 1:
            raise ValueError("quantiles need scalar states; in d > 1, use sample or cdf")
        levels = as_array("levels", levels)
        if is_concrete(levels) and not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"levels must lie between 0 and 1; got {levels}")
        (at,) = self._points(x)
        check_table(self.atom.dtype, at, levels)
        return queries.quantile(self._jump, at, forced, levels.ravel()).reshape(
            at.shape + levels.shape
        )

    def sample(
        self, key: Array, x: PointsLike, *, n: int | None = None, forced: ArrayLike | None = None
    ) -> Array:
        """Draw a landing state for each x; or n for each, along a new first axis."""
        check_key(key)
        (at,) = self._points(x)
        draws = () if n is None else (check_count("n", n),)
        count = math.prod(draws + at.shape)
        needed = count * (4 + 4 * math.prod(self._state_shape)) * self.atom.dtype.itemsize
        check_memory(f"a sample of {count:,} states", needed, "draw fewer at a time", key)
        samples = queries.sample(self._jump, at, forced, key, n or 1)
        return samples.reshape(draws + at.shape + self._state_shape)

    def interval(
        self,
        x: PointsLike,
        y: PointsLike,
        level: ArrayLike = 0.95,
        *,
        undersmooth: ArrayLike | None = None,
        forced: ArrayLike | None = None,
    ) -> Interval:
        """Return pointwise confidence intervals, which hold the estimate.

        They compare the counts in a window with the fit; `undersmooth` scales that window.
        """
        check_level(level)
        if undersmooth is not None:
            check_positive("undersmooth", undersmooth)
        at, to = self._points(x, y)
        return with_shapes(
            queries.interval(self._jump, at, forced, to, level, undersmooth), at.shape, to.shape
        )

    def update(
        self,
        pre: ArrayLike,
        post: ArrayLike,
        *,
        forced: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> "Fit":
        """Return the fit of these jumps and all earlier ones, which need not have been kept.

        The frame stays as it is, and a warning tells if the new jumps leave it.
        """
        self._check_single()
        jumps, shape = as_jumps(*_on_host(pre, post, forced, mask), dtype=self.atom.dtype)
        if math.prod(shape) != math.prod(self._state_shape):
            raise ValueError(f"the fit has states of shape {self._state_shape}; pre has {shape}")
        jumps = _with_flags(jumps)
        added, n_forced = jumps.mask.sum(), jumps.forced.sum()
        n_jumps = self.n_jumps + added
        atom = (self.atom * self.n_jumps + n_forced) / n_jumps
        jump = update_jump(self._jump, jumps, forced is not None)
        return Fit(
            n_jumps.astype(self.n_jumps.dtype),
            atom.astype(self.atom.dtype),
            jump,
            self._state_shape,
        )

    def _check_single(self) -> None:
        if np.ndim(self.n_jumps):
            raise ValueError("this is a batch of fits; call its methods under jax.vmap")

    def _points(self, *points: PointsLike, names: str = "xy") -> list[Points]:
        self._check_single()
        dtype = self.atom.dtype
        found = [
            as_points(n, p, self._state_shape, dtype) for n, p in zip(names, points, strict=False)
        ]
        check_table(dtype, *found)
        return found

    def _sampler(self, role: str) -> LearnedJump:
        if role != "jump":
            raise TypeError(f"the result of fit is a jump, not a {role}; use fit_dwell for that")
        return self._jump


def fit(
    pre: ArrayLike,
    post: ArrayLike,
    *,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    kernel: Kernel | str = epanechnikov,
) -> Fit:
    """Learn the transition density from the pairs of one path.

    A frame, chosen from a sample, takes out the trend, the scale and any hard edges. The pairs are
    counted in it, and a kernel estimator that starts from a smooth guess gives their law.
    Derivatives in the data hold the frame and the bandwidths fixed.

    Args:
        pre, post: the states before and after each jump, of shape (N,) or (N, d), d ≤ 4.
        forced: flags of the jumps forced at the boundary, which then get a law of their own.
        mask, kernel: as in `estimate`.
    """
    jumps, shape = tunable_jumps(*_on_host(pre, post, forced, mask))
    jumps = _with_flags(jumps)
    jump = learn_jump(jumps, forced is not None, as_kernel(kernel))
    refuse_deterministic(jump.interior.flaws, shape)
    n_jumps = jumps.mask.sum()
    atom = jnp.asarray(jumps.forced.sum() / n_jumps, jumps.pre.dtype)
    return Fit(jnp.asarray(n_jumps, int), atom, jump, shape)


def _on_host(*arrays: Any) -> list[Any]:
    """Move known arrays to NumPy, where no operation is compiled for their length."""
    return [np.asarray(a) if isinstance(a, jax.Array) and is_concrete(a) else a for a in arrays]


def _with_flags(jumps: Jumps) -> Jumps:
    mask = np.ones(len(jumps.pre), bool) if jumps.mask is None else jumps.mask
    filled = jumps._replace(
        mask=mask, forced=mask & (False if jumps.forced is None else jumps.forced)
    )
    return filled if is_concrete(filled) else jax.tree.map(jnp.asarray, filled)


def _broadcast(points: Any, shape: tuple[int, ...]) -> Any:
    if points.shape == shape:
        return points.values
    dim = points.values.shape[1]
    return jnp.broadcast_to(points.values.reshape(*points.shape, dim), (*shape, dim)).reshape(
        -1, dim
    )
