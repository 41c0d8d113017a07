"""An array namespace that is NumPy inside `numpy_or_jit` on known data, and JAX everywhere else.

It has the functions of `jax.numpy` that are imported below, with their types, and a few more.
"""

import builtins
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import tree_where
from jaxpdmp.jaxtools import numpy_backend

if TYPE_CHECKING:
    # isort: off
    from jax.numpy import (  # noqa: F401
        abs, add, append, arange, arcsinh, argmax, argmin, array, asarray, block, broadcast_arrays,
        broadcast_to, clip, column_stack, concatenate, cos, cosh, cumsum, diag, diff, exp, eye, fft,
        finfo, floor, fmin, frexp, full, full_like, indices, interp, isfinite, isnan, ldexp,
        linspace, log, log1p, max, maximum, mean, minimum, moveaxis, nan_to_num, ones, ones_like,
        outer, pad, roll, round, searchsorted, select, sign, sinh, sort, split, sqrt, stack, sum,
        tanh, tri, vstack, where, zeros, zeros_like,
    )  # fmt: skip
    # isort: on
else:

    def __getattr__(name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np if numpy_backend.ACTIVE.get() else jnp, name)


P = ParamSpec("P")
T = TypeVar("T")


def _on_numpy(substitute: Callable[..., object]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Give a JAX function the NumPy function that stands in for it."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            chosen = substitute if numpy_backend.ACTIVE.get() else function
            return chosen(*args, **kwargs)  # type: ignore[return-value]

        return call

    return decorate


argsort = _on_numpy(functools.partial(np.argsort, stable=True))(jnp.argsort)
fori_loop = _on_numpy(numpy_backend.fori_loop)(lax.fori_loop)
logsumexp = _on_numpy(np.logaddexp.reduce)(jax.nn.logsumexp)
map = _on_numpy(lambda function, stacks: numpy_backend.vmap(function)(stacks))(lax.map)
matmul = _on_numpy(np.matmul)(functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST))
optimization_barrier = _on_numpy(lambda tree: tree)(lax.optimization_barrier)
scan = _on_numpy(numpy_backend.scan)(lax.scan)
segment_sum = _on_numpy(numpy_backend.segment_sum)(jax.ops.segment_sum)
select_n = _on_numpy(lambda which, *cases: cases[which])(lax.select_n)
sigmoid = _on_numpy(lambda x: 1 / (1 + np.exp(-x)))(jax.nn.sigmoid)
softplus = _on_numpy(lambda x: np.logaddexp(x, 0))(jax.nn.softplus)
stop_gradient = _on_numpy(lambda tree: tree)(lax.stop_gradient)
top_k = _on_numpy(numpy_backend.top_k)(lax.top_k)
while_loop = _on_numpy(numpy_backend.while_loop)(lax.while_loop)


@_on_numpy(numpy_backend.vmap)
def vmap(
    function: Callable[..., T], in_axes: int | tuple[int | None, ...] = 0, out_axes: int = 0
) -> Callable[..., T]:
    return jax.vmap(function, in_axes, out_axes)


@_on_numpy(numpy_backend.least_squares)
def least_squares(design: Array, values: Array) -> Array:
    return jnp.linalg.lstsq(design, values)[0]


@_on_numpy(numpy_backend.inverse_cholesky)
def inverse_cholesky(matrix: Array) -> Array:
    """Return the inverse of a matrix's Cholesky factor; NaN if it has none."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    is_shared = jax.sharding.get_abstract_mesh().size > 1 and jax.default_backend() == "cpu"
    if is_shared and jax.__version_info__ < (0, 12):
        return _by_elimination(matrix, identity)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def _by_elimination(matrix: Array, identity: Array) -> Array:
    """Do without LAPACK: jaxlib 0.10.1 hangs when several CPU devices each factor a fit's batch."""
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        row, index = both[k] * both[k, k] ** -0.5, jnp.arange(size)
        return both.at[k].set(row) - jnp.outer(jnp.where(index > k, row[index], 0), row)

    root = lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, identity]))[:, size:]
    return jnp.where(jnp.isfinite(root).all(), root, jnp.nan)


@_on_numpy(numpy_backend.added_at)
def added_at(table: Array, index: Array | tuple[Array, ...], amounts: Array) -> Array:
    """Return the table with amounts added at an index, which may repeat."""
    return jnp.asarray(table).at[index].add(amounts)


@_on_numpy(lambda table, index: table[index])
def unchecked_take(table: Array, index: Array) -> Array:
    """Return entries that are known to be there. Checking slows `log_density` by a tenth."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@_on_numpy(lambda x, most: np.fmin(np.fmax(x, 0), most).astype(np.int32))
def as_index(x: Array, most: ArrayLike) -> Array:
    """Return real numbers as whole ones from 0 to `most`, which is safe for NaN too."""
    return jnp.clip(x, 0, most).astype(jnp.int32)


@_on_numpy(numpy_backend.widened)
def widened(tree: T) -> T:
    """Go to float64 under NumPy, which would else do so at the least cause and midway."""
    return tree


@_on_numpy(numpy_backend.nonzero_columns)
def nonzero_columns(matrix: Array) -> tuple[slice, slice]:
    """Return indices such that `matrix[:, kept][:, places]` is the matrix.

    NumPy keeps just one of the columns of zeros. That saves a fifth of a fit.
    """
    return slice(None), slice(None)


@_on_numpy(lambda attempt, count: min(builtins.map(attempt, np.arange(count)), key=lambda a: a[-1]))
def best_of(attempt: Callable[[Array], T], count: Array) -> T:
    """Return that one of `count` numbered attempts whose last result, a loss, is least."""

    def keep_better(number: Array, best: T) -> T:
        new = attempt(number)
        is_better = (number == 0) | (jax.tree.leaves(new)[-1] < jax.tree.leaves(best)[-1])
        return tree_where(is_better, new, best)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, count))
    return lax.fori_loop(0, count, keep_better, blank)
