"""The first call of every public function, in a new process with no cache."""

import pathlib
import pickle
import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import jaxpdmp as pdmp
from benchmarks.harness import Row, seconds
from benchmarks.starting import python

# The data come from a file, so that nothing is compiled before the call that is timed.
SETUP = """
import dataclasses, pickle, time, warnings, jax, numpy as np, jaxpdmp as pdmp
warnings.simplefilter("ignore")
key, cell, neuron = jax.random.key(0), pdmp.models.cell_growth(), pdmp.models.leaky_neuron
field = lambda v, p: (p["drive"] - v) / p["tau"]
ode = dataclasses.replace(neuron(), flow=None, exit_time=None, vector_field=field)
x, y, h = pdmp.Grid(0.1, 2.9, 64), pdmp.Grid(0.0, 1.6, 64), pdmp.Bandwidth(0.1, 0.125, 0.1, 0.1)
path, spikes = (pdmp.Path(**own) for own in pickle.load(open("paths", "rb")))
pairs, waits = (path.pre, path.post), (path.start, path.dwell, path.forced)
mean = lambda model: pdmp.expectation(key, model, 0.0, lambda p: p.end, 50, 1000, 5.0).mean
"""
EIGHT_COLUMNS = """
rng = np.random.default_rng(0)
pre = rng.normal(size=(10_000, 8))
post = rng.lognormal((pre.sum(axis=1) + np.sin(2 * pre[:, 0])) / 6, 0.2)
"""
# What is timed, and what must come before it.
CALLS = {
    "`calibrate`, a formula for the waits": ("pdmp.calibrate(cell, path, 'sd')", ""),
    "… an integrated rate": ("pdmp.calibrate(neuron(), spikes, ['escape', 'sd'])", ""),
    "… an ODE": ("pdmp.calibrate(ode, spikes, ['escape', 'tau'])", ""),
    "`expectation`": ("mean(neuron())", ""),
    "… its gradient": ("jax.grad(lambda e: mean(neuron(escape=e)))(2.0)", ""),
    "`fit_chain`, with memory": ("pdmp.fit_chain(*waits[:2], *pairs, memory=1)", ""),
    "`fit_dwell`": ("pdmp.fit_dwell(*waits)", ""),
    "`select_bandwidth`": ("pdmp.select_bandwidth(*pairs)", ""),
    "`fit_rate`": ("pdmp.fit_rate(cell, *waits)", ""),
    "`log_likelihood`": ("pdmp.log_likelihood(neuron(), spikes)", ""),
    "`log_likelihood_terms`": ("pdmp.log_likelihood_terms(cell, path)", ""),
    "`fit`": ("pdmp.fit(*pairs)", ""),
    "… its `density`": ("fit.density(x, y)", "fit = pdmp.fit(*pairs)"),
    "… on 10,000 pairs with eight columns": ("pdmp.fit(pre, post)", EIGHT_COLUMNS),
    "`check_fit`": ("pdmp.check_fit(key, fit, *pairs)", "fit = pdmp.fit(*pairs)"),
    "`surrogate_loss`": ("pdmp.surrogate_loss(h, *pairs)", ""),
    "`simulate`": ("pdmp.simulate(key, cell, 1.0, 4000)", ""),
    "… an ODE's path": ("pdmp.simulate(key, ode, 0.0, 4000)", ""),
    "`state_at`": ("pdmp.state_at(cell, path, np.arange(9.0))", ""),
    "`estimate`": ("pdmp.estimate(*pairs, x, y, h)", ""),
    "`estimate_sharded`": ("pdmp.estimate_sharded(*pairs, x, y, h)", ""),
    "`confidence_interval`": ("pdmp.confidence_interval(*pairs, x, y, h)", ""),
    "`online`": ("(o := pdmp.online).result(o.update(o.init(x, y, h), *pairs))", ""),
    "`monte_carlo`": ("pdmp.monte_carlo(key, cell, 1.0, x, y, [h], [1000], 8)", ""),
    "`exact_laws`": ("pdmp.exact_laws(cell, 0.0, 3.0)", ""),
    "`asymptotic_variance`": ("pdmp.asymptotic_variance(5.8, 0.5, h, 4000)", ""),
}


def first_call(folder: str, call: str, before: str) -> float:
    timed = f"began = time.perf_counter()\njax.block_until_ready({call})"
    report = "open('time', 'w').write(str(time.perf_counter() - began))"
    python(folder, "-c", "\n".join([SETUP, before, timed, report]))
    return float(pathlib.Path(folder, "time").read_text())


def run() -> Iterator[Row]:
    starts = (pdmp.models.cell_growth(), 1.0), (pdmp.models.leaky_neuron(), 0.0)
    paths = [pdmp.simulate(jax.random.key(0), *start, 4000) for start in starts]
    known = [{k: v for k, v in vars(path).items() if v is not None} for path in paths]
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "paths").write_bytes(pickle.dumps(jax.tree.map(np.asarray, known)))
        for work, (call, before) in CALLS.items():
            yield Row(work, seconds(first_call(folder, call, before)))
