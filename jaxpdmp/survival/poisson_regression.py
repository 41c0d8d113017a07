"""The parametric start of the hazard: a piecewise exponential model, fitted by Poisson regression.

    events(z, t) ~ Poisson(exposure × exp(f(t) + Σ gᵢ(z) hᵢ(t)))

f may step at any bin. All terms are shrunk by automatic relevance determination.
"""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpdmp.jaxtools import xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.stats import shrinkage
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.logistic_regression import add_trials, empty_regression
from jaxpdmp.stats.shrinkage import Prior, make_prior
from jaxpdmp.survival.event_counts import Bins, RiskCounts
from jaxpdmp.survival.warped_lattice import WarpedLattice

_STEPS = 48  # of Newton's method (heuristic)
_WARM_UP_STEPS = 6  # before any group of terms may be shrunk away (heuristic)
_STEPS_PER_RESTART = 8  # after which those that were get another try (heuristic)
_COSINES_OF_START = {1: 16, 2: 8, 3: 4, 4: 3}  # on each axis, by d
_COSINES_ALONE = 24  # of time, in f
_COSINES_IN_PRODUCTS = 6  # of time, in each h
_FAILURES_A_JUMP = 1000
_DECAY = 5  # the prior's variance falls like this power of the frequency
_BREAK_PENALTY = 2.5  # times the usual, since a step is tried at every bin (heuristic)
_STEP_LENGTHS = 1, 0.4, 0.1, 0.01, 0  # of Newton's step, among which the best is taken
# Of expected to observed jumps, beyond which curvature is no guide (heuristic).
_MAX_EXPECTED_RATIO = 4


class Terms(NamedTuple):
    """Functions, a column each, with the group and the frequency of each."""

    values: Array
    groups: np.ndarray
    frequencies: np.ndarray


def _terms(singles: list[Array], curves: list[tuple[Array, int]], weight: Array) -> Terms:
    """Return single terms and cosines along some places, all centred by a weight."""
    cosines = [
        xp.cos(np.pi * xp.outer(at, xp.arange(1, n + 1, dtype=at.dtype))) for at, n in curves
    ]
    values = xp.column_stack([*singles, *cosines])
    sizes = [1] * len(singles) + [n for _, n in curves]
    values -= dot(weight / xp.maximum(weight.sum(), 1e-9), values)[None]
    frequencies = np.concatenate([np.arange(1.0, size + 1) for size in sizes])
    return Terms(values, np.repeat(np.arange(len(sizes)), sizes), frequencies)


def _with_one(terms: Terms) -> Terms:
    values = xp.pad(terms.values, ((0, 0), (1, 0)), constant_values=1)
    return Terms(values, np.append(0, terms.groups + 1), np.append(1, terms.frequencies))


def _of_start(nodes: WarpedLattice, weight: Array) -> Terms:
    states, lattice = nodes.states(), nodes.lattice
    lines = (states - nodes.centre[None]) / nodes.spread[None]
    ratios = states / xp.where(nodes.centre == 0, 1, nodes.centre)[None]
    logs = xp.where((ratios > 0).all(axis=0)[None], xp.log(xp.maximum(ratios, 1e-30)), 0)
    products = [a * b for a, b in itertools.combinations(lines.T, 2)]
    places = (lattice.nodes - lattice.low[None]) / (lattice.high - lattice.low)[None]
    count = _COSINES_OF_START[states.shape[1]]
    return _terms([*lines.T, *logs.T, *products], [(at, count) for at in places.T], weight)


def _of_time(binning: Bins, weight: Array, n_cosines: int, tail: float) -> Terms:
    """Lines in t and in its logarithm level off where only a share `tail` of the jumps is left."""
    middles, below = (binning.edges[1:] + binning.edges[:-1]) / 2, xp.cumsum(weight)
    median, late = middles[xp.searchsorted(below, xp.array([0.5, 1 - tail]) * below[-1])]
    time = xp.minimum(middles, 2 * late) / median
    singles = [xp.log(xp.maximum(time, 1e-20)), time * median / late]
    return _terms(singles, [(binning.places, n_cosines)], weight)


