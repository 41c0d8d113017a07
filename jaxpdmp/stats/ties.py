"""Why known values recur: they are rounded, or lie on atoms, or are the levels of a mode."""

from typing import Any

import numpy as np

MAX_LEVELS = 16  # of a categorical column, each of which may get a stratum of its own
# Distinct values on either side, whose counts tell what rounding alone gives (heuristic).
_NEIGHBOURS = 10
MIN_ATOM_SHARE = 1e-3  # of the rows: ten in a subsample
_MAX_LATTICE_OFFSET = 0.2  # of a step, as when pixels of 0.065 are written with two decimals
_MIN_PIXELS_FROM_ZERO = 8  # from which three even levels are the pixels of a size (heuristic)
_MIN_ROWS_NEAR_ZERO = 10  # at 0 or 1, for whole numbers of many values to be counts (heuristic)


def rounding(values: np.ndarray) -> float:
    """Return the share of their size by which a little arithmetic moves such values."""
    return 4 * float(np.finfo(values.dtype).eps)


def distinct(values: np.ndarray, slack: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels and their counts. Values within rounding, or `slack`, are one level."""
    exact, counts = np.unique(values, return_counts=True)
    if len(exact) < 2:
        return exact, counts
    # Where rounding is coarse beside the data's range, neighbours are different values.
    near = np.minimum(rounding(values) * np.abs(exact[1:]), 1e-6 * np.ptp(exact.astype(float)))
    starts = np.flatnonzero(np.append(True, np.diff(exact.astype(float)) > near + slack))
    level = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(exact)))
    commonest = np.lexsort((-counts, level))[starts]
    return exact[commonest], np.add.reduceat(counts, starts)


def lattice_step(values: np.ndarray) -> float:
    """Return the spacing of an even lattice that holds nearly all the values, or zero."""
    gaps = np.diff(distinct(values)[0].astype(float))
    for guess in np.quantile(gaps, [0.1, 0], method="lower") if len(gaps) > 1 else gaps:
        step = gaps[(gaps > guess / 1.5) & (gaps < 1.5 * guess)].mean()
        steps = gaps[gaps < 10 * step] / step
        is_whole = (np.abs(steps - steps.round()) < _MAX_LATTICE_OFFSET) & (steps > 0.5)
        if is_whole.mean() >= 0.9 and len(steps) >= min(len(gaps), 8):
            return float(step)
    return 0.0


def atoms(values: np.ndarray, slack: float = 0) -> np.ndarray:
    """Return the values that recur far more often than their neighbours, the commonest first."""
    levels, counts = distinct(values, slack)
    if len(levels) == 1:
        return levels[: int(_is_excess(counts[0], 1))]
    reach = np.subtract(*np.quantile(levels.astype(float), [0.8, 0.2])) / 2

    def is_atom(i: int) -> bool:
        distances = np.abs(np.arange(len(levels)) - i)
        usual = np.quantile(
            counts[(distances > 0) & (distances <= _NEIGHBOURS)], 0.9, method="lower"
        )
        # On a lattice a steep law makes its first cell the fullest by far, but not by this much.
        beside = counts[distances == 1].max()
        if not _is_excess(counts[i], max(usual, beside * (beside <= 3 * usual))):
            return False
        # Values that cluster on pixels tie to every degree, but atoms stand apart from the rest.
        is_near = (distances <= _NEIGHBOURS) | (np.abs(levels - levels[i]) <= reach)
        fullest = np.append(-np.sort(-counts[is_near]), 1)[: MAX_LEVELS + 1]
        return bool(np.any(_is_excess(fullest[:-1], fullest[1:]) & (fullest[:-1] <= counts[i])))

    fullest = np.argsort(-counts, kind="stable")[: 2 * MAX_LEVELS]
    return levels[
        [i for i in fullest if counts[i] >= max(6, MIN_ATOM_SHARE * len(values)) and is_atom(i)]
    ]


def _is_excess(count: Any, usual: Any) -> Any:
    return count >= 3 * usual + 3 * usual**0.5


def is_whole(values: np.ndarray) -> bool:
    """Tell whether the values are integers, and not just too large to have a fraction."""
    return bool((values == values.round()).all() and rounding(values) * np.abs(values).max() < 1)


def _are_counts(values: np.ndarray) -> bool:
    """Tell whether whole numbers, but for their atoms and strays, are few or often near zero."""
    sizes = np.abs(values[~np.isin(values, atoms(values))].astype(float))
    low, high = np.quantile(sizes, [0.05, 0.95], method="nearest") if len(sizes) else (0, 0)
    if high - low < MAX_LEVELS:
        return bool(low <= max(1, (high - low) / 2))
    return bool(np.sum(sizes <= 1) >= max(_MIN_ROWS_NEAR_ZERO, 0.05 * len(sizes)))


def looks_discrete(values: np.ndarray) -> bool:
    """Tell modes and counts from measurements, which may be rounded to a few pixels."""
    levels, counts = distinct(values)
    if len(levels) <= 2:
        return True
    is_stray = values != values.round()
    if is_stray.sum() <= 1 and is_whole(whole := values[~is_stray]):
        if _are_counts(whole):
            return True
    elif np.sum(counts == 1) >= max(2, len(levels) / 2):  # the levels of a mode recur
        return False
    if len(levels) == 3:
        return not 0 < _MIN_PIXELS_FROM_ZERO * lattice_step(values) < np.abs(levels).min()
    # Pixels are evenly spaced, at least where they are well filled.
    gaps = np.diff(levels[counts >= 0.02 * len(values)].astype(float))
    is_even = len(gaps) >= 3 and gaps.max() < 1.5 * gaps.min()
    is_dense = 0 < np.ptp(levels.astype(float)) < 1.5 * len(levels) * lattice_step(values)
    return len(levels) <= min(MAX_LEVELS, len(values) / 8) and not is_even and not is_dense
