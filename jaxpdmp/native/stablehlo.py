"""Lower a function to StableHLO, and read that into plain Python objects.

StableHLO has a specification and some sixty operations, where JAX and the libraries on it keep
adding primitives.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import stablehlo

from jaxpdmp.native.graph import UnsupportedError
from jaxpdmp.native.tensors import Type

# For a platform that it does not know JAX uses its generic rules, which call no library.
_PLATFORM = "native"
_EXPAND_SPECIAL_FUNCTIONS = "builtin.module(func.func(chlo-legalize-to-stablehlo))"
_DTYPES = {
    **{"i1": "bool", "f32": "float32", "f64": "float64"},
    **{f"i{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"ui{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}
_STRUCTS = {
    "#stablehlo.gather<": stablehlo.GatherDimensionNumbers,
    "#stablehlo.scatter<": stablehlo.ScatterDimensionNumbers,
    "#stablehlo.dot<": stablehlo.DotDimensionNumbers,
}


class Region(NamedTuple):
    """A body. Values are numbered throughout a function, since a body may use those around it."""

    params: list[int]
    ops: list["Op"]
    results: list[int]


@dataclasses.dataclass(eq=False)
class Op:
    """An operation. A call has its function for a region."""

    name: str
    operands: list[int]
    results: list[int]
    types: list[Type]
    regions: list[Region]
    source: ir.Operation
    product: int | None = None  # which operand of a sum is a product that nothing else uses
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def type(self) -> Type:
        return self.types[0]

    def __getitem__(self, name: str) -> Any:
        """Return an attribute, or None."""
        if name not in self.attributes:
            given = self.source.attributes
            self.attributes[name] = _value(given[name]) if name in given else None
        return self.attributes[name]


def _value(attribute: Any) -> Any:
    if isinstance(attribute, ir.DenseElementsAttr):
        shape, dtype = _type(str(attribute.type))
        if attribute.is_splat:
            splat: Any = attribute.get_splat_value()  # a boolean's buffer does not show it
            one = splat.value if dtype == np.dtype(bool) else np.asarray(attribute).flat[0]
            return np.broadcast_to(dtype.type(one), shape)
        return np.array(attribute).reshape(shape)
    if isinstance(attribute, ir.DenseI64ArrayAttr):
        return tuple(attribute)
    if hasattr(attribute, "value"):
        return attribute.value
    text = str(attribute)
    for prefix, struct in _STRUCTS.items():
        if text.startswith(prefix):
            return struct(attribute)
    return re.findall(r"\w+", text)[-1]  # the name of an enumeration's member


@functools.lru_cache(1024)
def _type(text: str) -> Type:
    found = re.fullmatch(r"tensor<((?:\d+x)*)(.+)>", text)
    if not found or found[2] not in _DTYPES:
        raise UnsupportedError(f"values of type {found[2] if found else text}")
    return Type(tuple(map(int, found[1].split("x")[:-1])), np.dtype(_DTYPES[found[2]]))


class Program(NamedTuple):
    """A function, its first arguments, the types of all, and the module that owns its parts."""

    main: Region
    constants: list[np.ndarray]
    types: list[Type]
    module: ir.Module


def lowered(function: Callable[..., object], types: Sequence[jax.ShapeDtypeStruct]) -> Program:
    """Return the program of a function that closes over no traced value."""
    traced = jax.jit(function, keep_unused=True).trace(*types)
    try:
        found: Any = traced.lower(lowering_platforms=(_PLATFORM,))
    except (NotImplementedError, ValueError) as error:
        named = re.search(r"primitive '(\w+)'", str(error))
        raise UnsupportedError(f"the operation {named[1]}" if named else str(error)) from error
    # From 0.12 on JAX makes arguments of constants, and has no public way to tell their values.
    module, hoisted = found.compiler_ir(), getattr(found._lowering, "const_args", ())
    with module.context:
        stablehlo.register_stablehlo_passes()
        try:
            passmanager.PassManager.parse(_EXPAND_SPECIAL_FUNCTIONS).run(module.operation)
        except ir.MLIRError as error:
            raise UnsupportedError(f"a special function: {error}") from error
    functions = {op.attributes["sym_name"].value: op for op in module.body.operations}
    numbers: dict[ir.Value, int] = {}

    def numbered(values: Sequence[ir.Value]) -> list[int]:
        return [numbers.setdefault(value, len(numbers)) for value in values]

    @functools.cache
    def read_function(name: str) -> Region:
        return read_region(functions[name].regions[0])

    def read_region(region: ir.Region) -> Region:
        *ops, last = (view.operation for view in region.blocks[0].operations)
        params = numbered(region.blocks[0].arguments)
        return Region(params, list(map(read_op, ops)), numbered(last.operands))

    def read_op(source: ir.Operation) -> Op:
        types = [_type(str(result.type)) for result in source.results]
        values = numbered(source.operands), numbered(source.results)
        regions = list(map(read_region, source.regions))
        op = Op(source.name.partition(".")[2], *values, types, regions, source)
        if op.name in ("call", "composite"):
            op.name, op.regions = "call", [read_function(op["callee"] or op["decomposition"])]
        elif op.name in ("add", "subtract") and op.type.dtype.kind == "f":
            op.product = next((i for i in (0, 1) if _is_lone_product(source.operands[i])), None)
        return op

    arguments = functions["main"].regions[0].blocks[0].arguments
    if len(arguments) != len(hoisted) + len(types):
        raise UnsupportedError("a function whose constants this version of JAX hides")
    constants = [np.asarray(without_key_type(value)) for value in hoisted]
    return Program(
        read_function("main"), constants, [_type(str(a.type)) for a in arguments], module
    )


def without_key_type(array: Any) -> Any:
    """Return random keys as the integers that a program sees, and other arrays as they are."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(array) if is_key else array


def _is_lone_product(value: ir.Value) -> bool:
    is_product = getattr(value.owner, "name", None) == "stablehlo.multiply"
    return is_product and sum(1 for _ in value.uses) == 1


def pruned(region: Region, results: Sequence[int]) -> Region:
    """Return a region with only these of its results, and the operations that they need."""
    needed, ops = {region.results[i] for i in results}, []
    for op in reversed(region.ops):
        if needed.intersection(op.results):
            ops.append(op)
            needed |= _used(op)
    return Region(region.params, ops[::-1], [region.results[i] for i in results])


def _used(op: Op) -> set[int]:
    bodies = [] if op.name == "call" else op.regions
    inner = [_used(own) for body in bodies for own in body.ops]
    return set(op.operands).union(*inner, *(body.results for body in bodies))
