"""Trees with a row a frame, in which a pair joins the frames on either side of a division."""

import numpy as np

from jaxpdmp.io.edges import Spots
from jaxpdmp.io.falls import Steps
from jaxpdmp.io.forest import (
    ABSENT,
    BROKEN,
    NONE,
    Divisions,
    Family,
    ancestry,
    parent_rows,
    refuse_loops,
    tree_pairs,
)
from jaxpdmp.io.gaps import Gaps
from jaxpdmp.io.jump_detection import Rule
from jaxpdmp.io.linking import known
from jaxpdmp.io.moments import Film, landings, pair_columns, unfinished
from jaxpdmp.io.pairs import BAD_LINK, GAP, MISSING, NO_PARENT, ONE_FRAME, ROOT, Pairs
from jaxpdmp.tables.request import Column, Columns, matches
from jaxpdmp.tables.table import Table

_MERGER = "mergerLabelId"
UNLINKED = "jump with no division in the links"
UNCHANGED = "only daughter with no jump"
# Of the usual jump; with less, a tracker has only found a lost cell again (heuristic).
_MIN_JUMP_SHARE = 0.25
_MIN_LATE_RATIO = 1.5  # of a step to the usual one, with a frame lost
_MIN_IDS_A_ROW = 0.9  # from which they are those of spots; a cell's id fills many rows


def are_tracks(cell: np.ndarray) -> bool:
    """Tell whether ids are those of cells, which fill many rows, and not those of spots."""
    return bool(len(np.unique(cell[cell >= 0])) <= _MIN_IDS_A_ROW * np.count_nonzero(cell >= 0))


def link_frames(table: Table, family: Family, id: Column, times: np.ndarray | None) -> Spots:
    """Link each frame to the one before: of its own cell, or at a birth of its mother."""
    n_cells = family.cell.max(initial=NONE) + 1
    if not are_tracks(family.cell):
        parents = parent_rows(table, family, id)
        n_children = np.bincount(parents[parents >= 0], minlength=len(table))
        is_split = (parents >= 0) & (n_children[np.maximum(parents, 0)] > 1)
        table.notes.append("each id has one row, so a parent was taken as the spot a frame before")
        return Spots(family.cell, parents, is_split, {})

    when = np.arange(len(table), dtype=float) if times is None else times
    cell = np.where(np.isnan(when), NONE, family.cell)
    order = np.flatnonzero(cell >= 0)
    order = order[np.lexsort((when[order], cell[order]))]
    same = np.diff(cell[order]) == 0
    for i in np.flatnonzero(same & (np.diff(when[order]) == 0))[:1]:
        raise table.cell_error(
            order[i + 1],
            id,
            f"is a repeated id, which row {table.rows[order[i]]} has at the same time; correct it, "
            "or if ids start again in each field of view, name that column in the lineage option",
        )
    parents, is_split = np.full(len(table), NONE), np.zeros(len(table), bool)
    parents[order[1:][same]] = order[:-1][same]
    first, last = np.full((2, n_cells), NONE)
    first[cell[order[::-1]]], last[cell[order]] = order[::-1], order
    mothers = _mothers(table, family, first, id)

    daughters = np.flatnonzero((mothers != NONE) & (first >= 0))
    births, mothers = first[daughters], mothers[daughters]
    ends = np.where(mothers < 0, ABSENT, last[np.maximum(mothers, 0)])
    ends[ends == NONE] = ABSENT
    if times is not None:
        ends = _frames_before(table, times, cell, order, births, ends)
    parents[births] = ends
    is_split[parents >= 0] = np.isin(parents[parents >= 0], ends)
    return Spots(cell, parents, is_split, {})


def _mothers(table: Table, family: Family, first: np.ndarray, id: Column) -> np.ndarray:
    """Each cell's mother, which some trackers write only on the first frame."""
    rows = np.flatnonzero((family.cell >= 0) & (family.parent != NONE))
    mothers = np.full(len(first), NONE)
    mothers[family.cell[rows[::-1]]] = family.parent[rows[::-1]]
    for row in rows[mothers[family.cell[rows]] != family.parent[rows]][:1]:
        raise table.cell_error(
            row, id, "is a repeated id, with another parent in an earlier row; correct one"
        )
    refuse_loops(table, mothers, first, id)
    return mothers


def _frames_before(
    table: Table,
    times: np.ndarray,
    cell: np.ndarray,
    order: np.ndarray,
    births: np.ndarray,
    ends: np.ndarray,
) -> np.ndarray:
    """The frame that each daughter comes from, given her mother's last one."""
    is_linked = ends >= 0
    lead = np.where(is_linked, times[np.maximum(ends, 0)] - times[births], -np.inf)
    # Two daughters may be first seen in their mother's last frame. One alone has a sister there.
    _, event, sizes = np.unique(
        np.stack([ends, np.where(is_linked, lead, 0)]),
        axis=1,
        return_inverse=True,
        return_counts=True,
    )
    is_alone = sizes[event.ravel()] == 1
    lives_on = (lead > 0) | ((lead == 0) & is_alone)
    if 2 * np.count_nonzero(lives_on & is_alone) <= np.count_nonzero(is_linked):
        return np.where(lead > 0, BROKEN, ends)
    table.notes.append(
        "mothers keep their ids after dividing, so each is also one of the daughters"
    )
    ranks = np.unique(times, return_inverse=True)[1].astype(np.int64)
    keys = cell[order] * len(times) + ranks[order]
    before = order[np.searchsorted(keys, cell[ends] * len(times) + ranks[births]) - 1]
    is_earlier = (cell[before] == cell[ends]) & (times[before] < times[births])
    return np.where(lives_on, np.where(is_earlier, before, BROKEN), ends)


