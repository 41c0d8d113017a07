"""The law of `post` given one state, a column at a time: each a frame and a table.

A column is conditioned on the state and on the residuals of the columns before it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.pytree import pytree, static, unchecked
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.jumps.axes import Axis
from jaxpdmp.jumps.coverage import Coverage
from jaxpdmp.jumps.frame import BEND, ROWS, Findings, Frame, Site
from jaxpdmp.jumps.intervals import NARROWING, Ratios, around, local_ratios
from jaxpdmp.jumps.table import Counts, Table
from jaxpdmp.kernels import Kernel
from jaxpdmp.tuning.profile import scattered
from jaxpdmp.tuning.select import BETA

SAMPLE = 10_240  # pairs, from which a frame is chosen
MOST_REPEATS = 5  # times that the typical row may occur before the result is in doubt
_MOST_ON_ATOMS = 0.02
_MOST_STRAYS = 0.05  # of the pairs, which may lie outside the frame
_MOST_UNEXPLAINED, MOST_MISSED = 0.02, 0.01  # as shares of the residuals' variance
_CUBATURE = 512  # points, over which a distribution function in several dimensions is averaged


class Tally(NamedTuple):
    """What pairs add to: each column's counts, the states covered, and the pairs seen."""

    counts: Counts
    coverage: Coverage
    n_pairs: Array
    n_strays: Array  # those outside the frame


class Setting(NamedTuple):
    """What is frozen: each column's frame, findings, flaw and rounding step; and `repeats`."""

    frames: Frame
    findings: Findings
    flaws: Array
    steps: Array
    on_atoms: Array  # the share of the pairs that land on values which recur exactly
    repeats: Array


class Tuning(NamedTuple):
    """Each column's half-widths in nodes, its loss at each step, and whether all settled."""

    widths: Array
    history: Array
    converged: Array


def column(stacked: Any, j: int) -> Any:
    """Return one column's share of something that has an entry a column."""
    return jax.tree.map(lambda array: array[j], stacked)


def walk(frames: Frame, x: Array, choose: Callable[[int, Frame, Site], Array]) -> Array:
    """Go through the columns of a landing from x, `choose` giving the value of each."""
    dim = len(frames.along)
    state, values = [*x, *[jnp.zeros((), x.dtype)] * (dim - 1)], []
    for j in range(dim):
        frame = column(frames, j)
        site = frame.site(state, len(x))
        values.append(choose(j, frame, site))
        if j + 1 < dim:
            state[len(x) + j] = frame.residual(site, values[-1])
    return jnp.stack(values)


