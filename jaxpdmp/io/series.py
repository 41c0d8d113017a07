"""Tables with a row a frame, in which a pair joins the frames on either side of a jump."""

import dataclasses
from collections.abc import Iterator
from numbers import Real
from typing import Literal

import numpy as np

from jaxpdmp.io import tracks
from jaxpdmp.io.edges import open_edges, read_edges, read_tracks
from jaxpdmp.io.forest import read_family
from jaxpdmp.io.frames import note_columns_apart, order_frames, pair_frames
from jaxpdmp.io.gaps import Gaps
from jaxpdmp.io.jump_detection import Rule, detect, read_flags
from jaxpdmp.io.pairs import BAD_LINK, GAP, NO_PARENT, Pairs
from jaxpdmp.io.renumbered import link_objects
from jaxpdmp.io.sources import Reader, Sources, as_sources, read
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.opening import is_source
from jaxpdmp.tables.request import Column, Columns, Request, Where, as_list, check_states, named
from jaxpdmp.tables.table import Table
from jaxpdmp.tables.times import Timekeeper

_REMEDIES = {
    NO_PARENT: "check that the id option names the ids that the parents or the edges give",
    BAD_LINK: "check the times, and that each cell has one parent",
    tracks.UNLINKED: "leave out the id option to detect jumps, or raise the drop option (--drop)",
}


def read_series(
    source: Sources,
    *,
    series: Columns,
    flag: Column | None = None,
    time: Column | None = None,
    lineage: Columns | None = None,
    drop: float | Literal["auto"] | None = "auto",
    rise: float | None = None,
    max_gap: float | None = None,
    where: Where | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    id: Column | None = None,
    parent: Column | None = None,
    edges: "Sources | None" = None,
    edge_columns: Columns | None = None,
    given: Columns | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    extrapolate: bool = True,
) -> Pairs:
    """Read a table with a row a frame, and give the states on both sides of each jump.

    A jump is placed midway between the two frames around it. `pre` and `post` are carried to that
    moment from the frames of their own cycles, whose residuals give `pre_stderr` and `post_stderr`.

    Args:
        series: the state; a column, or d columns.
        flag: a column that is 1 on the first frame after a jump, or that counts generations.
            Without it, jumps are detected in the first column of `series`.
        time: the frame's time or number. It orders the frames, shows gaps and gives `dwell`,
            which runs from the moment of one jump to that of the next.
        drop: detect a fall of more than this fraction, in one frame or several; None detects none.
            "auto" detects any fall that stands out from the series' own steps.
        rise: detect a rise of more than this fraction.
        max_gap: the longest step in time that is not a gap; by default this is judged from the
            usual step, the usual pause at a jump, and the length of a cycle.
        id, parent: for a tree, the id of the frame's cell and that of her mother.
        edges: in place of `parent`, a table for each source that links its spots or tracks.
        edge_columns: its source and target, if their names do not show them.
        source, where, sheet, decimal, encoding, delimiter, header, given, time_unit: as in
            `read_pairs`.
        lineage, date_order: as in `read_cycles`.
        extrapolate: False gives the two frames as recorded, and times a jump at the second.

    Returns:
        `Pairs`, whose `pre` and `post` have shape (N,) or (N, d).

    Raises:
        ReadError: also if many frames of a lineage have the same time, if an id is repeated, or
            if the links form a loop.

    Example:
        >>> import pandas, jaxpdmp as pdmp
        >>> table = pandas.DataFrame({"t": range(6), "length": [3.0, 4.0, 2.5, 3.5, 4.5, 3.0]})
        >>> pairs = pdmp.io.read_series(table, series="length", time="t")
        >>> pairs.pre, pairs.post, pairs.dwell
        (array([4.5, 5. ]), array([2. , 2.5]), array([nan,  3.]))
    """
    check_states(series=series)
    for name, value in (("drop", drop), ("rise", rise), ("max gap", max_gap)):
        is_given = value is not None and (name, value) != ("drop", "auto")
        if is_given and not (isinstance(value, Real) and value >= 0):
            raise ReadError(f"the {name} option is {value}; set it to 0 or more")
    if max_gap is not None and time is None:
        raise ReadError("the max gap option needs times; give the time column")

    n_ways = (parent is not None) + (edges is not None)
    if n_ways != (id is not None) or (n_ways and flag is not None):
        raise ReadError("a tree needs the id and either the parent or the edges, and no flag")
    if edge_columns is not None and (edges is None or len(as_list(edge_columns)) != 2):
        raise ReadError("the edge columns are two, a link's source and target, and need the edges")
    links = [] if edges is None else as_sources(edges)
    source = list(source) if isinstance(source, Iterator) and not is_source(source) else source
    if edges is not None and len(links) != (count := len(as_sources(source))):
        raise ReadError(f"give a table of edges for each of the {count} of spots; got {len(links)}")
    rule, gaps = Rule(drop, rise), Gaps(max_gap)

    def pair_lines(table: Table, timekeeper: Timekeeper) -> Pairs:
        frames = order_frames(table, None if time is None else timekeeper.instants([time])[0])
        states = frames.ordered.take(table.states(series))
        signal = states if states.ndim == 1 else states[:, 0]
        if flag is None:
            jumps = detect(frames.ordered, signal, frames.times, rule)
            note_columns_apart(frames.ordered, states, rule)
        else:
            jumps = read_flags(frames.ordered, signal, flag)
        return pair_frames(frames, series, states, jumps, gaps, extrapolate)

    def pair_tree(table: Table, timekeeper: Timekeeper, id: Column, place: int) -> Pairs:
        family = None if parent is None else read_family(table, id, parent)
        cell = np.arange(len(table)) if family is None else family.cell
        times = None if time is None else timekeeper.instants([time], tracks=cell)[0]
        if times is None:
            table.notes.append("the frames were taken in order; give the time to check for gaps")
        if family is None or parent is None:
            edges, ends = open_edges(table, links[place], as_list(edge_columns))
            if tracks.are_tracks(table.labels(id)[0][table.kept]):
                spots = tracks.link_frames(table, read_tracks(table, id, edges, ends), id, times)
            else:
                spots = read_edges(table, id, edges, ends, times)
        else:
            objects = link_objects(table, family, id, parent, times)
            spots = objects or tracks.link_frames(table, family, id, times)
        return tracks.pair_spots(table, series, spots, times, gaps, rule, extrapolate)

    def pair(table: Table, place: int) -> Pairs:
        keeper = Timekeeper(table, time_unit, date_order)
        pairs = pair_lines(table, keeper) if id is None else pair_tree(table, keeper, id, place)
        return dataclasses.replace(pairs, time_unit=keeper.unit)

    numbers = named(series, flag, time, given)
    options = (sheet, decimal, encoding, delimiter, header)
    request = Request(numbers, as_list(lineage), where or {}, *options, named(id, parent))
    remedy = f"give a flag column, or change the options drop ({drop}) and rise ({rise})"
    if id is not None:
        remedy = _REMEDIES[NO_PARENT]
    elif flag is not None:
        remedy = "check that the flag is 1 on the first frame after a jump"

    def remedies() -> dict[str, str]:
        return {GAP: gaps.advice()} | ({} if id is None else _REMEDIES)

    reader = Reader(pair, as_list(given), remedy, remedies, id is None, links_cells=id is not None)
    return read(source, request, reader)
