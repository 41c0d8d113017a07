"""Put a table's rows in order within their lineages, and pair them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpdmp.io.censored import Censored, censored_waits, no_waits
from jaxpdmp.io.pairs import FILTERED, MISSING, SUMMARY, Pairs, add_counts, number_runs
from jaxpdmp.tables.request import Columns, as_list
from jaxpdmp.tables.table import Table

NARROW = "give every column that identifies a lineage, or keep one cell with the where option"
# Of the links; more are no slips, but a sign that lineages are mixed (heuristic).
_MAX_BAD_SHARE = 0.2


@dataclasses.dataclass(frozen=True)
class LinkedRows:
    """The rows that have a place in a lineage, in order. Link i joins rows i and i + 1."""

    table: Table
    order: np.ndarray  # positions in the table
    same: np.ndarray  # whether each link stays within a lineage
    is_whole: bool  # whether the order is that of the table, with no row left out

    def take(self, values: np.ndarray) -> np.ndarray:
        return values if self.is_whole else values[self.order]

    def into(self, links: np.ndarray) -> np.ndarray:
        """A mask of links as a mask of the rows they lead to."""
        return np.append(False, links)[: len(self.order)]

    @functools.cached_property
    def family(self) -> np.ndarray:
        """The number of each row's lineage."""
        return number_runs(self.same, len(self.order))

    def unfinished(self, is_open: np.ndarray, start: np.ndarray, dwell: np.ndarray) -> Censored:
        """Return the waits of the rows that are open, and the last of their lineages."""
        rows = np.flatnonzero(is_open & np.append(~self.same, True)[: len(is_open)])
        return censored_waits(start[rows], dwell[rows], self.family[rows])

    def are_many(self, links: np.ndarray) -> bool:
        return bool(np.count_nonzero(links) > _MAX_BAD_SHARE * np.count_nonzero(self.same))

    def tolerate(self, links: np.ndarray, cause: str, least: int = 0) -> None:
        """Note the bad `links`, whose rows have no one order; raise if they are more than a few."""
        if not (count := np.count_nonzero(links)):
            return
        i = links.argmax()
        first, second = sorted(self.order[i : i + 2])
        rows = self.table.rows
        if count > least and self.are_many(links):
            raise self.table.error(
                second,
                f"the linking is ambiguous, as this row and row {rows[first]} "
                f"are in one lineage and {cause}; {NARROW}",
            )
        others = f", and so do {count - 1:,} more" if count > 1 else ""
        self.table.notes.append(
            f"rows {rows[first]} and {rows[second]} {cause}{others}; such links were left out"
        )

    def around(self, links: np.ndarray) -> np.ndarray:
        """The `links` and those next to them, in doubt too if the two rows could change places."""
        near = links.copy()
        near[1:] |= links[:-1]
        near[:-1] |= links[1:]
        return near & self.same

    def pairs(
        self,
        columns: tuple[Columns, Columns],
        rows: tuple[np.ndarray | slice, np.ndarray | slice],
        follows: np.ndarray,
        dropped: Mapping[str, int | np.integer],
        **arrays: Any,
    ) -> Pairs:
        """Label pairs that came from `columns` and from some of these `rows`."""
        numbers = self.take(self.table.rows)
        unplaced = {MISSING: np.count_nonzero(self.table.kept) - len(self.order)}
        lineage = number_runs(follows, len(arrays["pre"]))
        origins, dropped = (numbers[rows[0]], numbers[rows[1]]), add_counts(unplaced, dropped)
        family = self.family[rows[0]]
        return labelled_pairs(self.table, columns, origins, lineage, family, dropped, **arrays)


def labelled_pairs(
    table: Table,
    columns: tuple[Columns, Columns],
    row_numbers: tuple[np.ndarray, np.ndarray],
    lineage: np.ndarray,
    family: np.ndarray,
    dropped: Mapping[str, int | np.integer],
    *,
    pre: np.ndarray,
    post: np.ndarray,
    start: np.ndarray | None,
    dwell: np.ndarray | None,
    forced: np.ndarray | None = None,
    keeps_start: bool = False,
    censored: Censored | None = None,
    **noise: Any,
) -> Pairs:
    """Label one table's pairs. Their `start` shows only beside a `dwell`, unless `keeps_start`."""
    n_filtered = len(table) - np.count_nonzero(table.kept) - table.n_summaries
    before, after = (tuple(map(table.title, as_list(side))) for side in columns)
    return Pairs(
        pre=pre,
        post=post,
        forced=forced,
        start=start if keeps_start or dwell is not None else None,
        dwell=dwell,
        lineage=lineage,
        dropped=add_counts({SUMMARY: table.n_summaries, FILTERED: n_filtered}, dropped),
        notes=(),
        names=(before, after),
        files=(table.name,),
        _file=np.broadcast_to(0, len(pre)),
        _pre_row=row_numbers[0],
        _post_row=row_numbers[1],
        _birth=start,
        family=family,
        censored=no_waits(pre) if censored is None else censored,
        **noise,
    )


