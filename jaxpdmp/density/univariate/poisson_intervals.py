"""Observed over expected counts in a window about each node of a binned density.

Beside a step, which the fit smooths over, the two sides of a window depart from it in opposite
ways. The ratio is then biased by about as much as they differ from their mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.density.univariate.binned_density import Counts, interpolate
from jaxpdmp.density.univariate.kernel_correction import (
    effective_pairs,
    fewest_aside,
    local_sums,
    local_tilts,
)
from jaxpdmp.density.univariate.standardization import CELLS, ROWS
from jaxpdmp.estimation.intervals import step_evidence
from jaxpdmp.kernels import Kernel

# Of the rows, on either side: a window must be local for the standardization's own error to drop
# out (heuristic).
_MAX_WINDOW_SHARE = 0.15
_MIN_WINDOW_PAIRS = 40  # but it may grow until it holds about so many (heuristic)
UNDERSMOOTH = 0.8  # of the bandwidths, by default; the benchmark `fitting` measures the coverage
_MAX_RELATIVE_VARIANCE = 10  # so that far out an interval falls as the fit does (heuristic)
_TEST_WINDOW = 6, 1.5  # along x and the residual, in which a step is sought, in windows (heuristic)


class Ratios(NamedTuple):
    """At each node: observed over expected, its variance and bias, and the effective pairs.

    With lineages, each group has a residual of that ratio and a share of the expected count.
    """

    ratio: Array
    variance: Array
    bias: Array
    n_effective: Array
    n_aside: Array  # as in `LocalRatio`
    residuals: Array | None
    shares: Array | None

    def at(self, row: Array, place: Array) -> "Ratios":
        read = jnp.vectorize(lambda table: interpolate(table, row, place), signature="(r,c)->()")
        return jax.tree.map(jax.jit(read), self)


def window_widths(counts: Counts, widths: Array, kernel: Kernel) -> Array:
    """Return these half-widths, or less along the rows."""
    share = jnp.maximum(_MAX_WINDOW_SHARE, _MIN_WINDOW_PAIRS / counts.cells.sum())
    return widths.at[0].min((ROWS - 1) * share / kernel.radius)


def local_ratios(
    binned: Counts, heights: Array, widths: Array, kernel: Kernel, is_band: bool
) -> Ratios:
    """Compare a table's counts with its law, in windows of these half-widths."""
    counts = binned.cells
    probabilities = heights * CELLS.astype(heights.dtype)[None]
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    local, tilts = (
        sums(counts, probabilities, kernel, widths) for sums in (local_sums, local_tilts)
    )
    is_empty = local.expected < 1e-15
    expected = jnp.where(is_empty, 1, local.expected)
    variance = jnp.where(is_empty, 1e6, local.variance / expected / expected)
    n_effective = jnp.broadcast_to(effective_pairs(counts, kernel, widths)[:, None], counts.shape)
    # A step shows best in the misfit of a window that is wider than the fit's own.
    wide = local_tilts(
        counts, probabilities, kernel, widths * jnp.array(_TEST_WINDOW, widths.dtype)
    )
    evidence = step_evidence((wide.observed - wide.expected) ** 2, wide.variance + 1, 1, is_band)
    tilt = (abs(tilts.observed) + jnp.sqrt(tilts.variance)) / (kernel._moments[1] * expected)
    if not is_band:
        variance /= 1 + variance / _MAX_RELATIVE_VARIANCE
    n_aside = fewest_aside(counts, kernel, widths)
    ratio, residuals, shares = local.observed / expected, None, None
    if binned.by_group is not None:
        own = jax.vmap(lambda cells: local_sums(cells, probabilities, kernel, widths))(
            binned.by_group
        )
        shares = own.expected / expected[None]
        residuals = own.observed / expected[None] - ratio[None] * shares
    return Ratios(ratio, variance, evidence * tilt, n_effective, n_aside, residuals, shares)
