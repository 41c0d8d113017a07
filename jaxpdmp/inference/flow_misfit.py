"""How far the recorded states before jumps lie from where a fitted flow leads."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.inference.observations import Rows, filled
from jaxpdmp.jaxtools.derivatives import finite_or_zero, jacobian
from jaxpdmp.simulation.event_detection.problem import Survey, ulp
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import flow_map
from jaxpdmp.stats.linalg import dot

_N_ROWS = 256  # evenly spaced, which give a mean to about a tenth of itself
_MAX_STANDARD_ERRORS = 3  # by which an estimate may carry the flow astray
_MAX_ROUNDING_ULPS = 16  # of a state: a few lines of arithmetic


def flow_misfit(
    model_at: Callable[[Array], PDMP],
    estimate: Array,
    covariance: Array,
    rows: Rows,
    survey: Survey | None,
) -> Array:
    """Return the mean miss as a share of the mean move, on the worst axis; NaN with no states.

    What the estimate's own error explains, by the delta method, is not counted.
    """
    if rows.dwell is None or rows.is_first is not None or rows.pre.dtype != rows.dtype:
        return jnp.full((), jnp.nan, estimate.dtype)
    counts = jnp.cumsum(rows.is_wait & rows.is_jump)
    chosen = jnp.searchsorted(counts, (jnp.arange(_N_ROWS) + 0.5) / _N_ROWS * counts[-1])
    rows = filled(rows)
    start, dwell, pre = rows.start[chosen], rows.dwell[chosen], rows.pre[chosen]
    time = None if rows.time is None else rows.time[chosen]

    def ends(point: Array) -> tuple[Array, Array]:
        return (jax.vmap(flow_map(model_at(point), start[0], survey))(start, dwell, time),) * 2

    slopes, end = jacobian(ends, estimate, has_aux=True)
    variance = finite_or_zero(jnp.sum(dot(slopes, covariance) * slopes, axis=-1))
    allowed = _MAX_STANDARD_ERRORS * jnp.sqrt(jnp.abs(variance)) + _MAX_ROUNDING_ULPS * ulp(pre)
    if rows.errors is not None:  # the start's noise adds about as much again
        allowed += 2 * rows.errors.of_pre(chosen).reshape(pre.shape)
    miss = jnp.nanmean(jnp.maximum(jnp.abs(pre - end) - allowed, 0), axis=0)
    move = jnp.nanmean(jnp.maximum(jnp.abs(pre - start), jnp.abs(end - start)), axis=0)
    return jnp.where(counts[-1] > 0, jnp.where(miss == 0, 0, miss / move).max(), jnp.nan)
