"""Turn what users pass into arrays, or say what is wrong with it."""

import operator
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.placement import on_accelerator, replicated, to_host_if_cheap
from jaxpdmp.base.pytree import is_concrete

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_JAX = os.path.dirname(jax.__file__) + os.sep
_PREVIEW_ROWS = 1024  # enough to judge the size and the spread of the data to a few percent
MAX_ROUNDING_SHARE = 0.02  # of the data's interquartile range, for one step of their type
FLOAT64 = "work in float64, with jax.config.update('jax_enable_x64', True)"


class PrecisionWarning(UserWarning):
    """A result that was saved in float64 has been rounded to float32."""


class Jumps(NamedTuple):
    """Checked pairs, a row a jump. `pre` and `post` have shape (N, d)."""

    pre: Any
    post: Any
    forced: Any = None
    mask: Any = None
    weights: Any = None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, _JAX)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def as_array(name: str, value: object) -> Any:
    """Return an array of real numbers, left on the host if it came from there."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them and pass mask= instead")
    if not isinstance(value, jax.Array | np.ndarray):
        is_plain = is_concrete(value) and not hasattr(value, "__jax_array__")
        value = np.asarray(value) if is_plain else jnp.asarray(value)
    if value.dtype.kind not in "biuf" and value.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    return replicated(value)


def float_type(*arrays: Any) -> np.dtype:
    """Return the type to compute in: the inputs', at least float32, at most what JAX allows."""
    sizes = [a.dtype.itemsize for a in arrays if a.dtype.kind not in "biu"]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) > 4 else np.float32)


def cast(array: AnyArray, dtype: np.dtype) -> Any:
    """Convert to a real type. An overflow is infinite, and an integer path's padding is NaN."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        real = array.astype(dtype)
    if array.dtype.kind != "i" or array.dtype.itemsize < 4:
        return real
    lib = np if isinstance(array, np.ndarray) else jnp
    return lib.where(array == np.iinfo(array.dtype).min, dtype.type(np.nan), real)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as a Python integer of at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, static under jit; got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}")
    return count


def check_key(key: Any) -> None:
    """Refuse anything but one random key."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (typed and key.ndim == 0) and not (dtype == np.uint32 and key.ndim == 1):
        raise TypeError(f"key must be one key, such as jax.random.key(0); got {key!r}")


def check_positive(name: str, value: ArrayLike, *, or_zero: bool = False) -> None:
    """Refuse a concrete value that is not finite and positive."""
    if is_concrete(value):
        array = np.asarray(as_array(name, value))
        if not (np.isfinite(array) & (array >= 0 if or_zero else array > 0)).all():
            wanted = "zero or positive" if or_zero else "positive"
            raise ValueError(f"{name} must be {wanted} and finite; got {array}")


def check_finite(name: str, array: Array, mask: ArrayLike | None = None) -> None:
    """Refuse concrete rows, among those that `mask` keeps, that hold a NaN or an infinity."""
    if isinstance(array, jax.core.Tracer) or isinstance(mask, jax.core.Tracer):
        return
    lib: Any = jnp if on_accelerator(array) else np  # an accelerator sends back only the verdict
    if (finite := lib.isfinite(array)).all():
        return
    array = lib.atleast_1d(array)
    bad = ~finite.reshape(len(array), -1).all(axis=1)
    bad = bad if mask is None else bad & lib.asarray(mask)
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"{name} is {array[row].squeeze()} at row {row} (counting from 0), and "
            f"{bad.sum()} of its {len(array)} rows are not finite in {array.dtype}; "
            "remove or mask them, as a path's own mask does"
        )


