"""The jump rate as a function of the state, for a known flow: an occurrence-exposure estimate.

λ̂(x) = Σ K(pre − x) over random jumps / Σ ∫K(Φ(start, t) − x) dt over waits

The kernel corrects a parametric start, as it does for `fit_dwell`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.memory import check_table
from jaxpdmp.base.pytree import check_single, is_concrete, pytree, static
from jaxpdmp.estimation.intervals import Interval, check_level, with_shapes
from jaxpdmp.estimation.points import Points, PointsLike, as_points, flat
from jaxpdmp.estimation.ratio_intervals import LocalRatio, ratio_interval
from jaxpdmp.io.whole import WaitColumns, Whole, wait_columns
from jaxpdmp.jaxtools.batching import map_in_parts
from jaxpdmp.jaxtools.chunks import to_host
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.derivatives import refuse_derivative
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov
from jaxpdmp.simulation.model.law import Law, OfTwoArrays
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import flow_map
from jaxpdmp.stats.binning import fold_of
from jaxpdmp.stats.clusters import N_GROUPS
from jaxpdmp.stats.column_summary import summarize_columns
from jaxpdmp.stats.low_discrepancy import low_discrepancy_points
from jaxpdmp.survival.censored_data import NO_DERIVATIVE, Waits, learnable_waits, summarize
from jaxpdmp.survival.event_counts import Occurrences
from jaxpdmp.survival.local_likelihood import N_FOLDS, is_explained, shrunk_correction
from jaxpdmp.survival.poisson_regression import fit_parametric_rate
from jaxpdmp.survival.rate_intervals import MAX_WEIGHTS, local_ratio, window
from jaxpdmp.survival.warped_lattice import WarpedLattice, lattice_over

_RESOLUTION = {1: 256, 2: 48, 3: 20, 4: 10}
_STAYING = Law(lambda u, x, params: x)  # the jump of a model that is wanted for its flow alone
_POINTS_PER_ARC = 16  # states at which the time spent along each arc of the flow is counted
_TESTED_CELLS = 8  # on each axis in turn, for Pearson's test of the fit


@pytree
class RateFit:
    """A learned rate: call it at any points x. It is NaN where the process has not been.

    Attributes:
        bandwidth: the chosen half-widths, as shares of each axis.
        converged: whether the rate explains the jumps that it was given.
    """

    bandwidth: Array
    converged: Array
    _nodes: WarpedLattice
    _log_rate: Array
    _state_shape: tuple[int, ...] = static()
    _counts: Occurrences | None = None

    def __call__(self, x: PointsLike, params: object = None) -> Array:
        """Return λ̂(x). `params` is ignored, so that this can be a PDMP's `rate`."""
        return _rate(self, self._points(x))

    def interval(
        self, x: PointsLike, level: ArrayLike = 0.95, *, simultaneous: bool = False
    ) -> Interval:
        """Return confidence intervals for the rate, which hold the estimate.

        Args:
            x: a `Grid` or an array of states.
            level: the confidence level.
            simultaneous: make it hold for all these points at once.

        Returns:
            An `Interval` with x's axes, whose `n_effective` counts the jumps from near each x.

        Raises:
            ValueError: for a fit that was saved before format version 4, with no counts.

        Example:
            >>> import jax, jaxpdmp as pdmp
            >>> tcp = pdmp.models.tcp_window()
            >>> rate = pdmp.fit_rate(tcp, pdmp.simulate(jax.random.key(0), tcp, 1.0, 4000))
            >>> band = rate.interval(pdmp.Grid(0.5, 2.5, 5), simultaneous=True)
            >>> bool(band.lower[3] < 2.0 < band.upper[3])
            True
        """
        check_level(level)
        if self._counts is None:
            raise ValueError("this rate was saved without its counts, so it has no intervals")
        at = self._points(x)
        return with_shapes(_interval(self, at, level, bool(simultaneous)), at.shape, ())

    def _points(self, x: PointsLike) -> Points:
        check_single(self.converged, "fits")
        points = as_points("x", x, self._state_shape, self._log_rate.dtype)
        check_table(self._log_rate.dtype, points)
        return points

    def _at(self, x: Array) -> Array:
        log_rate, covered = self._nodes.read(self._log_rate[:, None], x)
        return jnp.where(covered, jnp.exp(log_rate[0]), jnp.nan)


@compiled()
def _rate(fit: RateFit, x: Points) -> Array:
    return jax.vmap(fit._at)(flat(x, fit._log_rate.dtype)).reshape(x.shape)


