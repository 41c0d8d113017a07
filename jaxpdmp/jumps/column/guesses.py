"""Smooth guesses at a table's law: a log-spline, and mixtures of two or three normal laws.

Each is as plain as the counts allow, down to one normal law for all rows. So a plain law is learned
at the rate of a parametric one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.jumps.column.frame import BEND, CELLS, COLUMNS, ROWS, Frame
from jaxpdmp.jumps.column.rowwise import Family, Guess, fit_rows
from jaxpdmp.tuning.relevance import dot, make_prior

_WAVES = 32  # cosines along the residual, in the log-spline
_FLAT_WAVES, _WAVE_DECAY = 6, 6  # their prior is flat up to this one, then falls like this power
_SPLINE_DEGREE, _MIXTURE_DEGREE = 6, 11  # of the polynomials across the rows
_DEGREE_DECAY = 4
# Where mixtures start: three means, three log scales, and the log odds of the last two parts.
_STARTS = np.array(
    [
        [-0.8, 0.8, 0, -0.6, -0.6, 0, 0, 0],  # two modes
        [0, 0, 0, -0.5, 0.5, 0, -1, 0],  # a core with wide tails
        [-1, 1, 0, -0.7, -0.7, -0.7, 0, 0],  # three modes
        [-0.5, 0.5, 0, -0.5, -0.5, 0.7, 0, -1.5],  # two modes with wide tails
    ]
)
_N_PARTS = np.array([2, 2, 3, 3], np.int32)
# Guesses are weighed by likelihood, less these nats for each degree of freedom and for being a
# mixture, whose search finds more in noise than its degrees of freedom say.
_PER_FREEDOM, _PER_MIXTURE, _TEMPERATURE = 1.5, 8, 2


def guess(frame: Frame, counts: Array) -> tuple[Array, Array]:
    """Return each row's probabilities, and whether the search for them settled."""
    bent = jnp.linspace(frame.ends[0], frame.ends[1], COLUMNS, dtype=counts.dtype)
    log_widths = jnp.log(jnp.cosh(bent) * CELLS.astype(counts.dtype))
    spline = _log_spline(counts, bent, log_widths)
    mixtures = jax.vmap(lambda start, n: _mixture(frame, counts, bent, log_widths, start, n))(
        jnp.asarray(_STARTS, counts.dtype), _N_PARTS
    )
    found = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), spline, mixtures)
    merit = (found.log_likelihood - _PER_FREEDOM * found.freedom).at[1:].add(-_PER_MIXTURE)
    weights = jax.nn.softmax(jnp.nan_to_num(lax.stop_gradient(merit), nan=-jnp.inf) / _TEMPERATURE)
    chances = jnp.sum(weights[:, None, None] * jnp.nan_to_num(found.chances), axis=0)
    return chances, found.settled[jnp.argmax(weights)]


def _polynomials(degree: int, dtype: np.dtype) -> Array:
    return jnp.asarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, ROWS), degree), dtype)


def _log_spline(counts: Array, bent: Array, log_widths: Array) -> Guess:
    z, dtype = BEND * jnp.sinh(bent), counts.dtype
    # The normal law; Student's tails and a skew; then waves.
    plain = [z, z**2, jnp.log(jnp.cosh(bent)), bent]
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, COLUMNS), np.arange(1, _WAVES + 1)))
    terms = jnp.column_stack([*plain, waves.astype(dtype)])
    pooled = lax.stop_gradient(counts.sum(axis=0) / jnp.maximum(counts.sum(), 1e-9))
    terms -= dot(pooled, terms)[None]  # so that their covariances lose no digits

    degree, term = np.indices((_SPLINE_DEGREE + 1, terms.shape[1]))
    frequency = np.maximum(term + 1 - len(plain), 0)
    shape = np.maximum(degree, 1.0) ** -_DEGREE_DECAY
    shape *= np.hypot(frequency / _FLAT_WAVES, 1) ** -_WAVE_DECAY
    labels = 2 * np.minimum(term, len(plain)) + (degree > 0)
    prior = make_prior(labels, shape, (degree == 0) & (term < 2))

    across = _polynomials(_SPLINE_DEGREE, dtype)
    family = Family(lambda row: dot(terms, row) + log_widths, lambda row: terms, across, prior)
    variance = jnp.maximum(dot(pooled, terms[:, 0] ** 2), 0.1)
    return fit_rows(family, counts, jnp.zeros_like(terms[0]).at[1].set(-0.5 / variance))


def _mixture(
    frame: Frame, counts: Array, bent: Array, log_widths: Array, start: Array, n_parts: Array
) -> Guess:
    z = BEND * jnp.sinh(bent)
    absent = jnp.where(jnp.arange(3) < n_parts, 0, -1e4).astype(z.dtype)

    def parts(row: Array) -> tuple[Array, Array, Array]:
        means, log_scales, log_odds = row[:3], row[3:6], jnp.append(0, row[6:])
        sharpness = jnp.exp(-log_scales.clip(-8, 8))[:, None]
        standard = (z[None] - means[:, None]) * sharpness
        return standard, sharpness, (log_odds + absent - log_scales)[:, None] - standard**2 / 2

    def log_weights(row: Array) -> Array:
        return jax.nn.logsumexp(parts(row)[2], axis=0) + log_widths

    def gradients(row: Array) -> Array:
        standard, sharpness, logs = parts(row)
        shares = jax.nn.softmax(logs, axis=0)
        return jnp.concatenate(
            [shares * standard * sharpness, shares * (standard**2 - 1), shares[1:]]
        ).T

    # A part that is plain in y is not so in the frame, unless it may undo what the frame did.
    across = jnp.column_stack([_polynomials(_MIXTURE_DEGREE, z.dtype), frame.profile])
    degree, parameter = np.indices((across.shape[1], len(start)))
    is_curve = (degree >= 3) & (degree <= _MIXTURE_DEGREE)
    shape = np.where(is_curve, np.maximum(degree / 3, 1) ** -_DEGREE_DECAY, 1)
    labels = np.where(is_curve, 3, degree) * len(start) + parameter
    family = Family(log_weights, gradients, across, make_prior(labels, shape, degree == 0))
    return fit_rows(family, counts, start)