def locate(frames: Frame, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return a pair's row and place in each column's table, and the log derivative of the place."""
    found = []

    def note(j: int, frame: Frame, site: Site) -> Array:
        found.append((site.row, *frame.place(site, y[j])))
        return y[j]

    walk(frames, x, note)
    rows, places, slopes = (jnp.stack(parts) for parts in zip(*found, strict=True))
    return rows, places, slopes


@pytree
class TabulatedLaw:
    """A learned law. Its methods take one x, and do not ask whether it `covers` that x."""

    setting: Setting
    tally: Tally
    tables: Table
    tuning: Tuning
    kernel: Kernel = static()

    @property
    def flaws(self) -> Array:
        return self.setting.flaws

    @property
    def batch_size(self) -> int:
        """How many points may be evaluated at once."""
        return 2**14

    @property
    def cdf_cost(self) -> int:
        return 1 if self.flaws.shape[-1] == 1 else _CUBATURE

    @property
    def choice(self) -> Array:
        return self.setting.findings.trend.max(axis=-1)

    @property
    def losses(self) -> Array:
        return -jnp.abs(self.setting.findings.losses).prod(axis=-2)

    @property
    def history(self) -> Array:
        frames = self.setting.frames
        return -jnp.abs(self.tuning.history / (frames.step * BEND * frames.unit)[..., None]).prod(
            -2
        )

    @property
    def converged(self) -> Array:
        setting, tally = self.setting, self.tally
        is_sound = self.tuning.converged & (setting.findings.unexplained < _MOST_UNEXPLAINED)
        is_sound &= (setting.findings.missed < MOST_MISSED) & (setting.on_atoms < _MOST_ON_ATOMS)
        is_framed = tally.n_strays <= _MOST_STRAYS * tally.n_pairs
        return (
            (is_sound & (self.flaws == 0)).all(axis=-1)
            & is_framed
            & (setting.repeats <= MOST_REPEATS)
        )

    @property
    def bandwidth(self) -> Bandwidth:
        """The recursive estimator's, for which the last jump would have the table's widths."""
        if self.tally.n_pairs.ndim:
            return jax.vmap(lambda law: law.bandwidth)(self)
        frames, widths, axes = self.setting.frames, self.tuning.widths, self.tally.coverage.axes
        n_given = len(axes.median)
        is_index = frames.along[:, None] == jnp.arange(n_given)[None]
        shares = jnp.where(is_index, widths[:, :1] / (ROWS - 1), 3 / self.kernel.radius).min(axis=0)
        beta = jnp.asarray(BETA / n_given, widths.dtype)
        growth = self.tally.n_pairs.astype(widths.dtype) ** beta
        w1 = shares * jax.vmap(Axis.width)(axes) * growth
        w1_post = widths[:, 1] * frames.step * BEND * frames.unit * growth
        return unchecked(Bandwidth, v1=w1, alpha=beta, w1=w1, beta=beta, w1_post=w1_post)

    @property
    def spread(self) -> Array:
        """The scale of each axis of x."""
        return self.tally.coverage.axes.unit()

    def covers(self, x: Array) -> Array:
        return self.tally.coverage.holds(x)

    def _by_column(self, read: Callable[..., Array], rows: Array, places: Array) -> Array:
        return jnp.stack(
            [read(column(self.tables, j), rows[j], places[j]) for j in range(len(rows))]
        )

    def log_density(self, x: Array, y: Array) -> Array:
        rows, places, slopes = locate(self.setting.frames, x, y)
        return jnp.sum(self._by_column(Table.log_density, rows, places) + slopes)

    def levels(self, x: Array, y: Array) -> Array:
        """Return each column's distribution function, given x and the columns before it."""
        return self._by_column(Table.cdf, *locate(self.setting.frames, x, y)[:2])

    def cdf(self, x: Array, y: Array) -> Array:
        """Draw each column but the last below its bound, and average the chances (Genz, 1992)."""
        if len(y) == 1:
            return self.levels(x, y)[0]

        def chance(levels: Array) -> Array:
            below = []

            def draw_below(j: int, frame: Frame, site: Site) -> Array:
                table = column(self.tables, j)
                below.append(table.cdf(site.row, frame.place(site, y[j])[0]))
                return frame.value(site, table.quantile(site.row, levels[j] * below[-1]))

            walk(self.setting.frames, x, draw_below)
            return math.prod(below)  # type: ignore[return-value]

        even = (jnp.arange(_CUBATURE, dtype=x.dtype) + 0.5) / _CUBATURE
        return jax.vmap(chance)(
            jnp.column_stack([even, scattered(_CUBATURE, len(y) - 1, x.dtype)])
        ).mean()

    def quantile(self, x: Array, level: Array) -> Array:
        return self.draw(x, level[None])[0]

    def draw(self, x: Array, levels: Array) -> Array:
        """Turn uniform numbers, one a column, into a landing."""

        def invert(j: int, frame: Frame, site: Site) -> Array:
            value = frame.value(site, column(self.tables, j).quantile(site.row, levels[j]))
            # A jump with no density lands on its trend.
            return jnp.where(self.flaws[j] != 0, frame.warp.backward(site.location), value)

        return walk(self.setting.frames, x, invert)

    def intervals(self, level: Array, undersmooth: Any) -> Callable[[Array, Array], Interval]:
        """Return the function that gives the interval at one pair."""
        setting = self.setting
        cells = self.tally.counts.cells / setting.repeats
        widths = self.tuning.widths * (NARROWING if undersmooth is None else undersmooth)
        ratios = jax.vmap(functools.partial(local_ratios, kernel=self.kernel))(
            cells, self.tables.heights, widths
        )
        # A window is local in one column, so the frame's error along the others is apart from it.
        of_frame = (
            (len(cells) > 1) * setting.findings.freedom.sum() / jnp.minimum(cells[0].sum(), SAMPLE)
        )

        def at(x: Array, y: Array) -> Interval:
            rows, places, _ = locate(setting.frames, x, y)
            found = [Ratios.at(column(ratios, j), rows[j], places[j]) for j in range(len(y))]
            ratio, variance, n_effective = jnp.stack([jnp.stack(parts) for parts in found], axis=1)
            density = jnp.exp(self.log_density(x, y))
            return around(
                density, ratio.prod(), variance.sum() + of_frame, n_effective.min(), level
            )

        return at
