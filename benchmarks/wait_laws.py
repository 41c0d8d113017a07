"""Awkward laws of waits, and the band about Kaplan and Meier's curve."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxpdmp as pdmp

# Each draws a wait for each start z, from a generator r.
LAWS: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
    "censored": lambda r, z: r.exponential(1 / z),
    "gamma": lambda r, z: r.gamma(8, z),
    "delayed": lambda r, z: 30 + r.gamma(3, 2 * z),
    "zeros": lambda r, z: r.exponential(z) * (r.random(len(z)) > 0.2),
    "one wild": lambda r, z: np.append(r.exponential(z[1:]), 1e9),
    "two scales": lambda r, z: r.exponential(np.where(r.random(len(z)) < 0.5, 1e-3, 1e3 * z)),
    "heavy tail": lambda r, z: r.pareto(0.7, len(z)),
    "a timeout": lambda r, z: np.minimum(r.exponential(z), 2),
    "two bumps": lambda r, z: r.normal(np.where(r.random(len(z)) < z / 4, 10, 20), 0.5),
    "narrow": lambda r, z: r.normal(10 * z, 0.3),
}


def draw(name: str, n: int, seed: int) -> tuple[np.ndarray, ...]:
    """Return starts, waits and whether each was censored."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(1, 3, n)
    wait, limit = LAWS[name](rng, start), rng.uniform(0, 3, n) if name == "censored" else np.inf
    return start, np.minimum(wait, limit).astype(np.float32), limit < wait


def band_ratio(
    fit: pdmp.DwellFit, start: Any, dwell: Any, censored: Any, max_unknown: float = 0
) -> float:
    """Return the pooled survival's largest distance from the curve, over its 99% band.

    The band is Hall and Wellner's, which without censoring is Kolmogorov's. The latest times may
    lie past the follow-up of some starts, where the survival is NaN. Up to the share `max_unknown`
    of the times may be left out for that.
    """
    order, n = np.lexsort((censored, dwell)), len(dwell)
    at_risk, seen = np.arange(n, 0, -1), ~censored[order]
    curve = np.append(1, np.cumprod(1 - seen / at_risk))
    spread = np.append(0, np.cumsum(seen / (at_risk * np.maximum(at_risk - 1, 1))))
    times = np.quantile(dwell, np.linspace(0, 0.98, 200), method="lower")
    times = np.append(times, times * np.float32(0.999))
    passed = np.searchsorted(dwell[order], times, "right")
    pooled = np.mean(np.asarray(fit.survival(start, times)), axis=0)
    band = 1.628 / n**0.5 * curve[passed] * (1 + n * spread[passed])
    if np.isnan(pooled).mean() > max_unknown:
        raise ValueError(f"the survival is NaN at {np.isnan(pooled).mean():.0%} of the times")
    return float(np.nanmax(np.abs(pooled - curve[passed])[band > 0] / band[band > 0]))
