"""Tables with a row a cycle, in which a pair joins a mother's row to her daughter's."""

import re

import numpy as np

from jaxpdmp.io.linking import LinkedRows, by_key, by_position, known
from jaxpdmp.io.pairs import LAST_CYCLE, MISSING, Pairs
from jaxpdmp.io.sources import Sources, read
from jaxpdmp.tables.errors import ReadError, listing, quote
from jaxpdmp.tables.request import (
    Column,
    Columns,
    Request,
    Where,
    as_list,
    check_states,
    fold,
    given,
)
from jaxpdmp.tables.table import Table

GAP = "gap before the next cycle"
_BIRTH_NAME = re.compile(r"birth.?(time|frame)")
_LINKING_NAME = re.compile(
    r"gen|generation(.?(id|index|number))?|(birth|div(ision)?).?(time|frame)"
)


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
) -> Pairs:
    """Read a table with a row a cycle, pairing a mother's `division` with her daughter's `birth`.

    The daughter is the row of the same lineage that has the next `generation`; without that
    column, the one born at the mother's `division_time`; without times, the next row, which a note
    then says. The other arguments are those of `read_pairs`.

    Args:
        birth, division: the state at the cycle's two ends; a column each, or d columns each.
        lineage: the columns that identify a line of descent, which has one cell at a time.
        generation: a column that rises by 1 from mother to daughter.
        birth_time, division_time: the times of the cycle's two ends.
        dwell: the cycle's length, if it is not to be `division_time - birth_time`.
        max_gap: how long after her mother's division a daughter's birth may be recorded; 0 by
            default. Give the frame interval if birth is timed at the frame after division.

    Raises:
        ReadError: also if two rows of a lineage have one generation or overlap in time.

    >>> import pandas
    >>> table = pandas.DataFrame({"gen": [1, 2, 4], "sb": [2.0, 2.1, 1.9], "sd": [4.1, 4.3, 3.9]})
    >>> pairs = read_cycles(table, birth="sb", division="sd", generation="gen")
    >>> pairs.pre, pairs.post, pairs.n_dropped
    (array([4.1]), array([2.1]), 1)
    """
    check_states(birth=birth, division=division)
    if (birth_time is None) != (division_time is None):
        raise ReadError("give both the birth time and the division time, or neither")
    if max_gap is not None and (birth_time is None or not max_gap >= 0):
        raise ReadError(f"the max gap is {max_gap}; it must be 0 or more, and needs the two times")

    def pair(table: Table) -> Pairs:
        times = None
        if birth_time is not None and division_time is not None:
            times = _times(table, birth_time, division_time)
        if generation is not None:
            ordered, linked, untimed = _link_generations(table, generation)
        elif times is not None:
            ordered, linked, untimed = _link_times(table, *times, max_gap or 0.0)
        else:
            ordered, linked, untimed = _link_rows(table)

        lengths = None if times is None else times[1] - times[0]
        if dwell is not None:
            lengths = table.durations(dwell)
        born, divided = ordered.take(table.states(birth)), ordered.take(table.states(division))
        paired = linked & known(divided)[:-1] & known(born)[1:]
        daughters = ordered.into(paired)
        mothers = np.roll(daughters, -1)
        n_links, n_linked = np.count_nonzero(ordered.same), np.count_nonzero(linked)
        return ordered.pairs(
            (division, birth),
            (mothers, daughters),
            follows=daughters[mothers][1:],
            dropped={
                LAST_CYCLE: len(ordered.order) - n_links,
                GAP: n_links - n_linked - untimed,
                MISSING: n_linked - np.count_nonzero(paired) + untimed,
            },
            pre=divided[mothers],
            post=born[daughters],
            start=None if lengths is None else born[mothers],
            dwell=None if lengths is None else ordered.take(lengths)[mothers],
        )

    numbers = given(birth, division, generation, birth_time, division_time, dwell)
    request = Request(
        numbers, as_list(lineage), where or {}, sheet, decimal, encoding, delimiter, header
    )
    remedy = "check that a mother and her daughter have the same lineage"
    if generation is None and birth_time is not None:
        remedy += ", and set the max gap option if birth is timed a frame after division"
    elif generation is None:
        remedy += ", and give the generation or the two times"
    return read(source, request, pair, remedy)


def _times(table: Table, birth: Column, division: Column) -> tuple[np.ndarray, np.ndarray]:
    begins, ends = table.numbers(birth), table.numbers(division)
    if (backwards := ends < begins).any():
        i = int(backwards.argmax())
        raise table.error(
            i,
            f"division at {ends[i]:g} comes before birth at {begins[i]:g}; "
            "give two times on one clock, or empty the cell if the time is unknown",
        )
    return begins, ends


# Each rule returns the ordered rows, which of their links join a mother to her daughter, and how
# many links a missing time left undecided.


def _link_generations(table: Table, column: Column) -> tuple[LinkedRows, np.ndarray, int]:
    generations = table.numbers(column)
    ordered = by_key(table, generations)
    steps = np.diff(ordered.take(generations))
    ordered.refuse(ordered.same & (steps == 0), "have the same generation")
    return ordered, ordered.same & (steps == 1), 0


def _link_times(
    table: Table, begins: np.ndarray, ends: np.ndarray, max_gap: float
) -> tuple[LinkedRows, np.ndarray, int]:
    # Two times that a spreadsheet computed in different ways may differ by rounding.
    slack = 1e-13 * np.fmax.reduce(np.abs(ends), initial=0.0)
    slack += 1e-6 * np.nan_to_num(np.fmax.reduce(ends - begins, initial=0.0))
    # A cell first seen in mid-cycle has no birth time, but can still be a mother.
    unborn = np.isnan(begins)
    key = np.where(unborn, ends - 2 * slack - 1e-9, begins) if unborn.any() else begins
    ordered = by_key(table, key)
    waits = ordered.take(begins)[1:] - ordered.take(ends)[:-1]
    twins = np.diff(ordered.take(key)) == 0
    ordered.refuse(ordered.same & (twins | (waits < -slack)), "overlap in time, as sisters do")
    untimed = int(np.count_nonzero(ordered.same & np.isnan(waits)))
    return ordered, ordered.same & (waits <= max_gap + slack), untimed


def _link_rows(table: Table) -> tuple[LinkedRows, np.ndarray, int]:
    rows = "rows of a lineage" if table.request.lineage else "rows"
    note = (
        f"consecutive {rows} were taken as mother and daughter, which is wrong if sisters "
        "or gaps are mixed in; give the generation, or the birth and division times, to check it"
    )
    if unused := [name for name in table.names if _LINKING_NAME.fullmatch(fold(name))]:
        note += f" (the table has {listing(unused)})"
    table.notes.append(note)
    ordered, linked = by_position(table, "give the generation or the two times")
    for i, name in enumerate(table.names):
        if _BIRTH_NAME.fullmatch(fold(name)):
            births = ordered.take(table.frame.iloc[:, i].factorize()[0])
            twins = linked & (np.diff(births) == 0) & (births[1:] >= 0)
            if (linked & ~twins).any():  # a column that never changes is not a clock
                ordered.refuse(twins, f"have the same {quote(name)}, as sisters do")
    return ordered, linked, 0
