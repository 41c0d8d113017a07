"""Shrinkage of a regression's terms w, by a Gaussian prior with one variance for each group g.

Newton's steps in w alternate with updates of the variances. `average_variances` averages over a
horseshoe prior (Carvalho, Polson and Scott, 2010), which predicts well from few rows.
`update_variances` selects, by automatic relevance determination (MacKay, 1992; Tipping, 2001):

    variance(g) = Σ w² / (penalty × edf(g)),    edf(g) = trace over g of (covariance × information),

where edf is the effective degrees of freedom. MacKay's penalty is one. Ours is higher, so that a
group that explains little more than noise would is shrunk away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.base.pytree import T
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats.linalg import dot

_MIN_EDF = 1e-3  # what a useless group keeps, so that its variance can grow again (heuristic)
_JITTER_ULPS = 16  # times √terms, on the diagonal: rounding must not make it indefinite
# For a group's first degree of freedom: χ² with one passes 7 about one time in a hundred.
_FIRST_PENALTY = 7
_LATER_PENALTY = 1.3  # for each of many, where χ²/edf is near one (heuristic)
_MAX_SETTLED_LENGTH = 0.01  # a tenth of a standard error, squared
EXPECTED_SCALE = 1.5  # the global scale of a term that is likely to matter (heuristic)
# Of the factors by which a variance may differ from its present value, and their quadrature.
_LOG_FACTORS = np.sinh(np.linspace(-3.5, 3.5, 41))
_LOG_WIDTHS = np.log(np.gradient(_LOG_FACTORS))


class Prior(NamedTuple):
    """Term i has the variance `shape[i]` times the prior variance of its `group`.

    A group that `is_unpenalized` is never shrunk.
    """

    group: np.ndarray
    shape: np.ndarray
    is_unpenalized: np.ndarray

    @property
    def is_curve(self) -> np.ndarray:
        """Whether each group has several terms."""
        return np.bincount(self.group) > 1

    @property
    def members(self) -> np.ndarray:
        """By group and term, whether the term is in the group."""
        return self.group[None] == np.arange(len(self.is_unpenalized))[:, None]

    def total(self, values: Array) -> Array:
        """Add up values by group."""
        return xp.sum(xp.where(self.members, values[None], 0), axis=1)

    def precision(self, prior_variances: Array) -> Array:
        return 1 / (prior_variances[self.group] * self.shape.astype(prior_variances.dtype))

    def variances_for(self, information: Array, edf: Array | float) -> Array:
        """Return the prior variances that leave each group about `edf` degrees of freedom."""
        total = self.total(xp.diag(information) * self.shape.astype(information.dtype))
        edf = xp.where(self.is_unpenalized, 1e9, edf).astype(total.dtype)
        return xp.where(total > 1e-20, edf / xp.maximum(total, 1e-20), 1)


class NewtonStep(NamedTuple):
    """Newton's step, the posterior's covariance, and each group's degrees of freedom."""

    step: Array
    covariance: Array
    root: Array  # whose transpose times itself is the covariance
    edf: Array


