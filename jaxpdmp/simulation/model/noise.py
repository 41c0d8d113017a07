"""Blocks of random numbers by Threefry (Salmon et al., 2011): JAX's own bits, in one kernel.

A uniform draw in float32 falls in one of 2²³ cells, so nothing rarer than 10⁻⁷ could happen. The
hash has bits to spare, which place the draw within its cell. They are used in the outermost cells,
and beside the edges of a choice.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.simulation.event_detection.problem import lazy_cond
from jaxpdmp.stats import compensated
from jaxpdmp.stats.special import normal_tail_quantile

Noise = Callable[[Array, tuple[int, ...], np.dtype], Array]

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
TAIL = 64 * 2.0**-23  # beyond so many cells, their width is under 2% of a tail's probability


class Uniform(NamedTuple):
    """A uniform draw: the `middle` of its cell, plus an `offset`, which float64 has no need of."""

    middle: Array
    offset: Array | None

    def mirrored(self) -> "Uniform":
        return Uniform(1 - self.middle, None if self.offset is None else -self.offset)

    @property
    def value(self) -> Array:
        """The draw as one number, strictly between 0 and 1."""
        if self.offset is None:
            return self.middle
        return jnp.where(self.middle < TAIL, self.middle + self.offset, self.middle)

    def exponential(self) -> Array:
        """Return −log of the draw."""
        if self.offset is None:
            return -jnp.log(self.middle)
        rest = self.mirrored().value
        return jnp.where(rest < TAIL, rest, -jnp.log(self.value))

    def normal(self) -> Array:
        z = 2**0.5 * lax.erf_inv(2 * self.middle - 1)
        if self.offset is None:
            return z
        beyond = jnp.minimum(self.value, self.mirrored().value)
        return jnp.where(beyond < TAIL, jnp.sign(z) * normal_tail_quantile(beyond), z)


_QUANTILES: dict[object, Callable[[Uniform], Array]] = {
    jax.random.uniform: lambda u: u.value,
    jax.random.normal: Uniform.normal,
    jax.random.exponential: lambda u: u.mirrored().exponential(),
    jax.random.gumbel: lambda u: -jnp.log(u.exponential()),
}


def _threefry(key: Sequence[Array] | Array, counter: Array) -> tuple[Array, Array]:
    """Hash each counter by Threefry-2x32-20 (Salmon et al., 2011).

    On a CPU JAX runs these rounds as a loop over whole arrays, which takes up to five times as
    long and was the largest cost of a simulation.
    """
    first, second = key
    words = first, second, first ^ second ^ _PARITY
    a, b = first, counter + second
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + words[turn % 3], b + words[(turn + 1) % 3] + turn
    return a, b


def _of_words(a: Array, b: Array, dtype: np.dtype) -> Uniform:
    eps = jnp.finfo(dtype).eps
    if dtype.itemsize == 8:
        return Uniform((a.astype(dtype) * 2**20 + (b >> 12).astype(dtype) + 0.5) * eps, None)
    cell, within = ((word >> 9).astype(jnp.int32).astype(dtype) for word in (a ^ b, a))
    return Uniform((cell + 0.5) * eps, (within + (0.5 - 2**22)) * eps**2)


def uniforms(key: Array, n: int, like: Array | jax.ShapeDtypeStruct) -> Uniform:
    """Return n draws of the shape and type of `like`, in the cells of `jax.random.uniform`."""
    shape, dtype = (n, *like.shape), like.dtype
    eps, size = jnp.finfo(dtype).eps, math.prod(shape)
    if jax.random.key_impl(key) == "threefry2x32" and dtype.itemsize >= 4 and size < 2**32:
        counters = jnp.arange(size, dtype=jnp.uint32).reshape(shape)
        return _of_words(*_threefry(jax.random.key_data(key), counters), dtype)
    middle = jax.random.uniform(key, shape, dtype) + eps / 2
    if dtype.itemsize != 4:
        return Uniform(middle, None)
    within = jax.random.uniform(jax.random.fold_in(key, 2**31 - 2), shape, dtype) + eps / 2
    return Uniform(middle, (within - 0.5) * eps)


def uniform(key: Array, n: int, like: Array | jax.ShapeDtypeStruct) -> Array:
    return uniforms(key, n, like).value


def draw(noise: Noise, key: Array, n: int, like: Any) -> Array:
    """Return n draws of `noise`; of JAX's plainest laws, by way of `uniforms`."""
    for known, quantile in _QUANTILES.items():
        if noise is known:
            return quantile(uniforms(key, n, like))
    drawn = noise(key, (n, *like.shape), like.dtype)
    if any(np.shape(leaf)[:1] != (n,) for leaf in jax.tree.leaves(drawn)):
        raise ValueError("a Law's noise must use the shape that it is given, a row for each draw")
    return drawn


def many_keys(key: Array, n: int) -> Array:
    """Return n independent keys, as `jax.random.split` does but in one fused kernel."""
    if jax.random.key_impl(key) != "threefry2x32":
        return jax.random.split(key, n)
    words = _threefry(jax.random.key_data(key), jnp.arange(n, dtype=jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words, axis=1), impl="threefry2x32")


def seeds(key: Array, n: int, dtype: np.dtype) -> Array:
    """Return n pairs of whole numbers, held as reals, each of which starts a stream of draws."""
    words = jax.random.bits(key, (2,), jnp.uint32)
    pair = _threefry(words, jnp.arange(n, dtype=jnp.uint32))
    return jnp.stack([(word >> 8).astype(jnp.int32).astype(dtype) for word in pair], axis=1)


def from_seed(seed: Array, place: Array) -> tuple[Uniform, Uniform]:
    """Return the two draws at this place of a stream. In float32 they share their offset."""
    key, dtype = lax.stop_gradient(seed).astype(jnp.int32).astype(jnp.uint32), seed.dtype
    a, b = _threefry(key, counter := 2 * place.astype(jnp.uint32))
    if dtype.itemsize == 8:
        return _of_words(a, b, dtype), _of_words(*_threefry(key, counter + 1), dtype)
    spare = (a << 23) | (b << 23 >> 9)
    return _of_words(spare, a ^ spare, dtype), _of_words(spare, b ^ spare, dtype)


def categorical(weights: Array, noise: Uniform) -> Array:
    """Return an index with odds in these proportions, or one of those that are infinite.

    Rounding never gives an index of weight zero, and a share of 10⁻¹² has its chance.
    """
    weights, index = lax.stop_gradient(weights), jnp.arange(len(weights), dtype=jnp.int32)

    def first(is_reached: Array) -> Array:
        last = jnp.max(jnp.where(shares > 0, index, 0))
        return jnp.min(jnp.where((shares > 0) & is_reached, index, last))

    def exactly() -> Array:
        assert noise.offset is not None
        sums, errors = compensated.cumsum(shares / steps[-1])
        excess = noise.middle * ((sums[-1] - 1) + errors[-1])  # of the shares' sum over one
        return first((sums - noise.middle) + (errors - noise.offset - excess) >= 0)

    with assume_continuous():  # whoever calls this accounts for its step
        shares = jnp.where(weights.max() == jnp.inf, weights == jnp.inf, weights)
        steps = jnp.cumsum(shares)
        gaps = steps - noise.middle * steps[-1]
        if noise.offset is None:
            return first(gaps >= 0)
        if jax.default_backend() != "cpu":  # where a branch costs more than the sums
            return exactly()
        rounding = (len(weights) / 2 + 2) * float(jnp.finfo(steps.dtype).eps) * steps[-1]
        return lazy_cond((abs(gaps) < rounding).any(), exactly, first(gaps >= 0))
