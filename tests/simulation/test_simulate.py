import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from tests.reference import KEY, PAPER, approx, assert_same

CELL = pdmp.models.cell_growth()
CELL_ODE = dataclasses.replace(CELL, flow=None, vector_field=lambda x, p: p["growth"] * x)


@pytest.mark.parametrize("n_jumps", [1, 1024, 1500])
def test_a_path_hangs_together_and_a_longer_one_extends_it(x64, n_jumps):
    path, longer = (jax.device_get(pdmp.simulate(KEY, CELL, 1.0, n)) for n in (n_jumps, 2500))
    np.testing.assert_array_equal(path.start, np.append(1.0, path.post[:-1]))
    np.testing.assert_allclose(path.pre, path.start * np.exp(0.9 * path.dwell), rtol=1e-12)
    np.testing.assert_allclose(path.post, longer.post[:n_jumps], rtol=1e-9)
    assert (path.end, path.end_time) == (path.post[-1], approx(path.dwell.sum()))
    assert path.mask.all()


@pytest.mark.slow
def test_the_path_takes_the_type_of_its_start(x64):
    for model in (CELL, CELL_ODE, pdmp.models.leaky_neuron()):
        assert pdmp.simulate(KEY, model, np.float32(0.5), 3).dwell.dtype == np.float32
    assert pdmp.simulate(KEY, CELL, 1, 1).dwell.dtype == np.float64


@pytest.mark.parametrize("model", [CELL, CELL_ODE], ids=["flow", "ode"])
@pytest.mark.slow_after(1)
def test_horizon_and_states_between_jumps(x64, model):
    whole = jax.device_get(pdmp.simulate(KEY, CELL, 1.0, 1024))
    path = pdmp.simulate(KEY, model, 1.0, 1024, horizon=20.0)
    count = np.sum(whole.times <= 20)
    np.testing.assert_array_equal(path.mask, np.arange(1024) < count)
    times = np.linspace(0, 20, 50)
    j = np.searchsorted(whole.times, times, "right")
    exact = whole.start[j] * np.exp(0.9 * (times - np.append(0, whole.times)[j]))
    np.testing.assert_allclose(pdmp.state_at(model, path, times), exact, rtol=1e-6)
    assert (path.end, path.end_time) == (approx(exact[-1]), 20)
    assert pdmp.estimate(path.pre, path.post, 1.0, 0.5, PAPER, mask=path.mask).n_jumps == count
    with pytest.raises(ValueError, match="time 21 is outside the path"):
        pdmp.state_at(model, path, [1.0, 21.0])


def test_a_cap_that_is_just_enough_passes_and_one_less_fails():
    count = int(pdmp.simulate(KEY, CELL, 1.0, 99, horizon=5.0).mask.sum())
    assert pdmp.simulate(KEY, CELL, 1.0, count, horizon=5.0).mask.all()
    with pytest.raises(pdmp.SimulationError, match="ran out before the horizon"):
        pdmp.simulate(KEY, CELL, 1.0, count - 1, horizon=5.0)


def test_a_process_with_no_jumps_can_be_followed_to_a_horizon():
    model = pdmp.PDMP(flow=lambda x, t, _: x + t, jump=lambda key, x, _: x)
    path = pdmp.simulate(KEY, model, 1.0, 3, horizon=2.0)
    assert (path.end, path.mask.sum(), pdmp.state_at(model, path, 0.5)) == (3, 0, 1.5)


def test_continuing_keeps_the_age_of_the_wait_under_way():
    # The cell's wait has a memory, so starting afresh from the end state is another process.
    def ends(key):
        keys = jax.random.split(key, 3)
        half = pdmp.simulate(keys[0], CELL, 0.3, 30, horizon=0.7)
        continued = pdmp.simulate(keys[1], CELL, half, 30, horizon=1.4)
        afresh = pdmp.simulate(keys[1], CELL, half.end, 30, horizon=0.7)
        return continued.end, afresh.end, pdmp.simulate(keys[2], CELL, 0.3, 30, horizon=1.4).end

    continued, afresh, whole = np.round(jax.vmap(ends)(jax.random.split(KEY, 4000)), 4)
    assert stats.ks_2samp(continued, whole).pvalue > 1e-3 > stats.ks_2samp(afresh, whole).pvalue


def test_continuing_without_a_horizon():
    first = pdmp.simulate(KEY, CELL, 1.0, 10)
    second = pdmp.simulate(jax.random.key(1), CELL, first, 10)
    assert (second.start[0], second.start_time) == (first.post[-1], first.end_time)
    assert_same(second.post, pdmp.simulate(jax.random.key(1), CELL, first.end, 10).post, rtol=1e-4)


def test_vmap_over_keys_starts_and_parameters(x64):
    keys, starts, growths = jax.random.split(KEY, 3), np.array([0.5, 1, 2]), np.array([0.5, 0.9, 2])

    def run(key, x0, growth):
        return pdmp.simulate(key, pdmp.models.cell_growth(growth), x0, 20)

    batch = jax.vmap(run)(keys, starts, growths)
    for i in range(3):
        assert_same(
            jax.tree.map(lambda a, i=i: a[i], batch), run(keys[i], starts[i], growths[i]), rtol=1e-9
        )


@pytest.mark.parametrize(("model", "derivative"), [(CELL, jax.grad), (CELL_ODE, jax.jacfwd)])
@pytest.mark.slow_after(1)
def test_derivatives_in_the_parameters(x64, model, derivative):
    def total(growth):
        changed = dataclasses.replace(model, params=CELL.params | {"growth": growth})
        return jnp.sum(pdmp.simulate(KEY, changed, 1.0, 8).pre)

    assert derivative(total)(0.9) == approx((total(0.9001) - total(0.8999)) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_parameters_changed_at_the_end_of_a_path_hold_from_then_on():
    parts = {"rate": lambda x, rate: rate, "jump": pdmp.transitions.RandomFraction()}
    quiet = pdmp.PDMP(flow=lambda x, t, _: x + t, params=0.0, **parts)
    busy = dataclasses.replace(quiet, params=1.0)
    before = pdmp.simulate(KEY, quiet, 1.0, 1000, horizon=500.0)
    after = pdmp.simulate(jax.random.key(1), busy, before, 1000, horizon=600.0)
    assert (after.start_time, after.start[0], pdmp.state_at(busy, after, 500.0)) == (500, 501, 501)
    assert abs(after.mask.sum() - 100) < 4 * 100**0.5


def test_a_traced_horizon_before_the_start_is_a_fault():
    path = pdmp.simulate(KEY, CELL, 1.0, 99, horizon=5.0)
    going_on = jax.vmap(lambda horizon: pdmp.simulate(KEY, CELL, path, 99, horizon=horizon).status)
    past = pdmp.Status.PAST_HORIZON
    assert going_on(np.array([1, np.nan, 5, 6])).tolist() == [past, past, 0, 0]


def test_a_sound_path_holds_no_nan_for_the_debugger_to_trip_on():
    assert not any(np.isnan(a).any() for a in jax.tree.leaves(pdmp.simulate(KEY, CELL, 1.0, 10)))
