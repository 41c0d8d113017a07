"""`jaxpdmp check`: is this install right on this device, and how fast is it?"""

import argparse
import importlib.metadata
import platform
import timeit
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.jaxtools import threads

_PACKAGES = (
    "jaxpdmp",
    "jax",
    "jaxlib",
    "jax-cuda12-plugin",
    "jax-cuda13-plugin",
    "llvmlite",
    "numpy",
)
_MAX_STANDARD_ERRORS = 5
_MAX_ERROR = {"float32": 1e-4, "float64": 1e-9}  # of a sum, as a share of its peak
_MAX_GAP = {"float32": 1e-3, "float64": 1e-6}  # between two paths: a hundred times the solver's
_MAX_PARTED = 0.01  # of the paths, since rounding can tip a choice between two kinds of jump
_N_JUMPS = 64
_SIZES = np.array([0.8, 1.2, 1.8, 2.6])


class _Row(NamedTuple):
    name: str
    found: str
    verdict: str = ""


def _judged(name: str, value: float, limit: float, unit: str) -> _Row:
    return _Row(name, f"{value:.2g} {unit}, at most {limit:g}", "ok" if value <= limit else "WRONG")


class _Run(NamedTuple):
    paths: pdmp.Path
    jumps_a_second: float


def _models() -> dict[str, tuple[pdmp.PDMP, float]]:
    reactions = pdmp.PDMP(
        rate=lambda x, _: jnp.array([10.0, 0.1 * x]),
        jump=[lambda key, x, _: x + 1, lambda key, x, _: x - 1],
    )
    cell, neuron = pdmp.models.cell_growth(), pdmp.models.leaky_neuron()
    return {"cell": (cell, 1.0), "reactions": (reactions, 50), "neuron": (neuron, 0.0)}


def _simulate(backend: str, model: pdmp.PDMP, x0: float) -> _Run:
    n_paths = 2**13 if jax.default_backend() == "cpu" else 2**17
    keys = jax.random.split(jax.random.key(0), n_paths)
    with pdmp.use_backend(backend):
        run = jax.jit(jax.vmap(lambda key: pdmp.simulate(key, model, x0, _N_JUMPS)))
        paths = jax.device_get(run(keys))
        seconds = min(timeit.repeat(lambda: jax.block_until_ready(run(keys)), number=1, repeat=3))
    return _Run(paths, n_paths * _N_JUMPS / seconds)


def _exact_chances() -> np.ndarray:
    """Return those of a forced jump, of one from below each size, and of a small daughter."""
    laws = pdmp.exact_laws(pdmp.models.cell_growth(), 0.0, 3.0, size=1024)
    return np.array([laws.atom, *laws.cdf(_SIZES), 0.5])


def _distance_from_laws(paths: pdmp.Path, chances: np.ndarray) -> float:
    """Return the worst gap between a share of the last jumps and its chance, in standard errors."""
    pre, post = paths.pre[:, -1], paths.post[:, -1]
    events = [paths.forced[:, -1], *(pre <= size for size in _SIZES), post < pre / 2]
    gaps = abs(np.mean(events, axis=1) - chances)
    return float(np.max(gaps / np.sqrt(chances * (1 - chances) / len(pre))))


def _share_parted(first: pdmp.Path, second: pdmp.Path, gap: float) -> float:
    pairs = (first.dwell, second.dwell), (first.post, second.post)
    is_near = [np.isclose(a[:, :8], b[:, :8], gap, gap).all(axis=1) for a, b in pairs]
    return float(1 - np.mean(is_near[0] & is_near[1]))


def _simulator(name: str, dtype: str, chances: np.ndarray) -> Iterator[_Row]:
    runs = {}
    for backend in "native", "xla":
        title = f"{name}, {dtype}, {backend}"
        try:
            runs[backend] = run = _simulate(backend, *_models()[name])
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            cause = str(error).splitlines()[0].partition("; ")[0]
            yield _Row(title, cause, "absent" if "back end cannot take" in cause else "WRONG")
            continue
        yield _Row(f"speed: {title}", f"{run.jumps_a_second / 1e6:,.1f} million jumps a second")
        if name == "cell":
            distance = _distance_from_laws(run.paths, chances)
            yield _judged(f"exact laws: {title}", distance, _MAX_STANDARD_ERRORS, "standard errors")
    if len(runs) == 2:
        parted = _share_parted(runs["native"].paths, runs["xla"].paths, _MAX_GAP[dtype])
        yield _judged(f"back ends: {name}, {dtype}", parted, _MAX_PARTED, "of the paths differ")


def _sums(dtype: str) -> Iterator[_Row]:
    """Compare ĥ with its formula, in NumPy. Products in TF32 would be off by a thousandth."""
    rng, index = np.random.default_rng(0), np.arange(1, 5001)[:, None]
    pre = rng.uniform(0.5, 2.5, len(index)).astype(dtype)
    post = (pre / 2 + 0.1 * rng.normal(size=len(pre))).astype(dtype)
    x, y, widths = pdmp.Grid(0.5, 2.5, 64), pdmp.Grid(0.0, 1.5, 64), 0.1 * index**-0.1

    def heights(values: np.ndarray, grid: pdmp.Grid) -> np.ndarray:
        u = (values[:, None] - np.linspace(grid.low, grid.high, grid.size)[None]) / widths
        return 0.75 * np.maximum(1 - u * u, 0) / widths

    exact = heights(pre, x).T @ heights(post, y) / len(pre)
    for method in "auto", "matmul":
        found = pdmp.estimate(
            pre, post, x, y, pdmp.Bandwidth(0.1, 0.125, 0.1, 0.1), method=method
        ).h
        error = float(abs(np.asarray(found) - exact).max() / exact.max())
        yield _judged(f"sums: {method}, {dtype}", error, _MAX_ERROR[dtype], "of the peak")


def _install() -> Iterator[_Row]:
    machine = f"{platform.system()} on {platform.machine()}, {threads.n_cores()} cores"
    yield _Row("machine", f"{machine}, Python {platform.python_version()}")
    yield _Row("devices", f"{jax.device_count()} × {jax.devices()[0].device_kind}")
    found = (own for name in _PACKAGES for own in importlib.metadata.distributions(name=name))
    versions = {own.name: own.version for own in found}
    for name, version in versions.items():
        is_astray = "plugin" in name and version != versions["jaxlib"]
        yield _Row(name, version + ", which is not jaxlib's" * is_astray, "WRONG" * is_astray)


def _rows() -> Iterator[_Row]:
    yield from _install()
    chances = _exact_chances()
    for dtype, names in ("float32", _models()), ("float64", ["cell"]):
        with jax.enable_x64(dtype == "float64"):
            yield from _sums(dtype)
            for name in names:
                yield from _simulator(name, dtype, chances)


def run(_: argparse.Namespace) -> None:
    def show(row: _Row) -> None:
        print(f"| {row.name:36} | {row.found:44} | {row.verdict:7} |", flush=True)

    show(_Row("Check", "Found", "Verdict"))
    show(_Row("-" * 36, "-" * 44, "-" * 7))
    wrong = []
    for row in _rows():
        show(row)
        wrong += [row.name] * (row.verdict == "WRONG")
    if wrong:
        raise ValueError(f"these checks failed: {'; '.join(wrong)}. Please report this table")
    print("\nAll checks passed.")
