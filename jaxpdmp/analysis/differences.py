"""The gradient of a mean by central differences on shared noise, where none is known unbiased.

A step starts as a share of its parameter. A trial batch then says how far it moves the paths, in
units of their own spread, so that neither the parameter's unit nor its origin matters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.analysis.replicates import Batches, total
from jaxpdmp.simulation.path import Path

# The share for so many replicates. It falls as their fifth root, which keeps the bias, of the order
# of its square, in step with the standard error.
_SHARE, _AT_REPLICATES, _MOST_SHARE = 0.04, 40_000, 0.1
_TOO_MUCH, _TOO_LITTLE = 3, 0.01  # effects on the paths, in shares, at which a step is changed
_GROWTH, _SHRINKAGE, _N_TRIALS = 8, 4, 12
_TRIAL_PATHS, _TRIAL_JUMPS = 256, 2**14
_LEAST_ULPS = 16

Replicate = Callable[[Array], Callable[[Array], tuple[Array, Array, Any]]]


class _Trial(NamedTuple):
    step: Array
    sides: Array  # −1 and 1, or zero for a side on which the model fails
    n_trials: Array
    going: Array


def traits(path: Path) -> list[Array]:
    """Return what a step's effect is measured on, a column a quantity."""
    n = len(path.mask)
    jumps = [column.reshape(n, -1) for column in (path.dwell, path.pre, path.post)]
    whole = jnp.append(path.end, path.mask.sum().astype(path.end.dtype))
    return [jnp.concatenate(jumps, axis=1)[:_TRIAL_JUMPS], whole[None]]


def difference_slopes(replicate: Replicate, values: Array, batches: Batches) -> Array:
    """Return the Jacobian in inputs of these values; NaN if a shifted path fails.

    `replicate(shift)` gives a statistic, a status and the `traits`, by key.
    """
    count = batches.is_real.sum().astype(values.dtype)
    share = jnp.minimum(_SHARE * (_AT_REPLICATES / count) ** 0.2, _MOST_SHARE)

    def column(index: Array) -> Array:
        def run(shifts: Array, keys: Array) -> Any:
            def at(shift: Array) -> Any:
                return jax.vmap(replicate(jnp.zeros_like(values).at[index].set(shift)))(keys)

            return lax.map(at, shifts)

        value = values[index]
        trial = _choose_step(lambda s: run(s, batches.keys[0, :_TRIAL_PATHS]), value, share)
        shifts = (value + trial.sides * trial.step) - value  # as rounding will leave them

        def add(known: Array, keys: Array, is_real: Array) -> Array:
            (below, above), status, _ = run(shifts, keys)
            return known + jnp.where(status.any(), jnp.nan, total(above - below, is_real)) / count

        like = jax.eval_shape(run, shifts, batches.keys[0])[0]
        return batches.fold(add, jnp.zeros(like.shape[2:], like.dtype)) / (shifts[1] - shifts[0])

    return lax.map(column, jnp.arange(len(values))).T


def _choose_step(run: Callable[[Array], Any], value: Array, share: Array) -> _Trial:
    size = jnp.abs(value)
    least, most = _LEAST_ULPS * jnp.finfo(value.dtype).eps * size, share * jnp.maximum(size, 1)

    def improve(now: _Trial) -> _Trial:
        statistic, status, found = run(now.sides * now.step)
        effect = jnp.max(jnp.stack([_effect(trait) for trait in found]))
        effect = jnp.where(effect > 0, effect, _effect(statistic[:, :, None])) / share
        fails = status.any(axis=1)
        is_lopsided = (fails.sum() == 1) & (now.sides != 0).all()
        factor = jnp.select(
            [fails.any(), effect > _TOO_MUCH, (effect < _TOO_LITTLE) & (now.sides != 0).all()],
            [1 / _SHRINKAGE, jnp.maximum(2 / effect, 1 / _GROWTH**2), _GROWTH],
            1,
        )
        step = jnp.clip(now.step * factor, least, most).astype(value.dtype)
        going = (step != now.step) & (now.n_trials < _N_TRIALS)
        return _Trial(step, jnp.where(is_lopsided & fails, 0, now.sides), now.n_trials + 1, going)

    first = share * jnp.where(size > 0, size, 1)
    begun = _Trial(first, jnp.array([-1, 1], value.dtype), jnp.int32(1), jnp.array(True))
    return lax.while_loop(lambda now: now.going, improve, begun)


def _effect(trait: Array) -> Array:
    """Return half the largest change in a column's mean or spread between the sides, in spreads."""
    columns = trait.reshape(2, -1, trait.shape[-1])
    mean, spread = jnp.nanmean(columns, axis=1), jnp.nanstd(columns, axis=1)
    size = jnp.abs(mean).max(axis=0)
    is_constant = spread.max(axis=0) <= _LEAST_ULPS * jnp.finfo(trait.dtype).eps * size
    gaps = jnp.maximum(jnp.abs(mean[1] - mean[0]), jnp.abs(spread[1] - spread[0]))
    return jnp.nan_to_num(gaps / jnp.where(is_constant, size, spread.max(axis=0))).max() / 2
