"""Ensembles read at given times by `snapshots`, beside Gillespie's direct method in Numba."""

from collections.abc import Iterator

import numba
import numpy as np

import jaxpdmp as pdmp
from benchmarks.harness import Row, means_agree, over_keys, race, versus
from benchmarks.reactions import CHANGES, DOSED, IMMIGRATION, N_PATHS, NETWORK, TIMES, propensities

_propensities = numba.njit(fastmath=True)(propensities)


@numba.njit(fastmath=True, parallel=True)
def immigration_and_death(n_paths, times):
    states = np.empty((n_paths, len(times)), np.int64)
    for path in numba.prange(n_paths):
        count, now, row = 0, 0.0, 0
        while row < len(times):
            total = 100.0 + 0.1 * count
            now -= np.log(1 - np.random.random()) / total
            while row < len(times) and times[row] < now:
                states[path, row] = count
                row += 1
            count += 1 if np.random.random() * total < 100.0 else -1
    return states


@numba.njit(fastmath=True, parallel=True)
def network(n_paths, times):
    states = np.empty((n_paths, len(times), 5), np.int64)
    for path in numba.prange(n_paths):
        x, now, row = np.zeros(5, np.int64), 0.0, 0
        while row < len(times):
            rates = _propensities(x)
            total = sum(rates)
            now -= np.log(1 - np.random.random()) / total
            while row < len(times) and times[row] < now:
                states[path, row] = x
                row += 1
            left, kind = np.random.random() * total - rates[0], 0
            while left > 0 and kind < 9:
                kind += 1
                left -= rates[kind]
            for axis in range(5):
                x[axis] += CHANGES[kind, axis]
    return states


@numba.njit(fastmath=True, parallel=True)
def dosed(n_paths, times):
    states = np.empty((n_paths, len(times)))
    for path in numba.prange(n_paths):
        x, now, due, row = 0.0, 0.0, 8.0, 0
        while row < len(times):
            then = min(now - np.log(1 - np.random.random()) / 20, due)
            while row < len(times) and times[row] < then:
                states[path, row] = x * np.exp(-0.1 * (times[row] - now))
                row += 1
            x, now = x * np.exp(-0.1 * (then - now)), then
            if now == due:
                x, due = x + 5, due + 8
            else:
                x -= 0.1 * np.log(1 - np.random.random())
    return states


WORK = {
    "immigration and death, 7,000 jumps a path": (IMMIGRATION, 0, immigration_and_death),
    "ten reactions": (NETWORK, np.zeros(5, int), network),
    "decay, bursts and doses, 800 jumps a path": (DOSED, 0.0, dosed),
}


def beside_numba(work, model, x0, peer) -> Row:
    ours = over_keys(lambda key: pdmp.snapshots(key, model, x0, TIMES).states, N_PATHS)
    timings = race(ours, lambda: peer(N_PATHS, TIMES), repeats=5)
    error = means_agree(ours()[:, 5:], peer(N_PATHS, TIMES)[:, 5:])
    return versus(work, timings[0], "Numba", timings[1].steady, "≤ 0.4", error)


def run() -> Iterator[Row]:
    for work, job in WORK.items():
        yield beside_numba(work, *job)
