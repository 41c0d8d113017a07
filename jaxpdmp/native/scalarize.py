"""Turn a StableHLO program on arrays into a graph of scalars, by running it on nodes."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jaxpdmp.native import elementwise, indexing, reductions
from jaxpdmp.native.graph import Graph, Node, UnsupportedError, fma, trip_count, where
from jaxpdmp.native.stablehlo import Op, Region
from jaxpdmp.native.tensors import Output, Tensor

Values = dict[int, Any]  # a `Tensor` or an `Output` for each number

# Unrolling a short loop, such as that over a solver's stages, makes its indices constants.
_MAX_UNROLLED_TURNS = 16
_MAX_UNROLLED_NODES = 12_000
_IDENTITIES = frozenset({"optimization_barrier", "sharding_constraint"})


def run(graph: Graph, region: Region, args: Sequence[Any], around: Values) -> list[Any]:
    """Add a region's work to the graph, and return its results."""
    around.update(zip(region.params, args, strict=True))
    for op in region.ops:
        found = _apply(graph, op, [around[number] for number in op.operands], around)
        around.update(zip(op.results, found if isinstance(found, list) else [found], strict=True))
    return [around[number] for number in region.results]


def _apply(graph: Graph, op: Op, args: list[Any], around: Values) -> Any:
    if (rule := indexing.RULES.get(op.name) or reductions.RULES.get(op.name)) is not None:
        return rule(graph, op, *args)
    if (function := _on_elements(op)) is not None:
        return Tensor.computed(
            op.type, lambda i: function(*[x[i if x.shape else ()] for x in args])
        )
    if op.name in reductions.COMBINING_RULES:
        combine = _on_nodes(graph, op.regions[0], around)
        return reductions.COMBINING_RULES[op.name](graph, op, combine, *args)
    if op.name == "scatter" and len(args) == 3:
        region = op.regions[0]
        combine, replaces = _on_nodes(graph, region, around), region.results == region.params[1:]
        merge = None if replaces else lambda old, new: combine(old, new)[0]
        return indexing.scatter(graph, op, args[0], args[1], args[2], merge)
    if op.name == "call":
        return run(graph, op.regions[0], args, {})
    if op.name == "while":
        return _while(graph, op, args, around)
    if op.name == "case":
        return _case(graph, op, args[0][()], around)
    if op.name in _IDENTITIES:
        return args
    raise UnsupportedError(f"the operation {op['call_target_name'] or op.name}")


def _on_elements(op: Op) -> Callable[..., Node] | None:
    if op.product is not None:
        return functools.partial(_fused_sum, op.product, op.name == "subtract")
    if op.name == "convert":
        return lambda x: elementwise.convert(x, op.type.dtype)
    if op.name == "compare":
        how = op["comparison_direction"], op["compare_type"] == "TOTALORDER"
        return lambda a, b: elementwise.compare(a, b, *how)
    if op.name == "reduce_precision":
        return lambda x: elementwise.reduce_precision(x, op["exponent_bits"], op["mantissa_bits"])
    if op.name == "power" and op.type.dtype.kind != "f":
        return None
    return elementwise.FUNCTIONS.get(op.name)


def _fused_sum(product: int, is_difference: bool, a: Node, b: Node) -> Node:
    """Round a product and its sum once, as XLA may. Deciding it here makes every target agree."""
    if (a, b)[product].op != "mul" or a is b or (a, b)[1 - product].value == 0:
        return a - b if is_difference else a + b
    if product == 0:
        return fma(a.args[0], a.args[1], -b if is_difference else b)
    return fma(b.args[0], -b.args[1] if is_difference else b.args[1], a)


def _on_nodes(graph: Graph, region: Region, around: Values) -> Callable[..., list[Node]]:
    """Return a region of scalars as a function."""
    is_plain = [(op.operands, op.results) for op in region.ops] == [(region.params, region.results)]
    if is_plain and (function := _on_elements(region.ops[0])) is not None:
        return lambda *nodes: [function(*nodes)]
    return lambda *nodes: [
        x[()] for x in run(graph, region, list(map(indexing.scalar, nodes)), around)
    ]


def _case(graph: Graph, op: Op, choice: Node, around: Values) -> list[Tensor]:
    """Compute every branch, and select. So they share what they have in common, such as a draw."""
    outer, last = graph.predicate, len(op.regions) - 1
    found: list[list[Node]] = []
    for k, region in enumerate(op.regions):
        is_taken = choice.eq(k) if k < last else (choice < 0) | (choice >= last)
        if is_taken.value is None or is_taken.value:
            graph.predicate = outer & is_taken
            own = [x.nodes() for x in run(graph, region, [], around)]
            found = [
                [where(is_taken, a, b) for a, b in zip(new, old, strict=True)]
                for new, old in zip(own, found or own, strict=True)
            ]
    graph.predicate = outer
    return list(map(Tensor.of, op.types, found))


def _while(graph: Graph, op: Op, args: list[Any], around: Values) -> list[Any]:
    test, body = op.regions
    changing = [i for i, result in enumerate(body.results) if result != body.params[i]]
    outputs = [i for i in changing if isinstance(args[i], Output)]
    carried = [i for i in changing if i not in outputs]

    def goes_on(values: Sequence[Any]) -> Node:
        return run(graph, test, values, around)[0][()]

    def flat(values: Sequence[Any]) -> list[Node]:
        return [node for i in carried for node in values[i].nodes()]

    def rebuilt(nodes: Sequence[Node]) -> list[Any]:
        values, left = list(args), iter(nodes)
        for i in carried:
            values[i] = Tensor.of(op.types[i], list(itertools.islice(left, op.types[i].size)))
        for i in outputs:
            values[i] = Output(args[i].type, args[i].memory)
        return values

    def turn(params: Sequence[Node]) -> tuple[list[Node], Node]:
        after = run(graph, body, rebuilt(params), around)
        for i in outputs:
            if not isinstance(after[i], Output) or after[i].spend().memory is not args[i].memory:
                raise UnsupportedError("a loop that replaces an output in place")
        return flat(after), goes_on(after)

    if (enter := goes_on(args)).value is not None and not enter.value:
        return args
    inits, n_before = flat(args), graph.n_nodes
    loop = graph.draft_loop(enter & graph.predicate, turn, inits)  # off its branch it may not end
    n_turns = trip_count(loop, _MAX_UNROLLED_TURNS) if enter.value else None
    if n_turns and n_turns * (graph.n_nodes - n_before) <= _MAX_UNROLLED_NODES:
        for _ in range(n_turns):
            args = run(graph, body, args, around)
        return args
    for i in outputs:
        args[i].spend()
    return rebuilt(graph.add_loop(loop))
