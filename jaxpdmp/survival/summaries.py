"""The mean and the quantiles of a wait, where censoring leaves them known."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.stats.linalg import dot
from jaxpdmp.survival.event_counts import RiskCounts
from jaxpdmp.survival.piecewise_hazard import HazardTable
from jaxpdmp.survival.wilson_intervals import window

_MAX_UNSEEN_FOR_MEAN = 0.02  # of the law: so little is left to the hazard at the end of follow-up
_MIN_AT_RISK = 2  # waits near a start, for their fate to say anything (heuristic)


def unseen_mass(table: HazardTable, risks: RiskCounts, n_waits: Array, z: Array) -> Array:
    """Return the probability of the waits from z that are longer than censoring lets one see.

    It is at most the survival at any time, times the share of those then at risk that are censored.
    """
    weights, starts = window(table, z, n_waits)[0], table.edges[1:-1]
    widths = jnp.diff(table.edges)
    at_risk = (dot(weights, risks.exposure) / jnp.where(widths > 0, widths, jnp.inf))[:-1]
    later = jnp.cumsum(dot(weights, risks.events)[::-1])[::-1][1:]
    is_ahead = ~table.passed(starts)
    later += dot(is_ahead.astype(z.dtype), dot(weights, risks.atom_events))
    censored = jnp.clip(1 - later / jnp.maximum(at_risk, 1e-9), 0, 1)
    is_told = at_risk >= jnp.minimum(_MIN_AT_RISK, at_risk.max())
    return jnp.min(table.at(z, starts)[1] * censored, where=is_told, initial=1)


def mean_wait(table: HazardTable, unseen: Array, z: Array) -> Array:
    """Integrate the survival, which is exponential between the edges and the atoms."""
    last = table.edges[-1]
    knots = jnp.sort(jnp.append(table.edges, jnp.minimum(table.atom_times, last)))
    widths = jnp.append(jnp.diff(knots), last)  # the tail is followed to twice the longest wait
    amounts = table.at(z, knots + widths / 2)[0] * widths
    kept = jnp.where(amounts > 1e-6, -jnp.expm1(-amounts) / jnp.maximum(amounts, 1e-6), 1)
    mean = jnp.sum(table.at(z, knots)[1] * widths * kept)
    return jnp.where(unseen <= _MAX_UNSEEN_FOR_MEAN, mean, jnp.nan)


def wait_quantiles(table: HazardTable, unseen: Array, z: Array, levels: Array) -> Array:
    """Invert the survival at a vector of levels."""
    left = jnp.maximum(1 - levels, 1e-30)
    times = jax.vmap(lambda share: table._draw(share, z, None, None)[0])(left)
    is_known = table.row(z).covered & (levels >= 0) & (levels <= 1) & (left >= unseen - 1e-4)
    return jnp.where(is_known, times, jnp.nan)
