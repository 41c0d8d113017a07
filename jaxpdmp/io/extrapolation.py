"""Carry a series from the frames of one cycle to the moment of the jump that begins or ends it.

    x(t) = level + speed × (e^(bt) − 1)/b

This is any flow x′ = a + bx: linear, exponential, or decaying to a level. The table has one b, and
each cycle its own level and speed, by least squares on the frames nearest to the jump. Those are as
many as best predict the last frame from the ones before it, and that error gives the noise.
"""

from typing import NamedTuple

import numpy as np

_WINDOWS = 1, 2, 3, 4, 6, 9, 14, 22, 40  # frames
_MIN_TRIALS, _MAX_TRIALS = 500, 4000  # frames that are predicted, the nearest to the jumps first
_MIN_TRIALS_TO_CHOOSE = 8  # with fewer, two frames are used
_BIAS_WEIGHT = 10  # beside the variance, since noise averages out over jumps and bias does not
_MAX_RESIDUAL = 4.5  # standard deviations, beyond which a frame was badly segmented
_MAX_DROPS = 2  # of such frames, in one window
_MAX_RESTING_SHARE = 0.9  # of the steps; a column that rests in more is a mode, or a count
_MAX_EXPONENT = 30
_ROWS = 2**12  # of windows at once


class Carried(NamedTuple):
    """States at the moments of jumps, with standard errors that are NaN if no frame shows them."""

    states: np.ndarray
    stderr: np.ndarray
    speeds: np.ndarray


class _Windows(NamedTuple):
    """A row for each moment: the values of the frames nearest to it, and their times from it."""

    values: np.ndarray  # NaN where the cycle has no more
    times: np.ndarray


class _Flow(NamedTuple):
    """The curvature b, and a line for the speed at a level, which serves a lone frame."""

    curvature: float
    speed_at_zero: float
    slope: float


def carry(
    states: np.ndarray,
    times: np.ndarray,
    inward: np.ndarray,
    frames: np.ndarray,
    moments: np.ndarray,
) -> Carried:
    """Carry `frames` to their `moments`. `inward` is a frame's neighbour in its cycle, or −1."""
    columns = states.reshape(len(states), -1).T if len(frames) else ()
    inward = np.pad(inward, (0, 1), constant_values=-1)
    with np.errstate(all="ignore"):
        found = [_of_column(x, times, inward, frames, moments) for x in columns]
    shape = (len(frames), *states.shape[1:])
    return Carried(*(np.transpose([own[i] for own in found]).reshape(shape) for i in range(3)))


