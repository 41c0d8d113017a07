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
    cast,
    check_count,
    check_key,
    warn,
)
from jaxpdmp.base.memory import check_memory, check_table, compiled
from jaxpdmp.base.pytree import is_concrete, pytree, static
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.intervals import Interval, check_level, narrowing, with_shapes
from jaxpdmp.estimation.points import Grid, Points, PointsLike, as_points
from jaxpdmp.jumps import queries
from jaxpdmp.jumps.candidates import CANDIDATES, TunedLaw, learn
from jaxpdmp.jumps.learned_jump import LearnedJump, find_walls
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov
from jaxpdmp.tuning.diagnosis import (
    MIN_JUMPS,
    Flaw,
    check_room,
    refuse_deterministic,
    tunable_jumps,
    with_flags,
)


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
        chosen = self._jump.interior.law.bandwidth
        shape = chosen.beta.shape + self._state_shape
        return jax.tree.map(
            lambda a: a if a.shape == chosen.beta.shape else a.reshape(shape), chosen
        )

    @property
    def trend(self) -> Any:
        """The trend kept: "none", "straight" or "flexible". Not available under `jit`."""
        return np.array(list(CANDIDATES))[np.asarray(self._jump.interior.choice)].tolist()

    @property
    def losses(self) -> dict[str, Array]:
        """The held-out L2 loss of each trend, at its best bandwidth."""
        return {name: self._jump.interior.losses[..., i] for i, name in enumerate(CANDIDATES)}

    @property
    def history(self) -> Array:
        """The loss at each step of the kept trend's tuning."""
        return self._jump.interior.history

    @property
    def converged(self) -> Array:
        """Whether that tuning settled."""
        return self._jump.interior.converged

    @property
    def status(self) -> Array:
        """Zero if all went well. Under `jit` and `vmap`, where errors cannot be raised: 1 for data
        that are not finite, 2 for too few, 3 for a constant `post`, 4 for a deterministic jump."""
        return self._jump.interior.flaws.max(axis=-1)

    def density(self, x: PointsLike, y: PointsLike, *, forced: ArrayLike | None = None) -> Array:
        """Return q̂(x, y), which is non-negative and integrates to one in y."""
        at, to = self._points(x, y)
        return queries.density(self._jump, at, forced, to).reshape(at.shape + to.shape)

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
        """Return pointwise confidence intervals, built as in `confidence_interval`."""
        check_level(level)
        undersmooth = narrowing(undersmooth, math.prod(self._state_shape))
        at, to = self._points(x, y)
        return with_shapes(
            queries.interval(self._jump, at, forced, to, level, undersmooth), at.shape, to.shape
        )

    def _points(self, *points: PointsLike) -> list[Points]:
        if np.ndim(self.n_jumps):
            raise ValueError("this is a batch of fits; call its methods under jax.vmap")
        dtype = self.atom.dtype
        found = [
            as_points(n, p, self._state_shape, dtype) for n, p in zip("xy", points, strict=False)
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

    The recursive estimator runs on the residuals (post − m(pre))/s(pre) about a robust trend m
    and scale s. The held-out L2 loss chooses its bandwidths, and whether a trend helps at all.
    Derivatives in the data hold the trend and the bandwidths fixed.

    Args:
        pre, post: the states before and after each jump, of shape (N,) or (N, d), d ≤ 4.
        forced: flags of the jumps forced at the boundary, which then get a law of their own.
        mask, kernel: as in `estimate`.
    """
    jumps, shape = tunable_jumps(pre, post, forced, mask)
    check_room("pairs", jumps.pre, numbers=140)  # as XLA reports, mostly the trend's features
    kernel = as_kernel(kernel)
    jumps, finite, unforced, outline = _outline(jumps)
    interior, boundary = learn(jumps.pre, jumps.post, unforced, finite, kernel), None
    refuse_deterministic(interior.flaws, shape)
    if forced is not None:
        boundary = learn(jumps.pre, jumps.post, jumps.forced, finite, kernel)
        _warn_about_forced(boundary, jumps.forced)
    n_jumps, atom, walls, landed = outline
    return Fit(n_jumps, atom, LearnedJump(interior, boundary, walls, landed), shape)


@compiled()
def _outline(jumps: Jumps) -> tuple[Jumps, Array, Array, tuple[Array, ...]]:
    jumps, finite = with_flags(jumps)
    n_jumps, kept = jumps.mask.sum(), jumps.mask[:, None]
    atom = (jumps.forced.sum() / n_jumps).astype(jumps.pre.dtype)
    least = jumps.post.min(axis=0, where=kept, initial=jnp.inf)
    most = jumps.post.max(axis=0, where=kept, initial=-jnp.inf)
    outline = n_jumps, atom, find_walls(jumps), jnp.stack([least, most])
    return jumps, finite, jumps.mask & ~jumps.forced, outline


def _warn_about_forced(boundary: TunedLaw, forced: Array) -> None:
    if not is_concrete(boundary.flaws) or not np.any(boundary.flaws) or not np.any(forced):
        return
    if np.max(boundary.flaws) == Flaw.TOO_FEW:
        warn(
            f"only {np.sum(forced)} jumps are forced, and a law of their own needs {MIN_JUMPS}; "
            "the law after a random jump will serve at the boundary too"
        )
    else:
        warn("forced jumps land deterministically: they can be sampled, but have no density")
