"""The measurement noise of a table that gives none, from the gaps between `pre` and the flow.

`pre` is a smooth function of the start and the wait, whatever the model, so a regression finds the
flow. What is left is noise if it is rough, and if it is not handed on: a cell that truly grew more
has larger daughters, and one that was only measured larger does not.
"""

import itertools
from typing import NamedTuple

import numpy as np

_MAX_ROWS, _MAX_PROBES = 20_000, 1000
_MIN_ROWS_A_TERM = 5
_MAX_CUBIC_COLUMNS, _MAX_QUADRATIC_COLUMNS = 4, 12
_ROWS_A_SPLINE, _MAX_KNOTS = 100, 12
_ROUNDS = 6  # of Gauss and Newton
_NEIGHBOURS_A_COLUMN = 4
_MIN_ROUGHNESS = 0.75  # the gaps about a local plane, over those about one four times as large
_MIN_SHARE, _MAX_SHARE = 1e-4, 0.6  # of the variance of `pre`: rounding, and no flow to be seen
_MAX_GAP_Z = 5  # beyond which a gap is a tracking error
_MAX_Z = 2.5  # by which the landings may show less noise than the gaps do
_MIN_GAIN = 2  # in log-likelihood, for the noise to be taken as absolute
_MAX_GAIN = 4  # that the gaps alone can give, since they may be more than noise


class TableNoise(NamedTuple):
    """For each axis: a variance, whether it is relative to the state, and its relative error."""

    variance: np.ndarray
    is_relative: np.ndarray
    doubt: np.ndarray


class _Basis(NamedTuple):
    """Polynomials in the start and the wait; and splines in the wait, each affine in the start."""

    degree: int
    knots: np.ndarray

    def terms(self, given: np.ndarray) -> np.ndarray:
        splines = (given[:, -1:] - self.knots).clip(0) ** 3
        products = _powers(given[:, :-1], 1)[:, :, None] * splines[:, None]
        return np.column_stack([_powers(given, self.degree), products.reshape(len(given), -1)])


