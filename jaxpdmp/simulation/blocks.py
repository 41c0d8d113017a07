"""The chain of jumps, a block at a time: the one loop behind every simulation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import float_type
from jaxpdmp.base.pytree import T
from jaxpdmp.jaxtools.derivatives import finite_or_zero
from jaxpdmp.simulation import counts, event_queue, kinds, zeno
from jaxpdmp.simulation.binding import bind, has_kinds, is_inside
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.event_queue import Queue
from jaxpdmp.simulation.law import as_sampler
from jaxpdmp.simulation.pdmp import PDMP
from jaxpdmp.simulation.pilot import survey_model
from jaxpdmp.simulation.schedule import Instant, Stamp, stamp_at
from jaxpdmp.simulation.status import Status, first_fault
from jaxpdmp.simulation.wait import Wait, draw_clock, draw_noise, is_closed_form, wait

# The noise of jump j depends on the key and j alone, so a longer path extends a shorter one.
BLOCK = 1024


class Timer(NamedTuple):
    """What a path needs to stop at a horizon, and to go on from there."""

    horizon: Array
    held: Array  # what is left of the random clock of a wait that was cut short, or −1
    end: Array  # the state at the horizon, once `over`
    over: Array
    pile: zeno.Pile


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


class Record(NamedTuple):
    """One jump. Rows past the cursor's `n_made` mean nothing."""

    start: Array
    dwell: Array
    pre: Array
    post: Array
    forced: Array
    kind: Array | None  # None if `forced` tells it
    extrapolated: Array | None
    event: Array | None = None
    time: Array | None = None  # None if the sum of the waits will do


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
    if not model.events:
        return cursor
    queue, fault = event_queue.first_queue(model, x0, time, queue)
    status = first_fault((status != 0, status), (True, fault))
    cursor = cursor._replace(status=status, queue=queue, stamp=stamp_at(time))
    return with_timer(cursor, zero + jnp.inf, zero - 1)


def with_timer(cursor: Cursor, horizon: Array, held: Array) -> Cursor:
    """Have a path end at a horizon, and begin with what is left of a wait, if that is `held`."""
    timer = Timer(horizon, held, cursor.state, jnp.zeros((), bool), zeno.no_pile(horizon))
    return cursor._replace(timer=timer)


def advance(cursor: Cursor, lapse: Array) -> Cursor:
    """Move the time on, and keep what rounding leaves out."""
    lapse = lapse + cursor.time_error
    time = cursor.time + lapse
    return cursor._replace(time=time, time_error=finite_or_zero(lapse - (time - cursor.time)))


def block_noise(model: PDMP, key: Array, block: Array, length: int, like: Array) -> tuple[Any, Any]:
    """Return the noise of a block's first `length` waits, and that of its jumps."""
    if length < BLOCK and not jax.config.values.get("jax_threefry_partitionable", True):
        # With that setting, a key's first draws depend on how many are asked for.
        return jax.tree.map(lambda a: a[:length], block_noise(model, key, block, BLOCK, like))
    wait_key, jump_key = jax.random.split(jax.random.fold_in(key, block))
    waits = draw_noise(model, wait_key, length, float_type(like))
    return waits, kinds.draw_noise(model, jump_key, length, like)


def run_block(
    model: PDMP, key: Array, cursor: Cursor, block: Array, n_jumps: Array | int, length: int = BLOCK
) -> tuple[Cursor, Record]:
    """Run the first `length` steps of the numbered block, making no jump past the `n_jumps`th."""
    return run_steps(model, cursor, block_noise(model, key, block, length, cursor.state), n_jumps)


def run_steps(
    model: PDMP, cursor: Cursor, noise: Any, n_jumps: Any, with_times: bool = False
) -> tuple[Cursor, Record]:
    """Take a step for each row of the noise, making no jump past the `n_jumps`th."""
    is_light = is_closed_form(model, cursor.state) and not _is_learned(model)
    if is_light and cursor.timer is None and not has_kinds(model):
        return _run_in_two_passes(model, n_jumps, cursor, noise)

    def step(now: Cursor, drawn: Any) -> tuple[Cursor, Record]:
        after, row = _step(model, n_jumps, now, *drawn)
        return after, row._replace(
            time=(after.stamp or after).time
        ) if with_times or model.events else row

    return lax.scan(step, cursor, noise, unroll=_unroll() if is_light else 1)


