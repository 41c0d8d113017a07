"""Times keep their meaning, whatever their type; and what is no real array is no state."""

import collections

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event
from tests.reference import KEY, approx

EPOCH = 1.7e9


def counting(**schedule):
    return PDMP(events=[Event(lambda key, x, _: x + 1, **schedule)])


def test_whole_numbers_past_32_bits_are_times():
    model = counting(times=np.array([5, 6]) * 10**9)
    path = pdmp.simulate(KEY, model, 0, 2, horizon=7 * 10**9)
    assert path.times == approx([5e9, 6e9])
    assert pdmp.state_at(model, path, [5_500_000_000]) == 1
    ticks = counting(every=3 * 10**9, first=np.int64(4 * 10**9))
    assert pdmp.snapshots(KEY, ticks, 0, [11 * 10**9]).states == 3
    with pytest.raises(ValueError, match="would wrap round"):
        PDMP(events=ticks.events, params={"period": np.array([3 * 10**9])})


@pytest.mark.parametrize(
    ("doses", "asked"),
    [
        (EPOCH + np.array([0, 30, 60]), [2 * EPOCH]),
        (np.array([0, 30, 60]) + int(EPOCH), [2 * EPOCH]),
        ([EPOCH], EPOCH + np.array([-10, 10, 40])),
        (EPOCH + 3600 * np.arange(99), EPOCH + 3600 * np.arange(99) - 10),
        ([8.0], [8 - 1e-9]),
    ],
)
def test_times_that_float32_would_merge_are_refused(doses, asked):
    with pytest.raises(ValueError, match="float32 cannot tell"):
        pdmp.snapshots(KEY, counting(times=doses), 0, asked)


def test_float64_keeps_them_apart(x64):
    model = counting(times=EPOCH + np.array([0, 30, 60]))
    assert pdmp.snapshots(KEY, model, 0, EPOCH + np.array([-10, 10, 40])).states.tolist() == [
        0,
        1,
        2,
    ]


def test_dense_or_tied_times_are_not_refused():
    doses = np.sort(
        np.r_[np.random.default_rng(0).uniform(0, 1, 2000), 0.5, 0.5, 0.1 * np.arange(9)]
    )
    assert (
        pdmp.snapshots(KEY, counting(times=doses), 0, np.linspace(0, 1, 100_001)).states[-1] == 2011
    )


@pytest.mark.parametrize("events", [[], [Event(lambda key, x, _: x + 1, times=[])]])
def test_a_model_with_no_jumps_just_flows(events):
    control = PDMP(flow=lambda x, t, _: x * jnp.exp(-0.1 * t), events=events)
    assert pdmp.snapshots(KEY, control, 1.0, [10.0]).states == approx([np.exp(-1)])
    with pytest.raises(pdmp.SimulationError, match="give horizon"):
        pdmp.simulate(KEY, control, 1.0, 1)


@pytest.mark.parametrize("x0", [{"level": 1.0}, collections.namedtuple("State", "a b")(1.0, 2.0)])
def test_a_named_state_is_refused_with_advice(x0):
    with pytest.raises(TypeError, match="fields in an array"):
        pdmp.simulate(KEY, pdmp.models.tcp_window(), x0, 5)


@pytest.mark.parametrize("name", ["flow", "rate", "jump"])
def test_complex_numbers_are_refused(name):
    parts = {"flow": lambda x, t, _: x, "rate": lambda x, _: x, "jump": lambda key, x, _: x}
    with pytest.raises(TypeError, match=f"{name} returns complex"):
        pdmp.simulate(KEY, PDMP(**parts | {name: lambda *a: 1j * parts[name](*a)}), 1.0, 5)
