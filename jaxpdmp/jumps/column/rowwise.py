"""Fit a law to each row of a table, with parameters that change smoothly across the rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.tuning import relevance
from jaxpdmp.tuning.relevance import Prior, dot

_STEPS = 30
_OPEN_STEPS = 4  # before any group of terms may be shrunk away
_LENGTHS = 1, 0.3, 0.05, 0  # of Fisher's step, among which the best is taken


class Family(NamedTuple):
    """Laws over a table's columns, with parameters `across @ terms` in each row."""

    log_weights: Callable[[Array], Array]  # of one row's nodes, up to a constant
    gradients: Callable[[Array], Array]  # of those in the parameters, a row a node
    across: Array
    prior: Prior


class Guess(NamedTuple):
    """Each row's probabilities, with their log-likelihood and degrees of freedom."""

    chances: Array
    log_likelihood: Array
    freedom: Array
    settled: Array


def fit_rows(family: Family, counts: Array, start: Array) -> Guess:
    """Climb from the parameters `start` by Fisher's scoring. Derivatives hold the prior fixed."""
    prior, across, fixed = family.prior, family.across, lax.stop_gradient(counts)
    in_row, shape = fixed.sum(axis=1), (across.shape[1], len(start))

    def log_chances(terms: Array) -> Array:
        return jax.nn.log_softmax(jax.vmap(family.log_weights)(dot(across, terms.reshape(shape))))

    def gradients(terms: Array, chances: Array) -> Array:
        raw = jax.vmap(family.gradients)(dot(across, terms.reshape(shape)))
        return raw - dot(chances[:, None], raw)

    def score(counts: Array, gradients: Array) -> Array:
        return dot(across.T, dot(counts[:, None], gradients)[:, 0]).ravel()

    def improve(carry: tuple[Array, ...], count: Array) -> tuple[tuple[Array, ...], tuple]:
        terms, amplitudes, _ = carry
        before = log_chances(terms)
        chances = jnp.exp(before)
        slopes = gradients(terms, chances)
        by_row = dot(slopes.mT * (in_row[:, None] * chances)[:, None], slopes)
        pairs = (across[:, :, None] * across[:, None]).reshape(len(across), -1)
        information = dot(pairs.T, by_row.reshape(len(across), -1))
        information = information.reshape(shape[0], shape[0], shape[1], -1).swapaxes(1, 2)
        information = information.reshape(len(terms), -1)
        amplitudes = jnp.where(
            count < _OPEN_STEPS, prior.amplitudes(information, 3.0**count), amplitudes
        )
        update = relevance.newton(prior, amplitudes, terms, score(fixed, slopes), information)

        def gain(length: Array) -> Array:
            step = length * update.step
            penalty = dot(prior.precision(amplitudes), step * (terms + step / 2))
            return jnp.sum(fixed * (log_chances(terms + step) - before)) - penalty

        lengths = jnp.array(_LENGTHS, terms.dtype)
        gains = jnp.nan_to_num(jnp.append(jax.vmap(gain)(lengths[:-1]), 0), nan=-jnp.inf)
        terms += jnp.nan_to_num(lengths[jnp.argmax(gains)] * update.step)
        amplitudes = relevance.relearn(prior, terms, update, information)
        return (terms, amplitudes, update.covariance), (gains.max(), update.freedom.sum())

    terms = jnp.zeros(shape, counts.dtype).at[0].set(start).ravel()
    begun: tuple[Array, ...] = (
        terms,
        jnp.ones_like(terms[: len(prior.is_free)]),
        jnp.zeros_like(jnp.outer(terms, terms)),
    )
    (terms, _, covariance), (gains, freedom) = lax.scan(improve, begun, jnp.arange(_STEPS))
    found = log_chances(terms)
    # This adds nothing but the derivative in the counts.
    slopes = gradients(terms, jnp.exp(found))
    shift = dot(across, dot(covariance, score(counts - fixed, slopes)).reshape(shape))
    chances = jnp.exp(found) * (1 + dot(slopes, shift[:, :, None])[..., 0])
    return Guess(chances, jnp.sum(fixed * found), freedom[-1], gains[-1] < 1 + 1e-4 * in_row.sum())
