"""Kernel sums on a grid by XLA's scatter, in which each jump adds only to its own window.

A window is added a tile at a time. Tiles have a fixed length and the loops run as often as the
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

from jaxpdmp.estimation.points import GridAxis

TILE = 16 if jax.__version_info__ >= (0, 12) else 8  # nodes that XLA handles at once


class Window(NamedTuple):
    """On one axis of the grid, `n_tiles` from node `first[j]` cover jump j's kernel."""

    first: Array
    n_tiles: Array
    axis: GridAxis
    values: Array
    scales: tuple[Array, ...]
    kernel: Callable[[Array], Array]

    def heights(self, nodes: Array) -> Array:
        """Return the product of the kernel's heights, at nodes of shape (jumps, ...)."""
        axes = tuple(range(1, nodes.ndim))
        offsets = jnp.expand_dims(self.values, axes) - self.axis.at(nodes)
        each = [self.kernel(offsets * jnp.expand_dims(scale, axes)) for scale in self.scales]
        return functools.reduce(jnp.multiply, each)


def reach_in_nodes(radius: float, axis: GridAxis, scale: Array) -> Array:
    """Return the half-width of a window in steps of a grid, with room for rounding."""
    rounding = 4 * jnp.finfo(scale.dtype).eps * (axis.size + jnp.abs(axis.low / axis.step))
    return radius / (scale * jnp.abs(axis.step)) + rounding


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
    size = axis.size + -axis.size % tile
    least = jnp.min(jnp.where(is_live, functools.reduce(jnp.maximum, scales), jnp.inf))
    reach = reach_in_nodes(radius, axis, least)
    nodes = jnp.where(least < jnp.inf, jnp.floor(2 * reach) + 1, 0)
    n_tiles = jnp.ceil(jnp.fmin(nodes, size) / tile)
    # A window that would stick out of the grid slides back in; the kernel is zero on the excess.
    first = jnp.ceil((values - axis.low) * (1 / axis.step) - reach)
    first = jnp.where(first > 0, jnp.minimum(first, size - n_tiles * tile), 0).astype(jnp.int32)
    return Window(first, n_tiles.astype(jnp.int32), axis, values, scales, kernel)


def add_windows(total: Array, weight: Array, windows: list[Window]) -> Array:
    """Add each jump's window to `total`, whose last axis is padded to whole tiles."""
    *leading, last = windows
    layout = lax.ScatterDimensionNumbers((1,), (), (0,))

    def add_tile(tile: Array, cells: Array) -> Array:
        column = last.first + tile * TILE
        heights = last.heights(column[:, None] + np.arange(TILE, dtype=np.int32)[None])

        def add_row(row: Array, cells: Array) -> Array:
            where, factor = column, weight
            for axis, window in enumerate(leading):
                node = window.first + lax.rem(row, window.n_tiles)
                row = lax.div(row, window.n_tiles)
                where += node * math.prod(total.shape[axis + 1 :])
                factor *= window.heights(node)
            updates = factor[:, None] * heights
            return lax.scatter_add(cells, where[:, None], updates, layout, mode="promise_in_bounds")

        n_rows = jnp.int32(math.prod(window.n_tiles for window in leading))
        return lax.fori_loop(jnp.int32(0), n_rows, add_row, cells)

    return lax.fori_loop(jnp.int32(0), last.n_tiles, add_tile, total.ravel()).reshape(total.shape)
