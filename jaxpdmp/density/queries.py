"""Evaluate a learned jump at many points, compiled and in bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.pytree import T
from jaxpdmp.density.detection.components import MAX_COMPONENTS
from jaxpdmp.density.learned_jump import LearnedJump
from jaxpdmp.density.mixture import Atoms, MixtureLaw
from jaxpdmp.density.mixture_intervals import APART, local_ratio_of, n_effective_of
from jaxpdmp.density.problems import flags_of
from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.estimation.points import Points, flat
from jaxpdmp.estimation.ratio_intervals import LocalRatio, ratio_interval
from jaxpdmp.jaxtools.batching import map_in_parts
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.stats.low_discrepancy import low_discrepancy_points

_MEAN_POINTS = 1024  # for each column


def _are_few(jump: LearnedJump, x: Points, forced: object, others: Any, *_: object) -> bool:
    return math.prod(x.shape + others.shape) <= 10**5


def _with_flags(jump: LearnedJump, x: Points, forced: AnyArray | None) -> tuple[Array, Array]:
    states = flat(x, jump.boundaries.dtype)
    if forced is None:
        return states, jax.vmap(jump.is_at_boundary)(states)
    return states, jnp.broadcast_to(jnp.asarray(forced, bool), x.shape).ravel()


def _every_pair(
    jump: LearnedJump,
    x: Points,
    forced: AnyArray | None,
    others: Array,
    reader: Callable[[MixtureLaw], Callable[[Array, Array], T]],
    cost: int = 1,
) -> T:
    """Return `reader(law)(x, other)` for every combination; each costs so many evaluations."""
    size, (states, flags) = jump.interior.batch_size // cost, _with_flags(jump, x, forced)

    @jax.jit  # so that two laws of one structure are traced once
    def table(law: MixtureLaw) -> T:
        read = reader(law)

        def row(state: Array) -> T:
            return map_in_parts(partial(read, state), (others,), size)

        return map_in_parts(row, (states,), size // max(len(others), 1))

    def chosen(state: Array, flag: Array, *rows: T) -> T:
        return jump.ask(state, flag, lambda law: rows[law is not jump.interior])

    return jax.vmap(chosen)(states, flags, *map(table, jump.laws))


def _if_resolved(law: MixtureLaw, x: Array, y: Array, answer: Array) -> Array:
    return jnp.where(law.resolves(x, y), answer, jnp.nan)


def _log_density(law: MixtureLaw, x: Array, y: Array) -> Array:
    return _if_resolved(law, x, y, law.log_density(x, y))


@compiled(fast_compile=_are_few)
def density(jump: LearnedJump, x: Points, forced: AnyArray | None, y: Points) -> Array:
    landings = flat(y, jump.boundaries.dtype)
    return jnp.exp(_every_pair(jump, x, forced, landings, lambda law: partial(_log_density, law)))


@compiled(fast_compile=_are_few)
def cdf(jump: LearnedJump, x: Points, forced: AnyArray | None, y: Points) -> Array:
    bounds, cost = flat(y, jump.boundaries.dtype), max(law.cdf_cost for law in jump.laws)
    return _every_pair(jump, x, forced, bounds, lambda law: law.cdf, cost)


@compiled(fast_compile=_are_few)
def quantile(jump: LearnedJump, x: Points, forced: AnyArray | None, levels: Array) -> Array:
    levels = levels.astype(jump.boundaries.dtype)
    found = _every_pair(jump, x, forced, levels, lambda law: law.quantile)
    return jnp.where(((levels >= 0) & (levels <= 1))[None], found, jnp.nan)


@compiled()
def mean(jump: LearnedJump, x: Points, forced: AnyArray | None, n_pairs: Array) -> Array:
    dtype, dim = jump.boundaries.dtype, jump.observed_range.shape[1]
    size = _MEAN_POINTS * min(dim, 4)
    even = (jnp.arange(size, dtype=dtype) + 0.5) / size
    points = jnp.column_stack([even, low_discrepancy_points(size, dim - 1, dtype)])
    # Korobov's change of variables crowds the points into the tails.
    weights = (points * (1 - points))[:, :4].prod(axis=1)
    cut = 0.01 / n_pairs.astype(dtype)
    levels = jnp.where(jnp.arange(dim)[None] < 4, points**2 * (3 - 2 * points), points)
    levels = levels.clip(cut, 1 - cut)

    def at(state: Array, flag: Array) -> Array:
        return jump.ask(state, flag, lambda law: law.mean(state, levels, weights / weights.sum()))

    return map_in_parts(at, _with_flags(jump, x, forced), max(jump.interior.batch_size // size, 1))


@compiled("is_band", fast_compile=_are_few)
def interval(
    jump: LearnedJump,
    x: Points,
    forced: AnyArray | None,
    y: Points,
    level: Array,
    undersmooth: ArrayLike | None,
    is_band: bool,
) -> Interval:
    def reader(law: MixtureLaw) -> Callable[[Array, Array], LocalRatio]:
        ratio_at = local_ratio_of(law, undersmooth, is_band)

        def read(a: Array, b: Array) -> LocalRatio:
            found = ratio_at(a, b)
            # An interval does not allow for a change of shape that the law cannot follow.
            fitted = jnp.where(flags_of(law).get("changing shape", False), jnp.nan, found.fitted)
            return found._replace(fitted=_if_resolved(law, a, b, fitted))

        return read

    found = _every_pair(jump, x, forced, flat(y, jump.boundaries.dtype), reader)
    is_apart = _with_flags(jump, x, forced)[1] & (jump.on_boundary is not None)
    found = found._replace(
        n_effective=jnp.nan_to_num(found.n_effective).min(axis=1, initial=jnp.inf),
        place=found.place.at[..., -1].add(-APART * MAX_COMPONENTS * is_apart[:, None]),
    )
    return ratio_interval(found, level, is_band)


@compiled(fast_compile=True)
def n_effective(jump: LearnedJump, x: Points, y: Points) -> Array:
    """Return that part of `interval` alone, which compiles in a fraction of the time."""
    found = _every_pair(jump, x, None, flat(y, jump.boundaries.dtype), n_effective_of)
    return jnp.nan_to_num(found).min(axis=1)


@compiled()
def log_density(jump: LearnedJump, x: Points, forced: AnyArray | None, y: Array) -> Array:
    def at(state: Array, flag: Array, landing: Array) -> Array:
        return jump.ask(state, flag, lambda law: _log_density(law, state, landing))

    return map_in_parts(at, (*_with_flags(jump, x, forced), y), jump.interior.batch_size)


@compiled("n")
def sample(jump: LearnedJump, x: Points, forced: Array | None, key: Array, n: int) -> Array:
    states, flags = _with_flags(jump, x, forced)
    noise, size = jump._noise(key, n * len(states), None), jump.interior.batch_size

    def at(state: Array, flag: Array, uniforms: Array) -> Array:
        return map_in_parts(lambda row: jump.sample(state, flag, row), (uniforms,), size)

    by_state = noise.reshape(n, len(states), noise.shape[1]).swapaxes(0, 1)
    return map_in_parts(at, (states, flags, by_state), size // n).swapaxes(0, 1)


@compiled(fast_compile=True)
def atoms(jump: LearnedJump, x: Points, forced: Array | None) -> Atoms:
    def at(state: Array, flag: Array) -> Atoms:
        found = [law.atoms(state) for law in jump.laws]
        applying = jump.ask(state, flag, lambda law: jnp.ones(()) * (law is not jump.interior))
        masses = [jnp.where(applying == i, own.masses, 0 * applying) for i, own in enumerate(found)]
        locations = jnp.concatenate([own.locations for own in found])
        return Atoms(locations, jnp.concatenate(masses).astype(state.dtype))

    return map_in_parts(at, _with_flags(jump, x, forced), jump.interior.batch_size)
