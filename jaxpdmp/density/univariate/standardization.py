"""The location-scale standardization of one column of `post`, frozen once it is chosen.

    z = (g(y) − m(x)) / s(x),    so that    q(x, y) = f(z | x) g′(y) / s(x)

g is the identity or nearly a logarithm. m and s come from `location_scale`, or from `support_edges`
where the support has hard edges. f is estimated on a table, whose nodes are even in asinh(z/BEND).
Smoothing residuals in place of y is the idea of Hyndman, Bashtannyk and Grunwald (1996).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.density.univariate.basis import Basis, Surface, basis_prior
from jaxpdmp.density.univariate.change_points import find_breaks
from jaxpdmp.density.univariate.covariate_axes import (
    Axis,
    coordinates_of,
    is_logarithmic,
    log_origin,
)
from jaxpdmp.density.univariate.location_scale import (
    Sample,
    Trend,
    fit_trend,
    residuals,
    student_loss,
)
from jaxpdmp.density.univariate.model_selection import (
    choose_covariate,
    entropy,
    missed_trend,
    simplify_trend,
)
from jaxpdmp.density.univariate.support_edges import fit_edges
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.order_statistics import masked_sort, sorted_quantile

ROWS = 48  # the nodes of a table along x; saved fits depend on this and the next
COLUMNS = 384  # those along the residual
CELLS = np.r_[0.5, np.ones(COLUMNS - 2), 0.5]  # the stretch that each column stands for

BEND = 2.5  # standard residuals, beyond which a table's nodes thin out logarithmically
_MARGIN = 0.25  # how far a table goes past the data at a soft end, in asinh(z/BEND) (heuristic)
_MAX_END = 4  # in the same unit: z = 68, unless too many pairs would then lie beyond
# Of the pairs, beyond each end, where the tail is taken as exponential (heuristic).
_MAX_TAIL_SHARE = 0.005
_EDGE_SLACK = 10  # widths of an edge's smoothing, within which a pair outside still counts as on it
_RAMP_SHARE = 0.06  # of that slack: about twice the standard error of an edge
# Nats a pair that a hard edge may lose, since histograms underrate it (heuristic).
_MAX_EDGE_LOSS = 0.01
_PENALTY_PER_EDF = 1.5  # nats, as for the parametric start
_PENALTY_PER_STEP, _PENALTY_PER_BEND = 6, 2  # nats, for the choice of its place (heuristic)
_MAX_PAIRS_FOR_BENDS = 1000  # with more, a false step at a bend is too small to matter (heuristic)
# Nats a pair that a transform must gain, once the table has pairs enough to do its work, and the
# pairs at which that is half true (heuristic).
_MIN_TRANSFORM_GAIN = 0.03
_PAIRS_FOR_TABLE = 1000
_PAIRS_FOR_ENTROPY = 100  # at which it counts as much as Student's likelihood (heuristic)


class ResponseTransform(NamedTuple):
    """A column in standard units: after asinh(y/floor), a logarithm but near zero, if `is_log`."""

    is_log: Array
    floor: Array
    centre: Array
    spread: Array

    def forward(self, y: Array) -> tuple[Array, Array]:
        """Return the transformed value, and the logarithm of its derivative."""
        ratio = xp.clip(y / self.floor, -1e18, 1e18)
        slope = xp.where(self.is_log, -xp.log(self.floor) - xp.log1p(ratio**2) / 2, 0)
        value = xp.where(self.is_log, xp.arcsinh(ratio), y)
        return ((value - self.centre) / self.spread).clip(-1e18, 1e18), slope - xp.log(self.spread)

    def backward(self, value: Array) -> Array:
        value = self.centre + self.spread * value
        return xp.where(self.is_log, self.floor * xp.sinh(xp.clip(value, -80, 80)), value)


class LocationScale(NamedTuple):
    """The standardization at one x: the transformed y is `location` + `scale` × the residual."""

    location: Array
    scale: Array
    row: Array  # the place among the table's rows


class Standardization(NamedTuple):
    """A transform of y, a location and a scale given x, and the extent of a table of residuals."""

    transform: ResponseTransform
    surface: Surface  # of the location or lower edge, log s, and the upper edge
    is_hard: Array  # whether the lower and the upper end are edges
    centre: Array  # of the raw residuals
    spread: Array
    ends: Array  # of the table, in asinh(standard residual/BEND)
    slack: Array  # the nodes beyond each end that still count as on it
    along: Array  # the column of x along which the table's rows lie
    profile: (
        Array  # in each row: log s, 1/s, m/s and the row's place over s, for a typical s of one
    )
    unit: Array  # a typical standard residual, in the units of y

    def at(self, x: Sequence[Array]) -> LocationScale:
        """Evaluate it at a state, or at columns of them. Beyond the data it goes on straight."""
        (low, log_scale, high), beyond, shares = self.surface.at(x)
        scale = _scale(self.is_hard, low, log_scale, high)
        location = low + beyond + scale * self.centre
        return LocationScale(
            location, scale * self.spread, xp.select_n(self.along, *shares) * (ROWS - 1)
        )

    @property
    def step(self) -> Array:
        return (self.ends[..., 1] - self.ends[..., 0]) / (COLUMNS - 1)

    def place(self, local_scale: LocationScale, y: Array) -> tuple[Array, Array]:
        """Return the place of y among the table's columns, and the logarithm of its derivative."""
        value, slope = self.transform.forward(y)
        z = xp.clip((value - local_scale.location) / (local_scale.scale * BEND), -1e18, 1e18)
        slope -= xp.log(local_scale.scale * BEND * self.step) + xp.log1p(z**2) / 2
        place = (xp.arcsinh(z) - self.ends[0]) / self.step
        end, inward, half = self.nearer_end(place)
        depth = inward * (place - end) + half
        ramp = xp.clip(depth / xp.maximum(2 * half, 1e-9), 0, 1)
        eased = end + inward * xp.where(depth > 0, depth * ramp / 2, depth)
        is_eased = (depth < 2 * half) & (half > 0)
        easing = xp.where(is_eased & (depth > 0), xp.maximum(ramp, 1e-6), 1)
        return xp.where(is_eased, eased, place), slope + xp.log(easing)

    def nearer_end(self, place: Array) -> tuple[Array, Array, Array]:
        """Return the nearer end, the way inwards from it, and the half-width of its ramp.

        An edge is known only so well, and the density falls to zero across that error.
        """
        is_low, one = place < COLUMNS / 2, xp.ones_like(place)
        half = _RAMP_SHARE * xp.where(is_low, self.slack[0], self.slack[1])
        end, inward = xp.where(is_low, 0, (COLUMNS - 1) * one), xp.where(is_low, one, -one)
        return end, inward, xp.minimum(half, COLUMNS / 4)

    def residual(self, local_scale: LocationScale, y: Array) -> Array:
        """Return the residual on which later columns are conditioned."""
        return self.transform.forward(y)[0] - local_scale.location

    def value(self, local_scale: LocationScale, place: Array) -> Array:
        """Invert `place`."""
        end, inward, half = self.nearer_end(place)
        eased = inward * (place - end)
        depth = xp.where(eased > 0, 2 * xp.sqrt(xp.maximum(eased * half, 1e-18)), eased)
        place = xp.where(eased < half, end + inward * (depth - half), place)
        z = BEND * xp.sinh(xp.clip(self.ends[0] + self.step * place, -40, 40))
        return self.transform.backward(local_scale.location + local_scale.scale * z)


