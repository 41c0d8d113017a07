"""Steps in closed form: find the landings one after another, then all the rest at once.

Such a step is so little arithmetic that every further output or check in the sequential loop would
cost more than the step itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools import short_axis
from jaxpdmp.simulation import counts, kinds
from jaxpdmp.simulation.binding import is_inside
from jaxpdmp.simulation.cursor import Cursor, Record, advance
from jaxpdmp.simulation.pdmp import PDMP
from jaxpdmp.simulation.status import Status, first_fault
from jaxpdmp.simulation.step import is_stop
from jaxpdmp.simulation.wait import Wait, draw_clock, wait

_CUT = len(Status)  # stands among the faults for the horizon


@short_axis.unrolled()
def run_in_two_passes(
    model: PDMP, n_jumps: Array | int, cursor: Cursor, noise: Any, unroll: int
) -> tuple[Cursor, Record]:
    """Take a step for each row of the noise. A timer ends the path, but is not told its `end`."""

    def usable(x: Array) -> Array:
        # Past a fault nothing counts, but a rejection sampler could loop on a broken state.
        return jnp.where(is_inside(model, x), x, cursor.state)

    def wait_from(x: Array, drawn: Any, held: Array | None) -> tuple[Wait, Array, Array]:
        clock = draw_clock(model, drawn[0], x)[0]
        clock = clock if held is None else jnp.where(held < 0, clock, held)
        waited = wait(model, None, x, lax.optimization_barrier(clock), True)
        return waited, *kinds.choose(model, drawn[1], waited.pre, x, waited.forced)

    def land(carry: Any, row: Any) -> Any:
        # The barriers have XLA compile fewer, larger kernels: a fifth faster in float32.
        (x, elapsed), (drawn, _) = carry, row
        waited, kind, _ = wait_from(usable(x), *row)
        post, _ = kinds.land(model, drawn[1], lax.optimization_barrier(waited.pre), kind)
        elapsed = None if timer is None else elapsed + waited.dwell
        return (lax.optimization_barrier(post), elapsed), (x, elapsed)

    length, timer, held = len(jax.tree.leaves(noise)[0]), cursor.timer, None
    if timer is not None and model.dwell is not None:
        held = jnp.where(jnp.arange(length) == 0, timer.held, -1)
    begun = cursor.state, None if timer is None else cursor.time_error
    (last, _), (starts, elapsed) = lax.scan(land, begun, (noise, held), unroll=unroll)
    states = jnp.concatenate([starts, last[None]])
    post, times = states[1:], None if timer is None else cursor.time + elapsed
    waited, kind, no_kind = jax.vmap(wait_from)(jax.vmap(usable)(starts), noise, held)
    stops = jax.vmap(lambda x, kind: is_stop(model, x, kind))(post, kind)
    outside = ~jax.vmap(lambda x: is_inside(model, x))(post) & ~stops
    faults = first_fault(
        (timer is not None and cursor.time + elapsed > timer.horizon, _CUT),
        (waited.status != 0, waited.status),
        (no_kind != 0, no_kind),
        (jax.vmap(counts.has_wrapped)(waited.pre, post), Status.OVERFLOW),
        (outside, Status.LANDED_OUTSIDE),
    )

    # Rank and code share an integer, so that one reduction finds the first fault and its kind.
    codes = _CUT + 1
    first = jnp.min(
        jnp.where(faults != 0, jnp.arange(length) * codes + faults.astype(int), length * codes)
    )
    is_live = (cursor.status == 0) & ~cursor.stopped & (timer is None or ~timer.over)
    wanted = jnp.where(is_live, jnp.clip(n_jumps - cursor.n_made, 0, length), 0)
    to_stop = length + 1
    if model.stop is not None:
        to_stop = jnp.min(jnp.where(stops, jnp.arange(length), length)) + 1  # type: ignore[assignment]
        wanted = jnp.minimum(wanted, to_stop)
    made = jnp.minimum(first // codes, wanted)
    status = jnp.where(made < wanted, (first % codes).astype(jnp.int32), cursor.status)
    if timer is None:
        lapse = waited.dwell.sum(where=jnp.arange(length) < made)
    else:
        lapse = jnp.where(made > 0, elapsed[made - 1] - cursor.time_error, 0)
        timer = timer._replace(held=0 * timer.held - 1, over=timer.over | (status == _CUT))
        status = jnp.where(status == _CUT, 0, status)
    after = advance(cursor, lapse)._replace(
        state=states[made],
        n_made=cursor.n_made + made,
        status=status,
        stopped=cursor.stopped | (made == to_stop),
        timer=timer,
    )
    return after, Record(
        starts, waited.dwell, waited.pre, post, waited.forced, None, None, None, times
    )
