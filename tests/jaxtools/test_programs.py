"""A program is known by what its model computes: never stale, never compiled twice, and bounded."""

import dataclasses
import functools
import gc
import sys
import types
import weakref
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpdmp as pdmp
from jaxpdmp.jaxtools import programs
from jaxpdmp.jaxtools.compiling import compiled
from tests.reference import KEY, PAPER, approx, halving

RATE = 1.0
SETTINGS = types.SimpleNamespace(rate=1.0)
TABLE = {"rate": 1.0}
ARRAY = np.ones(2, np.float32)
SCALAR = np.ones(())
NESTED = [TABLE]
NESTED.append(NESTED)
HERE = sys.modules[__name__]


@compiled()
def rate_at(model, x):
    return model.rate(x, model.params)


def with_rate(rate, params=None):
    jump = pdmp.transitions.TruncatedNormal(lambda x, p: x / 2, 0.3)
    return pdmp.PDMP(flow=lambda x, t, p: x, rate=rate, jump=jump, params=params)


def helper(x):
    return RATE * x


def newton(f, y):
    return y - f(y)


def inverse(g, y):
    return y / g(1.0)


def call_back(x):
    return np.float32(RATE) * x


class Method:
    def rate(self, x, params):
        return RATE * x


class Module(eqx.Module):
    weight: jax.Array

    def __call__(self, x, params=None):
        return RATE * self.weight * x


class Properties(NamedTuple):
    weight: float

    @property
    def rate(self):
        return RATE * self.weight


READERS = {
    "a global": (lambda x, p: RATE * x, None),
    "through a helper": (lambda x, p: helper(x), None),
    "through an inner function": (lambda x, p: (lambda: RATE)() * x, None),
    "through a branch": (lambda x, p: jax.lax.cond(x > 0, lambda: helper(x), lambda: x), None),
    "through a root": (
        lambda x, p: jax.lax.custom_root(lambda y: y - helper(x), x, newton, inverse),
        None,
    ),
    "an entry of a list that holds itself": (lambda x, p: NESTED[1][1][0]["rate"] * x, None),
    "a default's global": (lambda x, p, f=helper: f(x), None),
    "a partial": (functools.partial(lambda f, x, p: f(x), helper), None),
    "an attribute": (lambda x, p: SETTINGS.rate * x, None),
    "a module's attribute": (lambda x, p: HERE.RATE * x, None),
    "by name": (lambda x, p: globals()["RATE"] * x, None),
    "an entry": (lambda x, p: TABLE["rate"] * x, None),
    "an array, in place": (lambda x, p: jnp.mean(ARRAY * x), None),
    "a method": (Method().rate, None),
    "a module": (Module(np.float32(1)), None),
    "a module in params": (lambda x, p: p["net"](x), {"net": Module(np.float32(1))}),
    "a function in params": (lambda x, p: p["f"](x), {"f": helper}),
    "a property of params": (lambda x, p: p.rate * x, Properties(1.0)),
    "an array of no axes, in place": (lambda x, p: x * SCALAR, None),
    "a callback": (lambda x, p: jax.pure_callback(call_back, x, x), None),
}


@pytest.fixture
def set_rate(monkeypatch):
    def set_rate(rate):
        monkeypatch.setattr(HERE, "RATE", rate)
        SETTINGS.rate = TABLE["rate"] = ARRAY[:] = SCALAR[()] = rate

    yield set_rate
    set_rate(1.0)


@pytest.mark.parametrize("name", READERS)
def test_a_changed_value_gives_the_new_result_however_it_is_read(name, set_rate, compilations):
    model = with_rate(*READERS[name])
    for rate in 1.0, 7.0, 1.0:
        set_rate(rate)
        assert rate_at(model, np.float32(2)) == 2 * rate
        count = len(compilations)
        assert rate_at(model, np.float32(3)) == 3 * rate
        assert len(compilations) == count


