"""The chain of jumps, a block at a time: the one loop behind `simulate` and `monte_carlo`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.simulation.law import as_sampler
from jaxpdmp.simulation.noise import uniform
from jaxpdmp.simulation.pdmp import PDMP, is_inside, shaped
from jaxpdmp.simulation.status import Status, first_fault
from jaxpdmp.simulation.wait import Wait, is_closed_form, wait

# The noise of jump j depends on the key and j alone, so a longer path extends a shorter one.
BLOCK = 1024


class Timer(NamedTuple):
    """What a path needs to stop at a horizon, and to go on from there."""

    horizon: Array
    time: Array  # of the last landing, or of the start
    time_error: Array  # what rounding has left out of `time`
    held: Array  # what is left of the random clock of a wait that was cut short, or −1
    end: Array  # the state at the horizon, once `over`
    over: Array


class Cursor(NamedTuple):
    """The last landing state, the jumps made, and the first fault met."""

    state: Array
    n_made: Array
    status: Array
    timer: Timer | None = None


class Record(NamedTuple):
    """One jump. Rows past the cursor's `n_made` mean nothing."""

    start: Array
    dwell: Array
    pre: Array
    post: Array
    forced: Array
    extrapolated: Array | None


def begin(model: PDMP, x0: Array) -> Cursor:
    """Return the cursor before the first jump."""
    status = first_fault((~is_inside(model, x0), Status.START_OUTSIDE))
    return Cursor(x0, jnp.zeros((), int), status)


def run_block(
    model: PDMP, key: Array, cursor: Cursor, block: Array, n_jumps: Any, length: int = BLOCK
) -> tuple[Cursor, Record]:
    """Run the first `length` steps of the numbered block, making no jump past the `n_jumps`th."""
    wait_key, jump_key = jax.random.split(jax.random.fold_in(key, block))
    scalar = jax.ShapeDtypeStruct((), cursor.state.dtype)
    if model.dwell is None:
        waits = -jnp.log(uniform(wait_key, length, scalar))
    else:
        waits = as_sampler("dwell", model.dwell)._noise(wait_key, length, scalar)
    noise = waits, as_sampler("jump", model.jump)._noise(jump_key, length, cursor.state)
    if cursor.timer is None and is_closed_form(model, cursor.state) and not _is_learned(model):
        return _run_in_two_passes(model, n_jumps, cursor, noise)
    return lax.scan(lambda now, drawn: _step(model, n_jumps, now, *drawn), cursor, noise)


def _is_learned(model: PDMP) -> bool:
    laws = {"jump": model.jump, "dwell": model.dwell}
    return any(as_sampler(name, law)._is_learned for name, law in laws.items() if law is not None)


def _draw_clock(model: PDMP, noise: Any, x: Array) -> tuple[Array, Any]:
    if model.dwell is None:
        return noise, False
    time, strayed = as_sampler("dwell", model.dwell)._draw(noise, x, model.params, False)
    return shaped("dwell", time, (), x.dtype), strayed


def _draw_post(model: PDMP, noise: Any, pre: Array, forced: Array) -> tuple[Array, Any]:
    post, strayed = as_sampler("jump", model.jump)._draw(noise, pre, model.params, forced)
    return shaped("jump", post, pre.shape, pre.dtype), strayed


