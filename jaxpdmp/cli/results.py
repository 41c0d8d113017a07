"""What `jaxpdmp fit --out` writes. No text from the input reaches the tables."""

import pathlib
from typing import Any

import jax
import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.cli import points
from jaxpdmp.cli.files import new_figure, write_csv, write_figure
from jaxpdmp.cli.summary import typical_starts
from jaxpdmp.tables.errors import printable

FILES = ("density.csv", "fit.npz", "figure.png", "dwell.csv", "dwell.npz", "atoms.csv")


def write(
    folder: pathlib.Path, pairs: pdmp.io.Pairs, fit: pdmp.Fit, waits: pdmp.DwellFit | None
) -> list[str]:
    """Write the tables, the fits and the figure, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / name for name in FILES]
    dim = pairs.pre[0].size
    x, y = points.of_fit(pairs.pre, pairs.post, fit)
    q, interval = jax.device_get((fit.density(x, y), fit.interval(x, y)))
    near = np.repeat(interval.n_effective.ravel(), len(y))
    ends = {"lower": interval.lower, "upper": interval.upper, "stderr": interval.stderr}
    _write_table(files[0], {"pre": x, "post": y}, {"density": q, **ends, "n_effective": near})
    pdmp.save(files[1], fit)
    written = files[:3] + files[5:] * _write_atoms(files[5], x, fit)

    figure, axes = new_figure(max(dim, 2) + (waits is not None))
    if dim == 1:
        _draw_density(axes, pairs, fit, x, y, q)
    else:
        _draw_samples(axes, pairs, fit)
    if waits is not None:
        assert pairs.dwell is not None
        z = points.of_starts(pairs.start)
        t = np.linspace(0.0, np.nanquantile(pairs.dwell, 0.999), 201)
        laws = {name: getattr(waits, name)(z, t) for name in ("survival", "density", "hazard")}
        _write_table(files[3], {"start": z, "time": t}, laws)
        pdmp.save(files[4], waits)
        _draw_survival(axes[-1], typical_starts(pairs), t, waits)
        written += files[3:5]
    write_figure(files[2], figure, dpi=120)
    # With --overwrite, the results of an earlier run must not pass for this one's.
    for file in set(files) - set(written):
        file.unlink(missing_ok=True)
    return [str(file) for file in written]


def _write_table(file: pathlib.Path, axes: dict[str, np.ndarray], values: dict[str, Any]) -> None:
    first, second = (at.reshape(len(at), -1) for at in axes.values())
    combined = np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))
    write_csv(
        file, dict(zip(axes, combined, strict=True)) | {k: v.ravel() for k, v in values.items()}
    )


def _write_atoms(file: pathlib.Path, x: np.ndarray, fit: pdmp.Fit) -> bool:
    locations, masses = jax.device_get(fit.atoms(x))
    if masses.size:
        states = np.repeat(x.reshape(len(x), -1), masses.shape[1], axis=0)
        landings = locations.reshape(masses.size, -1)
        write_csv(file, {"pre": states, "post": landings, "chance": masses.ravel()})
    return bool(masses.size)


def _label(set_label: Any, name: str, when: str) -> None:
    set_label(f"{printable(name)[:60]}, {when} the jump", parse_math=False)


def _draw_density(axes: Any, pairs: pdmp.io.Pairs, fit: pdmp.Fit, x: Any, y: Any, q: Any) -> None:
    pdmp.plot.density(x, y, q, ax=axes[0], atoms=fit.atoms(x))
    at = np.unique(np.quantile(pairs.pre, [0.1, 0.5, 0.9], method="nearest"))
    options = {"interval": fit.interval(at, y), "atoms": fit.atoms(at)}
    pdmp.plot.slices(at, y, fit.density(at, y), ax=axes[1], **options)  # type: ignore[arg-type]
    axes[1].set_title("with 95% intervals")
    (before,), (after,) = pairs.names
    _label(axes[0].set_xlabel, before, "before")
    _label(axes[0].set_ylabel, after, "after")
    _label(axes[1].set_xlabel, after, "after")


def _draw_samples(axes: Any, pairs: pdmp.io.Pairs, fit: pdmp.Fit) -> None:
    pre, post = (z[:: len(z) // 1500 + 1] for z in (pairs.pre, pairs.post))
    drawn = np.asarray(fit.sample(jax.random.key(0), pre))
    for axis, (before, after) in enumerate(zip(*pairs.names, strict=True)):
        axes[axis].plot(pre[:, axis], post[:, axis], ".", ms=2, label="observed")
        axes[axis].plot(pre[:, axis], drawn[:, axis], ".", ms=2, label="drawn from the fit")
        axes[axis].legend(markerscale=4)
        _label(axes[axis].set_xlabel, before, "before")
        _label(axes[axis].set_ylabel, after, "after")


def _draw_survival(ax: Any, starts: np.ndarray, t: np.ndarray, waits: pdmp.DwellFit) -> None:
    for start, survival in zip(starts, np.asarray(waits.survival(starts, t)), strict=True):
        ax.plot(
            np.asarray(t), survival, label="from " + ", ".join(f"{z:.3g}" for z in np.ravel(start))
        )
    ax.set(xlabel="time since the last jump", ylabel="chance of no random jump yet")
    ax.legend()
