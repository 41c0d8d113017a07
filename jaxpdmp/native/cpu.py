"""Kernels for a CPU: an entry of the batch to each SIMD lane, and vectors shared among threads."""

import ctypes
import functools
import platform
import sys
from collections.abc import Callable

import jax

from jaxpdmp.jaxtools import threads
from jaxpdmp.native import machine_code, runtime, xla_ffi
from jaxpdmp.native.graph import Node, UnsupportedError
from jaxpdmp.native.kernel import Kernel
from jaxpdmp.native.llvm_ir import Writer

_VECTORS_AT_ONCE = 2  # so that one can work while the other waits for its last result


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
    """Return the lanes of a kernel: fewer than the most, if that leaves work for every core."""
    sizes = [a.dtype.itemsize for a in kernel.live if isinstance(a, Node) and a.dtype.kind == "f"]
    itemsize = 8 if 2 * sizes.count(8) > len(sizes) else 4
    one = machine_code.vector_bytes(machine_code.host()) // itemsize
    if size == 1:
        return 1
    return one * _VECTORS_AT_ONCE if size > one * threads.n_cores() else one


def compile_kernel(kernel: Kernel, size: int) -> tuple[bytes, int]:
    """Return the code for a batch of this size, and its lanes."""
    register()
    width = _width(kernel, size)
    return machine_code.compile_ir(module(kernel, width), machine_code.host()), width


def is_proven() -> bool:
    """Tell whether the tests have run on a platform like this one."""
    return (sys.platform, platform.machine()) == ("linux", "x86_64")


def _load(code: bytes) -> tuple[int, Callable[[], object]]:
    engine = machine_code.load(code)
    return engine.get_function_address("kernel"), engine.close


@functools.cache
def register() -> None:
    shared = runtime.shared()
    type_id = ctypes.c_int64.from_address(shared.address("type_id"))
    try:
        jax.devices()  # before which XLA would put the registration off, and its errors too
        xla_ffi.register("cpu", type_id, _load, shared.address("execute"))
    except RuntimeError as error:
        raise UnsupportedError(f"this version of jaxlib ({error})") from error
