"""Where, within one step, the flow first leaves E."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_PROBES = 32


class Crossing(NamedTuple):
    """If `found`, the flow leaves E between the fractions `low` and `high` of the step."""

    found: Array
    low: Array
    high: Array


def first_crossing(height: Callable[[Array], Array], dtype: jnp.dtype) -> tuple[Crossing, Array]:
    """Bracket the first negative value of the boundary function, `height`, on [0, 1].

    The sign at the step's end would miss a flow that leaves and comes back. So the function is
    probed throughout, and once more at the lowest dip between probes. The second result exceeds
    one where the probes are too sparse for the function's shape.
    """
    index = jnp.arange(_PROBES + 1, dtype=dtype)
    values = jax.lax.stop_gradient(jax.vmap(height)(index / _PROBES))
    first_outside = jnp.min(jnp.where((values >= 0) | (index == 0), jnp.inf, index))

    slope, curvature = (values[2:] - values[:-2]) / 2, jnp.diff(values, 2)
    shift = -slope / curvature
    vertex = index[1:-1] + shift
    is_dip = (curvature > 0) & (jnp.abs(shift) <= 1) & (vertex < first_outside)
    depth = jnp.where(is_dip, values[1:-1] + slope * shift / 2, jnp.inf)
    dip = jnp.min(jnp.where(is_dip & (depth == depth.min()), vertex, _PROBES))
    end = jnp.minimum(first_outside, jnp.where(height(dip / _PROBES) < 0, dip, jnp.inf))

    high = jnp.minimum(end, _PROBES)
    crossing = Crossing(end < jnp.inf, jnp.maximum(jnp.ceil(high) - 1, 0) / _PROBES, high / _PROBES)
    margin = jnp.maximum(values.min() / 4, 1e-3 * jnp.abs(values).max())
    return crossing, jnp.abs(jnp.diff(values, 4)).max() / (margin + jnp.finfo(dtype).tiny)


def onto_boundary(height: Callable[[Array], Array], x: Array, start: Array, forced: Array) -> Array:
    """Undo rounding, so that a forced jump leaves from the boundary and no jump from beyond it."""
    value, normal = jax.value_and_grad(height)(x)
    norm = jnp.sum(normal**2)
    move = normal * (value / jnp.where(norm > 0, norm, 1))
    slight = jnp.abs(move).max() <= 1e-3 * (jnp.abs(x).max() + jnp.abs(start).max())
    return jnp.where((forced | (value < 0)) & slight, x - move, x)
