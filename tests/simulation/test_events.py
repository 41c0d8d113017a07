"""Events come when they are due: on every path alike, in order, and with every kind of clock."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event, Status
from jaxpdmp.simulation.stepping.pilot import survey_model
from tests.reference import KEY, PAPER, approx


def adding(*change):
    return lambda key, x, _: x + jnp.array(change).reshape(x.shape)


def same(key, x, _):
    return x


def many(function, count=300):
    return jax.jit(jax.vmap(function))(jax.random.split(KEY, count))


# The state is (level, doses). Random jumps change nothing, but they cut the waits at random.
FLOWS = {
    "formula": {"flow": lambda x, t, p: x.at[0].multiply(jnp.exp(-p * t))},
    "ode": {"vector_field": lambda x, p: jnp.array([-p * x[0], 0])},
}
CLOCKS = {
    "inverse": {"inverse_hazard": lambda x, e, p: e / p},
    "rate": {"rate": lambda x, p: p * (1 + x[0] / 9)},
    "dwell": {"dwell": lambda key, x, p: jax.random.uniform(key) / p},
}


def dosed(events, decay=1.0, flow="formula", clock="inverse"):
    return PDMP(**FLOWS[flow], **CLOCKS[clock], jump=same, params=decay, events=events)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("clock", CLOCKS)
def test_every_path_gets_each_dose_and_reads_the_state_after_it(flow, clock):
    model = dosed([Event(adding(1, 1), every=0.1)], 3.0, flow, clock)
    counts = np.arange(1, 22)

    def run(key):
        path = pdmp.simulate(key, model, jnp.zeros(2), 60, horizon=2.1)
        return path, pdmp.state_at(model, path, counts / 10)

    paths, states = many(run)
    assert not paths.status.any()
    assert (paths.end[:, 1] == 21).all()
    assert (states[..., 1] == counts[None]).all()
    levels = np.expm1(-0.3 * counts) / np.expm1(-0.3)
    np.testing.assert_allclose(states[..., 0], np.tile(levels, (300, 1)), rtol=5e-5)
    event, forced, kind = np.asarray(paths.event), paths.forced, paths.kind
    assert ((event == 0) == forced).all()
    assert (event[~np.asarray(forced)] == -1).all()
    assert (kind[forced] == -1).all()
    assert not np.ptp(np.asarray(paths.times)[event == 0].reshape(300, 21), axis=0).any()


@pytest.mark.parametrize(
    ("period", "first"), [(1 / 3, None), (0.7, 0.0), (7e-7, 1e-3), (86400.0, 1.0)]
)
def test_the_ten_thousandth_dose_is_on_time_in_float32(period, first):
    model = dosed([Event(adding(1, 1), every=period, first=first)], 0.5 / period)
    start = np.float32(period if first is None else first)
    times = float(start) + float(np.float32(period)) * np.arange(10_000)
    paths = many(lambda key: pdmp.simulate(key, model, jnp.zeros(2), 17_000, horizon=times[-1]), 4)
    is_dose = np.asarray(paths.event == 0)
    assert (paths.end[:, 1] == 10_000).all()
    assert (np.asarray(paths.times)[is_dose].reshape(4, -1) == times.astype(np.float32)).all()
    levels = np.asarray(paths.post)[is_dose].reshape(4, -1, 2)[:, 100:, 0]
    np.testing.assert_allclose(levels, -1 / np.expm1(-0.5), rtol=3e-6)


def test_no_jump_slips_in_between_an_event_and_its_reading_however_fast_they_come():
    def reset(key, x, _):
        return jnp.array([0, 1])

    model = PDMP(
        rate=lambda x, _: 1e6 * x[1] * (x[0] < 99),
        jump=adding(1, 0),
        events=[Event(reset, every=0.7)],
    )
    times, x0 = 0.7 * np.arange(1, 21), np.zeros(2, int)
    path = pdmp.simulate(KEY, model, x0, 2000, horizon=14.0)
    for states in pdmp.state_at(model, path, times), pdmp.snapshots(KEY, model, x0, times).states:
        assert not states[:, 0].any()
    assert (path.end[0], pdmp.state_at(model, path, 13.5)[0]) == (0, 99)


def test_events_that_are_due_together_come_in_the_order_of_their_list():
    def digit(number):
        return lambda key, x, _: 10 * x + number

    events = [
        Event(digit(1), condition=lambda x, _: 20 - x),  # which the first landing below meets
        Event(digit(2), times=[np.nextafter(np.float32(0.3), 1)]),
        Event(digit(3), every=0.1, first=0.3),
        Event(digit(4), times=[0.3, 0.3, np.inf]),
    ]
    path = pdmp.simulate(KEY, PDMP(events=events), 2, 9, horizon=0.3)
    assert (int(path.end), path.event[:6].tolist()) == (221344, [1, 0, 2, 3, 3, -1])
    assert not np.ptp(path.times[:5])
    assert pdmp.state_at(PDMP(events=events), path, [0.29, 0.3]).tolist() == [2, 221344]


def test_a_dwell_laws_clock_runs_on_through_events_and_horizons():
    events = [Event(adding(1), every=0.4)]
    model = PDMP(dwell=lambda key, x, _: 1.5, jump=adding(100), events=events)
    first = pdmp.simulate(KEY, model, 0, 20, horizon=2.1)
    second = pdmp.simulate(KEY, model, first, 20, horizon=5.0)
    times = [np.asarray(path.times)[np.asarray(path.kind) == 0] for path in (first, second)]
    assert np.concatenate(times) == approx([1.5, 3.0, 4.5])
    assert second.end == 312


@pytest.mark.parametrize("cuts", [[0.0, 0.3, 0.35, 0.6], [1, 1, 1, 1, 1, 2]])
def test_a_path_that_goes_on_neither_repeats_nor_skips_an_event(cuts):
    events = [
        Event(adding(1, 0, 0), every=0.1, first=0.0),
        Event(adding(0, 1, 0), times=[0.0, 0.1, 0.1, 0.3, 0.9]),
        Event(adding(0, 0, 1), condition=lambda x, _: 2 - x[0]),
    ]
    model, path = PDMP(events=events), np.zeros(3, int)
    for cut in cuts:
        by_time = isinstance(cut, float)
        path = pdmp.simulate(
            KEY, model, path, 20 if by_time else cut, horizon=cut if by_time else None
        )
    assert pdmp.simulate(KEY, model, path, 20, horizon=0.9).end.tolist() == [10, 5, 1]


def test_a_schedule_may_be_added_or_changed_when_a_path_goes_on():
    plain = PDMP(rate=lambda x, _: 1.0, jump=same)
    path = pdmp.simulate(KEY, plain, 0, 40, horizon=4.0)
    for period, until, total in (2.0, 9.0, 3), (3.0, 12.0, 5), (3.0, 14.0, 5):
        model = dataclasses.replace(plain, events=[Event(adding(1), every=period)])
        path = pdmp.simulate(KEY, model, path, 40, horizon=until)
        assert path.end == total


def test_vmap_sweeps_a_schedule_and_flags_one_that_is_invalid():
    def doses(period, times):
        events = [Event(adding(1), every=period), Event(adding(100), times=times)]
        path = pdmp.simulate(KEY, PDMP(events=events), 0, 30, horizon=6.0)
        return path.end, path.status

    times = jnp.array([[1, 2], [6, np.inf], [1, 2], [2, 1], [np.nan, 1]])
    ends, statuses = jax.vmap(doses)(jnp.array([0.5, 4.0, 0.0, 1.0, 1.0]), times)
    assert ends[:2].tolist() == [212, 101]
    assert statuses.tolist() == [0, 0, *[Status.INVALID_TIMES] * 3]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("clock", CLOCKS)
def test_the_flow_meets_a_condition(flow, clock):
    top_up = Event(adding(3, 1), condition=lambda x, _: x[0] - 1)
    model = dosed([top_up], 1.0, flow, clock)
    paths = many(lambda key: pdmp.simulate(key, model, jnp.array([4.0, 0]), 60, horizon=7.0))
    is_event = np.asarray(paths.event == 0)
    assert not paths.status.any()
    assert (paths.end[:, 1] == 5).all()
    np.testing.assert_allclose(np.asarray(paths.pre)[is_event][:, 0], 1, rtol=1e-4)
    times = np.asarray(paths.times)[is_event].reshape(300, 5)
    np.testing.assert_allclose(times, np.tile(math.log(4) * np.arange(1, 6), (300, 1)), rtol=1e-4)


CROSSINGS = {
    "smooth": lambda x, _: 0.5 - jnp.sin(x[0]),
    "a step": lambda x, _: jnp.where(jnp.sin(x[0]) < 0.5, 1.0, -1.0),
    "clipped at zero": lambda x, _: jnp.maximum(0.5 - jnp.sin(x[0]), 0),
    "in other units": lambda x, _: 1e-12 * (0.5 - jnp.sin(x[0])),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", CROSSINGS)
@pytest.mark.parametrize("rate", [0.01, 2.0])
def test_a_condition_that_its_event_leaves_met_comes_again_once_it_has_been_positive(name, rate):
    twins = [Event(adding(0, *own), condition=CROSSINGS[name]) for own in [(1, 0), (0, 1)]]
    model = PDMP(
        flow=lambda x, t, _: x.at[0].add(t),
        inverse_hazard=lambda x, e, p: e / p,
        jump=same,
        params=rate,
        events=twins,
    )
    # The start is past the threshold, so the first crossing is that of the next turn.
    paths = many(lambda key: pdmp.simulate(key, model, jnp.array([1.0, 0, 0]), 150, horizon=40.0))
    assert not paths.status.any()
    assert (paths.end[:, 1:] == 6).all()
    times = np.asarray(paths.times)[np.asarray(paths.event == 0)].reshape(300, 6)
    assert abs(times - (np.pi / 6 - 1 + 2 * np.pi * np.arange(1, 7))[None]).max() < 1e-3


def test_a_narrow_window_of_a_condition_is_found():
    brief = Event(adding(0, 1), condition=lambda x, _: 0.5 - jnp.exp(-(((x[0] - 7) / 0.05) ** 2)))
    model = PDMP(flow=lambda x, t, _: x.at[0].add(t), events=[brief])
    path = pdmp.simulate(KEY, model, jnp.zeros(2), 5, horizon=100.0)
    assert (path.end[1], path.times[0]) == (1, approx(7 - 0.05 * math.log(2) ** 0.5, rel=1e-5))


@pytest.mark.slow_but_in_ci
def test_a_flow_need_not_be_defined_past_a_condition():
    refill = Event(adding(4), condition=lambda x, _: x)
    tank = PDMP(vector_field=lambda x, _: -jnp.sqrt(x), events=[refill])
    assert pdmp.simulate(KEY, tank, 1.0, 3).times == approx([2, 6, 10], rel=2e-3)


@pytest.mark.parametrize("flow", [None, lambda x, t, _: x])
def test_a_landing_meets_a_condition_where_it_would_fail_a_boundary(flow):
    empty = Event(lambda key, x, _: 0 * x, condition=lambda x, _: 3.5 - x)
    model = PDMP(flow=flow, rate=lambda x, _: 1.0, jump=adding(1), events=[empty])
    path = pdmp.simulate(KEY, model, 0.0, 7)
    assert path.post.tolist() == [1, 2, 3, 4, 0, 1, 2]
    assert (path.dwell[4], path.event.tolist()) == (0, [-1] * 4 + [0, -1, -1])


def test_events_share_a_model_with_a_boundary_and_a_stop():
    model = PDMP(
        flow=lambda x, t, _: x + t,
        boundary=lambda x, _: 2 - x,
        forced_jump=lambda key, x, _: 0 * x,
        events=[Event(adding(0.5), times=[1.0]), Event(adding(9), times=[4.0])],
        stop=lambda post, kind, _: post > 5,
    )
    path = pdmp.simulate(KEY, model, 0.0, 9, horizon=20.0)
    assert path.times[:4] == approx([1, 1.5, 3.5, 4])
    assert (path.event[:5].tolist(), bool(path.stopped)) == ([0, -1, -1, 1, -1], True)
    assert pdmp.state_at(model, path, [3.75, 4, 20]) == approx([0.25, 9.5, 9.5])
    with pytest.raises(pdmp.SimulationError, match="LANDED_OUTSIDE"):
        pdmp.simulate(KEY, dataclasses.replace(model, stop=None), 0.0, 9, horizon=20.0)


@pytest.mark.slow_but_in_ci
def test_a_study_has_the_events_of_simulate_and_its_checkpoint_knows_them(tmp_path):
    def cell(period):
        thinning = Event(pdmp.transitions.RandomFraction(0.7, 0.9), every=period)
        return dataclasses.replace(pdmp.models.cell_growth(), events=[thinning])

    def study(period, count):
        file = tmp_path / "study.npz"
        return pdmp.monte_carlo(
            KEY, cell(period), 1.0, 1.0, 0.5, PAPER, 3000, count, checkpoint=file
        )

    study(1.0, 2)
    path = pdmp.simulate(jax.random.fold_in(KEY, 2), cell(1.0), 1.0, 3000)
    wanted = pdmp.estimate(path.pre, path.post, 1.0, 0.5, PAPER, forced=path.forced).q
    assert study(1.0, 3).q[2, 0, 0] == approx(wanted, rel=1e-3) != 0
    with pytest.raises(ValueError, match="model"):
        study(1.5, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"times": [1], "every": 1}, "got times and every"),
        ({"times": [1], "first": 1}, "give every="),
        ({"times": [2, 1]}, "out of order"),
        ({"times": [np.nan]}, "got nan"),
        ({"times": [-1]}, "zero or positive"),
        ({"times": [[1]]}, "shape"),
        ({"every": 0}, "positive"),
        ({"every": [1, 2]}, "one number"),
        ({"every": 1, "first": -1}, "first must be"),
    ],
)
def test_a_bad_schedule_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Event(same, **options)


def test_a_bad_condition_or_list_is_refused():
    with pytest.raises(TypeError, match="list of Event"):
        PDMP(events=[same])
    with pytest.raises(TypeError, match="boolean"):
        pdmp.simulate(KEY, PDMP(events=[Event(same, condition=lambda x, _: x < 1)]), 0.0, 1)
    with pytest.raises(pdmp.SimulationError, match="NAN_CONDITION"):
        pdmp.simulate(KEY, PDMP(events=[Event(same, condition=lambda x, _: jnp.log(x))]), -1.0, 1)


def test_what_cannot_allow_for_events_says_so():
    model = dataclasses.replace(pdmp.models.bursty_gene(), events=[Event(same, every=1.0)])
    pairs = pdmp.io.read_pairs({"a": [1.0, 2], "b": [2.0, 3]}, pre="a", post="b")
    for call in (
        lambda: pdmp.exact_laws(model, 0, 9),
        lambda: pdmp.check_fit(KEY, model, np.ones(50), np.ones(50)),
        lambda: pdmp.log_likelihood(model, pairs),
        lambda: pdmp.log_likelihood(model, pdmp.JumpTimes(1.0, [1.0])),
    ):
        with pytest.raises(ValueError, match="has events"):
            call()
    with pytest.raises(ValueError, match="same list of events"):
        pdmp.log_likelihood(model, pdmp.simulate(KEY, pdmp.models.bursty_gene(), 1.0, 5))


@pytest.mark.parametrize("counts", [False, True])
def test_an_event_that_only_counts_leaves_the_surveys_scales_alone(counts):
    """The flow passes the condition about once a wait. Steps are sized by the typical wait."""
    tally = Event(lambda key, x, _: x.at[1].add(1.0 * counts), condition=lambda x, _: jnp.sin(x[0]))
    model = PDMP(
        flow=lambda x, t, _: x.at[0].add(t),
        rate=lambda x, _: 0.2,
        jump=lambda key, x, _: x,
        events=[tally],
    )
    survey = jax.jit(lambda: survey_model(model, jnp.array([1.0, 0.0])))()
    assert 0.3 < survey.typical_wait < 10
