"""Chebyshev interpolation on [0, 1], Clenshaw–Curtis quadrature, and safeguarded Newton's roots."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxpdmp.jaxtools.derivatives import value_and_slope

# Both ends are nodes, so a discontinuity cannot hide between one step and the next.
NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, len(NODES) - 1))
_TO_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1, scl=0.5)


def _times(matrix: np.ndarray, values: Array) -> Array:
    """Multiply by a small constant matrix, in a form that fuses and is never rounded to TF32."""
    columns = matrix.astype(values.dtype).T.reshape(*matrix.shape[::-1], *[1] * (values.ndim - 1))
    return sum(column * value[None] for column, value in zip(columns, values, strict=True))  # type: ignore


def _evaluate(series: Array, at: Array) -> Array:
    """Sum the terms from the last. At a fixed point their polynomials fold to constants."""
    basis = [jnp.ones_like(at), 2 * at - 1]
    while len(basis) < len(series):
        basis.append(2 * basis[1] * basis[-1] - basis[-2])
    return sum(series[k] * basis[k] for k in reversed(range(len(series))))  # type: ignore[return-value]


def interpolant(values: Array) -> Callable[[Array], Array]:
    """Return the polynomial through `values` at the nodes."""
    series = _times(_TO_SERIES, values - values[:1])
    return lambda at: values[0] + jnp.where(at != 0, _evaluate(series, at), 0)


def antiderivative(values: Array) -> Callable[[Array], Array]:
    """Return the integral of that polynomial from 0."""
    series = _times(_TO_INTEGRAL, values)
    return lambda at: _evaluate(series, at)


def mean_and_error(values: Array) -> tuple[Array, Array]:
    """Return the integral over [0, 1], and the size of the polynomial's last terms."""
    rows = _times(np.vstack([_TO_INTEGRAL.sum(axis=0), _TO_SERIES[-2:]]), values)
    return rows[0], jnp.abs(rows[1]) + jnp.abs(rows[2])


def root(function: Callable[[Array], Array], low: Array, high: Array, wanted: Array) -> Array:
    """Find where `function` turns positive between `low` and `high`; return inf unless `wanted`.

    Newton's method, with bisection wherever it would leave the bracket.
    """
    tolerance = float(jnp.finfo(high.dtype).eps) ** 0.75

    def unsettled(carry: Any) -> Array:
        count, at, move, *_ = carry
        return wanted & (count < 100) & (jnp.abs(move) > tolerance * jnp.abs(at))

    def improve(carry: Any) -> Any:
        count, at, _, low, high = carry
        value, slope = value_and_slope(function, at)
        low, high = jnp.where(value <= 0, at, low), jnp.where(value <= 0, high, at)
        newton = at - value / slope
        # Past 20 turns Newton is cycling or creeping, and only bisection is sure to end.
        usable = (newton >= low) & (newton <= high) & (count < 20)
        new = jnp.where(usable, newton, (low + high) / 2)
        return count + 1, new, new - at, low, high

    found = lax.while_loop(unsettled, improve, (0, (low + high) / 2, high, low, high))[1]
    return jnp.where(wanted, found, jnp.inf)
