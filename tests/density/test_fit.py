import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpdmp as pdmp
from jaxpdmp import Grid
from tests.reference import KEY, PAPER, N, approx, halving

PRE, POST = halving()
X, Y = np.linspace(0.6, 2.4, 7), np.linspace(-3, 4, 2801)


@pytest.fixture(scope="module")
def fit():
    return pdmp.fit(PRE, POST)


def ise(q, truth):
    return np.trapezoid((np.nan_to_num(q) - truth) ** 2, Y).mean()


def test_a_normal_law_is_learned_as_by_least_squares(fit):
    line = np.polyfit(PRE, POST, 1)
    expected = stats.norm(np.polyval(line, X)[:, None], np.std(POST - np.polyval(line, PRE)))
    np.testing.assert_allclose(fit.density(X, Y), expected.pdf(Y), atol=0.03)
    assert (fit.converged, fit.status) == (True, 0)


def test_log_density_goes_pair_by_pair_and_is_finite_everywhere(fit):
    y = X / 2 + 0.05
    np.testing.assert_allclose(np.exp(fit.log_density(X, y)), np.diag(fit.density(X, y)), rtol=1e-4)
    assert fit.log_density(X[:, None], Y).shape == (7, len(Y))
    assert np.isfinite(fit.log_density(1.5, [-1e38, -1e6, 0, 50, 1e38])).all()
    assert np.isnan(fit.log_density(9.0, 0.5))
    with pytest.raises(ValueError, match="pair by pair"):
        fit.log_density(X, Y)


def test_density_cdf_quantile_and_samples_agree(fit):
    density, cdf = np.asarray(fit.density(X, Y)), np.asarray(fit.cdf(X, Y))
    assert density.min() > 0
    np.testing.assert_allclose(fit.density(X, Grid(-3, 4, 2801)), density, atol=1e-3)
    np.testing.assert_allclose(
        integrate.cumulative_trapezoid(density, Y, initial=0), cdf, atol=1e-4
    )
    np.testing.assert_allclose(cdf[:, -1], 1, atol=1e-6)
    levels = np.array([0, 0.01, 0.5, 0.9, 1])
    np.testing.assert_allclose(np.interp(fit.quantile(X, levels)[2], Y, cdf[2]), levels, atol=1e-4)
    draws = np.asarray(fit.sample(KEY, X[2], n=100_000))
    assert stats.kstest(draws, lambda y: np.interp(y, Y, cdf[2])).pvalue > 1e-3
    assert stats.kstest(draws, lambda y: np.interp(y + 0.005, Y, cdf[2])).pvalue < 1e-3


@pytest.mark.slow_but_in_ci
def test_methods_have_gradients(fit):
    assert jax.grad(lambda y: fit.cdf(1.5, y))(0.8) == approx(fit.density(1.5, 0.8), rel=1e-3)
    assert jax.grad(lambda x: fit.quantile(x, 0.5))(1.5) == approx(0.5, abs=0.05)
    slope = jax.grad(lambda level: fit.quantile(1.5, level))(0.5)
    assert slope == approx(1 / fit.density(1.5, fit.quantile(1.5, 0.5)), rel=1e-3)


@pytest.mark.slow
def test_a_far_query_spoils_no_gradient(fit):
    def near(shift):
        x, y = shift + np.array([1.5, 99]), 0.7 + shift
        return (fit.density(x, y) + fit.interval(x, y).lower + fit.quantile(x, 0.5))[0]

    assert np.isfinite(jax.grad(near)(0.0))


def test_the_cdf_takes_infinite_ends(fit):
    assert fit.cdf(1.5, [-np.inf, np.inf]).tolist() == approx([0, 1], abs=1e-6)


def test_a_far_query_is_nan_alone(fit):
    x = np.array([1.0, 4.0, -1e30, 1.5, 2, 2, 2])
    for values in (
        fit.density(x, Y),
        fit.cdf(x, Y),
        fit.interval(x, 0.5).upper,
        fit.sample(KEY, x),
    ):
        assert np.isnan(values).reshape(7, -1).mean(axis=1).tolist() == [0, 1, 1, 0, 0, 0, 0]


