"""Blocks run side by side give the path of the plain loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp.simulation.running import parallel_in_time
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.simulate import _run_path
from jaxpdmp.simulation.stepping.blocks import BLOCK
from jaxpdmp.simulation.stepping.path_state import begin

KEY, SEGMENTS = jax.random.key(3), 8
N = 20 * BLOCK + 77  # seven segments of three blocks, the last of which is cut short

# y = memory × x + noise. A second axis counts the rare large noises, and so never forgets.
DRIFT = pdmp.PDMP(
    flow=lambda x, t, p: x,
    inverse_hazard=lambda x, e, p: e / (1 + p["haste"] * x[0] ** 2),
    jump=pdmp.Law(
        lambda z, x, p: jnp.array(
            [p["memory"] * x[0] + z[0], x[1] + jnp.where(z[1] > p["rare"], 1, 0)]
        ),
        noise=jax.random.normal,
    ),
    boundary=lambda x, p: p["boundary"] - x[0],
    exit_time=lambda x, p: jnp.inf,
    stop=lambda post, kind, p: post[0] < p["floor"],
)
START = jnp.zeros(2)


def drift(**changes):
    usual = {"memory": 0.5, "haste": 0.1, "rare": np.inf, "boundary": 99.0, "floor": -99.0}
    return dataclasses.replace(DRIFT, params=usual | changes)


def both(model, x0, n=N, horizon=None):
    return [_run_path(KEY, model, x0, n, horizon, n_segments) for n_segments in (SEGMENTS, 1)]


def assert_same(ours, plain, tolerance=3e-5):
    for (name, a), b in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(plain), strict=True):
        # What the horizon leaves of a wait is a difference of large times.
        loose = name[0].name in ("end", "_tail", "_held", "_begun")
        atol = tolerance * (100 if loose else 1)
        np.testing.assert_allclose(a, b, tolerance, atol, err_msg=str(name))


@jax.jit
def n_accepted(model, x0):
    """Count the blocks, of twenty after the first, whose guessed start is the true one."""
    driver, path_state = Driver(model, KEY), begin(model, x0)
    guess = parallel_in_time._speculate(driver, path_state, 21 * BLOCK, 21, SEGMENTS, 0)
    rows = parallel_in_time.run_rows(driver, path_state, N, N, N, 1)[1]
    return (guess.starts == rows.start[::BLOCK]).reshape(21, -1).all(axis=1)[1:].sum()


@pytest.mark.parametrize(
    ("changes", "least", "most"),
    [
        ({}, 20, 20),
        ({"memory": 0.0}, 20, 20),
        ({"memory": -0.95}, 20, 20),  # which takes hundreds of jumps to forget
        ({"memory": 0.999, "boundary": 1e4, "floor": -1e4}, 0, 0),
        ({"memory": 1.0, "boundary": 1e4, "floor": -1e4}, 0, 0),
        ({"rare": 0.0}, 0, 0),
        ({"rare": 3.7}, 1, 19),  # which forgets until its first rare jump
    ],
)
def test_a_path_is_the_same_however_long_it_remembers(changes, least, most):
    model = drift(**changes)
    assert least <= n_accepted(model, START) <= most
    ours, plain = both(model, START)
    assert_same(ours, plain, 3e-4)
    np.testing.assert_array_equal(ours.start[1:], ours.post[:-1])


@pytest.mark.parametrize("ending", ["boundary", "floor"])
@pytest.mark.parametrize("within", [10, 3000, N])
def test_a_fault_or_a_stop_falls_on_the_same_jump(ending, within):
    free = _run_path(KEY, drift(), START, N, None, 1).post[:within, 0]
    sign = 1 if ending == "boundary" else -1
    last = int(np.argmax(sign * free))
    ours, plain = both(drift(**{ending: float(free[last]) - sign * 1e-3}), START)
    assert_same(ours, plain)
    assert ours.mask.sum() == last + (ending == "floor")
    assert ours.stopped == (ending == "floor")
    assert ours.status == (pdmp.Status.LANDED_OUTSIDE if ending == "boundary" else 0)


def test_a_start_outside_makes_no_jump():
    ours, plain = both(drift(boundary=-1.0), START)
    assert_same(ours, plain)
    assert ours.status == pdmp.Status.START_OUTSIDE


@pytest.mark.parametrize("horizon", [0.0, 30.0, 5000.0, 12_000.0, 1e6])
@pytest.mark.slow_but_in_ci
def test_a_horizon_cuts_the_same_wait_and_the_path_goes_on_the_same(horizon):
    cell = pdmp.models.cell_growth()
    ours, plain = both(cell, jnp.float32(1), horizon=horizon)
    assert_same(ours, plain)
    assert (ours.status == pdmp.Status.TOO_MANY_JUMPS) == (horizon == 1e6)
    assert_same(*both(cell, plain))


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("name", "x0"),
    [
        ("cell_growth", 1.0),
        ("leaky_neuron", 0.0),
        ("bursty_gene", 1.0),
        ("tcp_window", 1.0),
        ("spiral", [0.0, 0.0]),
        ("two_state_gene", [1.0, 0.0]),
    ],
)
@pytest.mark.slow_but_in_ci
def test_ready_made_models_run_side_by_side(name, x0):
    model, x0 = getattr(pdmp.models, name)(), jnp.asarray(x0)
    assert n_accepted(model, x0) == 20
    assert_same(*both(model, x0, 16 * BLOCK), 1e-3)


@pytest.mark.slow_but_in_ci
def test_float64(x64):
    assert n_accepted(drift(), jnp.zeros(2)) == 20
    assert_same(*both(drift(), jnp.zeros(2)), 1e-12)


@pytest.mark.slow_but_in_ci
def test_a_batch_in_which_one_path_never_forgets():
    def run(n_segments):
        def one(rare):
            return _run_path(KEY, drift(rare=rare), START, N, None, n_segments)

        return jax.vmap(one)(jnp.array([np.inf, 3.7, np.inf]))

    assert_same(run(SEGMENTS), run(1))


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.slow_but_in_ci
def test_derivatives_cross_the_seams(mode):
    def mean_square(memory, n_segments):  # the parameter is hidden in a closure
        law = pdmp.Law(lambda z, x, _: memory * x + z, noise=jax.random.normal)
        model = pdmp.PDMP(flow=lambda x, t, _: x, inverse_hazard=lambda x, e, _: e, jump=law)
        return jnp.sum(
            _run_path(KEY, model, jnp.float32(0), N, None, n_segments).post[::BLOCK] ** 2
        )

    ours, plain = (mode(mean_square)(0.8, n_segments) for n_segments in (SEGMENTS, 1))
    np.testing.assert_allclose(ours, plain, 1e-5)
    differenced = (mean_square(0.801, SEGMENTS) - mean_square(0.799, SEGMENTS)) / 0.002
    np.testing.assert_allclose(ours, differenced, 5e-3)


def test_segments_are_for_few_long_paths(monkeypatch):
    def count(n_jumps, n_paths=1, key=KEY):
        return parallel_in_time.count_segments(pdmp.models.cell_growth(), key, n_jumps, n_paths)

    monkeypatch.setattr(parallel_in_time.threads, "n_cores", lambda: 2)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert (count(10**6), count(131_072), count(10**6, 4)) == (128, 32, 32)
    assert (
        count(50_000) == count(10**6, 100) == count(10**6, key=jax.random.key(0, impl="rbg")) == 1
    )
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert count(20_000) > 1 == count(20_000, 10**5)


@pytest.mark.slow_but_in_ci
def test_a_long_path_extends_a_short_one():
    cell = pdmp.models.cell_growth()
    short, long = (pdmp.simulate(KEY, cell, 1.0, n) for n in (5000, 100_000))
    np.testing.assert_allclose(long.post[:5000], short.post, 1e-5)
    np.testing.assert_allclose(long.end_time, np.sum(long.dwell, dtype=None), 1e-6)


def test_a_model_that_calls_the_host_is_called_once_a_jump():
    seen = []

    def noisy(key, x, _):
        jax.debug.callback(seen.append, x)
        return x / 2

    def on_host(key, x, _):
        return jax.pure_callback(lambda x: x / 2, jax.ShapeDtypeStruct((), x.dtype), x)

    for jump in noisy, on_host:
        model = pdmp.PDMP(flow=lambda x, t, _: x + t, inverse_hazard=lambda x, e, _: e, jump=jump)
        path = _run_path(KEY, model, jnp.float32(1), 2 * BLOCK, None, SEGMENTS)
        np.testing.assert_array_equal(path.post, path.pre / 2)
    assert len(seen) == 2 * BLOCK


@pytest.mark.slow_but_in_ci
def test_a_study_of_few_long_replicates_is_estimate_on_each_path():
    cell, width, sizes = (
        pdmp.models.cell_growth(),
        pdmp.Bandwidth(0.3, 0.1, 0.3, 0.1),
        [3000, 99_000],
    )
    options = {"devices": jax.devices()[:1], "memory": 1e7}  # which makes two stretches
    study = pdmp.monte_carlo(KEY, cell, 1.0, 1.5, 0.75, [width], sizes, 2, **options)
    path = _run_path(jax.random.fold_in(KEY, 1), cell, jnp.float32(1), sizes[-1], None, 1)
    for k, n in enumerate(sizes):
        expected = pdmp.estimate(path.pre[:n], path.post[:n], 1.5, 0.75, width).q
        np.testing.assert_allclose(study.q[1, 0, k], expected, 1e-5)
