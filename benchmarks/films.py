"""What frames, noise and the film's end do to the jumps that are read, and to `calibrate`."""

import os
import warnings
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
import pandas

import jaxpdmp as pdmp
from benchmarks.harness import Row, share
from jaxpdmp.io import Pairs

TRIALS, N = int(os.environ.get("JAXPDMP_FITS", 100)), 1000
CELL = pdmp.PDMP(
    flow=lambda x, t, p: x * jnp.exp(t),
    rate=lambda x, p: (x / p["size"]) ** p["power"],
    inverse_hazard=lambda x, e, p: (
        jnp.log1p(e * p["power"] * (p["size"] / x) ** p["power"]) / p["power"]
    ),
    jump=pdmp.transitions.TruncatedNormal(mean=lambda x, p: x / 2, scale=lambda x, p: p["sd"] * x),
    params={"size": 3.3, "power": 12.0, "sd": 0.015},
)


def cycles(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the births, the lengths and the divisions of one lineage of `CELL`."""
    births, divisions = [2.0], []
    for _ in range(N):
        divisions.append((births[-1] ** 12 + 12 * 3.3**12 * rng.exponential()) ** (1 / 12))
        births.append(divisions[-1] * rng.normal(0.5, 0.015))
    return np.array(births), np.log(np.divide(divisions, births[:-1])), np.array(divisions)


def table(noise: float) -> Callable[[np.random.Generator], Pairs]:
    def draw(rng: np.random.Generator) -> Pairs:
        born, dwell, pre = cycles(rng)
        born, pre = (a * rng.normal(1, noise, len(a)) for a in (born, pre))
        return Pairs.from_arrays(pre, born[1:], born[:-1], dwell)

    return draw


def film(
    noise: float, frames: int, extrapolate: bool = True
) -> Callable[[np.random.Generator], Pairs]:
    def draw(rng: np.random.Generator) -> Pairs:
        born, dwell, _ = cycles(rng)
        began = np.append(0, np.cumsum(dwell))
        t = np.arange(1e-3, began[-1], np.log(2) / frames)
        cycle = began.searchsorted(t) - 1
        x = born[cycle] * np.exp(t - began[cycle]) * rng.normal(1, noise, len(t))
        frame = pandas.DataFrame({"t": t, "x": x, "cycle": cycle})
        return pdmp.io.read_series(
            frame, series="x", time="t", flag="cycle", extrapolate=extrapolate
        )

    return draw


RECORDS = {
    "an exact table": table(0),
    "a table with 1% noise": table(0.01),
    "a table with 3% noise": table(0.03),
    "11 frames a cycle, exact": film(0, 11),
    "11 frames a cycle, 3% noise": film(0.03, 11),
    "4 frames a cycle, 3% noise": film(0.03, 4),
}


def covered(pairs: Pairs) -> list[bool]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = pdmp.calibrate(CELL, pairs)
    return [bool(found.lower[k] <= true <= found.upper[k]) for k, true in CELL.params.items()]


def run() -> Iterator[Row]:
    for frames in 11, 3:
        ours, recorded = (
            film(0.03, frames, flag)(np.random.default_rng(0)) for flag in (True, False)
        )
        means = (f"{np.mean(own.post / own.pre):.3f}" for own in (ours, recorded))
        work = f"post/pre of cells that halve, {frames} frames a cycle"
        yield Row(work, next(means), f"the frames as recorded {next(means)}", target="0.500")
    for name, draw in RECORDS.items():
        samples = [draw(np.random.default_rng(seed)) for seed in range(TRIALS)]
        exact = (Pairs.from_arrays(a.pre, a.post, a.start, a.dwell, stderr=(0, 0)) for a in samples)
        ours, naive = (
            ", ".join(map(share, np.transpose([*map(covered, a)]))) for a in (samples, exact)
        )
        yield Row(f"95% `calibrate` of size, power and sd, {name}", ours, f"taken as exact {naive}")
