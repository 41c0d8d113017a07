"""Tables with a row a frame, in which a pair joins the frames on either side of a jump."""

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.io.linking import LinkedRows, by_key, by_position, known
from jaxpdmp.io.pairs import FIRST_FRAME, MISSING, Pairs
from jaxpdmp.io.sources import Sources, read
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.request import Column, Columns, Request, Where, as_list, check_states, given
from jaxpdmp.tables.table import Table

GAP = "jump across a gap"
_LONG_STEP = 1.5  # in median steps: halfway between jitter and one lost frame


def read_series(
    source: Sources,
    *,
    series: Columns,
    flag: Column | None = None,
    time: Column | None = None,
    lineage: Columns | None = None,
    drop: float | None = 0.25,
    rise: float | None = None,
    max_gap: float | None = None,
    where: Where | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
) -> Pairs:
    """Read a table with a row a frame: `pre` is the last frame before a jump, `post` the next.

    The other arguments are those of `read_pairs`.

    Args:
        series: the state; a column, or d columns.
        flag: a column that is 1 on the first frame after a jump. Without it, jumps are detected
            in the first column of `series`.
        time: the frame's time or number. It orders the frames, shows gaps and gives `dwell`,
            which runs from the first frame of a cycle to the first frame of the next.
        drop: detect a fall between frames of more than this fraction; None detects no falls.
        rise: likewise for a rise.
        max_gap: the longest step in time that is not a gap; by default 1.5 times the lineage's
            median step.

    Raises:
        ReadError: also if two frames of a lineage have the same time.

    >>> import pandas
    >>> table = pandas.DataFrame({"t": range(6), "length": [3.5, 4.0, 2.1, 3.0, 4.2, 2.0]})
    >>> pairs = read_series(table, series="length", time="t")
    >>> pairs.pre, pairs.post, pairs.dwell
    (array([4. , 4.2]), array([2.1, 2. ]), array([nan,  3.]))
    """
    check_states(series=series)
    for name, value in (("drop", drop), ("rise", rise), ("max gap", max_gap)):
        if value is not None and not value >= 0:
            raise ReadError(f"the {name} option is {value}; set it to 0 or more")
    if max_gap is not None and time is None:
        raise ReadError("the max gap option needs times; give the time column")

    def pair(table: Table) -> Pairs:
        ordered, adjacent, times = _order_frames(table, time, max_gap)
        states = ordered.take(table.states(series))
        signal = states if states.ndim == 1 else states[:, 0]
        # `jumped` is whether a frame is the first after a jump, and `sure` whether that is known.
        if flag is None:
            jumped = ordered.into(ordered.same & _detect(signal, drop, rise))
            readable = known(signal)
            sure = ordered.into(adjacent & readable[:-1] & readable[1:])
            landed = jumped & sure
        else:
            flags = _read_flags(ordered, flag)
            jumped, readable = flags == 1, known(flags)
            sure = ordered.into(adjacent) & readable
            landed = jumped
            _check_flag_side(ordered, signal, jumped & sure)

        jumps, whole = np.flatnonzero(landed), known(states)
        paired = np.flatnonzero(sure[jumps] & whole[jumps] & whole[jumps - 1])
        after = jumps[paired]
        # A cycle is known if a jump began it and no other can have gone unseen since.
        began = jumps[paired - 1]
        doubts = np.flatnonzero(~sure)
        seen = (paired > 0) & (doubts.searchsorted(began, "right") == doubts.searchsorted(after))
        start = dwell = None
        if times is not None:
            start, dwell = states[began], times[after] - times[began]
            start[~seen] = dwell[~seen] = np.nan
        return ordered.pairs(
            (series, series),
            (after - 1, after),
            follows=seen[1:] & (np.diff(paired) == 1),
            dropped={
                FIRST_FRAME: np.count_nonzero(jumped & ~ordered.into(ordered.same)),
                GAP: np.count_nonzero(jumped & whole & ordered.into(ordered.same & ~adjacent)),
                MISSING: np.count_nonzero(~(whole & readable)),
            },
            pre=states[after - 1],
            post=states[after],
            start=start,
            dwell=dwell,
        )

    numbers = given(series, flag, time)
    request = Request(
        numbers, as_list(lineage), where or {}, sheet, decimal, encoding, delimiter, header
    )
    remedy = "check that the flag is 1 on the first frame after a jump"
    if flag is None:
        remedy = f"give a flag column, or change the fractions drop ({drop}) and rise ({rise})"
    return read(source, request, pair, remedy)


def _order_frames(
    table: Table, time: Column | None, max_gap: float | None
) -> tuple[LinkedRows, np.ndarray, np.ndarray | None]:
    """The frames in order, which of their links skip no frame, and their times."""
    if time is None:
        table.notes.append("rows were taken as consecutive frames; give the time to check for gaps")
        return *by_position(table, "give the time"), None
    times = table.numbers(time)
    ordered = by_key(table, times)
    times = ordered.take(times)
    steps = np.diff(times)
    ordered.refuse(ordered.same & (steps == 0), "have the same time")
    longest = _longest_step(steps, ordered.same) if max_gap is None else max_gap * (1 + 1e-9)
    return ordered, ordered.same & (steps <= longest), times


def _longest_step(steps: np.ndarray, same: np.ndarray) -> np.ndarray | float:
    """The longest step that is no gap, by lineage, since each may have its own frame rate."""
    if not (same & (steps > _LONG_STEP * steps.min(where=same, initial=np.inf))).any():
        return np.inf
    within = require("pandas", "io").Series(np.where(same, steps, np.nan))
    return _LONG_STEP * within.groupby(np.cumsum(~same)).transform("median").to_numpy()


def _detect(signal: np.ndarray, drop: float | None, rise: float | None) -> np.ndarray:
    """Whether each link is a jump. Sizes are absolute, so that a state may be negative."""
    before, after = signal[:-1], signal[1:]
    found = np.zeros(len(before), bool)
    for fraction, sign, beyond in ((drop, -1, np.less), (rise, 1, np.greater)):
        if fraction is not None:
            found |= beyond(after, np.abs(before) * (sign * fraction) + before)
    return found


def _read_flags(ordered: LinkedRows, column: Column) -> np.ndarray:
    flags = ordered.take(ordered.table.flags(column))
    if np.isnan(flags).any() and not (flags == 0).any():
        ordered.table.notes.append("the flag is never 0, so an empty flag was taken as no jump")
        return np.nan_to_num(flags)
    return flags


def _check_flag_side(ordered: LinkedRows, signal: np.ndarray, jumped: np.ndarray) -> None:
    """Note flags on the last frame before a jump, which would give plausible and wrong pairs."""
    frames = np.flatnonzero(jumped[:-1] & ordered.same)
    into, out_of = (np.abs(signal[frames + k] - signal[frames + k - 1]) for k in (0, 1))
    if np.count_nonzero(out_of > 2 * into) > len(frames) / 2:
        ordered.table.notes.append(
            "the series changes more after most flagged frames than before them, so the flag seems "
            "to mark the last frame before a jump; move it down a row, or detect jumps without it"
        )
