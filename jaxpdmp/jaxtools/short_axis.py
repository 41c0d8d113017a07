"""Reductions of a short vector, written entry by entry.

Under `vmap`, XLA makes a kernel of each reduction, which runs along the short axis. Written out,
they fuse with their neighbours and run along the batch: ten reactions then take a third of the
time. But XLA repeats them in each kernel that needs them, so a loop that carries much is slower.
"""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import Array

_MAX_UNROLLED = 32  # entries, beyond which compiling takes longer than is saved (heuristic)
_LIMIT = contextvars.ContextVar("short_axis", default=0)


@contextlib.contextmanager
def unrolled() -> Iterator[None]:
    """Write out the reductions that are traced within. Elsewhere they are the usual ones."""
    token = _LIMIT.set(_MAX_UNROLLED)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def _reduction(
    pairwise: Callable[..., Array], whole: Callable[..., Array]
) -> Callable[[Array], Array]:
    def reduce(values: Array) -> Array:
        return whole(values) if len(values) > _LIMIT.get() else functools.reduce(pairwise, values)

    return reduce


total = _reduction(jnp.add, jnp.sum)
least = _reduction(jnp.minimum, jnp.min)
most = _reduction(jnp.maximum, jnp.max)


def choose(weights: Array, uniform: Array) -> Array:
    """Return an index with odds in these proportions, or one of those that are infinite.

    Rounding never gives an index of weight zero.
    """
    is_infinite = most(weights) == jnp.inf

    def share(weight: Array) -> Array:
        return jnp.where(is_infinite, weight == jnp.inf, weight)

    if len(weights) > _LIMIT.get():
        steps, index = jnp.cumsum(share(weights)), jnp.arange(len(weights), dtype=jnp.int32)
        is_possible = share(weights) > 0
        last = jnp.max(jnp.where(is_possible, index, 0))
        return jnp.min(jnp.where(is_possible & (steps >= uniform * steps[-1]), index, last))
    shares = [share(weight) for weight in weights]
    *before, whole = itertools.accumulate(shares)
    chosen, level = jnp.int32(0), uniform * whole
    for i, passed in enumerate(before, 1):
        chosen = jnp.where((shares[i] > 0) & ((passed < level) | (passed == 0)), i, chosen)
    return chosen
