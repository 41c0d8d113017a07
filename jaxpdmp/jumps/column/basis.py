"""The functions of x of which a trend, a scale or an edge is a weighted sum."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.jumps.column.axes import N_GAPS, Axis
from jaxpdmp.tuning.relevance import Prior, dot, make_prior

NODES = 2049  # at which a sum's part in each column is tabulated
DECAY = 5  # the prior's variance falls like this power of the frequency


class Size(NamedTuple):
    """How rich a basis is: the fewer the columns, the more it can afford for each."""

    breaks: int
    waves: int
    pair_degree: int


def size_for(n_columns: int) -> Size:
    """Return the size for so many columns."""
    breaks, waves = (6, 24) if n_columns == 1 else (2, 12) if n_columns <= 3 else (1, 8)
    return Size(breaks, waves, {2: 5, 3: 3}.get(n_columns, 2))


class Basis(NamedTuple):
    """In order: one; each column, its logarithm and its square; a step and a bend at each gap and
    break; products of two columns; polynomials in two; and cosines in each.
    """

    axes: Axis
    breaks: Array  # coordinates, a row a column; inf for a break that is not used

    def shares(self, x: Array) -> Array:
        """Return the place of one state on each axis, from 0 to 1."""
        return jax.vmap(Axis.share)(self.axes, jax.vmap(Axis.coordinate)(self.axes, x))

    def _of_columns(self, x: Array) -> tuple[Array, Array]:
        """Return the single terms and the cosines, each with a row a column."""
        axes = self.axes
        inside = jnp.clip(jax.vmap(Axis.coordinate)(axes, x), *axes.ends.T)
        log = jnp.clip(jax.vmap(Axis.logarithm)(axes, x), *axes.log_ends.T)
        line = jnp.where(axes.is_log, jnp.exp(log), inside)
        past = inside[:, None] - jnp.column_stack([jax.vmap(Axis.joints)(axes), self.breaks])
        singles = jnp.column_stack([line, log, line**2, past > 0, jnp.maximum(past, 0)])
        waves = _waves(size_for(len(x)).waves).astype(x.dtype)
        return singles, jax.vmap(_between, (None, 0))(jnp.asarray(waves), self.shares(x))

    def row(self, x: Array) -> Array:
        """Return every term at one state."""
        singles, waves = self._of_columns(x)
        inside = jnp.clip(jax.vmap(Axis.coordinate)(self.axes, x), *self.axes.ends.T)
        pairs = _of_pairs(inside, self.shares(x))
        return jnp.concatenate([jnp.ones_like(x[:1]), singles.T.ravel(), pairs, waves.ravel()])

    def tabulated(self, weights: Array) -> "Surface":
        """Return the sums with these weights, a column a sum, in the form that is quick to read."""
        n_columns, n_sums = len(self.breaks), weights.shape[1]
        shares = jnp.linspace(0, 1, NODES, dtype=weights.dtype)
        states = jax.vmap(Axis.value, (0, None), 1)(self.axes, shares)
        singles, waves = jax.vmap(self._of_columns, out_axes=1)(states)
        ends = 1 + n_columns * singles.shape[2], len(weights) - n_columns * waves.shape[2]
        one, of_singles, of_pairs, of_waves = jnp.split(weights, (1, *ends))
        of_singles = of_singles.reshape(-1, n_columns, n_sums).swapaxes(0, 1)
        curves = dot(singles, of_singles) + dot(waves, of_waves.reshape(n_columns, -1, n_sums))
        return Surface(self.axes, curves.at[0].add(one), of_pairs, of_singles[:, :2, 0])


class Surface(NamedTuple):
    """Some functions of x: a tabulated curve in each column, plus terms in pairs of columns."""

    axes: Axis
    curves: Array  # by column, node and function
    pair_weights: Array
    slopes: Array  # of the first function beyond the ends, in each column and in its logarithm

    def at(self, x: Sequence[Array]) -> tuple[list[Array], Array, list[Array]]:
        """Return the functions at the nearest state within the ends; what going on straight from
        there adds to the first; and the place on each axis.

        Lists of numbers, unlike short arrays, let XLA run along a batch, five times as fast.
        """
        inside, shares, beyond = [], [], []
        for j, value in enumerate(x):
            axis: Axis = jax.tree.map(lambda a, j=j: a[j], self.axes)
            free = axis.coordinate(value)
            inside.append(jnp.clip(free, *axis.ends))
            shares.append(axis.share(free))
            ratio = jnp.clip(value / jnp.where(axis.is_log, axis.median, 1), 0, 1e9)
            past, past_ratio = free - inside[j], ratio - jnp.clip(ratio, *jnp.exp(axis.log_ends))
            in_logs = past_ratio * self.slopes[j, 0] + past * axis.spread * self.slopes[j, 1]
            beyond.append(jnp.where(axis.is_log, in_logs, past * self.slopes[j, 0]))
        values = [sum(map(_between, curves, shares)) for curves in jnp.moveaxis(self.curves, 2, 0)]
        if len(x) > 1:
            joint = dot(_of_pairs(jnp.stack(inside), jnp.stack(shares)), self.pair_weights)
            values = [value + more for value, more in zip(values, joint, strict=True)]
        return values, sum(beyond), shares  # type: ignore[return-value]


def _pairs(n_columns: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(n_columns), 2)), int).reshape(-1, 2)


def _of_pairs(inside: Array, shares: Array) -> Array:
    u = 2 * shares - 1
    chebyshev = [jnp.ones_like(u), u]
    for _ in range(size_for(len(u)).pair_degree - 1):
        chebyshev.append(2 * u * chebyshev[-1] - chebyshev[-2])
    polynomials = jnp.stack(chebyshev[1:], axis=1)
    terms = [inside[a, None] * inside[b, None] for a, b in _pairs(len(u))]
    terms += [jnp.outer(polynomials[a], polynomials[b]).ravel() for a, b in _pairs(len(u))]
    return jnp.concatenate([inside[:0], *terms])


@functools.cache
def _waves(count: int) -> np.ndarray:
    return np.cos(np.pi * np.outer(np.linspace(0, 1, 513), np.arange(1, count + 1)))


def entry(table: Array, index: Array) -> Array:
    """Return an entry that is known to be there; checking would take longer than reading."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _between(table: Array, share: Array) -> Array:
    place = share * (len(table) - 1)
    below = jnp.clip(place.astype(jnp.int32), 0, len(table) - 2)
    low, high = (entry(table, below + k) for k in (0, 1))
    return low + (place - below.astype(place.dtype)) * (high - low)


@functools.cache
def basis_prior(n_columns: int) -> Prior:
    """Return the prior of the weights. Each single term is a group, numbered as the term is."""
    size = size_for(n_columns)
    n_single = 1 + n_columns * (3 + 2 * (N_GAPS + size.breaks)) + len(_pairs(n_columns))
    degrees = np.arange(1.0, size.pair_degree + 1)
    of_pair = np.hypot(degrees[:, None], degrees[None]).ravel() ** -DECAY
    of_column = np.arange(1.0, size.waves + 1) ** -DECAY
    shapes = [np.ones(1)] * n_single + [of_pair] * len(_pairs(n_columns)) + [of_column] * n_columns
    group = np.repeat(np.arange(len(shapes)), [len(shape) for shape in shapes])
    return make_prior(group, np.concatenate(shapes), group == 0)
