"""Check a user's own arrays of jumps, and link their rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_MAX_LINK_DIFFERENCE = 1e-5  # between a start and the landing that it is: six printed digits
MISSING_LABELS = "nan", "None", "<NA>", "NaT", ""


def checked_columns(
    pre: ArrayLike,
    post: ArrayLike,
    start: ArrayLike | None,
    dwell: ArrayLike | None,
    lineage: ArrayLike | None,
) -> dict[str, Any]:
    """Return the fields of `Pairs` that come from these arrays, as copies."""
    before = _numbers("pre", pre)
    if before.ndim not in (1, 2) or not before.size:
        raise ValueError(f"pre must have shape (N,) or (N, d), a row a jump; got {before.shape}")
    if dwell is not None and start is None:
        raise ValueError("dwell needs start, the state at which each wait began")
    n, after = len(before), _numbers("post", post, before.shape)
    began = None if start is None else _numbers("start", start, before.shape)
    waited = None if dwell is None else _numbers("dwell", dwell, (n,))
    _refuse("pre is not finite", ~np.isfinite(before))
    _refuse("post is not finite", ~np.isfinite(after))
    if began is not None:
        _refuse("start is infinite", np.isinf(began))
    if waited is not None:
        _refuse("dwell is negative or infinite", (waited < 0) | np.isinf(waited))

    family = np.zeros(n, np.int64) if lineage is None else _numbered(lineage, n)
    order, is_sister = np.argsort(family, kind="stable"), np.zeros(n - 1, bool)
    follows = np.diff(family[order]) == 0
    if began is not None:
        is_near = np.isclose(began[order][1:], after[order][:-1], _MAX_LINK_DIFFERENCE, 0)
        follows &= is_near.reshape(n - 1, before[0].size).all(axis=1)
        if waited is not None:
            cycles = np.column_stack([began, waited, before, family])
            is_sister = (cycles[1:] == cycles[:-1]).all(axis=1)
            is_sister &= ~np.append(False, is_sister[:-1]) & ~np.append(is_sister[1:], False)
    runs = np.empty(n, np.int64)
    runs[order] = np.append(0, np.cumsum(~follows))
    rows = np.arange(n) - np.append(False, is_sister)
    return dict(  # noqa: C408
        pre=before,
        post=after,
        start=began,
        dwell=waited,
        lineage=runs,
        family=family,
        _pre_row=rows,
    )


def checked_errors(stderr: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the standard errors of `pre` and `post`, as fields."""
    try:
        before, after = (np.broadcast_to(np.asarray(a, float), shape).copy() for a in stderr)
    except (TypeError, ValueError):
        raise ValueError(
            f"stderr must be a pair, for pre and for post, of numbers or arrays of shape {shape}"
        ) from None
    _refuse(
        "stderr is negative or not finite",
        ~((np.minimum(before, after) >= 0) & np.isfinite(before + after)),
    )
    return {"pre_stderr": before, "post_stderr": after}


def _numbers(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if shape not in (None, array.shape):
        raise ValueError(f"{name} must have shape {shape}, to go with pre; got {array.shape}")
    is_missing = np.ma.getmaskarray(np.ma.asarray(values))
    if array.dtype.kind == "i" and array.dtype.itemsize >= 4:  # as in an integer path's padding
        is_missing = is_missing | (array == np.iinfo(array.dtype).min)
    return np.where(is_missing, np.nan, array.astype(float))


def _refuse(cause: str, flags: np.ndarray) -> None:
    for row in np.argwhere(flags)[:1, 0]:
        raise ValueError(f"{cause} at row {row} (counting from 0); leave such rows out")


def _numbered(lineage: ArrayLike, n: int) -> np.ndarray:
    """Small whole numbers stay as they are, so that a lineage keeps its number in later arrays."""
    labels = np.asarray(lineage)
    if labels.shape != (n,):
        raise ValueError(f"lineage must have shape ({n},), a label a row; got {labels.shape}")
    if labels.dtype.kind in "iu" and 0 <= labels.min() <= labels.max() < 2**30:
        return labels.astype(np.int64)
    _refuse("lineage is missing", np.isin(texts := labels.astype(str), MISSING_LABELS))
    return np.unique(texts, return_inverse=True)[1]
