"""Unbiased gradients of a mean: the pathwise and score-function estimators (Glasserman, 2004).

    ∇E f = E[∇f + (f − E f) ∇ log p]

What is smooth in the parameters is differentiated along the path. What is held fixed, with the
probability p, contributes its score. Each estimator here returns a path and that log p.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.gradients.replicates import Batches, total
from jaxpdmp.inference.fixed_jump_scores import moving, weight_of_component, weight_of_wait
from jaxpdmp.inference.hazards import survey_rate
from jaxpdmp.inference.observations import filled, rows_of_path
from jaxpdmp.jaxtools.derivatives import detached, jacobian
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import has_kinds, rates_by_kind
from jaxpdmp.simulation.model.law import choice_log_probability
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import Path, flow_map, missing
from jaxpdmp.simulation.running.simulate import run_path
from jaxpdmp.simulation.stepping.blocks import BLOCK, block_noise


def pathwise(
    key: Array, model: PDMP, x0: Array, n_jumps: int, horizon: Array | int | None
) -> tuple[Path, Array]:
    """Let times and states move with the parameters, and hold the kinds and the components."""
    path = run_path(key, model, x0, n_jumps, horizon)
    rows = filled(rows_of_path(path))

    def of_kind(pre: Array, kind: Array) -> Array:
        return choice_log_probability(rates_by_kind(model, pre), kind)

    weight = _of_components(model, _jump_noise(key, model, path), rows.pre[:-1], path)
    if has_kinds(model):
        weight += total(jax.vmap(of_kind)(rows.pre[:-1], path.kind), path.kind >= 0)
    return path, weight


def score_function(
    key: Array, model: PDMP, x0: Array, n_jumps: int, horizon: ArrayLike | None
) -> tuple[Path, Array]:
    """Hold the times of the jumps too, so that none crosses a horizon. Only the states move."""
    path = lax.stop_gradient(
        run_path(key, detached(model), detached(x0), n_jumps, detached(horizon))
    )
    noise, carry = _jump_noise(key, model, path), flow_map(model, x0)

    def jump(x: Array, row: Any) -> tuple[Array, tuple[Array, ...]]:
        drawn, is_made, time, dwell, pre, post, *which = row
        pre = jnp.where(is_made, moving(pre, carry(x, jnp.where(is_made, dwell, 0), time)), x)
        post = jnp.where(is_made, moving(post, kinds.land(model, drawn, pre, *which)[0]), x)
        return post, (x, pre, post)

    columns = (
        noise,
        path.mask,
        rows_of_path(path).time[:-1],
        path.dwell,
        path.pre,
        path.post,
        path.kind.astype(jnp.int32),
        path.event,
    )
    last, states = lax.scan(jump, x0, columns)
    is_made = path.mask.reshape(-1, *[1] * x0.ndim)
    start, pre, post = (jnp.where(is_made, column, missing(x0)) for column in states)
    end = moving(
        path.end,
        jnp.where(path._tail > 0, carry(last, path._tail, path.end_time - path._tail), last),
    )
    path = dataclasses.replace(
        path, start=start, pre=pre, post=post, end=end, _origin=x0, _begun=None
    )
    rows = filled(rows_of_path(path))
    survey = survey_rate(model, x0)

    waits = total(jax.vmap(functools.partial(weight_of_wait, model, survey))(rows), rows.is_wait)
    return path, waits + _of_components(model, noise, states[1], path)


def _jump_noise(key: Array, model: PDMP, path: Path) -> kinds.JumpNoise:
    n = len(path.mask)

    def of_block(block: Array) -> kinds.JumpNoise:
        return block_noise(model, key, block, min(BLOCK, n), path.end)[1]

    blocks = lax.map(of_block, jnp.arange(-(-n // BLOCK)))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], blocks)


def _of_components(model: PDMP, noise: object, pre: Array, path: Path) -> Array:
    """Return the weight of the components that mixtures chose."""

    of_jump = functools.partial(weight_of_component, model)
    return total(jax.vmap(of_jump)(noise, pre, path.kind, path.event), path.mask)


def unbiased_jacobian(
    weighted: Callable[[Array], Callable[[Array], tuple[Array, Array]]],
    origin: Array,
    batches: Batches,
    mean: Array,
) -> Array:
    """Return the mean's Jacobian; `weighted(shift)` gives a statistic and its weight by key."""
    count = jnp.asarray(batches.count, mean.dtype)

    def add(known: Array, keys: Array, is_real: Array) -> Array:
        def surrogate(shift: Array) -> Array:
            values, weights = jax.vmap(weighted(shift))(keys)
            # The factor makes up for each replicate's own share in the mean.
            excess = lax.stop_gradient(values - mean[None]) * (count / (count - 1))
            return total(jnp.hstack([values + excess * weights[:, :1], weights[:, 1:]]), is_real)

        return known + jacobian(surrogate, origin) / count

    found = batches.fold(add, jnp.zeros((len(mean) + 1, len(origin)), mean.dtype))
    return jnp.where(found[-1:] == 0, found[:-1], jnp.nan)
