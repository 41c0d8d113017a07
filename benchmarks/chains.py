"""How close `fit_chain` comes to real cells, and what memory adds."""

import os
import pathlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxpdmp as pdmp
from benchmarks.harness import Row
from benchmarks.real_data import read_sets

NAMES = "birth size", "division size", "wait"
# The pixel or the frame to which a column is rounded. Its quartiles can move only by whole steps.
STEPS = {"Taheri-Araghi": (0.065, 0.065, 2), "Si": (0, 0, 2), "Tanouchi": (0, 0, 1)}


def features(columns: list[np.ndarray], follows: np.ndarray) -> np.ndarray:
    """Return each column's interquartile range, and its mother–daughter rank correlation."""
    links = [stats.spearmanr(a[:-1][follows], a[1:][follows])[0] for a in columns]
    return np.array([[stats.iqr(a) for a in columns], links])


def twin(name: str, pairs: pdmp.io.Pairs) -> Iterator[Row]:
    known = np.flatnonzero(np.isfinite(pairs.start + pairs.dwell))
    columns = [a[known] for a in (pairs.start, pairs.pre, pairs.dwell)]
    follows = (np.diff(known) == 1) & (pairs.post[known[:-1]] == columns[0][1:])
    real, rng = features(columns, follows), np.random.default_rng(0)
    spread = [
        a + step * (rng.random(len(a)) - 0.5) for a, step in zip(columns, STEPS[name], strict=True)
    ]
    unrounded = features(spread, follows)[0]
    for memory in 0, 1:
        chain = pdmp.fit_chain(*cycles(pairs), memory=memory)
        path = jax.device_get(chain.simulate(jax.random.key(0), 50_000))
        found = features([path.start, path.pre, path.dwell], np.ones(49_999, bool))
        for i, what in enumerate(NAMES):
            work, ratio = f"{name}, memory {memory}, {what}", f"{found[0, i] / real[0, i]:.2f}"
            note = f"{found[0, i] / unrounded[i]:.2f} with rounding undone"
            yield Row(
                f"{work}: IQR", f"{found[0, i]:.3g}", f"{real[0, i]:.3g}", ratio, "± 10%", note
            )
            yield Row("… rank correlation", f"{found[1, i]:.3f}", f"{real[1, i]:.3f}", "", "± 0.06")


def cycles(pairs: pdmp.io.Pairs) -> tuple[Any, ...]:
    return pairs.start, pairs.dwell, pairs.pre, pairs.post, pairs.lineage


def held_out(name: str, pairs: pdmp.io.Pairs) -> Row:
    """Learn from two lineages in three, and score the others' cycles that both chains can."""
    is_held = np.unique(pairs.lineage, return_inverse=True)[1] % 3 == 2
    chains = (pdmp.fit_chain(*cycles(pairs), memory=memory, mask=~is_held) for memory in (0, 1))
    logs = np.array([chain.log_density(*cycles(pairs)) for chain in chains])[:, is_held]
    plain, remembering = logs[:, ~np.isnan(logs).any(axis=0)]
    gain = f"gain {np.mean(remembering - plain):.3f} ± {stats.sem(remembering - plain):.3f}"
    return Row(
        f"{name}: held-out log-likelihood a cycle, memory 1",
        f"{remembering.mean():.3f}",
        f"memory 0: {plain.mean():.3f}",
        error=f"{gain}, on {len(plain):,} of {is_held.sum():,} cycles",
    )


def run() -> Iterator[Row]:
    if "JAXPDMP_DATA" not in os.environ:
        yield Row("twins of real cells", "skipped: JAXPDMP_DATA is unset")
        return
    for name, pairs in read_sets(pathlib.Path(os.environ["JAXPDMP_DATA"])).items():
        yield from twin(name, pairs)
        yield held_out(name, pairs)
