"""Kernels for an NVIDIA GPU: an entry of the batch to each thread, launched on XLA's stream."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from jaxpdmp.native import machine_code, runtime, xla_ffi
from jaxpdmp.native.graph import UnsupportedError
from jaxpdmp.native.kernel import Kernel
from jaxpdmp.native.llvm_ir import Writer

THREADS = 64  # of a block: few, so that a small batch spreads over all the multiprocessors

_TURNS_A_POLL = 2**14  # a look at the host's memory takes as long as some ten turns
_MAX_BUFFERS = 500  # a kernel's parameters must fit in 4 kB
_LAUNCHING = (  # the driver's functions that `cuda.ll` calls
    "cuGetErrorName",
    "cuLaunchKernel",
    "cuMemHostGetDevicePointer_v2",
    "cuMemHostRegister_v2",
    "cuStreamSynchronize",
)


class _Writer(Writer):
    pointer = "ptr addrspace(1)"

    def poll(self) -> None:
        turns, done = self.emit(f"add i32 {self.emit('load i32, ptr %turns')}, 1"), self.fresh("b")
        self.lines.append(f"store i32 {turns}, ptr %turns")
        since = self.emit(f"urem i32 {turns}, {_TURNS_A_POLL}")
        self.branch(self.emit(f"icmp eq i32 {since}, 0"), done)
        self.branch(self.emit(f"icmp ne {self.pointer} %signals, null"), done)
        count = self.emit(f"load volatile i32, {self.pointer} %signals")
        self.branch(self.emit(f"icmp eq i32 {count}, %seen"), "interrupted")
        self.lines.append(f"br label %{done}")
        self.begin(done)


def module(kernel: Kernel) -> str:
    """Return the kernel. A block fills its rows together, and then each thread runs its entry."""
    writer = _Writer(kernel, 1)
    writer.allocas += ["%turns = alloca i32", "store i32 0, ptr %turns"]
    block, thread = (writer.call("i32", f"llvm.nvvm.read.ptx.sreg.{n}.x") for n in ("ctaid", "tid"))
    first = writer.emit(f"mul i32 {block}, {THREADS}")
    left = "i32", writer.emit(f"sub i32 %count, {first}")
    n_rows = writer.call("i32", "llvm.smin.i32", left, ("i32", str(THREADS)))
    writer.fill(first, n_rows, writer.emit(f"zext i32 {thread} to i64"), THREADS)
    writer.lines += ['call void asm sideeffect "bar.sync 0;", "~{memory}"() convergent']
    writer.lines += [f"%first = add i32 {first}, {thread}"]
    writer.branch(writer.emit("icmp slt i32 %first, %count"), "interrupted")
    writer.write()
    pointers = ", ".join(f"{writer.pointer} {n}" for n in ("%signals", *writer.buffers.values()))
    header = f"define ptx_kernel void @kernel(i32 %count, i32 %seen, {pointers})"
    traits = f'"nvvm.maxntid"="{THREADS}" "denormal-fp-math-f32"="preserve-sign,preserve-sign"'
    return writer.module(f"{header} {traits}", "ret void", "ret void")


def compile_kernel(kernel: Kernel, size: int) -> tuple[bytes, int]:
    """Return the PTX, which suits a batch of any size, and the threads of a block."""
    if len(kernel.inputs) + len(kernel.outputs) > _MAX_BUFFERS:
        raise UnsupportedError(f"over {_MAX_BUFFERS} arrays on a GPU")
    xla_ffi.register("CUDA", _load)
    return machine_code.compile_ir(module(kernel), machine_code.NVIDIA, True), THREADS


def is_proven() -> bool:
    """Tell whether the tests have run on a platform like this one. None has, on any card."""
    return False


@functools.cache
def _driver() -> Any:
    driver = ctypes.CDLL("libcuda.so.1")
    runtime.shared().set(**{name: runtime.address(getattr(driver, name)) for name in _LAUNCHING})
    return driver


def _call(name: str, *args: object) -> None:
    if code := getattr(_driver(), name)(*args):
        text = ctypes.c_char_p()
        _driver().cuGetErrorName(code, ctypes.byref(text))
        raise RuntimeError(f"{name} gave {(text.value or b'error').decode()} ({code})")


def _load(code: bytes) -> tuple[int, Callable[[], object]]:
    """Load PTX for every context at once."""
    try:
        _call("cuInit", 0)
    except (OSError, RuntimeError):  # it is being compiled for a card that is not here
        return 0, lambda: None
    library, kernel = ctypes.c_void_p(), ctypes.c_void_p()
    _call("cuLibraryLoadData", ctypes.byref(library), code, None, None, 0, None, None, 0)
    _call("cuLibraryGetKernel", ctypes.byref(kernel), library, b"kernel")
    return kernel.value or 0, lambda: _driver().cuLibraryUnload(library)
