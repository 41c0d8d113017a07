"""XLA's foreign function interface: one target a platform, whose calls carry their own code.

An executable that holds such a call is whole: it can be saved and loaded. XLA has the code loaded
as it builds the executable, and says when that dies, so code lives just as long as it can run.
Offsets are those of `xla/ffi/api/c_api.h`, version 0.3, in words of eight bytes.
"""

import base64
import ctypes
import functools
import json
import threading
import zlib
from collections.abc import Callable
from typing import Any

import jax

from jaxpdmp.native import runtime
from jaxpdmp.native.graph import UnsupportedError

TARGET = "jaxpdmp_kernel"

_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_ERROR_CREATE, _TYPE_REGISTER, _STATE_SET = 6, 11, 13
_REGISTERING = threading.Lock()
_VERSION = 3 << 32
_INTERNAL = 13  # the code of an error


def encoded(code: bytes, width: int, size: int, output_bytes: list[int]) -> str:
    """Pack a kernel's code, its lanes, the entries of its batch, and the bytes of each output."""
    packed = base64.b64encode(zlib.compress(code, 1)).decode()
    return json.dumps([packed, width, size, output_bytes])


class Loaded(ctypes.Structure):
    """What an executable holds of a kernel, as `%Loaded` in `runtime.ll`."""

    _fields_ = (
        ("is_dead", ctypes.c_int64),
        ("kernel", ctypes.c_void_p),
        ("width", ctypes.c_int64),
        ("count", ctypes.c_int64),
        ("output_bytes", ctypes.POINTER(ctypes.c_int64)),
    )


# Loads a kernel, and returns its address and the function that frees it.
Loader = Callable[[bytes], tuple[int, Callable[[], object]]]

_loaded: dict[int, tuple[Loaded, Callable[[], object]]] = {}
runtime.keep_for_ever(_loaded)


def _words(address: int | None) -> Any:
    return ctypes.cast(address, ctypes.POINTER(ctypes.c_uint64))  # type: ignore[arg-type]


def _call(frame: Any, entry: int, *fields: int) -> int | None:
    """Call a function of XLA's API with a structure of these fields, and return its error."""
    args = (ctypes.c_uint64 * (len(fields) + 2))(8 * (len(fields) + 2), 0, *fields)
    return _Handler(_words(frame[2])[entry])(ctypes.addressof(args))


def _free_dead_kernels() -> None:
    for key, (loaded, _) in list(_loaded.items()):
        if loaded.is_dead and (dead := _loaded.pop(key, None)):
            dead[1]()


def register(platform: str, load: Loader) -> None:
    """Register the target for "cpu" or "CUDA", once, whichever threads ask."""
    with _REGISTERING:
        _register(platform, load)


@functools.cache
def _register(platform: str, load: Loader) -> None:
    shared, name = runtime.shared(), ctypes.create_string_buffer(f"{TARGET}_{platform}".encode())
    type_id = shared.address(f"{platform.lower()}_type_id")
    about = (ctypes.c_uint64 * 3)(24, 0, shared.address("retire"))

    def describe(frame: Any) -> int | None:
        """Answer XLA's query of the handler's version, and of the type of its state."""
        fields = ctypes.addressof(name), len(name.value), type_id, ctypes.addressof(about)
        error = None if _words(type_id)[0] else _call(frame, _TYPE_REGISTER, *fields)
        metadata = _words(_words(frame[1])[3])
        metadata[3], metadata[4], metadata[5] = _VERSION, 0, _words(type_id)[0]
        return error

    def instantiate(frame: Any) -> int | None:
        _free_dead_kernels()
        text = _words(_words(frame[20])[0])
        packed, width, size, output_bytes = json.loads(ctypes.string_at(text[0], text[1]))
        kernel, free = load(zlib.decompress(base64.b64decode(packed)))
        sizes = (ctypes.c_int64 * len(output_bytes))(*output_bytes)
        loaded = Loaded(0, kernel, width, size, sizes)
        _loaded[id(loaded)] = loaded, free
        return _call(frame, _STATE_SET, frame[3], 0, type_id, ctypes.addressof(loaded))

    def handle(address: int) -> int | None:
        frame = _words(address)
        try:
            return (describe if frame[1] else instantiate)(frame)
        except BaseException as error:  # ctypes would print it, and tell XLA that all went well
            text = ctypes.create_string_buffer(f"loading a kernel raised {error!r}".encode())
            return _call(frame, _ERROR_CREATE, ctypes.addressof(text), _INTERNAL)

    execute = _Handler(shared.address(f"execute_on_{platform.lower()}"))
    runtime.keep_for_ever(stages := {"instantiate": _Handler(handle), "execute": execute})
    try:
        jax.devices()  # before which XLA would put the registration off, and its errors too
        capsules = {stage: jax.ffi.pycapsule(handler) for stage, handler in stages.items()}
        jax.ffi.register_ffi_target(TARGET, capsules, platform=platform)
    except RuntimeError as error:
        raise UnsupportedError(f"this version of jaxlib ({error})") from error
