"""Degenerate data, from which no density can be estimated: too few, constant or deterministic."""

import enum

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.memory import check_memory
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats.column_summary import ColumnSummary
from jaxpdmp.stats.order_statistics import masked_median, masked_sort, sorted_quantile, thin_rows

MIN_JUMPS = 20  # below which no scale or bandwidth means much (heuristic)
MAX_DIM = 4  # a lattice over x and y has only four or five nodes an axis by then
_GLANCE_ROWS = 512  # enough for neighbours to lie on a smooth curve to 10⁻⁴ of its range
_NUMBERS_A_ROW = 24  # that XLA holds at once for each row and axis, in the leanest of its uses


class FitStatus(enum.IntEnum):
    """The codes of a fit's `status`."""

    NONE = 0
    NOT_FINITE = 1
    TOO_FEW = 2
    CONSTANT = 3
    DETERMINISTIC = 4
    STRUCTURE = 5
    OUT_OF_RANGE = 6


def check_dimension(dim: int) -> None:
    """Refuse states for which a lattice would be too coarse to choose a bandwidth."""
    if dim > MAX_DIM:
        raise ValueError(
            f"bandwidths are learned in at most {MAX_DIM} dimensions, and these states have {dim}; "
            "use estimate with a Bandwidth of your own"
        )


def check_enough(what: str, count: ArrayLike) -> None:
    """Refuse a concrete count that is too small to learn from."""
    if is_concrete(count) and count < MIN_JUMPS:  # type: ignore[operator]
        raise ValueError(f"too few {what} to learn from: {count}, where {MIN_JUMPS} are needed")


def check_memory_for_rows(what: str, states: Array | np.ndarray) -> None:
    """Refuse more rows of states than memory allows to learn from."""
    length, dim = states.shape
    needed = length * _NUMBERS_A_ROW * dim * states.dtype.itemsize
    check_memory(
        f"a set of {length:,} {what}", needed, "learn from a part of them", states, on_host=True
    )


def column_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Name the columns of states of this shape."""
    return tuple(f"{name}[:, {i}]" for i in range(shape[0])) if shape else (name,)


def _is_deterministic(
    pre: Array, post: Array, mask: Array, x: ColumnSummary, y: ColumnSummary
) -> Array:
    """Tell which columns of `post` are affine in `pre`, or follow one of its columns."""
    rows, valid = thin_rows(mask)
    z = (pre[rows] - x.centre[None]) / x.spread[None]

    def typical(residual: Array, real: Array) -> Array:
        return sorted_quantile(masked_sort(xp.abs(residual), real), real.sum(), 0.9)

    def off_neighbours(u: Array, v: Array) -> Array:
        order = xp.argsort(xp.where(valid, u, np.inf))
        u, v = u[order], v[order]
        # A repeated row lies exactly between its copies, which says nothing unless rows are few.
        is_new = xp.append(True, (xp.diff(u) != 0) | (xp.diff(v) != 0)) & valid[order]
        kept = xp.where(is_new.sum() < MIN_JUMPS, valid[order], is_new)
        order, n_kept = xp.argsort(~kept), kept.sum()
        u, v = u[order], v[order]
        span = u[2:] - u[:-2]
        share = xp.where(span > 0, (u[1:-1] - u[:-2]) / span, 0.5)
        between = v[:-2] + share * (v[2:] - v[:-2])
        return typical(v[1:-1] - between, xp.arange(2, len(u)) < n_kept)

    def noise(v: Array) -> Array:
        least = xp.vmap(off_neighbours, (1, None))(z, v).min()
        if z.shape[1] == 1:
            return least
        design = xp.where(valid[:, None], xp.column_stack([xp.ones_like(v), z]), 0)
        slopes = xp.least_squares(design, xp.where(valid, v, 0))
        return xp.fmin(least, typical(v - (design * slopes[None]).sum(axis=1), valid))

    # Only fine rounding counts: a coarse step can hide real noise, and it keeps spikes away itself.
    rounding = xp.where(y.step < 0.05 * y.spread, 0.75 * y.step, 0)
    rounding += 2 * xp.finfo(post.dtype).eps * xp.abs(y.centre)
    return xp.vmap(noise, 1)(post[rows] - y.centre[None]) <= 1e-4 * y.spread + rounding


def seems_deterministic(pre: Array, post: Array, mask: Array, n_rows: Array | int) -> Array:
    """Tell from a few of the first rows whether a column of `post` has no density, cheaply."""
    if len(mask) < MIN_JUMPS:
        return xp.zeros((), bool)
    places = xp.arange(min(len(mask), _GLANCE_ROWS))
    rows = (places * xp.maximum(n_rows / len(places), 1)).astype(int)
    pre, post, mask = xp.stop_gradient((pre[rows], post[rows], mask[rows] & (rows < n_rows)))

    def summarized(states: Array) -> tuple[Array, ColumnSummary]:
        first = states[xp.argmax(mask)]
        states = xp.where(mask[:, None], states, first[None])
        spread = xp.vmap(masked_median, (1, None))(abs(states - first[None]), mask)
        spread = xp.maximum(spread, xp.finfo(states.dtype).tiny)
        return states, ColumnSummary(first, spread, first, first, 0 * first, mask)

    (pre, x), (post, y) = summarized(pre), summarized(post)
    return _is_deterministic(pre, post, mask, x, y).any() & (mask.sum() >= MIN_JUMPS)


def diagnose(
    pre: Array, post: Array, mask: Array, x: ColumnSummary, y: ColumnSummary, finite: Array
) -> Array:
    """Return the `FitStatus` of each column of `post`."""
    deterministic = _is_deterministic(*xp.stop_gradient((pre, post, mask, x, y)))
    first = post[xp.argmax(mask)]
    constant = ((post == first[None]) | ~mask[:, None]).all(axis=0)
    conditions = [~finite, mask.sum() < MIN_JUMPS, constant, deterministic]
    codes = list(map(int, FitStatus))[1 : 1 + len(conditions)]
    return xp.select(xp.broadcast_arrays(*conditions), codes).astype(np.int32)


def refuse_deterministic(statuses: Array, shape: tuple[int, ...]) -> None:
    """Raise if concrete `statuses` show a jump with no density; `tunable_jumps` caught the rest."""
    if is_concrete(statuses):
        for axis in np.flatnonzero(np.asarray(statuses) == FitStatus.DETERMINISTIC):
            raise without_density(column_names("post", shape)[axis])


def without_density(column: str) -> ValueError:
    return ValueError(
        f"the jump is deterministic: {column} is a function of pre, up to rounding, so it has no "
        "transition density to estimate"
    )
