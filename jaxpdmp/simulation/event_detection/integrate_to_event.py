"""Integrate to an event in adaptive steps: until ∫λ reaches its threshold, or the flow leaves E."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.pytree import tree_where
from jaxpdmp.simulation.boundary import boundary_error
from jaxpdmp.simulation.event_detection import chebyshev, conditions, step_size
from jaxpdmp.simulation.event_detection.attempted_step import (
    AttemptedStep,
    IntegratorState,
    attempt_step,
    curve,
)
from jaxpdmp.simulation.event_detection.boundary_crossing import (
    Crossing,
    locate,
    race_to_boundary,
    time_to_boundary,
)
from jaxpdmp.simulation.event_detection.clocks import next_stop
from jaxpdmp.simulation.event_detection.problem import (
    HUGE,
    EventProblem,
    lazy_cond,
    shortest,
    ulp,
    velocity,
)
from jaxpdmp.simulation.event_detection.singular_rate import singular_start
from jaxpdmp.simulation.event_detection.sliding import is_sliding, may_slide
from jaxpdmp.simulation.status import Status, first_fault

_MAX_IDLE_STEPS = 1000  # a flow at rest after so many is taken to stay there (heuristic)
_MIN_SLIDING_STEPS = 200  # from which a flow is tried for sliding (heuristic),
_SLIDING_PERIOD = 31  # once in so many: a prime, since its steps come in cycles
_MAX_SLIDING_STEPS = 4096  # that are still to go: the roundings of more would spoil the time
_MIN_BLOW_UP_SHARE = 0.05  # of its way so far, which an axis covers in an instant (heuristic)
_MAX_ABRUPT_STEP = 10  # tolerances of the time; the state there is no function of it (heuristic)
_MAX_ELAPSED = 256  # steps, by whose rounding an ODE's root is moved; its curve knows no other time


class Arrival(NamedTuple):
    """Where the flow stopped: at a random jump, at the boundary, or else at the time limit."""

    time: Array
    state: Array
    fired: Array
    crossed: Array
    status: Array
    excursion: Array  # the farthest that each axis has been from the landing
    fallback_state: (
        Array  # a state near a random jump, at which the rate is surely positive and finite
    )
    is_abrupt: Array | bool = False  # whether the flow stalled at the boundary, or raced to it
    watch: conditions.ArmedConditions | None = None


class _Step(NamedTuple):
    """The step last tried: from `time` for `length`, with `remaining` of the integral to go."""

    time: Array
    length: Array
    remaining: Array
    states: Array | None  # which a flow in closed form can give again
    rates: Array
    crossing: Crossing
    fires: Array


class _Integration(NamedTuple):
    place: IntegratorState
    length: Array  # of the step to try next
    n_steps: Array
    going: Array
    status: Array
    stall_time: Array  # the time of arriving at a boundary that the flow cannot pass, or inf
    step: _Step
    is_armed: Array | None
    has_stops: Array


def integrate_to_event(problem: EventProblem, active: Array) -> Arrival:
    """Integrate to the problem's event, if it is `active`."""
    zero, no = jnp.zeros((), problem.start.dtype), jnp.zeros((), bool)
    rate = problem.dynamics.rate or (lambda x: zero)
    skipped = singular_start(problem, rate(problem.start), active)
    x, remaining = skipped.state, problem.threshold - skipped.integral
    stop = next_stop(problem, skipped.time, x, active)
    place = IntegratorState(
        skipped.time, x, jnp.zeros_like(x), jnp.zeros_like(x), zero, rate(x), remaining, stop
    )
    is_armed = problem.is_armed
    if is_armed is not None:
        is_armed |= conditions.read(problem.dynamics, problem.start).is_rising(problem.survey)
    length = step_size.first_step(conditions.with_armed(problem, is_armed), place.rate)
    length = lax.stop_gradient(jnp.where(skipped.time > 0, skipped.time, length))

    n_nodes = len(chebyshev.NODES)
    states = None if problem.dynamics.flow else jnp.broadcast_to(x, (n_nodes, *x.shape))
    rates = zero.repeat(n_nodes)
    blank = _Step(zero, zero, remaining, states, rates, Crossing(no, zero, zero), no)
    going, none = active & ~skipped.fired, jnp.int32(0)
    has_stops = no if stop is None else stop < jnp.inf
    begun = _Integration(
        place, length, none, going, none, zero + jnp.inf, blank, is_armed, has_stops
    )
    done = lax.while_loop(
        lambda now: now.going, lambda now: _advance(problem, skipped.time_resolution, now), begun
    )
    arrival = _arrive(problem, done)
    time = jnp.where(skipped.fired, skipped.time, arrival.time)
    fallback_state = jnp.where(skipped.fired, skipped.fallback_state, arrival.fallback_state)
    fired = arrival.fired | skipped.fired
    return arrival._replace(time=time, fired=fired, fallback_state=fallback_state)