def _scale(is_hard: Array, low: Array, log_scale: Array, high: Array) -> Array:
    scale = xp.exp(xp.clip(log_scale, -28, 28))
    return xp.where(is_hard.all(), xp.maximum(high - low, 0.1 * scale), scale)


class Diagnostics(NamedTuple):
    """What choosing the standardization showed."""

    edf: Array  # the degrees of freedom of m and s
    unexplained: Array  # how strongly the residuals depend on a column that the table ignores
    missed: Array  # … and on turns of the trend too sharp for its basis or the table


def fit_standardization(
    axes: Axis, states: Array, y: Array, weight: Array
) -> tuple[Standardization, Diagnostics]:
    """Choose the standardization from a sample, whose rows count for their `weight`."""
    coordinates = coordinates_of(axes, states)
    within = (coordinates >= axes.ends[None, :, 0] - 1e-3) & (
        coordinates <= axes.ends[None, :, 1] + 1e-3
    )
    weight = xp.where(within.all(axis=1), weight, 0)
    transform, trend = _transform_and_trend(axes, states, y, weight)

    sample = Sample(states, transform.forward(y)[0], weight)
    design = trend.basis.design(states)
    shares = trend.basis.shares(states)
    trend = simplify_trend(trend, design, sample, shares)
    z, scale = residuals(design, sample.values, trend.weights)
    prior = basis_prior(states.shape[1])
    (lower, upper), is_hard, smoothings = fit_edges(prior, design, sample, trend, scale)

    def standardize(is_hard: Array) -> tuple[Array, Array, Array]:
        location = xp.select(list(is_hard), [lower, upper], trend.weights[0])
        weights = xp.column_stack([location, trend.weights[1], upper])
        low, log_scale, high = dot(design, weights).T
        unit = _scale(is_hard, low, log_scale, high)
        return weights, (sample.values - low) / unit, unit

    # An edge that holds for some x only would spoil the shape of the residuals everywhere.
    _, raw, unit = standardize(is_hard)
    entropies = xp.vmap(entropy, (0, 0, None))(xp.stack([raw, z]), xp.stack([unit, scale]), weight)
    is_hard = is_hard & (entropies[0] < entropies[1] + _MAX_EDGE_LOSS)
    weights, raw, unit = standardize(is_hard)
    slack = _EDGE_SLACK * smoothings * dot(weight, scale / unit) / weight.sum()
    centre, spread, ends, slack = _extent(raw, weight, is_hard, slack)

    standard = (raw - centre) / spread
    index, unexplained = choose_covariate(shares, standard, weight)
    missed = missed_trend(shares, standard, weight)
    share = weight / weight.sum()
    typical = xp.exp(dot(share, xp.log(unit)))
    profile = _profile(shares[:, index], sample.values / unit - raw, unit / typical, weight)
    to_y = xp.exp(-dot(share, transform.forward(y)[1]))
    standardization = Standardization(
        transform,
        trend.basis.tabulated(weights, transform.is_log & axes.is_log),
        is_hard,
        centre,
        spread,
        ends,
        slack,
        index,
        profile,
        typical * spread * to_y,
    )
    return standardization, Diagnostics(trend.edf.sum(), unexplained, missed)


