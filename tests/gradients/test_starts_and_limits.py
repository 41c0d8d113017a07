"""Means from a random start, means that a cap cut short, and gradients at the edge of a range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from tests.reference import KEY, approx

DRAWS = {  # each with a mean of p
    "normal": lambda key, p: p + 0.1 * jax.random.normal(key),
    "bernoulli": lambda key, p: jax.random.bernoulli(key, p),
    "poisson": lambda key, p: jax.random.poisson(key, p),
    "gamma": lambda key, p: jax.random.gamma(key, p),
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.slow_after(2)
@pytest.mark.slow_but_in_ci
def test_a_random_start_has_its_gradient(name):
    def mean(p):  # the start is halved at rate one
        model = pdmp.PDMP(rate=lambda x, _: 1.0, jump=lambda key, x, _: x / 2, params=p)
        return pdmp.expectation(KEY, model, DRAWS[name], lambda a: a.end, 16, 200_000, 1.0).mean

    assert jax.value_and_grad(mean)(0.6) == approx(np.exp(-0.5) * np.array([0.6, 1]), rel=0.04)


def test_a_start_is_independent_of_its_path_and_may_be_a_count():
    model = pdmp.PDMP(rate=lambda x, _: 1.0, jump=lambda key, x, _: x + 1)

    def product(path):
        assert path.end.dtype.kind == "i"
        return path.start[0] * path.dwell[0]

    found = pdmp.expectation(
        KEY, model, lambda key, _: jax.random.randint(key, (), 0, 9), product, 1, 9000
    )
    assert abs(found.mean - 4) < 4 * found.stderr


def test_a_path_that_is_cut_short_of_its_stop_enters_no_mean():
    def passage(n_jumps):
        model = pdmp.PDMP(
            rate=lambda x, _: 1.0,
            jump=lambda key, x, _: x + jax.random.bernoulli(key, 0.5),
            stop=lambda x, kind, _: x >= 3,
        )
        return pdmp.expectation(KEY, model, 0, lambda path: path.end_time, n_jumps, 4000)

    cut, whole = passage(8), passage(64)
    assert (cut.status, np.isnan(cut.mean)) == (pdmp.Status.TOO_MANY_JUMPS, True)
    assert abs(whole.mean - 6) < 4 * whole.stderr


def test_the_standard_error_has_the_statistics_scale():
    scales, gene = np.array([1, 1e-25, 1e25]), pdmp.models.bursty_gene()
    found = pdmp.expectation(KEY, gene, 0.0, lambda path: scales * path.end, 8, 2000)
    np.testing.assert_allclose(found.stderr / scales, np.full(3, found.stderr[0]), rtol=1e-4)


@pytest.mark.slow_but_in_ci
def test_a_chance_at_its_limit_has_the_slope_from_within():
    dose = pdmp.Event(lambda key, x, p: x * jax.random.bernoulli(key, p), every=1.0)

    @jax.jit
    @jax.grad
    def slope(chance):  # of the chance of three successes
        model = pdmp.PDMP(events=[dose], params=chance)
        return pdmp.expectation(KEY, model, 1.0, lambda path: path.end, 3, 400_000).mean

    for chance in 0.8, 0.99, 1.0:
        assert slope(chance) == approx(3 * chance**2, rel=0.04)


@pytest.mark.slow_but_in_ci
def test_doses_that_are_tied_or_at_an_end_have_the_feasible_slope():
    @jax.jit
    @jax.grad
    def slope(times):
        drug = pdmp.PDMP(
            flow=lambda x, t, _: x * jnp.exp(-0.1 * t),
            inverse_hazard=lambda x, e, _: 2 * e,
            jump=lambda key, x, _: x / 2,
            events=[pdmp.Event(lambda key, x, _: x + 1, times=times)],
        )
        return pdmp.expectation(KEY, drug, 0.0, lambda path: path.end, 24, 100_000, 6.0).mean

    for times in np.array([[4.0, 4, 4], [0, 5, 6], [5.99, 6, 6]]):
        np.testing.assert_allclose(slope(times), 0.35 * np.exp(-0.35 * (6 - times)), rtol=0.15)
