"""Six small real sets from the literature on conditional densities, and held-out scores on them.

They are read from `conditional/` under `JAXPDMP_DATA`. `lane2.txt` is from
https://github.com/robjhyndman/hdrcde, and `geyser.csv` and the others are from
https://github.com/vincentarelbundock/Rdatasets.
"""

import pathlib

import numpy as np
import pandas

import jaxpdmp as pdmp
from benchmarks import peers


def read_sets(folder: pathlib.Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each set's x and y, with y spread evenly over its rounding step."""
    names = "geyser", "mcycle", "airquality", "danish", "concrete"
    geyser, mcycle, air, danish, concrete = (pandas.read_csv(folder / f"{n}.csv") for n in names)
    lane, air = pandas.read_csv(folder / "lane2.txt", sep=r"\s+"), air.dropna()
    sets = {
        "geyser": (geyser.duration[:-1], geyser.waiting[1:], 1),
        "mcycle": (mcycle.times, mcycle.accel, 1.34),
        "airquality": (air[["Solar.R", "Wind", "Temp"]], air.Ozone, 1),
        "lane2": (lane.flow, lane.speed, 0.1),
        "danish": (danish.dat[:-1], danish.dat[1:], 0),
        "concrete": (concrete.iloc[:, -9:-1], concrete.compressive_strength, 0.01),
    }
    return {
        name: (
            x.to_numpy(float).reshape(len(y), -1),
            (y.to_numpy(float) + step * _noise_and_folds(len(y))[0])[:, None],
        )
        for name, (x, y, step) in sets.items()
    }


def _noise_and_folds(n: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.uniform(-0.5, 0.5, n), rng.permutation(n) % 5


def ours(x, y):
    """`fit`, in the form of a peer."""
    fit = pdmp.fit(x, y)
    return lambda new, values: np.asarray(fit.log_density(new[:, None], values))


def held_out(peer, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each row's log density, by the peer of the other four folds."""
    found = np.zeros(len(y))
    for is_out in _noise_and_folds(len(y))[1] == np.arange(5)[:, None]:
        found[is_out] = peer(x[~is_out], y[~is_out])(x[is_out], y[is_out, None])[:, 0]
    return found


def peer_scores(among, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    return {name: held_out(peer, x, y) for name, peer in peers.suited(among, x, y).items()}
