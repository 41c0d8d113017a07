import pathlib

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from tests.reference import approx, assert_same, halving

PRE, POST = (z.astype(np.float32) for z in halving(60_000))
X, Y = np.linspace(0.6, 2.4, 7), np.linspace(0, 1.5, 100)
TRUTH = stats.norm.pdf(Y, X[:, None] / 2, 0.1)


@pytest.fixture(scope="module")
def begun():
    return pdmp.fit(PRE[:1000], POST[:1000])


@pytest.fixture(scope="module")
def settled():
    return pdmp.fit(PRE[:11_000], POST[:11_000])


def error(fit):
    return np.mean((fit.density(X, Y) - TRUTH) ** 2)


def test_any_chunks_give_one_result_in_fixed_memory_and_after_loading(begun, tmp_path):
    whole = begun.update(PRE[1000:], POST[1000:])
    parts = begun.update(PRE[1000:1001], POST[1000:1001]).update(PRE[:0], POST[:0])
    pdmp.save(tmp_path / "fit", parts)
    assert_same(pdmp.load(tmp_path / "fit"), parts)
    parts = pdmp.load(tmp_path / "fit").update(PRE[1001:], POST[1001:])
    np.testing.assert_allclose(parts.density(X, Y), whole.density(X, Y), atol=2e-3)
    assert (whole.n_jumps, begun.n_jumps, whole.converged) == (60_000, 1000, True)
    assert jax.tree.map(np.shape, jax.tree.leaves(whole)) == jax.tree.map(
        np.shape, jax.tree.leaves(begun)
    )
    # Sixty times the data, of which the table must use more than the standardization saw.
    assert error(whole) < error(begun) / 6


@pytest.mark.slow
def test_an_update_under_jit_takes_a_mask(settled):
    mask = np.arange(3000) % 3 > 0
    rows = np.where(mask, PRE[-3000:], np.nan), POST[-3000:]
    update = jax.jit(lambda fit, *rows: fit.update(*rows, mask=mask))
    traced, plain = update(settled, *rows), settled.update(rows[0][mask], rows[1][mask])
    # Each stops within a tenth of a standard error, which at the peak is 1/√(2N) of the density.
    tolerance = 0.1 / 26_000**0.5 * plain.density(X, Y).max()
    np.testing.assert_allclose(traced.density(X, Y), plain.density(X, Y), atol=float(tolerance))
    assert traced.n_jumps == 13_000
    shifted = update(settled, rows[0], rows[1] + 3)
    assert list(shifted.problems) == ["out of range"]
    assert np.isnan(shifted.density(X, Y)).all()


def test_no_other_length_compiles_anything(begun):
    compilations = []

    def listen(event, *_, **__):
        compilations.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    begun.update(PRE[:11_000], POST[:11_000]).update(PRE[:11_000], POST[:11_000])
    arrays = jax.numpy.asarray(PRE[:12_345]), jax.numpy.asarray(POST[:12_345])
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        pdmp.fit(*arrays).update(PRE[:17_001], POST[:17_001])
        pdmp.fit(PRE[:77], POST[:77], mask=np.arange(77) > 3)
        assert not compilations
        begun.density(np.ones(11), np.ones(13))
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("shift", [(5, 2.5), (0, 3)], ids=["in pre", "in post"])
def test_while_pairs_are_few_an_update_is_one_fit_of_them_all(begun, shift):
    new = PRE[:500] + shift[0], POST[:500] + shift[1]
    assert_same(begun.update(*new), pdmp.fit(*map(np.append, (PRE[:1000], POST[:1000]), new)))


def test_few_pairs_take_a_new_kind_and_new_forced_jumps_and_keep_what_was_declared():
    pre, kind = PRE[:600], np.repeat([0, 1, 0, 2, -1, 0], 100)
    post, forced = POST[:600] + 5 * kind, kind < 0
    first = pdmp.fit(pre[:300], post[:300], kind=kind[:300], forced=forced[:300], discrete=False)
    both = first.update(pre[300:], post[300:], kind=kind[300:], forced=forced[300:])
    assert_same(both, pdmp.fit(pre, post, kind=kind, forced=forced, discrete=False))
    assert both.mean(1.5, forced=True) == approx(0.75 - 5, abs=0.05)


def test_a_settled_fit_keeps_no_pairs_and_refuses_those_that_it_would_lose(settled):
    assert not any(np.any(column) for column in settled._kept.rows)
    with pytest.raises(ValueError, match="outside the range of the bins"):
        settled.update(PRE[:500], POST[:500] + 3)
    zeros = np.zeros(11_000, int)
    flagged = pdmp.fit(PRE[:11_000], POST[:11_000], kind=zeros, forced=zeros)
    with pytest.raises(ValueError, match=r"1 pairs cannot be added, the first at row 2"):
        flagged.update(PRE[:3], POST[:3], kind=[0, 0, 1], forced=zeros[:3])
    with pytest.raises(ValueError, match="too few forced jumps"):
        flagged.update(PRE[:3], POST[:3], kind=zeros[:3], forced=[0, 0, 1])


def test_past_its_first_range_a_settled_fit_answers_only_where_its_trend_holds(settled):
    pre, noise = PRE[-4000:] + 2, POST[-4000:] - PRE[-4000:] / 2
    straight = settled.update(pre, pre / 2 + noise)
    assert straight.density(3.5, 1.75) == approx(stats.norm.pdf(0, 0, 0.1), rel=0.1)
    with pytest.warns(UserWarning, match="NaN where its density is smeared"):
        waving = settled.update(pre, pre / 2 + noise + 0.2 * np.sin(6 * pre))
    assert np.isnan(waving.mean([1.5, 3.4])).tolist() == [False, True]


def test_a_fit_refuses_a_derivative_in_its_pairs(begun):
    for fit in pdmp.fit, begun.update:
        with pytest.raises(ValueError, match="fit has no derivative"):
            jax.grad(lambda c, fit=fit: fit(PRE[:99], c * POST[:99]).mean(1.5))(1.0)


@pytest.mark.slow_but_in_ci
def test_a_version_1_fit_goes_on_from_the_pairs_that_it_kept():
    old = pdmp.load(pathlib.Path(__file__).parents[1] / "format_1" / "fit.npz")
    new = old.update(PRE[:4000], POST[:4000], forced=np.zeros(4000, bool))
    assert new._jump.interior.n_pairs + new._jump.on_boundary.n_pairs == 4200
    assert (new.n_jumps, new.atom) == (4200, approx(old.atom * 200 / 4200))
    assert error(new) < error(old) / 6


def test_an_update_must_match_the_fit(begun):
    with pytest.raises(ValueError, match="without forced="):
        begun.update(PRE[:5], POST[:5], forced=np.arange(5) > 3)
    with pytest.raises(ValueError, match="states of shape"):
        begun.update(*halving(5, dim=2))
