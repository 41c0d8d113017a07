"""A call that runs as one native kernel, into whose batch `vmap` folds.

It is a primitive that holds two programs of the same value: one for the kernel, and one for XLA.
The choice waits until lowering, where the platform and the devices are known. A derivative is
always that of XLA's program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.typing import ArrayLike

from jaxpdmp.base.placement import is_partitioned
from jaxpdmp.base.pytree import T
from jaxpdmp.jaxtools.backend import current_backend
from jaxpdmp.jaxtools.batching import tangents_of
from jaxpdmp.jaxtools.derivatives import closure_convert
from jaxpdmp.jaxtools.jaxprs import as_program, equations
from jaxpdmp.native import cpu, cuda, kernel as kernels, xla_ffi
from jaxpdmp.native.graph import UnsupportedError
from jaxpdmp.native.kernel import Batch, Kernel
from jaxpdmp.native.stablehlo import without_key_type

_TARGETS = {"cpu": cpu, "cuda": cuda}
_CALLS_OUT = {"pure_callback", "ffi_call"}

Caller = Callable[..., Sequence[Array]]

_call = Primitive("kernel_call")
_call.multiple_results = True


class Mapping(Protocol):
    """How a traced function becomes a kernel. It is a value, since it is part of a program."""

    def lower(
        self, target: Any, function: ClosedJaxpr, batch: Batch, kept: tuple[int, ...], wanted: Any
    ) -> Caller | None:
        """Return what gives the `kept` results, of the `wanted` types; None if XLA should."""


class _EntryToALane(NamedTuple):
    """Each lane runs the function for one entry of the batch."""

    fills: tuple[bytes, ...]

    def lower(
        self, target: Any, function: ClosedJaxpr, batch: Batch, kept: tuple[int, ...], wanted: Any
    ) -> Caller:
        types = input_types(function)
        in_place = zip(self.fills, types[len(types) - len(self.fills) :], strict=True)
        fills = [np.frombuffer(fill, a.dtype)[0] for fill, a in in_place]
        built = kernels.build(_with_results(function, kept), types, fills, batch)
        code, width = target.compile_kernel(built, batch.size)
        return caller(built, code, width, batch.size, wanted)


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

    fills = tuple(np.array(fill(a), a.dtype).tobytes() for a in jax.tree.leaves(outputs))
    return native_call(by_xla, function, outputs, _EntryToALane(fills))


def native_call(
    by_xla: Callable[[], T],
    function: Callable[[Any], object],
    examples: Any,
    mapping: Mapping,
    operands: Sequence[Array] = (),
) -> T:
    """Return `by_xla()`, or the same from the kernel that `mapping` makes of a traced function.

    That function's arguments are the `operands`, what it closes over, and the `examples`' leaves.
    """
    if current_backend() == "xla" or jax.config.values["jax_disable_jit"]:
        return by_xla()
    values, closures = closure_convert((by_xla,), (function, examples))
    values, n = [*operands, *values], len(operands)
    plain, shapes = jax.make_jaxpr(lambda a: closures(a[n:])[0](), return_shape=True)(values)
    names = {equation.primitive.name for equation in equations(as_program(plain))}
    if plain.effects or names & _CALLS_OUT:  # for which `vmap` must not wait until lowering
        error = UnsupportedError("a function that prints, or calls code outside JAX")
        _refuse(error, current_backend())
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(plain)(*values))
    results = _call.bind(
        *values,
        kernel=jax.make_jaxpr(lambda a, own: closures(a[n:])[1](own))(values, examples),
        reference=plain,
        mapping=mapping,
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


def input_types(function: ClosedJaxpr) -> list[jax.ShapeDtypeStruct]:
    avals: Any = function.in_avals
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def caller(built: Kernel, code: bytes, width: int, size: int, outputs: Sequence[Any]) -> Caller:
    """Return the function that runs a kernel's code on so many lanes in all."""
    if not 0 < size < 2**31 - 2**10:
        raise UnsupportedError(f"a batch of {size:,}")
    launch = xla_ffi.encoded(code, width, size, [a.size * a.dtype.itemsize for a in outputs])
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in outputs]
    return lambda *args: jax.ffi.ffi_call(xla_ffi.TARGET, types)(
        *(without_key_type(args[i]) for i in built.inputs), launch=launch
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


def _lower(context: Any, *args: Any, mapping: Mapping, backend: str, **params: Any) -> Any:
    function, given = None, (params[name] for name in ("kernel", "batch", "kept"))
    try:
        if params["batch"].size:
            with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
                function = mapping.lower(_target(context, backend), *given, context.avals_out)  # type: ignore[call-arg]
    except UnsupportedError as error:
        _refuse(error, backend)
    function = function or functools.partial(_by_xla, **params)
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


_call.def_impl(lambda *args, **params: jax.jit(functools.partial(_call.bind, **params))(*args))
_call.def_abstract_eval(_abstract)
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]  # each program lowers itself
mlir.register_lowering(_call, _lower)
batching.fancy_primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
partial_eval.dce_rules[_call] = _drop_unused
