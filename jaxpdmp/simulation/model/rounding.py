"""Flows that move an axis so little between two jumps that rounding loses the move."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools.batching import batch_min
from jaxpdmp.jaxtools.derivatives import detached
from jaxpdmp.simulation.boundary import boundary_error
from jaxpdmp.simulation.event_detection.problem import ulp, velocity
from jaxpdmp.simulation.model.binding import bind, event_dynamics, has_random_jumps
from jaxpdmp.simulation.model.pdmp import PDMP

# Rounding takes 1/(24 m²) from moves of m ulps that are spread exponentially, and up to 1/(2m) from
# equal ones. These keep that near 1%.
_MIN_RANDOM_MOVE = 2
_MIN_EQUAL_MOVE = 32
_N_WAITS = 512  # over which an axis must be slow, so that a turning point does not count
_MIN_LOSS = 512  # ulps over a whole path, below which a lost move does not matter
MIN_JUMPS_TO_STALL = 2 * _MIN_LOSS  # since each loses at most half an ulp
_MIN_BOUNCE = 4  # ulps of height, at which its time is off by a few percent


def loses_flow(model: PDMP, states: Sequence[Array], duration: Array, n_jumps: Array) -> Array:
    """Tell whether rounding stalls an axis at any of these states of a long path."""
    model, states, duration = detached((model, states, duration))
    flow, field = (bind(model, name, states[0]) for name in ("flow", "vector_field"))
    least = _MIN_RANDOM_MOVE if has_random_jumps(model) else _MIN_EQUAL_MOVE

    def is_stalled(x: Array) -> Array:
        span = _N_WAITS * duration / jnp.maximum(n_jumps, 1).astype(duration.dtype)
        slight, loss = least * _N_WAITS * ulp(x), _MIN_LOSS * ulp(x)
        if flow is not None:
            moves = jnp.stack([flow(x, span / 3), flow(x, span)]) - x[None]
            return (abs(moves).max(axis=0) < slight) & (abs(flow(x, duration) - x) > loss)
        speed = field(x)
        is_slow = abs(speed) * span < slight
        # Near a steady state the field turns round within the loss that matters.
        ahead = field(x + jnp.where(is_slow, jnp.sign(speed) * loss, 0))
        later = field(x + jnp.where(abs(speed) * span < abs(x), speed * span, 0))
        is_slow &= (abs(later) * span < slight) & (jnp.sign(ahead) == jnp.sign(speed))
        return is_slow & (abs(speed) * duration > loss)

    def at_some() -> Array:
        return is_long & jax.vmap(is_stalled)(jnp.stack(states)).any()

    is_long = n_jumps > MIN_JUMPS_TO_STALL
    return lax.cond(batch_min(~is_long), lambda: jnp.zeros_like(is_long), at_some)


def loses_bounces(model: PDMP, states: Sequence[Array]) -> Array:
    """Tell whether from all these states the flow leaves the boundary by only a rounding error.

    Such bounces no longer shrink, and would go on for ever at a pace that rounding sets.
    """
    model, states = detached((model, states))
    dynamics = event_dynamics(model, states[0])
    if (boundary := dynamics.boundary) is None or states[0].size == 1:
        return jnp.zeros((), bool)

    def slope(x: Array) -> Array:
        return jax.jvp(boundary, (x,), (velocity(dynamics, x),))[1]

    def is_lost(x: Array) -> Array:
        rise, bend = jax.jvp(slope, (x,), (velocity(dynamics, x),))
        height = abs(boundary(x)) - rise**2 / (2 * bend)
        return (
            (rise > 0) & (bend < 0) & (height < boundary_error(boundary, x, _MIN_BOUNCE * ulp(x)))
        )

    return jax.vmap(is_lost)(jnp.stack(states)).all()
