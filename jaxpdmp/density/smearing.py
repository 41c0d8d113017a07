"""Find the stretches of `pre` in which a learned law is smeared, by von Neumann's ratio.

Under the right law, the probability transforms of two pairs are independent however close their
states. Where the law misses a turn of the trend, those of neighbours are too alike.
"""

import numpy as np
from jax import Array

from jaxpdmp.density.support import DataSupport
from jaxpdmp.density.univariate.covariate_axes import BINS, bins_of
from jaxpdmp.jaxtools import xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit

_MIN_RATIO = 0.85  # at which the density is about 15% too low
_MARGIN = 4.0  # over the root of the pairs: a little over three standard errors


@numpy_or_jit
def smeared_bins(
    support: DataSupport, states: Array, y: Array, levels: Array, mask: Array, is_all_doubted: Array
) -> Array:
    """Test the bins of each axis, with their neighbours: all, or those past the first data."""
    states = xp.where(mask[:, None], states, support.axes.median[None])
    bins, is_past = bins_of(support.axes, states), support.past_ends(states) > 0

    def of_axis(x: Array, bins: Array, is_past: Array) -> Array:
        counts = mask & (is_all_doubted | is_past)
        order = xp.argsort(xp.where(counts, x, np.inf))
        is_pair = counts[order][1:] & ((xp.diff(x[order]) != 0) | (xp.diff(y[order]) != 0))
        squares = xp.where(is_pair, 6 * xp.diff(levels[order]) ** 2, 0)
        terms = xp.column_stack([is_pair.astype(squares.dtype), squares])
        own = xp.segment_sum(terms, bins[order][1:], BINS)
        pooled = own + xp.roll(own, 1, axis=0) + xp.roll(own, -1, axis=0)
        is_low = [total < _MIN_RATIO * n - _MARGIN * xp.sqrt(n) for n, total in (own.T, pooled.T)]
        found = is_low[0] | is_low[1]
        return found | xp.roll(found, 1) | xp.roll(found, -1)

    return xp.vmap(of_axis, 1)(states, bins, is_past)
