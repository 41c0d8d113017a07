"""Right-censored waits, checked: where each began, how long it lasted, and whether it was cut."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, as_column, as_flags, as_states, float_type
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.io.whole import WaitColumns
from jaxpdmp.jaxtools.chunks import array_module, to_host
from jaxpdmp.jaxtools.derivatives import refuse_derivative
from jaxpdmp.stats.clusters import as_lineages, check_several, grouped
from jaxpdmp.stats.column_summary import ColumnSummary, dequantize, summarize_columns
from jaxpdmp.stats.degeneracy import MIN_JUMPS, check_dimension, check_enough, check_memory_for_rows

_ROWS_PER_SISTER = 4  # at most, for repeated rows to count as sisters; a whole tree has two
NO_DERIVATIVE = (
    "fit_dwell and fit_rate have no derivative in their data or their flow, since they choose a "
    "model from them; take differences, or differentiate log_likelihood"
)


class Waits(NamedTuple):
    """`start` has shape (N, d); the rest have shape (N,)."""

    start: Array
    dwell: Any
    forced: Any
    mask: Any


def as_waits(
    start: ArrayLike, dwell: ArrayLike, forced: ArrayLike | None, mask: ArrayLike | None
) -> tuple[Waits, tuple[int, ...]]:
    """Check waits and their flags, and return them with the shape of one state."""
    start, dwell, forced, mask = to_host(start, dwell, forced, mask)
    states, times = as_states("start", start), as_array("dwell", dwell)
    length, dtype = len(states), float_type(states, times)
    if times.shape != (length,):
        raise ValueError(
            f"start and dwell must have the same length, dwell being of shape (N,); "
            f"got {states.shape} and {times.shape}"
        )
    cut = as_flags("forced", np.zeros(length, bool) if forced is None else forced, length)
    kept = as_flags("mask", np.ones(length, bool) if mask is None else mask, length)
    times = as_column("dwell", times, dtype, kept)[:, 0]
    if is_concrete(times, kept):
        for row in np.flatnonzero((times < 0) & kept):
            raise ValueError(f"dwell is negative at row {row} (counting from 0): {times[row]:g}")
    return Waits(as_column("start", states, dtype, kept), times, cut, kept), states.shape[1:]


def learnable_waits(given: WaitColumns) -> tuple[Waits, tuple[int, ...], Any]:
    """As `as_waits`, for a fit: each wait counts once, and they must tell of random jumps.

    The last result is the group of each wait's lineage, or None.
    """
    waits, shape = as_waits(given.start, given.dwell, given.is_censored, given.mask)
    refuse_derivative(waits, NO_DERIVATIVE)
    check_enough("waits", len(waits.dwell))
    waits = _without_sisters(waits)
    _check_learnable(waits)
    if given.lineage is None:
        return waits, shape, None
    labels = as_lineages(given.lineage, waits.mask, len(waits.mask))
    check_several(labels, waits.mask)
    return waits, shape, grouped(labels, waits.mask)[0]


def _check_learnable(waits: Waits) -> None:
    check_dimension(waits.start.shape[1])
    check_memory_for_rows("waits", waits.start)
    if is_concrete(waits):
        random = np.asarray(waits.dwell)[np.asarray(waits.mask & ~waits.forced)]
        if not len(random) and np.any(waits.mask):
            raise ValueError("every wait is censored by a forced jump, so none shows a random one")
        check_enough("uncensored waits", len(random))
        if np.ptp(random) == 0:
            raise ValueError(f"dwell is constant (always {random[0]:g}), so it has no hazard")


def _without_sisters(waits: Waits) -> Waits:
    """Mask the second of two rows that hold one wait, as a mother's stands in both her daughters'.

    Ties by chance come in threes too, and those of sisters do not. Known rows may be in any order.
    """
    lib = array_module(waits)
    rows = lib.column_stack([waits.start, waits.dwell, waits.forced.astype(waits.dwell.dtype)])
    mask = lib.asarray(waits.mask)
    orders = [lib.argsort(~mask, stable=True)]
    if lib is np:
        orders.append(np.lexsort((*rows.T, ~mask)))
    for order in orders:
        own, kept = rows[order], mask[order]
        next_door, further = (kept[lag:] & (own[lag:] == own[:-lag]).all(axis=1) for lag in (1, 2))
        count = next_door.sum()
        has_sisters = (_ROWS_PER_SISTER * count > kept.sum()) & (10 * further.sum() < count)
        mask = mask & ~lib.append(False, next_door & has_sisters)[lib.argsort(order)]
    return waits._replace(mask=mask)


def summarize(waits: Waits) -> tuple[Waits, ColumnSummary, Array]:
    """Return the waits with rounding undone, a summary of `start`, and whether all is valid."""
    waits = lax.optimization_barrier(waits)  # or XLA would evaluate known ones as it compiles
    start = jnp.where(waits.mask[:, None], waits.start, 0)
    dwell = jnp.where(waits.mask, waits.dwell, 0)
    is_valid = jnp.isfinite(start).all() & ((dwell >= 0) & (dwell < jnp.inf)).all()
    is_valid &= jnp.sum(waits.mask & ~waits.forced) >= MIN_JUMPS
    in_z, in_t = summarize_columns(start, dwell[:, None], waits.mask)
    dwell = jnp.abs(dequantize(dwell[:, None], in_t))[:, 0]
    return waits._replace(start=start, dwell=dwell), in_z, is_valid
