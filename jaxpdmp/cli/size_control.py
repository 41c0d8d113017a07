"""Size control: the least-squares slope of division size on birth size, with a jackknife.

One mis-segmented birth in a hundred would halve that slope, so wild cycles are left out.
"""

from typing import NamedTuple

import numpy as np

from jaxpdmp.io import Pairs
from jaxpdmp.stats.clusters import over_groups
from jaxpdmp.stats.student import student_quantile

RULES = {"sizer": 0, "adder": 1, "timer": 2}  # the slopes of cells that grow exponentially

_BLOCKS = 30  # of consecutive cycles; relatives are alike, and mostly share a block
_MIN_CYCLES = 10  # fewer give no useful interval (heuristic)
_HALVING = (0.35, 0.65)  # the ratios post/pre for which the rules have those slopes
_MAX_DISTANCE = 5  # Mahalanobis's, which a normal law passes once in 270,000 times
_PASSES = 4
_Z = 1.959964


class Slope(NamedTuple):
    """A least-squares slope with its 95% interval, and the cycles that it is from."""

    value: float
    lower: float
    upper: float
    birth: np.ndarray
    division: np.ndarray
    is_of_cells: bool


def slope_of(pairs: Pairs) -> Slope | None:
    """The interval is the jackknife's, leaving out a lineage at a time, or else a block."""
    if pairs._birth is None or pairs.pre.ndim > 1:
        return None
    used = pairs.first_of_cycle & np.isfinite(pairs._birth)
    if used.sum() >= _MIN_CYCLES:
        used[used] = _is_typical(pairs._birth[used], pairs.pre[used])
    birth, division = pairs._birth[used], pairs.pre[used]
    if len(birth) < _MIN_CYCLES or not np.ptp(birth):
        return None
    x, y = birth - birth.mean(), division - division.mean()
    block = np.arange(len(x)) * _BLOCKS // len(x)
    block = np.unique(pairs.family[used] if pairs._has_families else block, return_inverse=True)[1]
    n_blocks = block.max() + 1
    sums = np.array([np.bincount(block, term) for term in (np.ones_like(x), x, y, x * x, x * y)])
    n, sx, sy, sxx, sxy = sums.sum(axis=1, keepdims=True) - sums
    if ((spread := sxx - sx**2 / n) <= 1e-9 * (x @ x)).any():
        return None  # one block holds all the variety of the births
    stderr = np.sqrt((n_blocks - 1) * np.var((sxy - sx * sy / n) / spread))
    df = over_groups(0 * n, sums[0] / len(x)).df
    value, margin = float(x @ y / (x @ x)), float(student_quantile(_Z, df) * stderr)
    ratio = np.median(pairs.post / pairs.pre) if (pairs.pre > 0).all() else np.nan
    is_of_cells = bool(_HALVING[0] < ratio < _HALVING[1])
    return Slope(value, value - margin, value + margin, birth, division, is_of_cells)


def _is_typical(birth: np.ndarray, division: np.ndarray) -> np.ndarray:
    """Mark the cycles within an ellipse about the rest. Cutting along one keeps a line's slope."""
    points = np.column_stack([birth, division])
    points = np.log(points) if (points > 0).all() else points
    low, high = np.quantile(points, [0.05, 0.95], axis=0)
    is_kept = ((points >= low) & (points <= high)).all(axis=1)
    for _ in range(_PASSES):
        offsets, covariance = points - points[is_kept].mean(axis=0), np.cov(points[is_kept].T)
        if not np.linalg.det(covariance) > 1e-9 * np.prod(np.diag(covariance)):
            return np.ones(len(points), bool)
        squares = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1)
        is_kept = squares <= max(_MAX_DISTANCE**2, np.quantile(squares, 0.9))
    return is_kept
