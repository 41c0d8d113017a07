"""Where a simulation has got to, and what it records of each jump."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.checks import float_type
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.model import counts
from jaxpdmp.simulation.model.binding import is_inside, is_resting
from jaxpdmp.simulation.model.kinds import has_learned_laws
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.model.rounding import MIN_JUMPS_TO_STALL, loses_bounces, loses_flow
from jaxpdmp.simulation.status import Status, first_fault
from jaxpdmp.simulation.stepping import event_queue
from jaxpdmp.simulation.stepping.event_queue import Queue
from jaxpdmp.simulation.stepping.pilot import survey_model
from jaxpdmp.simulation.stepping.schedule import Instant, RecordedTime, recorded_at
from jaxpdmp.simulation.stepping.wait import no_clock
from jaxpdmp.stats import compensated


class HorizonState(NamedTuple):
    """What a path needs to stop at a horizon, and to go on from there."""

    horizon: Array
    remaining_clock: Array  # of a wait that was cut short, or −1
    end: Array  # the state at the horizon, once that `is_reached`
    is_reached: Array
    start_time: Array
    pile_up: Array  # the weight of the latest jumps that took no time, for `zeno`
    span: Array | None  # the longest move of each axis, where waits are searched for


class PathState(NamedTuple):
    """The last landing state, the jumps made, the first fault met, and whether `stop` held."""

    state: Array
    n_made: Array
    status: Array
    stopped: Array
    time: Array  # of the last landing, or of the start
    time_error: Array  # what rounding has left out of `time`
    survey: Survey | None
    timer: HorizonState | None = None
    queue: Queue | None = None  # of the model's events, which need a timer and a stamp too
    stamp: RecordedTime | None = None
    previous: Array | None = None  # the landing before the last, if the state flows
    beyond_data: Array | None = None  # how far learned laws have gone past theirs, of late


class JumpRow(NamedTuple):
    """One jump. Rows past the path's `n_made` mean nothing."""

    start: Array
    dwell: Array
    pre: Array
    post: Array
    forced: Array
    kind: Array | None  # None if `forced` tells it
    extrapolated: Array | None
    event: Array | None
    instant: Instant | None  # as recorded; left out of a path whose waits add up to it


def begin(
    model: PDMP,
    x0: Array,
    is_one_wait: bool = False,
    time: Array | None = None,
    queue: Queue | None = None,
    survey: Survey | None = None,
) -> PathState:
    """Return the state before the first jump. A path that goes on gives its `time` and `queue`.

    Many paths may share a `survey`.
    """
    x0 = counts.as_state(model, x0)
    survey = survey or survey_model(model, x0, is_one_wait)
    status = first_fault((~is_inside(model, x0), Status.START_OUTSIDE))
    zero = jnp.zeros((), float_type(x0))
    time = zero if time is None else time
    path_state = PathState(x0, jnp.zeros((), int), status, jnp.zeros((), bool), time, zero, survey)
    if not is_resting(model):
        path_state = path_state._replace(previous=x0)
    if has_learned_laws(model):
        path_state = path_state._replace(beyond_data=zero)
    if not model.events:
        return path_state
    queue, fault = event_queue.first_queue(model, x0, time, queue)
    status = first_fault((status != 0, status), (True, fault))
    path_state = path_state._replace(status=status, queue=queue, stamp=recorded_at(time))
    return with_timer(path_state, zero + jnp.inf, no_clock(model, zero))


def with_timer(path_state: PathState, horizon: Array, held: Array) -> PathState:
    """Have a path end at a horizon, and begin with what is left of a wait, if that is `held`."""
    span = None if path_state.survey is None else jnp.zeros_like(path_state.state)
    timer = HorizonState(
        horizon, held, path_state.state, jnp.zeros((), bool), path_state.time, jnp.int32(0), span
    )
    return path_state._replace(timer=timer)


def advance(path_state: PathState, lapse: Array) -> PathState:
    """Move the time on, and keep what rounding leaves out."""
    time, error = compensated.add(path_state.time, path_state.time_error, lapse)
    return path_state._replace(time=time, time_error=error)


def time_left(path_state: PathState) -> Array:
    """Return the time from the last landing to the horizon."""
    assert path_state.timer is not None
    return jnp.maximum(path_state.timer.horizon - path_state.time - path_state.time_error, 0)


def is_over(path_state: PathState) -> Array:
    """Tell whether a path has failed, stopped or reached its horizon."""
    return (
        (path_state.status != 0)
        | path_state.stopped
        | (path_state.timer is not None and path_state.timer.is_reached)
    )


def final_status(
    model: PDMP, first: PathState, last: PathState, states: Array, most_jumps: float = math.inf
) -> Array:
    """Return the status of a path, with the faults that show only in some of its `states`."""
    # An event may have reset a count that had grown too large.
    is_lost = counts.loses_steps(model, states if model.events else last.state[None])
    is_stalled = jnp.zeros((), bool)
    if last.previous is not None and most_jumps > MIN_JUMPS_TO_STALL:
        landings = first.state, last.previous, last.state
        is_stalled = loses_flow(model, landings, last.time - first.time, last.n_made)
    if last.previous is not None:
        is_stalled |= (last.n_made > 0) & loses_bounces(model, (last.previous, last.state))
    return first_fault(
        (last.status != 0, last.status),
        (is_lost, Status.OVERFLOW),
        (is_stalled, Status.ROUNDED_AWAY),
    )


def recorded(path_state: PathState) -> Instant:
    """Return when the last landing was, as the path's `times` give it."""
    if path_state.stamp is not None:
        return path_state.stamp.instant
    now = Instant(path_state.time, path_state.time_error)
    return (
        now
        if path_state.timer is None
        else now.recorded(path_state.timer.start_time, path_state.n_made)
    )