def fit_atom_probabilities(nodes: WarpedLattice, risks: RiskCounts) -> Array:
    """Return each atom's probability at each node."""
    terms = _with_one(_of_start(nodes, risks.atom_trials[:, 0]))
    prior = make_prior(terms.groups, terms.frequencies**-_DECAY, terms.groups == 0)

    def probabilities(counts: tuple[Array, Array]) -> Array:
        successes, trials = counts
        is_mixed = (successes.sum() > 0) & (trials.sum() - successes.sum() > 0.5)
        begun = jax.tree.map(xp.asarray, empty_regression(prior, successes.dtype))
        logit = add_trials(prior, begun, terms.values, successes * is_mixed, trials * is_mixed)
        return xp.where(is_mixed, xp.sigmoid(dot(terms.values, logit.weights)), successes.sum() > 0)

    return xp.map(probabilities, (risks.atom_events.T, risks.atom_trials.T)).T


@numpy_or_jit
def fit_parametric_rate(nodes: WarpedLattice, events: Array, exposure: Array) -> Array:
    """Return the log rate at each node, from the jumps and the time spent there."""
    terms = _with_one(_of_start(nodes, events))
    prior = make_prior(terms.groups, terms.frequencies**-_DECAY, terms.groups == 0)
    # A logistic regression with very many failures is Poisson's.
    overall = (events.sum() + 1e-9) / (exposure.sum() + 1e-30)
    failures = _FAILURES_A_JUMP * overall * exposure
    begun = jax.tree.map(xp.asarray, empty_regression(prior, events.dtype))
    first = xp.where(terms.groups == 0, -math.log(_FAILURES_A_JUMP), begun.weights)
    found = add_trials(
        prior, begun._replace(weights=first), terms.values, events, events + failures
    )
    return dot(terms.values, found.weights - first) + xp.log(overall)


def _prior(
    alone: Terms, n_breaks: int, of_start: Terms, of_time: Terms
) -> tuple[Prior, np.ndarray]:
    """Return the prior, and which of its groups are breaks."""
    first_break = alone.groups.max() + 1
    products = of_start.groups[:, None] * (of_time.groups.max() + 1) + of_time.groups[None]
    labels = [
        alone.groups,
        first_break + np.arange(n_breaks),
        first_break + n_breaks + products.ravel(),
    ]
    frequencies = np.hypot(of_start.frequencies[:, None], of_time.frequencies[None]).ravel()
    shape = np.concatenate([alone.frequencies, np.ones(n_breaks), frequencies]) ** -_DECAY
    prior = make_prior(groups := np.concatenate(labels), shape, groups == 0)
    return prior, np.isin(np.arange(len(prior.is_unpenalized)), labels[1])


