"""Tell jumps that pile up at one instant, as a bouncing ball's do, from those that are just quick.

After each run of steps, the latest jumps that took no time are counted. A thousand forced ones are
a pile-up. Random ones can come that fast for a while, in a stiff network, so it takes a million.

Rounding, or the solver's error, can keep waits from shrinking any further. So a forced wait takes
no time, too, if it is brief beside the path's others and leaves the state as it was, or is a slight
bounce: one that goes from a boundary or a condition straight back to it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.jaxtools.derivatives import detached
from jaxpdmp.simulation.binding import bind, bind_conditions, has_conditions
from jaxpdmp.simulation.boundary import boundary_error
from jaxpdmp.simulation.cursor import Cursor, Record
from jaxpdmp.simulation.event_detection.problem import ulp
from jaxpdmp.simulation.pdmp import PDMP
from jaxpdmp.simulation.status import Status

INSTANT = 1e-9  # of the time: at that pace it would take a billion jumps to double
_MAX_STILL_SHARE = 1e-6  # of the time, for a wait that moves nothing: eight roundings in float32
# A bounce is resolved to about the root of the solver's tolerance (heuristic).
_MAX_BOUNCE_SHARE = 1e-3
_MAX_MOVE_SHARE = 1e-2
_MIN_BREVITY = 10  # of the path's mean wait over a brief one (heuristic)
_MAX_WEIGHT = 2**20
_MAX_WEIGHT_AT_CAP = 2**15  # from which a higher cap is no remedy (heuristic)
_FORCED_WEIGHT = 2**10
_BOUNCE_WEIGHT = 2**13


def checked(model: PDMP, before: Cursor, after: Cursor, rows: Record) -> Cursor:
    """Return the cursor after some rows, with `ZENO` for a status if they end in a pile-up."""
    if (timer := after.timer) is None:
        return after
    model, rows = detached((model, rows))
    index, n_made = jnp.arange(len(rows.dwell)), after.n_made - before.n_made
    is_made, is_forced = index < n_made, rows.forced
    if rows.event is not None:  # a schedule cannot pile up
        is_triggered = jnp.array([*(event.condition is not None for event in model.events), True])
        is_forced &= is_triggered[rows.event]
    moves = abs(rows.pre - rows.start).reshape(len(index), -1)
    span, is_bounce = timer.span, jnp.zeros_like(is_made)
    if span is not None:
        span = jnp.maximum(
            span, moves.max(axis=0, where=is_made[:, None], initial=0).reshape(span.shape)
        )
        is_bounce = is_forced & jax.vmap(lambda row: _is_bounce(model, row, span))(rows)

    is_still = is_bounce | (is_forced & ~moves.any(axis=1))
    elapsed = after.time - timer.start_time
    n_others = before.n_made - timer.pile // _FORCED_WEIGHT + jnp.sum(is_made & ~is_still)
    mean_wait = elapsed / (jnp.maximum(n_others, 0) + _MAX_WEIGHT // _BOUNCE_WEIGHT).astype(
        elapsed.dtype
    )
    longest = jnp.where(is_bounce, _MAX_BOUNCE_SHARE * elapsed, _MAX_STILL_SHARE * elapsed)
    is_brief = is_still & (rows.dwell <= jnp.minimum(longest, mean_wait / _MIN_BREVITY))
    is_instant = is_brief | (rows.dwell <= INSTANT * after.time)

    first = jnp.max(jnp.where(is_made & ~is_instant, index + 1, 0))
    weights = jnp.where(
        is_bounce, _BOUNCE_WEIGHT, jnp.where(is_forced | (rows.dwell == 0), _FORCED_WEIGHT, 1)
    )
    pile = jnp.where(first > 0, 0, timer.pile) + weights.sum(
        where=is_made & (index >= first), dtype=jnp.int32
    )
    is_capped = after.status == Status.TOO_MANY_JUMPS
    is_going = (after.status == 0) & ~timer.over & ~after.stopped
    is_zeno = (is_capped & (pile >= _MAX_WEIGHT_AT_CAP)) | (is_going & (pile >= _MAX_WEIGHT))
    # With no time to reach, a path may be a plain chain, all of whose waits are zero.
    is_zeno &= (timer.horizon < jnp.inf) | bool(model.events)
    return after._replace(
        status=jnp.where(is_zeno, jnp.int32(Status.ZENO), after.status),
        timer=timer._replace(pile=jnp.minimum(pile, _MAX_WEIGHT), span=span),
    )


def _is_bounce(model: PDMP, row: Record, span: Array) -> Array:
    """Tell whether a forced wait began where it ended, and moved little beside the `span`."""
    x, boundary = row.start, bind(model, "boundary", row.start)

    def level(state: Array) -> Array:
        value = jnp.ones((), x.dtype) if boundary is None else boundary(state)
        if row.event is None or not has_conditions(model):
            return value
        return jnp.where(row.event >= 0, bind_conditions(model, x)(state)[row.event], value)

    is_slight = (abs(row.pre - x) <= _MAX_MOVE_SHARE * span + ulp(x)).all()
    return is_slight & (level(x) <= boundary_error(level, x, 8 * ulp(abs(x) + span)))
