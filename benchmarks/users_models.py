"""Models as their users write them, beside a page of Numba for each."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import jaxpdmp as pdmp
from benchmarks import applied_models as applied, baselines, ensembles
from benchmarks.harness import Row, means_agree, over_keys, race, versus

N_NEURONS, HORIZON, N_NETWORKS = 1000, 500.0, 10_000


def neuron(with_spikes: bool, target: str) -> Row:
    model, x0 = applied.morris_lecar(with_spikes), jnp.array([-30.0, 0])
    ours = over_keys(lambda key: pdmp.snapshots(key, model, x0, [HORIZON]).states[0], N_NEURONS)
    peer = lambda: applied.morris_lecar_by_fixed_steps(N_NEURONS, HORIZON)[:, :2]  # noqa: E731
    timings, work = race(ours, peer), "Morris–Lecar" + " with its spikes as events" * with_spikes
    return versus(work, timings[0], "Numba", timings[1].steady, target, means_agree(ours(), peer()))


def genes(count: int, target: str) -> Row:
    model, x0, times = applied.gene_network(count), np.zeros(2 * count), applied.GENE_TIMES
    ours = over_keys(lambda key: pdmp.snapshots(key, model, x0, times).states, N_NETWORKS)
    peer = lambda: applied.gene_network_by_thinning(N_NETWORKS, times, **model.params)  # noqa: E731
    timings, work = race(ours, peer), f"a network of {count} genes"
    return versus(work, timings[0], "Numba", timings[1].steady, target, means_agree(ours(), peer()))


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
