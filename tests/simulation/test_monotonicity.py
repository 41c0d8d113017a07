"""A model is spared the survey for pulses only if it can have none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxpdmp as pdmp
from jaxpdmp.simulation.event_detection.monotonicity import has_no_pulse

TIME = jnp.zeros(())
LEVELS = np.array([1.0, 2.0], np.float32)

WITHOUT = {
    "a power of a growing size": lambda t: 0.03 * (2 * jnp.exp(0.03 * t) / 3.3) ** 12,
    "Hill's function": lambda t: 1 + (u := 3 * jnp.exp(-t)) ** 2.5 / (2**2.5 + u**2.5),
    "a sigmoid of a relaxation": lambda t: jax.nn.sigmoid(jnp.exp(-t) + 3 * (1 - jnp.exp(-t))),
    "a threshold": lambda t: jnp.where(1 + t > 2, 3.0, 0.2),
    "a square of an age": lambda t: (t - 2) ** 2,
    "one axis": lambda t: jnp.asarray(LEVELS).at[0].multiply(jnp.exp(-t))[0] ** 2,
}
WITH = {
    "a bell": lambda t: jnp.exp(-((t - 2) ** 2)),
    "Lorentz's line": lambda t: 1 / (1 + (t - 2) ** 2),
    "a window": lambda t: 1.0 * (abs(t - 2) < 0.1),
    "two tests": lambda t: 1.0 * ((t > 2) & (t < 2.1)),
    "two sigmoids": lambda t: jnp.tanh(t - 2) - jnp.tanh(t - 2.1),
    "a sum over axes": lambda t: (jnp.array([1, -1]) * jnp.tanh(t - LEVELS)).sum(),
    "two axes": lambda t: (s := jnp.tanh(t - LEVELS))[0] - s[1],
    "a notch": lambda t: jnp.tanh(t - 2) ** 2,
    "a decay from an onset": lambda t: jnp.where(t > 2, jnp.exp(2 - t), 0),
    "an alpha function": lambda t: t * jnp.exp(-t),
    "unlike powers": lambda t: t**8 / (1 + t**16),
    "a hidden pole": lambda t: jnp.tanh(0.01 / (t - 2)),
    "a table": lambda t: jnp.array([0.0, 1.0, 0.0])[t.astype(int)],
    "a remainder": lambda t: t % 1,
    "a loop": lambda t: jax.lax.fori_loop(0, 3, lambda _, s: 4 * s * (1 - s), t),
    "a repeated index": lambda t: jnp.zeros(1).at[np.zeros(2, int)].add(jnp.tanh(t - LEVELS)),
}


@pytest.mark.parametrize("name", WITHOUT)
def test_monotone_functions_are_recognized(name):
    assert has_no_pulse(WITHOUT[name], TIME)


@pytest.mark.parametrize("name", WITH)
def test_what_may_rise_and_fall_is_surveyed(name):
    assert not has_no_pulse(WITH[name], TIME)


UNARY = [jnp.exp, jnp.tanh, jnp.abs, jnp.square, jnp.negative, lambda u: u**3, lambda u: 1 / u]
UNARY += [lambda u: u - 1.37, lambda u: 0.7 * u, lambda u: jnp.maximum(u, 0.3), lambda u: u**-2]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum]


@settings(max_examples=200)
@given(
    st.recursive(
        st.just(lambda t: t),
        lambda inner: (
            st.builds(lambda f, a: lambda t: f(a(t)), st.sampled_from(UNARY), inner)
            | st.builds(
                lambda f, a, b: lambda t: f(a(t), b(t)), st.sampled_from(BINARY), inner, inner
            )
        ),
        max_leaves=3,
    )
)
def test_a_function_that_is_cleared_has_no_bounded_peak_or_dip(function):
    if not has_no_pulse(function, TIME):
        return
    with jax.enable_x64():
        values = np.asarray(function(jnp.linspace(0.01, 3, 400)))
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    signs = np.sign(steps[abs(steps) > 1e-9 * (1 + abs(values[1:]))])
    # A pole that changes sign is one step against the trend.
    n_turns, n_against = (signs[1:] != signs[:-1]).sum(), min((signs > 0).sum(), (signs < 0).sum())
    assert n_turns <= 1 or n_against == 1


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_few_probes_still_learn_the_unit_of_time(unit):
    def cell(**more):
        growth = 1 / unit
        flow, rate = (lambda x, t, _: x * jnp.exp(growth * t)), lambda x, _: growth * x**4
        return pdmp.PDMP(flow=flow, rate=rate, jump=lambda key, x, _: x / 2, **more)

    def waits(model):
        run = jax.vmap(lambda x: pdmp.simulate(jax.random.key(0), model, x, 20).dwell)
        return run(jnp.array([0.01, 1.0, 2.0]))

    exact = cell(inverse_hazard=lambda x, e, _: unit * jnp.log1p(4 * e / x**4) / 4)
    np.testing.assert_allclose(waits(cell()), waits(exact), rtol=1e-3)