def iterate(improve: Callable[[Array, T], tuple[T, Array]], begun: T, least: int, most: int) -> T:
    """Take numbered steps, each of which tells its squared length in standard errors.

    They end once one that follows the first `least` is negligible, or after the `most`.
    """

    def step(carry: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
        count, now, _ = carry
        after, length = improve(count, now)
        return count + 1, after, (count < least) | (length > _MAX_SETTLED_LENGTH)

    start = xp.zeros((), np.int32), begun, xp.ones((), bool)
    return xp.while_loop(lambda carry: carry[2] & (carry[0] < most), step, start)[1]


def newton_step(
    prior: Prior, prior_variances: Array, terms: Array, score: Array, information: Array
) -> NewtonStep:
    """Return the step from `terms`, given the log-likelihood's gradient and negative Hessian."""
    precision, identity = prior.precision(prior_variances), xp.eye(len(terms), dtype=terms.dtype)
    unit = (xp.diag(information) + precision) ** -0.5
    scaled = (information + xp.diag(precision)) * unit[:, None] * unit[None]
    damping = _JITTER_ULPS * len(terms) ** 0.5 * max(float(xp.finfo(terms.dtype).eps), 1e-9)
    root = xp.nan_to_num(xp.inverse_cholesky(scaled + damping * identity)) * unit[None]
    covariance = dot(root.T, root)
    edf = prior.total(xp.sum(covariance * information, axis=1))
    return NewtonStep(dot(covariance, score - precision * terms), covariance, root, edf)


def update_variances(
    prior: Prior,
    terms: Array,
    update: NewtonStep,
    information: Array,
    penalties: np.ndarray | int = 1,
) -> Array:
    """Return the prior variances that these terms call for, under each group's penalty."""
    size = prior.total(terms**2 / prior.shape.astype(terms.dtype))
    edf = xp.maximum(update.edf, 1e-9)
    cost = edf * (_LATER_PENALTY + (_FIRST_PENALTY - _LATER_PENALTY) / (1 + edf**2))
    return xp.maximum(size / (penalties * cost), prior.variances_for(information, _MIN_EDF))


def average_variances(
    prior: Prior,
    prior_variances: Array,
    terms: Array,
    update: NewtonStep,
    information: Array,
    global_scales: Array,
) -> Array:
    """Return prior variances that shrink each group as a horseshoe prior would on average.

    Given the other terms, term k has an estimate with the z-score zₖ ~ N(0, 1 + λₖ), where λₖ is
    its prior variance over that of the estimate. A group's √Σλₖ is half-Cauchy, with that group's
    entry of `global_scales`. The result has the posterior mean of the degrees of freedom, so no
    group is ever all in or all out.
    """
    dtype, precision = terms.dtype, prior.precision(prior_variances)
    lost = xp.maximum(xp.diag(update.covariance) * precision, 1e-15)
    kept = xp.maximum(xp.sum(update.covariance * information, axis=1), 1e-9)
    squared_scores = terms**2 * precision / (lost * kept)
    logs = _LOG_FACTORS.astype(dtype)
    ratios = (kept / lost)[:, None] * xp.exp(logs)[None]
    deviance, edf, rest, size = (
        dot(xp.asarray(prior.members, dtype), values)
        for values in (
            xp.log1p(ratios) + squared_scores[:, None] / (1 + ratios),
            ratios / (1 + ratios),
            1 / (1 + ratios),
            ratios,
        )
    )
    size = size / global_scales[:, None] ** 2
    posterior = (xp.log(size) - deviance) / 2 - xp.log1p(size) + _LOG_WIDTHS.astype(dtype)[None]
    posterior = xp.exp(posterior - posterior.max(axis=1, keepdims=True))
    # The log odds of the degrees of freedom rise with the factor, and lose no digits at either end.
    wanted = xp.log(xp.sum(posterior * edf, axis=1) / xp.sum(posterior * rest, axis=1))
    odds = xp.log(edf / rest)
    passed = xp.clip((wanted[:, None] - odds[:, :-1]) / xp.diff(odds, axis=1), 0, 1)
    # Half a step, or two groups that can stand in for each other would both leave and come back.
    moved = prior_variances * xp.exp((logs[0] + dot(passed, xp.diff(logs))) / 2)
    least, most = (prior.variances_for(information, edf) for edf in (_MIN_EDF / 10, 1e18))
    return xp.clip(xp.nan_to_num(moved), least, most)


def make_prior(labels: np.ndarray, shape: np.ndarray, is_unpenalized: np.ndarray) -> Prior:
    """Group terms by their labels. All three arguments have an entry a term."""
    _, first, group = np.unique(labels.ravel(), return_index=True, return_inverse=True)
    # JAX remembers how it converted an array, so a kept one must suit float32 and float64 alike.
    return Prior(group.astype(np.int32), shape.ravel(), is_unpenalized.ravel()[first])
