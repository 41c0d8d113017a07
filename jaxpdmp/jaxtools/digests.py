"""Digests of numbers, of traces and of the code that makes them. They hold across processes."""

import contextlib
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
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxpdmp.jaxtools.jaxprs import Program, as_program, interpret, is_program, is_users

_PACKAGE = pathlib.Path(__file__).parent.parent
_SOLVERS = "diffrax", "equinox", "lineax", "optimistix"
_SETTINGS = "jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision"
# Names, placement and rules for derivatives, none of which changes a value.
_INCIDENTAL = re.compile(
    "^name$|debug|sharding|layout|mesh|max_bytes|unroll|jvp|fwd|bwd|out_trees|rule|policy"
)
_MAX_RETRACINGS = 128  # that JAX may keep, at some 0.1 MB each
_RETRACINGS = itertools.count(1)


class Digest(NamedTuple):
    """A digest of a program's operations, and what it cannot see.

    `opaque` names the primitives that hold Python objects, as a callback does. A program
    `has_own_rules` if its user has written a derivative, which is traced only when it is needed.
    It `has_own_parts` if its user has given a function to `jit`, a loop or a conditional.
    """

    text: str
    opaque: frozenset[str]
    has_own_rules: bool
    has_own_parts: bool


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
    if isinstance(value, jax.core.Tracer):
        return _type(value.aval)
    array = _array(value)
    return of_pieces([array.shape, array.dtype, array.tobytes()])


def _type(aval: object) -> str:
    return str([getattr(aval, name, None) for name in ("shape", "dtype", "weak_type")])


def of_program(program: Program) -> Digest:
    """Digest a program. Constants that it is not given count by their types alone."""
    jaxpr, numbers = program.jaxpr, itertools.count()
    pieces: list[object] = [*map(_exactly, program.consts)]
    opaque, own_rules, own_parts = set[str](), list[bool](), list[bool]()

    def named(variables: Iterable[Any]) -> list[object]:
        return [f"{next(numbers)}{_type(variable.aval)}" for variable in variables]

    def describe(value: object, primitive: str) -> Iterator[object]:
        if is_program(value):
            if (inner := _OF_SUBPROGRAMS.get(value)) is None:
                inner = _OF_SUBPROGRAMS[value] = of_program(as_program(value))
            opaque.update(inner.opaque)
            own_rules.append(inner.has_own_rules)
            own_parts.append(inner.has_own_parts or is_users(as_program(value)))
            yield inner.text
        elif isinstance(value, tuple | list):
            yield len(value)
            for item in value:
                yield from describe(item, primitive)
        elif isinstance(value, np.ndarray | jax.Array):
            yield _exactly(value)
        elif callable(value) and not isinstance(value, type):
            opaque.add(primitive)
        else:
            text, n_addresses = re.subn(" at 0x[0-9a-fA-F]+", "", repr(value))
            opaque.update([primitive] if n_addresses else [])
            yield text

    def rule(equation: JaxprEqn, operands: list[object]) -> list[object]:
        results = named(equation.outvars)
        pieces.extend([equation.primitive.name, *operands, *results])
        own_rules.append(_has_users_rule(equation))
        for name, value in sorted(equation.params.items()):
            if is_program(value) or not _INCIDENTAL.search(name):
                pieces.extend(describe(value, equation.primitive.name))
        return results

    constants = iter(named(jaxpr.constvars))  # the program's own come first, then literals
    pieces += (inputs := named(jaxpr.invars))
    blank = Program(jaxpr, [0] * len(jaxpr.constvars))
    outputs = interpret(blank, inputs, rule, lambda a: next(constants, None) or _exactly(a))
    return Digest(of_pieces(pieces + outputs), frozenset(opaque), any(own_rules), any(own_parts))


def _has_users_rule(equation: JaxprEqn) -> bool:
    is_custom = equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
    return is_custom and is_users(as_program(equation.params["call_jaxpr"]))


def of_trace(function: Callable[..., object], *args: object) -> Digest:
    """Digest the operations and the constants of a function, as it is now."""
    return of_program(trace_anew(lambda *a: function(*a), *args)[0])


def trace_anew(function: Callable[..., object], *args: object) -> tuple[Program, PyTreeDef, Digest]:
    """Trace a function that JAX has not seen, and its user's parts as they are now.

    Returns:
        The program, the structure of its result, and a digest that leaves out its constants.
    """
    for is_retracing in False, True:
        axes = _new_axes() if is_retracing else None
        traced, shapes = jax.make_jaxpr(function, axis_env=axes, return_shape=True)(*args)
        program = as_program(traced)
        if not (digest := of_program(Program(program.jaxpr, ()))).has_own_parts:
            break
    return program, jax.tree.structure(shapes), digest


def _new_axes() -> list[tuple[str, int]]:
    """Return a named axis that nothing uses, under which JAX has no trace of any function.

    It remembers one that was given to `jit` or `cond`, though a global may have changed since.
    That memory has no bound, and no public way to clear it spares the compiled programs.
    """
    if (number := next(_RETRACINGS)) % _MAX_RETRACINGS == 0:
        with contextlib.suppress(AttributeError):
            jax._src.interpreters.partial_eval.trace_to_jaxpr.cache_clear()
    return [(f"jaxpdmp {number}", 1)]


def of_tracer() -> str:
    """Return a digest of all else that a trace depends on. Only if this agrees must traces."""
    settings = [jax.config.values.get(name) for name in _SETTINGS]
    return of_pieces([jax.__version__, *settings, _sources()])


@functools.cache
def _sources() -> str:
    files = sorted(_PACKAGE.rglob("*.py"))
    solvers = [d.version for name in _SOLVERS for d in importlib.metadata.distributions(name=name)]
    return of_pieces([*solvers, *(file.read_bytes() for file in files)])
