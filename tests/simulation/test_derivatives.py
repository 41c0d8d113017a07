"""The derivatives of one searched wait, beside those of the formula for it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp

KEYS = jax.random.split(jax.random.key(0), 8)


def stay(key, x, params):
    return x


def first_wait(key, params, x0, **parts):
    model = pdmp.PDMP(**parts, jump=stay, params=params)
    path = pdmp.simulate(key, model, x0, 1)
    return jnp.append(path.dwell[0], path.pre[0])


def clock(key):
    """The value that the rate's integral must reach."""
    parts = {"flow": lambda x, t, _: x, "inverse_hazard": lambda x, e, _: e}
    return first_wait(key, None, 0.0, **parts)[0]


def weibull(e, p):
    return jnp.tile((e / p[1]) ** (1 / p[0]), 2)


def relaxing(e, p):
    return jnp.stack([e / p[2], p[0] / p[1] + (1 - p[0] / p[1]) * jnp.exp(-p[1] * e / p[2])])


def two_speeds(e, p):
    reached = (p[0] - 1000) / p[1]
    return jnp.stack([reached + e / 3, p[0] + p[2] * e / 3])


CASES = {
    "a threshold": (
        {"flow": lambda x, t, p: x * jnp.exp(p[1] * t), "rate": lambda x, p: 5 * x * (x > p[0])},
        1.0,
        [2.0, 0.7],
        lambda e, p: jnp.stack([jnp.log(pre := p[0] + e * p[1] / 5) / p[1], pre]),
    ),
    "a rate that turns infinite": (
        {
            "flow": lambda x, t, p: x + p[1] * t,
            "rate": lambda x, p: jnp.where(x > p[0], jnp.inf, 0),
        },
        0.0,
        [2e-3, 7.0],
        lambda e, p: jnp.stack([p[0] / p[1], p[0]]),
    ),
    "a table of rates": (
        {
            "flow": lambda x, t, p: x + t,
            "rate": lambda x, p: (jnp.arange(3) // 2 * p[2])[jnp.digitize(x, p[:2])],
        },
        0.0,
        [0.5, 1.5, 4.0],
        lambda e, p: jnp.tile(p[1] + e / p[2], 2),
    ),
    "a kink": (
        {"flow": lambda x, t, p: x + t, "rate": lambda x, p: p[1] * jax.nn.relu(x - p[0])},
        0.0,
        [1.0, 3.0],
        lambda e, p: jnp.tile(p[0] + jnp.sqrt(2 * e / p[1]), 2),
    ),
    "a rate that is infinite at first": (
        {"flow": lambda x, t, p: x + t, "rate": lambda x, p: p[0] * p[1] * x ** (p[0] - 1)},
        0.0,
        [0.6, 2.0],
        weibull,
    ),
    "a steady state": (
        {"vector_field": lambda x, p: p[0] - p[1] * x, "rate": lambda x, p: p[2]},
        1.0,
        [10.0, 10.0, 0.2],
        relaxing,
    ),
    "a stiff steady state": (
        {
            "vector_field": lambda x, p: p[0] - p[1] * x,
            "rate": lambda x, p: p[2],
            "solver": pdmp.Solver(diffrax.Kvaerno5()),
        },
        1.0,
        [1e5, 1e5, 0.2],
        relaxing,
    ),
    "a field that switches, far from zero": (
        {
            "vector_field": lambda x, p: jnp.where(x > p[0], p[2], p[1]),
            "rate": lambda x, p: 3.0 * (x > p[0]),
        },
        1000.0,
        [1002.0, 1.0, 4.0],
        two_speeds,
    ),
    "a tank that drains": (
        {"vector_field": lambda x, p: -p[0] * jnp.sqrt(x), "boundary": lambda x, p: x},
        4.0,
        [0.5],
        lambda e, p: jnp.stack([4 / p[0], 0]),
    ),
}


# With so many parameters more, the adjoint takes the place of forward sensitivities.
BY_EITHER = pytest.mark.parametrize("n_idle", [0, 20], ids=["sensitivities", "adjoint"])


@BY_EITHER
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_after(2)
@pytest.mark.slow_but_in_ci
def test_reverse_derivatives_of_a_searched_wait(case, n_idle):
    parts, x0, params, formula = CASES[case]
    params = jnp.array(params + [0.0] * n_idle)
    found = jax.vmap(lambda k: jax.jacrev(first_wait, 1)(k, params, x0, **parts))(KEYS)
    right = jax.vmap(lambda k: jax.jacrev(formula, 1)(clock(k), params))(KEYS)
    np.testing.assert_allclose(found, right, rtol=1e-2, atol=1e-3 * np.abs(right).max())


@BY_EITHER
@pytest.mark.parametrize("case", ["a threshold", "a kink", "a steady state"])
@pytest.mark.slow
def test_second_derivatives(case, n_idle):
    parts, x0, params, formula = CASES[case]
    params = params + [0.0] * n_idle
    found = jax.hessian(first_wait, 1)(KEYS[0], jnp.array(params), x0, **parts)
    right = jax.hessian(formula, 1)(clock(KEYS[0]), jnp.array(params))
    np.testing.assert_allclose(found, right, rtol=3e-3, atol=3e-3)


@pytest.mark.slow
def test_many_parameters_that_a_function_closes_over():
    def dwell(weights):
        flow, rate = (lambda x, t, _: x + t), (lambda x, _: x * jnp.sum(weights**2))
        return first_wait(KEYS[0], None, 0.0, flow=flow, rate=rate)[0]

    weights = jnp.linspace(0.1, 0.3, 200)
    right = jax.grad(lambda w: jnp.sqrt(2 * clock(KEYS[0]) / jnp.sum(w**2)))(weights)
    np.testing.assert_allclose(jax.grad(dwell)(weights), right, rtol=1e-3)


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, p: jax.lax.cond(x > -1, lambda: jnp.where(x > p, 3.0, 0.2), lambda: 1.0),
        lambda x, p: jnp.where(jax.lax.clamp(0.0, x, 5.0) > p, 3.0, 0.2),
        lambda x, p: jnp.array([0.2, 3.0])[jax.lax.top_k(jnp.stack([p, x]), 1)[1][0]],
    ],
    ids=["in a branch", "after a clamp", "by top_k"],
)
@pytest.mark.slow
def test_a_threshold_moves_the_waits_that_pass_it(rate):
    def wait(key, level):
        return first_wait(key, level, 0.0, flow=lambda x, t, _: x + t, rate=rate)[0]

    waits, slopes = jax.vmap(jax.value_and_grad(wait, 1), (0, None))(KEYS, 3.0)
    assert 0 < np.sum(waits > 3) < len(KEYS)
    np.testing.assert_allclose(slopes, np.where(waits > 3, 1 - 0.2 / 3, 0), atol=2e-3)
