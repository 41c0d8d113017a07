"""Snapshots that go on from earlier ones have the law of the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpdmp as pdmp
from tests.reference import KEY


def in_pieces(key, model, x0, times):
    def step(earlier, time):
        found = pdmp.snapshots(key, model, earlier, time[None])
        return found, found.states[0]

    first = pdmp.snapshots(key, model, x0, times[:1])
    return jnp.concatenate([first.states, jax.lax.scan(step, first, times[1:])[1]])


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_pending_wait_is_finished_and_the_same_key_is_safe(backend):
    renewals = pdmp.PDMP(
        dwell=lambda key, x, _: jax.random.uniform(key, minval=0.5, maxval=1.5),
        jump=lambda key, x, _: x + 1,
    )
    keys, times = jax.random.split(KEY, 2000), jnp.arange(1, 25) / 4
    with pdmp.use_backend(backend):
        pieces = jax.jit(jax.vmap(lambda key: in_pieces(key, renewals, 0, times)))(keys)
    whole = jax.vmap(lambda key: pdmp.snapshots(key, renewals, 0, times).states)(keys)
    assert_allclose(pieces.mean(axis=0), whole.mean(axis=0), atol=4 * 0.8 / 1000**0.5)
    assert pieces[:, -1].std() == pytest.approx(float(whole[:, -1].std()), rel=0.1)


def test_events_at_the_seams_come_once():
    def dose(key, x, _):
        return x + 1

    events = [pdmp.Event(dose, every=0.5), pdmp.Event(dose, times=[0.3, 1.0, 1.0])]
    model = pdmp.PDMP(flow=lambda x, t, _: x * jnp.exp(-t), events=events)
    times = jnp.array([0.0, 0.3, 0.5, 0.5, 1.0, 1.2, 3.0])
    whole = pdmp.snapshots(KEY, model, 0.0, times).states
    assert_allclose(in_pieces(KEY, model, 0.0, times), whole, rtol=1e-6)


def test_a_stop_and_a_failure_are_handed_on():
    counts = {"rate": lambda x, _: 50.0, "jump": lambda key, x, _: x + 1}
    model = pdmp.PDMP(**counts, stop=lambda x, kind, _: x == 3)
    first = pdmp.snapshots(KEY, model, 0, [1.0])
    assert_array_equal(pdmp.snapshots(KEY, model, first, [2.0, 3.0]).states, [3, 3])
    broken = pdmp.PDMP(**counts | {"rate": lambda x, _: 40.5 - 50 * (x > 2)})
    assert (jax.jit(lambda: in_pieces(KEY, broken, 0, jnp.arange(1.0, 3)))() < 0).all()
    with pytest.raises(ValueError, match="before the path's end"):
        pdmp.snapshots(
            KEY, pdmp.PDMP(**counts), pdmp.snapshots(KEY, pdmp.PDMP(**counts), 0, [1.0]), [0.5]
        )


def test_a_derivative_passes_the_seam():
    def end(decay):
        model = pdmp.PDMP(flow=lambda x, t, p: x * jnp.exp(-p * t), params=decay)
        return pdmp.snapshots(KEY, model, pdmp.snapshots(KEY, model, 1.0, [1.0]), [3.0]).states[0]

    assert jax.grad(end)(1.0) == pytest.approx(-3 * np.exp(-3), rel=1e-5)
