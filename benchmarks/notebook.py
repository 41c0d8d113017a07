"""The loop of a notebook: a cell run again, a small call repeated, a new length, and a restart."""

import pathlib
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Row, in_new_process, seconds
from benchmarks.starting import python, row

CELL = """
weights = np.array([1.0, 0.5])
model = pdmp.PDMP(
    flow=lambda x, t, p: x * jnp.exp(-p["decay"] * t),
    rate=lambda x, p: 1 + jnp.sum(weights * x**2),
    jump=pdmp.transitions.TruncatedNormal(lambda x, p: x / 2, 0.5),
    params={"decay": 0.3},
)
path = pdmp.simulate(key, model, np.ones(2), 2000)
pdmp.log_likelihood(model, path)
jax.vmap(lambda key: pdmp.simulate(key, model, np.ones(2), 100).end)(jax.random.split(key, 64))
"""
TIMED = """
import time, jax, jax.numpy as jnp, numpy as np, jaxpdmp as pdmp
key = jax.random.key(0)
def timed(code):
    began = time.perf_counter()
    exec(code, globals())
    return time.perf_counter() - began
"""
MODELS = {
    "a ready-made model": "pdmp.models.cell_growth()",
    "one's own": "pdmp.PDMP(flow=lambda x, t, p: x * jnp.exp(-t), "
    "inverse_hazard=lambda x, e, p: e / RATE, jump=lambda k, x, p: x + jax.random.exponential(k))",
}
REPEATED = """
RATE, model = 2.0, {}
call = compile("pdmp.simulate(key, model, 1.0, 10)", "", "exec")
open("time", "w").write(str(np.median([timed(call) for _ in range(500)])))
"""
LENGTHS = """
h, pre = pdmp.Bandwidth(0.1, 0.125, 0.1, 0.1), np.random.default_rng(0).uniform(1, 3, 5000)
post = np.random.default_rng(1).normal(pre / 2, 0.1)
print(*(timed(f"pdmp.{}pre[:{{n}}], post[:{{n}}])") for n in (4000, 5000)))
"""
DEFINITIONS = """
def megabytes():
    return int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0]) // 1024
for n in range(1, 201):
    jump = pdmp.Law(lambda u, x, p: u * x)
    model = pdmp.PDMP(flow=lambda x, t, p: x + n * t, inverse_hazard=lambda x, e, p: e, jump=jump)
    pdmp.simulate(key, model, 1.0, 10)
    if n in (1, 20, 200):
        print(megabytes(), end=" ")
"""
WORK = """
path = pdmp.simulate(jax.random.key(0), pdmp.models.cell_growth(), 1.0, 4000)
pdmp.fit(path.pre, path.post)
pdmp.fit_dwell(path.start, path.dwell, path.forced)
pdmp.select_bandwidth(path.pre, path.post)
"""


def restart(folder: str) -> Row:
    programs = f"import jax, jaxpdmp as pdmp\npdmp.enable_cache(){WORK}", "import jax, optax"
    turns = [tuple(python(folder, "-c", code) for code in programs) for _ in range(4)]
    work = "a restart with `enable_cache`: `simulate`, `fit`, `fit_dwell`, `select_bandwidth`"
    return row(work, turns[1:], "importing JAX and optax", "≤ 5")


def repeated(folder: str, model: str) -> float:
    python(folder, "-c", TIMED + REPEATED.format(model))
    return float(pathlib.Path(folder, "time").read_text())


def run() -> Iterator[Row]:
    first, second = map(float, in_new_process(f"{TIMED}print(*map(timed, [{CELL!r}] * 2))").split())
    yield row("a cell that defines a model, run again", [(second, first)], "first", "≤ 0.1")
    for call in "select_bandwidth(", "surrogate_loss(h, ":
        first, second = map(float, in_new_process(TIMED + LENGTHS.format(call)).split())
        work = f"`{call.partition('(')[0]}`, 5,000 pairs after 4,000"
        yield row(work, [(second, first)], "first", "≤ 0.25")
    with tempfile.TemporaryDirectory() as folder:
        yield restart(folder)
        for name, model in MODELS.items():
            yield Row(f"`simulate` of 10 jumps again, {name}", seconds(repeated(folder, model)))
    sizes = in_new_process(TIMED + DEFINITIONS).split()
    yield Row("the process after 1, 20 and 200 models", f"{', '.join(sizes)} MB")
