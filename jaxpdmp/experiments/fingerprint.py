"""Digests of numbers and of what a function computes, by which a checkpoint knows its study."""

import functools
import hashlib
import importlib.metadata
import pathlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

_PACKAGE = pathlib.Path(__file__).parent.parent
# What a model can be built of, and so what decides its trace besides the user's own code.
_SOURCES = (
    "simulation/**/*.py",
    "jumps/*.py",
    "waits/*.py",
    "transitions.py",
    "models.py",
    "kernels.py",
)
_SOLVERS = "diffrax", "equinox", "lineax", "optimistix"
_SETTINGS = "jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision"
# Names, placement and rules for derivatives, none of which changes a value.
_INCIDENTAL = re.compile("name|debug|sharding|layout|mesh|jvp|fwd|bwd|out_trees|rule|policy")


class _OpaqueError(Exception):
    """The trace calls out to code that it does not contain."""


def _digest(pieces: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        data = piece if isinstance(piece, bytes) else str(piece).encode()
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()


def _number(value: Any) -> Iterator[Any]:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    yield array.shape
    yield array.astype(complex if array.dtype.kind == "c" else float).tobytes()


def of_numbers(tree: Any) -> str:
    """Return a digest of the exact values in a pytree, whatever their types."""
    return _digest(piece for leaf in jax.tree.leaves(tree) for piece in _number(leaf))


def of_trace(function: Callable[..., Any], *args: Any) -> str | None:
    """Return a digest of the operations and constants of a function; None if it has a callback."""
    # JAX remembers the trace of a function that it has seen, though a global may have changed.
    traced = jax.make_jaxpr(lambda *a: function(*a))(*args)
    try:
        return _digest(_describe(traced))
    except _OpaqueError:
        return None


def _describe(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield from _describe(tuple(getattr(value, "consts", ())))
        yield from _operations(getattr(value, "jaxpr", value))
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _describe(item)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield from _number(value)
    elif not callable(value):
        yield re.sub("0x[0-9a-f]+", "", repr(value))


def _operations(jaxpr: Any) -> Iterator[Any]:
    places = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(atoms: Iterable[Any]) -> Iterator[Any]:
        for atom in atoms:
            yield from _number(atom.val) if isinstance(atom, Literal) else [places[atom]]

    for equation in jaxpr.eqns:
        if equation.primitive.name in ("pure_callback", "io_callback", "ffi_call"):
            raise _OpaqueError
        yield equation.primitive.name
        yield from operands(equation.invars)
        for name, value in sorted(equation.params.items()):
            if hasattr(value, "eqns") or not _INCIDENTAL.search(name):
                yield from _describe(value)
        for variable in equation.outvars:
            places[variable] = len(places)
    yield from operands(jaxpr.outvars)


def of_tracer() -> str:
    """Return a digest of all else that a trace depends on. Traces compare only if this agrees."""
    settings = [jax.config.values.get(name) for name in _SETTINGS]
    return _digest([jax.__version__, *settings, _sources()])


@functools.cache
def _sources() -> str:
    files = sorted(file for pattern in _SOURCES for file in _PACKAGE.glob(pattern))
    solvers = [d.version for name in _SOLVERS for d in importlib.metadata.distributions(name=name)]
    return _digest([*solvers, *(file.read_bytes() for file in files)])
