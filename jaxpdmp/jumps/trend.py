"""A robust, flexible trend m(x) and scale s(x) of `post` given `pre`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.pytree import pytree
from jaxpdmp.tuning.profile import Profile, median, thinned

# Shapes are numbered: 0 is constant, 1 is straight, and the rest are splines, ever less stiff.
CONSTANT, STRAIGHT, FLEXIBLE = 0, 1, 11
_STIFFNESS = np.logspace(2, -7, FLEXIBLE - 1)
_SEGMENTS = 16
_ROUNDS = 8
_PRICE = (
    5  # of a degree of freedom, in noise variances: twice Akaike's keeps straight data straight
)
_CUTOFF = (
    9  # median absolute residuals, about six standard deviations, past which a pair is ignored
)


@pytree
class Trend:
    """Additive cubic splines on the box from `low` to `high`, with products of pairs of axes.

    Beyond the box the mean goes on straight and the scale stays put.
    """

    low: Array
    high: Array
    mean: Array  # (features, d)
    log_scale: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return m and s at states of shape (N, d). s is about one where the data are."""
        within = jnp.clip(x, self.low[None], self.high[None])
        mean = _dot(_features(x, self.low, self.high), self.mean)
        return mean, _scale(_dot(_features(within, self.low, self.high), self.log_scale))


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _scale(logarithm: Array) -> Array:
    return jnp.exp(jnp.clip(logarithm, -5, 5))


def _features(x: Array, low: Array, high: Array) -> Array:
    z = (2 * x - (low + high)[None]) / (high - low)[None]
    within = jnp.clip(z, -1, 1)
    knots = jnp.arange(-1, _SEGMENTS + 2, dtype=x.dtype)[None, None]
    distance = jnp.abs((within[..., None] + 1) * (_SEGMENTS / 2) - knots)
    splines = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
    pairs = [within[:, a] * within[:, b] for a, b in itertools.combinations(range(x.shape[1]), 2)]
    return jnp.column_stack([jnp.ones(len(x), x.dtype), z, splines.reshape(len(x), -1), *pairs])


def _shapes(dim: int, n_features: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each shape, which features it uses and its penalty matrix."""
    bend = np.diff(np.eye(_SEGMENTS + 3), 2, axis=0)
    splines = np.kron(np.eye(dim), bend.T @ bend + 1e-3 * np.eye(_SEGMENTS + 3))
    penalty = np.diag(1e-2 * (np.arange(n_features) > dim))
    penalty[1 + dim : 1 + dim + len(splines), 1 + dim : 1 + dim + len(splines)] = splines
    used = np.arange(n_features) < np.array([1, 1 + dim] + [n_features] * len(_STIFFNESS))[:, None]
    return used, np.append([0, 0], _STIFFNESS)[:, None, None] * penalty


def _refit(
    design: Array, weight: Array, residual: Array, old: Array, loosest: Array, dim: int
) -> Array:
    """Refit by weighted least squares, in the allowed shape with the best penalised error."""
    total = weight.sum()
    weighted = design * (weight / total)[:, None]
    gram, pull = _dot(weighted.T, design), _dot(residual, weighted)
    noise = jnp.sum(weight * residual**2) / total / jnp.sum(weight > 0)

    def solve(used: Array, penalty: Array) -> tuple[Array, Array]:
        # Solving for the change, lightly damped, stays accurate in float32 and adds no bias.
        kept = used[:, None] * gram * used[None]
        inverse = jnp.linalg.inv(kept + penalty + jnp.diag(1 - used + 1e-5))
        dropped = old * (1 - used)
        change = _dot(inverse, used * (pull + _dot(gram, dropped)) - _dot(penalty, old)) - dropped
        error = _dot(change, _dot(gram, change) - 2 * pull)
        return old + change, error + _PRICE * noise * jnp.sum(inverse * kept)

    fits, scores = jax.vmap(solve)(*(jnp.asarray(a, old.dtype) for a in _shapes(dim, len(old))))
    allowed = (jnp.arange(len(scores)) <= loosest) & jnp.isfinite(scores)
    return fits[jnp.argmin(jnp.where(allowed, scores, jnp.inf))]


def fit_trend(
    pre: Array, post: Array, mask: Array, x: Profile, y: Profile, loosest: Array
) -> Trend:
    """Alternate Tukey's biweight for m with a log-linear fit of |residual| for s.

    `loosest` holds the most flexible shape allowed for m, then for s.
    """
    dim, dtype = pre.shape[1], pre.dtype
    mask &= ((pre >= x.low[None]) & (pre <= x.high[None])).all(axis=1)
    design = jnp.where(mask[:, None], _features(pre, x.low, x.high), 0)
    rows, valid = thinned(mask)
    zeros, ones = jnp.zeros(design.shape[1], dtype), mask.astype(dtype)

    def one_column(
        values: Array, centre: Array, spread: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        target = jnp.clip((values - centre) / spread, -1e9, 1e9)
        tamed = (jnp.clip(values, low, high) - centre) / spread

        def improve(round: Array, fits: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            mean, log_scale, weight = fits
            residual = jnp.where(round == 0, tamed, target) - _dot(design, mean)
            mean = _refit(design, weight, residual, mean, loosest[0], dim)
            scale = _scale(_dot(design, log_scale))
            size = jnp.abs(target - _dot(design, mean)) / scale
            size /= jnp.maximum(median(size[rows], valid), 1e-7)
            weight = ones * (jnp.maximum(1 - (size / _CUTOFF) ** 2, 0) / scale) ** 2
            capped = jnp.minimum(size, _CUTOFF / 2)
            excess = capped / jnp.maximum(jnp.mean(capped, where=mask), 1e-7) - 1
            return mean, _refit(design, ones, excess, log_scale, loosest[1], dim), weight

        mean, log_scale, _ = lax.fori_loop(0, _ROUNDS, improve, (zeros, zeros, ones))
        typical = jnp.mean(_dot(design, log_scale), where=mask)
        return (mean * spread).at[0].add(centre), log_scale.at[0].add(-typical)

    fits = jax.vmap(one_column, (1, 0, 0, 0, 0), 1)(post, y.centre, y.spread, y.low, y.high)
    return Trend(x.low, x.high, *fits)
