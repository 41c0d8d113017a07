"""Where learned jumps land: one law inside E, another on its boundary."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.jumps.kept_pairs import KeptPairs
from jaxpdmp.jumps.law import TabulatedLaw
from jaxpdmp.simulation.law import Sampler
from jaxpdmp.simulation.noise import uniform
from jaxpdmp.tuning.diagnosis import Flaw

LearnedLaw = TabulatedLaw | KeptPairs

_ON_WALL = 1e-5  # of an axis's scale


def extremes(states: Any, mask: Any) -> Any:
    """Return the least and the greatest of each axis, over the rows in `mask`."""
    xp = np if is_concrete(states, mask) else jnp
    least = xp.min(states, axis=0, where=mask[:, None], initial=np.inf)
    return xp.stack([least, xp.max(states, axis=0, where=mask[:, None], initial=-np.inf)])


def find_walls(pre: Any, forced: Any, mask: Any) -> Any:
    """Return each axis's lower and upper extreme if forced jumps pile up there, and else ∓inf."""
    xp = np if is_concrete(pre, forced, mask) else jnp
    ends = extremes(pre, mask)
    slack = _ON_WALL / 4 * (ends[1:] - ends[:1])
    count = xp.stack(
        [((abs(pre - end[None]) <= slack) & forced[:, None]).sum(axis=0) for end in ends]
    )
    return xp.where(count >= 2, ends, np.array([[-np.inf], [np.inf]], pre.dtype))


@pytree
class LearnedJump(Sampler):
    """The two learned laws, the `walls` between them, and the range in which jumps `landed`."""

    interior: LearnedLaw
    on_boundary: LearnedLaw | None
    walls: Array
    landed: Array

    _is_learned = True

    def on_wall(self, x: Array) -> Array:
        slack = _ON_WALL * self.interior.spread
        return ((x <= self.walls[0] + slack) | (x >= self.walls[1] - slack)).any()

    def by_law(self, forced: Array, function: Callable[[Any], Any]) -> Any:
        """Apply a function to the law after a forced or a random jump."""
        if self.on_boundary is None:
            return function(self.interior)
        apart = forced & (self.on_boundary.flaws.max() != Flaw.TOO_FEW)
        both = function(self.on_boundary), function(self.interior)
        return jax.tree.map(lambda a, b: jnp.where(apart, a, b), *both)

    def ask(self, x: Array, forced: Array, function: Callable[[Any], Any]) -> Any:
        """As `by_law`, but give NaN if that law has no density, or x has no data near."""
        answer, known = self.by_law(
            forced, lambda law: (function(law), law.covers(x) & ~law.flaws.any())
        )
        return jax.tree.map(lambda a: jnp.where(known, a, jnp.nan), answer)

    def _noise(self, key: Array, n: int, like: Any) -> Array:
        count = self.landed.shape[1] + 2 * isinstance(self.interior, KeptPairs)
        return uniform(key, n, jax.ShapeDtypeStruct((count,), self.walls.dtype))

    def sample(self, x: Array, forced: Array, noise: Array) -> tuple[Array, Array]:
        """Draw from the law at x, and tell whether x has data near."""
        y, covered = self.by_law(forced, lambda law: (law.draw(x, noise), law.covers(x)))
        return jnp.where(self.interior.flaws.any(), jnp.nan, y), covered

    def _draw(self, noise: Any, x: Array, params: Any, forced: Any) -> tuple[Array, Any]:
        if x.size != self.walls.shape[1]:
            raise ValueError(
                f"the fit has states of size {self.walls.shape[1]}; got shape {x.shape}"
            )
        y, covered = self.sample(x.ravel().astype(self.walls.dtype), jnp.asarray(forced), noise)
        # Smoothing spills over edges that the process may never cross, such as zero for a size.
        least, most = self.landed
        folded = jnp.clip(2 * jnp.clip(y, least, most) - y, least, most)
        return folded.reshape(x.shape), ~covered | ((y < least) | (y > most)).any()

    def _boundary(self) -> Callable[[Array, Any], Array] | None:
        def height(x: Array, params: Any) -> Array:
            room = jnp.minimum(x.ravel() - self.walls[0], self.walls[1] - x.ravel()).min()
            return jnp.where(jnp.isinf(self.walls).all(), 1, room)

        return None if self.on_boundary is None else height