@pytest.mark.slow_but_in_ci
def test_cell_model_beats_the_papers_settings_tenfold():
    model = pdmp.models.cell_growth()
    path, x = (
        pdmp.simulate(KEY, model, 1.0, N),
        np.linspace(0.3, 1.8, 7) + 0.002,
    )  # no edge on a point of Y
    paper = pdmp.estimate(path.pre, path.post, x, Y, PAPER).q
    assert (
        ise(pdmp.fit(path.pre, path.post).density(x, Y), model.density(x, Y))
        < ise(paper, model.density(x, Y)) / 10
    )


SHAPES = {
    "branches": lambda x: [stats.norm(x, 0.15), stats.norm(-x, 0.15)],
    "curved": lambda x: [stats.norm(np.sin(3 * x), 0.1 * x)],
    "independent": lambda x: [stats.norm(0 * x, 0.5)],
    "one-sided": lambda x: [stats.expon(x, 0.2)],
    "heavy-tailed": lambda x: [stats.cauchy(x, 0.1)],
    "narrow": lambda x: [stats.norm(x**2 / 2, 0.005)],
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.slow_but_in_ci
def test_fit_beats_the_normal_reference_rule_on_other_shapes(name):
    laws, rng = SHAPES[name], np.random.default_rng(1)
    draws = [law.rvs(random_state=rng) for law in laws(PRE)]
    post = np.choose(rng.integers(len(draws), size=N), draws)
    truth = np.mean([law.pdf(Y) for law in laws(X[:, None])], axis=0)
    near, observed_range = (
        stats.norm.pdf(at[:, None], z, 1.06 * z.std() * N ** (-1 / 6))
        for at, z in ((X, PRE), (Y, post))
    )
    found = pdmp.fit(PRE, post)
    assert ise(found.density(X, Y), truth) < ise(
        near @ observed_range.T / near.sum(axis=1, keepdims=True), truth
    )


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 300)])
def test_units_and_offsets_do_not_matter(fit, scale, offset):
    found = pdmp.fit(PRE * scale + offset, POST * scale + offset)
    moved = found.density(X * scale + offset, Y * scale + offset) * scale
    np.testing.assert_allclose(moved, fit.density(X, Y), atol=0.02)


@pytest.mark.slow_but_in_ci
def test_wild_outliers_do_not_matter(fit):
    pre, post = PRE.copy(), POST.copy()
    pre[:5], post[3:9] = 1e7, -1e9
    np.testing.assert_allclose(pdmp.fit(pre, post).density(X, Y), fit.density(X, Y), atol=0.1)


def test_rounding_and_atoms_give_no_spikes():
    truth = stats.norm.pdf(Y, X[:, None] / 2, 0.1)
    rounded = pdmp.fit(np.round(PRE, 1), np.round(POST, 1))
    # Rounding, undoing it and a kernel a step wide add 4.6e-3 to a variance of 1e-2, which alone
    # makes an error of 2.4%; spikes a step apart would make one of over 20%.
    assert ise(rounded.density(X, Y), truth) < 0.04 * ise(0, truth)
    near_pixels = pdmp.fit(PRE, 0.75 * np.round(POST, 1) + 0.25 * POST)
    assert ise(near_pixels.density(X, Y), truth) < 0.04 * ise(0, truth)
    with_atom = pdmp.fit(PRE, np.where(np.arange(N) % 4, POST, -1.0))
    assert with_atom.converged
    assert ise(with_atom.density(X, Y), 0.75 * truth) < 0.01 * ise(0, truth)


@pytest.mark.slow_but_in_ci
def test_forced_jumps_have_their_own_law():
    forced = np.arange(N) % 5 == 0
    found = pdmp.fit(
        np.where(forced, 2.5, PRE), np.where(forced, POST / 10 - 2, POST), forced=forced
    )
    assert found.atom == approx(0.2)
    inside, is_at_boundary = np.asarray(found.sample(KEY, [2.49, 2.5], n=2000)).T
    assert stats.ks_2samp(is_at_boundary, POST[forced] / 10 - 2).pvalue > 1e-3
    assert inside.mean() == approx(1.245, abs=0.02)
    assert inside.min() > 0
    np.testing.assert_allclose(
        [found.cdf(2.5, 0.0), found.cdf(2.5, 0.0, forced=False)], [1, 0], atol=1e-6
    )


