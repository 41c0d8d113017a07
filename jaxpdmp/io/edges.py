"""A table of links between spots, as TrackMate writes, or between tracks."""

import dataclasses
import graphlib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.io.forest import ABSENT, BROKEN, NONE, Family, is_root_mark, rows_of, shared_codes
from jaxpdmp.tables.errors import ReadError, listing
from jaxpdmp.tables.opening import open_table
from jaxpdmp.tables.request import Column, bare, locate
from jaxpdmp.tables.table import Table

_ENDS = ("source|src|from|parent|mother", "target|dst|to|(child|daughter)(id)?[1a]?")
_SISTER = r"(sister|sibling|(second|other)(child|daughter))(id)?|(child|daughter)(id)?[1-9a-d](id)?"


class Spots(NamedTuple):
    """A tree with a row a spot."""

    cell: np.ndarray  # numbers in the order of the ids; NONE for a row with no place
    parents: np.ndarray  # the row of the spot before
    is_split: np.ndarray  # whether that one divided
    dropped: dict[str, int]


def open_edges(
    table: Table, source: object, columns: Sequence[Column]
) -> tuple[Table, Sequence[Column]]:
    """Return the table of links, and the columns of their sources and targets."""
    request = dataclasses.replace(
        table.request, numbers=columns or (1, 2), lineage=(), ids=(), where={}, sheet=None
    )
    edges = open_table(source, dataclasses.replace(request, header=None))
    table.notes.extend(f"in {edges.name}, {note}" for note in edges.notes)
    columns = columns or _find_ends(edges)
    return _with_sisters(edges, columns[1]), columns


def _with_sisters(edges: Table, target: Column) -> Table:
    """Give each further daughter in a row a row of her own."""
    own = locate(target, edges.names, edges.name)
    names = map(bare, edges.names)
    others = [i for i, name in enumerate(names) if i != own and re.fullmatch(_SISTER, name)]
    if not others:
        return edges
    frame, parts = edges.frame[edges.kept], []
    for i in others:
        order = np.arange(frame.shape[1])
        order[own] = i
        is_named = edges.labels(i + 1)[0][edges.kept] >= 0
        parts.append((frame.iloc[is_named, order].set_axis(frame.columns, axis=1), is_named))
    rows = edges.rows[edges.kept]
    return dataclasses.replace(
        edges,
        frame=require("pandas", "io").concat(
            [frame, *(part for part, _ in parts)], ignore_index=True
        ),
        rows=np.concatenate([rows, *(rows[is_named] for _, is_named in parts)]),
    )


def read_tracks(table: Table, id: Column, edges: Table, columns: Sequence[Column]) -> Family:
    """Give each row the mother that the links name for its track."""
    (cell, mother, daughter), labels = shared_codes(table.labels(id), *map(edges.labels, columns))
    cell = np.where(table.kept, cell, NONE)
    is_present = np.isin(np.arange(len(labels) + 1), cell[cell >= 0])
    is_link = edges.kept & (daughter >= 0) & (is_present | ~is_root_mark(labels))[mother]
    mothers = np.full(len(labels) + 1, NONE)
    mothers[daughter[is_link]] = mother[is_link]
    edges.refuse(
        is_link & (mothers[daughter] != mother), columns[1], "has two parents; correct one"
    )
    parent = np.where(is_present[mothers] | (mothers == NONE), mothers, ABSENT)[cell]
    return Family(cell, parent)


def read_edges(
    table: Table, id: Column, edges: Table, columns: Sequence[Column], times: np.ndarray | None
) -> Spots:
    """Link the spots of `table` as `edges` say. A link runs forwards in time."""
    (cell, *ends), labels = shared_codes(table.labels(id), *map(edges.labels, columns))
    is_filtered = np.isin(ends, cell[~table.kept & (cell >= 0)]).all(axis=0)
    cell = np.where(table.kept, cell, NONE)
    row_of = np.full(len(labels) + 1, ABSENT)
    rows = rows_of(table, cell, id)
    row_of[np.flatnonzero(rows >= 0)] = rows[rows >= 0]
    is_named = (ends[0] >= 0) & (ends[1] >= 0)
    places = np.flatnonzero(is_named & ~is_filtered & edges.kept)
    early, late = (end[places] for end in ends)

    steps = np.full(len(places), np.nan)
    if times is not None:
        when = np.append(times, [np.nan] * -ABSENT)
        steps = when[row_of[late]] - when[row_of[early]]
    if not (steps > 0).all():
        _refuse_loops(edges, places, early, late)
    early, late = np.where(steps < 0, late, early), np.where(steps < 0, early, late)
    early, late = np.divmod(np.unique(early * len(labels) + late), len(labels))

    is_there = row_of[late] >= 0
    is_merged = np.bincount(late)[late] > 1
    parents, is_split = np.full(len(table), NONE), np.zeros(len(table), bool)
    parents[row_of[late[is_there]]] = np.where(is_merged, BROKEN, row_of[early])[is_there]
    is_split[row_of[late[is_there]]] = (np.bincount(early)[early] > 1)[is_there]
    n_lost = np.count_nonzero(~is_there) + np.count_nonzero(~is_named & edges.kept)
    return Spots(cell, parents, is_split, {"link to a spot that is not in the table": int(n_lost)})


def _find_ends(edges: Table) -> list[Column]:
    names = [*map(bare, edges.names)]
    found = [
        [i + 1 for i, name in enumerate(names) if re.fullmatch(f"(spot)?({end})(spot)?(id)?", name)]
        for end in _ENDS
    ]
    if all(len(numbers) == 1 for numbers in found):
        return [numbers[0] for numbers in found]
    if _is_challenges(edges):
        return [4, 1]
    if len(names) == 2:
        return [2, 1] if found[0] == [2] or found[1] == [1] else [1, 2]
    raise ReadError(
        f"{edges.name}: no two columns are plainly a link's source and target; set the edge "
        f"columns option (--edge-columns) to two of {listing(edges.names)}, or to their numbers"
    )


def _is_challenges(edges: Table) -> bool:
    """The Cell Tracking Challenge lists, with no header: track, first frame, last frame, parent."""
    if len(edges.names) != 4 or any(edges.names):
        return False
    track, first, last, _ = (edges.counts(column) for column in range(1, 5))
    return len(np.unique(track)) == len(track) and bool((first <= last).all())


def _refuse_loops(edges: Table, places: np.ndarray, early: np.ndarray, late: np.ndarray) -> None:
    links = dict(zip(zip(early.tolist(), late.tolist(), strict=True), places.tolist(), strict=True))
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for before, after in links:
        sorter.add(after, before)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        loop = error.args[1]
        last = max(links[link] for link in itertools.pairwise(loop))
        raise edges.error(last, "this link closes a loop of spots; correct or delete it") from None
