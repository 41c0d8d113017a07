"""What gets compiled: for CUDA, with no call to the host, and not again for new values."""

import dataclasses

import diffrax
import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from tests.reference import KEY, PAPER, N, halving

X, Y, CELL = Grid(0.1, 2.9, 32), Grid(0.0, 1.6, 32), pdmp.models.cell_growth()
ODE = dataclasses.replace(
    pdmp.models.leaky_neuron(), flow=None, vector_field=lambda x, _: 1.5 - x, exit_time=None
)
DOPRI = pdmp.Solver(diffrax.Dopri5())  # whose dense output names no precision
DATA = [z.astype(np.float32) for z in halving()]
PROGRAMS = {
    "auto": lambda *data: pdmp.estimate(*data, X, Y, PAPER).q,
    "window": lambda *data: pdmp.estimate(*data, X, Y, PAPER, method="window").q,
    "online": lambda *data: online.result(online.update(online.init(X, Y, PAPER), *data)).q,
    "interval": lambda *data: pdmp.confidence_interval(*data, X, Y, PAPER).upper,
    "simulate": lambda pre, _: pdmp.simulate(KEY, CELL, pre[0], 2000).pre,
    "ode": lambda pre, _: pdmp.simulate(KEY, ODE, pre[0], 10).pre,
    "long": lambda pre, _: pdmp.simulate(KEY, CELL, pre[0], 200_000).pre,
    "dopri": lambda pre, _: (
        pdmp.simulate(KEY, dataclasses.replace(ODE, solver=DOPRI), pre[0], 10).pre
    ),
    "select": lambda *data: pdmp.select_bandwidth(*data).bandwidth.w1,
    "fit": lambda *data: pdmp.fit(*data).density(X, Y),
    "dwell": lambda *data: pdmp.fit_dwell(*data).hazard(X, Y),
    "study": lambda pre, _: (
        pdmp.monte_carlo(KEY, CELL, pre[0], X, Y, [PAPER], [99], 2, devices=jax.devices()[:1]).q
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.slow_but_in_ci
def test_lowers_for_cuda_at_full_precision_with_no_callback(name):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda"])(*DATA).mlir_module()
    assert "callback" not in "".join(line for line in text.splitlines() if "custom_call" in line)
    if name in ("auto", "window", "online", "interval"):
        assert ("stablehlo.scatter" in text) == (name == "window")
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_new_values_are_not_compiled_again(compilations):
    def work(scale):
        path = pdmp.simulate(KEY, pdmp.models.cell_growth(growth=scale), scale, N + 7)
        grid, bandwidth = Grid(0.0, 3 * scale, 19), PAPER.scaled(scale)
        pdmp.estimate(path.pre, path.post, grid, grid, bandwidth)
        online.result(online.update(online.init(grid, grid, bandwidth), *halving(int(100 * scale))))
        return len(compilations)

    assert 0 < work(0.9) == work(1.7)


@pytest.mark.parametrize("function", [pdmp.estimate, pdmp.confidence_interval])
def test_new_lengths_are_not_compiled_again(function, compilations):
    def work(n):
        pre, post = (z.astype(np.float32) for z in halving(n))
        data = jax.device_put((pre, post, pre > 2, post > 0.5))
        function(*data[:2], Grid(0.0, 3.0, 17), Y, PAPER, forced=data[2], mask=data[3])
        return len(compilations)

    assert 0 < work(4000) == work(1) == work(40_001) == work(300_000)


def test_a_stream_compiles_once_for_long_chunks_and_numbers_them_in_turn(compilations):
    pre, post = (z.astype(np.float32) for z in halving(450_000))
    flags = {"forced": pre > 2.5, "mask": post > 0.5}
    state, counts = pdmp.online.init(Grid(0.0, 3.0, 17), Y, PAPER), []
    for rows in slice(70_000), slice(70_000, 150_000), slice(150_000, None):
        chunk = {name: column[rows] for name, column in flags.items()}
        state = pdmp.online.update(state, pre[rows], post[rows], **chunk)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]
    whole = pdmp.estimate(pre, post, Grid(0.0, 3.0, 17), Y, PAPER, **flags)
    np.testing.assert_allclose(pdmp.online.result(state).h, whole.h, rtol=1e-4)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "function",
    [
        lambda *data: pdmp.surrogate_loss(PAPER, *data, resolution=24),
        lambda *data: jax.grad(pdmp.surrogate_loss)(PAPER, *data, resolution=24),
        lambda *data: pdmp.select_bandwidth(*data, resolution=24),
        lambda *data: pdmp.select_bandwidth(*data, resolution=24, sizes=[50, len(data[0])]),
    ],
)
def test_cross_validation_is_compiled_once_for_all_lengths(function, compilations):
    def work(n):
        function(*jax.device_put([z.astype(np.float32) for z in halving(n)]))
        return len(compilations)

    assert 0 < work(300) == work(101) == work(40_001)
