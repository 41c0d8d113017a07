"""A rate with an integrable pole at the landing, as that of a Weibull wait of shape below one.

No step can integrate it, and a state that is not zero cannot even resolve the first instants. So
up to a short time t the rate is taken to be the power tᵏ⁻¹ that it is just afterwards, whose
integral is t λ(t)/k.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.pytree import tree_where
from jaxpdmp.simulation.event_detection.problem import EventProblem, lazy_cond, ulp, velocity

_RATIO = 4  # of successive times at which the rate is tried
_MIN_RESOLVED_TIME = 16  # in time resolutions: earlier, rounding of the state would spoil the power


class SingularStart(NamedTuple):
    """The stretch that event detection skips, which is empty for an ordinary rate."""

    time: Array
    state: Array
    integral: Array
    fired: Array  # whether the jump ends it
    time_resolution: Array  # the time within which the rate cannot tell states apart
    fallback_state: Array  # a state at which the rate is finite


def singular_start(problem: EventProblem, rate: Array, active: Array) -> SingularStart:
    """Integrate over the first instants, if the `rate` at the landing is not finite."""
    if problem.dynamics.rate is None:
        return _empty(problem)
    return lazy_cond(active & ~jnp.isfinite(rate), lambda: power_law(problem), _empty(problem))


def _empty(problem: EventProblem) -> SingularStart:
    zero = jnp.zeros_like(problem.threshold)
    return SingularStart(zero, problem.start, zero, jnp.zeros((), bool), zero, problem.start)


def power_law(problem: EventProblem) -> SingularStart:
    """Return the first instants of a rate that is not finite at the landing."""
    dynamics, start = problem.dynamics, problem.start
    speed = velocity(dynamics, start)

    def state(time: Array) -> Array:
        return start + time * speed if dynamics.flow is None else dynamics.flow(start, time)

    def rate(time: Array) -> Array:
        return dynamics.rate(state(time))  # type: ignore[misc]

    eps = float(jnp.finfo(start.dtype).eps)
    typical_wait = jnp.where(problem.survey.typical_wait < jnp.inf, problem.survey.typical_wait, 1)
    # A rate that stays infinite once every axis has moved is infinite on a stretch of the flow.
    all_moved = _RATIO * jnp.max(jnp.where(speed != 0, ulp(start) / jnp.abs(speed), 0))
    time_resolution = lax.while_loop(
        lambda time: ~jnp.isfinite(rate(time)) & (time < all_moved),
        lambda time: _RATIO * time,
        jnp.maximum(eps**2 * typical_wait, 1e6 * float(jnp.finfo(start.dtype).tiny)),
    )
    # The geometric mean balances rounding against the rate's departure from a power.
    time = jnp.maximum(
        jnp.sqrt(time_resolution) * jnp.sqrt(typical_wait), _MIN_RESOLVED_TIME * time_resolution
    )
    time = lax.stop_gradient(jnp.minimum(time, problem.limit / 2))
    early, late = rate(time), rate(_RATIO * time)
    shape = 1 + jnp.where(early == late, 0, jnp.log(late / early) / jnp.log(_RATIO))
    integral = time * early / shape
    fired = integral >= problem.threshold
    end = time * (jnp.where(fired, problem.threshold, 1) / jnp.where(fired, integral, 1)) ** (
        1 / shape
    )
    found = SingularStart(end, state(end), integral, fired, time_resolution, state(time))
    # Otherwise the integrator meets the rate as it is: it jumps at once, or reports a NaN.
    is_integrable = (
        jnp.isfinite(rate(time_resolution)) & (shape > 0) & (integral >= 0) & (integral < jnp.inf)
    )
    return tree_where(is_integrable, found, _empty(problem))
