"""Narrow features, checked jump by jump: the rate's integral must reach each threshold."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxpdmp as pdmp
from jaxpdmp import PDMP
from jaxpdmp.simulation.stepping.pilot import survey_model
from tests.reference import thresholds, with_params

N = 100


def drift(x, t, _):
    return x + t


def stay(key, x, _):
    return x


def time_in_windows(t, width, period=1):
    t = np.asarray(t, float)
    return np.floor(t / period) * width + np.minimum(t % period, width)


PULSE = PDMP(
    flow=drift,
    rate=lambda x, p: p[1] + p[2] / p[4] * (abs(x - p[0] - p[3] - p[4] / 2) < p[4] / 2),
    jump=lambda key, x, p: p[0],
)


@given(
    origin=st.sampled_from([0, 1, -3, 2000]),
    base=st.sampled_from([0, 1e-9, 1e-3, 0.1, 3]),
    mass=st.sampled_from([0.1, 2, 100]),
    decade=st.floats(-6, 6),
    width=st.sampled_from([0.01, 0.03, 5]),
)
def test_a_pulse_of_one_percent_is_found_from_any_start_on_any_base(
    origin, base, mass, decade, width
):
    at, mass = 10**decade, mass if base else 100
    with jax.enable_x64(True):
        path = with_params(PULSE, [origin * at, base / at, mass, at, width * at], origin * at, N)
        integral = base * path.dwell / at + mass * np.clip((path.dwell / at - 1) / width, 0, 1)
        np.testing.assert_allclose(integral, thresholds(N), atol=1e-5)


WINDOWS = PDMP(flow=drift, rate=lambda x, p: p[0] + p[1] * (x % p[3] < p[2]), jump=stay)


def window_error(model, base, height, width, period, x0):
    path = with_params(model, [base, height, width, period], x0, N)
    inside = np.diff(time_in_windows(np.append(x0, path.pre), width, period))
    return np.abs(base * path.dwell + height * inside - thresholds(N)).max()


@pytest.mark.parametrize(
    "case",
    [
        (0.2, 5, 0.1, 1, 0),
        (0, 50, 0.01, 1, 0.3),
        (0.01, 1, 0.1, 1, 7.3),
        (0.2, 700, 1 / 1440, 1, 0.2),
        (1e-6, 1e-4, 600, 86_400, 3e4),
        (3, -3, 0.05, 1, 0.4),
    ],
    ids=["daily", "no base", "rare", "a minute a day", "in seconds", "a pause"],
)
def test_a_recurring_window_is_found_at_every_turn(x64, case):
    assert window_error(WINDOWS, *case) < 1e-5


def test_windows_need_no_survey_unless_their_formula_hides_them(x64):
    blind = dataclasses.replace(WINDOWS, solver=pdmp.Solver(n_surveys=0))
    assert window_error(blind, 0.2, 5, 0.1, 1, 0) < 1e-5

    def by_cosine(x, p):
        return p[0] + p[1] * (jnp.cos(np.pi * (2 * x - p[2])) > jnp.cos(np.pi * p[2]))

    assert window_error(dataclasses.replace(WINDOWS, rate=by_cosine), 0.2, 5, 0.1, 1, 0) < 1e-5
    assert window_error(dataclasses.replace(blind, rate=by_cosine), 0.2, 5, 0.1, 1, 0) > 0.4


KNOTS = np.add.outer(np.arange(2, 400, 8), [0, 0.1, 0.2]).ravel()


@pytest.mark.parametrize(
    "pulses",
    [
        lambda t: 5.0 * (t % 24 < 0.25),
        lambda t: jnp.interp(t, KNOTS, np.resize([0.0, 1, 0], len(KNOTS))),
        lambda t: jnp.exp(-(((t % 10 - 5) / 0.05) ** 2)),
    ],
    ids=["windows", "table", "peaks"],
)
def test_pulses_at_a_clocks_switches_bound_no_step(pulses):
    model = PDMP(flow=drift, rate=lambda x, _: 0.01 + pulses(x), jump=stay)
    assert survey_model(model, jnp.zeros(())).max_step == np.inf


@pytest.mark.parametrize(
    ("rate", "width"),
    [
        (lambda t: 1 / jnp.cosh((t % 1 - 0.5) / 1e-3), 1e-2),
        (lambda t: (t % 7 < 0.01) + 1 / jnp.cosh((t - 31) / 0.1), 1),
    ],
    ids=["between switches", "among narrower windows"],
)
def test_a_smooth_pulse_still_bounds_the_steps_of_a_model_with_switches(rate, width):
    model = PDMP(flow=drift, rate=lambda x, _: 0.01 + rate(x), jump=stay)
    assert survey_model(model, jnp.zeros(())).max_step < 4 * width


def test_doses_that_wear_off(x64):
    model = PDMP(flow=drift, rate=lambda x, _: 0.05 + 100 * jnp.exp(-100 * (x % 10)), jump=stay)
    t = np.append(1, with_params(model, 0, 1.0, N).pre)
    integral = 0.05 * t + np.floor(t / 10) - np.expm1(-100 * (t % 10))
    np.testing.assert_allclose(np.diff(integral), thresholds(N), atol=1e-5)


def test_a_pulse_in_a_mode_that_only_a_jump_reaches():
    model = PDMP(
        flow=lambda x, t, _: x.at[0].add(t),
        rate=lambda x, _: jnp.where(x[1] == 1, 0.01 + 20 * (abs(x[0] - 10) < 0.05), 1),
        jump=lambda key, x, _: jnp.array([0, 1 - x[1]]),
    )
    dwell = with_params(model, 0, [0, 0], N).dwell[1::2]
    integral = 0.01 * dwell + 20 * np.clip(dwell - 9.95, 0, 0.1)
    np.testing.assert_allclose(integral, thresholds(N)[1::2], atol=1e-3)


@pytest.mark.slow
def test_pulses_in_the_vector_field():
    model = PDMP(
        vector_field=lambda x, _: jnp.array([1, 10.0 * (x[0] % 1 < 0.05)]),
        rate=lambda x, _: 0.2,
        jump=stay,
    )
    path = with_params(model, 0, [0.5, 0], 10)
    clock, dose = path.pre.T
    np.testing.assert_allclose(dose, 10 * time_in_windows(clock, 0.05) - 0.5, atol=5e-3)
    np.testing.assert_allclose(pdmp.state_at(model, path, 20.0), [20.5, 10], atol=5e-3)


def test_an_ever_faster_oscillation_is_no_pulse():
    model = PDMP(
        flow=lambda x, t, _: x * jnp.exp(t),
        rate=lambda x, _: 2 + jnp.sin(x),
        jump=lambda key, x, _: jnp.ones_like(x),
    )
    assert survey_model(model, jnp.ones(())).max_step > 0.1


@pytest.mark.parametrize(
    "boundary",
    [lambda x, p: abs(x - p[0]) - p[1], lambda x, p: jnp.where(abs(x - p[0]) < p[1], -1.0, 1.0)],
    ids=["distance", "step"],
)
@pytest.mark.slow
def test_a_forbidden_band_is_never_passed(boundary):
    model = PDMP(flow=drift, rate=lambda x, p: p[2], boundary=boundary, jump=lambda k, x, _: 0 * x)
    for centre, radius, rate in (3, 1, 1e-3), (3e5, 2e3, 1e-6), (3e-6, 2e-8, 0):
        path = with_params(model, [centre, radius, rate], 0.0, N)
        np.testing.assert_allclose(path.pre.max(), centre - radius, rtol=1e-5)
