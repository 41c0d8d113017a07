"""Model selection and diagnostics for a standardization, from histograms of its residuals.

Candidates are compared by the entropy of y given x, E log s(x) + H(z), which is their negative
log-likelihood if z has its best law.
"""

import numpy as np
from jax import Array

from jaxpdmp.density.univariate.location_scale import Sample, Trend, residuals
from jaxpdmp.jaxtools import xp
from jaxpdmp.stats.linalg import dot, weighted_gram
from jaxpdmp.stats.order_statistics import masked_sort

_BINS = 96
_ROWS = 24
_MIN_SIMPLER_GAIN = 0.005  # nats a pair that a simpler trend must gain (heuristic)
_GAIN_BY_CHANCE = 1  # and so many over √N, the order of an entropy's standard error
_RESIDUAL_COSINES = 4  # whose correlations with those of a column measure a change of shape
_COLUMN_COSINES = 3
_N_NARROW_BINS = 192  # of a column, to look for a trend that was missed
_N_WIDE_BINS = 12  # whose share the table can follow by itself
# Rows that agree in one of several columns are often replicates, which err together (heuristic).
_MAX_REPLICATES_SHARE = 0.05
_MAX_NULL_CHI_SQUARE = 45  # on those 4 × 3 products, which chance passes one time in 100,000


