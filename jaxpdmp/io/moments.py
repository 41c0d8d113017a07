"""The cycles of a film, from the moment of one jump to that of the next, or to its last frame."""

from typing import Any, NamedTuple

import numpy as np

from jaxpdmp.io.censored import Censored, censored_waits
from jaxpdmp.io.extrapolation import Carried, carry


class Film(NamedTuple):
    """Frames, each with its neighbours in the same cycle, or −1."""

    states: np.ndarray
    times: np.ndarray  # or the frames' numbers
    previous: np.ndarray
    following: np.ndarray
    is_timed: bool


class Landings(NamedTuple):
    """The jumps that begin cycles. `before` is −1 where the frame before a jump was not seen."""

    before: np.ndarray
    after: np.ndarray
    moments: np.ndarray
    delays: np.ndarray  # from the moment to the frame after
    pre: Carried
    post: Carried


def landings(film: Film, before: np.ndarray, after: np.ndarray, extrapolate: bool) -> Landings:
    """Place each jump midway between its frames, and carry both sides there."""
    states, times = film.states, film.times
    if not extrapolate:
        pre, post = (
            Carried(states[rows], np.nan * states[rows], 0 * states[rows])
            for rows in (before, after)
        )
        return Landings(before, after, times[after], np.zeros(len(after)), pre, post)
    next_step = np.where(film.following[after] < 0, 0, times[film.following[after]] - times[after])
    delays = np.where(before < 0, next_step, times[after] - times[before]) / 2
    moments, is_seen = times[after] - delays, before >= 0
    pre = Carried(*np.full((3, len(after), *states.shape[1:]), np.nan))
    seen = carry(states, times, film.previous, before[is_seen], moments[is_seen])
    for whole, part in zip(pre, seen, strict=True):
        whole[is_seen] = part
    post = carry(states, times, film.following, after, moments)
    return Landings(before, after, moments, delays, pre, post)


def pair_columns(
    film: Film, jumps: Landings, paired: np.ndarray, began: np.ndarray, extrapolate: bool
) -> dict[str, Any]:
    """Return the columns of the `paired` jumps, given those that `began` their cycles, or −1."""

    def at_start(values: np.ndarray) -> np.ndarray:
        return np.where(began < 0, np.nan, values[began].T).T

    columns = {
        "pre": jumps.pre.states[paired],
        "post": jumps.post.states[paired],
        "start": at_start(jumps.post.states),
        "dwell": jumps.moments[paired] - at_start(jumps.moments) if film.is_timed else None,
    }
    if not extrapolate:
        return columns
    return columns | {
        "pre_stderr": jumps.pre.stderr[paired],
        "post_stderr": jumps.post.stderr[paired],
        "_start_stderr": at_start(jumps.post.stderr),
        "_speeds": np.stack(
            [at_start(jumps.post.speeds), jumps.pre.speeds[paired], jumps.post.speeds[paired]],
            axis=1,
        ),
        "_delays": np.column_stack([at_start(jumps.delays), jumps.delays[paired]]),
    }


def unfinished(
    film: Film, jumps: Landings, which: np.ndarray, last: np.ndarray, family: np.ndarray
) -> Censored:
    """Return the waits from these jumps up to their `last` frames. Each frame has a family."""
    dwell = (film.times[last] - jumps.moments[which]) * film.is_timed
    (start, stderr, speed), first = (a[which] for a in jumps.post), jumps.after[which]
    return censored_waits(start, dwell, family[first], stderr, speed, jumps.delays[which])
