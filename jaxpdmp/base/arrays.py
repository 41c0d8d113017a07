"""Write a computation once, and run it by NumPy on known data and by JAX on traced ones.

Choosing a fit's frame takes NumPy a fraction of a second, and XLA ten seconds to compile. Code
that is marked `uncompiled` takes its functions from `xp`, which has those of `jax.numpy` and the
few below. It must keep its indices within bounds, and `vmap` only over short axes.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax

from jaxpdmp.base.compiling import compiled, is_transformed

_ON_HOST = contextvars.ContextVar("on_host", default=False)


def _stacked(trees: list[Any], axis: int = 0) -> Any:
    return jax.tree.map(lambda *arrays: np.stack(arrays, axis), *trees)


def _vmap(function: Callable[..., Any], in_axes: Any = 0, out_axes: int = 0) -> Callable[..., Any]:
    def mapped(*args: Any) -> Any:
        axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(args)
        pairs = list(zip(args, axes, strict=True))
        size = next(jax.tree.leaves(arg)[0].shape[axis] for arg, axis in pairs if axis is not None)

        def entry(i: int, arg: Any, axis: int | None) -> Any:
            return arg if axis is None else jax.tree.map(lambda a: np.moveaxis(a, axis, 0)[i], arg)

        found = [function(*(entry(i, *pair) for pair in pairs)) for i in range(size)]
        return _stacked(found, out_axes)

    return mapped


def _fori_loop(low: int, high: int, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    return functools.reduce(lambda now, i: body(i, now), np.arange(low, high), carry)


def _while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    while goes_on(carry):
        carry = body(carry)
    return carry


def _segment_sum(values: Any, segments: Any, size: int) -> Any:
    if values.ndim > 1:
        return np.column_stack([_segment_sum(column, segments, size) for column in values.T])
    return np.bincount(segments, values, size).astype(values.dtype)


def _inverse_of_lower(matrix: Any) -> Any:
    """Invert a lower triangle by halves, since NumPy's `inv` would work on its zeros too."""
    if (half := len(matrix) // 2) < 24:
        return np.linalg.inv(matrix)
    inverse = np.zeros_like(matrix)
    first = inverse[:half, :half] = _inverse_of_lower(matrix[:half, :half])
    second = inverse[half:, half:] = _inverse_of_lower(matrix[half:, half:])
    inverse[half:, :half] = -second @ matrix[half:, :half] @ first
    return inverse


def _inverse_root(matrix: Any) -> Any:
    try:
        return _inverse_of_lower(np.linalg.cholesky(matrix.astype(float))).astype(matrix.dtype)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _eliminated(matrix: Any, identity: Any) -> Any:
    """Do without LAPACK: jaxlib 0.10 can hang when several CPU devices each factor a batch."""

    def eliminate(k: Any, both: Any) -> Any:
        row, index = both[k] * both[k, k] ** -0.5, jnp.arange(len(matrix))
        return both.at[k].set(row) - jnp.outer(jnp.where(index > k, row[index], 0), row)

    root = lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, identity]))[
        :, len(matrix) :
    ]
    return jnp.where(jnp.isfinite(root).all(), root, jnp.nan)


def _traced_inverse_root(matrix: Any) -> Any:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    is_shared = jax.sharding.get_abstract_mesh().size > 1 and jax.default_backend() == "cpu"
    if is_shared and jax.__version_info__ < (0, 12):
        return _eliminated(matrix, identity)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def _least_squares(design: Any, values: Any) -> Any:
    if not (np.isfinite(design).all() and np.isfinite(values).all()):
        return np.full_like(design[0], np.nan)
    return np.linalg.lstsq(design, values)[0]


def _top_k(values: Any, k: int) -> tuple[Any, Any]:
    places = np.argsort(-values, stable=True)[:k]
    return values[places], places


def _best_of(attempt: Callable[[Any], Any], count: Any) -> Any:
    """Return that one of `count` numbered attempts whose last result, a loss, is least."""
    return min(map(attempt, np.arange(count)), key=lambda found: found[-1])


def _traced_best_of(attempt: Callable[[Any], Any], count: Any) -> Any:
    def keep_better(number: Any, best: Any) -> Any:
        new = attempt(number)
        is_better = (number == 0) | (new[-1] < best[-1])
        return jax.tree.map(lambda a, b: jnp.where(is_better, a, b), new, best)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, count))
    return lax.fori_loop(0, count, keep_better, blank)


def _widened(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, tree)


# Each name's meaning in NumPy, and in JAX.
_EXTRAS: dict[str, tuple[Any, Any]] = {
    "vmap": (_vmap, jax.vmap),
    "map": (lambda function, stacks: _vmap(function)(stacks), lax.map),
    "fori_loop": (_fori_loop, lax.fori_loop),
    "while_loop": (_while_loop, lax.while_loop),
    "stop_gradient": (lambda tree: tree, lax.stop_gradient),
    "matmul": (np.matmul, functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)),
    "argsort": (functools.partial(np.argsort, stable=True), jnp.argsort),
    "top_k": (_top_k, lax.top_k),
    "segment_sum": (_segment_sum, jax.ops.segment_sum),
    "sigmoid": (lambda x: 1 / (1 + np.exp(-x)), jax.nn.sigmoid),
    "least_squares": (_least_squares, lambda *system: jnp.linalg.lstsq(*system)[0]),
    # The inverse of Cholesky's factor; NaN if there is none.
    "inverse_root": (_inverse_root, _traced_inverse_root),
    # An entry that is known to be there. Checking slows `log_density` by about a tenth.
    "entry": (
        lambda table, i: table[i],
        lambda table, i: table.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False),
    ),
    # Real numbers as whole ones from 0 to `most`, which is safe for NaN too.
    "as_index": (
        lambda x, most: np.fmin(np.fmax(x, 0), most).astype(np.int32),
        lambda x, most: jnp.clip(x, 0, most).astype(jnp.int32),
    ),
    # NumPy turns float32 into float64 at the least cause, so long computations begin by it.
    "widened": (_widened, lambda tree: tree),
    "best_of": (_best_of, _traced_best_of),
}


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        if name in _EXTRAS:
            return _EXTRAS[name][0 if _ON_HOST.get() else 1]
        return getattr(np if _ON_HOST.get() else jnp, name)


xp: Any = _Namespace()


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function of arrays by NumPy if no transformation is at work, and else compile it."""
    traced = compiled()(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if _ON_HOST.get():
            return function(*args)
        if is_transformed():
            return traced(*args)
        args, token = jax.tree.map(np.asarray, args), _ON_HOST.set(True)
        real = next(a.dtype for a in jax.tree.leaves(args) if a.dtype.kind == "f")
        types = {"f": real, "i": np.int32, "b": bool}
        try:
            with np.errstate(all="ignore"):  # as in JAX, `where` discards what is not wanted
                found = jax.tree.map(np.asarray, function(*args))
                return jax.tree.map(lambda a: a.astype(types[a.dtype.kind]), found)
        finally:
            _ON_HOST.reset(token)

    return call
