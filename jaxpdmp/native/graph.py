"""A program on scalars in static single assignment, which simplifies itself as it is built.

Equal expressions are one node (value numbering), and those of constants are folded. Nothing is
reassociated, so a program gives the same bits however wide its vectors are.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

BOOL, INT32, INT64 = np.dtype(bool), np.dtype("int32"), np.dtype("int64")

# Beyond so many nodes compiling takes over ten seconds.
MAX_NODES = 120_000


class UnsupportedError(Exception):
    """A kernel cannot take this program. The message completes "it cannot take ..."."""


@dataclasses.dataclass(eq=False)
class Memory:
    """An array of `size` entries for each row: a call's buffer, constant `data`, or scratch."""

    dtype: np.dtype
    size: int
    data: np.ndarray | None = None
    is_on_stack: bool = False


@dataclasses.dataclass(eq=False)
class Block:
    """Nodes, loops and stores, in the order in which they run."""

    graph: "Graph"
    loop: "Loop | None" = None
    items: list["Node | Loop | Store"] = dataclasses.field(default_factory=list)
    is_open: bool = True


@dataclasses.dataclass(eq=False)
class Loop:
    """If `enter`, set `params` to `inits`, and run the `body` for as long as `again`."""

    parent: Block
    enter: "Node"
    inits: Sequence["Node"]
    body: Block = dataclasses.field(init=False)
    params: Sequence["Node"] = dataclasses.field(init=False)
    nexts: Sequence["Node"] = dataclasses.field(init=False)
    again: "Node" = dataclasses.field(init=False)
    results: Sequence["Node"] = ()
    is_brief: bool = False  # so that it need not look for Ctrl-C

    @property
    def runs_once(self) -> bool:
        return self.again.value is not None and not self.again.value


@dataclasses.dataclass(eq=False)
class Store:
    """Write `value` at `index` of this lane's row of an output, if `where`."""

    block: Block
    memory: Memory
    index: "Node"
    value: "Node"
    where: "Node"


def _binary(op: str, is_reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        pair = self, self.like(other)
        return self.block.graph.apply(op, *(pair[::-1] if is_reflected else pair))

    return method


class Node:
    """One scalar. Its operators are the machine's: a shift or a quotient must be in range."""

    __slots__ = "args", "block", "dtype", "is_size", "may_be_nan", "op", "source", "value"

    def __init__(
        self, op: str, dtype: np.dtype, args: tuple["Node", ...], block: Block, source: Any = None
    ) -> None:
        self.op, self.dtype, self.args, self.block = op, dtype, args, block
        self.source = source  # the memory of a load, or the loop and place of a carried value
        self.value: Any = None  # of a constant
        self.is_size = op == "abs"  # surely a real number from +0 up, or NaN
        keeps_numbers = op in ("select", "abs", "neg", "convert")
        self.may_be_nan: bool = dtype.kind == "f" and (
            not keeps_numbers or any(arg.may_be_nan for arg in args)
        )

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __floordiv__, __mod__ = _binary("div"), _binary("rem")  # which round toward zero
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("shr")
    __lt__, __gt__ = _binary("lt"), _binary("lt", True)
    __le__, __ge__ = _binary("le"), _binary("le", True)
    eq, ne = _binary("eq"), _binary("ne")
    __array_ufunc__ = None  # so that a NumPy number leaves the operation to the node

    def __bool__(self) -> bool:
        raise TypeError("a node has no value until the kernel runs")

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def __neg__(self) -> "Node":
        return self.unary("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Node":
        return self.unary("abs") if self.dtype.kind == "f" else where(self < 0, -self, self)

    def unary(self, op: str) -> "Node":
        return self.block.graph.apply(op, self)

    def like(self, value: Any, dtype: np.dtype | None = None) -> "Node":
        """Return a node as it is, and a number as a constant of this node's type or another."""
        if isinstance(value, Node):
            return value
        return self.block.graph.constant(value, self.dtype if dtype is None else dtype)

    def astype(self, dtype: np.dtype) -> "Node":
        """Convert a number. A real one must fit in an integer type."""
        return self if dtype == self.dtype else self.block.graph.apply("convert", self, dtype=dtype)

    def view(self, dtype: np.dtype) -> "Node":
        if self.op == "bitcast":
            return self.args[0].view(dtype)
        return self if dtype == self.dtype else self.block.graph.apply("bitcast", self, dtype=dtype)


def where(test: Node, a: Any, b: Any, dtype: np.dtype | None = None) -> Node:
    """Select a or b. If both are plain numbers, `dtype` is their type."""
    dtype = a.dtype if isinstance(a, Node) else b.dtype if isinstance(b, Node) else dtype
    return test.block.graph.apply("select", test, test.like(a, dtype), test.like(b, dtype))


def fma(a: Node, b: Any, c: Any) -> Node:
    """Return a × b + c, rounded once."""
    return a.block.graph.apply("fma", a, a.like(b), a.like(c))


def _extreme(is_better: Callable[[Node, Node], Node], a: Node, b: Any) -> Node:
    # In this form a processor's own instruction passes on the second NaN.
    b = a.like(b)
    a, b = (a, b) if b.may_be_nan else (b, a)
    return where(a.ne(a), a, where(is_better(a, b), a, b))


def minimum(a: Node, b: Any) -> Node:
    return _extreme(Node.__lt__, a, b)


def maximum(a: Node, b: Any) -> Node:
    if not (a.is_size and a.like(b).is_size):
        return _extreme(Node.__gt__, a, b)
    # The bits of sizes are in the same order, with NaN above all, so no test for it is needed.
    bits = np.dtype(f"u{a.dtype.itemsize}")
    found = _extreme(Node.__gt__, a.view(bits), b.view(bits)).view(a.dtype)
    found.is_size = True
    return found


def clip(x: Node, low: Any, high: Any) -> Node:
    return minimum(maximum(x, low), high)


def _fused(a: Any, b: Any, c: Any) -> Any:
    if not np.isfinite([a, b, c]).all():
        return c if np.isfinite([a, b]).all() else a * b + c
    exact = Fraction(float(a)) * Fraction(float(b)) + Fraction(float(c))
    return float(exact) if abs(exact) <= np.finfo(float).max else a * b + c


def _quotient(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_FOLDS: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _quotient, "rem": np.fmod},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
    **{"shl": np.left_shift, "shr": np.right_shift, "fma": _fused, "neg": np.negative},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal},
    **{"abs": np.abs, "sqrt": np.sqrt, "floor": np.floor, "ceil": np.ceil, "rint": np.rint},
    **{"select": lambda test, a, b: a if test else b, "convert": lambda a: a},
}
_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})


