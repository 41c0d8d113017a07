"""`fit` beside its peers, all run here: on real data, on thirteen laws, and on a hundred pairs."""

import os
import pathlib
from collections.abc import Iterator

import numpy as np
from scipy import stats

import jaxpdmp as pdmp
from benchmarks import conditional_data, peers
from benchmarks.conditional_data import ours
from benchmarks.harness import Row
from benchmarks.laws import LAWS, ise, ise_on_a_line

SAMPLES = 60  # of a hundred pairs


def real_sets() -> Iterator[Row]:
    if "JAXPDMP_DATA" not in os.environ:
        yield Row("the real sets", "left out: JAXPDMP_DATA is unset")
        return
    leads, folder = [], pathlib.Path(os.environ["JAXPDMP_DATA"], "conditional")
    for name, data in conditional_data.read_sets(folder).items():
        own, theirs = (
            conditional_data.held_out(ours, *data),
            conditional_data.peer_scores(peers.ALL, *data),
        )
        best = max(theirs, key=lambda peer: theirs[peer].mean())
        flow = max(scores.mean() for peer, scores in theirs.items() if peer.startswith("flow"))
        leads.append((own - theirs[best]).mean())
        beside = f"{best} {theirs[best].mean():.3f}; the flow {flow:.3f}"
        lead, error = f"{leads[-1]:+.3f}", f"± {stats.sem(own - theirs[best]):.3f}"
        yield Row(f"held-out nats, {name}", f"{own.mean():.3f}", beside, lead, "≥ -0.03", error)
    yield Row("… the mean", "", "", f"{np.mean(leads):+.3f}", "> 0")


def laws(n: int) -> Iterator[Row]:
    ratios = []
    for name, law in LAWS.items():
        rivals = peers.suited(peers.ALL, *law.sample(np.random.default_rng(0), 10**5))
        errors = {
            k: np.mean([ise(law, n, s, peer) for s in range(3)]) for k, peer in rivals.items()
        }
        own, best = np.mean([ise(law, n, s, ours) for s in range(3)]), min(errors, key=errors.get)
        ratios.append(own / errors[best])
        work = f"ISE × 1000, {name}, N = {n:,}"
        yield Row(work, f"{own:.3g}", f"{best} {errors[best]:.3g}", f"{ratios[-1]:.2g}", "≤ 2")
    yield Row("… the median law", "", "", f"{np.median(ratios):.2g}", "≤ 1")


def a_line() -> Iterator[Row]:
    own, theirs = ise_on_a_line(SAMPLES, ours)
    beside = f"least squares {theirs:.3g}"
    yield Row("ISE × 1000, a line, N = 100", f"{own:.3g}", beside, f"{own / theirs:.2g}", "≤ 2")


def steps() -> Iterator[Row]:
    """A step is a move of the median, within a thousandth of the range, of half the `rise`."""
    trends = {  # in standard deviations of the noise, with that rise and the target
        "false steps, a steep sigmoid": (lambda x: 7 * np.tanh(20 * (x - 0.4)), 1.5, "≤ 5%"),
        "… a wave": (lambda x: 7 * np.sin(16 * x), 1.5, "≤ 5%"),
        "… a narrow peak": (lambda x: 10 * np.exp(-200 * (x - 0.5) ** 2), 1.5, "≤ 5%"),
        "… a fast decay": (lambda x: 40 * np.exp(-15 * x), 1.5, "≤ 5%"),
        "true steps found, of 3 standard deviations": (lambda x: 3 * (x + (x > 0.45)), 3, ""),
        "… of 5": (lambda x: 3 * x + 5 * (x > 0.45), 5, ""),
    }
    for work, (trend, rise, target) in trends.items():
        n_found = 0
        for rng in map(np.random.default_rng, range(SAMPLES)):
            x = rng.random(100)
            medians = pdmp.fit(x, rng.normal(trend(x))).quantile(np.linspace(0.1, 0.9, 801), 0.5)
            n_found += np.abs(np.diff(medians)).max() > rise / 2
        yield Row(f"{work}, N = 100", f"{n_found} of {SAMPLES}", "", "", target)


def run() -> Iterator[Row]:
    for part in real_sets(), a_line(), steps(), laws(2_000), laws(10_000):
        yield from part
