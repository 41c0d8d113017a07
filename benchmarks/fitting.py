"""The nats that `fit` loses to the truth; its streams; its intervals; and what its queries cost."""

import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxpdmp as pdmp
from benchmarks import conditional_data
from benchmarks.harness import Row, race, versus
from benchmarks.laws import LAWS, ise

PATHS = int(os.environ.get("JAXPDMP_FITS", 100))
SMOOTH = "econ", "armajump", "skewnormal", "linear", "t3", "decades", "modes"


def pairs(name: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    pre, post = LAWS[name].sample(np.random.default_rng([n, seed]), n)
    return pre.squeeze(), post.squeeze()


def log_likelihood() -> Iterator[Row]:
    for name in SMOOTH:
        x, y = pairs(name, 100_000, 9)
        truth = np.log(LAWS[name].pdf(x[:, None], y[:, None, None]))[:, 0]
        losses = truth - [pdmp.fit(*pairs(name, 10_000, s)).log_density(x, y) for s in range(3)]
        far = f"{np.isnan(losses).mean():.0e} of the x have no data near"
        yield Row(f"held-out nats lost, {name}", f"{np.nanmean(losses):.4f}", "", "", "≤ 0.01", far)


def interior_points(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three typical x, and at each the y of three levels, with the density there."""
    x = np.quantile(pairs(name, 20_000, 7)[0], [0.25, 0.5, 0.75])[:, None]
    grid, weights = LAWS[name].grid(x, 4000)
    below = np.cumsum(LAWS[name].pdf(x, grid) * weights, axis=1)
    y = np.array(
        [g[np.searchsorted(b, [0.2, 0.5, 0.8]), 0] for g, b in zip(grid, below, strict=True)]
    )
    return x.repeat(3), y.ravel(), LAWS[name].pdf(x, y[..., None]).ravel()


def covering(name: str, x: np.ndarray, y: np.ndarray, q: np.ndarray) -> Row:
    found = [pdmp.fit(*pairs(name, 10_000, s)).interval(x, y) for s in range(PATHS)]
    lower, upper = np.array([[np.diag(i.lower), np.diag(i.upper)] for i in found]).swapaxes(0, 1)
    held = 100 * ((lower <= q) & (q <= upper)).mean(axis=0)
    points = f"points {held.min():.1f}–{held.max():.1f}% ± {100 * (0.0475 / PATHS) ** 0.5:.1f}"
    ours = f"{held.mean():.1f}%; width {np.mean((upper - lower) / q):.2f} of q"
    return Row(f"95% `fit.interval`, {name}", ours, "", "", "93–97%", points)


def intervals() -> Iterator[Row]:
    for name in ("decades", "modes", "t3", "cell"):
        yield covering(name, *interior_points(name))


def in_two_dimensions() -> Iterator[Row]:
    law, rng = LAWS["d2"], np.random.default_rng(1)
    x = 0.7 * rng.normal(size=(9, 2))
    y = law.mean(x) + 0.7 * rng.normal(size=(9, 2)) @ law.mix.T
    q = law.pdf(x, y[:, None])[:, 0]
    yield covering("d2", x, y, q)


def streamed(pre: np.ndarray, post: np.ndarray) -> Any:
    fit = pdmp.fit(pre[:10_000], post[:10_000])
    for part in np.array_split(np.arange(10_000, len(pre)), 3):
        fit = fit.update(pre[part], post[part])
    return lambda x, y: fit.log_density(x[:, None], y)


def stream() -> Iterator[Row]:
    for name in ("econ", "t3", "beta", "uniform", "modes", "d2"):
        ours, whole = (
            np.mean([ise(LAWS[name], 10**6, s, fit) for s in range(3)])
            for fit in (streamed, conditional_data.ours)
        )
        work = f"ISE × 1000, {name}, a stream from 10⁴ to 10⁶"
        yield Row(work, f"{ours:.3g}", f"one fit {whole:.3g}", f"{ours / whole:.2g}", "≤ 1.5")


def cost() -> Iterator[Row]:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    for name, dim in ("modes", 1), ("d2", 2):
        x, y = (z.astype(np.float32) for z in pairs(name, 10**6, 0))
        small, large = race(
            lambda x=x, y=y: pdmp.fit(x[:10_000], y[:10_000]),
            lambda x=x, y=y: pdmp.fit(x, y),
            repeats=3,
        )
        yield Row(f"`fit`, d = {dim}, 10⁴ pairs", str(small))
        yield Row("… 10⁶ pairs", str(large))
        fit: Any = pdmp.fit(x, y)
        works = {
            "10⁶ pairs of `log_density`": lambda fit=fit, x=x, y=y: fit.log_density(x, y),
            "10⁶ samples, each at its own x": lambda fit=fit, x=x: fit.sample(key, x),
        }
        *timings, normal = race(*works.values(), lambda: rng.normal(size=10**6))
        for work, timing in zip(works, timings, strict=True):
            yield versus(f"… {work}", timing, "10⁶ normal draws", normal.steady, "≤ 20")


def run() -> Iterator[Row]:
    for part in (cost, log_likelihood, stream, intervals, in_two_dimensions):
        yield from part()
