"""Take data of any length in pieces of one length, so that each program is compiled once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.numpy_backend import in_numpy

# The rows of a chunk, and of the subsample that preprocessing sees: enough for a trend to 1% of the
# noise.
CHUNK_ROWS = 10_240
_MIN_SUBSAMPLE_ROWS = 8  # fewer leave no neighbours to compare

T = TypeVar("T")


def array_module(*trees: object) -> Any:
    """Return NumPy if all values are known, since it compiles nothing; and else `jax.numpy`."""
    return np if is_concrete(*trees) else jnp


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


def subsample(*arrays: Any, padded: bool = True) -> list[Any]:
    """Return the `subsample_rows` of arrays whose last is a mask; known ones `padded` up."""
    rows = subsample_rows(arrays[-1])
    if is_concrete(arrays):
        length = CHUNK_ROWS if padded else max(len(rows), _MIN_SUBSAMPLE_ROWS)
        return [_padded(np.asarray(a)[rows], length) for a in arrays]
    return [lax.stop_gradient(jnp.asarray(a)[rows]) for a in arrays]


class OfRows(Generic[T]):
    """A function on `xp` of some fixed values and then of rows, with its compiled form.

    NumPy has done a single chunk sooner than XLA has compiled the function.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self.plain, self.compiled = function, compiled(fast_compile=True)(function)


def _is_short(fixed: object, arrays: Sequence[AnyArray]) -> bool:
    return 0 < len(arrays[0]) <= CHUNK_ROWS and is_concrete(fixed, arrays)


def fold(add: OfRows[T], fixed: object, total: T, *arrays: Any, interleaved: bool = False) -> T:
    """Return `add(fixed, total, *chunk)` over all chunks. The last array is a mask.

    `interleaved` chunks each take rows from all over the data.
    """
    if _is_short((fixed, total), arrays):
        found = in_numpy(add.plain, fixed, total, *arrays)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), found, total)
    return _fold(functools.partial(add.compiled, fixed), total, arrays, interleaved)


def _fold(add: Callable[..., T], total: T, arrays: Sequence[Any], interleaved: bool) -> T:
    length, known = len(arrays[0]), is_concrete(arrays)
    size = CHUNK_ROWS if known else min(CHUNK_ROWS, max(length, 1))
    count = -(-length // size)
    if known and is_concrete(total):
        for i in range(count):
            rows = slice(i, None, count) if interleaved else slice(i * size, (i + 1) * size)
            total = add(total, *(_padded(a[rows], size) for a in arrays))
        return total

    def cut(array: Any) -> Any:
        padded, rest = _padded(array, count * size), array.shape[1:]
        if interleaved:
            return padded.reshape(size, count, *rest).swapaxes(0, 1)
        return padded.reshape(count, size, *rest)

    return lax.scan(lambda now, chunk: (add(now, *chunk), None), total, list(map(cut, arrays)))[0]


def map_rows(function: OfRows[Any], fixed: object, *arrays: Any) -> AnyArray:
    """Return `function(fixed, *arrays)`, an array with as many rows."""
    if _is_short(fixed, arrays):
        return in_numpy(function.plain, fixed, *arrays)
    return by_chunks(functools.partial(function.compiled, fixed), *arrays)


def by_chunks(function: Callable[..., Any], *arrays: Any) -> AnyArray:
    """Return a function of whole arrays that gives an array with as many rows."""
    if not is_concrete(arrays):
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
