"""The loops of `outer_sums`. They take the rows a chunk at a time, in two passes.

With a row to each lane, the first finds the windows. With a node to each lane, the second goes
through the rows, and adds each one's product to the lines of memory that its window touches.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpdmp.native import machine_code, scalarize
from jaxpdmp.native.elementwise import convert
from jaxpdmp.native.graph import (
    BOOL,
    INT32,
    INT64,
    Graph,
    Memory,
    Node,
    UnsupportedError,
    clip,
    fma,
    minimum,
    where,
)
from jaxpdmp.native.kernel import Batch, Kernel, finished, input_row, read_inputs
from jaxpdmp.native.stablehlo import Program, pruned
from jaxpdmp.native.tensors import Tensor, Type, memory_for

LINE_BYTES = 64  # of the lanes. With AVX2 that is two vectors, which fill each other's waits
MAX_LANES = 16
_CHUNK = 256  # rows, whose windows stay in the first cache
_MAX_STACK_BYTES = 2**18  # half of the smallest stack that a thread is likely to have

Update = Callable[..., list[Node]]


class Axis(NamedTuple):
    """An axis of a sum: the number of its table of nodes, its size, and its entry's parameters."""

    table: int
    size: int
    n_params: int


class WindowLayout(NamedTuple):
    """The shape of a traced function.

    It takes the range of rows, the columns, the tables and what it closes over; then a row's
    number and its values, some windows, and a node of each table. It gives the row's windows, and
    the given ones' entries. A window is its first node, its count and its parameters.
    """

    n_columns: int
    n_tables: int
    sums: tuple[tuple[Axis, ...], ...]


class Plan(NamedTuple):
    """Which sums are wanted, in how many parts, and after how many rows each starts from zero."""

    kept: tuple[int, ...]
    n_parts: int
    block_rows: int | None
    width: int


class _Vector(NamedTuple):
    """An axis of a sum, and the places of its window and entry among the function's results."""

    axis: Axis
    window: int
    entry: int

    @property
    def params(self) -> range:
        return range(self.window + 2, self.window + 2 + self.axis.n_params)


class _Sum(NamedTuple):
    memory: Memory
    vectors: list[_Vector]


class _Group(NamedTuple):
    """The sums that have the same windows, and where those of a chunk are kept, by axis."""

    firsts: list[Memory]
    counts: list[Memory]
    sums: list[_Sum]


