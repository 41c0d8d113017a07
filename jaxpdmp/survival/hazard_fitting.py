"""Estimate a conditional hazard: bin the waits, fit a parametric start, and correct it by a kernel.

    log hazard = start + c × correction,    c = (1 − deviance noise would gain / deviance gained)₊

Each stage sees arrays of one length outside `jit`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.jaxtools import chunks, xp
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.jaxtools.routes import Route, route, routed
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.clusters import N_GROUPS
from jaxpdmp.stats.degeneracy import MIN_JUMPS
from jaxpdmp.survival import event_counts
from jaxpdmp.survival.censored_data import Waits
from jaxpdmp.survival.event_counts import Bins, Occurrences, RiskCounts, SufficientStatistics
from jaxpdmp.survival.kaplan_meier_band import constrain_to_band
from jaxpdmp.survival.local_likelihood import is_explained, shrunk_correction
from jaxpdmp.survival.piecewise_hazard import HazardTable
from jaxpdmp.survival.poisson_regression import fit_atom_probabilities, fit_parametric_hazard
from jaxpdmp.survival.warped_lattice import WarpedLattice

_MERGED_BINS = 4  # bins of time that the kernel takes as one
_N_GROUPS = 4  # of starts on each axis, for Pearson's test of the fit
_N_STAGES = 8  # of each wait's own law, for the same


class Learned(NamedTuple):
    """The fields of a `DwellFit`."""

    n_waits: Array
    bandwidth: Array
    history: Array
    converged: Array
    table: HazardTable
    risks: RiskCounts


@routed("kernel")
def learn_waits(data: tuple[Waits, Any], kernel: Kernel) -> Learned:
    """Learn from checked waits, and the groups of their lineages or None."""
    waits, group = data
    lib, known = chunks.array_module(data), route(data) is Route.HOST
    start, dwell, forced, mask = waits if known else jax.tree.map(jnp.asarray, waits)
    is_valid = lib.isfinite(start).all(axis=1) & (dwell >= 0) & (dwell < np.inf)
    is_usable = (is_valid | ~mask).all() & (lib.sum(mask & ~forced) >= MIN_JUMPS)
    mask = mask & is_valid
    waits = Waits(lib.where(mask[:, None], start, 0), lib.where(mask, dwell, 0), forced, mask)
    shortest = lib.min(dwell, where=mask & ~forced & (dwell > 0), initial=np.inf)
    extremes = lib.stack([shortest, waits.dwell.max()])
    sample = Waits(*chunks.subsample(*waits))
    binning, statistics = event_counts.choose_bins(
        sample, event_counts.atom_times(waits), extremes, not known
    )

    def counted(empty: SufficientStatistics, fold: Any) -> SufficientStatistics:
        return chunks.fold(event_counts.add_waits, binning, empty, *waits[:-1], fold, mask)

    in_turn = counted(statistics, np.full(len(mask), -1, np.int32))
    learned = _smooth(binning, in_turn, sample, is_usable, kernel)
    if group is not None:
        ended = np.zeros((*statistics.ended.shape[:2], N_GROUPS, 3), dwell.dtype)
        by_group = _occurrences(binning, counted(statistics._replace(ended=ended), group))  # type: ignore[arg-type]
        learned = learned._replace(risks=learned.risks._replace(by_group=by_group))
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), learned)


@numpy_or_jit
def _occurrences(binning: Bins, statistics: SufficientStatistics) -> Occurrences:
    return Occurrences(*event_counts.events_and_exposure(binning, statistics))


def _smooth(
    binning: Bins, statistics: SufficientStatistics, sample: Waits, is_usable: Array, kernel: Kernel
) -> Learned:
    """Outside `jit` only the kernel's tuning and the last check are compiled."""
    risks, start, settled, events, expected, exits = _parametric_start(binning, statistics)
    correction, bandwidth, history = _correction(binning.nodes, events, expected, kernel)
    table = _table(binning, risks, start, correction, exits, is_usable)
    table, converged = _checked(binning, table, exits, sample, is_usable, settled)
    return Learned(statistics.n_waits, bandwidth, history, converged, table, risks)


