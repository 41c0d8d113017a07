"""Σⱼ weightⱼ × K((preⱼ − x)/wⱼ) × K((postⱼ − y)/wⱼ) at all x and y, by the faster of two routes."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.memory import working_bytes
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.estimation.points import Grid, Points, flat, grid_axes
from jaxpdmp.estimation.windows import add_windows, choose_tiling, window_on_axis
from jaxpdmp.jaxtools.batching import bounded_call
from jaxpdmp.kernels import Kernel

METHODS = ("auto", "window", "matmul")

_MAX_CPU_GROUP_ROWS = 4096  # jumps handled together, so that their kernel values stay in cache
_MAX_GROUP_ROWS = 2**20  # on an accelerator, where that many are well worth a kernel launch
# In the time of one tile, the matrix product fills so many cells, or evaluates so many heights.
_CELLS_PER_TILE = 256
_HEIGHTS_PER_TILE = 8
_POINTS_PER_WINDOW = 8  # of a grid, at which it pays to add a window of it for a listed point


@pytree
class Factor:
    """For jump j at a point: the product of K((valuesⱼ − point) × s[j]) over axes and scales s.

    `values` and each of the `scales`, which are inverse bandwidths, have shape (jumps, d). On the
    axis of its `moment`, if it has one, u K(u) stands for K(u).
    """

    points: Points
    values: Array
    scales: tuple[Array, ...]
    moment: int | None = static(default=None)

    def on_axis(self, kernel: Kernel, axis: int) -> Callable[[Array], Array]:
        return (
            (lambda u: kernel(u) * u.clip(-kernel.radius, kernel.radius))
            if axis == self.moment
            else kernel
        )


def kernel_sum(
    weight: Array, factors: list[Factor], kernel: Kernel, method: str, n_rows: Array | None = None
) -> Array:
    """Sum over jumps the weighted outer product of one or two factors.

    The result has an axis a factor, over that factor's flattened points. If the weights are zero
    past `n_rows`, saying so saves their time, but leaves no reverse derivative.
    """
    by_matmul = functools.partial(_sum_by_matmul, kernel)
    listed = [i for i, factor in enumerate(factors) if not isinstance(factor.points, Grid)]
    by_windows = functools.partial(_sum_by_windows, kernel, method)
    if listed:
        by_windows = functools.partial(_sum_by_points, by_windows, listed[0])
    sizes = _sizes(factors)
    is_short = len(listed) < len(factors) and all(
        0 < sizes[i] * _POINTS_PER_WINDOW <= sizes[1 - i] for i in listed
    )
    if method == "matmul" or not is_short:
        return by_matmul(weight, factors, n_rows)
    # On accelerators scatter-add is slow and its order, hence its rounding, is not repeatable. But
    # if windows are asked for it must serve: a loop over jumps would launch a kernel for each.
    other = by_matmul if method == "auto" else functools.partial(_sum_by_windows, kernel, "scatter")
    return lax.platform_dependent(weight, factors, n_rows, cpu=by_windows, default=other)


def _max_values() -> int:
    """Return how many numbers one array of a group may hold: 8 MB of float32 on a CPU."""
    return working_bytes() // 16


def group_rows(n_points: int) -> int:
    """Return how many jumps to take at once, if each has a kernel value at so many points."""
    most = _MAX_CPU_GROUP_ROWS if jax.default_backend() == "cpu" else _MAX_GROUP_ROWS
    return min(most, 1 << max(16, _max_values() // max(n_points, 1)).bit_length() - 1)


def _sizes(factors: list[Factor]) -> list[int]:
    return [math.prod(factor.points.shape) for factor in factors]


def _fold(
    add: Callable[..., Array],
    total: Array,
    weight: Array,
    factors: list[Factor],
    n_rows: Array | None,
) -> Array:
    """Feed the jumps to `add(total, weight, factors)`, a few at a time."""
    n_groups = -(-len(weight) // group_rows(sum(_sizes(factors))))
    rows = -(-len(weight) // n_groups)
    rows += -rows % _n_parts(rows, math.prod(_sizes(factors)))

    def grouped(array: Array, mode: str) -> Array:
        padding = [(0, n_groups * rows - len(array))] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode).reshape(n_groups, rows, *array.shape[1:])

    def step(total: Array, group: Any) -> Array:
        weight, columns = group
        parts = [
            replace(f, values=values, scales=scales)
            for f, (values, scales) in zip(factors, columns, strict=True)
        ]
        return add(total, weight, parts)

    columns = jax.tree.map(lambda a: grouped(a, "edge"), [(f.values, f.scales) for f in factors])
    groups = grouped(weight, "constant"), columns
    if n_rows is None:
        return lax.scan(lambda total, group: (step(total, group), None), total, groups)[0]
    return lax.fori_loop(
        0, -(-n_rows // rows), lambda i, now: step(now, jax.tree.map(lambda a: a[i], groups)), total
    )


def _matrix(kernel: Kernel, factor: Factor) -> Array:
    """Return a factor at every point and jump. Jumps come last, since points can be few."""
    points = flat(factor.points, factor.values.dtype)
    heights = [
        factor.on_axis(kernel, axis)(
            (factor.values[:, axis][None] - points[:, axis][:, None]) * scale[:, axis][None]
        )
        for axis in range(points.shape[1])
        for scale in factor.scales
    ]
    return functools.reduce(jnp.multiply, heights)


def _product(kernel: Kernel, weight: Array, factors: list[Factor]) -> Array:
    left, *right = (_matrix(kernel, factor) for factor in factors)
    left *= weight[None]
    if not right:
        return left.sum(axis=1)
    # An accelerator's long group is cut into parts, which keeps float32's digits and fills its
    # cores where the grid would not. Any lower precision would let it round the factors to TF32.
    n_parts = math.gcd(len(weight), _n_parts(len(weight), len(left) * len(right[0])))
    parts = (matrix.reshape(len(matrix), n_parts, -1) for matrix in (left, right[0]))
    return jnp.einsum("xpj,ypj->pxy", *parts, precision=lax.Precision.HIGHEST).sum(axis=0)


def _n_parts(n_rows: int, n_cells: int) -> int:
    """Return a power of two: the parts of so many rows whose products fit in memory together."""
    most = min(n_rows // _MAX_CPU_GROUP_ROWS, _max_values() // max(n_cells, 1))
    return 1 << max(most, 1).bit_length() - 1


def _sum_by_matmul(
    kernel: Kernel, weight: Array, factors: list[Factor], n_rows: Array | None
) -> Array:
    product = jax.checkpoint(functools.partial(_product, kernel))
    zeros = jnp.zeros(_sizes(factors), weight.dtype)
    return _fold(lambda total, *group: total + product(*group), zeros, weight, factors, n_rows)


def _sum_by_points(
    on_grids: Callable[..., Array],
    listed: int,
    weight: Array,
    factors: list[Factor],
    n_rows: Array | None,
) -> Array:
    """Take each point of the `listed` factor in turn, as a grid of one point."""

    def at(point: Array) -> Array:
        own = replace(factors[listed], points=Grid(point, point, 1))
        return on_grids(weight, [own if i == listed else f for i, f in enumerate(factors)], n_rows)

    sums = lax.map(at, flat(factors[listed].points, weight.dtype))
    return jnp.moveaxis(sums.reshape(len(sums), -1), 0, listed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sum_by_windows(
    kernel: Kernel, method: str, weight: Array, factors: list[Factor], n_rows: Array | None
) -> Array:
    """Touch only each jump's window; for "auto", only while that beats the matrix product."""
    shape = [size for factor in factors for size in factor.points.shape]
    tiling = choose_tiling(kernel, len(shape), method != "scatter", weight, factors)
    padding = [(0, -size % tile) for size, tile in zip(shape, tiling.shape, strict=True)]

    def add(total: Array, weight: Array, factors: list[Factor]) -> Array:
        axes = [
            (f.on_axis(kernel, i), axis, f.values[:, i], tuple(scale[:, i] for scale in f.scales))
            for f in factors
            for i, axis in enumerate(grid_axes(f.points, weight.dtype))  # type: ignore[arg-type]
        ]
        windows = [
            window_on_axis(kernel.radius, *axis, weight != 0, tile)
            for axis, tile in zip(axes, tiling.shape, strict=True)
        ]
        if method != "auto" or len(factors) == 1:
            return add_windows(tiling, total, weight, windows)
        matmul_cost = (
            math.prod(shape) // _CELLS_PER_TILE + sum(_sizes(factors)) // _HEIGHTS_PER_TILE
        )
        wide = math.prod(window.n_tiles for window in windows) > matmul_cost

        def add_product(turn: Array, total: Array) -> Array:
            # `turn` is zero. Without it XLA hoists the product out of the loop, and is 15 × slower.
            same = [replace(f, values=f.values + turn.astype(total.dtype)) for f in factors]
            product = _product(kernel, weight, same).reshape(shape)
            return total + jnp.pad(product, padding)

        # A loop of no or one turn, since on a mesh `cond` would run both routes.
        total = lax.fori_loop(jnp.int32(0), jnp.int32(wide), add_product, total)
        windows[-1] = windows[-1]._replace(n_tiles=jnp.where(wide, 0, windows[-1].n_tiles))
        return add_windows(tiling, total, weight, windows)

    def run(weight: Array, factors: list[Factor], n_rows: Array | None) -> Array:
        zeros = jnp.pad(jnp.zeros(shape, weight.dtype), padding)
        total = _fold(add, zeros, weight, factors, n_rows)
        return total[tuple(map(slice, shape))].reshape(_sizes(factors))

    # These loops are quick for one path and slow for a batch, so `vmap` takes paths in turn.
    return bounded_call(run, weight, factors, n_rows, max_bytes=0)


@_sum_by_windows.defjvp
def _differentiate_by_matmul(kernel: Kernel, _: str, primals: object, tangents: object) -> Any:
    # Loops of traced length have no reverse derivative.
    return jax.jvp(functools.partial(_sum_by_matmul, kernel), primals, tangents)