def padded_shape(axes: Sequence[Axis], width: int) -> tuple[int, ...]:
    """Return a sum's shape in memory. Rows of an odd number of lines spread over a cache."""
    return *(axis.size for axis in axes[:-1]), (-(-axes[-1].size // width) + 1 | 1) * width


def build(program: Program, layout: WindowLayout, batch: Batch, plan: Plan) -> Kernel:
    """Return the kernel in which each vector of lanes sums one part of one entry of the batch.

    Its outputs are the sums; and then, if there are blocks, room for their totals and errors.
    """
    return _Builder(program, layout, batch, plan).build()


class _Builder:
    def __init__(self, program: Program, layout: WindowLayout, batch: Batch, plan: Plan) -> None:
        self.graph, self.program, self.layout, self.plan = Graph(hoists=True), program, layout, plan
        self.task = self.graph.first // plan.width
        entry, self.zero = self.task // plan.n_parts, self.graph.constant(0, INT64)
        self.args, self.inputs = read_inputs(self.graph, program, batch, entry)
        self.types = program.types[len(program.constants) :]
        rows = (input_row(entry, batch.shape, is_mapped) for is_mapped in batch.is_mapped)
        self.starts = {
            memory: self.zero if row is None else row * memory.size
            for memory, row in zip(self.inputs, rows, strict=True)
        }
        self.outputs: list[Memory] = []
        self.stack_bytes = 0
        self.saved: dict[Node, Memory] = {}  # what the first pass leaves for the second
        self.params: dict[int, Node] = {}  # by their places among the results

    def build(self) -> Kernel:
        graph, plan, sums = self.graph, self.plan, self._sums()
        span, n_rows = self.args[len(self.program.constants)], self.types[1].shape[0]
        start, end = (clip(span[i,].astype(INT64), 0, n_rows) for i in range(2))
        # Parts take chunks in turn, since some stretches of rows may cost more than others.
        start += (self.task % plan.n_parts).astype(INT64) * _CHUNK

        def add_chunk(begin: Node) -> None:
            length, groups = minimum(end - begin, _CHUNK), []
            graph.repeat(
                self.zero, length, plan.width, lambda j: groups.extend(self._find(sums, begin, j))
            )
            for group in groups:
                self._add_rows(group, length)

        for own in sums:
            self._update([own.memory], lambda old: [old.like(0)])
        if plan.block_rows is None:
            graph.repeat(start, end, _CHUNK * plan.n_parts, add_chunk).is_brief = False
            return finished(graph, self.inputs, self.outputs, {})

        # If there are several blocks, each goes into compensated totals.
        step = plan.block_rows * plan.n_parts
        memories = [[own.memory, *map(self._output, [own.vectors] * 2)] for own in sums]

        def add_block(begin: Node) -> None:
            def carry(block: Node, total: Node, error: Node) -> list[Node]:
                total, error = (where(begin.eq(start), 0, a) for a in (total, error))
                part = (new := total + block) - total  # Knuth's two-sum
                error += (total - (new - part)) + (block - part)
                return [where(begin + step < end, 0, new + error), new, error]

            stop = minimum(begin + step, end)
            graph.repeat(begin, stop, _CHUNK * plan.n_parts, add_chunk).is_brief = False
            for own in memories:
                graph.when(start + step < end, functools.partial(self._update, own, carry), [])

        graph.repeat(start, end, step, add_block)
        return finished(graph, self.inputs, self.outputs, {})

    def _sums(self) -> list[_Sum]:
        axes = list(itertools.chain(*self.layout.sums))
        windows = [0, *itertools.accumulate(2 + axis.n_params for axis in axes)]
        vectors = map(_Vector, axes, windows, itertools.count(windows[-1]))
        by_sum = [list(itertools.islice(vectors, len(own))) for own in self.layout.sums]
        return [_Sum(self._output(by_sum[i]), by_sum[i]) for i in self.plan.kept]

    def _output(self, vectors: list[_Vector]) -> Memory:
        shape = padded_shape([vector.axis for vector in vectors], self.plan.width)
        self.outputs.append(memory := memory_for(Type(shape, self.types[-1].dtype)))
        self.starts[memory] = self.task.astype(INT64) * memory.size
        return memory

    def _scratch(self, dtype: np.dtype, size: int) -> Memory:
        self.stack_bytes += size * dtype.itemsize
        if self.stack_bytes > _MAX_STACK_BYTES:
            raise UnsupportedError("sums with so many points on an axis other than the last")
        return Memory(dtype, size, is_on_stack=True)

    def _update_line(self, memories: Sequence[Memory], update: Update, place: Node) -> None:
        places = [(memory, self.starts[memory] + place) for memory in memories]
        new = update(*(self.graph.read(*at, by_lane=True) for at in places))
        for at, value in zip(places, new, strict=True):
            self.graph.write(*at, value)

    def _update(self, memories: list[Memory], update: Update) -> list[Node]:
        """Replace every cell of some outputs."""
        each = functools.partial(self._update_line, memories, update)
        self.graph.repeat(self.zero, memories[0].size, self.plan.width, each)
        return []

    def _run(self, wanted: list[int], given: dict[int, list[Node]]) -> list[Node]:
        """Return some results of the function, given some of the arguments after its inputs."""
        types = enumerate(self.program.types[len(self.args) :])
        own = [Tensor.of(type, given[i]) if i in given else None for i, type in types]
        results = scalarize.run(self.graph, pruned(self.program.main, wanted), self.args + own, {})
        return [result[()] for result in results]

    # The first pass

    def _column(self, number: int, first: Node) -> list[Node]:
        """Return the entries of a column in the rows from the `first` on."""
        memory, type, graph = self.inputs[1 + number], self.types[1 + number], self.graph
        size = math.prod(type.shape[1:])
        start = self.starts[memory] + first * size
        if size == 1:
            return [convert(graph.read(memory, start, by_lane=True), type.dtype)]
        steps = ((graph.lane - graph.first) * size).astype(INT64)
        return [convert(graph.load(memory, start + k + steps), type.dtype) for k in range(size)]

    def _find(self, sums: list[_Sum], begin: Node, j: Node) -> list[_Group]:
        """Find the windows of a chunk's rows from j on, and save them."""
        graph, vectors = self.graph, [vector for own in sums for vector in own.vectors]
        # The last vector reaches back, so that it reads nothing past the end.
        first = minimum(begin + j, self.types[1].shape[0] - self.plan.width)
        row = [[first.astype(INT32) + (graph.lane - graph.first)]]
        row += [self._column(i, first) for i in range(self.layout.n_columns)]
        wanted = [i for vector in vectors for i in range(vector.window, vector.params.stop)]
        found = dict(zip(wanted, self._run(wanted, dict(enumerate(row))), strict=True))

        def save(node: Node) -> Memory:
            if node not in self.saved:
                self.saved[node] = self._scratch(node.dtype, MAX_LANES + _CHUNK)
                graph.write(self.saved[node], first - begin + MAX_LANES, node)
            return self.saved[node]

        self.params = {i: found[i] for vector in vectors for i in vector.params}
        for node in self.params.values():
            save(node)
        groups: dict[object, _Group] = {}
        for own in sums:
            firsts, counts = _ranges(own.vectors, found)
            key = tuple(vector.axis.table for vector in own.vectors), *firsts, *counts
            new = _Group(list(map(save, firsts)), list(map(save, counts)), [])
            groups.setdefault(key, new).sums.append(own)
        return list(groups.values())

    # The second pass

    def _repeat_once_or_more(self, start: Node, stop: Node, step: int, body: Any) -> None:
        self.graph.repeat(start, stop, step, body).enter = self.graph.constant(True, BOOL)

    def _add_rows(self, group: _Group, length: Node) -> None:
        graph, rows = self.graph, self._scratch(INT64, _CHUNK)

        def note(params: Sequence[Node]) -> tuple[list[Node], Node]:
            """List the rows that have a window, with no branch that a processor could misjudge."""
            j, count = params
            graph.write(rows, count, j, by_lane=False)
            count += (graph.read(group.counts[-1], j) > 0).astype(INT64)
            return [j + 1, count], j + 1 < length + MAX_LANES

        def add(i: Node) -> None:
            j = graph.read(rows, i)
            firsts, counts = ([graph.read(m, j).astype(INT64) for m in own] for own in group[:2])
            self._add_window(group.sums, firsts, counts, j)

        loop = graph.draft_loop(length > 0, note, [self.zero + MAX_LANES, self.zero])
        loop.is_brief = True
        graph.repeat(self.zero, graph.add_loop(loop)[1], 1, add)

    def _entries(self, vectors: Sequence[_Vector], j: Node, node: Node) -> list[Node]:
        """Return the entries of some vectors on one axis, at the nodes from this one on."""
        layout, table = self.layout, vectors[0].axis.table
        number = 1 + layout.n_columns + table
        memory, (n_coordinates, length) = self.inputs[number], self.types[number].shape
        start = self.starts[memory] + node
        read = {param: self.graph.read(memory, j) for param, memory in self.saved.items()}
        given = {1 + layout.n_columns + i: [read[param]] for i, param in self.params.items()}
        given[len(self.types) - len(self.inputs) - layout.n_tables + table] = [
            self.graph.read(memory, start + k * length, by_lane=True) for k in range(n_coordinates)
        ]
        return self._run([vector.entry for vector in vectors], given)

    def _add_window(
        self, sums: list[_Sum], firsts: list[Node], counts: list[Node], j: Node
    ) -> None:
        graph, width, outputs = self.graph, self.plan.width, [own.memory for own in sums]
        *leading, last = zip(*(own.vectors for own in sums), strict=True)
        shape = padded_shape([vector.axis for vector in sums[0].vectors], width)
        strides = [math.prod(shape[k + 1 :]) for k in range(len(leading))]
        tables: list[list[Memory]] = []  # of the entries on each leading axis, by sum

        def tabulate(vectors: Sequence[_Vector], first: Node, i: Node) -> None:
            entries, size = self._entries(vectors, j, first + i), vectors[0].axis.size
            own = {a: self._scratch(a.dtype, size + width) for a in dict.fromkeys(entries)}
            for entry, table in own.items():
                graph.write(table, i, entry)
            tables.append([own[entry] for entry in entries])

        def add_along(axis: int, place: Node, products: list[Node]) -> None:
            """Go along a leading axis, with the products of the entries on those gone along."""

            def add_at(i: Node) -> None:
                read = {table: graph.read(table, i) for table in dict.fromkeys(tables[axis])}
                pairs = list(zip(products, map(read.__getitem__, tables[axis]), strict=True))
                here = place + i * strides[axis]
                if axis + 1 < len(leading):
                    add_along(axis + 1, here, [a * b for a, b in pairs])
                else:
                    self._update_line(
                        outputs, lambda *old: list(map(fma, *zip(*pairs, strict=True), old)), here
                    )

            self._repeat_once_or_more(self.zero, counts[axis], 1, add_at)

        def add_lines(node: Node) -> None:
            entries = self._entries(last, j, node)
            if leading:
                add_along(0, corner + node, entries)
            else:
                self._update_line(outputs, lambda *old: list(map(operator.add, old, entries)), node)

        for vectors, first, count in zip(leading, firsts, counts, strict=False):
            self._repeat_once_or_more(
                self.zero, count, width, functools.partial(tabulate, vectors, first)
            )
        corner = sum((a * b for a, b in zip(firsts, strides, strict=False)), self.zero)
        self._repeat_once_or_more(firsts[-1], firsts[-1] + counts[-1], width, add_lines)


def _ranges(vectors: list[_Vector], found: dict[int, Node]) -> tuple[list[Node], list[Node]]:
    """Return a window's first node and its count on each axis. The last count is zero if any is."""
    reals = [_within(found[vector.window + 1], vector.axis.size) for vector in vectors]
    firsts = [
        _within(found[vector.window], vector.axis.size - count).astype(INT32)
        for vector, count in zip(vectors, reals, strict=True)
    ]
    counts, end = [count.astype(INT32) for count in reals], firsts[-1] + reals[-1].astype(INT32)
    # Vectors that overlap in part would stall the processor.
    firsts[-1] &= -(machine_code.vector_bytes(machine_code.host()) // reals[0].dtype.itemsize)
    is_empty = functools.reduce(operator.or_, [count < 1 for count in reals])
    return firsts, [*counts[:-1], where(is_empty, 0, end - firsts[-1])]


def _within(number: Node, most: Node | int) -> Node:
    """Bring a real number, or NaN, into the range from zero to `most`."""
    number = where(number > 0, number, 0)
    return where(number < most, number, most)
