"""Finish censored cycles with copies of longer ones that began alike.

This is Efron's redistribution to the right, given the start. A copy is moved some way towards its
nearest neighbour, since exact repeats would be taken for atoms.
"""

import numpy as np

_BLOCKS = 64  # of censored waits, from the longest down; each is copied from all before it
_CANDIDATES = 200
_ROWS = 2048  # at once
_MAX_HIDDEN_SHARE = 0.05  # of the waits, which outlast every record


def completed(
    origin: np.ndarray, drawn: np.ndarray, start: np.ndarray, waited: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row for each censored wait. The finished rows' `drawn` has their wait first."""
    rng, dim = np.random.default_rng(0), start.shape[1]
    scales = np.where(origin[:, :dim].std(axis=0) > 0, origin[:, :dim].std(axis=0), 1)
    # Each known wait has its start and its row. One longer than all that finished has no row.
    starts, waits, rows = origin[:, :dim] / scales, drawn[:, 0], np.arange(len(drawn))
    longest_first = np.argsort(-waited)
    n_blocks = max(min(_BLOCKS, len(waited)), len(waited) // _ROWS)
    for block in np.array_split(longest_first, n_blocks):
        order = np.argsort(-waits)
        n_longer = np.searchsorted(-waits[order], -waited[block])
        tried = order[(rng.random((len(block), _CANDIDATES)) * n_longer[:, None]).astype(int)]
        own = start[block] / scales
        donor = tried[np.arange(len(block)), _nearest(own, starts[tried])]
        starts = np.vstack([starts, own])
        waits = np.append(waits, np.where(n_longer > 0, waits[donor], np.inf))
        rows = np.append(rows, np.where(n_longer > 0, rows[donor], -1))
    if (share := np.mean(rows < 0)) > max(_MAX_HIDDEN_SHARE, 2 / len(rows)):
        raise ValueError(
            f"about {share:.0%} of the waits outlast every record, so their cycles are unknown; "
            "record for longer, or learn the waits as far as they were seen with fit_dwell"
        )
    copied = rows[len(drawn) :]
    both = _moved(rng, np.column_stack([origin, drawn]), copied[copied >= 0])
    return both[:, : origin.shape[1]], both[:, origin.shape[1] :]


def _nearest(points: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    distances = np.nansum((candidates - points[:, None]) ** 2, axis=2)
    return distances.argmin(axis=1)


def _moved(rng: np.random.Generator, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A column whose values repeat, such as a mode or a count of frames, stays as it is."""
    is_tied = np.array([2 * len(np.unique(column)) < len(column) for column in table.T])
    scaled = table / np.where((spread := np.nan_to_num(table).std(axis=0)) > 0, spread, 1)
    found = []
    for part in np.array_split(rows, len(rows) // _ROWS + 1):
        tried = (part[:, None] + rng.integers(1, len(table), (len(part), _CANDIDATES))) % len(table)
        other = tried[np.arange(len(part)), _nearest(scaled[part], scaled[tried])]
        step = rng.uniform(0, 0.5, (len(part), 1)) * np.nan_to_num(table[other] - table[part])
        found.append(table[part] + np.where(is_tied, 0, step))
    return np.concatenate(found).astype(table.dtype)
