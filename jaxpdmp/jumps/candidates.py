"""Tune the estimator about each candidate trend, and keep the one of least held-out loss."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.memory import compiled
from jaxpdmp.base.pytree import pytree
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.jumps.conditional import Conditional, shrinkage
from jaxpdmp.jumps.trend import CONSTANT, FLEXIBLE, STRAIGHT, Trend, fit_trend
from jaxpdmp.kernels import Kernel
from jaxpdmp.tuning.descent import Descent, minimise
from jaxpdmp.tuning.diagnosis import diagnose
from jaxpdmp.tuning.profile import extent, profiles, thinned, unrounded
from jaxpdmp.tuning.select import BETA, search_box
from jaxpdmp.tuning.surrogate import N_FOLDS, SMOOTHING, Settings, held_out_loss, make_folds

# The loosest shapes allowed for the mean and for the scale.
CANDIDATES = {
    "none": (CONSTANT, CONSTANT),
    "straight": (STRAIGHT, CONSTANT),
    "flexible": (FLEXIBLE, FLEXIBLE),
}
# Residuals vary slowly with x, so y gets most of the lattice's nodes.
_RESOLUTION = {1: (80, 384), 2: (10, 24), 3: (5, 11), 4: (3, 7)}
_STEPS = 25
_HANDICAP = 2


@pytree
class TunedLaw:
    """A law learned from some of the jumps, with the record of its tuning."""

    law: Conditional
    choice: Array
    losses: Array
    history: Array
    converged: Array
    flaws: Array


@compiled(4)
def learn(pre: Array, post: Array, mask: Array, finite: Array, kernel: Kernel) -> TunedLaw:
    """Learn the law of `post` given `pre` from the jumps in `mask`."""
    dim, n = pre.shape[1], mask.sum().astype(pre.dtype)
    beta = jnp.full_like(n, BETA / dim)
    # Tuning is a search: derivatives reach the data only through the law that it ends with.
    given = pre, post
    pre, post = lax.stop_gradient(given)
    x, y = profiles(pre, post, mask)
    flaws = diagnose(pre, post, mask, x, y, finite)
    data, post = (given[0], unrounded(given[1], y)), unrounded(post, y)
    continuous = mask & ~y.atom.any(axis=1)
    used = continuous & ~x.atom.any(axis=1)
    rows, valid = thinned(used)

    def bandwidth(last: Array) -> Bandwidth:
        w1, w1_post = jnp.exp(last) * n**beta
        return Bandwidth(w1, beta, w1, beta, w1_post)

    def residuals(trend: Trend, pre: Array, post: Array) -> Array:
        mean, scale = trend(pre)
        return jnp.where(mask[:, None], (post - mean) / scale, 0)

    def tune(loosest: Array) -> tuple[Trend, Descent]:
        trend = fit_trend(pre, post, continuous, x, y, loosest)
        residual = residuals(trend, pre, post)
        ends = jax.vmap(lambda r: extent(r, valid, 0.002 * (dim > 1)), 1)(residual[rows])
        settings = Settings(kernel, N_FOLDS, _RESOLUTION[dim])
        folds = make_folds(pre, residual, mask, used, (x.low, x.high), ends[2:], settings)
        to_units_of_y = 1 / trend(folds.x.nodes)[1].prod(axis=1)
        in_x = search_box(2 * x.spread, x.step, folds.x, n, kernel)
        in_y = search_box(ends[1], y.step, folds.y, n, kernel)
        start, low, high = map(jnp.stack, zip(in_x, in_y, strict=True))

        def loss(last: Array) -> Array:
            return held_out_loss(folds, bandwidth(last), kernel, SMOOTHING, to_units_of_y)

        return trend, minimise(loss, start, low, high, _STEPS)

    trends, descents = lax.map(tune, jnp.array(list(CANDIDATES.values())))
    # A trend sees the held-out pairs too, so a looser one must win by more than that advantage.
    scores = descents.loss + jnp.abs(descents.loss) * jnp.arange(len(CANDIDATES)) * _HANDICAP / n
    choice = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores))
    trend, descent = jax.tree.map(lambda a: a[choice], (trends, descents))
    reach = jnp.maximum(x.spread, x.step)
    law = Conditional(
        data[0],
        residuals(trend, *data),
        shrinkage(mask, beta),
        trend,
        bandwidth(descent.point),
        reach,
        kernel,
    )
    return TunedLaw(law, choice, descents.loss, descent.history, descent.converged, flaws)
