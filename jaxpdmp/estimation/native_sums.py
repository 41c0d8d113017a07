"""Kernel sums by a native kernel, in which each jump adds only to the points within its windows.

Listed points are sorted by their first coordinate, and a window is a range of that alone.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpdmp.estimation.kernel_sum import Factor, Span, Term, TermsOf, scan_sums
from jaxpdmp.estimation.points import Grid, GridAxis, Points, Scattered, flat, grid_axes
from jaxpdmp.estimation.windows import reach_in_nodes
from jaxpdmp.jaxtools.batching import bounded_call
from jaxpdmp.kernels import Kernel
from jaxpdmp.native.outer_sums import Window, outer_sums

MAX_TERMS = 32_768  # that are summed from zero, so float32 never adds a small term to a large total
_MAX_COMPARED = 64  # listed points, among which comparing with all is quicker than bisection


class _Lattice(NamedTuple):
    """Points as the product of some axes' nodes, each of shape (coordinates, size)."""

    nodes: list[Array]
    axes: list[GridAxis] | None  # of a grid
    ranks: Array | None  # of listed points among the nodes


def _lattice(points: Points, dtype: Any) -> _Lattice:
    if isinstance(points, Grid):
        axes = grid_axes(points, dtype)
        return _Lattice([axis.at(jnp.arange(axis.size))[None] for axis in axes], axes, None)
    listed = flat(points, dtype)
    order = jnp.argsort(listed[:, 0])
    return _Lattice([listed[order].T], None, jnp.argsort(order))


def _entry(kernels: list[Callable[[Array], Array]], *given: Any) -> Array:
    """Return the weight, if there is one, times the kernels' heights at a node."""
    weights, values, scales, node = given
    heights = [
        kernel((values[i] - node[i]) * scale[i])
        for i, kernel in enumerate(kernels)
        for scale in scales
    ]
    return functools.reduce(jnp.multiply, [*heights, *weights])


def _windows(
    kernel: Kernel, lattice: _Lattice, factor: Factor, weight: Array, is_weighted: bool
) -> list[Window]:
    """Return one jump's windows. They are those of the first scale, which sums can share."""
    (values,), scales = factor.values, [scale[0] for scale in factor.scales]
    kernels = [factor.on_axis(kernel, i) for i in range(len(values))]

    def window(first: Array, count: Array, own: slice) -> Window:
        weights = [weight] if is_weighted and not own.start else []
        given = weights, list(values[own]), [list(scale[own]) for scale in scales]
        entry = Partial(functools.partial(_entry, kernels[own]), *given)
        return Window(first, jnp.where(weight != 0, count, 0), entry)

    if lattice.axes is None:
        nodes, reach = lattice.nodes[0][0], kernel.radius / scales[0][0]
        reach += 4 * jnp.finfo(nodes.dtype).eps * (reach + abs(values[0]))
        first, end = (
            _count_below(nodes, values[0] + side * reach).astype(reach.dtype) for side in (-1, 1)
        )
        return [window(first, end - first, slice(None))]
    found = []
    for i, axis in enumerate(lattice.axes):
        reach = reach_in_nodes(kernel.radius, axis, scales[0][i])
        place = (values[i] - axis.low) * (1 / axis.step)
        # A count that does not depend on the place lets the processor foresee where loops end.
        first, count = jnp.ceil(place - reach), jnp.floor(2 * reach) + 1
        is_near = (first <= place + reach) & (place + reach >= 0) & (first < axis.size)
        found.append(window(first, jnp.where(is_near, count, 0), slice(i, i + 1)))
    return found


def _count_below(nodes: Array, value: Array) -> Array:
    if len(nodes) <= _MAX_COMPARED:
        return (nodes < value).sum(dtype=jnp.int32)
    count = jnp.int32(0)
    for bit in reversed(range(len(nodes).bit_length())):
        further = jnp.minimum(count + 2**bit, len(nodes))
        count = jnp.where(nodes[further - 1] < value, further, count)
    return count


def kernel_sums(
    terms_of: TermsOf, rows: Any, span: Span | None, kernel: Kernel, method: str
) -> dict[str, Array]:
    """Return what `scan_sums` does, from a native kernel where there is one."""

    def of_one(number: Array, row: Any) -> dict[str, Term]:
        return terms_of(number[None], jax.tree.map(lambda a: a[None], row))

    points: dict[str, list[Points]] = {}

    def note_points() -> Array:
        terms = of_one(jnp.int32(0), jax.tree.map(lambda a: a[0], rows))
        points.update({name: [f.points for f in term.factors] for name, term in terms.items()})
        return next(iter(terms.values())).weight

    dtype = jax.eval_shape(note_points).dtype
    distinct = {id(own): own for listed in points.values() for own in listed}
    if method == "matmul" or any(0 in own.shape for own in distinct.values()):
        return scan_sums(terms_of, rows, span, kernel, method)
    known = {key: _lattice(own, dtype) for key, own in distinct.items()}
    lattices = {name: [known[id(own)] for own in listed] for name, listed in points.items()}
    nodes = {
        name: [axis for own in listed for axis in own.nodes] for name, listed in lattices.items()
    }

    def windows(number: Array, row: Any) -> dict[str, list[Window]]:
        return {
            name: [
                window
                for i, factor in enumerate(factors)
                for window in _windows(kernel, lattices[name][i], factor, weight[0], i == 0)
            ]
            for name, (weight, factors) in of_one(number, row).items()
        }

    def at_nodes(*some: Any) -> dict[str, Term]:
        return {
            name: Term(weight, list(map(_at_nodes, factors, lattices[name])))
            for name, (weight, factors) in terms_of(*some).items()
        }

    def by_xla() -> dict[str, Array]:
        found = bounded_call(lambda: scan_sums(at_nodes, rows, span, kernel, method))
        return {
            name: a.reshape([axis.shape[1] for axis in nodes[name]]) for name, a in found.items()
        }

    ends = span or (0, len(jax.tree.leaves(rows)[0]))
    found = outer_sums(windows, rows, ends, nodes, by_xla, MAX_TERMS)
    return {name: _at_points(found[name], lattices[name]) for name in found}


def _at_nodes(factor: Factor, lattice: _Lattice) -> Factor:
    if lattice.ranks is None:
        return factor
    return dataclasses.replace(factor, points=Scattered(lattice.nodes[0].T, lattice.ranks.shape))


def _at_points(sums: Array, lattices: list[_Lattice]) -> Array:
    sums = sums.reshape([math.prod(n.shape[1] for n in own.nodes) for own in lattices])
    for axis, own in enumerate(lattices):
        sums = sums if own.ranks is None else jnp.take(sums, own.ranks, axis, mode="clip")
    return sums
