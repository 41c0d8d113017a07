"""Linear binning of residuals, and the density that is read from the bins.

It is a frequency polygon, straight between the nodes, with exponential tails beyond them.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.density.univariate.standardization import CELLS, COLUMNS, ROWS, Standardization
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats.clusters import N_GROUPS

_LAST = COLUMNS - 1
_PSEUDO_COUNT_PAST_EDGE = 0.02  # pairs that are supposed to lie beyond a hard edge, if none does
# With none seen, the tail's mass falls like a power of the residual: the first for few pairs, the
# second for many, and halfway between for so many (heuristic).
_TAIL_POWERS = 4, 8
_PAIRS_FOR_TAIL = 1000
_STEEP_STEPS, _STEEP_RATIO = (-3, -1, 1, 3), 4  # nodes, and the change among them (heuristic)


class Counts(NamedTuple):
    """Pairs shared linearly among the nodes; and those beyond each end, with their total excess."""

    cells: Array
    n_beyond: Array
    excess: Array
    by_group: Array | None = None  # the cells of each group of lineages


def _split(place: Array, size: int) -> tuple[Array, Array]:
    """Return the node below a place, and the share of the way to the next."""
    below = xp.as_index(place, size - 2)
    return below, xp.clip(place, 0, size - 1) - below.astype(place.dtype)


def count(rows: Array, places: Array, weight: Array, slack: Array, group: Array | None) -> Counts:
    """Count pairs at these places among the rows and the columns."""
    excess = xp.column_stack([-places, places - _LAST])
    is_beyond = excess > slack[None]
    (i, up), (j, right) = _split(rows, ROWS), _split(places, COLUMNS)
    inside = xp.where(is_beyond.any(axis=1), 0, weight)
    shares = xp.stack([(1 - up) * (1 - right), (1 - up) * right, up * (1 - right), up * right], 1)
    nodes = (i * COLUMNS + j)[:, None] + xp.array([0, 1, COLUMNS, COLUMNS + 1], np.int32)[None]
    shares, by_group = shares * inside[:, None], None
    cells = xp.added_at(xp.zeros(ROWS * COLUMNS, weight.dtype), nodes, shares)
    if group is not None:
        by_group = xp.zeros((N_GROUPS, ROWS * COLUMNS), weight.dtype)
        by_group = xp.added_at(by_group, (group[:, None], nodes), shares).reshape(-1, ROWS, COLUMNS)
    beyond = xp.where(is_beyond, weight[:, None], 0)
    return Counts(
        cells.reshape(ROWS, COLUMNS), beyond.sum(axis=0), (beyond * excess).sum(axis=0), by_group
    )


class Table(NamedTuple):
    """The law of a place along each row: straight between nodes, and exponential beyond the ends.

    Between two rows it is their mixture.
    """

    heights: Array
    below: Array  # the distribution function at the nodes
    tail_masses: Array
    tail_lengths: Array

    def _beyond(self, is_low: Array) -> tuple[Array, Array]:
        """Return the mass and the length of the lower or the upper tail."""
        masses, lengths = self.tail_masses, self.tail_lengths
        return xp.where(is_low, masses[0], masses[1]), xp.where(is_low, lengths[0], lengths[1])

    def log_density(self, row: Array, place: Array) -> Array:
        excess, (mass, length) = jnp.maximum(-place, place - _LAST), self._beyond(place < 0)
        height = jnp.where(excess > 0, mass / length, interpolate(self.heights, row, place))
        return jnp.log(height) - jnp.maximum(excess, 0) / length

    def is_steep(self, row: Array, place: Array) -> Array:
        """Tell whether much of the law lies near a place, and changes from node to node."""
        heights = [interpolate(self.heights, row, place + step) for step in _STEEP_STEPS]
        low, high = (functools.reduce(pick, heights) for pick in (jnp.minimum, jnp.maximum))
        return high > jnp.maximum(_STEEP_RATIO * low, 1 / COLUMNS)

    def cdf(self, row: Array, place: Array) -> Array:
        excess, (mass, length) = xp.maximum(-place, place - _LAST), self._beyond(place < 0)
        tail = mass * xp.exp(-xp.maximum(excess, 0) / length)
        j, share = _split(place, COLUMNS)
        low, high = (_mixed(self.heights, row, k) for k in (j, j + 1))
        inside = _mixed(self.below, row, j) + share * (low + share * (high - low) / 2)
        return xp.where(excess > 0, xp.where(place < 0, tail, 1 - tail), inside)

    def quantile(self, row: Array, level: Array) -> Array:
        def halve(step: Array, j: Array) -> Array:
            ahead = jnp.minimum(j + (2**8 >> step).astype(j.dtype), COLUMNS - 2)
            return jnp.where(_mixed(self.below, row, ahead) <= level, ahead, j)

        j = lax.fori_loop(0, 9, halve, jnp.zeros_like(level, jnp.int32))
        low, high = (_mixed(self.heights, row, k) for k in (j, j + 1))
        left = jnp.maximum(level - _mixed(self.below, row, j), 0) / low
        root = jnp.sqrt(jnp.maximum(1 + 2 * left * (high / low - 1), 1e-12))
        inside = j.astype(level.dtype) + jnp.minimum(2 * left / (1 + root), 1)
        # Probabilities of 0 and 1 get the farthest place that rounding lets any between them have.
        is_low = level < self.tail_masses[0]
        outer = jnp.maximum(jnp.where(is_low, level, 1 - level), jnp.finfo(level.dtype).eps / 4)
        mass, length = self._beyond(is_low)
        excess = length * jnp.log(mass / outer)
        return jnp.where(excess > 0, jnp.where(is_low, -excess, _LAST + excess), inside)


def _mixed(values: Array, row: Array, column: Array) -> Array:
    i, up = _split(row, ROWS)
    first, second = (xp.unchecked_take(values.ravel(), (i + k) * COLUMNS + column) for k in (0, 1))
    return first + up * (second - first)


def interpolate(values: Array, row: Array, place: Array) -> Array:
    """Read values at the nodes in between them, and at the nearest end beyond them."""
    j, share = _split(place, COLUMNS)
    return (1 - share) * _mixed(values, row, j) + share * _mixed(values, row, j + 1)


def make_table(standardization: Standardization, counts: Counts, probabilities: Array) -> Table:
    """Complete each row's probabilities with tails."""
    n, (few, many) = counts.cells.sum(), _TAIL_POWERS
    usual = (n + _PAIRS_FOR_TAIL) / ((few * _PAIRS_FOR_TAIL + many * n) * standardization.step)
    # With no pair beyond a soft end, the tail goes on from the height at which the table ends.
    at_ends = 2 * jnp.sum(
        counts.cells.sum(axis=1, keepdims=True) * probabilities[:, ::_LAST], axis=0
    )
    beyond = counts.n_beyond + jnp.where(
        standardization.is_hard, _PSEUDO_COUNT_PAST_EDGE, at_ends * usual
    )
    masses = (beyond / (n + beyond.sum())).astype(probabilities.dtype)
    lengths = (counts.excess + usual) / (counts.n_beyond + 1)
    heights = probabilities * (1 - masses.sum()) / jnp.asarray(CELLS, probabilities.dtype)[None]
    steps = jnp.pad((heights[:, 1:] + heights[:, :-1]) / 2, ((0, 0), (1, 0)))
    return Table(heights, masses[0] + jnp.cumsum(steps, axis=1), masses, lengths)
