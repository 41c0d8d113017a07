"""How far a series must fall to have jumped, judged by its own steps at the same level.

A fall is a jump if it stands out from the flow by more than the noise does. Noise makes rises as
readily as falls, so the largest rise also shows how wild it can be.
"""

from typing import NamedTuple

import numpy as np

LARGE_SHARE = 0.25  # of its level: such a fall is a jump unless noise explains it
_MIN_Z, _MIN_SMALL_Z = 5, 7  # standard deviations, for a large fall and for any other
_MIN_SHARE_OF_RANGE = 0.1  # for a large fall to be left out as the noise is measured
_MIN_STEPS = 20  # fewer show no noise
_STEPS_A_BIN, _MAX_BINS, _SAMPLED_STEPS = 50, 24, 20_000
_FLOW_SHARE = 0.15  # of a step of the flow, which is as little as counts for its noise
_RISE_MARGIN = 1.5
_AVERAGED = 3  # frames on either side, which tell a large fall from heavy noise


class Steps(NamedTuple):
    """Links between frames: the values at their two ends, and their lengths of time."""

    before: np.ndarray
    after: np.ndarray
    lengths: np.ndarray  # NaN for what is no link


def sampled(is_link: np.ndarray) -> np.ndarray:
    """Return some links, by the golden ratio, which keeps in step with no cycle."""
    if len(is_link) <= _SAMPLED_STEPS:
        return np.flatnonzero(is_link)
    places = (np.arange(_SAMPLED_STEPS) * 0.6180339887 % 1 * len(is_link)).astype(int)
    return places[is_link[places]]


def least_falls(steps: Steps, are_consecutive: bool) -> np.ndarray:
    """Return the least fall from the start of each step that is a jump."""
    large, moves = LARGE_SHARE * abs(steps.before), steps.after - steps.before
    rows = sampled(~np.isnan(moves) & (steps.lengths > 0))
    if len(rows) >= _MIN_STEPS:
        extent = np.subtract(*np.quantile(steps.before[rows], [0.99, 0.01]))
        rows = rows[-moves[rows] <= np.maximum(large[rows], _MIN_SHARE_OF_RANGE * extent)]
    if len(rows) < _MIN_STEPS:
        return large
    levels, speeds, spreads = _by_level(Steps(*(a[rows] for a in steps)))
    level = np.maximum(steps.before, steps.after)
    flow = np.interp(level, levels, speeds) * steps.lengths
    noise = np.maximum(np.interp(level, levels, spreads), _FLOW_SHARE * abs(flow))
    noise = np.maximum(noise, 1e-12 * abs(level) + 1e-300) * (1 + _MIN_STEPS / len(rows))
    wildest = np.fmax.reduce((moves - flow) / noise, initial=0)

    if_large = np.fmax(large, _MIN_Z * noise - flow)
    if are_consecutive:
        doubtful = np.flatnonzero((-moves > large) & (-moves <= if_large))
        lasting = doubtful[_lasts(steps, doubtful, flow[doubtful], noise[doubtful])]
        if_large[lasting] = large[lasting]
    return np.fmin(if_large, (max(_MIN_SMALL_Z, _RISE_MARGIN * wildest) * noise - flow).clip(0))


def _by_level(steps: Steps) -> np.ndarray:
    """Return some levels, with the usual speed at each and the spread of the steps about it.

    Jumps from a threshold can fill the bin of their upper ends. Binned by the lower ends, the steps
    at that level are free of them.
    """
    levels, *upper, mostly_fall = _binned(steps, np.maximum(steps.before, steps.after))
    below, *others, _ = _binned(steps, np.minimum(steps.before, steps.after))
    lower = [np.interp(levels, below, values) for values in others]
    length = np.median(steps.lengths)
    is_filled = _MIN_Z * upper[1] - upper[0] * length > 2 * (
        _MIN_Z * lower[1] + abs(lower[0]) * length
    )
    return np.vstack([levels, np.where(is_filled & (mostly_fall > 0), lower, upper)])


def _binned(steps: Steps, level: np.ndarray) -> np.ndarray:
    moves = steps.after - steps.before
    found = []
    for rows in np.array_split(
        np.argsort(level), np.clip(len(level) // _STEPS_A_BIN, 1, _MAX_BINS)
    ):
        speed = np.median(moves[rows] / steps.lengths[rows])
        low, middle, high = np.quantile(moves[rows] - speed * steps.lengths[rows], [0.3, 0.5, 0.9])
        # Jumps lie below, so the spread is read above; rounding can leave either part empty.
        spread = max((high - low) / 1.806, (high - middle) / 1.282)
        fall, rise = np.quantile(moves[rows], [0.2, 0.9])
        found.append((np.median(level[rows]), speed, spread, -fall > 1.5 * max(rise, 0)))
    return np.transpose(found)


def _lasts(steps: Steps, links: np.ndarray, flow: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Tell which steps are the steepest nearby, and leave the series lower for some frames."""
    offsets = np.arange(1 - _AVERAGED, _AVERAGED)
    near = np.clip(links[:, None] + offsets[None], 0, len(steps.before) - 1)
    moves = steps.after[near] - steps.before[near] + 0 * steps.lengths[near]
    shift = (moves - flow[:, None]) @ (1 - abs(offsets) / _AVERAGED)
    return (moves.argmin(axis=1) == _AVERAGED - 1) & (
        -shift * _AVERAGED**0.5 > (_MIN_Z - 1) * noise
    )
