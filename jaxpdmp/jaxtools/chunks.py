"""Take data of any length in pieces of one length, so that memory and programs are bounded."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.pytree import T, is_concrete
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.routes import Route, route

# The rows of a chunk, and of the subsample that preprocessing sees: enough for a trend to 1% of the
# noise.
CHUNK_ROWS = 10_240
_MAX_NUMPY_CHUNKS = 20  # which NumPy adds sooner than XLA has compiled their step (heuristic)
_MIN_SUBSAMPLE_ROWS = 8  # fewer leave no neighbours to compare


def array_module(*trees: object) -> Any:
    """Return NumPy if all values are known, since it compiles nothing; and else `jax.numpy`."""
    return np if route(trees) is Route.HOST else jnp


def to_host(*arrays: object) -> list[Any]:
    """Move known arrays to NumPy, where no operation is compiled for their length."""
    return [np.asarray(a) if isinstance(a, jax.Array) and is_concrete(a) else a for a in arrays]


def _padded(array: AnyArray, length: int) -> np.ndarray:
    return array_module(array).pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))


def scrambled(numbers: Any) -> Any:
    """Hash unsigned 32-bit integers, by the last steps of MurmurHash3."""
    for multiplier in 0x85EBCA6B, 0xC2B2AE35:
        numbers = (numbers ^ (numbers >> 16)) * np.uint32(multiplier)
    return numbers ^ (numbers >> 16)


def subsample_rows(mask: AnyArray) -> Any:
    """Return at most `CHUNK_ROWS` rows, chosen by a hash of their numbers and so as if at random.

    Those in `mask` are preferred.
    """
    lib = array_module(mask)
    if len(mask) <= CHUNK_ROWS:
        return np.arange(len(mask))
    hashed = scrambled(lib.arange(1, len(mask) + 1, dtype=np.uint32))
    priority = lib.where(mask, (hashed >> 1).astype(np.int32), -1)
    if lib is np:
        return np.sort(np.argpartition(priority, -CHUNK_ROWS)[-CHUNK_ROWS:])
    return jnp.sort(lax.top_k(priority, CHUNK_ROWS)[1])


def subsample(*arrays: Any) -> list[Any]:
    """Return the `subsample_rows` of arrays whose last is a mask."""
    rows, lib = subsample_rows(arrays[-1]), array_module(arrays)
    length = max(len(rows), _MIN_SUBSAMPLE_ROWS)
    return [_padded(lib.asarray(a)[rows], length) for a in arrays]


def fold(
    add: Callable[..., T], fixed: object, total: T, *arrays: Any, interleaved: bool = False
) -> T:
    """Return `add(fixed, total, *chunk)` over all chunks, by a function under `numpy_or_jit`.

    The last array is a mask. `interleaved` chunks each take rows from all over the data.
    """
    size = min(CHUNK_ROWS, max(len(arrays[0]), 1))
    count = -(-len(arrays[0]) // size)

    def cut(array: Any) -> Any:
        padded, rest = _padded(array, count * size), array.shape[1:]
        if interleaved:
            return padded.reshape(size, count, *rest).swapaxes(0, 1)
        return padded.reshape(count, size, *rest)

    chunks = list(map(cut, arrays))
    if route() is Route.TRACED:
        return lax.scan(lambda now, chunk: (_step(add, fixed, now, chunk), None), total, chunks)[0]
    step = _step if count <= _MAX_NUMPY_CHUNKS else _compiled_step
    return functools.reduce(functools.partial(step, add, fixed), zip(*chunks, strict=True), total)


def _step(add: Callable[..., T], fixed: object, total: T, chunk: Sequence[Any]) -> T:
    return jax.tree.map(lambda new, old: new.astype(old.dtype), add(fixed, total, *chunk), total)


_compiled_step = compiled("add", fast_compile=True)(_step)


def by_chunks(function: Callable[..., Any], *arrays: Any) -> AnyArray:
    """Return a function of whole arrays that gives an array with as many rows."""
    if route(arrays) is Route.TRACED:
        return function(*arrays)
    length = len(arrays[0])
    parts = [
        function(*(_padded(a[first : first + CHUNK_ROWS], CHUNK_ROWS) for a in arrays))
        for first in range(0, max(length, 1), CHUNK_ROWS)
    ]
    return array_module(parts).concatenate(to_host(*parts))[:length]


def map_stacked(function: Callable[..., T], *stacks: object, known: bool) -> T:
    """Return `function` of each entry of some stacks, stacked; in Python if all is `known`."""
    count = len(jax.tree.leaves(stacks)[0])
    if not known and count > 1:
        return lax.map(lambda entries: function(*entries), stacks)
    stacks = jax.tree.map(lambda a: to_host(a)[0], stacks)
    found = [function(*jax.tree.map(lambda a, i=i: a[i], stacks)) for i in range(count)]
    return jax.tree.map(lambda *parts: array_module(parts).stack(parts), *found)