def _histogram(z: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Return each residual's bin, the weight in each bin, and each bin's width."""
    share = weight / xp.maximum(weight.sum(), 1e-9)
    centre = dot(share, z.clip(-5, 5))
    spread = xp.maximum(dot(share, xp.abs(z - centre).clip(0, 5)), 1e-9)
    # Small samples fill fewer bins.
    step = 4 * xp.maximum(1 / _BINS, xp.maximum(weight.sum(), 1) ** (-1 / 3) / 4)
    place = xp.arcsinh((z - centre) / (3 * spread)) / step + _BINS / 2
    bins = xp.as_index(place, _BINS - 1)
    boundaries = xp.sinh((xp.arange(_BINS + 1, dtype=z.dtype) - _BINS / 2) * step)
    return bins, xp.segment_sum(weight, bins, _BINS), 3 * spread * xp.diff(boundaries)


def entropy(z: Array, scale: Array, weight: Array) -> Array:
    """Return the entropy of scale × z, taking z to be independent of x.

    It is estimated from spacings (Vasicek, 1976), which unlike bins do not blur a hard edge.
    """
    values, count, ranks = masked_sort(z, weight > 0), xp.sum(weight > 0), xp.arange(len(z))
    reach = xp.as_index(count / xp.sqrt(weight.sum()) / 2, len(z)) + 1
    low, high = (xp.clip(ranks + shift, 0, xp.maximum(count - 1, 0)) for shift in (-reach, reach))
    spacings = xp.maximum(values[high] - values[low], 1e-6) / xp.maximum(high - low, 1)
    of_z = xp.mean(xp.log(spacings * count), where=ranks < count).astype(z.dtype)
    return of_z + dot(weight, xp.log(scale)) / weight.sum()


def _nearest_line(design: Array, sample: Sample, values: Array) -> Array:
    """Return the weights of the least-squares line through some values."""
    size, weight = 1 + sample.states.shape[1], sample.weight
    gram = weighted_gram(design[:, :size], weight)
    root = xp.inverse_cholesky(gram + 1e-6 * weight.sum() * xp.eye(size, dtype=gram.dtype))
    line = dot(root.T, dot(root, dot(weight * values, design[:, :size])))
    return xp.pad(line, (0, design.shape[1] - size))


def simplify_trend(trend: Trend, design: Array, sample: Sample, shares: Array) -> Trend:
    """Return the trend, or a straight or a level one if that leaves a table less to follow.

    Where jumps switch between two ridges, m and s chase the switch and make both ridges swerve.
    """
    weight, n, mean = sample.weight, sample.weight.sum(), dot(design, trend.weights[0])
    line = _nearest_line(design, sample, mean)
    level = xp.pad(dot(weight, mean)[None] / n, (0, len(line) - 1))

    def with_one_scale(weights: Array) -> Array:
        size = dot(weight, xp.abs(sample.values - dot(design, weights)).clip(0, 5)) / n
        return xp.stack([weights, xp.pad(xp.log(size + 1e-9)[None], (0, len(line) - 1))])

    n_rows = xp.floor(xp.clip(xp.sqrt(n) / 4, 1, _ROWS))
    rows = xp.as_index(shares * n_rows, n_rows - 1)

    def conditional_entropy(weights: Array) -> Array:
        z, scale = residuals(design, sample.values, weights)
        bins, _, widths = _histogram(z, weight)

        def along(row: Array) -> Array:
            cells = xp.segment_sum(weight, row * _BINS + bins, _ROWS * _BINS).reshape(_ROWS, _BINS)
            probabilities = xp.maximum(cells, 1e-9) / xp.maximum(
                cells.sum(axis=1, keepdims=True), 1e-9
            )
            return xp.sum(cells > 0) / 2 - xp.sum(cells * xp.log(probabilities / widths[None]))

        return (xp.vmap(along, 1)(rows).min() + dot(weight, xp.log(scale))) / n

    candidates = xp.concatenate(
        [trend.weights[None], xp.vmap(with_one_scale)(xp.stack([line, level]))]
    )
    penalty = xp.where(np.arange(3) > 0, _MIN_SIMPLER_GAIN + _GAIN_BY_CHANCE / xp.sqrt(n), 0)
    entropies = xp.vmap(conditional_entropy)(candidates) + penalty
    best = xp.argmin(xp.nan_to_num(entropies, nan=np.inf))
    return trend._replace(weights=candidates[best], edf=xp.where(best == 0, trend.edf, 0))


def choose_covariate(shares: Array, z: Array, weight: Array) -> tuple[Array, Array]:
    """Return the column along which the shape of z changes most, and what others add to that.

    The second is a sum of squared correlations, beyond what chance could give.
    """
    n = weight.sum()
    if shares.shape[1] == 1:
        return xp.zeros((), np.int32), xp.zeros_like(n)

    def cosines(share: Array, count: int) -> Array:
        values = xp.cos(np.pi * share[:, None] * xp.arange(1, count + 1, dtype=z.dtype)[None])
        return (values - dot(weight / n, values)[None]) * xp.sqrt(weight / n)[:, None]

    def orthonormal(values: Array) -> Array:
        gram = dot(values.T, values) + 1e-4 * xp.eye(values.shape[1], dtype=z.dtype)
        return dot(values, xp.inverse_cholesky(gram).T)

    def explained(of_z: Array) -> Array:
        return xp.sum(dot(of_columns.mT, of_z[None]) ** 2, axis=(1, 2))

    of_columns = xp.vmap(lambda share: orthonormal(cosines(share, _COLUMN_COSINES)), 1)(shares)
    of_z = orthonormal(cosines(xp.sigmoid(1.7 * z), _RESIDUAL_COSINES))
    index = xp.argmax(explained(of_z)).astype(np.int32)
    chosen = orthonormal(cosines(shares[:, index], 3 * _COLUMN_COSINES))
    left = explained(of_z - dot(chosen, dot(chosen.T, of_z))).max()
    return index, xp.maximum(left - _MAX_NULL_CHI_SQUARE / n, 0)


def missed_trend(shares: Array, z: Array, weight: Array) -> Array:
    """Return the share of z's variance that narrow stretches of a column explain, beyond chance.

    What wider stretches explain is left to the table.
    """
    n, level = weight.sum(), xp.tanh(z)
    sums = xp.column_stack([weight, weight * (level - dot(weight, level) / n)])

    def explained(share: Array) -> Array:
        bins = xp.as_index(share * _N_NARROW_BINS, _N_NARROW_BINS - 1)
        narrow = xp.segment_sum(sums, bins, _N_NARROW_BINS)
        wide = narrow.reshape(_N_WIDE_BINS, -1, 2).sum(axis=1)
        squares = [
            xp.sum(part[:, 1] ** 2 / xp.maximum(part[:, 0], 1e-9)) for part in (narrow, wide)
        ]
        edf = xp.sum(narrow[:, 0] > 0) - xp.sum(wide[:, 0] > 0)
        variance = dot(weight, level**2) / n - (dot(weight, level) / n) ** 2
        return ((squares[0] - squares[1]) / variance - edf - 5 * xp.sqrt(2.0 * edf)) / n

    allowed = _MAX_REPLICATES_SHARE * (shares.shape[1] > 1)
    return xp.maximum(xp.vmap(explained, 1)(shares).max() - allowed, 0).astype(z.dtype)