def _profile(share: Array, location: Array, scale: Array, weight: Array) -> Array:
    values = xp.column_stack([xp.log(scale), 1 / scale - 1, location, (2 * share - 1) / scale])
    distance = xp.abs(xp.arange(ROWS, dtype=share.dtype)[:, None] - (ROWS - 1) * share[None])
    # The second term lends an empty row the values of the nearest pairs.
    near = weight[None] * (xp.maximum(1 - distance, 0) + 1e-4 / (1 + distance**2) ** 2)
    return dot(near, values) / near.sum(axis=1, keepdims=True)


def _transform_and_trend(
    axes: Axis, states: Array, y: Array, weight: Array
) -> tuple[ResponseTransform, Trend]:
    """Fit trends to y, and to a root and a logarithm of it if it has one sign. Keep the best.

    Each is smooth, or steps at its breaks, or among few pairs only bends there. It is judged by its
    likelihood less a penalty for what was fitted.
    """
    values, count, n = masked_sort(y, weight > 0), xp.sum(weight > 0), weight.sum()
    marks = sorted_quantile(values, count, xp.array([0, 0.1, 0.5, 0.9, 1]))
    levels = xp.array([0.02, 0.5, 0.98])
    sizes = sorted_quantile(masked_sort(xp.abs(y), weight > 0), count, levels)
    # At the median, the first floor bends y as a square root does. Zeros and strays do no harm.
    floors = xp.maximum(xp.stack([sizes[1], sizes[1], sizes[0] / 30]), 1e-9 * sizes[1])
    floors = xp.where(floors > 0, floors, 1)
    has_one_sign = xp.sign(sorted_quantile(values, count, levels)[::2]).prod() >= 0
    n_transforms = xp.where(has_one_sign & (sizes[2] > 1.5 * sizes[0]), 3, 1)
    spans_decades = is_logarithmic(values - log_origin(values, count), count)
    handicap = 1 + ~spans_decades * _MIN_TRANSFORM_GAIN * n * n / (n + _PAIRS_FOR_TABLE)

    def transformed(number: Array) -> tuple[ResponseTransform, Sample, Array]:
        is_log, floor = number > 0, floors[number]
        least, low, centre, high, most = xp.where(is_log, xp.arcsinh(marks / floor), marks)
        spread = xp.where(high > low, high - low, most - least) / 2.5
        spread = xp.where(spread > 0, spread, xp.where(centre == 0, 1, xp.abs(centre)))
        transform = ResponseTransform(is_log, floor, centre, spread)
        value, slope = transform.forward(y)
        return transform, Sample(states, value, weight), slope

    breaks = find_breaks(axes, transformed(2 * spans_decades.astype(int))[1], lenient=True).breaks

    def attempt(number: Array) -> tuple[ResponseTransform, Trend, Array]:
        transform, sample, slope = transformed(number % n_transforms)
        is_smooth, has_steps = number < n_transforms, number < 2 * n_transforms
        basis = Basis(axes, xp.where(is_smooth, np.inf, breaks), has_steps)
        trend = fit_trend(basis, sample, transform.is_log & axes.is_log)
        z, scale = residuals(basis.design(states), sample.values, trend.weights)
        scale = scale * xp.exp(-slope)
        # Of two that fit alike, the one that is nearer Student's law leaves less for the table.
        loss = dot(weight, student_loss(z, trend.degrees) + xp.log(scale))
        loss += 0.9 * n / (n + _PAIRS_FOR_ENTROPY) * (n * entropy(z, scale, weight) - loss)
        # Student's likelihood has no bound where a trend can pass through most of the rows.
        unspent = xp.maximum(1 - (2 * trend.edf.sum() / n) ** 2, 1e-3)
        loss += _PENALTY_PER_EDF * trend.edf.sum() / unspent + handicap * transform.is_log
        per_break = xp.where(has_steps, _PENALTY_PER_STEP, _PENALTY_PER_BEND).astype(loss.dtype)
        return transform, trend, loss + per_break * xp.isfinite(basis.breaks).sum()

    n_attempts = n_transforms * (1 + xp.isfinite(breaks).any() * (1 + (n < _MAX_PAIRS_FOR_BENDS)))
    return xp.best_of(attempt, n_attempts)[:2]


