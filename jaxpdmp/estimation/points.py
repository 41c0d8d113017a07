"""Where an estimate is asked for: a regular grid, or any array of points."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpdmp.base.checks import as_array, cast, check_count, check_finite
from jaxpdmp.base.memory import check_table
from jaxpdmp.base.pytree import is_concrete, pytree, static


@pytree
class Grid:
    """Evenly spaced points, like those of `linspace`, in one dimension or several.

    Estimates on a grid are faster on a CPU than at the same points in an array.

    Attributes:
        low, high: the first and the last point. Sequences give a grid in d dimensions.
        size: the number of points, or their number on each axis.

    Example:
        >>> import jaxpdmp as pdmp
        >>> pdmp.Grid(0.0, 1.0, 3).points.tolist()
        [0.0, 0.5, 1.0]
        >>> pdmp.Grid((0, 0), (1, 2), (4, 5)).points.shape
        (4, 5, 2)
    """

    low: Any
    high: Any
    size: Any = static()

    def __post_init__(self) -> None:
        ends = as_array("low", self.low), as_array("high", self.high)
        shapes = {*(end.shape for end in ends), np.shape(self.size)} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                "a Grid's low, high and size must be numbers, or have an entry an axis; "
                f"got {self.low}, {self.high} and {self.size}"
            )
        if shapes:
            sizes = np.broadcast_to(self.size, shapes.pop()).tolist()
            vars(self).update(low=ends[0], high=ends[1])
            vars(self)["size"] = tuple(check_count("a Grid's size", n) for n in sizes)
        else:
            vars(self)["size"] = check_count("a Grid's size", self.size)
        if is_concrete(ends):
            low, high = np.asarray(ends[0]), np.asarray(ends[1])
            empty = (low == high) & (np.asarray(self.size) > 1)
            if not (np.isfinite(low) & np.isfinite(high)).all() or empty.any():
                raise ValueError(f"a Grid needs two distinct, finite ends; got {low} and {high}")

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return self.size if isinstance(self.size, tuple) else (self.size,)

    @property
    def points(self) -> Array:
        """The points, of shape `(size,)` or `(*size, d)`."""
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(self.low, self.high, 1.0)
        check_table(dtype, self, arrays=3 * len(self.shape))
        points = jax.block_until_ready(flat(self, dtype))
        return points.reshape(*self.shape, -1) if isinstance(self.size, tuple) else points[:, 0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.points, dtype)

    def __jax_array__(self) -> Array:
        return self.points

    def __len__(self) -> int:
        return self.shape[0]


@pytree
class Scattered:
    """Points of shape (M, d), with the batch shape that the user gave them."""

    values: Any
    shape: tuple[int, ...] = static()


Points = Grid | Scattered
PointsLike = Grid | ArrayLike


def as_points(name: str, points: PointsLike, state_shape: tuple[int, ...], dtype: Any) -> Points:
    """Check that `points` are states of the given shape."""
    dim = math.prod(state_shape)
    if isinstance(points, Grid):
        if len(points.shape) != dim:
            raise ValueError(
                f"{name} is a Grid in {len(points.shape)} dimensions, but the states have {dim}; "
                "give its low, high and size an entry an axis"
            )
        return points
    values = cast(as_array(name, points), dtype)
    if state_shape and values.shape[-1:] == state_shape:
        shape = values.shape[:-1]
    elif dim == 1:
        shape = values.shape
    else:
        raise ValueError(f"{name} must have shape (..., {dim}), as states do; got {values.shape}")
    values = values.reshape(math.prod(shape), dim)
    check_finite(name, values)
    return Scattered(values, shape)


class GridAxis(NamedTuple):
    """One axis of a grid."""

    low: Array
    high: Array
    step: Array
    size: int

    def at(self, nodes: Array) -> Array:
        """Return the points of these numbers, counted from the nearer end to halve rounding."""
        is_late = 2 * nodes > self.size
        steps = jnp.where(is_late, nodes - (self.size - 1), nodes).astype(self.step.dtype)
        return jnp.where(is_late, self.high, self.low) + steps * self.step


def grid_axes(grid: Grid, dtype: DTypeLike) -> list[GridAxis]:
    """Return the axes of a grid. One of a single point has a step of one."""
    dim = len(grid.shape)
    low, high = (jnp.broadcast_to(jnp.asarray(end, dtype), dim) for end in (grid.low, grid.high))
    gaps = np.array(grid.shape) - 1
    step = jnp.where(gaps > 0, (high - low) / np.maximum(gaps, 1).astype(dtype), 1)
    return [GridAxis(low[i], high[i], step[i], size) for i, size in enumerate(grid.shape)]


def flat(points: Points, dtype: DTypeLike) -> Array:
    """Return the points as an array of shape (M, d)."""
    if isinstance(points, Scattered):
        return jnp.asarray(points.values, dtype)
    pairs = zip(grid_axes(points, dtype), jnp.indices(points.shape), strict=True)
    return jnp.stack([axis.at(nodes.ravel()) for axis, nodes in pairs], axis=1)


def first_point(points: Points, dtype: DTypeLike) -> Array:
    """Return the first of the points, of shape (d,); zeros if there are none."""
    if isinstance(points, Grid):
        return jnp.stack([axis.low for axis in grid_axes(points, dtype)])
    return jnp.asarray(points.values[:1], dtype).sum(axis=0)
