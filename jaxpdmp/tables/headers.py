"""Headers of several rows, and those that repeat for experiments laid side by side."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxpdmp.tables.request import Request, fold, matches, position
from jaxpdmp.tables.table import Table


def names_asked_for(
    names: list[str], rows: Sequence[Sequence[object]], request: Request
) -> list[str]:
    """Rename the columns that were asked for by another of the header's `rows`, or by several.

    Under the titles "mother" and "daughter", one column "length" is also "mother length".
    """
    texts = [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
    texts = [row + [""] * (len(names) - len(row)) for row in texts]
    spread = list(map(_spread, texts))
    wanted, names = request.names - set(map(fold, names)), list(names)
    for i in range(len(names)):
        for top, bottom in itertools.combinations_with_replacement(range(len(texts)), 2):
            alias = " ".join([*(row[i] for row in spread[top:bottom]), texts[bottom][i]]).strip()
            if texts[bottom][i] and fold(alias) in wanted:
                names[i] = alias
    return names


def _spread(titles: list[str]) -> list[str]:
    """A title in merged cells is written once, above the first of its columns."""
    spread = titles[:1]
    for title in titles[1:]:
        spread.append(title or spread[-1])
    return spread


def side_by_side(table: Table) -> list[Table]:
    """Cut a table into experiments, if each column asked for comes equally often by name."""
    columns = table.request.columns
    found = [matches(column, table.names) for column in columns]
    count = len(found[0])
    if count < 2 or {len(places) for places in found} != {count} or any(map(position, columns)):
        return [table]
    places = np.array(found)
    named = [fold(name) for name in table.names if name]
    is_repeated = len(places) > 1 or all(named.count(name) == count for name in named)
    if not is_repeated or (places.max(axis=0)[:-1] >= places.min(axis=0)[1:]).any():
        return [table]

    # What comes before the first column asked for in one experiment does so in the others too.
    begins = np.maximum(
        places.min(axis=0) - places.min(), np.append(0, places.max(axis=0)[:-1] + 1)
    )
    blocks = []
    for begin, end in itertools.pairwise([*begins.tolist(), len(table.names)]):
        frame = table.frame.iloc[:, begin:end]
        length = np.flatnonzero(frame.notna().any(axis=1)).max(initial=-1) + 1
        block = dataclasses.replace(
            table,
            name=f"{table.name}, columns {begin + 1} to {end}",
            names=table.names[begin:end],
            frame=frame.iloc[:length].copy(),
            rows=table.rows[:length],
            notes=[*table.notes, f"the columns repeat, and were read as {count} experiments"],
        )
        blocks.append(block)
    return blocks
