"""The speed of `estimate`, `online` and intervals."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from KDEpy import FFTKDE
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

import jaxpdmp as pdmp
from benchmarks import baselines
from benchmarks.harness import PAPER, Row, Timing, once, paths, race, relative_error, versus

N, KEY = 10**6, jax.random.key(0)
X, Y = pdmp.Grid(0.1, 2.9, 256), pdmp.Grid(0.0, 1.6, 256)


def beside_numba(
    work: str,
    path: pdmp.Path,
    x: pdmp.Grid,
    y: pdmp.Grid,
    bandwidth: pdmp.Bandwidth,
    target: str = "",
    kernel: str = "epanechnikov",
    jit: bool = False,
) -> Row:
    """Numba computes ĥ alone, always in float64 and with Epanechnikov's kernel."""
    data = [np.asarray(z, float) for z in (path.pre, path.post)]
    points = [np.linspace(grid.low, grid.high, grid.size) for grid in (x, y)]
    theirs = functools.partial(
        baselines.joint_density, *data, *points, bandwidth.w1, bandwidth.beta
    )
    call = functools.partial(pdmp.estimate, kernel=kernel)
    ours = functools.partial(jax.jit(call) if jit else call, path.pre, path.post, x, y, bandwidth)
    timings, exact = race_with_rests(ours, theirs), theirs()
    if kernel != "epanechnikov":
        with jax.enable_x64(True):
            exact = np.asarray(pdmp.estimate(*data, x, y, bandwidth, kernel=kernel).h)
    return compared(work, timings, target, relative_error(ours().h, exact))


def race_with_rests(ours: Callable[[], object], theirs: Callable[[], object]) -> list[Timing]:
    """Time ours straight after Numba, whose threads go on spinning, and then after a rest."""
    return race(ours, theirs, repeats=21) + race(ours, theirs, repeats=21, rest=0.03)


def compared(work: str, timings: list[Timing], target: str, error: str) -> Row:
    row = versus(work, timings[0], "Numba", timings[1].steady, target, error)
    return row._replace(ratio=f"{row.ratio}; rested {timings[2].steady / timings[3].steady:.2g}")


