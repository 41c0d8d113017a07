"""The speed of choosing bandwidths."""

import functools
import math
import warnings
from collections.abc import Iterator

import jax
import numba
import numpy as np
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

import jaxpdmp as pdmp
from benchmarks.harness import PAPER, Row, once, race, seconds, versus, working_memory


@numba.njit(fastmath=True, parallel=True)
def literal_loss(pre, post, v1, alpha, w1, beta, n_folds=5):
    """The same cross-validation with no bins and no gradient; y is summed on 200 nodes."""
    n, low, total = len(pre), post.min() - w1, 0.0
    step, order = (post.max() + w1 - low) / 199, np.argsort(pre)
    ordered, v, w = pre[order], v1 * (order + 1.0) ** -alpha, w1 * (order + 1.0) ** -beta
    for i in numba.prange(n):
        h, p, own = np.zeros(200), 1e-9, 0.0
        first, end = np.searchsorted(ordered, pre[i] + max(v1, w1) * np.array([-1.0, 1.0]))
        for k in range(first, end):
            if order[k] * n_folds // n != i * n_folds // n:
                gap, y = ordered[k] - pre[i], post[order[k]]
                p += max(1 - (gap / v[k]) ** 2, 0) / v[k]
                if abs(gap) < w[k]:
                    a = 0.75 * (1 - (gap / w[k]) ** 2) / w[k] ** 2
                    own += a * max(1 - ((y - post[i]) / w[k]) ** 2, 0)
                    for m in range(
                        math.ceil((y - w[k] - low) / step), int((y + w[k] - low) / step) + 1
                    ):
                        h[m] += a * (1 - ((y - low - m * step) / w[k]) ** 2)
        total += (step * (h**2).sum() / p - 2 * own) / p
    return total / n


def loss_with_gradient(pre: np.ndarray, post: np.ndarray) -> Row:
    ours = functools.partial(jax.jit(jax.value_and_grad(pdmp.surrogate_loss)), PAPER, pre, post)
    data = pre.astype(float), post.astype(float)
    theirs = functools.partial(literal_loss, *data, PAPER.v1, PAPER.alpha, PAPER.w1, PAPER.beta)
    timings, error = race(ours, theirs, repeats=5), f"{abs(ours()[0] / theirs() - 1):.1%}"
    work = f"`surrogate_loss` and its gradient, N = {len(pre):,}"
    return versus(work, timings[0], "Numba's value alone", timings[1].steady, "", error)


def run() -> Iterator[Row]:
    path = jax.device_get(pdmp.simulate(jax.random.key(0), pdmp.models.cell_growth(), 1.0, 500_000))
    inner = path.pre[~path.forced], path.post[~path.forced]
    yield from (loss_with_gradient(*(z[:n] for z in inner)) for n in (4000, 50_000))
    pre, post = path.pre[:2000], path.post[:2000]
    (ours,) = race(lambda: pdmp.select_bandwidth(pre, post), repeats=5)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        theirs = once(
            lambda: KDEMultivariateConditional(
                post.astype(float), pre.astype(float), "c", "c", "cv_ml", rng=0
            )
        )
    yield versus("`select_bandwidth`, N = 2,000", ours, "statsmodels' `cv_ml`", theirs, "≤ 0.05")

    for function, columns in (
        (pdmp.select_bandwidth, (path.pre, path.post)),
        (pdmp.fit_dwell, (path.start, path.dwell, path.forced)),
    ):
        small = [column[:50_000] for column in columns]
        less, more = race(
            lambda f=function, a=small: f(*a), lambda f=function, a=columns: f(*a), repeats=3
        )
        memory = working_memory(function, *columns) / working_memory(function, *small)
        work, beside = f"`{function.__name__}`, N = 50,000", f"at 10 × N: {seconds(more.steady)}"
        yield Row(
            work,
            str(less),
            beside,
            f"× {more.steady / less.steady:.2g}; memory × {memory:.2g}",
            "≤ × 12",
        )
