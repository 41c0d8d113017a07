"""Times as users give them: checked, and refused where their type would change their meaning."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpdmp.base.checks import FLOAT64, as_array
from jaxpdmp.base.pytree import is_concrete

SAME_TIME_ULPS = 4  # within which two times differ by rounding alone, as 3 × 0.1 and 0.3 do
_MAX_GAP_ERROR = 0.1  # as a share of the gap, by which rounding may change most gaps (heuristic)
_MIN_MEANT_SHARE = 1e-13  # of a time: a smaller difference is the rounding of float64


def real_if_large(times: Any) -> Any:
    """Make whole numbers real if they pass 32 bits, where JAX would wrap them round."""
    if times is None or isinstance(times, jax.Array | float) or not is_concrete(times):
        return times
    known = np.asarray(times)
    is_large = known.dtype.kind in "iu" and (abs(known.astype(float)) >= 2**31).any()
    return known.astype(float) if is_large else times


def as_times(name: str, times: object, may_be_infinite: bool = False) -> Array:
    """Return a vector of times. Known ones must be in order, and neither negative nor NaN."""
    array = as_array(name, real_if_large(times))
    if array.ndim > 1:
        raise ValueError(
            f"{name} must have shape (T,); got {array.shape}. For several, use jax.vmap"
        )
    array = array.reshape(-1)
    if is_concrete(array):
        known = np.asarray(jax.device_get(array), float)
        for i in np.flatnonzero(~(known >= 0) | (np.isinf(known) & (not may_be_infinite))):
            wanted = "zero or positive" + " and finite" * (not may_be_infinite)
            raise ValueError(f"{name} must be {wanted}; got {known[i]} at index {i}")
        for i in np.flatnonzero(known[1:] < known[:-1]):
            raise ValueError(
                f"{name} are out of order: {known[i]:.10g} at index {i} comes before "
                f"{known[i + 1]:.10g}; sort them"
            )
    return array


def check_schedules(events: Sequence[Any], dtype: np.dtype, asked: Any = None) -> None:
    """Refuse times that `dtype` blurs: the events', those `asked` for, or the two together."""
    if dtype.itemsize == 8:
        return
    asked = _in_float64(asked)
    _check_gaps("the times", asked, dtype)
    for event in events:
        listed = _in_float64(event.times)
        _check_gaps("an Event's times", listed, dtype)
        if len(listed) and len(asked):
            following = listed[np.searchsorted(listed, asked).clip(max=len(listed) - 1)]
            shares = (following - asked) / np.maximum(following, np.finfo(dtype).tiny)
            # With many of each, a few meet by chance, and only rounding is at stake.
            is_merged = (shares > _MIN_MEANT_SHARE) & (
                shares <= SAME_TIME_ULPS * np.finfo(dtype).eps
            )
            is_merged &= asked != asked.astype(dtype)
            if is_merged.sum() > 0.01 * len(asked):
                _refuse("a time and the event after it", asked[is_merged][0], dtype)


def _in_float64(times: Any) -> np.ndarray:
    """Return the distinct finite times, if they are on the host and have digits to lose."""
    if not isinstance(times, np.ndarray) or times.dtype.itemsize < 4 + (times.dtype.kind == "f"):
        return np.zeros(0)
    return np.unique(times[np.isfinite(times)].astype(float))


def _check_gaps(name: str, times: np.ndarray, dtype: np.dtype) -> None:
    gaps = np.diff(times)
    with np.errstate(over="ignore", invalid="ignore"):
        errors = abs(np.diff(times.astype(dtype).astype(float)) - gaps)
    is_blurred = (errors > _MAX_GAP_ERROR * gaps) & (gaps > _MIN_MEANT_SHARE * times[1:])
    if is_blurred.any() and is_blurred.mean() >= 0.5:
        _refuse(name, times[1:][is_blurred][0], dtype)


def _refuse(name: str, time: float, dtype: np.dtype) -> None:
    raise ValueError(
        f"{dtype} cannot tell {name} apart near {time:.12g}, where its steps are "
        f"{np.spacing(dtype.type(time)):.2g}. Count the time from the start of the path, or "
        f"{FLOAT64}"
    )