def test_closed_over_arrays_are_inputs(compilations):
    weights = None
    model = with_rate(lambda x, p: jnp.sum(weights * x))
    for size in 3, 5000:
        counts = []
        for value in 1, 2, 3:
            weights = jax.device_put(np.full(size, value, np.int32))
            assert int(rate_at(model, 2)) == 2 * size * value
            counts.append(len(compilations))
        assert counts[0] == counts[-1]


def test_a_closed_over_tracer_is_differentiated_and_mapped_each_time():
    def total(scale):
        return rate_at(with_rate(lambda x, p: scale**2 * x), 5.0)

    for scale in 2.0, 3.0:
        assert jax.grad(total)(scale) == jax.jit(jax.grad(total))(scale) == 10 * scale
    assert jax.vmap(total)(jnp.arange(3.0)).tolist() == [0, 5, 20]


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_an_edited_derivative_is_the_one_that_is_used(mode):
    def slope(factor):
        if mode == "forward":
            same = jax.custom_jvp(lambda x: 1 * x)
            same.defjvps(lambda tangent, *_: factor * tangent)
        else:
            same = jax.custom_vjp(lambda x: 1 * x)
            same.defvjp(lambda x: (x, None), lambda _, cotangent: (factor * cotangent,))
        return jax.grad(lambda x: rate_at(with_rate(lambda x, p: same(x)), x))(1.0)

    assert [slope(2.0), slope(3.0)] == [2, 3]


def test_settings_that_bear_on_a_trace_make_another_program(compilations):
    model = with_rate(lambda x, p: x / 3)
    assert rate_at(model, 1.0).dtype == np.float32
    count = len(compilations)
    with jax.log_compiles():
        rate_at(model, 1.0)
    assert len(compilations) == count
    with jax.enable_x64(True):
        assert float(rate_at(model, 1.0)) == 1 / 3
    with jax.disable_jit():
        assert rate_at(with_rate(lambda x, p: 1 if x > 0 else 2), 1.0) == 1


def test_a_callback_that_is_replaced_is_the_one_that_runs():
    calls = {}
    model = with_rate(lambda x, p: jax.pure_callback(calls["f"], x, x))
    for calls["f"] in np.negative, np.square:
        assert rate_at(model, np.float32(3)) == calls["f"](3)


def test_a_rule_that_was_edited_does_not_serve_another_model():
    def with_rule(slopes):
        same = jax.custom_jvp(lambda x: 1 * x)
        same.defjvps(lambda tangent, *_: slopes[0] * tangent)
        return lambda x: rate_at(with_rate(lambda x, p: same(x)), x)

    with_rule(old := [5.0])(np.float32(1))
    old[0] = 50.0
    assert jax.grad(with_rule([5.0]))(np.float32(1)) == 5


@pytest.mark.slow_but_in_ci
def test_an_interval_has_the_constants_of_its_own_kernel():
    def upper(kernel):
        return pdmp.confidence_interval(*halving(300), 1.0, 9.0, PAPER, kernel=kernel).upper

    upper(pdmp.Kernel(lambda u: 0.5 + 0 * u))
    assert upper(pdmp.Kernel(lambda u: 1 - abs(u))) == approx(upper("triangular"), rel=1e-4)


def test_an_error_in_an_edited_function_is_raised_and_leaves_no_harm(set_rate):
    model = with_rate(lambda x, p: x * (1 / RATE))
    assert rate_at(model, 2.0) == 2
    set_rate(0.0)
    with pytest.raises(ZeroDivisionError):
        rate_at(model, 2.0)
    set_rate(4.0)
    assert rate_at(model, 2.0) == 0.5


def test_old_programs_and_dropped_models_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "MAX_PROGRAMS", 4)

    def define(number):
        model = with_rate(lambda x, p: x * number)
        assert rate_at(model, 1.0) == number
        return weakref.ref(model.rate)

    def n_live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    dropped, before = [define(number) for number in range(6)], n_live()
    dropped += [define(number) for number in range(6, 30)]
    assert n_live() <= before
    assert not any(rate() for rate in dropped)


