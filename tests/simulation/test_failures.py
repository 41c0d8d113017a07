import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Solver, Status
from tests.reference import KEY

BASE = {"flow": lambda x, t, _: x + t, "jump": lambda key, x, _: x / 2}
ODE = {"flow": None, "vector_field": lambda x, _: 1.0}
RATE = {"rate": lambda x, _: 1.0}
WALL = {"boundary": lambda x, _: 2 - x}


def broken(value, usual=1.0):
    """A function that returns `value` when its `params` is true."""
    return lambda *args: jnp.where(args[-1], value, usual)


CASES = [
    (Status.NEGATIVE_RATE, {"rate": broken(-1.0)}),
    (Status.NEGATIVE_RATE, ODE | {"rate": lambda x, bad: jnp.where(bad, 1e-3 * (2 - x), 1)}),
    (Status.NAN_RATE, {"rate": broken(jnp.nan)}),
    (Status.INVALID_DWELL, {"dwell": broken(-1.0)}),
    (Status.INVALID_DWELL, ODE | {"inverse_hazard": broken(jnp.nan)}),
    (Status.START_OUTSIDE, RATE | {"boundary": broken(-1.0)}),
    (Status.LANDED_OUTSIDE, WALL | {"jump": broken(2.5)}),
    (Status.LANDED_OUTSIDE, {"exit_time": lambda x, _: 2 - x, "jump": broken(2.5)}),
    (Status.LANDED_OUTSIDE, RATE | {"jump": broken(jnp.nan)}),
    (Status.NO_JUMP, {"rate": broken(0.0)}),
    (Status.NO_JUMP, {"dwell": broken(jnp.inf)}),
    (Status.NO_JUMP, ODE | WALL | {"vector_field": lambda x, bad: jnp.where(bad, 1.5 - x, 1)}),
    (Status.BLOW_UP, ODE | {"vector_field": lambda x, bad: bad * x**2, "dwell": lambda *_: 5.0}),
    (Status.BLOW_UP, {"flow": lambda x, t, bad: x * jnp.exp(bad * t), "dwell": lambda *_: 500.0}),
    (
        Status.OUT_OF_STEPS,
        ODE
        | RATE
        | {"vector_field": lambda x, bad: bad * 1e7 * (2 - x**2), "solver": Solver(max_steps=20)},
    ),
]


@pytest.mark.parametrize(("status", "parts"), CASES, ids=[status.name for status, _ in CASES])
@pytest.mark.slow_after(6)
@pytest.mark.slow_but_in_ci
def test_each_fault_has_its_status_and_spares_the_other_paths(status, parts):
    model = PDMP(**BASE | parts)
    run = jax.jit(
        jax.vmap(lambda bad: pdmp.simulate(KEY, dataclasses.replace(model, params=bad), 1.0, 5))
    )
    mixed, healthy = run(np.array([0.0, 1.0])), run(np.array([0.0, 0.0]))
    assert mixed.status.tolist() == [0, status]
    assert mixed.mask.tolist() == [[True] * 5, [False] * 5]
    assert np.isnan(mixed.pre[1]).all()
    np.testing.assert_array_equal(mixed.post[0], healthy.post[0])


@pytest.mark.parametrize("clock", [RATE, {"dwell": lambda *_: 1.0}])
def test_outside_jit_a_fault_raises_and_keeps_the_jumps_before_it(clock):
    model = PDMP(
        flow=lambda x, t, _: x,
        jump=lambda key, x, _: x + 1,
        boundary=lambda x, _: 1500.5 - x,
        exit_time=lambda x, _: jnp.inf,
        **clock,
    )
    with pytest.raises(pdmp.SimulationError, match=r"landed outside E.*after 1500 jumps") as caught:
        pdmp.simulate(KEY, model, 0.0, 3000)
    path = caught.value.path
    np.testing.assert_array_equal(path.post[path.mask], np.arange(1, 1501))


def test_a_rejection_sampler_never_meets_a_broken_state():
    def resample(key, x, _):
        def draw(carry):
            key, use = jax.random.split(carry[0])
            return key, x + jax.random.normal(use)

        return jax.lax.while_loop(lambda carry: ~(carry[1] > 0), draw, (key, -1.0))[1]

    with pytest.raises(pdmp.SimulationError, match="blew up"):
        pdmp.simulate(
            KEY, PDMP(flow=lambda x, t, _: x * jnp.nan, dwell=lambda *_: 1.0, jump=resample), 1.0, 5
        )


def test_messages_differ():
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.parametrize(
    ("parts", "x0", "message"),
    [
        ({"vector_field": lambda x, _: x}, 1.0, "by flow= or by vector_field=, not both"),
        (RATE | {"dwell": lambda *_: 1.0}, 1.0, "not both"),
        ({"rate": 3.0}, 1.0, "rate must be a function"),
        (RATE | {"jump": None}, 1.0, "jump must be a function"),
        ({"rate": lambda x, _: x}, np.ones(2), r"rate must return one number; got shape \(2,\)"),
        (RATE | {"jump": lambda *_: jnp.ones(3)}, np.ones(2), "jump must return a state"),
        (RATE, np.ones((2, 2)), "x0 must be one state"),
    ],
)
def test_bad_models_are_refused_at_once(parts, x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pdmp.simulate(KEY, PDMP(**BASE | parts), x0, 5)


def test_bad_arguments_are_refused_at_once():
    model = pdmp.models.cell_growth()
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        pdmp.simulate(0, model, 1.0, 5)
    with pytest.raises(ValueError, match="at least 1"):
        pdmp.simulate(KEY, model, 1.0, 0)
    with pytest.raises(ValueError, match="too large for memory"):
        pdmp.simulate(KEY, model, 1.0, 10**13)