def _advance(problem: EventProblem, time_resolution: Array, now: _Integration) -> _Integration:
    """Try one step, see whether it ends the wait, and choose the length of the next."""
    here, is_armed, given = now.place, now.is_armed, problem
    problem = conditions.with_armed(problem, is_armed)
    length, is_last = step_size.bounded(problem, here, now.length)
    attempt = attempt_step(problem, here, length, now.n_steps, time_resolution)
    if is_armed is not None:
        along = curve(problem, here.time, length, attempt.states)
        rearmed, error = conditions.rearm(given, is_armed, along, attempt.error_bound)
        attempt = attempt._replace(error=jnp.maximum(attempt.error, error))

    finite = attempt.is_finite
    is_valid, error, irreducible = step_size.assess(problem, here, attempt, length)
    accepted = (error <= 1) | irreducible
    broken = irreducible & ~is_valid

    stall_time = _stall_time(problem, here, attempt, irreducible, broken)
    if is_armed is not None and given.dynamics.boundary is None:
        stall_time = jnp.minimum(stall_time, _stall_time(given, here, attempt, irreducible, broken))
    if _may_race(problem):
        # A formula's time cannot be finer than its rounding, while a field's can.
        is_outrun = (error > 1) & (
            length <= (1 / HUGE if problem.dynamics.field else shortest(here.time))
        )
        arrives = lazy_cond(is_outrun, lambda: _raced(problem, here)[1], jnp.zeros((), bool))
        stall_time = jnp.where(arrives, here.time, stall_time)
    passable = stall_time == jnp.inf
    crossing = attempt.crossing._replace(
        found=attempt.crossing.found & accepted & finite & passable, is_brief=None
    )
    advances = accepted & is_valid & passable
    fires = advances & (attempt.end.remaining <= 0) & (problem.dynamics.rate is not None)
    over = fires | crossing.found | ~passable | (advances & is_last)
    status = jnp.where(over, 0, _fault(problem, now, attempt, broken))

    longest = None
    if problem.dynamics.rate is not None:
        left = attempt.end.remaining
        longest = step_size.longest_for_rate(
            problem, here.time, length, attempt.rates, attempt.rate_error_bound, left
        )
    if is_armed is not None:
        is_armed = jnp.where(advances & ~over, rearmed, is_armed)
    rates, states = jnp.fmax(attempt.rates, 0), None if now.step.states is None else attempt.states
    place = tree_where(advances, attempt.end, here)
    following = step_size.next_step(length, error, attempt.order, irreducible, longest)
    place, following = step_size.past_stop(given, place, following, now.length)
    return _Integration(
        place=place,
        length=following,
        n_steps=now.n_steps + 1,
        going=~over & (status == 0),
        status=status,
        stall_time=stall_time,
        step=_Step(here.time, length, here.remaining, states, rates, crossing, fires),
        is_armed=is_armed,
        has_stops=now.has_stops,
    )


def _may_race(problem: EventProblem) -> bool:
    has_boundary = problem.dynamics.boundary is not None
    return has_boundary and (problem.dynamics.field is not None or problem.flow_has_pole)


def _raced(problem: EventProblem, here: IntegratorState) -> tuple[Array, Array]:
    """Return where the flow meets the boundary, and whether that is within an instant."""
    dynamics, x, instant = problem.dynamics, here.state, shortest(here.time)
    assert dynamics.boundary is not None
    speed = velocity(dynamics, x)
    state, time = race_to_boundary(dynamics.boundary, speed, x)
    blows_up = (instant * abs(speed) > _MIN_BLOW_UP_SHARE * here.excursion).any()
    arrives = (time <= instant) | (blows_up & (dynamics.field is None) & (time < jnp.inf))
    return jnp.where(arrives, state, x), arrives


def _stall_time(
    problem: EventProblem,
    here: IntegratorState,
    attempt: AttemptedStep,
    irreducible: Array,
    broken: Array,
) -> Array:
    """Return the time of arrival at a boundary beyond which nothing is defined or moves, or inf."""
    dynamics, x, never = problem.dynamics, here.state, jnp.full_like(here.time, jnp.inf)
    instant = shortest(here.time)
    if (boundary := dynamics.boundary) is None:
        if problem.limit_is_boundary is False:
            return never
        # Where a flow grazes the boundary, its time of arrival is off by the root of its error.
        early = 16 * instant if dynamics.field is None else problem.rtol**0.5 * problem.limit
        at_boundary = problem.limit_is_boundary & broken & (problem.limit - here.time <= early)
        return jnp.where(at_boundary, problem.limit, never)

    def arrival() -> Array:
        if dynamics.field is None:
            speed = velocity(dynamics, problem.start, here.time)
            error_bound = 4 * (ulp(x) + instant * jnp.abs(speed))
            return jnp.where(
                boundary(x) <= jnp.fmax(boundary_error(boundary, x, error_bound), 0),
                here.time,
                never,
            )
        blur = 4 * instant * jnp.nan_to_num(jnp.abs(velocity(dynamics, x)))
        error_bound = jnp.where(here.excursion > 0, attempt.error_bound + blur, 0)
        return here.time + time_to_boundary(boundary, dynamics.field, x, error_bound)

    undefined = ~attempt.is_finite
    if dynamics.field is None:
        return lazy_cond(undefined & irreducible, arrival, never)
    time = lazy_cond(undefined | (boundary(attempt.end.state) == boundary(x)), arrival, never)
    return jnp.where(time <= problem.limit, time, never)