def fold(op: str, dtype: np.dtype, values: Sequence[Any]) -> Any:
    """Return the value of an operation on constants."""
    with np.errstate(all="ignore"):
        found = values[0].view(dtype) if op == "bitcast" else _FOLDS[op](*values)
        return np.asarray(found).astype(dtype)[()]


def _simplified(op: str, *args: Node) -> Node | None:
    """Return a simpler node of the same value, but for the sign of a zero, if there is one."""
    if op == "select":
        test, a, b = args
        if test.value is not None or a is b:
            return a if a is b or test.value else b
        if test.op == "xor" and test.args[1].value is not None:
            return where(test.args[0], b, a)
        if a.dtype == BOOL and a.value is not None:
            return test | b if a.value else ~test & b
        if a.dtype == BOOL and b.value is not None:
            return ~test | a if b.value else test & a
    if len(args) != 2:
        return None
    a, b = args
    known = b.value
    if a is b and op in ("and", "or"):
        return a
    if (a is b and op in _COMPARISONS and not a.may_be_nan) or (op == "lt" and a.value == np.inf):
        return a.like(op in ("le", "eq"), BOOL)
    if known is None:
        return None
    if op in ("and", "or") and (known == 0 or ~known == 0):
        return a if (known == 0) == (op == "or") else b
    if (op in ("add", "sub", "xor", "shl", "shr") and known == 0) or (
        op in ("mul", "div") and known == 1
    ):
        return a
    if op == "xor" and a.op == "xor" and a.args[1] is b:
        return a.args[0]
    return a.like(False, BOOL) if op == "lt" and known == -np.inf else None


