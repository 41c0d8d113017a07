"""Run a function that is written on `xp` by NumPy if its data are known, and else compile it.

Choosing a fit's standardization takes NumPy a fraction of a second, and XLA ten seconds to compile.
The rest of this file gives NumPy the few things that only JAX has.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
import threadpoolctl

from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.routes import Route, route

T = TypeVar("T")

ACTIVE = contextvars.ContextVar("numpy_backend", default=False)

_LIMITING = threading.Lock()
_limits: list[Any] = []
_blas = functools.cache(threadpoolctl.ThreadpoolController)

_MIN_BLOCK_ROWS = 24  # of half a triangle, below which `inv` is as quick as halving (heuristic)


def numpy_or_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Run a function of arrays by NumPy if no transformation is at work, and else compile it.

    It must keep its indices within bounds, and `vmap` only over short axes.
    """
    traced = compiled()(function)

    @functools.wraps(function)
    def call(*args: object) -> T:
        if ACTIVE.get():
            return function(*args)
        return traced(*args) if route() is Route.TRACED else in_numpy(function, *args)

    return call


def in_numpy(function: Callable[..., T], *args: object) -> T:
    """Run a function of known arrays by NumPy. Its real results take the first real one's type."""
    args, token = jax.tree.map(_read_only, args), ACTIVE.set(True)
    real = next(a.dtype for a in jax.tree.leaves(args) if a.dtype.kind == "f")
    types = {"f": real, "i": np.int32, "b": bool}
    try:
        with _one_blas_thread(), np.errstate(all="ignore"):  # `where` discards what is not wanted
            found = jax.tree.map(np.asarray, function(*args))
            return jax.tree.map(lambda a: a.astype(types[a.dtype.kind]), found)
    finally:
        ACTIVE.reset(token)


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """More threads gain nothing on small matrices, and spin: a fit took five times as long."""
    with _LIMITING:
        _limits.append(_blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LIMITING:  # whichever thread leaves last restores what the first one found
            _limits.pop().restore_original_limits()


def _read_only(array: object) -> np.ndarray:
    """Code that is written for JAX takes `+=` to make a new array."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def vmap(
    function: Callable[..., T], in_axes: int | tuple[int | None, ...] = 0, out_axes: int = 0
) -> Callable[..., T]:
    def mapped(*args: object) -> T:
        axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(args)
        pairs = list(zip(args, axes, strict=True))
        size = next(jax.tree.leaves(arg)[0].shape[axis] for arg, axis in pairs if axis is not None)

        def entry(i: int, arg: object, axis: int | None) -> object:
            return arg if axis is None else jax.tree.map(lambda a: np.moveaxis(a, axis, 0)[i], arg)

        found = [function(*(entry(i, *pair) for pair in pairs)) for i in range(size)]
        return jax.tree.map(lambda *arrays: np.stack(arrays, out_axes), *found)

    return mapped


def fori_loop(low: int, high: int, body: Callable[[np.integer, T], T], carry: T) -> T:
    return functools.reduce(lambda now, i: body(i, now), np.arange(low, high), carry)


def scan(step: Callable[[T, Any], tuple[T, Any]], carry: T, stacks: object) -> tuple[T, object]:
    def keeping(entry: object) -> object:
        nonlocal carry
        carry, found = step(carry, entry)
        return found

    stacked = vmap(keeping)(stacks)
    return carry, stacked


def while_loop(goes_on: Callable[[T], bool], body: Callable[[T], T], carry: T) -> T:
    while goes_on(carry):
        carry = body(carry)
    return carry


def added_at(table: np.ndarray, index: Any, amounts: np.ndarray) -> np.ndarray:
    """`bincount` is several times as fast as `np.add.at`."""
    cells = np.arange(table.size).reshape(table.shape)[index]
    cells, amounts = np.broadcast_arrays(cells, amounts)
    sums = np.bincount(cells.ravel(), amounts.ravel(), table.size)
    return (table + sums.reshape(table.shape)).astype(table.dtype)


def segment_sum(values: np.ndarray, segments: np.ndarray, size: int) -> np.ndarray:
    if values.ndim > 1:
        return np.column_stack([segment_sum(column, segments, size) for column in values.T])
    return np.bincount(segments, values, size).astype(values.dtype)


def _inverse_of_lower(matrix: np.ndarray) -> np.ndarray:
    """Invert a lower triangle by halves, without which `fit_dwell` takes a second longer."""
    if (half := len(matrix) // 2) < _MIN_BLOCK_ROWS:
        return np.linalg.inv(matrix)
    inverse = np.zeros_like(matrix)
    first = inverse[:half, :half] = _inverse_of_lower(matrix[:half, :half])
    second = inverse[half:, half:] = _inverse_of_lower(matrix[half:, half:])
    inverse[half:, :half] = -second @ matrix[half:, :half] @ first
    return inverse


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    try:
        return _inverse_of_lower(np.linalg.cholesky(matrix.astype(float))).astype(matrix.dtype)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def least_squares(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    if not (np.isfinite(design).all() and np.isfinite(values).all()):
        return np.full_like(design[0], np.nan)
    return np.linalg.lstsq(design, values)[0]


def top_k(values: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    places = np.argsort(-values, stable=True)[:k]
    return values[places], places


def nonzero_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_used = matrix.any(axis=0)
    kept = np.append(np.flatnonzero(is_used), np.flatnonzero(~is_used)[:1])
    return kept, np.where(is_used, np.cumsum(is_used) - 1, len(kept) - 1)


def widened(tree: T) -> T:
    return jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, tree)
