"""The states at which the command tabulates what it learned."""

from typing import Any

import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.density.structure import Structure
from jaxpdmp.stats import ties

ALONG = 101
# Points on each continuous axis, by their number: of a state, and of an outcome.
_OF_STATES = (ALONG, 7, 3, 3, 2)
_OF_OUTCOMES = (201, 31, 15, 8, 3)
# Beyond these, observed ones serve in place of a lattice, which bounds a table to two million rows.
_MAX_STATES = 256
_MAX_OUTCOMES = 8192


def of_fit(pre: np.ndarray, post: np.ndarray, fit: pdmp.Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y. A discrete column takes the values that it was seen to."""
    x = _lattice(pre, structure_of(fit).is_mode, _OF_STATES, 0, _MAX_STATES)
    return x, of_landings(post, fit)


def along_pre(pre: np.ndarray, fit: pdmp.Fit) -> np.ndarray:
    """Return the values of a scalar `pre`, whatever other columns the fit is given."""
    return _lattice(pre, structure_of(fit).is_mode[:1], _OF_STATES, 0, _MAX_STATES)


def of_landings(post: np.ndarray, fit: pdmp.Fit) -> np.ndarray:
    return _lattice(post, structure_of(fit).is_discrete, _OF_OUTCOMES, 0.15, _MAX_OUTCOMES)


def structure_of(fit: pdmp.Fit) -> Structure:
    law = fit._jump.interior
    return law.structure


def of_times(dwell: Any) -> np.ndarray:
    return np.linspace(0.0, np.nanquantile(dwell, 0.999), 201)


def of_starts(start: Any) -> np.ndarray:
    """Return the states from which waits are tabulated."""
    start = start[np.isfinite(start.reshape(len(start), -1)).all(axis=1)]
    is_mode = [len(np.unique(column)) <= 3 for column in start.reshape(len(start), -1).T]
    return _lattice(start, is_mode, _OF_STATES, 0, _MAX_STATES)


def _lattice(
    states: np.ndarray, is_discrete: Any, sizes: tuple[int, ...], margin: float, most: int
) -> np.ndarray:
    columns = states.reshape(len(states), -1).T
    size = sizes[np.clip(len(columns) - sum(is_discrete), 1, len(sizes)) - 1]
    axes = [
        _levels(column, size * (margin > 0)) if flag else _span(column, size, margin)
        for column, flag in zip(columns, is_discrete, strict=True)
    ]
    if np.prod([len(axis) for axis in axes], dtype=float) > 4 * most:
        return np.unique(states[:: len(states) // most + 1], axis=0)
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, *states.shape[1:])


def _levels(column: np.ndarray, size: int) -> np.ndarray:
    """Return the values seen, with those between them if they are whole and some `size` at most."""
    seen = ties.distinct(column)[0]
    is_count = len(seen) > ties.MAX_LEVELS and ties.is_whole(seen) and np.diff(seen).min() == 1
    return np.arange(seen[0], seen[-1] + 1) if is_count and np.ptp(seen) < 4 * size else seen


def _span(column: np.ndarray, size: int, margin: float) -> np.ndarray:
    """Span the data, but not their few outliers."""
    low, high = np.quantile(column, [0.005, 0.995])
    pad = margin * (high - low) if high > low else 0.5
    return np.linspace(low - pad, high + pad, size)
