"""Whether a learned law is adequate to the pairs in hand: its trend, its range and its atoms."""

from typing import Any

import numpy as np
from jax import Array

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.density.conditional import Column
from jaxpdmp.density.support import DataSupport
from jaxpdmp.density.univariate.covariate_axes import BINS, bins_of
from jaxpdmp.jaxtools import chunks, xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.stats.ties import MIN_ATOM_SHARE

_MIN_RATIO = 0.85  # at which the density is about 15% too low
_MARGIN = 4.0  # over the root of the pairs: a little over three standard errors
# New pairs may lie beyond a table: these few, this share of all, and what its own subsample leads
# one to expect (heuristic).
_MAX_BEYOND_COUNT = 3
_MAX_BEYOND_SHARE = 0.005
_BEYOND_PER_SUBSAMPLE = 8
_MIN_ATOM_COUNT = 6


@numpy_or_jit
def smeared_bins(
    support: DataSupport, states: Array, y: Array, levels: Array, mask: Array, is_all_doubted: Array
) -> Array:
    """Test the bins of each axis, with their neighbours: all, or those past the first data.

    Under the right law, the `levels` of two pairs are independent however close their states. Where
    it misses a turn of the trend, those of neighbours are too alike, by von Neumann's ratio.
    """
    states = xp.where(mask[:, None], states, support.axes.median[None])
    bins, is_past = bins_of(support.axes, states), support.past_ends(states) > 0

    def of_axis(x: Array, bins: Array, is_past: Array) -> Array:
        counts = mask & (is_all_doubted | is_past)
        order = xp.argsort(xp.where(counts, x, np.inf))
        is_pair = counts[order][1:] & ((xp.diff(x[order]) != 0) | (xp.diff(y[order]) != 0))
        squares = xp.where(is_pair, 6 * xp.diff(levels[order]) ** 2, 0)
        terms = xp.column_stack([is_pair.astype(squares.dtype), squares])
        own = xp.segment_sum(terms, bins[order][1:], BINS)
        pooled = own + xp.roll(own, 1, axis=0) + xp.roll(own, -1, axis=0)
        is_low = [total < _MIN_RATIO * n - _MARGIN * xp.sqrt(n) for n, total in (own.T, pooled.T)]
        found = is_low[0] | is_low[1]
        return found | xp.roll(found, 1) | xp.roll(found, -1)

    return xp.vmap(of_axis, 1)(states, bins, is_past)


def has_left_table(before: tuple[Column | None, ...], after: tuple[Column | None, ...]) -> Any:
    """Tell whether more new pairs lie beyond a table's ends than its tails can stand for."""
    has_left = np.False_
    for old, new in zip(filter(None, before), filter(None, after), strict=True):
        (n_old, old_beyond), (n_new, new_beyond) = (
            chunks.to_host(own.n_pairs.astype(float), own.counts.n_beyond.sum(axis=-1))
            for own in (old.laws.statistics, new.laws.statistics)
        )
        usual = _BEYOND_PER_SUBSAMPLE / n_old.clip(
            1, chunks.CHUNK_ROWS
        ) + 2 * old_beyond / n_old.clip(1)
        allowed = _MAX_BEYOND_COUNT + ((n_new - n_old) * usual + n_new * _MAX_BEYOND_SHARE).sum()
        has_left = has_left | ((new_beyond - old_beyond).sum() > allowed)
    return has_left


def is_noticeable(count: AnyArray, n_pairs: AnyArray) -> AnyArray:
    """Tell whether so many pairs would have made an atom."""
    return (count >= _MIN_ATOM_COUNT) & (
        count.astype(float) >= MIN_ATOM_SHARE * n_pairs.astype(float)
    )
