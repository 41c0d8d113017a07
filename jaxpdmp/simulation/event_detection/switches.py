"""Where a function changes its formula, read from the program that JAX traces for it.

Automatic differentiation sees `x > p` as a constant. The level x − p says how the switch moves.
Every primitive that is not known to be smooth is located by such levels, or else is reported.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxpdmp.jaxtools.dependence import holds_step
from jaxpdmp.jaxtools.jaxprs import (
    CALLS,
    Program,
    as_program,
    evaluate,
    interpret,
    operation,
    scan_by,
    subprograms,
)
from jaxpdmp.jaxtools.smoothness import (
    BOUNDED,
    Smoothness,
    has_own_derivative,
    is_assumed_continuous,
    is_real,
    pole_operand,
    smoothness,
)

_MAX_ORDERED = 64  # entries of a sort or a maximum, each pair of which is a switch (heuristic)

_Level = tuple[Array, Array]


class Switches(NamedTuple):
    """A switch's side changes where its level passes zero. The last `n_kinks` are no steps."""

    levels: Array
    sides: Array
    n_kinks: int


def switches(function: Callable[[Array], object], at: Array) -> Switches:
    """Return the steps of a function at a point, in the order that it meets them, and its kinks."""
    read = _read(function, at)
    columns = zip((jnp.zeros(0), jnp.zeros(0)), *read.steps, *read.kinks, strict=True)
    values, sides = (jnp.concatenate([a.ravel().astype(at.dtype) for a in c]) for c in columns)
    return Switches(values, sides, sum(level.size for level, _ in read.kinks))


def unlocated_steps(
    function: Callable[[Array, Array], object], at: Array, shift: Array
) -> list[str]:
    """Name the steps in `at` that have no level, and that `shift` may move."""
    names: list[str] = []

    def note(*inputs: Array) -> None:
        names.extend(name for name, reached in _read(function, *inputs).missed if len(reached) > 1)

    jax.eval_shape(note, at, shift)
    return sorted(set(names))


class _Value(NamedTuple):
    """An array, with the numbers of the inputs that it depends on. Switches are in input 0."""

    array: ArrayLike
    inputs: frozenset[int] = frozenset()
    poles: tuple[_Level, ...] = ()  # at which it may pass from ∞ to −∞


