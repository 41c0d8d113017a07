"""Moments over many replicates, a batch at a time, by the pairwise update of mean and variance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.memory import working_bytes
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.jaxtools.batching import batch_size
from jaxpdmp.jaxtools.jaxprs import as_program


@pytree
class Batches:
    """The keys that `split(key, count)` gives, made a batch of `size` at a time."""

    key: Array
    count: int = static()
    size: int = static()

    def keys(self, first: Array | int = 0) -> Array:
        """Return a batch's keys. Past the last replicate they begin again."""
        places = (first + jnp.arange(self.size)) % self.count
        is_counted = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        if is_counted and jax.random.key_impl(self.key) == "threefry2x32":
            return jax.vmap(jax.random.fold_in, (None, 0))(self.key, places)
        return jax.random.split(self.key, self.count)[places]

    def fold(self, add: Callable[[Any, Array, Array], Any], total: object) -> Any:
        """Return `add(total, keys, is_real)` over all batches; a key may be there only to fill."""

        def add_batch(number: Array, now: object) -> Any:
            first = number * self.size
            return add(now, self.keys(first), first + jnp.arange(self.size) < self.count)

        return lax.fori_loop(0, -(-self.count // self.size), add_batch, total)


def batches_of(key: Array, count: int, replicate: Callable[[Array], Any]) -> Batches:
    """Split the key, in batches whose replicates suit the device's memory."""
    program = as_program(jax.make_jaxpr(replicate)(key))
    n_batches = -(-count // batch_size(program, working_bytes()))
    return Batches(key, count, -(-count // n_batches))


def total(values: Array, is_real: Array) -> Array:
    """Add the rows of a batch that are replicates."""
    return jnp.where(is_real[:, None], values, 0).sum(axis=0)


class Moments(NamedTuple):
    """The count and mean of a statistic, the norm of its deviations, and the worst status."""

    size: Array
    mean: Array
    norm: Array
    status: Array


def moments(replicate: Callable[[Array], tuple[Array, Array]], batches: Batches) -> Moments:
    """Return the moments of a function from a key to a vector and a status."""

    def add(known: Moments, keys: Array, is_real: Array) -> Moments:
        values, status = jax.vmap(replicate)(keys)
        own = is_real.sum().astype(values.dtype)
        mean, count = total(values, is_real) / own, known.size + own
        deviations, gap = jnp.where(is_real[:, None], values - mean[None], 0), mean - known.mean
        parts = jnp.vstack([deviations, known.norm, gap * jnp.sqrt(known.size * own / count)])
        scale = abs(parts).max(axis=0)  # without which the squares could underflow, or overflow
        return Moments(
            count,
            known.mean + gap * (own / count),
            scale * jnp.linalg.norm(parts / jnp.where(scale > 0, scale, 1)[None], axis=0),
            jnp.maximum(known.status, status.max()),
        )

    like = jax.eval_shape(replicate, batches.key)[0]
    zeros = jnp.zeros(like.shape, like.dtype)
    return batches.fold(add, Moments(jnp.zeros((), like.dtype), zeros, zeros, jnp.int32(0)))