class _Column(NamedTuple):
    """One axis of the cycles, with the standardised starts and waits of all axes."""

    axis: int
    start: np.ndarray
    pre: np.ndarray
    post: np.ndarray
    given: np.ndarray
    basis: _Basis

    def regression(self, start: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the fitted values at these starts, and their slopes in the start."""
        step = 1e-3 * self.start.std() or 1.0
        terms, ahead = (self.basis.terms(self.given_at(start + move)) for move in (0, step))
        flow = np.linalg.lstsq(terms * weights[:, None], target * weights)[0]
        return np.stack([terms @ flow, (ahead - terms) @ flow / step])

    def given_at(self, start: np.ndarray) -> np.ndarray:
        given = self.given.copy()
        given[:, self.axis] += (start - self.start) / (self.start.std() or 1)
        return given


class _Estimate(NamedTuple):
    """A variance with its standard error, and two log-likelihoods of its scale."""

    variance: float
    doubt: float
    by_gaps: float
    by_landings: float


def noise_in_table(
    start: np.ndarray, dwell: np.ndarray, pre: np.ndarray, post: np.ndarray
) -> TableNoise:
    """Take known cycles, with states of shape (N, d). The variance is zero for exact data."""
    start, dwell, pre, post = (a[:_MAX_ROWS] for a in (start, dwell, pre, post))
    dim = pre.shape[1]
    found = TableNoise(np.zeros(dim), np.zeros(dim, bool), np.zeros(dim))
    degree = 1 + (dim < _MAX_QUADRATIC_COLUMNS) + (dim < _MAX_CUBIC_COLUMNS)
    if len(pre) < _MIN_ROWS_A_TERM * _powers(np.zeros((1, dim + 1)), degree).shape[1]:
        return found
    given = np.column_stack([start, dwell])
    scales = np.where(given.std(axis=0) > 0, given.std(axis=0), 1)
    given = (given - given.mean(axis=0)) / scales
    n_knots = min(len(pre) // (_ROWS_A_SPLINE * (dim + 1)), _MAX_KNOTS)
    levels = 1 - np.linspace(1, 0, n_knots + 2)[1:-1] ** 2  # closer in the tail of long waits
    basis = _Basis(degree, np.quantile(given[:, -1], levels))
    terms, is_kept = basis.terms(given), np.ones(len(pre), bool)
    for _ in range(3):
        flow = np.linalg.lstsq(terms[is_kept], pre[is_kept])[0]
        gaps = pre - terms @ flow
        is_kept = (abs(gaps) <= _MAX_GAP_Z * np.quantile(abs(gaps), 0.97, axis=0)).all(1)
    given, terms, gaps, start, pre, post = (
        a[is_kept] for a in (given, terms, gaps, start, pre, post)
    )
    is_counted = (pre == pre.round()).all(axis=0) & (gaps.std(axis=0) < 1 / 4)
    is_seen = (gaps.var(axis=0) > _MIN_SHARE * pre.var(axis=0)) & (np.ptp(pre, axis=0) > 0)
    if not (is_seen & ~is_counted).any():
        return found
    for j in np.flatnonzero(is_seen & ~is_counted & _rough_shares(given, gaps)[1]).tolist():
        column = _Column(j, start[:, j], pre[:, j], post[:, j], given, basis)
        shown = _shown_by_landings(column, pre - gaps, gaps)
        absolute, relative = (_on_scale(column, shown, flag) for flag in (False, True))
        by_gaps = np.clip(absolute.by_gaps - relative.by_gaps, -_MAX_GAIN, _MAX_GAIN)
        is_relative = bool(by_gaps + absolute.by_landings - relative.by_landings < _MIN_GAIN)
        is_relative &= min(start[:, j].min(), pre[:, j].min()) >= 0
        variance, doubt, *_ = relative if is_relative else absolute
        if (
            _MIN_SHARE
            < variance * np.mean(pre[:, j] ** (2 * is_relative)) / pre[:, j].var()
            < _MAX_SHARE
        ):
            found.variance[j], found.is_relative[j] = variance, is_relative
            found.doubt[j] = min(doubt / variance, 1)
    return found


def _on_scale(column: _Column, shown: np.ndarray, is_relative: bool) -> _Estimate:
    """Fit the flow by orthogonal regression, since the starts are as noisy as `pre`."""
    start, pre, post = column.start, column.pre, column.post
    after, landed = (np.mean(a ** (2 * is_relative)) for a in (pre, post))
    floor = _MIN_SHARE * after
    true, gain, shape = start, np.zeros(len(pre)), pre ** (2 * is_relative) + floor
    for _ in range(_ROUNDS):
        flowed, gain = column.regression(true, pre - gain * (start - true), shape**-0.5)
        gap = pre - flowed - gain * (start - true)
        of_start = true ** (2 * is_relative)
        shape = ((flowed + pre) / 2) ** (2 * is_relative) + gain**2 * of_start + floor
        true = start + gain * of_start / shape * gap
    scaled = gap / np.sqrt(shape)
    is_kept = abs(scaled) <= _MAX_GAP_Z / 1.645 * np.quantile(abs(scaled), 0.9)
    rough = _rough_shares(column.given_at(true)[is_kept], scaled[is_kept, None])[0].item()
    n_terms = column.basis.terms(column.given[:1]).size
    most = rough * np.sum(scaled[is_kept] ** 2) / (is_kept.sum() - n_terms)
    least, error = shown[0] / after
    variance, doubt = most, np.hypot(most * (2 / len(pre)) ** 0.5, max(most - least, 0) / 2)
    if most > least + _MAX_Z * error:
        variance, doubt = least * (least > _MAX_Z * error), error
    level = np.argsort(np.argsort(abs(flowed))) - (len(pre) - 1) / 2
    by_gaps = -((level @ abs(scaled)) ** 2) / (2 * (level @ level) * abs(scaled).var())
    misses = (variance * np.array([after, landed]) - shown[:, 0]) / shown[:, 1].clip(1e-300)
    return _Estimate(variance, doubt, by_gaps, -np.sum(misses**2) / 2)


def _powers(columns: np.ndarray, degree: int) -> np.ndarray:
    padded = np.column_stack([np.ones(len(columns)), columns])
    chosen = itertools.combinations_with_replacement(range(padded.shape[1]), degree)
    return np.column_stack([padded[:, own].prod(axis=1) for own in chosen])


def _rough_shares(given: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of the gaps' variance that neighbours miss, and whether it is rough."""
    probes = np.arange(0, len(given), len(given) // _MAX_PROBES + 1)
    few = min(_NEIGHBOURS_A_COLUMN * (given.shape[1] + 1), len(given) // 6)
    nearest = []
    for rows in np.array_split(probes, len(probes) // 64 + 1):
        distances = np.sum(given**2, axis=1) - 2 * given[rows] @ given.T
        distances[np.arange(len(rows)), rows] = np.inf
        nearest += list(np.argpartition(distances, [few, 4 * few], axis=1)[:, : 4 * few])

    def misses(near: np.ndarray) -> np.ndarray:
        offsets = np.pad(given[near] - given[probes, None], [(0, 0), (0, 0), (1, 0)])
        offsets[..., 0] = 1
        weights = np.linalg.pinv(offsets, 1e-6)[:, 0]
        missed = gaps[probes] - np.einsum("pk,pkd->pd", weights, gaps[near])
        return missed**2 / (1 + np.sum(weights**2, axis=1))[:, None]

    local, wide = (misses(np.array(nearest)[:, :k]) for k in (few, 4 * few))
    share = local.mean(axis=0) / np.mean(gaps[probes] ** 2, axis=0).clip(1e-300)
    is_rough = np.mean(local**0.25, axis=0) ** 4 > _MIN_ROUGHNESS * np.mean(wide**0.25, axis=0) ** 4
    return np.where(share < 1 - 2 / len(probes) ** 0.5, share, 1), is_rough


def _shown_by_landings(column: _Column, flowed: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return the variances of the noise in `pre` and in `post`, each with its standard error.

    The flow from the start is an instrument: it moves `post` as the true `pre` does. And a landing
    that was only measured large is followed by a cycle that seems to grow less.
    """
    post, axis, flowed = column.post, column.axis, flowed - flowed.mean(axis=0)
    terms = np.column_stack([flowed, gaps, flowed[:, axis] ** 2, np.ones(len(post))])
    scales = abs(terms).max(axis=0).clip(1e-300)
    weights = np.linalg.pinv(terms / scales, 1e-8) / scales[:, None]
    residuals = post - terms @ (weights @ post)
    of_flow, of_gap = weights[axis], weights[gaps.shape[1] + axis]
    shown = np.array([[0, np.inf], [0, np.inf]])
    if abs(slope := of_flow @ post) > _MAX_Z * np.linalg.norm(of_flow * residuals):
        handed_on = of_gap @ post / slope
        error = np.linalg.norm((of_gap - handed_on * of_flow) * residuals / slope)
        shown[0] = np.array([1 - handed_on, error]) * gaps[:, axis].var()
    later = np.flatnonzero(column.start[1:] == post[:-1]) + 1
    if 2 * len(later) > len(post):
        scatter = (post - slope * column.pre)[later - 1]
        gain = column.regression(column.start, column.pre, np.ones(len(post)))[1].mean() or 1
        products = -gaps[later, axis] * (scatter - scatter.mean()) / gain
        shown[1] = products.mean(), products.std() / len(later) ** 0.5
    return shown