class _Reader:
    """Evaluates a program, and gathers its levels and the steps for which it knows none."""

    def __init__(self, is_tangent: bool = False) -> None:
        self.steps: list[_Level] = []
        self.kinks: list[_Level] = []
        self.missed: list[tuple[str, frozenset[int]]] = []
        self._is_tangent = is_tangent

    def run(self, program: Program, operands: Sequence[_Value]) -> list[_Value]:
        return interpret(program, operands, self._rule, _Value)

    def _rule(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        inputs = frozenset[int]().union(*(operand.inputs for operand in operands))
        arrays, name = [operand.array for operand in operands], equation.primitive.name
        poles = tuple({id(pole): pole for operand in operands for pole in operand.poles}.values())
        if 0 not in inputs or is_assumed_continuous(equation):
            pass
        elif has_own_derivative(equation):
            if operation(equation)[0].startswith("custom_jvp") and not self._is_tangent:
                self._read_tangent(equation, arrays, inputs)
        elif name in CALLS and equation.params.get("name") not in _BY_FUNCTION:
            return self.run(subprograms(equation)[0], operands)
        elif name == "cond":
            for branch in subprograms(equation):
                self.run(branch, operands[1:])
        elif name == "scan":
            self._read_scan(equation, arrays, inputs)
        elif name == "while":  # a loop of unknown length cannot hand out its levels
            self.missed += [("while_loop", inputs)] * holds_step(equation)
        elif subprograms(equation) and name in CALLS:
            self.steps += _BY_FUNCTION[equation.params["name"]](*map(jnp.asarray, arrays))
        elif (kind := smoothness(equation)) is not Smoothness.SMOOTH:
            found = levels(equation, list(map(jnp.asarray, arrays)))
            (self.steps if kind is Smoothness.STEP else self.kinks).extend(found or [])
            self.missed += [(name, inputs)] * (found is None and kind is Smoothness.STEP)
        elif (i := pole_operand(equation)) is not None and 0 in operands[i].inputs:
            at = jnp.asarray(arrays[i])
            poles += (
                () if jnp.iscomplexobj(at) else (*_compared(jnp.cos(at) if name == "tan" else at),)
            )
        elif name in BOUNDED:
            self.steps, poles = [*self.steps, *poles], ()
        return [_Value(array, inputs, poles) for array in evaluate(equation, arrays)]

    def _read_tangent(
        self, equation: JaxprEqn, arrays: list[ArrayLike], inputs: frozenset[int]
    ) -> None:
        """A function with its own derivative, as `relu`, has a kink where that has a step."""
        n_consts = equation.params.get("num_consts", 0)
        real = [i for i, v in enumerate(equation.invars) if i >= n_consts and is_real(v)]

        def tangent(*own: Array) -> object:
            def primal(*moved: Array) -> list[Array]:
                new = dict(zip(real, moved, strict=True))
                return evaluate(equation, [new.get(i, a) for i, a in enumerate(arrays)])

            return jax.jvp(primal, own, tuple(map(jnp.ones_like, own)))[1]

        own, inner = [jnp.asarray(arrays[i]) for i in real], _Reader(is_tangent=True)
        inner.run(as_program(jax.make_jaxpr(tangent)(*own)), [_Value(a, inputs) for a in own])
        self.kinks += inner.steps

    def _read_scan(
        self, equation: JaxprEqn, arrays: list[ArrayLike], inputs: frozenset[int]
    ) -> None:
        def turn(body: Program, own: list[ArrayLike]) -> tuple[list[ArrayLike], Any]:
            inner = _Reader(self._is_tangent)
            results = inner.run(body, [_Value(a, inputs) for a in own])
            self.missed += inner.missed
            return [result.array for result in results], (inner.steps, inner.kinks)

        steps, kinks = scan_by(equation, arrays, turn)[1]
        self.steps += steps
        self.kinks += kinks


def _read(function: Callable[..., object], *inputs: Array) -> _Reader:
    reader, program = _Reader(), as_program(jax.make_jaxpr(function)(*inputs))
    reader.run(program, [_Value(a, frozenset([i])) for i, a in enumerate(inputs)])
    return reader


def _compared(a: Array, b: ArrayLike = 0, or_equal: bool = False) -> list[_Level]:
    """A level of exactly zero belongs to the side that the function gives it."""
    return [(a - b, a >= b if or_equal else a > b)]


def _rounded(x: Array, side: Callable[[Array], Array], offset: float = 0) -> list[_Level]:
    return [(x + offset - jnp.round(x + offset), side(x))]


def _ordered(x: Array, axes: Sequence[int]) -> list[_Level] | None:
    x = lax.collapse(jnp.moveaxis(x, tuple(axes), tuple(range(len(axes)))), 0, len(axes))
    if len(x) > _MAX_ORDERED:
        return None
    first, second = np.triu_indices(len(x), 1)
    return _compared(x[first], x[second])


def _searched(knots: Array, x: Array, *_: Array) -> list[_Level]:
    level = x.reshape(-1, 1) - knots[None]
    return [(level, jnp.sign(level))]


# Functions of `jax.numpy` whose comparisons are in a loop, or among a number's bits.
_BY_FUNCTION: dict[str, Callable[..., list[_Level]]] = {
    "searchsorted": _searched,
    "signbit": functools.partial(_compared, or_equal=True),
}


def levels(equation: JaxprEqn, operands: list[Array]) -> list[_Level] | None:
    """Return the levels of a primitive that is not smooth, or None if they are unknown."""
    name, params, x = equation.primitive.name, equation.params, operands[0]
    if any(jnp.iscomplexobj(operand) for operand in operands):
        return [] if name in ("eq", "ne") else None
    match name:
        case "eq" | "ne":  # which hold for no time at all, or throughout
            return []
        case "gt" | "le" | "ge" | "lt" | "max" | "min":
            return _compared(x, operands[1], name in ("ge", "lt"))
        case "sign" | "abs":
            return _compared(x)
        case "atan2":  # across the negative axis, or along the axis through zero
            return _compared(x, or_equal=True) + _compared(operands[1], or_equal=True)
        case "clamp":
            return _compared(x, operands[1]) + _compared(operands[1], operands[2])
        case "floor" | "ceil":
            return _rounded(x, getattr(jnp, name))
        case "round":
            return _rounded(x, jnp.round, 0.5)
        case "rem":
            return _rounded(x / operands[1], jnp.trunc)
        case "convert_element_type":
            return [] if params["new_dtype"] == np.bool_ else _rounded(x, jnp.trunc)
        case "argmax" | "argmin" | "reduce_max" | "reduce_min":
            return _ordered(x, params["axes"])
        case "sort" if params["num_keys"] == 1:
            return _ordered(x, [params["dimension"]])
        case "cummax" | "cummin" | "top_k":
            return _ordered(x, [params.get("axis", -1)])
    return None
