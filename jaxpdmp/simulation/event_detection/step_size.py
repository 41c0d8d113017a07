"""Step-size control: the next step is 0.9 × error^(−1/order) of the last, within limits.

No step size has a derivative.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.simulation.event_detection.attempted_step import AttemptedStep, IntegratorState
from jaxpdmp.simulation.event_detection.clocks import next_stop
from jaxpdmp.simulation.event_detection.problem import HUGE, EventProblem, shortest, ulp, velocity

STEPS_FOR_PULSES = 32  # times `max_steps`: each edge of each pulse takes about twenty steps
_MIN_MOVE_ULPS = 4  # a step that moves no axis further cannot be improved by shortening it
_MAX_LEAST_MOVE = 1e-3  # of the way that an axis has come, in the shortest step (heuristic)
_SAFETY = 0.9  # this and the next three are the customary limits of an adaptive solver
_MAX_FACTOR = 5
_MAX_FACTOR_IF_REJECTED = 0.7
_MIN_FACTOR = 0.1
_PAST_THE_JUMP = 1.5  # a first step aims this far beyond the jump, so that one usually suffices
_PAST_THE_BOUNDARY = 8  # the same, which still leaves several probes before it
_MAX_FIRST_STEP = 32  # in typical waits (heuristic)
# Where the rate is zero or just stirring its error says nothing, so steps are held to a share of
# the time elapsed. Nodes are at most a fifth of a step apart, so that finds a pulse 1% as long.
_MIN_QUIET_ERROR = 0.01
_QUIET_SHARE = 1 / 20
_QUIET_WAITS = 1 / 4  # or to this share of a typical wait, if that is more (heuristic)
_AFTER_PULSES = 1 / 100  # the same share, for the time since twice that of the last pulse seen


def first_step(problem: EventProblem, rate: Array) -> Array:
    """Take the first step from the model's own time scales; `rate` is that at the landing."""
    dynamics, survey, start = problem.dynamics, problem.survey, problem.start
    rate = abs(rate) if problem.is_signed else rate
    typical_wait = _typical_wait(problem)
    scales = [survey.ode_step, (2 if dynamics.rate is None else _MAX_FIRST_STEP) * typical_wait]
    if dynamics.rate is not None:
        scales += [
            jnp.where(
                rate > 0, _PAST_THE_JUMP * problem.threshold / rate, _QUIET_WAITS * typical_wait
            )
        ]
    if dynamics.boundary is not None:
        value, normal = jax.value_and_grad(dynamics.boundary)(start)
        scales += [
            _PAST_THE_BOUNDARY
            * jnp.maximum(value, 0)
            / -jnp.sum(normal * velocity(dynamics, start))
        ]
    lengths = jnp.stack(scales)
    return lax.stop_gradient(lengths.min(where=lengths > 0, initial=HUGE)).astype(start.dtype)


def _typical_wait(problem: EventProblem) -> Array:
    """Return a typical wait; if the survey saw no jump, the time allowed; else any time at all."""
    known = jnp.where(
        problem.survey.typical_wait < jnp.inf, problem.survey.typical_wait, problem.limit
    )
    return lax.stop_gradient(jnp.where(known < HUGE, known, 1))


def least(problem: EventProblem, here: IntegratorState) -> Array:
    """Return the shortest step. A field that races takes steps too short to advance the time."""
    if (field := problem.dynamics.field) is None:
        return shortest(here.time)
    times = _MAX_LEAST_MOVE * here.excursion / abs(field(here.state))
    found = jnp.min(times, where=times > 0, initial=jnp.inf)
    return lax.stop_gradient(jnp.clip(found, 1 / HUGE, shortest(here.time)))


def bounded(problem: EventProblem, here: IntegratorState, wanted: Array) -> tuple[Array, Array]:
    """Return the length of the step from `here`, and whether it reaches the limit."""
    time = here.time
    since_pulses = lax.stop_gradient(time) - 2 * problem.survey.last_pulse
    length = jnp.minimum(wanted, jnp.maximum(problem.survey.max_step, _AFTER_PULSES * since_pulses))
    if problem.solver.max_step is not None:
        length = jnp.minimum(length, problem.solver.max_step)
    if here.stop is not None:
        length = jnp.minimum(
            length, jnp.maximum(here.stop - lax.stop_gradient(time), shortest(time))
        )
    length = jnp.maximum(length, least(problem, here)).astype(time.dtype)
    is_last = length >= problem.limit - time
    return jnp.where(is_last, problem.limit - time, length), is_last


def past_stop(
    problem: EventProblem, place: IntegratorState, following: Array, wanted: Array
) -> tuple[IntegratorState, Array]:
    """At a stop, find the next, and go on with the length that was `wanted`."""
    if place.stop is None:
        return place, following
    is_reached = place.time + ulp(place.time) >= place.stop
    stop = next_stop(problem, place.time, place.state, is_reached)
    place = place._replace(stop=jnp.where(is_reached, stop, place.stop))  # type: ignore[arg-type]
    return place, jnp.where(is_reached, jnp.maximum(following, wanted), following)


def assess(
    problem: EventProblem, here: IntegratorState, attempt: AttemptedStep, length: Array
) -> tuple[Array, Array, Array]:
    """Return whether a step's values are valid, its error, and whether it is as short as can be.

    A bad value counts as an error and shortens the step, since it may lie beyond the jump.
    """
    finite = attempt.is_finite
    is_valid = (
        finite & (abs(attempt.rates) < HUGE if problem.is_signed else attempt.rates >= 0).all()
    )
    error = jnp.where(is_valid & ~jnp.isnan(attempt.error), attempt.error, jnp.inf)
    return (
        is_valid,
        error,
        (length <= least(problem, here)) | (finite & (attempt.ulps <= _MIN_MOVE_ULPS)),
    )


def longest_for_rate(
    problem: EventProblem, time: Array, length: Array, rates: Array, error_bound: Array, left: Array
) -> Array:
    """Return the longest step that the rate allows next, with `left` of the integral to go."""
    rates = abs(rates) if problem.is_signed else rates
    quiet = error_bound >= _MIN_QUIET_ERROR * rates.max()
    careful = jnp.maximum(
        length, jnp.maximum(_QUIET_SHARE * time, _QUIET_WAITS * _typical_wait(problem))
    )
    return jnp.fmin(jnp.where(quiet, careful, _MAX_FACTOR * length), 2 * jnp.abs(left) / rates[-1])


def next_step(
    length: Array, error: Array, order: int, irreducible: Array, longest: Array | None = None
) -> Array:
    """Return the length to try after a step. An `irreducible` one is accepted, and doubled."""
    factor = jnp.maximum(_SAFETY * error ** (-1 / order), _MIN_FACTOR)
    factor = jnp.where(irreducible, 2, factor)
    longest = _MAX_FACTOR * length if longest is None else longest
    longest = jnp.where((error <= 1) | irreducible, longest, _MAX_FACTOR_IF_REJECTED * length)
    return lax.stop_gradient(jnp.minimum(longest, factor * length)).astype(length.dtype)
