"""Figures (extra `plot`). Each draws on `ax`, or on a new figure, labels it and returns it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxpdmp.base.extras import require
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import Path, state_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxpdmp.density.mixture import Atoms
    from jaxpdmp.diagnostics.comparison import Comparison
    from jaxpdmp.diagnostics.goodness_of_fit import FitCheck
    from jaxpdmp.estimation.intervals import Interval
    from jaxpdmp.estimation.points import PointsLike
    from jaxpdmp.experiments.study import Study, Truth
    from jaxpdmp.inference.chain import Chain

__all__ = ["boxplots", "check", "comparison", "density", "history", "invariant", "path", "slices"]

_BEFORE, _AFTER = "state before the jump, x", "state after the jump, y"


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _scalars(name: str, points: object) -> np.ndarray:
    values = np.atleast_1d(np.asarray(points))
    if values.ndim > 1:
        raise ValueError(f"this figure needs scalar states, but {name} has shape {values.shape}")
    return values


def _table(name: str, values: ArrayLike, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if np.shape(values) != (len(x), len(y)) and (len(x), np.shape(values)) != (1, y.shape):
        raise ValueError(f"{name} must have shape {len(x), len(y)}; got {np.shape(values)}")
    return np.reshape(values, (len(x), len(y)))


def _edges(points: np.ndarray) -> np.ndarray:
    """Return those of the cells about some points. A lone point gets a strip."""
    halves = np.diff(points) / 2 if len(points) > 1 else np.array([abs(points[0]) / 20 or 0.5])
    return np.append(points[0] - halves[0], points + np.append(halves, halves[-1])[: len(points)])


def _atom_tables(atoms: Atoms | None, x: np.ndarray) -> list[np.ndarray]:
    """Return the locations and the masses, by x and atom."""
    if atoms is None:
        return [np.zeros((len(x), 0))] * 2
    tables = [np.atleast_2d(part) for part in atoms]
    if tables[0].shape != tables[1].shape or tables[1].shape[:-1] != x.shape:
        raise ValueError(f"atoms must be those of a scalar post at these {len(x)} values of x")
    return tables


def path(model: PDMP | Chain, path: Path, *, ax: Axes | None = None) -> Axes:
    """Draw a path against time, a colour an axis, with dots on its forced jumps.

    Args:
        model: the process. A `Chain` has no flow, so its arcs are straight.
        path: one path of it.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: for a batch of paths.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> ax = pdmp.plot.path(cell, pdmp.simulate(jax.random.key(0), cell, 1.0, 100))
    """
    if path.dwell.ndim != 1:
        raise ValueError("this figure takes one path, not a batch")
    n = int(path.mask.sum())
    times, forced = np.asarray(path.times)[:n], np.asarray(path.forced)[:n]
    pre, post = (np.asarray(z).reshape(len(z), -1)[:n] for z in (path.pre, path.post))
    knots = np.concatenate([[path.start_time], times, [max(path.end_time, *times[-1:], 0)]])
    along = np.linspace(knots[:-1], knots[1:], max(3, min(40, 20_000 // (n + 1))), axis=1)
    if isinstance(model, PDMP):
        arcs = np.array(state_at(model, path, along), float).reshape(*along.shape, -1)
    else:
        starts = np.vstack([np.ravel(path.start[0]), post])
        arcs = np.linspace(starts, np.vstack([pre, starts[-1]]), along.shape[1], axis=1)
    arcs[:n, -1] = pre
    arcs[:n] = np.where(np.ptp(along[:n], axis=1)[:, None, None] > 0, arcs[:n], pre[:, None])
    ax = _axes(ax, "time", "state")
    for axis in range(pre.shape[1]):
        colour, label = f"C{axis}", f"x[{axis}]" if pre.shape[1] > 1 else None
        broken = (
            np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan) for a in (along, arcs[..., axis])
        )
        ax.plot(*(a.ravel() for a in broken), color=colour, label=label)
        ax.vlines(times, pre[:, axis], post[:, axis], colour, "dotted", linewidth=1)
    if forced.any():
        ax.plot(
            np.repeat(times[forced], pre.shape[1]),
            pre[forced].ravel(),
            "ko",
            ms=4,
            label="forced jump",
        )
    if forced.any() or pre.shape[1] > 1:
        ax.legend()
    return ax


def density(
    x: PointsLike,
    y: PointsLike,
    q: ArrayLike,
    *,
    ax: Axes | None = None,
    atoms: Atoms | None = None,
) -> Axes:
    """Draw q(x, y) as a heat map, which is grey where x has no data near.

    Args:
        x, y: each a `Grid` or an array of scalar states.
        q: the density, of shape (len(x), len(y)).
        ax: the axes to draw on; by default those of a new figure.
        atoms: `fit.atoms(x)`, to draw as dots.

    Returns:
        The axes.

    Raises:
        ValueError: if the states are not scalars, or `q` has another shape.

    Example:
        >>> import jaxpdmp as pdmp
        >>> x, y = pdmp.Grid(0.1, 2.9, 64), pdmp.Grid(0.0, 1.6, 128)
        >>> ax = pdmp.plot.density(x, y, pdmp.models.cell_growth().density(x, y))
    """
    xs, ys = _scalars("x", x), _scalars("y", y)
    values = _table("q", q, xs, ys)
    ax = _axes(ax, _BEFORE, _AFTER)
    ax.set_facecolor("0.85")
    # The few huge values where x has little data would wash out all the rest.
    peaks = values[~np.isnan(values).any(axis=1)].max(axis=1)
    top = min(peaks.max(), 1.5 * np.quantile(peaks, 0.75)) if peaks.any() else 1
    mesh = ax.pcolormesh(
        _edges(xs), _edges(ys), values.T, vmin=0, vmax=top or None, rasterized=True
    )
    extend = "max" if (peaks > top).any() else "neither"
    ax.figure.colorbar(mesh, ax=ax, label="q(x, y)", extend=extend)  # type: ignore[union-attr]
    locations, masses = (table[:: len(xs) // 40 + 1] for table in _atom_tables(atoms, xs))
    if masses.size:
        at = np.repeat(xs[:: len(xs) // 40 + 1], masses.shape[1])
        ax.scatter(at, locations, 60 * masses, "C3", linewidths=0, label="atoms; area is chance")
        ax.legend()
    return ax


def slices(
    x: PointsLike,
    y: PointsLike,
    q: ArrayLike,
    *,
    interval: Interval | None = None,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
    atoms: Atoms | None = None,
) -> Axes:
    """Draw the conditional density q(x, ·) for a few x.

    Args:
        x, y: each a `Grid` or an array of scalar states.
        q: the density, of shape (len(x), len(y)).
        interval: an `Interval` at the same points, to draw as a band.
        truth: the true density at the same points, to draw dashed.
        ax: the axes to draw on; by default those of a new figure.
        atoms: `fit.atoms(x)`. Each is a stem whose height is its probability.

    Returns:
        The axes.

    Raises:
        ValueError: if the states are not scalars, or a table has another shape.

    Example:
        >>> import jaxpdmp as pdmp
        >>> x, y = [1.0, 2.0], pdmp.Grid(0.0, 1.6, 128)
        >>> ax = pdmp.plot.slices(x, y, pdmp.models.cell_growth().density(x, y))
    """
    xs, ys = _scalars("x", x), _scalars("y", y)
    values = _table("q", q, xs, ys)
    locations, masses = _atom_tables(atoms, xs)
    ax = _axes(ax, _AFTER, "q(x, y)")
    stems: Any = ax.twinx() if masses.size else ax
    if masses.size:
        stems.set(ylim=(0, 1.05), ylabel="probability of an atom (stems)")
    for i, at in enumerate(xs):
        (line,) = ax.plot(ys, values[i], label=f"x = {at:.3g}")
        if interval is not None:
            ends = (_table("interval", end, xs, ys)[i] for end in (interval.lower, interval.upper))
            ax.fill_between(ys, *ends, color=line.get_color(), alpha=0.25, linewidth=0)
        if masses.size:
            stems.vlines(locations[i], 0, masses[i], line.get_color())
            stems.plot(locations[i], masses[i], "o", color=line.get_color())
    if truth is not None:
        ax.plot(ys, _table("truth", truth, xs, ys).T, "k--", linewidth=1)[0].set_label("truth")
    if masses.size:
        ax.set_ylim(bottom=0)
    ax.legend()
    return ax


def invariant(
    pre: ArrayLike,
    x: PointsLike,
    p: ArrayLike,
    *,
    forced: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an estimate of the invariant density over a histogram of `pre`.

    Args:
        pre: the scalar states before the jumps, of shape (N,).
        x, p: the points, and the estimate at each.
        forced: flags of the forced jumps, which are left out of the histogram, and counted.
        truth: the true density at `x`, to draw dashed.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the states are not scalars.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> x, laws = pdmp.Grid(0.1, 2.9, 64), pdmp.exact_laws(cell, 0.0, 3.0)
        >>> ax = pdmp.plot.invariant(path.pre, x, laws.p(x), forced=path.forced)
    """
    states, xs = _scalars("pre", pre), _scalars("x", x)
    flags = np.zeros(len(states), bool) if forced is None else np.asarray(forced, bool)
    counts, edges = np.histogram(states[~flags & ~np.isnan(states)], bins=60)
    total = counts.sum() + flags.sum()
    ax = _axes(ax, _BEFORE, "invariant density p(x)")
    ax.stairs(counts / np.diff(edges) / total, edges, fill=True, color="0.8", label="histogram")
    ax.plot(xs, np.asarray(p), label="estimate")
    if truth is not None:
        ax.plot(xs, np.asarray(truth), "k--", linewidth=1, label="truth")
    ax.legend(title=f"atom on the boundary: {flags.sum() / total:.3f}" if flags.any() else None)
    return ax


