"""Kernel sums on a grid, in which each jump adds only to the window that its kernel covers.

A window is added a tile at a time. Tiles have a fixed shape and the loops run as often as the
widest window needs, so the work follows the bandwidth though the bandwidth is traced.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.placement import n_shards
from jaxpdmp.estimation.points import GridAxis
from jaxpdmp.kernels import BY_NAME, Kernel, uniform

# LLVM vectorizes a loop over 24 points, and leaves one over 16 unrolled and four times as slow.
_NATIVE_COLUMNS = 24
_NATIVE_BYTES = 384  # of a tile: XLA makes native code of a loop whose body touches under 1 kB
_ALIGNMENT = 8  # so that tiles never overlap within a vector, which would stall the processor
_SCATTER_COLUMNS = 16 if jax.__version_info__ >= (0, 12) else 8  # what XLA handles at once


class Tiling(NamedTuple):
    """A tile's length on each axis, and whether a native loop adds it, or a scatter."""

    shape: tuple[int, ...]
    is_native: bool


def choose_tiling(
    kernel: Kernel, n_axes: int, on_cpu: bool, weight: Array, *inputs: object
) -> Tiling:
    """Choose the native loop for a kernel that is cheap and continuous, on a single CPU device."""
    is_cheap = kernel in BY_NAME.values() and kernel != uniform
    is_native = is_cheap and on_cpu and n_shards(weight, inputs) == 1
    rows = _NATIVE_BYTES // (_NATIVE_COLUMNS * weight.dtype.itemsize)
    last = (rows, _NATIVE_COLUMNS) if is_native else (_SCATTER_COLUMNS,)
    return Tiling(((1,) * n_axes + last)[-n_axes:], is_native)


class Window(NamedTuple):
    """On one axis of the grid, `n_tiles` from node `first[j]` cover jump j's kernel."""

    first: Array
    n_tiles: Array
    axis: GridAxis
    values: Array
    scales: tuple[Array, ...]
    kernel: Callable[[Array], Array]

    def heights(self, arguments: list[Array]) -> Array:
        return functools.reduce(jnp.multiply, map(self.kernel, arguments))

    def arguments(self, nodes: Array) -> list[Array]:
        """Return the kernel's argument for each scale, at nodes of shape (jumps, ...)."""
        axes = tuple(range(1, nodes.ndim))
        offsets = jnp.expand_dims(self.values, axes) - self.axis.at(nodes)
        return [offsets * jnp.expand_dims(scale, axes) for scale in self.scales]


def window_on_axis(
    radius: float,
    kernel: Callable[[Array], Array],
    axis: GridAxis,
    values: Array,
    scales: tuple[Array, ...],
    is_live: Array,
    tile: int,
) -> Window:
    """Return the windows of these jumps, on an axis that is padded to whole tiles."""
    low, step, size = axis.low, axis.step, axis.size + -axis.size % tile
    alignment = _ALIGNMENT if tile == _NATIVE_COLUMNS else 1
    least = jnp.min(jnp.where(is_live, functools.reduce(jnp.maximum, scales), jnp.inf))
    rounding = 4 * jnp.finfo(values.dtype).eps * (size + jnp.abs(low / step))
    reach = radius / (least * jnp.abs(step)) + rounding
    nodes = jnp.where(least < jnp.inf, jnp.floor(2 * reach) + alignment, 0)
    n_tiles = jnp.ceil(jnp.fmin(nodes, size) / tile)
    # A window that would stick out of the grid slides back in; the kernel is zero on the excess.
    first = jnp.ceil((values - low) * (1 / step) - reach)
    first = jnp.where(first > 0, jnp.minimum(first, size - n_tiles * tile), 0).astype(jnp.int32)
    return Window(first & -alignment, n_tiles.astype(jnp.int32), axis, values, scales, kernel)


