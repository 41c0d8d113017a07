"""Which of a model's events are due, and the wait that the first of them cuts short.

An event becomes due when its time comes, or when its condition is met while it is armed. Those that
are due then take a row each, with no time between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.checks import float_type
from jaxpdmp.base.pytree import tree_where
from jaxpdmp.simulation.event_detection.conditions import Reading, read
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.model.binding import (
    bind_conditions,
    flow_dynamics,
    has_conditions,
    is_resting,
)
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.model.sign_analysis import only_touches
from jaxpdmp.simulation.status import Status, first_fault
from jaxpdmp.simulation.stepping import schedule
from jaxpdmp.simulation.stepping.schedule import Instant
from jaxpdmp.simulation.stepping.wait import Wait, wait

NO_EVENT = -1


class Queue(NamedTuple):
    """An entry an event: how many of its times have come, and whether it is due or armed.

    A condition `is_armed` once it has been positive, until its event is due.
    """

    counts: Array
    is_due: Array
    is_armed: Array


class WaitWithEvents(NamedTuple):
    """A wait, the event that ends it or `NO_EVENT`, and the time of its end if that `is_exact`."""

    waited: Wait
    event: Array
    queue: Queue
    is_exact: Array
    instant: Instant
    scheduled_at: Array  # which is that time, unless it was moved on to the horizon


def first_queue(model: PDMP, x0: Array, time: Array, earlier: Queue | None) -> tuple[Queue, Array]:
    """Return the queue at the start of a path, and a status.

    A path that goes on brings its queue as `for_continuation` gives it, an event to each place.
    """
    size = len(model.events)
    none = Queue(jnp.zeros(size, int), jnp.zeros(size, bool), jnp.zeros(size, bool))
    kept = jax.tree.map(lambda a, b: jnp.append(b, a)[:size], none, earlier or none)
    is_triggered = jnp.array([event.condition is not None for event in model.events])
    queue = Queue(_counts_before(model, time) + kept.counts, *(a & is_triggered for a in kept[1:]))
    if earlier is not None:
        is_now = _upcoming(model, queue, time).time <= schedule.latest(time)
        queue = queue._replace(is_due=queue.is_due | is_now)
    queue, status = _landed(model, queue, x0)
    is_valid = jnp.stack([schedule.is_valid(event, time.dtype) for event in model.events]).all()
    return queue, first_fault((~is_valid, Status.INVALID_TIMES), (True, status))


def for_continuation(model: PDMP, queue: Queue, time: Array) -> Queue:
    """Count only what has come at the path's last instant, since the schedule may then change."""
    return queue._replace(counts=jnp.maximum(queue.counts - _counts_before(model, time), 0))


def _counts_before(model: PDMP, time: Array) -> Array:
    time = jax.lax.stop_gradient(time)
    return jnp.stack([schedule.count_before(event, time) for event in model.events])


def _upcoming(model: PDMP, queue: Queue, like: Array) -> Instant:
    found = (schedule.due(e, queue.counts[i], like.dtype) for i, e in enumerate(model.events))
    return jax.tree.map(lambda *parts: jnp.stack(parts), *found)


