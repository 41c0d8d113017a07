"""StableHLO's operations on one element. They are total, as XLA's are and a machine's are not."""

import operator
from collections.abc import Callable

import numpy as np

from jaxpdmp.native import elementary
from jaxpdmp.native.elementary import bits_of
from jaxpdmp.native.graph import BOOL, INT32, Node, clip, fma, maximum, minimum, where


def convert(x: Node, dtype: np.dtype) -> Node:
    """Convert a number. One too large for an integer type stops at its limit, and NaN is zero."""
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return x.ne(0)
    if x.dtype == BOOL:
        return where(x, 1, 0, dtype)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.astype(dtype)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    is_over = x >= float(most + 1)
    inside = where(x.ne(x) | is_over, 0, maximum(x, float(least)))
    return where(is_over, most, inside.astype(dtype))


def compare(a: Node, b: Node, direction: str, is_total: bool) -> Node:
    """Compare two numbers; by the total order of floats, which ranks NaN and ±0, if asked."""

    def rank(x: Node) -> Node:
        bits = bits_of(x, "i")
        return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    if a.dtype == BOOL:
        a, b = convert(a, INT32), convert(b, INT32)
    elif is_total:
        a, b = rank(a), rank(b)
    name = direction.lower()
    return getattr(a, name if name in ("eq", "ne") else f"__{name}__")(b)


def reduce_precision(x: Node, n_exponent_bits: int, n_mantissa_bits: int) -> Node:
    """Round to nearest even in a narrower format, which has no subnormal numbers."""
    about, bits = np.finfo(x.dtype), bits_of(x, "u")
    if (n_lost := about.nmant - n_mantissa_bits) > 0:
        bits = (bits + (((bits >> n_lost) & 1) + (2 ** (n_lost - 1) - 1))) >> n_lost << n_lost
    value = bits.view(x.dtype)
    if n_exponent_bits < about.nexp:
        limit = 2 ** (n_exponent_bits - 1)
        size = where(abs(value) < 2.0 ** (2 - limit), 0, abs(value))
        value = elementary.with_sign(where(size >= 2.0**limit, np.inf, size), x)
    return where(x.ne(x), x, value)


def _safe_divisor(a: Node, b: Node) -> Node:
    """A machine traps on a divisor of zero, and on the least integer over −1."""
    if a.dtype.kind == "u":
        return where(b.eq(0), 1, b)
    return where(b.eq(0) | (a.eq(np.iinfo(a.dtype).min) & b.eq(-1)), 1, b)


def _divide(a: Node, b: Node) -> Node:
    if a.dtype.kind != "f":
        return where(b.eq(0), ~a.like(0), a // _safe_divisor(a, b))
    tiny = np.finfo(a.dtype).tiny
    has_inverse = b.value is not None and a.value is None and tiny < abs(b.value) < 1 / tiny
    return a * (1 / b) if has_inverse else a / b  # as XLA does


def _remainder(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return elementary.fmod(a, b)
    return where(b.eq(0), a, a % _safe_divisor(a, b))


def _shift(move: Callable[[Node, Node], Node], kind: str) -> Callable[[Node, Node], Node]:
    def shift(a: Node, count: Node) -> Node:
        last, count = 8 * a.dtype.itemsize - 1, bits_of(count, "u")
        moved = move(bits_of(a, kind), bits_of(minimum(count, last), kind))
        return (moved if kind == "i" else where(count > last, 0, moved)).view(a.dtype)

    return shift


def _sign(x: Node) -> Node:
    return where(x > 0, 1, where(x < 0, ~x.like(0) if x.dtype.kind != "f" else -1, x))


def _round_half_away(x: Node) -> Node:
    whole = abs(x).unary("floor")
    return elementary.with_sign(where(abs(x) - whole >= 0.5, whole + 1, whole), x)


def _or_logical(numeric: Callable[..., Node], logical: Callable[..., Node]) -> Callable[..., Node]:
    return lambda a, b: (logical if a.dtype == BOOL else numeric)(a, b)


# The operations that have no attributes.
FUNCTIONS: dict[str, Callable[..., Node]] = {
    "abs": abs,
    "add": _or_logical(operator.add, operator.or_),
    "and": operator.and_,
    "atan2": elementary.arctan2,
    "cbrt": elementary.cbrt,
    "ceil": lambda x: x.unary("ceil"),
    "clamp": lambda low, x, high: clip(x, low, high),
    "cosine": elementary.cos,
    "divide": _divide,
    "exp2": lambda x: elementary.power(x.like(2), x),
    "exponential": elementary.exp,
    "exponential_minus_one": elementary.expm1,
    "floor": lambda x: x.unary("floor"),
    "fma": fma,
    "is_finite": lambda x: abs(x) < np.inf,
    "log": elementary.log,
    "log2": elementary.log2,
    "log_plus_one": elementary.log1p,
    "logistic": lambda x: 1 / (1 + elementary.exp(-x)),
    "maximum": _or_logical(maximum, operator.or_),
    "minimum": _or_logical(minimum, operator.and_),
    "multiply": _or_logical(operator.mul, operator.and_),
    "negate": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "power": elementary.power,
    "remainder": _remainder,
    "round_nearest_afz": _round_half_away,
    "round_nearest_even": lambda x: x.unary("rint"),
    "rsqrt": lambda x: 1 / x.unary("sqrt"),
    "select": where,
    "shift_left": _shift(operator.lshift, "u"),
    "shift_right_arithmetic": _shift(operator.rshift, "i"),
    "shift_right_logical": _shift(operator.rshift, "u"),
    "sign": _sign,
    "sine": elementary.sin,
    "sqrt": lambda x: x.unary("sqrt"),
    "subtract": operator.sub,
    "tan": elementary.tan,
    "tanh": elementary.tanh,
    "xor": operator.xor,
}
