"""Slow, obvious NumPy versions of the estimator, and small helpers, for the tests to lean on."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp

PAPER = pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1)
KEY = jax.random.key(0)
N = 4000  # most fits share one length, and so one compilation

KERNELS = {
    "uniform": lambda u: 0.5 * (abs(u) <= 1),
    "triangular": lambda u: np.maximum(1 - abs(u), 0),
    "epanechnikov": lambda u: 3 / 4 * np.maximum(1 - u**2, 0),
    "biweight": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
    "triweight": lambda u: 35 / 32 * np.maximum(1 - u**2, 0) ** 3,
}


def terms(pre, post, x, y, bandwidth, kernel=KERNELS["epanechnikov"], index=None):
    """Return Aⱼ, of shape (N, x, y), and Bⱼ, of shape (N, x), straight from the formula."""
    pre, post = (np.reshape(z, (len(z), -1)) for z in (pre, post))
    x, y = (np.reshape(np.asarray(z), (-1, pre.shape[1])) for z in (x, y))
    w1_post = bandwidth.w1 if bandwidth.w1_post is None else bandwidth.w1_post
    a, b = [], []
    for j, before, after in zip(
        range(1, len(pre) + 1) if index is None else index, pre, post, strict=True
    ):

        def smooth(z, points, first, exponent, j=j):
            width = np.asarray(first) * float(j) ** -float(exponent)
            return np.prod(kernel((z - points) / width) / width, axis=1)

        b.append(smooth(before, x, bandwidth.v1, bandwidth.alpha))
        in_x = smooth(before, x, bandwidth.w1, bandwidth.beta)
        a.append(np.outer(in_x, smooth(after, y, w1_post, bandwidth.beta)))
    return np.array(a), np.array(b)


def estimate(*args, **kwargs):
    """Return q̂, ĥ and p̂ over flattened points."""
    a, b = terms(*args, **kwargs)
    h, p = a.mean(axis=0), b.mean(axis=0)
    return h / np.where(p > 0, p, np.nan)[:, None], h, p


def halving(n=N, seed=0, dim=None, noise=0.1):
    """Return independent pairs with `post` normal about half of `pre`."""
    rng = np.random.default_rng(seed)
    pre = rng.uniform(0.5, 2.5, n if dim is None else (n, dim))
    return pre, pre / 2 + noise * rng.normal(size=pre.shape)


def paths(model, x0, n_jumps, n_paths, **options):
    keys = jax.random.split(KEY, n_paths)
    return jax.device_get(jax.vmap(lambda k: pdmp.simulate(k, model, x0, n_jumps, **options))(keys))


def approx(expected, **tolerances):
    """`pytest.approx`, which takes no JAX arrays itself."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def z_score(per_path, expected):
    """How many standard errors the mean over independent paths lies from what is expected."""
    values = np.asarray(per_path, float)
    return np.abs(values.mean(axis=0) - expected) / (
        values.std(axis=0, ddof=1) / len(values) ** 0.5
    )


def assert_same(first, second, **tolerances):
    """Compare two pytrees leaf by leaf; exactly, unless tolerances are given."""
    tolerances = tolerances or {"rtol": 0}
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(
            np.array(a, float), np.array(b, float), **tolerances
        ),
        first,
        second,
    )


def thresholds(n=500):
    """The values that the integrated rate must reach with `KEY`, whatever the model."""
    return np.asarray(pdmp.simulate(KEY, _UNIT_RATE, 0.0, n).dwell, float)


_UNIT_RATE = pdmp.PDMP(
    flow=lambda x, t, _: x, inverse_hazard=lambda x, e, _: e, jump=lambda key, x, _: x
)


def with_params(model, params, x0, n_jumps, **options):
    """Simulate with other `params`, which reuses the compiled program."""
    model = dataclasses.replace(model, params=np.asarray(params, float))
    return jax.device_get(pdmp.simulate(KEY, model, np.asarray(x0, float), n_jumps, **options))
