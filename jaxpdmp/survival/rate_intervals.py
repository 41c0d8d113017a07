"""Observed over expected jumps in a window, from which a rate or a hazard gets its interval."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.estimation.ratio_intervals import LocalRatio, among_groups
from jaxpdmp.kernels import epanechnikov
from jaxpdmp.stats.linalg import dot
from jaxpdmp.survival.event_counts import Occurrences, RiskCounts
from jaxpdmp.survival.piecewise_hazard import HazardTable
from jaxpdmp.survival.warped_lattice import WarpedLattice

# A window's half-width, as a share of each axis, for so many waits. It is narrow, since a fit that
# follows finer detail than the window passes on noise which the count does not show.
_WINDOW_SHARE = 0.18
_REFERENCE_WAITS = 100
_TIME_WINDOW = 1.5  # times as wide, since the bins of time are finer than a fit's detail
MAX_WEIGHTS = 2**22  # of the windows that are held at once


class Window(NamedTuple):
    """Each node's weight, and the mean square of its waits' weights; the window's place."""

    weights: Array
    squares: Array
    offsets: Array  # of the nodes from its centre, on each axis
    place: Array


def window_over(offsets: Array, size: float, n_waits: Array, dim: int) -> Window:
    """Return the window over nodes at these offsets, in steps of axes that have `size` nodes."""
    share = _WINDOW_SHARE * (n_waits.astype(offsets.dtype) / _REFERENCE_WAITS) ** (-1 / (3 + dim))
    width = jnp.maximum(share * (size - 1), 1.5)
    own, below, above = (jnp.maximum(1 - ((offsets + k) / width) ** 2, 0) for k in (0, -1, 1))
    # A wait is shared between two nodes of each axis.
    squares = own * (4 * own + below + above) / 6
    place = offsets[0] / width * epanechnikov._roughness
    return Window(math.prod(own.T), math.prod(squares.T), offsets, place)  # type: ignore[arg-type]


def window(nodes: WarpedLattice, z: Array, n_waits: Array) -> Window:
    """Return the window about one state."""
    return window_over(nodes.offsets(z), nodes.lattice.size, n_waits, len(z))


def local_ratio(fitted: Array, near: Window, events: Array, expected: Array) -> LocalRatio:
    """Compare the jumps with those expected, each by node and by group."""
    seen, due = dot(near.weights, events), dot(near.weights, expected)
    total = jnp.maximum(due.sum(), 1e-12)
    ratio = seen.sum() / total
    variance = jnp.maximum(dot(near.squares, expected).sum(), 1e-12) / total / total
    among = None
    if len(due) > 1:
        among = among_groups(ratio, variance, (seen - ratio * due) / total, due / total)
    # A side that the process never visits says nothing against the rate.
    sides = jnp.hstack([near.offsets < 0, near.offsets > 0]) * near.weights[:, None]
    aside, due_aside = (dot(a.sum(axis=1), sides) for a in (events, expected))
    n_aside = jnp.min(aside, where=due_aside > 0, initial=seen.sum())
    return LocalRatio(fitted, ratio, variance, 0 * ratio, 1 / variance, n_aside, near.place, among)


def seen_and_due(table: HazardTable, counts: Occurrences, weights: Array) -> tuple[Array, Array]:
    """Return the jumps in a window of starts, and those expected, by bin and group."""
    expected = counts.exposure * jnp.exp(table.log_hazard)[..., None]
    return jnp.tensordot(weights, counts.events, 1), jnp.tensordot(weights, expected, 1)


def hazard_ratios(
    table: HazardTable, risks: RiskCounts, n_waits: Array, z: Array, t: Array
) -> LocalRatio:
    """Compare the jumps with those expected, near one start and each of a vector of times."""
    counts = risks.by_group or Occurrences(risks.events[..., None], risks.exposure[..., None])
    near, n_bins = window(table.nodes, z, n_waits), len(table.edges) - 1
    seen, due = seen_and_due(table, counts, near.weights)
    squares = dot(near.squares, risks.exposure * jnp.exp(table.log_hazard))
    shrinkage = squares / jnp.maximum(due.sum(axis=1), 1e-30)

    def at(hazard: Array, k: Array) -> LocalRatio:
        offsets = (jnp.arange(n_bins) - k).astype(z.dtype)[:, None]
        weights, _, _, place = window_over(offsets, _TIME_WINDOW * n_bins, n_waits, len(z))
        both = Window(weights, weights**2 * shrinkage, offsets, jnp.append(near.place, place))
        return local_ratio(hazard, both, seen, due)

    return jax.vmap(at)(table.at(z, t)[0], table.bin_of(t)[0])
