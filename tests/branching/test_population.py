"""Populations, against the Yule process and the growth of their total size."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxpdmp as pdmp
from tests.reference import KEY

YULE = pdmp.PDMP(rate=lambda x, p: p, jump=lambda key, x, p: x + 1, params=1.0)
CELL = pdmp.PDMP(
    flow=lambda x, t, p: x * jnp.exp(t),
    rate=lambda x, p: p["b"] * x**2,
    inverse_hazard=lambda x, e, p: jnp.log1p(2 * e / (p["b"] * x**2)) / 2,
    jump=pdmp.transitions.TruncatedNormal(lambda x, p: x / 2, lambda x, p: p["sd"] * x),
    params={"b": 1.0, "sd": 0.04},
)


def alike(pre, post, params):
    return post


def colonies(model, horizon, room, n=2000):
    keys = jax.random.split(KEY, n)
    return jax.vmap(lambda key: pdmp.population(key, model, 0, horizon, room, alike))(keys)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_yule_process_has_a_geometric_size(backend):
    with pdmp.use_backend(backend):
        found = colonies(YULE, 1.5, 128)
    assert not found.status.any()
    for time, sizes in zip((0.7, 1.5), found.alive([0.7, 1.5]).sum(axis=-1).T, strict=True):
        odds = np.diff(stats.geom.cdf([0, 1, 2, 3, 4, 5, np.inf], np.exp(-time)))
        counts = np.bincount(np.minimum(sizes, 6), minlength=7)[1:]
        assert stats.chisquare(counts, 2000 * odds).pvalue > 0.001
    generations = np.where(found.alive(1.5), found.states(1.5), np.inf)
    assert_allclose(np.sum(2.0**-generations, axis=1), 1)


def test_a_stop_is_a_death():
    mortal = pdmp.PDMP(
        rate=lambda x, _: jnp.array([1.0, 0.6]),
        jump=[YULE.jump, lambda key, x, _: x],
        stop=lambda x, kind, _: kind == 1,
    )
    found = colonies(mortal, 2.0, 128)
    sizes = found.alive(2.0).sum(axis=1)
    assert abs(sizes.mean() - np.exp(0.8)) < 3 * sizes.std() / 2000**0.5
    pairs = found.pairs()
    exposure = pairs.dwell[pairs.first_of_cycle].sum() + pairs.censored.dwell.sum()
    assert np.sum(pairs.kind == 1) / exposure == pytest.approx(0.6, rel=0.06)
    assert len(pairs.censored) == sizes.sum()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "changes", [{}, {"flow": None, "inverse_hazard": None, "vector_field": lambda x, p: x}]
)
def test_total_size_grows_exponentially(changes):
    colony = pdmp.population(KEY, dataclasses.replace(CELL, **changes), 1.0, 7.0, 4000)
    times = np.linspace(0, 7, 15)
    assert_allclose(np.nansum(colony.states(times), axis=1), np.exp(times), rtol=1e-4)
    assert_array_equal(np.isfinite(colony.states(7.0)), colony.alive(7.0))


def test_a_later_horizon_and_more_room_keep_the_tree():
    whole, early = (pdmp.population(KEY, CELL, 1.0, end, 4000) for end in (7.0, 4.0))
    full = pdmp.population(KEY, CELL, 1.0, 7.0, 300)
    assert full.status == pdmp.Status.TOO_MANY_CELLS
    for colony in early, full:
        ours, right = (np.sort(own.states(colony.end_time))[:150] for own in (colony, whole))
        assert_allclose(ours, right, rtol=1e-5)
    for read in full.pairs, lambda: full.alive(7.0):
        with pytest.raises(ValueError, match="max_cells ran out"):
            read()


@pytest.mark.slow
def test_calibrate_and_fit_take_its_pairs():
    pairs = pdmp.population(KEY, CELL, 1.0, 7.0, 4000).pairs()
    assert_allclose(pairs.post[::2] + pairs.post[1::2], pairs.pre[::2], rtol=1e-6)
    found, n = pdmp.calibrate(CELL, pairs), len(pairs) / 2
    assert all(abs(found.params[k] - v) < 3 * found.stderr[k] for k, v in CELL.params.items())
    # Sisters mirror each other, so they tell no more than one daughter does.
    assert found.stderr["sd"] == pytest.approx(0.04 / (2 * n) ** 0.5, rel=0.25)
    assert pdmp.fit(pairs).mean(1.5) == pytest.approx(0.75, abs=0.01)
    finished = pdmp.io.Pairs.from_arrays(pairs.pre, pairs.post, pairs.start, pairs.dwell)
    assert pdmp.calibrate(CELL, finished).params["b"] > 1.25


def test_refusals():
    with pytest.raises(ValueError, match="has events"):
        pdmp.population(
            KEY, dataclasses.replace(YULE, events=[pdmp.Event(YULE.jump, every=1.0)]), 0, 1.0, 9
        )
    with pytest.raises(TypeError, match="real numbers for a state of integers"):
        pdmp.population(KEY, YULE, 0, 1.0, 9, lambda pre, post, _: pre / 2)
    with pytest.raises(pdmp.SimulationError, match="START_OUTSIDE"):
        pdmp.population(KEY, CELL, 1.0, 7.0, 99, lambda pre, post, _: jnp.nan)
