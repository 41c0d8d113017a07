"""The compiled cost of the route that accelerators take, from which to estimate their limits."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxpdmp as pdmp
from benchmarks.harness import PAPER, Row


def run() -> Iterator[Row]:
    # XLA counts a loop's body once, so measure one turn of the loop: 4,096 jumps.
    n_jumps, grid = 4096, pdmp.Grid(0.0, 3.0, 256)
    program = jax.jit(lambda *data: pdmp.estimate(*data, grid, grid, PAPER, method="matmul").q)
    cost = program.lower(*np.ones((2, n_jumps), np.float32)).compile().cost_analysis()
    flops, traffic = cost["flops"] / n_jumps, cost["bytes accessed"] / n_jumps
    ours = f"{flops / 1e3:.0f} kflop and {traffic / 1e3:.1f} kB a jump"
    yield Row(
        "compiled cost of the matmul route, 256 × 256", ours, "", f"{flops / traffic:.0f} flop/B"
    )