def _of_column(
    x: np.ndarray, times: np.ndarray, inward: np.ndarray, frames: np.ndarray, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def windows(nearest: np.ndarray, at: np.ndarray, size: int) -> _Windows:
        rows = np.empty((len(nearest), size), inward.dtype, order="F")  # which sums quickly
        for k in range(size):
            rows[:, k], nearest = nearest, inward[nearest]
        return _Windows(np.where(rows < 0, np.nan, x[rows]), times[rows] - at[:, None])

    trials = _trials(x, inward, frames[:: len(frames) // _MAX_TRIALS + 1])
    if not len(trials):
        return x[frames], np.full(len(frames), np.nan), np.zeros(len(frames))
    longest = windows(trials, times[trials], _WINDOWS[-1] + 1)
    steps = np.diff(longest.values)
    if np.mean(steps[~np.isnan(steps)] == 0) > _MAX_RESTING_SHARE:
        return x[frames], np.zeros(len(frames)), np.zeros(len(frames))
    flow, power = _flow(longest), _noise_power(longest)

    def errors(size: int, noise: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the trials, in units of the noise's scale; and their variances."""
        others = _Windows(*(a[:, 1 : size + 1] for a in longest))
        predicted, variance = _predict(others, flow, power, noise)
        scale = abs(predicted + x[trials]) ** power / 2**power
        return (x[trials] - predicted) / scale, 1 + variance / scale**2

    is_checked = ~np.isnan(longest.values[:, 2])  # a lone frame shows the flow's error too
    size, noise = 2, np.nan
    if len(trials) >= _MIN_TRIALS_TO_CHOOSE:
        size = min(_WINDOWS, key=lambda size: _loss(errors(size)[0]))
    for _ in range(2 * is_checked.any()):
        misses, variances = errors(size, np.inf if np.isnan(noise) else noise)
        noise = _spread((misses / np.sqrt(variances))[is_checked])
    parts = [
        _predict(windows(frames[i : i + _ROWS], moments[i : i + _ROWS], size), flow, power, noise)
        for i in range(0, len(frames), _ROWS)
    ]
    carried, variance = np.concatenate(parts, axis=1)
    carried[np.isnan(x[frames])] = np.nan
    return carried, noise * np.sqrt(variance), flow.speed_at_zero + flow.slope * carried


def n_trials(n_jumps: int) -> int:
    """Return from about how many errors the noise of so many jumps is known."""
    return min(max(n_jumps, min(_MIN_TRIALS, 3 * n_jumps)), _MAX_TRIALS)


def _trials(x: np.ndarray, inward: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Return the frames beside the jumps, and as many farther in as it takes to have enough."""
    found = np.zeros(0, int)
    while len(frames := frames[inward[frames] >= 0]) and len(found) < _MIN_TRIALS:
        found = np.append(found, frames[~np.isnan(x[frames] + x[inward[frames]])])
        frames = inward[frames]
    return found


def _flow(windows: _Windows) -> _Flow:
    """Regress the speed on the level: within cycles for the curvature, and across them too."""
    lengths, moves = np.diff(windows.times), np.diff(windows.values)
    is_step = ~np.isnan(moves) & (lengths != 0)
    weights, speeds = np.where(is_step, abs(lengths), 0), np.where(is_step, moves / lengths, 0)
    levels = np.where(is_step, windows.values[:, 1:] - moves / 2, 0)

    def regress(axis: int | None) -> tuple[float, np.ndarray, np.ndarray]:
        total = np.maximum(weights.sum(axis, keepdims=True), 1e-300)
        level, speed = ((a * weights).sum(axis, keepdims=True) / total for a in (levels, speeds))
        squares = np.sum(weights * (levels - level) ** 2)
        is_spread = squares > 1e-20 * np.sum(weights * levels**2)
        products = np.sum(weights * (levels - level) * (speeds - speed))
        return products / squares if is_spread else np.nan, level, speed

    across, level, speed = regress(None)
    across = float(np.nan_to_num(across))
    within = float(np.nan_to_num(regress(1)[0], nan=across))
    # Over a step h, an exponential's chord has the slope (2/h) tanh(bh/2) × its middle.
    half = np.sqrt(np.sum(weights**3) / weights.sum()) / 2 if is_step.any() else 1.0
    curvature = np.arctanh(np.clip(within * half, -0.95, 0.95)) / half
    gain = curvature / within if within else 1.0
    return _Flow(curvature, gain * (speed - across * level).item(), gain * across)


def _noise_power(windows: _Windows) -> int:
    """Return one if the noise grows in proportion to the series, and zero if it does not."""
    values = windows.values
    bends, levels = abs(np.diff(values, 2)), values[:, 1:-1]
    bends, levels = (a[bends > 0] for a in (bends, levels))
    if len(bends) < _MIN_TRIALS_TO_CHOOSE or np.nanmin(values) <= 0:
        return 0
    logs = np.log(levels) - np.log(levels).mean()
    return int(logs @ np.log(bends) > logs @ logs / 2)


def _predict(
    windows: _Windows, flow: _Flow, power: int, noise: float, n_drops: int = _MAX_DROPS
) -> np.ndarray:
    """Return the value at time zero, and its variance in units of the noise's."""
    b, is_used = flow.curvature, ~np.isnan(windows.values)
    exponents = np.clip(b * windows.times, -_MAX_EXPONENT, _MAX_EXPONENT)
    curve = np.where(is_used, np.expm1(exponents) / b if b else windows.times, 0)
    values = np.where(is_used, windows.values, 0)
    n = np.maximum(is_used.sum(axis=1, keepdims=True), 1)
    centre, mean = (a.sum(axis=1, keepdims=True) / n for a in (curve, values))
    offsets, rises = (curve - centre) * is_used, (values - mean) * is_used
    squares = np.sum(offsets**2, axis=1, keepdims=True)
    has_speed = squares > 1e-12 * centre**2
    shares = offsets * np.where(has_speed, 1 / squares, 0)
    own = np.sum(shares * rises, axis=1, keepdims=True)
    usual = (flow.speed_at_zero + flow.slope * mean) / (1 + flow.slope * centre)
    value = mean - np.where(has_speed, own, usual) * centre
    scales = values if power else is_used
    found = np.stack([value[:, 0], np.sum(((1 / n - shares * centre) * scales) ** 2, axis=1)])
    if n_drops and noise < np.inf:
        variances = scales**2 * (1 - 1 / n - shares * offsets)
        misses = np.where(is_used & (n > 3), (rises - own * offsets) ** 2 / variances, 0)
        rows = np.flatnonzero(misses.max(axis=1) > (_MAX_RESIDUAL * noise) ** 2)
        rest = _Windows(*(a[rows] for a in windows))
        rest.values[np.arange(len(rows)), misses[rows].argmax(axis=1)] = np.nan
        found[:, rows] = _predict(rest, flow, power, noise, n_drops - 1)
    return found


def _trimmed(errors: np.ndarray) -> np.ndarray:
    errors = errors[np.isfinite(errors)]
    # Nine in ten normal errors are within 1.645 standard deviations.
    most = _MAX_RESIDUAL / 1.645 * np.quantile(abs(errors), 0.9) if len(errors) else 0
    return errors[abs(errors) <= most]


def _spread(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(kept**2))) if len(kept := _trimmed(errors)) else np.nan


def _loss(errors: np.ndarray) -> float:
    kept = _trimmed(errors)
    return float(np.mean(kept**2) + _BIAS_WEIGHT * kept.mean() ** 2) if len(kept) else np.inf
