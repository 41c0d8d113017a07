"""Load the handlers that XLA calls, and connect them to Python's handling of Ctrl-C."""

import _signal  # type: ignore[import-not-found]
import ctypes
import functools
import importlib.resources
import itertools
import mmap
import operator
import signal
from typing import Any

from jaxpdmp.native import machine_code

# Tells whether a SIGINT raises `KeyboardInterrupt`; a user's own handler decides for itself. It
# runs no line of Python, in which that exception would be raised and lost.
_should_stop = map(
    operator.is_,
    map(_signal.getsignal, itertools.repeat(int(signal.SIGINT))),
    itertools.repeat(signal.default_int_handler),
).__next__


def address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def keep_for_ever(thing: object) -> None:
    """XLA's threads may use it while Python clears its modules, and after."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


class Runtime:
    """The machine code that all kernels share."""

    def __init__(self) -> None:
        folder = importlib.resources.files(__package__)
        parts = (folder.joinpath(f"{n}.ll").read_text("utf-8") for n in ("runtime", "cpu", "cuda"))
        code = machine_code.compile_ir("\n".join(parts), machine_code.host())
        self._engine = machine_code.load(code)
        self._page = mmap.mmap(-1, mmap.PAGESIZE)  # a page of its own, which a GPU can map
        self.signals = ctypes.c_int32.from_buffer(self._page)
        self._should_stop = ctypes.CFUNCTYPE(ctypes.c_int)(_should_stop)
        self.set(
            signals=ctypes.addressof(self.signals),
            locate=address(ctypes.CDLL(None).dladdr),
            get_handler=address(ctypes.pythonapi.PyOS_getsig),
            set_handler=address(ctypes.pythonapi.PyOS_setsig),
            should_stop=address(self._should_stop),
            huge_pages=getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL),
        )
        keep_for_ever(self)

    def address(self, name: str) -> int:
        return self._engine.get_global_value_address(name)

    def set(self, **words: int) -> None:
        """Set some of the code's global variables."""
        for name, value in words.items():
            ctypes.c_void_p.from_address(self.address(name)).value = value


shared = functools.cache(Runtime)
