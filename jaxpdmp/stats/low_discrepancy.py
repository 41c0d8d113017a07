"""Richtmyer's low-discrepancy sequence: point n is the fractional part of n (√2, √3, …)."""

import numpy as np
from jax import Array

from jaxpdmp.jaxtools import xp


def low_discrepancy_points(n: int, dim: int, dtype: np.dtype, after: Array | int = 0) -> Array:
    """Return n points spread evenly over the unit cube, with no random key, `after` so many."""
    turns = xp.array(
        [int(p**0.5 % 1 * 2**32) for p in (2, 3, 5, 7, 11, 13, 17, 19)[:dim]], np.uint32
    )
    index = xp.arange(1, n + 1, dtype=np.uint32) + xp.asarray(after).astype(np.uint32)
    phase = index[:, None] * turns[None]
    return phase.astype(dtype) / 2.0**32


def dither(values: Array, step: Array, after: Array | int = 0) -> Array:
    """Spread a column of rounded values evenly over their cells, which are `step` wide."""
    return values + (low_discrepancy_points(len(values), 1, values.dtype, after)[:, 0] - 0.5) * step
