"""Fisher scoring for a varying-coefficient model of a table's rows (Hastie and Tibshirani, 1993).

Each row is multinomial, with parameters θ(row) = Σ ψᵢ(row) βᵢ that change smoothly across the rows.
A step is (I + prior precision)⁻¹ × the penalized score, where I is Fisher's information in β.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.jaxtools import xp
from jaxpdmp.stats import shrinkage
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.shrinkage import Prior

_MIN_STEPS = 8  # so that the warm-up is past
_MAX_STEPS = 30
_LAST_PRIOR_STEP = 20  # then the prior is held, since in heavy tails it and the terms can cycle
_WARM_UP_STEPS = 4  # before any group of terms may be shrunk away (heuristic)
_STEP_LENGTHS = 1, 0.3, 0.05  # of Fisher's step, among which the best is taken, if it gains
_GLOBAL_SCALE = 2  # of the horseshoe prior, times √N (heuristic)


class VaryingCoefficientModel(NamedTuple):
    """Laws over a table's columns, with parameters `across @ terms` in each row."""

    log_weights: Callable[[Array], Array]  # by row and node, up to a constant in each row
    gradients: Callable[[Array], Array]  # of those, by row, parameter and node
    across: Array
    prior: Prior
    is_expected: Array | bool = False  # by group, whether it is likely to matter


class ParametricFit(NamedTuple):
    """Each row's probabilities, with their log-likelihood and degrees of freedom."""

    probabilities: Array
    log_likelihood: Array
    edf: Array
    settled: Array


class _Iterate(NamedTuple):
    terms: Array
    log_probabilities: Array
    prior_variances: Array
    covariance: Array
    gain: Array  # of the last step
    edf: Array


def fit_varying_coefficients(
    model: VaryingCoefficientModel, counts: Array, start: Array
) -> ParametricFit:
    """Maximize the posterior from `start` by Fisher scoring."""
    prior, across = model.prior, model.across
    in_row, shape = counts.sum(axis=1), (across.shape[1], len(start))
    scales = _GLOBAL_SCALE / xp.sqrt(xp.maximum(in_row.sum(), 1))
    scales = xp.where(prior.is_unpenalized | model.is_expected, shrinkage.EXPECTED_SCALE, scales)

    def log_probabilities(terms: Array) -> Array:
        logs = model.log_weights(dot(across, terms.reshape(shape)))
        logs = logs - logs.max(axis=1, keepdims=True)  # which saves digits
        return logs - xp.log(xp.exp(logs).sum(axis=1, keepdims=True))

    def improve(count: Array, now: _Iterate) -> tuple[_Iterate, Array]:
        terms, prior_variances, before = now.terms, now.prior_variances, now.log_probabilities
        probabilities = xp.exp(before)
        slopes = model.gradients(dot(across, terms.reshape(shape)))
        slopes = slopes - dot(slopes, probabilities[..., None])
        score = dot(across.T, dot(slopes, counts[..., None])[..., 0]).ravel()
        by_row = dot(slopes * (in_row[:, None] * probabilities)[:, None], slopes.mT)
        pairs = (across[:, :, None] * across[:, None]).reshape(len(across), -1)
        information = dot(pairs.T, by_row.reshape(len(across), -1))
        information = information.reshape(shape[0], shape[0], shape[1], -1).swapaxes(1, 2)
        information = information.reshape(len(terms), -1)
        prior_variances = xp.where(
            count < _WARM_UP_STEPS, prior.variances_for(information, 3.0**count), prior_variances
        )
        update = shrinkage.newton_step(prior, prior_variances, terms, score, information)

        def attempt(length: Array) -> tuple[Array, Array]:
            step = length * update.step
            penalty = dot(prior.precision(prior_variances), step * (terms + step / 2))
            after = log_probabilities(terms + step)
            return xp.sum(counts * (after - before)) - penalty, after

        lengths = xp.array(_STEP_LENGTHS, terms.dtype)
        gains, afters = xp.vmap(attempt)(lengths)
        gains = xp.nan_to_num(gains, nan=-np.inf)
        best, is_better = xp.argmax(gains), gains.max() >= 0
        terms = xp.where(is_better, terms + lengths[best] * update.step, terms)
        averaged = shrinkage.average_variances(
            prior, prior_variances, terms, update, information, scales
        )
        after = _Iterate(
            terms,
            xp.where(is_better, afters[best], before),
            xp.where(count < _LAST_PRIOR_STEP, averaged, prior_variances),
            update.covariance,
            xp.maximum(gains.max(), 0),
            update.edf.sum(),
        )
        return after, dot(update.step, dot(information, update.step))

    terms, zero = xp.pad(start, (0, (shape[0] - 1) * shape[1])), xp.zeros((), counts.dtype)
    prior_variances = xp.ones_like(terms[: len(prior.is_unpenalized)])
    covariance = 0 * xp.outer(terms, terms)
    begun = _Iterate(terms, log_probabilities(terms), prior_variances, covariance, zero, zero)
    fitted = shrinkage.iterate(improve, begun, _MIN_STEPS, _MAX_STEPS)
    probabilities = xp.exp(fitted.log_probabilities)
    settled = fitted.gain < 1 + 1e-4 * in_row.sum()
    return ParametricFit(
        probabilities, xp.sum(counts * fitted.log_probabilities), fitted.edf, settled
    )
