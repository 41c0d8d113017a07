"""A call that `vmap` runs a part of the batch at a time, so that its working memory is bounded.

`jax.custom_batching.custom_vmap` has no reverse derivative, so this is a primitive of our own. Its
derivatives are calls of the same kind, which keep nothing but their inputs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxpdmp.base.memory import working_bytes
from jaxpdmp.base.placement import n_shards
from jaxpdmp.base.pytree import T
from jaxpdmp.jaxtools.jaxprs import Program, as_program, equations

# XLA fuses most arrays away, and holds about so many of the largest at once (heuristic).
_LIVE_ARRAYS = 4

_call = Primitive("bounded_call")
_call.multiple_results = True


def bounded_call(function: Callable[..., T], *args: object, max_bytes: float | None = None) -> T:
    """Return `function(*args)`. Any nesting of `vmap` over it works within about `max_bytes`.

    The default suits the device. With zero, each device takes one entry of the batch at a time.
    """
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    inputs, n_consts = [*traced.consts, *jax.tree.leaves(args)], len(traced.consts)

    def run(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, arrays[:n_consts], *arrays[n_consts:])

    if traced.effects:  # such as printing, whose order is the user's business
        results = run(*inputs)
    else:
        results = _call.bind(
            *map(jnp.asarray, inputs),
            jaxpr=jax.make_jaxpr(run)(*inputs) if n_consts else traced,
            max_bytes=working_bytes() if max_bytes is None else max_bytes,
        )
    return jax.tree.unflatten(jax.tree.structure(shape), results)


@jax.custom_batching.custom_vmap
def batch_min(count: Array) -> Array:
    """Return `count`; under `vmap`, the least of the batch.

    A loop whose test differs within a batch would copy all that it carries at every turn.
    """
    return count


@batch_min.def_vmap
def _least(size: int, is_batched: object, count: Array) -> tuple[Array, bool]:
    most = True if count.dtype == bool else np.iinfo(count.dtype).max  # for an empty batch
    return batch_min(count.min(axis=0, initial=most)), False


def batch_size(program: Program, max_bytes: float) -> int:
    """Return how many copies of a program can run side by side within so much memory."""
    sizes = (
        sum(v.aval.size * v.aval.dtype.itemsize for v in e.outvars if hasattr(v.aval, "dtype"))  # type: ignore[attr-defined]
        for e in equations(program, lambda equation: equation.primitive.name != "kernel_call")
    )
    return max(1, int(max_bytes // (_LIVE_ARRAYS * max([1, *sizes]))))


def map_in_parts(function: Callable[..., T], rows: Sequence[Array], most: int) -> T:
    """Apply a function to each row, at most so many at once on each device."""
    shards = n_shards(rows)
    shards = shards if len(rows[0]) % shards == 0 else 1
    length = len(rows[0]) // shards
    if length <= max(most, 1):
        return jax.vmap(function)(*rows)
    # A size that divides the rows needs no copy of them. Otherwise repeats fill the last part.
    fewest = -(-length // max(most, 1))
    n_parts = next((n for n in range(fewest, 2 * fewest) if length % n == 0), fewest)
    size = -(-length // n_parts)
    if shards * size == 1:
        return lax.map(jax.checkpoint(lambda row: function(*row)), tuple(rows))

    def split(array: Array) -> Array:
        rest = array.shape[1:]
        array = array.reshape(shards, length, *rest)
        array = jnp.concatenate([array, array[:, : n_parts * size - length]], axis=1)
        array = array.reshape(shards, n_parts, size, *rest).swapaxes(0, 1)
        return array.reshape(n_parts, shards * size, *rest)

    def join(array: Array) -> Array:
        rest = array.shape[2:]
        array = array.reshape(n_parts, shards, size, *rest).swapaxes(0, 1)
        array = array.reshape(shards, n_parts * size, *rest)[:, :length]
        return array.reshape(shards * length, *rest)

    parts = tuple(map(split, rows))
    return jax.tree.map(
        join, lax.map(jax.checkpoint(lambda part: jax.vmap(function)(*part)), parts)
    )


def _run(*args: Array, jaxpr: ClosedJaxpr, max_bytes: float) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*args)


def _merged(is_new: Sequence[bool], old: Sequence[T], new: Sequence[T]) -> list[T]:
    others = iter(new)
    return [next(others) if flag else value for flag, value in zip(is_new, old, strict=True)]


def _chosen(is_chosen: Sequence[bool], values: Sequence[T]) -> list[T]:
    return [value for flag, value in zip(is_chosen, values, strict=True) if flag]


def _batch(
    _: object, args: list[Array], axes: list[int | None], *, jaxpr: ClosedJaxpr, max_bytes: float
) -> tuple[list[Array], list[int | None]]:
    is_mapped = [axis is not None for axis in axes]
    if not any(is_mapped):
        return _call.bind(*args, jaxpr=jaxpr, max_bytes=max_bytes), [None] * len(jaxpr.out_avals)
    varies: list[bool] = []

    def mapped(*args: Array) -> list[Array]:
        def one(*entries: Array) -> list[Array]:
            return jaxpr_as_fun(jaxpr)(*_merged(is_mapped, args, entries))

        def note_batched(*entries: Array) -> None:
            varies[:] = [hasattr(result, "batch_dim") for result in one(*entries)]

        rows = [jnp.moveaxis(a, i, 0) for a, i in zip(args, axes, strict=True) if i is not None]
        jax.eval_shape(jax.vmap(note_batched), *rows)
        results = map_in_parts(one, rows, batch_size(as_program(jaxpr), max_bytes))
        if not len(rows[0]):
            varies[:] = [True] * len(results)
        return [result if flag else result[0] for flag, result in zip(varies, results, strict=True)]

    results = bounded_call(mapped, *args, max_bytes=max_bytes)
    return results, [0 if flag else None for flag in varies]


def tangents_of(
    function: Callable[..., list[Array]], primals: Sequence[Array], tangents: Sequence[Any]
) -> tuple[list[Array], list[object]]:
    """Differentiate a function as a primitive's rule must: with a symbol for a zero tangent."""
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    results, found = jax.jvp(
        lambda new: function(*_merged(moves, primals, new)),
        (_chosen(moves, primals),),
        (_chosen(moves, tangents),),
    )
    return results, [ad.Zero(jax.typeof(t)) if t.dtype == jax.float0 else t for t in found]


