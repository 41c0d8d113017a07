"""The gradient of a mean by central differences with common random numbers (Glasserman, 2004).

    (E f(θ + h) − E f(θ − h)) / 2h,    both on the same keys

It serves where no unbiased estimator is known. h starts as a share of its parameter. A pilot batch
then says how far it moves the paths, in units of their own spread, so that neither the parameter's
unit nor its origin matters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.gradients.replicates import Batches, total
from jaxpdmp.simulation.running.path import Path

# The share for so many replicates. It falls as their fifth root, which keeps the bias, of the order
# of its square, in step with the standard error.
_STEP_SHARE = 0.04
_REFERENCE_REPLICATES = 40_000
_MAX_STEP_SHARE = 0.1  # at which the bias is of the order of 1%
_MAX_EFFECT = 3  # of a step on the paths, in such shares; above it the step shrinks (heuristic)
# Below it the step grows, but never past the share of its parameter, of one, or of the paths'
# spread, whichever is the largest (heuristic).
_MIN_EFFECT = 0.01
_MIN_GROWN_EFFECT = 0.1  # at which it stops growing (heuristic)
# Where the model fails on one side: the bias is then linear (heuristic).
_MAX_ONE_SIDED_EFFECT = 0.25
_GROWTH = 8
_SHRINKAGE = 4
_MAX_TRIALS = 20
_PILOT_PATHS = 256
_PILOT_JUMPS = 2**14
_MIN_CHANGED_PATHS = 8  # so that none on the other side is a chance of under 1%
_MIN_STEP_ULPS = 16  # so that rounding leaves a step at least a digit


class Shifted(NamedTuple):
    """One path at shifted inputs. No shift may take a scheduled event across the horizon."""

    statistic: Array
    status: Array
    features: list[Array]
    n_scheduled: Array


Replicate = Callable[[Array], Callable[[Array], Shifted]]


class _StepSearch(NamedTuple):
    step: Array
    sides: Array  # −1 and 1, or zero for a side on which the model fails or is clipped
    n_trials: Array
    going: Array


def path_features(path: Path) -> list[Array]:
    """Return what a step's effect is measured on, a column a quantity."""
    n, dtype = len(path.mask), path.dwell.dtype
    forced = jnp.where(path.mask, path.forced, jnp.nan).astype(dtype)
    columns = (column.reshape(n, -1) for column in (path.dwell, path.pre, path.post, forced))
    jumps = [jnp.where(path.mask[:, None], column.astype(dtype), jnp.nan) for column in columns]
    whole = jnp.append(path.end, jnp.array([path.mask.sum(), path.stopped], dtype))
    return [jnp.concatenate(jumps, axis=1)[:_PILOT_JUMPS], whole[None]]


