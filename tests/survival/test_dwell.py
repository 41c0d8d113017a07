import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpdmp as pdmp
from tests.reference import KEY, approx, assert_same

COUNT = 20_000
RNG = np.random.default_rng(0)
START = RNG.uniform(1, 3, COUNT)
WAIT, CENSOR = RNG.exponential(1 / START), RNG.uniform(0, 1.5, COUNT)
Z, T = np.array([1.2, 2.0, 2.8]), np.linspace(0, 0.6, 7)
# A wait's survival has a standard error of at most 1/(2√n); here n is a tenth of the data or more.
ERROR = 0.5 / (COUNT / 10) ** 0.5


@pytest.fixture(scope="module")
def waits():
    return pdmp.fit_dwell(START, np.minimum(WAIT, CENSOR), forced=CENSOR < WAIT)


def test_censored_waits_give_the_hazard_from_time_zero(waits):
    np.testing.assert_allclose(waits.hazard(Z, T), np.outer(Z, np.ones(7)), rtol=0.1)
    np.testing.assert_allclose(waits.survival(Z, T), np.exp(-np.outer(Z, T)), atol=2 * ERROR)
    naive = pdmp.fit_dwell(START, np.minimum(WAIT, CENSOR))
    assert abs(naive.survival(Z, T) - np.exp(-np.outer(Z, T))).max() > 10 * ERROR


def test_survival_is_close_to_a_literal_product_limit_estimate(waits):
    order = np.argsort(np.minimum(WAIT, CENSOR))
    time, seen = np.minimum(WAIT, CENSOR)[order], (WAIT < CENSOR)[order]
    weight = np.maximum(1 - ((START[order] - 2) / 0.3) ** 2, 0)
    steps = np.cumprod(1 - seen * weight / (np.cumsum(weight[::-1])[::-1] + 1e-12))
    np.testing.assert_allclose(waits.survival(2.0, T), np.interp(T, time, steps), atol=2 * ERROR)


def test_density_hazard_and_survival_agree(waits):
    t = np.linspace(0, 4, 4001)
    mass = integrate.cumulative_trapezoid(waits.density(Z, t), t, initial=0)
    np.testing.assert_allclose(1 - mass, waits.survival(Z, t), atol=1e-3)
    assert (waits.survival(2.0, -1.0), waits.hazard(2.0, -1.0)) == (1, 0)
    assert np.isnan(waits.survival([2.0, 9.0], 0.1)).tolist() == [False, True]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(lambda z: waits.hazard(z, T)))(Z), waits.hazard(Z, T), rtol=1e-5
    )


def test_waits_rounded_to_frames():
    exact = stats.gamma(8, scale=2)
    found = pdmp.fit_dwell(START, np.round(exact.rvs(COUNT, random_state=1) / 2) * 2)
    t = np.linspace(10, 22, 25)
    np.testing.assert_allclose(found.survival(2.0, t), exact.sf(t), atol=2 * ERROR)
    np.testing.assert_allclose(found.hazard(2.0, t), exact.pdf(t) / exact.sf(t), rtol=0.1)


@pytest.mark.parametrize(("length", "time"), [(1e-6, 1e6), (1e6, 1e-6)])
def test_units_do_not_matter(waits, length, time):
    found = pdmp.fit_dwell(START * length, np.minimum(WAIT, CENSOR) * time, CENSOR < WAIT)
    np.testing.assert_allclose(
        found.hazard(Z * length, T * time) * time, waits.hazard(Z, T), rtol=0.02
    )


@pytest.mark.slow
def test_two_dimensions():
    start = np.column_stack([START, START[::-1]])
    found, z = pdmp.fit_dwell(start, WAIT * start[:, 1]), np.array([[1.5, 2.5], [2.5, 1.5]])
    np.testing.assert_allclose(
        found.survival(z, T), np.exp(-np.outer(z[:, 0] / z[:, 1], T)), atol=3 * ERROR
    )


