"""Right-censored waits, checked: where each began, how long it lasted, and whether it was cut."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, as_column, as_flags, as_states, float_type, warn
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools.chunks import to_host
from jaxpdmp.stats.column_summary import ColumnSummary, dequantize, summarize_columns
from jaxpdmp.stats.degeneracy import MIN_JUMPS, check_dimension, check_enough, check_memory_for_rows

_MIN_SISTER_SHARE = 0.25  # of the rows, for a warning; a whole tree has a half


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


def check_learnable(waits: Waits) -> None:
    """Refuse waits that say nothing about random jumps."""
    check_dimension(waits.start.shape[1])
    check_enough("waits", len(waits.dwell))
    check_memory_for_rows("waits", waits.start)
    if is_concrete(waits):
        random = np.asarray(waits.dwell)[np.asarray(waits.mask & ~waits.forced)]
        if not len(random) and np.any(waits.mask):
            raise ValueError("every wait is censored by a forced jump, so none shows a random one")
        check_enough("uncensored waits", len(random))
        if np.ptp(random) == 0:
            raise ValueError(f"dwell is constant (always {random[0]:g}), so it has no hazard")
        _warn_of_sisters(np.column_stack([waits.start, waits.dwell])[np.asarray(waits.mask)])


def _warn_of_sisters(rows: np.ndarray) -> None:
    """Ties by chance, or in sorted rows, also come two rows apart; those of sisters do not."""
    next_door, further = ((rows[lag:] == rows[:-lag]).all(axis=1).mean() for lag in (1, 2))
    if next_door > _MIN_SISTER_SHARE and further < next_door / 10:
        warn(
            f"{next_door:.0%} of the waits repeat the row before, as a mother's does for her "
            "second daughter, so the intervals will be too narrow; count each once, with "
            "pairs.first_of_cycle in the mask"
        )


def summarize(waits: Waits) -> tuple[Waits, ColumnSummary, Array]:
    """Return the waits with rounding undone, a summary of `start`, and whether all is sound."""
    waits = lax.optimization_barrier(waits)  # or XLA would evaluate known ones as it compiles
    start = jnp.where(waits.mask[:, None], waits.start, 0)
    dwell = jnp.where(waits.mask, waits.dwell, 0)
    sound = jnp.isfinite(start).all() & ((dwell >= 0) & (dwell < jnp.inf)).all()
    sound &= jnp.sum(waits.mask & ~waits.forced) >= MIN_JUMPS
    in_z, in_t = summarize_columns(start, dwell[:, None], waits.mask)
    dwell = jnp.abs(dequantize(dwell[:, None], in_t))[:, 0]
    return waits._replace(start=start, dwell=dwell), in_z, sound
