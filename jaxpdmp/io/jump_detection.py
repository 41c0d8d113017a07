"""Find the jumps in a series of frames: from its falls and rises, from flags, or from a counter."""

from typing import NamedTuple

import numpy as np

from jaxpdmp.io.falls import LARGE_SHARE, Steps, least_falls, sampled
from jaxpdmp.io.linking import LinkedRows, known
from jaxpdmp.tables.request import Column

_MIN_STEEP_MADS = 3 * 1.4826  # median absolute deviations: three standard ones
# Of a fall's steepest step; what is gentler is no part of it (heuristic).
_MIN_SHOULDER_SHARE = 1 / 8
_MIN_FLAGS = 2  # beyond which their side of the jumps is judged
_MAX_SHARE_WITH_JUMPS = 0.6  # of the steps, going a jump's way: noise gives a half, and a flow more


class Jumps(NamedTuple):
    """Jumps by their frames, and what the frames tell."""

    before: np.ndarray
    after: np.ndarray
    is_readable: np.ndarray  # whether a frame has the value that shows jumps
    is_told: np.ndarray  # whether it is known what happened between a frame and the one before
    is_flagged: bool = False  # whether `after` begins a cycle, whatever came before it


class Rule(NamedTuple):
    """The fractions by which a series must fall or rise to have jumped. A fall's may be "auto"."""

    drop: float | str | None
    rise: float | None

    def least(self, steps: Steps, are_consecutive: bool = False) -> list[tuple[int, np.ndarray]]:
        """Return each way of jumping, with the least move from the start of each step."""
        return [
            (
                sign,
                least_falls(steps, are_consecutive)
                if isinstance(share, str)
                else share * abs(steps.before),
            )
            for sign, share in zip((-1, 1), self, strict=True)
            if share is not None
        ]

    def finds(self, steps: Steps) -> np.ndarray:
        """Whether each step is a jump."""
        found = np.zeros(len(steps.before), bool)
        for sign, least in self.least(steps):
            found |= sign * (steps.after - steps.before) > least
        return found

    def holds(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Whether each change is plainly a jump, whatever the noise."""
        plain = self._replace(drop=LARGE_SHARE) if self.drop == "auto" else self
        return plain.finds(Steps(before, after, before))


def detect(ordered: LinkedRows, signal: np.ndarray, times: np.ndarray | None, rule: Rule) -> Jumps:
    """Find the jumps in the series itself."""
    lengths = np.where(ordered.same, 1.0 if times is None else np.diff(times), np.nan)
    sides = rule.least(Steps(signal[:-1], signal[1:], lengths), are_consecutive=True)
    found = [_runs(sign * signal, ordered.same, least) for sign, least in sides]
    before, after = np.sort(np.concatenate([np.zeros((2, 0), int), *found], axis=1), axis=1)
    if n_small := np.count_nonzero(~rule.holds(signal[before], signal[after])):
        ordered.table.notes.append(
            f"falls by under a quarter that stand out from the noise were taken as jumps: "
            f"{n_small:,} of {len(before):,}; if they are none, set the drop option (--drop 0.25)"
        )
    if (after - before > 1).any():
        ordered.table.notes.append("a jump spread over several frames was taken as one, end to end")
    is_readable = known(signal)
    return Jumps(before, after, is_readable, ordered.into(is_readable[:-1] & is_readable[1:]))


def _runs(signal: np.ndarray, same: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The first and last frames of each run of steep rises that together make a jump."""
    moves, sample = np.diff(signal), sampled(same)
    with np.errstate(divide="ignore", invalid="ignore"):
        usual = moves[sample] / np.abs(signal[sample])
    usual = usual[np.isfinite(usual)]
    if not len(usual) or np.mean(usual > 0) > _MAX_SHARE_WITH_JUMPS:
        links = np.flatnonzero(same & (moves > least))
        return np.stack([links, links + 1])
    flow = np.median(usual)
    steep = max(flow + _MIN_STEEP_MADS * np.median(np.abs(usual - flow)), 0)
    links = np.flatnonzero(same & (moves > np.minimum(steep * np.abs(signal[:-1]), least)))
    if not len(links):
        return np.zeros((2, 0), int)

    sizes = moves[links]
    begins = np.diff(links, prepend=-2) > 1
    steepest = np.maximum.reduceat(sizes, np.flatnonzero(begins))[np.cumsum(begins) - 1]
    is_core = sizes >= _MIN_SHOULDER_SHARE * steepest
    links, runs = links[is_core], np.cumsum(begins)[is_core]
    found = _ends(links, signal, least)
    if 2 * np.count_nonzero(found[1] - found[0] > 1) > found.shape[1]:
        return found
    # Where most jumps take one frame, a slip beside a step that is a jump by itself is noise.
    is_jump = moves[links] > least[links]
    return _ends(links[is_jump | ~np.isin(runs, runs[is_jump])], signal, least)


def _ends(links: np.ndarray, signal: np.ndarray, least: np.ndarray) -> np.ndarray:
    first = links[np.diff(links, prepend=-2) > 1]
    last = links[np.diff(links, append=len(signal) + 1) > 1] + 1
    return np.stack([first, last])[:, signal[last] - signal[first] > least[first]]


def read_flags(ordered: LinkedRows, signal: np.ndarray, column: Column) -> Jumps:
    """Find the jumps from a column that flags them, or that counts generations."""
    table = ordered.table
    values = ordered.take(table.counts(column))
    if _is_counter(values, ordered.same):
        table.notes.append("the flag counts generations, so a jump is where it rises")
        steps = np.diff(values)
        after = np.flatnonzero(ordered.into(ordered.same & (steps > 0)))
        jumps = Jumps(after - 1, after, known(values), ordered.into((steps == 0) | (steps == 1)))
    else:
        flags = ordered.take(table.flags(column))
        if np.isnan(flags).any() and not (flags == 0).any():
            table.notes.append("the flag is never 0, so an empty flag was taken as no jump")
            flags = np.nan_to_num(flags)
        after = np.flatnonzero(flags == 1)
        jumps = Jumps(after - 1, after, known(flags), known(flags), is_flagged=True)
    _check_side(ordered, signal, jumps.after)
    return jumps


def _is_counter(values: np.ndarray, same: np.ndarray) -> bool:
    """Whether a column stays level for a cycle and then rises by one, as a flag never does."""
    if np.isinf(values).any():
        return False
    steps = np.diff(values)
    is_link = same & ~np.isnan(steps)
    n_changes, n_rises = (np.count_nonzero(is_link & which) for which in (steps != 0, steps == 1))
    if ((values == 0) | (values == 1) | np.isnan(values)).all():
        stays_up = (is_link & (steps == 0) & (values[1:] == 1)).any()
        return bool(stays_up and n_rises == n_changes > 0)
    return bool(3 * n_rises >= 2 * n_changes and 3 * n_changes <= 2 * np.count_nonzero(is_link))


def _check_side(ordered: LinkedRows, signal: np.ndarray, flagged: np.ndarray) -> None:
    """Refuse flags on the last frame before a jump, which would give plausible and wrong pairs."""
    moves = np.pad(
        np.where(ordered.same, np.abs(np.diff(signal)), np.nan), 2, constant_values=np.nan
    )
    earlier, into, out_of = (moves[flagged + k] for k in range(3))
    is_within, is_last = ~np.isnan(into + out_of), ~np.isnan(earlier + into) & np.isnan(out_of)
    if 2 * np.count_nonzero(out_of > 2 * into) > max(is_within.sum(), _MIN_FLAGS):
        raise ordered.table.error(
            ordered.order[flagged[out_of > 2 * into][0]],
            "the series changes more after most flagged frames than before them, so the flag marks "
            "the last frame before a jump; move it down a row, or detect jumps without it",
        )
    is_plain = is_last.sum() > _MIN_FLAGS and np.median(into[is_last]) <= 2 * np.median(
        earlier[is_last]
    )
    if is_plain and 2 * is_last.sum() > len(flagged):
        raise ordered.table.error(
            ordered.order[flagged[is_last][0]],
            "the flag marks the last frame of most lineages, with no jump before it; if each is "
            "one cell, give the id and parent options in place of the lineage and the flag",
        )
