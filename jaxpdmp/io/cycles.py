"""Tables with a row a cycle, in which a pair joins a mother's row to her daughter's."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxpdmp.io import forest
from jaxpdmp.io.censored import censored_waits
from jaxpdmp.io.linking import known
from jaxpdmp.io.pairs import BAD_LINK, LAST_CYCLE, MISSING, NO_PARENT, ROOT, Pairs
from jaxpdmp.io.sources import Reader, Sources, read
from jaxpdmp.io.succession import Links, Times, by_generation, by_row, by_time, rounding
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.request import Column, Columns, Request, Where, as_list, check_states, named
from jaxpdmp.tables.table import Table
from jaxpdmp.tables.times import Timekeeper

LATE = "gap before the next cycle"
_TREE_GAP = 0.25  # of a cycle: a frame at any usual rate, and too little for another division
# Of the cycles; more are no slips, but columns that were mixed up (heuristic).
_MAX_BACKWARDS_SHARE = 0.2
_MIN_LIVING = 10  # cells of a lineage, for its own last time to be the end of its film
_MAX_AGE = 2  # times the longest cycle; a cell that would be older at the end was lost before it
_MAX_LOST_SHARE = 0.05  # of such cells, beyond which the younger ones may well be lost too
_REMEDIES = {
    LATE: "check the lineage and the generation, or set the max gap option (--max-gap) if birth "
    "is timed a frame after division",
    NO_PARENT: "check that the parent option names a column of the same ids as the id option",
    BAD_LINK: "check that birth and division are timed on one clock, and which cell is the parent",
    MISSING: "check that the columns hold numbers",
}


def read_cycles(
    source: Sources,
    *,
    birth: Columns,
    division: Columns,
    lineage: Columns | None = None,
    generation: Column | None = None,
    birth_time: Column | None = None,
    division_time: Column | None = None,
    dwell: Column | None = None,
    max_gap: float | None = None,
    where: Where | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    id: Column | None = None,
    parent: Column | None = None,
    given: Columns | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
) -> Pairs:
    """Read a table with a row a cycle, pairing a mother's `division` with her daughter's `birth`.

    In a tree, the daughters are the rows whose `parent` is the mother's `id`. Otherwise hers is the
    row of the same lineage that has the next `generation`; without that column, the one born at
    her `division_time`; without times, the next row, which a note then says.

    A cell with no `division` and no daughter is a censored wait. It lasts until its
    `division_time`, or if that is empty until the table's last time.

    Args:
        birth, division: the state at the cycle's two ends; a column each, or d columns each.
        lineage: the columns that identify a line of descent, which has one cell at a time.
            In a tree, those within which the ids are unique.
        generation: a column that rises by 1 from mother to daughter.
        birth_time, division_time: the times of the cycle's two ends.
        dwell: the cycle's length, if it is not to be `division_time - birth_time`.
        max_gap: how long after her mother's division a daughter's birth may be recorded; 0 by
            default. Give the frame interval if birth is timed at the frame after division.
            In a tree the default is a quarter of the median cycle.
        id, parent: each cell's id and her mother's. A root's parent is empty, 0 or −1.
        date_order: "dmy", "mdy" or "ymd", for dates such as 05/01/2030.
        source, where, sheet, decimal, encoding, delimiter, header, given, time_unit: as in
            `read_pairs`.

    Returns:
        `Pairs`, whose `pre` and `post` have shape (N,) or (N, d).

    Raises:
        ReadError: also if many rows of a lineage have one generation or overlap in time, if an id
            is repeated, or if the parents form a loop.

    Example:
        >>> import pandas, jaxpdmp as pdmp
        >>> table = pandas.DataFrame({"gen": [1, 2, 4], "sb": [2, 2.1, 1.9], "sd": [4.1, 4.3, 4]})
        >>> pairs = pdmp.io.read_cycles(table, birth="sb", division="sd", generation="gen")
        >>> pairs.pre, pairs.post, pairs.n_dropped
        (array([4.1]), array([2.1]), 1)
    """
    check_states(birth=birth, division=division)
    if (birth_time is None) != (division_time is None):
        raise ReadError("give both the birth time and the division time, or neither")
    if (id is None) != (parent is None) or (id is not None and generation is not None):
        raise ReadError("a tree needs both the id and the parent, and no generation")
    if max_gap is not None and (birth_time is None or not max_gap >= 0):
        raise ReadError(f"the max gap is {max_gap}; it must be 0 or more, and needs the two times")

    def pair(table: Table, _: int) -> Pairs:
        timekeeper, times = Timekeeper(table, time_unit, date_order), None
        if birth_time is not None and division_time is not None:
            times = _times(table, timekeeper, birth_time, division_time, is_tree=id is not None)
        lengths = None if times is None else times.division - times.birth
        if dwell is not None:
            lengths = timekeeper.durations(dwell)
        born, divided = table.states(birth), table.states(division)
        cycles = _Cycles((division, birth), born, divided, lengths, times)
        if id is not None and parent is not None:
            pairs = _pair_tree(table, cycles, id, parent, times, max_gap)
        elif generation is not None:
            pairs = _pair_lines(cycles, by_generation(table, generation))
        elif times is not None:
            pairs = _pair_lines(cycles, by_time(table, times, max_gap or 0.0))
        else:
            pairs = _pair_lines(cycles, by_row(table))
        return dataclasses.replace(pairs, time_unit=timekeeper.unit)

    numbers = named(birth, division, generation, birth_time, division_time, dwell, given)
    options = sheet, decimal, encoding, delimiter, header
    request = Request(numbers, as_list(lineage), where or {}, *options, named(id, parent))
    remedy = "check that a mother and her daughter have the same lineage"
    if id is not None:
        remedy = _REMEDIES[NO_PARENT]
    elif generation is None and birth_time is None:
        remedy += ", and give the generation or the two times"
    reader = Reader(pair, as_list(given), remedy, _REMEDIES.copy, id is None, links_cells=True)
    return read(source, request, reader)


class _Cycles(NamedTuple):
    """What each row holds, and the columns of `pre` and `post`."""

    columns: tuple[Columns, Columns]
    born: np.ndarray
    divided: np.ndarray
    lengths: np.ndarray | None
    times: Times | None

    def followed(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """Return how long cells that never divide were seen: as written, or to the film's end."""
        assert self.lengths is not None
        written = self.lengths[rows]
        if self.times is None or not (is_blank := np.isnan(written)).any():
            return written
        latest, lineage = np.fmax(*self.times), table.lineages() + 1
        ends = np.full(lineage.max() + 1, -np.inf)
        np.fmax.at(ends, lineage, latest)
        ends[np.bincount(lineage[rows], minlength=len(ends)) < _MIN_LIVING] = ends.max()
        ages = ends[lineage[rows]] - self.times.birth[rows]
        is_lost = is_blank & (ages > _MAX_AGE * np.fmax.reduce(self.lengths, initial=0))
        if is_lost.sum() > _MAX_LOST_SHARE * is_blank.sum():
            table.notes.append(
                f"{is_blank.sum():,} cells never divide, and many are too old to have been "
                "followed to the end; so the waits look too short. Give the time at which each was "
                "last seen, as its time of division"
            )
            return written
        table.notes.append(
            "cells with no time of division were taken as alive at the table's last time"
        )
        return np.where(is_blank & ~is_lost, ages, written)


