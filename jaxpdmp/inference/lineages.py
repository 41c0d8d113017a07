"""Cycles as rows of numbers, each beside the one that came before it in its lineage."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxpdmp.base.checks import as_array, as_column, as_flags, as_states, cast, float_type
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.density.detection.options import Names
from jaxpdmp.stats.degeneracy import column_names

# Between a start and the landing that it is, relative: six printed digits.
_MAX_LINK_DIFFERENCE = 1e-5


class Cycles(NamedTuple):
    """A row a cycle. `previous` is the row of the one before, or −1."""

    start: np.ndarray
    dwell: np.ndarray  # with one column
    pre: np.ndarray
    post: np.ndarray
    is_known: np.ndarray
    previous: np.ndarray

    def before(self, steps: int = 1) -> np.ndarray:
        """Return the start, wait and `pre` of the cycle so many before; NaN if there is none."""
        rows = np.arange(len(self.previous))
        for _ in range(steps):
            rows = np.where(rows < 0, -1, self.previous[rows])
        values = np.column_stack([self.start, self.dwell, self.pre])
        return np.where(((rows >= 0) & self.is_known[rows])[:, None], values[rows], np.nan)

    def parts(self, memory: int) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """Return what is given and drawn, for the cycle and the jump; and the usable rows."""
        origin = np.column_stack([self.start, *[self.before()] * memory])
        cycle = origin, np.column_stack([self.dwell, self.pre])
        jump = np.column_stack([self.pre, *[self.dwell, origin] * memory]), self.post
        return [cycle, jump], self.is_known & np.isfinite(origin).all(axis=1)


def part_names(shape: tuple[int, ...], memory: int) -> list[Names]:
    """Name the columns of `Cycles.parts`."""
    start, pre, post = (column_names(name, shape) for name in ("start", "pre", "post"))
    origin = start + tuple(f"the previous {name}" for name in (*start, "dwell", *pre)) * memory
    return [Names(origin, ("dwell", *pre)), Names(pre + ("dwell", *origin) * memory, post)]


def as_cycles(
    start: Any,
    dwell: Any,
    pre: Any,
    post: Any,
    lineage: object,
    mask: Any = None,
    dtype: Any = None,
) -> tuple[Cycles, tuple[int, ...]]:
    """Check and link cycles, and return them with the shape of one state."""
    if start is None or dwell is None:
        raise ValueError("a chain needs each cycle's start and dwell; read the file with its times")
    if not is_concrete(start, dwell, pre, post, mask):
        raise ValueError(
            "lineages are linked from known data; call this outside jit, vmap and grad"
        )
    given = {"start": start, "pre": pre, "post": post}
    start, pre, post = (np.asarray(as_states(name, a)) for name, a in given.items())
    dwell, length = np.asarray(as_array("dwell", dwell)), len(pre)
    if not start.shape == pre.shape == post.shape or dwell.shape != (length,):
        raise ValueError(
            "start, pre and post must have one shape, and dwell their length; got "
            f"{start.shape}, {pre.shape}, {post.shape} and {dwell.shape}"
        )
    dtype, shape = float_type(start, dwell, pre, post) if dtype is None else dtype, pre.shape[1:]
    mask = np.asarray(as_flags("mask", np.ones(length, bool) if mask is None else mask, length))
    is_known = mask & ~np.isnan(np.column_stack([start, dwell])).any(axis=1)
    start = as_column("start", start, dtype, is_known)
    dwell = as_column("dwell", dwell, dtype, is_known)
    pre, post = as_column("pre", pre, dtype, mask), as_column("post", post, dtype, mask)
    for row in np.flatnonzero(is_known & (dwell[:, 0] < 0)):
        raise ValueError(f"dwell is negative at row {row} (counting from 0): {dwell[row, 0]:g}")
    previous = _previous(start, cast(post, dtype), lineage)
    return Cycles(start, dwell, pre, post, is_known, previous), shape


def _previous(start: np.ndarray, post: np.ndarray, lineage: object) -> np.ndarray:
    """Link rows with the same label; or, with none, those that start where the last one landed."""
    previous = np.full(len(start), -1)
    if lineage is None:
        follows = np.isclose(start[1:], post[:-1], rtol=_MAX_LINK_DIFFERENCE, atol=0).all(axis=1)
        previous[1:][follows] = np.flatnonzero(follows)
        return previous
    labels = np.asarray(lineage)
    if labels.shape != (len(start),):
        raise ValueError(
            f"lineage must have shape ({len(start)},), a label a row; got {labels.shape}"
        )
    is_labelled = np.ones(len(labels), bool)
    if labels.dtype.kind in "fO":
        is_labelled = np.array([isinstance(a, str | tuple) or _is_number(a) for a in labels], bool)
    labels = labels.astype(str) if labels.dtype == object else labels
    order = np.argsort(labels, kind="stable")
    follows = (labels[order][1:] == labels[order][:-1]) & is_labelled[order][1:]
    previous[order[1:][follows]] = order[:-1][follows]
    return previous


def _is_number(label: Any) -> bool:
    """Tell a label from the marks of a missing one: None, NaN and pandas' NA."""
    return isinstance(label, numbers.Real) and not math.isnan(label)
