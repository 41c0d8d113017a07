"""`integrate` and `time_average`, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpdmp as pdmp
from tests.reference import KEY

TCP = pdmp.models.tcp_window()


def gene(decay=1.0, rate=2.0, is_ode=False, **options):
    motion = {"vector_field": lambda x, p: -p[0] * x} if is_ode else {}
    motion = motion or {"flow": lambda x, t, p: x * jnp.exp(-p[0] * t)}
    burst = pdmp.transitions.ExponentialBurst(1.0)
    waits = {"inverse_hazard": lambda x, e, p: e / p[1], "rate": lambda x, p: p[1]}
    return pdmp.PDMP(**motion, **waits, jump=burst, params=(decay, rate), **options)


def stretches(path):
    """Each one's start, length and time, in float64."""
    start = np.append(path._origin, path.post[path.mask]).astype(float)
    times = np.append(path.start_time, path.times[path.mask]).astype(float)
    return start, np.diff(times, append=float(path.end_time)), times


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("decay", "is_ode", "discount"),
    [(1.0, False, 0.3), (1.0, True, 0.3), (1e3, False, 0.0), (1.0, True, 0.0)],
)
def test_integrals_of_any_sign_unit_and_smoothness(decay, is_ode, discount):
    model = gene(decay, is_ode=is_ode)
    path = pdmp.simulate(KEY, model, 1.0, 100, horizon=20.0)
    x, dwell, time = stretches(path)

    def of_power(k, until=dwell):
        rate = k * decay + discount
        lengths = -np.expm1(-rate * until) / rate if rate else until
        return np.sum(np.exp(-discount * time) * x**k * lengths)

    def f(x):
        return {"powers": jnp.array([1e-12 * x, -1e20 * x**2, x - 2]), "above": x > 1.5}

    found = pdmp.integrate(model, path, f, discount)
    right = [1e-12 * of_power(1), -1e20 * of_power(2), of_power(1) - 2 * of_power(0)]
    assert_allclose(found["powers"], right, rtol=1e-4)
    above = of_power(0, np.clip(np.log(x.clip(1e-300) / 1.5) / decay, 0, dwell))
    assert_allclose(found["above"], above, rtol=1e-4)


@pytest.mark.slow_but_in_ci
def test_a_narrow_pulse_between_the_ends_of_a_wait_is_found():
    path = pdmp.simulate(KEY, TCP, 1.0, 300)
    found = pdmp.integrate(TCP, path, lambda x: 1e-9 * ((x > 1.2) & (x < 1.21)))
    right = np.sum(np.clip(path.pre, 1.2, 1.21) - np.clip(path.start, 1.2, 1.21))
    assert_allclose(found, 1e-9 * right, rtol=1e-3)


