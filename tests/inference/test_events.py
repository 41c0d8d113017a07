"""Likelihoods and gradients of models with events."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event, Law
from jaxpdmp.transitions import ExponentialBurst, RandomFraction
from tests.reference import KEY, approx


def patient(decay=0.3, risk=0.5, size=2.0, first=1.0):
    """A drug decays, side effects come at a rate in proportion to it, and each removes a part."""
    return PDMP(
        flow=lambda x, t, p: x * jnp.exp(-p["decay"] * t),
        rate=lambda x, p: p["risk"] * x,
        jump=RandomFraction(0.5, 1.0),
        events=[
            Event(ExponentialBurst(lambda x, p: p["size"]), every=3.0, first=first),
            Event(lambda key, x, p: x + 1, condition=lambda x, p: x - 0.4),
        ],
        params={"decay": decay, "risk": risk, "size": size},
    )


def test_the_likelihood_is_that_of_the_formulas_at_other_parameters():
    path = pdmp.simulate(KEY, patient(), 1.0, 400, horizon=100.0)
    n, event = int(path.mask.sum()), np.asarray(path.event)[np.asarray(path.mask)]
    start, dwell, pre, post = (
        np.asarray(a, float)[:n] for a in (path.start, path.dwell, path.pre, path.post)
    )
    assert {-1, 0, 1} == set(event)
    starts, waits = np.append(start, post[-1]), np.append(dwell, 100 - dwell.sum())
    wanted = -np.sum(0.7 * starts * -np.expm1(-0.2 * waits) / 0.2)
    wanted += np.sum(np.log(0.7 * start * np.exp(-0.2 * dwell) * 2 / pre)[event == -1])
    wanted += stats.expon.logpdf((post - pre)[event == 0], scale=3).sum()
    assert pdmp.log_likelihood(patient(0.2, 0.7, 3.0), path) == approx(wanted, rel=1e-4)
    assert pdmp.log_likelihood(patient(decay=3.0), path) == -np.inf  # it would have been topped up


@pytest.mark.slow_but_in_ci
def test_calibrate_finds_a_rate_and_the_size_of_a_dose():
    path = pdmp.simulate(KEY, patient(), 1.0, 6000)
    found = pdmp.calibrate(patient(risk=2.0, size=0.5), path, ["risk", "size"])
    for name, truth in ("risk", 0.5), ("size", 2.0):
        assert abs(found.params[name] - truth) < 3.5 * found.stderr[name] < 0.15 * truth


def test_a_dwell_laws_term_spans_the_events_and_horizons_within_its_wait():
    weibull = Law(
        lambda u, x, p: (-jnp.log(u)) ** (1 / p) * (1 + x % 2),
        log_survival=lambda x, t, p: -((t / (1 + x % 2)) ** p),
    )
    tick = Event(lambda key, x, _: x + 1, every=0.37)
    model = PDMP(dwell=weibull, jump=lambda key, x, _: x, events=[tick], params=2.0)
    first = pdmp.simulate(KEY, model, 0, 200, horizon=20.0)
    paths = first, pdmp.simulate(jax.random.key(1), model, first, 200, horizon=40.0)
    times, states = (
        np.concatenate(
            [[0], *(np.asarray(getattr(p, name))[np.asarray(p.kind) == 0] for p in paths)]
        )
        for name in ("times", "post")
    )
    law = stats.weibull_min(1.5, scale=1 + states % 2)
    waits = np.diff(times, append=40)
    wanted = law.logpdf(waits)[:-1].sum() + law.logsf(waits)[-1]
    other = dataclasses.replace(model, params=1.5)
    assert sum(pdmp.log_likelihood(other, p, waits_only=True) for p in paths) == approx(
        wanted, rel=1e-4
    )


def test_an_event_whose_landing_is_random_needs_a_density():
    noisy = Event(lambda key, x, _: x + jax.random.uniform(key), every=1.0)
    model = dataclasses.replace(pdmp.models.bursty_gene(), events=[noisy])
    with pytest.raises(ValueError, match="no known density"):
        pdmp.log_likelihood(model, pdmp.simulate(KEY, model, 1.0, 9))


def mean_effects(size, time, decay=0.3, horizon=5.0):
    """The side effects of one dose, which come at a rate equal to the drug's level."""
    return size * -jnp.expm1(-decay * (horizon - time)) / decay


@pytest.mark.slow
@pytest.mark.parametrize("time", [3.0, 4.9])
def test_the_gradient_of_a_mean_in_a_doses_size_and_time(time):
    def mean(size, time, key):
        model = PDMP(
            flow=lambda x, t, _: x.at[0].multiply(jnp.exp(-0.3 * t)),
            rate=lambda x, _: x[0],
            jump=lambda key, x, _: x.at[1].add(1),
            events=[Event(lambda key, x, _: x.at[0].add(size), times=[time])],
        )
        return pdmp.expectation(key, model, jnp.zeros(2), lambda p: p.end[1], 20, 10_000, 5.0).mean

    slope = jax.jit(jax.grad(mean, (0, 1)))
    found = np.array([slope(2.0, time, key) for key in jax.random.split(KEY, 8)])
    wanted, errors = np.array(jax.grad(mean_effects, (0, 1))(2.0, time)), stats.sem(found)
    assert (abs(found.mean(axis=0) - wanted) < 4.5 * errors).all()
    assert (errors < 0.05 * abs(wanted)).all()


def test_with_no_randomness_the_gradient_in_a_period_is_exact_beside_the_horizon():
    def mean(period):
        dose = Event(lambda key, x, _: x + 1, every=period)
        model = PDMP(flow=lambda x, t, _: x * jnp.exp(-0.3 * t), events=[dose])
        return pdmp.expectation(KEY, model, 0.0, lambda p: p.end, 20, 2, 6.01).mean

    counts = np.arange(1, 7)
    assert jax.grad(mean)(1.0) == approx(
        np.sum(0.3 * counts * np.exp(-0.3 * (6.01 - counts))), rel=1e-4
    )


@pytest.mark.slow_but_in_ci
def test_the_derivative_of_a_path_follows_the_condition_that_was_met():
    def time(levels):
        events = [
            Event(lambda k, x, _: x / 2, condition=lambda x, p, i=i: p[i] - x) for i in (0, 1)
        ]
        model = PDMP(flow=lambda x, t, _: x * jnp.exp(t), events=events, params=levels)
        return pdmp.simulate(KEY, model, 1.0, 2, pathwise=True).end_time

    assert jax.grad(time)(jnp.array([5.0, 4.0])) == approx([0, 1 / 4], abs=1e-5)


@pytest.mark.slow_but_in_ci
def test_the_gradient_of_a_mean_of_integer_counts():
    def mean(rate):
        model = PDMP(
            rate=lambda x, p: jnp.array([p, 0.5 * x]),
            jump=[lambda key, x, _: x + 1, lambda key, x, _: x - 1],
            events=[Event(lambda key, x, _: 0 * x, times=[1.0])],
            params=rate,
        )
        return pdmp.expectation(KEY, model, 0, lambda p: p.end, 50, 40_000, 3.0).mean

    assert jax.grad(mean)(2.0) == approx(-np.expm1(-1) / 0.5, rel=0.04)
