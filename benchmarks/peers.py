"""Peers of `fit`: what a statistician would try first, and a spline flow.

A peer takes x and y, and returns a function of new x, (n, k), and y, (n, m, d), that gives the log
density. The classical ones are written as a normal mixture's weights, means and scales.
"""

import functools
import itertools

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flowjax import bijections, distributions, flows
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import SplineTransformer


def _columns(x):
    return x.reshape(len(x), -1)


def spline_normal(x, y, new):
    """A normal law whose mean and log scale are additive splines, their sizes chosen by BIC."""
    x, new, centre, spread = _columns(x), _columns(new), y.mean(), y.std()
    y = (y - centre) / spread
    has_few_ties = len(np.unique(x)) > len(x) / 8 and np.mean(x == x.min()) < 0.05
    knots = "quantile" if x.shape[1] == 1 and has_few_ties else "uniform"

    def basis(n_knots):
        if n_knots < 2:  # a constant, or a line
            terms = [((a - x.mean(0)) / x.std(0))[:, : n_knots * x.shape[1]] for a in (x, new)]
        else:
            splines = SplineTransformer(n_knots, knots=knots, include_bias=False).fit(x)
            terms = [splines.transform(a) for a in (x, new)]
        return [np.c_[np.ones(len(a)), a] for a in terms]

    bases, candidates = {n: basis(n) for n in (0, 1, 2, 4, 6, 9, 13)}, []
    for for_mean, for_scale in itertools.product(bases, (0, 1, 2, 4)):
        (a, a_new), (c, c_new) = bases[for_mean], bases[for_scale]
        if (size := a.shape[1] + c.shape[1]) > len(y) / 4:
            continue
        scale = np.zeros(c.shape[1])
        for _ in range(15):
            weight = np.exp(-2 * c @ scale)
            mean = np.linalg.solve(a.T * weight @ a + 0.01 * np.eye(a.shape[1]), a.T @ (weight * y))
            score = c.T @ ((y - a @ mean) ** 2 * weight - 1) - 0.1 * scale
            scale += 0.7 * np.linalg.solve(2 * c.T @ c + 0.1 * np.eye(len(scale)), score).clip(
                -1, 1
            )
        bic = np.log(len(y)) * size - 2 * stats.norm.logpdf(y, a @ mean, np.exp(c @ scale)).sum()
        candidates.append((bic, a_new @ mean, np.exp(c_new @ scale)))
    _, mean, sd = min(candidates, key=lambda found: found[0])
    return np.ones((len(new), 1)), centre + spread * mean[:, None], spread * sd[:, None]


def kernel_density(x, y, new):
    """Normal-reference bandwidths, refined by likelihood cross-validation for a small scalar x."""
    x, new = _columns(x), _columns(new)
    widths = 1.06 * np.c_[y, x].std(0) * len(y) ** (-1 / (5 + x.shape[1]))
    if x.shape[1] == 1 and len(y) <= 260:
        dx, dy = (x - x.T) ** 2 / 2, (y[:, None] - y) ** 2 / 2
        np.fill_diagonal(dx, np.inf)

        def loss(logs):
            hy, hx = np.exp(logs)
            near = np.exp(-dx / hx**2)
            density = (near * np.exp(-dy / hy**2)).sum(1) / (near.sum(1) + 1e-300) / hy
            return -np.log(density + 1e-300).sum()

        simplex = np.log(widths) - [[0, 0], [0.5, 0], [0, 0.5]]
        widths = np.exp(
            optimize.fmin(loss, simplex[0], xtol=0.03, ftol=0.05, disp=0, initial_simplex=simplex)
        )
    weights = special.softmax(-0.5 * (((new[:, None] - x) / widths[1:]) ** 2).sum(2), 1)
    return weights, np.broadcast_to(y, weights.shape), np.full(weights.shape, widths[0])


def gaussian_mixture(x, y, new):
    """A joint mixture of up to seven normal laws, chosen by BIC, and conditioned on x."""
    both = np.c_[x, y]
    centre, spread = both.mean(0), both.std(0)
    both, new = (both - centre) / spread, (_columns(new) - centre[:-1]) / spread[:-1]
    fits = (GaussianMixture(k, reg_covar=1e-3, random_state=0).fit(both) for k in range(1, 8))
    best, parts = min(fits, key=lambda fit: fit.bic(both)), []
    for weight, mean, cov in zip(best.weights_, best.means_, best.covariances_, strict=True):
        slopes = np.linalg.solve(cov[:-1, :-1], cov[:-1, -1])
        log_weight = np.log(weight) + stats.multivariate_normal(mean[:-1], cov[:-1, :-1]).logpdf(
            new
        )
        sd = np.sqrt(cov[-1, -1] - slopes @ cov[:-1, -1])
        parts.append((log_weight, mean[-1] + (new - mean[:-1]) @ slopes, np.full(len(new), sd)))
    log_weights, means, sds = np.transpose(parts, (1, 2, 0))
    return special.softmax(log_weights, 1), centre[-1] + spread[-1] * means, spread[-1] * sds