def _times(
    table: Table, timekeeper: Timekeeper, birth: Column, division: Column, is_tree: bool
) -> Times:
    tracks = np.arange(len(table)) if is_tree else None
    begins, ends = timekeeper.instants([birth, division], tracks=tracks)
    if (backwards := ends < begins).any():
        i, count = int(backwards.argmax()), np.count_nonzero(backwards)
        if count > max(1, _MAX_BACKWARDS_SHARE * len(table)):
            raise table.error(
                i,
                f"division at {ends[i]:g} comes before birth at {begins[i]:g}; "
                "give two times on one clock, or empty the cell if the time is unknown",
            )
        table.notes.append(
            f"rows that divide before their birth: {count:,}, first row {table.rows[i]}; "
            "their time of division was taken as unknown"
        )
        ends = np.where(backwards, np.nan, ends)
    return Times(begins, ends)


def _pair_lines(cycles: _Cycles, links: Links) -> Pairs:
    ordered, linked = links.ordered, links.linked
    born, divided = ordered.take(cycles.born), ordered.take(cycles.divided)
    paired = linked & known(divided)[:-1] & known(born)[1:]
    daughters = ordered.into(paired)
    mothers = np.roll(daughters, -1)
    n_links, n_linked = np.count_nonzero(ordered.same), np.count_nonzero(linked)
    censored = None
    if cycles.lengths is not None:
        is_open = ~known(divided) & np.append(~ordered.same, True)[: len(born)]
        seen = np.full(len(born), np.nan)
        seen[is_open] = cycles.followed(ordered.table, ordered.order[is_open])
        censored = ordered.unfinished(is_open, born, seen)
    return ordered.pairs(
        cycles.columns,
        (mothers, daughters),
        follows=daughters[mothers][1:],
        dropped={
            LAST_CYCLE: len(ordered.order) - n_links,
            LATE: n_links - n_linked - links.n_untimed - links.n_bad,
            BAD_LINK: links.n_bad,
            MISSING: n_linked - np.count_nonzero(paired) + links.n_untimed,
        },
        pre=divided[mothers],
        post=born[daughters],
        start=born[mothers],
        dwell=None if cycles.lengths is None else ordered.take(cycles.lengths)[mothers],
        censored=censored,
    )


