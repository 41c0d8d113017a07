"""The support of the data: the states that have data near, outside which a fit gives NaN.

It is a set of bins on each axis and, in several dimensions, a ball in Mahalanobis distance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.density.univariate.covariate_axes import BINS, Axis, bins_of, coordinates_of, make_axes
from jaxpdmp.jaxtools import chunks, xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.stats.linalg import dot

_MAX_BINS_FROM_DATA = 8  # bins: two thirds of a spread at the centre, and more in the tails
_RADIUS_MARGIN = 1  # standard deviations past the farthest pair (heuristic)
# Fewer pairs leave more of their law unseen, and both margins grow as 1/√N, up to double.
_MIN_PAIRS_FOR_MARGINS = 1000


class DataSupport(NamedTuple):
    """The bins of each axis that are near a pair, and an ellipsoid that holds all pairs."""

    axes: Axis
    bins: Array
    centre: Array
    whitening: Array
    radius: Array
    smeared: Array  # the bins in which the law was found not to follow its pairs

    def _distances(self, x: Array) -> Array:
        offsets = dot(coordinates_of(self.axes, x) - self.centre[None], self.whitening.T)
        return xp.sqrt(xp.sum(xp.minimum(offsets**2, 1e30), axis=1))

    def _read(self, flags: Array, x: Array) -> Array:
        return flags[jnp.arange(len(x)), jax.vmap(Axis.bin)(self.axes, x)]

    def holds(self, x: Array) -> Array:
        """Tell whether one state has data near."""
        x = lax.stop_gradient(x)
        is_near = self._read(self.bins, x).all() & ~self._read(self.smeared, x).any()
        return is_near if len(x) == 1 else is_near & (self._distances(x[None])[0] <= self.radius)

    def leverage(self, x: Array) -> Array:
        """Return about the variance of a trend at one state, over its mean for the data."""
        straight = (1 + self._distances(x[None])[0] ** 2) / (1 + len(x))
        return (1 + straight) / 2  # that of a flexible one is nearer even

    def excess(self, x: Array) -> Array:
        """Return by how many spreads one state lies past the data; inf where the law is smeared."""
        x = lax.stop_gradient(x)
        return jnp.where(self._read(self.smeared, x).any(), jnp.inf, self.past_ends(x[None]).max())

    def past_ends(self, states: Array) -> Array:
        """Return by how many spreads states lie past the ends of the first data, on each axis."""
        coordinates = coordinates_of(self.axes, states)
        return xp.abs(coordinates - xp.clip(coordinates, *self.axes.ends.T[:, None]))


def empty_support(states: AnyArray, mask: AnyArray) -> DataSupport:
    """Return the coverage of no states, shaped by a sample of those in `mask`."""
    return _empty_support(*chunks.subsample(states, mask))


def add_states(support: DataSupport, states: AnyArray, mask: AnyArray, n: AnyArray) -> DataSupport:
    """Take in the rows of `states` that are in `mask`, which make `n` in all."""
    growth = (_MIN_PAIRS_FOR_MARGINS / (n + 1).astype(states.dtype)) ** 0.5
    return chunks.fold(_with_states, growth.clip(1, 2), support, states, mask)


@numpy_or_jit
def _with_states(growth: Array, support: DataSupport, states: Array, mask: Array) -> DataSupport:
    states = xp.where(mask[:, None], states, support.axes.median[None])
    index = xp.arange(states.shape[1])[None], bins_of(support.axes, states)
    counts = xp.added_at(
        xp.zeros(support.bins.shape, np.int32), index, mask[:, None].astype(np.int32)
    )
    # The first bin is for what lies in a gap, and its neighbour and the last for all far out.
    bins = xp.arange(BINS, dtype=states.dtype)
    is_inner = (bins >= 2) & (bins < BINS - 1)
    is_close = xp.abs(bins[:, None] - bins[None]) <= growth * _MAX_BINS_FROM_DATA
    near = (((counts > 0) & is_inner[None])[:, None] & is_close[None]).any(axis=2)
    radius = support._distances(states).max(where=mask, initial=0) + growth * _RADIUS_MARGIN
    return support._replace(
        bins=support.bins | (near & is_inner[None]), radius=xp.maximum(support.radius, radius)
    )


@numpy_or_jit
def _empty_support(states: Array, mask: Array) -> DataSupport:
    axes = make_axes(states, mask)
    states = xp.where(mask[:, None], states, axes.median[None])
    coordinates = coordinates_of(axes, states)
    coordinates = xp.clip(coordinates, axes.ends[None, :, 0], axes.ends[None, :, 1])
    share, dim = (mask / xp.maximum(mask.sum(), 1)).astype(states.dtype), states.shape[1]
    centre = dot(share, coordinates)
    offsets = coordinates - centre[None]
    # The ridge gives a constant column, or one that others determine, some thickness.
    covariance = dot(offsets.T * share[None], offsets) + 0.05 * xp.eye(dim, dtype=states.dtype)
    whitening = xp.inverse_cholesky(covariance) if dim > 1 else covariance**-0.5
    none = xp.zeros((dim, BINS), bool)
    return DataSupport(axes, none, centre, whitening, xp.zeros_like(share[0]), none)