class Graph:
    """A program under construction. New nodes go to the end of the innermost open block."""

    def __init__(self, hoists: bool = False) -> None:
        self.hoists = hoists  # invariants out of loops, which costs registers in a long one
        self.top = self.block = Block(self)
        self.n_nodes = 0
        self._known: dict[Hashable, Node] = {}
        self.lane = Node("lane", INT32, (), self.top)  # the number of this entry of the batch
        self.first = Node("first", INT32, (), self.top)  # that of the first lane
        self.predicate = self.constant(True, BOOL)  # whether the branch in hand is the one taken

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        number = dtype.type(value)
        if (node := self._known.get(key := (dtype, number.tobytes()))) is None:
            node = self._known[key] = Node("constant", dtype, (), self.top)
            node.value, node.may_be_nan = number, bool(number != number)
        return node

    def apply(self, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
        """Return the node of an operation."""
        if dtype is None:
            dtype = BOOL if op in _COMPARISONS else args[-1].dtype
        if all(arg.value is not None for arg in args):
            return self.constant(fold(op, dtype, [arg.value for arg in args]), dtype)
        if op in _COMMUTATIVE and args[0].value is not None:
            args = args[::-1]
        simpler = _simplified(op, *args)
        return self._numbered(op, dtype, args) if simpler is None else simpler

    def load(self, memory: Memory, index: Node) -> Node:
        """Return an entry of an input or of a table. The index must be in range."""
        if memory.data is not None and index.value is not None:
            return self.constant(memory.data[index.value], memory.dtype)
        return self._numbered("load", memory.dtype, (index,), memory)

    def read(self, memory: Memory, index: Node, by_lane: bool = False) -> Node:
        """Return what memory holds now at a uniform index; or, `by_lane`, from there on."""
        return self._added("read", memory.dtype, (index, self.lane)[: 1 + by_lane], memory)

    def write(self, memory: Memory, index: Node, value: Node, by_lane: bool = True) -> None:
        """Put a uniform value at a uniform index; or, `by_lane`, every lane's from there on."""
        self._added("write", memory.dtype, (index, value, self.lane)[: 2 + by_lane], memory)

    def _added(self, op: str, dtype: np.dtype, args: tuple[Node, ...], source: object) -> Node:
        self.reserve(1)
        self.n_nodes += 1
        block, may_move = self.block, self.hoists and op not in ("read", "write")
        while may_move and block.loop and all(arg.block is not block for arg in args):
            block = block.loop.parent
        block.items.append(node := Node(op, dtype, args, block, source))
        return node

    def _numbered(
        self, op: str, dtype: np.dtype, args: tuple[Node, ...], source: object = None
    ) -> Node:
        node = self._known.get(key := (op, dtype, args, source))
        if node is None or not node.block.is_open:
            node = self._known[key] = self._added(op, dtype, args, source)
        return node

    def reserve(self, n_nodes: int) -> None:
        """Refuse work of so many more nodes, if it would make the program too long."""
        if self.n_nodes + n_nodes > MAX_NODES:
            raise UnsupportedError(f"a program of over {MAX_NODES:,} operations on scalars")

    def store(self, memory: Memory, index: Node, value: Node, test: Node) -> None:
        self.block.items.append(Store(self.block, memory, index, value, test & self.predicate))

    def draft_loop(
        self,
        enter: Node,
        body: Callable[[Sequence[Node]], tuple[Sequence[Node], Node]],
        inits: Sequence[Node],
    ) -> Loop:
        """Build a loop whose `body` gives the next values, and whether to go on."""
        loop, predicate = Loop(self.block, enter, inits), self.predicate
        self.block = loop.body = Block(self, loop)
        self.predicate = self.constant(True, BOOL)
        loop.params = [
            Node("param", a.dtype, (), loop.body, (loop, i)) for i, a in enumerate(inits)
        ]
        loop.nexts, loop.again = body(loop.params)
        self.block, self.predicate, loop.body.is_open = loop.parent, predicate, False
        return loop

    def add_loop(self, loop: Loop) -> list[Node]:
        """Put a drafted loop in the program, and return the values after it."""
        results = []
        for i, (init, param, new) in enumerate(
            zip(loop.inits, loop.params, loop.nexts, strict=True)
        ):
            is_invariant = new is param or new is init
            if is_invariant or loop.runs_once:
                param.op, param.args = "copy", (init,)
            own = Node("result", init.dtype, (), self.block, (loop, i))
            results.append(init if is_invariant else own)
        loop.results = results
        self.block.items.append(loop)
        return results

    def repeat(self, start: Node, stop: Any, step: Any, body: Callable[[Node], object]) -> Loop:
        """Run `body(i)` for its writes, for each i in `range(start, stop, step)`."""

        def turn(params: Sequence[Node]) -> tuple[list[Node], Node]:
            body(params[0])
            return [params[0] + step], params[0] + step < stop

        self.add_loop(loop := self.draft_loop(start < stop, turn, [start]))
        loop.is_brief = True
        return loop

    def when(
        self, test: Node, compute: Callable[[], Sequence[Node]], defaults: Sequence[Node]
    ) -> list[Node]:
        """Return `compute()` where `test` holds. It is skipped unless some lane needs it."""
        if test.value is not None:
            return list(compute() if test.value else defaults)
        return self.add_loop(
            self.draft_loop(test, lambda _: (compute(), test.like(False)), defaults)
        )


def trip_count(loop: Loop, most: int) -> int | None:
    """Return how often a loop that is entered turns, if constants tell that it is at most so."""

    def value(node: Node, known: dict[Node, Any]) -> Any:
        if node.value is not None:
            return node.value
        if node not in known:
            known[node] = None
            is_pure = node.block is loop.body and (node.op in _FOLDS or node.op == "bitcast")
            if is_pure and all(value(arg, known) is not None for arg in node.args):
                known[node] = fold(node.op, node.dtype, [value(a, known) for a in node.args])
        return known[node]

    now = [init.value for init in loop.inits]
    for count in range(1, most + 1):
        known = dict(zip(loop.params, now, strict=True))
        if not (again := value(loop.again, known)):
            return None if again is None else count
        now = [value(node, known) for node in loop.nexts]
    return None
