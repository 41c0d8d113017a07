"""XLA's foreign function interface: one target a platform, whose calls carry their own code.

An executable that holds such a call is whole: it can be saved and loaded. XLA has the code loaded
as it builds the executable, and says when that dies, so code lives just as long as it can run.
Offsets are those of `xla/ffi/api/c_api.h`, version 0.3, in words of eight bytes.
"""

import base64
import ctypes
import json
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpdmp.native import runtime

TARGET = "jaxpdmp_kernel"

_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_ERROR_CREATE, _STREAM_GET, _TYPE_REGISTER, _STATE_SET, _STATE_GET = 6, 10, 11, 13, 14
_VERSION = 3 << 32
_INTERNAL = 13  # the code of an error


class Launch(NamedTuple):
    """A kernel's code, its lanes, the entries of its batch, and the bytes of each output."""

    code: bytes
    width: int
    size: int
    output_bytes: list[int]

    def encoded(self) -> str:
        return json.dumps([base64.b64encode(zlib.compress(self.code, 1)).decode(), *self[1:]])

    @classmethod
    def decoded(cls, text: bytes) -> "Launch":
        code, *rest = json.loads(text)
        return cls(zlib.decompress(base64.b64decode(code)), *rest)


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


class Frame:
    """One call of a handler."""

    def __init__(self, address: int) -> None:
        self._words = _words(address)
        self.extension, self._context = self._words[1], self._words[3]

    def _call(self, entry: int, *fields: int) -> tuple[int | None, Any]:
        args = (ctypes.c_uint64 * (len(fields) + 2))(8 * (len(fields) + 2), 0, *fields)
        return _Handler(_words(self._words[2])[entry])(ctypes.addressof(args)), args

    def _checked(self, entry: int, *fields: int) -> int:
        error, args = self._call(entry, *fields)
        if error:
            raise RuntimeError(f"function {entry} of XLA's FFI failed")
        return args[-1]

    def error(self, message: str) -> int | None:
        text = ctypes.create_string_buffer(message.encode())
        return self._call(_ERROR_CREATE, ctypes.addressof(text), _INTERNAL)[0]

    def describe(self, type_id: int | None) -> None:
        """Answer XLA's query of a handler's version, and of the type of the state that it sets."""
        metadata = _words(_words(self.extension)[3])
        metadata[3] = _VERSION
        ctypes.c_uint32.from_address(ctypes.addressof(metadata.contents) + 32).value = 0
        if type_id is not None:
            metadata[5] = type_id

    def register_type(self, type_id: ctypes.c_int64, deleter: int) -> None:
        name = ctypes.create_string_buffer(TARGET.encode())
        about = (ctypes.c_uint64 * 3)(24, 0, deleter)
        runtime.keep_for_ever((name, about))
        fields = ctypes.addressof(name), len(TARGET), *map(ctypes.addressof, (type_id, about))
        self._checked(_TYPE_REGISTER, *fields)

    def attribute(self) -> bytes:
        span = _words(_words(self._words[20])[0])
        return ctypes.string_at(span[0], span[1])

    def buffers(self) -> list[int]:
        """Return the address of each input's data, and then of each output's."""
        lists = ((_words(self._words[k + 2]), self._words[k]) for k in (7, 12))
        return [_words(buffers[i])[3] for buffers, count in lists for i in range(count)]

    def stream(self) -> int:
        return self._checked(_STREAM_GET, self._context, 0)

    def set_state(self, type_id: ctypes.c_int64, loaded: Loaded) -> None:
        self._checked(_STATE_SET, self._context, 0, *map(ctypes.addressof, (type_id, loaded)))

    def state(self, type_id: ctypes.c_int64) -> Loaded:
        found = self._checked(_STATE_GET, self._context, 0, ctypes.addressof(type_id), 0)
        return Loaded.from_address(found)


def _handler(function: Callable[[Frame], None]) -> Any:
    def handle(address: int) -> int | None:
        frame = Frame(address)
        try:
            function(frame)
        except BaseException as error:  # ctypes would print it, and tell XLA that all went well
            return frame.error(f"{type(error).__name__} in a native kernel: {error}")
        return None

    runtime.keep_for_ever(handler := _Handler(handle))
    return handler


def _free_dead_kernels() -> None:
    for key, (loaded, _) in list(_loaded.items()):
        if loaded.is_dead and (dead := _loaded.pop(key, None)):
            dead[1]()


def register(
    platform: str,
    type_id: ctypes.c_int64,
    load: Loader,
    execute: int | Callable[[Frame, Loaded], None],
) -> None:
    """Register the target. `execute` is a function, or the address of a handler in machine code."""
    retire = runtime.shared().address("retire")

    def instantiate(frame: Frame) -> None:
        if frame.extension:
            if not type_id.value:
                frame.register_type(type_id, retire)
            return frame.describe(type_id.value)
        _free_dead_kernels()
        launch = Launch.decoded(frame.attribute())
        kernel, free = load(launch.code)
        sizes = (ctypes.c_int64 * len(launch.output_bytes))(*launch.output_bytes)
        loaded = Loaded(0, kernel, launch.width, launch.size, sizes)
        _loaded[id(loaded)] = loaded, free
        return frame.set_state(type_id, loaded)

    def run(frame: Frame) -> None:
        assert callable(execute)
        return frame.describe(None) if frame.extension else execute(frame, frame.state(type_id))

    stages = {
        "instantiate": _handler(instantiate),
        "execute": _handler(run) if callable(execute) else _Handler(execute),
    }
    capsules = {stage: jax.ffi.pycapsule(handler) for stage, handler in stages.items()}
    jax.ffi.register_ffi_target(TARGET, capsules, platform=platform)
