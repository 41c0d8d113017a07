"""Evaluate a learned jump at many points, compiled and in bounded memory."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.compiling import compiled
from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.estimation.points import Points, flat
from jaxpdmp.jumps.learned_jump import LearnedJump


def in_batches(function: Callable[..., Any], rows: tuple[Array, ...], size: int) -> Any:
    """Apply a function to each row, so many rows at once. The last batch is filled by repeats."""
    length = len(rows[0])
    if length <= max(size, 1):
        return jax.vmap(function)(*rows)
    n_batches = -(-length // max(size, 1))
    size = -(-length // n_batches)

    def batched(array: Array) -> Array:
        filled = jnp.concatenate([array, array[: n_batches * size - length]])
        return filled.reshape(n_batches, size, *array.shape[1:])

    found = lax.map(
        jax.checkpoint(lambda batch: jax.vmap(function)(*batch)), tuple(map(batched, rows))
    )
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:length], found)


def _with_flags(jump: LearnedJump, x: Points, forced: Any) -> tuple[Array, Array]:
    states = flat(x, jump.walls.dtype)
    if forced is None:
        return states, jax.vmap(jump.on_wall)(states)
    return states, jnp.broadcast_to(jnp.asarray(forced, bool), x.shape).ravel()


def _every_pair(
    jump: LearnedJump,
    x: Points,
    forced: Any,
    others: Array,
    read: Callable[..., Any],
    cost: int = 1,
) -> Any:
    """Return `read(law, x, other)` for every combination; each costs so many evaluations."""
    size = jump.interior.batch_size // cost

    def at(state: Array, flag: Array) -> Any:
        return jump.ask(
            state, flag, lambda law: in_batches(lambda y: read(law, state, y), (others,), size)
        )

    return in_batches(at, _with_flags(jump, x, forced), size // max(len(others), 1))


@compiled()
def density(jump: LearnedJump, x: Points, forced: Any, y: Points) -> Array:
    landings = flat(y, jump.walls.dtype)
    return _every_pair(jump, x, forced, landings, lambda law, a, b: jnp.exp(law.log_density(a, b)))


@compiled()
def cdf(jump: LearnedJump, x: Points, forced: Any, y: Points) -> Array:
    bounds, cost = flat(y, jump.walls.dtype), jump.interior.cdf_cost
    return _every_pair(jump, x, forced, bounds, lambda law, a, b: law.cdf(a, b), cost)


@compiled()
def quantile(jump: LearnedJump, x: Points, forced: Any, levels: Array) -> Array:
    levels = levels.astype(jump.walls.dtype)
    found = _every_pair(jump, x, forced, levels, lambda law, a, level: law.quantile(a, level))
    return jnp.where(((levels >= 0) & (levels <= 1))[None], found, jnp.nan)


@compiled()
def interval(
    jump: LearnedJump, x: Points, forced: Any, y: Points, level: Array, undersmooth: Any
) -> Interval:
    laws = [law for law in (jump.interior, jump.on_boundary) if law is not None]
    readers = {id(law): law.intervals(level, undersmooth) for law in laws}
    landings = flat(y, jump.walls.dtype)
    found = _every_pair(jump, x, forced, landings, lambda law, a, b: readers[id(law)](a, b))
    n_effective = jnp.nan_to_num(found.n_effective).min(axis=1, initial=jnp.inf)
    return dataclasses.replace(found, n_effective=n_effective)


@compiled()
def log_density(jump: LearnedJump, x: Points, forced: Any, y: Array) -> Array:
    def at(state: Array, flag: Array, landing: Array) -> Array:
        return jump.ask(state, flag, lambda law: law.log_density(state, landing))

    return in_batches(at, (*_with_flags(jump, x, forced), y), jump.interior.batch_size)


@compiled(4)
def sample(jump: LearnedJump, x: Points, forced: Any, key: Array, n: int) -> Array:
    states, flags = _with_flags(jump, x, forced)
    noise, size = jump._noise(key, n * len(states), None), jump.interior.batch_size

    def draw(state: Array, flag: Array, levels: Array) -> Array:
        landing, covered = jump.sample(state, flag, levels)
        return jnp.where(covered, landing, jnp.nan)

    def at(state: Array, flag: Array, levels: Array) -> Array:
        return in_batches(lambda row: draw(state, flag, row), (levels,), size)

    by_state = noise.reshape(n, len(states), noise.shape[1]).swapaxes(0, 1)
    return in_batches(at, (states, flags, by_state), size // n).swapaxes(0, 1)
