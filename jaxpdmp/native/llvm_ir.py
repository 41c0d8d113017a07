"""Write a kernel as LLVM IR, in the manner of ISPC (Pharr and Mark, 2012).

A value that varies is a vector with a lane for each entry of the batch. A loop turns until no lane
is active, and a lane that has left it keeps its values and stores nothing. At a width of one this
is plain scalar code, which is what a GPU's thread runs.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxpdmp.native.analysis import Item, varying_items
from jaxpdmp.native.graph import BOOL, Block, Loop, Memory, Node, Store
from jaxpdmp.native.kernel import Kernel

_INSTRUCTIONS = {  # for real, signed and unsigned operands
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "neg": ("fneg", "", ""),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    **{op: ("", op, op) for op in ("and", "or", "xor")},
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_INTRINSICS = {"abs": "fabs", **{op: op for op in ("sqrt", "floor", "ceil", "rint", "fma")}}


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def literal(value: np.generic) -> str:
    if value.dtype.kind == "f":
        return f"0x{np.float64(value).view(np.uint64):016X}"
    return str(-int(value) if value.dtype == BOOL else value.view(f"i{value.itemsize}"))  # type: ignore[call-overload]


def _suffix(dtype: np.dtype) -> str:
    return f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"


def _cast(old: np.dtype, new: np.dtype) -> str:
    is_wider = new.itemsize > old.itemsize
    if old.kind == "f":
        return (
            f"fpto{'s' if new.kind == 'i' else 'u'}i"
            if new.kind != "f"
            else ("fpext" if is_wider else "fptrunc")
        )
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if new.itemsize == old.itemsize:
        return "bitcast"
    return "trunc" if not is_wider else "sext" if old.kind == "i" else "zext"


class Writer:
    """The body of a function that has `%first`, `%count` and a pointer `%bufferN` to each buffer.

    A target gives the code around it, and `poll`, which may leave a loop for `%interrupted`.
    """

    pointer = "ptr"

    def __init__(self, kernel: Kernel, width: int) -> None:
        self.kernel, self.width = kernel, width
        self.lines: list[str] = []
        self.allocas: list[str] = []
        self.globals: dict[str, None] = {}
        self.label = "entry"
        self.buffers = {
            memory: f"%buffer{i}"
            for i, memory in enumerate([*kernel.inputs.values(), *kernel.outputs])
        }
        self._varying = varying_items(kernel.graph.lane, kernel.live) if width > 1 else set()
        self._names: dict[Node, str] = {}
        self._tables: dict[Memory, str] = {}
        self._numbers = itertools.count()
        # A vector of booleans crosses from block to block as wide as the numbers that it selects.
        # Without mask registers LLVM would pack and unpack it.
        sizes = [
            a.dtype.itemsize for a in self._varying if isinstance(a, Node) and a.op == "select"
        ]
        self._mask_element = "i64" if 2 * sizes.count(8) > len(sizes) else "i32"
        self._mask_type, self._bits_type = self._lanes(self._mask_element), self._lanes("i1")
        self._local: dict[tuple[str, str], str] = {}  # splats and flags of this basic block

    def poll(self) -> None:
        raise NotImplementedError

    def emit(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        self.lines.append(f"{(name := self.fresh('%v'))} = {instruction}")
        return name

    def fresh(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label, self._local = label, {}

    def branch(self, test: str, otherwise: str) -> None:
        """Go on if `test` holds, and else leave for a label."""
        self.lines.append(f"br i1 {test}, label %{(label := self.fresh('b'))}, label %{otherwise}")
        self.begin(label)

    def call(self, result: str, name: str, *args: tuple[str, str]) -> str:
        self.globals[f"declare {result} @{name}({', '.join(type for type, _ in args)})"] = None
        return self.emit(f"call {result} @{name}({', '.join(map(' '.join, args))})")

    def write(self) -> None:
        """Write the work of the lanes from `%first` on. Those past `%count` repeat the last."""
        lane, mask = "%first", ""
        if self.width > 1:
            type, steps = self._lanes("i32"), ", ".join(f"i32 {k}" for k in range(self.width))
            lanes = self.emit(f"add {type} {self._splat('i32', '%first')}, <{steps}>")
            last = self._splat("i32", self.emit("sub i32 %count, 1"))
            is_real = self.emit(f"icmp sle {type} {lanes}, {last}")
            lane = self.emit(f"select {self._bits_type} {is_real}, {type} {lanes}, {type} {last}")
            mask = self._widened(is_real)
        self._names |= {self.kernel.graph.lane: lane, self.kernel.graph.first: "%first"}
        self._block(self.kernel.graph.top, mask)

    # Values

    def _lanes(self, element: str) -> str:
        return f"<{self.width} x {element}>"

    def _type(self, dtype: np.dtype, is_vector: bool) -> str:
        if not is_vector:
            return scalar_type(dtype)
        return self._mask_type if dtype == BOOL else self._lanes(scalar_type(dtype))

    def _splat(self, element: str, name: str) -> str:
        if (key := ("splat", name)) not in self._local:
            type = self._lanes(element)
            one = self.emit(f"insertelement {type} poison, {element} {name}, i32 0")
            spread = f"{type} {one}, {type} poison, {self._lanes('i32')} zeroinitializer"
            self._local[key] = self.emit(f"shufflevector {spread}")
        return self._local[key]

    def _value(self, node: Node, as_vector: bool = False) -> str:
        element = self._mask_element if node.dtype == BOOL else scalar_type(node.dtype)
        if node.value is not None:
            text = literal(node.value)
            return f"splat ({element} {text})" if as_vector else text
        name = self._names[node]
        if not as_vector or node in self._varying:
            return name
        if node.dtype == BOOL:
            name = self.emit(f"sext i1 {name} to {element}")
        return self._splat(element, name)

    def _widened(self, flags: str) -> str:
        mask = self.emit(f"sext {self._bits_type} {flags} to {self._mask_type}")
        self._local["flags", mask] = flags
        return mask

    def _flags(self, mask: str) -> str:
        if (key := ("flags", mask)) not in self._local:
            self._local[key] = self.emit(f"icmp slt {self._mask_type} {mask}, zeroinitializer")
        return self._local[key]

    def _select(self, mask: str, type: str, a: str, b: str) -> str:
        return self.emit(f"select {self._bits_type} {self._flags(mask)}, {type} {a}, {type} {b}")

    def _node(self, node: Node) -> str:
        op, is_vector = node.op, node in self._varying
        if op in ("read", "write"):
            return self._access(node, is_vector)
        type, args = (
            self._type(node.dtype, is_vector),
            [self._value(a, is_vector) for a in node.args],
        )
        given = node.args[-1].dtype
        old = self._type(given, is_vector)
        if op in _INSTRUCTIONS:
            name = _INSTRUCTIONS[op]["fi".find(given.kind)]
            found = self.emit(f"{name} {old} {', '.join(args)}")
            return self._widened(found) if is_vector and "cmp" in name else found
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{f'v{self.width}' * is_vector}{_suffix(given)}"
            return self.call(type, name, *((type, arg) for arg in args))
        if op == "select":
            if is_vector:
                return self._select(args[0], type, args[1], args[2])
            return self.emit(f"select i1 {args[0]}, {type} {args[1]}, {type} {args[2]}")
        if op == "load":
            return self._load(node, f"{old} {args[0]}", is_vector)
        cast = _cast(given, node.dtype) if op == "convert" else "bitcast"
        return self.emit(f"{cast} {old} {args[0]} to {type}")

    # Memory

    def _address(self, memory: Memory, offset: str) -> str:
        element = scalar_type(memory.dtype)
        if memory.data is not None and memory not in self._tables:
            name = self._tables[memory] = self.fresh("@table")
            text = "".join(f"\\{byte:02X}" for byte in memory.data.tobytes())
            space, array = self.pointer[3:], f'[{memory.data.nbytes} x i8] c"{text}"'
            self.globals[f"{name} = private{space} constant {array}, align 8"] = None
        if memory.is_on_stack and memory not in self._tables:
            name = self._tables[memory] = self.fresh("%scratch")
            self.allocas.append(f"{name} = alloca [{memory.size} x {element}], align 64")
        base = self._tables.get(memory) or self.buffers[memory]
        return self.emit(f"getelementptr {element}, {self.pointer} {base}, {offset}")

    def _load(self, node: Node, offset: str, is_vector: bool) -> str:
        address, type = self._address(node.source, offset), self._type(node.dtype, is_vector)
        if not is_vector:
            return self.emit(f"load {type}, {self.pointer} {address}, !invariant.load !{{}}")
        name = f"llvm.masked.gather.v{self.width}{_suffix(node.dtype)}.v{self.width}p0"
        args = (self._lanes("ptr"), address), ("i32", "1"), (self._bits_type, "splat (i1 true)")
        return self.call(type, name, *args, (type, "poison"))

    def _access(self, node: Node, is_vector: bool) -> str:
        index, type = node.args[0], self._type(node.dtype, is_vector)
        address = self._address(node.source, f"{scalar_type(index.dtype)} {self._value(index)}")
        place = f"{self.pointer} {address}, align {node.dtype.itemsize}"
        if node.op == "read":
            return self.emit(f"load {type}, {place}")
        self.lines.append(f"store {type} {self._value(node.args[1], is_vector)}, {place}")
        return ""

    def _stores(self, stores: Sequence[Store], mask: str) -> None:
        """Store under one test, a lane at a time: each has its own row, and often few are on."""
        done, row = self.fresh("b"), "%first"
        nodes = dict.fromkeys(node for store in stores for node in (store.index, store.value))
        names = {node: self._value(node) for node in nodes}
        (active, is_any), bits = self._narrowed(mask, stores[0].where), f"i{self.width}"
        self.branch(is_any, done)
        if self.width > 1:
            slots = {node: self.fresh("%slot") for node in nodes if node in self._varying}
            for node, slot in slots.items():
                self.allocas.append(f"{slot} = alloca {(type := self._type(node.dtype, True))}")
                self.lines.append(f"store {type} {names[node]}, ptr {slot}")
            everyone, before, head = self._bitset(active), self.label, self.fresh("b")
            self.lines.append(f"br label %{head}")
            self.begin(head)
            left = self.emit(f"phi {bits} [{everyone}, %{before}], [%{head}.left, %{head}]")
            lane = self.call(bits, f"llvm.cttz.{bits}", (bits, left), ("i1", "true"))
            lane = lane if bits == "i64" else self.emit(f"zext {bits} {lane} to i64")
            row = self.emit(f"add i32 %first, {self.emit(f'trunc i64 {lane} to i32')}")
            for node, slot in slots.items():
                type = scalar_type(node.dtype)
                address = self.emit(f"getelementptr {type}, ptr {slot}, i64 {lane}")
                names[node] = self.emit(f"load {type}, ptr {address}")
        row = self.emit(f"zext i32 {row} to i64")
        for store in stores:
            first = self.emit(f"mul i64 {row}, {store.memory.size}")
            index = self.emit(f"zext i32 {names[store.index]} to i64")
            address = self._address(store.memory, f"i64 {self.emit(f'add i64 {first}, {index}')}")
            value = f"{scalar_type(store.value.dtype)} {names[store.value]}"
            self.lines.append(f"store {value}, {self.pointer} {address}")
        if self.width > 1:
            self.lines.append(
                f"%{head}.left = and {bits} {left}, {self.emit(f'sub {bits} {left}, 1')}"
            )
            self.branch(self.emit(f"icmp eq {bits} %{head}.left, 0"), head)
        self.lines.append(f"br label %{done}")
        self.begin(done)

    # Control

    def _bitset(self, mask: str) -> str:
        return self.emit(f"bitcast {self._bits_type} {self._flags(mask)} to i{self.width}")

    def _narrowed(self, mask: str, test: Node) -> tuple[str, str]:
        """Return the mask of the active lanes that pass a test, and whether there are any."""
        if test not in self._varying:
            return mask, self._value(test)
        mask = self.emit(f"and {self._mask_type} {mask}, {self._value(test, True)}")
        return mask, self.emit(f"icmp ne i{self.width} {self._bitset(mask)}, 0")

    def _block(self, block: Block, mask: str) -> None:
        stores: list[Store] = []  # outputs are never read, so stores can be gathered
        items: list[Item | None] = [item for item in block.items if item in self.kernel.live]
        for item in [*items, None]:
            if isinstance(item, Node):
                self._names[item] = self._node(item)
            elif isinstance(item, Store):
                stores.append(item)
            else:
                for _, group in itertools.groupby(stores, lambda store: store.where):
                    self._stores(list(group), mask)
                stores = []
                if item is not None:
                    self._loop(item, mask)

    def _loop(self, loop: Loop, mask: str) -> None:
        live, varying = self.kernel.live, self._varying
        params = [(i, a) for i, a in enumerate(loop.params) if a in live and a.op == "param"]
        results = [
            (i, a) for i, a in enumerate(loop.results) if a in live and a.source == (loop, i)
        ]
        inits = {a: self._value(loop.inits[i], a in varying) for i, a in params + results}
        for copy in loop.params:
            if copy in live and copy.op == "copy":
                self._names[copy] = self._value(copy.args[0])
        (entered, is_any), done = self._narrowed(mask, loop.enter), self.fresh("b")
        before = self.label
        self.branch(is_any, done)
        head, first_line = self.label, len(self.lines)

        # What a lane had when it left: its own parameter will do, unless that is a scalar.
        kept = {a: self.fresh("%v") for _, a in params}
        for i, result in results:
            if loop.runs_once or loop not in varying:
                continue
            param = loop.params[i]
            kept[result] = kept[param] if param in kept and param in varying else self.fresh("%v")
        self._names.update((a, kept[a]) for _, a in params)
        is_masked = loop.again in varying and not loop.runs_once
        active = self.fresh("%v") if is_masked else entered
        self._block(loop.body, active)

        nexts = {a: self._value(loop.nexts[i], a in varying) for i, a in params + results}
        for _, a in results if loop in varying else ():
            nexts[a] = self._select(
                active, self._type(a.dtype, True), nexts[a], kept.get(a, inits[a])
            )
        if loop.runs_once:
            self.lines.append(f"br label %{done}")
            last = self.label
        else:
            still, is_any = self._narrowed(active, loop.again)
            last = self.label
            if loop.is_brief:
                self.lines.append(f"br i1 {is_any}, label %{head}, label %{done}")
            else:
                self.branch(is_any, done)
                self.poll()
                self.lines.append(f"br label %{head}")
            phis = {kept[a]: (self._type(a.dtype, a in varying), inits[a], nexts[a]) for a in kept}
            phis |= {active: (self._mask_type, entered, still)} if is_masked else {}
            self.lines[first_line:first_line] = [
                f"{name} = phi {type} [{init}, %{before}], [{new}, %{self.label}]"
                for name, (type, init, new) in phis.items()
            ]
        self.begin(done)
        for _, a in results:
            sources = f"[{inits[a]}, %{before}], [{nexts[a]}, %{last}]"
            self._names[a] = self.emit(f"phi {self._type(a.dtype, a in varying)} {sources}")

    def fill(self, first: str, n_rows: str, thread: str = "0", n_threads: int = 1) -> None:
        """Fill so many rows of the outputs from the `first`, with the work shared among threads."""
        first, n_rows = (self.emit(f"zext i32 {name} to i64") for name in (first, n_rows))
        for memory, fill in self.kernel.fills.items():
            base = self._address(memory, f"i64 {self.emit(f'mul i64 {first}, {memory.size}')}")
            size, element = self.emit(f"mul i64 {n_rows}, {memory.size}"), scalar_type(memory.dtype)
            length, one = 16 // memory.dtype.itemsize, f"{element} {literal(fill.value)}"
            n_vectors = self.emit(f"udiv i64 {size}, {length}")
            rest = self.emit(f"add i64 {thread}, {self.emit(f'mul i64 {n_vectors}, {length}')}")
            vector = f"<{length} x {element}>"
            for type, value, start, stop in (
                (vector, f"{vector} splat ({one})", thread, n_vectors),
                (element, one, rest, size),
            ):
                before, head, done = self.label, self.fresh("b"), self.fresh("b")
                self.lines.append(f"br label %{head}")
                self.begin(head)
                i = self.emit(f"phi i64 [{start}, %{before}], [%{head}.next, %{head}.body]")
                is_left = self.emit(f"icmp ult i64 {i}, {stop}")
                self.lines.append(f"br i1 {is_left}, label %{head}.body, label %{done}")
                self.begin(f"{head}.body")
                address = self.emit(f"getelementptr {type}, {self.pointer} {base}, i64 {i}")
                # A GPU's rows begin at a multiple of its block's size, and so are aligned.
                alignment = ", align 1" * (n_threads == 1)
                self.lines.append(f"store {value}, {self.pointer} {address}{alignment}")
                self.lines += [f"%{head}.next = add i64 {i}, {n_threads}", f"br label %{head}"]
                self.begin(done)

    def module(self, header: str, on_finish: str, on_interrupt: str) -> str:
        """Return the text of the module."""
        body = [*self.allocas, *self.lines, on_finish, "interrupted:", on_interrupt]
        return "\n".join([*self.globals, f"{header} {{", "entry:", *body, "}"])
