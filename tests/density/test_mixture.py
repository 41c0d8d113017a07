"""Atoms, exact rules, modes and kinds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpdmp as pdmp
from tests.reference import KEY, N, approx, assert_same, halving

X = np.array([0.8, 1.5, 2.2], np.float32)
# A chance learned from N jumps with two or three terms has a standard error of under 1/√N.
ERROR = N**-0.5


def reset_chance(x):
    return special.expit(2 * (x - 2))


def resets(seed=0, chance=reset_chance):
    """Jumps that reset to zero, or halve exactly, or grow by a normal amount."""
    rng = np.random.default_rng(seed)
    pre = rng.uniform(0.5, 2.5, N)
    other = np.where(rng.random(N) < 0.4, pre / 2, rng.normal(pre + 1, 0.2))
    return pre, np.where(rng.random(N) < chance(pre), 0, other)


def switches(seed=0):
    """A level and a mode. Either the mode flips, or the level bursts: by more if the mode is on."""
    rng = np.random.default_rng(seed)
    level, mode, flips = rng.uniform(0, 3, N), rng.integers(2, size=N), rng.random(N) < 0.3
    burst = rng.normal(1 + mode, 0.2)
    post = np.column_stack([level + burst * ~flips, mode ^ flips])
    return np.column_stack([level, mode]).astype(float), post


@pytest.fixture(scope="module")
def fit():
    return pdmp.fit(*resets())


@pytest.fixture(scope="module")
def modes():
    return pdmp.fit(*switches())


def test_atoms_have_their_places_and_probabilities(fit):
    locations, masses = jax.device_get(fit.atoms(X))
    order, chance = np.argsort(locations[0]), reset_chance(X)
    np.testing.assert_array_equal(locations[:, order], np.column_stack([0 * X, X / 2]))
    expected = np.column_stack([chance, 0.4 * (1 - chance)])
    np.testing.assert_allclose(masses[:, order], expected, atol=3 * ERROR)
    assert (fit.converged, fit.status) == (True, 0)
    assert all(words in str(fit) for words in ("post = 0\n", "post = 0.5 × pre", "3 kinds"))


def test_density_atoms_cdf_quantile_and_samples_are_one_law(fit):
    y = np.linspace(-1, 5, 6001) + 3e-4
    (locations, masses), density = jax.device_get((fit.atoms(X), fit.density(X, y)))
    steps = np.sum(masses[..., None] * (y >= locations[..., None]), axis=1)
    np.testing.assert_allclose(np.cumsum(density, axis=1) * 1e-3 + steps, fit.cdf(X, y), atol=2e-3)
    on_zero = masses[1, np.argmin(locations[1])]
    assert np.diff(fit.cdf(1.5, [-1e-6, 0]))[0] == approx(on_zero, abs=1e-4)
    assert fit.quantile(1.5, [on_zero / 2, on_zero + 0.05]).tolist() == [0, 0.75]
    draws = np.asarray(fit.sample(KEY, 1.5, n=100_000))
    shares = [np.mean(draws == place) for place in locations[1]]
    np.testing.assert_allclose(shares, masses[1], atol=4 * 0.5 / 100_000**0.5)
    interval, truth = fit.interval(1.5, 2.5, 0.999), 0.6 * (1 - reset_chance(1.5)) * 1.9947
    assert 0.6 * truth < interval.lower < truth < interval.upper < 1.5 * truth


def test_a_check_passes_the_right_probabilities_and_rejects_wrong_ones(fit):
    assert pdmp.check_fit(KEY, fit, *resets(1)).passed
    assert not pdmp.check_fit(KEY, fit, *resets(1, lambda x: reset_chance(1.5))).passed


def test_updates_and_files_keep_the_structure(fit, tmp_path):
    pdmp.save(tmp_path / "fit", fit)
    assert_same(pdmp.load(tmp_path / "fit"), fit)
    more = pdmp.load(tmp_path / "fit").update(*resets(1, lambda x: 0))
    locations, masses = jax.device_get(more.atoms(X))
    on_zero = masses[:, np.argmin(locations[0])]
    np.testing.assert_allclose(on_zero, reset_chance(X) / 2, atol=3 * ERROR)


@pytest.mark.slow
def test_under_jit_the_structure_is_borrowed_or_its_lack_reported(fit):
    pre, post = resets(1)
    assert jax.jit(lambda y: pdmp.fit(pre, y).status)(post) == 5
    traced = jax.jit(lambda y: pdmp.fit(pre, y, like=fit))(post)
    assert traced.status == 0
    np.testing.assert_allclose(traced.atoms(X).masses, fit.atoms(X).masses, atol=4 * ERROR)
    with pytest.raises(ValueError, match="give like="):
        jax.jit(lambda y: pdmp.fit(pre, y, kind=np.arange(N) % 2))(post)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (-1e-6, 0), (1e4, -7e4)])
@pytest.mark.slow_but_in_ci
def test_no_mass_passes_a_floor(unit, origin):
    pre, post = halving()
    found = pdmp.fit(origin + unit * pre, origin + unit * np.maximum(post, 0.5))
    draws = (np.asarray(found.sample(KEY, origin + unit * 1.0, n=2000), float) - origin) / unit
    assert draws.min() == approx(0.5, rel=1e-5)
    assert found.atoms(origin + unit * 1.0).masses[0] == approx(0.5, abs=5 * ERROR)


@pytest.mark.slow
def test_a_mode_and_a_level_that_jump_in_turn(modes):
    draws = np.asarray(modes.sample(KEY, [[1.0, 0], [1.0, 1]], n=20_000))
    for mode, own in enumerate(draws.swapaxes(0, 1)):
        flips = own[:, 1] != mode
        assert set(own[:, 1]) == {0, 1}
        assert (own[:, 0] == 1).tolist() == flips.tolist()
        assert flips.mean() == approx(0.3, abs=3 * ERROR)
        assert stats.kstest(own[~flips, 0], stats.norm(2 + mode, 0.2).cdf).statistic < 3 * ERROR
    heights = modes.density([1.0, 1], [[3.0, 1], [3.0, 0], [3.0, 0.5]])
    assert heights.tolist() == [approx(0.7 * 1.9947, rel=0.08), 0, 0]
    assert np.isnan(modes.density([1.0, 0.5], [3.0, 1]))
    assert "pre[:, 1] is a mode, with the values 0 and 1" in str(modes)
    assert pdmp.check_fit(KEY, modes, *switches(1)).passed


@pytest.mark.slow_but_in_ci
def test_a_learned_jump_keeps_its_modes_in_a_model(modes):
    model = pdmp.PDMP(
        flow=lambda x, t, _: x * jnp.array([jnp.exp(-t), 1]),
        dwell=lambda key, x, _: 1.0,
        jump=modes,
    )
    path = jax.device_get(pdmp.simulate(KEY, model, jnp.array([1.0, 0.0]), 500))
    assert set(path.post[:, 1]) == {0, 1}
    assert (path.pre == path.post).sum(axis=1).tolist() == [1] * 500


@pytest.mark.slow_but_in_ci
def test_kinds_are_known_components():
    (pre, post), rng = halving(), np.random.default_rng(3)
    kind = (rng.random(N) < pre / 3).astype(int)
    found = pdmp.fit(pre, post + kind * pre, kind=kind)
    y = np.linspace(0, 4, 401)
    truth = stats.norm.pdf(y, 1, 0.1) / 3 + 2 * stats.norm.pdf(y, 3, 0.1) / 3
    assert np.sum((found.density(2.0, y) - truth) ** 2) < 0.01 * np.sum(truth**2)
    with pytest.raises(ValueError, match="with kind="):
        found.update(pre, post)


@pytest.mark.slow_but_in_ci
def test_columns_that_do_not_matter_cost_nothing():
    pre, post = halving()
    wide = np.insert(np.random.default_rng(1).normal(size=(N, 7)), 5, pre, axis=1)
    found, y = pdmp.fit(wide, post), np.linspace(0, 1.5, 100)
    assert "given pre[:, 5]." in str(found)
    np.testing.assert_allclose(
        found.density(np.eye(8)[5] * 1.5, y), pdmp.fit(pre, post).density(1.5, y), atol=1e-3
    )
    with pytest.raises(ValueError, match="at most 8 columns"):
        pdmp.fit(np.column_stack([wide, pre]), post)


PRE, POST = halving(dim=2)


@pytest.mark.parametrize(
    ("post", "message"),
    [
        (np.column_stack([POST[:, 0], PRE.sum(axis=1) - POST[:, 0]]), "a sum is conserved"),
        (np.where(np.arange(N) % 2, POST[:, 0], np.sin(PRE[:, 0])), "exact curve"),
        (np.where(np.arange(N) < 6, POST[:, 0], 0), "all but 6 jumps"),
        (PRE[:, ::-1] / 2, "deterministic"),
    ],
)
def test_what_cannot_be_represented_is_refused_with_its_cause(post, message):
    with pytest.raises(ValueError, match=message):
        pdmp.fit(PRE, post)


@pytest.mark.slow_but_in_ci
def test_the_effective_pairs_alone_are_those_of_the_interval():
    rng = np.random.default_rng(0)
    pre = np.column_stack([rng.uniform(1, 3, 2000), rng.integers(2, size=2000)])
    post = np.column_stack(
        [rng.normal(pre[:, 0] / 2, 0.1 + 0.1 * pre[:, 1]), rng.random(2000) < 0.3]
    )
    fit, at = pdmp.fit(pre, post), np.vstack([pre[:20], [9.0, 1.0]])
    wanted = fit.interval(at, post[0]).n_effective
    assert wanted[:-1].min() > 50 > wanted[-1]
    np.testing.assert_allclose(fit._n_effective(at, post[0]), wanted, rtol=1e-4)
