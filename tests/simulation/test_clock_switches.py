"""Steps end where a clock changes a model's formula, however brief and late that is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event, Solver
from tests.reference import KEY, approx, paths, z_score

CENTRES = np.array([300.5, 720.5])

# Each has an integral of one by time 1,000.
PULSES = {
    "comparisons": lambda t: 1.0 * ((t > 720) & (t < 721)),
    "a remainder": lambda t: 1.0 * ((t + 280) % 1000 < 1),
    "a bell": lambda t: jnp.exp(-(((t - 720) / 0.5) ** 2) / 2) / (0.5 * (2 * np.pi) ** 0.5),
    "a table": lambda t: jnp.interp(t, np.array([719.0, 720, 721]), np.array([0, 1.0, 0])),
    "a distance": lambda t: jnp.sum(abs(t - CENTRES) < 0.25, dtype=t.dtype),
    "a triangle": lambda t: jax.nn.relu(1 - abs(t - 720)),
    "an index": lambda t: jnp.zeros(1001).at[720].set(1)[t.astype(int)],
    "a branch": lambda t: jax.lax.cond(t > 720, lambda: jnp.heaviside(721 - t, 0), lambda: 0 * t),
    "a loop": lambda t: jax.lax.scan(lambda s, c: (s + (abs(t - c) < 0.25), None), 0 * t, CENTRES)[
        0
    ],
}


def storm(pulse, speed=1.0, **parts):
    return PDMP(
        flow=lambda x, t, _: x + speed * t,
        rate=lambda x, p: 1e-4 + p * pulse(x / speed),
        jump=lambda key, x, _: x,
        params=2.0,
        **parts,
    )


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.slow_after(4)
@pytest.mark.slow_but_in_ci
def test_a_late_pulse_strikes(name):
    found = paths(storm(PULSES[name]), 0.0, 24, 1000, horizon=1000.0)
    assert not found.status.any()
    assert z_score(found.mask.sum(axis=1), 2.1) < 4


@pytest.mark.parametrize("speed", [-3600.0, 1e-6])
@pytest.mark.slow
def test_a_clock_may_have_any_unit_and_run_backwards(speed, x64):
    found = paths(storm(PULSES["comparisons"], speed), 0.0, 24, 1000, horizon=1000.0)
    assert z_score(found.mask.sum(axis=1), 2.1) < 4


def hidden(t):
    """A pulse at 720 with an integral of one, which no level of its program shows."""
    return jax.nn.sigmoid(40 * (t - 719.5)) * jax.nn.sigmoid(40 * (720.5 - t))


@pytest.mark.parametrize(
    "model", [storm(PULSES["comparisons"]), storm(hidden, solver=Solver(breakpoints=[720]))]
)
@pytest.mark.slow_but_in_ci
def test_the_likelihood_sees_it_too(model):
    path = pdmp.simulate(
        KEY,
        dataclasses.replace(model, params=0.0, rate=lambda x, _: 0.004),
        0.0,
        24,
        horizon=1000.0,
    )
    value, score = jax.value_and_grad(
        lambda p: pdmp.log_likelihood(dataclasses.replace(model, params=p), path, waits_only=True)
    )(2.0)
    assert path.mask.sum() > 1
    assert (value, score) == approx([path.mask.sum() * np.log(1e-4) - 2.1, -1], abs=5e-3)


@pytest.mark.slow_but_in_ci
def test_breakpoints_count_from_the_start_of_the_path():
    model = storm(
        hidden, solver=Solver(breakpoints=[720]), events=[Event(lambda k, x, _: x, every=310.0)]
    )
    found = paths(model, 0.0, 24, 1000, horizon=1000.0)
    assert z_score((found.mask & ~found.forced).sum(axis=1), 2.1) < 4


def test_data_with_no_times_cannot_use_breakpoints(write):
    pairs = pdmp.io.read_pairs(
        write("a,b,s,t\n1,1,0,1\n2,2,1,1\n"), pre="a", post="b", start="s", dwell="t"
    )
    with pytest.raises(ValueError, match="do not say when each wait began"):
        pdmp.log_likelihood(storm(hidden, solver=Solver(breakpoints=[1])), pairs, waits_only=True)


@pytest.mark.slow_but_in_ci
def test_infusions_in_a_table_reach_a_level_that_never_turns_negative():
    knots = (168.0 * np.arange(1, 6)[:, None] + [0, 0.01, 0.5, 0.51]).ravel()

    def field(x, _):  # (hours, level, all that was given)
        inflow = jnp.interp(x[0], knots, np.tile([0, 2.0, 2.0, 0], 5))
        return jnp.stack([1.0, inflow - 0.2 * x[1], inflow])

    drug = PDMP(vector_field=field, rate=lambda x, _: 0.2 * x[1], jump=lambda k, x, _: x)
    with pdmp.use_backend("native"):
        found = paths(drug, np.zeros(3), 32, 400, horizon=900.0)
    assert not found.status.any()
    assert found.end[:, 2] == approx(np.full(400, 5.0), rel=1e-3)
    assert z_score(found.mask.sum(axis=1), 5) < 4
