"""Films of processes whose jumps are known, and a reader of the frames as they were recorded."""

import functools
from typing import NamedTuple

import numpy as np
import pandas

from jaxpdmp.io import read_cycles, read_series

read_frames = functools.partial(read_series, extrapolate=False)
FLOWS = {
    "exponential": lambda x, t: x * 2.0**t,
    "linear": lambda x, t: x + 2 * t,
    "saturating": lambda x, t: 5 + (x - 5) * 3.0**-t,
}


class Filmed(NamedTuple):
    table: pandas.DataFrame
    pre: np.ndarray
    times: np.ndarray


def filmed(flow, frames=11, noise=0.0, spread=0.0, is_uneven=False, n=1500, seed=0):
    """One lineage that grows from about 2 to about 4 and halves, with `frames` in a mean cycle."""
    rng, carry, births, ends = np.random.default_rng(seed), FLOWS[flow], [2.0], []
    grid = np.linspace(0, 4, 4001)
    for _ in range(n):
        ends.append(np.interp(rng.normal(4, 0.2), carry(births[-1], grid), grid))
        births.append(carry(births[-1], ends[-1]) * rng.normal(0.5, spread))
    births, times = np.array(births), np.append(0, np.cumsum(ends))
    steps = rng.uniform(*((0.4, 1.6) if is_uneven else (1, 1)), 2 * n * frames) / frames
    at = np.cumsum(steps)
    at = at[at < times[-1]]
    cycle = times.searchsorted(at) - 1
    x = carry(births[cycle], at - times[cycle]) * (1 + noise * rng.normal(size=len(at)))
    table = pandas.DataFrame({"t": at, "x": x, "flag": np.diff(cycle, prepend=0)})
    return Filmed(table, carry(births[:-1], np.array(ends))[:-1], times[1:-1])


def colony(end, seed=0):
    """Cells that grow as e^t and halve at the rate size², from one mother to the time `end`."""
    rng, cells, todo = np.random.default_rng(seed), [], [(0, 0.0, 1.0)]
    while todo:
        mother, born, size = todo.pop()
        final = np.sqrt(size**2 + 2 * rng.exponential())
        divided = born + np.log(final / size)
        cells.append((len(cells) + 1, mother, size, born, final, divided))
        todo += [(len(cells), divided, final / 2)] * 2 * int(divided < end)
    table = pandas.DataFrame(cells, columns=["id", "parent", "sb", "born", "sd", "divided"])
    table.loc[table.divided >= end, ["sd", "divided"]] = np.nan
    return table


def read_colony(table):
    names = {"birth_time": "born", "division_time": "divided", "id": "id", "parent": "parent"}
    return read_cycles(table, birth="sb", division="sd", **names)
