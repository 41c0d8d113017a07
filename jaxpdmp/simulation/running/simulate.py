"""Simulate one path."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import cast, check_count, check_key, check_positive, float_type
from jaxpdmp.base.memory import check_memory, n_copies
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools.compiling import compiled, is_transformed
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.model.pdmp import PDMP, as_start
from jaxpdmp.simulation.model.times import check_schedules, real_if_large
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.parallel_in_time import count_segments, run_rows
from jaxpdmp.simulation.running.path import (
    NO_JUMP,
    Continuation,
    Events,
    Path,
    clock_starts,
    missing,
)
from jaxpdmp.simulation.running.pathwise import guarded, markers
from jaxpdmp.simulation.status import Status, first_fault, raise_failure
from jaxpdmp.simulation.stepping import event_queue
from jaxpdmp.simulation.stepping.blocks import BLOCK
from jaxpdmp.simulation.stepping.path_state import (
    PathState,
    begin,
    final_status,
    time_left,
    with_timer,
)
from jaxpdmp.simulation.stepping.wait import no_clock


def simulate(
    key: Array,
    model: PDMP,
    x0: ArrayLike | Path,
    n_jumps: int,
    *,
    horizon: ArrayLike | None = None,
    pathwise: bool = False,
) -> Path:
    """Simulate `n_jumps` jumps, or all those up to time `horizon` with `n_jumps` as the cap.

    Args:
        key: a JAX random key. With the same key, a longer path extends a shorter one.
        model: the process.
        x0: the starting state, whose type the path takes. Integers stay so if the model has no flow
            and lands on integers. Or a `Path`, to go on from its end with a new key and perhaps
            other parameters; `horizon` counts from the very beginning.
        n_jumps: the length of the path's arrays; static under `jit`.
        horizon: the time at which to stop. `Path.mask` marks the jumps before it.
        pathwise: give the derivative of this path with its noise held, even where a mean of such
            derivatives would not be the derivative of the mean. For that, use `expectation`.

    Returns:
        A `Path`, whose states have shape (n_jumps,) or (n_jumps, d).

    Raises:
        SimulationError: if the path fails. Under `jit` and `vmap`, `Path.status` tells instead.
        ValueError: under a derivative that misses steps between paths, unless it is `pathwise`.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> path.pre.shape, float(path.pre.max())
        ((4000,), 3.0)
    """
    check_key(key)
    n_jumps = check_count("n_jumps", n_jumps)
    state = start_of(model, x0)
    horizon = check_path(key, model, state, n_jumps, horizon)
    if isinstance(x0, Path) and horizon is not None:
        now = x0.end_time
        if is_concrete(now, horizon) and np.greater(now, cast(np.asarray(horizon), now.dtype)):
            raise ValueError(f"horizon {horizon} is before the path's end, at time {now:g}")
    path = run_path(key, model, x0 if isinstance(x0, Path) else state, n_jumps, horizon)
    if is_concrete(path):
        raise_failure(
            model, path, lambda: f", after {path.mask.sum()} jumps, from state {path._last_state}"
        )
    if not is_transformed():
        return path
    marked = markers(model, state, horizon, False)
    if not pathwise:
        path = guarded(path, model, state, marked, path._has_gap)
    earlier = x0._timing if isinstance(x0, Path) else 0
    return dataclasses.replace(path, _timing=marked.timing + earlier)


def start_of(model: PDMP, x0: ArrayLike | Path) -> Array:
    """Check the state at which a path begins."""
    if isinstance(x0, Path) and x0.dwell.ndim != 1:
        raise ValueError("x0 must be one path; to go on from a batch of them, use jax.vmap")
    return as_start(model, x0._last_state if isinstance(x0, Path) else x0, keeps_integers=True)


def check_path(
    key: Array, model: PDMP, state: Array, n_jumps: int, horizon: ArrayLike | None
) -> Any:
    """Refuse a path that would not fit in memory, or a horizon that is no time. Return that."""
    needed = 2 * n_jumps * (3 * state.size + 2) * state.dtype.itemsize
    remedy = "use monte_carlo, which stores none"
    check_memory(f"a path of {n_jumps:,} jumps", needed, remedy, key, model, state, horizon)
    check_schedules(model.events, float_type(state))
    if horizon is not None:
        check_positive("horizon", horizon, or_zero=True)
        if np.ndim(horizon):
            raise ValueError(f"horizon must be one number; got shape {np.shape(horizon)}")
    return real_if_large(horizon)


def resume(
    model: PDMP,
    x0: Array | Path | Continuation,
    horizon: Array | int | None,
    n_steps: int,
    survey: Survey | None = None,
) -> PathState:
    """Return the path's state at which the path begins."""
    x0 = x0._continuation if isinstance(x0, Path) else x0
    if isinstance(x0, Continuation):
        state, held, earlier = start_of(model, x0.state), x0.held, x0.status
        path_state = begin(model, state, n_steps == 1, x0.time, x0.queue, survey)
        # A path that has stopped stays so, wherever it landed.
        path_state = path_state._replace(
            stopped=x0.stopped, status=jnp.where(x0.stopped, 0, path_state.status)
        )
    else:
        path_state = begin(model, x0, n_steps == 1, survey=survey)
        held, earlier = None, jnp.int32(0)
    time = path_state.time
    if horizon is None and held is None:
        return path_state
    horizon = jnp.asarray(jnp.inf if horizon is None else horizon, time.dtype)
    status = first_fault(
        (earlier != 0, earlier),
        (~(horizon >= time), Status.PAST_HORIZON),
        (True, path_state.status),
    )
    none = no_clock(model, time)
    held = none if held is None or held.shape != none.shape else held
    return with_timer(path_state._replace(status=status), horizon, held)


