"""Poisson score intervals for a binned density, from observed over expected counts in a window.

The fit may be biased wherever it is smooth, but that ratio r̂ has only the noise of a count. The
interval is the fit times {r : (r̂ − r)² ≤ z² r × variance}. Beside a step, which the fit
smooths over, the two sides of a window depart from it in opposite ways. The interval is then
widened by as much as they differ from their mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxpdmp.density.univariate.binned_density import interpolate
from jaxpdmp.density.univariate.kernel_correction import local_sums, local_tilts
from jaxpdmp.density.univariate.standardization import CELLS, ROWS
from jaxpdmp.estimation.intervals import Interval, is_tilted
from jaxpdmp.kernels import Kernel

# Of the rows, on either side: a window must be local for the standardization's own error to drop
# out (heuristic).
_MAX_WINDOW_SHARE = 0.15
_MIN_WINDOW_PAIRS = 40  # but it may grow until it holds about so many (heuristic)
UNDERSMOOTH = 0.8  # of the bandwidths, by default; the benchmark `fitting` measures the coverage
# An interval is stretched to hold the fit's estimate. Of the times that it would have missed, it
# then still misses in this share: from a half for an exact fit, to all for one no better than it.
_MISS_SHARE_AFTER_WIDENING = 0.8
_MAX_RELATIVE_VARIANCE = 10  # so that far out an interval falls as the fit does (heuristic)
_TEST_WINDOW = 6, 1.5  # along x and the residual, in which a step is sought, in windows (heuristic)


class Ratios(NamedTuple):
    """At each node: observed over expected, its variance and bias, and the effective pairs."""

    ratio: Array
    variance: Array
    bias: Array
    n_effective: Array

    def at(self, row: Array, place: Array) -> "Ratios":
        return Ratios(*(interpolate(values, row, place) for values in self))


def local_ratios(counts: Array, heights: Array, widths: Array, kernel: Kernel) -> Ratios:
    """Compare a table's counts with its law, in windows of these half-widths at most."""
    widest = (
        (ROWS - 1)
        * jnp.maximum(_MAX_WINDOW_SHARE, _MIN_WINDOW_PAIRS / counts.sum())
        / kernel.radius
    )
    probabilities = heights * CELLS.astype(heights.dtype)[None]
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    widths = widths.at[0].min(widest)
    local, tilts = (
        sums(counts, probabilities, kernel, widths) for sums in (local_sums, local_tilts)
    )
    is_empty = local.expected < 1e-15
    expected = jnp.where(is_empty, 1, local.expected)
    variance = jnp.where(is_empty, 1e6, local.variance / expected / expected)
    n_effective = jnp.broadcast_to(local.n_effective[:, None], counts.shape)
    # A step shows best in the misfit of a window that is wider than the fit's own.
    wide = local_tilts(
        counts, probabilities, kernel, widths * jnp.array(_TEST_WINDOW, widths.dtype)
    )
    is_step = is_tilted((wide.observed - wide.expected) ** 2, wide.variance + 1, 1)
    tilt = (abs(tilts.observed) + jnp.sqrt(tilts.variance)) / (kernel._moments[1] * expected)
    variance /= 1 + variance / _MAX_RELATIVE_VARIANCE
    return Ratios(local.observed / expected, variance, jnp.where(is_step, tilt, 0), n_effective)


def poisson_interval(
    density: Array, ratio: Array, variance: Array, bias: Array, n_effective: Array, level: Array
) -> Interval:
    """Return the score interval for density × ratio, as for a Poisson count."""
    missing = jnp.where(
        (level > 0) & (level < 1),
        (1 - level) / (1 - (1 - _MISS_SHARE_AFTER_WIDENING) * level),
        jnp.nan,
    )
    spread = ndtri(1 - missing / 2).astype(density.dtype) ** 2 * variance
    upper = ratio + spread / 2 + jnp.sqrt(spread * (ratio + spread / 4))
    lower = ratio**2 / upper  # the ends multiply to the square, which spares a cancellation
    stderr = jnp.sqrt(variance * jnp.maximum(ratio, 1e-9))
    ends = jnp.clip(lower - bias, 0, 1), jnp.maximum(upper + bias, 1), ratio, stderr
    return Interval(*(density * end for end in ends), n_effective=n_effective)  # type: ignore[misc]
