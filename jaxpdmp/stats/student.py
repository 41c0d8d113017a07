"""Quantiles of Student's t law, for any real number of degrees of freedom from one up."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpdmp.jaxtools.chunks import array_module

_ROWS = 33  # evenly spaced in 1/df, from the normal law to Cauchy's
_DEVIATES = np.linspace(0, 7, 141)  # of the normal law with the same tail


@functools.cache
def _table() -> np.ndarray:
    """Return asinh(t), by 1/df and normal deviate, from a quadrature of the density."""
    u = np.linspace(0, 6.5, 20_001) ** 2
    tails = [math.erfc(z / 2**0.5) for z in _DEVIATES]
    rows = [np.arcsinh(_DEVIATES)]
    for df in 1 / np.linspace(0, 1, _ROWS)[1:]:
        heights = np.exp(-(df + 1) / 2 * np.log1p(np.sinh(u) ** 2 / df)) * np.cosh(u)
        beyond = np.cumsum(((heights[1:] + heights[:-1]) * np.diff(u))[::-1])[::-1]
        rows.append(np.interp(-np.log(tails), -np.log(beyond / beyond[0] + 1e-300), u[:-1]))
    return np.array(rows)


def student_quantile(z: Any, df: Any) -> Any:
    """Return the t that has the tail of a normal deviate z, to 0.4%. Both may be arrays."""
    lib = array_module(z, df)
    z, df = lib.broadcast_arrays(z, df)
    table = lib.asarray(_table(), z.dtype if lib is jnp else float)
    places = (_ROWS - 1) / lib.maximum(df, 1), z / float(_DEVIATES[1])
    i, j = (
        lib.clip(lib.nan_to_num(place), 0, size - 2).astype(np.int32)
        for place, size in zip(places, table.shape, strict=True)
    )
    down, right = places[0] - i.astype(table.dtype), places[1] - j.astype(table.dtype)
    first, second = (table[k, j] + right * (table[k, j + 1] - table[k, j]) for k in (i, i + 1))
    return lib.sinh(first + down * (second - first))
