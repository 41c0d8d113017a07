"""Integrate the flow and the rate up to a known time, with their forward sensitivities if asked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.pytree import tree_where
from jaxpdmp.jaxtools.derivatives import finite_or_zero
from jaxpdmp.simulation.event_detection import step_size
from jaxpdmp.simulation.event_detection.attempted_step import IntegratorState, attempt_step
from jaxpdmp.simulation.event_detection.clocks import next_stop
from jaxpdmp.simulation.event_detection.problem import HUGE, EventProblem, lazy_cond, shortest
from jaxpdmp.simulation.event_detection.sensitivity import (
    AugmentedState,
    PerturbedProblem,
    advance_sensitivities,
    chain_rule,
    shift_to_switch,
    switches_at,
)
from jaxpdmp.simulation.event_detection.singular_rate import SingularStart, singular_start
from jaxpdmp.simulation.event_detection.switches import Switches

MAX_INTEGRAL = HUGE**0.5  # one this large has met an infinite rate
# Event detection may put its jump a rounding short of the switch that caused it, so the flow is
# followed on until this share of its integral is met.
_MIN_INTEGRAL_SHARE = 0.99
_MAX_EXTRA_TIME = 1e-3  # but for at most this share of the time: a hundred tolerances
_SHORT_OF_SWITCH = 0.98  # the share of the way to a switch at which a step aims
_MIN_SWITCH_GAP = 8  # of the shortest steps, for one to end between two switches
_MAX_TIED_DIFFERENCE = 0.1  # between the moves of switches that are one: their slopes are coarse
_ORDER = 5  # taken for the error of the sensitivities: that of the default solver
# A network of ReLUs has too many kinks to stop at each. They do not move a first derivative, and
# their errors have either sign. So the adjoint passes them, and heeds only this share of the
# sensitivities' error, times √rtol. In trials thirty times as much gained little.
_MAX_LOCATED_KINKS = 12
_ROUGH_ERROR_SHARE = 0.3


class IntegrationEnd(NamedTuple):
    """Where an integration is to end, and what its first instants showed."""

    time: Array
    fired: Array
    integral: Array  # that at the end if the jump `fired`, and else zero
    time_resolution: Array
    is_over: Array  # whether the jump came within those instants


class Integration(NamedTuple):
    """How far an integration has come."""

    place: IntegratorState
    integral: Array
    sensitivities: Any
    peaks: Any
    limit: Array
    length: Array  # of the step to try next
    n_steps: Array
    going: Array

    @property
    def augmented(self) -> AugmentedState:
        return AugmentedState(self.place.time, self.place.state, self.integral)


class TriedStep(NamedTuple):
    """A step, and the number of the `switch` that it passes: −1 for none; None if there is none."""

    start: AugmentedState
    length: Array
    excursion: Array
    accepted: Array
    switch: Array | None


def integrate_to_time(
    problem: EventProblem,
    time: Array,
    fired: Array,
    active: Array,
    perturbed: PerturbedProblem | None = None,
) -> tuple[IntegrationEnd, Integration]:
    """Flow for `time`, at which the rate's integral is the problem's threshold if it `fired`.

    With a `perturbed` problem the result has sensitivities. So has its own time, since steps
    keep their distance from the last switch: `shift_to_level` it to the end that is wanted.
    """
    goal, begun = begin(problem, time, fired, active, perturbed)
    return goal, lax.while_loop(
        lambda now: now.going, lambda now: advance(problem, perturbed, goal, now)[0], begun
    )


def has_arrived(problem: EventProblem, goal: IntegrationEnd, done: Integration) -> Array:
    """Where a flow grazes a boundary, its time of arrival is off by the root of its error."""
    is_on_time = done.place.time >= goal.time * (1 - problem.rtol**0.5)
    return is_on_time | goal.is_over | (done.integral >= MAX_INTEGRAL)


def derivative_factor(problem: EventProblem, goal: IntegrationEnd, done: Integration) -> Array:
    """Return one; NaN if the integration failed; zero if the integral is infinite."""
    factor = jnp.where(has_arrived(problem, goal, done), 1, jnp.nan).astype(goal.time.dtype)
    return jnp.where(~goal.fired & (done.integral >= MAX_INTEGRAL), 0, factor)


def begin(
    problem: EventProblem,
    time: Array,
    fired: Array,
    active: Array,
    perturbed: PerturbedProblem | None,
) -> tuple[IntegrationEnd, Integration]:
    """Start an integration. It skips the first instants of an infinite rate, as detection does."""
    time, zero = lax.stop_gradient(time), jnp.zeros_like(time)

    def rate_at(problem: EventProblem, x: Array) -> Array:
        return zero if problem.dynamics.rate is None else problem.dynamics.rate(x)

    def onset(problem: EventProblem) -> tuple[AugmentedState, SingularStart]:
        problem = up_to(problem, time, fired)
        skipped = singular_start(problem, rate_at(problem, problem.start), active)
        return after_pole(problem, skipped), skipped

    (began, x, integral), skipped = onset(problem)
    sensitivities = peaks = None
    if perturbed is not None:
        of_onset = jax.jacfwd(lambda shift: onset(perturbed.problem(shift))[0])
        sensitivities = jax.tree.map(finite_or_zero, of_onset(perturbed.origin))
        peaks = lax.stop_gradient(jax.tree.map(jnp.abs, sensitivities))
    threshold = lax.stop_gradient(jnp.where(fired, problem.threshold, 0))
    goal = IntegrationEnd(time, fired, threshold, skipped.time_resolution, skipped.fired)
    rate = rate_at(problem, x)
    none, stop = jnp.zeros_like(x), next_stop(problem, began, x, active)
    place = IntegratorState(began, x, none, none, zero, rate, zero, stop)
    first = step_size.first_step(_aimed(problem, goal), rate)
    length = lax.stop_gradient(jnp.where(began > 0, began, first))
    going = active & ~goal.is_over & (time > 0)
    return goal, Integration(
        place, integral, sensitivities, peaks, time, length, jnp.int32(0), going
    )


def up_to(problem: EventProblem, time: Array, fired: Array) -> EventProblem:
    """Return the problem that ends at its jump if that `fired`, and else at this time."""
    return problem._replace(
        threshold=jnp.where(fired, problem.threshold, HUGE),
        limit=jnp.where(fired, problem.limit, time),
    )


def after_pole(problem: EventProblem, skipped: SingularStart) -> AugmentedState:
    """Return where the skipped instants end."""
    integral = jnp.where(skipped.fired, problem.threshold, skipped.integral)
    return AugmentedState(skipped.time, skipped.state, integral)


def _aimed(problem: EventProblem, goal: IntegrationEnd) -> EventProblem:
    size = problem.threshold if problem.is_signed else jnp.where(goal.fired, goal.integral, 1)
    return problem._replace(threshold=size, limit=goal.time)


def advance(
    problem: EventProblem,
    perturbed: PerturbedProblem | None,
    goal: IntegrationEnd,
    now: Integration,
) -> tuple[Integration, TriedStep]:
    """Try one step, and choose the length of the next."""
    problem, time, here = _aimed(problem, goal), goal.time, now.place
    time_resolution = goal.time_resolution
    scale = jnp.maximum(problem.threshold, lax.stop_gradient(abs(now.integral)))
    problem = problem._replace(threshold=scale, limit=now.limit)
    length, is_last = lax.stop_gradient(step_size.bounded(problem, here, now.length))
    attempt = attempt_step(problem, here, length, now.n_steps, time_resolution)
    is_valid, error, irreducible = step_size.assess(problem, here, attempt, length)
    longest = None
    if problem.dynamics.rate is not None:
        rates, error_bound = attempt.rates, attempt.rate_error_bound
        longest = step_size.longest_for_rate(
            problem, here.time, length, rates, error_bound, 4 * scale
        )
    following = step_size.next_step(length, error, attempt.order, irreducible, longest)
    accepted = is_valid & ((error <= 1) | irreducible)

    sensitivities = peaks = switch = None
    before, is_stuck = now.augmented, jnp.zeros((), bool)
    if perturbed is not None:
        after = AugmentedState(attempt.end.time, attempt.end.state, now.integral)
        sensitivities = now.sensitivities
        first, last = switches_at(problem, before), switches_at(problem, after)
        is_rough = perturbed.only_steers and first.n_kinks > _MAX_LOCATED_KINKS
        if count := len(first.levels) - is_rough * first.n_kinks:
            switch, shorter, tied = _nearest_switch(problem, time, length, first, last, count)
            if len(first.levels) - first.n_kinks > 1:
                is_stuck = _move_apart(
                    perturbed, before, sensitivities, first, last, tied & accepted
                )
            before, sensitivities = _pass_switch(
                problem, perturbed, before, sensitivities, jnp.where(accepted, switch, -1)
            )
            # The same step again, from a place that has moved with the switch.
            here = here._replace(time=before.time, state=before.state)
            attempt = attempt_step(problem, here, length, now.n_steps, time_resolution)
            accepted = accepted & (shorter == jnp.inf) & ~is_stuck
            following = jnp.minimum(following, shorter)
        sensitivities, peaks, error = advance_sensitivities(
            perturbed, here, attempt, length, sensitivities, now.peaks
        )
        if is_rough:
            error *= jnp.asarray(_ROUGH_ERROR_SHARE * problem.rtol**0.5, error.dtype)
        is_least = length <= jnp.maximum(problem.rtol * time / 10, 2 * shortest(here.time))
        accepted &= (error <= 1) | is_least
        following = jnp.minimum(following, step_size.next_step(length, error, _ORDER, is_least))

    moved = (
        attempt.end._replace(remaining=here.remaining),
        before.integral - attempt.end.remaining,
        sensitivities,
        peaks,
    )
    place, integral, sensitivities, peaks = tree_where(
        accepted,
        moved,
        (now.place, now.integral, now.sensitivities, now.peaks),
    )
    place, following = step_size.past_stop(problem, place, following, now.length)
    at_limit = accepted & is_last
    is_short = (
        goal.fired
        & (integral < _MIN_INTEGRAL_SHARE * goal.integral)
        & (now.limit < time * (1 + _MAX_EXTRA_TIME))
    )
    further = jnp.maximum(now.limit - time, 2 * shortest(time))
    over = (at_limit & ~is_short) | (irreducible & ~is_valid) | (integral >= MAX_INTEGRAL)
    going = (
        ~over
        & ~is_stuck
        & (now.n_steps < min(step_size.STEPS_FOR_PULSES * problem.solver.max_steps, 2**31 - 2))
    )
    limit = jnp.where(at_limit, now.limit + further, now.limit)
    new = Integration(
        place, integral, sensitivities, peaks, limit, following, now.n_steps + 1, going
    )
    return new, TriedStep(before, length, here.excursion, accepted, switch)


def _nearest_switch(
    problem: EventProblem, time: Array, length: Array, first: Switches, last: Switches, count: int
) -> tuple[Array, Array, Array]:
    """Return the switch that a short step passes, or −1; and for a long one, a length to try.

    That length is infinite if the step will do. Only the first `count` switches are looked at.
    The last result tells which steps of the model are passed at the very same instant.
    """
    before, after = lax.stop_gradient((first.levels[:count], last.levels[:count]))
    short = (problem.rtol**0.5 * time / 10).astype(time.dtype)
    passed = (first.sides != last.sides)[:count] & jnp.isfinite(before - after)
    shares = jnp.where(jnp.sign(before) != jnp.sign(after), before / (before - after), 0.5)
    aim = jnp.maximum(_SHORT_OF_SWITCH * length * shares.min(where=passed, initial=1), short / 2)
    is_step = passed & (jnp.arange(count) < len(first.levels) - first.n_kinks)
    soonest, latest = shares.min(where=is_step, initial=1), shares.max(where=is_step, initial=0)
    # One step can move with only one switch, so it ends between two that can be told apart.
    is_split = (latest - soonest) * length > _MIN_SWITCH_GAP * shortest(time)
    shorter = jnp.where(is_split, length * (soonest + latest) / 2, jnp.inf)
    shorter = jnp.where(passed.any() & (length > short), aim, shorter)
    is_passed = passed.any() & (shorter == jnp.inf)
    tied = is_passed & is_step & (shares == soonest)
    return jnp.where(is_passed, jnp.argmax(passed), -1), shorter, tied


def _move_apart(
    perturbed: PerturbedProblem,
    at: AugmentedState,
    sensitivities: AugmentedState,
    first: Switches,
    last: Switches,
    tied: Array,
) -> Array:
    """Tell whether the inputs part switches that coincide. No one step gives their derivative."""

    def levels(problem: EventProblem, at: AugmentedState) -> Any:
        return switches_at(problem, at).levels[: len(tied)]

    def differ() -> Array:
        rises = (last.levels - first.levels)[: len(tied), None]
        moves = lax.stop_gradient(
            jnp.asarray(chain_rule(perturbed, at, sensitivities, levels)) / rises
        )
        gaps = abs(moves - moves[jnp.argmax(tied)][None])
        largest = abs(moves).max(axis=0, where=tied[:, None], initial=0)
        return (gaps > _MAX_TIED_DIFFERENCE * largest[None]).any(where=tied[:, None])

    return lazy_cond(tied.sum() > 1, differ, jnp.zeros((), bool))


def _pass_switch(
    problem: EventProblem,
    perturbed: PerturbedProblem,
    before: AugmentedState,
    sensitivities: AugmentedState,
    switch: Array,
) -> tuple[AugmentedState, AugmentedState]:
    """Have the start of a step, with its sensitivities, move with a switch; −1 stands for none."""

    def along(problem: EventProblem, at: AugmentedState) -> AugmentedState:
        return shift_to_switch(problem, at, switch)

    def moved() -> tuple[AugmentedState, AugmentedState]:
        return along(problem, before), chain_rule(perturbed, before, sensitivities, along)

    return lazy_cond(switch >= 0, moved, (before, sensitivities))
