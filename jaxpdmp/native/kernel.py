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
from jaxpdmp.native.tensors import Output, in_memory, memory_for, raveled, unraveled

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
    n_constants, n_inputs = len(program.constants), len(types) - len(fills)
    tables, given = zip(program.types, program.constants, strict=False), program.types[n_constants:]
    memories = [memory_for(type) for type in given]
    args: list[Any] = [in_memory(graph, type, memory_for(type, data)) for type, data in tables]
    for type, memory, is_mapped in zip(given, memories, batch.is_mapped, strict=False):
        args.append(in_memory(graph, type, memory, _row(graph, batch.shape, is_mapped)))
    args += map(Output, given[n_inputs:], memories[n_inputs:])
    outputs, always = [], graph.constant(True, BOOL)
    with _deep_recursion():
        for result in scalarize.run(graph, program.main, args, {}):
            is_in_place = isinstance(result, Output)
            outputs.append(
                memory := result.spend().memory if is_in_place else memory_for(result.type)
            )
            for k, node in enumerate([] if is_in_place else result.nodes()):
                graph.store(memory, graph.constant(k, INT32), convert(node, memory.dtype), always)
    live = analysis.live_items(graph.top, outputs)
    read = {item.source for item in live if isinstance(item, Node) and item.op == "load"}
    filled = zip(memories[n_inputs:], fills, strict=True)
    return Kernel(
        graph,
        live,
        {i: memory for i, memory in enumerate(memories[:n_inputs]) if memory in read},
        outputs,
        {m: graph.constant(np.asarray(fill)[()], m.dtype) for m, fill in filled if m in outputs},
    )


def _row(graph: Graph, shape: tuple[int, ...], is_mapped: tuple[bool, ...]) -> Node | None:
    """Return a lane's row in an input. With one `vmap`, the kernel serves a batch of any size."""
    if not any(is_mapped):
        return None
    if all(is_mapped):
        return graph.lane.astype(INT64)
    axes = [k for k, flag in enumerate(is_mapped) if flag]
    index = unraveled(graph.lane, shape)
    row = raveled(tuple(index[k] for k in axes), [shape[k] for k in axes])
    return graph.lane.like(row).astype(INT64)
