"""Occurrences and exposure: the jumps, and the time at risk of them, binned by start and by age."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.jaxtools import chunks, xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.stats import ties
from jaxpdmp.stats.binning import is_sister
from jaxpdmp.stats.column_summary import summarize_columns
from jaxpdmp.stats.low_discrepancy import dither
from jaxpdmp.stats.order_statistics import masked_sort, sorted_quantile
from jaxpdmp.survival.censored_data import Waits
from jaxpdmp.survival.local_likelihood import N_FOLDS
from jaxpdmp.survival.piecewise_hazard import is_on
from jaxpdmp.survival.warped_lattice import WarpedLattice, lattice_over

# Nodes on each axis of the start; then bins of time by the waits' ranks, and by their logarithm.
_RESOLUTION = {1: (64, 192, 64), 2: (16, 128, 48), 3: (8, 80, 32), 4: (5, 64, 32)}
_MAX_ATOMS = 8  # saved fits depend on this


class Bins(NamedTuple):
    """Where waits are counted."""

    nodes: WarpedLattice
    edges: Array
    places: Array  # of each bin, from 0 to 1: mostly by rank, and partly by the logarithm of time
    atom_times: Array
    step: Array  # to which waits are rounded, or zero

    def dequantize(self, dwell: Array, after: Any = 0) -> Array:
        """Spread rounded waits over their frames."""
        spread = xp.abs(dither(dwell, self.step, after))
        return xp.where(is_on(dwell, self.atom_times).any(axis=1), dwell, spread)


class SufficientStatistics(NamedTuple):
    """By node, bin and fold: jumps, waits that ended, and their time in it. Then the atoms'."""

    ended: Array
    atom_events: Array
    atom_trials: Array
    n_waits: Array


class Occurrences(NamedTuple):
    """Jumps and the time at risk. The last axis is over folds, or groups of lineages."""

    events: Array
    exposure: Array


class RiskCounts(NamedTuple):
    """Jumps and the time at risk, by node and bin; jumps and waits at risk, by node and atom."""

    events: Array
    exposure: Array
    atom_events: Array
    atom_trials: Array
    by_group: Occurrences | None = None  # if the waits have lineages


def atom_times(waits: Waits) -> AnyArray:
    """Return the times at which waits pile up, filled up with inf."""
    if route(waits) is Route.TRACED:
        return _traced_atom_times(Waits(*chunks.subsample(*waits)))
    rows = chunks.subsample_rows(is_random := waits.mask & ~waits.forced)
    dwell = waits.dwell[rows[is_random[rows]]]
    levels = ties.distinct(dwell)[0]
    is_few = len(levels) <= min(_MAX_ATOMS, len(dwell) / 4) and not ties.lattice_step(dwell)
    times = levels if is_few or len(levels) <= 3 else ties.atoms(dwell)[: _MAX_ATOMS - 1]
    if np.any(is_random & (waits.dwell == 0)) and not ties.lattice_step(dwell[dwell > 0]):
        times = np.pad(times, (0, 1))
    times = np.unique(times)[:_MAX_ATOMS]
    return np.pad(times, (0, _MAX_ATOMS - len(times)), constant_values=np.inf).astype(
        waits.dwell.dtype
    )


def _traced_atom_times(sample: Waits) -> Array:
    """Return zero, and the earliest times that recur far more often than their neighbours."""
    dwell, is_random = sample.dwell, sample.mask & ~sample.forced
    is_left = summarize_columns(dwell[:, None], dwell[:, None], is_random)[0].atom[:, 0] & is_random
    times = [xp.zeros((), dwell.dtype)]
    for _ in range(_MAX_ATOMS - 1):
        is_left &= ~is_on(dwell, times[-1])[:, 0]
        times.append(dwell.min(where=is_left, initial=np.inf))
    return xp.stack(times)


