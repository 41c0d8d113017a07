"""Σⱼ weightⱼ × K((preⱼ − x)/wⱼ) × K((postⱼ − y)/wⱼ) at all x and y, as XLA computes it."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.memory import working_bytes
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.estimation.points import Grid, Points, flat, grid_axes
from jaxpdmp.estimation.windows import TILE, Window, add_windows, window_on_axis
from jaxpdmp.jaxtools.batching import bounded_call
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats import compensated

METHODS = ("auto", "window", "matmul")
_MAX_CPU_GROUP_ROWS = 4096  # jumps handled together, so that their kernel values stay in cache
_MAX_GROUP_ROWS = 2**20  # on an accelerator, where that many are well worth a kernel launch
# In the time of one tile, the matrix product fills so many cells, or evaluates so many heights.
_CELLS_PER_TILE = 256
_HEIGHTS_PER_TILE = 8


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


class Term(NamedTuple):
    """For each jump, a weight times the outer product of one or two factors."""

    weight: Array
    factors: list[Factor]


TermsOf = Callable[[Array, Any], dict[str, Term]]  # of some rows, from their numbers and values
Span = tuple[Array | int, Array | int]  # the first row, and the one after the last


def scan_sums(
    terms_of: TermsOf, rows: Any, span: Span | None, kernel: Kernel, method: str
) -> dict[str, Array]:
    """Sum each term over the rows, a group at a time, into compensated totals.

    A sum has an axis a factor, over that factor's flattened points. A `span` saves the time of the
    other rows, but leaves no reverse derivative.
    """
    length = len(jax.tree.leaves(rows)[0])
    first, end = span or (0, length)
    like = jax.eval_shape(terms_of, jnp.arange(length), rows)
    most = group_rows(max(sum(_sizes(term.factors)) for term in like.values()))
    size = math.ceil(length / math.ceil(length / most))

    @jax.checkpoint
    def group_sums(group: Array) -> dict[str, Array]:
        # The last group reaches back over rows already added, which saves padding a copy.
        start = jnp.minimum(begin := first + group * size, length - size)
        numbers = start + jnp.arange(size)
        own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows)
        is_new = (numbers >= begin) & (numbers < end)
        return {
            name: _sum(kernel, method, jnp.where(is_new, weight, 0), factors)
            for name, (weight, factors) in terms_of(numbers, own).items()
        }

    def add(group: Array, sums: dict[str, tuple[Array, Array]]) -> dict[str, tuple[Array, Array]]:
        return {name: compensated.add(*sums[name], a) for name, a in group_sums(group).items()}

    if size == length:
        return group_sums(jnp.zeros((), int))
    zeros = {name: (jnp.zeros(_sizes(t.factors), t.weight.dtype),) * 2 for name, t in like.items()}
    sums = lax.fori_loop(0, -((first - end) // size), add, zeros)
    return {name: total + error for name, (total, error) in sums.items()}


def _sum(kernel: Kernel, method: str, weight: Array, factors: list[Factor]) -> Array:
    by_matmul = functools.partial(_product, kernel)
    if method == "matmul" or not all(isinstance(factor.points, Grid) for factor in factors):
        return by_matmul(weight, factors)
    by_windows = functools.partial(_sum_by_windows, kernel, method)
    if method == "window":
        return by_windows(weight, factors)
    # On accelerators scatter-add is slow and its order, hence its rounding, is not repeatable.
    return lax.platform_dependent(weight, factors, cpu=by_windows, default=by_matmul)


def _max_values() -> int:
    """Return how many numbers one array of a group may hold: 8 MB of float32 on a CPU."""
    return working_bytes() // 16


def group_rows(n_points: int) -> int:
    """Return how many jumps to take at once, if each has a kernel value at so many points."""
    most = _MAX_CPU_GROUP_ROWS if jax.default_backend() == "cpu" else _MAX_GROUP_ROWS
    return min(most, 1 << max(16, _max_values() // max(n_points, 1)).bit_length() - 1)


def _sizes(factors: list[Factor]) -> list[int]:
    return [math.prod(factor.points.shape) for factor in factors]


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
    n_cells = max(len(left) * len(right[0]), 1)
    most = min(len(weight) // _MAX_CPU_GROUP_ROWS, _max_values() // n_cells)
    n_parts = 1 << max(most, 1).bit_length() - 1
    padded = (jnp.pad(a, ((0, 0), (0, -len(weight) % n_parts))) for a in (left, right[0]))
    parts = (a.reshape(len(a), n_parts, a.shape[1] // n_parts) for a in padded)
    return jnp.einsum("xpj,ypj->pxy", *parts, precision=lax.Precision.HIGHEST).sum(axis=0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sum_by_windows(kernel: Kernel, method: str, weight: Array, factors: list[Factor]) -> Array:
    """Touch only each jump's window; for "auto", only while that beats the matrix product."""
    shape = [size for factor in factors for size in factor.points.shape]
    tiles, padded = [1] * (len(shape) - 1) + [TILE], [*shape[:-1], shape[-1] + -shape[-1] % TILE]

    def summed(weight: Array, factors: list[Factor]) -> Array:
        axes = [
            (f.on_axis(kernel, i), axis, f.values[:, i], tuple(scale[:, i] for scale in f.scales))
            for f in factors
            for i, axis in enumerate(grid_axes(f.points, weight.dtype))  # type: ignore[arg-type]
        ]
        windows = [
            window_on_axis(kernel.radius, *axis, weight != 0, tile)
            for axis, tile in zip(axes, tiles, strict=True)
        ]

        def scattered(windows: list[Window]) -> Array:
            cells = add_windows(jnp.zeros(padded, weight.dtype), weight, windows)
            return cells[..., : shape[-1]].reshape(_sizes(factors))

        if method != "auto" or len(factors) == 1:
            return scattered(windows)
        matmul_cost = (
            math.prod(shape) // _CELLS_PER_TILE + sum(_sizes(factors)) // _HEIGHTS_PER_TILE
        )
        wide = math.prod(window.n_tiles for window in windows) > matmul_cost

        def product(turn: Array, zeros: Array) -> Array:
            # `turn` is zero. Without it XLA hoists the product out of the loop, and is 15 × slower.
            same = [replace(f, values=f.values + turn.astype(zeros.dtype)) for f in factors]
            return _product(kernel, weight, same)

        last = windows[-1]._replace(n_tiles=jnp.where(wide, 0, windows[-1].n_tiles))
        # A loop of no or one turn, since on a mesh `cond` would run both routes.
        return lax.fori_loop(
            jnp.int32(0), jnp.int32(wide), product, scattered([*windows[:-1], last])
        )

    # These loops are quick for one path and slow for a batch, so `vmap` takes paths in turn.
    return bounded_call(summed, weight, factors, max_bytes=0)


@_sum_by_windows.defjvp
def _differentiate_by_matmul(kernel: Kernel, _: str, primals: object, tangents: object) -> Any:
    # Loops of traced length have no reverse derivative.
    return jax.jvp(functools.partial(_product, kernel), primals, tangents)