@pytest.mark.slow_but_in_ci
def test_rate_of_the_current_state():
    model = pdmp.models.leaky_neuron()
    path, x = pdmp.simulate(KEY, model, 0.0, COUNT), np.linspace(0, 0.95, 6)
    rate = pdmp.fit_rate(model.flow, path.start, path.dwell, path.forced, params=model.params)
    np.testing.assert_allclose(rate(x), model.rate(x, model.params), rtol=0.1)
    assert np.isnan(rate(3.0))


@pytest.fixture(scope="module")
def cell():
    path = pdmp.simulate(KEY, pdmp.models.cell_growth(), 1.0, COUNT)
    twin = pdmp.PDMP(
        flow=lambda x, t, _: x * jnp.exp(0.9 * t),
        dwell=pdmp.fit_dwell(path.start, path.dwell, forced=path.forced),
        jump=pdmp.fit(path.pre, path.post, forced=path.forced),
    )
    return path, twin


@pytest.mark.slow
def test_the_simulated_chain_behaves_like_the_cell(cell):
    path, twin = cell
    copy = pdmp.simulate(jax.random.key(1), twin, 1.0, COUNT)
    # Each path has the noise of some 8,000 independent jumps: 0.004 in the atom, 0.01 in the law.
    assert copy.forced.mean() == approx(path.forced.mean(), abs=0.016)
    assert stats.ks_2samp(copy.pre, path.pre).statistic < 0.03
    assert 0 < copy.pre.min() < copy.pre.max() == 3
    assert copy.extrapolated.mean() < 0.01


@pytest.mark.slow
def test_the_likelihood_of_a_learned_model_is_that_of_its_fits(cell):
    twin = cell[1]
    path = pdmp.simulate(jax.random.key(1), twin, 1.0, 200)
    survival, density = (
        np.diag(law(path.start, path.dwell)) for law in (twin.dwell.survival, twin.dwell.density)
    )
    terms = pdmp.log_likelihood_terms(twin, path)
    assert 0 < path.forced.mean() < 1
    assert_same(terms.waits, np.log(np.where(path.forced, survival, density)), atol=1e-4)
    assert_same(terms.landings, twin.jump.log_density(path.pre, path.post), atol=1e-4)


@pytest.mark.slow_but_in_ci
def test_a_mixture_keeps_the_boundary_of_a_fit_within_it(cell):
    path, twin = cell
    mixture = pdmp.transitions.Mixture([lambda key, x, _: x / 2, twin.jump], [1, 99])
    copy = pdmp.simulate(KEY, dataclasses.replace(twin, jump=mixture), 1.0, 2000)
    assert copy.pre.max() == 3
    assert copy.forced.mean() == approx(path.forced.mean(), abs=0.04)  # three standard errors


@pytest.mark.slow_but_in_ci
def test_leaving_the_data_shows_in_the_path(cell):
    unbounded = dataclasses.replace(cell[1], exit_time=lambda x, _: jnp.inf)
    with pytest.raises(pdmp.SimulationError, match="BEYOND_DATA"):
        pdmp.simulate(KEY, unbounded, 50.0, 20)
    path = pdmp.simulate(KEY, cell[1], 2.9, 20)
    assert path.extrapolated[0]
    assert np.isfinite(path.post).all()
    with pytest.raises(TypeError, match="is a dwell law, not a jump"):
        dataclasses.replace(unbounded, jump=unbounded.dwell)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dwell": np.append(WAIT[1:], -1)}, "negative at row 19999"),
        ({"dwell": np.append(np.nan, WAIT[1:])}, "dwell is nan at row 0"),
        ({"dwell": WAIT[1:]}, "same length"),
        ({"dwell": np.ones(COUNT)}, "dwell is constant"),
        ({"forced": np.ones(COUNT, bool)}, "every wait is censored"),
        ({"mask": np.arange(COUNT) < 4}, "too few"),
    ],
)
def test_bad_waits(change, message):
    with pytest.raises(ValueError, match=message):
        pdmp.fit_dwell(**{"start": START, "dwell": WAIT} | change)