@pytest.mark.slow
def test_forced_jumps_without_a_density_or_too_few():
    forced = np.arange(N) % 5 == 0
    reset = pdmp.fit(np.where(forced, 2.5, PRE), np.where(forced, -1.0, POST), forced=forced)
    np.testing.assert_array_equal(reset.sample(KEY, [2.5, 2.5], n=2000), -1)
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(reset.atoms(2.5))) == ([-1], [1])
    with pytest.warns(UserWarning, match="only 3 jumps are forced"):
        few = pdmp.fit(PRE, POST, forced=np.arange(N) < 3)
    assert list(few.problems) == ["few forced"]
    assert np.isfinite(jax.grad(lambda x: few.density(x, 1.0))(2.0))
    assert np.isnan([few.density(2.0, 1.0, forced=True), few.sample(KEY, 2.0, forced=True)]).all()


@pytest.mark.slow
def test_two_dimensions():
    pre, post = halving(dim=2)
    post[:, 1] += pre[:, 0]
    found, x, y = pdmp.fit(pre, post), np.array([1.0, 2.0]), Grid((-0.5, 1), (1.5, 3), 81)
    truth = stats.multivariate_normal([0.5, 2], 0.01).pdf(np.asarray(y))
    density = np.asarray(found.density(x, y))
    assert density.sum() * 0.025**2 == approx(1, abs=0.01)
    assert np.sum((density - truth) ** 2) < 0.02 * np.sum(truth**2)
    draws = np.asarray(found.sample(KEY, x, n=10_000))
    assert np.all(draws <= [0.55, 2], axis=1).mean() == approx(found.cdf(x, [0.55, 2]), abs=0.02)
    with pytest.raises(ValueError, match="scalar states"):
        found.quantile(x, 0.5)


