"""Load `runtime.ll`, and connect it to Python's handling of Ctrl-C."""

import ctypes
import functools
import importlib.resources
import mmap
import signal
from typing import Any

from jaxpdmp.native import machine_code


def address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def keep_for_ever(thing: object) -> None:
    """XLA's threads may use it while Python clears its modules, and after."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


def should_stop() -> bool:
    """Tell whether a SIGINT raises `KeyboardInterrupt`. A user's own handler decides for itself."""
    return signal.getsignal(signal.SIGINT) is signal.default_int_handler


class Runtime:
    """The machine code that all kernels share."""

    def __init__(self) -> None:
        text = importlib.resources.files(__package__).joinpath("runtime.ll").read_text("utf-8")
        self._engine = machine_code.load(machine_code.compile_ir(text, machine_code.host()))
        self._page = mmap.mmap(-1, mmap.PAGESIZE)  # a page of its own, which a GPU can map
        self.signals = ctypes.c_int32.from_buffer(self._page)
        self._should_stop = ctypes.CFUNCTYPE(ctypes.c_int)(should_stop)
        self.watch_signals = ctypes.CFUNCTYPE(ctypes.c_int32)(self.address("watch_signals"))
        get_handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(
            address(ctypes.pythonapi.PyOS_getsig)
        )
        is_pythons = callable(signal.getsignal(signal.SIGINT))
        pointers = {
            "signals": ctypes.addressof(self.signals),
            "pythons_handler": (is_pythons and get_handler(signal.SIGINT)) or -1,
            "get_handler": address(get_handler),
            "set_handler": address(ctypes.pythonapi.PyOS_setsig),
            "should_stop": address(self._should_stop),
        }
        for name, value in pointers.items():
            ctypes.c_void_p.from_address(self.address(name)).value = value
        advice = getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL)
        ctypes.c_int32.from_address(self.address("huge_pages")).value = advice
        keep_for_ever(self)

    def address(self, name: str) -> int:
        return self._engine.get_global_value_address(name)


shared = functools.cache(Runtime)
