"""The error of `fit_dwell`, and how close a learned twin comes to its original."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdmp as pdmp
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
