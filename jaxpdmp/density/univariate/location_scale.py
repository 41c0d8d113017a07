"""Robust location-scale regression, by Student's likelihood (Lange, Little and Taylor, 1989).

    y = m(x) + s(x) t,    m = φ(x)·w₀,    log s = φ(x)·w₁

It is fitted by Fisher scoring, with horseshoe priors on both sets of weights. The scale allows for
the posterior variance of both, as in variational Bayes, or it would collapse where m interpolates.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.density.univariate.basis import DECAY, Basis, basis_prior
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats import shrinkage
from jaxpdmp.stats.linalg import dot, weighted_gram
from jaxpdmp.stats.shrinkage import Prior

_MAX_STEPS = 31
_MIN_STEPS = 10
# The first steps fit m alone, by least squares. Else a narrow peak could pass for outliers, or for
# a stretch where s is large.
_MEAN_STEPS = 4
_ROUGH_STEPS = 7  # up to here s fits log|residual|, which reaches any scale at once
_DEGREES = np.array([2, 3, 4.5, 7, 12, 30, 200])  # of freedom of Student's law, to choose among
_CONSTANTS = np.array([math.lgamma((n + 1) / 2) - math.lgamma(n / 2) for n in _DEGREES])
# At 20 scales, an outlier has no further say in that choice (heuristic).
_MAX_SQUARED_RESIDUAL = 400
_MIN_LOG_SCALE = -14  # in spreads of the column: float32 resolves no less
_PRIOR_ROWS = 30  # that the nominal variance of the scale's score counts for (heuristic)


class Sample(NamedTuple):
    """States, one standardized column of `post`, and each row's `weight`: less if rows repeat."""

    states: Array
    values: Array
    weight: Array


class Trend(NamedTuple):
    """The weights of m and of log s, a row each, with their prior variances."""

    basis: Basis
    weights: Array
    prior_variances: Array
    edf: Array  # the degrees of freedom of each group of terms, in m and in log s
    degrees: Array  # those of Student's law
    leverage: Array  # of each row, on m
    log_scale_variance: Array  # in each row


def fit_trend(basis: Basis, sample: Sample, in_logs: Array) -> Trend:
    """Fit m and s. The lines of m are in the logarithm of the columns that are `in_logs`."""
    n, dtype = sample.weight.sum(), sample.values.dtype
    prior, design = basis_prior(len(in_logs)), basis.design(sample.states)
    scales, is_expected = basis.global_scales(in_logs, n)
    # Terms that could take over the work of a line start out nearly shrunk away. Curves in m start
    # out supple, since from a stiff start a fast turn would pass for noise.
    flexible = xp.stack([xp.clip(n / 30, 1, 16) ** DECAY, 0.01 * xp.ones_like(n)])[:, None]
    first = xp.where(prior.is_curve[None], flexible, xp.where(is_expected, 1e4, 0.01)).astype(dtype)

    weights, zeros = xp.zeros((2, len(prior.group)), dtype), xp.zeros_like(first)
    unknown = xp.zeros_like(sample.values)
    begun = Trend(basis, weights, zeros, zeros, xp.asarray(4.5, dtype), unknown, unknown)
    kept, places = xp.nonzero_columns(design)  # those of unused gaps and breaks are zero
    design = design[:, kept]
    improve = functools.partial(_improve, prior, design, kept, places, sample, first, scales)
    return shrinkage.iterate(improve, begun, _MIN_STEPS, _MAX_STEPS)


def student_loss(z: Array, degrees: Array) -> Array:
    """Return minus the log density of Student's law, with one of the `_DEGREES`."""
    constant = xp.sum(xp.where(degrees == _DEGREES.astype(z.dtype), _CONSTANTS.astype(z.dtype), 0))
    squares = xp.minimum(z**2, _MAX_SQUARED_RESIDUAL)
    return xp.log1p(squares / degrees) * (degrees + 1) / 2 + xp.log(degrees) / 2 - constant


