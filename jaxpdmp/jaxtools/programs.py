"""Compiled programs, each known by what its user's functions compute.

The first time that a function of the package is traced, every call that it makes of a user's
function is recorded. A later call traces those few again, as they are then, and takes the program
for which they came out the same. The arrays that they close over are inputs of the program.
"""

import contextlib
import copy
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Primitive, set_current_trace, take_current_trace
from jax.sharding import get_abstract_mesh
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools import user_code
from jaxpdmp.jaxtools.jaxprs import Program, as_program, evaluate, interpret
from jaxpdmp.jaxtools.manual_axes import as_unvarying, as_varying, varying_axes
from jaxpdmp.jaxtools.user_code import Signature, Trace

MAX_PROGRAMS = 20  # kept for each function, at some 5 MB each: more than a notebook has models

_TRACING = threading.RLock()  # so that threads which want one program share it

# Marks an input that is found only while the program is being traced.
_closed_over = Primitive("closed_over")
_closed_over.def_abstract_eval(lambda _, *, index, aval: aval)


class _Call(NamedTuple):
    """A call without its numbers and its user's code."""

    structure: PyTreeDef
    static: dict[int, object]
    types: tuple[object, ...]
    options: dict[str, object] | None
    settings: object


class _Program(NamedTuple):
    """A function of flat arrays, for the calls whose user's functions trace to `keys`."""

    call: _Call
    keys: dict[Signature, Hashable]
    result: PyTreeDef
    run: Callable[..., Sequence[Array]]


class _Traces(dict[Signature, Trace]):
    """The traces of one call's functions, each made when it is first asked for."""

    def __init__(self, taken: Sequence[object]) -> None:
        self.taken = taken

    def __missing__(self, signature: Signature) -> Trace:
        self[signature] = user_code.trace(signature, self.taken)
        return self[signature]

    def key(self, signature: Signature) -> Hashable:
        try:
            return self[signature].key
        except Exception:  # it is raised again if the program is traced and does not catch it
            return None

    def consts(self, keys: dict[Signature, Hashable]) -> list[ArrayLike]:
        return [_placeable(a) for own, key in keys.items() if key for a in self[own].consts]


def _placeable(array: Any) -> ArrayLike:
    """A closed-over array must go to any device."""
    is_tied = is_concrete(array) and getattr(array, "committed", False) and jax.device_count() > 1
    return np.asarray(array) if is_tied and isinstance(array.dtype, np.dtype) else array


def _detached(value: Any) -> Any:
    """While the literal that JAX made of a 0-d array lives, JAX misses an edit of that array."""
    return copy.deepcopy(value) if isinstance(value, np.ndarray) else value


@jax.tree_util.register_static
class _Context:
    """Stands for all of JAX's settings that bear on a trace: its own cache makes one for each."""


_context = jax.jit(_Context).eval_shape


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that live on, so searching for cycles would only slow it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Programs:
    """The most recently used programs of one function."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self._kept: list[_Program] = []

    def __call__(
        self, traced: dict[int, object], static: dict[int, object], options: dict[str, Any] | None
    ) -> Any:
        """Call the function on these arguments, by their positions."""
        if jax.config.values["jax_disable_jit"]:
            return self._function(*(arg for _, arg in sorted((traced | static).items())))
        (traced, static), taken = user_code.take_out((traced, static))
        leaves, structure = jax.tree.flatten(traced)
        axes, traces = varying_axes(*leaves), _Traces(taken)
        leaves = as_unvarying(leaves, axes)
        call = _Call(structure, static, tuple(map(jax.typeof, leaves)), options, _context())

        def fits(program: _Program) -> bool:
            keys = program.keys.items()
            return program.call == call and all(traces.key(own) == key for own, key in keys)

        with _without_collection():
            with _TRACING:
                program = next(filter(fits, self._kept), None) or self._trace(call, leaves, traces)
                others = [other for other in self._kept if other is not program]
                self._kept = [program, *others][:MAX_PROGRAMS]
            consts = as_unvarying(traces.consts(program.keys), axes)
            found = as_varying(program.run(*consts, *leaves), axes)
        result = jax.tree.unflatten(program.result, found)
        return user_code.put_back(result, taken) if taken else result

    def _trace(self, layout: _Call, leaves: list[ArrayLike], traces: _Traces) -> _Program:
        keys: dict[Signature, Hashable] = {}
        results: list[PyTreeDef] = []

        def body(call: Callable[..., object], *arrays: Array) -> list[Array]:
            args = jax.tree.unflatten(layout.structure, arrays) | layout.static
            result = self._function(*user_code.with_calls([args[i] for i in sorted(args)], call))
            flat, structure = jax.tree.flatten(user_code.with_calls(result, None))
            results.append(structure)
            return flat

        def recorded(anchor: Array, *arrays: Array) -> list[Array]:
            with contextlib.closing(_Recorder(traces, keys, anchor)) as recorder:
                return jax.jit(self._named(functools.partial(body, recorder)))(*arrays)

        program = as_program(jax.make_jaxpr(recorded)(False, *leaves))
        n_consts = len(traces.consts(keys))

        def run(*arrays: Array) -> list[Array]:
            def rule(equation: JaxprEqn, operands: list[Any]) -> list[Array]:
                is_input = equation.primitive is _closed_over
                return (
                    [arrays[equation.params["index"]]] if is_input else evaluate(equation, operands)
                )

            inputs: list[Any] = [False, *arrays[n_consts:]]
            return interpret(program, inputs, rule, lambda value: value)

        jitted = jax.jit(self._named(run), compiler_options=layout.options)
        return _Program(layout, keys, results[0], jitted)

    def _named(self, function: Any) -> Callable[..., list[Array]]:
        function.__name__ = self._function.__name__
        return function


class _Recorder:
    """Stands in for a user's functions while a program is traced, and notes how they are called."""

    def __init__(self, traces: _Traces, keys: dict[Signature, Hashable], anchor: Array) -> None:
        self._traces, self._keys, self._anchor = traces, keys, anchor
        self._consts: dict[Signature, list[Array]] = {}
        self._mesh = get_abstract_mesh()
        with take_current_trace() as self._outermost:
            pass

    def __call__(self, number: int, args: tuple[object, ...]) -> object:
        signature, arrays = user_code.signature_of(number, args)
        if signature not in self._consts:
            self._keys[signature] = None
            with set_current_trace(self._outermost), jax.sharding.use_abstract_mesh(self._mesh):
                trace, first = self._traces[signature], sum(map(len, self._consts.values()))
                if varying_axes(*trace.consts):
                    raise ValueError(
                        "within jax.shard_map, one of your functions closes over a value that "
                        "differs between devices; pass it in params, or give check_vma=False"
                    )
                self._consts[signature] = [
                    _closed_over.bind(self._anchor, index=first + i, aval=variable.aval)
                    for i, variable in enumerate(trace.jaxpr.constvars)
                ]
            self._keys[signature] = trace.key
        trace = self._traces[signature]
        program = Program(trace.jaxpr, self._consts[signature])
        results = interpret(program, arrays, evaluate, _detached)
        return jax.tree.unflatten(trace.result, results)

    def close(self) -> None:
        """Let go of the user's functions, since JAX's caches may hold on to this object."""
        vars(self).clear()
