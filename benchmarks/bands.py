"""How often a band holds a whole curve, and how often intervals hold where lineages differ."""

import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpdmp as pdmp
from benchmarks.harness import PAPER, Row, paths, share
from benchmarks.laws import LAWS

PATHS, FITS = int(os.environ.get("JAXPDMP_PATHS", 1000)), int(os.environ.get("JAXPDMP_FITS", 100))
N, NAMES = 4000, ("cell", "linear", "t3", "modes", "armajump", "skewnormal", "expon")
N_LINEAGES, OF_LINEAGES, OF_JUMPS = 20, 0.06, 0.1  # and their standard deviations


def holds(interval: pdmp.Interval, truth: Any) -> np.ndarray:
    return np.asarray((interval.lower <= truth) & (truth <= interval.upper))


def banded(work: str, intervals: list[tuple[pdmp.Interval, pdmp.Interval]], truth: Any) -> Row:
    """Summarise a band and the pointwise intervals from each sample."""
    band, points = np.transpose([[holds(own, truth).all() for own in both] for both in intervals])
    widths = np.array([[np.sum(own.upper - own.lower) for own in both] for both in intervals])
    each = np.mean([holds(both[1], truth) for both in intervals])
    beside = f"pointwise intervals {share(points)}, and {each:.1%} of the points"
    return Row(work, share(band), beside, f"{np.mean(widths[:, 0] / widths[:, 1]):.2f} as wide")


def of_densities(name: str) -> Iterator[Row]:
    """At five x, and 120 y that reach a quarter of the law's range past its tails."""
    law = LAWS[name]
    if name == "cell":
        sample = jax.device_get(paths(pdmp.models.cell_growth(), 1.0, N, PATHS, seed=1))
        samples = list(zip(sample.pre, sample.post, strict=True))
    else:
        drawn = (law.sample(np.random.default_rng([1, seed]), N) for seed in range(PATHS))
        samples = [(pre[:, 0], post[:, 0]) for pre, post in drawn]
    x = np.quantile(samples[0][0], np.linspace(0.15, 0.75, 5))
    nodes = law.grid(x[:, None])[0]
    y = np.linspace(nodes.min(), nodes.max(), 120)
    truth = law.pdf(x[:, None], np.tile(y[:, None], (len(x), 1, 1)))
    width = PAPER if name == "cell" else pdmp.select_bandwidth(*samples[0]).bandwidth

    def of_paper(sample: Any, is_band: bool) -> pdmp.Interval:
        return jax.device_get(pdmp.confidence_interval(*sample, x, y, width, simultaneous=is_band))

    found = [(of_paper(sample, True), of_paper(sample, False)) for sample in samples]
    yield banded(f"95% band of `confidence_interval`, {name}", found, truth)
    fits = (pdmp.fit(*sample) for sample in samples[:FITS])
    found = [(fit.interval(x, y, simultaneous=True), fit.interval(x, y)) for fit in fits]
    yield banded("… of `fit.interval`", found, truth)


def of_hazards() -> Iterator[Row]:
    """Cells grow at the rate one, and divide at a rate that is a Hill function of their size."""

    def rate(x: Any, _: object = None) -> Any:
        return 6 * x**4 / (16 + x**4)

    jump = pdmp.transitions.RandomFraction(0.35, 0.65)
    model = pdmp.PDMP(flow=lambda x, t, _: x * jnp.exp(t), rate=rate, jump=jump)
    x, z, t = np.linspace(0.6, 2.4, 60), np.array([0.6, 0.8, 1.0]), np.linspace(0.05, 1, 60)
    rates, hazards = [], []
    for seed in range(FITS):
        path = pdmp.simulate(jax.random.key(seed), model, 1.0, N)
        fit, waits = pdmp.fit_rate(model, path), pdmp.fit_dwell(path)
        rates.append((fit.interval(x, simultaneous=True), fit.interval(x)))
        hazards.append(
            (waits.hazard_interval(z, t, simultaneous=True), waits.hazard_interval(z, t))
        )
    yield banded("95% band of `RateFit.interval`", rates, rate(x))
    yield banded("95% band of `hazard_interval`", hazards, rate(np.outer(z, np.exp(t))))


def unlike_lineages(seed: int) -> pdmp.io.Pairs:
    """Each lineage lands off centre by its own amount. They have from 100 to 300 jumps."""
    rng = np.random.default_rng(seed)
    lineage = np.repeat(np.arange(N_LINEAGES), np.linspace(100, 300, N_LINEAGES, dtype=int))
    pre = rng.normal(2, 0.5, len(lineage))
    post = rng.normal(pre / 2 + rng.normal(0, OF_LINEAGES, N_LINEAGES)[lineage], OF_JUMPS)
    return pdmp.io.Pairs.from_arrays(pre, post, lineage=lineage)


def of_lineages() -> Iterator[Row]:
    x, y = np.array([1.9, 2.1]), np.linspace(0.85, 1.15, 5)
    truth = stats.norm.pdf(y, x[:, None] / 2, np.hypot(OF_LINEAGES, OF_JUMPS))
    width = pdmp.Bandwidth(0.5, 0.1, 0.5, 0.1, 0.2)
    jump = pdmp.Law(
        lambda u, x, p: x / 2 + p["shift"] + p["sd"] * jax.scipy.special.ndtri(u),
        density=lambda x, y, p: jax.scipy.stats.norm.pdf(y, x / 2 + p["shift"], p["sd"]),
    )
    model = pdmp.PDMP(
        flow=lambda x, t, _: x + t, rate=lambda x, _: x, jump=jump, params={"shift": 0.0, "sd": 0.1}
    )

    def of_paper(pairs: pdmp.io.Pairs) -> float:
        lineage = jnp.asarray(pairs.family) if pairs.family.any() else None
        return holds(jitted(pairs.pre, pairs.post, lineage), truth).mean()

    def of_calibration(pairs: pdmp.io.Pairs) -> float:
        found = pdmp.calibrate(model, pairs)
        return float(found.lower["shift"] <= 0 <= found.upper["shift"])

    jitted = jax.jit(lambda a, b, own: pdmp.confidence_interval(a, b, x, y, width, lineage=own))
    for name, held, count in (
        ("`confidence_interval`", of_paper, PATHS),
        ("`fit.interval`", lambda pairs: holds(pdmp.fit(pairs).interval(x, y), truth).mean(), FITS),
        ("`calibrate`", of_calibration, PATHS),
    ):
        samples = [unlike_lineages(seed) for seed in range(count)]
        plain = [pdmp.io.Pairs.from_arrays(own.pre, own.post) for own in samples[: count // 4]]
        beside = f"as independent jumps {share(list(map(held, plain)))}"
        yield Row(f"95% {name}, unlike lineages", share(list(map(held, samples))), beside)


def run() -> Iterator[Row]:
    yield from of_lineages()
    yield from of_hazards()
    for name in NAMES:
        yield from of_densities(name)