def boxplots(
    study: Study,
    point: tuple[int, ...] = (),
    *,
    truth: Truth | None = None,
    relative: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the spread of a study's estimates at one point, with a box a bandwidth and size.

    Args:
        study: the result of `monte_carlo`.
        point: the point's indices along the axes of x and y.
        truth: as in `Study`; it is drawn as a line.
        relative: draw the relative error in place of q̂.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if `relative` is given without `truth`.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> bandwidth = pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1)
        >>> key, cell = jax.random.key(0), pdmp.models.cell_growth()
        >>> study = pdmp.monte_carlo(key, cell, 1.0, 1.0, 0.5, [bandwidth], [1000, 5000], 20)
        >>> ax = pdmp.plot.boxplots(study, truth=cell)
    """
    if relative and truth is None:
        raise ValueError("relative errors need truth=")
    study._check_single()
    point = point or (0,) * (study.q.ndim - 3)
    values = (study.relative_error(truth) if relative else study.q)[(..., *point)]  # type: ignore
    varying = [
        name
        for name in ("v1", "alpha", "w1", "beta")
        if len({str(getattr(bandwidth, name)) for bandwidth in study.bandwidths}) > 1
    ]
    boxes, labels = [], []
    for b, bandwidth in enumerate(study.bandwidths):
        for s, size in enumerate(study.sizes):
            boxes.append(values[:, b, s][~np.isnan(values[:, b, s])])
            parts = [f"{np.round(getattr(bandwidth, name), 3)}" for name in varying]
            labels.append("\n".join(parts + [f"{size:,}"] * (len(study.sizes) > 1 or not parts)))
    xlabel = ", ".join(varying + ["jumps"] * (len(study.sizes) > 1 or not varying))
    ax = _axes(ax, xlabel, "relative error" if relative else "estimate of q(x, y)")
    ax.boxplot(boxes, tick_labels=labels, flierprops={"markersize": 3})
    if truth is not None and not relative:
        exact = np.broadcast_to(study._truth(truth), study.q.shape[3:])[point]
        ax.axhline(exact, color="k", linestyle="--", linewidth=1, label="truth")
        ax.legend()
    return ax


def history(tuned: object, *, ax: Axes | None = None) -> Axes:
    """Draw the loss at each step of a bandwidth's tuning.

    Args:
        tuned: a `Selection`, a `DwellFit`, or an array of losses.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ImportError: if matplotlib is not installed.

    Example:
        >>> import jaxpdmp as pdmp
        >>> ax = pdmp.plot.history([-3.0, -4.2, -4.6, -4.7])
    """
    ax = _axes(ax, "step", "cross-validation loss")
    ax.plot(np.asarray(getattr(tuned, "history", tuned)).T, ".-")
    return ax


def check(result: FitCheck, *, ax: Axes | None = None) -> Axes:
    """Draw how far each transformed column is from uniform, with its memory in the legend.

    Args:
        result: that of `check_fit`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ImportError: if matplotlib is not installed.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> ax = pdmp.plot.check(pdmp.check_fit(jax.random.key(1), cell, path.pre, path.post))
    """
    ax = _axes(
        ax, "held-out value, transformed by the learned law", "share below it, less the ideal"
    )
    levels = np.linspace(0, 1, 401)
    for i, name in enumerate(result.names):
        values = np.sort(np.asarray(result.uniforms[:, i]))
        share = np.searchsorted(values, levels, "right") / max(np.sum(~np.isnan(values)), 1)
        memory = f"{result.effects['memory'][i]:.2f} (p = {result.p_values['memory'][i]:.2g})"
        ax.plot(levels, share - levels, label=f"{name}: memory {memory}")
    band = 1.63 / np.sqrt(len(result.uniforms))
    ax.axhspan(-band, band, color="0.9", zorder=0, label="99% band of an exact law")
    ax.legend(title="passed" if result.passed else "rejected")
    return ax


def comparison(
    result: Comparison, columns: tuple[int, int] = (0, 0), *, ax: Axes | None = None
) -> Axes:
    """Draw where the second of two samples lands more often than the first, and where less.

    Each region is a dot at its median jump, and is ringed if its difference is significant.

    Args:
        result: that of `compare`.
        columns: those of `pre` and of `post` to show, if the states are vectors.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        IndexError: if the states have no such columns.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> keys, cell = jax.random.split(jax.random.key(0), 3), pdmp.models.cell_growth
        >>> wild = pdmp.simulate(keys[0], cell(sd=0.1), 1.0, 2000)
        >>> mutant = pdmp.simulate(keys[1], cell(sd=0.13), 1.0, 2000)
        >>> ax = pdmp.plot.comparison(pdmp.compare(keys[2], wild, mutant))
    """
    tables = result.x, result.y, result.excess, result.differs
    x, y, excess, differs = (result._by_columns(table)[tuple(columns)] for table in tables)
    ax = _axes(ax, _BEFORE, _AFTER)
    ax.plot(x, y, color="0.85", linewidth=1, zorder=0)
    # Differences that chance explains are kept pale.
    most = np.max(abs(excess), where=~np.isnan(excess), initial=0.01) * (1 if differs.any() else 3)
    style = {"cmap": "RdBu_r", "vmin": -100 * most, "vmax": 100 * most, "edgecolors": "0.7"}
    dots = ax.scatter(x, y, 70, 100 * excess, **style)  # type: ignore[arg-type]
    label = "second − first, % of jumps"
    ax.figure.colorbar(dots, ax=ax, label=label)  # type: ignore[union-attr]
    if differs.any():
        ring = {"facecolors": "none", "edgecolors": "k", "linewidths": 1.5}
        ax.scatter(x[differs], y[differs], 70, label="differs, at 5% for all", **ring)  # type: ignore[arg-type]
        ax.legend()
    ax.set_title(f"Test of equal laws: p = {result.p_value:.2g}")
    return ax
