"""Sums of outer products of vectors that are zero outside a window, as one kernel on a CPU.

    total[i, k, …] = Σⱼ aⱼ(i) × bⱼ(k) × …

The rows j are shared among the cores in fixed parts, whose sums XLA adds. So the same call gives
the same bits, whichever threads run it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpdmp.jaxtools import threads
from jaxpdmp.native import cpu, stablehlo, window_loops
from jaxpdmp.native.call import Caller, caller, input_types, native_call
from jaxpdmp.native.kernel import Batch
from jaxpdmp.native.window_loops import (
    LINE_BYTES,
    MAX_LANES,
    Axis,
    Plan,
    WindowLayout,
    padded_shape,
)

_MIN_PART_ROWS = 2048  # which repay waking a thread
_MAX_CELLS_A_ROW = 32  # of a part's own sums, which it must clear and XLA must add
_MAX_PARTS_BYTES = 2**28


class Window(NamedTuple):
    """A vector that is zero but for `length` entries from the `first`; both are whole real numbers.

    Its `entry` is a function of a node's coordinates. A window that sticks out of its axis is
    moved back in.
    """

    first: Array
    length: Array
    entry: Partial


def outer_sums(
    windows: Callable[[Array, Any], dict[str, list[Window]]],
    rows: Any,
    span: tuple[ArrayLike, ArrayLike],
    nodes: dict[str, list[Array]],
    by_xla: Callable[[], dict[str, Array]],
    max_terms: int,
) -> dict[str, Array]:
    """Return several sums over the same rows. Those with the same windows share their loops.

    Args:
        windows: gives, from a row's number and its values, each sum's vectors.
        rows: a pytree of arrays with a common first axis.
        span: the number of the first row to sum, and of the one after the last.
        nodes: for each sum and each of its axes, the coordinates, of shape (coordinates, size).
        by_xla: gives the same sums where there is no kernel, and their derivatives.
        max_terms: the most rows that are added in turn before their sum joins a compensated total.
    """
    columns, names = jax.tree.leaves(rows), sorted(nodes)
    values = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    row = jax.ShapeDtypeStruct((), jnp.int32), values
    windows = jax.jit(windows, inline=True)  # so that it is traced once
    shapes = windows.eval_shape(*row)  # type: ignore[attr-defined]
    tables = {id(table): table for name in names for table in nodes[name]}
    places = {key: i for i, key in enumerate(tables)}

    def function(examples: Any) -> object:
        row, given, coordinates = examples
        entries = {
            name: [
                window.entry(coordinates[places[id(table)]])
                for window, table in zip(given[name], nodes[name], strict=True)
            ]
            for name in names
        }
        return windows(*row), entries

    axes = tuple(
        tuple(
            Axis(places[id(table)], table.shape[1], len(jax.tree.leaves(window.entry)))
            for window, table in zip(shapes[name], nodes[name], strict=True)
        )
        for name in names
    )
    operands = [
        jnp.array(span, jnp.int32),
        *(jnp.pad(a, [(0, max(MAX_LANES - len(a), 0))] + [(0, 0)] * (a.ndim - 1)) for a in columns),
        *(jnp.pad(table, [(0, 0), (0, MAX_LANES)]) for table in tables.values()),
    ]
    coordinates = [jax.ShapeDtypeStruct(t.shape[:1], t.dtype) for t in tables.values()]
    mapping = _NodeToALane(
        WindowLayout(len(columns), len(tables), axes), len(columns[0]), max_terms
    )
    return native_call(by_xla, function, (row, shapes, coordinates), mapping, operands)


class _NodeToALane(NamedTuple):
    layout: WindowLayout
    n_rows: int
    max_terms: int

    def lower(
        self, target: Any, function: ClosedJaxpr, batch: Batch, kept: tuple[int, ...], wanted: Any
    ) -> Caller | None:
        if target is not cpu or not all(a.size for a in wanted):
            return None
        dtype, sums = wanted[0].dtype, [self.layout.sums[i] for i in kept]
        width = LINE_BYTES // dtype.itemsize
        shapes = [padded_shape(axes, width) for axes in sums]
        n_parts = self._count_parts(batch.size, sum(map(math.prod, shapes)), dtype.itemsize)
        has_blocks = self.n_rows > n_parts * self.max_terms
        plan = Plan(kept, n_parts, self.max_terms if has_blocks else None, width)
        program = stablehlo.lowered(jaxpr_as_fun(function), input_types(function))
        built = window_loops.build(program, self.layout, batch, plan)
        size = batch.size * n_parts * width
        shapes += [shape for shape in shapes for _ in range(2 * has_blocks)]
        outputs = [jax.ShapeDtypeStruct((*batch.shape, n_parts, *own), dtype) for own in shapes]
        run = caller(built, *cpu.compile_kernel(built, size, width), size, outputs)

        def total(parts: Array, axes: tuple[Axis, ...]) -> Array:
            each = jnp.unstack(parts[..., : axes[-1].size], axis=len(batch.shape))
            return sum(each[1:], each[0])

        return lambda *args: list(map(total, run(*args), sums))

    def _count_parts(self, n_entries: int, n_cells: int, itemsize: int) -> int:
        most = min(
            -(-threads.n_cores() // n_entries),
            self.n_rows // max(_MIN_PART_ROWS, n_cells // _MAX_CELLS_A_ROW),
            _MAX_PARTS_BYTES // (n_cells * itemsize),
        )
        return max(most, 1)
