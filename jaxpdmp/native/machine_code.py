"""Machine code from LLVM IR, through llvmlite, which is imported when it is first needed."""

import functools
import platform
import sys
from typing import Any, NamedTuple

from jaxpdmp.native.graph import UnsupportedError

_N_KEPT = 32  # kernels, so that a new size of batch or a new `jit` compiles nothing


class Target(NamedTuple):
    triple: str
    processor: str
    features: str


# The driver compiles this PTX for the card in hand, which may be any from Volta on.
NVIDIA = Target("nvptx64-nvidia-cuda", "sm_70", "+ptx70")


@functools.cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise UnsupportedError(f"anything without llvmlite ({error})") from error
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def host() -> Target:
    """Return this machine, if it has the fused multiply–add on which results depend."""
    llvm, machine = _llvm(), platform.machine().lower()
    if sys.platform not in ("linux", "darwin") or machine not in ("x86_64", "aarch64", "arm64"):
        raise UnsupportedError(f"this platform, {sys.platform} on {machine}")
    features = llvm.get_host_cpu_features().flatten() if machine == "x86_64" else ""
    if machine == "x86_64" and not {"+fma", "+avx2"} <= set(features.split(",")):
        raise UnsupportedError("this processor, which lacks AVX2 or FMA")
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def vector_bytes(target: Target) -> int:
    features = target.features.split(",")
    return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


def _machine(target: Target) -> Any:
    options = {"jit": True, "reloc": "pic", "codemodel": "small"} if target != NVIDIA else {}
    found = _llvm().Target.from_triple(target.triple)
    return found.create_target_machine(target.processor, target.features, opt=2, **options)


@functools.lru_cache(_N_KEPT)
def compile_ir(text: str, target: Target, as_assembly: bool = False) -> bytes:
    """Return an object file, or assembly, which for a GPU is PTX.

    The graph comes simplified, so LLVM's own optimizer is not run.
    """
    llvm = _llvm()
    context = llvm.create_context()  # the global one never frees its constants
    with llvm.parse_assembly(text, context) as module, _machine(target) as machine:
        module.triple, module.data_layout = target.triple, str(machine.target_data)
        module.verify()  # an error in the code generator would end the process
        return (
            machine.emit_assembly(module).encode() if as_assembly else machine.emit_object(module)
        )


def load(code: bytes) -> Any:
    """Load an object file into memory, which the engine that is returned owns."""
    llvm = _llvm()
    # llvmlite's own memory manager keeps code and constants within reach of short addresses.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(host()), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
