"""What float32's 23 bits cannot draw: rare kinds, and the far tails of waits and laws."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from jaxpdmp.simulation.model.noise import Uniform, categorical, uniforms
from tests.reference import KEY, z_score

EPS, TAILS = 2.0**-23, np.array([1e-13, 1e-12, 1e-10, 1e-8, 1e-6])


def at(levels):
    """Return the draws that are nearest to these exact levels."""
    middle = (np.floor(levels / EPS) + 0.5) * EPS
    return Uniform(jnp.float32(middle), jnp.float32(levels - middle))


def exact(draws):
    return np.asarray(draws.middle, float) + np.asarray(draws.offset, float)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_the_place_in_a_cell_is_uniform_and_independent_of_the_cell(impl):
    draws = uniforms(jax.random.key(0, impl=impl), 100_000, jnp.float32(0))
    within, bits = draws.offset / EPS + 0.5, draws.middle / EPS % 64 / 64
    assert stats.kstest(within, "uniform").pvalue > 1e-3
    assert z_score(np.c_[draws.middle - 0.5, bits - 0.5] * (within[:, None] - 0.5), 0).max() < 4


@pytest.mark.parametrize("levels", [TAILS, 1 - TAILS])
def test_both_tails_of_the_plain_laws_are_reached(levels):
    draws = at(levels)
    np.testing.assert_allclose(draws.exponential(), -np.log(exact(draws)), rtol=1e-5)
    np.testing.assert_allclose(draws.normal(), stats.norm.ppf(exact(draws)), rtol=1e-4)
    assert ((draws.value > 0) & (draws.value < 1)).all()


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (-np.inf, 1), (-6.5, 8), (2, np.inf)])
def test_a_normal_that_is_cut_on_one_side_keeps_its_other_tail(low, high):
    draws, law = at(np.r_[TAILS, 1 - TAILS]), pdmp.transitions.TruncatedNormal(0.0, 1.0, low, high)
    found = jax.vmap(lambda u: law._apply(u, jnp.float32(0), None))(draws)
    levels = 1 - exact(draws) if low > 0 else exact(draws)  # such a law is drawn mirrored
    np.testing.assert_allclose(found, stats.truncnorm.ppf(levels, low, high), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("weights", [[1, 1e-12], [1e-12, 3], [0.7, 0, 2e-12, 1e-5, 1e-12, 1.1]])
def test_each_kind_has_its_share_of_the_draws(weights):
    weights = np.float32(weights)
    edges = np.cumsum([Fraction(float(w)) for w in weights])
    edges = np.array([float(edge / edges[-1]) for edge in edges])
    for kind in np.flatnonzero((weights > 0) & (weights < 1e-9)):
        # The edges may move by rounding, but the gap between them may not.
        levels = (edges[kind] + np.arange(-(10**6), 10**6) * 1e-13).clip(1e-15, 1 - 1e-15)
        chosen = jax.jit(jax.vmap(categorical, (None, 0)))(weights, at(np.unique(levels)))
        assert abs(np.sum(chosen == kind) - weights[kind] / weights.sum() / 1e-13) < 2


@pytest.mark.slow_but_in_ci
def test_a_rare_reaction_fires_in_a_native_kernel():
    def adding(*change):
        return lambda key, x, _: x + jnp.array(change)

    model = pdmp.PDMP(
        rate=lambda x, _: jnp.array([0.5, 2e-8, 0.5]), jump=[adding(0), adding(1), adding(0)]
    )
    run = jax.vmap(lambda key: pdmp.snapshots(key, model, jnp.array([0]), [2e5]).states)
    count = int(run(jax.random.split(KEY, 4096)).sum())
    assert 1e-3 < stats.poisson.cdf(count, 4096 * 2e5 * 2e-8) < 1 - 1e-3
