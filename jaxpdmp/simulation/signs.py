"""Refuse a boundary function that can never be negative, by the operations that it traces to."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal


class _Sign(enum.IntEnum):
    """What is known of a value, from most to least."""

    POSITIVE = 0
    FIXED = 1  # it does not depend on the state; in a product it is taken to be positive
    NOT_NEGATIVE = 2
    ANY = 3


_KEEPING_SIGN = {
    *("broadcast_in_dim", "convert_element_type", "copy", "reshape", "slice", "squeeze"),
    *("reduce_max", "reduce_min", "reduce_prod", "reduce_sum"),
    *("div", "mul", "sign", "sqrt", "tanh"),
}


def check_signed(boundary: Callable[[Array], Any], x: Array) -> None:
    """Raise if the boundary is a test, or reaches zero but cannot pass it."""
    traced = jax.make_jaxpr(boundary)(x)
    remedy = "return a number that is positive inside E and negative outside: 1 - x for x < 1"
    if any(out.dtype == bool for out in traced.out_avals):
        raise TypeError(f"the model's boundary returns a boolean, which has no root; {remedy}")
    if _signs(traced.jaxpr, [_Sign.ANY]) == [_Sign.NOT_NEGATIVE]:
        raise ValueError(f"the model's boundary is never negative, so forces no jump; {remedy}")


def _signs(jaxpr: Any, inputs: Sequence[_Sign], literals: Sequence[Any] = ()) -> list[_Sign]:
    signs = dict.fromkeys(jaxpr.constvars, _Sign.FIXED) | dict(
        zip(jaxpr.invars, inputs, strict=True)
    )
    # Numbers written in the function, which are followed through conversions and calls.
    numbers = {var: n for var, n in zip(jaxpr.invars, literals, strict=False) if n is not None}

    def number(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else numbers.get(atom)

    def sign(atom: Any) -> _Sign:
        return _Sign.FIXED if isinstance(atom, Literal) else signs[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        given, values = [sign(a) for a in operands], [number(a) for a in operands]
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        if name in ("jit", "pjit", "custom_jvp_call"):
            results = _signs(getattr(inner, "jaxpr", inner), given, values)
        elif all(s == _Sign.FIXED for s in given):
            results = [_Sign.FIXED] * len(equation.outvars)
            if (
                name in ("broadcast_in_dim", "convert_element_type", "neg")
                and values[0] is not None
            ):
                numbers[equation.outvars[0]] = -values[0] if name == "neg" else values[0]
        else:
            results = [_result(equation, given, values)] * len(equation.outvars)
        signs |= zip(equation.outvars, results, strict=True)
    return [sign(atom) for atom in jaxpr.outvars]


def _result(equation: Any, given: list[_Sign], values: list[Any]) -> _Sign:
    """Return the sign of an operation that depends on the state."""
    name = equation.primitive.name
    exact = [_of_number(v) if s == _Sign.FIXED else s for s, v in zip(given, values, strict=True)]
    is_even = name == "integer_pow" and equation.params["y"] % 2 == 0
    is_square = name in ("mul", "dot_general") and equation.invars[0] is equation.invars[1]
    if name in ("abs", "square") or is_even or is_square or equation.outvars[0].aval.dtype == bool:
        return _Sign.NOT_NEGATIVE
    if name in _KEEPING_SIGN and not any(v is not None and np.any(v < 0) for v in values):
        return max(s for s in given if s != _Sign.FIXED)
    if name == "max":
        return min(exact)
    if name in ("concatenate", "min", "select_n", "stack"):
        return max(exact[name == "select_n" :])
    if name == "add" and _Sign.ANY not in exact:
        return min(exact)
    return _Sign.ANY


def _of_number(value: Any) -> _Sign:
    if value is None or np.any(np.asarray(value) < 0):
        return _Sign.ANY
    return _Sign.POSITIVE if np.all(np.asarray(value) > 0) else _Sign.NOT_NEGATIVE
