"""What `jaxpdmp fit` reports, as plain numbers, lists and text."""

from typing import Any

import numpy as np

from jaxpdmp.cli.learned import MIN_TRUSTED_JUMPS, Learned
from jaxpdmp.cli.report import Summary
from jaxpdmp.cli.size_control import RULES, Slope
from jaxpdmp.io import Pairs

_MAX_UNSEEN = 0.01  # the share of waits that may outlast all records, for their mean to be known


def summarize(learned: Learned) -> Summary:
    """A scalar state gives numbers, and a vector lists."""
    pairs, fit, trusted = learned.pairs, learned.fit, learned.trusted
    ratio = pairs.post / pairs.pre if np.all(pairs.pre != 0) else None
    return {
        "files": list(pairs.files),
        "pre": list(pairs.names[0]),
        "post": list(pairs.names[1]),
        "given": list(pairs.given_names),
        "n_pairs": len(pairs),
        "n_lineages": len(np.unique(pairs.family)) if pairs._has_families else None,
        "n_dropped": pairs.n_dropped,
        "dropped": pairs.dropped,
        "mean_pre": pairs.pre.mean(axis=0).tolist(),
        "mean_post": pairs.post.mean(axis=0).tolist(),
        "mean_ratio": None if ratio is None else ratio.mean(axis=0).tolist(),
        "sd_ratio": None if ratio is None else ratio.std(axis=0).tolist(),
        "noise": _noise(pairs),
        "atom": float(fit.atom),
        "converged": bool(fit.converged),
        "problems": fit.problems,
        "found": [_with_flags(line) for line in fit._findings(learned.names)],
        "trusted": {
            "min_effective_jumps": MIN_TRUSTED_JUMPS,
            "share_of_pairs": trusted.share,
            "ranges": [ends.tolist() for ends in trusted.ranges],
        },
        "slope": None if learned.slope is None else _slope(learned.slope),
        "dwell": _dwell(learned),
        "time_unit": pairs.time_unit,
        "notes": [*pairs.notes, *learned.notes],
    }


def _slope(slope: Slope) -> Summary:
    rules = [name for name, value in RULES.items() if slope.lower <= value <= slope.upper]
    return {
        "value": slope.value,
        "lower": slope.lower,
        "upper": slope.upper,
        "n_cycles": len(slope.birth),
        "agrees_with": rules if slope.is_of_cells else None,
    }


def _dwell(learned: Learned) -> Summary | None:
    pairs, waits = learned.pairs, learned.waits
    if waits is None or pairs.dwell is None:
        return None
    starts, dwell = learned.typical_starts, pairs.dwell[pairs.first_of_cycle]
    n_censored = len(pairs.censored)
    medians = waits.quantile(starts, 0.5).tolist()
    return {
        "n_waits": int(waits.n_waits) - n_censored,
        "n_censored": n_censored,
        "mean": _kaplan_meier_mean(dwell[~np.isnan(dwell)], pairs.censored.dwell),
        "starts": starts.tolist(),
        "medians": [None if np.isnan(median) else median for median in medians],
    }


def _kaplan_meier_mean(finished: np.ndarray, censored: np.ndarray) -> float | None:
    times = np.append(finished, censored)
    order = np.argsort(times, kind="stable")
    survival = np.cumprod(1 - (order < len(finished)) / np.arange(len(times), 0, -1))
    if survival[-1] > max(_MAX_UNSEEN, 2 / len(times)):
        return None
    return float(np.diff(times[order], prepend=0) @ np.append(1, survival[:-1]))


def _noise(pairs: Pairs) -> Summary | None:
    """The noise of `pre` also scatters `post` about its line."""
    if pairs.pre_stderr is None or pairs.post_stderr is None:
        return None
    before, after = (np.mean(a**2, axis=0) for a in (pairs.pre_stderr, pairs.post_stderr))
    if np.isnan(before + after).any():
        return None
    x, y = (a - a.mean(axis=0) for a in (pairs.pre, pairs.post))
    slope = np.sum(x * y, axis=0) / np.sum(x**2, axis=0).clip(1e-300)

    def share(noise: np.ndarray, scatter: np.ndarray) -> Any:
        return np.minimum(noise / np.mean(scatter**2, axis=0).clip(1e-300), 1).tolist()

    return {
        "pre": np.sqrt(before).tolist(),
        "post": np.sqrt(after).tolist(),
        "share_of_post": share(after, y),
        "share_given_pre": share(after + slope**2 * before, y - slope * x),
    }


def _with_flags(line: str) -> str:
    """Name the command's flags where a finding names an argument of `fit`."""
    line = line.replace("discrete=True would", "--discrete would")
    return line.replace("discrete=False would", "--no-discrete would")
