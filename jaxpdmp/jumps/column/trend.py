"""A robust trend m(x) and scale s(x) of one column of `post`, by Student's likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxpdmp.jumps.column.basis import DECAY, Basis, basis_prior
from jaxpdmp.tuning import relevance
from jaxpdmp.tuning.relevance import Prior, dot

_STEPS = 28
_REVIVALS = 7  # steps, after which terms that were shrunk away get another chance
_ROUGH_STEPS = 4  # the first steps fit log|residual|, which reaches any scale at once
_DEGREES = np.array([2, 3, 4.5, 7, 12, 30, 200])  # of freedom of Student's law, to choose among
_WILD = 400  # squared scales: beyond this a residual has no further say in that choice
_FINEST = -14  # the least log scale, in spreads of the column: float32 resolves no less


class Sample(NamedTuple):
    """States, one standardised column of `post`, and each row's `weight`: less if rows repeat."""

    states: Array
    values: Array
    weight: Array


class Trend(NamedTuple):
    """The weights of m and of log s, a row each, with their prior's amplitudes."""

    basis: Basis
    weights: Array
    amplitudes: Array
    freedom: Array  # the degrees of freedom of each group of terms, in m and in log s
    degrees: Array  # those of Student's law


def design_of(basis: Basis, states: Array) -> Array:
    """Return the terms of the basis, a row a state."""
    return jax.vmap(lambda x: basis.row(x))(states)


def information_of(design: Array, weight: Array) -> Array:
    """Return the weighted Gram matrix."""
    return dot(design.T * weight[None], design)


def fit_trend(basis: Basis, sample: Sample, in_logs: Array) -> Trend:
    """Fit m and s. If the values are `in_logs`, a line in the logarithm of x is the first guess."""
    n_columns, dtype, axes = sample.states.shape[1], sample.values.dtype, basis.axes
    prior, design = basis_prior(n_columns), design_of(basis, sample.states)
    # Terms that could take over the work of a line start out nearly shrunk away. Curves in m start
    # out supple, since from a stiff start a fast turn would pass for noise.
    as_log, lines = in_logs & axes.is_log, slice(1, 1 + 2 * n_columns)
    first = jnp.full((2, len(prior.is_free)), 0.01, dtype)
    first = first.at[0, lines].set(jnp.where(jnp.append(~as_log, as_log), 1e4, 0.01))
    first = first.at[1, 1 + n_columns : lines.stop].set(jnp.where(axes.is_log, 1e4, 0.01))
    first = first.at[0, 1 + 3 * n_columns :].set(1e4)
    is_curve = prior.is_curve
    first = first.at[0].set(
        jnp.where(is_curve, jnp.clip(sample.weight.sum() / 30, 1, 16) ** DECAY, first[0])
    )

    weights, zeros = jnp.zeros((2, len(prior.group)), dtype), jnp.zeros_like(first)
    begun = Trend(basis, weights, zeros, zeros, jnp.asarray(4.5, dtype))
    return lax.fori_loop(
        0, _STEPS, lambda i, now: _improve(prior, design, sample, now, i, first), begun
    )


def residuals(design: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return (y − m)/s, and s."""
    mean, log_scale = dot(weights, design.T)
    scale = jnp.exp(jnp.clip(log_scale, 2 * _FINEST, -2 * _FINEST))
    return jnp.clip((values - mean) / scale, -1e9, 1e9), scale


def _pull(residual: Array, degrees: Array) -> Array:
    """Return the weight that Student's law gives each residual."""
    return (degrees + 1) / (degrees + residual**2)


def _improve(
    prior: Prior, design: Array, sample: Sample, trend: Trend, count: Array, first: Array
) -> Trend:
    """Take one step of Fisher's scoring in m and in log s."""
    weight = sample.weight
    share = weight / jnp.maximum(weight.sum(), 1e-9)
    z, scale = residuals(design, sample.values, trend.weights)
    # The overall scale is settled first, since it may be far off.
    degrees, factor = _shape_and_scale(z, share)
    factor = jnp.maximum(factor, jnp.exp(_FINEST - trend.weights[1, 0]))
    z, scale = z / factor, scale * factor
    weights = trend.weights.at[1, 0].add(jnp.log(factor))

    pull = _pull(z, degrees)
    rough = jnp.log(jnp.clip(jnp.abs(z), 0.03, 100))
    is_rough = count < _ROUGH_STEPS
    of_scale = jnp.where(is_rough, rough - dot(share, rough), pull * z**2 - 1) * (count > 0)
    slope = jnp.where(is_rough, 1, 2 * degrees / (degrees + 3))
    # Dividing by the score's own variance keeps the prior's prices right under any law.
    trust = slope / jnp.maximum(dot(share, of_scale**2), 0.25)
    scores = jnp.stack([pull * z / scale, trust * of_scale]) * weight[None]
    curvatures = jnp.stack([pull / scale**2, trust * slope * jnp.ones_like(z)]) * weight[None]

    def advance(terms: Array, old: Array, score: Array, curvature: Array, first: Array) -> tuple:
        information = information_of(design, curvature)
        least = prior.amplitudes(information, jnp.where(count <= 1, first, 0.01))
        amplitudes = jnp.where(
            (count <= 1) | (count % _REVIVALS == 0), jnp.maximum(old * (count > 1), least), old
        )
        update = relevance.newton(prior, amplitudes, terms, dot(score, design), information)
        terms += update.step
        return terms, relevance.relearn(prior, terms, update, information), update.freedom

    weights, amplitudes, freedom = jax.vmap(advance)(
        weights, trend.amplitudes, scores, curvatures, first
    )
    return Trend(trend.basis, weights, amplitudes, freedom, degrees)


def _shape_and_scale(z: Array, share: Array) -> tuple[Array, Array]:
    """Return the degrees of freedom and the scale of the Student's law that fits best."""
    degrees = jnp.asarray(_DEGREES, z.dtype)[:, None]
    typical = jnp.exp(dot(share, jnp.log(jnp.maximum(z**2, 1e-30))) + 1.1)
    squares = jnp.minimum(z**2 / typical, _WILD)[None]

    def rescale(_: Array, variance: Array) -> Array:
        return dot((degrees + 1) * squares / (degrees + squares / variance), share)[:, None]

    variance = lax.fori_loop(0, 4, rescale, jnp.ones_like(degrees))
    constant = gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - jnp.log(degrees * variance) / 2
    fits = constant[:, 0] - dot(
        (degrees + 1) / 2 * jnp.log1p(squares / (degrees * variance)), share
    )
    best = jnp.argmax(fits)
    return degrees[best, 0], jnp.sqrt(typical * variance[best, 0])
