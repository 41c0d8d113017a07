"""What columns of `pre` that do not matter cost `fit`."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

import jaxpdmp as pdmp
from benchmarks.harness import Row

N, SAMPLES = 4000, 5
# The number of columns that matter, and the law given those.
LAWS: dict[str, tuple[int, Callable[..., Any]]] = {
    "a line": (1, lambda a: stats.norm(a / 2, 0.2)),
    "a skewed wave": (1, lambda a: stats.skewnorm(4, np.sin(2 * a), 0.3 * np.exp(a / 4))),
    "a product of two": (2, lambda a, b: stats.norm(a * b, 0.3)),
}


def errors(n_used: int, law: Callable[..., Any], seed: int) -> list[float]:
    """Return the nats lost with just the right columns, among 8, and among 8 correlated ones."""
    rng = np.random.default_rng(seed)
    pre = rng.normal(size=(2 * N, 8))
    true = law(*pre.T[:n_used])
    post = true.rvs(random_state=rng)
    alike = np.column_stack([pre[:, :n_used], 0.7 * (pre[:, n_used:] + pre[:, :1])])
    found = [
        pdmp.fit(x[:N], post[:N]).log_density(x[N:], post[N:])
        for x in (pre[:, :n_used], pre[:, ::-1], alike[:, ::-1])
    ]
    lost = true.logpdf(post)[N:] - np.array(found)
    return lost[:, ~np.isnan(lost).any(axis=0)].mean(axis=1).tolist()


def run() -> Iterator[Row]:
    for name, (n_used, law) in LAWS.items():
        alone, *others = np.mean([errors(n_used, law, seed) for seed in range(SAMPLES)], axis=0)
        for what, lost in zip(("independent", "correlated"), others, strict=True):
            work = f"nats lost, {name}, among 8 {what} columns"
            yield Row(work, f"{lost:.4f}", f"alone {alone:.4f}", f"{lost / alone:.2f}")
