"""Wilson's score interval (1927) for a survival, from observed over expected jumps near a start.

The fit may be biased wherever it is smooth, but that ratio has only the noise of a count. With n
the equivalent number of uncensored waits, the interval is {S : (Ŝ − S)² ≤ z² S (1 − S)/n}.
"""

import jax.numpy as jnp
from jax import Array

from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.stats.bands import normal_deviate
from jaxpdmp.stats.clusters import over_groups
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.student import student_quantile
from jaxpdmp.survival.event_counts import RiskCounts
from jaxpdmp.survival.piecewise_hazard import HazardTable, atom_increments
from jaxpdmp.survival.rate_intervals import seen_and_due, window

# An interval is stretched to hold the fit's estimate. Of the times that it would have missed, it
# then still misses in this share: from a half for an exact fit, to all for one no better than it.
_MISS_SHARE_AFTER_WIDENING = 0.85


def survival_interval(
    table: HazardTable, risks: RiskCounts, n_waits: Array, level: Array, z: Array, t: Array
) -> Interval:
    """Return Wilson's interval about the fit, corrected near one start, at a vector of times."""
    row, (weights, squares, *_) = table.row(z), window(table.nodes, z, n_waits)

    def compared(seen: Array, expected: Array, variance: Array) -> tuple[Array, Array]:
        """Return observed over expected, and its variance."""
        due = dot(weights, expected)
        is_empty, due = due < 1e-12, jnp.maximum(due, 1e-12)
        ratio = jnp.where(is_empty, 1, dot(weights, seen) / due)
        return ratio, jnp.where(is_empty, 1e12, dot(squares, variance) / due / due)

    expected = risks.exposure * jnp.exp(table.log_hazard)
    ratio, variance = compared(risks.events, expected, expected)
    (k, within), amounts = table.bin_of(t), row.hazard * jnp.diff(table.edges)
    last = row.hazard[k] * within
    # A bin that no wait from near z reached is as uncertain as its own amount, and no more.
    parts = jnp.minimum(amounts**2 * variance, jnp.maximum(amounts, amounts**2))
    total = jnp.append(0, jnp.cumsum(amounts * ratio))[k] + last * ratio[k]
    total_variance = jnp.append(0, jnp.cumsum(parts))[k] + parts[k] * last / jnp.maximum(
        amounts[k], 1e-30
    )

    among = None
    if risks.by_group is not None:
        seen, exposed = seen_and_due(table, risks.by_group, weights)
        due = jnp.maximum(exposed.sum(axis=1, keepdims=True), 1e-12)
        residuals = (seen - ratio[:, None] * exposed) / due
        before = jnp.pad(jnp.cumsum(amounts[:, None] * residuals, axis=0), ((1, 0), (0, 0)))
        shares = exposed.sum(axis=0)[:, None] / exposed.sum()
        among = over_groups((before[k] + last[:, None] * residuals[k]).T, shares)

    due = risks.atom_trials * table.atom_probabilities
    ratio, variance = compared(risks.atom_events, due, due * (1 - table.atom_probabilities))
    passed = table.passed(t).astype(t.dtype)
    total += dot(passed, atom_increments(-jnp.expm1(-row.increments) * ratio))
    total_variance += dot(
        passed, jnp.minimum(jnp.expm1(row.increments.clip(0, 10)) ** 2 * variance, row.increments)
    )

    fitted, local = table.at(z, t)[1], jnp.exp(-total)
    near = (
        dot(weights, risks.exposure[:, 0]) ** 2
        / dot(squares, risks.exposure[:, 0])
        / table.edges[1]
    )
    # The number of waits that, with none censored, would give the fitted survival this variance.
    n = jnp.where(
        total_variance > 0,
        jnp.expm1(-jnp.log(fitted.clip(1e-30, 1))) / jnp.maximum(total_variance, 1e-30),
        0,
    )
    n = jnp.where(n > 0, jnp.minimum(n, 2 * near), near)
    miss = (1 - level) / (1 - (1 - _MISS_SHARE_AFTER_WIDENING) * level)
    deviate = normal_deviate(jnp.where(level < 1, miss, jnp.nan)).astype(t.dtype)
    pull = deviate**2 / n
    if among is not None:
        effect = among.variance / jnp.maximum(total_variance, 1e-30)
        pull = jnp.maximum(pull, student_quantile(deviate, among.df) ** 2 * effect / n)
        n /= jnp.maximum(effect, 1)
    centre, half = local + pull / 2, jnp.sqrt(pull * (local * (1 - local) + pull / 4))
    lower = jnp.minimum((centre - half) / (1 + pull), fitted).clip(0, 1)
    upper = jnp.maximum((centre + half) / (1 + pull), fitted).clip(0, 1)
    local = jnp.where(row.covered, local, jnp.nan)
    return Interval(lower, upper, local, jnp.sqrt(local * (1 - local) / n), jnp.nan_to_num(near))
