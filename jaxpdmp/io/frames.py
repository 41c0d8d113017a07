"""Pair the frames around each jump, in lineages that hold one cell at a time."""

from typing import NamedTuple

import numpy as np

from jaxpdmp.io.gaps import Gaps
from jaxpdmp.io.jump_detection import Jumps, Rule
from jaxpdmp.io.linking import LinkedRows, by_key, by_position, known
from jaxpdmp.io.moments import Film, landings, pair_columns, unfinished
from jaxpdmp.io.pairs import BAD_LINK, FIRST_FRAME, GAP, MISSING, Pairs
from jaxpdmp.tables.request import Columns
from jaxpdmp.tables.table import Table

_MAX_PACE_RATIO = 3  # between moves within a tick of the clock and across one (heuristic)
_MIN_OWN_JUMPS = 3  # of a column, to tell that its times are not another's


class Frames(NamedTuple):
    """Frames in order, with their times."""

    ordered: LinkedRows
    adjacent: np.ndarray  # whether each link skips none of its lineage's rows
    times: np.ndarray | None


def order_frames(table: Table, times: np.ndarray | None) -> Frames:
    if times is None:
        table.notes.append("rows were taken as consecutive frames; give the time to check for gaps")
        return Frames(*by_position(table, "give the time"), None)
    ordered = by_key(table, times)
    return Frames(ordered, ordered.same, ordered.take(times))


def pair_frames(
    frames: Frames, series: Columns, states: np.ndarray, jumps: Jumps, gaps: Gaps, extrapolate: bool
) -> Pairs:
    """Pair the jumps that no gap or missing value touches."""
    ordered, times = frames.ordered, frames.times
    adjacent, in_doubt = _without_gaps(frames, states, jumps, gaps)
    adjacent = adjacent & ~in_doubt
    goes_on = ordered.into(adjacent) & jumps.is_told
    uncertain = np.flatnonzero(~goes_on)

    def is_sure(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Whether all that happened between two frames is known."""
        return uncertain.searchsorted(first, "right") == uncertain.searchsorted(last, "right")

    whole, is_seen = known(states), is_sure(jumps.before, jumps.after)
    is_first = ~ordered.into(ordered.same)[jumps.after]
    is_readable = whole & jumps.is_readable
    is_cut = ~is_seen & ~is_first & is_readable[jumps.after]
    n_doubts = np.cumsum(ordered.into(in_doubt)) if in_doubt.any() else None
    is_tied = is_cut & (n_doubts is not None and n_doubts[jumps.after] > n_doubts[jumps.before])
    is_repeat = np.append(False, is_tied[:-1] & (jumps.before[1:] == jumps.after[:-1]))
    landed = is_seen | jumps.is_flagged
    befores, afters = jumps.before[landed], jumps.after[landed]
    paired = np.flatnonzero(is_seen[landed] & whole[befores] & whole[afters])
    before, after = befores[paired], afters[paired]
    # A cycle is known if a jump began it and no other can have gone unseen since.
    is_known = (paired > 0) & is_sure(afters[paired - 1], after)

    # Nor do the frames within a jump that is spread over several belong to any cycle.
    goes_on[jumps.after] = goes_on[jumps.before + 1] = False
    numbers = np.arange(len(states), dtype=np.int32)
    previous, following = (
        np.where(goes_on, numbers - 1, -1),
        np.where(np.roll(goes_on, -1), numbers + 1, -1),
    )
    film = Film(states, numbers if times is None else times, previous, following, times is not None)
    found = landings(film, np.where(is_seen[landed], befores, -1), afters, extrapolate)
    ends = np.flatnonzero(following < 0)
    last = ends[ends.searchsorted(afters)]
    is_open = ~np.isin(last, jumps.before[is_seen])
    return ordered.pairs(
        (series, series),
        (before, after),
        follows=is_known[1:] & (np.diff(paired) == 1),
        dropped={
            FIRST_FRAME: np.count_nonzero(is_first),
            GAP: np.count_nonzero(is_cut & ~is_tied),
            BAD_LINK: np.count_nonzero(is_tied & ~is_repeat),
            MISSING: np.count_nonzero(~is_readable),
        },
        censored=unfinished(film, found, is_open, last[is_open], ordered.family),
        **pair_columns(film, found, paired, np.where(is_known, paired - 1, -1), extrapolate),
    )


def _without_gaps(
    frames: Frames, states: np.ndarray, jumps: Jumps, gaps: Gaps
) -> tuple[np.ndarray, np.ndarray]:
    """The links that skip no frame, and those in doubt because two frames have one time."""
    ordered, times = frames.ordered, frames.times
    if times is None or not len(times):
        return frames.adjacent, np.zeros_like(frames.adjacent)
    steps = np.diff(times)
    steps[~ordered.same] = np.nan
    tied = steps == 0
    if tied.any() and _is_coarse_clock(ordered, states, tied):
        ordered.table.notes.append(
            "many frames have the same time, and were kept in the file's order"
        )
        steps[tied], tied = np.median(steps[steps > 0]), np.zeros_like(tied)
    ordered.tolerate(tied, "have the same time")
    lineage = np.cumsum(ordered.into(~ordered.same), dtype=np.int32)
    after = jumps.after[ordered.into(ordered.same)[jumps.after]]
    cycles = np.diff(times[after])[np.diff(lineage[after]) == 0]
    stretches = times[after - 1] - times[lineage.searchsorted(lineage[after])]
    adjacent = ~gaps.find(steps, lineage[1:], after - 1, cycles, stretches)
    if tied.any():
        differs = (states[1:] != states[:-1]).reshape(len(steps), -1).any(axis=1)
        tied = tied | ordered.around(tied & differs)  # a mere copy leaves no doubt
    return adjacent & ordered.same, tied


def _is_coarse_clock(ordered: LinkedRows, states: np.ndarray, tied: np.ndarray) -> bool:
    """Tell one cell, timed coarsely, from several in one lineage: it moves on steadily."""
    if not ordered.are_many(tied) or (np.diff(ordered.order)[tied] < 0).any():
        return False
    moves = np.diff(states.reshape(len(states), -1)[:, 0])
    parts = [moves[links & ~np.isnan(moves)] for links in (tied, ordered.same & ~tied)]
    if not all(map(len, parts)):
        return False
    within, across = map(np.median, parts)
    return bool(within * across > 0 and 1 / _MAX_PACE_RATIO < within / across < _MAX_PACE_RATIO)


def note_columns_apart(ordered: LinkedRows, states: np.ndarray, rule: Rule) -> None:
    """Say so if a state's columns each jump at times of their own, as separate cells would."""
    if states.ndim == 1:
        return
    first, *others = (ordered.same & rule.holds(x[:-1], x[1:]) for x in states.T)
    near = ordered.around(first)
    if all(own.sum() >= _MIN_OWN_JUMPS and 2 * (own & near).sum() < own.sum() for own in others):
        ordered.table.notes.append(
            "the columns of the series jump at different times, but were read as one state; if "
            "each is a cell, stack them in one column beside their names, as pandas.melt does, "
            "and give the names as the lineage"
        )