@numpy_or_jit
def choose_bins(
    sample: Waits, atoms: Array, extremes: Array, is_traced: Array
) -> tuple[Bins, SufficientStatistics]:
    """Choose the layout from a sample, and the shortest random wait and longest wait of all."""
    start, dwell, forced, mask = sample
    size, n_ranks, n_logs = _RESOLUTION[start.shape[1]]
    random = mask & ~forced & ~is_on(dwell, atoms).any(axis=1)
    step = summarize_columns(dwell[:, None], dwell[:, None], random)[0].step[0]
    # Among rounded waits a zero is just a short one.
    atoms = xp.where(is_traced & (step > 0), np.inf, atoms)
    nodes = lattice_over(start, mask, summarize_columns(start, start[:, :0], mask)[0], size)
    binning = Bins(nodes, dwell, dwell, atoms, step)

    count, longest = xp.maximum(random.sum(), 1), extremes[1] + step / 2
    ascending = xp.where(random.any(), masked_sort(binning.dequantize(dwell), random), longest)
    shortest = xp.minimum(
        xp.where(extremes[0] > step / 2, extremes[0] - step / 2, np.inf), ascending[0]
    )
    shortest = xp.maximum(shortest * (1 - 1e-6), 1e-18 * sorted_quantile(ascending, count, 0.5))
    # On the logit scale of the random waits' ranks, a hazard that is a power of t is straight. The
    # margin turns that scale linear at both ends, where too few waits lie to support a long logit.
    margin = xp.minimum(2 / xp.sqrt(count), 0.2).astype(dwell.dtype)
    logits = xp.log(1 / margin - 1) * xp.linspace(-1, 1, n_ranks + 1, dtype=dwell.dtype)
    levels = (xp.sigmoid(logits) - margin) / (1 - 2 * margin)
    by_rank = xp.interp(levels * (count - 1), xp.arange(len(dwell), dtype=dwell.dtype), ascending)
    # Edges evenly spaced in the logarithm resolve gaps, and changes from one time scale to another.
    span = xp.log(longest / shortest)
    by_log = shortest * xp.exp(span * xp.linspace(0, 1, n_logs + 1, dtype=dwell.dtype))
    edges = xp.sort(xp.concatenate([0 * by_log[:1], by_rank[1:-1], by_log[:-1], longest[None]]))

    middles = (edges[1:] + edges[:-1]) / 2
    ranks = xp.interp(
        middles / longest, by_rank / longest, xp.linspace(0, 1, n_ranks + 1, dtype=dwell.dtype)
    )
    places = 0.8 * ranks + 0.2 * xp.clip(xp.log(middles / shortest) / span, 0, 1)
    ended = xp.zeros((len(nodes.visited), len(middles), N_FOLDS, 3), dwell.dtype)
    on_atoms = xp.zeros((len(nodes.visited), _MAX_ATOMS), dwell.dtype)
    statistics = SufficientStatistics(ended, on_atoms, on_atoms, xp.zeros((), int))
    return binning._replace(edges=edges, places=places), statistics


@numpy_or_jit
def add_waits(
    binning: Bins,
    statistics: SufficientStatistics,
    start: Array,
    dwell: Array,
    forced: Array,
    fold: Array,
    mask: Array,
) -> SufficientStatistics:
    """Add the waits in `mask`. Those of `fold` −1 take turns, being independent given starts."""
    ends_on = is_on(dwell, binning.atom_times)
    reaches = ends_on | (dwell[:, None] > binning.atom_times[None])
    ends_on &= ~forced[:, None]
    time = binning.dequantize(dwell, statistics.n_waits)
    k = xp.searchsorted(binning.edges[1:-1], time)
    amounts = xp.stack(
        [~forced & ~ends_on.any(axis=1), xp.ones_like(time), time - binning.edges[k]], 1
    )

    nodes, shares = binning.nodes.corners(start)
    shares = xp.where(mask[:, None], shares, 0)[..., None]
    is_second = is_sister(xp.column_stack([start, dwell]), mask)
    is_second &= ~xp.roll(is_second, 1) & ~xp.roll(is_second, -1)  # longer runs are mere ties
    folds = xp.where(fold < 0, (statistics.n_waits + xp.cumsum(mask & ~is_second)) % N_FOLDS, fold)
    return SufficientStatistics(
        xp.added_at(
            statistics.ended, (nodes, k[:, None], folds[:, None]), shares * amounts[:, None]
        ),
        xp.added_at(statistics.atom_events, nodes, shares * ends_on[:, None]),
        xp.added_at(statistics.atom_trials, nodes, shares * reaches[:, None]),
        statistics.n_waits + mask.sum(),
    )


def events_and_exposure(binning: Bins, statistics: SufficientStatistics) -> tuple[Array, Array]:
    """Return the jumps and the time at risk, by node, bin and fold."""
    events, exits, partial = xp.moveaxis(statistics.ended, -1, 0)
    outlasting = xp.pad(xp.cumsum(exits[:, :0:-1], axis=1)[:, ::-1], ((0, 0), (0, 1), (0, 0)))
    return events, outlasting * xp.diff(binning.edges)[None, :, None] + partial