def _jvp(
    primals: list[Array], tangents: list[Any], *, jaxpr: ClosedJaxpr, max_bytes: float
) -> tuple[list[Array], list[object]]:
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    is_real = [jnp.issubdtype(aval.dtype, np.inexact) for aval in jaxpr.out_avals]

    def derivative(primals: list[Array], tangents: list[Array]) -> list[Array]:
        def moved(new: list[Array]) -> list[Array]:
            return _chosen(is_real, jaxpr_as_fun(jaxpr)(*_merged(moves, primals, new)))

        return jax.jvp(moved, (_chosen(moves, primals),), (tangents,))[1]

    results = _call.bind(*primals, jaxpr=jaxpr, max_bytes=max_bytes)
    found = bounded_call(derivative, list(primals), _chosen(moves, tangents), max_bytes=max_bytes)
    return results, _merged(
        is_real, [ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals], found
    )


def _transpose(
    cotangents: list[Any], *args: Any, jaxpr: ClosedJaxpr, max_bytes: float
) -> list[Array | None]:
    is_linear = [ad.is_undefined_primal(arg) for arg in args]
    is_given = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    known = [None if flag else arg for flag, arg in zip(is_linear, args, strict=True)]

    def transposed(known: list[Array | None], cotangents: list[Array]) -> tuple[Array, ...]:
        def linear(*unknown: Array) -> list[Array]:
            return _chosen(is_given, jaxpr_as_fun(jaxpr)(*_merged(is_linear, known, unknown)))

        return jax.linear_transpose(linear, *(a.aval for a in _chosen(is_linear, args)))(cotangents)

    found = bounded_call(transposed, known, _chosen(is_given, cotangents), max_bytes=max_bytes)
    return _merged(is_linear, [None] * len(args), found)


_call.def_impl(_run)
_call.to_lojax = _run  # type: ignore[method-assign]  # the step before lowering, from JAX 0.12 on
_call.def_abstract_eval(lambda *_, jaxpr, max_bytes: jaxpr.out_avals)
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))
batching.fancy_primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
