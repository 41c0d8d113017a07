"""The speed of choosing bandwidths."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

import jaxpdmp as pdmp
from benchmarks.harness import Row, once, race, seconds, versus, working_memory


def run() -> Iterator[Row]:
    path = jax.device_get(pdmp.simulate(jax.random.key(0), pdmp.models.cell_growth(), 1.0, 500_000))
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