def _pair_tree(
    table: Table,
    cycles: _Cycles,
    id: Column,
    parent: Column,
    times: Times | None,
    max_gap: float | None,
) -> Pairs:
    family = forest.read_family(table, id, parent)
    if times is None:
        parents = forest.parent_rows(table, family, id)
    else:
        parents = forest.cycle_parents(
            table, family, id, times.birth, times.division - rounding(times)
        )
    daughters = np.flatnonzero(parents >= 0)
    mothers = parents[daughters]
    is_early = is_late = np.zeros(len(daughters), bool)
    if times is not None:
        waits, slack = times.birth[daughters] - times.division[mothers], rounding(times)
        if max_gap is None:
            lengths = (times.division - times.birth)[mothers]
            max_gap = _TREE_GAP * np.nanmedian(lengths) if (lengths > 0).any() else np.inf
        is_early, is_late = waits < -slack, waits > max_gap + slack
    is_timely = ~is_early & ~is_late
    is_whole = known(cycles.divided)[mothers] & known(cycles.born)[daughters]
    dropped = {
        ROOT: np.count_nonzero((family.cell >= 0) & (parents == forest.NONE)),
        NO_PARENT: np.count_nonzero(parents == forest.ABSENT),
        LATE: np.count_nonzero(is_late),
        BAD_LINK: np.count_nonzero(is_early) + np.count_nonzero(parents == forest.BROKEN),
        MISSING: np.sum(table.kept & (family.cell < 0)) + np.sum(is_timely & ~is_whole),
    }
    censored = None
    if cycles.lengths is not None:
        is_open = (family.cell >= 0) & ~known(cycles.divided)
        is_open[mothers] = False
        rows = np.flatnonzero(is_open)
        censored = censored_waits(cycles.born[rows], cycles.followed(table, rows), rows)
    mothers, daughters = mothers[is_timely & is_whole], daughters[is_timely & is_whole]
    states = {
        "pre": cycles.divided[mothers],
        "post": cycles.born[daughters],
        "start": cycles.born[mothers],
        "dwell": None if cycles.lengths is None else cycles.lengths[mothers],
    }
    links = forest.Divisions(mothers, daughters, mothers, states)
    return forest.tree_pairs(table, cycles.columns, links, censored, parents, family.cell, dropped)
