"""Elementary functions from arithmetic alone, since vectors have no mathematical library.

Each reduces its argument and sums a polynomial (Muller, *Elementary Functions*, 2016). They are
right to a few ulps over their whole range, in both precisions. Subnormal numbers count as zero.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from jaxpdmp.native.graph import INT32, Memory, Node, clip, fma, maximum, minimum, where

_FLOAT64 = np.dtype("float64")
_N_BITS = 1300  # of the constants: the largest exponent, and three significands more
_N_TERMS = 30  # of a Taylor series, which is ample on every reduced range


def _inverse_tangent(n: int, sign: int) -> Fraction:
    """Return arctan(1/n) if `sign` is −1, and artanh(1/n) if it is 1."""
    one = 1 << _N_BITS
    terms = (sign**k * (one // ((2 * k + 1) * n ** (2 * k + 1))) for k in range(_N_BITS // 3))
    return Fraction(sum(terms), one)


_HALF_PI = 8 * _inverse_tangent(5, -1) - 2 * _inverse_tangent(239, -1)  # Machin's formula
_LOG_2 = 2 * _inverse_tangent(3, 1)

# The kth Taylor coefficient of what follows each function's first terms, and its variable's range.
_SERIES: dict[str, tuple[Callable[[int], float], float, float]] = {
    "exp": (lambda k: 1 / math.factorial(k + 2), -0.35, 0.35),
    "log": (lambda k: 2 / (2 * k + 3), 0, 0.03),
    "sin": (lambda k: -((-1) ** k) / math.factorial(2 * k + 3), 0, 0.63),
    "cos": (lambda k: -((-1) ** k) / math.factorial(2 * k + 2), 0, 0.63),
    "arctan": (lambda k: -((-1) ** k) / (2 * k + 3), 0, 0.172),
}


@functools.cache
def _economized(name: str, tolerance: float) -> list[float]:
    """Shorten a Taylor series by Lanczos's economization, as far as the tolerance allows."""
    coefficient, *ends = _SERIES[name]
    series = np.array([coefficient(k) for k in range(_N_TERMS)])
    while True:
        basis = Chebyshev.basis(len(series) - 1, ends).convert(kind=Polynomial).coef
        if abs(error := series[-1] / basis[-1]) > tolerance:
            return series.tolist()
        series = (series - error * basis)[:-1]


def _series(name: str, x: Node, ulps: float) -> Node:
    *lower, last = _economized(name, ulps * float(np.finfo(x.dtype).eps))
    return functools.reduce(lambda total, c: fma(total, x, c), lower[::-1], x.like(last))


def _parts(number: Fraction, dtype: np.dtype, count: int) -> list[float]:
    """Split a number into floats, each of which is what the earlier ones leave out."""
    parts: list[float] = []
    for _ in range(count):
        parts.append(float(dtype.type(number - sum(map(Fraction, parts)))))
    return parts


def bits_of(x: Node, kind: str = "u") -> Node:
    return x.view(np.dtype(f"{kind}{x.dtype.itemsize}"))


def _two_sum(a: Node, b: Node) -> tuple[Node, Node]:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def is_negative(x: Node) -> Node:
    """Return the sign bit, which −0 has too."""
    return x.view(np.dtype(f"i{x.dtype.itemsize}")) < 0


def with_sign(size: Node, x: Node) -> Node:
    """Give a number that is not negative the sign of x."""
    return (bits_of(size) | (bits_of(x) & bits_of(x.like(-0.0)))).view(x.dtype)


def _reduced_exp(x: Node, rest: Node | float = 0.0) -> tuple[Node, Node]:
    """Return s and q such that exp(x + rest) = 2 s (1 + q), where s is a power of two."""
    about = np.finfo(x.dtype)
    x = clip(x, (about.minexp - 0.4) * math.log(2), (about.maxexp + 0.4) * math.log(2))
    # Adding this rounds to a whole number, and leaves the exponent of s in the last bits.
    shift = 1.5 * 2.0**about.nmant + about.maxexp - 2
    shifted = fma(x, 1 / math.log(2), shift)
    high, low = _parts(-_LOG_2, x.dtype, 2)
    r = fma(shifted - shift, low, fma(shifted - shift, high, x)) + rest
    return (bits_of(shifted) << about.nmant).view(x.dtype), fma(r * r, _series("exp", r, 1), r)


