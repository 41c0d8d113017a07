"""The law of the time to the next random jump, given the landing state."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_levels
from jaxpdmp.base.memory import check_table
from jaxpdmp.base.pytree import check_single, pytree, static
from jaxpdmp.estimation.intervals import Interval, check_level, with_shapes
from jaxpdmp.estimation.points import Points, PointsLike, as_points, flat
from jaxpdmp.estimation.ratio_intervals import LocalRatio, ratio_interval
from jaxpdmp.io.whole import WaitColumns, Whole, wait_columns
from jaxpdmp.jaxtools.batching import map_in_parts
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov
from jaxpdmp.survival.censored_data import learnable_waits
from jaxpdmp.survival.event_counts import RiskCounts
from jaxpdmp.survival.hazard_fitting import learn_waits
from jaxpdmp.survival.piecewise_hazard import HazardTable
from jaxpdmp.survival.rate_intervals import MAX_WEIGHTS, hazard_ratios
from jaxpdmp.survival.summaries import FollowUp, follow_up, mean_wait, wait_quantiles
from jaxpdmp.survival.wilson_intervals import survival_interval


@pytree
class DwellFit:
    """A learned law of waits. Its methods have z's axes, then t's.

    They are NaN far from any start, and past the follow-up near that start. Only where no wait
    was left to outlast it does the survival go on there, since it is then about zero.

    Attributes:
        n_waits: the number of waits, censored ones included.
        bandwidth: the chosen half-widths on each axis of z and then of time, as shares of the
            axis. Time is measured in bins, which mostly follow the waits' ranks.
        history: the cross-validation loss at each step of their tuning.
        converged: whether the fit converged, on a law that explains the waits it was given.
    """

    n_waits: Array
    bandwidth: Array
    history: Array
    converged: Array
    _table: HazardTable
    _state_shape: tuple[int, ...] = static()
    _risks: RiskCounts | None = None

    def survival(self, z: PointsLike, t: PointsLike) -> Array:
        """Return the probability that no random jump comes within time t of landing at z."""
        return self._at(z, t)[1]

    def hazard(self, z: PointsLike, t: PointsLike) -> Array:
        """Return the rate of random jumps at time t after landing at z."""
        return self._at(z, t)[0]

    def density(self, z: PointsLike, t: PointsLike) -> Array:
        """Return the density of the time to the next random jump: hazard × survival.

        Times at which waits pile up are not in it; `survival` falls by a step there.
        """
        return self._at(z, t)[2]

    def interval(self, z: PointsLike, t: PointsLike, level: ArrayLike = 0.95) -> Interval:
        """Return pointwise confidence intervals for `survival`, which hold the estimate."""
        check_level(level)
        self._check_counts("intervals")
        at, to = self._points(z, t)
        return with_shapes(_interval(self, at, to, level), at.shape, to.shape)

    def hazard_interval(
        self,
        start: PointsLike,
        t: PointsLike,
        level: ArrayLike = 0.95,
        *,
        simultaneous: bool = False,
    ) -> Interval:
        """Return confidence intervals for `hazard`, which hold the estimate.

        Args:
            start, t: each a `Grid` or an array, of landing states and of times since.
            level: the confidence level.
            simultaneous: make it hold for all these points at once.

        Returns:
            An `Interval`, with the axes of `start` and then t's. Its `n_effective` is the most
            jumps that bear on any of the times.

        Example:
            >>> import jaxpdmp as pdmp, numpy as np
            >>> rng = np.random.default_rng(0)
            >>> start = rng.uniform(1, 3, 4000)
            >>> ci = pdmp.fit_dwell(start, rng.exponential(1 / start)).hazard_interval(2.0, 0.5)
            >>> bool(ci.lower < 2 < ci.upper)
            True
        """
        check_level(level)
        self._check_counts("intervals")
        at, to = self._points(start, t)
        found = _hazard_interval(self, at, to, level, bool(simultaneous))
        return with_shapes(found, at.shape, to.shape)

    def mean(self, start: PointsLike) -> Array:
        """Return the mean time to the next random jump, with the axes of `start`.

        It is NaN where censoring hides more than 2% of the law, since those waits could be of any
        length. `quantile` still answers below that.

        Example:
            >>> import jaxpdmp as pdmp, numpy as np
            >>> rng = np.random.default_rng(0)
            >>> start = rng.uniform(1, 3, 4000)
            >>> round(float(pdmp.fit_dwell(start, rng.exponential(1 / start)).mean(2.0)), 1)
            0.5
        """
        self._check_counts("mean")
        at = self._points(start, 0.0)[0]
        return _mean(self, at).reshape(at.shape)

    def quantile(self, start: PointsLike, levels: ArrayLike) -> Array:
        """Return the least time by which a random jump has come with each probability.

        Args:
            start: a `Grid` or an array of landing states.
            levels: probabilities, of any shape.

        Returns:
            The quantiles, with the axes of `start` and then those of `levels`. One is NaN if it
            lies beyond the longest waits that censoring left to be seen near its start.
        """
        self._check_counts("quantiles")
        at, to = self._points(start, as_levels(levels))
        return _quantile(self, at, to).reshape(at.shape + to.shape)

    def _check_counts(self, wanted: str) -> None:
        if self._risks is None:
            raise ValueError(f"a fit from format version 1 kept no counts, so it has no {wanted}")

    def _follow_up(self, z: Array) -> FollowUp:
        if self._risks is None:
            end = self._table.edges[-1:]
            return FollowUp(end[0], self._table.at(z, end)[1][0])
        return follow_up(self._table, self._risks, self.n_waits, z)

    def _at(self, z: PointsLike, t: PointsLike) -> tuple[Array, Array, Array]:
        return _at(self, *self._points(z, t))

    def _points(self, z: PointsLike, t: PointsLike) -> tuple[Points, Points]:
        check_single(self.n_waits, "fits")
        dtype = self._table.edges.dtype
        points = as_points("z", z, self._state_shape, dtype), as_points("t", t, (), dtype)
        check_table(dtype, *points)
        check_table(dtype, points[0], self._table.edges, arrays=2)  # a row of hazards for each z
        return points

    def _sampler(self, role: str) -> HazardTable:
        if role != "dwell":
            raise TypeError(f"the result of fit_dwell is a dwell law, not a {role}")
        return self._table


@compiled(fast_compile=True)
def _at(fit: DwellFit, z: Points, t: Points) -> tuple[Array, Array, Array]:
    """Return the hazard, the survival and the density."""
    dtype = fit._table.edges.dtype
    times = flat(t, dtype)[:, 0]

    def at(start: Array) -> tuple[Array, ...]:
        (hazard, survival), seen = fit._table.at(start, times), fit._follow_up(start)
        survival = jnp.where(seen.hides(times), jnp.nan, survival)
        return jnp.where(times > seen.end, jnp.nan, hazard), survival, hazard * survival

    return jax.tree.map(lambda a: a.reshape(z.shape + t.shape), jax.vmap(at)(flat(z, dtype)))


@compiled(fast_compile=True)
def _interval(fit: DwellFit, z: Points, t: Points, level: Array) -> Interval:
    dtype = fit._table.edges.dtype
    times = flat(t, dtype)[:, 0]

    def at(start: Array) -> Interval:
        found = survival_interval(fit._table, fit._risks, fit.n_waits, level, start, times)  # type: ignore[arg-type]
        is_hidden = fit._follow_up(start).hides(times)
        return found._mapped(lambda value: jnp.where(is_hidden, jnp.nan, value))

    return jax.vmap(at)(flat(z, dtype))


@compiled("is_band", fast_compile=True)
def _hazard_interval(fit: DwellFit, z: Points, t: Points, level: Array, is_band: bool) -> Interval:
    table, dtype = fit._table, fit._table.edges.dtype
    times = flat(t, dtype)[:, 0]

    def at(start: Array) -> LocalRatio:
        found = hazard_ratios(table, fit._risks, fit.n_waits, start, times)  # type: ignore[arg-type]
        fitted = jnp.where(times > fit._follow_up(start).end, jnp.nan, found.fitted)
        return found._replace(fitted=fitted, n_effective=found.n_effective.max(initial=0))

    size = MAX_WEIGHTS // (len(table.edges) * max(len(times), 1))
    return ratio_interval(map_in_parts(at, [flat(z, dtype)], size), level, is_band)


@compiled(fast_compile=True)
def _mean(fit: DwellFit, z: Points) -> Array:
    table = fit._table
    return jax.vmap(lambda a: mean_wait(table, fit._follow_up(a), a))(flat(z, table.edges.dtype))


@compiled(fast_compile=True)
def _quantile(fit: DwellFit, z: Points, levels: Points) -> Array:
    table, wanted = fit._table, flat(levels, fit._table.edges.dtype)[:, 0]
    starts = flat(z, wanted.dtype)
    return jax.vmap(lambda a: wait_quantiles(table, fit._follow_up(a), a, wanted))(starts)


def fit_dwell(
    start: ArrayLike | Whole,
    dwell: ArrayLike | None = None,
    forced: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    kernel: Kernel | str = epanechnikov,
    lineage: ArrayLike | None = None,
) -> DwellFit:
    """Learn the conditional law of the time to the next random jump, given the landing state.

    The hazard is jumps over time at risk. A Poisson regression gives its parametric start, which a
    kernel-smoothed Nelson–Aalen estimator corrects (Ramlau-Hansen, 1983). Times at which waits pile
    up, such as zero, are kept as atoms.

    Args:
        start: the state at which each wait began, of shape (N,) or (N, d), d ≤ 4. Or give a
            `Path`, a batch of them or `Pairs`, which bring all their waits, the unfinished too.
        dwell: its length, (N,). Lengths rounded to whole frames are spread over their frame.
        forced: flags of the waits that a forced jump ended, and so censored.
        mask, kernel: as in `estimate`.
        lineage: as in `fit`.

    Returns:
        A `DwellFit`, whose methods have the axes of the starts and then of the times.

    Raises:
        ValueError: if a wait is negative or not finite, or too few end in a random jump; and
            under a derivative in the waits, since the choice of the model has none.

    Example:
        >>> import jaxpdmp as pdmp, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> start = rng.uniform(1, 3, 4000)
        >>> waits = pdmp.fit_dwell(start, rng.exponential(1 / start))
        >>> round(float(waits.hazard(2.0, 0.5)))
        2
    """
    given = wait_columns(WaitColumns(start, dwell, forced, mask, lineage), from_landings=True)
    waits, shape, group = learnable_waits(given)
    *fields, risks = learn_waits((waits, group), as_kernel(kernel))
    return DwellFit(*fields, shape, risks)  # type: ignore[call-arg,arg-type]
