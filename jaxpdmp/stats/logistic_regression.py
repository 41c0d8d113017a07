"""Online Bayesian logistic regression, with automatic relevance determination.

    P(success | x) = sigmoid(φ(x)·w),    w ~ N(0, the variances of `shrinkage`)

Earlier trials are kept as Laplace's approximation of their likelihood, so more can be added.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.jaxtools import xp
from jaxpdmp.stats import shrinkage
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.shrinkage import Prior

_STEPS = 24  # of Newton's method (heuristic)
_LATER_STEPS = 4  # the same, once earlier trials outnumber the new ones and so give a close start
_WARM_UP_STEPS = 6  # before any group of terms may be shrunk away (heuristic)
_STEP_LENGTHS = 2, 1, 0.3, 0.05  # of Newton's step, among which the best is taken


class LogisticFit(NamedTuple):
    """Weights, their prior variances, and the trials seen so far.

    Those are remembered by their log-likelihood, `linear_term`·w − w·`information`·w/2, so more can
    be added without keeping any.
    """

    weights: Array
    prior_variances: Array
    linear_term: Array
    information: Array
    n_trials: Array

    def covariance(self, prior: Prior) -> Array:
        """Return the covariance of the weights."""
        return shrinkage.newton_step(
            prior, self.prior_variances, self.weights, self.linear_term, self.information
        ).covariance


def empty_regression(prior: Prior, dtype: np.dtype) -> LogisticFit:
    """Return the regression of no trials."""
    zeros: Any = np.zeros(len(prior.group), dtype)
    ones: Any = np.ones(len(prior.is_unpenalized), dtype)
    return LogisticFit(zeros, ones, zeros, zeros[:, None] * zeros, zeros.sum())


def add_trials(
    prior: Prior, past: LogisticFit, design: Array, successes: Array, trials: Array
) -> LogisticFit:
    """Add so many `successes` among so many `trials` at each row of the design."""

    def expansion(weights: Array) -> tuple[Array, Array]:
        logits = dot(design, weights)
        probability, complement = xp.sigmoid(logits), xp.sigmoid(-logits)
        score = dot(successes * complement - (trials - successes) * probability, design)
        information = dot(design.T * (trials * probability * complement)[None], design)
        return score + past.linear_term - dot(
            past.information, weights
        ), information + past.information

    def improve(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, prior_variances = carry
        score, information = expansion(weights)
        flexible = prior.variances_for(information, xp.where(prior.is_curve, 30, 10))
        is_open = is_early & (count < _WARM_UP_STEPS)
        prior_variances = xp.where(is_open, xp.maximum(prior_variances, flexible), prior_variances)
        update = shrinkage.newton_step(prior, prior_variances, weights, score, information)

        def merit(length: Array) -> Array:
            moved = weights + length * update.step
            logits = dot(design, moved)
            losses = successes * xp.softplus(-logits) + (trials - successes) * xp.softplus(logits)
            slope = dot(past.information, moved - length * update.step / 2) - past.linear_term
            penalty = dot(prior.precision(prior_variances), moved**2) / 2
            return -losses.sum() - length * dot(slope, update.step) - penalty

        lengths = xp.array(_STEP_LENGTHS, weights.dtype)
        # Rounding must not decide between steps that gain the same.
        merits = xp.vmap(merit)(lengths) + 0.01 * (lengths == 1)
        weights = weights + lengths[xp.argmax(xp.nan_to_num(merits, nan=-np.inf))] * update.step
        return weights, shrinkage.update_variances(prior, weights, update, information)

    is_early = past.n_trials < 2 * trials.sum()
    n_steps = xp.where(is_early, _STEPS, _LATER_STEPS) * (trials.sum() > 0)
    weights, prior_variances = xp.fori_loop(
        0, n_steps, improve, (past.weights, past.prior_variances)
    )
    score, information = expansion(weights)
    linear_term = score + dot(information, weights)
    return LogisticFit(
        weights, prior_variances, linear_term, information, past.n_trials + trials.sum()
    )
