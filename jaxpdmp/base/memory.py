"""Refuse a job that cannot fit in memory."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpdmp.base.limits import MIN_CHECKED_BYTES, host_limits, shortage

_CPU_WORKING_BYTES = 2**25  # about a last-level cache, within which a processor is quickest
_MAX_WORKING_BYTES = 2**30  # an accelerator takes far longer to read this than to launch a kernel


def check_memory(
    what: str, n_bytes: float, remedy: str, *inputs: object, on_host: bool = False
) -> None:
    """Refuse a job of `n_bytes` on the device or the host, times any `vmap` over its `inputs`."""
    copies = n_copies(inputs)
    if n_bytes * copies < MIN_CHECKED_BYTES:
        return
    limits = host_limits() if on_host else _limits(shared=copies > 1)
    limit, source = min(limits, default=(math.inf, ""))
    if n_bytes * copies > limit:
        if copies > 1:
            what, remedy = f"{what}, {copies:,} times over,", f"map over fewer at once, or {remedy}"
        raise ValueError(f"{what} is {shortage(n_bytes * copies, limit, source)}; {remedy}")


def available() -> float:
    """Return the most bytes that a job may take on the device, or inf if that is not known."""
    return min((limit for limit, _ in _limits(shared=False)), default=math.inf)


def working_bytes() -> int:
    """Return the memory that a part of a job should work in, to keep the device busy."""
    if jax.default_backend() == "cpu":
        return _CPU_WORKING_BYTES
    return int(min(_MAX_WORKING_BYTES, available() / 8))


def check_table(dtype: np.dtype, *points: Any, arrays: int = 6) -> None:
    """Refuse a table over every combination of these points, which takes so many `arrays`."""
    sizes = [size for group in points for size in group.shape]
    needed = arrays * math.prod(sizes) * dtype.itemsize
    what = f"a grid of {' × '.join(map(str, sizes))} points"
    check_memory(what, needed, "use fewer points, or a part at a time", points)


def unbatched(leaf: object) -> Any:
    """Return the whole array behind a value that `vmap` shows one entry of."""
    while isinstance(leaf, jax.core.Tracer) and hasattr(leaf, "batch_dim"):
        leaf = getattr(leaf, "val", None)
    return leaf


def n_copies(*inputs: object) -> int:
    """Return the size of the `vmap`s over these inputs, as far as no `jit` hides them."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if getattr(leaf, "size", 0)]
    return max((unbatched(array).size // array.size for array in arrays), default=1) or 1


def _limits(shared: bool) -> Iterator[tuple[float, str]]:
    """Yield each bound on this process's arrays, in bytes. A `shared` job may span devices."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        for limit, source in host_limits():
            yield limit * (jax.process_count() if shared else 1), source
    elif limit := (device.memory_stats() or {}).get("bytes_limit", 0):  # some allocators tell none
        yield limit * (jax.device_count() if shared else 1), "the device has"
