"""The times of a process's jumps, when its states were not seen."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import as_array, cast, check_finite, float_type
from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.jaxtools.chunks import array_module

# A wait of fewer ulps is off by several percent. A Poisson process in float32 has one such in
# twenty by its 200,000th jump.
_MIN_WAIT_ULPS = 4
_WAITS_PER_BRIEF_ONE = 20
_MIN_BRIEF_WAITS = 3


@pytree
class JumpTimes:
    """The times of events, such as spikes or earthquakes, for `log_likelihood` and `calibrate`.

    The model's landings must be certain, as those of a Hawkes process are. Its states are then
    rebuilt from `x0` under the parameters that are being scored.

    Make it outside `jit`, from float64: the waits are then differenced before float32 rounds the
    times. For several records, give a row each, and pad their times with NaN.

    Args:
        x0: the state at time zero, a scalar or of shape (d,). For several records it is one
            scalar, or has a row each.
        times: those of the jumps, of shape (N,) or (records, N), and in order.
            NaN at the end is padding.
        kind: for each jump, the place of its law in the model's `jump`, from 0, or −1 if the
            boundary forced it. A model with several kinds of jump, or a boundary, needs it.
        horizon: the time until which the process was watched; by default that of the last jump.

    Raises:
        ValueError: if the times are out of order, negative or past the horizon, or if they come in
            a type too coarse for their waits. Under `jit` and `vmap` the likelihood is then NaN.

    Example:
        >>> import jax.numpy as jnp, jaxpdmp as pdmp
        >>> hawkes = pdmp.PDMP(
        ...     flow=lambda x, t, _: x * jnp.exp(-2 * t),
        ...     rate=lambda x, _: 0.5 + x,
        ...     jump=lambda key, x, _: x + 1,
        ... )
        >>> seen = pdmp.JumpTimes(0.0, [0.7, 0.9, 3.2], horizon=5.0)
        >>> round(float(pdmp.log_likelihood(hawkes, seen)), 3)
        -5.182
    """

    x0: ArrayLike
    times: ArrayLike
    kind: ArrayLike | None = None
    horizon: ArrayLike | None = None
    # The wait before each jump, NaN for padding; and last the quiet time up to the horizon.
    _dwell: Array = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        x0, times = as_array("x0", self.x0), as_array("times", self.times)
        kind = None if self.kind is None else as_array("kind", self.kind)
        horizon = None if self.horizon is None else as_array("horizon", self.horizon)
        _check_shapes(x0, times, kind, horizon)
        check_finite("x0", x0)
        if records := times.shape[:-1]:
            x0 = array_module(x0).broadcast_to(x0, x0.shape or records)
            horizon = (
                horizon if horizon is None else array_module(horizon).broadcast_to(horizon, records)
            )
        vars(self).update(x0=x0, times=times, kind=kind, horizon=horizon)
        dtype, is_coarse = float_type(x0, times), _is_coarse(times)
        if is_concrete(times, horizon):
            times, horizon = jax.tree.map(lambda a: np.asarray(a, float), (times, horizon))
            for record in np.ndindex(records):
                _check_times(times[record], None if horizon is None else horizon[record])
            if is_coarse.any():
                raise ValueError(
                    f"times come in {self.times.dtype}, whose rounding is as long as many of their "  # type: ignore[union-attr]
                    "waits; give them as a NumPy array of float64, from their source"
                )
        waits = cast(_waits(times, horizon), dtype)
        vars(self)["_dwell"] = array_module(waits).where(is_coarse[..., None], np.nan, waits)


def _waits(times: AnyArray, horizon: AnyArray | None) -> Array:
    lib = array_module(times, horizon)
    last = lib.max(lib.where(lib.isnan(times), 0, times), axis=-1, initial=0)
    quiet = 0 * last if horizon is None else horizon - last
    return lib.concatenate([lib.diff(times, prepend=0), quiet[..., None]], axis=-1)


def _is_coarse(times: AnyArray) -> Any:
    """Tell for each record whether float32 has rounded the times by as much as many waits last."""
    if times.dtype.kind != "f" or times.dtype.itemsize == 8:
        return np.zeros(times.shape[:-1], bool)
    lib = array_module(times)
    times = lib.asarray(times)
    is_brief = lib.diff(times) < _MIN_WAIT_ULPS * float(np.finfo(times.dtype).eps) * times[..., 1:]
    count = is_brief.sum(axis=-1)
    return (count >= _MIN_BRIEF_WAITS) & (
        count * _WAITS_PER_BRIEF_ONE > lib.isfinite(times).sum(axis=-1)
    )


def _check_shapes(
    x0: AnyArray, times: AnyArray, kind: AnyArray | None, horizon: AnyArray | None
) -> None:
    if times.ndim not in (1, 2):
        raise ValueError(f"times must have shape (N,), or (records, N); got {times.shape}")
    records = times.shape[:-1]
    is_each = x0.shape[: len(records)] == records and x0.ndim <= len(records) + 1
    if not x0.size or (x0.ndim and not is_each):
        each = f"one scalar, or a state for each of {records[0]} records" if records else ""
        raise ValueError(f"x0 must be {each or 'one state, of shape () or (d,)'}; got {x0!r}")
    if kind is not None and kind.shape != times.shape:
        raise ValueError(f"kind must have shape {times.shape}, a number a jump; got {kind.shape}")
    if horizon is not None and horizon.shape not in ((), records):
        raise ValueError(f"horizon must be one time, or one a record; got shape {horizon.shape}")


def _check_times(times: np.ndarray, horizon: np.ndarray | None) -> None:
    n_jumps = np.max(np.flatnonzero(~np.isnan(times)) + 1, initial=0)
    times = times[:n_jumps]
    for row in np.flatnonzero(~np.isfinite(times)):
        raise ValueError(
            f"times is {times[row]} at row {row} (counting from 0); only the end may be padded, "
            "with NaN"
        )
    for row in np.flatnonzero(np.diff(times) < 0):
        raise ValueError(
            f"times are out of order: {times[row]:.10g} at row {row} (counting from 0) comes "
            f"before {times[row + 1]:.10g}; sort them, and kind with them"
        )
    if n_jumps and times[0] < 0:
        raise ValueError(
            f"the first time is {times[0]:.10g}, but x0 is the state at time 0; count the times "
            "from the start of the record"
        )
    last = np.max(times, initial=0)
    if horizon is not None and not last <= horizon < np.inf:
        raise ValueError(
            f"horizon must be finite and not before the last jump, at {last:.10g}; got "
            f"{horizon:.10g}"
        )
    if horizon is None and not n_jumps:
        raise ValueError("with no jump, give the horizon until which none was seen")