def _by_chain_rule(mixture_at, x, y):
    """Make a peer that learns each column of y given x and those before it."""

    def log_density(new, values):
        total = 0
        for j in range(y.shape[1]):
            at, own = new, values[..., j]
            if j:
                at = np.c_[new.repeat(own.shape[1], axis=0), values[..., :j].reshape(-1, j)]
                own = own.reshape(-1, 1)
            rows = zip(own, *mixture_at(np.c_[x, y[:, :j]], y[:, j], at), strict=True)
            total += np.reshape([_log_mixture(*row) for row in rows], values.shape[:2])
        return total

    return log_density


def _log_mixture(y, weights, means, sds):
    kept = weights > 1e-9 * weights.max()
    heights = np.log(weights[kept] / sds[kept]) - ((y[:, None] - means[kept]) / sds[kept]) ** 2 / 2
    top = heights.max(axis=1)
    return top + np.log(np.exp(heights - top[:, None]).sum(axis=1) / (2 * np.pi) ** 0.5)


def _flow(dim, n_given):
    return flows.masked_autoregressive_flow(
        jax.random.key(0),
        base_dist=distributions.Normal(jnp.zeros(dim)),
        transformer=bijections.RationalQuadraticSpline(knots=8, interval=5),
        cond_dim=n_given,
        flow_layers=2,
    )


@jax.jit
def _trained(z, given, n):
    """Train on four fifths of the first n rows, and keep the weights that best predict the rest."""
    begun, rest = equinox.partition(_flow(z.shape[1], given.shape[1]), equinox.is_inexact_array)
    optimizer, n_held = optax.adam(optax.cosine_decay_schedule(5e-3, 60 * 25)), n // 5

    def loss(weights, rows, where=None):
        return -equinox.combine(weights, rest).log_prob(z[rows], given[rows]).mean(where=where)

    def step(carry, key):
        weights, state = carry
        gradient = jax.grad(loss)(weights, jax.random.randint(key, (256,), n_held, n))
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(weights, updates), state), None

    def some_steps(carry, keys):
        carry, held = jax.lax.scan(step, carry, keys)[0], jnp.arange(len(z) // 5)
        return carry, (carry[0], loss(carry[0], held, held < n_held))

    keys = jax.random.split(jax.random.key(1), (60, 25))
    tried, losses = jax.lax.scan(some_steps, (begun, optimizer.init(begun)), keys)[1]
    return jax.tree.map(lambda a: a[jnp.nanargmin(losses)], tried)


@jax.jit
def _log_prob(weights, z, given):
    return equinox.combine(weights, _flow(z.shape[-1], given.shape[-1])).log_prob(z, given)


def spline_flow(x, y):
    """flowjax's rational-quadratic spline flow, of whitened residuals from a line."""
    centre, spread = x.mean(0), x.std(0)
    slopes = np.linalg.lstsq(np.c_[np.ones(len(x)), (x - centre) / spread], y)[0]

    def residuals(x, y):
        return y - slopes[0] - (x - centre) / spread @ slopes[1:]

    root = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(residuals(x, y).T))))
    # Shuffled, and filled up to one length, so that it compiles once.
    rows = np.resize(np.random.default_rng(0).permutation(len(x)), max(len(x), 10_000))
    weights = _trained((residuals(x, y) @ root.T)[rows], ((x - centre) / spread)[rows], len(x))

    def log_density(new, values):
        z, given = residuals(new[:, None], values) @ root.T, ((new - centre) / spread)[:, None]
        return np.asarray(_log_prob(weights, z, given)) + np.log(np.diag(root)).sum()

    return log_density


def _in_logs(peer, of_x, x, y):
    inner = peer(np.log(x) if of_x else x, np.log(y))

    def log_density(new, values):
        logs = np.log(np.maximum(values, 1e-30))
        found = inner(np.log(np.maximum(new, 1e-30)) if of_x else new, logs) - logs.sum(axis=2)
        return np.where((values > 0).all(axis=2), found, -np.inf)

    return log_density


CLASSICAL = {
    "spline": functools.partial(_by_chain_rule, spline_normal),
    "kernel": functools.partial(_by_chain_rule, kernel_density),
    "mixture": functools.partial(_by_chain_rule, gaussian_mixture),
}
ALL = CLASSICAL | {"flow": spline_flow}


def suited(peers, x, y):
    """Return the peers for these data: on their logarithms too where they are positive."""
    found = {name: peer for name, peer in peers.items() if name != "kernel" or y.shape[1] == 1}
    for name, peer in list(found.items()) if y.min() > 0 else ():
        found[f"{name} of log y"] = functools.partial(_in_logs, peer, False)
        if x.min() > 0:
            found[f"{name} of both logs"] = functools.partial(_in_logs, peer, True)
    return found