def exp(x: Node, rest: Node | float = 0.0) -> Node:
    scale, q = _reduced_exp(x, rest)
    return scale * fma(q, 2, 2)


def expm1(x: Node) -> Node:
    scale, q = _reduced_exp(x)
    return where(abs(x) < np.finfo(x.dtype).eps / 4, x, 2 * fma(scale, q, scale - 0.5))


def tanh(x: Node) -> Node:
    scale, q = _reduced_exp(minimum(2 * abs(x), 40))
    half = fma(scale, q, scale - 0.5)
    return with_sign(half / (half + 1), x)


def _reduced_log(x: Node) -> tuple[Node, Node]:
    """Return n and f such that x = 2ⁿ (1 + f), where 1 + f is between √½ and √2."""
    about, root = np.finfo(x.dtype), bits_of(x.like(0.5**0.5))
    moved, whole = bits_of(x) + (bits_of(x.like(1)) - root), x.like(2.0**about.nmant)
    n = ((moved >> about.nmant) | bits_of(whole)).view(x.dtype) - (whole + (about.maxexp - 1))
    return n, ((moved & (2**about.nmant - 1)) + root).view(x.dtype) - 1


def _log_or_limit(x: Node, value: Node) -> Node:
    tiny = np.finfo(x.dtype).tiny
    at_most_zero = where(x > -tiny, -np.inf, np.nan, x.dtype)
    return where(x >= tiny, where(x < np.inf, value, x), at_most_zero)


def _log(x: Node) -> Node:
    n, f = _reduced_log(x)
    s = f / (2 + f)  # log(1 + f) = 2 artanh(s), and 2s = f − sf
    high, low = _parts(_LOG_2, x.dtype, 2)
    return fma(n, high, fma(n, low, fma(s, fma(s * s, _series("log", s * s, 8), -f), f)))


def log(x: Node) -> Node:
    return _log_or_limit(x, _log(x))


def log2(x: Node) -> Node:
    n, f = _reduced_log(x)
    return _log_or_limit(x, fma(_log(1 + f), 1 / math.log(2), n))


def log1p(x: Node) -> Node:
    u = 1 + x
    return where(u.eq(1), x, _log_or_limit(u, _log(u) + (x - (u - 1)) / u))


def _power_of_size(x: Node, y: Node) -> Node:
    """Return exp(y log x), with a logarithm in twice the precision."""
    n, f = _reduced_log(x)
    inverse = 1 / (2 + f)
    s = f * inverse
    s_rest = fma(-s, f, fma(s, -2, f)) * inverse
    high, low = _parts(_LOG_2, x.dtype, 2)
    first = fma(n, high, 2 * s)
    rest = (fma(n, high, -first) + 2 * s) + fma(n, low, 2 * s_rest)
    rest = fma(s * s, fma(s, _series("log", s * s, 0.5), 2 * s_rest), rest)
    whole = first + rest
    z = y * _log_or_limit(x, whole)
    return exp(z, where(abs(z) < 1000, fma(y, rest - (whole - first), fma(y, whole, -z)), 0))


def power(x: Node, y: Node) -> Node:
    if y.value in (1, 2, 3, 4):
        return functools.reduce(Node.__mul__, [x] * int(y.value))
    size = where(y.eq(0) | abs(x).eq(1) & y.eq(y), 1, _power_of_size(abs(x), y))
    is_whole = y.unary("rint").eq(y)
    is_odd = is_whole & (y / 2).unary("rint").ne(y / 2)
    value = where(is_odd, with_sign(size, x), size)
    return where(x.eq(1), x, where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, value))


def cbrt(x: Node) -> Node:
    near = exp(log(abs(x)) * (1 / 3))
    better = fma(abs(x) / (near * near) - near, 1 / 3, near)  # by Newton's method
    return with_sign(where((near > 0) & (near < np.inf), better, near), x)


@functools.cache
def _quarter_turns(max_exponent: int) -> Memory:
    """Tabulate 2ᵏ⁻⁵² / (π/2) modulo 4, in three parts."""
    rows = [_parts(2**k / _HALF_PI / 2**52 % 4, _FLOAT64, 3) for k in range(max_exponent)]
    return Memory(_FLOAT64, 3 * len(rows), np.ravel(rows))


