"""Sorting and quantiles of the rows in a mask, with shapes that do not depend on the mask."""

from jax import Array

from jaxpdmp.jaxtools import xp

# So that the cost does not grow with N; a median is then good to 2% of a sd.
THIN_ROWS = 4096


def thin_rows(mask: Array) -> tuple[Array, Array]:
    """Return evenly spaced rows among those in `mask`, and which of them are real."""
    if len(mask) <= THIN_ROWS:
        return xp.arange(len(mask)), mask
    rank, slots = xp.cumsum(mask), xp.arange(THIN_ROWS)
    stride = xp.maximum(rank[-1] / THIN_ROWS, 1)
    rows = xp.searchsorted(rank, (slots * stride).astype(rank.dtype) + 1)
    return xp.minimum(rows, len(mask) - 1), slots < rank[-1]


def masked_sort(values: Array, valid: Array) -> Array:
    """Sort the valid values, and fill the places left with the largest of them."""
    ascending = xp.sort(xp.where(valid, values, xp.finfo(values.dtype).max))
    filled = ascending[xp.minimum(xp.arange(len(values)), valid.sum() - 1)]
    return xp.where(valid.any(), filled, 0)


def sorted_quantile(ascending: Array, count: Array, level: Array | float) -> Array:
    """Return a quantile of the first `count` sorted values."""
    return ascending[xp.round(level * xp.maximum(count - 1, 0)).astype(int)]


def masked_median(values: Array, valid: Array) -> Array:
    """Return the median of the valid values, or zero if there are none."""
    return sorted_quantile(masked_sort(values, valid), valid.sum(), 0.5)
