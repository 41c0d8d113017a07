"""Kernels for a CPU: an entry of the batch to each SIMD lane, and vectors shared among threads."""

import collections
import platform
import sys
from collections.abc import Callable

from jaxpdmp.jaxtools import threads
from jaxpdmp.native import machine_code, xla_ffi
from jaxpdmp.native.graph import Node
from jaxpdmp.native.kernel import Kernel
from jaxpdmp.native.llvm_ir import Writer

# Vectors side by side fill each other's waits, until their code outgrows the cache of instructions.
# So a kernel has up to so many, within so many operations in its longest loop.
_MAX_VECTORS = 4
_MAX_OPERATIONS = 2400


class _Writer(Writer):
    def poll(self) -> None:
        count = self.emit("load volatile i32, ptr %signals")
        self.branch(self.emit(f"icmp eq i32 {count}, %seen"), "interrupted")


def module(kernel: Kernel, width: int) -> str:
    """Return a function that runs the entries from `%first`, and tells whether it finished."""
    writer = _Writer(kernel, width)
    for i, name in enumerate(writer.buffers.values()):
        place = writer.emit(f"getelementptr ptr, ptr %buffers, i64 {i}")
        writer.lines.append(f"{name} = load ptr, ptr {place}, !invariant.load !{{}}")
    writer.poll()
    left = "i32", writer.emit("sub i32 %count, %first")
    writer.fill("%first", writer.call("i32", "llvm.smin.i32", left, ("i32", str(width))))
    writer.write()
    header = "define i1 @kernel(ptr %buffers, i32 %first, i32 %count, ptr %signals, i32 %seen)"
    return writer.module(f'{header} nounwind "probe-stack"="inline-asm"', "ret i1 1", "ret i1 0")


def _width(kernel: Kernel, size: int) -> int:
    """Return the lanes of a kernel: as many as pay, and leave work for every core."""
    if size == 1:
        return 1
    nodes = [item for item in kernel.live if isinstance(item, Node) and item.value is None]
    sizes = collections.Counter(node.dtype.itemsize for node in nodes if node.dtype.kind == "f")
    lanes = machine_code.vector_bytes(machine_code.host()) // (8 if sizes[8] > sizes[4] else 4)
    longest = max(collections.Counter(node.block for node in nodes).values(), default=1)
    most = min(_MAX_VECTORS, _MAX_OPERATIONS // longest, size // (lanes * threads.n_cores()))
    return lanes << max(most.bit_length() - 1, 0)


def compile_kernel(kernel: Kernel, size: int, width: int | None = None) -> tuple[bytes, int]:
    """Return the code for a batch of this size, and its lanes."""
    xla_ffi.register("cpu", _load)
    width = width or _width(kernel, size)
    return machine_code.compile_ir(module(kernel, width), machine_code.host()), width


def is_proven() -> bool:
    """Tell whether the tests have run on a platform like this one."""
    return (sys.platform, platform.machine()) == ("linux", "x86_64")


def _load(code: bytes) -> tuple[int, Callable[[], object]]:
    engine = machine_code.load(code)
    return engine.get_function_address("kernel"), engine.close