def pair_spots(
    table: Table,
    series: Columns,
    spots: Spots,
    times: np.ndarray | None,
    gaps: Gaps,
    rule: Rule,
    extrapolate: bool,
) -> Pairs:
    """Pair the frames at each division. The `rule` shows where the links may be wrong."""
    states, parents = _without_mergers(table, table.states(series)), spots.parents
    is_linked, is_placed = parents >= 0, spots.cell >= 0
    before = np.where(is_linked, parents, np.arange(len(table)))
    signal = states if states.ndim == 1 else states[:, 0]
    steps = np.where(is_linked, 1.0 if times is None else times - times[before], np.nan)
    has_jumped = is_linked & rule.holds(signal[before], signal)
    is_split = spots.is_split & is_linked
    n_children = np.bincount(parents[is_linked], minlength=len(table))
    if not is_split.any():
        table.notes.append("the links show no division, so jumps were detected in the series")
        is_split = has_jumped = is_linked & rule.finds(Steps(signal[before], signal, steps))
    elif (is_twin := is_split & (n_children[before] > 1)).any():
        # An only child that comes some frames late, with no jump, is a lost cell found again.
        is_late = steps > _MIN_LATE_RATIO * np.fmax(np.median(steps[is_twin]), np.nanmedian(steps))
        is_split = is_split & (is_twin | has_jumped | ~is_late)
    # Where divisions show in the series, the links and the series must agree.
    is_telling = 2 * np.count_nonzero(has_jumped & is_split) > np.count_nonzero(is_split)
    is_unlinked = is_telling & has_jumped & ~is_split
    typical = np.median((signal - signal[before])[has_jumped & is_split]) if is_telling else np.nan
    is_unchanged = is_split & ~has_jumped & (n_children[before] == 1)
    is_unchanged &= (signal - signal[before]) / typical < _MIN_JUMP_SHARE

    is_sure = is_linked & ~is_unlinked & ~is_unchanged
    is_gap = np.zeros(len(table), bool)
    if times is not None:
        began = ancestry(np.where(is_split, NONE, parents))[0][before]
        ages = (times - times[began])[is_split]
        cycles = ages[is_split[began[is_split]]], ages - steps[is_split]
        is_gap = is_linked & gaps.find(steps, table.lineages(), np.flatnonzero(is_split), *cycles)
        is_sure &= ~is_gap
    is_birth = is_split & is_sure
    # A mother born a frame ago is a slip.
    is_too_soon = is_birth & (spots.is_split & (is_split | ~is_linked))[before]

    previous = np.where(is_sure & ~is_split, parents, NONE)
    following = np.full(len(table) + 1, NONE)
    following[previous] = np.arange(len(table))
    clock = ancestry(parents)[1] if times is None else times
    film = Film(states, clock, previous, following[:-1], times is not None)
    births = np.flatnonzero(is_birth)
    found = landings(film, parents[births], births, extrapolate)
    landing_at = np.full(len(table), NONE)
    landing_at[births] = np.arange(len(births))

    daughters = np.flatnonzero(is_birth & ~is_too_soon)
    mothers, firsts = parents[daughters], ancestry(previous)[0]
    began = landing_at[firsts[mothers]]
    columns = pair_columns(film, found, landing_at[daughters], began, extrapolate)
    links = Divisions(mothers, daughters, np.where(began < 0, NONE, firsts[mothers]), columns)
    links = links.take(known(columns["pre"]) & known(columns["post"]))
    is_open = ~np.isin(births, firsts[parents[births]])
    last = ancestry(film.following)[0][births[is_open]]
    censored = unfinished(film, found, is_open, last, np.arange(len(table)))
    if n_short := np.count_nonzero(n_children[daughters] == 0):
        table.notes.append(f"one-frame tracks that still gave a pair, as daughters: {n_short:,}")
    is_lone = is_placed & ~is_linked & (n_children == 0)
    dropped = {
        ROOT: is_placed & (parents == NONE) & ~is_lone,
        NO_PARENT: parents == ABSENT,
        BAD_LINK: parents == BROKEN,
        ONE_FRAME: (is_lone & (parents == NONE)) | is_too_soon,
        GAP: is_split & is_gap,
        UNLINKED: is_unlinked,
        UNCHANGED: is_unchanged & ~is_gap,
        MISSING: table.kept & ~(is_placed & known(states)),
    }
    counts = {reason: np.count_nonzero(rows) for reason, rows in dropped.items()} | spots.dropped
    return tree_pairs(table, (series, series), links, censored, parents, spots.cell, counts)


def _without_mergers(table: Table, states: np.ndarray) -> np.ndarray:
    """ilastik writes zero for the features of an object that it has cut out of a cluster."""
    if len(matches(_MERGER, table.names)) != 1:
        return states
    return np.where((states.T == 0) & (table.counts(_MERGER) > 0), np.nan, states.T).T
