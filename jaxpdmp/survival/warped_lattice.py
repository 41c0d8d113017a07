"""Coordinates on the state space for tables of rates, and the region that the data cover."""

import dataclasses

import numpy as np
from jax import Array

from jaxpdmp.base.pytree import pytree
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats.binning import Lattice, convolve, offsets
from jaxpdmp.stats.column_summary import ColumnSummary
from jaxpdmp.stats.order_statistics import masked_sort, sorted_quantile, thin_rows

_KNOTS = 16
# From the centre, beyond which a rare state counts as being at the edge (heuristic).
_MAX_SPREADS = 30


@pytree
class WarpedLattice:
    """A lattice whose nodes lie closer where the data are denser, and which nodes have data near.

    A window of so many nodes is then narrow where it can afford to be, and wide where it cannot.
    """

    centre: Array
    spread: Array
    knots: Array  # quantiles of the data, a row each
    lattice: Lattice
    visited: Array

    def _warp(self, states: Array) -> Array:
        """Blend a smooth rank with a logarithm, which keeps the tails apart."""
        rank = xp.sigmoid((states[:, None] - self.knots[None]) * (4 / self.spread)[None, None])
        tails = xp.arcsinh((states - self.centre[None]) / (2 * self.spread[None]))
        return rank.mean(axis=1) + tails / 4

    def states(self) -> Array:
        """Return the state at each node."""
        wanted = self.lattice.nodes

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_short = self._warp(self.centre[None] + self.spread[None] * middle) < wanted
            return xp.where(is_short, middle, ends[0]), xp.where(is_short, ends[1], middle)

        far = xp.full_like(wanted, 2 * _MAX_SPREADS)
        return self.centre[None] + self.spread[None] * xp.fori_loop(0, 28, halve, (-far, far))[1]

    def offsets(self, state: Array) -> Array:
        """Return how many steps each node is from one state, on each axis."""
        return (self.lattice.nodes - self._warp(state[None])) / self.lattice.step[None]

    def corners(self, states: Array) -> tuple[Array, Array]:
        """Return the nodes around each of the states, of shape (N, d), and the weights on them."""
        return self.lattice.corners(self._warp(states))

    def read(self, table: Array, state: Array) -> tuple[Array, Array]:
        """Interpolate a table with a row a node at one state, and tell if it has data near."""
        at, lattice = self._warp(state[None]), self.lattice
        (nodes,), (weights,) = lattice.corners(at)
        within = (at[0] >= lattice.low - lattice.step) & (at[0] <= lattice.high + lattice.step)
        covered = within.all() & (self.visited[nodes] & (weights > 0)).any()
        return xp.sum(weights[:, None] * table[nodes], axis=0), covered

    def with_visits(self, counts: Array) -> "WarpedLattice":
        """Mark as visited the nodes near those with a positive count."""
        size = self.lattice.size
        near = counts.reshape(1, *self.lattice.shape)
        taps = (abs(offsets(size, near.dtype)) <= size // 20).astype(near.dtype)[None]
        for axis in range(1, near.ndim):
            near = convolve(near, taps, axis)
        return dataclasses.replace(self, visited=near.ravel() > 0)


def lattice_over(states: Array, mask: Array, summary: ColumnSummary, size: int) -> WarpedLattice:
    """Cover the states in `mask`."""
    rows, valid = thin_rows(mask)
    levels = (xp.arange(_KNOTS) + 0.5) / _KNOTS
    knots = xp.vmap(lambda z: sorted_quantile(masked_sort(z, valid), valid.sum(), levels), 1, 1)(
        states[rows]
    )
    centre, spread = summary.centre, summary.spread
    low = xp.maximum(
        states.min(axis=0, where=mask[:, None], initial=np.inf), centre - _MAX_SPREADS * spread
    )
    high = xp.minimum(
        states.max(axis=0, where=mask[:, None], initial=-np.inf), centre + _MAX_SPREADS * spread
    )
    ends = xp.stack([xp.minimum(low, summary.low), xp.maximum(high, summary.high)])
    everywhere = xp.ones(size ** len(centre), bool)
    warped = WarpedLattice(centre, spread, knots, Lattice(ends[0], ends[1], size), everywhere)
    low, high = warped._warp(ends)
    return dataclasses.replace(warped, lattice=Lattice(low, high, size))
