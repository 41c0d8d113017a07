"""The sums over a whole data set. Known data go in by blocks of one shape."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import Jumps
from jaxpdmp.base.placement import on_accelerator
from jaxpdmp.base.pytree import T
from jaxpdmp.estimation.kernel_sum import group_rows
from jaxpdmp.estimation.recursive_sums import (
    Estimator,
    Sums,
    add_jumps,
    empty_sums,
)
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.routes import Route, route

# Rows a call. Only those that hold jumps take time, unless they must be sent to an accelerator.
_CPU_PIECE_ROWS, _MIN_PIECE_ROWS = 2**19, 2**17
_ALIGNMENT = 64


def read_sums(
    read: Callable[..., T],
    estimator: Estimator,
    jumps: Jumps,
    device: jax.Device | None,
    *args: object,
) -> T:
    """Return `read(estimator, sums, *args)` for the sums over all the jumps, on this `device`."""
    if route() is Route.TRACED:
        return _read_whole(read, estimator, jumps, *args)
    if device is not None:  # the rest follows it there
        estimator = jax.device_put(estimator, device)
    sums = add_known(estimator, empty_sums(estimator, np), without_masked(jumps))
    return _read(read, estimator, sums, *args)


def add_known(estimator: Estimator, sums: Sums, jumps: Jumps, after: int = 0) -> Sums:
    """Add known jumps, numbered from `after + 1`. They must not change until the sums are ready."""
    n_points = math.prod(estimator.x.shape) + math.prod(estimator.y.shape)
    is_cpu, before = jax.default_backend() == "cpu", sums.count
    size = _CPU_PIECE_ROWS if is_cpu else max(_MIN_PIECE_ROWS, group_rows(n_points))
    for first in range(0, len(jumps.pre), size):
        piece = jax.tree.map(functools.partial(_piece, first, size), jumps)
        sums = _add(estimator, sums, piece, min(len(jumps.pre) - first, size), after, before)
    return sums


def without_masked(jumps: Jumps) -> Jumps:
    """Drop the masked rows of known jumps, if they are on the host."""
    if jumps.mask is None or any(map(on_accelerator, jumps)):
        return jumps
    return jax.tree.map(lambda column: column[jumps.mask], jumps._replace(mask=None))


def _piece(first: int, size: int, array: AnyArray) -> AnyArray:
    rows, shape = array[first : first + size], (size, *array.shape[1:])
    if len(rows) == size:
        return rows
    if on_accelerator(array):
        return jnp.zeros_like(rows, shape=shape).at[: len(rows)].set(rows)
    # JAX shares the memory of an array that begins at a cache line, and copies any other.
    allocate = np.zeros if array.dtype == bool else np.empty
    room = allocate(math.prod(shape) * array.itemsize + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    filled = room[first : first - _ALIGNMENT].view(array.dtype).reshape(shape)
    filled[: len(rows)] = rows
    return filled


@compiled(waits=False)
def _add(
    estimator: Estimator, sums: Sums, piece: Jumps, n_rows: Array, after: Array, before: Array
) -> Sums:
    return add_jumps(estimator, sums, piece, after + sums.count - before, n_rows)


@compiled("read", fast_compile=True)
def _read(read: Callable[..., T], estimator: Estimator, sums: Sums, *args: object) -> T:
    return read(estimator, sums, *args)


@compiled("read", bounded=True)
def _read_whole(read: Callable[..., T], estimator: Estimator, jumps: Jumps, *args: object) -> T:
    return read(estimator, add_jumps(estimator, empty_sums(estimator), jumps), *args)
