"""The parametric start of the kernel estimate (Hjort and Glad, 1995): a log-spline or a mixture.

    log-spline (Kooperberg and Stone, 1991):  log f(z | row) = Σ θₖ(row) φₖ(z) − constant
    mixture of two or three normal laws:      f(z | row) = Σ πₖ(row) N(z; μₖ(row), σₖ(row)²)

The candidates are averaged with weights exp((log-likelihood − penalty × edf)/2). Each is shrunk
as far as the counts allow, down to one normal law for all rows, so a simple law is estimated at the
parametric rate.
"""

import jax
import numpy as np
from jax import Array

from jaxpdmp.density.univariate.fisher_scoring import (
    ParametricFit,
    VaryingCoefficientModel,
    fit_varying_coefficients,
)
from jaxpdmp.density.univariate.standardization import BEND, CELLS, COLUMNS, ROWS, Standardization
from jaxpdmp.jaxtools import xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.shrinkage import make_prior

_N_COSINES = 32  # cosines along the residual, in the log-spline
_N_FLAT_COSINES = 6  # their prior is flat up to this one,
_COSINE_DECAY = 6  # and then falls like this power
# of the polynomials across the rows
_SPLINE_DEGREE = 6
_MIXTURE_DEGREE = 11
_DEGREE_DECAY = 4
# Where mixtures start: three means, three log scales, and the log odds of the last two parts.
_STARTS = np.array(
    [
        [-0.8, 0.8, 0, -0.6, -0.6, 0, 0, 0],  # two modes
        [0, 0, 0, -0.5, 0.5, 0, -1, 0],  # a core with wide tails
        [-0.5, 0.5, 0, -0.5, -0.5, 0.7, 0, -1.5],  # two modes with wide tails
        [-0.8, 0.8, 0, -0.6, -0.6, 0, 0, 0],  # two modes in y
        [-1, 1, 0, -0.7, -0.7, -0.7, 0, 0],  # three modes in y
    ]
)
_N_COMPONENTS = np.array([2, 2, 3, 2, 3], np.int32)
_IS_IN_Y = np.array([False, False, False, True, True])
_PENALTY_PER_EDF = 1.5  # nats: between AIC's 1 and BIC's log(N)/2
# Nats: fitting a mixture finds more in noise than its degrees of freedom say (heuristic).
_MIXTURE_PENALTY = 6
_TEMPERATURE = 2


@numpy_or_jit
def fit_parametric_start(standardization: Standardization, counts: Array) -> tuple[Array, Array]:
    """Return each row's probabilities, and whether their fit converged."""
    bent = xp.linspace(
        standardization.ends[0], standardization.ends[1], COLUMNS, dtype=counts.dtype
    )
    log_widths = xp.log(xp.cosh(bent) * CELLS.astype(counts.dtype))
    spline = _log_spline(counts, bent, log_widths)
    # Where jumps switch between ridges, m and s chase the switch, and the ridges are plain in y.
    z, (log_scale, location) = BEND * xp.sinh(bent)[None], standardization.profile.T[::2, :, None]
    y = xp.exp(log_scale) * (standardization.centre + standardization.spread * z + location)
    share = counts / xp.maximum(counts.sum(), 1e-9)
    y = y - xp.sum(share * y)
    y = y / xp.sqrt(xp.maximum(xp.sum(share * y**2), 1e-12))
    mixtures = xp.vmap(
        lambda start, n, in_y: _mixture(counts, xp.where(in_y, y, z), log_widths, start, n, in_y)
    )(xp.asarray(_STARTS, counts.dtype), _N_COMPONENTS, _IS_IN_Y)
    found = jax.tree.map(lambda one, rest: xp.concatenate([one[None], rest]), spline, mixtures)
    merit = found.log_likelihood - _PENALTY_PER_EDF * found.edf
    merit -= xp.where(np.arange(len(merit)) > 0, _MIXTURE_PENALTY, 0).astype(merit.dtype)
    merit = xp.nan_to_num(merit, nan=-np.inf) / _TEMPERATURE
    weights = _softmax(merit, axis=0)
    probabilities = xp.sum(weights[:, None, None] * xp.nan_to_num(found.probabilities), axis=0)
    return probabilities, found.settled[xp.argmax(weights)]


