"""Pairs binned on a lattice, fold by fold: all that cross-validation needs of the data.

The result has one size for any number of pairs. Known pairs are binned by NumPy, so that nothing
is compiled for their number.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import Jumps, as_jumps, relative_weights
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.estimation.offsets import less_median
from jaxpdmp.jaxtools import xp
from jaxpdmp.jaxtools.numpy_backend import in_numpy
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.binning import Lattice, fold_of
from jaxpdmp.stats.column_summary import ColumnSummary, dequantize, summarize_columns
from jaxpdmp.stats.degeneracy import check_dimension, check_enough, column_names, diagnose
from jaxpdmp.stats.duplicates import defeats_blocks, hash_rows
from jaxpdmp.stats.order_statistics import (
    THIN_ROWS,
    masked_median,
    masked_sort,
    sorted_quantile,
    thin_rows,
)

# Two draws from one normal branch seldom differ by so many times the first decile of differences.
_SAME_BRANCH = 14
_MEDIAN_DIFFERENCE = 0.87  # of those that do not, in standard deviations
_SLOPE_SHARE = 1 / 25  # of the range of x, over which a ridge's slope is measured
_SLOPE_NEIGHBORS = 6  # one of so many pairs lies on the same branch, if the law has a few
_MIN_RIDGE_PAIRS = 100  # among fewer, the least differences are chance


class Settings(NamedTuple):
    """The static choices of the loss; `resolution` is the nodes per axis of x and of y."""

    kernel: Kernel
    n_folds: int
    resolution: tuple[int, int]
    is_resolution_given: bool


class Ridge(NamedTuple):
    """The finest feature of a scalar law: its standard deviation in y, and its slope."""

    width: Array
    slope: Array

    def blur(self, x: Lattice, y: Lattice) -> Array:
        """Return the root mean square of a lattice's steps, as they lie across it."""
        return y.step[0] * ((1 + (self.slope * x.step[0] / y.step[0]) ** 2) / 2) ** 0.5


class Folds(NamedTuple):
    """Counts by fold: in x, and `joint` in x and y."""

    x: Lattice
    y: Lattice
    counts: Array
    joint: Array
    n_jumps: Array  # all that take an index j
    n_used: Array  # those that enter the loss
    mean_square: Array  # of their weights, whose mean is one
    ridge: Ridge | None  # if the loss is to be checked against it


class Samples(NamedTuple):
    """The `folds` of each of the first so many pairs, stacked, with states in some `unit`.

    The summaries are those of all pairs, and `statuses` has a `FitStatus` for each column of y.
    """

    folds: Folds
    x: ColumnSummary
    y: ColumnSummary
    unit: Array
    n_jumps: Array
    statuses: Array


def tunable_jumps(
    pre: ArrayLike,
    post: ArrayLike,
    forced: ArrayLike | None,
    mask: ArrayLike | None,
    weights: ArrayLike | None,
) -> tuple[Jumps, tuple[int, ...]]:
    """Check pairs as `as_jumps` does, and refuse too few of them or a constant column."""
    jumps, shape = as_jumps(
        pre, post, forced, mask, relative_weights(weights, mask), shift=less_median
    )
    check_dimension(jumps.pre.shape[1])
    check_enough("pairs", len(jumps.pre))
    if is_concrete(jumps):
        kept = np.ones(len(jumps.pre), bool) if jumps.mask is None else np.asarray(jumps.mask)
        if jumps.forced is not None:
            kept = kept & ~np.asarray(jumps.forced)
        check_enough("pairs" if jumps.forced is None else "unforced pairs", kept.sum())
        for name, data, given in (("pre", jumps.pre, pre), ("post", jumps.post, post)):
            for axis in np.flatnonzero(np.ptp(np.asarray(data)[kept], axis=0) == 0):
                always = np.reshape(given, data.shape)[kept.argmax(), axis]
                raise ValueError(
                    f"{column_names(name, shape)[axis]} is constant (always {always:g}), so it "
                    "has no density to estimate; check that it is the right column"
                )
    return jumps, shape


