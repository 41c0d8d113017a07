"""The speed and memory of `monte_carlo`."""

from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np
from scipy.special import ndtr, ndtri

import jaxpdmp as pdmp
from benchmarks import baselines
from benchmarks.harness import (
    PAPER,
    Row,
    in_new_process,
    peak_memory,
    race,
    relative_error,
    seconds,
    versus,
)

SIZES = (5_000, 10_000, 20_000, 50_000)
X, Y = np.array([1.0, 2.0]), np.array([0.5, 1.0])


def study(n_replicates: int = 100, sizes: tuple[int, ...] = SIZES) -> np.ndarray:
    model = pdmp.models.cell_growth()
    found = pdmp.monte_carlo(
        jax.random.key(0), model, 1.0, X, Y, [PAPER], sizes, n_replicates, progress=False
    )
    return np.diagonal(found.q[:, 0], axis1=2, axis2=3)


def by_numpy(n_replicates: int = 100) -> np.ndarray:
    """The same study: a loop over jumps, with noise and kernel sums done a block at a time."""
    rng, size, results, block = np.random.default_rng(0), np.ones(n_replicates), [], 1000
    sums, top = np.zeros((2, 2, n_replicates)), ndtr(1)
    pre, post = np.empty((2, block, n_replicates))
    for done in range(0, SIZES[-1], block):
        for i, (wait, u) in enumerate(
            zip(rng.exponential(size=pre.shape), rng.random(pre.shape), strict=True)
        ):
            pre[i] = np.minimum(size * np.exp(0.9 * wait**size), 3)
            bottom = ndtr(np.maximum(-1, -5 * pre[i]))
            size = post[i] = pre[i] / 2 + 0.1 * ndtri(bottom + u * (top - bottom))
        j = done + np.arange(1.0, block + 1)[:, None]
        v, w = 0.1 * j**-0.125, 0.1 * j**-0.1
        for k in range(2):
            sums[0, k] += np.sum(kernel(pre - X[k], w) * kernel(post - Y[k], w), axis=0)
            sums[1, k] += np.sum(kernel(pre - X[k], v), axis=0)
        if done + block in SIZES:
            results.append(sums[0] / sums[1])
    return np.transpose(results, (2, 0, 1))


def kernel(offset: np.ndarray, width: np.ndarray) -> np.ndarray:
    return 0.75 / width * np.maximum(1 - (offset / width) ** 2, 0)


def few_and_long() -> Row:
    def in_parallel() -> np.ndarray:
        return study(2, (10**6,))

    def sequentially() -> np.ndarray:
        with mock.patch("jaxpdmp.experiments.monte_carlo.count_segments", return_value=1):
            return in_parallel()

    ours, theirs = race(in_parallel, sequentially, repeats=5)
    error = relative_error(in_parallel(), sequentially())
    return versus("… 2 × 10⁶ jumps", ours, "its blocks in turn", theirs.steady, "", error)


def on_points(x: object, y: pdmp.Grid) -> np.ndarray:
    settings = pdmp.models.cell_growth(), 1.0, x, y, [PAPER], [40_000], 128
    return pdmp.monte_carlo(jax.random.key(0), *settings, progress=False).q


def beside_numba(x: pdmp.Grid, y: pdmp.Grid) -> Row:
    points = [np.asarray(grid, float) for grid in (x, y)]

    def theirs() -> list[np.ndarray]:
        pairs = zip(*baselines.simulate_cells(128, 40_000), strict=True)
        return [baselines.joint_density(*pair, *points, PAPER.w1, PAPER.beta) for pair in pairs]

    timings = race(lambda: on_points(x, y), theirs, repeats=7)
    work = f"… 128 × 40,000 jumps on {x.size} × {y.size}"
    return versus(work, timings[0], "Numba's paths and sums", timings[1].steady, "≤ 0.25")


def run() -> Iterator[Row]:
    ours, theirs = race(study, by_numpy, repeats=5)
    means = (
        f"mean q̂(1, 0.5): {study()[:, -1, 0].mean():.2f}; theirs {by_numpy()[:, -1, 0].mean():.2f}"
    )
    yield versus(
        "`monte_carlo`, the paper's boxplots", ours, "NumPy", theirs.steady, "≤ 0.2", means
    )

    for size in 64, 128, 256:
        yield beside_numba(pdmp.Grid(0.1, 2.9, size), pdmp.Grid(0.0, 1.6, size))
    y = pdmp.Grid(0.0, 1.6, 161)
    listed, gridded = race(lambda: on_points(X, y), lambda: on_points(pdmp.Grid(1.0, 2.0, 2), y))
    yield versus("… at two listed x", listed, "the same as a `Grid`", gridded.steady, "≤ 1.5")
    yield few_and_long()

    # The child process imports only what a user's would.
    setup = """
import jax, jaxpdmp as pdmp
def study(count, size):
    bandwidths, model = [pdmp.Bandwidth(0.1, 0.125, 0.1, 0.1)], pdmp.models.cell_growth()
    pdmp.monte_carlo(jax.random.key(0), model, 1.0, [1, 2], [0.5, 1], bandwidths, [size], count)
"""
    less, more = (peak_memory(f"{setup}study(1000, {size})") for size in (50_000, 500_000))
    beside = f"10 × the jumps: {more / 1e6:.0f} MB"
    yield Row(
        "… peak of the process, 1,000 × 50,000",
        f"{less / 1e6:.0f} MB",
        beside,
        f"× {more / less:.2f}",
        "< 1 GB; × 1",
    )

    timed = f"""{setup}import timeit
print(min(timeit.repeat(lambda: study(512, 50_000), number=1, repeat=4)))"""
    one, two = (
        float(in_new_process(timed, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=n)) for n in "12"
    )
    yield Row(
        "… 512 × 50,000 on two CPU devices",
        seconds(two),
        f"one device, in threads, {seconds(one)}",
        f"{two / one:.2g}",
    )
