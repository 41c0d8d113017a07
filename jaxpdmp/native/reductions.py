"""StableHLO's operations that combine entries along axes, written out term by term."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

from jaxpdmp.native.elementwise import FUNCTIONS, convert
from jaxpdmp.native.graph import Graph, Node, UnsupportedError, fma, where
from jaxpdmp.native.stablehlo import Op
from jaxpdmp.native.tensors import MAX_SCALARS, Index, Tensor, replaced

Combiner = Callable[..., list[Node]]


def _placed(rank: int, axes: Sequence[int], along: Iterable[object], others: Index) -> Index:
    """Return the index that is `along` these axes, with the `others` in order between them."""
    given, rest = dict(zip(axes, along, strict=True)), iter(others)
    return tuple(given[k] if k in given else next(rest) for k in range(rank))  # type: ignore[misc]


def _ranges(graph: Graph, op: Op, lengths: Sequence[int]) -> list[tuple[int, ...]]:
    try:
        graph.reserve(math.prod(lengths) * min(op.type.size, MAX_SCALARS))
    except UnsupportedError as error:
        terms = f"{math.prod(lengths):,} terms for each of {op.type.size:,} results"
        raise UnsupportedError(f"{error}, as with this {op.name} of {terms}") from None
    return list(itertools.product(*map(range, lengths)))


def _folded(
    op: Op, combine: Combiner, operands: Sequence[Tensor], terms: Callable[[Index], Iterable[Index]]
) -> list[Tensor]:
    arrays, inits = operands[: len(op.types)], operands[len(op.types) :]

    def entry(k: int, index: Index) -> Node:
        totals = [init[()] for init in inits]
        for place in terms(index):
            totals = combine(*totals, *(array[place] for array in arrays))
        return totals[k]

    return [Tensor.computed(t, functools.partial(entry, k)) for k, t in enumerate(op.types)]


def reduce(graph: Graph, op: Op, combine: Combiner, *operands: Tensor) -> list[Tensor]:
    axes, shape = op["dimensions"], operands[0].shape
    places = _ranges(graph, op, [shape[k] for k in axes])
    return _folded(
        op, combine, operands, lambda index: (_placed(len(shape), axes, p, index) for p in places)
    )


def reduce_window(graph: Graph, op: Op, combine: Combiner, *operands: Tensor) -> list[Tensor]:
    """JAX writes running sums so."""
    shape, places = operands[0].shape, _ranges(graph, op, op["window_dimensions"])
    if {*(op["base_dilations"] or ()), *(op["window_dilations"] or ())} - {1}:
        raise UnsupportedError("a dilated reduce_window")
    strides = op["window_strides"] or [1] * len(shape)
    lows = [0] * len(shape) if op["padding"] is None else op["padding"][:, 0].tolist()

    def terms(index: Index) -> Iterable[Index]:
        for place in places:
            axes = zip(index, strides, place, lows, strict=True)
            found = [i * stride + j - low for i, stride, j, low in axes]
            if all(0 <= i < n for i, n in zip(found, shape, strict=True)):
                yield tuple(found)

    # Whether a term is padding must be known now, so no entry is left for later.
    results = _folded(op, combine, operands, terms)
    return [Tensor.of(result.type, result.nodes()) for result in results]


def sort(graph: Graph, op: Op, is_before: Combiner, *operands: Tensor) -> list[Tensor]:
    """Sort by odd–even transposition, which is stable."""
    axis = op["dimension"] % len(op.type.shape)
    length = op.type.shape[axis]
    entries = [dict(zip(x.type.indices(), x.nodes(), strict=True)) for x in operands]
    for turn, index in itertools.product(range(length), op.type.indices()):
        if index[axis] % 2 == turn % 2 and index[axis] + 1 < length:
            later = replaced(index, axis, index[axis] + 1)
            pairs = [(own[later], own[index]) for own in entries]  # type: ignore[index]
            (swaps,) = is_before(*itertools.chain(*pairs))
            for own, (b, a) in zip(entries, pairs, strict=True):
                own[index], own[later] = where(swaps, b, a), where(swaps, a, b)  # type: ignore[index]
    return [Tensor.of(t, list(own.values())) for t, own in zip(op.types, entries, strict=True)]


def dot_general(graph: Graph, op: Op, a: Tensor, b: Tensor) -> Tensor:
    n, dtype = op["dot_dimension_numbers"], op.type.dtype
    left = [*n.lhs_batching_dimensions, *n.lhs_contracting_dimensions]
    right = [*n.rhs_batching_dimensions, *n.rhs_contracting_dimensions]
    places = _ranges(graph, op, [a.shape[k] for k in n.lhs_contracting_dimensions])
    # XLA compiles a product of any size at once, and so takes over from a smaller program.
    graph.n_nodes += 2 * len(places) * min(op.type.size, MAX_SCALARS)
    n_batch = len(n.lhs_batching_dimensions)
    split = n_batch + len(a.shape) - len(left)

    def entry(index: Index) -> Node:
        total = graph.constant(0, dtype)
        for k, place in enumerate(places):
            shared = (*index[:n_batch], *place)
            x = convert(a[_placed(len(a.shape), left, shared, index[n_batch:split])], dtype)
            y = convert(b[_placed(len(b.shape), right, shared, index[split:])], dtype)
            if k and dtype.kind == "f":
                total = fma(x, y, total)
            else:
                total = FUNCTIONS["add"](total, FUNCTIONS["multiply"](x, y))
        return total

    return Tensor.computed(op.type, entry)


def triangular_solve(graph: Graph, op: Op, a: Tensor, b: Tensor) -> Tensor:
    """Solve by substitution."""
    axis = len(b.shape) - (2 if op["left_side"] else 1)
    is_flipped = (op["transpose_a"] == "NO_TRANSPOSE") != op["left_side"]
    order = list(range(b.shape[axis]))[:: 1 if op["lower"] != is_flipped else -1]
    x: dict[Index, Node] = dict(zip(b.type.indices(), b.nodes(), strict=True))
    for n_known, i in enumerate(order):
        for index in (index for index in b.type.indices() if index[axis] == i):
            for j in order[:n_known]:
                factor = a[(*index[:-2], *((j, i) if is_flipped else (i, j)))]
                x[index] = fma(-factor, x[replaced(index, axis, j)], x[index])
            if not op["unit_diagonal"]:
                x[index] /= a[(*index[:-2], i, i)]
    return Tensor.of(op.type, list(x.values()))


def cholesky(graph: Graph, op: Op, a: Tensor) -> Tensor:
    """Factor row by row. A matrix that is not positive definite gives NaN throughout."""
    if not op["lower"]:
        raise UnsupportedError("an upper Cholesky factor")
    x = dict(zip(a.type.indices(), a.nodes(), strict=True))
    for *batch, i, j in a.type.indices():
        if j <= i:
            rest = x[(*batch, i, j)]
            for k in range(j):
                rest = fma(-x[(*batch, i, k)], x[(*batch, j, k)], rest)
            x[(*batch, i, j)] = rest.unary("sqrt") if i == j else rest / x[(*batch, j, j)]
    last = a.shape[-1] - 1  # whose entry every failure reaches
    found = [where(x[(*index[:-2], last, last)] > 0, node, math.nan) for index, node in x.items()]
    return Tensor.of(op.type, found)


RULES: dict[str, Callable[..., Tensor]] = {
    "cholesky": cholesky,
    "dot_general": dot_general,
    "triangular_solve": triangular_solve,
}
COMBINING_RULES: dict[str, Callable[..., list[Tensor]]] = {
    "reduce": reduce,
    "reduce_window": reduce_window,
    "sort": sort,
}