def by_key(table: Table, key: np.ndarray) -> LinkedRows:
    """Order each lineage by `key`, such as a time; a row without one is left out."""
    lineage = table.lineages()
    order, lineage, key = _subset((lineage >= 0) & ~np.isnan(key), lineage, key)
    return _sorted(table, order, lineage, key)


def by_position(table: Table, remedy: str | None) -> tuple[LinkedRows, np.ndarray]:
    """Keep each lineage in the order of the file, and tell which links skip none of its rows.

    With a `remedy`, which names the option that would settle them, warnings go to the notes.
    """
    if not table.request.lineage and table.kept.all() and not remedy:
        ordered = LinkedRows(
            table, _all_rows(len(table)), np.ones(len(table), bool)[1:], is_whole=True
        )
        return ordered, ordered.same
    lineage = table.lineages()
    order, labelled = _subset(lineage >= 0, lineage)
    ordered = _sorted(table, order, labelled, order)
    adjacent = ordered.same
    if len(order) < len(table):  # a row without a label may belong to any lineage
        adjacent = adjacent & (np.diff(np.cumsum(lineage < 0)[ordered.order]) == 0)
    kept = ordered.take(table.kept)
    if not kept.all():
        places = np.flatnonzero(kept)
        same = np.diff(lineage[ordered.order[places]]) == 0
        adjacent = adjacent[places[:-1]] & (np.diff(places) == 1)
        ordered = LinkedRows(table, ordered.order[places], same, is_whole=False)
        if remedy and (same & ~adjacent).any():
            table.notes.append(
                f"rows removed by the filter were taken as gaps; if they are other cells, {remedy}"
            )
    if remedy and (adjacent & (np.diff(ordered.take(table.rows)) != 1)).any():
        table.notes.append(
            "rows of one lineage were linked across empty rows or those of other lineages; "
            f"check that the lineage option names every column that identifies one, or {remedy}"
        )
    return ordered, adjacent


def known(states: np.ndarray) -> np.ndarray:
    """Whether each state has all its coordinates."""
    missing = np.isnan(states)
    return ~(missing if states.ndim == 1 else missing.any(axis=1))


def _all_rows(n: int) -> np.ndarray:
    return np.arange(n, dtype=np.int32)  # fresh memory is most of what pairing costs


def _subset(mask: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    if mask.all():
        return _all_rows(len(mask)), *arrays
    return np.flatnonzero(mask), *(array[mask] for array in arrays)


def _sorted(table: Table, order: np.ndarray, lineage: np.ndarray, key: np.ndarray) -> LinkedRows:
    same, rising = lineage[1:] == lineage[:-1], key[1:] >= key[:-1]
    if ((lineage[1:] > lineage[:-1]) | (same & rising)).all():
        return LinkedRows(table, order, same, is_whole=len(order) == len(table))
    # Two passes are several times faster than lexsort; only the second needs to be stable.
    if not rising.all():
        ranked = _argsort(key)
        order, lineage = order[ranked], lineage[ranked]
    ranked = _argsort(lineage)
    lineage = lineage[ranked]
    return LinkedRows(table, order[ranked], lineage[1:] == lineage[:-1], is_whole=False)


def _argsort(values: np.ndarray) -> np.ndarray:
    """The fastest sort that `values` allow; stable for integers."""
    if values.min() >= 0 and values.max() < 1 << 16:
        short = values.astype(np.uint16)
        if (short == values).all():
            return np.argsort(short, kind="stable")  # a radix sort
    if values.dtype.kind == "f":
        return np.argsort(values)
    return np.sort(values.astype(np.int64) << 32 | np.arange(len(values))) & 0xFFFFFFFF
