"""The error of `fit_dwell`, and how close a learned twin comes to its original."""

import os
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdmp as pdmp
from benchmarks import wait_laws
from benchmarks.harness import Row, paths

N, PATHS = 50_000, 10


def cell(z: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the hazard, its integral and the exit time."""
    return t ** (1 / z - 1) / z, t ** (1 / z), np.log(3 / z) / 0.9


def gene(z: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
    return 3 + 0 * z * t, 3 * t + 0 * z, np.inf + z


def neuron(z: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
    shares = np.append((np.arange(400) + 0.5) / 400, 1)[:, None, None]
    rates = 2 * np.exp(2 * (0.5 + (z - 1.5) * np.exp(-t * shares)))
    return rates[-1], rates[:-1].mean(axis=0) * t, np.log1p(2 * (1 - z))


def errors(name: str, model: pdmp.PDMP, exact: Callable) -> Iterator[Row]:
    """Away from the edges: the middle 80% of starts and of each one's waits, short of its exit."""
    sample, hazards, survivals = jax.device_get(paths(model, 0.5, N, PATHS)), [], []
    z = np.quantile(sample.start, np.linspace(0.1, 0.9, 17))
    t = np.quantile(sample.dwell, np.linspace(0.02, 0.98, 49))
    hazard, integral, exit_time = exact(z[:, None], t[None])
    survival = np.exp(-integral)
    inner = (survival > 0.1) & (survival < 0.9) & (t < 0.85 * exit_time)
    for columns in zip(sample.start, sample.dwell, sample.forced, strict=True):
        waits = pdmp.fit_dwell(*columns)
        hazards.append(np.abs(np.asarray(waits.hazard(z, t)) / hazard - 1)[inner])
        survivals.append(np.abs(np.asarray(waits.survival(z, t)) - survival)[inner])
    for law, found, limit in (("hazard (relative)", hazards, 0.1), ("survival", survivals, 0.02)):
        worst = np.max(found, axis=1)
        rms = np.sqrt(np.mean(np.square(found)))
        within = f"{np.mean(np.less(found, limit)):.1%} of points within; rms {rms:.2g}"
        ours = f"{worst.mean():.3f} (worst path {worst.max():.3f})"
        yield Row(f"largest error of the {law}, {name}", ours, "", "", f"≤ {limit}", within)


def coverage(name: str, model: pdmp.PDMP, exact: Callable, n: int) -> Row:
    """At three starts, over the middle 80% of each one's wait, short of its exit."""
    n_paths = int(os.environ.get("JAXPDMP_FITS", "100"))
    sample, found = jax.device_get(paths(model, 0.5, n, n_paths)), []
    z, t = (
        np.quantile(sample.start, [0.2, 0.5, 0.8]),
        np.quantile(sample.dwell, np.arange(1, 20) / 20),
    )
    _, integral, exit_time = exact(z[:, None], t[None])
    survival = np.exp(-integral)
    inner = (survival > 0.1) & (survival < 0.9) & (t < 0.85 * exit_time)
    for columns in zip(sample.start, sample.dwell, sample.forced, strict=True):
        interval = jax.device_get(pdmp.fit_dwell(*columns).interval(z, t))
        lower, upper = interval.lower, interval.upper
        found.append([((lower <= survival) & (survival <= upper))[inner], (upper - lower)[inner]])
    covered, widths = np.mean(found, axis=0)
    spread = f"{covered.min():.0%} to {covered.max():.0%} by point; width {widths.mean():.3f}"
    work = f"95% intervals of the survival, {name}, N = {n:,}"
    return Row(work, f"{covered.mean():.1%}", "", "", "93 to 97%", spread)


def bands() -> Iterator[Row]:
    for n in 30, 300, 3000, 30_000:
        ratios = {}
        for name in wait_laws.LAWS:
            samples = (wait_laws.draw(name, n, seed) for seed in range(2))
            ratios[name] = max(
                wait_laws.band_ratio(pdmp.fit_dwell(*s), *s, max_unknown=0.2) for s in samples
            )
        worst = max(ratios, key=ratios.__getitem__)
        work = f"pooled survival's distance ÷ the 99% band, worst law, N = {n:,}"
        yield Row(work, f"{ratios[worst]:.2f}", "", "", "≤ 1", worst)


def twins() -> Iterator[Row]:
    model = pdmp.models.cell_growth()
    laws, x, atoms, distances = pdmp.exact_laws(model, 0, 3), np.linspace(0, 2.999, 600), [], []
    for first, second in jax.random.split(jax.random.key(0), (3, 2)):
        path = pdmp.simulate(first, model, 1.0, N)
        twin = pdmp.PDMP(
            flow=lambda x, t, _: x * jnp.exp(0.9 * t),
            dwell=pdmp.fit_dwell(path.start, path.dwell, path.forced),
            jump=pdmp.fit(path.pre, path.post, forced=path.forced),
        )
        copy = pdmp.simulate(second, twin, 1.0, N)
        atoms.append(abs(copy.forced.mean() - laws.atom))
        distances.append(np.abs(np.searchsorted(np.sort(copy.pre), x) / N - laws.cdf(x)).max())
    yield Row(
        "twin of the cell: error of the atom", f"{max(atoms):.4f}", "", "", "≤ 0.01", "worst of 3"
    )
    yield Row(
        "… Kolmogorov distance of `pre`", f"{max(distances):.4f}", "", "", "≤ 0.02", "worst of 3"
    )


def run() -> Iterator[Row]:
    yield from errors("cell", pdmp.models.cell_growth(), cell)
    yield from errors("bursty gene", pdmp.models.bursty_gene(), gene)
    yield from errors("neuron (a third censored)", pdmp.models.leaky_neuron(), neuron)
    yield from twins()
    yield from bands()
    for n in 500, 10_000:
        yield coverage("cell", pdmp.models.cell_growth(), cell, n)
        yield coverage("bursty gene", pdmp.models.bursty_gene(), gene, n)
        yield coverage("neuron", pdmp.models.leaky_neuron(), neuron, n)
