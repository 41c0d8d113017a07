"""Likelihoods of noisy and censored pairs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpdmp as pdmp
from jaxpdmp.inference.measurement_errors import noise_of
from jaxpdmp.io import Pairs, read_series
from jaxpdmp.transitions import TruncatedNormal
from tests.io.films import colony, filmed, read_colony
from tests.reference import KEY

CELL = pdmp.PDMP(
    flow=lambda x, t, p: x * jnp.exp(t),
    inverse_hazard=lambda x, e, p: jnp.log1p(e * p["k"] * (p["size"] / x) ** p["k"]) / p["k"],
    jump=TruncatedNormal(mean=lambda x, p: x / 2, scale=lambda x, p: p["sd"] * x),
    params={"size": 3.3, "k": 12.0, "sd": 0.015},
)


def columns(model=CELL, x0=2.0, n=2000):
    path = pdmp.simulate(KEY, model, jnp.array(x0), n)
    return [np.asarray(a, float) for a in (path.pre, path.post, path.start, path.dwell)]


def measured(exact, noise, power=1, spread_of_growth=0.0):
    (pre, post, start, dwell), rng = exact, np.random.default_rng(0)
    landed = np.concatenate([start[:1], post])
    pre, landed = (a + a**power * rng.normal(0, noise, a.shape) for a in (pre, landed))
    dwell = dwell * rng.normal(1, spread_of_growth, len(dwell))
    return Pairs.from_arrays(pre, landed[1:], landed[:-1], dwell)


@pytest.mark.parametrize(("noise", "power"), [(0.01, 1), (0.03, 1), (0.08, 0)])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_table_shows_its_noise(noise, power, unit):
    *states, dwell = columns()
    pairs = measured([*(unit * a for a in states), dwell], noise * unit ** (1 - power), power)
    found = noise_of(pairs)
    for side in found.pre, found.post:
        assert_allclose(side.stderr, noise * unit * (side.values / unit) ** power, rtol=0.06)


def test_a_decay_over_many_half_lives_shows_its_noise():
    found = noise_of(measured(columns(pdmp.models.bursty_gene(rate=0.5), 1.0), 0.03))
    assert np.mean(found.pre.stderr / found.pre.values) == pytest.approx(0.03, rel=0.1)


def test_each_axis_has_its_own_noise():
    found = noise_of(measured(columns(pdmp.models.two_state_gene(), [0.0, 0.0]), [0.02, 0], 0))
    assert_allclose(found.pre.stderr.mean(axis=0), [0.02, 0], rtol=0.06)


def test_cells_that_grow_at_different_rates_are_not_noisy():
    assert noise_of(measured(columns(), 0, spread_of_growth=0.1)) is None
    found = noise_of(measured(columns(n=10_000), 0.02, spread_of_growth=0.1))
    assert np.mean(found.pre.stderr / found.pre.values) == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize(
    ("name", "x0"), [("cell_growth", 1.0), ("bursty_gene", 1.0), ("spiral", [0.0, 0.0])]
)
def test_exact_pairs_are_taken_as_exact(name, x0):
    exact = columns(getattr(pdmp.models, name)(), x0)
    for n in 10, 60, 300, 2000:
        assert noise_of(Pairs.from_arrays(*(a[:n].round(5) for a in exact))) is None


@pytest.mark.parametrize(
    ("scale", "dim", "tolerance"), [(0.3, 1, 0.01), (0.03, 1, 0.01), (0.1, 2, 0.05)]
)
def test_a_normal_landing_has_its_closed_form(scale, dim, tolerance):
    rng, errors = np.random.default_rng(0), (0.2, 0.1)
    x = rng.normal(0, 1, (200, dim))
    pre, post = rng.normal(x, errors[0]), rng.normal(x / 2, np.hypot(scale, errors[1]))
    pairs = Pairs.from_arrays(pre, post, stderr=errors)
    model = dataclasses.replace(CELL, jump=TruncatedNormal(lambda x, p: x / 2, scale))

    lost = errors[0] ** 2 * np.linalg.inv(np.atleast_2d(np.cov(pre.T, bias=True)))
    means = (pre - (pre - pre.mean(axis=0)) @ lost) / 2
    covariance = errors[0] ** 2 * (np.eye(dim) - lost) / 4 + (scale**2 + errors[1] ** 2) * np.eye(
        dim
    )
    right = stats.multivariate_normal(cov=covariance).logpdf(post - means)
    assert abs(pdmp.log_likelihood_terms(model, pairs).landings - right).mean() < tolerance


def distances(found, model):
    return {k: abs(float((found.params[k] - v) / found.stderr[k])) for k, v in model.params.items()}


@pytest.mark.slow_but_in_ci
def test_calibrate_allows_for_the_noise_of_a_table():
    pairs = measured(columns(), 0.03)
    found = pdmp.calibrate(
        dataclasses.replace(CELL, params={"size": 3.0, "k": 8.0, "sd": 0.04}), pairs
    )
    assert max(distances(found, CELL).values()) < 3
    assert found.stderr["sd"] < 0.002
    assert found.log_likelihood == pytest.approx(
        float(pdmp.log_likelihood(found.model, pairs)), abs=0.05
    )
    assert "noise of ±0.12 in pre" in repr(found)
    as_exact = Pairs.from_arrays(pairs.pre, pairs.post, pairs.start, pairs.dwell, stderr=(0, 0))
    assert distances(pdmp.calibrate(CELL, as_exact), CELL)["sd"] > 10


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.03])
def test_calibrate_allows_for_not_knowing_when_a_filmed_cell_divided(noise):
    """With linear growth, that moves the ratio of the two sides too."""
    pairs = read_series(filmed("linear", 5, noise, 0.02).table, series="x", time="t", flag="flag")
    sizer = pdmp.PDMP(
        flow=lambda x, t, p: x + 2 * t,
        dwell=TruncatedNormal(lambda x, p: (p["size"] - x) / 2, lambda x, p: p["spread"] / 2),
        jump=CELL.jump,
        params={"size": 4.0, "spread": 0.2, "sd": 0.02},
    )
    assert max(distances(pdmp.calibrate(sizer, pairs), sizer).values()) < 3


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["boundary", "exit_time"])
def test_calibrate_finds_a_boundary_that_noise_blurs(clock):
    ends = {"boundary": lambda x, p: p["top"] - x, "exit_time": lambda x, p: jnp.log(p["top"] / x)}
    params = {"size": 3.3, "k": 3.0, "sd": 0.03, "top": 4.5}
    capped = dataclasses.replace(CELL, **{clock: ends[clock]}, params=params)
    pairs = measured(columns(capped), 0.03)
    assert (pairs.pre > 4.5).mean() > 0.1
    assert max(distances(pdmp.calibrate(capped, pairs), capped).values()) < 4


def test_the_living_cells_of_a_colony_count_in_the_likelihood():
    table = colony(6)
    pairs = read_colony(table)
    model = pdmp.PDMP(
        flow=CELL.flow, rate=lambda x, p: p * x**2, jump=lambda key, x, p: x / 2, params=1.5
    )
    last = table.sd.fillna(table.sb * np.exp(table.divided.max() - table.born))
    integrals = 1.5 * (last**2 - table.sb**2) / 2
    terms = pdmp.log_likelihood_terms(model, pairs, waits_only=True)
    assert terms.last == pytest.approx(-integrals[table.sd.isna()].sum(), rel=1e-4)
    assert terms.waits.sum() == pytest.approx(
        (np.log(1.5 * table.sd**2) - integrals).sum(), rel=1e-4
    )


@pytest.mark.slow_but_in_ci
def test_a_chain_finishes_its_censored_cycles():
    gene, keys = pdmp.models.bursty_gene(rate=1.0), jax.random.split(KEY, 600)
    paths = jax.vmap(lambda key: pdmp.simulate(key, gene, 1.0, 30, horizon=5.0))(keys)
    assert np.nanmean(paths.dwell) < 0.85
    assert pdmp.fit_chain(paths).simulate(KEY, 5000).dwell.mean() == pytest.approx(1, abs=0.08)
    brief = jax.vmap(lambda key: pdmp.simulate(key, gene, 1.0, 30, horizon=1.0))(keys)
    with pytest.raises(ValueError, match="outlast every record"):
        pdmp.fit_chain(brief)
    with pytest.raises(TypeError, match="its own columns"):
        pdmp.fit_chain(paths, paths.dwell)
