"""Where learned jumps land: one law inside E, another on its boundary."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.checks import Jumps
from jaxpdmp.base.pytree import pytree
from jaxpdmp.jumps.candidates import TunedLaw
from jaxpdmp.jumps.conditional import Conditional
from jaxpdmp.simulation.law import Sampler
from jaxpdmp.simulation.noise import uniform
from jaxpdmp.tuning.diagnosis import Flaw


def find_walls(jumps: Jumps) -> Array:
    """Return each axis's lower and upper extreme if forced jumps pile up there, and else ∓inf."""

    def upper(values: Array) -> Array:
        most = values.max(axis=0, where=jumps.mask[:, None], initial=-jnp.inf)
        slack = 1e-5 * jnp.std(values, axis=0, where=jumps.mask[:, None])
        there = jnp.sum(jumps.forced[:, None] & (values >= (most - slack)[None]), axis=0)
        return jnp.where(there >= 2, most, jnp.inf)

    return jnp.stack([-upper(-jumps.pre), upper(jumps.pre)])


@pytree
class LearnedJump(Sampler):
    """The two learned laws, the `walls` between them, and the range in which jumps `landed`."""

    interior: TunedLaw
    on_boundary: TunedLaw | None
    walls: Array
    landed: Array

    _is_learned = True

    def on_wall(self, x: Array) -> Array:
        slack = 1e-5 * self.interior.law.reach
        return ((x <= self.walls[0] + slack) | (x >= self.walls[1] - slack)).any()

    def _by_part(self, forced: Array, function: Callable[[TunedLaw], Any]) -> Any:
        if self.on_boundary is None:
            return function(self.interior)
        apart = forced & (self.on_boundary.flaws.max() != Flaw.TOO_FEW)
        return lax.cond(apart, lambda: function(self.on_boundary), lambda: function(self.interior))  # type: ignore

    def law_for(self, forced: Array) -> tuple[Conditional, Array]:
        """Return the law after a forced or a random jump, and whether it has a density."""
        return self._by_part(forced, lambda part: (part.law, ~part.flaws.any()))

    def _noise(self, key: Array, n: int, like: Any) -> tuple[Array, Array]:
        levels = uniform(key, n, jax.ShapeDtypeStruct((2 + like.size,), self.walls.dtype))
        return levels[:, :2], self.interior.law.kernel.quantile(levels[:, 2:])

    def sample(self, x: Array, forced: Array, noise: Any, *, borrow: bool = False) -> Array:
        """Draw from the law at x. With no data near, give NaN or `borrow` the nearest jumps."""

        def draw(part: TunedLaw) -> Array:
            near = part.law.nearest(x) if borrow else x
            # A jump with no density lands on its trend.
            jitter = jnp.where(part.flaws != 0, 0, noise[1])
            return part.law.draw(x, near, noise[0], jitter)

        return jnp.where(self.interior.flaws.any(), jnp.nan, self._by_part(forced, draw))

    def _draw(self, noise: Any, x: Array, params: Any, forced: Any) -> tuple[Array, Any]:
        if x.size != self.walls.shape[1]:
            raise ValueError(
                f"the fit has states of size {self.walls.shape[1]}; got shape {x.shape}"
            )
        state, forced = x.ravel().astype(self.walls.dtype), jnp.asarray(forced)
        y = self.sample(state, forced, noise)
        lost = jnp.isnan(y).any()
        y = lax.cond(lost, lambda: self.sample(state, forced, noise, borrow=True), lambda: y)
        # Smoothing spills over edges that the process may never cross, such as zero for a size.
        least, most = self.landed
        folded = jnp.clip(2 * jnp.clip(y, least, most) - y, least, most)
        return folded.reshape(x.shape), lost | ((y < least) | (y > most)).any()

    def _boundary(self) -> Callable[[Array, Any], Array] | None:
        def height(x: Array, params: Any) -> Array:
            room = jnp.minimum(x.ravel() - self.walls[0], self.walls[1] - x.ravel()).min()
            return jnp.where(jnp.isinf(self.walls).all(), 1, room)

        return None if self.on_boundary is None else height
