"""Models with no flow, counts that outgrow their type, pile-ups, and states on the boundary."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event, Status
from jaxpdmp.transitions import Mixture
from tests.reference import KEY, approx


def status_of(model, x0, n_jumps, horizon=None):
    return jax.jit(lambda: pdmp.simulate(KEY, model, x0, n_jumps, horizon=horizon))().status


def unit(x, _):
    return 1.0


def test_with_no_flow_waits_are_exponential_and_nothing_is_searched_for():
    model = PDMP(rate=lambda x, _: jnp.array([2.0, 7.0])[x], jump=lambda key, x, _: 1 - x)
    path = pdmp.simulate(KEY, model, 0, 4000)
    assert (path.post.dtype, path.dwell.dtype) == (np.int32, np.float32)
    rates = np.where(path.pre == 0, 2, 7)
    assert stats.kstest(path.dwell * rates, "expon").pvalue > 1e-3
    assert stats.kstest(path.dwell * 4.5, "expon").pvalue < 1e-6
    with pdmp.use_backend("xla"):
        text = str(jax.make_jaxpr(lambda: pdmp.simulate(KEY, model, 0, 9, horizon=1.0))())
    assert "while" not in text
    wanted = np.sum(np.log(rates) - rates * np.asarray(path.dwell, float))
    assert pdmp.log_likelihood(model, path, waits_only=True) == approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "status"), [(-1.0, "NEGATIVE_RATE"), (np.nan, "NAN_RATE"), (0, "NO_JUMP")]
)
def test_with_no_flow_a_bad_rate_is_named(rate, status):
    with pytest.raises(pdmp.SimulationError, match=status):
        pdmp.simulate(KEY, PDMP(rate=lambda x, p: p, jump=lambda k, x, _: x, params=rate), 0, 3)


def test_an_integer_start_turns_real_if_a_law_lands_between_integers():
    path = pdmp.simulate(KEY, PDMP(rate=unit, jump=lambda key, x, _: x / 2), 3, 2)
    assert path.post.tolist() == [1.5, 0.75]
    bursts = PDMP(rate=unit, jump=pdmp.transitions.ExponentialBurst())
    assert (pdmp.snapshots(KEY, bursts, 0, [9.0]).states % 1 > 0).all()


EPIDEMIC = PDMP(rate=lambda x, _: 1e-6 * x[0], jump=lambda key, x, _: x + jnp.array([-1, 1]))


def test_an_integer_count_is_exact_until_it_would_wrap_round():
    assert pdmp.simulate(KEY, EPIDEMIC, np.array([40_000_000, 0]), 1000).end.tolist() == [
        39_999_000,
        1000,
    ]
    for horizon in None, 1e9:
        assert status_of(EPIDEMIC, np.array([10**6, 2**31 - 5]), 9, horizon) == Status.OVERFLOW
    with pytest.raises(ValueError, match="cannot hold"):
        pdmp.simulate(KEY, EPIDEMIC, np.array([2**40, 0]), 1)
    with jax.enable_x64(True):
        assert pdmp.simulate(KEY, EPIDEMIC, np.array([2**40, 0]), 3).end[0] == 2**40 - 3


def walk(weights=(3, 1), steps=(1, -1)):
    return Mixture([lambda key, x, _, step=step: x + step for step in steps], weights)


MIXTURES = {
    "a walk": lambda: walk(),
    "by the state": lambda: walk(lambda x, _: jnp.array([3.0, 1.0]) + 0 * x),
    "nested": lambda: Mixture([walk(), walk((1, 1))], [1, 2]),
    "with a rare step": lambda: walk((1, 1e-3), (64, 1)),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", MIXTURES)
def test_a_mixture_counts_exactly_or_fails(name):
    model, far = PDMP(rate=unit, jump=MIXTURES[name]()), 2**25 + 1
    near = pdmp.simulate(KEY, model, 0.0, 20).post
    wanted = np.asarray(near, np.int32) + far
    np.testing.assert_array_equal(pdmp.simulate(KEY, model, far, 20).post, wanted, strict=True)
    assert status_of(model, 2.0**25, 20) == Status.OVERFLOW


@pytest.mark.parametrize(("x0", "status"), [(5, "check the weights"), (5.0, "LANDED_OUTSIDE")])
def test_a_mixture_of_integers_with_a_negative_weight_fails(x0, status):
    resets = Mixture([lambda *_: 0, lambda *_: 1], lambda x, _: jnp.array([-1.0, 2.0]))
    with pytest.raises(pdmp.SimulationError, match=status):
        pdmp.simulate(KEY, PDMP(rate=unit, jump=resets), x0, 3)


PAIRS = {
    "a product": lambda x: x[0] * (x[0] - 1),
    "a quotient": lambda x: x[0] * (x[0] - 1) // 2 * 2,
    "a power": lambda x: x[0] ** 2 - x[0],
    "a vector of orders": lambda x: jnp.prod(x ** jnp.array([2, 0])) - x[0],
    "a norm": lambda x: x @ x - x[0] - jnp.square(x[1]),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("n_kinds", [1, 2])
def test_a_product_of_counts_in_a_rate_does_not_wrap_round(name, n_kinds):
    def dimers(pairs):
        laws = [lambda key, x, _: x + jnp.array([-2, 1])] * n_kinds
        return PDMP(rate=lambda x, k: pairs(x) * jnp.full(n_kinds, k), jump=laws, params=1e-9)

    model, right = dimers(PAIRS[name]), dimers(lambda x: 1.0 * x[0] * (x[0] - 1))
    for count in 100, 46_350, 70_000, 10**9:
        path, wanted = (pdmp.simulate(KEY, m, np.array([count, 0]), 20) for m in (model, right))
        assert path.dwell == approx(wanted.dwell, rel=1e-5)
    found, wanted = (pdmp.log_likelihood(m, path, waits_only=True) for m in (model, right))
    assert found == approx(wanted, rel=1e-5)


def test_a_product_in_a_condition_does_not_wrap_round_and_one_beside_an_index_is_named():
    reset = Event(lambda key, x, _: 0 * x, condition=lambda x, _: 1e10 - x * x)
    growth = PDMP(rate=unit, jump=lambda key, x, _: x + 40_000, events=[reset])
    assert pdmp.simulate(KEY, growth, 0, 4).post.tolist() == [40_000, 80_000, 120_000, 0]
    indexed = PDMP(rate=lambda x, _: x[0] * x[0] * jnp.ones(2)[x[1]], jump=lambda key, x, _: x)
    assert pdmp.simulate(KEY, indexed, np.array([40_000, 1]), 2).mask.all()
    with pytest.raises(pdmp.SimulationError, match="arithmetic on counts"):
        pdmp.simulate(KEY, indexed, np.array([70_000, 1]), 2)


@pytest.mark.parametrize(
    "jump", [lambda key, x, _: 10 * x, lambda key, x, _: jax.random.poisson(key, 10.0 * x)]
)
def test_a_count_that_multiplies_fails_at_the_first_jump_that_its_type_cannot_hold(jump):
    path = jax.jit(lambda: pdmp.simulate(KEY, PDMP(rate=unit, jump=jump), 1000, 12))()
    assert (path.status, path.mask.sum()) == (Status.OVERFLOW, 6)


@pytest.mark.parametrize("x0", [[40_000_000, 0], [4e7, 0.0], [1e6, 2.0**24 - 9]])
def test_a_real_count_that_freezes_is_a_failure(x0):
    model = dataclasses.replace(EPIDEMIC, flow=lambda x, t, _: x, inverse_hazard=lambda x, e, _: e)
    assert status_of(model, np.array(x0), 50) == Status.OVERFLOW
    with pytest.raises(pdmp.SimulationError, match="OVERFLOW"):
        pdmp.snapshots(KEY, model, np.array(x0), [50.0])


@pytest.mark.parametrize(
    ("jump", "status"),
    [
        (lambda key, x, _: x + jax.random.poisson(key, 2.0), Status.OVERFLOW),
        (lambda key, x, _: x / 2 + 1e9, Status.OK),
        (lambda key, x, _: x + 1e6, Status.OK),
        (lambda key, x, _: x * jax.random.uniform(key, minval=0.9, maxval=1.1), Status.OK),
    ],
)
def test_a_large_measurement_is_no_count(jump, status):
    assert status_of(PDMP(rate=unit, jump=jump), 1e9, 5) == status


def fall(x, t, g):
    return jnp.array([x[0] + x[1] * t - g / 2 * t * t, x[1] - g * t])


def ball(bounce, by_event, scale=1.0):
    def jump(key, x, _):
        return x.at[1].multiply(-bounce)

    how = {"events": [Event(jump, condition=lambda x, _: x[0])]}
    how = how if by_event else {"boundary": lambda x, _: x[0], "jump": jump}
    return PDMP(flow=fall, params=10 / scale**2, **how)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("by_event", [False, True])
@pytest.mark.parametrize(("bounce", "scale"), [(0.5, 1.0), (0.9, 1e4), (0.0, 1e-3)])
def test_a_ball_ends_where_its_bounces_pile_up(by_event, bounce, scale):
    model, x0, end = (
        ball(bounce, by_event, scale),
        jnp.array([5.0, 0]),
        scale * (1 + bounce) / (1 - bounce),
    )
    if by_event and not bounce:  # its condition is never positive again, so it falls through
        assert pdmp.simulate(KEY, model, x0, 9, horizon=2 * end).mask.sum() == 1
        return
    for n_jumps in 400, 65_536:
        with pytest.raises(pdmp.SimulationError, match="ZENO") as caught:
            pdmp.simulate(KEY, model, x0, n_jumps, horizon=2 * end)
        assert caught.value.path.end_time == approx(end, rel=1e-3)
        assert caught.value.path.mask.sum() < 3000
    with pytest.raises(pdmp.SimulationError, match="ZENO"):
        pdmp.snapshots(KEY, model, x0, [2 * end])


@pytest.mark.slow_but_in_ci
@pytest.mark.slow_after(2)
@pytest.mark.parametrize("motion", ["vector_field", "flow"])
@pytest.mark.parametrize("by_event", [True, False])
def test_a_ball_never_falls_through_its_floor_or_chatters_on_it(motion, by_event):
    def ending(bounce, floor):
        jump, level = (lambda key, x, _: x.at[1].multiply(-bounce)), (lambda x, _: x[0] - floor)
        parts = {"flow": fall, "vector_field": lambda x, g: jnp.array([x[1], -g])}
        how = (
            {"events": [Event(jump, condition=level)]}
            if by_event
            else {"boundary": level, "jump": jump}
        )
        model = PDMP(**{motion: parts[motion]}, **how, params=10.0)
        path = pdmp.simulate(KEY, model, jnp.array([5 + floor, 0]), 3000, horizon=30.0)
        return path.status, path.end_time * (1 - bounce) / (1 + bounce)

    statuses, ends = jax.vmap(ending)(
        *np.array([(e, z) for e in (0.2, 0.7, 0.9) for z in (0, 1, -2)]).T
    )
    assert (statuses == Status.ZENO).all()
    assert ((ends > 0.99) & (ends < 1.3)).all()


def test_a_dose_that_sticks_on_a_clock_in_the_state_is_a_pile_up_and_ticks_are_not():
    sticking = PDMP(
        flow=lambda x, t, _: x + t,
        inverse_hazard=lambda x, e, _: e,
        exit_time=lambda x, _: 1 / 3 - x % (1 / 3),
        jump=lambda key, x, _: x,
    )
    assert status_of(sticking, 0.0, 100, 2.1) == Status.ZENO
    assert jax.jit(pdmp.snapshots)(KEY, sticking, 0.0, np.array([2.1])).status == Status.ZENO
    ticking = PDMP(exit_time=lambda x, _: jnp.where(x == 0, 1e5, 1.0), jump=lambda key, x, _: x + 1)
    assert pdmp.simulate(KEY, ticking, 0, 4000, horizon=103_000.5).end == 3001


@pytest.mark.slow_but_in_ci
def test_a_thermostats_quick_cycles_after_a_long_warm_up_are_no_pile_up():
    thermostat = PDMP(  # (temperature, 1 if heating and −1 if not)
        flow=lambda x, t, _: x.at[0].add(t * x[1]),
        boundary=lambda x, _: 0.01 - x[0] * x[1],
        jump=lambda key, x, _: x.at[1].multiply(-1),
    )
    path = pdmp.simulate(KEY, thermostat, jnp.array([-1000.0, 1]), 2500, horizon=1040.0)
    assert path.mask.sum() == 2000


def test_an_explosion_and_events_that_set_each_other_off_are_pile_ups():
    births = PDMP(rate=lambda x, _: (1.0 * x) ** 2, jump=lambda key, x, _: x + 1)
    flips = [Event(lambda k, x, _: -x, condition=lambda x, _, s=s: s * x) for s in (1, -1)]
    chatter = PDMP(events=[Event(lambda k, x, _: -x, times=[1.0]), *flips])
    for model in births, chatter:
        with pytest.raises(pdmp.SimulationError, match="ZENO"):
            pdmp.snapshots(KEY, model, 1, [50.0])


def test_a_burst_that_ends_and_a_chain_with_no_time_are_no_pile_ups():
    load = Event(lambda key, x, _: x + 20_000, times=[100.0])
    burst = PDMP(rate=lambda x, _: 1e9 * x, jump=lambda key, x, _: x - 1, events=[load])
    assert pdmp.snapshots(KEY, burst, 0, [101.0]).states == 0
    chain = PDMP(dwell=lambda key, x, _: 0.0, jump=lambda key, x, _: x + 1)
    assert pdmp.simulate(KEY, chain, pdmp.simulate(KEY, chain, 0, 2000), 2000).end == 4000
    assert (
        status_of(PDMP(rate=unit, jump=lambda key, x, _: x), 0, 500, 1e4) == Status.TOO_MANY_JUMPS
    )


@pytest.mark.parametrize(
    "motion",
    [
        {},
        {"flow": lambda x, t, _: x},
        {"flow": lambda x, t, _: x.at[1].add(t)},
        {"vector_field": lambda x, _: jnp.array([0.0, 1.0])},
    ],
)
def test_a_state_that_rests_on_the_boundary_is_forced_to_jump(motion):
    model = PDMP(
        **motion,
        inverse_hazard=lambda x, e, _: e,
        jump=lambda key, x, _: x.at[0].add(3),
        boundary=lambda x, _: 3 - x[0],
        forced_jump=lambda key, x, _: 0 * x,
    )
    path = pdmp.simulate(KEY, model, jnp.zeros(2), 4)
    assert (path.post[:, 0].tolist(), path.forced.tolist()) == ([3, 0, 3, 0], [False, True] * 2)
    assert path.dwell[1] == 0


SIGNS = np.array([1.0, -1.0], np.float32)


@pytest.mark.parametrize(
    "boundary",
    [
        lambda x, p: jnp.sum(SIGNS * x**2),
        lambda x, p: jnp.sum(p * jnp.abs(x)),
        lambda x, p: p[0] * x[0] ** 2 + p[1] * x[1] ** 2,
        lambda x, p: x[0] ** 2 + x[1] ** 2 / jnp.cos(np.pi),
        lambda x, p: (lambda m: (m @ m)[0, 0])(jnp.array([[x[0], x[1]], [-x[1], 0]])),
    ],
)
def test_a_boundary_whose_sign_hangs_on_its_numbers_is_not_refused(boundary):
    start = jnp.array([1.0, 0.0])
    model = PDMP(
        flow=lambda x, t, _: x.at[1].add(t), boundary=boundary, jump=lambda *_: start, params=SIGNS
    )
    assert pdmp.simulate(KEY, model, start, 2).dwell == approx([1, 1], rel=1e-5)


BIG = 1_200_000_000

# Each is 2x, by way of an integer that overflows at x = BIG.
WRAPPING = {
    "a sum": lambda x: x + x,
    "a difference": lambda x: -(-x - x),
    "a total": lambda x: jnp.stack([x, x]).sum(),
    "a running total": lambda x: jnp.cumsum(jnp.stack([x, x]))[1],
    "an update": lambda x: jnp.stack([x, x]).at[0].add(x)[0],
    "a shift": lambda x: x.astype(int) << 1,
    "a branch": lambda x: jax.lax.cond(x > 0, lambda: 2 * x, lambda: x),
    "a scan": lambda x: jax.lax.fori_loop(0, 2, lambda _, s: s + x, 0 * x),
    "a loop": lambda x: jax.lax.while_loop(lambda s: (s >= 0) & (s <= x), lambda s: s + x, 0 * x),
}


@pytest.mark.parametrize("name", WRAPPING)
@pytest.mark.slow_after(2)
def test_no_integer_operation_wraps_round(name):
    double = WRAPPING[name]
    waiting = pdmp.PDMP(rate=lambda x, _: abs(double(x) / x), jump=lambda key, x, _: x)
    landing = pdmp.PDMP(rate=lambda x, _: 2.0, jump=lambda key, x, _: double(x) // 2)
    for model in waiting, landing:
        run = jax.vmap(lambda x, model=model: pdmp.simulate(KEY, model, x, 3))
        found = run(np.array([5, BIG]))
        assert (found.status[0], found.end[0]) == (0, 5)
        if model is landing or name == "a shift":
            assert found.status[1] in (pdmp.Status.OVERFLOW, pdmp.Status.NAN_RATE)
        else:
            np.testing.assert_allclose(found.dwell[1], found.dwell[0], rtol=1e-6)