def residuals(design: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return (y − m)/s, and s."""
    mean, log_scale = dot(weights, design.T)
    scale = xp.exp(xp.clip(log_scale, 2 * _MIN_LOG_SCALE, -2 * _MIN_LOG_SCALE))
    return xp.clip((values - mean) / scale, -1e9, 1e9), scale


def _improve(
    prior: Prior,
    design: Array,
    kept: slice,
    places: slice,
    sample: Sample,
    first: Array,
    global_scales: Array,
    count: Array,
    trend: Trend,
) -> tuple[Trend, Array]:
    """Take one step of Fisher's scoring in m and in log s, and tell its squared length per edf."""
    weight, leverage = sample.weight, trend.leverage
    share = weight / xp.maximum(weight.sum(), 1e-9)
    z, scale = residuals(design, sample.values, trend.weights[:, kept])
    # The overall scale is settled first, since it may be far off.
    unspent = xp.maximum(1 - dot(share, leverage), 0.1)
    widened = z * xp.exp(trend.log_scale_variance) / xp.sqrt(unspent)
    degrees, factor = _shape_and_scale(widened, share)
    factor = xp.maximum(factor, xp.exp(_MIN_LOG_SCALE - trend.weights[1, 0]))
    z, widened, scale = z / factor, widened / factor, scale * factor
    row, term = np.indices(trend.weights.shape)
    weights = trend.weights + xp.where((row == 1) & (term == 0), xp.log(factor), 0)

    tempered = 1 / (1 + sample.values**2 / _MAX_SQUARED_RESIDUAL)  # which spares only wild values
    robust_weights = xp.where(count < _MEAN_STEPS, tempered, (degrees + 1) / (degrees + widened**2))
    rough, is_rough = xp.log(xp.clip(xp.abs(widened), 0.03, 100)), count < _ROUGH_STEPS
    smooth = robust_weights * widened**2 * unspent + leverage - 1
    of_scale = xp.where(is_rough, rough - dot(share, rough), smooth) * (count >= _MEAN_STEPS)
    slope, left = xp.where(is_rough, 1, 2 * degrees / (degrees + 3)), (1 - leverage) ** 2
    # Dividing by the score's own variance keeps the prior's penalties right under any law.
    variance = (dot(weight, of_scale**2) + _PRIOR_ROWS * slope) / (dot(weight, left) + _PRIOR_ROWS)
    efficiency = slope / xp.maximum(variance, 0.25)
    scores = xp.stack([robust_weights * z / scale, efficiency * of_scale]) * weight[None]
    curvatures = xp.stack([robust_weights / scale**2, efficiency * slope * xp.maximum(left, 0.1)])
    curvatures, is_begun = curvatures * weight[None], count > np.array([0, _MEAN_STEPS], np.int32)

    def advance(row: Array) -> tuple[Array, ...]:
        terms, information = weights[row], weighted_gram(design, curvatures[row])[places][:, places]
        variances = prior.variances_for(information, first[row])
        variances = xp.where(is_begun[row], trend.prior_variances[row], variances)
        score = dot(scores[row], design)[places]
        update = shrinkage.newton_step(prior, variances, terms, score, information)
        terms = terms + update.step
        variances = shrinkage.average_variances(
            prior, variances, terms, update, information, global_scales[row]
        )
        root = update.root[kept][:, kept]
        return terms, variances, update.edf, xp.sum(dot(design, root.T) ** 2, axis=1)

    weights, prior_variances, edf, (of_mean, of_log_scale) = xp.vmap(advance)(xp.arange(2))
    per_row = xp.minimum(xp.stack([curvatures[0] * of_mean, of_log_scale * is_begun[1]]), 1)
    length = xp.sum(curvatures * dot((weights - trend.weights)[:, kept], design.T) ** 2)
    return Trend(trend.basis, weights, prior_variances, edf, degrees, *per_row), length / edf.sum()


def _shape_and_scale(z: Array, share: Array) -> tuple[Array, Array]:
    """Return the degrees of freedom and the scale of the Student's law that fits best."""
    degrees = xp.asarray(_DEGREES, z.dtype)[:, None]
    typical = xp.exp(dot(share, xp.log(xp.maximum(z**2, 1e-30))) + 1.1)
    squares = xp.minimum(z**2 / typical, _MAX_SQUARED_RESIDUAL)[None]

    def rescale(_: Array, variance: Array) -> Array:
        return dot((degrees + 1) * squares / (degrees + squares / variance), share)[:, None]

    variance = xp.fori_loop(0, 4, rescale, xp.ones_like(degrees))
    fits = _CONSTANTS.astype(z.dtype) - xp.log(degrees * variance)[:, 0] / 2
    fits -= dot((degrees + 1) / 2 * xp.log1p(squares / (degrees * variance)), share)
    best = xp.argmax(fits)
    return degrees[best, 0], xp.sqrt(typical * variance[best, 0])
