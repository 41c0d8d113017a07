"""What the readers return."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpdmp.io.suspects import find_suspects
from jaxpdmp.tables.errors import printable

FILTERED = "removed by the filter"
SUMMARY = "totals below the table"
LAST_CYCLE = "last cycle of a lineage"
FIRST_FRAME = "jump on the first frame of a lineage"
MISSING = "missing or infinite value"
_EXPECTED = (FILTERED, SUMMARY, LAST_CYCLE, FIRST_FRAME)
_ALIGNED = ("pre", "post", "forced", "start", "dwell", "lineage", "_file", "_pre_row", "_post_row")


@dataclasses.dataclass(frozen=True, eq=False)
class Pairs:
    """The states just before and after N jumps, lineage by lineage and in order within each.

    Attributes:
        pre, post: float64, (N,) or (N, d), and finite.
        forced: bool (N,), or None if no column gave it.
        start: the landing state that began the cycle which ends in each pair, shaped like `pre`.
        dwell: that cycle's length, (N,). Both are None if the file gives no times, and NaN where
            they are unknown for one cycle.
        lineage: int (N,), numbering the unbroken runs of jumps from 0. Neighbours share a number
            only if one jump directly follows the other, so a gap splits a lineage in two.
        dropped: how many rows gave no pair, by reason.
        notes: what the reader assumed, a line each, to be shown to the user.
        names: the column names of `pre` and of `post`, as two tuples of d strings.
        files: the names of the sources.
    """

    pre: np.ndarray
    post: np.ndarray
    forced: np.ndarray | None
    start: np.ndarray | None
    dwell: np.ndarray | None
    lineage: np.ndarray
    dropped: dict[str, int]
    notes: tuple[str, ...]
    names: tuple[tuple[str, ...], tuple[str, ...]]
    files: tuple[str, ...]
    _file: np.ndarray = dataclasses.field(repr=False)
    _pre_row: np.ndarray = dataclasses.field(repr=False)
    _post_row: np.ndarray = dataclasses.field(repr=False)

    def __len__(self) -> int:
        return len(self.pre)

    @property
    def n_dropped(self) -> int:
        """The rows lost to a missing value or a gap, plus the pairs that `select` left out.

        This is the sum of `dropped` without what a flawless file has too: rows removed by the
        filter, totals, the last cycle of a lineage and a jump on its first frame.
        """
        return sum(count for reason, count in self.dropped.items() if reason not in _EXPECTED)

    def origin(self, j: int) -> str:
        """Where pair `j` came from, such as "cells.csv, rows 7 and 9"."""
        before, after = self._pre_row[j], self._post_row[j]
        rows = f"row {before}" if before == after else f"rows {before} and {after}"
        return printable(f"{self.files[self._file[j]]}, {rows}")

    def suspects(self) -> np.ndarray:
        """Mark the pairs that look like tracking errors, as bool (N,).

        A pair is suspect if, in any coordinate, its residual from a robust line of `post` on `pre`
        lies more than four interquartile ranges outside the quartiles of pairs with a similar
        `pre`. For normal residuals that is six standard deviations. Fewer than ten pairs give none.
        """
        return find_suspects(self.pre, self.post)

    def select(self, keep: ArrayLike, reason: str) -> "Pairs":
        """The pairs where the mask `keep` is true; the rest count in `dropped` under `reason`."""
        mask = np.asarray(keep)
        if mask.dtype != bool or mask.shape != (len(self),):
            raise ValueError(
                f"keep is {mask.dtype} of shape {mask.shape}; give bool of shape ({len(self)},)"
            )
        fields: dict[str, Any] = {
            name: None if (array := getattr(self, name)) is None else array[mask]
            for name in _ALIGNED
        }
        fields["lineage"] = number_runs(
            np.diff((self.lineage + np.cumsum(~mask))[mask]) == 0, mask.sum()
        )
        dropped = tally(self.dropped, {reason: np.count_nonzero(~mask)})
        return dataclasses.replace(self, **fields, dropped=dropped)


def number_runs(follows: np.ndarray, n: int) -> np.ndarray:
    """Number the runs among `n` pairs, given whether each but the first follows the one before."""
    if follows.all():
        return np.zeros(n, np.int64)
    lengths = np.diff(np.flatnonzero(~follows) + 1, prepend=0, append=n)
    return np.repeat(np.arange(len(lengths)), lengths)


def tally(*counts: Mapping[str, int | np.integer]) -> dict[str, int]:
    """Add counts by reason, leaving out zeros."""
    total: collections.Counter[str] = collections.Counter()
    for count in counts:
        total.update({reason: int(n) for reason, n in count.items() if n})
    return dict(total)


def concatenate(parts: Sequence[Pairs], notes: Sequence[str]) -> Pairs:
    """Join the pairs of single files, keeping their lineages apart."""
    fields: dict[str, Any] = {}
    if len(parts) > 1:
        for name in _ALIGNED:
            if getattr(parts[0], name) is not None:
                fields[name] = np.concatenate([getattr(part, name) for part in parts])
        fields["_file"] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        follows = (np.diff(fields["_file"]) == 0) & (np.diff(fields["lineage"]) == 0)
        fields["lineage"] = number_runs(follows, len(fields["_file"]))
    return dataclasses.replace(
        parts[0],
        **fields,
        files=tuple(part.files[0] for part in parts),
        dropped=tally(*(part.dropped for part in parts)),
        notes=tuple(map(printable, notes)),
    )
