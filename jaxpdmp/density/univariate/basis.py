"""The regression basis of a location, a scale or an edge: an additive model with interactions.

    f(x) = Σⱼ (line, logarithm, square, steps and cosine series in xⱼ) + Σᵢⱼ polynomial(xᵢ, xⱼ)

The prior variance of a cosine falls as a power of its frequency, as for a smoothing spline.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpdmp.density.univariate.covariate_axes import N_GAPS, Axis, coordinates_of
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats import shrinkage
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.shrinkage import Prior, make_prior

NODES = 2049  # at which a sum's part in each column is tabulated
DECAY = 5  # that power: between a cubic spline's 4 and a quintic one's 6
# √n times the horseshoe's global scale: of a term of m, of log s, and of a product in log s. They
# are divided among the terms of one kind (heuristic).
_SCALE_IN_MEAN = 3
_SCALE_IN_LOG = 1.7
_PAIR_SCALE_IN_LOG = 0.5
_ROWS_PER_PRIOR_EDF = 6  # with fewer, they are lowered, or many columns would interpolate the rows


class Size(NamedTuple):
    """How rich a basis is: the fewer the columns, the more it can afford for each."""

    breaks: int
    cosines: int
    pair_degree: int


def size_for(n_columns: int) -> Size:
    """Return the size for so many columns."""
    breaks, cosines = (6, 24) if n_columns == 1 else (2, 12) if n_columns <= 3 else (1, 8)
    return Size(breaks, cosines, {2: 5, 3: 3}.get(n_columns, 2))


class Basis(NamedTuple):
    """In order: one; each column, its logarithm and its square; a step and a bend at each gap and
    break; products of two columns; polynomials in two; and cosines in each.
    """

    axes: Axis
    breaks: Array  # coordinates, a row a column; inf for a break that is not used
    has_steps: Array | bool = True  # or else a trend only bends at the breaks

    def shares(self, states: Array) -> Array:
        """Return the place of each state on each axis, from 0 to 1."""
        return xp.vmap(Axis.share, (0, 1), 1)(self.axes, coordinates_of(self.axes, states))

    def _of_columns(self, states: Array) -> tuple[Array, Array]:
        """Return the single terms and the cosines, each by column, term and state."""
        table = xp.asarray(_cosine_table(size_for(states.shape[1]).cosines), states.dtype)

        def of_column(axis: Axis, breaks: Array, x: Array) -> tuple[Array, Array]:
            coordinate = axis.coordinate(x)
            inside = xp.clip(coordinate, *axis.ends)
            log = xp.clip(axis.logarithm(x), *axis.log_ends)
            line = xp.where(axis.is_log, xp.exp(log), inside)
            past = inside[None] - xp.append(axis.joints(), breaks)[:, None]
            steps = (past > 0) & (self.has_steps | (np.arange(len(past)) < N_GAPS))[:, None]
            singles = xp.vstack([line, log, line**2, steps.astype(x.dtype), xp.maximum(past, 0)])
            return singles, xp.vmap(_interpolate, (1, None))(table, axis.share(coordinate))

        return xp.vmap(of_column, (0, 0, 1))(self.axes, self.breaks, states)

    def design(self, states: Array) -> Array:
        """Return every term, a row a state."""
        (singles, cosines), n = self._of_columns(states), len(states)
        inside = xp.clip(coordinates_of(self.axes, states), *self.axes.ends.T[:, None])
        pairs = _of_pairs(inside.T, self.shares(states).T)
        ones, singles = xp.ones((1, n), states.dtype), singles.swapaxes(0, 1).reshape(-1, n)
        return xp.concatenate([ones, singles, pairs, cosines.reshape(-1, n)]).T

    def global_scales(self, in_logs: Array, n: Array) -> tuple[Array, Array]:
        """Return each group's global scale in m and in log s, and whether it is expected there.

        Lines and steps in m are expected, and hardly shrunk. The prior odds of the other groups
        fall as 1/√n, as they would for a prior that is fixed in the units of the data.
        """
        k, n_groups = len(in_logs), len(basis_prior(len(in_logs)).is_unpenalized)
        n_pairs, no = len(_pairs(k)), xp.zeros(k, bool)
        n_steps = n_groups - 1 - 4 * k - 2 * n_pairs
        kind = np.repeat(np.arange(6), [1 + 2 * k, k, n_steps, n_pairs, n_pairs, k])
        is_pair, rivals = np.isin(kind, (3, 4)), max(n_pairs, 1)
        of_mean = _SCALE_IN_MEAN / np.sqrt(np.where(is_pair, rivals, 1))
        of_log = np.where(is_pair, _PAIR_SCALE_IN_LOG / rivals**0.5, _SCALE_IN_LOG / k**0.5)
        scales = xp.asarray(np.stack([of_mean, of_log]), n.dtype) / xp.sqrt(xp.maximum(n, 1))
        lines = xp.stack([xp.append(~in_logs, in_logs), xp.append(no, self.axes.is_log)])
        is_expected = xp.pad(lines, ((0, 0), (1, n_groups - 1 - 2 * k)))
        is_mean = np.arange(2)[:, None] == 0
        is_expected |= is_mean & (kind == 2)[None]
        # A global scale is about the degrees of freedom that its group has before any data.
        prior_edf = xp.sum(xp.where(is_expected, 0, scales)) + k
        room = xp.minimum(xp.maximum(n, 1) / (_ROWS_PER_PRIOR_EDF * prior_edf), 1)
        scales = xp.where(is_expected & is_mean, shrinkage.EXPECTED_SCALE, scales * room) * room
        return scales, is_expected | is_mean & (kind == 3)[None] & (room == 1)

    def tabulated(self, weights: Array, in_logs: Array) -> "Surface":
        """Return the sums with these weights, a column a sum, in the form that is quick to read.

        Beyond the ends the first follows the line that fits its smooth part, which is a line in the
        logarithm for the columns `in_logs`.
        """
        n_columns, n_sums = len(self.breaks), weights.shape[1]
        shares = xp.linspace(0, 1, NODES, dtype=weights.dtype)
        states = xp.vmap(Axis.value, (0, None), 1)(self.axes, shares)
        singles, cosines = (terms.mT for terms in self._of_columns(states))
        ends = 1 + n_columns * singles.shape[2], len(weights) - n_columns * cosines.shape[2]
        one, of_singles, of_pairs, of_cosines = xp.split(weights, (1, *ends))
        of_singles = of_singles.reshape(-1, n_columns, n_sums).swapaxes(0, 1)
        curves = dot(singles, of_singles) + dot(cosines, of_cosines.reshape(n_columns, -1, n_sums))
        curves = xp.concatenate([curves[:1] + one[None], curves[1:]])
        lines = xp.where(in_logs[:, None], singles[..., 1], singles[..., 0])
        lines = lines - lines.mean(axis=1, keepdims=True)
        smooth = dot(singles[..., :3], of_singles[:, :3, :1])[..., 0]
        slopes = xp.sum(lines * smooth, axis=1) / xp.maximum(xp.sum(lines**2, axis=1), 1e-9)
        return Surface(
            self.axes, curves, of_pairs, slopes[:, None] * xp.stack([~in_logs, in_logs], axis=1)
        )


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
            inside.append(xp.clip(free, *axis.ends))
            shares.append(axis.share(free))
            ratio = xp.clip(axis.ratio(value), 0, 1e9)
            past = free - inside[j]
            past_ratio = ratio - xp.clip(ratio, *xp.exp(axis.log_ends))
            in_logs = past_ratio * self.slopes[j, 0] + past * axis.spread * self.slopes[j, 1]
            beyond.append(xp.where(axis.is_log, in_logs, past * self.slopes[j, 0]))
        values = [
            sum(map(_interpolate, curves, shares)) for curves in xp.moveaxis(self.curves, 2, 0)
        ]
        if len(x) > 1:
            joint = dot(self.pair_weights.T, _of_pairs(xp.stack(inside), xp.stack(shares)))
            values = [value + more for value, more in zip(values, joint, strict=True)]
        return values, sum(beyond), shares  # type: ignore[return-value]


def _pairs(n_columns: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(n_columns), 2)), int).reshape(-1, 2)


def _of_pairs(inside: Array, shares: Array) -> Array:
    u = 2 * shares - 1
    chebyshev = [xp.ones_like(u), u]
    for _ in range(size_for(len(u)).pair_degree - 1):
        chebyshev.append(2 * u * chebyshev[-1] - chebyshev[-2])
    polynomials, pairs = xp.stack(chebyshev[1:], axis=1), _pairs(len(u))
    terms = [inside[a, None] * inside[b, None] for a, b in pairs]
    terms += [
        (polynomials[a, :, None] * polynomials[b, None]).reshape(-1, *u.shape[1:]) for a, b in pairs
    ]
    return xp.concatenate([inside[:0], *terms])


@functools.cache
def _cosine_table(count: int) -> np.ndarray:
    return np.cos(np.pi * np.outer(np.linspace(0, 1, 513), np.arange(1, count + 1)))


def _interpolate(table: Array, share: Array) -> Array:
    place = share * (len(table) - 1)
    below = xp.as_index(place, len(table) - 2)
    low, high = (xp.unchecked_take(table, below + k) for k in (0, 1))
    return low + (place - below.astype(place.dtype)) * (high - low)


@functools.cache
def basis_prior(n_columns: int) -> Prior:
    """Return the prior of the weights. Each single term is a group, numbered as the term is."""
    size = size_for(n_columns)
    n_single = 1 + n_columns * (3 + 2 * (N_GAPS + size.breaks)) + len(_pairs(n_columns))
    degrees = np.arange(1.0, size.pair_degree + 1)
    of_pair = np.hypot(degrees[:, None], degrees[None]).ravel() ** -DECAY
    of_column = np.arange(1.0, size.cosines + 1) ** -DECAY
    shapes = [np.ones(1)] * n_single + [of_pair] * len(_pairs(n_columns)) + [of_column] * n_columns
    group = np.repeat(np.arange(len(shapes)), [len(shape) for shape in shapes])
    return make_prior(group, np.concatenate(shapes), group == 0)
