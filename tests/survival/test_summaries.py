"""The mean and the quantiles of a wait are right, or NaN where censoring hides them."""

import numpy as np
import pytest

import jaxpdmp as pdmp

RNG = np.random.default_rng(0)
START = RNG.uniform(1, 3, 8000)
WAIT, Z = RNG.exponential(1 / START), np.array([1.2, 2.0, 2.8])
LEVELS = np.array([0.1, 0.5, 0.9])
EXACT = -np.log1p(-LEVELS)[None] / Z[:, None]
ERROR = 4 / (len(START) / 4) ** 0.5  # four relative standard errors of a local mean


def censored_at(limit, rows=slice(None)):
    return pdmp.fit_dwell(START[rows], np.minimum(WAIT, limit)[rows], (limit < WAIT)[rows])


@pytest.mark.parametrize("limit", [np.inf, RNG.exponential(4, 8000)], ids=["none", "light"])
def test_the_mean_and_the_quantiles(limit):
    waits = censored_at(limit)
    np.testing.assert_allclose(waits.mean(Z), 1 / Z, rtol=ERROR)
    found = waits.quantile(Z, LEVELS)
    np.testing.assert_allclose(found, EXACT, rtol=3 * ERROR)
    np.testing.assert_allclose(waits.survival(Z[1], found[1]), 1 - LEVELS, atol=1e-4)
    assert np.isnan([waits.mean(30.0), waits.quantile(30.0, 0.5)]).all()
    with pytest.raises(ValueError, match="between 0 and 1"):
        waits.quantile(Z, 1.5)


@pytest.mark.parametrize("n", [200, 8000])
def test_what_lies_past_the_end_of_observation_is_unknown(n):
    waits = censored_at(0.45, slice(n))
    assert np.isnan(waits.mean(Z)).all()
    np.testing.assert_array_equal(np.isnan(waits.quantile(Z, LEVELS[::2])), EXACT[:, ::2] > 0.45)
    assert 0.4 < np.nanmax(waits.quantile(Z, np.linspace(0, 1, 201))) <= 0.45


def test_censoring_at_some_starts_leaves_the_others_known():
    waits = censored_at(np.where(START < 2, 0.3, np.inf))
    assert np.isnan([waits.mean(1.2), waits.quantile(1.2, 0.5)]).all()
    np.testing.assert_allclose(waits.mean(2.8), 1 / 2.8, rtol=ERROR)


def test_few_waits_with_no_censoring_have_a_mean():
    np.testing.assert_allclose(censored_at(np.inf, slice(60)).mean(Z), 1 / Z, rtol=0.6)


def test_a_timeout_is_an_atom_and_no_censoring():
    waits = pdmp.fit_dwell(START, np.minimum(WAIT, 0.45))
    np.testing.assert_allclose(waits.mean(Z), -np.expm1(-0.45 * Z) / Z, rtol=ERROR / 2)
    np.testing.assert_allclose(waits.quantile(Z, [0.9, 1]), 0.45, rtol=1e-6)
