"""Forward sensitivity analysis: the Jacobian of the state and of ∫λ in a model's inputs.

    dS/dt = (∂f/∂x) S + ∂f/∂θ

It has its own error control: at a steady state the flow is exact however long the step, while its
sensitivities relax and need short ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools.derivatives import (
    contract,
    finite_or_zero,
    jacobian,
    perturbation,
)
from jaxpdmp.simulation.event_detection import chebyshev, error_control, ode
from jaxpdmp.simulation.event_detection.attempted_step import AttemptedStep, IntegratorState
from jaxpdmp.simulation.event_detection.problem import HUGE, EventProblem
from jaxpdmp.simulation.event_detection.switches import Switches, switches, unlocated_steps

_ROUNDING_ULPS = 64  # of a state or an integral, below which an effect on it is noise (heuristic)
# On the rate's tolerance: the estimate of a smooth integral's error is far too high.
_RTOL_FACTOR = 10


class AugmentedState(NamedTuple):
    """The time since the landing, the state, and the rate's integral. Or their derivatives."""

    time: Array
    state: Array
    integral: Array


class Ending(NamedTuple):
    """How an `active` wait ends: after a `time`, as its jump `fired`, or it `crossed` out of E.

    With neither, it ends at the problem's limit.
    """

    time: Array
    fired: Array
    crossed: Array
    active: Array


def sizes_of(values: Array) -> Array:
    """Return the change by which an input's effect is judged: its size, or one if it has none."""
    return lax.stop_gradient(jnp.where(values == 0, 1, jnp.abs(values)))


class PerturbedProblem(NamedTuple):
    """A problem as a function of a shift in its inputs, whose sizes are given.

    The sensitivities to a shift that `only_steers` serve to choose the steps, and are then dropped.
    """

    problem: Callable[[Array], EventProblem]
    sizes: Array
    only_steers: bool = False

    @property
    def origin(self) -> Array:
        return jnp.zeros_like(self.sizes)


def state_of(problem: EventProblem, augmented: AugmentedState) -> Array:
    """Return the state, which a flow in closed form reads from the time."""
    return (
        augmented.state
        if problem.dynamics.flow is None
        else problem.dynamics.flow(problem.start, augmented.time)
    )


def _speed(problem: EventProblem, augmented: AugmentedState) -> AugmentedState:
    x, field, rate = state_of(problem, augmented), problem.dynamics.field, problem.dynamics.rate
    return AugmentedState(
        jnp.ones_like(augmented.time),
        jnp.zeros_like(x) if field is None else field(x),
        jnp.zeros_like(augmented.integral)
        if rate is None
        else finite_or_zero(jnp.minimum(rate(x), HUGE)),
    )


def switches_at(problem: EventProblem, augmented: AugmentedState) -> Switches:
    """Return the switches of the dynamics and of the rate."""
    at = augmented.state if problem.dynamics.flow is None else augmented.time
    return switches(lambda at: _formulas(problem, at), at)


def _formulas(problem: EventProblem, at: Array) -> list[Array]:
    """Return what is integrated, at a time of a flow in closed form, or else at a state."""
    dynamics = problem.dynamics
    x = at if dynamics.flow is None else dynamics.flow(problem.start, at)
    return [function(x) for function in (dynamics.field, dynamics.rate) if function is not None]


def refuse_unlocated_steps(perturbed: PerturbedProblem) -> None:
    """Raise if the inputs may move a step whose place is unknown."""

    def formulas(time: Array, shift: Array) -> list[Array]:
        problem = perturbed.problem(shift)
        if (field := problem.dynamics.field) is None:
            return _formulas(problem, time)
        return _formulas(problem, problem.start + time * field(problem.start))

    if names := unlocated_steps(formulas, perturbed.sizes[0], perturbed.origin):
        raise ValueError(
            f"the model's rate or dynamics use {', '.join(names)}, which may have a step that a "
            "parameter moves, and a derivative would miss that. Write it with jnp.where and a "
            "comparison; or, if it has no step, give the function a jax.custom_jvp"
        )


def shift_to_level(
    problem: EventProblem,
    augmented: AugmentedState,
    level: Callable[[EventProblem, AugmentedState], Array],
) -> AugmentedState:
    """Flow for no time, but with the derivatives of the time that keeps a `level` as it is.

    This is the implicit function theorem, to second order: two of Newton's steps along Heun's.
    """

    def moved(start: AugmentedState, speed: AugmentedState, lapse: Array) -> AugmentedState:
        return jax.tree.map(lambda a, v: a + lapse * v, start, speed)

    speed = _speed(problem, augmented)
    height, rise = jax.jvp(lambda at: level(problem, at), (augmented,), (speed,))
    per_height = -finite_or_zero(1 / lax.stop_gradient(rise))
    lapse = per_height * perturbation(height)
    later = _speed(problem, moved(augmented, speed, lapse))
    augmented = moved(moved(augmented, speed, lapse / 2), later, lapse / 2)
    return moved(augmented, speed, per_height * perturbation(level(problem, augmented)))


def shift_to_switch(problem: EventProblem, at: AugmentedState, switch: Array) -> AugmentedState:
    """Return the same state, now keeping its distance from the switch of this number."""
    return shift_to_level(problem, at, lambda *place: switches_at(*place).levels[switch])