def under_vmap() -> Row:
    cells = paths(pdmp.models.cell_growth(), 1.0, N // 100, 100)
    x, y = pdmp.Grid(0.1, 2.9, 128), pdmp.Grid(0.0, 1.6, 128)
    batched = jax.jit(jax.vmap(lambda *data: pdmp.estimate(*data, x, y, PAPER)))
    data = [np.asarray(z, float) for z in (cells.pre, cells.post)]
    points = [np.linspace(grid.low, grid.high, grid.size) for grid in (x, y)]

    def theirs() -> list[np.ndarray]:
        pairs = zip(*data, strict=True)
        return [baselines.joint_density(*pair, *points, PAPER.w1, PAPER.beta) for pair in pairs]

    ours = functools.partial(batched, cells.pre, cells.post)
    timings, error = race_with_rests(ours, theirs), relative_error(ours().h, np.stack(theirs()))
    work = "… `jit(vmap(...))` over 100 paths, 128 × 128"
    return compared(work, timings, "≤ 0.25", error)


def headline() -> Iterator[Row]:
    cell = pdmp.simulate(KEY, pdmp.models.cell_growth(), 1.0, N)
    wide = dataclasses.replace(PAPER, w1=0.4)
    yield beside_numba("`estimate`, 10⁶ jumps, 256 × 256", cell, X, Y, PAPER, "≤ 0.25")
    yield beside_numba("… inside `jit`", cell, X, Y, PAPER, "≤ 0.25", jit=True)
    yield beside_numba("… with w₁ = 0.4", cell, X, Y, wide, "≤ 0.15")
    yield under_vmap()
    with jax.enable_x64(True):
        cell = pdmp.simulate(KEY, pdmp.models.cell_growth(), 1.0, N)
        yield beside_numba("… the first in float64", cell, X, Y, PAPER, "≤ 0.5")


def share_of_peak(path: pdmp.Path, w1: float) -> Row:
    """Set the multiply-adds within the windows of ĥ beside those of a large matrix product."""
    widths, n_terms = w1 * np.arange(1, N + 1) ** -PAPER.beta, np.ones(N)
    for z, grid in (path.pre, X), (path.post, Y):
        ends = (np.searchsorted(np.asarray(grid), np.asarray(z) + k * widths) for k in (1, -1))
        n_terms *= np.subtract(*ends)
    matrix, run = jnp.ones((2048, 2048)), jax.jit(pdmp.estimate)
    ours, peak = race(
        lambda: run(path.pre, path.post, X, Y, dataclasses.replace(PAPER, w1=w1)),
        lambda: matrix @ matrix,
    )
    rate, most = n_terms.sum() / ours.steady / 1e9, len(matrix) ** 3 / peak.steady / 1e9
    work = f"multiply-adds a second, {n_terms.mean():.0f} a jump"
    return Row(
        work, f"{rate:.3g} × 10⁹", f"a matrix product {most:.3g} × 10⁹", f"{rate / most:.2g}"
    )


def run() -> Iterator[Row]:
    yield from headline()
    cell = pdmp.simulate(KEY, pdmp.models.cell_growth(), 1.0, N)
    yield beside_numba("… triweight kernel", cell, X, Y, PAPER, kernel="triweight")
    gene, wide = pdmp.simulate(KEY, pdmp.models.bursty_gene(), 1.0, N), pdmp.Grid(0.0, 12.0, 256)
    yield beside_numba("… bursty gene", gene, wide, wide, PAPER.scaled(5))

    yield from (share_of_peak(cell, w1) for w1 in (0.1, 0.4))

    plane, square = (
        pdmp.simulate(KEY, pdmp.models.spiral(), np.zeros(2), N),
        pdmp.Grid((-2, -2), (2, 2), 16),
    )
    in_plane = functools.partial(
        pdmp.estimate, plane.pre, plane.post, square, square, pdmp.Bandwidth(0.6, 0.06, 0.6, 0.05)
    )
    by_matmul = functools.partial(in_plane, method="matmul")
    ours, theirs = race(in_plane, by_matmul, repeats=3)
    yield versus(
        "… d = 2, 16⁴ points",
        ours,
        "its matmul route",
        theirs.steady,
        "",
        relative_error(in_plane().h, by_matmul().h),
    )

    batch = functools.partial(pdmp.estimate, cell.pre, cell.post, X, Y, PAPER)
    pairs = np.column_stack([cell.pre, cell.post]).astype(float)
    chunks = [
        (jnp.asarray(a), jnp.asarray(b)) for a, b in zip(*pairs.T.reshape(2, -1, 1000), strict=True)
    ]

    def stream() -> pdmp.Estimate:
        state = pdmp.online.init(X, Y, PAPER)
        for chunk in chunks:
            state = pdmp.online.update(state, *chunk)
        return pdmp.online.result(state)

    data = [np.array(z) for z in (*pairs.T, np.asarray(X, float), np.asarray(Y, float))]
    listed = functools.partial(pdmp.estimate, cell.pre, cell.post, *data[2:], PAPER)
    whole, fft, intervals, at_listed = race(
        batch,
        lambda: FFTKDE(kernel="epa", bw=0.012).fit(pairs).evaluate((256, 256)),
        lambda: pdmp.confidence_interval(cell.pre, cell.post, X, Y, PAPER),
        listed,
        repeats=15,
    )
    yield versus(
        "… the first again", whole, "KDEpy's FFT (approximate)", fft.steady, "≤ 0.5"
    )._replace(ours=f"{whole.steady * 1e3:.3g} ms")
    error = relative_error(listed().h, batch().h)
    yield versus("… at the same points in arrays", at_listed, "a `Grid`", whole.steady, "", error)
    timings = race_with_rests(stream, lambda: baselines.joint_density(*data, PAPER.w1, PAPER.beta))
    error = relative_error(stream().h, baselines.joint_density(*data, PAPER.w1, PAPER.beta))
    yield compared("`online.update`, 1,000 chunks of 1,000", timings, "≤ 1", error)
    yield versus("`confidence_interval`, the same", intervals, "`estimate`", whole.steady, "≤ 4")

    pre, post = pairs[:10_000].T.copy()
    x, y = pdmp.Grid(0.1, 2.9, 64), pdmp.Grid(0.0, 1.6, 64)
    model = KDEMultivariateConditional(post, pre, "c", "c", "normal_reference", rng=0)
    theirs = once(lambda: model.pdf(np.tile(y, 64), np.repeat(x, 64)))
    (ours,) = race(lambda: pdmp.estimate(pre, post, x, y, PAPER), repeats=101)
    exact = baselines.joint_density(
        pre, post, np.linspace(0.1, 2.9, 64), np.linspace(0, 1.6, 64), 0.1, 0.1
    )
    error = relative_error(pdmp.estimate(pre, post, x, y, PAPER).h, exact)
    yield versus("`estimate`, 10,000 jumps, 64 × 64", ours, "statsmodels", theirs, "≤ 0.001", error)
