"""Flows that race to a boundary, and flows that slide along a switch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event, Solver, Status
from tests.reference import KEY, approx


def speed(v, drive, slope, lib=jnp):
    """An exponential integrate-and-fire neuron, in mV and ms."""
    return (drive - v + slope * lib.exp((v + 50) / slope)) / 10


def interval(drive, slope):
    return quad(lambda v: 1 / speed(v, drive, slope, np), -60, -50 + 30 * slope, points=[-50])[0]


def neuron(drive, slope, peak, by_event):
    parts = {"vector_field": lambda v, p: speed(v, *p), "params": (drive, slope)}
    level, reset = lambda v, _: peak - v, lambda key, v, _: v - peak - 60
    if by_event:
        return PDMP(**parts, events=[Event(reset, condition=level)])
    return PDMP(**parts, boundary=level, jump=reset)


@pytest.mark.parametrize("by_event", [False, True])
@pytest.mark.slow_but_in_ci
def test_a_spike_comes_on_time_and_from_its_peak(by_event):
    slopes, peaks = np.array([2, 2, 1, 0.5, 0.8]), np.array([0, 30, 30, 20, 40.0])
    run = jax.vmap(lambda *own: pdmp.simulate(KEY, neuron(-40.0, *own, by_event), -60.0, 3))
    found = run(slopes, peaks)
    assert not found.status.any()
    np.testing.assert_allclose(found.pre, np.tile(peaks, (3, 1)).T, atol=1e-3)
    np.testing.assert_allclose(found.dwell[:, 2], [interval(-40, s) for s in slopes], rtol=1e-4)


@pytest.mark.slow
def test_the_time_of_a_spike_has_its_derivative():
    found = jax.grad(lambda p: pdmp.simulate(KEY, neuron(p, 2.0, 0.0, False), -60.0, 2).end_time)
    assert found(-40.0) == approx(2 * (interval(-39.99, 2) - interval(-40.01, 2)) / 0.02, rel=0.01)


@pytest.mark.slow_but_in_ci
def test_a_formula_is_stopped_before_its_pole():
    def first_spikes(peak):  # of a quadratic integrate-and-fire neuron
        model = PDMP(
            flow=lambda v, t, _: jnp.tan(t + jnp.arctan(v)),
            boundary=lambda v, _: peak - v,
            jump=lambda key, v, _: 0 * v - 1,
        )
        return pdmp.simulate(KEY, model, -1.0, 2)

    peaks = 10.0 ** np.arange(1, 11)
    found = jax.vmap(first_spikes)(peaks)
    np.testing.assert_allclose(found.dwell[:, 1], np.arctan(peaks) + np.pi / 4, rtol=1e-5)
    np.testing.assert_allclose(found.pre[:, 1], peaks, rtol=1e-5)


def test_a_flow_that_races_away_from_its_boundary_still_blows_up():
    model = PDMP(vector_field=lambda x, _: x**2, boundary=lambda x, _: x, jump=lambda k, x, _: x)
    with pytest.raises(pdmp.SimulationError, match="BLOW_UP"):
        pdmp.simulate(KEY, model, 1.0, 1)


FIELDS = {  # each with its state at time 5
    "friction": (lambda x: jnp.array([x[1], -jnp.sign(x[1])]), [0.5, 0]),
    "a belt": (lambda x: jnp.array([x[1], -jnp.sign(x[1] - 3)]), [13, 3]),
    "a buffer": (lambda x: jnp.array([1, 0.01 - (x[1] > 0)]), [5, 0]),
    "a slope": (lambda x: jnp.array([1, 0.5 + 2 * jnp.sign(x[0] - x[1])]), [5, 5]),
}


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.slow_after(2)
@pytest.mark.slow_but_in_ci
def test_a_flow_that_slides_is_followed_or_fails_by_that_name(name):
    field, end = FIELDS[name]
    model = PDMP(vector_field=lambda x, _: field(x), solver=Solver(max_steps=20_000))
    found = jax.jit(lambda x: pdmp.simulate(KEY, model, x, 1, horizon=5.0))(np.array([0, 1.0]))
    assert found.status == Status.SLIDING or found.end == approx(end, abs=0.01)


@pytest.mark.slow_but_in_ci
def test_a_flow_that_passes_its_switch_again_and_again_does_not_slide():
    relay = PDMP(  # (position, speed, time)
        vector_field=lambda x, _: jnp.array([x[1], -jnp.sign(x[0]), 1]),
        boundary=lambda x, _: 100 - x[2],
        jump=lambda k, x, _: 0 * x,
    )
    assert pdmp.simulate(KEY, relay, np.array([0, 1.0, 0]), 1).pre[0] == approx(
        [0, 1, 100], abs=0.05
    )


@pytest.mark.parametrize("condition", [lambda t: abs(t - 6), lambda t: 2 * (t - 6) ** 2])
@pytest.mark.slow_after(1)
def test_a_condition_that_only_touches_zero_is_refused_unless_its_axis_rests(condition):
    def switch(axis):
        event = Event(lambda k, x, _: x.at[1].set(-1), condition=lambda x, _: condition(x[axis]))
        tick = Event(lambda k, x, _: x.at[1].add(1), every=1.0)
        model = PDMP(flow=lambda x, t, _: x.at[0].add(t), events=[event, tick])
        return pdmp.snapshots(KEY, model, np.zeros(2), [6.5]).states[0, 1]

    with pytest.raises(ValueError, match="can only touch zero"):
        switch(0)
    assert switch(1) == -1


@pytest.mark.slow_but_in_ci
def test_a_share_that_rises_to_one_does_not_pass_it():
    model = PDMP(
        vector_field=lambda x, _: jnp.array([1, 5 * (x[0] > 3) * (1 - x[1])]),
        rate=lambda x, _: 0.1 * x[1] * (1 - x[1]),
        jump=lambda k, x, _: x,
    )
    assert pdmp.simulate(KEY, model, np.zeros(2), 8, horizon=50.0).end == approx([50, 1], rel=1e-4)
