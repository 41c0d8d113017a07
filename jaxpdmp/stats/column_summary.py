"""A robust summary of each column of data: its location, scale, range, rounding step and atoms.

The location is the median, and the scale the interquartile range over 1.349, as for a normal law.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.jaxtools import xp
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.stats.low_discrepancy import low_discrepancy_points
from jaxpdmp.stats.order_statistics import masked_median, masked_sort, sorted_quantile, thin_rows
from jaxpdmp.stats.ties import MAX_LEVELS

# Of a value's count to its neighbours', which rounding alone keeps near one (heuristic).
_MIN_ATOM_RATIO = 8
_PERIODOGRAM_BINS = 2048  # of the histogram in which a grid of pixels is sought


class ColumnSummary(NamedTuple):
    """Each field has an entry a column, and `atom` a row a jump too.

    `low` and `high` span the data but for wild outliers. `step` is zero unless values are rounded.
    """

    centre: Array
    spread: Array
    low: Array
    high: Array
    step: Array
    atom: Array


def _ties(column: Array, sample: Array, valid: Array) -> tuple[Array, Array]:
    """Return which rows lie on an atom, and the rounding step of the others."""
    values = masked_sort(sample, valid)
    count = valid.sum()
    place = xp.arange(len(sample))
    width = sorted_quantile(values, count, 0.99) - sorted_quantile(values, count, 0.01)
    # A boundary reached by formula is hit only to a few units in the last place.
    slack = xp.minimum(4 * xp.finfo(values.dtype).eps * xp.abs(values), 1e-6 * width)
    gap, real = xp.diff(values, prepend=values[:1]), place < count
    is_new = real & (gap > slack)
    run = xp.cumsum(is_new)
    sizes = xp.segment_sum(real.astype(int), run + 1, len(sample) + 2)
    on_atom = (sizes[run + 1] > _MIN_ATOM_RATIO * xp.maximum(sizes[run], sizes[run + 2])) & (
        run[-1] >= 10
    )

    is_tied = real & ~on_atom & (sizes[run + 1] > 1)
    is_rounded = is_tied.sum() > (real & ~on_atom).sum() / 2
    step = xp.where(is_rounded, masked_median(gap, is_new), 0)
    if isinstance(on_atom, np.ndarray) and not (real & on_atom).any():  # the search is slow
        return np.zeros(len(column), bool), step
    nearest = xp.minimum(xp.searchsorted(values + slack, column), len(sample) - 1)
    return on_atom[nearest] & (xp.abs(values[nearest] - column) <= 2 * slack[nearest]), step


def _pixel_spacing(sample: Array, valid: Array, spread: Array, low: Array, high: Array) -> Array:
    """Return the spacing of a grid that the values cluster on, as lengths do on pixels, or zero.

    Such values need not tie. The grid shows as a lone peak in their Fourier transform.
    """
    place = xp.as_index((sample - low) / (high - low) * _PERIODOGRAM_BINS, _PERIODOGRAM_BINS)
    counts = xp.segment_sum(valid.astype(sample.dtype), place, _PERIODOGRAM_BINS + 1)
    count = xp.maximum(counts.sum(), 1)
    strength = xp.abs(xp.fft.rfft(counts, 4 * _PERIODOGRAM_BINS))[:_PERIODOGRAM_BINS] / count
    cycles = xp.arange(_PERIODOGRAM_BINS, dtype=sample.dtype) / 4  # from low to high
    # Fewer than two peaks to a standard deviation are the law's own modes.
    found = (cycles * spread > 2 * (high - low)) & (strength > xp.maximum(0.15, 4 / count**0.5))
    first = cycles[xp.argmax(found)]
    peak = xp.argmax(xp.where(found & (cycles < 1.25 * first), strength, 0))
    between = (cycles > first / 4) & (cycles < 3 * first / 4)
    lone = found.any() & (strength.max(where=between, initial=0) < strength[peak] / 2)
    return xp.where(lone, (high - low) / xp.maximum(cycles[peak], 1), 0)


def share_on_atoms(column: Array, on_atom: Array, valid: Array) -> Array:
    """Return the share of the rows `on_atom`, or zero if so many values recur as in heaping."""
    values = masked_sort(column, valid)
    runs = xp.cumsum(xp.diff(values, prepend=values[:1]) > 0)
    sizes = xp.segment_sum((xp.arange(len(values)) < valid.sum()).astype(int), runs, len(values))
    fullest = xp.top_k(sizes, min(MAX_LEVELS + 1, len(values)))[0]
    stands_out = fullest[0] > _MIN_ATOM_RATIO * fullest[-1]
    return xp.mean(on_atom & stands_out, where=valid, dtype=column.dtype)


def robust_range(sample: Array, valid: Array, trim: float) -> tuple[Array, Array, Array, Array]:
    """Return the centre, the spread, and the range without outliers or a share `trim` each side."""
    values, count = masked_sort(sample, valid), valid.sum()
    levels = xp.array([trim, 0.1, 0.25, 0.5, 0.75, 0.9, 1 - trim])
    least, q10, q25, centre, q75, q90, most = sorted_quantile(values, count, levels)
    fence = 2 * xp.where(q90 > q10, q90 - q10, most - least)
    kept = (values >= xp.maximum(least, q10 - fence)) & (values <= xp.minimum(most, q90 + fence))
    low, high = xp.where(kept, values, centre).min(), xp.where(kept, values, centre).max()
    # A constant column still needs a width, for what divides by it.
    pad = xp.where(high > low, 0, 1e-4 * xp.where(centre == 0, 1, xp.abs(centre)))
    spread = xp.maximum((q75 - q25) / 1.349, (high - low + 2 * pad) / 20)
    return centre, spread, low - pad, high + pad


def summarize_columns(
    first: Array, second: Array, mask: Array
) -> tuple[ColumnSummary, ColumnSummary]:
    """Summarise the rows in `mask` of two arrays with a row a jump."""
    dim = first.shape[1]
    rows, valid = thin_rows(mask)
    # In several dimensions lattices are coarse, and cannot afford the far tails.
    trim = 0.0 if dim == 1 else 0.002

    def summarize(column: Array) -> ColumnSummary:
        atom, step = _ties(xp.stop_gradient(column), xp.stop_gradient(column[rows]), valid)
        off_atoms = valid & ~atom[rows]
        centre, spread, low, high = robust_range(column[rows], off_atoms, trim)
        spacing = _pixel_spacing(*xp.stop_gradient((column[rows], off_atoms, spread, low, high)))
        # Ties give the step exactly, but may be those of digits much finer than the pixels.
        step = xp.where(spacing > 1.25 * step, spacing, step)
        return ColumnSummary(centre, spread, low, high, step, atom)

    both = xp.vmap(summarize, 1, -1)(xp.concatenate([first, second], axis=1))
    return ColumnSummary(*(a[..., :dim] for a in both)), ColumnSummary(
        *(a[..., dim:] for a in both)
    )


def dequantize(data: Array, summary: ColumnSummary) -> Array:
    """Spread rounded values over their rounding cells, so that ties reward no narrow bandwidth."""
    shift = (low_discrepancy_points(len(data), data.shape[1], data.dtype) - 0.5) * summary.step[
        None
    ]
    return data + xp.where(summary.atom, 0, shift)


@compiled()
def singular_fraction(pre: Array, post: Array, mask: Array) -> Array:
    """Return, for each column of `post`, the largest share of the rows that are on atoms.

    Those are a few levels, values that recur, and changes or ratios that do, if none is rounded.
    """
    rows, valid = thin_rows(mask)
    pre, post, count = pre[rows], post[rows], xp.maximum(valid.sum(), 1)

    def tied(values: Array, slack: Array) -> Array:
        ascending = masked_sort(values, valid)
        reach = xp.searchsorted(
            ascending, ascending[None] + xp.stack([slack, 2 * slack])[:, None], "right"
        )
        first, second = xp.minimum(reach, count)
        return (
            xp.max(first - xp.arange(len(values)) - _MIN_ATOM_RATIO * (second - first + 1)) / count
        )

    def of_column(y: Array) -> Array:
        atom, step = _ties(y, y, valid)
        n_levels = xp.sum(xp.diff(masked_sort(y, valid)) > 0) + 1
        changes = xp.concatenate([y[:, None] - pre, y[:, None] / xp.where(pre == 0, 1, pre)], 1)
        terms = xp.abs(changes) + xp.concatenate([xp.abs(pre), 0 * pre], 1)
        sizes = xp.vmap(masked_median, (1, None))(terms, valid)
        on_line = xp.vmap(tied, (1, 0))(changes, 4 * xp.finfo(y.dtype).eps * sizes).max()
        on_atoms = xp.maximum(xp.sum(atom & valid) / count, xp.where(step > 0, 0, on_line))
        return xp.where(n_levels <= 3, 1, on_atoms)

    return xp.vmap(of_column, 1)(post)
