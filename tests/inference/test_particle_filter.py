"""The particle filter, against the forward algorithm and against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxpdmp as pdmp
from tests.reference import KEY

TIMES, MOST = np.array([0.0, 0.5, 1.0, 1.0, 2.0, 2.2, 3.0, 4.0]), 30
SEEN = np.array([0.2, 1.1, 3.2, 2.5, np.nan, 4.4, 1.9, 0.7])
NUMBERS = np.array([1.0, 0.7, 6.0, 1.0, 0.8])  # on, off, making, decay, noise


def telegraph(numbers):
    steps = jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    return pdmp.PDMP(
        rate=lambda x, p: p[:4] * jnp.array([1 - x[0], x[0], x[0], x[1]]),
        jump=[lambda key, x, p, step=step: x + step for step in steps],
        params=numbers,
    )


def noise(y, x, p):
    return norm.logpdf(y, x[1], p[4])


def forward(numbers):
    """The log-likelihood and the filtered means, by the exponential of the generator."""
    on, count = np.divmod(np.arange(2 * MOST), MOST)
    rates = [1 - on, on, on * (count < MOST - 1), count]
    generator = sum(
        np.roll(np.diag(k * rate), step, axis=1) - np.diag(k * rate)
        for k, rate, step in zip(numbers, rates, (MOST, -MOST, 1, -1), strict=False)
    )
    law, total, means = np.eye(2 * MOST)[0], 0, []
    for lapse, y in zip(np.diff(TIMES, prepend=0), SEEN, strict=True):
        law = law @ linalg.expm(generator * lapse)
        law *= 1 if np.isnan(y) else stats.norm.pdf(y, count, numbers[4])
        total, law = total + np.log(law.sum()), law / law.sum()
        means.append([law @ on, law @ count])
    return total, np.array(means)


def filtered(key, numbers, n_particles):
    return pdmp.particle_filter(key, telegraph(numbers), [0, 0], TIMES, SEEN, noise, n_particles)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_the_likelihood_is_unbiased_even_with_few_particles(backend):
    with pdmp.use_backend(backend):
        found = jax.vmap(lambda key: filtered(key, NUMBERS, 12))(jax.random.split(KEY, 6000))
    ratios = np.exp(found.log_likelihood - forward(NUMBERS)[0])
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / 6000**0.5 < 0.08
    assert np.log(ratios).mean() < -0.2


def test_the_filtered_means():
    found, (total, means) = filtered(KEY, NUMBERS, 40_000), forward(NUMBERS)
    assert_allclose(found.mean, means, atol=0.05)
    assert found.log_likelihood == pytest.approx(total, abs=0.08)
    assert_allclose(found.n_effective[np.array([0, 4])], 40_000, rtol=1e-4)
    assert found.n_effective[2] < 20_000


@pytest.mark.slow_but_in_ci
def test_the_gradients_are_those_of_the_forward_algorithm():
    def of(numbers):
        found = filtered(KEY, numbers, 60_000)
        return jnp.array([found.log_likelihood, found.mean[4, 1]])

    def exact(numbers):
        return np.array([forward(numbers)[0], forward(numbers)[1][4, 1]])

    right = [(exact(NUMBERS + h) - exact(NUMBERS - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    assert_allclose(jax.jacrev(of)(jnp.array(NUMBERS)).T, right, rtol=0.08, atol=0.08)


@pytest.mark.slow_after(0)
@pytest.mark.parametrize("form", ["flow", "vector_field", "rate_bound"])
def test_the_gradient_through_a_flow_its_landings_and_a_random_start(form):
    """Normal kicks at a rate that goes by a clock, so the state is normal given their times."""
    motion = {"flow": lambda x, t, p: x + t * jnp.array([1, p[0]])}
    if form == "vector_field":
        motion = {form: lambda x, p: jnp.array([1, p[0]])}
    if form == "rate_bound":
        motion[form] = 10.0
    kick = {"jump": lambda key, x, p: x.at[1].add(p[2] * jax.random.normal(key))}

    def estimate(p):
        model = pdmp.PDMP(**motion, **kick, rate=lambda x, p: p[1] * x[0], params=p)
        start = lambda key, p: jnp.array([0, p[3] * jax.random.normal(key)])  # noqa: E731
        density = lambda y, x, p: norm.logpdf(y, x[1], 0.5)  # noqa: E731
        found = pdmp.particle_filter(KEY, model, start, [1.0, 2.0], [np.nan, 3.0], density, 40_000)
        return found.log_likelihood

    def exact(p):
        n = jnp.arange(30)
        odds = jax.scipy.stats.poisson.pmf(n, 2 * p[1])
        return jnp.log(odds @ norm.pdf(3.0, 2 * p[0], jnp.sqrt(0.25 + n * p[2] ** 2 + p[3] ** 2)))

    at = jnp.array([0.5, 1.0, 0.7, 0.6])
    for found, right in zip(*(jax.value_and_grad(f)(at) for f in (estimate, exact)), strict=True):
        assert_allclose(found, right, atol=0.12)


def ticks(period, level=0.5):
    return pdmp.PDMP(
        dwell=lambda key, x, p: p[0], jump=lambda key, x, p: x + 1, params=(period, level)
    )


def test_waits_go_on_through_the_observations_and_entries_may_be_missing():
    seen = np.array([[0, 0.1], [np.nan, 0.2], [np.nan, np.nan], [1.0, 1.3], [2, np.nan]])
    found = pdmp.particle_filter(
        KEY, ticks(1.0), 0, [0.4, 0.8, 0.9, 1.2, 2.1], seen, lambda y, x, p: norm.logpdf(y, x), 4
    )
    assert_allclose(found.mean, counts := [0, 0, 0, 1, 2])
    assert found.log_likelihood == pytest.approx(np.nansum(stats.norm.logpdf(seen.T, counts)))


def test_gradients_that_the_score_would_miss_are_refused():
    def of(model, density=lambda y, x, p: norm.logpdf(y, x, p[1])):
        return pdmp.particle_filter(
            KEY, model, 0.0, [1.5, 2], [2.0, np.nan], density, 8
        ).log_likelihood

    assert jax.grad(lambda scale: of(ticks(1.0, scale)))(0.5) == pytest.approx(6)
    stepped = dataclasses.replace(ticks(1.0), dwell=None, rate=lambda x, p: 1.0 + (x > p[0]))
    for function in (
        lambda a: of(ticks(a)),
        lambda a: of(dataclasses.replace(stepped, params=(a, 0.5))),
        lambda a: of(ticks(1.0, a), lambda y, x, p: jnp.where(y > p[1], 0.0, -1.0)),
    ):
        with pytest.raises(ValueError, match="the score would miss"):
            jax.grad(function)(1.0)


def test_failures_have_their_causes():
    def of(density, seen=(5.0, 5.0)):
        return pdmp.particle_filter(KEY, ticks(1.0), 0, [1.5, 2.5], seen, density, 4)

    lost = of(lambda y, x, p: jnp.log(y == x), (1.0, 5.0))
    assert (lost.log_likelihood, lost.status) == (-np.inf, pdmp.Status.NO_PARTICLE_LEFT)
    assert_allclose([lost.mean, lost.n_effective], [[1, np.nan], [4, 0]])
    with pytest.raises(pdmp.SimulationError, match="log_density is NaN"):
        of(lambda y, x, p: jnp.log(x - y))
    with pytest.raises(ValueError, match="a row for each"):
        of(lambda y, x, p: y, [1.0])
