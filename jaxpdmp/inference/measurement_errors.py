"""The errors of recorded cycles, as a normal law of the true values given those recorded.

A state has its noise. In a film, a jump also lies anywhere between two frames, which moves both of
its sides along the flow, and the waits on both sides. What a term is conditioned on is shrunk
towards the mean of its column, as in regression calibration.
"""

from typing import NamedTuple

import numpy as np

from jaxpdmp.inference.noise_in_tables import noise_in_table
from jaxpdmp.inference.quadrature_over_errors import Errors, TrueValues
from jaxpdmp.io.extrapolation import n_trials
from jaxpdmp.io.pairs import Pairs

_MIN_RELIABILITY = 0.05  # the least share of a column's variance that is taken as true
_MIN_ERROR = 1e-3  # of a column's spread; less is rounding


class Side(NamedTuple):
    """Recorded states, (N, d), with their standard errors and their speeds along the flow."""

    values: np.ndarray
    stderr: np.ndarray
    speeds: np.ndarray


class Noise(NamedTuple):
    """That of some pairs. The starts and the waits go on with those that are censored."""

    start: Side
    pre: Side
    post: Side
    dwell: np.ndarray
    delays: np.ndarray  # to the next frame, from a wait's start and from its end
    doubt: np.ndarray  # the relative error of each axis's variance

    def lessened(self) -> "Noise":
        """Return the noise one standard error lower."""
        a, b, c = (a._replace(stderr=a.stderr * np.sqrt(1 - self.doubt)) for a in self[:3])
        return self._replace(start=a, pre=b, post=c)


def noise_of(pairs: Pairs) -> Noise | None:
    """Return what the pairs give or show, or None if they are exact."""
    n, waits = len(pairs), pairs.censored

    def known(values: np.ndarray | None, *later: np.ndarray) -> np.ndarray:
        values = np.concatenate([0 * pairs.pre if values is None else values, *later])
        return np.nan_to_num(values.reshape(len(values), -1))

    pre, post, start = known(pairs.pre), known(pairs.post), known(pairs.start, waits.start)
    dwell = np.append(np.full(n, np.nan) if pairs.dwell is None else pairs.dwell, waits.dwell)
    is_timed = np.zeros(n, bool) if pairs.start is None or pairs.dwell is None else pairs._is_timed
    dwell[:n][~is_timed] = np.nan
    is_filmed = pairs._speeds is not None
    if pairs.pre_stderr is None:
        found = noise_in_table(*(a[:n][is_timed] for a in (start, dwell, pre, post)))
        errors = [np.sqrt(found.variance) * abs(a) ** found.is_relative for a in (start, pre, post)]
        doubt = found.doubt
    else:
        errors = [start, known(pairs.pre_stderr), known(pairs.post_stderr)]
        if not is_filmed:  # a start was measured as the landings like it were
            order = np.argsort(post, axis=0)
            alike = (np.take_along_axis(a, order, 0).T for a in (post, errors[2]))
            errors[0] = np.transpose([*map(np.interp, start.T, *alike)])
        else:
            errors[0] = known(pairs._start_stderr, waits._stderr)
        doubt = np.full(pre.shape[1], is_filmed * min((2 / n_trials(n)) ** 0.5, 1))
    speeds, delays = [0 * start, 0 * pre, 0 * post], np.zeros((len(start), 2))
    if pairs._speeds is not None and pairs._delays is not None:
        first, *others = pairs._speeds.swapaxes(0, 1)
        speeds = [known(first, waits._speed), *map(known, others)]
        delays = np.nan_to_num(np.concatenate([pairs._delays, np.outer(waits._delay, [1, 0])]))
    is_noisy = np.mean(errors[1] + errors[2], axis=0) > _MIN_ERROR * pre.std(axis=0)
    if not is_noisy.any() and not is_filmed:
        return None
    sides = zip((start, pre, post), errors, speeds, strict=True)
    a, b, c = (Side(values, error * is_noisy, speed) for values, error, speed in sides)
    return Noise(a, b, c, dwell, delays, doubt)


