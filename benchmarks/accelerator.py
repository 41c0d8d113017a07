"""What XLA would launch and reserve on an A100. Run it by `make bench-gpu-compile`."""

from benchmarks.gpu_compile import compile_for_gpu, cost  # isort: skip

import jax
import numpy as np

import jaxpdmp as pdmp
from benchmarks.harness import PAPER
from benchmarks.reactions import DOSED, IMMIGRATION, N_PATHS, NETWORK, TIMES
from jaxpdmp.simulation.running.driver import _STRIDE

CELL, NEURON, KEY = pdmp.models.cell_growth(), pdmp.models.leaky_neuron(), jax.random.key(0)
N_JUMPS = 1023  # with the wait that a horizon cuts, one block


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, "float32")


def grids(size: int) -> tuple[pdmp.Grid, pdmp.Grid]:
    return pdmp.Grid(0.1, 2.9, size), pdmp.Grid(0.0, 1.6, size)


def estimate(x, y):
    return lambda *data: pdmp.estimate(*data, x, y, PAPER), floats(10**6), floats(10**6)


def sweep():
    def one(width, *data):
        return pdmp.estimate(*data, *grids(64), pdmp.Bandwidth(width, 0.125, width, 0.1)).q

    data = floats(1000, 10_000)
    return jax.vmap(jax.vmap(one, (0, None, None)), (None, 0, 0)), floats(8), data, data


def batch(model, x0, shape=(1024, N_JUMPS), **options):
    keys = jax.random.split(KEY, shape[0])
    return jax.vmap(lambda key: pdmp.simulate(key, model, x0, shape[1], **options)), keys


def ensemble(model, x0):
    keys = jax.random.split(KEY, N_PATHS)
    return jax.vmap(lambda key: pdmp.snapshots(key, model, x0, TIMES)), keys


# Each job's function and arguments, and the number of jumps by which its counts are divided.
JOBS = {
    "`estimate`, 10⁶ jumps on 256 × 256": (estimate(*grids(256)), 1),
    "… at 2 × 2 points": (estimate([1.0, 2.0], [0.5, 1.0]), 1),
    "a sweep of 1,000 paths and 8 bandwidths": (sweep(), 1),
    "`vmap` of `select_bandwidth`, 100 paths": (
        (jax.vmap(pdmp.select_bandwidth), floats(100, 10_000), floats(100, 10_000)),
        1,
    ),
    "one cell path of 20,000 jumps": ((lambda k: pdmp.simulate(k, CELL, 1.0, 20_000), KEY), 1),
    "a batch of cells, a jump": (batch(CELL, 1.0), N_JUMPS),
    "… with a horizon": (batch(CELL, 1.0, horizon=500.0), N_JUMPS),
    "a batch by event detection, a jump": (batch(NEURON, 0.0), N_JUMPS),
    # The loop over strides is of unknown length, and so counts once.
    "snapshots of immigration and death, a jump": (ensemble(IMMIGRATION, 0), _STRIDE),
    "… of ten reactions": (ensemble(NETWORK, np.zeros(5, int)), _STRIDE),
    "… of decay, bursts and doses": (ensemble(DOSED, 0.0), _STRIDE),
}
LARGE = 5000, 30_000
NATIVE_JOBS = {
    "native: 5,000 cells of 30,000 jumps": (batch(CELL, 1.0, LARGE), 1),
    "native: the same of neurons, by event detection": (batch(NEURON, 0.0, LARGE), 1),
    "native: snapshots of ten reactions": (ensemble(NETWORK, np.zeros(5, int)), 1),
    "native: snapshots of decay, bursts and doses": (ensemble(DOSED, 0.0), 1),
}


def main() -> None:
    print(f"As compiled for an A100 by JAX {jax.__version__}; nothing was run.\n")
    print("| Work | Kernels | Loops of unknown length | Temporary memory |\n|---|---|---|---|")
    for backend, jobs in ("native", NATIVE_JOBS), ("xla", JOBS):
        for work, (job, each) in jobs.items():
            with pdmp.use_backend(backend):
                kernels, loops, megabytes = cost(compile_for_gpu(*job))
            counts = f"{kernels / each:.4g} | {loops / each:.2g}"
            print(f"| {work} | {counts} | {megabytes} MB |", flush=True)


if __name__ == "__main__":
    main()
