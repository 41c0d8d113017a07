"""A path has a derivative where a mean of such is the mean's own, and elsewhere on request."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP, models

KEY = jax.random.key(0)
MODES = {
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "grad of vmap": lambda f: jax.grad(lambda p: jax.vmap(f)(p * jnp.ones(2)).sum()),
}
REFUSAL = "jaxpdmp.expectation.*pathwise=True"


def by_simulate(model, **options):
    return pdmp.simulate(KEY, model, 1.0, 40, horizon=2.0, **options).end


def by_snapshots(model, **options):
    return pdmp.snapshots(KEY, model, 1.0, [2.0], **options).states[0]


def by_state_at(model, **options):
    # The flow is all that `state_at` needs, so its model need not be the one that moves.
    return pdmp.state_at(models.bursty_gene(), pdmp.simulate(KEY, model, 1.0, 40), 2.0, **options)


READERS = by_simulate, by_snapshots, by_state_at


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("read", READERS)
def test_a_state_at_a_fixed_time_has_no_derivative_in_a_rate(read, mode):
    with pytest.raises(ValueError, match=REFUSAL):
        jax.eval_shape(MODES[mode](lambda rate: read(models.bursty_gene(rate))), 3.0)


@pytest.mark.parametrize("read", READERS)
@pytest.mark.slow_but_in_ci
def test_that_of_one_path_is_given_on_request_and_a_sound_one_always(read, x64):
    for level in (
        lambda rate: read(models.bursty_gene(rate), pathwise=True),
        lambda burst: read(models.bursty_gene(burst=burst)),
    ):
        assert jax.grad(level)(3.0) == pytest.approx(
            float(level(3 + 1e-6) - level(3 - 1e-6)) / 2e-6, 1e-5
        )


def test_the_time_of_reading_has_a_derivative_only_if_no_random_jump_can_cross_it():
    def at(model):
        path = pdmp.simulate(KEY, model, 1.0, 9)
        return (
            jax.grad(lambda t: pdmp.state_at(model, path, t)),
            jax.grad(lambda t: pdmp.snapshots(KEY, model, 1.0, t[None]).states[0]),
        )

    dose = pdmp.Event(lambda key, x, _: x + 1, every=1.0)
    for slope in at(PDMP(flow=lambda x, t, _: x - t / 2, events=[dose])):
        assert slope(jnp.float32(1.5)) == -0.5
    for slope in at(models.bursty_gene()):
        with pytest.raises(ValueError, match=REFUSAL):
            slope(jnp.float32(1.5))


def test_counts_and_waits_that_move_by_steps_are_refused_too():
    def count(rate):
        births = PDMP(rate=lambda x, p: p, jump=lambda key, x, _: x + 1, params=rate)
        return 1.0 * pdmp.snapshots(KEY, births, 0, [1.0]).states[0]

    def frames(scale):
        wait = pdmp.Law(lambda u, x, p: jnp.ceil(p * u))
        model = PDMP(dwell=wait, jump=lambda key, x, _: x, params=scale)
        return pdmp.simulate(KEY, model, 0.0, 3).end_time

    for function in count, frames:
        with pytest.raises(ValueError, match=REFUSAL):
            jax.grad(function)(3.0)


def first_wait(scale, **clock):
    parts = {"flow": lambda x, t, _: x + t, "jump": lambda key, x, _: x, "params": scale}
    return pdmp.simulate(KEY, PDMP(**parts, **clock), 0.0, 1).dwell[0]


@pytest.mark.parametrize(
    ("clock", "has_gap"),
    [
        ({"inverse_hazard": lambda x, e, p: e / p + jnp.where(e / p > 0.5, 4, 0)}, True),
        ({"inverse_hazard": lambda x, e, p: jnp.where(e < p, e / p, 1 + (e - p) / 9)}, False),
        ({"rate": lambda x, p: p * jnp.maximum(jnp.sin(x), 0)}, True),
        ({"rate": lambda x, p: p * (0.2 + (x % 1 < 0.5))}, False),
        ({"rate": lambda x, p: p * jnp.maximum(x - 1, 0)}, False),
    ],
)
@pytest.mark.slow_after(3)
@pytest.mark.slow_but_in_ci
def test_a_wait_has_no_derivative_across_a_stretch_with_no_rate(clock, has_gap):
    slope = jax.grad(lambda rate: first_wait(rate, **clock))
    assert np.isnan(jax.jit(slope)(1.0)) == has_gap
    if has_gap:
        with pytest.raises(ValueError, match="in which the rate is zero"):
            slope(1.0)


@pytest.mark.slow_but_in_ci
def test_expectation_differentiates_a_statistic_that_reads_the_path():
    def mean(rate):
        gene = models.bursty_gene(rate)
        level = lambda path: pdmp.state_at(models.bursty_gene(), path, 1.0)  # noqa: E731
        return pdmp.expectation(KEY, gene, 0.0, level, 40, 20_000, 2.0).mean

    assert jax.grad(mean)(3.0) == pytest.approx(1 - np.exp(-1), abs=0.06)


def turning(x, t, _):
    return jnp.array([[jnp.cos(t), jnp.sin(t)], [-jnp.sin(t), jnp.cos(t)]]) @ x


ROTATIONS = {"flow": turning}, {"vector_field": lambda x, _: jnp.array([x[1], -x[0]])}


@pytest.mark.parametrize(
    ("motion", "is_event", "wall", "grazes"),
    [(0, False, 1.5, True), (0, False, 30, False), (1, True, 1.5, True), (0, False, 0.1, False)],
)
@pytest.mark.slow_after(2)
@pytest.mark.slow_but_in_ci
def test_a_wait_has_no_derivative_where_a_flow_may_graze(motion, is_event, wall, grazes):
    def kick(key, x, speed):
        return jnp.array([0, speed * (1 + jax.random.uniform(key))])

    def room(x, _):
        return wall - x[0]

    def total_time(speed):
        ends = {"events": [pdmp.Event(kick, condition=room)]} if is_event else {"boundary": room}
        parts = {"inverse_hazard": lambda x, e, _: 9 + e, "jump": kick, "params": speed}
        model = PDMP(**ROTATIONS[motion], **ends, **parts)
        return pdmp.simulate(KEY, model, kick(KEY, 0, speed), 3).end_time

    if grazes:
        with pytest.raises(ValueError, match=REFUSAL):
            jax.grad(total_time)(1.0)
    else:
        assert np.isfinite(jax.jit(jax.grad(total_time))(1.0))
