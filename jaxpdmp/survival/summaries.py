"""The mean and the quantiles of a wait, where censoring leaves them known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.stats.linalg import dot
from jaxpdmp.survival.event_counts import RiskCounts
from jaxpdmp.survival.piecewise_hazard import HazardTable
from jaxpdmp.survival.rate_intervals import window

_MAX_UNSEEN = 0.02  # of the law: so little is left to the hazard at the end of follow-up
_MIN_AT_RISK = 2  # waits near a start, for their fate to say anything (heuristic)


class FollowUp(NamedTuple):
    """How long waits near a start were seen to last, and the probability that censoring hides."""

    end: Array
    unseen: Array

    def hides(self, times: Array) -> Array:
        """Tell at which times the survival is unknown."""
        return (times > self.end) & (self.unseen > _MAX_UNSEEN)


def follow_up(table: HazardTable, risks: RiskCounts, n_waits: Array, z: Array) -> FollowUp:
    """Bound what is unseen by the survival at any time, times the share that is then censored."""
    weights, starts = window(table.nodes, z, n_waits).weights, table.edges[1:-1]
    widths = jnp.diff(table.edges)
    at_risk = dot(weights, risks.exposure) / jnp.where(widths > 0, widths, jnp.inf)
    end, at_risk = jnp.max(table.edges[1:], where=at_risk > 0, initial=0), at_risk[:-1]
    later = jnp.cumsum(dot(weights, risks.events)[::-1])[::-1][1:]
    is_ahead = ~table.passed(starts)
    later += dot(is_ahead.astype(z.dtype), dot(weights, risks.atom_events))
    censored = jnp.clip(1 - later / jnp.maximum(at_risk, 1e-9), 0, 1)
    is_told = at_risk >= jnp.minimum(_MIN_AT_RISK, at_risk.max())
    return FollowUp(end, jnp.min(table.at(z, starts)[1] * censored, where=is_told, initial=1))


def mean_wait(table: HazardTable, seen: FollowUp, z: Array) -> Array:
    """Integrate the survival, which is exponential between the edges and the atoms."""
    last = table.edges[-1]
    knots = jnp.sort(jnp.append(table.edges, jnp.minimum(table.atom_times, last)))
    widths = jnp.append(jnp.diff(knots), last)  # the tail is followed to twice the longest wait
    amounts = table.at(z, knots + widths / 2)[0] * widths
    kept = jnp.where(amounts > 1e-6, -jnp.expm1(-amounts) / jnp.maximum(amounts, 1e-6), 1)
    mean = jnp.sum(table.at(z, knots)[1] * widths * kept)
    return jnp.where(seen.unseen <= _MAX_UNSEEN, mean, jnp.nan)


def wait_quantiles(table: HazardTable, seen: FollowUp, z: Array, levels: Array) -> Array:
    """Invert the survival at a vector of levels."""
    left = jnp.maximum(1 - levels, 1e-30)
    times = jax.vmap(lambda share: table._draw(share, z, None, None)[0])(left)
    is_known = table.row(z).covered & (levels >= 0) & (levels <= 1)
    is_seen = (left >= seen.unseen - 1e-4) & ~seen.hides(times)
    return jnp.where(is_known & is_seen, times, jnp.nan)
