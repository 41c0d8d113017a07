"""With a hundred pairs, weak evidence moves a fit a little, and no one row changes its kind."""

import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from benchmarks.laws import ise_on_a_line
from tests.reference import approx, assert_same

GRID = np.linspace(8, 45, 741)


def largest_move(fit):
    return np.abs(np.diff(fit.quantile(GRID, 0.5))).max()


@pytest.mark.slow
def test_a_line_errs_at_most_twice_as_much_as_least_squares():
    def fit(x, y):
        return lambda new, values: pdmp.fit(x, y).log_density(new[:, None], values)

    ours, theirs = ise_on_a_line(40, fit)
    assert ours < 2 * theirs


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow_after(2)
def test_a_steep_smooth_trend_gets_no_step_and_a_true_step_is_found(seed):
    rng = np.random.default_rng(seed)
    x, noise = 2 + 56 * rng.beta(1.5, 2.2, 100), rng.normal(size=100)
    dip = (
        -120 * np.exp(-(((x - 21) / 4.5) ** 2)) + (2 + 25 * np.exp(-(((x - 29) / 14) ** 4))) * noise
    )
    assert largest_move(pdmp.fit(x, dip)) < 5  # the trend's own is 1.1
    assert largest_move(pdmp.fit(x, x / 20 + 10 * (x > 25) + noise)) > 5


@pytest.mark.parametrize(("height", "n"), [(10, 100), (100, 100), (-25, 100), (300, 1000)])
@pytest.mark.slow_after(2)
def test_a_narrow_peak_is_trend_and_neither_noise_nor_steps(height, n):
    def peak(x):
        return height * np.exp(-(((x - 25) / 3.5) ** 2))

    for rng in map(np.random.default_rng, range(4)):
        x = rng.uniform(0, 50, n)
        error = pdmp.fit(x, rng.normal(peak(x))).quantile(GRID, 0.5) - peak(GRID)
        # Twenty terms from a hundred pairs have a mean squared error of about 0.25.
        assert np.mean(error**2) < 1


@pytest.mark.slow
def test_a_curve_that_is_steep_at_one_end_may_bend_but_gets_no_step():
    n_steps = 0
    for rng in map(np.random.default_rng, range(40)):
        x = rng.uniform(5, 55, 100)
        n_steps += largest_move(pdmp.fit(x, rng.normal(30 * (x - 5) / (x - 2.5)))) > 0.7
    assert n_steps <= 2


def test_every_column_that_matters_moves_the_fit_as_in_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(90, 3))
    y = x @ [0.2, -0.2, 0.5] + rng.normal(0, 0.5, 90)
    slopes, fit = np.linalg.lstsq(np.c_[x, np.ones(90)], y)[0][:3], pdmp.fit(x, y)
    found = (fit.quantile(np.eye(3), 0.5) - fit.quantile(-np.eye(3), 0.5)) / 2
    np.testing.assert_allclose(found, slopes, atol=0.5 / 90**0.5)  # one standard error


@pytest.mark.slow_but_in_ci
def test_a_mode_with_few_rows_a_level_shares_the_trend():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.uniform(0, 3, 120), rng.integers(0, 4, 120)])
    fit = pdmp.fit(x, np.sin(2 * x[:, 0]) + x[:, 1] + rng.normal(0, 0.2, 120))
    at = np.array([[a, b] for a in (0.5, 1.5, 2.5) for b in range(4)])
    # Ten numbers from 120 pairs give a standard error of 0.06.
    np.testing.assert_allclose(fit.mean(at), np.sin(2 * at[:, 0]) + at[:, 1], atol=0.2)
    assert fit._jump.interior.columns[0].predictors.n_strata == 1


@pytest.mark.parametrize("column", [0, 1])
def test_one_zero_does_not_rule_out_a_logarithm(column, tmp_path):
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(0, 4, 2200)
    pairs, law = np.stack([x, x * rng.lognormal(0, 0.3, 2200)]), stats.lognorm(0.3, 0, x[200:])
    pairs[column, x[:200].argmin()] = 0
    fit = pdmp.fit(*pairs[:, :200])
    assert np.mean(law.logpdf(pairs[1, 200:]) - fit.log_density(*pairs[:, 200:])) < 0.1
    assert np.isfinite(fit.log_density(*pairs[:, :200])).all()
    pdmp.save(tmp_path / "fit.npz", fit)
    assert_same(pdmp.load(tmp_path / "fit.npz"), fit)


def test_a_trend_that_is_steep_at_zero_is_followed():
    rng = np.random.default_rng(0)
    x = np.round(18 * rng.beta(0.45, 1.1, 300), 2)
    fit = pdmp.fit(x, (x + 0.1) ** -0.25 * rng.lognormal(0, 0.27, 300))
    assert fit.quantile(0.02, 0.5) == approx(0.12**-0.25, rel=0.15)  # three standard errors


def test_a_whole_number_that_the_data_skip_is_no_gap():
    x = np.delete(np.arange(18.0, 70), 8).repeat(10)
    fit = pdmp.fit(x, np.random.default_rng(0).normal(x / 10))
    assert fit.quantile(26.0, 0.5) == approx(2.6, abs=0.3)


@pytest.mark.slow
def test_real_data_are_predicted_as_well_as_by_the_best_peer(data_folder):
    pytest.importorskip("flowjax", reason="the peers need the extra `bench`")
    from benchmarks import conditional_data, peers

    sets = conditional_data.read_sets(data_folder / "conditional")
    for name in "mcycle", "airquality":
        best = max(conditional_data.peer_scores(peers.CLASSICAL, *sets[name]).values(), key=np.mean)
        assert (
            conditional_data.held_out(conditional_data.ours, *sets[name]).mean()
            > best.mean() - 0.03
        )


@pytest.mark.parametrize(("n", "seed"), [(25, 1), (25, 4), (40, 3)])
@pytest.mark.slow_after(1)
def test_many_columns_do_not_interpolate_a_few_rows(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n + 512, 8))
    y = rng.normal(x[:, 2], 0.5)
    lost = stats.norm.logpdf(y, x[:, 2], 0.5)[n:] - pdmp.fit(x[:n], y[:n]).log_density(x[n:], y[n:])
    assert np.nanmean(lost) < 0.8  # which is what ignoring x would lose
