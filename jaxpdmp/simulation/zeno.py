"""Tell jumps that pile up at one instant, as a bouncing ball's do, from those that are just quick.

The jumps that come within a millionth of the time are counted. A thousand forced ones are a
pile-up, and so are a few whose waits are dwindling to nothing. Random ones can come that fast for a
while, in a stiff network, so it takes a million of them.

Rounding, or the solver's error, can keep such waits from shrinking any further. So a forced wait
counts as no time if it is brief beside the path's others, and leaves the state as it was or is a
slight bounce.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.simulation.event_detection.problem import ulp
from jaxpdmp.simulation.wait import Wait

INSTANT = 1e-6  # as a share of the time: eight roundings in float32
# A bounce is resolved to about the root of the solver's tolerance (heuristic).
_MAX_MOVE_SHARE = 1e-2
_MAX_TIME_SHARE = 1e-3
_MIN_BREVITY = 10  # of the path's mean wait over a negligible one (heuristic)
JUMPS_A_BOUNCE = 8  # that a slight one counts for, since a steady chatter soon stops being brief
_FORCED_WEIGHT = 2**10
_DWINDLING_WEIGHT = 2**18  # they may underflow, and so stop, long before there are a thousand
_MAX_WEIGHT = 2**20
_MAX_WEIGHT_AT_CAP = 2**15  # from which a higher cap is no remedy (heuristic)


def is_negligible(
    x: Array, waited: Wait, n_made: Array, elapsed: Array, is_slight_bounce: Array | bool = False
) -> Array:
    """Tell whether a wait from x counts as no time, after so many jumps in so much of it."""
    share = jnp.where(is_slight_bounce, _MAX_TIME_SHARE, INSTANT).astype(elapsed.dtype)
    factor = jnp.maximum(_MIN_BREVITY * n_made.astype(elapsed.dtype), 1 / share)
    is_still = is_slight_bounce | (waited.pre == x).all()
    return waited.forced & is_still & (factor * waited.dwell <= elapsed)


def is_slight(x: Array, pre: Array, span: Array) -> Array:
    """Tell whether a move is slight beside the longest of each axis so far."""
    return (abs(pre - x) <= _MAX_MOVE_SHARE * span + ulp(x)).all()


class Pile(NamedTuple):
    """The latest jumps that came at one instant: their weight, and the time that they took."""

    weight: Array
    duration: Array

    def added(self, dwell: Array, forced: Array, time: Array, count: Array | int = 1) -> "Pile":
        """Add so many jumps of one sort, whose waits come to `dwell`."""
        duration = self.duration + lax.stop_gradient(dwell)
        is_dwindling = forced & (dwell > 0) & (dwell * _FORCED_WEIGHT < self.duration)
        weight = jnp.where(forced | (dwell == 0), jnp.int32(_FORCED_WEIGHT), 1)
        weight = self.weight + jnp.where(is_dwindling, _DWINDLING_WEIGHT, count * weight)
        is_instant = duration <= INSTANT * time
        return Pile(jnp.where(is_instant, weight, 0), jnp.where(is_instant, duration, 0))

    def is_zeno(self, is_capped: Array | bool) -> Array:
        return self.weight >= jnp.where(is_capped, _MAX_WEIGHT_AT_CAP, _MAX_WEIGHT)


def no_pile(like: Array) -> Pile:
    return Pile(jnp.int32(0), jnp.zeros_like(like))
