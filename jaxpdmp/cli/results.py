"""What `jaxpdmp fit --out` writes. No text from the input reaches the tables."""

import pathlib
import tempfile

import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.base.extras import require
from jaxpdmp.cli import grids, interrupt
from jaxpdmp.cli.figure import draw
from jaxpdmp.cli.learned import Learned
from jaxpdmp.cli.terminal import stage
from jaxpdmp.cli.writing import as_csv, as_picture

FILES = ("density.csv", "fit.npz", "figure.png", "atoms.csv", "dwell.csv", "dwell.npz")


def contents(folder: pathlib.Path, learned: Learned) -> dict[pathlib.Path, list[bytes] | None]:
    """Return each file's bytes, or None if this result has no such file."""
    stage("Making the tables")
    pairs, fit = learned.pairs, learned.fit
    x, y = grids.of_fit(learned.states, pairs.post, fit)
    pre, given = np.hsplit(x.reshape(len(x), -1), [pairs.pre[0].size])
    states = {"pre": pre} | ({"given": given} if given.size else {})
    q, interval, atoms = learned.law_at(x, y)
    ends = {"lower": interval.lower, "upper": interval.upper, "stderr": interval.stderr}
    near = np.repeat(interval.n_effective.ravel(), len(y))
    landings = np.tile(y.reshape(len(y), -1), (len(x), 1))
    found = {
        "density.csv": _table(
            states, {"post": landings}, {"density": q, **ends, "n_effective": near}
        ),
        "fit.npz": _saved(fit),
    }
    if atoms.masses.size:
        landings = atoms.locations.reshape(atoms.masses.size, -1)
        found["atoms.csv"] = _table(states, {"post": landings}, {"chance": atoms.masses})
    require("matplotlib.figure", "plot")  # a slow import, while the waits are still being learned
    if (waits := learned.waits) is not None:
        z, t = grids.of_starts(pairs.start), grids.of_times(pairs.dwell)
        laws = {name: getattr(waits, name)(z, t) for name in ("survival", "density", "hazard")}
        found["dwell.csv"] = _table({"start": z}, {"time": np.tile(t, len(z))}, laws)
        found["dwell.npz"] = _saved(waits)
    stage("Drawing the figure")
    found["figure.png"] = as_picture(draw(learned), "png", dpi=150)
    return {folder / name: found.get(name) for name in FILES}


def _table(
    states: dict[str, np.ndarray], outcomes: dict[str, np.ndarray], values: dict[str, np.ndarray]
) -> list[bytes]:
    """Lay out a row for each state and outcome; the outcomes come in that order already."""
    (n_rows,) = map(len, outcomes.values())
    repeated = {name: np.repeat(z, n_rows // len(z), axis=0) for name, z in states.items()}
    return list(as_csv(repeated | outcomes | {name: v.ravel() for name, v in values.items()}))


def _saved(value: pdmp.Fit | pdmp.DwellFit) -> list[bytes]:
    save = pdmp.save  # imported before Ctrl-C is held back
    with interrupt.held(), tempfile.TemporaryDirectory() as folder:
        save(file := pathlib.Path(folder, "saved.npz"), value)
        return [file.read_bytes()]