def bin_pairs(jumps: Jumps, settings: Settings) -> tuple[Folds, Array]:
    """Return the folds of all the pairs, and whether those are finite."""
    run = functools.partial(_bin_pairs, settings)
    return in_numpy(run, jumps) if route(jumps) is Route.HOST else run(jumps)


def bin_samples(jumps: Jumps, sizes: tuple[int, ...] | None, settings: Settings) -> Samples:
    """Bin the first pairs for each of the sizes, or else all."""
    run = functools.partial(_bin_samples, sizes or (len(jumps.pre),), settings)
    return in_numpy(run, jumps) if route(jumps) is Route.HOST else run(jumps)


def _bin_pairs(settings: Settings, jumps: Jumps) -> tuple[Folds, Array]:
    jumps, finite = _with_flags(jumps)
    x, y = summarize_columns(jumps.pre, jumps.post, jumps.mask & ~jumps.forced)
    return _folds(jumps, x, y, settings), finite


def _bin_samples(sizes: tuple[int, ...], settings: Settings, jumps: Jumps) -> Samples:
    jumps, finite = _with_flags(jumps)
    interior = jumps.mask & ~jumps.forced
    # Gradients in units far from one would leave float32's range. A power of two changes no digit.
    size = xp.sum(xp.abs(jumps.pre) / len(interior), axis=0)
    unit = xp.stop_gradient(xp.ldexp(xp.ones_like(size), xp.frexp(size)[1]))
    jumps = jumps._replace(pre=jumps.pre / unit[None], post=jumps.post / unit[None])
    x, y = summarize_columns(jumps.pre, jumps.post, interior)
    statuses = diagnose(jumps.pre, jumps.post, interior, x, y, finite)
    firsts = xp.stack([jumps.mask & (xp.cumsum(jumps.mask) <= size) for size in sizes])
    folds = xp.vmap(lambda first: _folds(jumps._replace(mask=first), x, y, settings))(firsts)
    x, y = (summary._replace(atom=summary.atom[:0]) for summary in (x, y))
    return Samples(folds, x, y, unit, jumps.mask.sum(), statuses)


def _with_flags(jumps: Jumps) -> tuple[Jumps, Array]:
    """Fill in the flags and weights, zero the masked rows, and tell if the rest are finite."""
    mask = xp.ones(len(jumps.pre), bool) if jumps.mask is None else jumps.mask
    # XLA would otherwise evaluate all that follows from a constant mask, slowly, as it compiles.
    mask = xp.optimization_barrier(mask)
    forced = mask & (False if jumps.forced is None else jumps.forced)
    pre, post = (xp.where(mask[:, None], data, 0) for data in (jumps.pre, jumps.post))
    weights = xp.where(mask, 1 if jumps.weights is None else jumps.weights, 0).astype(pre.dtype)
    finite = xp.isfinite(pre).all() & xp.isfinite(post).all()
    finite &= ((weights >= 0) & (weights < np.inf)).all()
    return Jumps(pre, post, forced, mask, weights), finite


