"""Bands, and intervals whose units are lineages, of the paper's estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from jaxpdmp.stats.bands import normal_deviate, pointwise_miss
from jaxpdmp.stats.clusters import N_GROUPS, grouped
from jaxpdmp.stats.student import student_quantile
from tests import reference
from tests.reference import KEY, PAPER, approx, assert_same, halving, paths


def holds(interval, truth):
    return np.asarray((interval.lower <= truth) & (truth <= interval.upper))


def is_near_level(trials, slack=0.0):
    return abs(np.mean(trials) - 0.95) < 3 * np.sqrt(0.0475 / len(trials)) + slack


def test_students_quantile():
    z, df = np.array([[0.5], [1.96], [4]]), np.array([[1, 1.3, 2, 7.5, 19, 1e6]])
    np.testing.assert_allclose(student_quantile(z, df), stats.t.isf(stats.norm.sf(z), df), 4e-3)


@pytest.mark.parametrize(
    "places",
    [
        np.zeros((50, 1)),
        10.0 * np.arange(30)[:, None],
        np.linspace(0, 20, 700)[:, None],
        np.random.default_rng(0).uniform(0, 6, (600, 2)),
    ],
    ids=["one point", "independent", "a line", "a square"],
)
def test_the_critical_value_is_that_of_a_gaussian_field(places):
    z = normal_deviate(pointwise_miss(0.05, jnp.asarray(places), jnp.ones(len(places), bool)))
    values, vectors = np.linalg.eigh(np.exp(-np.sum((places[:, None] - places) ** 2, axis=2) / 2))
    noise = np.random.default_rng(1).normal(size=(len(places), 10_000))
    fields = (vectors * np.sqrt(values.clip(0))) @ noise
    assert z == approx(np.quantile(abs(fields).max(axis=0), 0.95), rel=0.025)


def test_a_band_holds_the_whole_cell_where_intervals_do_not():
    cell, x, y = pdmp.models.cell_growth(), [0.6, 1.0, 1.5], Grid(0.0, 1.2, 100)
    sample = paths(cell, 1.0, 5000, 300)
    band, points = (
        jax.vmap(lambda *p, s=s: pdmp.confidence_interval(*p, x, y, PAPER, simultaneous=s))(
            sample.pre, sample.post
        )
        for s in (True, False)
    )
    truth, wrong = (model.density(x, y)[None] for model in (cell, pdmp.models.cell_growth(sd=0.13)))
    assert is_near_level(holds(band, truth).all(axis=(1, 2)))
    assert holds(points, truth).all(axis=(1, 2)).mean() < 0.3
    assert holds(band, wrong).all(axis=(1, 2)).mean() < 0.3
    assert holds(band, points.lower).all()
    assert holds(band, points.upper).all()


def test_a_band_pays_for_distinct_points_alone():
    def upper(y):
        return pdmp.confidence_interval(
            *halving(), 1.5, y, PAPER.scaled(3), simultaneous=True
        ).upper

    assert upper(np.r_[np.full(9, 0.75), 5:15])[0] == approx(upper(0.75), rel=1e-4)
    assert upper([0.75, 0.6, 0.9])[0] > 1.02 * upper(0.75)


def unlike(seed, n=150):
    rng, lineage = np.random.default_rng(seed), np.arange(20 * n) % 20
    pre = rng.normal(2, 0.4, 20 * n)
    return pre, rng.normal(pre / 2 + rng.normal(0, 0.08, 20)[lineage], 0.1), lineage


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_the_error_of_lineages_is_bell_and_mccaffreys(x64, transform):
    pre, post, _ = unlike(0, 30)
    lineage = np.repeat([7, -3, 1000, 4], [300, 20, 180, 100])[
        np.argsort(np.argsort(post - pre / 2))
    ]
    width, x, y = PAPER.scaled(6), np.array([1.8, 2.2]), np.array([0.95, 1.1])
    a, b = reference.terms(pre, post, x, y, width.scaled(0.6))
    a, b = (
        np.array([t[lineage == k].sum(axis=0) for k in set(lineage)]) for t in (a, b[..., None])
    )
    shares = b / b.sum(axis=0)
    variance = np.sum((a - shares * a.sum(axis=0)) ** 2 / (1 - shares), axis=0)
    found = transform(lambda own: pdmp.confidence_interval(pre, post, x, y, width, lineage=own))
    np.testing.assert_allclose(found(lineage).stderr, np.sqrt(variance) / b.sum(axis=0))


def test_intervals_cover_with_twenty_unlike_lineages():
    pre, post, lineage = map(np.array, zip(*map(unlike, range(400)), strict=True))
    width, truth = (
        pdmp.Bandwidth(0.6, 0.1, 0.6, 0.1, 0.25),
        stats.norm.pdf(1.12, 1, np.hypot(0.08, 0.1)),
    )

    def intervals(labels):
        def interval(*pairs):
            return pdmp.confidence_interval(*pairs, 2.0, 1.12, width, lineage=labels)

        return jax.vmap(interval)(pre, post)

    assert is_near_level(holds(intervals(lineage[0]), truth), 0.01)
    plain = intervals(None)
    assert np.mean(abs(plain.q - truth) < 1.96 * plain.stderr) < 0.9


def test_labels_may_be_words_but_not_missing_or_all_one():
    pre, post, lineage = unlike(0, 30)

    def interval(labels, x=2.0):
        return pdmp.confidence_interval(pre, post, x, 1.0, PAPER.scaled(5), lineage=labels)

    assert_same(interval([f"well {k}" for k in lineage]), interval(lineage * 1.0), rtol=1e-5)
    assert np.isnan(interval(np.where(pre < 2, 0, lineage), 1.3).upper)
    for labels, cause in (0 * lineage, "one label"), (np.where(lineage, lineage, np.nan), "row 0"):
        with pytest.raises(ValueError, match=cause):
            interval(labels)


def test_a_lineage_keeps_its_group_and_has_one_to_itself_while_it_can():
    first, owners = grouped(labels := np.arange(20, dtype=np.int32) * N_GROUPS, True)
    later, owners = grouped(np.r_[labels[::-1], 1:100:2].astype(np.int32), True, owners)
    assert len(set(first)) == 20
    assert later[:20].tolist() == first[::-1].tolist()
    assert set(later) == set(range(N_GROUPS))


@pytest.mark.parametrize(
    "jump",
    [lambda x: x / 2, lambda x: np.sqrt(x) * 1e6, lambda x: np.c_[halving(1000, 1)[0], x / 2]],
    ids=["halving", "a curve", "one column of two"],
)
def test_a_deterministic_jump_has_no_interval(jump):
    post = jump(pre := halving(1000)[0])
    pre = pre if post.ndim == 1 else np.c_[halving(1000, 2)[0], pre]
    x, y, width = pre[0], post[0], pdmp.Bandwidth(1.0, 0.1, 1.0, 0.1, post.std(axis=0))
    with pytest.raises(ValueError, match="deterministic"):
        pdmp.confidence_interval(pre, post, x, y, width)
    assert np.isnan(jax.jit(pdmp.confidence_interval)(pre, post, x, y, width).upper)
    state = online.init(x, y, width, intervals=True, state_shape=pre.shape[1:])
    with pytest.raises(ValueError, match="deterministic"):
        online.confidence_interval(online.update(state, pre, post))


def test_nor_has_it_in_a_study():
    tcp = pdmp.models.tcp_window()
    study = pdmp.monte_carlo(KEY, tcp, 1.0, 1.5, 0.75, [PAPER], [1000], 2, intervals=True)
    assert np.isnan(study.interval.upper).all()
