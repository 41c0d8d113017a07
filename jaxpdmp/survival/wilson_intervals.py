"""Wilson's score interval (1927) for a survival, from observed over expected jumps near a start.

The fit may be biased wherever it is smooth, but that ratio has only the noise of a count. With n
the equivalent number of uncensored waits, the interval is {S : (Ŝ − S)² ≤ z² S (1 − S)/n}.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.stats.linalg import dot
from jaxpdmp.survival.event_counts import RiskCounts
from jaxpdmp.survival.piecewise_hazard import HazardTable, atom_increments

# A window's half-width, as a share of each axis, for so many waits. It is narrow, since a fit that
# follows finer detail than the window passes on noise which the count does not show.
_WINDOW_SHARE = 0.18
_REFERENCE_WAITS = 100
# An interval is stretched to hold the fit's estimate. Of the times that it would have missed, it
# then still misses in this share: from a half for an exact fit, to all for one no better than it.
_MISS_SHARE_AFTER_WIDENING = 0.85


def window(table: HazardTable, z: Array, n_waits: Array) -> tuple[Array, Array]:
    """Return each node's weight, and the mean square of the weights of the waits that it holds."""
    lattice, dim = table.nodes.lattice, len(z)
    share = _WINDOW_SHARE * (n_waits.astype(z.dtype) / _REFERENCE_WAITS) ** (-1 / (3 + dim))
    width = jnp.maximum(share * (lattice.size - 1), 1.5)
    offsets = table.nodes.offsets(z)
    own, below, above = (jnp.maximum(1 - ((offsets + k) / width) ** 2, 0) for k in (0, -1, 1))
    # A wait is shared between two nodes of each axis.
    squares = own * (4 * own + below + above) / 6
    return math.prod(own.T), math.prod(squares.T)  # type: ignore[return-value]


def survival_interval(
    table: HazardTable, risks: RiskCounts, n_waits: Array, level: Array, z: Array, t: Array
) -> Interval:
    """Return Wilson's interval about the fit, corrected near one start, at a vector of times."""
    row, (weights, squares) = table.row(z), window(table, z, n_waits)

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
    missing = jnp.where(
        (level > 0) & (level < 1),
        (1 - level) / (1 - (1 - _MISS_SHARE_AFTER_WIDENING) * level),
        jnp.nan,
    )
    pull = ndtri(1 - missing / 2).astype(t.dtype) ** 2 / n
    centre, half = local + pull / 2, jnp.sqrt(pull * (local * (1 - local) + pull / 4))
    lower = jnp.minimum((centre - half) / (1 + pull), fitted).clip(0, 1)
    upper = jnp.maximum((centre + half) / (1 + pull), fitted).clip(0, 1)
    local = jnp.where(row.covered, local, jnp.nan)
    return Interval(lower, upper, local, jnp.sqrt(local * (1 - local) / n), jnp.nan_to_num(near))