def fit_parametric_hazard(binning: Bins, events: Array, exposure: Array) -> tuple[Array, Array]:
    """Return the log hazard by node and bin, and whether its fit converged."""
    in_bin, n_bins, dtype = events.sum(axis=0), events.shape[1], events.dtype
    alone = _with_one(_of_time(binning, in_bin, _COSINES_ALONE, 1e-3))
    of_start = _of_start(binning.nodes, events.sum(axis=1))
    of_time = _with_one(_of_time(binning, in_bin, _COSINES_IN_PRODUCTS, 5e-3))
    breaks = xp.tri(n_bins, n_bins - 1, -1, dtype)
    pooled = xp.column_stack(
        [alone.values, breaks - dot(in_bin / (in_bin.sum() + 1e-9), breaks)[None]]
    )
    prior, is_break = _prior(alone, n_bins - 1, of_start, of_time)
    z, t, n_pooled = of_start.values, of_time.values, pooled.shape[1]
    # The starting value is the rate of the bins that hold the jumps, which no wild wait affects.
    log_exposure = xp.where(exposure > 0, xp.log(xp.maximum(exposure, 1e-37)), -1e4)
    per_jump = (exposure.sum(axis=0) + 1e-37) / xp.maximum(in_bin, 1)
    usual = -dot(in_bin + 1e-9, xp.log(per_jump)) / xp.sum(in_bin + 1e-9)

    def log_rate(weights: Array) -> Array:
        products = dot(dot(z, weights[n_pooled:].reshape(z.shape[1], -1)), t.T)
        return dot(pooled, weights[:n_pooled])[None] + products

    def information_of(curvature: Array) -> Array:
        by_node = dot(curvature, (t[:, :, None] * t[:, None]).reshape(n_bins, -1))
        inner = dot((z[:, :, None] * z[:, None]).reshape(len(z), -1).T, by_node)
        inner = inner.reshape(z.shape[1], z.shape[1], t.shape[1], -1).swapaxes(1, 2)
        across = dot(pooled.T, (dot(curvature.T, z)[:, :, None] * t[:, None]).reshape(n_bins, -1))
        own = dot(pooled.T * curvature.sum(axis=0)[None], pooled)
        return xp.block([[own, across], [across.T, inner.reshape(across.shape[1], -1)]])

    def expected_at(logs: Array) -> _Expected:
        return _expected(logs + usual + log_exposure, in_bin)

    def improve(carry: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], Array]:
        weights, prior_variances = carry
        expected = expected_at(logs := log_rate(weights))
        misses = events - expected.slopes
        score = xp.append(dot(misses.sum(axis=0), pooled), dot(dot(z.T, misses), t))
        information = information_of(expected.curvatures)
        flexible = xp.where(is_break, 0.01, xp.where(prior.is_curve, 100, 3))
        is_open = count < _WARM_UP_STEPS
        is_revived = (count % _STEPS_PER_RESTART == 0) & (count < _STEPS - _STEPS_PER_RESTART)
        least = prior.variances_for(information, xp.where(is_open, flexible, 0.01))
        prior_variances = xp.where(
            is_open | is_revived, xp.maximum(prior_variances, least), prior_variances
        )
        update = shrinkage.newton_step(prior, prior_variances, weights, score, information)
        change = log_rate(update.step)

        def gain(length: Array) -> Array:
            step = length * update.step
            penalty = dot(prior.precision(prior_variances), step * (weights + step / 2))
            growth = expected_at(logs + length * change).total - expected.total
            return length * xp.sum(events * change) - growth.sum() - penalty

        lengths = xp.array(_STEP_LENGTHS, dtype)
        gains = xp.nan_to_num(xp.vmap(gain)(lengths), nan=-np.inf)
        weights = weights + xp.nan_to_num(lengths[xp.argmax(gains)] * update.step)
        penalties = np.where(is_break, _BREAK_PENALTY, 1).astype(dtype)
        return (
            weights,
            shrinkage.update_variances(prior, weights, update, information, penalties),
        ), gains.max()

    begun = xp.zeros(len(prior.group), dtype), xp.zeros(len(prior.is_unpenalized), dtype)
    (weights, _), gains = xp.scan(improve, begun, xp.arange(_STEPS))
    return log_rate(weights) + usual, xp.abs(gains[-1]) < 2 + 1e-3 * in_bin.sum()


class _Expected(NamedTuple):
    """The jumps that a hazard leads one to expect, as a loss with its gradient and curvature."""

    total: Array
    slopes: Array
    curvatures: Array


def _expected(logs: Array, in_bin: Array) -> _Expected:
    """Exponentiate, by node and bin; but where a bin is far off, go on as a parabola.

    A wild wait is at risk for ages, and would else outweigh all others until it had been fitted.
    """
    total = xp.logsumexp(logs, axis=0)
    shares, limit = xp.exp(logs - total[None]), xp.log(_MAX_EXPECTED_RATIO * (in_bin + 1))
    near, beyond = xp.exp(xp.minimum(total, limit)), xp.maximum(total - limit, 0)
    curvature = xp.maximum(near, (in_bin - _MAX_EXPECTED_RATIO) / _MAX_EXPECTED_RATIO)
    slope = near * (1 + beyond)
    return _Expected(slope + near * beyond**2 / 2, shares * slope[None], shares * curvature[None])
