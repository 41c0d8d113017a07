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
from jaxpdmp.simulation.stepping.schedule import Instant, Stamp, stamp_at
from jaxpdmp.simulation.stepping.wait import no_clock
from jaxpdmp.stats import compensated


class Timer(NamedTuple):
    """What a path needs to stop at a horizon, and to go on from there."""

    horizon: Array
    held: Array  # what is left of the random clock of a wait that was cut short, or −1
    end: Array  # the state at the horizon, once `over`
    over: Array
    start_time: Array
    pile: Array  # the weight of the latest jumps that took no time, for `zeno`
    span: Array | None  # the longest move of each axis, where waits are searched for


class Cursor(NamedTuple):
    """The last landing state, the jumps made, the first fault met, and whether `stop` held."""

    state: Array
    n_made: Array
    status: Array
    stopped: Array
    time: Array  # of the last landing, or of the start
    time_error: Array  # what rounding has left out of `time`
    survey: Survey | None
    timer: Timer | None = None
    queue: Queue | None = None  # of the model's events, which need a timer and a stamp too
    stamp: Stamp | None = None
    previous: Array | None = None  # the landing before the last, if the state flows
    beyond_data: Array | None = None  # how far learned laws have gone past theirs, of late


class Record(NamedTuple):
    """One jump. Rows past the cursor's `n_made` mean nothing."""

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
) -> Cursor:
    """Return the cursor before the first jump. A path that goes on gives its `time` and `queue`."""
    x0 = counts.as_state(model, x0)
    survey = survey_model(model, x0, is_one_wait)
    status = first_fault((~is_inside(model, x0), Status.START_OUTSIDE))
    zero = jnp.zeros((), float_type(x0))
    time = zero if time is None else time
    cursor = Cursor(x0, jnp.zeros((), int), status, jnp.zeros((), bool), time, zero, survey)
    if not is_resting(model):
        cursor = cursor._replace(previous=x0)
    if has_learned_laws(model):
        cursor = cursor._replace(beyond_data=zero)
    if not model.events:
        return cursor
    queue, fault = event_queue.first_queue(model, x0, time, queue)
    status = first_fault((status != 0, status), (True, fault))
    cursor = cursor._replace(status=status, queue=queue, stamp=stamp_at(time))
    return with_timer(cursor, zero + jnp.inf, no_clock(model, zero))


def with_timer(cursor: Cursor, horizon: Array, held: Array) -> Cursor:
    """Have a path end at a horizon, and begin with what is left of a wait, if that is `held`."""
    span = None if cursor.survey is None else jnp.zeros_like(cursor.state)
    timer = Timer(horizon, held, cursor.state, jnp.zeros((), bool), cursor.time, jnp.int32(0), span)
    return cursor._replace(timer=timer)


def advance(cursor: Cursor, lapse: Array) -> Cursor:
    """Move the time on, and keep what rounding leaves out."""
    time, error = compensated.add(cursor.time, cursor.time_error, lapse)
    return cursor._replace(time=time, time_error=error)


def is_over(cursor: Cursor) -> Array:
    """Tell whether a path has failed, stopped or reached its horizon."""
    return (cursor.status != 0) | cursor.stopped | (cursor.timer is not None and cursor.timer.over)


def final_status(
    model: PDMP, first: Cursor, last: Cursor, states: Array, most_jumps: float = math.inf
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


def recorded(cursor: Cursor) -> Instant:
    """Return when the last landing was, as the path's `times` give it."""
    if cursor.stamp is not None:
        return cursor.stamp.instant
    now = Instant(cursor.time, cursor.time_error)
    return now if cursor.timer is None else now.recorded(cursor.timer.start_time, cursor.n_made)
