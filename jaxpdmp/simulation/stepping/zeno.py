"""Tell jumps that pile up at one instant, as a bouncing ball's do, from those that are just quick.

The latest jumps that took no time are counted. A thousand forced ones are a pile-up. Random ones
can come that fast for a while, in a stiff network, so it takes a million.

Rounding, or the solver's error, can keep waits from shrinking any further. So a forced wait takes
no time, too, if it is brief beside the path's others and leaves the state as it was, or is a slight
bounce: one that goes from a boundary or a condition straight back to it.
"""

import jax.numpy as jnp
from jax import Array

from jaxpdmp.jaxtools.derivatives import detached
from jaxpdmp.simulation.boundary import boundary_error
from jaxpdmp.simulation.event_detection.problem import ulp
from jaxpdmp.simulation.model.binding import bind, bind_conditions, has_conditions
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.status import Status
from jaxpdmp.simulation.stepping.path_state import JumpRow, PathState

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
_MAX_BOUNCES = _MAX_WEIGHT // _BOUNCE_WEIGHT


def checked(model: PDMP, after: PathState, row: JumpRow, jumped: Array) -> PathState:
    """Return the path's state after a step, with `ZENO` if its jump completes a pile-up."""
    if (timer := after.timer) is None:
        return after
    model, row = detached((model, row))
    is_forced, weight = row.forced, jnp.where(row.dwell == 0, jnp.int32(_FORCED_WEIGHT), 1)
    is_listed = jnp.zeros((), bool)
    if row.event is not None:  # a period is positive, and a list of times comes to an end
        is_forced &= jnp.array([*(e.condition is not None for e in model.events), True])[row.event]
        is_listed = jnp.array([*(e.times is not None for e in model.events), False])[row.event]
        weight = jnp.where(row.event >= 0, 1, weight)
    move, span, is_bounce = abs(row.pre - row.start), timer.span, jnp.zeros((), bool)
    if span is not None:
        span = jnp.where(jumped, jnp.maximum(span, move), span)
        is_bounce = is_forced & _is_bounce(model, row, span)

    is_still = is_bounce | (is_forced & ~move.any())
    elapsed, n_others = (
        after.time - timer.start_time,
        after.n_made - timer.pile_up // _FORCED_WEIGHT,
    )
    mean_wait = elapsed / (jnp.maximum(n_others, 0).astype(elapsed.dtype) + _MAX_BOUNCES)
    longest = jnp.where(is_bounce, _MAX_BOUNCE_SHARE * elapsed, _MAX_STILL_SHARE * elapsed)
    is_brief = is_still & (row.dwell <= jnp.minimum(longest, mean_wait / _MIN_BREVITY))
    is_instant = (is_brief | (row.dwell <= INSTANT * after.time)) & ~is_listed

    weight = jnp.where(is_bounce, _BOUNCE_WEIGHT, jnp.where(is_forced, _FORCED_WEIGHT, weight))
    pile = jnp.where(jumped, jnp.where(is_instant, timer.pile_up + weight, 0), timer.pile_up)
    is_capped = after.status == Status.TOO_MANY_JUMPS
    is_going = (after.status == 0) & ~timer.is_reached & ~after.stopped
    is_zeno = (is_capped & (pile >= _MAX_WEIGHT_AT_CAP)) | (is_going & (pile >= _MAX_WEIGHT))
    # With no time to reach, a path may be a plain chain, all of whose waits are zero.
    is_zeno &= (timer.horizon < jnp.inf) | bool(model.events)
    return after._replace(
        status=jnp.where(is_zeno, jnp.int32(Status.ZENO), after.status),
        timer=timer._replace(pile_up=jnp.minimum(pile, _MAX_WEIGHT), span=span),
    )


def _is_bounce(model: PDMP, row: JumpRow, span: Array) -> Array:
    """Tell whether a forced wait began where it ended, and moved little beside the `span`."""
    x, boundary = row.start, bind(model, "boundary", row.start)

    def level(state: Array) -> Array:
        value = jnp.ones((), x.dtype) if boundary is None else boundary(state)
        if row.event is None or not has_conditions(model):
            return value
        return jnp.where(row.event >= 0, bind_conditions(model, x)(state)[row.event], value)

    is_slight = (abs(row.pre - x) <= _MAX_MOVE_SHARE * span + ulp(x)).all()
    return is_slight & (level(x) <= boundary_error(level, x, 8 * ulp(abs(x) + span)))
