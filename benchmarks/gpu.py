"""Paths and sums on an NVIDIA GPU, beside numba-cuda, vmapped diffrax and our own XLA route."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdmp as pdmp
from benchmarks import applied_models, cuda_baselines, simulating
from benchmarks.harness import PAPER, Row, means_agree, over_keys, race, relative_error, versus
from benchmarks.reactions import NETWORK, TIMES

CELL = pdmp.models.cell_growth()


def beside_cuda(
    work: str, one: Callable[[jax.Array], Any], n_paths: int, peer: Callable[[], Any], last: Any
) -> Iterator[Row]:
    """`last` takes the last states from our result; the peer's are its last row."""
    ours = over_keys(one, n_paths)
    timings = race(ours, peer, repeats=5)
    theirs = peer()[-1].copy_to_host().T
    error = means_agree(last(ours()), theirs)
    yield versus(work, timings[0], "numba-cuda", timings[1].steady, "≤ 1.5", error)


def beside_xla(work: str, one: Callable[[jax.Array], Any], n_paths: int) -> Row:
    def by_xla(key: jax.Array) -> Any:
        with pdmp.use_backend("xla"):
            return one(key)

    ours, theirs = race(over_keys(one, n_paths), over_keys(by_xla, n_paths), repeats=2)
    return versus(work, ours, "our XLA route", theirs.steady)


def cells(n_jumps: int, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    path = pdmp.simulate(key, CELL, 1.0, n_jumps)
    return path.pre, path.post


def reactions(key: jax.Array) -> jax.Array:
    return pdmp.snapshots(key, NETWORK, np.zeros(5, int), TIMES).states


def neuron(key: jax.Array) -> jax.Array:
    return pdmp.snapshots(key, applied_models.morris_lecar(), jnp.array([-30.0, 0]), [500.0]).states


def paths() -> Iterator[Row]:
    for n_paths, n_jumps in (5000, 30_000), (200_000, 1000):
        work, peer = f"cells, {n_paths:,} × {n_jumps:,}", cuda_baselines.cells(n_paths, n_jumps)
        one = functools.partial(cells, n_jumps)
        yield from beside_cuda(work, one, n_paths, peer, lambda found: found[1][:, -1])
    peer = cuda_baselines.network(200_000, TIMES)
    yield from beside_cuda(
        "ten reactions, 200,000 paths", reactions, 200_000, peer, lambda a: a[:, -1]
    )
    peer = cuda_baselines.morris_lecar(200_000, 500.0)
    yield from beside_cuda(
        "Morris–Lecar, 200,000 paths", neuron, 200_000, peer, lambda a: a[:, 0, 1]
    )


def others() -> Iterator[Row]:
    yield beside_xla("cells, 5,000 × 30,000", functools.partial(cells, 30_000), 5000)
    yield beside_xla("ten reactions, 200,000 paths", reactions, 200_000)
    (timing,) = race(lambda: pdmp.simulate(jax.random.key(0), CELL, 1.0, 10**7))
    yield Row("one cell path of 10⁷ jumps", str(timing))
    with jax.enable_x64(True):
        yield simulating.beside_diffrax(20_000, 256)


def sums() -> Iterator[Row]:
    path = pdmp.simulate(jax.random.key(0), CELL, 1.0, 10**7)
    x, y = pdmp.Grid(0.1, 2.9, 256), pdmp.Grid(0.0, 1.6, 256)
    points = [np.linspace(grid.low, grid.high, grid.size) for grid in (x, y)]
    peer = cuda_baselines.joint_density(path.pre, path.post, *points, PAPER.w1, PAPER.beta)
    data = [np.asarray(z, float) for z in (path.pre, path.post)]
    exact = simulating.baselines.joint_density(*data, *points, PAPER.w1, PAPER.beta)
    ours = functools.partial(pdmp.estimate, path.pre, path.post, x, y, PAPER)
    timings = race(ours, peer, repeats=5)
    errors = (relative_error(h, exact) for h in (ours().h, peer().copy_to_host() / 10**7))
    work = "`estimate`, 10⁷ jumps on 256 × 256"
    yield versus(work, timings[0], "numba-cuda", timings[1].steady, "≤ 1", "; theirs ".join(errors))


def run() -> Iterator[Row]:
    for part in paths, sums, others:
        yield from part()
