"""StableHLO's operations that move entries: each maps an index of its result to its operand's."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxpdmp.native.elementwise import convert
from jaxpdmp.native.graph import BOOL, INT32, Graph, Node, where
from jaxpdmp.native.stablehlo import Op
from jaxpdmp.native.tensors import (
    Index,
    Output,
    Position,
    Tensor,
    Type,
    as_node,
    clamped,
    in_memory,
    memory_for,
    raveled,
    replaced,
    unraveled,
)

Update = tuple[Index, Node, Node]  # where to write, what, and whether


def constant(graph: Graph, op: Op) -> Tensor:
    data = op["value"]
    if data.size and not any(data.strides):
        node = graph.constant(data.flat[0], op.type.dtype)
        return Tensor(op.type, lambda _: node)
    if "memory" not in op.attributes:
        op.attributes["memory"] = memory_for(op.type, data)
    return in_memory(graph, op.type, op["memory"])


def iota(graph: Graph, op: Op) -> Tensor:
    axis = op["iota_dimension"]
    return Tensor(op.type, lambda index: as_node(graph, index[axis]).astype(op.type.dtype))


def broadcast_in_dim(graph: Graph, op: Op, x: Tensor) -> Tensor:
    axes = list(zip(op["broadcast_dimensions"], x.shape, strict=True))
    return Tensor(op.type, lambda index: x[tuple(0 if n == 1 else index[k] for k, n in axes)])


def reshape(graph: Graph, op: Op, x: Tensor) -> Tensor:
    def entry(index: Index) -> Node:
        return x[unraveled(raveled(index, op.type.shape), x.shape)]

    def squeezed_entry(index: Index) -> Node:
        kept = (i for i, n in zip(index, op.type.shape, strict=True) if n != 1)
        return x[tuple(0 if n == 1 else next(kept) for n in x.shape)]

    old, new = ([n for n in shape if n != 1] for shape in (x.shape, op.type.shape))
    return Tensor(op.type, squeezed_entry if old == new else entry)


def transpose(graph: Graph, op: Op, x: Tensor) -> Tensor:
    axes = np.argsort(op["permutation"]).tolist()
    return Tensor(op.type, lambda index: x[tuple(index[k] for k in axes)])


def reverse(graph: Graph, op: Op, x: Tensor) -> Tensor:
    def entry(index: Index) -> Node:
        axes = op["dimensions"]
        return x[tuple(x.shape[k] - 1 - i if k in axes else i for k, i in enumerate(index))]

    return Tensor(op.type, entry)


def static_slice(graph: Graph, op: Op, x: Tensor) -> Tensor:
    axes = list(enumerate(zip(op["start_indices"], op["strides"], strict=True)))
    return Tensor(op.type, lambda index: x[tuple(a + step * index[k] for k, (a, step) in axes)])


def concatenate(graph: Graph, op: Op, *parts: Tensor) -> Tensor:
    axis = op["dimension"]
    parts = tuple(part for part in parts if part.shape[axis])
    firsts = [0, *itertools.accumulate(part.shape[axis] for part in parts)]

    def of_part(k: int, index: Index) -> Node:
        position = clamped(index[axis] - firsts[k], parts[k].shape[axis] - 1)
        return parts[k][replaced(index, axis, position)]

    def entry(index: Index) -> Node:
        if not isinstance(position := index[axis], Node):
            return of_part(sum(first <= position for first in firsts) - 1, index)
        found = of_part(0, index)
        for k in range(1, len(parts)):
            found = where(position >= firsts[k], of_part(k, index), found)
        return found

    return Tensor(op.type, entry)


def pad(graph: Graph, op: Op, x: Tensor, filling: Tensor) -> Tensor:
    def entry(index: Index) -> Node:
        is_inside, inner = graph.constant(x.type.size > 0, BOOL), []
        axes = zip(index, x.shape, op["edge_padding_low"], op["interior_padding"], strict=True)
        for i, length, low, gap in axes:
            place = as_node(graph, i - low)
            is_inside &= (place >= 0) & (place < length * (gap + 1))
            is_inside &= (place % (gap + 1)).eq(0) if gap else True
            inner.append(clamped(place // (gap + 1), length - 1))
        if is_inside.value is not None and not is_inside.value:
            return filling[()]
        return where(is_inside, x[tuple(inner)], filling[()])

    return Tensor(op.type, entry)


def _window(starts: Sequence[Tensor], whole: Sequence[int], part: Sequence[int]) -> list[Position]:
    return [clamped(s[()], n - m) for s, n, m in zip(starts, whole, part, strict=True)]


def _moved(index: Sequence[Position], by: Sequence[Position]) -> Index:
    return tuple(i + j for i, j in zip(index, by, strict=True))


def dynamic_slice(graph: Graph, op: Op, x: Tensor, *starts: Tensor) -> Tensor:
    first = _window(starts, x.shape, op.type.shape)
    return Tensor.computed(op.type, lambda index: x[_moved(first, index)])


def _start_vector(indices: Tensor, batch: Index, vector_axis: int, length: int) -> list[Node]:
    if vector_axis == len(indices.shape):
        return [indices[batch]]
    return [indices[(*batch[:vector_axis], k, *batch[vector_axis:])] for k in range(length)]


def _addressing(
    rank: int, indices: Tensor, vector_axis: int, *axes: Sequence[int]
) -> Callable[[Index], tuple[dict[int, Node], Index]]:
    """Return the map that gathers and scatters share: to the starts by axis, and the offsets."""
    window_axes, collapsed, start_axes, own_batch, their_batch = axes
    kept = [k for k in range(rank) if k not in (*collapsed, *own_batch)]

    def address(index: Index) -> tuple[dict[int, Node], Index]:
        batch = tuple(i for k, i in enumerate(index) if k not in window_axes)
        offsets = {k: index[j] for k, j in zip(kept, window_axes, strict=True)}
        for k, j in zip(own_batch, their_batch, strict=True):
            offsets[k] = batch[j - (j > vector_axis)]
        starts = _start_vector(indices, batch, vector_axis, len(start_axes))
        by_axis = dict(zip(start_axes, starts, strict=True))
        return by_axis, tuple(offsets.get(k, 0) for k in range(rank))

    return address


def gather(graph: Graph, op: Op, x: Tensor, indices: Tensor) -> Tensor:
    n, sizes = op["dimension_numbers"], op["slice_sizes"]
    axes = n.offset_dims, n.collapsed_slice_dims, n.start_index_map
    batching = n.operand_batching_dims, n.start_indices_batching_dims
    address = _addressing(len(x.shape), indices, n.index_vector_dim, *axes, *batching)

    def entry(index: Index) -> Node:
        starts, offsets = address(index)
        first = [clamped(starts.get(k, 0), n - sizes[k]) for k, n in enumerate(x.shape)]
        return x[_moved(first, offsets)]

    return Tensor.computed(op.type, entry)


def _updated(
    graph: Graph, x: Tensor | Output, updates: Iterable[Update], combine: Any = None
) -> Tensor | Output:
    """Write entries one after another: each as it is, or as `combine(old, new)`."""
    if isinstance(x, Output):
        for index, value, test in updates:
            value = convert(combine(x[index], value) if combine else value, x.memory.dtype)
            graph.store(x.memory, as_node(graph, raveled(index, x.shape)), value, test)
        return x.spend()
    entries = dict(zip(x.type.indices(), x.nodes(), strict=True))
    for index, value, test in updates:
        axes = zip(index, x.shape, strict=True)
        for place in itertools.product(
            *(range(n) if isinstance(i, Node) else [i] for i, n in axes)
        ):
            is_here = test
            for i, j in zip(index, place, strict=True):
                is_here &= as_node(graph, i).eq(j)
            old = entries[place]
            entries[place] = where(is_here, combine(old, value) if combine else value, old)
    return Tensor.of(x.type, list(entries.values()))


def dynamic_update_slice(
    graph: Graph, op: Op, x: Tensor, new: Tensor, *starts: Tensor
) -> Tensor | Output:
    first, always = _window(starts, x.shape, new.shape), graph.constant(True, BOOL)
    entries = zip(new.type.indices(), new.nodes(), strict=True)
    return _updated(graph, x, ((_moved(first, i), value, always) for i, value in entries))


def scatter(
    graph: Graph, op: Op, x: Tensor, indices: Tensor, new: Tensor, combine: Any
) -> Tensor | Output:
    """A window that is not wholly in range is dropped."""
    n = op["scatter_dimension_numbers"]
    axes = n.update_window_dims, n.inserted_window_dims, n.scattered_dims_to_operand_dims
    batching = n.input_batching_dims, n.scatter_indices_batching_dims
    address = _addressing(len(x.shape), indices, n.index_vector_dim, *axes, *batching)

    def update(index: Index, value: Node) -> Update:
        (starts, offsets), fits = address(index), graph.constant(True, BOOL)
        first: list[Position] = [0] * len(x.shape)
        last_offsets: Any = address(tuple(length - 1 for length in new.shape))[1]
        for k, start in starts.items():
            last = min(x.shape[k] - 1 - last_offsets[k], np.iinfo(start.dtype).max)
            fits &= (start >= 0) & (start <= last)
            # A store that is masked off needs no index in range.
            first[k] = start.astype(INT32) if isinstance(x, Output) else clamped(start, last)
        return _moved(first, offsets), value, fits

    return _updated(graph, x, map(update, new.type.indices(), new.nodes()), combine)


def bitcast_convert(graph: Graph, op: Op, x: Tensor) -> Tensor:
    """A wider type takes the last axis as its parts, and a narrower one adds such an axis."""
    old, new = (np.dtype(f"u{t.dtype.itemsize}") for t in (x.type, op.type))

    def entry(index: Index) -> Node:
        if old.itemsize > new.itemsize:
            shift = as_node(graph, index[-1] * 8 * new.itemsize).astype(old)
            return (x[index[:-1]].view(old) >> shift).astype(new).view(op.type.dtype)
        bits = graph.constant(0, new)
        for k in range(new.itemsize // old.itemsize):
            bits |= x[(*index, k)].view(old).astype(new) << (8 * old.itemsize * k)
        return bits.view(op.type.dtype)

    is_plain = old == new
    return Tensor.computed(op.type, (lambda i: x[i].view(op.type.dtype)) if is_plain else entry)


def scalar(node: Node) -> Tensor:
    return Tensor.of(Type((), node.dtype), [node])


RULES: dict[str, Callable[..., Tensor | Output]] = {
    "bitcast_convert": bitcast_convert,
    "broadcast_in_dim": broadcast_in_dim,
    "concatenate": concatenate,
    "constant": constant,
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update_slice,
    "gather": gather,
    "iota": iota,
    "pad": pad,
    "reshape": reshape,
    "reverse": reverse,
    "slice": static_slice,
    "transpose": transpose,
}
