"""Digests of numbers, of traces and of the code that makes them. They hold across processes."""

import functools
import hashlib
import importlib.metadata
import itertools
import pathlib
import re
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools.jaxprs import (
    Program,
    as_program,
    interpret,
    is_program,
    is_users,
    operation,
    subprograms,
)

_PACKAGE = pathlib.Path(__file__).parent.parent
_SOLVERS = "diffrax", "equinox", "lineax", "optimistix"
_SETTINGS = "jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision"
_CUSTOM = "custom_jvp", "custom_vjp"
# Names, placement and rules for derivatives, none of which changes a value.
_INCIDENTAL = re.compile(
    "^name$|debug|sharding|layout|mesh|max_bytes|unroll|jvp|fwd|bwd|out_trees|rule|policy"
)


class Digest(NamedTuple):
    """A digest of a program's operations, and what it cannot see.

    `opaque` has the Python objects that primitives hold, such as a callback, with their names. A
    program `has_own_rules` if its user has written a derivative, which is traced only when needed.
    """

    text: str
    opaque: tuple[tuple[str, object], ...]
    has_own_rules: bool


class Identity:
    """Compares an object by its identity, and keeps it alive so that this has a meaning."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


_OF_SUBPROGRAMS: weakref.WeakKeyDictionary[object, Digest] = weakref.WeakKeyDictionary()


def of_pieces(pieces: Iterable[object]) -> str:
    """Return a digest of bytes, and of other things by their text."""
    digest = hashlib.sha256()
    for piece in pieces:
        data = piece if isinstance(piece, bytes) else str(piece).encode()
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()


def _array(value: Any) -> np.ndarray:
    is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def of_numbers(tree: object) -> str:
    """Return a digest of the exact values in a pytree, whatever their types."""
    arrays = map(_array, jax.tree.leaves(tree))
    parts = (
        (a.shape, a.astype(complex if a.dtype.kind == "c" else float).tobytes()) for a in arrays
    )
    return of_pieces(itertools.chain(*parts))


def _exactly(value: ArrayLike) -> str:
    if not is_concrete(value):
        return _type(jax.typeof(value))
    array = _array(value)
    return of_pieces([array.shape, array.dtype, array.tobytes()])


def _type(aval: object) -> str:
    return str([getattr(aval, name, None) for name in ("shape", "dtype", "weak_type")])


def of_program(program: Program) -> Digest:
    """Digest a program. Constants that it is not given count by their types alone."""
    jaxpr, numbers = program.jaxpr, itertools.count()
    pieces: list[object] = [*map(_exactly, program.consts)]
    opaque, own_rules = list[tuple[str, object]](), list[bool]()

    def named(variables: Iterable[Any]) -> list[object]:
        return [f"{next(numbers)}{_type(variable.aval)}" for variable in variables]

    def describe(value: object, primitive: str) -> Iterator[object]:
        if is_program(value):
            if (inner := _OF_SUBPROGRAMS.get(value)) is None:
                inner = _OF_SUBPROGRAMS[value] = of_program(as_program(value))
            opaque.extend(inner.opaque)
            own_rules.append(inner.has_own_rules)
            yield inner.text
        elif isinstance(value, tuple | list):
            yield len(value)
            for item in value:
                yield from describe(item, primitive)
        elif isinstance(value, np.ndarray | jax.Array):
            yield _exactly(value)
        elif (callable(value) and not isinstance(value, type)) or " at 0x" in repr(value):
            opaque.append((primitive, value))
        else:
            yield repr(value)

    def rule(equation: JaxprEqn, operands: list[object]) -> list[object]:
        results = named(equation.outvars)
        name, params = operation(equation)
        pieces.extend([name, *operands, *results])
        own_rules.append(name.startswith(_CUSTOM) and is_users(as_program(params["call_jaxpr"])))
        if name == "CustomRoot":  # whose closures are new at each trace
            params = {"expansion": [*(body := subprograms(equation)[0]).consts, body.jaxpr]}
            own_rules.append(True)
        for key, value in sorted(params.items()):
            if is_program(value) or not _INCIDENTAL.search(key):
                pieces.extend(describe(value, name))
        return results

    constants = iter(named(jaxpr.constvars))  # the program's own come first, then literals
    pieces += (inputs := named(jaxpr.invars))
    blank = Program(jaxpr, [0] * len(jaxpr.constvars))
    outputs = interpret(blank, inputs, rule, lambda a: next(constants, None) or _exactly(a))
    return Digest(of_pieces(pieces + outputs), tuple(opaque), any(own_rules))


def of_trace(function: Callable[..., object], *args: object) -> Digest:
    """Digest the operations and the constants of a function, as it is now."""
    return of_program(as_program(jax.make_jaxpr(lambda *own: function(*own))(*args)))


def of_tracer() -> str:
    """Return a digest of all else that a trace depends on. Only if this agrees must traces."""
    settings = [jax.config.values.get(name) for name in _SETTINGS]
    return of_pieces([jax.__version__, *settings, _sources()])


@functools.cache
def _sources() -> str:
    files = sorted(_PACKAGE.rglob("*.py"))
    solvers = [d.version for name in _SOLVERS for d in importlib.metadata.distributions(name=name)]
    return of_pieces([*solvers, *(file.read_bytes() for file in files)])
