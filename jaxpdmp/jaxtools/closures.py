"""What a Python function reads besides its arguments: its code, its closure and its globals.

If all of that is known, and the same as before, the function traces as it did before. Knowing
so spares a repeated call the tracing, which takes several times as long as a short path.
"""

import builtins
import dis
import functools
import types
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

_PURE_PACKAGES = "jax", "math"
_PURE_BUILTINS = "abs bool enumerate float int len list max min pow range round sum tuple zip"
_PURE = {id(getattr(builtins, name)) for name in _PURE_BUILTINS.split()}
_SCALARS = int, float, complex, str, bool, type(None)
MAX_KEPT_BYTES = 4096  # of an array that a cache may keep alive
_MAX_ENTRIES = 256  # of a list or a dictionary that is quicker to compare than to trace (heuristic)


class Environment(NamedTuple):
    """All that some functions read. Unless it `is_complete`, a part may change and stay equal."""

    values: tuple[object, ...]
    is_complete: bool


class Identity:
    """Compares an object by its identity, and keeps it alive so that this has a meaning."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def environment(roots: Iterable[object], with_contents: bool = True) -> Environment:
    """Return what these functions, or the structures of these pytrees, can reach.

    Small lists, dictionaries and NumPy arrays count by their identity and `with_contents`.
    """
    values: list[object] = []
    places: dict[int, int] = {}
    pending, is_complete = list(roots), True
    while pending:
        value = pending.pop()
        if type(value) in _SCALARS or isinstance(value, np.number):
            values.append((type(value), repr(value)))  # which tells 0.0 from −0.0
        elif type(value) is tuple:
            values.append(len(value))
            pending += value
        elif type(value) is functools.partial:
            values.append(functools.partial)
            pending += value.func, value.args, tuple(value.keywords.items())
        elif isinstance(value, jax.tree_util.PyTreeDef):
            values.append(value)
            is_complete &= _is_plain(value)
        elif isinstance(value, types.FunctionType) and not _is_pure(value):
            if id(value) not in places:
                places[id(value)] = len(places)
                pending += _read_by(value)
            values.append((places[id(value)], value.__code__))
        elif with_contents and (contents := _contents(value)) is not None:
            values.append(Identity(value))
            if id(value) not in places:
                places[id(value)] = len(places)
                pending.append(contents)
        else:
            values.append(Identity(value))
            is_complete &= _is_pure(value) or _is_small_array(value)
    return Environment(tuple(values), is_complete)


def _contents(value: object) -> tuple[object, ...] | None:
    if type(value) is np.ndarray and value.dtype.kind in "biufc" and value.nbytes <= MAX_KEPT_BYTES:
        return value.shape, value.dtype.str, value.tobytes().hex()
    if type(value) is list and len(value) <= _MAX_ENTRIES:
        return tuple(value)
    return tuple(value.items()) if type(value) is dict and len(value) <= _MAX_ENTRIES else None


def _read_by(function: types.FunctionType) -> list[object]:
    names, scope = _global_names(function.__code__), function.__globals__
    found = [scope[name] if name in scope else getattr(builtins, name, ...) for name in names]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # it has not been assigned yet
            found.append(...)
    named = (*(function.__kwdefaults__ or {}).items(), *vars(function).items())
    return [*found, function.__defaults__, named]


@functools.lru_cache(1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = [
        "__import__" if step.opname == "IMPORT_NAME" else step.argval
        for step in dis.get_instructions(code)
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME")
    ]
    inner = [_global_names(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    return tuple(sorted(set(names).union(*inner)))


def _is_pure(value: object) -> bool:
    """Tell whether this is a module or a function whose results follow from its arguments."""
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _PURE_PACKAGES
    if isinstance(value, types.FunctionType):  # a wrapper takes the module of what it wraps
        package = value.__globals__.get("__name__", "").partition(".")[0]
        return package in _PURE_PACKAGES and not value.__closure__
    return id(value) in _PURE


def _is_small_array(value: object) -> bool:
    is_known = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return is_known and value.nbytes <= MAX_KEPT_BYTES  # type: ignore[attr-defined]


def _is_plain(structure: jax.tree_util.PyTreeDef) -> bool:
    """Tell whether a pytree is made of containers that have no methods of the user's."""
    node = structure.node_data()
    is_builtin = node is None or node[0] in (dict, list, tuple, type(None))
    return is_builtin and all(map(_is_plain, structure.children()))
