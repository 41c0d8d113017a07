"""How often `compare` rejects: where two samples share q, and where they do not."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier

import jaxpdmp as pdmp
from benchmarks.harness import Row, share

TRIALS, N = 2 * int(os.environ.get("JAXPDMP_FITS", 100)), 1000
Draw = Callable[[np.random.Generator, bool], Any]  # a sample, given whether it is the second


def shifted_pre(rng: np.random.Generator, is_second: bool) -> Any:
    """A wavy, skewed law, seen from other states."""
    pre = rng.gamma(4 + 3 * is_second, 0.4, N)
    return pre, pre / 2 + 0.2 * np.sin(3 * pre) + 0.05 * (1 + pre) * rng.gamma(2, 1, N)


def shifted_in_two_columns(rng: np.random.Generator, is_second: bool) -> Any:
    pre = rng.normal(0.7 * is_second, 1, (N, 2))
    return pre, np.sin(pre[:, 0]) * pre[:, 1] + rng.normal(0, 0.5, N)


def lineages(n_lineages: int, shift: float = 0) -> Draw:
    """Each lineage is a chain of cells with its own septum."""

    def draw(rng: np.random.Generator, is_second: bool) -> Any:
        septum, size, rows = rng.normal(0.5 + shift * is_second, 0.015, n_lineages), 2.0, []
        for _ in range(N // n_lineages):
            pre = size + rng.normal(2, 0.25, n_lineages)
            size = pre * rng.normal(septum, 0.03)
            rows.append((pre, size, np.arange(n_lineages)))
        pre, post, lineage = np.transpose(rows, (1, 2, 0)).reshape(3, -1)
        return pdmp.io.Pairs.from_arrays(pre, post, lineage=lineage)

    return draw


def changed(noise: Callable[[np.random.Generator, np.ndarray], np.ndarray]) -> Draw:
    def draw(rng: np.random.Generator, is_second: bool) -> Any:
        pre = rng.normal(4, 0.4, N)
        return pre, pre / 2 + 0.1 * (noise(rng, pre) if is_second else rng.normal(size=N))

    return draw


NULLS = {
    "one law": changed(lambda rng, x: rng.normal(size=N)),
    "the laws of `pre` differ": shifted_pre,
    "they differ in two columns": shifted_in_two_columns,
    "ten unlike lineages each": lineages(10),
}
ALTERNATIVES = {
    "a shift of 0.15 sd": changed(lambda rng, x: rng.normal(0.15, 1, N)),
    "a spread 12% wider": changed(lambda rng, x: rng.normal(0, 1.12, N)),
    "a shift of 0.7 sd from the top tenth of `pre`": changed(
        lambda rng, x: rng.normal(0.7 * (x > 4.5), 1)
    ),
    "a skewness of 0.6": changed(lambda rng, x: (rng.gamma(11, 1, N) - 11) / 11**0.5),
}


def by_classifier(rng: np.random.Generator, first: Any, second: Any) -> float:
    """Lopez-Paz and Oquab's test, on held-out scores: do boosted trees tell the samples apart?"""
    rows = np.vstack([np.column_stack(sample) for sample in (first, second)])
    design = np.column_stack([np.ones(len(rows)), rows[:, :-1]])
    rows[:, -1] -= design @ np.linalg.lstsq(design, rows[:, -1])[0]
    labels, is_held = np.repeat([0, 1], N), rng.random(2 * N) < 0.5
    trees = HistGradientBoostingClassifier(max_depth=3, max_iter=30, min_samples_leaf=40)
    scores = trees.fit(rows[~is_held], labels[~is_held]).decision_function(rows[is_held])
    groups = (scores[labels[is_held] == k] for k in (1, 0))
    return stats.mannwhitneyu(*groups, alternative="greater").pvalue


def rejections(work: str, draw: Draw, n_trials: int) -> Row:
    p_values = []
    for seed in range(n_trials):
        rng = np.random.default_rng(seed)
        samples = draw(rng, False), draw(rng, True)
        columns = [(s.pre, s.post) if isinstance(s, pdmp.io.Pairs) else s for s in samples]
        ours = pdmp.compare(jax.random.key(seed), *samples).p_value
        p_values.append((ours, by_classifier(rng, *columns)))
    ours, theirs = np.transpose(p_values) <= 0.05
    return Row(work, share(ours), f"classifier {share(theirs)}")


def run() -> Iterator[Row]:
    for name, draw in NULLS.items():
        yield rejections(f"`compare` rejects at 5%, {name}", draw, TRIALS)
    for name, draw in ALTERNATIVES.items():
        yield rejections(f"… {name}", draw, TRIALS // 2)
