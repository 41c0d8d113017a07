"""How often intervals hold the truth, and whether errors follow the central limit theorem."""

import functools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import jaxpdmp as pdmp
from benchmarks.harness import PAPER, Row

PATHS = int(os.environ.get("JAXPDMP_PATHS", 1000))
SIZES, LEVELS = (10_000, 50_000), (0.95, 0.8, 0.99)
KEY = jax.random.key(0)


class Case(NamedTuple):
    """Pairs (x, y): first those where q is smooth and data abound, then the named hard ones."""

    model: pdmp.PDMP
    x0: Any
    x: list[Any]
    y: list[Any]
    hard: tuple[str, ...] = ()
    bandwidth: pdmp.Bandwidth | None = None


CASES = {
    "cell": Case(
        pdmp.models.cell_growth(),
        1.0,
        x=[1.0, 2.0, 1.5, 0.6, 1.0],
        y=[0.5, 1.0, 0.78, 0.26, 0.599],
        hard=("at the edge of q",),
        bandwidth=PAPER,
    ),
    "bursty gene": Case(
        pdmp.models.bursty_gene(),
        3.0,
        x=[2.0, 3.0, 1.5, 4.0, 2.0, 11.0],
        y=[2.7, 4.0, 3.5, 5.5, 2.001, 12.0],
        hard=("at the edge of q", "with few jumps near x"),
    ),
    "spiral": Case(
        pdmp.models.spiral(),
        np.zeros(2),
        x=[(0, 0), (0.4, 0), (-0.3, 0.3), (0, -0.5)],
        y=[(0, 0), (0.6, 0.2), (-0.15, 0.7), (-0.4, -0.5)],
    ),
}


def rows(work: str, case: Case, intervals: list[Any], q: np.ndarray) -> Iterator[Row]:
    """Summarise an `Interval` a level, each with axes (path, point)."""
    held = np.array([np.mean((i.lower <= q) & (q <= i.upper), axis=0) for i in intervals])
    easy, first = len(q) - len(case.hard), intervals[0]
    width = np.nanmean(first.upper - first.lower, axis=0) / q
    z = ((first.q - q)[:, :easy] / first.stderr[:, :easy]).ravel()
    spans = [f"{100 * share[:easy].min():.1f}–{100 * share[:easy].max():.1f}%" for share in held]
    shape = f"errors/stderr: mean {z.mean():.2f}, sd {z.std():.2f}, skew {stats.skew(z):.2f}"
    widths = f"width {width[:easy].min():.2f}–{width[:easy].max():.2f} of q"
    yield Row(
        work, f"{spans[0]}; {widths}", f"80%: {spans[1]}; 99%: {spans[2]}", "", "93–97%", shape
    )
    for i, name in enumerate(case.hard, easy):
        near = f"{np.median(first.n_effective[:, i]):.0f} effective jumps"
        yield Row(f"… {name}", f"{100 * held[0, i]:.1f}%; width {width[i]:.2f} of q", error=near)


@jax.jit
def at_levels(method: Any, x: Any, y: Any) -> list[pdmp.Interval]:
    """Call `method(x, y, level)` for each pair of points and each level."""
    found = jax.vmap(lambda level: jax.vmap(lambda a, b: method(a, b, level))(x, y))(
        np.array(LEVELS)
    )
    return [jax.tree.map(lambda a, i=i: a[i], found) for i in range(len(LEVELS))]


def intervals_cover(name: str, case: Case) -> Iterator[Row]:
    truth = np.diag(case.model.density(np.array(case.x, float), np.array(case.y, float)))
    for size in SIZES:
        pilot = pdmp.simulate(jax.random.key(1), case.model, case.x0, size)
        bandwidth = case.bandwidth or pdmp.select_bandwidth(pilot.pre, pilot.post).bandwidth
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            found = pool.map(functools.partial(on_one_path, case, size, bandwidth), range(PATHS))
            stacked = jax.tree.map(lambda *a: np.stack(a), *found)
        yield from rows(f"95% `confidence_interval`, {name}, N = {size:,}", case, stacked, truth)


def on_one_path(case: Case, size: int, bandwidth: pdmp.Bandwidth, number: int) -> Any:
    path = pdmp.simulate(jax.random.fold_in(KEY, number), case.model, case.x0, size)
    method = Partial(with_bandwidth, path.pre, path.post, bandwidth)
    return jax.device_get(at_levels(method, np.array(case.x, float), np.array(case.y, float)))


def with_bandwidth(pre: Any, post: Any, bandwidth: Any, x: Any, y: Any, level: Any) -> Any:
    return pdmp.confidence_interval(pre, post, x, y, bandwidth, level)


def theorem() -> Iterator[Row]:
    """Inside the theorem's conditions windows shrink fast, so x must lie far from the boundary."""
    model, bandwidth = pdmp.models.bursty_gene(rate=100.0), pdmp.Bandwidth(95.0, 0.86, 0.8, 0.08)
    assert pdmp.check_conditions(bandwidth, distance=100).normal
    p, q = stats.gamma(100).pdf(100), np.exp(-1)
    study = pdmp.monte_carlo(KEY, model, 100.0, 100.0, 101.0, [bandwidth], [50_000, 500_000], PATHS)
    for size, estimates in zip(study.sizes, study.q[:, 0].T, strict=True):
        predicted = float(pdmp.asymptotic_variance(q, p, bandwidth, size)) ** 0.5
        shape = (
            f"bias {(estimates.mean() - q) / predicted:.2f} sd, skew {stats.skew(estimates):.2f}"
        )
        ours, beside = f"{estimates.std():.4f}", f"corrected theorem {predicted:.4f}"
        work = f"sd of q̂ within the theorem's conditions, N = {size:,}"
        yield Row(work, ours, beside, f"{estimates.std() / predicted:.2f}", "1", shape)


def run() -> Iterator[Row]:
    yield from theorem()
    for name, case in CASES.items():
        yield from intervals_cover(name, case)