def _unroll() -> int:
    """Unrolling a cheap step spares an accelerator most of its kernel launches."""
    return 1 if jax.default_backend() == "cpu" else 4


def _is_learned(model: PDMP) -> bool:
    waits = [] if model.dwell is None else [as_sampler("dwell", model.dwell)]
    return any(law._is_learned for law in kinds.all_laws(model) + waits)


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
    return answer.reshape(()) & jnp.isfinite(post).all()


def _run_in_two_passes(
    model: PDMP, n_jumps: Array | int, cursor: Cursor, noise: Any
) -> tuple[Cursor, Record]:
    """Find the landings one after another, then all the rest at once.

    A closed-form step is so little arithmetic that every further output or check in the
    sequential loop would cost more than the step itself.
    """

    def usable(x: Array) -> Array:
        # Past a fault nothing counts, but a rejection sampler could loop on a broken state.
        return jnp.where(is_inside(model, x), x, cursor.state)

    def wait_from(x: Array, drawn: Any) -> Wait:
        return wait(model, None, x, lax.optimization_barrier(draw_clock(model, drawn, x)[0]), True)

    def kind_of(waited: Wait) -> Array:
        return jnp.where(waited.forced, jnp.int32(kinds.FORCED), 0)

    def land(x: Array, drawn: Any) -> tuple[Array, Array]:
        # The barriers have XLA compile fewer, larger kernels: a fifth faster in float32.
        waited = wait_from(usable(x), drawn[0])
        post, _ = kinds.land(model, drawn[1], lax.optimization_barrier(waited.pre), kind_of(waited))
        return lax.optimization_barrier(post), x

    last, starts = lax.scan(land, cursor.state, noise, unroll=_unroll())
    states = jnp.concatenate([starts, last[None]])
    post = states[1:]
    waited = jax.vmap(lambda x, drawn: wait_from(usable(x), drawn))(states[:-1], noise[0])
    stops = jax.vmap(lambda x, kind: is_stop(model, x, kind))(post, kind_of(waited))
    outside = ~jax.vmap(lambda x: is_inside(model, x))(post) & ~stops
    faults = first_fault(
        (waited.status != 0, waited.status),
        (jax.vmap(counts.has_wrapped)(waited.pre, post), Status.OVERFLOW),
        (outside, Status.LANDED_OUTSIDE),
    )

    # Rank and code share an integer, so that one reduction finds the first fault and its kind.
    length, codes = len(post), len(Status)
    first = jnp.min(
        jnp.where(faults != 0, jnp.arange(length) * codes + faults.astype(int), length * codes)
    )
    is_live = (cursor.status == 0) & ~cursor.stopped
    wanted = jnp.where(is_live, jnp.clip(n_jumps - cursor.n_made, 0, length), 0)
    to_stop = length + 1
    if model.stop is not None:
        to_stop = jnp.min(jnp.where(stops, jnp.arange(length), length)) + 1  # type: ignore[assignment]
        wanted = jnp.minimum(wanted, to_stop)
    made = jnp.minimum(first // codes, wanted)
    status = jnp.where(made < wanted, (first % codes).astype(jnp.int32), cursor.status)
    after = advance(cursor, waited.dwell.sum(where=jnp.arange(length) < made))._replace(
        state=states[made],
        n_made=cursor.n_made + made,
        status=status,
        stopped=cursor.stopped | (made == to_stop),
    )
    return after, Record(states[:-1], waited.dwell, waited.pre, post, waited.forced, None, None)


def _step(
    model: PDMP, n_jumps: AnyArray, cursor: Cursor, wait_noise: Any, jump_noise: kinds.JumpNoise
) -> tuple[Cursor, Record]:
    x, timer = cursor.state, cursor.timer
    allowed, is_live = cursor.n_made < n_jumps, (cursor.status == 0) & ~cursor.stopped
    clock, beyond_data = draw_clock(model, wait_noise, x)
    if timer is None:
        active, left = allowed & is_live, None
    else:
        # One wait past the last allowed jump tells whether the cap reaches the horizon.
        active = (allowed | (timer.horizon < jnp.inf)) & is_live & ~timer.over
        left = jnp.maximum(timer.horizon - cursor.time - cursor.time_error, 0)
        clock = jnp.where(timer.held < 0, clock, timer.held)
    turn = event = None
    if timer is None or cursor.queue is None:
        waited = wait(model, cursor.survey, x, clock, active, left)
    else:
        when = Instant(cursor.time, cursor.time_error), timer.horizon
        turn = event_queue.take_turn(model, cursor.survey, x, clock, active, cursor.queue, *when)
        waited, event = turn.waited, turn.event
    kind, no_kind = kinds.choose(
        model, jump_noise, waited.pre, waited.fallback_state, waited.forced
    )
    post, beyond = kinds.land(model, jump_noise, waited.pre, kind, event)
    stops = is_stop(model, post, kind)
    queue, no_queue = (None, 0) if turn is None else event_queue.after_landing(model, turn, post)
    # With no time to reach, a path may be a plain chain, all of whose waits are zero.
    is_zeno = timer is not None and timer.pile.is_zeno(~allowed) & (
        (timer.horizon < jnp.inf) | bool(model.events)
    )

    fault = first_fault(
        (waited.status != 0, waited.status),
        (waited.cut, Status.OK),
        (is_zeno, Status.ZENO),
        (~allowed, Status.TOO_MANY_JUMPS),
        (no_kind != 0, no_kind),
        (counts.has_wrapped(waited.pre, post), Status.OVERFLOW),
        (~is_inside(model, post, _boundary_level(model, waited)) & ~stops, Status.LANDED_OUTSIDE),
        (~stops, no_queue),
    )
    sound = active & (fault == 0)
    jumped, cut = sound & ~waited.cut, sound & waited.cut
    if timer is not None:
        # A rate has no memory, so only a dwell law's clock outlives the horizon or an event.
        rest = -1 if model.dwell is None else jnp.maximum(clock - waited.dwell, 0)
        is_paused = cut if event is None else cut | (jumped & (event >= 0))
        held = jnp.where(jumped, -1, jnp.where(active, clock, timer.held))
        pile = timer.pile.added(waited.dwell, waited.forced, cursor.time)
        timer = timer._replace(
            held=jnp.where(is_paused, rest, held),
            pile=_either(jumped, pile, timer.pile),
            end=jnp.where(cut, waited.pre, timer.end),
            over=timer.over | cut,
        )
    after = advance(cursor, jnp.where(jumped, waited.dwell, 0))._replace(
        state=jnp.where(jumped, post, x),
        n_made=cursor.n_made + jumped.astype(cursor.n_made.dtype),
        status=jnp.where(active, fault, cursor.status),
        stopped=cursor.stopped if model.stop is None else cursor.stopped | (jumped & stops),
        timer=timer,
    )
    if turn is not None and cursor.stamp is not None:
        time, error = _either(jumped & turn.is_exact, turn.instant, Instant(*after[4:6]))
        queue = _either(jumped, queue, _either(cut, turn.queue, cursor.queue))
        stamp = _either(
            jumped, cursor.stamp.following(time, waited.dwell, turn.is_exact), cursor.stamp
        )
        after = after._replace(time=time, time_error=error, queue=queue, stamp=stamp)
    extrapolated = (beyond_data & ~waited.forced) | beyond if _is_learned(model) else None
    recorded = kind if has_kinds(model) else None
    row = Record(x, waited.dwell, waited.pre, post, waited.forced, recorded, extrapolated, event)
    return after, row


def _either(flag: Array, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def _boundary_level(model: PDMP, waited: Wait) -> Array | int:
    """Return the boundary's value where the wait ended, so that a reflection may stay there."""
    if model.exit_time is not None or (boundary := bind(model, "boundary", waited.pre)) is None:
        return 0
    return jnp.fmin(boundary(waited.pre), 0)
