"""One attempted step along the flow: the states, rates and crossings on it, and their error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.simulation.event_detection import chebyshev, error_control, ode
from jaxpdmp.simulation.event_detection.boundary_crossing import Crossing, Curve, first_crossing
from jaxpdmp.simulation.event_detection.problem import HUGE, EventProblem, shortest, ulp

_QUADRATURE_ORDER = len(chebyshev.NODES) - 1
_MAX_TAIL_SHARE = 0.01  # of a move, in the last terms of its polynomial; a pole makes far more


class IntegratorState(NamedTuple):
    """How far the integration has come."""

    time: Array
    state: Array
    residual: Array  # what rounding has left out of `state`
    excursion: Array  # the farthest that each axis has been from the landing
    max_error: Array  # the largest error of any ODE step so far
    rate: Array
    remaining: Array  # of the rate's integral, until the jump
    stop: Array | None  # the time at which a step must next end, if the model has such


class AttemptedStep(NamedTuple):
    """A step: `times`, `states` and `rates` at the polynomial's nodes, and the place at its end."""

    times: Array
    states: Array
    rates: Array
    crossing: Crossing
    end: IntegratorState
    moved: Array  # the farthest that each axis goes within the step
    ulps: Array  # the same in units of rounding, for the axis that goes farthest
    error_bound: Array  # how far each axis may be from the true flow
    rate_error_bound: Array  # the same for the mean rate
    error: Array
    order: int  # of the error, in the step's length

    @property
    def is_finite(self) -> Array:
        """Whether all its states are."""
        return (jnp.isfinite(self.moved) & jnp.isfinite(self.end.state)).all()


def curve(problem: EventProblem, time: Array, length: Array, states: Array | None) -> Curve:
    """Return the state as a function of the fraction of a step."""
    if (flow := problem.dynamics.flow) is not None:
        return lambda fraction: flow(problem.start, time + fraction * length)
    assert states is not None
    return chebyshev.interpolant(states)


def attempt_step(
    problem: EventProblem,
    here: IntegratorState,
    length: Array,
    n_steps: Array,
    time_resolution: Array,
) -> AttemptedStep:
    """Take the step numbered `n_steps`. The rate cannot resolve times below `time_resolution`."""
    dynamics, solver, x = problem.dynamics, problem.solver, here.state
    nodes, zero = jnp.asarray(chebyshev.NODES, x.dtype), jnp.zeros((), x.dtype)
    times = here.time + nodes * length
    if dynamics.flow is not None:
        states = jax.vmap(dynamics.flow, (None, 0))(problem.start, times)
        moved, residual = jnp.abs(states - x[None]).max(axis=0), here.residual
        error_bound = error_control.flow_error_bound(jnp.abs(x) + moved, problem.start)
        error, order, max_error = zero, _QUADRATURE_ORDER, here.max_error
    else:
        assert dynamics.field is not None
        method, allowed = solver.method, error_control.tolerance_at(problem, here.excursion)
        moves, miss = ode.step(
            method, dynamics.field, x, length, nodes[1:-1], allowed.for_newton(x)
        )
        states = jnp.concatenate([x[None], x[None] + (moves + here.residual[None])])
        moved = jnp.abs(moves).max(axis=0)
        if dynamics.rate is not None:
            # Across a switch, a step that cannot be shortened may take a level below zero where
            # the field does not.
            stays = (
                (length <= shortest(here.time)) & (x + length * dynamics.field(x) >= 0) & (x >= 0)
            )
            states = jnp.where(stays[None] & (states < 0) & (states > -jnp.inf), 0, states)
        residual = lax.stop_gradient((moves[-1] + here.residual) - (states[-1] - x))
        residual = jnp.where(states[-1] == 0, 0, residual)
        error, order = error_control.state_error(allowed, x, moved, miss), ode.order(method)
        max_error = lax.stop_gradient(jnp.maximum(here.max_error, jnp.fmin(error, 1)))
        known = jnp.where(moved < jnp.inf, moved, 0)
        error_bound = error_control.state_error_bound(allowed, x, known, max_error, n_steps)
    moved, error_bound = lax.stop_gradient((moved, error_bound))
    ulps = jnp.max(jnp.where(moved == 0, 0, moved / ulp(x)))

    rates, integral, rate_error_bound = jnp.zeros_like(nodes), zero, zero
    if dynamics.rate is not None:
        rates = _rates(problem, states, here.rate)
        mean, rate_error_bound = chebyshev.mean_and_error(rates)
        integral, n_roundings = length * mean, jnp.fmin(ulps, length / time_resolution)
        of_rate = error_control.rate_error(
            problem, length, rates, integral, rate_error_bound, n_roundings, order
        )
        error = jnp.maximum(error, of_rate)

    crossing = Crossing(jnp.zeros((), bool), zero, zero)
    if dynamics.boundary is not None:
        along = curve(problem, here.time, length, states)
        crossing, roughness = first_crossing(dynamics.boundary, along, error_bound)
        error = jnp.maximum(error, roughness)
        if problem.flow_has_pole:  # which the probes would pass, if the boundary is far
            tail = chebyshev.mean_and_error(lax.stop_gradient(states - x[None]))[1]
            allowed_tail = _MAX_TAIL_SHARE * moved + 16 * error_bound
            error = jnp.maximum(error, jnp.max(jnp.where(tail > 0, tail / allowed_tail, 0)))

    excursion = jnp.maximum(here.excursion, lax.stop_gradient(jnp.abs(states[-1] - problem.start)))
    excursion = jnp.maximum(excursion, moved)
    remaining = here.remaining - integral
    end = IntegratorState(
        here.time + length,
        states[-1],
        residual,
        excursion,
        max_error,
        rates[-1],
        remaining,
        here.stop,
    )
    return AttemptedStep(
        times,
        states,
        rates,
        crossing,
        end,
        moved,
        ulps,
        error_bound,
        rate_error_bound,
        error,
        order,
    )


def _rates(problem: EventProblem, states: Array, last: Array) -> Array:
    """Return the rate at each state, the first of which is where the `last` was found.

    Beyond the boundary, one that is no rate repeats the one before.
    """
    assert problem.dynamics.rate is not None
    rates = jnp.minimum(jnp.append(last, jax.vmap(problem.dynamics.rate)(states[1:])), HUGE)
    if problem.dynamics.boundary is None:
        return rates
    excused = ~(rates >= 0) & (jax.vmap(problem.dynamics.boundary)(states) <= 0)
    mended = [jnp.fmax(last, 0)]
    for rate, is_excused in zip(rates, excused, strict=True):
        mended.append(jnp.where(is_excused, mended[-1], rate))
    return jnp.stack(mended[1:])
