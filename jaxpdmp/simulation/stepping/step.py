"""One step of any model: a wait, a landing, and the first fault in either."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.pytree import tree_where
from jaxpdmp.simulation.model import counts, kinds
from jaxpdmp.simulation.model.binding import bind, has_kinds, is_inside, value_at
from jaxpdmp.simulation.model.law import as_sampler
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.status import Status, first_fault
from jaxpdmp.simulation.stepping import event_queue, zeno
from jaxpdmp.simulation.stepping.path_state import JumpRow, PathState, advance, recorded, time_left
from jaxpdmp.simulation.stepping.schedule import Instant
from jaxpdmp.simulation.stepping.wait import Wait, draw_clock, wait


def take_step(
    model: PDMP,
    n_jumps: AnyArray,
    path_state: PathState,
    wait_noise: Any,
    jump_noise: kinds.JumpNoise,
    may_overshoot: bool = False,
) -> tuple[PathState, JumpRow]:
    """Wait, and land, unless the path is over or has made its `n_jumps`.

    One that `may_overshoot` makes any jump whose time rounds to the horizon, which is a tenth
    quicker for the simplest models.
    """
    x, timer = path_state.state, path_state.timer
    allowed, is_live = path_state.n_made < n_jumps, (path_state.status == 0) & ~path_state.stopped
    clock = draw_clock(model, wait_noise, x)
    if timer is None:
        active, left = allowed & is_live, None
    else:
        # One wait past the last allowed jump tells whether the cap reaches the horizon.
        active = (allowed | (timer.horizon < jnp.inf)) & is_live & ~timer.is_reached
        left = time_left(path_state)
        clock = jnp.where(timer.remaining_clock < 0, clock, timer.remaining_clock)
    turn = event = None
    now = Instant(path_state.time, path_state.time_error)

    def is_in_time(dwell: Array) -> Array:
        assert timer is not None
        if may_overshoot:
            return now.after(dwell).time <= timer.horizon
        return now.after(dwell).is_by(timer.horizon, timer.start_time, path_state.n_made + 1)

    if timer is None:
        waited = wait(model, path_state.survey, x, now.time, clock, active)
    elif path_state.queue is None:
        waited = wait(
            model, path_state.survey, x, now.time, clock, active, left, is_in_time=is_in_time
        )
    else:
        when = now, timer.horizon, is_in_time
        turn = event_queue.wait_with_events(
            model, path_state.survey, x, clock, active, path_state.queue, *when
        )
        waited, event = turn.waited, turn.event
    kind, no_kind = kinds.choose(
        model, jump_noise, waited.pre, waited.fallback_state, waited.forced
    )
    post, beyond = kinds.land(model, jump_noise, waited.pre, kind, event)
    stops = is_stop(model, post, kind)
    queue, no_queue = (None, 0) if turn is None else event_queue.after_landing(model, turn, post)
    extrapolated, beyond_data, has_left = None, path_state.beyond_data, jnp.zeros((), bool)
    if beyond_data is not None:
        distance = _distance_from_data(model, x, waited) + jnp.where(waited.cut, 0, beyond)
        beyond_data, has_left = kinds.excursion(beyond_data, distance)
        extrapolated = distance > 0

    fault = first_fault(
        (waited.status != 0, waited.status),
        (has_left, Status.BEYOND_DATA),
        (waited.cut, Status.OK),
        (~allowed, Status.TOO_MANY_JUMPS),
        (no_kind != 0, no_kind),
        (counts.has_wrapped(waited.pre, post), Status.OVERFLOW),
        (~is_inside(model, post, _boundary_level(model, waited)) & ~stops, Status.LANDED_OUTSIDE),
        (~stops, no_queue),
    )
    is_valid = active & (fault == 0)
    jumped, cut = is_valid & ~waited.cut, is_valid & waited.cut
    if timer is not None:
        # A rate has no memory, so only a dwell law's clock outlives the horizon or an event.
        rest = -1 if model.dwell is None else jnp.maximum(clock - waited.dwell, 0)
        is_paused = cut if event is None else cut | (jumped & (event >= 0))
        held = jnp.where(jumped, -1, jnp.where(active, clock, timer.remaining_clock))
        timer = timer._replace(
            remaining_clock=jnp.where(is_paused, rest, held),
            end=jnp.where(cut, waited.pre, timer.end),
            is_reached=timer.is_reached | cut,
        )
    after = advance(path_state, jnp.where(jumped, waited.dwell, 0))._replace(
        state=jnp.where(jumped, post, x),
        previous=tree_where(
            jumped, None if path_state.previous is None else x, path_state.previous
        ),
        n_made=path_state.n_made + jumped.astype(path_state.n_made.dtype),
        status=jnp.where(active, fault, path_state.status),
        stopped=path_state.stopped if model.stop is None else path_state.stopped | (jumped & stops),
        timer=timer,
        beyond_data=tree_where(jumped, beyond_data, path_state.beyond_data),
    )
    if turn is not None and timer is not None and path_state.stamp is not None:
        now = tree_where(
            jumped & turn.is_exact, turn.instant, Instant(after.time, after.time_error)
        )
        queue = tree_where(jumped, queue, tree_where(cut, turn.queue, path_state.queue))
        made_at = now._replace(time=jnp.where(turn.is_exact, turn.scheduled_at, now.time))
        stamp = path_state.stamp.following(
            made_at, timer.start_time, after.n_made, waited.dwell, turn.is_exact
        )
        stamp = tree_where(jumped, stamp, path_state.stamp)
        after = after._replace(time=now.time, time_error=now.error, queue=queue, stamp=stamp)
    landing = x, waited.dwell, waited.pre, post, waited.forced
    row = JumpRow(
        *landing, kind if has_kinds(model) else None, extrapolated, event, recorded(after)
    )
    return zeno.checked(model, after, row, jumped), row


def _distance_from_data(model: PDMP, x: Array, waited: Wait) -> Array | float:
    if model.dwell is None:
        return 0.0
    # A wait that something else ended needed its law only at its start.
    time = jnp.where(waited.forced, 0, waited.dwell)
    return as_sampler("dwell", model.dwell)._distance_from_data(x, time)


def _boundary_level(model: PDMP, waited: Wait) -> Array | int:
    """Return the boundary's value where the wait ended, so that a reflection may stay there."""
    if model.exit_time is not None or (boundary := bind(model, "boundary", waited.pre)) is None:
        return 0
    return jnp.fmin(boundary(waited.pre), 0)


def is_stop(model: PDMP, post: Array, kind: Array) -> Array:
    """Tell whether this jump is the last of its path."""
    if model.stop is None:
        return jnp.zeros((), bool)
    answer = jnp.asarray(model.stop(post, kind, model.params))
    if answer.dtype != bool or answer.size != 1:
        raise TypeError(
            f"the model's stop must return one boolean; got {answer.dtype} of shape "
            f"{answer.shape}. Write a test, such as post < 0 or jnp.any(post < 0)"
        )
    return (value_at(model, model.stop, post, kind).reshape(()) == 1) & jnp.isfinite(post).all()