def test_counts_events_and_pieces():
    counts = pdmp.PDMP(
        rate=lambda x, _: 3.0,
        jump=lambda key, x, _: x + 1,
        events=[pdmp.Event(lambda key, x, _: x // 2, every=1.5)],
    )
    first = pdmp.simulate(KEY, counts, 100_000, 50, horizon=2.0)
    later = pdmp.simulate(jax.random.key(1), counts, first, 50, horizon=7.0)
    for path in first, later:
        x, dwell, time = stretches(path)
        right = np.sum(x**2 * (np.exp(-time) - np.exp(-time - dwell)))
        assert_allclose(pdmp.integrate(counts, path, lambda x: x**2, 1.0), right, rtol=1e-5)


def test_a_path_that_was_cut_short_has_no_integral():
    def length(n_jumps):
        path = pdmp.simulate(KEY, gene(), 1.0, n_jumps, horizon=10.0)
        return pdmp.integrate(gene(), path, lambda x: 1)

    assert np.isnan(jax.jit(length, static_argnums=0)(5))
    assert length(60) == pytest.approx(10)


@pytest.mark.slow
def test_nor_has_a_function_that_is_undefined_on_it():
    path = pdmp.simulate(KEY, gene(), 0.5, 60, horizon=10.0)
    found = pdmp.integrate(gene(), path, lambda x: [jnp.sqrt(x - 1), jnp.inf, -jnp.inf, 1])
    assert_allclose(found, [np.nan, np.nan, np.nan, 10], rtol=1e-6)


@pytest.mark.slow_after(0)
@pytest.mark.parametrize("is_ode", [False, True])
def test_the_gradient_of_a_discounted_cost(is_ode):
    def cost(numbers):
        model = gene(numbers[0], numbers[1], is_ode)
        own = lambda path: pdmp.integrate(model, path, lambda x: x, numbers[2])  # noqa: E731
        return pdmp.expectation(KEY, model, 1.0, own, 30, 4000, 3.0).mean

    def exact(numbers):
        (decay, rate, discount), level = numbers, numbers[1] / numbers[0]
        spans = [-jnp.expm1(-3 * k) / k for k in (discount, discount + decay)]
        return rate / decay * spans[0] + (1 - level) * spans[1]

    at = jnp.array([1.0, 2.0, 0.5])
    assert_allclose(jax.grad(cost)(at), jax.grad(exact)(at), rtol=0.1)


@pytest.mark.slow
def test_the_gradient_of_a_time_above_a_level_that_an_axis_rests_at():
    def above(scale):
        model = pdmp.PDMP(
            flow=lambda x, t, p: x + jnp.array([t, 0]),
            dwell=lambda key, x, p: 1.0,
            jump=lambda key, x, p: x.at[1].set(p * jax.random.exponential(key)),
            params=scale,
        )
        own = lambda path: pdmp.integrate(model, path, lambda x: x[1] > 1)  # noqa: E731
        return pdmp.expectation(KEY, model, jnp.zeros(2), own, 5, 20_000).mean

    assert jax.grad(above)(1.0) == pytest.approx(4 / np.e, rel=0.1)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_time_average_is_the_integral_of_the_same_path(backend):
    def f(x):
        return jnp.array([x**2, x**4])

    with pdmp.use_backend(backend):
        found = pdmp.time_average(KEY, TCP, 1.0, f, 1e4)
        path = pdmp.simulate(KEY, TCP, 1.0, 20_000, horizon=1e4)
        assert found.n_jumps == path.mask.sum()
        assert_allclose(found.mean, pdmp.integrate(TCP, path, f) / 1e4, rtol=1e-5)
    assert (abs(found.mean - np.array([2, 48 / 7])) < 3 * found.stderr).all()


@pytest.mark.slow_but_in_ci
def test_its_error_covers_though_the_memory_is_many_jumps_long():
    queue = pdmp.PDMP(
        rate=lambda x, _: jnp.array([50.0, x]),
        jump=[lambda key, x, _: x + 1, lambda key, x, _: x - 1],
    )
    each = jax.vmap(lambda key, end: pdmp.time_average(key, queue, 50, lambda x: x, end), (0, None))
    found = each(keys := jax.random.split(KEY, 400), 100.0)
    assert np.mean(abs(found.mean - 50) < 1.96 * found.stderr) == pytest.approx(0.95, abs=0.033)
    assert np.median(found.stderr) == pytest.approx(np.sqrt(2 * 50 / 100), rel=0.25)
    assert np.isinf(each(keys, 0.05).stderr).all()


@pytest.mark.slow
def test_float32_is_right_after_a_hundred_million_jumps():
    found = pdmp.time_average(KEY, TCP, 1.0, lambda x: jnp.array([x**2, 1]), 8e7)
    assert found.n_jumps > 1e8
    assert abs(found.mean[0] - 2) < 3 * found.stderr[0] < 1e-3
    assert found.mean[1] == pytest.approx(1, abs=1e-6)


def test_refusals():
    with pytest.raises(TypeError, match="f must be a function"):
        pdmp.time_average(KEY, TCP, 1.0, 2.0, 10.0)
    with pytest.raises(ValueError, match="horizon"):
        pdmp.time_average(KEY, TCP, 1.0, abs, np.inf)
    with pytest.raises(ValueError, match="within expectation"):
        jax.grad(lambda rate: pdmp.time_average(KEY, gene(rate=rate), 1.0, abs, 9.0).mean)(2.0)
    mortal = pdmp.PDMP(rate=lambda x, _: 1.0, jump=lambda key, x, _: x + 1)
    mortal = dataclasses.replace(mortal, stop=lambda x, kind, _: x > 3)
    with pytest.raises(pdmp.SimulationError, match="no long-run mean"):
        pdmp.time_average(KEY, mortal, 0, abs, 100.0)
