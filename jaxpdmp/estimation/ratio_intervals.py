"""Intervals for a fitted density or rate, from observed over expected counts in a window.

A fit may be biased wherever it is smooth, but that ratio has only the noise of a count. The
interval is the fit times that of the ratio, stretched to hold the fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.stats.bands import count_interval, pointwise_miss
from jaxpdmp.stats.clusters import Clustered, over_groups

# Of the times that an interval would have missed, it still misses in this share once it is
# stretched: from a half for an exact fit, to all for one no better than the ratio.
_MISS_SHARE_AFTER_WIDENING = 0.8
# On the variance, for a fit's errors in detail finer than the window. They add about a tenth, which
# tells only as far out as a band is (heuristic).
_DETAIL_ALLOWANCE = 1.15
_MIN_ASIDE = 2  # since an edge that is slanted or binned lets one or two jumps past


class LocalRatio(NamedTuple):
    """A fit at a point, and observed over expected about it.

    Attributes:
        variance: that of the ratio, over its mean.
        bias: by how much a step nearby may put the ratio off.
        n_aside: the jumps on the emptier side of the window. With next to none, the point may lie
            beyond an edge, and a band reaches down to zero.
        place: the window's, as `bands.pointwise_miss` takes it.
        among: the variance among lineages, if there are any, likewise over the mean.
    """

    fitted: Array
    ratio: Array
    variance: Array
    bias: Array
    n_effective: Array
    n_aside: Array
    place: Array
    among: Clustered | None


def among_groups(ratio: Array, variance: Array, residuals: Array, shares: Array) -> Clustered:
    """Return `LocalRatio.among`. One typical count is added, for a window that holds none."""
    found = over_groups(residuals, shares)
    return found._replace(variance=(found.variance + variance**2) / (ratio + variance))


def ratio_interval(local: LocalRatio, level: Array, is_band: bool) -> Interval:
    """Return the intervals at some points, of any shape."""
    fitted, ratio, variance, bias, n_effective, n_aside, place, among = local
    miss = (1 - level) / (1 - (1 - _MISS_SHARE_AFTER_WIDENING) * level)
    miss, far_miss = jnp.where(level < 1, miss, jnp.nan).astype(fitted.dtype), None
    if is_band:
        variance = variance * _DETAIL_ALLOWANCE
        can_miss = (variance < 1) & (fitted > 0)
        far_miss = pointwise_miss(miss, place.reshape(-1, place.shape[-1]), can_miss.ravel())
    lower, upper = count_interval(ratio, variance, miss, far_miss, among)
    if is_band:
        lower *= n_aside >= _MIN_ASIDE
    variance = local.variance if among is None else jnp.maximum(local.variance, among.variance)
    stderr = jnp.sqrt(variance * jnp.maximum(ratio, 1e-9))
    ends = jnp.clip(lower - bias, 0, 1), jnp.maximum(upper + bias, 1), ratio, stderr
    return Interval(*(fitted * end for end in ends), n_effective=n_effective)  # type: ignore[misc]
