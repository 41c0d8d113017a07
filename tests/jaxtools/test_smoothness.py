"""Every function of `jax.numpy` of one or two arrays: each step that it has must be seen.

Steps are found by brute force along a line, with no knowledge of the primitives.
"""

import dataclasses
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp.jaxtools.dependence import dependence
from jaxpdmp.simulation.event_detection.switches import switches, unlocated_steps

TIMES = np.linspace(-3.3, 3.4, 2001)
_WRITES_FILES = {"save", "savez", "load", "fromfile", "set_printoptions", "printoptions"}


def line(time, size):
    """Two arrays whose entries change sign and order, and pass whole numbers, at distinct times."""
    first = jnp.array([0.93, -0.71, 0.37]) * time + jnp.array([0.113, 0.429, -0.617])
    second = jnp.array([-0.23, 0.19, 0.57]) * time + jnp.array([-1.317, 0.871, 1.553])
    return (first[0], second[0]) if size == 1 else (first, second)


def as_curve(function, n_arguments, size):
    def curve(time):
        result = jax.tree.leaves(function(*line(time, size)[:n_arguments]))
        parts = [part(jnp.ravel(a)).astype(float) for a in result for part in (jnp.real, jnp.imag)]
        return jnp.concatenate(parts)

    return curve


def curves():
    for name, function in sorted(vars(jnp).items()):
        if name[0] == "_" or name in _WRITES_FILES or inspect.isclass(function):
            continue
        for n_arguments in 1, 2:
            for size in 3, 1:
                curve = as_curve(function, n_arguments, size)
                try:
                    with warnings.catch_warnings(action="ignore"):
                        jax.eval_shape(curve, 0.0)
                except Exception:  # it takes no such arrays
                    continue
                yield name, curve
                break


def steps_of(curve):
    """Return times just before and after each jump of a curve that is finite on both sides."""
    values = jax.jit(jax.vmap(curve))
    low, high = TIMES[:-1], TIMES[1:]
    for _ in range(24):
        middle = (low + high) / 2
        a, b, c = (np.asarray(values(t)) for t in (low, middle, high))
        with np.errstate(invalid="ignore"):
            is_early = np.nansum(abs(b - a), axis=1) > np.nansum(abs(c - b), axis=1)
        low, high = np.where(is_early, low, middle), np.where(is_early, middle, high)
    with np.errstate(invalid="ignore"):
        is_step = ((abs(c - a) > 1e-2) & (abs(a) + abs(c) < 1e3)).any(axis=1)
    return low[is_step], high[is_step]


@pytest.mark.slow
def test_every_step_of_every_function_is_seen_and_is_located_or_reported(x64):
    with_steps, reported, names = set(), set(), set()
    for name, curve in curves():
        names.add(name)
        before, after = steps_of(curve)
        if not len(before):
            continue
        with_steps.add(name)
        assert dependence(curve, 0.0).discontinuous_in, name
        zero = jnp.zeros(())
        if unlocated_steps(lambda t, shift, curve=curve: curve(t + shift), zero, zero):
            reported.add(name)
            continue
        first, last = map(jax.jit(jax.vmap(lambda t, f=curve: switches(f, t))), (before, after))
        is_located = (first.sides != last.sides) & (np.abs(first.levels) < 1e-3)
        assert is_located.any(axis=1).all(), name
    assert len(names) > 200
    assert with_steps > {"arctan2", "angle", "argmax", "copysign", "digitize", "mod", "round"}
    assert reported == {"frexp"}


def test_smooth_functions_have_no_switch_and_leave_gradients_unbiased():
    def smooth(time):
        x = line(time, 3)[0]
        matrix = jnp.outer(x, x) + jnp.eye(3)
        parts = jax.nn.softplus(x), jax.nn.gelu(x), jnp.cumsum(x), jnp.linalg.cholesky(matrix)
        return sum(part.sum() for part in (*parts, jnp.abs(jnp.fft.fft(x))))

    assert not dependence(smooth, 0.0).discontinuous_in
    assert not switches(smooth, jnp.zeros(())).levels.size