def difference_jacobian(replicate: Replicate, values: Array, batches: Batches) -> Array:
    """Return the Jacobian in inputs of these values; NaN if a shifted path fails."""
    count = jnp.asarray(batches.count, values.dtype)
    share = jnp.minimum(_STEP_SHARE * (_REFERENCE_REPLICATES / count) ** 0.2, _MAX_STEP_SHARE)

    def column(index: Array) -> Array:
        def run(shifts: Array, keys: Array) -> Any:
            def at(shift: Array) -> Any:
                return jax.vmap(replicate(jnp.zeros_like(values).at[index].set(shift)))(keys)

            return lax.map(at, shifts)

        value = values[index]
        trial = _choose_step(lambda s: run(s, batches.keys()[:_PILOT_PATHS]), value, share)
        # On one side alone, a second step keeps the bias of the second order.
        side, is_central = trial.sides.sum(), trial.sides.all()
        places = jnp.where(is_central, jnp.array([-1, 1, 0]), side * jnp.array([0, 0.5, 1]))
        shifts = (
            value + places.astype(value.dtype) * trial.step
        ) - value  # as rounding leaves them
        near, far = shifts[1] - shifts[0], shifts[2] - shifts[0]
        weights = jnp.stack([0 * near, far / near, -near / far]) / (far - near)
        weights = jnp.where(is_central, jnp.array([0, 1, 0], value.dtype) / near, weights)
        like = jax.eval_shape(run, shifts[:1], batches.keys()).statistic

        def add(known: Array, keys: Array, is_real: Array) -> Array:
            def add_point(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                found = jax.tree.map(lambda a: a[0], run(shifts[i][None], keys))
                first = jnp.where(i == 0, found.statistic, carry[1])
                term = weights[i] * total(found.statistic - first, is_real) / count
                return carry[0] + jnp.where(found.status.any(), jnp.nan, term), first

            begun = known, jnp.zeros(like.shape[1:], like.dtype)
            return lax.fori_loop(0, 3 - is_central, add_point, begun)[0]

        return batches.fold(add, jnp.zeros(like.shape[2:], like.dtype))

    return lax.map(column, jnp.arange(len(values))).T


def _choose_step(run: Callable[[Array], Any], value: Array, share: Array) -> _StepSearch:
    size = jnp.abs(value)
    least = _MIN_STEP_ULPS * jnp.finfo(value.dtype).eps * size
    first = share * jnp.where(size > 0, size, 1)

    def improve(now: _StepSearch) -> _StepSearch:
        tried = run(now.step * jnp.array([-1, 0, 1, -2, 2], value.dtype))
        statistic, status, found, n_scheduled = jax.tree.map(lambda a: a[:3], tried)
        fails = (status.any(axis=1) | (n_scheduled != n_scheduled[1:2]).any(axis=1))[::2]
        is_clipped = _is_clipped(tried)
        effects = jnp.stack([_effects(trait) for trait in found]).max(axis=0)
        effects = jnp.where(effects.any(), effects, _effects(statistic[:, :, None]))
        effect = effects.max(where=~fails, initial=0) / share
        fails |= is_clipped
        is_lopsided = (fails.sum() == 1) & (effect < _MAX_ONE_SIDED_EFFECT)
        is_lopsided |= (fails.sum() == 1) & is_clipped.any()
        is_faint = effect < jnp.where(now.step > first, _MIN_GROWN_EFFECT, _MIN_EFFECT)
        spread = jnp.nan_to_num(jnp.nanstd(found[0][1], axis=(0, 1))).max()
        most = share * jnp.maximum(jnp.maximum(size, 1), spread)
        factor = jnp.select(
            [is_lopsided, fails.any(), effect > _MAX_EFFECT, is_faint],
            [1, 1 / _SHRINKAGE, jnp.minimum(2 / effect, 1 / 2), _GROWTH],
            1,
        )
        step = jnp.clip(now.step * factor, least, most).astype(value.dtype)
        going = (step != now.step) & (now.n_trials < _MAX_TRIALS)
        sides = jnp.where(is_lopsided & fails, 0, jnp.array([-1, 1], value.dtype))
        return _StepSearch(step, sides, now.n_trials + 1, going)

    begun = _StepSearch(first, jnp.array([-1, 1], value.dtype), jnp.int32(1), jnp.array(True))
    return lax.while_loop(lambda now: now.going, improve, begun)


def _is_clipped(tried: Shifted) -> Array:
    """Tell on which side an input has met its limit, as a probability does at one.

    There a second step changes no path at all, while on the other side it changes many.
    """

    def n_changed(first: int, second: int) -> Array:
        whole = jnp.nan_to_num(jnp.concatenate([tried.features[1][:, :, 0], tried.statistic], 2))
        return (whole[first] != whole[second]).any(axis=1).sum()

    counts = jnp.stack([n_changed(0, 3), n_changed(2, 4)])
    return (counts == 0) & (counts[::-1] >= _MIN_CHANGED_PATHS) & ~tried.status.any()


def _effects(trait: Array) -> Array:
    """Return, for each side, the largest change in a column's mean or spread, in spreads."""
    columns = trait.reshape(3, -1, trait.shape[-1])
    mean, spread = jnp.nanmean(columns, axis=1), jnp.nanstd(columns, axis=1)
    widest, size = jnp.fmax(spread[::2], spread[1:2]), jnp.abs(mean[1:2])
    is_constant = widest <= _MIN_STEP_ULPS * jnp.finfo(trait.dtype).eps * size
    gaps = jnp.maximum(jnp.abs(mean[::2] - mean[1:2]), jnp.abs(spread[::2] - spread[1:2]))
    return jnp.nan_to_num(gaps / jnp.where(is_constant, size, widest), posinf=0).max(axis=1)
