import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Bandwidth, Grid
from tests import reference
from tests.reference import KEY, PAPER, N, approx, halving


@pytest.mark.parametrize("method", ["window", "matmul"])
def test_standard_error_is_the_delta_methods(x64, method):
    data, bandwidth = (*halving(500), Grid(0.6, 2.4, 5), Grid(0.2, 1.3, 9)), PAPER.scaled(3)
    a, b = reference.terms(*data, bandwidth.scaled(0.6))
    q = a.sum(axis=0) / b.sum(axis=0)[:, None]
    stderr = np.sqrt(np.sum((a - q * b[..., None]) ** 2, axis=0)) / b.sum(axis=0)[:, None]
    found = pdmp.confidence_interval(*data, bandwidth, method=method)
    np.testing.assert_allclose([found.q, found.stderr], [q, stderr], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.n_effective, b.sum(axis=0) ** 2 / np.sum(b**2, axis=0))


def test_intervals_are_open_at_zero_and_nan_without_data():
    data, x, y = halving(), [1.0, 9.0], [0.5, 5.0]
    for found in (pdmp.confidence_interval(*data, x, y, PAPER), pdmp.fit(*data).interval(x, y)):
        assert 0 < found.lower[0, 0] < found.q[0, 0] < found.upper[0, 0]
        assert 0 == found.lower[0, 1] == found.q[0, 1] < found.upper[0, 1] < found.lower[0, 0]
        assert np.isnan([found.lower[1], found.upper[1]]).all()
        assert found.n_effective[1] == 0 < found.n_effective[0]


def test_coverage_at_three_levels_and_not_of_a_wrong_model():
    model, count = pdmp.models.cell_growth(), 1000
    study = pdmp.monte_carlo(
        KEY, model, 1.0, [1, 2], [0.5, 1], [PAPER], [10_000], count, intervals=True
    )
    for level in (0.8, 0.95, 0.99):
        held = np.diag(study.coverage(model, level)[0, 0])
        assert (abs(held - level) < 4 * np.sqrt(level * (1 - level) / count)).all()
    assert (np.diag(study.coverage(pdmp.models.cell_growth(sd=0.13))[0, 0]) < 0.85).all()


@pytest.mark.slow
def test_fit_intervals_cover():
    x, y, count = np.array([0.8, 1.5, 2.2]), np.array([0.4, 0.83, 1.2]), 20
    truth = np.exp(-50 * (y - x / 2) ** 2) / np.sqrt(0.02 * np.pi)
    found = [pdmp.fit(*halving(N, seed)).interval(x, y, 0.8) for seed in range(count)]

    def coverage(q):
        return np.mean([(np.diag(i.lower) < q) & (q < np.diag(i.upper)) for i in found])

    assert (
        abs(coverage(truth) - 0.8)
        < 3 * np.sqrt(0.16 / (3 * count))
        < abs(coverage(1.2 * truth) - 0.8)
    )


def test_forced_flags_keep_the_atom_out_near_the_boundary():
    path = pdmp.simulate(KEY, pdmp.models.cell_growth(), 1.0, 50_000)
    leaky, clean = (
        pdmp.estimate(path.pre, path.post, 2.99, 1.5, PAPER, forced=f) for f in (None, path.forced)
    )
    assert clean.p < 0.1 < 1 < leaky.p
    assert clean.q_forced == approx(5.84, abs=0.4)


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, np.nan, [0.9, 0.95]])
def test_bad_levels(level):
    with pytest.raises(ValueError, match="level must be a number between 0 and 1"):
        pdmp.confidence_interval(*halving(9), 1.0, 0.5, PAPER, level=level)


def test_tiny_units_in_two_dimensions_do_not_overflow():
    pre, post = halving(dim=2)

    def interval(unit):
        bandwidth = Bandwidth(unit, 0.05, unit, 0.05)
        return pdmp.confidence_interval(
            pre * unit, post * unit, pre[0] * unit, post[0] * unit, bandwidth
        )

    assert interval(1e-6).upper * 1e-12 == approx(jax.device_get(interval(1.0).upper), rel=1e-3)


STEPS = {  # how a uniform number lands from a state, points beside a step, and the density there
    "a slanting edge": (lambda u, x: x + u, 2.0, [1.99, 2.002, 2.02], [0, 1, 1]),
    "a step in y": (lambda u, x: jnp.maximum(u / 3, 2 * u - 1.25), 2.0, [0.248, 0.26], [3, 0.5]),
    "a step in x": (lambda u, x: u * jnp.where(x < 2, 0.4, 2), [1.998, 2.01], 0.2, [2.5, 0.5]),
}


@pytest.mark.parametrize("name", STEPS)
def test_intervals_hold_beside_a_step_and_would_not_unless_widened(name):
    land, x, y, right = STEPS[name]

    def one(key):
        pre, u = jax.random.uniform(key, (2, 20_000))
        pre = 1 + 2 * pre
        return pdmp.confidence_interval(
            pre, land(u, pre), x, y, pdmp.Bandwidth(0.3, 0.125, 0.3, 0.1)
        )

    found = jax.device_get(jax.lax.map(one, jax.random.split(jax.random.key(0), 100)))
    held = (found.lower <= right) & (right <= found.upper)
    assert held.mean(axis=0).min() > 0.95 - 3 * (0.0475 / 100) ** 0.5
    assert np.mean(abs(found.q - right) < 2 * found.stderr) < 0.2


@pytest.mark.parametrize("dim", [1, 2])
def test_the_first_moments_are_the_same_by_windows_and_by_products(dim):
    pre = np.random.default_rng(0).uniform(1, 2, (3000, dim))
    post, grid = (
        pre + np.random.default_rng(1).exponential(0.3, pre.shape),
        pdmp.Grid([1.2] * dim, 1.8, 5),
    )
    wide = pdmp.Bandwidth(0.5, 0.05, 0.5, 0.05)
    ours, plain = (
        pdmp.confidence_interval(pre, post, grid, grid, wide, method=m)
        for m in ("window", "matmul")
    )
    assert np.mean(~np.isclose(ours.upper, plain.upper, rtol=1e-3)) < 0.01
    assert np.mean(ours.upper * ours.lower < 0.9 * ours.q**2) > 0.05  # some were widened