def in_a_scan(x):
    return jax.lax.scan(lambda total, edge: (total + (x > edge), None), 0.0, jnp.arange(3.0))[0]


def in_a_while_loop(x):
    return jax.lax.while_loop(lambda edge: edge < x, lambda edge: edge + 1, 0.0)


STEPS = {
    "arctan2": lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x)),
    "a hidden pole": lambda x: jnp.arctan(2 / (x - 1)) + jnp.tanh(jnp.tan(x)),
    "argmax": lambda x: jnp.argmax(jnp.stack([1 - x, 0.3 + 0 * x, x - 2])),
    "copysign": lambda x: jnp.copysign(2.0, x - 1),
    "a scan": in_a_scan,
    "angle": lambda x: jnp.angle(jnp.exp(1j * x)),
    "mod": lambda x: x % -1.3,
}


def score(step, phase):
    model = pdmp.PDMP(
        flow=lambda x, t, p: x + t,
        rate=lambda x, p: 4 + step(x + p),
        jump=lambda key, x, p: x,
        params=phase,
    )
    return pdmp.log_likelihood(model, pdmp.JumpTimes(0.0, [], horizon=4.0))


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.slow_after(2)
@pytest.mark.slow_but_in_ci
def test_the_integral_of_a_shifted_rate_moves_by_its_ends(name):
    step = STEPS[name]
    right = step(jnp.float32(0.1)) - step(jnp.float32(4.1))
    assert jax.grad(score, 1)(step, 0.1) == pytest.approx(float(right), abs=2e-3)


def test_a_pole_is_a_step_only_where_it_is_hidden():
    for step in lambda x: jnp.arctan(1 / x), lambda x: x / abs(x), lambda x: jnp.arctan(jnp.tan(x)):
        assert dependence(step, 1.0).discontinuous_in
    for smooth in lambda x: x / (1 + abs(x)), lambda x: jnp.arctan(x / 2), lambda x: 1 / x:
        assert not dependence(smooth, 1.0).discontinuous_in
        assert len((found := switches(smooth, jnp.ones(()))).levels) == found.n_kinks


@pytest.mark.parametrize("n_idle", [0, 12])
@pytest.mark.slow_after(1)
@pytest.mark.slow_but_in_ci
def test_two_steps_each_move_however_close_unless_they_coincide(n_idle):
    def integral(p):
        def rate(x, p):
            return 1 + 2.0 * (x > p[0]) + 5.0 * (x > p[1]) + jnp.where(x >= p[1], 1, 0 * p.sum())

        model = pdmp.PDMP(flow=lambda x, t, p: x + t, rate=rate, jump=lambda k, x, p: x, params=p)
        return pdmp.log_likelihood(model, pdmp.JumpTimes(0.0, [], horizon=4.0))

    pairs = np.array([[1, 2], [1, 1.0003], [1.0003, 1], [1, 1]])
    slopes = jax.vmap(jax.grad(integral))(np.pad(pairs, [(0, 0), (0, n_idle)]))[:, :2]
    np.testing.assert_allclose(slopes, [[2, 6]] * 3 + [[np.nan] * 2], rtol=2e-3)


@pytest.mark.parametrize("step", [in_a_while_loop, lambda x: jnp.log(jnp.exp(1j * x)).imag])
@pytest.mark.slow_after(1)
def test_a_step_with_no_level_is_refused_if_a_parameter_moves_it(step):
    with pytest.raises(ValueError, match=r"(while_loop|log), which may have a step"):
        jax.eval_shape(jax.grad(lambda phase: score(step, phase)), 0.1)

    def scaled(scale):
        parts = {"flow": lambda x, t, p: x + t, "jump": lambda key, x, p: x}
        model = pdmp.PDMP(**parts, rate=lambda x, p: p * (4 + step(x)))
        seen = pdmp.JumpTimes(0.0, [], horizon=4.0)
        return pdmp.log_likelihood(dataclasses.replace(model, params=scale), seen)

    assert jax.grad(scaled)(2.0) == pytest.approx(float(scaled(1.0)), rel=1e-3)
