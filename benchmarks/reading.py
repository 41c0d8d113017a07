"""How long a million rows take to become pairs, beside `pandas.read_csv` on the same file."""

import functools
import pathlib
import tempfile
import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas

from benchmarks.harness import Row
from jaxpdmp import io

ROWS = 1_000_000

# A table, its reader, and the `pre` and `post` that the reader should find.
Case = tuple[pandas.DataFrame, Callable[..., io.Pairs], np.ndarray, np.ndarray]


def lengths(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Lengths at birth and at division, with the few digits that a lab would write."""
    rng = np.random.default_rng(0)
    division = rng.uniform(3.6, 4.4, n)
    birth = np.roll(division, 1) * rng.uniform(0.47, 0.53, n)
    return birth.round(5), division.round(5)


def pairs(n: int) -> Case:
    post, pre = lengths(n)
    read = functools.partial(io.read_pairs, pre="pre", post="post")
    return pandas.DataFrame({"pre": pre, "post": post}), read, pre, post


def cycles(n: int) -> Case:
    birth, division = lengths(n)
    cell, generation = np.divmod(np.arange(n), 50)
    table = pandas.DataFrame({"cell": cell, "gen": generation, "sb": birth, "sd": division})
    read = functools.partial(
        io.read_cycles, birth="sb", division="sd", lineage="cell", generation="gen"
    )
    return table, read, division[generation < 49], birth[generation > 0]


def series(n: int) -> Case:
    cell, frame = np.divmod(np.arange(n), 1000)
    age = frame % 25
    birth = lengths(n)[0][np.arange(n) - age]
    length = (birth * 2 ** ((age + 0.5) / 25)).round(5)
    table = pandas.DataFrame({"cell": cell, "frame": frame, "length": length})
    read = functools.partial(io.read_series, series="length", time="frame", lineage="cell")
    after = np.flatnonzero((age == 0) & (frame > 0))
    return table, read, 2 * birth[after - 1], birth[after]


def measure(case: Case, path: pathlib.Path, repeats: int) -> tuple[float, float, float]:
    """The best time of the reader and of pandas, and the reader's largest error."""
    table, read, pre, post = case
    table.to_csv(path, index=False)
    best = [np.inf, np.inf]
    for _ in range(repeats):  # in turns, so that both meet the same load
        for i, function in enumerate((read, pandas.read_csv)):
            began = time.perf_counter()
            function(path)
            best[i] = min(best[i], time.perf_counter() - began)
    found = read(path)
    return best[0], best[1], max(abs(found.pre - pre).max(), abs(found.post - post).max())


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "table.csv")
        for form in (pairs, cycles, series):
            ours, theirs, error = measure(form(ROWS), path, repeats=25)
            yield Row(
                f"`read_{form.__name__}`, {ROWS:,} rows",
                f"{ours:.3f} s",
                f"`pandas.read_csv` {theirs:.3f} s",
                f"{ours / theirs:.2f}",
                "≤ 2",
                f"{error:.0e}",
            )
            # Upwards, since pandas parses small files on one core and would hide the growth.
            larger, _, error = measure(form(4 * ROWS), path, repeats=5)
            yield Row(
                f"`read_{form.__name__}`, {4 * ROWS:,} rows",
                f"{larger:.3f} s",
                f"{ROWS:,} rows {ours:.3f} s",
                f"{larger / ours:.2f}",
                "about 4",
                f"{error:.0e}",
            )