def shift_to_end(problem: EventProblem, at: AugmentedState, ending: Ending) -> AugmentedState:
    """Return the same state, now moving with the event that ends the wait."""

    def level(problem: EventProblem, at: AugmentedState) -> Array:
        height = jnp.where(ending.fired, at.integral - problem.threshold, at.time - problem.limit)
        if problem.dynamics.boundary is None:
            return height
        return jnp.where(ending.crossed, problem.dynamics.boundary(state_of(problem, at)), height)

    at = shift_to_level(problem, at, level)
    return at._replace(state=state_of(problem, at))


def chain_rule(
    perturbed: PerturbedProblem,
    augmented: AugmentedState,
    sensitivities: AugmentedState,
    function: Callable[[EventProblem, AugmentedState], AugmentedState],
) -> AugmentedState:
    """Return the sensitivities of a function of an augmented state that has the given ones."""

    def shifted(shift: Array) -> AugmentedState:
        def along(value: Array, slope: Array) -> Array:
            return value + contract(slope, shift)

        return function(perturbed.problem(shift), jax.tree.map(along, augmented, sensitivities))

    return jacobian(shifted, perturbed.origin)


def advance_sensitivities(
    perturbed: PerturbedProblem,
    here: IntegratorState,
    attempt: AttemptedStep,
    length: Array,
    sensitivities: AugmentedState,
    peaks: AugmentedState,
) -> tuple[AugmentedState, AugmentedState, Array]:
    """Return the sensitivities after a step, their largest sizes so far, and their error."""
    problem, error = perturbed.problem(perturbed.origin), jnp.zeros_like(length)
    noise = _ROUNDING_ULPS * float(jnp.finfo(length.dtype).eps)
    per_input = finite_or_zero(1 / perturbed.sizes)
    if problem.dynamics.field is None:
        points = attempt.times
        of_points = jnp.broadcast_to(sensitivities.time, (len(points), *sensitivities.time.shape))
    else:
        points = attempt.states
        of_points, miss, relative = _of_states(perturbed, here, length, sensitivities.state)
        peak = jnp.maximum(peaks.state, jnp.abs(of_points).max(axis=0))
        # An axis that an input does not move still gets the rounding of those that it does.
        units = (jnp.abs(here.state) + attempt.end.excursion + problem.survey.span)[..., None]
        shares = finite_or_zero(peak / units).reshape(-1, len(per_input)).max(axis=0)
        floor = noise * units * jnp.broadcast_to(shares + per_input, peak.shape)
        error = _worst(miss, relative * peak + floor)
        sensitivities, peaks = (
            sensitivities._replace(state=of_points[-1]),
            peaks._replace(state=peak),
        )
    if problem.dynamics.rate is not None:
        if not perturbed.only_steers:
            # A power of a state that lands on zero may have no second derivative just there.
            inward = jnp.where(here.time == 0, jnp.finfo(length.dtype).eps ** 0.5, 0)
            points = points.at[0].add(inward * (points[1] - points[0]))
        rates = jax.vmap(lambda at, slope: _of_rate(perturbed, at, slope))(points, of_points)
        mean, error_bound = chebyshev.mean_and_error(rates)
        peak = peaks.integral + length * jnp.abs(rates).mean(axis=0)
        floor = noise * length * abs(attempt.rates).max() * per_input
        error = jnp.maximum(
            error, _worst(length * error_bound, _RTOL_FACTOR * problem.rtol * peak + floor)
        )
        sensitivities = sensitivities._replace(integral=sensitivities.integral + length * mean)
        peaks = peaks._replace(integral=peak)
    return sensitivities, lax.stop_gradient(peaks), lax.stop_gradient(error)


def _worst(miss: Array, allowed: Array) -> Array:
    ratio = jnp.where(miss == 0, 0, jnp.abs(miss) / allowed)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio).max()


def _of_states(
    perturbed: PerturbedProblem, here: IntegratorState, length: Array, sensitivities: Array
) -> tuple[Array, ...]:
    """Return an ODE's sensitivities at the nodes, their error, and its relative tolerance."""
    problem, x = perturbed.problem(perturbed.origin), here.state
    solver, inner = problem.solver, jnp.asarray(chebyshev.NODES[1:-1], x.dtype)
    allowed = error_control.tolerance_at(problem, here.excursion)

    def step(shift: Array, start: Array) -> tuple[Array, Array]:
        field = perturbed.problem(shift).dynamics.field
        assert field is not None
        return ode.step(solver.method, field, start, length, inner, allowed.for_newton(x))

    def column(direction: Array, slope: Array) -> tuple[Array, Array]:
        moves, miss = jax.jvp(step, (perturbed.origin, x), (direction, slope))[1]
        return jnp.concatenate([slope[None], slope[None] + moves]), miss

    directions = jnp.eye(len(perturbed.sizes), dtype=x.dtype)
    return *jax.vmap(column, -1, -1)(directions, sensitivities), allowed.relative


def _of_rate(perturbed: PerturbedProblem, point: Array, slope: Array) -> Array:
    """Return the rate's sensitivities at a time, or a state, that has the given ones.

    Where they are infinite, as a root's at zero, they count as zero and the step's error grows.
    """

    def rate(shift: Array, at: Array) -> Array:
        problem = perturbed.problem(shift)
        assert problem.dynamics.rate is not None
        return problem.dynamics.rate(
            at if problem.dynamics.flow is None else problem.dynamics.flow(problem.start, at)
        )

    if perturbed.only_steers:
        moves = jnp.ones_like(perturbed.origin), slope[..., 0]
        return finite_or_zero(jax.jvp(rate, (perturbed.origin, point), moves)[1])[None]
    direct, by_point = map(finite_or_zero, jacobian(rate, perturbed.origin, point))
    return direct + contract(slope.reshape(-1, len(direct)).T, by_point.ravel())