def wait_with_events(
    model: PDMP,
    survey: Survey | None,
    x: Array,
    clock: Array,
    active: Array,
    queue: Queue,
    now: Instant,
    horizon: Array,
    is_by_horizon: Callable[[Array], Array],
) -> WaitWithEvents:
    """Wait for the next jump or event, but not past the horizon."""
    upcoming, is_pending = _upcoming(model, queue, now.time), queue.is_due.any()
    next_one = jax.tree.map(lambda a: a[jnp.argmin(upcoming.time)], upcoming)
    is_in_time = (next_one.time <= schedule.latest(horizon)) & (next_one.time < jnp.inf)
    left = jnp.where(is_in_time, now.until(next_one), now.until(Instant(horizon, 0 * now.error)))
    waited = wait(
        model,
        survey,
        x,
        now.time,
        clock,
        active & ~is_pending,
        left,
        queue.is_armed,
        lambda dwell: ~is_in_time & is_by_horizon(dwell),
    )

    arrives = waited.cut & is_in_time & ~is_pending
    is_due = arrives & (upcoming.time <= schedule.latest(next_one.time))
    flowed = queue._replace(is_due=is_due)
    if has_conditions(model) and survey is not None:
        flowed, is_unresolved = _flowed(model, survey, x, flowed, waited)
        status = first_fault(
            (_may_miss(model, x) | _may_miss(model, waited.pre), Status.UNSIGNED_CONDITION),
            (waited.status != 0, waited.status),
            (is_unresolved, Status.ZENO),
        )
        waited = waited._replace(status=status)
    is_event = is_pending | (flowed.is_due.any() & (waited.cut | waited.forced))
    queue = tree_where(is_pending, queue, flowed)
    waited = waited._replace(
        dwell=jnp.where(is_pending, 0, waited.dwell),
        pre=jnp.where(is_pending, x, waited.pre),
        forced=waited.forced | is_event,
        cut=waited.cut & ~is_event,
        status=jnp.where(is_pending, 0, waited.status),
    )
    event = jnp.where(is_event, jnp.argmax(queue.is_due).astype(jnp.int32), NO_EVENT)
    is_last = schedule.latest(next_one.time) >= horizon  # so no jump can slip in after it
    time = next_one.time + jax.lax.stop_gradient(
        jnp.where(is_last & is_in_time, horizon - next_one.time, 0)
    )
    instant = Instant(time, jnp.where(is_last, 0, next_one.error))
    return WaitWithEvents(
        waited, event, queue, arrives, instant, jnp.where(time < next_one.time, time, next_one.time)
    )


def _flowed(
    model: PDMP, survey: Survey, x: Array, queue: Queue, waited: Wait
) -> tuple[Queue, Array]:
    """Add the conditions that are met where a flow has stopped, be it by rounding alone.

    Also tell if the flow stopped at one that was still on its way up from zero. That is a bounce
    too slight to resolve, after which a ball would fall through its floor.
    """
    assert waited.watch is not None
    found, has_ended = _read(model, waited.pre), jnp.arange(len(model.events)) == waited.watch.met
    is_met = waited.watch.is_armed & (found.values <= found.errors) & ~found.is_rising(survey)
    is_armed = (queue.is_armed | (found.values > found.errors)) & ~is_met & ~has_ended
    is_unresolved = has_ended & _read(model, x).is_rising(survey) & (found.slopes >= 0)
    return Queue(queue.counts, queue.is_due | is_met | has_ended, is_armed), is_unresolved.any()


def _may_miss(model: PDMP, x: Array) -> Array:
    """Tell whether the flow moves a condition that can only touch zero."""
    touches = [
        event.condition is not None
        and only_touches(lambda y, own=event.condition: own(y, model.params), x)  # type: ignore[misc]
        for event in model.events
    ]
    if not any(touches):
        return jnp.zeros((), bool)
    return (jnp.array(touches) & (abs(_read(model, x).slopes) > 0)).any()


def after_landing(model: PDMP, turn: WaitWithEvents, post: Array) -> tuple[Queue, Array]:
    """Return the queue once a turn has landed, and a status."""
    counts, is_due, is_armed = turn.queue
    is_made = jnp.arange(len(counts)) == turn.event
    is_scheduled = jnp.array([event.condition is None for event in model.events])
    return _landed(
        model, Queue(counts + (is_made & is_scheduled), is_due & ~is_made, is_armed), post
    )


def _landed(model: PDMP, queue: Queue, x: Array) -> tuple[Queue, Array]:
    if not has_conditions(model):
        return queue, jnp.int32(0)
    found = _read(model, x)
    is_due = queue.is_due | (queue.is_armed & (found.values <= 0))
    is_armed = (queue.is_armed | (found.values > found.errors)) & ~is_due
    status = first_fault((jnp.isnan(found.values).any(), Status.NAN_CONDITION))
    return Queue(queue.counts, is_due, is_armed), status


def _read(model: PDMP, x: Array) -> Reading:
    conditions = bind_conditions(model, x)
    if is_resting(model):
        none = jnp.zeros(len(model.events), float_type(x))
        return Reading(conditions(x), none, none)
    return read(flow_dynamics(model, x)._replace(conditions=conditions), x)