@compiled("is_band", fast_compile=True)
def _interval(fit: RateFit, x: Points, level: Array, is_band: bool) -> Interval:
    assert fit._counts is not None
    events, expected = fit._counts.events, fit._counts.exposure * jnp.exp(fit._log_rate)[:, None]

    def at(state: Array) -> LocalRatio:
        return local_ratio(
            fit._at(state), window(fit._nodes, state, events.sum()), events, expected
        )

    found = map_in_parts(at, [flat(x, events.dtype)], MAX_WEIGHTS // len(events))
    return ratio_interval(found, level, is_band)


def fit_rate(
    flow: PDMP | OfTwoArrays,
    start: ArrayLike | Whole,
    dwell: ArrayLike | None = None,
    forced: ArrayLike | None = None,
    *,
    params: object = None,
    mask: ArrayLike | None = None,
    kernel: Kernel | str = epanechnikov,
    lineage: ArrayLike | None = None,
) -> RateFit:
    """Learn the jump rate λ(x), as the random jumps from near x over the time spent near x.

    This presumes that the rate depends on the current state alone. If it also depends on the
    time since the last jump, as in the cell model, the result is its average: use `fit_dwell`.

    Args:
        flow, params: the known dynamics: `flow(x, t, params)`, or a model, whose `flow` or
            `vector_field` serves, by default with its own `params`.
        start, dwell, forced, mask, kernel, lineage: as in `fit_dwell`.

    Returns:
        A `RateFit`. Called at points x, it gives the rate with x's axes.

    Raises:
        ValueError: as `fit_dwell` does.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> tcp = pdmp.models.tcp_window()
        >>> path = pdmp.simulate(jax.random.key(0), tcp, 1.0, 4000)
        >>> round(float(pdmp.fit_rate(tcp, path)(2.0)))
        2
    """
    if not isinstance(flow, PDMP) and not callable(flow):
        raise TypeError(
            "flow must be a function of (x, t, params), or a PDMP, which may have a vector_field; "
            f"got {flow!r}"
        )
    given = wait_columns(WaitColumns(start, dwell, forced, mask, lineage), from_landings=False)
    waits, shape, group = learnable_waits(given)
    model = flow if isinstance(flow, PDMP) else PDMP(flow=flow, jump=_STAYING)
    if model.state_shape not in (None, shape):
        raise ValueError(f"the model has states of shape {model.state_shape}; start has {shape}")
    model = model if params is None else dataclasses.replace(model, params=params)
    nodes, by_fold, counts, is_valid = _occurrences(waits, group, model, shape)
    if is_concrete(is_valid) and not is_valid:
        raise ValueError("the flow is not finite along some of the waits")
    first = fit_parametric_rate(nodes, *(a.sum(axis=1) for a in to_host(*by_fold)))
    return RateFit(*_corrected(nodes, first, by_fold, is_valid, as_kernel(kernel)), shape, counts)


@compiled("shape", fast_compile=True)
def _occurrences(
    waits: Waits, group: Array | None, model: PDMP, shape: tuple[int, ...]
) -> tuple[WarpedLattice, Occurrences, Occurrences, Array]:
    """Return nodes, the counts on them by fold and by group, and whether the waits are valid."""
    (start, dwell, forced, mask), _, is_valid = summarize(waits)
    start = jnp.where(mask[:, None], start, start[jnp.argmax(mask)][None])
    carry = flow_map(model, start[0].reshape(shape))

    @jax.vmap
    def move(z: Array, t: Array) -> Array:
        return carry(z.reshape(shape), t).ravel()

    phase = low_discrepancy_points(len(dwell), 1, dwell.dtype)[:, 0]
    pre, passing = lax.map(lambda t: move(start, t), jnp.stack([dwell, phase * dwell]))
    refuse_derivative(pre, NO_DERIVATIVE)
    is_valid &= jnp.isfinite(pre).all(where=mask[:, None])
    summary = summarize_columns(passing, pre, mask)[0]
    ends = jnp.concatenate([start, pre]), jnp.tile(mask, 2)
    nodes = lattice_over(*ends, summary, _RESOLUTION[start.shape[1]])

    n_groups, fold = 1 if group is None else N_GROUPS, fold_of(start, mask, N_FOLDS)
    cell = fold if group is None else group * N_FOLDS + fold

    def count(states: Array, amount: Array) -> Array:
        near, shares = nodes.corners(states)
        table = jnp.zeros((len(nodes.visited), n_groups * N_FOLDS), states.dtype)
        return table.at[near, cell[:, None]].add(
            jnp.where(mask[:, None], shares * amount[:, None], 0)
        )

    def add_time(part: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        states, exposure = now
        if model.vector_field is None:
            states = move(start, (part + phase) / _POINTS_PER_ARC * dwell)
        else:  # an ODE goes on from the last state
            states = move(states, jnp.where(part == 0, phase, 1) / _POINTS_PER_ARC * dwell)
        return states, exposure + count(states, dwell / _POINTS_PER_ARC)

    events = count(pre, ~forced)
    exposure = lax.fori_loop(0, _POINTS_PER_ARC, add_time, (start, jnp.zeros_like(events)))[1]
    both = [a.reshape(-1, n_groups, N_FOLDS) for a in (events, exposure)]
    by_fold, by_group = (Occurrences(*(a.sum(axis) for a in both)) for axis in (1, 2))
    return nodes.with_visits(exposure.sum(axis=-1)), by_fold, by_group, is_valid


@compiled("kernel", fast_compile=True)
def _corrected(
    nodes: WarpedLattice, start: Array, by_fold: Occurrences, is_valid: Array, kernel: Kernel
) -> tuple[Array, Array, WarpedLattice, Array]:
    """Correct the parametric `start` by a kernel, and return the first fields of a `RateFit`."""
    shape = nodes.lattice.shape
    events = by_fold.events.reshape(*shape, -1)
    expected = jnp.exp(jnp.minimum(start[:, None] + jnp.log(by_fold.exposure), 20))
    change, bandwidth, _ = shrunk_correction(events, expected.reshape(events.shape), kernel)
    both = events.sum(axis=-1), expected.sum(axis=-1).reshape(shape) * jnp.exp(change)
    cells = np.indices(shape).reshape(len(shape), -1) * _TESTED_CELLS // shape[0]

    def explains(cell: ArrayLike) -> Array:
        return is_explained(*(jax.ops.segment_sum(a.ravel(), cell, _TESTED_CELLS) for a in both))

    log_rate = jnp.where(is_valid, start + change.ravel(), jnp.nan)
    return bandwidth, jax.vmap(explains)(cells).all() & is_valid, nodes, log_rate
