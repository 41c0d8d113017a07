"""Models as their users write them, beside a page of Numba for each."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import jaxpdmp as pdmp
from benchmarks import applied_models as applied, baselines, ensembles
from benchmarks.harness import Row, means_agree, over_keys, race, versus

N_NEURONS, HORIZON, N_NETWORKS, N_SAMPLERS = 1000, 500.0, 10_000, 2000


def neuron(with_spikes: bool, target: str) -> Row:
    model, x0 = applied.morris_lecar(with_spikes), jnp.array([-30.0, 0])
    ours = over_keys(lambda key: pdmp.snapshots(key, model, x0, [HORIZON]).states[0], N_NEURONS)
    peer = lambda: applied.morris_lecar_by_fixed_steps(N_NEURONS, HORIZON)[:, :2]  # noqa: E731
    timings, work = race(ours, peer), "Morris–Lecar" + " with its spikes as events" * with_spikes
    return versus(work, timings[0], "Numba", timings[1].steady, target, means_agree(ours(), peer()))


def genes(count: int, target: str, is_thinned: bool = False) -> Row:
    model = applied.gene_network(count, rate_bound=count * applied.HIGH if is_thinned else None)
    x0, times = np.zeros(2 * count), applied.GENE_TIMES
    ours = over_keys(lambda key: pdmp.snapshots(key, model, x0, times).states, N_NETWORKS)
    peer = lambda: applied.gene_network_by_thinning(N_NETWORKS, times, **model.params)  # noqa: E731
    timings, work = race(ours, peer), f"a network of {count} genes" + ", by thinning" * is_thinned
    return versus(work, timings[0], "Numba", timings[1].steady, target, means_agree(ours(), peer()))


def zig_zag() -> Row:
    model, times = applied.zig_zag(20), np.array([10.0, 50.0])
    x0 = np.r_[np.zeros(20), np.ones(20)]
    ours = over_keys(
        lambda key: pdmp.snapshots(key, model, x0, times).states[:, :20] ** 2, N_SAMPLERS
    )
    peer = lambda: applied.zig_zag_by_thinning(N_SAMPLERS, times, model.params) ** 2  # noqa: E731
    timings, work = race(ours, peer), "a Zig-Zag sampler in 20 dimensions, by thinning"
    return versus(work, timings[0], "Numba", timings[1].steady, "≤ 1", means_agree(ours(), peer()))


def thinning() -> Iterator[Row]:
    yield genes(4, "≤ 1", is_thinned=True)
    yield genes(10, "≤ 1", is_thinned=True)
    yield zig_zag()


def short_paths() -> Row:
    cell = pdmp.models.cell_growth()
    ours = over_keys(lambda key: pdmp.snapshots(key, cell, 1.0, [2.0]).states, 100_000)
    timings = race(ours, lambda: baselines.simulate_cells(100_000, 3))
    work = "`snapshots` of 100,000 cells after about three jumps"
    return versus(work, timings[0], "Numba", timings[1].steady, "≤ 1")


def headline() -> Iterator[Row]:
    yield neuron(False, "≤ 0.6")
    yield neuron(True, "≤ 1.2")
    yield genes(4, "≤ 1")
    yield from ensembles.run()
    yield short_paths()


def run() -> Iterator[Row]:
    yield from headline()
    yield genes(10, "")
    yield from thinning()
