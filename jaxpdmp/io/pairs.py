"""What the readers return."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpdmp.base.printing import brief, printed
from jaxpdmp.io.arrays import checked_columns, checked_errors
from jaxpdmp.io.censored import Censored, joined, no_waits
from jaxpdmp.io.suspects import find_suspects
from jaxpdmp.tables.errors import ReadError, printable

FILTERED = "removed by the filter"
SUMMARY = "totals below the table"
LAST_CYCLE = "last cycle of a lineage"
FIRST_FRAME = "jump on the first frame of a lineage"
ROOT = "root of a tree"
MISSING = "missing or infinite value"
GAP = "jump across a gap"
BAD_LINK = "bad link"
NO_PARENT = "parent that is not in the table"
ONE_FRAME = "one-frame track"
_EXPECTED = (FILTERED, SUMMARY, LAST_CYCLE, FIRST_FRAME, ROOT)
_MIN_FAMILIES = 2.5  # with two, Student's quantile would be 12.7
_ORIGINS = ("_file", "_pre_row", "_post_row")
_COLUMNS = ("pre", "post", "forced", "start", "dwell", "lineage", "family", "given", "kind")
_NOISE = ("pre_stderr", "post_stderr", "_start_stderr", "_speeds", "_delays")
_ALIGNED = (*_COLUMNS, "_birth", *_ORIGINS, *_NOISE)


@dataclasses.dataclass(frozen=True, eq=False)
class Pairs:
    """The states just before and after N jumps, lineage by lineage and in order within each.

    A tree's pairs come by descent, those of sisters side by side.

    Attributes:
        pre, post: float64, (N,) or (N, d), and finite.
        forced: bool (N,), or None if no column gave it.
        start: the landing state that began the cycle which ends in each pair, shaped like `pre`.
        dwell: that cycle's length, (N,). Both are None if the file gives no times, and NaN where
            they are unknown for one cycle.
        lineage: int (N,), numbering the unbroken runs of jumps from 0. Each jump directly follows
            the last one before it with its number, so a gap or a second daughter begins a new run.
        dropped: how many rows gave no pair, by reason.
        notes: what the reader assumed, a line each, to be shown to the user.
        names: the column names of `pre` and of `post`, as two tuples of d strings.
        files: the names of the sources.
        given, given_names: the further columns asked for, (N, k) or None, and their names.
        time_unit: that of `dwell`, such as "minutes"; None if neither file nor caller names it.
        kind: int (N,), each jump's kind from 0, or −1 if forced; None if no column gave it.
        kind_names: the file's label for each kind, in order; empty if it gave the numbers.
        family: int (N,), numbering the file's own lineages or trees, whatever gaps they have. They
            are the independent units of the fits' errors, if there are at least three.
        censored: the unfinished waits, with their `start`, `dwell` so far and `family`. They are
            no pairs, and the fits of waits use them if they are given the `Pairs` whole.
        pre_stderr, post_stderr: the measurement noise of a series that was carried to its jumps,
            shaped like `pre`; NaN if the frames are too few to show it. Other tables have None.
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
    _file: np.ndarray
    _pre_row: np.ndarray
    _post_row: np.ndarray
    given: np.ndarray | None = None
    given_names: tuple[str, ...] = ()
    time_unit: str | None = None
    _birth: np.ndarray | None = None  # `start`, untimed too
    _given_words: tuple[tuple[str, ...], ...] = ()
    kind: np.ndarray | None = None
    kind_names: tuple[str, ...] = ()
    _is_kind_order_given: bool = True
    family: np.ndarray = dataclasses.field(kw_only=True)
    censored: Censored = dataclasses.field(kw_only=True)
    pre_stderr: np.ndarray | None = None
    post_stderr: np.ndarray | None = None
    _start_stderr: np.ndarray | None = None
    _speeds: np.ndarray | None = None  # of the flow, at `start`, `pre` and `post`
    _delays: np.ndarray | None = None  # to the next frame, from the cycle's start and from its jump

    @staticmethod
    def from_arrays(
        pre: ArrayLike,
        post: ArrayLike,
        start: ArrayLike | None = None,
        dwell: ArrayLike | None = None,
        lineage: ArrayLike | None = None,
        *,
        stderr: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> "Pairs":
        """Make pairs of your own arrays, such as a state that you computed from a table.

        Args:
            pre, post: the states before and after each jump, of shape (N,) or (N, d), and finite.
            start, dwell: the state at which the wait for it began, and that wait's length. They
                are NaN where they are unknown. Neighbours with one wait are taken for sisters.
            lineage: a label for each jump, of the line of descent or the tree that it is from.
            stderr: the measurement noise of `pre` and of `post`, each broadcast to their shape.
                `(0, 0)` declares them exact. By default a likelihood finds the noise in the data.

        Returns:
            `Pairs` in the same order, whose `family` numbers the labels.

        Raises:
            ValueError: if the shapes disagree, a state or a label is missing, or a wait is
                negative.

        Example:
            >>> import jaxpdmp as pdmp
            >>> pdmp.io.Pairs.from_arrays([4.0, 4.4], [2.1, 2.2], lineage=["a", "b"]).family
            array([0, 1])
        """
        columns = checked_columns(pre, post, start, dwell, lineage)
        shape, rows = columns["pre"].shape, np.arange(len(columns["pre"]))
        names = [tuple(f"{side}[:, {i}]" for i in range(shape[-1])) for side in ("pre", "post")]
        return Pairs(
            **columns,
            **({} if stderr is None else checked_errors(stderr, shape)),
            forced=None,
            dropped={},
            notes=(),
            names=(names[0], names[1]) if shape[1:] else (("pre",), ("post",)),
            files=("arrays",),
            _file=0 * rows,
            _post_row=rows,
            _birth=columns["start"],
            censored=no_waits(columns["pre"]),
        )

    def __repr__(self) -> str:
        columns = {name: getattr(self, name) for name in _COLUMNS}
        about = {name: getattr(self, name) or None for name in ("names", "dropped", "notes")}
        about["censored"] = f"{len(self.censored):,} waits" if len(self.censored) else None
        return printed(f"{len(self):,} Pairs from {brief(self.files)}", columns | about)

    def __len__(self) -> int:
        return len(self.pre)

    @property
    def n_dropped(self) -> int:
        """The rows lost to a missing value or a gap, plus the pairs that `select` left out.

        This is the sum of `dropped` without what a flawless file has too: rows removed by the
        filter, totals, a tree's root, the last cycle of a lineage and a jump on its first frame.
        """
        return sum(count for reason, count in self.dropped.items() if reason not in _EXPECTED)

    @property
    def first_of_cycle(self) -> np.ndarray:
        """A mask that counts each cycle once, being false for a pair just after its sister's."""
        return (np.diff(self._pre_row, prepend=-1) != 0) | (np.diff(self._file, prepend=-1) != 0)

    @property
    def _is_timed(self) -> np.ndarray:
        """Which pairs' cycles have a known start and length, a mother's counting once."""
        assert self.start is not None
        assert self.dwell is not None
        return self.first_of_cycle & np.isfinite(np.column_stack([self.start, self.dwell])).all(1)

    @property
    def _has_families(self) -> bool:
        """Whether they are enough to tell how they differ, by Kish's effective number."""
        sizes = np.unique(self.family, return_counts=True)[1].astype(float)
        return bool(sizes.sum() ** 2 > _MIN_FAMILIES * np.sum(sizes**2))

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
        """The pairs where the mask `keep` is true; the rest count in `dropped` under `reason`.

        A censored wait goes with the pair that began it, or with the last pair of its family.
        """
        mask = np.asarray(keep)
        if mask.dtype != bool or mask.shape != (len(self),):
            raise ValueError(
                f"keep is {mask.dtype} of shape {mask.shape}; give bool of shape ({len(self)},)"
            )
        fields: dict[str, Any] = {
            name: None if (array := getattr(self, name)) is None else array[mask]
            for name in _ALIGNED
        }
        order = np.argsort(self.lineage, kind="stable")
        runs = np.empty(len(self), np.int64)
        runs[order] = self.lineage[order] + np.cumsum(~mask[order])
        fields["lineage"] = renumber(runs[mask])
        dropped = add_counts(self.dropped, {reason: np.count_nonzero(~mask)})
        waits = self.censored
        began = waits._begun_by(self.family, self.post) if len(waits) else np.zeros(0, int)
        is_gone = np.append(~mask, False)[began]
        is_gone |= np.isin(waits.family, np.setdiff1d(self.family, fields["family"]))
        return dataclasses.replace(self, **fields, dropped=dropped, censored=waits._take(~is_gone))

    def _without(self, is_bad: np.ndarray, reason: str) -> "Pairs":
        """Leave some pairs out, and forget the starts of the cycles that their landings began."""
        order, is_begun = np.argsort(self.lineage, kind="stable"), np.zeros(len(self), bool)
        is_begun[order[1:]] = is_bad[order[:-1]] & (np.diff(self.lineage[order]) == 0)
        is_begun = is_begun[self.first_of_cycle][np.cumsum(self.first_of_cycle) - 1]
        starts: dict[str, Any] = {
            name: np.where(is_begun, np.nan, values.T).T
            for name in ("start", "_birth")
            if (values := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, **starts).select(~is_bad, reason)


def number_runs(follows: np.ndarray, n: int) -> np.ndarray:
    """Number the runs among `n` pairs, given whether each but the first follows the one before."""
    if follows.all():
        return np.zeros(n, np.int64)
    lengths = np.diff(np.flatnonzero(~follows) + 1, prepend=0, append=n)
    return np.repeat(np.arange(len(lengths)), lengths)


def renumber(labels: np.ndarray) -> np.ndarray:
    """Number labels from 0 as they appear."""
    _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[codes]


def add_counts(*counts: Mapping[str, int | np.integer]) -> dict[str, int]:
    """Add counts by reason, leaving out zeros."""
    total: collections.Counter[str] = collections.Counter()
    for count in counts:
        total.update({reason: int(n) for reason, n in count.items() if n})
    return dict(total)


def concatenate(parts: Sequence[Pairs]) -> Pairs:
    """Join the pairs of single tables, keeping their lineages apart."""
    units = {part.time_unit: part.files[0] for part in parts if part.time_unit}
    if len(units) > 1:
        found = " and ".join(f"{unit} in {name}" for unit, name in units.items())
        raise ReadError(f"the times are in {found}; write all in one unit")
    fields: dict[str, Any] = {}
    if len(parts) > 1:
        for name in _ALIGNED:
            if getattr(parts[0], name) is not None:
                fields[name] = np.concatenate([getattr(part, name) for part in parts])
        fields["_file"] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        n_runs = [part.lineage.max(initial=-1) + 1 for part in parts]
        fields["lineage"] += np.cumsum([0, *n_runs])[fields["_file"]]
        sizes = [np.append(part.family, part.censored.family).max(initial=-1) + 1 for part in parts]
        fields["family"] += (firsts := np.cumsum([0, *sizes]))[fields["_file"]]
        fields["censored"] = joined([part.censored for part in parts], firsts)
    return dataclasses.replace(
        parts[0],
        **fields,
        files=tuple(part.files[0] for part in parts),
        dropped=add_counts(*(part.dropped for part in parts)),
        time_unit=parts[0].time_unit if all(part.time_unit for part in parts) else None,
    )