def _reduced_huge_angle(x: Node) -> tuple[Node, Node]:
    """Payne and Hanek's reduction: only a few bits of 2/π matter at any one exponent."""
    table, bits = _quarter_turns(np.finfo(x.dtype).maxexp), bits_of(x.astype(_FLOAT64))
    row = clip(((bits >> 52) & 2047).astype(INT32) - 1023, 0, table.size // 3 - 1)
    first, second, third = (x.block.graph.load(table, 3 * row + k) for k in range(3))
    whole = ((bits & (2**63 + 2**52 - 1)) | ((1023 + 52) << 52)).view(_FLOAT64)
    a, b = whole * first, whole * second
    turns, error = _two_sum(a - 4 * (a * 0.25).unary("rint"), fma(whole, first, -a))
    turns, more = _two_sum(turns, b)
    n = turns.unary("rint")
    angle = ((turns - n) + (error + more + fma(whole, third, fma(whole, second, -b)))) * (np.pi / 2)
    return n.astype(x.dtype), angle.astype(x.dtype)


def _sine_and_cosine(x: Node) -> tuple[Node, Node]:
    nmant = np.finfo(x.dtype).nmant
    shift = 1.5 * 2.0**nmant
    n, r = fma(x, 2 / np.pi, shift) - shift, x
    for part in _parts(-_HALF_PI, x.dtype, 3):  # Cody and Waite's reduction
        r = fma(n, part, r)
    is_huge = (abs(x) > 2.0 ** (nmant * 3 // 4)) & (abs(x) < np.inf)
    n, r = x.block.graph.when(is_huge, lambda: _reduced_huge_angle(x), [n, r])
    sine = fma(r * (r * r), _series("sin", r * r, 0.25), r)
    cosine = fma(r * r, _series("cos", r * r, 0.25), 1)
    quadrant = bits_of(n + shift)

    def turned(quadrant: Node) -> Node:
        value = where((quadrant & 1).eq(0), sine, cosine)
        return (bits_of(value) ^ ((quadrant & 2) << (8 * x.dtype.itemsize - 2))).view(x.dtype)

    return where(x.eq(0), x, turned(quadrant)), turned(quadrant + 1)


def sin(x: Node) -> Node:
    return _sine_and_cosine(x)[0]


def cos(x: Node) -> Node:
    return _sine_and_cosine(x)[1]


def tan(x: Node) -> Node:
    sine, cosine = _sine_and_cosine(x)
    return sine / cosine


def arctan2(y: Node, x: Node) -> Node:
    low, high = minimum(abs(x), abs(y)), maximum(abs(x), abs(y))
    ratio = where(high.eq(0), 0, where(low.eq(high), 1, low / high))
    is_far = ratio > math.tan(np.pi / 8)
    t = where(is_far, (ratio - 1) / (ratio + 1), ratio)
    angle = fma(t * (t * t), _series("arctan", t * t, 1), t) + where(is_far, np.pi / 4, 0, x.dtype)
    angle = where(abs(y) > abs(x), np.pi / 2 - angle, angle)
    return with_sign(where(is_negative(x), np.pi - angle, angle), y)


def fmod(x: Node, y: Node) -> Node:
    """Return the exact remainder, by long division with digits of nearly a significand."""
    graph, nmant, size = x.block.graph, np.finfo(x.dtype).nmant, abs(y)

    def divide(carry: Sequence[Node]) -> tuple[list[Node], Node]:
        gap = (bits_of(carry[0], "i") >> nmant) - (bits_of(size, "i") >> nmant)
        divisor = (bits_of(size, "i") + (maximum(gap - (nmant - 2), 0) << nmant)).view(x.dtype)
        digit = (carry[0] / divisor).unary("floor")  # which rounding may make one too large
        rest = fma(-digit, divisor, carry[0])
        rest = where(is_negative(rest), fma(1 - digit, divisor, carry[0]), rest)
        return [rest], rest >= size

    is_valid = (abs(x) < np.inf) & (size >= np.finfo(x.dtype).tiny)
    (rest,) = graph.add_loop(graph.draft_loop(is_valid & (abs(x) >= size), divide, [abs(x)]))
    return where(is_valid, with_sign(rest, x), np.nan)
