"""Take a user's functions and classes out of a call's arguments, and trace them on their own.

What is left names them by number. So it is equal for two models that differ in them alone, and
keeps none of them alive.
"""

import dataclasses
import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import T, hide_static, show_static, unchecked
from jaxpdmp.jaxtools import digests
from jaxpdmp.jaxtools.jaxprs import Program, as_program


@dataclasses.dataclass(frozen=True)
class Slot:
    """The place of a user's function, which a program is traced with as `Slot(number, call)`."""

    number: int
    call: Callable[..., object] | None = None

    def __call__(self, *args: object) -> object:
        assert self.call is not None
        return self.call(self.number, args)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Leaves:
    """The arrays of a user's pytree, such as `params`, and the number of its structure."""

    arrays: list[ArrayLike]
    number: int = dataclasses.field(metadata={"static": True})


@functools.lru_cache(256)
def _fields(cls: type) -> tuple[tuple[str, bool], ...] | None:
    """Return the fields of one of the package's dataclasses, and which hold a user's pytree."""
    is_ours = any(base.__module__.startswith("jaxpdmp.") for base in cls.__mro__)
    if not (is_ours and dataclasses.is_dataclass(cls)) or cls in (Slot, _Leaves):
        return None
    return tuple((f.name, "users_tree" in f.metadata) for f in dataclasses.fields(cls) if f.init)


def _replace(value: Any, change: Callable[[Any, bool], object], is_held: bool = False) -> Any:
    """Apply `change(part, is_tree)` to the functions and user's pytrees that our classes hold."""
    cls = type(value)
    if (fields := _fields(cls)) is not None:  # type: ignore[arg-type]
        old, new = vars(value), {}
        for name, is_tree in fields:
            if (part := old.get(name)) is not None:
                new[name] = change(part, True) if is_tree else _replace(part, change, True)
        return value if all(new[name] is old[name] for name in new) else unchecked(cls, **old | new)
    if is_held and callable(value):
        return value if _is_jaxs_own(value) else change(value, False)
    if cls is dict:
        return dict(zip(value, _replace(tuple(value.values()), change, is_held), strict=True))
    if isinstance(value, tuple | list):
        parts = [_replace(part, change, is_held) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return getattr(cls, "_make", cls)(parts)
    return value


def _is_jaxs_own(function: object) -> bool:
    """The simulator knows some samplers of `jax.random` by their identity."""
    is_plain = isinstance(function, types.FunctionType)
    return is_plain and getattr(jax.random, function.__name__, None) is function  # type: ignore[attr-defined]


def take_out(tree: T) -> tuple[T, list[Any]]:
    """Return the tree without the user's code, and the functions and structures that it numbers."""
    taken: list[object] = []

    def change(part: object, is_tree: bool) -> object:
        if is_tree:
            arrays, structure = jax.tree.flatten(hide_static(part))
            taken.append(structure)
            return _Leaves(arrays, len(taken) - 1)
        if not any(part is known for known in taken):
            taken.append(part)
        return Slot(next(i for i, known in enumerate(taken) if part is known))

    return _replace(tree, change), taken


def put_back(tree: T, taken: Sequence[Any]) -> T:
    """Undo `take_out`."""

    def change(part: object, _: bool) -> object:
        return taken[part.number] if isinstance(part, Slot) else _unflattened(part, taken)

    return _replace(tree, change)


def _unflattened(part: object, taken: Sequence[Any]) -> object:
    if not isinstance(part, _Leaves):
        return part
    return show_static(jax.tree.unflatten(taken[part.number], part.arrays))


def with_calls(tree: T, call: Callable[..., object] | None) -> T:
    """Give every slot this `call(number, args)`."""
    return _replace(tree, lambda a, _: Slot(a.number, call) if isinstance(a, Slot) else a)


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: bool


class Signature(NamedTuple):
    """A call of a user's function: the types of its arrays, and its other arguments as they are."""

    number: int
    structure: PyTreeDef
    leaves: tuple[Hashable, ...]


def signature_of(number: int, args: tuple[object, ...]) -> tuple[Signature, list[Array]]:
    """Return a call's signature, and its arrays."""
    leaves, structure = jax.tree.flatten(args)
    arrays, kinds = [], []
    for leaf in leaves:
        if hasattr(leaf, "dtype") and not isinstance(leaf, type):
            arrays.append(leaf)
            aval = jax.typeof(leaf)
            leaf = ArrayType(aval.shape, aval.dtype, aval.weak_type)
        kinds.append(leaf)
    return Signature(number, structure, tuple(kinds)), arrays


class Trace(NamedTuple):
    """What a call computes. Two whose `key` is equal differ at most in the values of `consts`."""

    jaxpr: Jaxpr
    consts: Sequence[ArrayLike]
    result: PyTreeDef
    key: tuple[Hashable, ...]


def trace(signature: Signature, taken: Sequence[Any]) -> Trace:
    """Trace a user's function as it is now."""
    function, kinds = taken[signature.number], signature.leaves

    def call(*arrays: Array) -> object:
        given = iter(arrays)
        leaves = [next(given) if isinstance(kind, ArrayType) else kind for kind in kinds]
        args = jax.tree.unflatten(signature.structure, leaves)
        return function(*(_unflattened(arg, taken) for arg in args))

    call.__wrapped__ = function  # type: ignore[attr-defined]  # for JAX's messages
    examples = [
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
        for kind in kinds
        if isinstance(kind, ArrayType)
    ]
    traced, shapes = jax.make_jaxpr(call, return_shape=True)(*examples)
    (jaxpr, consts), result = as_program(traced), jax.tree.structure(shapes)
    digest = digests.of_program(Program(jaxpr, ()))
    key: tuple[Hashable, ...] = digest, result
    if digest.has_own_rules:  # which JAX runs when it needs them, from the function that was traced
        key += digests.Identity(function), _derivative_digest(call, examples)
    return Trace(jaxpr, consts, result, key)


def _derivative_digest(function: Callable[..., object], examples: Sequence[object]) -> str | None:
    def pulled_back(*arrays: Array) -> object:
        reals = {i: a for i, a in enumerate(arrays) if jnp.issubdtype(a.dtype, jnp.inexact)}

        def of_reals(new: dict[int, Array]) -> list[Array]:
            results = jax.tree.leaves(function(*(dict(enumerate(arrays)) | new).values()))
            return [a for a in results if jnp.issubdtype(jnp.result_type(a), jnp.inexact)]

        results, pull_back = jax.vjp(of_reals, reals)
        return pull_back(results)

    try:
        return digests.of_trace(pulled_back, *examples).text
    except Exception:  # whatever it is, it will be raised if that derivative is ever wanted
        return None
