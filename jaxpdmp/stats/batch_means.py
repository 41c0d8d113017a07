"""The error of a ratio of two long sums of dependent terms, in fixed memory.

The terms are added in batches, whose length doubles as they fill. The batches' autocovariances are
then summed by Geyer's (1992) initial positive sequence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.stats.student import student_quantile

_N_BATCHES = 256
_MAX_PAIRS = 32  # of lags
_MIN_DEGREES_OF_FREEDOM = 3
_MIN_CORRELATION = 0.7  # of a pair, over 1/√batches: half of its standard error
_MIN_TERMS = 32
_Z = 1.959964


class BatchSums(NamedTuple):
    """A row for each batch of 2^`level` terms: its numerators, and last its denominator."""

    sums: Array
    level: Array
    last: Array  # the place of the last term


def no_batches(like: Array) -> BatchSums:
    zero = jnp.zeros((), int)
    return BatchSums(jnp.zeros((_N_BATCHES, len(like) + 1), like.dtype), zero, zero)


def add_rows(known: BatchSums, places: Array, numerators: Array, denominators: Array) -> BatchSums:
    """Add terms, whose `places` in the whole sequence ascend."""
    level = jnp.sum(places[-1] >> jnp.arange(8 * places.dtype.itemsize - 1) >= _N_BATCHES)
    merged = jnp.arange(_N_BATCHES) >> (level - known.level)
    old, new = (
        jax.ops.segment_sum(rows, batches, _N_BATCHES, indices_are_sorted=True)
        for rows, batches in (
            (known.sums, merged),
            (jnp.column_stack([numerators, denominators]), places >> level),
        )
    )
    return BatchSums(old + new, level, places[-1])


def ratio_stderr(known: BatchSums) -> Array:
    """Return each ratio's standard error, widened by Student's quantile over the normal one."""
    totals, count = known.sums.sum(axis=0), (known.last >> known.level) + 1
    residuals = known.sums[:, :-1] - known.sums[:, -1:] * (totals[:-1] / totals[-1])[None]
    scale = abs(residuals).max(axis=0)  # without which the squares could underflow, or overflow
    padded = jnp.pad(
        residuals / jnp.where(scale > 0, scale, 1)[None], ((0, 2 * _MAX_PAIRS), (0, 0))
    )
    lagged = padded[jnp.arange(2 * _MAX_PAIRS)[:, None] + jnp.arange(_N_BATCHES)[None]]
    covariances = jnp.sum(lagged * lagged[:1], axis=1)
    pairs = covariances[::2] + covariances[1::2]
    noise = _MIN_CORRELATION * covariances[:1] / jnp.sqrt(count.astype(scale.dtype))
    is_used = jnp.cumsum(pairs <= noise, axis=0) == 0
    n_lags = jnp.maximum(4 * is_used.sum(axis=0) - 1, 3).astype(scale.dtype)
    # Terms that alternate can sum to nothing at a few lags, and less is seldom true.
    variance = jnp.maximum(
        2 * pairs.sum(axis=0, where=is_used) - covariances[0], covariances[0] / 4
    )
    df = count / n_lags - 1
    widening = student_quantile(jnp.full_like(df, _Z), df) / _Z
    stderr = scale * jnp.sqrt(variance * (1 + 1 / df)) * widening / totals[-1]
    return jnp.where(
        (df >= _MIN_DEGREES_OF_FREEDOM) & (count >= _MIN_TERMS), stderr, jnp.inf + 0 * scale
    )
