"""The panels of the command's figure that show the jump."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.base.extras import require
from jaxpdmp.cli import grids
from jaxpdmp.cli.canvas import short, wrapped
from jaxpdmp.cli.learned import MIN_TRUSTED_JUMPS, Learned
from jaxpdmp.cli.terminal import at_jump, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DOTS = 20_000  # more only hide each other, and slow the drawing
_OPACITY = 0.75  # of the density at its peak
_MIN_OPACITY_SHARE = 0.3  # what is left of that with no data
_MAX_SLICED_LEVELS = 8  # of a column, each of which then has a slice and a colour


def scatter(ax: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Draw dots, fainter the more they are, in limits that a few wild ones do not stretch."""
    (left, right), (bottom, top) = _limits(x), _limits(y)
    if n_outside := np.count_nonzero((x < left) | (x > right) | (y < bottom) | (y > top)):
        label += f" ({n_outside:,} beyond the axes)"
    shown = slice(None, None, len(x) // _MAX_DOTS + 1)
    size = np.interp(np.log10(len(x)), [2, 4], [5, 2])
    opacity = min(0.8, 25 / len(x[shown]) ** 0.5)
    ax.plot(x[shown], y[shown], "o", ms=size, mew=0, color="0.15", alpha=opacity, zorder=1)
    ax.plot([], [], "o", ms=4, mew=0, color="0.15", label=label)
    ax.set(xlim=(left, right), ylim=(bottom, top))


def _limits(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    near = values[(values >= low - 0.6 * (high - low)) & (values <= high + 0.6 * (high - low))]
    pad = 0.06 * np.ptp(near) or 0.05 * abs(low) or 0.5
    return near.min() - pad, near.max() + pad


def _in_commonest_levels(learned: Learned) -> np.ndarray:
    """Mark the pairs at the commonest level of each given column that has few."""
    rows = learned.states.reshape(len(learned.states), -1)
    is_in = np.ones(len(rows), bool)
    for column in rows.T[1:]:
        levels, counts = np.unique(column[is_in], return_counts=True)
        if len(levels) <= _MAX_SLICED_LEVELS:
            is_in &= column == levels[counts.argmax()]
    return is_in


def _typical(learned: Learned) -> np.ndarray:
    """A middling state: the commonest of a column's few levels, or else a median."""
    rows = learned.states.reshape(len(learned.states), -1)[_in_commonest_levels(learned)]
    return np.quantile(rows, 0.5, axis=0, method="nearest")


def _value(learned: Learned, column: int, value: float) -> str:
    if column and (words := learned.pairs._given_words[column - 1]):
        return short(words[int(value)])
    spread = learned.states.reshape(len(learned.states), -1)[:, column].std()
    return number(value, 2 * spread, 3)


def _name(learned: Learned, column: int) -> str:
    pairs = learned.pairs
    return (
        short(pairs.given_names[column - 1])
        if column
        else at_jump(short(pairs.names[0][0]), "before")
    )


def _label(name: str, when: str) -> str:
    words = at_jump(short(name), when)
    return f"{words} the jump" if words.lower().endswith(when) else words


def _held(learned: Learned, column: int) -> str:
    """Say at which values the other columns are held."""
    values = [(k, value) for k, value in enumerate(_typical(learned)) if k != column]
    held = ", ".join(f"{_name(learned, k)} = {_value(learned, k, value)}" for k, value in values)
    return f"\n{wrapped(f'at {held}')}" if held else ""


def _along(learned: Learned, column: int, values: np.ndarray) -> np.ndarray:
    states = np.tile(_typical(learned), (len(values), 1))
    states[:, column] = values
    return states.reshape(-1, *learned.states.shape[1:])


def _law_at(learned: Learned, states: np.ndarray) -> tuple[Any, ...]:
    """The landings, density, interval and atoms; in the table's shape, which is compiled."""
    y = grids.of_landings(learned.pairs.post, learned.fit)
    filled = states[np.arange(max(len(states), grids.ALONG)) % len(states)]
    found = learned.law_at(filled, y)
    return y, *jax.tree.map(lambda a: a[: len(states)], found)


def draw_density(ax: Axes, learned: Learned) -> None:
    """The pairs, and over them the density, which fades where few pairs bear it out."""
    pairs, x = learned.pairs, grids.along_pre(learned.pairs.pre, learned.fit)
    y, q, interval, atoms = _law_at(learned, _along(learned, 0, x))
    is_shown = _in_commonest_levels(learned)
    label = "pairs" if is_shown.all() else f"the {is_shown.sum():,} pairs at this level"
    scatter(ax, pairs.pre[is_shown], pairs.post[is_shown], label)
    q, near = np.nan_to_num(q), np.nan_to_num(interval.n_effective.ravel())
    if q.any():
        top = min(q.max(), 1.5 * np.quantile(q.max(axis=1)[q.any(axis=1)], 0.75))
        trust = np.clip(near / MIN_TRUSTED_JUMPS, _MIN_OPACITY_SHARE, 1)
        colours = require("matplotlib", "plot").colormaps["YlOrRd"]
        shade = np.minimum(q / top, 1)
        rgba = colours(shade)
        rgba[..., 3] = _OPACITY * np.minimum(4 * shade, 1) * trust[:, None]
        ax.pcolormesh(x, y, rgba.swapaxes(0, 1), shading="nearest", zorder=2, rasterized=True)
        scale = require("matplotlib.cm", "plot").ScalarMappable(cmap=colours)
        scale.set_clim(0, top)
        ax.figure.colorbar(scale, ax=ax, label="density", alpha=_OPACITY)  # type: ignore[union-attr]
    if atoms.masses.size:
        few = slice(None, None, len(x) // 25 + 1)
        at = np.repeat(x[few], atoms.masses.shape[1])
        areas = 90 * np.nan_to_num(atoms.masses[few])
        label = "atoms; area is chance"
        ax.scatter(at, atoms.locations[few], areas, "C0", linewidths=0, zorder=3, label=label)
    _mark_trusted(ax, learned)
    (before,), (after,) = pairs.names
    ax.set(
        xlabel=_label(before, "before"),
        ylabel=_label(after, "after"),
        title=f"Where a jump lands (N = {len(pairs):,} pairs){_held(learned, 0)}",
    )
    ax.legend(loc="upper left")


def _mark_trusted(ax: Any, learned: Learned) -> None:
    (left, right), ranges = ax.get_xlim(), learned.trusted.ranges
    pad = 0.01 * (right - left)  # so that a range of one value shows
    edges = [
        left,
        *(end + side * pad for ends in ranges for end, side in zip(ends, (-1, 1), strict=True)),
        right,
    ]
    label: str | None = "too few pairs to trust" + " anywhere" * (not ranges)
    for low, high in zip(edges[::2], edges[1::2], strict=True):
        if low < high:
            ax.axvspan(low, high, fc="0.94", ec="0.8", hatch="//", lw=0, zorder=0, label=label)
            label = None
    if ranges:
        ends = " to ".join(_value(learned, 0, end) for end in (ranges[0][0], ranges[-1][1]))
        label = f"trusted{' in parts' * (len(ranges) > 1)}: {ends}"
        floor = {"transform": ax.get_xaxis_transform(), "linewidth": 5, "label": label}
        ax.hlines([0.012] * len(ranges), edges[1:-1:2], edges[2::2], "C2", **floor)


def draw_slices(ax: Any, learned: Learned, column: int) -> None:
    """The density of the landing at a few values of one column, with its intervals."""
    seen = learned.states.reshape(len(learned.states), -1)[:, column]
    values = np.unique(seen)
    if len(values) > _MAX_SLICED_LEVELS:
        values = np.unique(np.quantile(seen, [0.1, 0.5, 0.9], method="nearest"))
    y, q, interval, atoms = _law_at(learned, _along(learned, column, values))
    pdmp.plot.slices(values, y, q, interval=interval, atoms=atoms, ax=ax)
    near = np.nan_to_num(interval.n_effective.ravel())
    for line, value, count, row in zip(ax.lines, values, near, q, strict=True):
        remark = (
            " (no data)" if np.isnan(row).all() else " (few pairs)" * int(count < MIN_TRUSTED_JUMPS)
        )
        line.set(label=_value(learned, column, value) + remark)
        line.set(linestyle="--" if count < MIN_TRUSTED_JUMPS else "-")
    # Where pairs are very few, an interval has no useful end, and would flatten the curves.
    top = min(ax.get_ylim()[1], 3 * np.nan_to_num(q).max()) or 1
    ax.set(
        xlabel=_label(learned.pairs.names[1][0], "after"),
        ylabel="density",
        ylim=(0, top),
        title=f"The landing, with 95% intervals{_held(learned, column)}",
    )
    labels = [line.get_label() for line in ax.lines]
    ax.legend(ax.lines, labels, title=_name(learned, column), title_fontsize="small")


def draw_samples(ax: Any, learned: Learned, axis: int) -> None:
    """For a state of several columns: one of them, as observed and as the fit draws it."""
    pairs, few = learned.pairs, slice(None, None, len(learned.pairs) // 1500 + 1)
    drawn = np.asarray(learned.fit.sample(jax.random.key(0), learned.states[few]))
    scatter(ax, pairs.pre[few, axis], pairs.post[few, axis], "observed")
    ax.plot(pairs.pre[few, axis], drawn[:, axis], ".", ms=3, c="C1", label="drawn from the fit")
    ax.set(
        xlabel=_label(pairs.names[0][axis], "before"),
        ylabel=_label(pairs.names[1][axis], "after"),
        title=f"N = {len(pairs):,} pairs, {learned.trusted.share:.0%} in the trusted range",
    )
    ax.legend()
