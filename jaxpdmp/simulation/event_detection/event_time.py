"""The time of an event, and the integral of the rate, with derivatives that are right in any mode.

The steps of event detection say nothing of how its result moves. So the flow is integrated again
with its sensitivities or its adjoint, and the implicit function theorem moves the end. Where
g(T, θ) = 0,

    dT/dθ = −(∂g/∂θ) / (∂g/∂T).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools.derivatives import Inputs, closure_convert, jacobian, with_tangent
from jaxpdmp.simulation.event_detection import conditions, fixed_time
from jaxpdmp.simulation.event_detection.adjoint import adjoint_tangent
from jaxpdmp.simulation.event_detection.integrate_to_event import Arrival, integrate_to_event
from jaxpdmp.simulation.event_detection.problem import Dynamics, EventProblem
from jaxpdmp.simulation.event_detection.sensitivity import (
    AugmentedState,
    Ending,
    PerturbedProblem,
    chain_rule,
    refuse_unlocated_steps,
    shift_to_end,
    sizes_of,
)
from jaxpdmp.simulation.status import Status, first_fault

# Up to so many numbers, forward sensitivities cost no more than the adjoint, and each has its own
# control of error.
_MAX_FORWARD_SENSITIVITIES = 12

_Close = Callable[[list[Array], Any], EventProblem]


def _opened(problem: EventProblem) -> tuple[list[Array], Any, _Close]:
    """Return a problem's inputs, its settings, and a function that makes a problem of such."""
    x, dynamics = problem.start, problem.dynamics
    has_boundary, is_signed = problem.limit_is_boundary is not False, problem.is_signed
    values, closures = closure_convert(
        (dynamics.flow, x, problem.limit), *((part, x) for part in dynamics[1:])
    )
    limit = jnp.where(problem.limit < jnp.inf, problem.limit, lax.stop_gradient(problem.limit))

    def close(inputs: list[Array], settings: Any) -> EventProblem:
        start, threshold, limit, *others = inputs
        solver, survey, is_boundary, is_armed, start_time, met = settings
        dynamics = Dynamics(*closures(others))
        ends = threshold, limit, has_boundary and is_boundary
        problem = EventProblem(
            dynamics, solver, survey, start, *ends, is_armed, start_time, is_signed
        )
        return problem if met is None else conditions.ended_by(problem, met)

    return (
        [x, problem.threshold, limit, *values],
        (
            problem.solver,
            problem.survey,
            problem.limit_is_boundary,
            problem.is_armed,
            problem.start_time,
            None,
        ),
        close,
    )


def _tangent(
    close: _Close, inputs: Inputs, settings: object, ending: Ending, tangents: list[Array]
) -> AugmentedState:
    """Return the tangent of the end of a wait."""
    sizes = sizes_of(inputs.flat(inputs.values, inputs.values[0].dtype))
    perturbed = PerturbedProblem(lambda shift: close(inputs.shifted(shift), settings), sizes)
    free = perturbed._replace(problem=lambda shift: perturbed.problem(shift).without_boundary())
    problem = free.problem(free.origin)
    if not problem.dynamics.needs_event_detection:
        time = lax.stop_gradient(ending.time)
        at, factor = AugmentedState(time, problem.start, jnp.zeros_like(time)), jnp.ones_like(time)
        sensitivities = jacobian(lambda _: at, perturbed.origin)
    else:
        refuse_unlocated_steps(free)
        if inputs.n_perturbed > _MAX_FORWARD_SENSITIVITIES:
            return adjoint_tangent(close, inputs, settings, ending, tangents)
        goal, done = fixed_time.integrate_to_time(
            problem, ending.time, ending.fired, ending.active, free
        )
        at, sensitivities = done.augmented, done.sensitivities
        factor = fixed_time.derivative_factor(problem, goal, done)

    def kept(slope: Array) -> Array:
        return jnp.where(ending.active & (factor != 0), factor * slope, 0)

    found = chain_rule(perturbed, at, sensitivities, functools.partial(shift_to_end, ending=ending))
    return inputs.times(jax.tree.map(kept, found), tangents)


def follow(problem: EventProblem, active: Array) -> Arrival:
    """Flow to the next event or to the time limit, in closed form if possible."""
    dynamics, x, limit = problem.dynamics, problem.start, problem.limit
    endless = (limit == jnp.inf) & (not (dynamics.rate or dynamics.boundary or dynamics.conditions))
    if dynamics.needs_event_detection:
        arrival = detect_event(problem, active & ~endless)
    else:
        assert dynamics.flow is not None
        no, end = jnp.zeros((), bool), dynamics.flow(x, limit)
        arrival = Arrival(limit, end, no, no, jnp.int32(0), jnp.abs(end - x), x)
    status = first_fault(
        (endless, Status.NO_JUMP),
        (arrival.status != 0, arrival.status),
        (~jnp.isfinite(arrival.state).all(), Status.BLOW_UP),
    )
    return arrival._replace(status=status)


def detect_event(problem: EventProblem, active: Array) -> Arrival:
    """Find the problem's event, if it is `active`."""
    values, settings, close = _opened(problem)

    def value(inputs: list[Array], fixed: Any) -> object:
        found = integrate_to_event(close(inputs, fixed[0]), fixed[1])
        return found[:2], found[2:]

    def tangent(
        inputs: Inputs, fixed: Any, smooth: Any, rest: Any, tangents: list[Array]
    ) -> object:
        found = Arrival(*smooth, *rest)
        # A flow may come to rest on the boundary or race to it. Its speed there tells no time.
        early = jnp.where(found.is_abrupt, close(inputs.values, fixed[0]).rtol ** 0.5, 0)
        time = found.time * (1 - early.astype(found.time.dtype))
        ending = Ending(time, found.fired, found.crossed, fixed[1] & (found.status == 0))
        settings = *fixed[0][:-1], found.watch and found.watch.met
        return _tangent(close, inputs, settings, ending, tangents)[:2]

    smooth, rest = with_tangent(value, tangent)(values, (settings, active))
    return Arrival(*smooth, *rest)


def integrate(problem: EventProblem, active: Array) -> tuple[Array, Array]:
    """Return the rate's integral up to the time limit, and the state there; NaN on failure."""
    values, settings, close = _opened(problem)

    def value(inputs: list[Array], fixed: Any) -> object:
        problem, no = close(inputs, fixed[0]), jnp.zeros((), bool)
        goal, done = fixed_time.integrate_to_time(problem, problem.limit, no, fixed[1])
        integral = jnp.where(done.integral < fixed_time.MAX_INTEGRAL, done.integral, jnp.inf)
        is_sound = fixed_time.has_arrived(problem, goal, done) | ~fixed[1]
        return (done.place.state, jnp.where(is_sound, integral, jnp.nan)), ()

    def tangent(inputs: Inputs, fixed: Any, _: object, __: object, tangents: list[Array]) -> object:
        no = jnp.zeros((), bool)
        ending = Ending(inputs.values[2], no, no, fixed[1])
        return _tangent(close, inputs, fixed[0], ending, tangents)[1:]

    end, integral = with_tangent(value, tangent)(values, (settings, active))[0]
    return integral, end
