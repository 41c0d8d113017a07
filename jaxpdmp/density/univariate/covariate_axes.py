"""Robust transforms of covariates: a logarithm if they span decades, gaps closed, unit scale."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.jaxtools import xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.stats.order_statistics import masked_sort, sorted_quantile

N_GAPS = 2
# Between the 2% and 98% quantiles, for a logarithm to be taken: a decade and a bit.
_MIN_LOG_SPAN = 12
_MIN_LOG_SKEW = 0.6  # the quantile skewness that it takes too; an exponential law has 0.65
_ORIGIN_LEVEL = 0.03  # the quantile of the other values that is added to zeros (heuristic)
_MIN_REGIME_ROWS = 8  # fewer values beyond a wide gap are outliers (heuristic)
_MIN_GAP_SHARE = 0.25  # of the range that is left without a gap, for it to be closed up (heuristic)
_GAP_BY_CHANCE = 30  # and so many mean spacings more, which a thin tail may have (heuristic)
_CLOSED_GAP_SHARE = 0.1  # of that range, down to which it is closed
_LINEAR_SPREADS = 2  # from the centre, beyond which the spline's coordinate is logarithmic
# The covered region is kept in bins of that coordinate, a twelfth of a spread wide at the centre.
BINS = 384
_BINS_PER_UNIT = 24


class Axis(NamedTuple):
    """One column's coordinate: perhaps a logarithm, with wide gaps closed up, then standardized.

    The axes of several columns are stacked, and are used through `vmap`.
    """

    is_log: Array
    median: Array  # of the column itself
    gaps: Array  # (2, N_GAPS): the ends of each stretch that is cut out, or zeros
    spread: Array
    ends: Array  # of the coordinate, without outliers
    log_ends: Array  # of `logarithm` if the column has one, or zeros
    origin: Array  # of that logarithm: zero, or just past the zeros of a column that has some

    def _base(self, x: Array) -> Array:
        return xp.where(self.is_log, self.logarithm(x), x - self.median)

    def ratio(self, x: Array) -> Array:
        """Return x over the median, both measured from the origin."""
        return (x - self.origin) / xp.where(
            self.median == self.origin, 1, self.median - self.origin
        )

    def logarithm(self, x: Array) -> Array:
        """Return the logarithm of `ratio`, and a finite number where that has no meaning."""
        return xp.log(xp.maximum(self.ratio(x), xp.finfo(x.dtype).tiny))

    def coordinate(self, x: Array) -> Array:
        """Return the coordinates of values."""
        return xp.clip(_closed(self._base(x), self.gaps) / self.spread, -1e9, 1e9)

    def share(self, coordinate: Array) -> Array:
        """Return the place between the ends, from 0 to 1, with the tails drawn in."""
        low, high = xp.arcsinh(self.ends / _LINEAR_SPREADS)
        place = xp.arcsinh(coordinate / _LINEAR_SPREADS) - low
        return xp.clip(place / xp.where(high > low, high - low, 1), 0, 1)

    def value(self, share: Array) -> Array:
        """Return the values of the column at an array of places."""
        low, high = xp.arcsinh(self.ends / _LINEAR_SPREADS)
        closed = _LINEAR_SPREADS * xp.sinh(low + share * (high - low))
        # A gap lies between the median, where the coordinate is zero, and what is beyond its joint.
        joints, lengths = self.joints()[None], (self.gaps[1] - self.gaps[0])[None]
        passed = (closed[:, None] > joints).astype(share.dtype) - (joints < 0)
        base = closed * self.spread + xp.sum(passed * lengths, axis=1)
        from_logs = self.origin + (self.median - self.origin) * xp.exp(base)
        return xp.where(self.is_log, from_logs, self.median + base)

    def unit(self) -> Array:
        """Return the spread in the column's own units, at the median."""
        return self.spread * xp.where(self.is_log, xp.abs(self.median - self.origin), 1)

    def joints(self) -> Array:
        """Return the coordinate of each closed gap, or inf."""
        places = _closed(self.gaps[0], self.gaps) / self.spread
        return xp.where(self.gaps[1] > self.gaps[0], places, np.inf)

    def bin(self, x: Array) -> Array:
        """Return the bins of values; the first is for all that lie in a gap."""
        base, place = (
            self._base(x),
            xp.arcsinh(self.coordinate(x) / _LINEAR_SPREADS) * _BINS_PER_UNIT,
        )
        is_void = self.is_log & (self.ratio(x) <= 0)
        for low, high in self.gaps.T:
            is_void |= (base > low) & (base < high)
        index = xp.clip(xp.floor(place) + BINS // 2, 1, BINS - 1)
        return xp.where(is_void | xp.isnan(x), 0, index).astype(np.int32)


def _closed(base: Array, gaps: Array) -> Array:
    return base - sum(xp.clip(base, low, high) - xp.clip(0, low, high) for low, high in gaps.T)


def coordinates_of(axes: Axis, states: Array) -> Array:
    """Return the coordinates of states of shape (N, k)."""
    return xp.vmap(Axis.coordinate, (0, 1), 1)(axes, states)


def bins_of(axes: Axis, states: Array) -> Array:
    """Return the bins of states of shape (N, k)."""
    return xp.vmap(Axis.bin, (0, 1), 1)(axes, states)


def log_origin(ascending: Array, count: Array) -> Array:
    """Return from where to take logarithms of sorted values, if they only just reach zero."""
    ends = xp.stack([ascending[0], ascending[xp.maximum(count - 1, 0)]])
    side = xp.where(ends.sum() < 0, -1, 1).astype(ends.dtype)
    is_past = (side * ascending > 0) & (xp.arange(len(ascending)) < count)
    small = sorted_quantile(masked_sort(side * ascending, is_past), is_past.sum(), _ORIGIN_LEVEL)
    least = (side * ends).min()
    return xp.where((least <= 0) & (least > -small) & is_past.any(), side * (least - small), 0)


def is_logarithmic(ascending: Array, count: Array) -> Array:
    """Tell whether sorted values are of one sign and spread over decades."""
    marks = sorted_quantile(ascending, count, xp.array([0.02, 0.5, 0.98]))
    low, middle, high = xp.where(ascending[0] > 0, marks, -marks[::-1])
    skew = (high + low - 2 * middle) / (high - low)
    log_skew = (xp.log(high / middle) + xp.log(low / middle)) / xp.log(high / low)
    is_signed = (ascending[0] > 0) | (ascending[-1] < 0)
    # Two distant regimes span decades too, but logarithms would squeeze the farther one flat.
    sizes = xp.abs(sorted_quantile(ascending, count, xp.linspace(0.02, 0.98, 49)))
    has_gap = xp.abs(xp.diff(xp.log(sizes))).max() > 2 * _MIN_GAP_SHARE * xp.log(high / low)
    return (
        is_signed
        & ~has_gap
        & (high > _MIN_LOG_SPAN * low)
        & (skew > xp.maximum(_MIN_LOG_SKEW, abs(log_skew)))
    )


@numpy_or_jit
def make_axes(states: Array, valid: Array) -> Axis:
    """Choose the coordinate of each column from the `valid` rows of a sample."""
    valid = valid & xp.isfinite(states).all(axis=1)
    return xp.vmap(_make_axis, (1, None))(states, valid)


def _make_axis(column: Array, valid: Array) -> Axis:
    values = masked_sort(column, valid)
    count = valid.sum()
    dtype = column.dtype
    one, zeros = xp.ones((), dtype), xp.zeros(2, dtype)
    median, no_gaps = sorted_quantile(values, count, 0.5), xp.zeros((2, N_GAPS), dtype)
    origin = log_origin(values, count)
    axis = Axis(is_logarithmic(values - origin, count), median, no_gaps, one, zeros, zeros, origin)
    rank = xp.arange(len(values))
    # The logarithm of a negative column rises as the column falls.
    values = values[
        xp.where(axis.is_log & (median < origin), xp.maximum(count - 1 - rank, 0), rank)
    ]
    base = axis._base(values)

    few = xp.minimum(_MIN_REGIME_ROWS, count // 10 + 1)
    steps = xp.where((rank[1:] >= few) & (rank[1:] <= count - few), xp.diff(base), 0)
    sizes, places = xp.top_k(steps, N_GAPS)
    rest = steps.sum() - sizes.sum()
    # A column of a few levels is all gaps, and keeps them.
    is_wide = (sizes > (_MIN_GAP_SHARE + _GAP_BY_CHANCE / count).astype(dtype) * rest) & (
        xp.sum(steps > 0) > 4 * _MIN_REGIME_ROWS
    )
    gaps = xp.stack(
        [
            base[places] + _CLOSED_GAP_SHARE / 2 * rest,
            base[places + 1] - _CLOSED_GAP_SHARE / 2 * rest,
        ]
    )
    gaps = xp.where(is_wide[None], gaps, 0)

    closed = _closed(base, gaps)
    inner = closed[few - 1], closed[count - few]
    fence = inner[1] - inner[0]
    is_kept = (closed >= inner[0] - fence) & (closed <= inner[1] + fence) | (fence == 0)
    kept = xp.array([xp.argmax(is_kept), xp.max(xp.where(is_kept, rank, 0))])
    quartiles = sorted_quantile(closed, count, xp.array([0.25, 0.75]))
    spread = xp.maximum(xp.diff(quartiles)[0] / 1.349, xp.diff(closed[kept])[0] / 20)
    # A constant column covers what rounding can make of it.
    spread = xp.where(spread > 0, spread, 1e-4 * xp.where(median == 0, 1, xp.abs(median)))
    has_log = (axis.ratio(values[kept]) > 0).all() & (median != origin)
    log_ends = xp.where(has_log, xp.sort(axis.logarithm(values[kept])), 0)
    return axis._replace(gaps=gaps, spread=spread, ends=closed[kept] / spread, log_ends=log_ends)