def continuation_of(model: PDMP, last: PathState, status: Array) -> Continuation:
    """Return where a run has ended: at its horizon, or else at its last landing."""
    state, time, held = last.state, last.time, no_clock(model, last.time)
    if (timer := last.timer) is not None:
        state = jnp.where(timer.is_reached, timer.end, state)
        time, held = jnp.where(timer.is_reached, timer.horizon, time), timer.remaining_clock
    queue = last.queue and event_queue.for_continuation(model, last.queue, time)
    return Continuation(state, time, held, queue, last.stopped, status)


def unbegun(model: PDMP, x0: Array, survey: Survey | None) -> Continuation:
    """Return a path that has yet to leave its start."""
    first = begin(model, x0, survey=survey)
    return continuation_of(model, first, first.status)


def _wait_in_hand(path: Path, like: Array) -> tuple[Array, Array]:
    """Return the landing that started the clock of a path's last wait, and the time since."""
    landings, ages = clock_starts(path)
    return landings[-1].astype(like.dtype), ages[-1] + path._tail


def run_path(
    key: Array, model: PDMP, x0: Array | Path, n_jumps: int, horizon: ArrayLike | None
) -> Path:
    """As `simulate`, with no check, and with the pathwise derivative."""
    state = x0.end if isinstance(x0, Path) else x0
    n_segments = count_segments(model, key, n_jumps, n_copies(key, model, state, horizon))
    return _run_path(key, model, x0, n_jumps, horizon, n_segments)


def _is_short(key: Array, model: PDMP, x0: object, n_jumps: int, *_: object) -> bool:
    return n_jumps <= 8 * BLOCK


@compiled("n_jumps", "n_segments", fast_compile=_is_short)
def _run_path(
    key: Array,
    model: PDMP,
    x0: Array | Path,
    n_jumps: int,
    horizon: Array | int | None,
    n_segments: int,
) -> Path:
    n_steps = n_jumps + (horizon is not None)
    first = resume(model, x0, horizon, n_steps)
    last, rows = run_rows(Driver(model, key), first, n_jumps, n_jumps, n_steps, n_segments)
    columns, time = rows._asdict(), last.time

    status = final_status(model, first, last, rows.pre, n_jumps)
    end, end_time, held, queue, *_ = continuation_of(model, last, status)
    tail = jnp.zeros_like(time)
    if last.timer is not None:
        tail = jnp.where(last.timer.is_reached, time_left(last), 0)
    if columns["extrapolated"] is None:
        columns["extrapolated"] = jnp.zeros(n_jumps, bool)
    mask = jnp.arange(n_jumps) < last.n_made
    kind = -columns["forced"].astype(jnp.int8) if rows.kind is None else rows.kind
    columns["kind"] = jnp.where(mask, kind, NO_JUMP)
    events, event, times = None, columns.pop("event"), columns.pop("instant")
    if queue is not None:
        events = Events(jnp.where(mask, event, event_queue.NO_EVENT), times, queue)
    begun = _wait_in_hand(x0, end) if isinstance(x0, Path) else (first.state, jnp.zeros_like(time))
    return Path(
        **columns,
        mask=mask,
        status=status,
        start_time=first.time,
        end=jnp.where(status == 0, end, missing(end)),
        end_time=end_time,
        _origin=first.state,
        _held=held,
        stopped=last.stopped,
        _tail=tail,
        _begun=begun,
        _horizon=None if horizon is None else jnp.asarray(horizon, time.dtype),
        _events=events,
        _timing=jnp.zeros_like(time),
        _has_gap=jnp.zeros((), bool) if first.survey is None else first.survey.has_gap,
        _has_dwell_law=jnp.asarray(model.dwell is not None),
    )