def preview(array: AnyArray, mask: AnyArray | None = None) -> np.ndarray:
    """Return on the host some evenly spaced rows, of those that `mask` keeps."""
    if mask is not None and not on_accelerator(array):
        array, mask = array[np.asarray(mask)], None
    rows = slice(None, None, len(array) // _PREVIEW_ROWS + 1)
    return np.asarray(array[rows])[slice(None) if mask is None else np.asarray(mask[rows])]


def median_and_spread(array: AnyArray, mask: AnyArray | None = None) -> tuple[Any, Any]:
    """Return each column's median and interquartile range in some finite rows; zeros if none."""
    sample = cast(preview(array, mask), np.dtype(float))
    if not len(sample := sample[np.isfinite(sample).all(axis=1)]):
        return np.zeros(array.shape[1]), np.zeros(array.shape[1])
    low, middle, high = np.quantile(sample, (0.25, 0.5, 0.75), axis=0)
    return middle, high - low


def check_precision(
    name: str, array: AnyArray, dtype: np.dtype, mask: AnyArray | None = None
) -> None:
    """Refuse to round `array`, of shape (N, d), to a `dtype` that would blur its spread."""
    if array.dtype == dtype or dtype.itemsize == 8 or not is_concrete(array, mask):
        return
    middle, spread = median_and_spread(array, mask)
    steps = np.abs(middle) * float(np.finfo(dtype).eps)
    for axis in np.flatnonzero((spread > 0) & (steps > MAX_ROUNDING_SHARE * spread)):
        raise ValueError(
            f"{name} has values near {middle[axis]:.6g}, which {dtype} rounds to about "
            f"{steps[axis]:.1g}: too coarse for their spread of {spread[axis]:.2g}. Subtract an "
            f"offset from the data, or {FLOAT64}"
        )


def as_flags(name: str, value: ArrayLike | None, length: int) -> Any:
    """Return one boolean a jump, or None."""
    if value is None:
        return None
    flags = to_host_if_cheap(as_array(name, value))
    if flags.shape != (length,):
        raise ValueError(f"{name} must have shape ({length},), a flag a jump; got {flags.shape}")
    if flags.dtype != bool and is_concrete(flags) and not ((flags == 0) | (flags == 1)).all():
        raise ValueError(f"{name} must hold booleans, or 0 and 1; got {np.unique(flags)[:5]}")
    return flags.astype(bool)


def as_states(name: str, value: ArrayLike) -> Any:
    """Return a sequence of states, of shape (N,) or (N, d)."""
    states = as_array(name, value)
    if states.ndim not in (1, 2) or 0 in states.shape[1:]:
        raise ValueError(
            f"{name} must have shape (N,) or (N, d), a row a jump; got {states.shape}. "
            "For several paths, use jax.vmap"
        )
    return states


def check_same_shape(pre: AnyArray, post: AnyArray) -> None:
    """Refuse states before and after jumps that do not pair up."""
    if pre.shape != post.shape:
        what = "length" if len(pre) != len(post) else "shape"
        raise ValueError(
            f"pre and post must have the same {what}; got {pre.shape} and {post.shape}"
        )


def as_jumps(
    pre: ArrayLike,
    post: ArrayLike,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    dtype: np.dtype | None = None,
    shift: Callable[[str, Any], Any] | None = None,
) -> tuple[Jumps, tuple[int, ...]]:
    """Check pairs and their flags, and return them with the shape of one state.

    `shift(name, states)` takes an offset off the states before they are rounded to `dtype`.
    """
    pre, post = as_states("pre", pre), as_states("post", post)
    check_same_shape(pre, post)
    dtype = float_type(pre, post) if dtype is None else dtype
    forced, mask = as_flags("forced", forced, len(pre)), as_flags("mask", mask, len(pre))
    columns = as_column("pre", pre, dtype, mask, shift), as_column("post", post, dtype, mask, shift)
    weights = None if weights is None else _as_weights(weights, len(pre), dtype, mask)
    return Jumps(*columns, forced, mask, weights), pre.shape[1:]


def _as_weights(value: ArrayLike, length: int, dtype: np.dtype, mask: Any) -> Any:
    given = to_host_if_cheap(as_array("weights", value))
    if given.shape != (length,):
        raise ValueError(f"weights must have shape ({length},), a number a jump; got {given.shape}")
    check_finite("weights", weights := cast(given, dtype), mask)
    if is_concrete(weights, mask):
        for row in np.flatnonzero((weights < 0) & (True if mask is None else mask)):
            raise ValueError(f"weights is negative at row {row} (counting from 0): {given[row]:g}")
    return weights


def relative_weights(value: ArrayLike | None, mask: ArrayLike | None) -> Any:
    """Scale weights by the power of two that takes the largest near one, which changes no digit."""
    if value is None:
        return None
    weights = to_host_if_cheap(as_array("weights", value))
    lib: Any = np if is_concrete(weights, mask) and isinstance(weights, np.ndarray) else jnp
    weights = weights if weights.dtype.kind == "f" else cast(weights, float_type(weights))
    kept = lib.isfinite(weights)
    if mask is not None and np.shape(mask) == weights.shape:
        kept &= lib.asarray(mask, bool)
    largest = lib.max(abs(weights), where=kept, initial=0)
    if is_concrete(largest) and not largest and kept.any():
        raise ValueError("weights are all zero; give some jump a positive one")
    return weights * lib.ldexp(lib.ones((), weights.dtype), 1 - lib.frexp(largest)[1])


def as_column(
    name: str,
    states: Any,
    dtype: np.dtype,
    mask: Array | None,
    shift: Callable[[str, Any], Any] | None = None,
) -> Any:
    """Return finite `states` in `dtype`, with shape (N, d)."""
    states = to_host_if_cheap(states)
    states = states[:, None] if states.ndim == 1 else states
    rounded = cast(states if shift is None else shift(name, states), dtype)
    check_finite(name, rounded, mask)
    if shift is None:
        check_precision(name, states, dtype, mask)
    return rounded


def as_levels(levels: ArrayLike) -> Any:
    """Return probabilities as an array, and refuse known ones that are none."""
    levels = as_array("levels", levels)
    if is_concrete(levels) and not np.all(np.less_equal(0, levels) & np.less_equal(levels, 1)):
        raise ValueError(f"levels must lie between 0 and 1; got {levels}")
    return levels
