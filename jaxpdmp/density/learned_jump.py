"""Where learned jumps land: one law inside E, another on its boundary."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.pytree import T, pytree, static, tree_where
from jaxpdmp.density.conditional import reflected
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.jaxtools.chunks import array_module
from jaxpdmp.simulation.model.law import OfState, Sampler
from jaxpdmp.simulation.model.noise import uniform
from jaxpdmp.stats.degeneracy import FitStatus

_BOUNDARY_TOLERANCE = 1e-5  # of an axis's scale: about a hundred ulps in float32
_MAX_SPILLED_SHARE = 0.05  # of a law, for a spill to be from its tail (heuristic)
_MAX_SLIGHT_SHARE = 0.004  # of the range, for it to be slight
_MAX_SHARE_FROM_ZERO = 0.25  # of the range, for an end to be taken as held by zero (heuristic)
# Each spread past the data counts for one more jump, up to so many. Real outliers lie some twenty
# out, so beyond that it takes as many spreads (heuristic).
_NEAR_SPREADS = 3


def extremes(states: AnyArray, mask: AnyArray) -> np.ndarray:
    """Return the least and the greatest of each axis, over the rows in `mask`."""
    lib = array_module(states, mask)
    least = lib.min(states, axis=0, where=mask[:, None], initial=np.inf)
    return lib.stack([least, lib.max(states, axis=0, where=mask[:, None], initial=-np.inf)])


def draw_near_data(
    law: MixtureLaw, observed_range: Array, x: Array, uniforms: Array, may_drift: bool = True
) -> tuple[Array, Array]:
    """Return a landing, and how far beyond the data it went, as `kinds.excursion` counts.

    Smoothing spills over edges that the process may never cross, such as zero for a size, and that
    is mirrored back. But if the process `may_drift`, an end of the landings may only be where the
    states ended. From a state past those, a spill is then mirrored only if it is slight and from
    the law's tail, or towards zero.
    """
    (y, is_smoothed), excess = law.draw(x, uniforms), law.excess(x)
    (low, high), levels = observed_range, uniforms[: len(y)]
    spill = jnp.maximum(low - y, y - high)
    is_tail = jnp.where(y < low, levels, 1 - levels) < _MAX_SPILLED_SHARE
    is_slight = is_tail & (spill < _MAX_SLIGHT_SHARE * (high - low))
    margin = _MAX_SHARE_FROM_ZERO * (high - low)
    faces_zero = jnp.where(y < low, (low >= 0) & (low < margin), (high <= 0) & (high > -margin))
    is_outside = is_smoothed & (spill > 0)
    is_held = (excess == 0) | is_slight | faces_zero | (not may_drift)
    y = jnp.where(is_outside & is_held, reflected(y, low, high), y)
    far = jnp.maximum(jnp.minimum(excess, _NEAR_SPREADS), excess / _NEAR_SPREADS)
    distance = jnp.where(law.covers(x), is_outside.any(), 1 + far)
    return y, distance.astype(y.dtype)


def find_boundaries(pre: AnyArray, forced: AnyArray, mask: AnyArray) -> AnyArray:
    """Return each axis's lower and upper extreme if forced jumps pile up there, and else ∓inf."""
    lib = array_module(pre, forced, mask)
    ends = extremes(pre, mask)
    slack = _BOUNDARY_TOLERANCE / 4 * (ends[1:] - ends[:1])
    count = lib.stack(
        [((abs(pre - end[None]) <= slack) & forced[:, None]).sum(axis=0) for end in ends]
    )
    return lib.where(count >= 2, ends, np.array([[-np.inf], [np.inf]], pre.dtype))


@pytree
class LearnedJump(Sampler):
    """The two learned laws, the `boundaries` between them, and the range where jumps were seen.

    It `is_flagged` if it was told which jumps were forced, even if too few were to have a law.
    """

    interior: MixtureLaw
    on_boundary: MixtureLaw | None
    boundaries: Array
    observed_range: Array
    is_flagged: bool = static()

    _is_learned = True

    @property
    def laws(self) -> list[MixtureLaw]:
        return [law for law in (self.interior, self.on_boundary) if law is not None]

    def is_at_boundary(self, x: Array) -> Array:
        slack = _BOUNDARY_TOLERANCE * self.interior.spread
        return ((x <= self.boundaries[0] + slack) | (x >= self.boundaries[1] - slack)).any()

    def by_law(self, forced: Array, function: Callable[[Any], T]) -> tuple[T, Array]:
        """Apply a function to the law after a forced or a random jump, and tell if there is one."""
        if self.on_boundary is None:
            return function(self.interior), ~(forced & self.is_flagged)
        both = function(self.on_boundary), function(self.interior)
        is_void = forced & (self.on_boundary.statuses.max() == FitStatus.TOO_FEW)
        return tree_where(forced, *both), ~is_void

    def ask(self, x: Array, forced: Array, function: Callable[[Any], T]) -> T:
        """As `by_law`, but give NaN if there is no such law with a density, or none near x."""
        (answer, known), exists = self.by_law(
            forced, lambda law: (function(law), law.covers(x) & ~law.statuses.any())
        )
        return jax.tree.map(lambda a: jnp.where(known & exists, a, jnp.nan), answer)

    def _noise(self, key: Array, n: int, like: object) -> Array:
        count = max(law.n_noises for law in self.laws)
        return uniform(key, n, jax.ShapeDtypeStruct((count,), self.boundaries.dtype))

    def sample(self, x: Array, forced: Array, noise: Array) -> Array:
        """Draw from the law at x, or give NaN if there is none."""
        (y, covered), exists = self.by_law(forced, lambda a: (a.draw(x, noise)[0], a.covers(x)))
        return jnp.where(covered & exists & ~self.interior.statuses.any(), y, jnp.nan)

    def _draw(self, noise: Any, x: Array, params: object, forced: Any) -> tuple[Array, Any]:
        n_given, dim = self.boundaries.shape[1], self.observed_range.shape[1]
        if n_given != dim:
            raise ValueError(
                f"a jump must give a whole state, but this fit gives {dim} columns from {n_given}; "
                "fit all of post, or call its sample in a function of your own"
            )
        if x.size != dim:
            raise ValueError(f"the fit has states of size {dim}; got shape {x.shape}")
        state = x.ravel().astype(self.boundaries.dtype)
        (y, distance), exists = self.by_law(
            jnp.asarray(forced), lambda law: draw_near_data(law, self.observed_range, state, noise)
        )
        y = jnp.where(self.interior.statuses.any(), jnp.nan, y)
        return y.reshape(x.shape), jnp.where(exists, distance, jnp.inf)

    def _log_density(self, x: Array, y: Array, params: object, forced: object) -> Array:
        x, y = (state.ravel().astype(self.boundaries.dtype) for state in (x, y))
        return self.ask(x, jnp.asarray(forced), lambda law: law.log_likelihood(x, y))

    def _boundary(self) -> OfState | None:
        def boundary(x: Array, params: object) -> Array:
            room = jnp.minimum(x.ravel() - self.boundaries[0], self.boundaries[1] - x.ravel()).min()
            return jnp.where(jnp.isinf(self.boundaries).all(), 1, room)

        return boundary if self.is_flagged else None
