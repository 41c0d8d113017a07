"""Paths and `Pairs` given whole to the fits, and the intervals that their lineages give."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from jaxpdmp.io import Pairs
from tests.estimation.test_bands import holds, unlike
from tests.reference import KEY, approx, assert_same, halving, paths

DOSES = [pdmp.Event(lambda key, x, _: x + 5, every=0.7)]


def test_a_batch_gives_its_masked_columns_with_their_flags():
    batch = paths(pdmp.models.cell_growth(), 1.0, 300, 20, horizon=100.0)
    pre, post, forced = (a[batch.mask] for a in (batch.pre, batch.post, batch.forced))
    whole, columns = pdmp.fit(batch), pdmp.fit(pre, post, forced=forced)
    assert_same(*(fit.density([1.0, 3.0], [0.5, 1.5]) for fit in (whole, columns)))
    assert (
        whole.update(jax.tree.map(lambda a: a[0], batch)).n_jumps == len(pre) + batch.mask[0].sum()
    )


def test_events_are_no_jumps():
    model = dataclasses.replace(pdmp.models.bursty_gene(rate=1.0), events=DOSES)
    fit = pdmp.fit(path := pdmp.simulate(KEY, model, 1.0, 5000))
    assert (fit.n_jumps, fit.atom) == (np.sum(path.event < 0), 0)
    assert fit.mean(8.0) == approx(9.0, abs=0.1)


def test_the_last_wait_of_each_path_is_censored():
    gene = pdmp.models.bursty_gene(rate=1.0)
    batch = paths(gene, 1.0, 24, 2000, horizon=2.0)
    for interval, truth in (
        (pdmp.fit_dwell(batch).interval(1.0, 1.0, 0.997), np.exp(-1)),
        (pdmp.fit_rate(gene, batch).interval(1.0, 0.997), 1),
    ):
        assert 0.8 * truth < interval.lower < truth < interval.upper < 1.2 * truth


@pytest.mark.parametrize(
    ("clock", "hazard"),
    [
        ({"rate": lambda x, _: x}, lambda z, t: z + t),
        ({"dwell": lambda key, x, _: jax.random.exponential(key) ** 0.5}, lambda z, t: 2 * t),
    ],
    ids=["a rate goes by the state", "a dwell law runs on"],
)
def test_waits_through_events(clock, hazard):
    model = pdmp.PDMP(
        flow=lambda x, t, _: x + t,
        jump=lambda key, x, _: jax.random.uniform(key, minval=0.5, maxval=1.5),
        events=[pdmp.Event(lambda key, x, _: 0.8 * x, every=0.7)],
        **clock,
    )
    t = np.array([0.2, 0.4, 0.6])
    band = pdmp.fit_dwell(pdmp.simulate(KEY, model, 1.0, 12_000)).hazard_interval(
        1.0, t, 0.99, simultaneous=True
    )
    assert holds(band, hazard(1.0, t)).all()
    assert not holds(band, 1.5 * hazard(1.0, t)).all()


def test_columns_beside_a_whole_path_are_refused_and_so_is_one_column_alone():
    path = pdmp.simulate(KEY, pdmp.models.cell_growth(), 1.0, 100)
    for call, cause in (
        (lambda: pdmp.fit(path, path.post), "its own post"),
        (lambda: pdmp.fit(path.pre), "give pre and post"),
        (lambda: pdmp.fit_dwell(path, forced=path.forced), "its own dwell and forced"),
    ):
        with pytest.raises(TypeError, match=cause):
            call()
    with pytest.raises(ValueError, match="no waits"):
        pdmp.fit_dwell(Pairs.from_arrays(path.pre, path.post))


def test_a_fits_band_holds_a_whole_law_and_not_a_wider_one():
    x, y = np.array([[1.0], [1.5], [2.0]]), np.linspace(-0.5, 2, 150)
    band = pdmp.fit(*halving()).interval(x[:, 0], y, 0.99, simultaneous=True)
    assert holds(band, stats.norm.pdf(y, x / 2, 0.1)).all()
    assert not holds(band, stats.norm.pdf(y, x / 2, 0.14)).all()


def test_lineages_widen_a_fits_intervals_by_their_own_spread_and_are_saved(tmp_path):
    pre, post, lineage = unlike(0, 600)
    plain, fit = pdmp.fit(pre, post), pdmp.fit(Pairs.from_arrays(pre, post, lineage=lineage))
    assert_same(fit.density(2.0, 1.12), plain.density(2.0, 1.12))
    own = [stats.norm.pdf(0.12, np.mean((post - pre / 2)[lineage == k]), 0.1) for k in range(20)]
    found = fit.interval(2.0, 1.12)
    assert found.stderr == approx(stats.sem(own), rel=0.3)
    assert found.stderr > 2 * plain.interval(2.0, 1.12).stderr

    pdmp.save(tmp_path / "fit.npz", fit)
    assert_same((fit := pdmp.load(tmp_path / "fit.npz")).interval(2.0, 1.12), found)
    shifts = np.bincount(lineage, post - pre / 2)[lineage] / 600
    again = pre, np.random.default_rng(1).normal(pre / 2 + shifts, 0.1)
    more = fit.update(Pairs.from_arrays(*again, lineage=lineage))
    assert more.interval(2.0, 1.12).stderr == approx(found.stderr, rel=0.15)
    with pytest.raises(ValueError, match="made with lineages"):
        fit.update(pre, post)


def frail(seed):
    """Twenty lineages, each with a constant rate of its own."""
    rng, lineage = np.random.default_rng(seed), np.repeat(np.arange(20), 200)
    start, rates = rng.uniform(1, 2, 4000), rng.gamma(10, 0.1, 20)
    dwell = rng.exponential(1 / rates[lineage])
    return Pairs.from_arrays(start + dwell, rng.normal(size=4000), start, dwell, lineage)


def test_lineages_widen_the_intervals_of_waits_and_are_saved(tmp_path):
    pairs, flow = frail(0), lambda x, t, _: x + t
    columns = pairs.start, pairs.dwell
    for fit, plain, ask in (
        (pdmp.fit_rate(flow, pairs), pdmp.fit_rate(flow, *columns), lambda f: f.interval(2.0)),
        (pdmp.fit_dwell(pairs), pdmp.fit_dwell(*columns), lambda f: f.interval(1.5, 1.0)),
    ):
        assert ask(fit).stderr > 1.3 * ask(plain).stderr
        pdmp.save(tmp_path / "waits.npz", fit)
        assert_same(ask(pdmp.load(tmp_path / "waits.npz")), ask(fit))


@pytest.mark.slow_but_in_ci
def test_calibrate_covers_with_unlike_lineages_and_gives_its_aic():
    model = pdmp.PDMP(
        flow=lambda x, t, _: x + t,
        rate=lambda x, p: p["rate"],
        jump=lambda key, x, _: x,
        params={"rate": 1.0},
    )
    found = [pdmp.calibrate(model, frail(seed), waits_only=True) for seed in range(200)]
    held = [own.lower["rate"] < 0.9 < own.upper["rate"] for own in found]  # one over the mean wait
    assert abs(np.mean(held) - 0.95) < 3 * np.sqrt(0.0475 / 200)
    assert found[0].aic == approx(2 - 2 * found[0].log_likelihood)
    pairs = frail(0)
    plain = Pairs.from_arrays(pairs.pre, pairs.post, pairs.start, pairs.dwell)
    assert (
        pdmp.calibrate(model, plain, waits_only=True).stderr["rate"] < found[0].stderr["rate"] / 3
    )


@pytest.mark.parametrize(
    ("power", "unit"), [(2, 1), (0.5, 1e-6), (6, 1e3)], ids=["square", "root", "steep"]
)
def test_a_rate_is_unbiased_and_converges_on_few_jumps(power, unit):
    rng, start = np.random.default_rng(0), np.random.default_rng(1).uniform(0.5, 1, 1024)
    x = np.quantile(
        pre := (start**power + power * rng.exponential(size=1024)) ** (1 / power), [0.2, 0.8]
    )
    fit = pdmp.fit_rate(lambda z, t, _: z * jnp.exp(t), unit * start, np.log(pre / start))
    assert fit.converged
    np.testing.assert_allclose(fit(unit * x), x**power, rtol=0.15)


def strains(n_levels, rows_each):
    rng = np.random.default_rng(0)
    shifts, strain = rng.normal(0, 0.5, n_levels), np.arange(n_levels * rows_each) % n_levels
    size = rng.uniform(1, 3, len(strain))
    return np.c_[size, strain], rng.normal(size / 2 + shifts[strain], 0.1), shifts


@pytest.mark.parametrize("discrete", [{"pre": [1]}, None], ids=["declared", "found"])
@pytest.mark.parametrize(("n", "rows_each"), [(20, 300), (40, 100)])
@pytest.mark.slow
def test_each_of_many_labels_has_its_own_law(discrete, n, rows_each):
    pre, post, shifts = strains(n, rows_each)
    means = pdmp.fit(pre, post, discrete=discrete).mean(np.c_[np.full(n, 2.0), np.arange(n)])
    np.testing.assert_allclose(means, 1 + shifts, atol=0.04)


def test_too_many_declared_labels_are_refused():
    with pytest.raises(ValueError, match=r"80 values of pre\[:, 1\].*at most 64"):
        pdmp.fit(*strains(80, 30)[:2], discrete={"pre": [1]})


def test_a_count_of_any_size_is_never_negative():
    rng = np.random.default_rng(0)
    fit = pdmp.fit(pre := rng.normal(size=5000), rng.poisson(np.exp(1 + 3 * pre)))
    assert fit.sample(KEY, -1.0, n=1000).min() == 0
    assert fit.cdf(-1.0, 0.0) == approx(np.exp(-np.exp(-2)), abs=0.06)
