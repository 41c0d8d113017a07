"""Blocks of random numbers by Threefry (Salmon et al., 2011): JAX's own bits, in one kernel."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Noise = Callable[[Array, tuple[int, ...], np.dtype], Array]

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_QUANTILES: dict[object, Callable[[Array], Array]] = {
    jax.random.uniform: lambda u: u,
    jax.random.normal: lambda u: 2**0.5 * jax.lax.erf_inv(2 * u - 1),
    jax.random.exponential: lambda u: -jnp.log(1 - u),
    jax.random.gumbel: lambda u: -jnp.log(-jnp.log(u)),
}


def _threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Hash each counter by Threefry-2x32-20 (Salmon et al., 2011).

    On a CPU JAX runs these rounds as a loop over whole arrays, which takes up to five times as
    long and was the largest cost of a simulation.
    """
    first, second = jax.random.key_data(key)
    words = first, second, first ^ second ^ _PARITY
    a, b = first, counter + second
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + words[turn % 3], b + words[(turn + 1) % 3] + turn
    return a, b


def uniform(key: Array, n: int, like: Array | jax.ShapeDtypeStruct) -> Array:
    """Return n draws of the shape and type of `like`, strictly between 0 and 1.

    They are those of `jax.random.uniform`, moved up by half their spacing.
    """
    shape, dtype = (n, *like.shape), like.dtype
    eps, size = jnp.finfo(dtype).eps, math.prod(shape)
    if jax.random.key_impl(key) != "threefry2x32" or dtype.itemsize < 4 or size >= 2**32:
        return jax.random.uniform(key, shape, dtype) + eps / 2
    a, b = _threefry(key, jnp.arange(size, dtype=jnp.uint32).reshape(shape))
    if dtype.itemsize == 4:
        return (((a ^ b) >> 9).astype(jnp.int32).astype(dtype) + 0.5) * eps
    return (a.astype(dtype) * 2**20 + (b >> 12).astype(dtype) + 0.5) * eps


def draw(noise: Noise, key: Array, n: int, like: Any) -> Array:
    """Return n draws of `noise`; of JAX's plainest laws, by way of `uniform`."""
    for known, quantile in _QUANTILES.items():
        if noise is known:
            return quantile(uniform(key, n, like))
    return noise(key, (n, *like.shape), like.dtype)
