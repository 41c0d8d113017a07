"""The boundary function near zero: the bound on its error, and projection onto its zero set."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

BoundaryFunction = Callable[[Array], Array]

_ROUNDING_ULPS = 8  # of each axis, which a few lines of a user's arithmetic may lose


def boundary_error(boundary: BoundaryFunction, x: Array, error_bound: Array | None = None) -> Array:
    """Return the error of the boundary's value, if each axis is off by `error_bound` or rounds."""
    if jnp.issubdtype(x.dtype, jnp.integer):
        return jnp.zeros(())
    x = lax.stop_gradient(x)
    error_bound = (
        _ROUNDING_ULPS * float(jnp.finfo(x.dtype).eps) * jnp.abs(x)
        if error_bound is None
        else error_bound
    )
    total = lax.stop_gradient(jnp.sum(jnp.abs(jax.grad(boundary)(x)) * error_bound))
    return jnp.where(total < jnp.inf, total, 0)


def onto_boundary(boundary: BoundaryFunction, x: Array, error_bound: Array, forced: Array) -> Array:
    """Undo errors, so that a forced jump leaves from the boundary and no jump from beyond it.

    The axes share the correction by their errors, so one with none, such as a mode, stays exact.
    """
    value, normal = jax.value_and_grad(boundary)(x)
    sensitivity = lax.stop_gradient(jnp.abs(normal) * error_bound)
    is_slight = (jnp.abs(value) <= sensitivity.sum()) & (sensitivity.sum() < jnp.inf)
    move = value / jnp.where(sensitivity > 0, normal, jnp.inf)
    if x.size > 1:
        weights = jnp.where(sensitivity > 0, sensitivity / sensitivity.max(), 0) ** 2
        move *= weights / jnp.maximum(weights.sum(), 1)
    return jnp.where((forced | (value < 0)) & is_slight, x - move, x)