def _run_in_two_passes(
    model: PDMP, n_jumps: Any, cursor: Cursor, noise: Any
) -> tuple[Cursor, Record]:
    """Find the landings one after another, then all the rest at once.

    A closed-form step is so little arithmetic that every further output or check in the
    sequential loop would cost more than the step itself.
    """

    def usable(x: Array) -> Array:
        # Past a fault nothing counts, but a rejection sampler could loop on a broken state.
        return jnp.where(is_inside(model, x), x, cursor.state)

    def wait_from(x: Array, drawn: Any) -> Wait:
        return wait(model, x, lax.optimization_barrier(_draw_clock(model, drawn, x)[0]), True)

    def land(x: Array, drawn: Any) -> tuple[Array, Array]:
        # The barriers have XLA compile fewer, larger kernels.
        waited = wait_from(usable(x), drawn[0])
        post, _ = _draw_post(model, drawn[1], lax.optimization_barrier(waited.pre), waited.forced)
        return lax.optimization_barrier(post), x

    # Unrolling spares an accelerator most of its kernel launches.
    last, starts = lax.platform_dependent(
        cpu=lambda: lax.scan(land, cursor.state, noise),
        default=lambda: lax.scan(land, cursor.state, noise, unroll=8),
    )
    states = jnp.concatenate([starts, last[None]])
    post = states[1:]
    waited = jax.vmap(lambda x, drawn: wait_from(usable(x), drawn))(states[:-1], noise[0])
    outside = ~jax.vmap(lambda x: is_inside(model, x))(post)
    faults = first_fault((waited.status != 0, waited.status), (outside, Status.LANDED_OUTSIDE))

    # Rank and code share an integer, so that one reduction finds the first fault and its kind.
    length, codes = len(post), len(Status)
    first = jnp.min(jnp.where(faults != 0, jnp.arange(length) * codes + faults, length * codes))
    wanted = jnp.where(cursor.status == 0, jnp.clip(n_jumps - cursor.n_made, 0, length), 0)
    made = jnp.minimum(first // codes, wanted)
    status = jnp.where(made < wanted, (first % codes).astype(jnp.int32), cursor.status)
    record = Record(states[:-1], waited.dwell, waited.pre, post, waited.forced, None)
    return Cursor(states[made], cursor.n_made + made, status), record


def _step(
    model: PDMP, n_jumps: Any, cursor: Cursor, wait_noise: Any, jump_noise: Any
) -> tuple[Cursor, Record]:
    x, timer = cursor.state, cursor.timer
    allowed = cursor.n_made < n_jumps
    clock, strayed = _draw_clock(model, wait_noise, x)
    if timer is None:
        active, left = allowed & (cursor.status == 0), None
    else:
        # One wait past the last allowed jump tells whether the cap reaches the horizon.
        active = (allowed | (timer.horizon < jnp.inf)) & (cursor.status == 0) & ~timer.over
        left = jnp.maximum(timer.horizon - timer.time - timer.time_error, 0)
        clock = jnp.where(timer.held < 0, clock, timer.held)
    waited = wait(model, x, clock, active, left)
    post, beyond = _draw_post(model, jump_noise, waited.pre, waited.forced)

    fault = first_fault(
        (waited.status != 0, waited.status),
        (waited.cut, Status.OK),
        (~allowed, Status.TOO_MANY_JUMPS),
        (~is_inside(model, post), Status.LANDED_OUTSIDE),
    )
    sound = active & (fault == 0)
    jumped, stopped = sound & ~waited.cut, sound & waited.cut
    if timer is not None:
        lapse = jnp.where(jumped, waited.dwell, 0) + timer.time_error
        # A rate has no memory, so only a dwell law's clock outlives the horizon.
        rest = jnp.where(stopped, -1 if model.dwell is None else clock - waited.dwell, clock)
        timer = timer._replace(
            time=timer.time + lapse,
            time_error=lapse - ((timer.time + lapse) - timer.time),
            held=jnp.where(jumped, -1, jnp.where(active, rest, timer.held)),
            end=jnp.where(stopped, waited.pre, timer.end),
            over=timer.over | stopped,
        )
    status = jnp.where(active, fault, cursor.status)
    cursor = Cursor(jnp.where(jumped, post, x), cursor.n_made + jumped, status, timer)
    extrapolated = (strayed & ~waited.forced) | beyond if _is_learned(model) else None
    return cursor, Record(x, waited.dwell, waited.pre, post, waited.forced, extrapolated)
