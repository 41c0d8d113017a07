"""Maximum likelihood, beside estimates that have a closed form; and checks of a whole model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxpdmp as pdmp
from jaxpdmp import models, transitions

approx = pytest.approx
KEY, N = jax.random.key(0), 4000
FREE = ["rate", "burst"]


@pytest.fixture(scope="module")
def path():
    return jax.device_get(pdmp.simulate(KEY, models.bursty_gene(), 1.0, N))


def in_unit(path, unit):
    columns = "start", "dwell", "pre", "post"
    scaled = {name: getattr(path, name) * np.float32(unit) for name in columns}
    return dataclasses.replace(path, **scaled)


@pytest.mark.parametrize(
    ("rate", "burst", "unit"),
    [(1.0, 2.0, 1.0), (3e3, 1e-3, 1.0), (1e-3, 1e3, 1.0), (1e-6, 2e6, 1e6), (2e6, 1e-5, 1e-6)],
)
def test_estimates_and_errors_from_any_start_in_any_unit(path, rate, burst, unit):
    path = in_unit(path, unit)
    found = pdmp.calibrate(models.bursty_gene(rate, 1 / unit, burst), path, FREE)
    right = {"rate": 1 / path.dwell.mean(), "burst": (path.post - path.pre).mean()}
    assert found.converged
    assert found.params["decay"] == approx(1 / unit)
    assert found.stderr["decay"] == 0
    for name, value in right.items():
        assert found.params[name] == approx(value, rel=1e-4)
        assert found.stderr[name] == approx(value / N**0.5, rel=1e-3)
    assert found.log_likelihood == approx(float(pdmp.log_likelihood(found.model, path)), rel=1e-5)
    assert "rate " in str(found)
    assert "decay" not in str(found)


def test_lbfgs_alone_stalls_from_one_of_those_starts(path):
    path, optimizer = in_unit(path, 1e6), optax.lbfgs()

    def loss(at):
        return -pdmp.log_likelihood(models.bursty_gene(at[0], 1e-6, at[1]), path)

    def step(_, carry):
        at, state = carry
        value, slope = jax.value_and_grad(loss)(at)
        move, state = optimizer.update(slope, state, at, value=value, grad=slope, value_fn=loss)
        return at + move, state

    start = jnp.array([1e-6, 2e6])
    rate, burst = jax.lax.fori_loop(0, 200, step, (start, optimizer.init(start)))[0]
    assert rate == approx(1 / path.dwell.mean(), rel=1e-4)
    assert burst / (path.post - path.pre).mean() - 1 > 10 / N**0.5


def test_a_bound_holds_and_is_named(path):
    with pytest.warns(UserWarning, match="rate is on a bound"):
        found = pdmp.calibrate(
            models.bursty_gene(1.0, 1.0, 2.0), path, FREE, bounds={"rate": (0, 2)}
        )
    assert found.converged
    assert found.params["rate"] == 2
    assert np.isnan(found.stderr["rate"])
    assert found.params["burst"] == approx((path.post - path.pre).mean(), rel=1e-4)


def test_bounds_may_be_mapped_over_and_those_in_the_wrong_order_give_nan(path):
    def fitted(low, high):
        model = models.bursty_gene(1.0, 1.0, 2.0)
        return pdmp.calibrate(model, path, FREE, bounds={"rate": (low, high)})

    found = jax.vmap(fitted)(jnp.array([0, 0, 4, 2.0]), jnp.array([2, 9, 9, 0.5]))
    right = [2, 1 / path.dwell.mean(), 4, np.nan]
    assert found.params["rate"].tolist() == approx(right, rel=1e-4, nan_ok=True)
    assert found.converged.tolist() == [True, True, True, False]


def test_what_the_data_cannot_tell_is_named(path):
    def rate(x, p):
        return p["pair"][0] * p["pair"][1]

    params = {"pair": jnp.array([1.0, 2.0]), "burst": 2.0, "decay": 1.0}
    model = dataclasses.replace(models.bursty_gene(), rate=rate, params=params)
    with pytest.warns(UserWarning, match=r"decay, pair\[0\], pair\[1\] are not identified"):
        found = pdmp.calibrate(model, path)
    assert found.converged
    assert np.isinf(found.stderr["pair"]).all()
    assert found.params["pair"].prod() == approx(1 / path.dwell.mean(), rel=1e-3)
    assert found.stderr["burst"] == approx(N**-0.5, rel=0.1)


@pytest.mark.slow_but_in_ci
def test_the_edge_of_a_support_is_found_and_has_no_error():
    jump = transitions.RandomFraction(0.2, lambda x, p: p["burst"])
    truth = dataclasses.replace(
        models.bursty_gene(burst=0.8), flow=lambda x, t, p: x + t, jump=jump
    )
    path = jax.device_get(pdmp.simulate(KEY, truth, 1.0, N))
    guess = dataclasses.replace(truth, params={"rate": 1.0, "decay": 1.0, "burst": 1.0})
    with pytest.warns(UserWarning, match="burst is at the edge"):
        found = pdmp.calibrate(guess, path, FREE)
    assert found.params["burst"] == approx((path.post / path.pre).max(), abs=1e-4)
    assert found.params["rate"] == approx(1 / path.dwell.mean(), rel=1e-3)

    first = int(np.argmax(path.post > 0.5 * path.pre))
    with pytest.raises(ValueError, match=f"landing is impossible .* first at jump {first};"):
        pdmp.calibrate(dataclasses.replace(guess, params=guess.params | {"burst": 0.5}), path, FREE)


@pytest.mark.slow
def test_intervals_cover_under_vmap():
    def z_score(key):
        path = pdmp.simulate(key, models.tcp_window(2.0), 1.0, 200)
        tcp = dataclasses.replace(models.tcp_window(1.0), rate=None)
        found = pdmp.calibrate(tcp, path, waits_only=True)
        return (found.params["loss"] - 2) / found.stderr["loss"]

    z = jax.vmap(z_score)(jax.random.split(KEY, 400))
    assert np.mean(np.abs(z) < 1.96) == approx(0.95, abs=4 * (0.95 * 0.05 / 400) ** 0.5)
    assert z.std() == approx(1, abs=4 / 800**0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["rat"]}, "none of burst, decay, rate"),
        ({"free": []}, "names no parameter"),
        ({"free": ["rate"], "bounds": {"burst": (0, 1)}}, "bounds names 'burst'"),
        ({"bounds": {"rate": (4, None)}}, "outside its bounds"),
        ({"bounds": {"rate": (4, 1)}}, "low below high"),
    ],
)
def test_bad_arguments_are_named(path, options, message):
    with pytest.raises(ValueError, match=message):
        pdmp.calibrate(models.bursty_gene(), path, **options)


def check(model, path):
    waits = {"start": path.start, "dwell": path.dwell, "forced": path.forced}
    return pdmp.check_fit(KEY, model, path.pre, path.post, **waits)


@pytest.mark.slow_but_in_ci
def test_a_calibrated_model_passes_its_check_and_a_wrong_one_fails(path):
    other = pdmp.simulate(jax.random.key(1), models.bursty_gene(), 1.0, N)
    found = pdmp.calibrate(models.bursty_gene(1.0, 1.0, 2.0), other, FREE)
    assert check(found, path).passed
    assert check(found.model, path).passed
    for column, wrong in enumerate([models.bursty_gene(burst=1.2), models.bursty_gene(rate=3.6)]):
        p_values = check(wrong, path).p_values["uniform"]
        assert p_values[column] < 1e-4 < p_values[1 - column]


def test_the_check_of_a_model_with_censored_waits():
    path = pdmp.simulate(KEY, models.cell_growth(), 1.0, N)
    assert check(models.cell_growth(), path).passed
    assert not check(models.cell_growth(sd=0.12), path).passed


def growing(growth, flow=lambda x, t, p: x * jnp.exp(p["growth"] * t)):
    parts = {"rate": lambda x, p: p["growth"] * x, "jump": lambda key, x, p: x / 2}
    return pdmp.PDMP(flow=flow, **parts, params={"growth": growth})


@pytest.mark.slow_but_in_ci
def test_a_parameter_that_the_flow_and_the_rate_share():
    path = pdmp.simulate(jax.random.key(0), growing(1.0), 1.0, 2000)
    x, t = np.float64(path.start), np.float64(path.dwell)
    right = optimize.minimize_scalar(
        lambda g: -np.sum(np.log(g * x) + g * t - x * np.expm1(g * t)), bounds=(0.1, 5)
    ).x
    found = pdmp.calibrate(growing(1.6), path, waits_only=True)
    assert found.params["growth"] == pytest.approx(right, abs=float(found.stderr["growth"]) / 20)
    assert found.flow_misfit < 0.01

    with pytest.warns(UserWarning, match="pre lie far from where the fitted flow leads"):
        wrong = pdmp.calibrate(growing(1.0, lambda x, t, p: x + t / 3), path, waits_only=True)
    move = np.mean(path.pre - x)
    assert wrong.flow_misfit == pytest.approx(
        float(np.mean(abs(path.pre - x - t / 3)) / move), rel=0.1
    )


@pytest.mark.slow
def test_the_error_of_a_short_records_estimate_is_no_misfit():
    neuron = pdmp.models.leaky_neuron(drive=0.8)
    keys = jax.random.split(jax.random.key(0), 20)
    paths = jax.vmap(lambda key: pdmp.simulate(key, neuron, 0.0, 100))(keys)
    found = jax.lax.map(lambda path: pdmp.calibrate(neuron, path, ["tau", "escape"]), paths)
    assert np.median(abs(found.params["tau"] - 1)) > 0.15
    assert np.mean(found.flow_misfit > 0.1) <= 0.1


@pytest.mark.slow
def test_forty_rates_of_a_table_are_their_counts_over_their_exposures():
    edges = jnp.linspace(0, 1, 41)[1:-1]
    table = pdmp.PDMP(
        flow=lambda x, t, p: x,
        rate=lambda x, p: p[jnp.digitize(x, edges)],
        jump=lambda key, x, p: jax.random.uniform(key),
        params=jnp.linspace(1, 3, 40),
    )
    path = pdmp.simulate(KEY, table, 0.5, 4000)
    found = pdmp.calibrate(table, path, waits_only=True)
    cell = np.digitize(path.start, edges)
    right = np.bincount(cell) / np.bincount(cell, path.dwell)
    np.testing.assert_allclose(found.params, right, rtol=1e-3)
    np.testing.assert_allclose(found.stderr, right / np.bincount(cell) ** 0.5, rtol=3e-3)
