"""A kernel's code: what it links to, how long it lives, and how Ctrl-C ends it."""

import ctypes
import gc
import re
import select
import shutil
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import serialize_executable

import jaxpdmp as pdmp
from jaxpdmp.native import cpu, cuda, kernel, machine_code, runtime, xla_ffi
from jaxpdmp.native.call import kernel_call
from jaxpdmp.native.machine_code import Target
from tests.native.backends import by_xla

TARGETS = {
    "AVX2": (Target("x86_64-unknown-linux-gnu", "haswell", ""), 16),
    "AVX2, one lane": (Target("x86_64-unknown-linux-gnu", "haswell", ""), 1),
    "AVX-512": (Target("x86_64-unknown-linux-gnu", "skylake-avx512", ""), 64),
    "Arm": (Target("aarch64-unknown-linux-gnu", "generic", ""), 8),
}


def many_things(x, array):
    functions = jnp.exp, jnp.log, jnp.sin, jnp.tanh, jnp.floor, jnp.rint, jnp.sqrt, jnp.arctan
    total = sum(f(x) for f in functions) + x % 0.3 + x**x + 1000 // (x * 9).astype(int)

    def add(carry):
        return carry[0] + 1, carry[1].at[carry[0]].set(total + carry[0].astype(x.dtype))

    return [lax.while_loop(lambda carry: carry[0] < 100 * x, add, (0, array))[1]]


def built(dtype="float32"):
    shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (603,))]
    return kernel.build(many_things, shapes, [-1.0], kernel.Batch((70,), ((True,),)))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", TARGETS)
def test_a_kernel_calls_no_library(name, dtype, x64):
    """A symbol that is missing would pass in silence, until it was called."""
    target, width = TARGETS[name]
    text = machine_code.compile_ir(cpu.module(built(dtype), width), target, True).decode()
    assert re.search(r"\b(vfmadd\w+|fmla)\b", text)
    assert not re.findall(r"(?m)^\s*(callq?|bl|blr)\s.*", text)


