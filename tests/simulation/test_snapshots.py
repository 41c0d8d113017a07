"""Ensembles read at given times agree with the master equation, and with `state_at`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event, Status, models
from tests.reference import KEY, approx

N_PATHS, TIMES = 10_000, np.arange(0.0, 51, 2)

# The rates of one count, the changes that they make, the start, and a level to reset at.
NETWORKS = {
    "birth and death": (lambda n, k: [0.1 * k * n, 0.11 * n], [1, -1], 40, 50),
    "immigration in batches": (lambda n, k: [k + 0 * n, 0.2 * n], [5, -1], 0, 35),
    "dimerisation": (
        lambda n, k: [5e-4 * k * (100 - 2 * n) * (99 - 2 * n), 0.01 * n],
        [1, -1],
        0,
        30,
    ),
}


def network(name, reset, k=1.0):
    rates, changes, _, level = NETWORKS[name]
    back = lambda key, x, _: 0 * x + 10  # noqa: E731
    events = {
        "plain": [],
        "timed": [Event(back, times=[20.0, 33.0])],
        "triggered": [Event(back, condition=lambda x, _: level - x)],
    }
    return PDMP(
        rate=lambda x, k: jnp.stack(rates(x, k)),
        jump=[lambda key, x, _, change=change: x + change for change in changes],
        params=k,
        events=events[reset],
    )


def exact_moments(name, reset):
    """The mean, the variance and the fourth central moment, by the generator's exponential."""
    rates, changes, start, level = NETWORKS[name]
    counts = np.arange(51 if name == "dimerisation" else 300)
    generator = np.zeros((len(counts), len(counts)))
    for rate, change in zip(rates(counts, 1.0), changes, strict=True):
        ends = np.clip(counts + change, 0, counts[-1])
        ends = np.where((ends >= level) & (reset == "triggered"), 10, ends)
        np.add.at(generator, (counts, ends), rate)
    step, laws = expm(generator - np.diag(generator.sum(axis=1))), [1.0 * (counts == start)]
    for time in range(1, 51):
        laws.append(
            1.0 * (counts == 10) if reset == "timed" and time in (20, 33) else laws[-1] @ step
        )
    laws = np.array(laws)[TIMES.astype(int)]
    mean = laws @ counts
    return mean, *(np.sum(laws * (counts - mean[:, None]) ** power, axis=1) for power in (2, 4))


def worst_z(states, mean, variance, fourth):
    errors = np.sqrt([variance / N_PATHS, (fourth - variance**2) / N_PATHS]) + 1e-9
    return abs(
        (np.array([states.mean(0), states.var(0, ddof=1)]) - [mean, variance]) / errors
    ).max()


def ensemble(model, x0, times, count=N_PATHS):
    keys = jax.random.split(KEY, count)
    found = jax.vmap(lambda key: pdmp.snapshots(key, model, x0, times))(keys)
    assert not found.status.any()
    return np.asarray(found.states)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("reset", ["plain", "timed", "triggered"])
def test_means_and_variances_are_those_of_the_master_equation_and_a_wrong_rates_are_not(
    name, reset
):
    exact, start = exact_moments(name, reset), NETWORKS[name][2]
    right, wrong = (ensemble(network(name, reset, k), start, TIMES) for k in (1.0, 1.05))
    assert right.dtype == np.int32
    assert worst_z(right, *exact) < 4.2 < worst_z(wrong, *exact)  # 470 tests, at 1% together


@pytest.mark.slow_but_in_ci
def test_repeated_random_doses_with_decay_have_their_exact_moments():
    def drug(period):
        dose = Event(pdmp.transitions.ExponentialBurst(2.0), every=period, first=0.0)
        return PDMP(flow=lambda x, t, _: x * jnp.exp(-0.1 * t), events=[dose])

    ages = TIMES[:, None] - np.arange(0, 51, 8)
    left = np.where(ages >= 0, 2 * np.exp(-0.1 * ages), 0)
    mean, variance = left.sum(axis=1), (left**2).sum(axis=1)
    exact = mean, variance, 6 * (left**4).sum(axis=1) + 3 * variance**2
    right, wrong = (ensemble(drug(period), 0.0, TIMES) for period in (8.0, 7.8))
    assert worst_z(right, *exact) < 4 < worst_z(wrong, *exact)


