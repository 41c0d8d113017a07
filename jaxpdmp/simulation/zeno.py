"""Tell jumps that pile up at one instant, as a bouncing ball's do, from those that are just quick.

The jumps that come within a millionth of the time are counted. A thousand forced ones are a
pile-up, and so are a few whose waits are dwindling to nothing. Random ones can come that fast for a
while, in a stiff network, so it takes a million of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

INSTANT = 1e-6  # as a share of the time: eight roundings in float32
_FORCED_WEIGHT = 2**10
_DWINDLING_WEIGHT = 2**18  # they may underflow, and so stop, long before there are a thousand
_MAX_WEIGHT = 2**20
_MAX_WEIGHT_AT_CAP = 2**15  # from which a higher cap is no remedy (heuristic)


class Pile(NamedTuple):
    """The latest jumps that came at one instant: their weight, and the time that they took."""

    weight: Array
    duration: Array

    def added(self, dwell: Array, forced: Array, time: Array, count: int = 1) -> "Pile":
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
