"""Sign analysis of a boundary or a condition, to refuse one that can never be negative."""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools.dependence import holds_step
from jaxpdmp.jaxtools.jaxprs import CALLS, Program, as_program, equations, interpret, subprograms


class _Sign(enum.IntEnum):
    """What is known of a value, from most to least."""

    POSITIVE = 0
    FIXED = 1  # it does not depend on the state
    NOT_NEGATIVE = 2
    ANY = 3


class _Known(NamedTuple):
    """A value's sign, and the value itself if it is a number written in the function."""

    sign: _Sign
    number: np.ndarray | None = None


_KEEPING_SIGN = {
    *("broadcast_in_dim", "convert_element_type", "copy", "reshape", "slice", "squeeze"),
    *("reduce_max", "reduce_min", "reduce_prod", "reduce_sum"),
    *("div", "mul", "sign", "sqrt", "tanh"),
}


def check_signed(boundary: Callable[[Array], ArrayLike], x: Array) -> None:
    """Raise if the boundary is a test, or surely cannot pass zero, whatever its parameters are."""
    traced = jax.make_jaxpr(boundary)(x)
    remedy = "return a number that is positive inside E and negative outside: 1 - x for x < 1"
    if any(out.dtype == bool for out in traced.out_avals):
        raise TypeError(f"the model's boundary returns a boolean, which has no root; {remedy}")
    if [out.sign for out in _signs(as_program(traced), [_Known(_Sign.ANY)])] == [
        _Sign.NOT_NEGATIVE
    ]:
        raise ValueError(f"the model's boundary is never negative, so forces no jump; {remedy}")


def only_touches(function: Callable[[Array], ArrayLike], x: Array) -> bool:
    """Tell whether a function is never negative, and has no clip or test to keep it at zero."""
    program = as_program(jax.make_jaxpr(function)(x))
    if any(e.primitive.name in ("max", "clamp") or holds_step(e) for e in equations(program)):
        return False
    return [out.sign for out in _signs(program, [_Known(_Sign.ANY)])] == [_Sign.NOT_NEGATIVE]


def _signs(program: Program, inputs: Sequence[_Known]) -> list[_Known]:
    return interpret(program, inputs, _rule, _constant)


def _constant(value: ArrayLike) -> _Known:
    is_number = is_concrete(value) and jax.numpy.issubdtype(jax.typeof(value).dtype, np.number)
    return _Known(_Sign.FIXED, np.asarray(value) if is_number else None)


def _rule(equation: JaxprEqn, operands: list[_Known]) -> list[_Known]:
    name = equation.primitive.name
    given, values = [known.sign for known in operands], [known.number for known in operands]
    if name in CALLS:
        return _signs(subprograms(equation)[0], operands)
    if any(sign != _Sign.FIXED for sign in given):
        return [_Known(_result(equation, given, values))] * len(equation.outvars)
    if name in ("broadcast_in_dim", "convert_element_type", "neg") and values[0] is not None:
        return [_Known(_Sign.FIXED, -values[0] if name == "neg" else values[0])]
    return [_Known(_Sign.FIXED)] * len(equation.outvars)


def _result(equation: JaxprEqn, given: list[_Sign], values: list[np.ndarray | None]) -> _Sign:
    """Return the sign of an operation that depends on the state."""
    name = equation.primitive.name
    exact = [_of_number(v) if s == _Sign.FIXED else s for s, v in zip(given, values, strict=True)]
    is_even = name == "integer_pow" and equation.params["y"] % 2 == 0
    is_product = name == "mul" or (name == "dot_general" and equation.invars[0].aval.ndim == 1)  # type: ignore[attr-defined]
    is_square = is_product and equation.invars[0] is equation.invars[1]
    is_test = getattr(equation.outvars[0].aval, "dtype", None) == np.dtype(bool)
    if name in ("abs", "square") or is_even or is_square or is_test:
        return _Sign.NOT_NEGATIVE
    if name in _KEEPING_SIGN:
        return max(exact)
    if name == "max":
        return min(exact)
    if name in ("concatenate", "min", "select_n", "stack"):
        return max(exact[name == "select_n" :])
    if name == "add" and _Sign.ANY not in exact:
        return min(exact)
    return _Sign.ANY


def _of_number(value: np.ndarray | None) -> _Sign:
    if value is None or np.any(value < 0):
        return _Sign.ANY
    return _Sign.POSITIVE if np.all(value > 0) else _Sign.NOT_NEGATIVE
