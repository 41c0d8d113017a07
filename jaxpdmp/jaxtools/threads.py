"""Use a CPU's other cores, which XLA leaves idle while it runs a loop of small steps."""

import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxpdmp.base.pytree import T
from jaxpdmp.jaxtools.backend import current_backend, use_backend

_MAX_THREADS = 8  # each has working memory of its own (heuristic)


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count(devices: Iterable[Any]) -> int:
    """Return how many threads may share work on these devices.

    That is one, unless they are a single CPU and a new thread would compute as this one does:
    `jit`, `vmap`, `grad` and settings made by `with` hold only in the thread that began them.
    """
    if [device.platform for device in set(devices)] != ["cpu"]:
        return 1
    return min(n_cores(), _MAX_THREADS) if run(lambda _: _context(), 1) == [_context()] else 1


def _context() -> tuple[object, ...]:
    return get_opaque_trace_state(), jax.config.values


def run(function: Callable[[int], T], n_threads: int) -> list[T]:
    """Return `function(i)` for each i below `n_threads`, all computed at once."""
    futures = [start(function, i) for i in range(n_threads)]
    wait(futures)
    return [future.result() for future in futures]


def start(function: Callable[..., Any], *args: Any) -> Future[Any]:
    """Begin a call in a new thread, at this thread's precision and on its back end."""
    x64, backend = jax.config.values["jax_enable_x64"], current_backend()

    def work() -> Any:
        with jax.enable_x64(x64), use_backend(backend):
            return jax.block_until_ready(function(*args))

    pool = ThreadPoolExecutor(1)
    future = pool.submit(contextvars.copy_context().run, work)
    pool.shutdown(wait=False)
    return future
