"""Tables with a row a jump."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxpdmp.io.kind_column import KindColumn
from jaxpdmp.io.linking import by_position, known
from jaxpdmp.io.pairs import MISSING, Pairs
from jaxpdmp.io.sources import Reader, Sources, read
from jaxpdmp.tables.request import Column, Columns, Request, Where, as_list, check_states, named
from jaxpdmp.tables.table import Table
from jaxpdmp.tables.times import Timekeeper


def read_pairs(
    source: Sources,
    *,
    pre: Columns,
    post: Columns,
    dwell: Column | None = None,
    start: Columns | None = None,
    forced: Column | None = None,
    lineage: Columns | None = None,
    where: Where | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    given: Columns | None = None,
    time_unit: str | None = None,
    kind: Column | None = None,
    kinds: Sequence[str | int] | None = None,
) -> Pairs:
    """Read a table in which each row holds the states before and after one jump.

    A column is given by its name, ignoring case and spaces, or by its number from 1. The format
    options, from `sheet` on, are detected when they are None.

    Args:
        source: a path, an open file, a pandas DataFrame, or a list of them.
        pre, post: the state before and after the jump; a column each, or d columns each.
        dwell, start: the length of the cycle that the jump ends, and the state it began in. A
            lineage's last row that has these alone is a censored wait.
        forced: a column of 0 and 1 that marks jumps from the boundary.
        lineage: the columns that identify a lineage; without them a file is one lineage.
        where: keep only the rows that have these values in these columns.
        sheet: a workbook's sheet, by name or by number from 1.
        decimal: "." or ",".
        encoding: a text file's encoding, such as "cp1251".
        delimiter: one character, "tab", or "space" for runs of spaces.
        header: the number of the row with the column names, or 0 if there is none.
        given: further columns on which the jump may depend, read in the row of `pre`.
        time_unit: "s", "min", "h" or "d": the unit to put dates and clock times in, minutes by
            default; or that of times which are plain numbers.
        kind: a column that says which kind of jump happened, such as a reaction. It holds words,
            or the place of each jump's law in a model's `jump`, from 0; −1 marks a forced jump.
        kinds: that column's labels in the order of the model's laws, such as `["birth", "death"]`
            or `[1, 2]`. Without it, words are numbered alphabetically.

    Returns:
        `Pairs`, whose `pre` and `post` have shape (N,) or (N, d).

    Raises:
        ReadError: if a table cannot be read, or none holds a pair.

    Example:
        >>> import pandas, jaxpdmp as pdmp
        >>> table = pandas.DataFrame({"Before": [4.0, 4.4, 3.8], "After": [2.1, None, 1.9]})
        >>> pairs = pdmp.io.read_pairs(table, pre="before", post="after")
        >>> pairs.post, pairs.dropped
        (array([2.1, 1.9]), {'missing or infinite value': 1})
    """
    check_states(pre=pre, post=post, start=start)
    kind_column = KindColumn(kind, kinds)

    def pair(table: Table, _: int) -> Pairs:
        timekeeper = Timekeeper(table, time_unit, None)
        ordered, adjacent = by_position(table, remedy=None)
        before, after = ordered.take(table.states(pre)), ordered.take(table.states(post))
        whole = known(before) & known(after)
        flags = None if forced is None else ordered.take(table.flags(forced))
        if flags is not None:
            whole &= known(flags)
        rows = slice(None) if whole.all() else whole
        starts = None if start is None else ordered.take(table.states(start))
        waits = None if dwell is None else ordered.take(timekeeper.durations(dwell))
        censored = None
        if starts is not None and waits is not None and not whole.all():
            censored = ordered.unfinished(~known(before) & ~known(after), starts, waits)
        pairs = ordered.pairs(
            (pre, post),
            (rows, rows),
            follows=ordered.into(adjacent & whole[:-1])[rows][1:],
            dropped={MISSING: np.count_nonzero(~whole) - len(censored or ())},
            pre=before[rows],
            post=after[rows],
            start=None if starts is None else starts[rows],
            dwell=None if waits is None else waits[rows],
            forced=None if flags is None else flags[rows] == 1,
            keeps_start=True,
            censored=censored,
        )
        return kind_column.add(table, dataclasses.replace(pairs, time_unit=timekeeper.unit))

    numbers = named(pre, post, dwell, start, forced, given, kind)
    request = Request(
        numbers, as_list(lineage), where or {}, sheet, decimal, encoding, delimiter, header
    )
    remedy = "check that the pre and post columns hold numbers"
    reader = Reader(pair, as_list(given), remedy, lambda: {MISSING: remedy})
    return kind_column.name(read(source, request, reader))