@pytest.mark.slow_but_in_ci
def test_a_checkpoint_knows_of_a_global_that_changed_within_a_branch(set_rate, tmp_path):
    def study():
        jump = pdmp.Law(lambda u, x, p: jax.lax.cond(x > 0, lambda: helper(u), lambda: u))
        model = pdmp.PDMP(rate=lambda x, p: 1.0, jump=jump)
        options = {"checkpoint": tmp_path / "study.npz", "progress": False}
        return pdmp.monte_carlo(KEY, model, 1.0, 0.5, 0.5, [PAPER], [100], 2, **options)

    assert (study().q == study().q).all()
    set_rate(2.0)
    with pytest.raises(ValueError, match="model"):
        study()


def poisson():
    """What a cell would define, with new functions and a new class each time."""

    class Params(NamedTuple):
        factor: float

    model = with_rate(lambda x, p: RATE * p.factor, Params(1.0))
    return dataclasses.replace(model, inverse_hazard=lambda x, e, p: e / (RATE * p.factor))


@functools.cache
def observed():
    return pdmp.simulate(KEY, poisson(), 1.0, 200)


def study_of(model):
    model = dataclasses.replace(model, flow=lambda x, t, p: x + t)
    return pdmp.monte_carlo(KEY, model, 1.0, 1.0, 0.5, [PAPER], [300], 3).p.mean()


USES = {
    "simulate": lambda m: pdmp.simulate(KEY, m, 1.0, 200).end_time,
    "vmap": lambda m: jax.vmap(lambda x: pdmp.simulate(KEY, m, x, 20).end_time)(np.ones(2))[0],
    "state_at": lambda m: pdmp.state_at(
        dataclasses.replace(m, flow=lambda x, t, p: x + RATE * t), observed(), 9.0
    ),
    "density": lambda m: dataclasses.replace(
        m, jump=pdmp.transitions.ExponentialBurst(lambda x, p: RATE)
    ).density(0.0, 1.0),
    "log_likelihood": lambda m: pdmp.log_likelihood(m, observed()),
    "its gradient": lambda m: jax.grad(pdmp.log_likelihood)(m, observed()).params.factor,
    "statistic": lambda m: pdmp.expectation(KEY, m, 1.0, lambda p: RATE * p.end, 5, 8).mean,
    "calibrate": lambda m: pdmp.calibrate(m, observed()).params.factor,
    "monte_carlo": study_of,
    "fit_rate": lambda m: pdmp.fit_rate(
        lambda x, t, p: x + RATE * t, observed().dwell[::-1] / 10, observed().dwell ** 0.5
    )(0.5),
}


@pytest.mark.slow_after(7)
@pytest.mark.parametrize("name", USES)
def test_a_rerun_cell_compiles_nothing_and_an_edited_one_is_right(name, set_rate, compilations):
    observed()
    model = poisson()
    first, count = float(USES[name](model)), len(compilations)
    assert float(USES[name](poisson())) == first
    assert len(compilations) == count
    set_rate(2.0)
    edited = float(USES[name](model))
    assert edited != approx(first, rel=1e-3)
    if name == "simulate":
        assert edited == approx(first / 2)


def test_a_result_holds_the_functions_of_its_own_call():
    def streamed():
        kernel = pdmp.Kernel(lambda u: 1 - abs(u))
        state = pdmp.online.init(1.0, 0.5, PAPER, kernel=kernel)
        return kernel, jax.jit(pdmp.online.update)(state, *halving(50))._estimators[0].kernel

    for given, kept in streamed(), streamed():
        assert kept.function is given.function


@pytest.mark.slow_but_in_ci
def test_an_optimizer_is_known_by_what_it_computes(compilations):
    def history(step):
        options = {"optimizer": optax.adam(step), "n_steps": 3, "resolution": 16}
        return np.asarray(pdmp.select_bandwidth(*halving(200), **options).history).tolist()

    first, count = history(0.1), len(compilations)
    assert (history(0.1), len(compilations)) == (first, count)
    assert history(0.3) != first
