"""What `jaxpdmp fit --out` writes. No text from the input reaches the tables."""

import pathlib
from typing import Any

import jax
import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.cli.files import new_figure, write_csv, write_figure
from jaxpdmp.cli.summary import typical_starts
from jaxpdmp.tables.errors import printable

FILES = ("density.csv", "fit.npz", "figure.png", "dwell.csv", "dwell.npz")
_POINTS = {
    1: (101, 201),
    2: (7, 31),
    3: (3, 15),
    4: (3, 8),
}  # an axis, of the state and the outcome


def write(
    folder: pathlib.Path, pairs: pdmp.io.Pairs, fit: pdmp.Fit, waits: pdmp.DwellFit | None
) -> list[str]:
    """Write the tables, the fits and the figure, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / name for name in FILES]
    dim = pairs.pre[0].size
    x, y = _grid(pairs.pre, _POINTS[dim][0], 0), _grid(pairs.post, _POINTS[dim][1], 0.15)
    q, interval = jax.device_get((fit.density(x, y), fit.interval(x, y)))
    near = np.repeat(interval.n_effective.ravel(), np.prod(y.shape))
    ends = {"lower": interval.lower, "upper": interval.upper, "stderr": interval.stderr}
    _write_table(files[0], {"pre": x, "post": y}, {"density": q, **ends, "n_effective": near})
    pdmp.save(files[1], fit)

    figure, axes = new_figure(max(dim, 2) + (waits is not None))
    if dim == 1:
        _draw_density(axes, pairs, fit, x, y, q)
    else:
        _draw_samples(axes, pairs, fit)
    if waits is None:
        # With --overwrite, the waits of an earlier run must not pass for this one's.
        for file in files[3:]:
            file.unlink(missing_ok=True)
    else:
        assert pairs.dwell is not None
        z = _grid(pairs.start, _POINTS[dim][0], 0)
        t = pdmp.Grid(0.0, np.nanquantile(pairs.dwell, 0.999), 201)
        laws = {name: getattr(waits, name)(z, t) for name in ("survival", "density", "hazard")}
        _write_table(files[3], {"start": z, "time": t}, laws)
        pdmp.save(files[4], waits)
        _draw_survival(axes[-1], typical_starts(pairs), t, waits)
    write_figure(files[2], figure, dpi=120)
    return [str(file) for file in files[: 3 if waits is None else 5]]


def _grid(states: Any, size: int, margin: float) -> pdmp.Grid:
    """Span the data, but not their few outliers."""
    low, high = np.nanquantile(states, [0.005, 0.995], axis=0)
    pad = np.where(high > low, margin * (high - low), 0.5)
    return pdmp.Grid(low - pad, high + pad, size)


def _write_table(file: pathlib.Path, grids: dict[str, pdmp.Grid], values: dict[str, Any]) -> None:
    first, second = (np.asarray(grid).reshape(np.prod(grid.shape), -1) for grid in grids.values())
    combined = np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))
    write_csv(
        file, dict(zip(grids, combined, strict=True)) | {k: v.ravel() for k, v in values.items()}
    )


def _label(set_label: Any, name: str, when: str) -> None:
    set_label(f"{printable(name)[:60]}, {when} the jump", parse_math=False)


def _draw_density(axes: Any, pairs: pdmp.io.Pairs, fit: pdmp.Fit, x: Any, y: Any, q: Any) -> None:
    pdmp.plot.density(x, y, q, ax=axes[0])
    at = np.unique(np.quantile(pairs.pre, [0.1, 0.5, 0.9], method="nearest"))
    pdmp.plot.slices(at, y, fit.density(at, y), interval=fit.interval(at, y), ax=axes[1])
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


def _draw_survival(ax: Any, starts: np.ndarray, t: pdmp.Grid, waits: pdmp.DwellFit) -> None:
    for start, survival in zip(starts, np.asarray(waits.survival(starts, t)), strict=True):
        ax.plot(
            np.asarray(t), survival, label="from " + ", ".join(f"{z:.3g}" for z in np.ravel(start))
        )
    ax.set(xlabel="time since the last jump", ylabel="chance of no random jump yet")
    ax.legend()