@numpy_or_jit
def _parametric_start(binning: Bins, statistics: SufficientStatistics) -> tuple[Any, ...]:
    events, exposure = event_counts.events_and_exposure(binning, statistics)
    risks = RiskCounts(
        events.sum(axis=2), exposure.sum(axis=2), statistics.atom_events, statistics.atom_trials
    )
    start, settled = fit_parametric_hazard(binning, risks.events, risks.exposure)
    expected = xp.exp(xp.minimum(start[..., None] + xp.log(exposure), 20))
    return risks, start, settled, events, expected, statistics.ended[..., 1].sum(axis=2)


@numpy_or_jit
def _table(
    binning: Bins,
    risks: RiskCounts,
    start: Array,
    correction: Array,
    exits: Array,
    is_usable: Array,
) -> HazardTable:
    log_hazard = constrain_to_band(start + correction, xp.diff(binning.edges), risks.events, exits)
    log_hazard = xp.where(risks.events.sum() > 0, log_hazard.clip(-80, 80), -80)
    return HazardTable(
        nodes=binning.nodes,
        edges=binning.edges,
        log_hazard=xp.where(is_usable, log_hazard, np.nan),
        atom_times=binning.atom_times,
        atom_probabilities=fit_atom_probabilities(binning.nodes, risks),
    )


@compiled(fast_compile=True)
def _checked(
    binning: Bins, table: HazardTable, exits: Array, sample: Waits, is_usable: Array, settled: Array
) -> tuple[HazardTable, Array]:
    """Return the table with the nodes that have data near, and whether it can be trusted."""
    table = dataclasses.replace(table, nodes=table.nodes.with_visits(exits.sum(axis=1)))
    return table, is_usable & settled & _explains(binning, table, sample)


@compiled("kernel", fast_compile=True)
def _correction(
    nodes: WarpedLattice, events: Array, expected: Array, kernel: Kernel
) -> tuple[Array, Array, Array]:
    """Return the kernel's correction of the log hazard, its bandwidths, and their tuning's loss."""
    n_bins, dtype = events.shape[1], events.dtype
    axes = (*nodes.lattice.shape, n_bins // _MERGED_BINS)
    events, expected = (a.reshape(*axes, _MERGED_BINS, -1).sum(axis=-2) for a in (events, expected))
    change, bandwidth, history = shrunk_correction(events, expected, kernel)
    places = (np.arange(n_bins, dtype=dtype) + 0.5) / _MERGED_BINS - 0.5
    merged = np.arange(axes[-1], dtype=dtype)
    change = jax.vmap(lambda row: jnp.interp(places, merged, row))(change.reshape(-1, axes[-1]))
    return change, bandwidth, history


def _explains(binning: Bins, table: HazardTable, sample: Waits) -> Array:
    """Compare the jumps with the hazard that waits ran, by start and by the stage of their law."""
    start, dwell, forced, mask = sample
    times = binning.dequantize(dwell)
    amounts = jax.vmap(lambda z, t: table.integrated(table.row(z), t))(start, times)
    breakpoints = -np.log1p(-np.linspace(0, 0.999, _N_STAGES + 1)).astype(dwell.dtype)
    run = jnp.diff(jnp.minimum(amounts[:, None], breakpoints[None]), axis=1) * mask[:, None]
    stage = jax.nn.one_hot(
        jnp.searchsorted(breakpoints[1:-1], amounts), _N_STAGES, dtype=dwell.dtype
    )
    seen = stage * (mask & ~forced & ~table.is_atom(dwell))[:, None]

    def by_group(group: Array) -> Array:
        return is_explained(*(jax.ops.segment_sum(a, group, _N_GROUPS) for a in (seen, run)))

    return jax.vmap(by_group, 1)(_groups(binning.nodes, start)).all()


def _groups(nodes: WarpedLattice, start: Array) -> Array:
    breakpoints = nodes.knots[len(nodes.knots) // _N_GROUPS :: len(nodes.knots) // _N_GROUPS]
    return jnp.sum(start[:, None] > breakpoints[None], axis=1)
