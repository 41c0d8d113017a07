"""Waits by thinning have the law of the rate, and a bound that does not hold fails the path."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event, Status
from tests.reference import KEY, approx, assert_same, paths, z_score


def rayleigh(rate_bound=lambda x, p: (p * (x + 0.5), 0.5), params=1.0, **parts):
    """An age that is reset at the rate p × age: a wait outlasts t with chance exp(−p t²/2)."""
    given = {
        "flow": lambda x, t, _: x + t,
        "rate": lambda x, p: p * x,
        "jump": lambda k, x, _: 0 * x,
    }
    return PDMP(**given | parts, rate_bound=rate_bound, params=params)


def ode(**parts):
    return rayleigh(flow=None, vector_field=lambda x, _: jnp.ones_like(x), **parts)


@pytest.mark.parametrize("make", [rayleigh, ode])
@pytest.mark.slow_after(1)
def test_the_waits_have_the_law_of_the_rate(make):
    waits = paths(make(), 0.0, 8, 4000).dwell.ravel()
    times = np.array([0.2, 0.5, 1.0, 2.0, 3.0])
    assert z_score(waits[:, None] > times, np.exp(-(times**2) / 2)).max() < 4
    assert z_score(waits[:, None] > times, np.exp(-1.1 * times**2 / 2)).max() > 5


def test_both_back_ends_give_one_path_in_float64(x64):
    found = []
    for name in "native", "xla":
        with pdmp.use_backend(name):
            found.append(pdmp.simulate(KEY, rayleigh(), 0.0, 200, horizon=100.0).dwell)
    assert_same(*found, rtol=1e-9)


@pytest.mark.parametrize(
    "edge", [{"boundary": lambda x, _: 1.2 - x}, {"exit_time": lambda x, _: 1.2 - x}]
)
@pytest.mark.slow_but_in_ci
def test_a_boundary_ends_a_wait_and_the_rate_may_be_undefined_past_it(edge):
    model = rayleigh(1.2, rate=lambda x, _: jnp.where(x < 1.2, x, jnp.nan), **edge)
    found = paths(model, 0.0, 8, 2000)
    assert not found.status.any()
    assert z_score(found.forced.ravel(), np.exp(-0.72)) < 4
    assert found.pre[found.forced] == approx(np.full(found.forced.sum(), 1.2), rel=1e-6)


@pytest.mark.slow_but_in_ci
def test_kinds_events_and_a_stop_keep_their_law():
    model = PDMP(  # (age, resets, marks)
        flow=lambda x, t, _: x.at[0].add(t),
        rate=lambda x, _: jnp.array([x[0], 0.5 * x[0]]),
        jump=[lambda k, x, _: x.at[0].set(0).at[1].add(1), lambda k, x, _: x.at[2].add(1)],
        events=[
            Event(lambda k, x, _: x.at[0].multiply(0.5), every=1.5),
            Event(lambda k, x, _: x.at[0].set(0.2), condition=lambda x, _: 1 - x[0]),
        ],
        stop=lambda x, kind, _: x[2] >= 3,
    )
    thinned, plain = (
        paths(own, np.zeros(3), 64, 4000, horizon=8.0)
        for own in (dataclasses.replace(model, rate_bound=1.5), model)
    )
    assert not thinned.status.any()
    first, second = (np.c_[p.end, p.stopped, (p.event == 1).sum(axis=1)] for p in (thinned, plain))
    assert z_score(first - second, 0).max() < 4


def test_a_path_that_ran_out_of_jumps_goes_on_without_bias():
    births = PDMP(rate=lambda x, _: 1.0, jump=lambda k, x, _: x + 1, rate_bound=3.0)

    def count(key):
        first, second = jax.random.split(key)
        begun = pdmp.simulate(first, births, 0, 1, horizon=1.5)
        return pdmp.simulate(second, births, begun, 32, horizon=1.5).end

    assert z_score(jax.vmap(count)(jax.random.split(KEY, 8000)), 1.5) < 4


def test_snapshots_read_the_same_path():
    times, path = np.linspace(0, 9, 7), pdmp.simulate(KEY, rayleigh(), 0.0, 64, horizon=9.0)
    read = pdmp.snapshots(KEY, rayleigh(), 0.0, times).states
    assert_same(read, pdmp.state_at(rayleigh(), path, times), atol=1e-5)


def test_a_bound_that_does_not_hold_fails_the_path():
    model = rayleigh(lambda x, p: (p[0], p[1]), rate=lambda x, _: x)
    run = jax.vmap(
        lambda p: pdmp.simulate(KEY, dataclasses.replace(model, params=p), 0.0, 200, horizon=50.0)
    )
    bounds = [[1.0, 1.0], [0.0, np.inf], [-1.0, 1.0], [np.nan, 1.0], [9.0, 0.0], [9.0, np.inf]]
    wanted = [Status.RATE_ABOVE_BOUND] * 2 + [Status.INVALID_BOUND] * 3 + [Status.OK]
    assert run(np.array(bounds)).status.tolist() == wanted


def test_a_rate_may_step_just_where_its_bound_ends():
    def rate(x, _):
        return jnp.where(x % 2 < 1, 1.0, 3.0)

    model = rayleigh(lambda x, _: (rate(x, _), 1 - x % 1), rate=rate, jump=lambda k, x, _: x)
    found = paths(model, 0.0, 2600, 400, horizon=1000.0)
    assert not found.status.any()
    assert z_score(found.mask.sum(axis=1), 2000) < 4


@pytest.mark.slow_but_in_ci
def test_a_level_that_has_decayed_is_not_taken_for_negative():
    model = rayleigh(0.05, flow=None, vector_field=lambda x, _: -3 * x, params=0.05)
    assert not paths(model, 1.0, 4, 400, horizon=200.0).status.any()


def test_a_rate_that_stays_zero_ends_with_advice():
    with pytest.raises(pdmp.SimulationError, match="tighten rate_bound or give horizon"):
        pdmp.simulate(KEY, rayleigh(1.0, params=0.0), 0.0, 2)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"rate_bound": -1.0}, "zero or positive"),
        ({"rate_bound": [1.0, 2.0]}, "sum of the rates"),
        ({"inverse_hazard": lambda x, e, _: e}, "no inverse_hazard"),
        ({"rate_bound": lambda x, _: 3.0}, r"\(bound, duration\)"),
    ],
)
def test_a_bad_bound_is_refused(parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pdmp.simulate(KEY, rayleigh(**parts), 0.0, 2)


@pytest.mark.slow_but_in_ci
def test_the_likelihood_and_the_mean_have_right_gradients():
    path = pdmp.simulate(KEY, rayleigh(), 0.0, 200)
    score = jax.grad(lambda p: pdmp.log_likelihood(rayleigh(params=p), path, waits_only=True))(2.0)
    assert score == approx(np.sum(1 / 2 - path.dwell**2 / 2), rel=1e-3)

    def mean_wait(p):
        return pdmp.expectation(KEY, rayleigh(params=p), 0.0, lambda a: a.dwell[0], 1, 40_000).mean

    mean = (np.pi / 4) ** 0.5
    assert jax.value_and_grad(mean_wait)(2.0) == approx([mean, -mean / 4], rel=0.04)


@pytest.mark.slow_but_in_ci
def test_one_paths_derivative_is_refused_unless_it_is_asked_for(x64):
    def end(p, pathwise=True):
        return pdmp.simulate(KEY, rayleigh(params=p), 0.0, 5, pathwise=pathwise).end_time

    with pytest.raises(ValueError, match="expectation"):
        jax.grad(end)(2.0, False)
    assert jax.grad(end)(2.0) == approx((end(2 + 1e-6) - end(2 - 1e-6)) / 2e-6, rel=1e-5)