def _fault(
    problem: EventProblem, now: _Integration, attempt: AttemptedStep, broken: Array
) -> Array:
    """Return why integration cannot go on after a step that did not end the wait, or `OK`."""
    here, most = now.place, problem.solver.max_steps
    has_pulses = (problem.survey.max_step < jnp.inf) | now.has_stops
    budget = jnp.where(has_pulses, min(step_size.STEPS_FOR_PULSES * most, 2**31 - 1), most)
    exhausted, slides = now.n_steps + 1 >= budget, jnp.zeros((), bool)
    if (field := problem.dynamics.field) is not None and may_slide(field, here.state):
        to_go = jnp.fmin(problem.limit - here.time, here.remaining / here.rate)
        is_hopeless = jnp.minimum(budget - now.n_steps, _MAX_SLIDING_STEPS) * now.length < to_go
        is_due = (now.n_steps >= _MIN_SLIDING_STEPS) & (now.n_steps % _SLIDING_PERIOD == 0)
        slides = lazy_cond(
            is_due & is_hopeless,
            lambda: is_sliding(field, here.state, now.length, here.excursion),
            slides,
        )
    # An explicit solver cannot take long steps at an equilibrium, so it never gets to `HUGE`.
    at_rest = (attempt.moved <= attempt.error_bound).all() & (
        attempt.end.remaining == here.remaining
    )
    idle = at_rest & (now.n_steps >= _MAX_IDLE_STEPS) & (problem.limit == jnp.inf)
    return first_fault(
        (broken & ~attempt.is_finite, Status.BLOW_UP),
        (broken & jnp.isnan(attempt.rates).any(), Status.NAN_RATE),
        (broken, Status.NEGATIVE_RATE),
        ((here.time > HUGE) | (exhausted & idle), Status.NO_JUMP),
        (slides, Status.SLIDING),
        (exhausted, Status.OUT_OF_STEPS),
    )


def _arrive(problem: EventProblem, done: _Integration) -> Arrival:
    """Place each event within the last step, and let the earlier one win."""
    step, zero, given = done.step, jnp.zeros_like(done.length), problem
    problem = conditions.with_armed(problem, done.is_armed)
    along = curve(problem, step.time, step.length, step.states)
    by_rate = by_boundary = zero + jnp.inf
    if problem.dynamics.rate is not None:
        integral = chebyshev.antiderivative(step.length * step.rates)
        by_rate = chebyshev.root(lambda s: integral(s) - step.remaining, zero, zero + 1, step.fires)
    if (boundary := problem.dynamics.boundary) is not None:
        elapsed, high = step.time / step.length, step.crossing.high
        by_boundary = locate(boundary, along, step.crossing, elapsed)
        if done.is_armed is not None:  # or the condition might still be positive, and arm at once
            elapsed = elapsed if step.states is None else jnp.minimum(elapsed, _MAX_ELAPSED)
            by_boundary = conditions.past_root(boundary, along, by_boundary, high, elapsed)
    crossed, fired = step.crossing.found & (by_boundary <= by_rate), by_rate < by_boundary
    fraction = jnp.minimum(jnp.minimum(by_rate, by_boundary), 1)
    otherwise = jnp.minimum(done.stall_time, problem.limit)
    time = jnp.where(crossed | fired, jnp.maximum(step.time + fraction * step.length, 0), otherwise)
    state = jnp.where(crossed | fired, along(fraction), done.place.state)
    stalled, peak = done.stall_time < jnp.inf, jnp.argmax(step.rates)
    is_abrupt = stalled
    if _may_race(problem):
        is_outrun = stalled & (step.states is None or step.length <= 1 / HUGE)
        state = lazy_cond(is_outrun, lambda: _raced(problem, done.place)[0], state)
        is_abrupt |= crossed & (step.length < _MAX_ABRUPT_STEP * problem.rtol * time)
    nodes = jnp.asarray(chebyshev.NODES, zero.dtype)
    fallback_state = along(nodes[peak]) if step.states is None else step.states[peak]
    crossed, excursion, watch = crossed | stalled, done.place.excursion, None
    if (is_armed := done.is_armed) is not None:
        watch = conditions.ArmedConditions(
            is_armed, conditions.met_at(given, is_armed, state, crossed)
        )
    return Arrival(
        time, state, fired, crossed, done.status, excursion, fallback_state, is_abrupt, watch
    )
