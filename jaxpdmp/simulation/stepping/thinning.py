"""Waits by thinning (Lewis and Shedler, 1979; Ogata, 1981), with no integral of the rate.

Jumps are proposed at a rate B that bounds λ, and each is accepted with the probability λ/B. The
bound is read anew after each proposal, and when its duration has passed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools.derivatives import by_forward_mode
from jaxpdmp.jaxtools.overflow import is_integer
from jaxpdmp.simulation.event_detection import conditions
from jaxpdmp.simulation.event_detection.event_time import follow
from jaxpdmp.simulation.event_detection.integrate_to_event import Arrival
from jaxpdmp.simulation.event_detection.problem import EventProblem, ulp
from jaxpdmp.simulation.model.noise import from_seed
from jaxpdmp.simulation.status import Status, first_fault
from jaxpdmp.stats import compensated

PROPOSALS_PER_STEP = 256  # times `max_steps`: a proposal costs far less than a step
_CLOCK_ULPS = 8  # by which a clock in the state may run ahead of the path's time (heuristic)
_MAX_EXCESS = 10  # tolerances, by which a rate may pass a bound that it meets exactly

Rate = Callable[[Array], Array]
Bound = Callable[[Array], tuple[Array, Array]]


class _Thinning(NamedTuple):
    """Where the last proposal was, and the bound from there on."""

    arrival: Arrival
    time_error: Array
    bound: Array
    duration: Array
    n_proposals: Array
    going: Array


def thin(problem: EventProblem, rate: Rate, bound: Bound, seed: Array, active: Array) -> Arrival:
    """Flow to the first proposal that is accepted, or to the end of a problem that has no rate."""
    x = problem.start

    def run() -> tuple[Array, Arrival]:
        begun = _begin(problem, rate, bound, seed, active)
        done = lax.while_loop(
            lambda now: now.going, lambda now: _propose(problem, rate, bound, seed, now), begun
        ).arrival
        if not problem.dynamics.needs_event_detection:
            end = follow(problem._replace(limit=done.time), active)
            status = first_fault((end.status != 0, end.status), (True, done.status))
            done = done._replace(state=end.state, excursion=end.excursion, status=status)
        return jnp.append(done.time, done.state.astype(seed.dtype)), done

    moving, arrival = by_forward_mode(run)
    state = arrival.state if is_integer(x) else moving[1:].reshape(x.shape)
    return arrival._replace(time=moving[0], state=state, fallback_state=state)


def _fault(problem: EventProblem, rate: Array, bound: Array) -> Array:
    # A solver's error can take a level that has decayed just below zero.
    least = 0 if problem.dynamics.field is None else -bound * problem.rtol
    return first_fault(
        (jnp.isnan(rate), Status.NAN_RATE),
        (rate < least, Status.NEGATIVE_RATE),
        (~(rate <= bound * (1 + _MAX_EXCESS * problem.rtol)), Status.RATE_ABOVE_BOUND),
    )


def _is_usable(bound: Array, duration: Array) -> Array:
    return (bound >= 0) & (bound < jnp.inf) & (duration > 0)


def _begin(
    problem: EventProblem, rate: Rate, bound: Bound, seed: Array, active: Array
) -> _Thinning:
    x, zero, no = problem.start, jnp.zeros((), seed.dtype), jnp.zeros((), bool)
    first = bound(x)
    status = first_fault(
        (~active, Status.OK),
        (~_is_usable(*first), Status.INVALID_BOUND),
        (True, _fault(problem, rate(x), first[0])),
    )
    watch = None
    if problem.is_armed is not None:
        watch = conditions.ArmedConditions(problem.is_armed, jnp.int32(conditions.NONE_MET))
    arrival = Arrival(zero, x, no, no, status, jnp.zeros_like(x), x, no, watch)
    return _Thinning(arrival, zero, *first, jnp.int32(0), active & (status == 0))


def _propose(
    problem: EventProblem, rate: Rate, bound: Bound, seed: Array, now: _Thinning
) -> _Thinning:
    before, is_positive = now.arrival, now.bound > 0
    for_gap, for_choice = from_seed(seed, now.n_proposals)
    gap = for_gap.exponential() / jnp.where(is_positive, now.bound, 1)
    gap = jnp.where(is_positive, gap, jnp.inf)
    left = (problem.limit - before.time) - now.time_error
    is_last = left <= jnp.minimum(gap, now.duration)
    is_proposal = ~is_last & (gap < now.duration)
    length = jnp.where(is_last, jnp.fmax(left, 0), jnp.minimum(gap, now.duration))
    time, time_error = compensated.add(before.time, now.time_error, length)
    time = jnp.where(is_last, problem.limit, time)

    if problem.dynamics.needs_event_detection:
        after = _flowed(problem, before, length, time, is_last)
        state = after.state
    else:  # the state follows from the time, so the loop need not carry it
        assert problem.dynamics.flow is not None
        after, state = before._replace(time=time), problem.dynamics.flow(problem.start, time)
    is_free = (after.status == 0) & ~after.crossed
    found, following = rate(state), bound(state)
    # A rate may step just where its bound's duration, or the wait, ends.
    is_at_end = is_last | (now.duration - gap < _CLOCK_ULPS * ulp(problem.start_time + time))  # type: ignore[operator]
    ceiling = jnp.where(is_at_end, jnp.fmax(now.bound, following[0]), now.bound)
    fault = _fault(problem, found, jnp.where(is_proposal | is_last, ceiling, following[0]))
    level = for_choice.value * now.bound
    fired = is_free & is_proposal & (level < found)
    going, count = is_free & ~fired & ~is_last, now.n_proposals + 1
    most = min(PROPOSALS_PER_STEP * problem.solver.max_steps, 2**30 - 1)
    status = first_fault(
        (~is_free, after.status),
        (is_last & problem.limit_is_boundary, Status.OK),
        (going & ~_is_usable(*following), Status.INVALID_BOUND),
        (fault != 0, fault),
        (going & (count >= most), Status.OUT_OF_STEPS),
    )
    after = after._replace(fired=fired, status=status, fallback_state=before.fallback_state)
    return _Thinning(after, time_error, *following, count, going & (status == 0))


def _flowed(
    problem: EventProblem, before: Arrival, length: Array, time: Array, is_last: Array
) -> Arrival:
    """Flow on for this `length`, which ends at `time` unless a boundary comes first."""
    stretch = problem._replace(
        start=before.state,
        limit=length,
        limit_is_boundary=problem.limit_is_boundary is not False
        and is_last & problem.limit_is_boundary,
        is_armed=before.watch and before.watch.is_armed,
        start_time=problem.start_time + before.time,  # type: ignore[operator]
    )
    after = follow(stretch, jnp.ones((), bool))
    excursion = jnp.maximum(after.excursion, abs(lax.stop_gradient(after.state - problem.start)))
    return after._replace(
        time=jnp.where(after.crossed, before.time + after.time, time),
        excursion=jnp.maximum(before.excursion, excursion),
    )
