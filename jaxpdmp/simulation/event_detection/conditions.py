"""Events' conditions along a flow. Those that are armed act as a boundary; the others may arm.

A condition is met where it goes from positive to zero. So one that is not positive is watched for
its rise, and only then for its fall, all within one wait.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.simulation.boundary import boundary_error
from jaxpdmp.simulation.event_detection.boundary_crossing import Curve, first_crossing
from jaxpdmp.simulation.event_detection.problem import (
    HUGE,
    Dynamics,
    EventProblem,
    Survey,
    ulp,
    velocity,
)

NONE_MET = -1
_NUDGES = 0, 1, 4, 16, 256, 4096  # in roundings of the time, to get past a root


class ArmedConditions(NamedTuple):
    """Which conditions were armed as a wait ended, and the one that ended it, or `NONE_MET`."""

    is_armed: Array
    met: Array


class Reading(NamedTuple):
    """The conditions at a state, their errors by rounding, and their speeds along the flow."""

    values: Array
    errors: Array
    slopes: Array

    def is_rising(self, survey: Survey) -> Array:
        """Tell which are at zero, or will be within a rounding of a wait, and then positive."""
        instant = ulp(jnp.nan_to_num(survey.typical_wait, posinf=0))
        is_at_zero = (self.values <= self.errors) & (
            self.values + instant * self.slopes >= -self.errors
        )
        return is_at_zero & (self.slopes > 0)


def read(dynamics: Dynamics, x: Array) -> Reading:
    """Read the conditions. An axis that rests, such as a count, is exact."""
    assert dynamics.conditions is not None
    x = lax.stop_gradient(x)
    speed, conditions = jnp.nan_to_num(velocity(dynamics, x)), dynamics.conditions
    values, slopes = jax.jvp(conditions, (x,), (speed,))
    bound = jnp.where(speed == 0, 0, 8 * ulp(x))
    errors = [boundary_error(lambda y, i=i: conditions(y)[i], x, bound) for i in range(len(values))]  # type: ignore[misc]
    return lax.stop_gradient(Reading(values, jnp.stack(errors), slopes))


def _levels(problem: EventProblem, is_armed: Array, x: Array) -> Array:
    """Return the conditions that are armed, and then the boundary."""
    dynamics = problem.dynamics
    values = dynamics.conditions(x)  # type: ignore[misc]
    # One that is clipped at zero must count as crossed, unless the flow is just setting out there.
    is_flat = (values == 0) & (x != problem.start).any()
    values = jnp.where(is_armed, values - is_flat / jnp.asarray(HUGE, values.dtype), HUGE)
    return values if dynamics.boundary is None else jnp.append(values, dynamics.boundary(x))


def with_armed(problem: EventProblem, is_armed: Array | None) -> EventProblem:
    """Return the problem whose boundary is also where an armed condition is met."""
    if is_armed is None:
        return problem

    def least(x: Array) -> Array:
        levels = _levels(problem, is_armed, x)
        return levels[jnp.argmin(levels)]

    return problem._replace(dynamics=problem.dynamics._replace(boundary=least))


def rearm(
    problem: EventProblem, is_armed: Array, curve: Curve, error_bound: Array
) -> tuple[Array, Array]:
    """Return which conditions are armed after a step, and its error, which is one at most.

    A step within which a condition rises and falls back is too long.
    """
    armed, errors = [], []
    for i in range(len(is_armed)):

        def below(x: Array, i: int = i) -> Array:
            return jnp.where(is_armed[i], 1, -problem.dynamics.conditions(x)[i])  # type: ignore[misc]

        rise, roughness = first_crossing(below, curve, error_bound)
        armed.append(is_armed[i] | rise.found)
        assert rise.is_brief is not None
        errors.append(jnp.where(rise.found & rise.is_brief, jnp.inf, roughness))
    return jnp.stack(armed), jnp.stack(errors).max()


def past_root(
    boundary: Callable[[Array], Array], curve: Curve, root: Array, high: Array, elapsed: Array
) -> Array:
    """Return the first fraction of a step, from a root on, at which a boundary is not positive."""
    tried = root + ulp(elapsed + root) * jnp.array(_NUDGES, root.dtype)
    is_past = jax.vmap(lambda s: boundary(curve(s)))(tried) <= 0
    return jnp.where(root < jnp.inf, tried.min(where=is_past, initial=high), root)


def met_at(problem: EventProblem, is_armed: Array, x: Array, crossed: Array) -> Array:
    """Return the condition that stopped a flow at x, or `NONE_MET`."""
    least = jnp.argmin(_levels(problem, is_armed, x)).astype(jnp.int32)
    return jnp.where(crossed & (least < len(is_armed)), least, NONE_MET)


def ended_by(problem: EventProblem, met: Array) -> EventProblem:
    """Return the problem whose boundary is whatever ended its wait, for that wait's derivative."""
    dynamics = problem.dynamics

    def level(x: Array) -> Array:
        values = dynamics.conditions(x)  # type: ignore[misc]
        other = values[0] if dynamics.boundary is None else dynamics.boundary(x)
        return jnp.where(met == NONE_MET, other, values[met])

    return problem._replace(dynamics=dynamics._replace(boundary=level, conditions=None))
