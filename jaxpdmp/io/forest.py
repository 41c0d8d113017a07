"""Family trees, as each row's parent, and the pairs of mothers and daughters in them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.io.censored import Censored
from jaxpdmp.io.linking import labelled_pairs
from jaxpdmp.io.pairs import Pairs, renumber
from jaxpdmp.tables.request import Column, Columns
from jaxpdmp.tables.table import Table

# In place of a parent's position:
NONE, ABSENT, BROKEN = -1, -2, -3

_NO_PARENT = (0, -1, "0", "-1", "-", "root")  # unless a cell is called so


class Family(NamedTuple):
    """Each row's cell and its parent, as numbers that follow the order of the ids."""

    cell: np.ndarray  # NONE if the row has no id, or is filtered out
    parent: np.ndarray  # or NONE, or ABSENT


def shared_codes(*columns: tuple[np.ndarray, np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Code several columns of `Table.labels` alike, in the order of their labels."""
    labels = [labels for _, labels in columns]
    kinds = {part.dtype.kind for part in labels if len(part)}
    if not kinds <= set("fiu") or (len(kinds) > 1 and max(map(_largest, labels)) >= 2**53):
        labels = [np.array([_spelt(label) for label in part.tolist()], object) for part in labels]
    codes, distinct = require("pandas", "io").factorize(np.concatenate(labels), sort=True)
    parts = np.split(codes, np.cumsum([len(part) for part in labels])[:-1])
    recoded = [np.append(new, NONE)[old] for new, (old, _) in zip(parts, columns, strict=True)]
    return recoded, distinct


def _largest(numbers: np.ndarray) -> float:
    return float(np.abs(numbers).max(initial=0))


def _spelt(label: object) -> str:
    """Spell a whole number in one way, since a spreadsheet turns 007 into 7 or 7.0."""
    text = str(label).removesuffix(".0") if isinstance(label, float) else str(label)
    return text.lstrip("0") or "0" if text.isdecimal() else text


def is_root_mark(labels: np.ndarray) -> np.ndarray:
    """Tell which labels can stand for no parent. A last entry is for a missing one."""
    marks = [mark for mark in _NO_PARENT if isinstance(mark, str) == (labels.dtype == object)]
    return np.append(np.isin(labels, marks), True)


def _are_untracked(cell: np.ndarray, above: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """ilastik gives the id −1 to what it has not tracked. A cell called so has daughters."""
    is_marked = np.append(labels == ("-1" if labels.dtype == object else -1), False)
    has_daughters = (is_marked[above] & ~is_marked[cell]).any()
    is_cell = has_daughters and not (is_marked[above] & is_marked[cell]).any()
    return is_marked[cell] & is_root_mark(labels)[above] & (not is_cell)


def read_family(table: Table, id: Column, parent: Column) -> Family:
    """Match parents with ids, which need only be unique within a lineage."""
    (cell, above), labels = shared_codes(table.labels(id), table.labels(parent))
    lineage = table.lineages().astype(np.int64)
    if (is_untracked := _are_untracked(cell, above, labels) & table.kept).any():
        table.notes.append(f"rows with the id -1 were taken as untracked: {is_untracked.sum():,}")
    is_placed = table.kept & (lineage >= 0) & (cell >= 0) & ~is_untracked
    own, other = lineage * len(labels) + cell, lineage * len(labels) + above
    cells = np.unique(own[is_placed])
    found = np.searchsorted(cells, other)
    is_there = (above >= 0) & (np.append(cells, -1)[found] == other)
    is_root = is_root_mark(labels)[above] & ~is_there
    is_own = is_placed & (own == other)
    if is_own.any() and not (is_root & is_placed).any():
        table.notes.append("cells that are their own parents were taken as roots")
        is_root |= is_own
        # Cell 0 cannot be told from "no parent" if it has none, and others may not either.
        claims = is_placed & ~is_own & np.isin(other, own[is_own & is_root_mark(labels)[cell]])
        claimed = np.unique(np.stack([other[claims], own[claims]]), axis=1)[0]
        if len(claimed) and np.unique(claimed, return_counts=True)[1].max() > 2:
            cause = "is both an id and the mark of a root; leave the parent of a root empty"
            table.refuse(claims, parent, cause)
    parents = np.where(is_root, NONE, np.where(is_there, found, ABSENT))
    return Family(np.where(is_placed, np.searchsorted(cells, own), NONE), parents)


def rows_of(table: Table, cell: np.ndarray, id: Column) -> np.ndarray:
    """The row of each cell, in a table that may have only one."""
    rows = np.flatnonzero(cell >= 0)
    first = np.full(cell.max(initial=0) + 1, NONE)
    first[cell[rows[::-1]]] = rows[::-1]
    for row in rows[first[cell[rows]] != rows][:1]:
        raise table.cell_error(
            row,
            id,
            f"is a repeated id, which row {table.rows[first[cell[row]]]} has too; correct it, or "
            "if ids start again in each field of view, name that column in the lineage option",
        )
    return first


def parent_rows(table: Table, family: Family, id: Column) -> np.ndarray:
    """The position of each row's parent, in a table with a row an id."""
    rows = rows_of(table, family.cell, id)
    parents = np.where(family.parent < 0, family.parent, rows[np.maximum(family.parent, 0)])
    parents[family.cell < 0] = NONE
    refuse_loops(table, parents, np.arange(len(table)), id)
    return parents


def cycle_parents(
    table: Table, family: Family, id: Column, born: np.ndarray, divided: np.ndarray
) -> np.ndarray:
    """As `parent_rows`, but a mother may keep her id through cycles that follow one another."""
    order = np.flatnonzero(family.cell >= 0)
    order = order[np.lexsort((born[order], family.cell[order]))]
    cell, same = family.cell[order], np.diff(family.cell[order]) == 0
    earlier, later = order[:-1][same], order[1:][same]
    is_next = (born[later] > born[earlier]) & (born[later] >= divided[earlier])
    is_own = np.isin(family.parent[later] - family.parent[earlier], 0)
    is_own |= (family.parent[later] == NONE) | (family.parent[later] == family.cell[later])
    if not same.any() or not (is_next & is_own).all():
        return parent_rows(table, family, id)
    table.notes.append("mothers keep their ids after dividing, so each is one of her own daughters")
    # A daughter comes from the last cycle that her mother began before her.
    ranks = np.unique(born, return_inverse=True)[1].astype(np.int64)
    keys, mother = cell * len(born) + ranks[order], family.parent
    before = order[np.searchsorted(keys, mother * len(born) + ranks) - 1]
    is_found = (family.cell[before] == mother) & (born[before] < born)
    parents = np.where(mother < 0, mother, np.where(is_found, before, BROKEN))
    parents[later], parents[family.cell < 0] = earlier, NONE
    return parents


def refuse_loops(table: Table, parents: np.ndarray, rows: np.ndarray, id: Column) -> None:
    """Raise if a cell descends from itself. `rows` has a row of each cell."""
    tops = ancestry(parents)[0]
    if len(looped := tops[parents[tops] >= 0]):
        raise table.cell_error(
            rows[looped].min(), id, "is its own ancestor, so the parents form a loop; correct one"
        )


def ancestry(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's earliest ancestor, and the steps up to it. Each pass doubles the reach."""
    depths = (parents >= 0).astype(np.int64)
    tops = np.where(parents >= 0, parents, np.arange(len(parents)))
    for _ in range(len(parents).bit_length()):
        if not (further := depths[tops]).any():
            break
        depths, tops = depths + further, tops[tops]
    return tops, depths


class Divisions(NamedTuple):
    """Links from a mother to a daughter, by their rows, and the mother's cycle."""

    mother: np.ndarray
    daughter: np.ndarray
    born: np.ndarray  # the mother's first row as a daughter, or NONE
    columns: dict[str, Any]  # of `Pairs`

    def take(self, which: np.ndarray) -> "Divisions":
        columns = {name: None if own is None else own[which] for name, own in self.columns.items()}
        return Divisions(self.mother[which], self.daughter[which], self.born[which], columns)


def tree_pairs(
    table: Table,
    columns: tuple[Columns, Columns],
    links: Divisions,
    censored: Censored | None,
    parents: np.ndarray,
    cell: np.ndarray,
    dropped: Mapping[str, int | np.integer],
) -> Pairs:
    """Order the pairs by tree and then by descent, which puts sisters side by side.

    The `family` of a censored wait comes as the position of one of its rows.
    """
    roots, depths = ancestry(parents)
    mothers = links.mother
    keys = cell[links.daughter], mothers, cell[mothers], depths[mothers], cell[roots[mothers]]
    links = links.take(np.lexsort(keys))
    if (n_large := np.count_nonzero(np.bincount(links.mother) > 2)) > 0:
        table.notes.append(f"mothers with more than two daughters: {n_large:,}; each gave a pair")
    # A line of descent goes on through a mother's first daughter, and the second begins another.
    pair_of = np.full(len(table) + 1, NONE)
    pair_of[links.daughter] = np.arange(len(links.daughter))
    previous = np.where(np.diff(links.mother, prepend=NONE) != 0, pair_of[links.born], NONE)
    family = renumber(
        roots[np.append(links.mother, censored.family if censored else []).astype(int)]
    )
    if censored:
        censored = dataclasses.replace(censored, family=family[len(previous) :])
    return labelled_pairs(
        table,
        columns,
        (table.rows[links.mother], table.rows[links.daughter]),
        renumber(ancestry(previous)[0]),
        family[: len(previous)],
        dropped,
        censored=censored,
        **links.columns,
    )
