"""What float32 cannot hold is right by construction, or fails the path."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Status

KEY = jax.random.key(0)
FLIPS = {
    "inverse_hazard": lambda x, e, _: e,
    "jump": lambda key, x, _: x.at[1].set(1 - x[1]),
}
MOTIONS = {
    "closed form": {"flow": lambda x, t, p: x.at[0].multiply(jnp.exp(-p * t))} | FLIPS,
    "an ODE": {"vector_field": lambda x, p: jnp.array([-p * x[0], 0])} | FLIPS,
    "in one mode": {"flow": lambda x, t, p: x.at[0].add(p * t * x[0] * x[1])} | FLIPS,
    "a schedule": {
        "flow": lambda x, t, p: x.at[0].multiply(jnp.exp(-10 * p * t)),
        "events": [pdmp.Event(FLIPS["jump"], every=1.0)],
    },
}


@pytest.mark.parametrize("name", MOTIONS)
@pytest.mark.slow_after(2)
@pytest.mark.slow_but_in_ci
def test_a_move_that_rounding_loses_fails_just_its_path(name):
    def run(decay, size):
        model, x0 = PDMP(**MOTIONS[name], params=decay), jnp.array([size, 0])
        return pdmp.simulate(KEY, model, x0, 30_000)

    decays, sizes = jnp.array([3e-8, 3e-8, 1e-5, 0, 1e-13]), jnp.array([1, 1e-9, 1, 1, 1])
    paths = jax.vmap(run)(decays, sizes)
    assert paths.status.tolist() == [Status.ROUNDED_AWAY] * 2 + [0] * 3
    assert np.isnan(paths.end[:, 0]).tolist() == [True] * 2 + [False] * 3


@pytest.mark.slow_but_in_ci
def test_snapshots_and_studies_fail_too_and_float64_does_not():
    model, x0 = PDMP(**MOTIONS["closed form"], params=3e-8), np.array([1.0, 0.0])
    found = jax.jit(pdmp.snapshots)(KEY, model, x0, jnp.array([1e4, 3e4]))
    assert (found.status, np.isnan(found.states).all()) == (Status.ROUNDED_AWAY, True)
    with pytest.raises(pdmp.SimulationError, match="rounding loses"):
        pdmp.monte_carlo(KEY, model, x0, x0, x0, [pdmp.Bandwidth(1, 0, 1, 0)], [30_000], 2)
    with jax.enable_x64():
        assert pdmp.snapshots(KEY, model, x0, [3e4]).states[0, 0] == pytest.approx(np.exp(-9e-4))


@pytest.mark.parametrize("horizon", [None, 9.0])
@pytest.mark.slow_but_in_ci
def test_bounces_that_rounding_would_keep_up_fail_the_path(horizon):
    def run(floor):
        model = PDMP(
            flow=lambda x, t, _: jnp.array([x[0] + x[1] * t - t**2, x[1] - 2 * t]),
            boundary=lambda x, _: x[0] - floor,
            forced_jump=lambda key, x, _: x * jnp.array([1, -0.8]),
        )
        return pdmp.simulate(KEY, model, jnp.array([floor + 1, 0]), 20, horizon=horizon)

    paths = jax.vmap(run)(jnp.array([0, 10, 1e4, -1e6]))
    np.testing.assert_allclose(paths.dwell[:2, -1], 2 * 0.8**19, rtol=0.01)
    assert paths.status[2:].all()
    assert horizon or paths.status.tolist() == [0, 0] + 2 * [Status.ROUNDED_AWAY]


@pytest.mark.slow_but_in_ci
def test_a_stiff_flow_is_right_or_runs_out_of_steps():
    def run(k):
        model = PDMP(
            vector_field=lambda x, _: k * (x[::-1] - x) - jnp.array([0, x[1]]),
            inverse_hazard=lambda x, e, _: e,
            jump=lambda key, x, _: jnp.ones(2),
            solver=pdmp.Solver(diffrax.Kvaerno3()),
        )
        return pdmp.simulate(KEY, model, jnp.ones(2), 20)

    paths = jax.vmap(run)(jnp.array([1e4, 1e6, 1e7, 1e8, 1e10]))
    assert paths.status[::4].tolist() == [0, Status.OUT_OF_STEPS]
    right = np.exp(-paths.dwell / 2)[paths.mask]
    np.testing.assert_allclose(paths.pre[..., 0][paths.mask], right, rtol=3e-3)


def test_a_steady_state_is_no_stall():
    model = PDMP(flow=lambda x, t, _: x.at[0].set(3 + (x[0] - 3) * jnp.exp(-t / 100)), **FLIPS)
    assert pdmp.simulate(KEY, model, jnp.zeros(2), 30_000).end[0] == pytest.approx(3, 1e-4)


@pytest.mark.parametrize("events", [[], [pdmp.Event(lambda key, x, _: x, every=16.0)]])
@pytest.mark.slow_but_in_ci
def test_late_on_a_path_the_age_since_the_last_jump_is_that_of_the_exact_times(events):
    clock = PDMP(
        flow=lambda x, t, _: x + t,
        inverse_hazard=lambda x, e, _: e,
        jump=lambda key, x, _: 0 * x,
        events=events,
    )
    # Here float32 counts time in steps of an eighth of a wait.
    path = pdmp.simulate(KEY, clock, 0.0, 1_300_000, horizon=1_200_000.0)
    times = np.arange(1_100_000, 1_200_001, 5.0)
    made = np.cumsum(np.float64(path.dwell[path.mask]))
    resets = made[np.asarray(path.event[path.mask]) < 0]
    right = times - resets[np.searchsorted(resets, times, "right") - 1]
    for found in pdmp.state_at(clock, path, times), pdmp.snapshots(KEY, clock, 0.0, times).states:
        assert np.mean(abs(found - right) > 0.01) < 0.02  # as a 256th of a wait is allowed for
        assert np.mean(found) == pytest.approx(right.mean(), rel=0.01)
    assert (np.diff(path.times[path.mask]) >= 0).all()


@pytest.mark.parametrize("x0", [0, 0.0])
def test_a_path_that_was_cut_has_no_end_and_goes_on_from_its_last_landing(x0):
    births = PDMP(rate=lambda x, _: 10.0, jump=lambda key, x, _: x + 1)
    run = jax.jit(lambda x0, n: pdmp.simulate(KEY, births, x0, n, horizon=5.0), static_argnums=1)
    cut = run(x0, 20)
    assert cut.status == Status.TOO_MANY_JUMPS
    assert np.isnan(cut.end) or cut.end == np.iinfo(np.int32).min
    more = run(cut, 200)
    assert (more.status, more.start[0], more.end) == (0, 20, 20 + more.mask.sum())
    assert run(cut.end, 20).status == Status.START_OUTSIDE


def test_the_padding_of_an_integer_path_is_no_data():
    walk = PDMP(
        rate=lambda x, _: 1.0, jump=lambda key, x, _: x + jax.random.randint(key, (), -2, 3)
    )
    path, width = pdmp.simulate(KEY, walk, 0, 400, horizon=200.0), pdmp.Bandwidth(1, 0, 1, 0)
    for read in (
        lambda *pairs: pdmp.estimate(*pairs, 0.0, 0.0, width),
        lambda *pairs: pdmp.online.update(pdmp.online.init(0.0, 0.0, width), *pairs),
        lambda pre, _: pdmp.fit_dwell(pre, np.arange(400.0)),
        pdmp.select_bandwidth,
        pdmp.fit,
    ):
        with pytest.raises(ValueError, match="mask"):
            read(path.pre, path.post)
    assert np.isnan(jax.jit(pdmp.estimate)(path.pre, path.post, 0.0, 0.0, width).q)