def _relative(logs: Array, axis: int) -> tuple[Array, Array]:
    """Given their logarithms, return terms as ratios to the largest, and that one's logarithm."""
    top = logs.max(axis, keepdims=True)
    return xp.exp(logs - top), top.squeeze(axis)


def _softmax(logs: Array, axis: int) -> Array:
    terms, _ = _relative(logs, axis)
    return terms / terms.sum(axis, keepdims=True)


def _polynomials(degree: int, dtype: np.dtype) -> Array:
    return xp.asarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, ROWS), degree), dtype)


def _log_spline(counts: Array, bent: Array, log_widths: Array) -> ParametricFit:
    z, dtype = BEND * xp.sinh(bent), counts.dtype
    # The normal law; Student's tails and a skew; then a cosine basis.
    plain = [z, z**2, xp.log(xp.cosh(bent)), bent]
    cosines = np.cos(np.pi * np.outer(np.linspace(0, 1, COLUMNS), np.arange(1, _N_COSINES + 1)))
    terms = xp.column_stack([*plain, cosines.astype(dtype)])
    pooled = counts.sum(axis=0) / xp.maximum(counts.sum(), 1e-9)
    terms -= dot(pooled, terms)[None]  # so that their covariances lose no digits

    degree, term = np.indices((_SPLINE_DEGREE + 1, terms.shape[1]))
    frequency = np.maximum(term + 1 - len(plain), 0)
    shape = np.maximum(degree, 1.0) ** -_DEGREE_DECAY
    shape *= np.hypot(frequency / _N_FLAT_COSINES, 1) ** -_COSINE_DECAY
    labels = 2 * np.minimum(term, len(plain)) + (degree > 0)
    prior = make_prior(labels, shape, (degree == 0) & (term < 2))

    across = _polynomials(_SPLINE_DEGREE, dtype)
    family = VaryingCoefficientModel(
        lambda rows: dot(rows, terms.T) + log_widths[None],
        lambda rows: xp.broadcast_to(terms.T, (len(rows), *terms.T.shape)),
        across,
        prior,
    )
    variance = xp.maximum(dot(pooled, terms[:, 0] ** 2), 0.1)
    return fit_varying_coefficients(
        family, counts, xp.pad(-0.5 / variance[None], (1, terms.shape[1] - 2))
    )


def _mixture(
    counts: Array, z: Array, log_widths: Array, start: Array, n_parts: Array, expects_lines: Array
) -> ParametricFit:
    """Fit normal laws to z, which has a value at each node of the table."""
    absent = xp.where(xp.arange(3) < n_parts, 0, -1e4).astype(z.dtype)

    def parts(rows: Array) -> tuple[Array, Array, Array]:
        means = rows[:, :3]
        log_scales = rows[:, 3:6]
        log_odds = xp.pad(rows[:, 6:], ((0, 0), (1, 0)))
        sharpness = xp.exp(-log_scales.clip(-8, 8))[..., None]
        standard = (z[:, None] - means[..., None]) * sharpness
        return (
            standard,
            sharpness,
            (log_odds + absent[None] - log_scales)[..., None] - standard**2 / 2,
        )

    def log_weights(rows: Array) -> Array:
        terms, top = _relative(parts(rows)[2], axis=1)
        return top + xp.log(terms.sum(axis=1)) + log_widths[None]

    def gradients(rows: Array) -> Array:
        standard, sharpness, logs = parts(rows)
        shares = _softmax(logs, axis=1)
        of_means, of_scales = shares * standard * sharpness, shares * (standard**2 - 1)
        return xp.concatenate([of_means, of_scales, shares[:, 1:]], axis=1)

    across = _polynomials(_MIXTURE_DEGREE, z.dtype)
    degree, parameter = np.indices((across.shape[1], len(start)))
    is_curve = (degree >= 3) & (degree <= _MIXTURE_DEGREE)
    shape = np.where(is_curve, np.maximum(degree / 3, 1) ** -_DEGREE_DECAY, 1)
    labels = np.where(is_curve, 3, degree) * len(start) + parameter
    prior = make_prior(labels, shape, degree == 0)
    is_line = np.unique(labels) // len(start) == 1
    family = VaryingCoefficientModel(log_weights, gradients, across, prior, is_line & expects_lines)
    return fit_varying_coefficients(family, counts, start)
