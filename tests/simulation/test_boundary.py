"""Boundaries that are approached, touched, curved or wrongly written, and rates with poles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP
from jaxpdmp.simulation.model.sign_analysis import check_signed
from tests.reference import KEY, thresholds, with_params

N = 100

# A tank of depth p[1] above a floor at p[0], which drains like a power of its level. The boundary
# is p[3] above the floor, and neither the field nor the rate is defined below the floor.
TANK = PDMP(
    vector_field=lambda x, p: -p[1] * ((x - p[0]) / p[1]) ** p[2],
    rate=lambda x, p: 0.02 + 0 * jnp.sqrt((x - p[0]) / p[1]),
    boundary=lambda x, p: (x - p[0]) / p[1] - p[3],
    jump=lambda key, x, p: p[0] + p[1],
)


@pytest.mark.parametrize(("floor", "depth"), [(0, 1), (5, 1), (0, 1e-9), (-100, -30)])
@pytest.mark.parametrize(
    ("power", "margin", "empty_at"),
    [(0.5, 0, 2), (0.01, 0, 1 / 0.99), (1, 0, np.inf), (1.5, 0, np.inf), (1, 0.01, np.log(100))],
)
def test_a_tank_is_forced_just_if_it_empties(floor, depth, power, margin, empty_at):
    path = with_params(TANK, [floor, depth, power, margin], floor + depth, N)
    random = thresholds(N) / 0.02
    # The time that the last few roundings of the level take to drain cannot be resolved.
    rounding = 16 * abs(np.spacing(np.float32(floor)) / depth)
    blur = rounding ** (1 - power) / (1 - power) if power < 1 else 0
    np.testing.assert_allclose(path.dwell, np.minimum(random, empty_at), rtol=1e-3, atol=blur)
    np.testing.assert_allclose(path.dwell[~path.forced], random[~path.forced], rtol=1e-3)
    np.testing.assert_array_equal(path.forced, random > empty_at)


@pytest.mark.parametrize(
    ("parts", "time"),
    [
        ({"vector_field": lambda x, _: -1.0 * (x > 0), "boundary": lambda x, _: x}, 1),
        ({"flow": lambda x, t, _: jnp.sqrt(x * x - 2 * t), "boundary": lambda x, _: x}, 0.5),
        ({"vector_field": lambda x, _: -jnp.sqrt(x), "exit_time": lambda x, _: 2 * x**0.5}, 2),
    ],
    ids=["clipped field", "closed form", "exit time"],
)
@pytest.mark.slow_after(1)
def test_a_flow_that_ends_at_the_boundary(parts, time):
    path = pdmp.simulate(KEY, PDMP(jump=lambda key, x, _: jnp.ones_like(x), **parts), 1.0, 2)
    np.testing.assert_allclose([*path.dwell, *path.pre], [time, time, 0, 0], atol=1e-4)


def test_an_orbit_that_only_touches_the_boundary_is_not_forced():
    model = PDMP(
        vector_field=lambda x, _: jnp.array([x[1], -x[0]]),
        rate=lambda x, _: 0.05,
        boundary=lambda x, edge: edge - x[0],
        jump=lambda key, x, _: jnp.array([0.0, 1.0]),
    )
    assert not with_params(model, 1, [0, 1], N).forced.any()
    forced = with_params(model, 0.998, [0, 1], N).forced
    np.testing.assert_array_equal(forced, thresholds(N) / 0.05 > np.arcsin(0.998))


def reflect(key, x, table):
    normal = (x[:2] - table[:2]) / jnp.linalg.norm(x[:2] - table[:2])
    return x.at[2:].add(-2 * (x[2:] @ normal) * normal)


BILLIARD = PDMP(
    flow=lambda x, t, _: x.at[:2].add(t * x[2:]),
    boundary=lambda x, table: table[2] ** 2 - jnp.sum((x[:2] - table[:2]) ** 2),
    jump=reflect,
)


@pytest.mark.parametrize("table", [(0, 0, 1), (1, 0, 1), (50, -20, 1), (0, 0, 1e-6)])
def test_a_reflection_may_stay_on_a_curved_boundary(table):
    across, up, radius = table
    path = with_params(BILLIARD, table, [across, up + 0.6 * radius, radius, 0], 2000)
    np.testing.assert_allclose(path.dwell[1:], 1.6, rtol=1e-3)


def test_the_boundary_leaves_an_axis_that_does_not_move_exact():
    model = PDMP(
        flow=lambda x, t, _: x.at[0].multiply(jnp.exp(t)),
        boundary=lambda x, _: x[1] - x[0] ** 2,
        jump=pdmp.Law(lambda u, x, _: x.at[0].multiply(u[0])),
    )
    assert (pdmp.simulate(KEY, model, np.array([1.0, 3.0]), N).pre[:, 1] == 3).all()


@pytest.mark.parametrize(
    "boundary",
    [
        lambda x: x[0] < 1,
        lambda x: (x[0] < 1) & (x[1] > 0),
        lambda x: (x[0] < 1).astype(float),
        lambda x: jnp.where(x[0] < 1, 1.0, 0.0),
        lambda x: 3 * jnp.abs(1 - x[0]),
        lambda x: (1 - x @ x) ** 2,
        lambda x: jnp.maximum(1 - x[0], 0),
        lambda x: jnp.clip(1 - x, 0, 1).min(),
        lambda x: jax.nn.relu(1 - x[0]),
        lambda x: jnp.linalg.norm(x - 1),
    ],
)
def test_a_boundary_that_is_never_negative_is_refused_with_the_remedy(boundary):
    model = PDMP(flow=lambda x, t, _: x + t, boundary=lambda x, _: boundary(x), jump=reflect)
    with pytest.raises((TypeError, ValueError), match="positive inside E and negative outside"):
        pdmp.simulate(KEY, model, np.zeros(2), 5)


@pytest.mark.parametrize(
    "boundary",
    [
        lambda x: 1.0,
        lambda x: 1 + x @ x,
        lambda x: jnp.sqrt(1 - x[0]),
        lambda x: jnp.abs(x[0] - 3) - 1,
        lambda x: jnp.abs(x[0]) + -1,
        lambda x: jnp.where(x[0] < 1, 1.0, -1.0),
        lambda x: jnp.maximum(1 - x[0], -5),
        lambda x: jnp.array([x[0] ** 2, 1 - x[1]]).min(),
        lambda x: x[0] * x[1] ** 2,
        lambda x: -2 * jnp.maximum(x[0] - 1, 0),
        lambda x: (x[0] > 1) * -jnp.asarray(1.0),
    ],
)
def test_other_boundaries_are_not(boundary):
    assert check_signed(boundary, jnp.zeros(2)) is None


@pytest.mark.parametrize(
    "dynamics",
    [{"flow": lambda x, t, _: x + t}, {"vector_field": lambda x, _: 1.0}],
    ids=["flow", "ode"],
)
def test_a_rate_that_is_infinite_at_the_landing_is_integrated(dynamics):
    def weibull(x, p):
        return p[1] / p[2] * ((x - p[0]) / p[2]) ** (p[1] - 1) + p[3]

    model = PDMP(rate=weibull, jump=lambda key, x, p: p[0], **dynamics)
    for case in (
        (0, 0.5, 1, 0),
        (1, 0.2, 1, 0),
        (1000, 0.5, 1, 0),
        (5e-9, 0.7, 1e-9, 0),
        (1, 0.5, 1, 2),
    ):
        origin, shape, scale, base = case
        dwell = with_params(model, case, origin, N).dwell
        np.testing.assert_allclose(
            (dwell / scale) ** shape + base * dwell, thresholds(N), atol=1e-3
        )
