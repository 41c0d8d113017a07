"""Change-point detection by forward selection: steps in the trend, as where an angle wraps.

A step at c is scored by its score statistic, (Σ residuals above c)² over its variance.
"""

import numpy as np
from jax import Array

from jaxpdmp.density.univariate.basis import DECAY, NODES, Basis, basis_prior, size_for
from jaxpdmp.density.univariate.covariate_axes import Axis, coordinates_of
from jaxpdmp.density.univariate.location_scale import Sample
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats import shrinkage
from jaxpdmp.stats.linalg import dot, weighted_gram

_N_CANDIDATES = NODES - 1  # places at which a step is tried, on each axis
_MIN_SQUARED_SCORE = 25  # z = 5, which noise passes at one of 2,048 places about one time in 1,000
_MIN_WEAK_SCORE = 8  # the same for a lenient search,
_MIN_WEAK_SHARE = 0.08  # which also asks for this share of the residuals' variance (heuristic)
_MIN_ROWS_A_SIDE = 8  # fewer could be outliers (heuristic)
# Of an axis, on either side: the stretch whose residuals give the noise there.
_NOISE_WINDOW = 1 / 16
# Of a step's own size, below which what the basis leaves of it is rounding.
_MIN_UNEXPLAINED_SHARE = 1e-3
_MAX_STANDARD_VALUE = 20  # spreads of y, at which outliers are winsorized (heuristic)


def find_breaks(axes: Axis, sample: Sample, lenient: bool = False) -> Basis:
    """Add steps to a supple least-squares curve, for as long as the best one explains much.

    A `lenient` search offers a first step on weak evidence, for a caller that will weigh it.
    """
    weight, values = sample.weight, sample.values.clip(-_MAX_STANDARD_VALUE, _MAX_STANDARD_VALUE)
    prior, n = basis_prior(sample.states.shape[1]), weight.sum()
    coordinates = coordinates_of(axes, sample.states).T
    bins = xp.as_index(xp.vmap(Axis.share)(axes, coordinates) * _N_CANDIDATES, _N_CANDIDATES - 1)

    def add_break(basis: Basis) -> tuple[Basis, Array]:
        design = basis.design(sample.states)
        information = weighted_gram(design, weight)
        prior_variances = prior.variances_for(information, xp.clip(n / 30, 3, 20) ** DECAY)
        score = dot(weight * values, design)
        fitted = shrinkage.newton_step(prior, prior_variances, 0 * score, score, information)
        # Newton's step is damped, and where noise is slight what it leaves would pass for breaks.
        terms = fitted.step
        for _ in range(3):
            left = dot(weight * (values - dot(design, terms)), design)
            terms = terms + dot(fitted.covariance, left - prior.precision(prior_variances) * terms)
        residual = values - dot(design, terms)
        rows = xp.column_stack(
            [weight > 0, weight * residual, weight * residual**2, design * weight[:, None]]
        )

        def best_step(bins: Array, coordinate: Array) -> tuple[Array, Array]:
            above = xp.cumsum(xp.segment_sum(rows, bins, _N_CANDIDATES)[::-1], axis=0)[::-1]
            count, score, squares, cross = above[:, 0], above[:, 1], above[:, 2], above[:, 3:]
            unexplained = cross[:, 0] - xp.sum(dot(cross, fitted.root.T) ** 2, axis=1)
            gain = score**2 / xp.maximum(unexplained, _MIN_UNEXPLAINED_SHARE * cross[:, 0] + 1e-9)
            gain = xp.where(xp.minimum(count, count[0] - count) >= _MIN_ROWS_A_SIDE, gain, 0)
            noise = _around(squares) / xp.maximum(_around(cross[:, 0]), 1e-9)
            # The search goes by gain, so that a break is not placed where its own misfit is least.
            least = _MIN_SQUARED_SCORE * xp.maximum(noise, 1e-9)
            # Among few rows, a true step's own misfit passes for noise.
            weak = xp.maximum(_MIN_WEAK_SHARE, _MIN_WEAK_SCORE / n) * squares[0]
            is_first = lenient & ~xp.isfinite(basis.breaks).any()
            least = xp.where(is_first, xp.minimum(least, weak), least)
            gain = xp.where(gain > least, gain, 0)
            is_above, is_real = bins >= xp.argmax(gain), weight > 0
            after = coordinate.min(where=is_above & is_real, initial=np.inf)
            before = coordinate.max(where=~is_above & is_real, initial=-np.inf)
            return gain.max(), (before + after) / 2

        gains, places = xp.map(lambda pair: best_step(*pair), (bins, coordinates))
        slots = xp.isfinite(basis.breaks).sum(axis=1)
        gains = xp.where(slots < basis.breaks.shape[1], gains, 0)
        best = xp.argmax(gains)
        place = xp.where(gains[best] > 0, places[best], np.inf)
        columns, numbers = xp.indices(basis.breaks.shape)
        breaks = xp.where((columns == best) & (numbers == slots[best]), place, basis.breaks)
        return basis._replace(breaks=breaks), (gains[best] > 0) & xp.isfinite(place)

    shape = len(bins), size_for(len(bins)).breaks
    begun = Basis(axes, xp.full(shape, np.inf, values.dtype)), xp.ones((), bool)
    return xp.while_loop(lambda carry: carry[1], lambda carry: add_break(carry[0]), begun)[0]


def _around(above: Array) -> Array:
    reach = int(_NOISE_WINDOW * _N_CANDIDATES)
    padded = xp.pad(xp.pad(above, (reach, 0), mode="edge"), (0, reach))
    return padded[: -2 * reach] - padded[2 * reach :]
