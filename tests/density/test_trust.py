"""Awkward data give the right law, or say why not."""

import numpy as np
import pytest
from scipy import special, stats

import jaxpdmp as pdmp
from tests.reference import KEY, N, approx, halving

PRE, POST = halving()
RNG = np.random.default_rng(2)
EVEN, NORMAL = RNG.uniform(0, 2, N), RNG.normal(size=N)
FAR = RNG.random(N) < 0.08

# States, a mixture given x, and the most squared error, as a share of the density's own square.
LAWS = {
    "curved edges": (EVEN, lambda x: [(1, stats.uniform(np.sin(3 * x), 0.5 + 0.3 * x**2))], 0.015),
    "one edge": (EVEN, lambda x: [(1, stats.expon(x, 0.3))], 0.004),
    "power law": (np.exp(2 * NORMAL), lambda x: [(1, stats.lognorm(0.2, 0, x**0.7))], 0.003),
    "negative decades": (-(10 ** (1.5 * EVEN)), lambda x: [(1, stats.norm(x / 2, -x / 10))], 0.003),
    "wrapping": (EVEN, lambda x: [(1, stats.norm(2 * x % 1, 0.03))], 0.003),
    "a break": (
        NORMAL,
        lambda x: [(1, stats.norm(x + 2 * (x > 0.5), 0.1 + 0.2 * (x > 0.5)))],
        0.003,
    ),
    "a distant regime": (
        np.where(FAR, 2000, 2) + 0.4 * NORMAL,
        lambda x: [(1, stats.norm(np.where(x > 10, 2003 - x, x / 2), 0.1))],
        0.003,
    ),
    "switching ridges": (
        NORMAL,
        lambda x: [
            (special.expit(4 * x), stats.norm(1 + 0 * x, 0.1)),
            (special.expit(-4 * x), stats.norm(x / 3 - 1, 0.2)),
        ],
        0.004,
    ),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow_after(4)
def test_an_awkward_law_is_learned(name):
    (pre, parts, most), rng = LAWS[name], np.random.default_rng(1)
    draws = [law.rvs(random_state=rng) for _, law in parts(pre)]
    fit = pdmp.fit(pre, np.where(rng.random(N) < parts(pre)[0][0], draws[0], draws[-1]))
    x = np.quantile(pre, np.linspace(0.02, 0.98, 24), method="nearest")[:, None]
    ends = np.hstack([law.ppf([[1e-4, 1 - 1e-4]]) for _, law in parts(x)])
    y = ends.min(1)[:, None] + np.ptp(ends, axis=1)[:, None] * np.linspace(-0.2, 1.2, 2000)
    truth = sum(share * law.pdf(y) for share, law in parts(x))
    errors = ((np.exp(fit.log_density(x, y)) - truth) ** 2).sum(1) / (truth**2).sum(1)
    assert errors.mean() < most
    assert fit.converged


@pytest.fixture(scope="module")
def clean():
    return pdmp.fit(PRE, POST).density(np.linspace(0.6, 2.4, 7), np.linspace(0, 1.5, 100))


@pytest.mark.parametrize(
    ("rows", "unit", "tolerance"),
    [
        (np.argsort(PRE), 1, 0.01),
        (np.argsort(-POST), 1, 0.01),
        (np.repeat(np.arange(N), 2), 1, 0.02),
        (np.tile(np.arange(N), 4), 1, 0.1),
        (np.random.default_rng(1).integers(N, size=N), 1, 0.4),
        (np.arange(N), 1e-30, 0.01),
        (np.arange(N), 1e30, 0.01),
    ],
    ids=["by pre", "by post", "doubled", "four files", "resampled", "tiny", "huge"],
)
@pytest.mark.slow_but_in_ci
def test_order_repeats_and_units_give_the_clean_result(clean, rows, unit, tolerance):
    fit = pdmp.fit(unit * PRE[rows], unit * POST[rows])
    found = fit.density(unit * np.linspace(0.6, 2.4, 7), unit * np.linspace(0, 1.5, 100))
    np.testing.assert_allclose(unit * found, clean, atol=tolerance)
    assert fit.converged


@pytest.mark.slow_but_in_ci
def test_repeated_rows_do_not_narrow_an_interval():
    once, twice = (pdmp.fit(PRE.repeat(k), POST.repeat(k)).interval(1.5, 0.75) for k in (1, 2))
    assert twice.stderr == approx(once.stderr, rel=0.05)


def test_what_cannot_be_mended_is_named():
    rows = np.arange(500).repeat(8)
    with pytest.warns(UserWarning, match="rows are repeated"):
        assert not pdmp.fit(PRE[rows], POST[rows]).converged
    with pytest.warns(UserWarning, match="breaks or turns more often"):
        assert not pdmp.fit(EVEN, 20 * EVEN % 1 + 0.03 * NORMAL).converged


@pytest.mark.parametrize("n", [20, 50, 300])
@pytest.mark.slow_but_in_ci
def test_small_samples_converge_and_have_intervals_shaped_like_the_density(n):
    fit, y = pdmp.fit(*halving(n)), np.linspace(0, 1.5, 100)
    interval, q = fit.interval(1.5, y), fit.density(1.5, y)
    assert fit.converged
    assert ((interval.lower <= q * 1.0001) & (q <= interval.upper * 1.0001)).all()
    # A window with no pairs in it would allow a tenth of the peak, from side to side.
    assert interval.upper[np.abs(y - 0.75) > 0.7].max() < 0.02 * interval.upper.max()


@pytest.mark.slow
def test_columns_that_depend_on_each_other():
    pre, post = halving(dim=2)
    post[:, 1] += 3 * (post[:, 0] - pre[:, 0] / 2)
    fit, law = pdmp.fit(pre, post), stats.multivariate_normal([0.5, 1], [[0.01, 0.03], [0.03, 0.1]])
    y, x = law.rvs(2000, random_state=0), np.array([1.0, 2.0])
    assert abs(np.mean(fit.log_density(x, y) - law.logpdf(y))) < 0.01
    np.testing.assert_allclose(fit.cdf(x, y[:5]), law.cdf(y[:5]), atol=0.03)
    assert np.corrcoef(fit.sample(KEY, x, n=10_000).T)[0, 1] == approx(0.9**0.5, abs=0.01)
    assert fit.converged


@pytest.mark.slow_but_in_ci
def test_a_shape_that_changes_along_two_columns_is_not_trusted():
    pre, _ = halving(dim=2)
    skew = np.sign(pre[:, 0] - 1.5) + np.sign(pre[:, 1] - 1.5)
    noise = stats.skewnorm(20 * skew).ppf(stats.norm.cdf(NORMAL))
    noise = np.where(pre[:, 1] > 1.5, np.sign(NORMAL) + noise / 20, noise)
    noise = np.where(pre[:, 0] > 1.5, noise**3, noise)
    fit = pdmp.fit(pre, np.column_stack([noise, EVEN]))
    assert "changing shape" in fit.problems
    assert np.isnan(fit.interval([1.0, 1.0], [0.0, 0.5]).upper)


def test_a_peak_that_is_finer_than_the_bins_has_a_mass_but_no_density():
    fit = pdmp.fit(PRE, np.floor(3 * EVEN) ** 1.3 + 0.002 * NORMAL)
    assert "unsettled" in fit.problems
    assert np.isnan([fit.density(1.5, 1.0), fit.interval(1.5, 1.0).upper]).all()
    assert fit.density(1.5, 0.5) < 0.01
    assert np.diff(fit.cdf(1.5, [0.5, 1.5])) == approx(1 / 6, abs=0.03)
