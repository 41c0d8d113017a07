"""The free parameters that may move a step of the likelihood, such as a threshold of the rate."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.pytree import hide_static, show_static
from jaxpdmp.inference.observations import Rows, filled, rebuilt
from jaxpdmp.inference.parameters import Free
from jaxpdmp.jaxtools.dependence import dependence
from jaxpdmp.jaxtools.derivatives import value_and_slope
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import bind
from jaxpdmp.simulation.model.law import as_sampler
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.discontinuities import any_noise, carried
from jaxpdmp.stats.profile_likelihood import GRID

_MAX_SUSPECTS = 32  # numbers, each of which takes some hundreds of evaluations a round
_MAX_LANDMARK_AXES = 8


def suspects(model: PDMP, rows: Rows, free: Free, waits_only: bool) -> np.ndarray:
    """Return the entries of the free vector that reach a step in the model's program."""
    leaves, layout = jax.tree.flatten(hide_static(model.params))
    places = np.flatnonzero(free.is_free).tolist()

    def outline(*own: Array) -> list[Array]:
        new = dict(zip(places, own, strict=True))
        params = jax.tree.unflatten(layout, [new.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _outline(dataclasses.replace(model, params=show_static(params)), rows, waits_only)

    found = dependence(outline, *(jnp.asarray(leaves[i], rows.dtype) for i in places))
    flags = [any(i in part.discontinuous_in for part in found) for i in range(len(places))]
    entries = np.flatnonzero(np.repeat(flags, [np.size(leaves[i]) for i in places]))
    if len(entries) > _MAX_SUSPECTS:
        raise ValueError(
            f"{len(entries)} free numbers reach a comparison or a rounding in the model, and so "
            f"may move a step, which calibrate seeks for up to {_MAX_SUSPECTS}. If the model has "
            "no step, write it with jnp.maximum or jnp.clip in place of jnp.where, or give "
            "jax.grad of log_likelihood to an optimizer"
        )
    return entries


def _outline(model: PDMP, rows: Rows, waits_only: bool) -> list[Array]:
    """Return values that depend on the parameters as the terms of one row do.

    A law is read by its density, which may have a step where its draws have none, or the reverse.
    """
    x, time = jnp.asarray(rows.pre[0]), jnp.ones((), rows.dtype)
    laws = [] if waits_only else kinds.all_laws(model)
    parts = [value for law in laws for value in law._outline(x, x, model.params)]
    if rows.is_first is not None:
        pre = carried(model, x, time)
        x = kinds.land(model, any_noise(model, x)[1], pre, jnp.int32(0), jnp.int32(-1))[0]
    if model.rate is not None:
        return [*parts, bind(model, "rate", x)(carried(model, x, time))]
    if model.inverse_hazard is not None:
        time_of = bind(model, "inverse_hazard", x)
        return [*parts, value_and_slope(lambda e: time_of(x, e), time)[1]]
    if model.dwell is not None:
        return [*parts, *as_sampler("dwell", model.dwell)._outline(x, time, model.params)]
    return parts


def landmarks(model: PDMP, rows: Rows) -> Array:
    """Return quantiles of the states, where a threshold is likely to lie."""
    rows = filled(rebuilt(model, rows))
    states = rows.pre.reshape(len(rows.pre), -1)[:, :_MAX_LANDMARK_AXES].astype(rows.dtype)
    levels = (np.arange(GRID, dtype=rows.dtype) + 0.5) / GRID
    return jnp.quantile(states, levels, axis=0).ravel()
