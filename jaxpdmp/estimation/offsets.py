"""States far from zero: an offset comes off on the host, before float32 rounds their detail away.

A kernel sum depends on differences alone, so the same offset comes off the points and the data.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import FLOAT64, as_array, cast, median_and_spread
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.points import Grid, PointsLike
from jaxpdmp.jaxtools.chunks import array_module

# Of a half-width, for a step of the type. Up to the first, no offset is worth taking off; at the
# second, the lattice of rounded states puts a ripple of about 1% on a kernel sum.
_NEGLIGIBLE_STEP = 1e-4
_MAX_STEP = 0.25


def narrowest(bandwidth: Bandwidth) -> dict[str, Any]:
    """Return the narrowest first half-width on each axis of `pre` and of `post`."""
    lib = array_module(bandwidth)
    return {"pre": lib.minimum(bandwidth.v1, bandwidth.w1), "post": bandwidth.w1_post}


def is_blurred(states: Any, width: Any) -> Any:
    """Tell which states, whose axes come last, their type rounds too coarsely for a half-width."""
    width = width.reshape((1,) * (states.ndim - 1) + (-1,))
    return (abs(states) * float(np.finfo(states.dtype).eps) > _MAX_STEP * width).any(axis=-1)


def recentred(name: str, points: PointsLike, width: Any) -> tuple[PointsLike, np.ndarray]:
    """Return points less an offset, and that offset. It is zero, or that of the nearest to zero."""
    dtype, dim = width.dtype, len(width)
    none, is_grid = np.zeros(dim, dtype), isinstance(points, Grid)
    if dtype.itemsize == 8 or not is_concrete(points):
        return points, none
    given: Any = (points.low, points.high) if is_grid else as_array(name, points)  # type: ignore[union-attr]
    values = np.array(np.broadcast_arrays(*given) if is_grid else given, float)
    if not values.size:
        return points, none
    rows = np.broadcast_to(values.reshape(2, -1), (2, dim)) if is_grid else values.reshape(-1, dim)
    is_known, eps = is_concrete(width), np.finfo(dtype).eps
    if is_known and abs(rows).max() * eps <= _NEGLIGIBLE_STEP * np.min(width):
        return points, none
    offset = np.clip(0, rows.min(axis=0), rows.max(axis=0)).astype(dtype)
    if is_known:
        offset *= abs(offset) * eps > _NEGLIGIBLE_STEP * np.asarray(width)
        sizes = np.sort(abs(rows - offset[None]), axis=0)
        typical = sizes.mean(axis=0) if is_grid else sizes[(len(rows) - 1) // 2]
        if is_blurred(typical.astype(dtype), np.asarray(width)):
            raise ValueError(
                f"{name} spans {typical.max():.3g}, over which {dtype} cannot resolve a bandwidth "
                f"of {np.min(width):.2g}; take a part of the points at a time, or {FLOAT64}"
            )
    if not offset.any():
        return points, none
    rows = rows - offset[None]
    if isinstance(points, Grid):
        low, high = rows if isinstance(points.size, tuple) else rows[:, 0]
        return Grid(low, high, points.size), offset
    return rows.reshape(values.shape), offset


def less_offset(name: str, states: AnyArray, offset: AnyArray, width: Any) -> Any:
    """Take an offset off states of shape (N, d). Those that were rounded already are refused."""
    if states.shape[1:] != offset.shape:  # which the caller refuses
        return states
    wide = cast(states, offset.dtype if isinstance(states, Array) else np.dtype(float))
    is_coarse = states.dtype.kind == "f" and states.dtype.itemsize < 8
    is_lost = (is_coarse or isinstance(states, Array)) and is_blurred(offset, width)
    if not is_concrete(states, is_lost):
        return array_module(states, is_lost).where(is_lost, np.nan, wide - offset[None])
    if is_lost:
        raise ValueError(
            f"{name} comes in {states.dtype}, which near {np.abs(offset).max():.6g} is too coarse "
            f"for a bandwidth of {np.min(width):.2g}; give it in NumPy's float64, or {FLOAT64}"
        )
    return wide - (offset if isinstance(states, Array) else np.asarray(offset))[None]


def less_median(_: str, states: AnyArray) -> Any:
    """Centre wide states on the host, if they lie far from zero beside their spread."""
    if not isinstance(states, np.ndarray) or states.dtype == np.float32:
        return states
    wide = cast(states, np.dtype(float))
    middle, spread = median_and_spread(wide)
    is_far = abs(middle) * np.finfo(np.float32).eps > _NEGLIGIBLE_STEP * spread
    return wide - (middle * is_far)[None] if is_far.any() else wide