@pytest.mark.skipif(not shutil.which("ptxas"), reason="needs NVIDIA's assembler")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_nvidias_assembler_takes_the_ptx_with_no_spill(dtype, x64, tmp_path):
    (tmp_path / "kernel.ptx").write_bytes(cuda.compile_kernel(built(dtype), 70)[0])
    command = ["ptxas", "-v", "-arch=sm_80", "kernel.ptx"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "0 bytes stack frame, 0 bytes spill stores" in done.stderr


class FakeDriver:
    """Runs a GPU's kernel on the CPU: each block twice over, up to its barrier and then past it."""

    def __init__(self, text):
        text = re.sub(
            r' addrspace\(1\)|ptx_kernel |declare i32 @llvm.nvvm.*|"nvvm.*?"=".*?"', "", text
        )
        text = re.sub(r"call i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"load i32, ptr @\1", text)
        barrier = (
            "%is_past = load i1, ptr @past\nbr i1 %is_past, label %on, label %interrupted\non:"
        )
        text = re.sub("call void asm.*", barrier, text)
        # The second time round, no thread fills anything.
        text = re.sub(r"call i32 @llvm.smin.i32\((.*), i32 64\)", r"call i32 @rows(\1)", text)
        text += "".join(f"\n@{name} = global i32 0" for name in ("ctaid", "tid", "past"))
        text += """
define i32 @rows(i32 %left) {
  %past = load i1, ptr @past
  %all = call i32 @llvm.smin.i32(i32 %left, i32 64)
  %rows = select i1 %past, i32 0, i32 %all
  ret i32 %rows
}"""
        self.engine = machine_code.load(machine_code.compile_ir(text, machine_code.host()))
        self.n_launches, self.on_launch, self.status = 0, lambda: None, 0
        self.name = ctypes.create_string_buffer(b"CUDA_ERROR_LAUNCH_FAILED")
        word, number = ctypes.c_void_p, ctypes.c_int32
        functions = {
            "cuLaunchKernel": (self.launch, word, *[number] * 7, word, word, word),
            "cuGetErrorName": (self.get_name, number, word),
            "cuMemHostGetDevicePointer_v2": (lambda *_: 1, word, word, number),
            "cuMemHostRegister_v2": (lambda *_: 1, word, word, number),
            "cuStreamSynchronize": (lambda _: self.status, word),
        }
        self.functions = {n: ctypes.CFUNCTYPE(number, *f[1:])(f[0]) for n, f in functions.items()}

    def get_name(self, code, name):
        ctypes.c_void_p.from_address(name).value = ctypes.addressof(self.name)
        return 0

    def launch(self, function, n_blocks, _y, _z, n_threads, _ty, _tz, _bytes, stream, params, _):
        kinds = [ctypes.c_int32] * 2 + [ctypes.c_void_p] * 3
        places = (ctypes.c_void_p * len(kinds)).from_address(params)
        values = [kind.from_address(place) for kind, place in zip(kinds, places, strict=True)]
        run = ctypes.CFUNCTYPE(None, *kinds)(self.engine.get_function_address("kernel"))
        for numbers in np.ndindex(n_blocks, 2, n_threads):
            for name, number in zip(("ctaid", "past", "tid"), numbers, strict=True):
                address = self.engine.get_global_value_address(name)
                ctypes.c_int32.from_address(address).value = number
            run(*values)
        self.n_launches += 1
        self.on_launch()
        return 0


def test_the_launch_on_a_gpu_against_a_fake_driver():
    driver, shared = FakeDriver(cuda.module(built())), runtime.Runtime()
    shared.set(**{name: runtime.address(driver.functions[name]) for name in cuda._LAUNCHING})
    x, found = np.linspace(0.5, 7, 70, dtype="float32"), np.zeros((71, 603), "float32")
    values = np.array([0, 0, 0, x.ctypes.data, found.ctypes.data, *[0] * 5], "uint64")
    loaded = xla_ffi.Loaded(0, None, cuda.THREADS, 70)
    signature = ctypes.CFUNCTYPE(ctypes.c_char_p, *[ctypes.c_void_p] * 3, ctypes.c_int64)

    def launch(handler):
        before = signal.signal(signal.SIGINT, handler)
        try:
            run = signature(shared.address("launch"))
            return run(ctypes.addressof(loaded), None, values.ctypes.data, 5)
        finally:
            signal.signal(signal.SIGINT, before)

    assert launch(signal.default_int_handler) is None
    (expected,) = by_xla(lambda x: many_things(x, jnp.full(603, -1.0)), x)
    np.testing.assert_allclose(found[:70], expected, rtol=1e-5)
    assert not found[70].any()

    def interrupt():
        shared.signals.value += driver.n_launches % 2 == 0

    driver.on_launch = interrupt
    assert (launch(lambda *_: None), driver.n_launches) == (None, 3)
    assert launch(signal.default_int_handler) == b"interrupted by Ctrl-C"
    driver.status = 719
    assert launch(signal.default_int_handler) == b"CUDA_ERROR_LAUNCH_FAILED"


def compiled(factor):
    with pdmp.use_backend("native"):
        return jax.jit(jax.vmap(lambda x: kernel_call(lambda _: factor * x))).lower(X).compile()


X = np.arange(5, dtype="float32")


def test_code_lives_as_long_as_its_executable_and_travels_with_it():
    def n_loaded():
        gc.collect()
        xla_ffi._free_dead_kernels()
        return len(xla_ffi._loaded)

    before, kept = n_loaded(), compiled(2.0)
    saved = serialize_executable.serialize(compiled(3.5))
    for factor in range(4, 10):
        np.testing.assert_array_equal(compiled(float(factor))(X), factor * X)
    assert n_loaded() == before + 1
    np.testing.assert_array_equal(kept(X), 2 * X)
    loaded = serialize_executable.deserialize_and_load(*saved, execution_devices=jax.devices()[:1])
    np.testing.assert_array_equal(loaded(X), 3.5 * X)


INTERRUPTED = """
import signal, jax, jaxpdmp as pdmp
model = pdmp.PDMP(rate=lambda x, _: 1e3, jump=lambda key, x, _: 1 - x)
keys = jax.random.split(jax.random.key(0), 256)
with pdmp.use_backend("native"):
    run = jax.jit(jax.vmap(lambda key, t: pdmp.snapshots(key, model, 0, t[None]).states, (0, None)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    first = run(keys, 1.0).tolist()
    try:
        print("endless", flush=True)
        run(keys, 2e6).block_until_ready()
    except KeyboardInterrupt:
        print(run(keys, 1.0).tolist() == first, flush=True)
    pdmp.snapshots(keys[0], model, 0, [1.0])
    try:
        print("alone", flush=True)
        pdmp.snapshots(keys[0], model, 0, [2e6])
    except KeyboardInterrupt:
        print("free", flush=True)
    expected, seen = run(keys, 1000.0).tolist(), []
    signal.signal(signal.SIGINT, lambda *_: seen.append(1))
    print("finite", flush=True)
    while not seen:
        assert run(keys, 1000.0).tolist() == expected
print("done")
"""


@pytest.mark.slow_but_in_ci
def test_ctrl_c_ends_a_call_unless_the_user_handles_it():
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            for stage, outcome in ("endless", "True"), ("alone", "free"), ("finite", "done"):
                assert child.stdout.readline().strip() == stage
                time.sleep(0.5)
                child.send_signal(signal.SIGINT)
                assert select.select([child.stdout], [], [], 60)[0]
                assert child.stdout.readline().strip() == outcome
            assert child.wait(60) == 0
        finally:
            child.kill()
