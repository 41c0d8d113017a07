"""Evaluate a learned law at many points, compiled and in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.memory import compiled
from jaxpdmp.estimation.points import Points, flat
from jaxpdmp.jumps.conditional import Conditional
from jaxpdmp.jumps.learned_jump import LearnedJump

_ENTRIES = 2**20  # kernel values computed at once


def _with_flags(jump: LearnedJump, x: Points, forced: Any) -> tuple[Array, Array]:
    states = flat(x, jump.walls.dtype)
    if forced is None:
        return states, jax.vmap(jump.on_wall)(states)
    return states, jnp.broadcast_to(jnp.asarray(forced, bool), x.shape).ravel()


def _each_x(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function(law, x, *args)` for all the points x, with the law that applies at each."""

    @compiled()
    def mapped(jump: LearnedJump, x: Points, forced: Any, *args: Any) -> Any:
        def at(row: tuple[Array, Array]) -> Any:
            law, sound = jump.law_for(row[1])
            values = function(law, row[0], *args)
            return jax.tree.map(lambda a: jnp.where(sound, a, jnp.nan), values)

        return lax.map(jax.checkpoint(at), _with_flags(jump, x, forced))

    return mapped


def _in_batches(function: Callable[..., Any], rows: Any, law: Conditional) -> Any:
    """Map over rows a function that reads all of a law's jumps."""
    return lax.map(function, rows, batch_size=max(1, _ENTRIES // len(law.pre)))


density = _each_x(Conditional.density)
interval = _each_x(Conditional.interval)


@_each_x
def cdf(law: Conditional, x: Array, y: Points) -> Array:
    return _in_batches(lambda to: law.cdf(x, to)[0], flat(y, x.dtype), law)


@_each_x
def quantile(law: Conditional, x: Array, levels: Array) -> Array:
    return _in_batches(lambda level: law.quantile(x, level), levels.astype(x.dtype), law)


@compiled(4)
def sample(jump: LearnedJump, x: Points, forced: Any, key: Array, n: int) -> Array:
    states, flags = _with_flags(jump, x, forced)
    noise = jump._noise(key, n * len(states), jump.walls[0])
    rows = jnp.tile(states, (n, 1)), jnp.tile(flags, n), noise
    return _in_batches(lambda row: jump.sample(*row), rows, jump.interior.law)
