"""Whatever the law, the survival pooled over starts keeps to Kaplan and Meier's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from benchmarks.wait_laws import LAWS, band_ratio, draw
from jaxpdmp.io.whole import WaitColumns
from jaxpdmp.survival.censored_data import learnable_waits
from tests.reference import KEY, N, approx, assert_same


@pytest.mark.parametrize("n", [30, 2000])
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow_after(10)
@pytest.mark.slow_but_in_ci
def test_the_pooled_survival_stays_in_the_band(name, n):
    waits = draw(name, n, seed=1)
    assert band_ratio(pdmp.fit_dwell(*waits), *waits) < 1


def test_it_stays_there_up_to_the_end_of_follow_up():
    start, dwell, _ = waits = draw("censored", 30, seed=0)
    fit = pdmp.fit_dwell(*waits)
    assert np.isnan(fit.survival(start, np.sort(dwell)[-2])).any()
    assert band_ratio(fit, *waits, max_unknown=0.2) < 1


def test_the_band_rejects_another_law():
    start, dwell, forced = draw("gamma", 2000, seed=1)
    assert band_ratio(pdmp.fit_dwell(start, 1.1 * dwell), start, dwell, forced) > 1


def test_few_waits_invent_no_early_jumps():
    start, dwell, _ = draw("delayed", 57, seed=1)
    assert pdmp.fit_dwell(start, dwell).survival(start, 0.95 * dwell.min()).min() > 0.98


@pytest.mark.slow_but_in_ci
def test_waits_of_zero_are_an_atom_in_queries_files_checks_and_paths(tmp_path):
    start, dwell, _ = draw("zeros", N, seed=1)
    waits = pdmp.fit_dwell(start, dwell)
    assert waits.survival(2.0, [-1e-9, 0]).tolist() == [1, approx(0.8, abs=3 * N**-0.5)]
    assert waits.converged
    pdmp.save(tmp_path / "waits", waits)
    assert_same(pdmp.load(tmp_path / "waits"), waits)
    model = pdmp.PDMP(flow=lambda x, t, _: x, dwell=waits, jump=lambda key, x, _: x)
    assert np.mean(pdmp.simulate(KEY, model, 2.0, N).dwell == 0) == approx(0.2, abs=3 * N**-0.5)


def test_a_law_that_the_table_cannot_hold_has_not_converged():
    start = np.random.default_rng(0).uniform(1, 3, N)
    assert not pdmp.fit_dwell(start, 2 + np.sin(40 * start)).converged


@pytest.mark.slow
def test_intervals_hold_the_estimate_and_cover_the_truth():
    z, t, covered = np.array([1.3, 2.0, 2.7]), np.array([0.15, 0.4, 0.9]), []
    for seed in range(12):
        start, dwell, forced = draw("censored", 500, seed)
        found = (waits := pdmp.fit_dwell(start, dwell, forced)).interval(z, t, 0.8)
        assert ((found.lower <= waits.survival(z, t)) & (waits.survival(z, t) <= found.upper)).all()
        truth = np.exp(-np.outer(z, t))
        covered.append((found.lower <= truth) & (truth <= found.upper))
    # Some 50 independent trials give a standard error of 0.057.
    assert np.mean(covered) == approx(0.8, abs=0.17)


@pytest.mark.slow
def test_a_model_with_an_ode_gives_its_flow():
    rate = lambda x, _: x**2 / 2  # noqa: E731
    jump = pdmp.transitions.RandomFraction()
    exact = pdmp.PDMP(
        flow=lambda x, t, _: 4 / (1 + (4 / x - 1) * jnp.exp(-t)), rate=rate, jump=jump
    )
    model = pdmp.PDMP(vector_field=lambda x, _: x * (1 - x / 4), rate=rate, jump=jump)
    path, x = jax.device_get(pdmp.simulate(KEY, exact, 1.0, N)), np.array([1.0, 1.5, 2.0])
    np.testing.assert_allclose(pdmp.fit_rate(model, path.start, path.dwell)(x), x**2 / 2, rtol=0.1)


def test_a_wait_that_sisters_share_counts_once_in_any_order_and_under_jit():
    start, dwell = np.random.default_rng(0).gamma(9, size=(2, 200))
    once, twice = pdmp.fit_dwell(start, dwell), np.arange(400) // 2
    for rows in twice, np.random.default_rng(1).permutation(twice):
        doubled = pdmp.fit_dwell(start[rows], dwell[rows])
        assert doubled.n_waits == 200
        assert doubled.interval(9.0, 9.0).stderr == pytest.approx(
            float(once.interval(9.0, 9.0).stderr), 0.05
        )
    count = jax.jit(lambda *rows: learnable_waits(WaitColumns(*rows))[0].mask.sum())
    assert (count(start[twice], dwell[twice]), count(start, dwell)) == (200, 200)


def test_waits_that_tie_by_rounding_all_count():
    rows = np.random.default_rng(0).gamma(9, size=(2, 600)).round()
    for own in rows, rows[:, np.lexsort(rows)], (2 * rows).round(-1), rows[:, :100]:
        assert learnable_waits(WaitColumns(*own))[0].mask.all()


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_no_survival_is_invented_past_all_follow_up(unit):
    rng = np.random.default_rng(0)
    start, wait = rng.uniform(1, 3, 2000), unit * rng.weibull(3, 2000)
    cut = unit * np.where(start < 2, 0.8, 9.0)  # so the later starts are followed to the end
    waits = pdmp.fit_dwell(start, np.minimum(wait, cut), forced=wait > cut)
    times = unit * np.array([0.7, 1.2, 5.0])
    for found in waits.survival, waits.density, lambda *at: waits.interval(*at).upper:
        assert np.isnan(found([1.2, 2.7], times)).tolist() == [[0, 1, 1], [0, 0, 0]]
    assert np.isnan(waits.hazard([1.2, 2.7], times)).tolist() == [[0, 1, 1], [0, 0, 1]]
    assert waits.survival(2.7, times) == pytest.approx(np.exp(-((times / unit) ** 3)), abs=0.05)


def test_a_learned_wait_fails_its_path_where_censoring_hid_most_of_its_law():
    rng = np.random.default_rng(0)
    start, wait = rng.uniform(1, 3, 2000), rng.weibull(3, 2000)

    def statuses(cut, horizon):
        waits = pdmp.fit_dwell(start, np.minimum(wait, cut), forced=wait > cut)
        model = pdmp.PDMP(dwell=waits, jump=lambda key, x, _: x)
        keys = jax.random.split(KEY, 50)
        return set(
            jax.vmap(lambda k: pdmp.snapshots(k, model, 2.0, [horizon]).status)(keys).tolist()
        )

    assert statuses(0.8, 0.7) == statuses(9.0, 500.0) == {0}
    assert statuses(0.8, 50.0) == {pdmp.Status.BEYOND_DATA}


@pytest.mark.parametrize("derivative", [jax.grad, lambda f: jax.grad(jax.jit(f))])
def test_the_fits_of_waits_refuse_a_derivative(derivative):
    start, dwell = np.random.default_rng(0).gamma(9, size=(2, 200))
    for fitted in (
        lambda c: pdmp.fit_dwell(start, c * dwell).mean(9.0),
        lambda c: pdmp.fit_rate(lambda x, t, _: x + t, c * start, dwell)(15.0),
        lambda c: pdmp.fit_rate(lambda x, t, _: x + c * t, start, dwell)(15.0),
    ):
        with pytest.raises(ValueError, match="have no derivative"):
            jax.eval_shape(derivative(fitted), 1.0)


@pytest.mark.slow
def test_times_at_which_waits_pile_up_are_found_under_jit():
    rng = np.random.default_rng(0)
    start, wait = rng.uniform(1, 3, 2000), np.minimum(rng.exponential(1, 2000), 1.5)
    wait[:600], times = 0.5, [0.4999, 0.5, 1.4999, 1.5]
    ours, plain = (fit(start, wait) for fit in (jax.jit(pdmp.fit_dwell), pdmp.fit_dwell))
    assert ours.converged
    np.testing.assert_allclose(ours.survival(2.0, times), plain.survival(2.0, times), atol=0.005)
    assert ours.survival(2.0, 0.4999) - ours.survival(2.0, 0.5) == pytest.approx(0.3, abs=0.04)
