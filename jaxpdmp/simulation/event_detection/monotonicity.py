"""Monotonicity analysis of a jaxpr: show that a function of time has no pulse, whatever its inputs.

A pulse needs a rise and a fall. The analysis is cautious, and what it cannot show is surveyed.
"""

import enum
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxpdmp.jaxtools.jaxprs import CALLS, as_program, interpret, subprograms


class _Trend(enum.IntEnum):
    """What is known of each entry of an array as time goes on, from most to least."""

    CONSTANT = 0
    MONOTONE = 1
    # It has one pole or turning point, which shows from afar. A function that saturates would
    # hide that, so only affine maps keep this.
    TURNS_ONCE = 2
    ANY = 3


class _Value(NamedTuple):
    number: int  # equal expressions have the same
    trend: _Trend = _Trend.CONSTANT
    keeps_sign: bool = True
    base: int | None = None  # the number of a monotone value in which this one is affine


_TIME = 0
_POSITIVE = {"exp", "exp2", "erfc", "logistic", "sqrt", "rsqrt", "lt", "le", "gt", "ge"}
_ODD = {"asinh", "atan", "cbrt", "erf", "expm1", "log1p", "sign", "sinh", "tanh"}
_MONOTONE = _POSITIVE | _ODD | {"log", "floor", "ceil", "round", "max", "min", "clamp"}
_AFFINE = {"add", "sub", "mul", "div", "neg", "scatter-add", "scatter-mul"}
# These only move entries. Their operands of integer or boolean type choose which.
_MOVES = {
    *("broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice", "gather"),
    *("reshape", "scatter", "select_n", "slice", "split", "squeeze", "stack", "unstack"),
}


def has_no_pulse(signals: Callable[[Array], object], time: Array) -> bool:
    """Tell whether every entry of a function of a positive time surely has no pulse."""
    numbers: dict[Hashable, int] = {"time": _TIME}

    def constant(value: ArrayLike) -> _Value:
        is_number = isinstance(value, int | float | np.ndarray | np.generic) and not np.ndim(value)
        name = (repr(value),) if is_number else id(value)
        return _Value(numbers.setdefault(name, len(numbers)))

    def rule(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        bodies = subprograms(equation)
        if equation.primitive.name in CALLS:
            return interpret(bodies[0], operands, rule, constant)
        settings = object() if bodies else str(equation.params)
        expression = equation.primitive, settings, *(value.number for value in operands)
        trend, keeps_sign, base = _result(equation, operands)
        own = (
            numbers.setdefault((i, *expression), len(numbers)) for i in range(len(equation.outvars))
        )
        return [_Value(i, trend, keeps_sign, i if base is None else base) for i in own]

    program = as_program(jax.make_jaxpr(signals)(time))
    results = interpret(program, [_Value(_TIME, _Trend.MONOTONE, True, _TIME)], rule, constant)
    return all(value.trend < _Trend.ANY for value in results)


def _result(equation: JaxprEqn, operands: Sequence[_Value]) -> tuple[_Trend, bool, int | None]:
    """Return the trend of an operation, whether it keeps its sign, and its base if it has one."""
    name, unknown = equation.primitive.name, (_Trend.ANY, False, None)
    varying = {i: value for i, value in enumerate(operands) if value.trend}
    if not varying:
        return _Trend.CONSTANT, True, None
    kinds = {getattr(equation.invars[i].aval.dtype, "kind", None) for i in varying}  # type: ignore[attr-defined]
    trend, last = max(value.trend for value in operands), operands[max(varying)]
    keeps_sign = all(value.keeps_sign for value in operands)
    if trend == _Trend.ANY or not kinds <= {"f", "b"}:
        return unknown
    if name == "convert_element_type":
        is_real = equation.params["new_dtype"].kind == "f"
        return (trend, keeps_sign, last.base) if is_real else unknown
    if name in _MOVES and kinds == {"f"}:
        return trend, keeps_sign, None
    if name == "select_n" and list(varying) == [0]:
        return trend, False, None

    is_alone = len(varying) == 1
    shares_base = len({value.base for value in varying.values()}) == 1
    if name == "div" and 1 in varying:
        if not shares_base or trend != _Trend.MONOTONE:
            return unknown
        return trend if last.keeps_sign else _Trend.TURNS_ONCE, keeps_sign, None
    if name in _AFFINE and (is_alone or (shares_base and name in ("add", "sub"))):
        keeps_sign &= "add" not in name and name != "sub"
        if name.startswith("scatter"):
            return (trend, keeps_sign, None) if equation.params["unique_indices"] else unknown
        return trend, keeps_sign, last.base
    if not is_alone or trend != _Trend.MONOTONE:
        return unknown
    if name in _MONOTONE:
        return trend, name in _POSITIVE or (name in _ODD and keeps_sign), None
    if name in ("abs", "square", "pow", "integer_pow"):
        power = equation.params.get("y", 2)
        if keeps_sign or (power > 0 and power % 2):
            return trend, keeps_sign, None
        if last.base == _TIME:
            return _Trend.TURNS_ONCE, False, None
    return unknown