def coarseness(jumps: Jumps, resolution: tuple[int, int]) -> float:
    """Return the steps of a lattice over known scalar pairs, in widths of their ridge."""

    def measure(jumps: Jumps) -> Array:
        jumps = _with_flags(jumps)[0]
        summaries = summarize_columns(jumps.pre, jumps.post, jumps.mask & ~jumps.forced)
        post, used, x, y = _on_lattices(jumps, *summaries, resolution)
        ridge = _ridge(jumps, post, used, x, y)
        return ridge.blur(x, y) / ridge.width

    rows = np.arange(len(jumps.pre)) if jumps.mask is None else np.flatnonzero(jumps.mask)
    rows = rows[:: len(rows) // THIN_ROWS + 1]
    return float(in_numpy(measure, jax.tree.map(lambda a: np.asarray(a)[rows], jumps)))


def _ridge(jumps: Jumps, post: Array, used: Array, x: Lattice, y: Lattice) -> Ridge:
    """Measure it by the least differences in y: between neighbours in x, and some way apart."""
    rows, valid = thin_rows(used)
    columns = xp.where(valid, jumps.pre[rows, 0], np.inf), post[rows, 0], jumps.post[rows, 0]
    order, reach = xp.argsort(columns[0]), (x.high[0] - x.low[0]) * _SLOPE_SHARE
    u, v, recorded = (xp.stop_gradient(column[order]) for column in columns)

    def differences(first: Array, n_others: int) -> tuple[Array, Array]:
        others = xp.minimum(first[:, None] + np.arange(n_others)[None], len(v) - 1)
        gaps = xp.abs(v[others] - v[:, None]).min(axis=1)
        # Copies of a row differ only by the undoing of their rounding.
        is_real = (first + n_others <= valid.sum()) & (recorded[others[:, 0]] != recorded)
        return gaps, is_real

    gaps, is_real = differences(xp.arange(len(v)) + 1, 1)
    tenth = sorted_quantile(masked_sort(gaps, is_real), is_real.sum(), 0.1)
    width = masked_median(gaps, is_real & (gaps < _SAME_BRANCH * tenth)) / _MEDIAN_DIFFERENCE
    width = xp.where(valid.sum() < _MIN_RIDGE_PAIRS, y.high[0] - y.low[0], width)
    rise = masked_median(*differences(xp.searchsorted(u, u + reach), _SLOPE_NEIGHBORS))
    return Ridge(width, rise / reach)


def _on_lattices(
    jumps: Jumps, of_x: ColumnSummary, of_y: ColumnSummary, resolution: tuple[int, int]
) -> tuple[Array, Array, Lattice, Lattice]:
    """Return `post` with its rounding undone, the rows not forced or on atoms, and the lattices."""
    used = jumps.mask & ~jumps.forced & ~of_x.atom.any(axis=1) & ~of_y.atom.any(axis=1)
    x = Lattice(of_x.low, of_x.high, resolution[0])
    y = Lattice(of_y.low - of_y.step / 2, of_y.high + of_y.step / 2, resolution[1])
    return dequantize(jumps.post, of_y), used, x, y


def _folds(jumps: Jumps, of_x: ColumnSummary, of_y: ColumnSummary, settings: Settings) -> Folds:
    pre, mask = jumps.pre, jumps.mask
    post, used, x, y = _on_lattices(jumps, of_x, of_y, settings.resolution)
    weights = xp.where(used, jumps.weights, 0)
    n_used = used.astype(pre.dtype).sum()
    weights = weights * (n_used / weights.sum())
    n_folds, n_x, n_y = settings.n_folds, int(np.prod(x.shape)), int(np.prod(y.shape))
    (x_node, x_share), (y_node, y_share) = x.corners(pre), y.corners(post)
    fold, is_defeated = fold_of(pre, mask, n_folds), defeats_blocks(pre, jumps.post, used)
    if not is_concrete(is_defeated) or is_defeated:
        by_value = (hash_rows(pre, jumps.post) % np.uint32(n_folds)).astype(np.int32)
        fold = xp.where(is_defeated, by_value, fold)
    x_node = fold[:, None] * n_x + x_node
    x_share = xp.where((used & x.holds(pre))[:, None], x_share * weights[:, None], 0)
    y_share = xp.where(y.holds(post)[:, None], y_share, 0)

    def add_corner(corner: Array, joint: Array) -> Array:
        cells, shares = x_node[:, corner, None] * n_y + y_node, x_share[:, corner, None] * y_share
        return joint + xp.segment_sum(shares.ravel(), cells.ravel(), len(joint))

    counts = xp.segment_sum(x_share.ravel(), x_node.ravel(), n_folds * n_x)
    joint = xp.fori_loop(0, x_node.shape[1], add_corner, xp.zeros(n_folds * n_x * n_y, pre.dtype))
    counts, joint = counts.reshape(n_folds, *x.shape), joint.reshape(n_folds, *x.shape, *y.shape)
    is_checked = pre.shape[1] == 1 and not settings.is_resolution_given
    ridge = _ridge(jumps, post, used, x, y) if is_checked else None
    return Folds(x, y, counts, joint, mask.sum(), used.sum(), xp.sum(weights**2) / n_used, ridge)