def errors_of(noise: Noise, dtype: np.dtype) -> Errors:
    """Return a row for each pair, and then one for each censored wait."""
    n, is_timed = len(noise.pre.values), ~np.isnan(noise.dwell)
    is_relative = _is_relative(noise, is_timed)
    start, pre, post = (_in_logs(side, is_relative) for side in noise[:3])
    early, late = noise.delays.T / 3**0.5  # the standard deviations of the two moments

    both = Side(*map(np.hstack, zip(pre, post, strict=True)))
    shifts = (both.speeds * late[:n, None])[:, None]
    is_log, is_any = np.tile(is_relative, 2), np.ones(n, bool)
    landing = _true_values(both.values, both.stderr, shifts, len(is_relative), is_log, is_any)
    rows = np.minimum(np.arange(len(is_timed)), n - 1)
    landing = TrueValues(*(a[rows] for a in landing))

    values, stderr = (
        np.column_stack([start.values, noise.dwell]),
        np.pad(start.stderr, [(0, 0), (0, 1)]),
    )
    shifts = np.zeros((len(values), 2, values.shape[1]))
    shifts[:, 0] = np.pad(start.speeds, [(0, 0), (0, 1)], constant_values=-1) * early[:, None]
    shifts[:, 1, -1] = late
    is_log = np.append(is_relative, False)
    wait = _true_values(values, stderr, shifts, len(is_relative), is_log, is_timed)

    def cast(found: TrueValues) -> TrueValues:
        return TrueValues(*(a if a.dtype == bool else a.astype(dtype) for a in found))

    entry = noise.delays[:, 0].astype(dtype) if noise.delays.any() else None
    return Errors(cast(wait) if is_timed.any() else None, cast(landing), entry)


def _is_relative(noise: Noise, is_timed: np.ndarray) -> np.ndarray:
    """Tell the axes whose states are positive, and whose noise grows with them."""
    found = []
    for j, starts in enumerate(noise.start.values[is_timed].T):
        values, stderr = np.array([[a.values[:, j], a.stderr[:, j]] for a in noise[1:3]]).swapaxes(
            0, 1
        )
        if min(values.min(), starts.min(initial=1)) <= 0 or stderr.min() <= 0:
            found.append(False)
            continue
        x, y = (np.log(a) - np.log(a).mean(axis=1, keepdims=True) for a in (values, stderr))
        found.append(np.sum(x * y) > np.sum(x * x) / 2)
    return np.array(found)


def _in_logs(side: Side, is_log: np.ndarray) -> Side:
    scale = np.where(is_log & (side.values > 0), side.values, 1)
    return Side(
        np.where(is_log, np.log(scale), side.values), side.stderr / scale, side.speeds / scale
    )


def _true_values(
    values: np.ndarray,
    stderr: np.ndarray,
    shifts: np.ndarray,
    n_given: int,
    is_log: np.ndarray,
    is_used: np.ndarray,
) -> TrueValues:
    """Condition on the first columns. Besides its noise, a row has some independent `shifts`."""
    values, given = np.nan_to_num(values), slice(n_given)
    sample = values[is_used] if is_used.any() else values
    scales = np.where(sample.std(axis=0) > 0, sample.std(axis=0), 1)
    offsets = (values - sample.mean(axis=0)) / scales
    covariance = np.einsum("nki,nkj->nij", shifts, shifts) + stderr[:, None] ** 2 * np.eye(
        len(scales)
    )
    covariance /= np.outer(scales, scales)
    is_moved = covariance.any(axis=(0, 1))
    weights = is_used / max(is_used.sum(), 1)
    true = offsets.T * weights @ offsets - np.tensordot(weights, covariance, 1)
    sizes, axes = np.linalg.eigh(true[given, given])
    prior = axes * np.maximum(sizes, _MIN_RELIABILITY * is_moved[given] @ axes**2 + 1e-9) @ axes.T

    gains = np.linalg.solve(prior + covariance[:, given, given], covariance[:, given])
    centre = values - np.einsum("ni,nij->nj", offsets[:, given], gains) * scales
    sizes, axes = np.linalg.eigh(covariance - covariance[:, :, given] @ gains)
    roots = axes * np.sqrt(sizes.clip(0))[:, None]
    # A density is steep across the regression line, so the nodes must be close in that direction.
    slopes = np.linalg.solve(prior, true[given, n_given:]).T
    across = np.hstack([-slopes, np.eye(len(slopes))])
    roots = roots @ np.linalg.svd(across @ roots)[2].swapaxes(1, 2) * (scales * is_moved)[:, None]
    n_steep = max(is_moved[n_given:].sum(), 1)
    is_positive = np.broadcast_to(~is_log & (sample >= 0).all(axis=0), values.shape)
    recorded = np.where(is_log, values, 0)[:, n_given:].sum(axis=1)
    steep, flat = np.split(roots, [n_steep], axis=2)
    return TrueValues(
        centre, steep, flat, np.broadcast_to(is_log, values.shape), is_positive, recorded
    )
