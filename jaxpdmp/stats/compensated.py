"""Sums in twice the precision, as double-word numbers (Dekker, 1971): a value and its error."""

import jax.numpy as jnp
from jax import Array

from jaxpdmp.jaxtools.derivatives import finite_or_zero


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded sum, and exactly what rounding has left out of it."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def add(value: Array, error: Array, term: Array) -> tuple[Array, Array]:
    """Add a term that does not cancel the value. The new value is the rounding of the exact sum."""
    total, lost = two_sum(value, term)
    lost += error
    value = total + lost
    return value, lost - (value - total)


def cumsum(terms: Array) -> tuple[Array, Array]:
    """Return the running sums along the last axis, whose values `add` would give too."""
    sums = jnp.cumsum(terms, axis=-1)
    before = jnp.concatenate([jnp.zeros_like(sums[..., :1]), sums[..., :-1]], axis=-1)
    near, lost = two_sum(before, terms)
    return two_sum(sums, jnp.cumsum(finite_or_zero((near - sums) + lost), axis=-1))
