"""A call that runs as one native kernel, into whose batch `vmap` folds.

It is a primitive that holds two programs of the same value: one for the kernel, and one for XLA.
The choice waits until lowering, where the platform and the devices are known. A derivative is
always that of XLA's program.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.typing import ArrayLike

from jaxpdmp.base.placement import is_partitioned
from jaxpdmp.base.pytree import T
from jaxpdmp.jaxtools import program_cache
from jaxpdmp.jaxtools.backend import current_backend
from jaxpdmp.jaxtools.batching import tangents_of
from jaxpdmp.jaxtools.derivatives import closure_convert
from jaxpdmp.jaxtools.jaxprs import as_program, equations
from jaxpdmp.native import cpu, cuda, kernel as kernels, xla_ffi
from jaxpdmp.native.graph import UnsupportedError
from jaxpdmp.native.kernel import Batch
from jaxpdmp.native.stablehlo import without_key_type

_TARGETS = {"cpu": cpu, "cuda": cuda}
_CALLS_OUT = {"pure_callback", "ffi_call"}

_call = Primitive("kernel_call")
_call.multiple_results = True


def kernel_call(
    function: Callable[[Any], T],
    reference: Callable[[Any], T] | None = None,
    outputs: Any = None,
    fill: Callable[[Any], ArrayLike] = lambda _: 0,
) -> T:
    """Return `function(arrays)`, where the arrays are shaped as `outputs` and hold their `fill`.

    The function may update those arrays in place and return them, but never read them. All else
    that it changes in a loop, or returns, must be small. Its inputs are what it closes over.

    Args:
        function: what a kernel runs.
        reference: what XLA runs, if that should be another form of the same function.
        outputs: a pytree of `jax.ShapeDtypeStruct`.
        fill: gives the number that an output holds at first.
    """

    def by_xla() -> T:
        return (reference or function)(
            jax.tree.map(lambda a: jnp.full(a.shape, fill(a), a.dtype), outputs)
        )

    if current_backend() == "xla" or jax.config.values["jax_disable_jit"]:
        return by_xla()
    values, closures = closure_convert((by_xla,), (function, outputs))
    plain, shapes = jax.make_jaxpr(lambda values: closures(values)[0](), return_shape=True)(values)
    names = {equation.primitive.name for equation in equations(as_program(plain))}
    if plain.effects or names & _CALLS_OUT:  # for which `vmap` must not wait until lowering
        error = UnsupportedError("a function that prints, or calls code outside JAX")
        _refuse(error, current_backend())
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(plain)(*values))
    results = _call.bind(
        *values,
        kernel=jax.make_jaxpr(lambda values, arrays: closures(values)[1](arrays))(values, outputs),
        reference=plain,
        fills=tuple(np.array(fill(a), a.dtype).tobytes() for a in jax.tree.leaves(outputs)),
        batch=Batch((), ((),) * len(values)),
        kept=tuple(range(len(plain.out_avals))),
        backend=current_backend(),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _refuse(error: UnsupportedError, backend: str) -> None:
    if backend == "native":
        raise ValueError(
            f'the native back end cannot take {error}; use_backend("auto") leaves that to XLA'
        ) from None


def _with_results(program: ClosedJaxpr, kept: Sequence[int]) -> Callable[..., list[Array]]:
    def function(*args: Array) -> list[Array]:
        results = jaxpr_as_fun(program)(*args)
        return [results[i] for i in kept]

    return function


def _by_xla(
    *args: Array, reference: ClosedJaxpr, batch: Batch, kept: tuple[int, ...], **_: object
) -> list[Array]:
    function = _with_results(reference, kept)
    for k in reversed(range(len(batch.shape))):
        axes = tuple(0 if is_mapped[k] else None for is_mapped in batch.is_mapped)
        function = jax.vmap(function, axes)
    return function(*args)


def _by_kernel(
    target: Any,
    wanted: Sequence[Any],
    *,
    kernel: ClosedJaxpr,
    fills: tuple[bytes, ...],
    batch: Batch,
    kept: tuple[int, ...],
    **_: object,
) -> Callable[..., Sequence[Array]]:
    """Compile the kernel, and return the function that calls it."""
    if not 0 < batch.size < 2**31 - 2**10:
        raise UnsupportedError(f"a batch of {batch.size:,}")
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in kernel.in_avals]  # type: ignore[attr-defined]
    in_place = types[len(types) - len(fills) :]
    numbers = [np.frombuffer(fill, a.dtype)[0] for fill, a in zip(fills, in_place, strict=True)]
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        built = kernels.build(_with_results(kernel, kept), types, numbers, batch)
    sizes = [a.size * a.dtype.itemsize for a in wanted]
    code, width = target.compile_kernel(built, batch.size)
    launch = xla_ffi.Launch(code, width, batch.size, sizes)
    call = jax.ffi.ffi_call(
        xla_ffi.TARGET, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in wanted]
    )
    return lambda *args: call(
        *(without_key_type(args[i]) for i in built.inputs), launch=launch.encoded()
    )


def _target(context: Any, backend: str) -> Any:
    """Return the module that makes kernels for the devices of a lowering."""
    module = context.module_context
    if module.lowering_parameters.for_export:
        raise UnsupportedError("a function that is exported")
    if is_partitioned(context):  # every device would gather the batch, and compute all of it
        raise UnsupportedError("arrays that are sharded, except within jax.shard_map")
    platforms = context.platforms or module.platforms
    target = _TARGETS.get(platforms[0]) if len(platforms) == 1 else None
    if target is None or not (backend == "native" or target.is_proven()):
        raise UnsupportedError(f"the platform {' and '.join(platforms)}")
    return target


def _lower(context: Any, *args: Any, **params: Any) -> Any:
    try:
        function = _by_kernel(_target(context, params["backend"]), context.avals_out, **params)
    except UnsupportedError as error:
        _refuse(error, params["backend"])
        function = functools.partial(_by_xla, **params)
    return mlir.lower_fun(function, multiple_results=True)(context, *args)


def _abstract(*_: Any, reference: ClosedJaxpr, batch: Batch, kept: Sequence[int], **__: Any) -> Any:
    avals: Any = reference.out_avals
    return [
        jax.core.ShapedArray(batch.shape + avals[i].shape, avals[i].dtype, avals[i].weak_type)
        for i in kept
    ]


def _batch(
    axis: Any, args: list[Array], axes: list[int | None], *, batch: Batch, **params: Any
) -> tuple[list[Array], list[int | None]]:
    if all(k is None for k in axes):
        return _call.bind(*args, batch=batch, **params), [None] * len(params["kept"])
    moved = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(args, axes, strict=True)]
    is_mapped = tuple((k is not None, *old) for k, old in zip(axes, batch.is_mapped, strict=True))
    results = _call.bind(*moved, batch=Batch((axis.size, *batch.shape), is_mapped), **params)
    return results, [0] * len(results)


def _jvp(primals: list[Array], tangents: list[Any], **params: Any) -> Any:
    return tangents_of(functools.partial(_by_xla, **params), primals, tangents)


def _drop_unused(is_used: list[bool], *rest: Any) -> Any:
    """Have the kernel neither compute nor store a result that nothing reads."""
    equation = rest[-1]  # JAX 0.12 passes one more argument before it
    if not any(is_used):
        return [False] * len(equation.invars), None
    places = np.flatnonzero(is_used)
    params = equation.params | {"kept": tuple(equation.params["kept"][i] for i in places)}
    pruned = equation.replace(outvars=[equation.outvars[i] for i in places], params=params)
    return [True] * len(equation.invars), pruned


def _register_if_possible() -> None:
    with contextlib.suppress(UnsupportedError):
        cpu.register()


_call.def_impl(lambda *args, **params: jax.jit(functools.partial(_call.bind, **params))(*args))
_call.def_abstract_eval(_abstract)
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]  # each program lowers itself
mlir.register_lowering(_call, _lower)
batching.fancy_primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
partial_eval.dce_rules[_call] = _drop_unused
program_cache.BEFORE_LOADING.append(_register_if_possible)
