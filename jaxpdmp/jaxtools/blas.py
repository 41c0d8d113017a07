"""Keep NumPy's linear algebra on one thread while a fit works on its small matrices.

More threads gain nothing at that size. They spin while they wait, so beside any other busy process
a fit took five times as long.
"""

import contextlib
import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Iterator

import numpy as np

_LOCK = threading.Lock()
_earlier_counts: list[int] = []  # an entry for each thread of ours that is at work


@functools.cache
def _openblas() -> tuple[Callable[[], int], Callable[[int], object]] | None:
    """Return the functions that get and set its number of threads, under any of their names."""
    for prefix, suffix in itertools.product(("scipy_", ""), ("64_", "")):
        with contextlib.suppress(AttributeError, OSError):
            library = ctypes.CDLL(np._core._multiarray_umath.__file__)  # type: ignore[attr-defined]
            get, put = (
                library[f"{prefix}openblas_{a}_num_threads{suffix}"] for a in ("get", "set")
            )
            return get, put
    return None


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Do so if NumPy uses OpenBLAS, as its wheels do, and afterwards restore the number."""
    get, put = _openblas() or (lambda: 1, lambda count: None)
    with _LOCK:
        _earlier_counts.append(_earlier_counts[0] if _earlier_counts else get())
        put(1)
    try:
        yield
    finally:
        with _LOCK:
            count = _earlier_counts.pop()
            if not _earlier_counts:
                put(count)
