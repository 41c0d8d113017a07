"""The discrete adjoint of a wait, whose cost does not grow with the number of parameters.

The steps are chosen as for forward sensitivities, with one arbitrary direction standing in for all
the parameters: what any of them does to the flow or the rate shows in it. Reverse mode then goes
back through those steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.jaxtools.derivatives import Inputs, finite_or_zero
from jaxpdmp.jaxtools.taped_loop import Loop, Step, loop_tangent
from jaxpdmp.simulation.event_detection import fixed_time, ode
from jaxpdmp.simulation.event_detection.error_control import tolerance_at
from jaxpdmp.simulation.event_detection.problem import HUGE, EventProblem
from jaxpdmp.simulation.event_detection.sensitivity import (
    AugmentedState,
    Ending,
    PerturbedProblem,
    shift_to_end,
    shift_to_switch,
    sizes_of,
)
from jaxpdmp.simulation.event_detection.singular_rate import power_law

# Gauss's five nodes are exact to the degree of the nine that chose the step, and are not its ends,
# where a power of the state may have no derivative.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


class _Fixed(NamedTuple):
    """What is not differentiated."""

    inputs: list[Array]
    settings: object
    ending: Ending


class _State(NamedTuple):
    goal: fixed_time.IntegrationEnd
    now: fixed_time.Integration

    @property
    def going(self) -> Array:
        return self.now.going


def adjoint_tangent(
    close: Callable[[list[Array], object], EventProblem],
    inputs: Inputs,
    settings: object,
    ending: Ending,
    tangents: list[Array],
) -> AugmentedState:
    """Return the tangent of a wait's end, in a form that reverse mode can transpose."""
    flags = inputs.perturbed

    def problem_of(moving: list[Array], fixed: _Fixed) -> EventProblem:
        own, others = iter(moving), iter(fixed.inputs)
        return close([next(own if flag else others) for flag in flags], fixed.settings)

    def probed(moving: list[Array], fixed: _Fixed) -> tuple[EventProblem, PerturbedProblem]:
        direction = _direction(moving)

        def shifted(shift: Array) -> EventProblem:
            moved = [_along(a, b, shift[0]) for a, b in zip(moving, direction, strict=True)]
            return problem_of(moved, fixed).without_boundary()

        perturbed = PerturbedProblem(
            shifted, jnp.ones(1, fixed.ending.time.dtype), only_steers=True
        )
        return shifted(perturbed.origin), perturbed

    def begin(moving: list[Array], fixed: _Fixed) -> tuple[_State, list[Step]]:
        (problem, perturbed), ending = probed(moving, fixed), fixed.ending
        goal, now = fixed_time.begin(problem, ending.time, ending.fired, ending.active, perturbed)
        is_singular = ending.active & (goal.time_resolution > 0)
        return _State(goal, _steering(now)), [
            Step(_land, ending.active, now.augmented),
            Step(_skip_pole, is_singular, now.augmented, ending),
        ]

    def advance(moving: list[Array], fixed: _Fixed, state: _State) -> tuple[_State, list[Step]]:
        problem, perturbed = probed(moving, fixed)
        now, tried = fixed_time.advance(problem, perturbed, state.goal, state.now)
        steps = [Step(_flow, tried.accepted, tried.start, (tried.length, tried.excursion))]
        if tried.switch is not None:
            is_passed = tried.accepted & (tried.switch >= 0)
            steps.insert(0, Step(_pass_switch, is_passed, state.now.augmented, tried.switch))
        return _State(state.goal, _steering(now)), steps

    def end(moving: list[Array], fixed: _Fixed, state: _State) -> list[Step]:
        factor = fixed_time.derivative_factor(problem_of(moving, fixed), *state)
        is_taken = fixed.ending.active & (factor != 0)
        return [Step(_end, is_taken, state.now.augmented, (fixed.ending, factor))]

    moving, still = ([a for a, flag in zip(*inputs, strict=True) if flag == f] for f in (1, 0))
    own = [tangent for tangent, flag in zip(tangents, flags, strict=True) if flag]
    like = AugmentedState(ending.time, inputs.values[0], ending.time)
    loop = Loop(problem_of, begin, advance, end)
    return loop_tangent(loop, moving, _Fixed(still, settings, ending), own, like)


@jax.custom_jvp
def _along(value: Array, direction: Array, shift: Array) -> Array:
    """Add a shift of zero with no arithmetic, so that XLA sees one evaluation of the model."""
    return value


_along.defjvps(lambda dot, *_: dot, None, lambda dot, _, __, way, ___: dot.astype(way.dtype) * way)


def _steering(now: fixed_time.Integration) -> fixed_time.Integration:
    """Spare a second derivative the sensitivities, which only choose the steps."""
    return now._replace(sensitivities=lax.stop_gradient(now.sensitivities))


def _direction(values: list[Array]) -> list[Array]:
    """Move each number by about its size, in a pattern that no model's symmetry can share."""
    rng = np.random.default_rng(0)
    shares = (rng.choice([-1, 1], a.shape) * rng.uniform(0.5, 1.5, a.shape) for a in values)
    return [
        finite_or_zero(sizes_of(a)) * np.asarray(share, a.dtype)
        for a, share in zip(values, shares, strict=True)
    ]


def _land(problem: EventProblem, at: AugmentedState, _: None) -> AugmentedState:
    return AugmentedState(jnp.zeros_like(at.time), problem.start, jnp.zeros_like(at.integral))


def _skip_pole(problem: EventProblem, at: AugmentedState, ending: Ending) -> AugmentedState:
    if problem.dynamics.rate is None:
        return at
    problem = fixed_time.up_to(problem, ending.time, ending.fired)
    return fixed_time.after_pole(problem, power_law(problem))


def _pass_switch(problem: EventProblem, at: AugmentedState, switch: Array) -> AugmentedState:
    return shift_to_switch(problem, at, switch)


def _flow(problem: EventProblem, at: AugmentedState, data: tuple[Array, Array]) -> AugmentedState:
    (length, excursion), dynamics, x = data, problem.dynamics, at.state
    nodes = jnp.asarray(_NODES, x.dtype)
    if dynamics.flow is not None:
        states = jax.vmap(dynamics.flow, (None, 0))(problem.start, at.time + length * nodes)
    else:
        assert dynamics.field is not None
        allowed = lax.stop_gradient(tolerance_at(problem, excursion).for_newton(x))
        method = ode.reversible(problem.solver.method)
        moves = ode.step(method, dynamics.field, x, length, nodes, allowed)[0]
        states, x = x[None] + moves[:-1], x + moves[-1]
    integral = at.integral
    if dynamics.rate is not None:
        rates = jnp.minimum(jax.vmap(dynamics.rate)(states), HUGE)
        integral += length * jnp.sum(rates * _WEIGHTS.astype(x.dtype))
    return AugmentedState(at.time + length, x, integral)


def _end(problem: EventProblem, at: AugmentedState, data: tuple[Ending, Array]) -> AugmentedState:
    ending, factor = data
    return jax.tree.map(lambda a: factor * a, shift_to_end(problem, at, ending))