def add_windows(tiling: Tiling, total: Array, weight: Array, windows: list[Window]) -> Array:
    """Add each jump's window to `total`, whose axes are padded to whole tiles."""
    add = _add_natively if tiling.is_native else _add_by_scatter
    return add(tiling.shape, total, weight, windows)


def _corners(number: Array, shape: tuple[int, ...], windows: list[Window]) -> list[Array]:
    """Return, by axis, the first node of each jump's tile of this number."""
    corners = []
    for length, window in zip(shape, windows, strict=False):
        corners.append(window.first + lax.rem(number, window.n_tiles) * length)
        number = lax.div(number, window.n_tiles)
    return corners


def _add_by_scatter(
    shape: tuple[int, ...], total: Array, weight: Array, windows: list[Window]
) -> Array:
    *leading, last = windows
    layout = lax.ScatterDimensionNumbers((1,), (), (0,))

    def add_tile(tile: Array, cells: Array) -> Array:
        column = last.first + tile * shape[-1]
        nodes = column[:, None] + np.arange(shape[-1], dtype=np.int32)[None]
        heights = last.heights(last.arguments(nodes))

        def add_row(row: Array, cells: Array) -> Array:
            where, factor = column, weight
            for axis, node in enumerate(_corners(row, shape, leading)):
                where += node * math.prod(total.shape[axis + 1 :])
                factor *= leading[axis].heights(leading[axis].arguments(node))
            updates = factor[:, None] * heights
            return lax.scatter_add(cells, where[:, None], updates, layout, mode="promise_in_bounds")

        n_rows = jnp.int32(math.prod(window.n_tiles for window in leading))
        return lax.fori_loop(jnp.int32(0), n_rows, add_row, cells)

    return lax.fori_loop(jnp.int32(0), last.n_tiles, add_tile, total.ravel()).reshape(total.shape)


def _add_natively(
    shape: tuple[int, ...], total: Array, weight: Array, windows: list[Window]
) -> Array:
    """Add the tiles in a loop over jumps whose body is so small that XLA makes native code of it.

    A cell then takes 0.15 ns, and 0.7 by a scatter. The body must read no vector but the tile, or
    LLVM does not vectorize it. So it evaluates the kernel itself, from a few numbers a jump.
    """
    tile_shape, n_outer = shape[-2:], max(len(shape) - 2, 0)
    falls = [[w.axis.step * scale for scale in w.scales] for w in windows[n_outer:]]

    def add_tiles(number: Array, cells: Array) -> Array:
        corners, factor = _corners(number, shape, windows), weight
        at_corner = [window.arguments(c) for window, c in zip(windows, corners, strict=True)]
        for window, arguments in zip(windows[:n_outer], at_corner, strict=False):
            factor *= window.heights(arguments)
        row = sum(c * math.prod(total.shape[i + 1 : -1]) for i, c in enumerate(corners[:-1]))
        # JAX tests a signed index for a negative value, and an unsigned one for nothing.
        places = [jnp.uint32(place) for place in (row, corners[-1])[-len(tile_shape) :]]

        def add(j: Array, cells: Array) -> Array:
            place, tile, *lines = jax.tree.map(
                lambda array: lax.dynamic_index_in_dim(array, j, keepdims=False),
                (places, factor, at_corner[n_outer:], falls),
            )
            for axis, line in enumerate(zip(*lines, strict=True)):
                nodes = lax.broadcasted_iota(cells.dtype, tile_shape, axis)
                tile *= windows[n_outer + axis].heights(
                    [a - nodes * b for a, b in zip(*line, strict=True)]
                )
            tile += lax.dynamic_slice(cells, place, tile_shape)
            return lax.dynamic_update_slice(cells, tile, place)

        return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(weight)), add, cells)

    cells = total.reshape(-1, total.shape[-1]) if total.ndim > 1 else total
    n_tiles = math.prod(window.n_tiles for window in windows)
    return lax.fori_loop(jnp.int32(0), n_tiles, add_tiles, cells).reshape(total.shape)
