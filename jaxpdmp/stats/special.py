"""The error function and its inverse near zero, and the normal law's far tail, by polynomials.

A normal law that is cut near its mean needs no more, and is then drawn with no logarithm.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.array_types import AnyArray

_Function = Callable[[Array], Array]


def _polynomial(coefficients: AnyArray, x: Array) -> Array:
    """Evaluate by Horner's rule on the even and the odd powers apart, which halves the wait."""
    square = x * x

    def horner(half: AnyArray) -> Array:
        total: Any = float(half[-1])
        for coefficient in half[-2::-1]:
            total = total * square + float(coefficient)
        return total

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


@functools.cache
def _fitted(function: Callable[[float], float], low: float, high: float, degree: int) -> _Function:
    """Return the polynomial that follows `function` between `low` and `high`, to rounding."""
    nodes = np.polynomial.chebyshev.chebpts1(8 * degree)
    middle, half = (high + low) / 2, (high - low) / 2
    values = np.array([function(middle + half * node) for node in nodes])
    series = np.zeros(degree + 1)
    for _ in range(2):  # the second fit takes up the rounding of the first
        rest = values - np.polynomial.chebyshev.chebval(nodes, series)
        series += np.polynomial.chebyshev.chebfit(nodes, rest, degree)
    powers = np.polynomial.chebyshev.cheb2poly(series)
    return lambda x: _polynomial(powers, (x - middle) * (1 / half))


def _erf_over_x(square: float) -> float:
    return math.erf(square**0.5) / square**0.5


def _central_inverse_over_x(square: float) -> float:
    x = square**0.5
    z = statistics.NormalDist().inv_cdf((1 + x) / 2) * 0.5**0.5
    return (z - (math.erf(z) - x) * math.sqrt(math.pi) / 2 * math.exp(z * z)) / x


def central_erf(x: Array) -> Array:
    """Return `erf` for |x| ≤ 1, where a short polynomial does."""
    return x * _fitted(_erf_over_x, 0, 1, 11 if x.dtype == np.float64 else 6)(x * x)


def central_erf_inv(x: Array) -> Array:
    """Return the inverse of `central_erf`, which needs no logarithm."""
    degree = 29 if x.dtype == np.float64 else 13
    return x * _fitted(_central_inverse_over_x, 0, math.erf(1) ** 2, degree)(x * x)


def _tail_quantile(root: float) -> float:
    return -statistics.NormalDist().inv_cdf(math.exp(-(root**2)))


def normal_tail_quantile(beyond: Array) -> Array:
    """Return the z that a normal exceeds with a probability between 10⁻²⁰ and 10⁻⁵, in float32."""
    return _fitted(_tail_quantile, 3.3, 6.8, 7)(jnp.sqrt(-jnp.log(beyond)))
