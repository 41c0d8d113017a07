"""Arrays as functions from an index to a node, so that indexing and reshaping cost nothing.

A small array is computed where it is defined. A large one is computed only at the entries that are
read: one row of a block of random numbers costs one row.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpdmp.native.elementwise import convert
from jaxpdmp.native.graph import BOOL, INT32, Graph, Memory, Node, UnsupportedError, clip, where

Position = int | Node  # along one axis, and always in range
Index = tuple[Position, ...]

MAX_SCALARS = 512  # of an array that is held as so many nodes
_MAX_CHOICES = 32  # among which selecting is likely to cost less than computing one anew

_BYTE = np.dtype("uint8")


class Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def indices(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self.shape))


class Tensor:
    """An array whose entry at an index is `rule(index)`."""

    def __init__(self, type: Type, rule: Callable[[Index], Node] | None) -> None:
        self.type, self.shape, self._rule = type, type.shape, rule
        self._known: dict[Index, Node] = {}
        self._is_computed = False

    @classmethod
    def of(cls, type: Type, nodes: Sequence[Node]) -> "Tensor":
        """Return the array of these nodes, in row-major order."""
        tensor = cls(type, None)
        tensor._known, tensor._is_computed = dict(zip(type.indices(), nodes, strict=True)), True
        return tensor

    @classmethod
    def computed(cls, type: Type, rule: Callable[[Index], Node]) -> "Tensor":
        """Return an array that takes work, which is done here and now if it is small."""
        tensor = cls(type, rule)
        if type.size <= MAX_SCALARS:
            tensor._known, tensor._is_computed = {i: rule(i) for i in type.indices()}, True
        return tensor

    def __getitem__(self, index: Index) -> Node:
        node = self._known.get(index)
        if node is None or not node.block.is_open:
            n_choices = math.prod(
                n for n, i in zip(self.shape, index, strict=True) if isinstance(i, Node)
            )
            if self._rule is None or (self._is_computed and n_choices <= _MAX_CHOICES):
                node = self._selected(index)
            else:
                node = self._rule(index)
            self._known[index] = node
        return node

    def _selected(self, index: Index) -> Node:
        axis, position = next((k, i) for k, i in enumerate(index) if isinstance(i, Node))
        choices = [self[replaced(index, axis, i)] for i in range(self.shape[axis])]
        found = choices[0]
        for i, choice in enumerate(choices[1:], 1):
            found = where(position.eq(i), choice, found)
        return found

    def nodes(self) -> list[Node]:
        """Return every entry, in row-major order."""
        if self.type.size > MAX_SCALARS:
            raise UnsupportedError(
                f"an array of shape {self.shape} that is changed or kept whole; the most is "
                f"{MAX_SCALARS} numbers"
            )
        return [self[index] for index in self.type.indices()]


@dataclasses.dataclass(eq=False)
class Output:
    """An array that a kernel updates in place, and so can use only once, and never read."""

    type: Type
    memory: Memory
    is_spent: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.type.shape

    def __getitem__(self, index: Index) -> Node:
        raise UnsupportedError("a program that reads an output in place")

    def spend(self) -> "Output":
        """Return the array as it will be after an update."""
        if self.is_spent:
            raise UnsupportedError("a program that keeps two versions of an output in place")
        self.is_spent = True
        return Output(self.type, self.memory)


def replaced(index: Index, axis: int, position: Position) -> Index:
    return (*index[:axis], position, *index[axis + 1 :])


def as_node(graph: Graph, position: Position) -> Node:
    return position if isinstance(position, Node) else graph.constant(position, INT32)


def clamped(position: Position, last: int) -> Position:
    """Bring an integer of any type into the range from 0 to `last`."""
    if not isinstance(position, Node):
        return min(max(position, 0), last)
    found = clip(position, 0, min(last, np.iinfo(position.dtype).max)).astype(INT32)
    return 0 if last == 0 else found if found.value is None else int(found.value)


def raveled(index: Index, shape: Sequence[int]) -> Position:
    offset: Any = 0
    for position, length in zip(index, shape, strict=True):
        offset = offset * length + position
    return offset


def unraveled(offset: Any, shape: Sequence[int]) -> Index:
    index = []
    for axis, length in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        index.append(0 if length == 1 else offset // stride)
        offset = offset if length == 1 else 0 if stride == 1 else offset % stride
    return tuple(index)


def memory_for(type: Type, data: np.ndarray | None = None) -> Memory:
    """Return the memory of an array, in which a boolean is a byte."""
    if type.size >= 2**31:
        raise UnsupportedError(f"an array of shape {type.shape}, with over 2³¹ numbers")
    dtype = _BYTE if type.dtype == BOOL else type.dtype
    return Memory(dtype, type.size, None if data is None else data.astype(dtype).ravel())


def in_memory(graph: Graph, type: Type, memory: Memory, row: Node | None = None) -> Tensor:
    """Return an input or a table; of one that has a row for each lane, this `row`."""

    def load(index: Index) -> Node:
        offset = as_node(graph, raveled(index, type.shape))
        if row is not None:
            offset = row * type.size + offset.astype(row.dtype)
        return convert(graph.load(memory, offset), type.dtype)

    return Tensor(type, load)
