"""The likelihood of event times alone, beside the closed form for a Hawkes process."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from tests.reference import approx, z_score

KEY = jax.random.key(0)
TRUTH = {
    "base": jnp.array([0.4, 0.2]),
    "decay": jnp.array([2.0, 0.7]),
    "gain": jnp.array([[0.8, 0.1], [0.5, 0.3]]),
}
WRONG = jax.tree.map(lambda a: a * jnp.linspace(0.7, 1.4, a.size).reshape(a.shape), TRUTH)
DYNAMICS = {
    "flow": {"flow": lambda x, t, p: x * jnp.exp(-p["decay"] * t)},
    "field": {"vector_field": lambda x, p: -p["decay"] * x},
}
EXCITED = [lambda key, x, p: x + p["gain"][:, 0], lambda key, x, p: x + p["gain"][:, 1]]


def rates(x, p):
    return p["base"] + x


def hawkes(params, dynamics="flow", **parts):
    return pdmp.PDMP(**DYNAMICS[dynamics], rate=rates, jump=EXCITED, params=params, **parts)


def closed_form(p, times, kind, horizon):
    lags = times[:, None] - times[None]
    decay, gains = p["decay"][kind][:, None], p["gain"][kind[:, None], kind[None]]
    excitement = jnp.where(lags > 0, gains * jnp.exp(-decay * jnp.abs(lags)), 0).sum(axis=1)
    left = 1 - jnp.exp(-p["decay"][:, None] * (horizon - times)[None])
    area = horizon * p["base"].sum() + (p["gain"][:, kind] * left / p["decay"][:, None]).sum()
    return jnp.log(p["base"][kind] + excitement).sum() - area


@pytest.fixture(scope="module")
def events():
    path = pdmp.simulate(KEY, hawkes(TRUTH), jnp.zeros(2), 400, horizon=100.0)
    return np.float64(path.times[path.mask]), np.asarray(path.kind[path.mask])


@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.slow_after(1)
@pytest.mark.slow_but_in_ci
def test_value_and_gradient_of_a_hawkes_process_with_two_kinds(events, dynamics):
    seen = pdmp.JumpTimes(np.zeros(2), *events, horizon=103.0)
    ours = jax.value_and_grad(lambda p: pdmp.log_likelihood(hawkes(p, dynamics), seen))(WRONG)
    right = jax.value_and_grad(closed_form)(WRONG, *events, 103.0)
    for found, exact in zip(jax.tree.leaves(ours), jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(found, exact, rtol=2e-4, atol=2e-3)


def test_the_quiet_time_counts_up_to_the_horizon_and_by_default_not_at_all(events):
    times, kind = events
    model = hawkes(WRONG)
    open_ended = pdmp.log_likelihood_terms(model, pdmp.JumpTimes([0, 0], times, kind))
    assert open_ended.waits.shape == times.shape
    assert open_ended.last == 0 == np.abs(open_ended.landings).max()
    assert open_ended.waits.sum() == approx(closed_form(WRONG, *events, times[-1]), rel=1e-5)
    nothing = pdmp.JumpTimes([0, 0], [], [], horizon=7.0)
    assert pdmp.log_likelihood(model, nothing) == approx(-7 * WRONG["base"].sum(), rel=1e-5)


@pytest.mark.slow_but_in_ci
def test_padded_records_add_up_and_a_late_origin_costs_no_digits(events):
    times, kind = events
    padded = np.where(np.arange(len(times)) < 20, times, np.nan)
    both = jax.vmap(lambda t: pdmp.JumpTimes(jnp.zeros(2), t, kind, 101.0))(
        np.stack([padded, times])
    )
    right = closed_form(WRONG, times[:20], kind[:20], 101.0) + closed_form(WRONG, *events, 101.0)
    value, slope = jax.value_and_grad(lambda p: pdmp.log_likelihood(hawkes(p), both))(WRONG)
    assert value == approx(right, rel=1e-5)
    assert np.isfinite(slope["decay"]).all()

    early, late = (pdmp.JumpTimes([0, 0], times + origin, kind) for origin in (0, 1e8))
    terms = jax.jit(pdmp.log_likelihood_terms)
    np.testing.assert_allclose(*(terms(hawkes(WRONG), s).waits[1:] for s in (early, late)), 1e-4)


@pytest.mark.slow
def test_calibrate_finds_the_truth_from_times_alone():
    path = pdmp.simulate(KEY, hawkes(TRUTH), jnp.zeros(2), 8000)
    found = pdmp.calibrate(hawkes(WRONG), pdmp.JumpTimes(jnp.zeros(2), path.times, path.kind))
    errors = jax.tree.map(lambda a, b, s: (a - b) / s, found.params, TRUTH, found.stderr)
    assert found.converged
    assert np.isnan(found.flow_misfit)
    assert max(np.abs(error).max() for error in errors.values()) < 3.5
    assert (np.abs(WRONG["decay"] - TRUTH["decay"]) > 2 * found.stderr["decay"]).all()


RESETTING = pdmp.PDMP(flow=lambda x, t, p: x + t, rate=lambda x, p: x, jump=lambda key, x, p: 0 * x)


def test_forced_jumps_and_a_stop():
    walled = dataclasses.replace(RESETTING, exit_time=lambda x, p: 2 - x)
    seen = pdmp.JumpTimes(0.0, [1.5, 3.5, 4.0], [0, -1, 0], horizon=5.0)
    areas = np.array([1.5, 2, 0.5, 1]) ** 2 / 2
    assert pdmp.log_likelihood(walled, seen) == approx(np.log(1.5 * 0.5) - areas.sum(), rel=1e-5)
    mortal = dataclasses.replace(walled, stop=lambda post, kind, p: kind == -1)
    assert pdmp.log_likelihood(mortal, seen) == -np.inf
    died = pdmp.JumpTimes(0.0, [1.5, 3.5, np.nan], [0, -1, 0], horizon=5.0)
    assert pdmp.log_likelihood(mortal, died) == approx(np.log(1.5) - areas[:2].sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.0, [1.0, 3.0, 2.0]), "out of order: 3 at row 1"),
        ((0.0, [1.0, np.nan, 2.0]), "nan at row 1"),
        ((0.0, [-1.0, 2.0]), "x0 is the state at time 0"),
        ((0.0, [1.0, 2.0], None, 1.5), "not before the last jump, at 2"),
        ((0.0, [1.0, 2.0], [0]), r"kind must have shape \(2,\)"),
        ((0.0, [[[1.0, 2.0]]]), r"or \(records, N\)"),
        (([0.0, 1.0], [[1.0, 2.0]]), "a state for each of 1 records"),
        ((0.0, [[1.0, 2.0], [2.0, 1.0]]), "out of order"),
        ((0.0, []), "give the horizon"),
        ((np.nan, [1.0]), "x0 is nan"),
    ],
)
def test_bad_times_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        pdmp.JumpTimes(*arguments)


@pytest.mark.parametrize(
    ("model", "x0", "kind", "message"),
    [
        (pdmp.models.bursty_gene(), 0.0, None, "landings are random"),
        (hawkes(TRUTH), [0, 0], None, "has 2 kinds of jump"),
        (hawkes(TRUTH), [0, 0], [1, 2], "kind is 2 at row 1 .* unknown to the model"),
        (hawkes(TRUTH), [0, 0], [0.5, 1], "kind is 0.5 at row 0"),
        (RESETTING, 0.0, [0, 1], "its one kind is 0"),
        (dataclasses.replace(RESETTING, boundary=lambda x, p: 2 - x), 0.0, None, "has a boundary"),
    ],
)
def test_a_model_that_the_times_do_not_determine_is_refused(model, x0, kind, message):
    for function in pdmp.log_likelihood, pdmp.calibrate:
        with pytest.raises(ValueError, match=message):
            function(model, pdmp.JumpTimes(x0, [1.0, 2.0], kind))


def test_under_jit_bad_times_and_kinds_are_impossible():
    score = jax.jit(lambda *seen: pdmp.log_likelihood(RESETTING, pdmp.JumpTimes(0.0, *seen)))
    assert score(jnp.array([1.0, 2.0]), jnp.array([0, 0])) == approx(-1)
    assert score(jnp.array([2.0, 1.0]), jnp.array([0, 0])) == -np.inf
    assert score(jnp.array([1.0, 2.0]), jnp.array([0, 1])) == -np.inf


def exciting(decay):
    return pdmp.PDMP(
        flow=lambda x, t, decay: x * jnp.exp(-decay * t),
        rate=lambda x, _: 1 + x,
        jump=lambda key, x, _: x + 1,
        params=decay,
    )


@pytest.mark.slow
def test_scores_and_checks_follow_a_parameter_of_the_flow_too():
    """The mean excitement m obeys dm/dt = 1 + m − decay × m."""

    def mean(decay, key):
        return pdmp.expectation(
            key, exciting(decay), 0.0, lambda path: path.end, 64, 4000, 2.0
        ).mean

    slopes = jax.lax.map(lambda key: jax.grad(mean)(3.0, key), jax.random.split(KEY, 10))
    assert z_score(slopes, jax.grad(lambda d: -jnp.expm1(2 * (1 - d)) / (d - 1))(3.0)) < 4

    path = pdmp.simulate(KEY, exciting(3.0), 0.0, 4000)
    seen = {"pre": path.pre, "post": path.post, "start": path.start, "dwell": path.dwell}
    assert pdmp.check_fit(KEY, exciting(3.0), **seen).passed
    assert not pdmp.check_fit(KEY, exciting(1.0), **seen).passed


def test_a_batch_of_records_keeps_the_waits_that_float32_times_would_lose():
    echo = pdmp.PDMP(
        flow=lambda x, t, _: x * jnp.exp(-500 * t),
        rate=lambda x, _: 0.001 + x,
        jump=lambda key, x, _: x + 250,
    )
    first = np.random.default_rng(0).uniform(1e4, 1e5, (2, 20))
    times = np.sort(np.hstack([first, first + 0.002]))
    times[1, -5:], starts, horizons = np.nan, [0.0, 9.0], [1e5, 2e5]
    each = [pdmp.JumpTimes(x, t, None, h) for x, t, h in zip(starts, times, horizons, strict=True)]
    right = sum(pdmp.log_likelihood(echo, seen) for seen in each)
    found = pdmp.log_likelihood(echo, pdmp.JumpTimes(starts, times, horizon=horizons))
    assert found == pytest.approx(float(right), rel=1e-6)
    assert np.isnan(pdmp.log_likelihood(echo, jax.vmap(lambda t: pdmp.JumpTimes(0.0, t))(times)))
    with pytest.raises(ValueError, match="times come in float32"):
        pdmp.JumpTimes(0.0, np.float32(times))


def test_times_rounded_into_ties_are_refused_or_score_nan():
    model = pdmp.PDMP(
        flow=lambda x, t, _: x * jnp.exp(-t), rate=lambda x, _: 1 + x, jump=lambda key, x, _: x + 1
    )
    times = np.random.default_rng(0).exponential(size=500).cumsum()
    with pytest.raises(ValueError, match="tied with the one before"):
        pdmp.log_likelihood(model, coarse := pdmp.JumpTimes(0.0, times.round(1)))
    assert np.isnan(jax.jit(pdmp.log_likelihood)(model, coarse))
    assert np.isfinite(pdmp.log_likelihood(model, pdmp.JumpTimes(0.0, times.round(3))))
