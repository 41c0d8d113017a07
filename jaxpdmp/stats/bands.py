"""Confidence intervals and simultaneous bands for kernel-weighted counts.

In a band, errors at two points have the correlation ρ of the kernel with itself. They pass a level
z in clumps, and the clump about point i holds about nᵢ = Σⱼ ρᵢⱼ^z² points (Aldous, 1989). So the
points are worth Σ 1/nᵢ independent ones, and each is given the level that Šidák's rule says.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxpdmp.jaxtools.batching import map_in_parts
from jaxpdmp.stats.clusters import Clustered
from jaxpdmp.stats.low_discrepancy import low_discrepancy_points
from jaxpdmp.stats.student import student_quantile

_MAX_CLUMPS = 512  # that are measured, which gives z to about 0.3%
_MAX_PAIRS = 2**21  # of points at once


def normal_deviate(miss: Array) -> Array:
    """Return the z that a standard normal passes, on either side, with this probability."""
    return -ndtri(jnp.where((miss > 0) & (miss < 1), miss, jnp.nan) / 2)


def pointwise_miss(miss: Array, places: Array, counts: Array) -> Array:
    """Return how often each point may be missed, for any of them to be with this probability.

    `places` has a row a point, in units in which ρ = exp(−distance²/2) nearby. Only the points that
    `counts` marks can be missed.
    """
    counts &= jnp.isfinite(places).all(axis=1)
    places, miss = jnp.where(counts[:, None], places, 0), jnp.asarray(miss, places.dtype)
    if len(places) <= _MAX_CLUMPS:
        centres, weights = places, counts.astype(places.dtype)
    else:
        jitter = low_discrepancy_points(_MAX_CLUMPS, 1, places.dtype)[:, 0]
        ranks, share = jnp.cumsum(counts), counts.sum().astype(places.dtype) / _MAX_CLUMPS
        wanted = (np.arange(_MAX_CLUMPS, dtype=places.dtype) + jitter) * share
        centres = places[jnp.searchsorted(ranks, wanted.astype(ranks.dtype), side="right")]
        weights = jnp.full(_MAX_CLUMPS, share)

    def refine(_: Array, each: Array) -> Array:
        sizes = map_in_parts(
            _clump_size(places, counts, normal_deviate(each)),
            [centres],
            max(_MAX_PAIRS // max(len(places), 1), 1),
        )
        n_clumps = jnp.maximum(jnp.sum(weights / jnp.maximum(sizes, 1)), 1)
        return -jnp.expm1(jnp.log1p(-miss) / n_clumps)

    return lax.fori_loop(0, 2, refine, miss / 30)


def _clump_size(places: Array, counts: Array, z: Array) -> Callable[[Array], Array]:
    def about(centre: Array) -> Array:
        squares = sum((axis - own) ** 2 for axis, own in zip(places.T, centre, strict=True))
        return jnp.exp(-(z**2) / 2 * squares).sum(where=counts)

    return about


def count_interval(
    estimate: Array,
    unit: Array,
    miss: Array,
    far_miss: Array | None = None,
    among: Clustered | None = None,
) -> tuple[Array, Array]:
    """Return the interval for a mean whose estimate has the variance `unit` × that mean.

    A band's points are missed as seldom as `far_miss`. With the unit `among` lineages the interval
    is Student's, but never narrower than that of independent jumps.
    """
    deviates = [normal_deviate(own) for own in (miss, far_miss) if own is not None]
    lower, upper = _ends(estimate, unit, *deviates)
    if among is None:
        return lower, upper
    least, most = _ends(
        estimate, among.variance, *(student_quantile(z, among.df) for z in deviates)
    )
    return jnp.minimum(lower, least), jnp.maximum(upper, most)


def _ends(
    estimate: Array, unit: Array, z: Array, far_z: Array | None = None
) -> tuple[Array, Array]:
    """Return the score interval.

    At the `far_z` of a band the normal law is no guide to a small count. The interval then also
    holds the Poisson law's mid-p one, by Wilson and Hilferty's cube root.
    """
    spread = z**2 * unit
    upper = estimate + spread / 2 + jnp.sqrt(spread * (estimate + spread / 4))
    lower = estimate**2 / upper  # the ends multiply to the square, which spares a cancellation
    if far_z is None:
        return lower, upper
    middle = estimate + unit / 2
    ninth = unit / (9 * middle)
    least, most = (middle * (1 - ninth + side * far_z * jnp.sqrt(ninth)) ** 3 for side in (-1, 1))
    return jnp.clip(least, 0, lower), jnp.maximum(most, upper)
