"""The graph of a whole kernel: load one entry of a batch, run the function, store its results."""

import contextlib
import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpdmp.native import analysis, scalarize, stablehlo
from jaxpdmp.native.elementwise import convert
from jaxpdmp.native.graph import BOOL, INT32, INT64, Graph, Memory, Node, UnsupportedError
from jaxpdmp.native.tensors import Output, Tensor, in_memory, memory_for, raveled, unraveled

_RECURSION_LIMIT = 20_000  # an entry of a large array is found by recursion through its history
_RAISING_LIMIT = threading.RLock()


class Batch(NamedTuple):
    """The sizes of nested `vmap`s, the outermost first, and which of them map each input."""

    shape: tuple[int, ...]
    is_mapped: tuple[tuple[bool, ...], ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Kernel(NamedTuple):
    """A graph, and its buffers by their places among the function's arguments and results."""

    graph: Graph
    live: set[analysis.Item]
    inputs: dict[int, Memory]
    outputs: list[Memory]
    fills: dict[Memory, Node]  # what an output holds wherever nothing is stored


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    with _RAISING_LIMIT:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
        try:
            yield
        except RecursionError:
            raise UnsupportedError("so long a chain of operations on a large array") from None
        finally:
            sys.setrecursionlimit(limit)


def build(
    function: Callable[..., Sequence[jax.Array]],
    types: Sequence[jax.ShapeDtypeStruct],
    fills: Sequence[Any],
    batch: Batch,
) -> Kernel:
    """Return the kernel of a function of one entry.

    Its last arguments, one for each of `fills`, are outputs that it updates in place.
    """
    program, graph = stablehlo.lowered(function, types), Graph()
    args: list[Any]
    args, inputs = read_inputs(graph, program, batch, graph.lane)
    in_place = [Output(type, memory_for(type)) for type in program.types[len(args) :]]
    outputs, always = [], graph.constant(True, BOOL)
    with _deep_recursion():
        for result in scalarize.run(graph, program.main, args + in_place, {}):
            is_in_place = isinstance(result, Output)
            outputs.append(
                memory := result.spend().memory if is_in_place else memory_for(result.type)
            )
            for k, node in enumerate([] if is_in_place else result.nodes()):
                graph.store(memory, graph.constant(k, INT32), convert(node, memory.dtype), always)
    filled = {
        own.memory: graph.constant(np.asarray(fill)[()], own.memory.dtype)
        for own, fill in zip(in_place, fills, strict=True)
        if own.memory in outputs
    }
    return finished(graph, inputs, outputs, filled)


def read_inputs(
    graph: Graph, program: stablehlo.Program, batch: Batch, entry: Node
) -> tuple[list[Tensor], list[Memory]]:
    """Return a program's constants and inputs for an entry of the batch, and the inputs' memory."""
    tables = zip(program.types, program.constants, strict=False)
    args = [in_memory(graph, type, memory_for(type, data)) for type, data in tables]
    memories = []
    for type, is_mapped in zip(program.types[len(args) :], batch.is_mapped, strict=False):
        memories.append(memory := memory_for(type))
        args.append(in_memory(graph, type, memory, input_row(entry, batch.shape, is_mapped)))
    return args, memories


def finished(
    graph: Graph, inputs: list[Memory], outputs: list[Memory], fills: dict[Memory, Node]
) -> Kernel:
    """Return the kernel of a whole graph, which takes only the inputs that it reads."""
    live = analysis.live_items(graph.top, outputs)
    read = {item.source for item in live if isinstance(item, Node) and item.op in ("load", "read")}
    used = {i: memory for i, memory in enumerate(inputs) if memory in read}
    return Kernel(graph, live, used, outputs, fills)


def input_row(entry: Node, shape: tuple[int, ...], is_mapped: tuple[bool, ...]) -> Node | None:
    """Return an entry's row in an input. With one `vmap`, a kernel serves a batch of any size."""
    if not any(is_mapped):
        return None
    if all(is_mapped):
        return entry.astype(INT64)
    axes = [k for k, flag in enumerate(is_mapped) if flag]
    index = unraveled(entry, shape)
    row = raveled(tuple(index[k] for k in axes), [shape[k] for k in axes])
    return entry.like(row).astype(INT64)
