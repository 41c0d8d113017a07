"""Means and their gradients, beside closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from benchmarks.gradient_cases import CASES
from jaxpdmp import models, transitions
from jaxpdmp.gradients import expectation as module, replicates

approx = pytest.approx
KEY = jax.random.key(0)
N_RUNS = 24


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_after(3)
def test_gradients_meet_closed_forms(name, monkeypatch):
    case, differenced = CASES[name], []
    original = module.difference_jacobian
    monkeypatch.setattr(
        module, "difference_jacobian", lambda *args: differenced.append(1) or original(*args)
    )
    run = jax.jit(jax.value_and_grad(lambda value, key: case.mean(key, value, 1000)))
    means, slopes = np.transpose([run(case.value, key) for key in jax.random.split(KEY, N_RUNS)])
    for found, right in zip((means, slopes), case.truth(), strict=True):
        stderr = found.std(ddof=1) / N_RUNS**0.5
        assert abs(found.mean() - right) < 4 * stderr + 1e-5 * abs(right)
        assert stderr < 0.08 * abs(right)  # so a gradient of zero, or of twice the truth, fails
    assert bool(differenced) != case.is_unbiased


def test_mean_and_error_are_those_of_the_paths_in_any_batches(monkeypatch):
    def statistic(path):
        return {"pre": path.pre[:3], "is_high": path.end > 3}

    monkeypatch.setattr(replicates, "working_bytes", lambda: 10_000)
    gene = models.bursty_gene()
    found = pdmp.expectation(KEY, gene, 1.0, statistic, 20, 101)
    each = jax.vmap(lambda k: statistic(pdmp.simulate(k, gene, 1.0, 20)))(
        jax.random.split(KEY, 101)
    )
    for name, values in jax.device_get(each).items():
        np.testing.assert_allclose(found.mean[name], values.mean(axis=0), rtol=1e-5)
        np.testing.assert_allclose(found.stderr[name], values.std(0, ddof=1) / 101**0.5, rtol=1e-4)


def end(path):
    return path.end


def test_a_failed_replicate_is_an_error_or_a_nan():
    def mean(rate):
        return pdmp.expectation(KEY, models.bursty_gene(rate), 0.0, end, 8, 100, 5.0).mean

    with pytest.raises(pdmp.SimulationError, match="n_jumps ran out"):
        mean(3.0)
    assert np.isnan(jax.jit(jax.value_and_grad(mean))(3.0)).all()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.jit(jax.hessian(mean))(3.0)


@pytest.mark.slow_but_in_ci
def test_two_rates_at_once_in_large_batches():
    def is_on(rates):
        gene = models.two_state_gene(*rates)
        return pdmp.expectation(KEY, gene, jnp.zeros(2), lambda p: p.end[1], 32, 10_000, 1.0).mean

    def exact(rates):
        return rates[0] / rates.sum() * -jnp.expm1(-rates.sum())

    found, right = (jax.jacfwd(f)(jnp.array([2.0, 3.0])) for f in (is_on, exact))
    np.testing.assert_allclose(found, right, atol=4 * 0.3 / 100)  # a path's slopes have sd 0.3


def test_a_probability_of_zero_has_no_score_and_says_so():
    case = CASES["a mixture's weight"]
    assert np.isnan(jax.grad(case.mean, 1)(KEY, 0.0, 100))


@pytest.mark.slow
def test_the_start_and_what_a_statistic_closes_over_have_gradients():
    def mean(x0, decay, time):
        gene = models.bursty_gene(decay=decay)
        level = lambda path: pdmp.state_at(gene, path, time)  # noqa: E731
        return pdmp.expectation(KEY, gene, x0, level, 30, 40_000, 2.0).mean

    def exact(x0, decay, time):
        return 3 / decay + (x0 - 3 / decay) * jnp.exp(-decay * time)

    found, right = (np.array(jax.grad(f, (0, 1, 2))(1.0, 1.0, 1.0)) for f in (mean, exact))
    assert found[0] == approx(right[0], rel=1e-4)
    assert found[1] == approx(right[1], abs=4 * 1.2 / 200)  # a path's slope has sd 1.2
    assert found[2] == approx(right[2], abs=4 * 9 / 200)  # and its difference, 9


def mixture(weight):
    laws = [transitions.ExponentialBurst(0.5), transitions.ExponentialBurst(2.0)]
    jump = transitions.Mixture(laws, lambda x, p: jnp.stack([1 - p["burst"], p["burst"]]))
    return dataclasses.replace(models.bursty_gene(burst=weight), jump=jump)


def by_hand(chance):
    jump = pdmp.Law(lambda u, x, p: jnp.where(u < p["burst"], x + 1, x))
    return dataclasses.replace(models.bursty_gene(burst=chance), jump=jump)


def slope(make, x0=1.0, horizon=None):
    path = lambda value: pdmp.simulate(KEY, make(value), x0, 8, horizon=horizon)  # noqa: E731
    return jax.make_jaxpr(jax.grad(lambda value: path(value).end.sum()))(0.5)


@pytest.mark.parametrize(
    "arguments",
    [
        (models.bursty_gene, 1.0, 2.0),
        (mixture,),
        (by_hand,),
        (models.gene_network, jnp.zeros(3)),
        (models.insurer_surplus,),
    ],
)
def test_a_misleading_derivative_of_a_path_is_refused(arguments):
    with pytest.raises(ValueError, match="expectation"):
        slope(*arguments)


def closed_over(chance):
    jump = pdmp.Law(lambda u, x, p: jnp.where(u < chance, x + 1, x))
    return dataclasses.replace(models.bursty_gene(), jump=jump)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("make", [mixture, by_hand, closed_over])
def test_a_derivative_that_is_nothing_but_steps_is_refused_outside_jit(make, derivative):
    with pytest.raises(ValueError, match="expectation"):
        derivative(lambda value: pdmp.simulate(KEY, make(value), 1.0, 8).end)(0.5)


@pytest.mark.slow
def test_the_derivative_of_a_study_is_refused_too():
    def study(weight):
        bandwidth = pdmp.Bandwidth(0.3, 0.125, 0.3, 0.1)
        return pdmp.monte_carlo(KEY, mixture(weight), 1.0, 1.0, 2.0, bandwidth, [100], 2).q

    with pytest.raises(ValueError, match="expectation"):
        jax.make_jaxpr(jax.jacfwd(study))(0.5)
    with pytest.raises(ValueError, match="expectation"):
        jax.jacfwd(study)(0.5)


def test_a_sound_derivative_is_given_unless_an_estimate_reads_the_forced_flags():
    def near_wall(growth):
        path = pdmp.simulate(KEY, models.cell_growth(growth), 1.0, 8)
        bandwidth = pdmp.Bandwidth(0.3, 0.125, 0.3, 0.1)
        return pdmp.estimate(path.pre, path.post, 2.9, 1.5, bandwidth, forced=path.forced).p

    slope(models.bursty_gene)
    slope(models.cell_growth)
    slope(lambda burst: models.bursty_gene(burst=burst), 1.0, 2.0)
    with pytest.raises(ValueError, match="turn forced"):
        jax.make_jaxpr(jax.grad(near_wall))(0.9)