@pytest.mark.slow
def test_fits_under_vmap_with_masks_and_statuses():
    masks = np.arange(N) < np.array([[N // 2], [5], [N]])
    fits = jax.vmap(lambda b, m: pdmp.fit(PRE, b, mask=m))(np.stack([POST, POST, PRE / 2]), masks)
    assert fits.status.tolist() == [0, 2, 4]
    q = jax.vmap(lambda f: f.density(1.0, 0.5))(fits)
    np.testing.assert_allclose(
        q, [pdmp.fit(PRE, POST, mask=masks[0]).density(1.0, 0.5), np.nan, np.nan], rtol=0.01
    )


@pytest.mark.parametrize("learn", [pdmp.fit, pdmp.select_bandwidth])
@pytest.mark.parametrize(
    ("pre", "post", "message"),
    [
        (PRE[:5], POST[:5], "too few pairs.*5"),
        (np.ones(N), POST, "pre is constant"),
        (PRE, np.ones(N), "post is constant"),
        (PRE, PRE / 2, "deterministic"),
        (PRE, np.sin(5 * PRE), "deterministic"),
        (PRE, (PRE / 2).round(2), "deterministic"),
        (*halving(500, dim=5), "at most 4 dimensions"),
    ],
)
def test_hopeless_data_get_their_cause(learn, pre, post, message):
    with pytest.raises(ValueError, match=message):
        learn(pre, post)


@pytest.mark.slow
def test_an_atom_that_would_be_found_outside_jit_is_a_status_inside():
    def status(n_resets):
        return jax.jit(pdmp.fit)(
            PRE[:2000], np.where(np.arange(2000) < n_resets, 0, POST[:2000])
        ).status

    assert (status(0), status(12)) == (0, 5)


@pytest.mark.slow_but_in_ci
def test_a_missed_trend_gives_nan_just_where_the_density_is_smeared():
    rng = np.random.default_rng(1)
    pre, x = rng.uniform(0, 3000, 6000), np.linspace(100, 2900, 300)

    def trend(x):
        return np.where(x < 1500, 0, np.sin(x / 9))

    with pytest.warns(UserWarning, match="NaN where its density is smeared"):
        fit = pdmp.fit(pre, rng.normal(trend(pre), 0.1))
    shares = np.exp(fit.log_density(x, trend(x))) * 0.1 * np.sqrt(2 * np.pi)
    assert "missed trend" in fit.problems
    assert np.isnan(shares[x > 1600]).all()
    assert np.mean(abs(shares[x < 1200] - 1) < 0.25) > 0.9


@pytest.mark.slow_but_in_ci
def test_a_rare_group_never_gets_the_law_of_another():
    group = np.repeat([0, 1, 2], [990, 998, 12])
    pre, post = (
        PRE[:2000],
        (POST[:2000] - PRE[:2000] / 2) * np.array([1, 9, 1])[group] + 9 * (group == 2),
    )
    with pytest.raises(ValueError, match="12 jumps are of a kind or sort that lands unlike"):
        pdmp.fit(pre, post, kind=group)
    assert pdmp.fit(pre, post - 9 * (group == 2), kind=group).mean(1.5) == approx(0, abs=0.1)
    by_mode = pdmp.fit(np.column_stack([pre, group]), post)
    means = by_mode.mean([[1.5, 0], [1.5, 1], [1.5, 2]])
    assert means[:2] == approx([0, 0], abs=0.15)
    assert np.isnan(means[2])
    assert "rare mode" in by_mode.problems


@pytest.mark.parametrize(("step", "noise"), [(1.0, 0.1), (0.05, 0.02), (-0.05, 0.02)])
@pytest.mark.slow_but_in_ci
def test_a_learned_walk_keeps_its_pace_until_its_path_fails(step, noise):
    rng = np.random.default_rng(0)
    pre = rng.uniform(0, 20, 2000)
    walk = pdmp.PDMP(rate=lambda x, _: 1.0, jump=pdmp.fit(pre, rng.normal(pre + step, noise)))
    with pytest.raises(pdmp.SimulationError, match="BEYOND_DATA") as caught:
        pdmp.simulate(KEY, walk, 10.0, 1000)
    path = caught.value.path
    assert np.isnan(path.end)
    assert path.extrapolated[path.mask][-7:].sum() > 1
    assert abs(path.post - path.pre - step)[path.mask].max() < 10 * noise
    with pytest.raises(pdmp.SimulationError, match="after 0 jumps"):
        pdmp.simulate(KEY, walk, 900.0, 1)


@pytest.mark.slow
def test_a_chain_that_its_few_data_describe_keeps_its_sign_and_does_not_fail():
    cell = pdmp.models.cell_growth()
    path = pdmp.simulate(KEY, cell, 1.0, 300)
    waits = pdmp.fit_dwell(path.start, path.dwell, path.forced)
    jump = pdmp.fit(path.pre, path.post, forced=path.forced)
    twin = pdmp.PDMP(flow=cell.flow, params=cell.params, dwell=waits, jump=jump)
    assert pdmp.simulate(KEY, twin, 1.0, 50_000).post.min() > 0


def test_states_that_float32_would_blur_are_refused():
    for learn in pdmp.fit, pdmp.fit_dwell:
        with pytest.raises(ValueError, match=r"too coarse for their spread.*Subtract an offset"):
            learn(np.float64(PRE) + 1e7, abs(np.float64(POST)))


@pytest.mark.slow_but_in_ci
def test_intervals_are_wide_just_beside_a_step_or_an_edge():
    rng = np.random.default_rng(3)
    pre, burst = rng.uniform(1, 3, 8000), rng.exponential(0.5, 8000)
    gaps = np.array([-0.3, -0.002, 0.002, 0.3])
    on_noise = np.where(rng.random(8000) < 0.5, rng.normal(0, 0.5, 8000), burst)
    exact = (gaps > 0) * 2 * np.exp(-2 * gaps)
    smooth = np.exp(-2 * gaps**2) * np.sqrt(2 / np.pi)
    for rise, right in (burst, exact), (on_noise, (exact + smooth) / 2):
        found = pdmp.fit(pre, pre + rise).interval(2.0, 2 + gaps, 0.999)
        assert ((found.lower <= right) & (right <= found.upper)).all()
        assert (found.upper - found.lower)[-1] < right[-1]