def _extent(raw: Array, weight: Array, is_hard: Array, slack: Array) -> tuple[Array, ...]:
    """Return the centre and spread of the raw residuals, and a table's ends with their slack."""
    values, count = masked_sort(raw, weight > 0), xp.sum(weight > 0)
    levels = xp.array([0.16, 0.5, 0.84, 2e-4, 1 - 2e-4, _MAX_TAIL_SHARE, 1 - _MAX_TAIL_SHARE])
    marks = sorted_quantile(values, count, levels)
    centre, spread = marks[1], xp.maximum((marks[2] - marks[0]) / 2, 1e-3)
    sides = xp.array([-1, 1], raw.dtype)

    def bent(residual: Array) -> Array:
        return xp.arcsinh((residual - centre) / (spread * BEND))

    farthest = xp.maximum(_MAX_END, sides * bent(marks[5:]))
    # The fewer the pairs, the farther the law may go beyond them.
    soft = xp.maximum(xp.minimum(sides * bent(marks[3:5]), farthest), 0.5) + _MARGIN
    soft += 2 / xp.sqrt(xp.maximum(weight.sum(), 1))
    edges = xp.stack([xp.zeros_like(centre), is_hard[0].astype(raw.dtype)])
    ends = xp.where(is_hard, bent(edges), sides * soft)
    beyond = xp.abs(bent(edges + sides * slack) - bent(edges)) * (COLUMNS - 1) / xp.diff(ends)
    return centre, spread, ends, xp.where(is_hard, beyond, 0)