NEURON = models.leaky_neuron()
SAME = {
    "a dwell law and a boundary": (models.cell_growth(), 1.0),
    "kinds and a flow": (models.gene_network(), np.zeros(3)),
    "a stop": (models.insurer_surplus(premium=0.9), 9.0),
    "events": (network("immigration in batches", "timed"), 0),
    "a searched rate": (NEURON, 0.0),
    "an ODE": (dataclasses.replace(NEURON, flow=None, vector_field=lambda v, p: 1.5 - v), 0.0),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", SAME)
def test_the_path_is_that_of_simulate_over_several_blocks(name):
    (model, x0), times = SAME[name], np.sort(np.r_[0, 20, 20, np.linspace(0.3, 1100, 60)])
    path = pdmp.simulate(KEY, model, x0, 16_000, horizon=times[-1])
    assert path.mask.sum() > 1024 or path.stopped
    found = pdmp.snapshots(KEY, model, x0, times).states
    np.testing.assert_allclose(found, pdmp.state_at(model, path, times), rtol=3e-3, atol=3e-3)


def test_it_goes_on_from_a_path():
    model = network("birth and death", "timed")
    first = pdmp.simulate(KEY, model, 40, 999, horizon=20.0)
    second = pdmp.simulate(KEY, model, first, 999, horizon=40.0)
    times = [20.0, 25.0, 33.0, 40.0]
    assert (
        pdmp.snapshots(KEY, model, first, times).states == pdmp.state_at(model, second, times)
    ).all()
    with pytest.raises(ValueError, match="before the path's end"):
        pdmp.snapshots(KEY, model, first, [19.0])


def test_means_over_paths_that_die_out_are_numbers():
    model = PDMP(rate=lambda x, _: x, jump=lambda key, x, _: x - 1, stop=lambda x, kind, _: x == 0)
    times = np.array([0.0, 0.5, 1.0, 2.0])
    found = pdmp.expectation(KEY, model, 3, lambda p: pdmp.state_at(model, p, times), 4, 4000, 2.0)
    for mean in found.mean, ensemble(model, 3, times, 4000).mean(axis=0):
        assert (abs(mean - 3 * np.exp(-times)) <= 4 * found.stderr + 1e-6).all()
    path = pdmp.simulate(KEY, model, 3, 9, horizon=99.0)
    with pytest.raises(ValueError, match="outside the path"):
        pdmp.state_at(model, path, 100.0)


def test_memory_does_not_depend_on_the_jumps():
    model = network("birth and death", "plain")
    program = jax.jit(lambda key: pdmp.snapshots(key, model, 10**6, [1e9])).lower(KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200_000


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2.0, 1.0], "out of order"),
        ([1, np.nan], "got nan"),
        ([-1.0], "positive"),
        ([np.inf], "finite"),
    ],
)
def test_bad_times_are_refused_or_flagged(times, message):
    with pytest.raises(ValueError, match=message):
        pdmp.snapshots(KEY, models.bursty_gene(), 1.0, times)
    found = jax.jit(pdmp.snapshots)(KEY, models.bursty_gene(), 1.0, np.array(times))
    assert found.status == Status.INVALID_TIMES
    assert np.isnan(found.states).all()


def test_a_failure_keeps_the_states_before_it():
    events = [Event(lambda k, x, _: x / 0, times=[5.0]), Event(lambda k, x, _: x, every=1.0)]
    model = PDMP(flow=lambda x, t, _: x + t, events=events)
    with pytest.raises(pdmp.SimulationError, match="LANDED_OUTSIDE") as caught:
        pdmp.snapshots(KEY, model, 0.0, [2.5, 6.0])
    np.testing.assert_array_equal(caught.value.path.states, [2.5, np.nan])


def test_both_modes_give_the_derivative_of_a_schedule_with_no_randomness():
    def level(size, first, decay):
        dose = Event(lambda key, x, _: x + size, every=2.0, first=first)
        model = PDMP(flow=lambda x, t, _: x * jnp.exp(-decay * t), events=[dose])
        return pdmp.snapshots(KEY, model, 0.0, [5.0]).states[0]

    ages = np.array([5.0, 3.0, 1.0])
    left = np.exp(-0.3 * ages)
    for mode in jax.grad, jax.jacfwd:
        found = mode(level, (0, 1, 2))(2.0, 0.0, 0.3)
        assert found == approx((left.sum(), 0.6 * left.sum(), -2 * ages @ left), rel=1e-5)


def add_one(key, x, _):
    return x + 1


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize(
    ("wait", "dtype"), [(0.1, "float32"), (1e-7 / 3, "float32"), (0.7, "float64")]
)
def test_a_time_at_a_jump_is_read_as_state_at_reads_it(backend, wait, dtype):
    ticks = pdmp.PDMP(dwell=lambda key, x, p: p, jump=add_one, params=wait)
    with pdmp.use_backend(backend), jax.enable_x64(dtype == "float64"):
        for n in 200, 203, 211:
            times = (wait * np.arange(n - 199, n + 1)).astype(dtype)
            path = pdmp.simulate(KEY, ticks, 0, 300, horizon=times[-1])
            found = pdmp.snapshots(KEY, ticks, 0, times).states
            np.testing.assert_array_equal(found, pdmp.state_at(ticks, path, times))
            assert found[-1] == path.end


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_paths_own_times_give_its_landings(backend):
    births = pdmp.PDMP(rate=lambda x, _: 1.0, jump=add_one)

    def both(key):
        path = pdmp.simulate(key, births, 0, 1500)
        return path, pdmp.snapshots(key, births, 0, path.times).states

    with pdmp.use_backend(backend):
        paths, found = jax.device_get(jax.vmap(both)(jax.random.split(KEY, 20)))
    times = np.cumsum(paths.dwell, axis=1, dtype=float).astype("float32")
    np.testing.assert_array_equal(paths.times, times)
    # Of two jumps whose times round alike, the later is read.
    np.testing.assert_array_equal(found, [np.searchsorted(row, row, "right") for row in times])


@pytest.mark.parametrize("is_echoed", [False, True])
def test_a_schedule_with_many_ties_is_no_pile_up(is_echoed):
    arrive = pdmp.Event(
        lambda key, x, _: x + jnp.array([1, 0]), times=np.repeat([0.0, 2], [1500, 2500])
    )
    serve = pdmp.Event(lambda key, x, _: x + jnp.array([-1, 1]), condition=lambda x, _: 1 - x[0])
    model = pdmp.PDMP(events=[serve, arrive] if is_echoed else [arrive])
    found = pdmp.snapshots(KEY, model, [0, 0], [1.0, 3.0]).states
    assert found[:, int(is_echoed)].tolist() == [1500, 4000]
