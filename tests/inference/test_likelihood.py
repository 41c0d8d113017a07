"""The log-likelihood, beside sums written out in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpdmp as pdmp
from jaxpdmp import models, transitions

approx = pytest.approx
KEY, N = jax.random.key(0), 300
GENE = models.bursty_gene(3.0, 1.0, 0.7)


def columns(path):
    names = "start", "dwell", "pre", "post", "forced"
    return [np.asarray(getattr(path, name), float)[np.asarray(path.mask)] for name in names]


def test_a_mixture_adds_the_densities_of_its_components():
    laws = [transitions.RandomFraction(0.0, 1.0), transitions.ExponentialBurst(0.5)]
    jump = transitions.Mixture(laws, [3, 1])
    model = pdmp.PDMP(flow=lambda x, t, _: x + t, inverse_hazard=lambda x, e, _: e, jump=jump)
    _, _, pre, post, _ = columns(path := pdmp.simulate(KEY, model, 1.0, N))
    density = np.where(post < pre, 0.75 / pre, 0.25 * stats.expon(pre, 0.5).pdf(post))
    assert pdmp.log_likelihood_terms(model, path).landings == approx(np.log(density), abs=1e-4)


def test_a_horizon_adds_its_censored_wait_and_masked_rows_add_nothing():
    path = pdmp.simulate(KEY, GENE, 1.0, N, horizon=20.0)
    _, _, pre, post, _ = columns(path)
    right = len(pre) * np.log(3) - 3 * 20 + stats.expon.logpdf(post - pre, scale=0.7).sum()
    assert pdmp.log_likelihood(GENE, path) == approx(right, rel=1e-5)
    terms = pdmp.log_likelihood_terms(GENE, path)
    assert terms.last == approx(-3 * (20 - float(np.nanmax(path.times))), abs=1e-4)
    assert terms.waits.shape == (N,)

    def of_rate(rate):
        return pdmp.log_likelihood(models.bursty_gene(rate, 1.0, 0.7), path)

    assert jax.grad(of_rate)(2.0) == approx(len(pre) / 2 - 20, rel=1e-5)
    assert jax.hessian(of_rate)(2.0) == approx(-len(pre) / 4, rel=1e-5)


def test_a_batch_is_the_sum_of_its_paths_even_of_one_with_no_jump():
    paths = jax.vmap(lambda h: pdmp.simulate(KEY, GENE, 1.0, N, horizon=h))(jnp.array([1e-6, 9.0]))
    each = jax.vmap(pdmp.log_likelihood, (None, 0))(GENE, paths)
    assert each[0] == approx(-3e-6)
    assert pdmp.log_likelihood(GENE, paths) == approx(float(each.sum()))
    assert np.isfinite(jax.grad(pdmp.log_likelihood)(GENE, paths).params["burst"])


def drift(x, t, p):
    return x + p[1] * t


def area(x, t, p):
    return p[0] * (x * t + p[1] * t**2 / 2)


def density(x, t, p):
    return p[0] * (x + p[1] * t) * jnp.exp(-area(x, t, p))


def time_of(x, e, p):
    return 2 * e / p[0] / (x + jnp.sqrt(x**2 + 2 * e * p[1] / p[0]))


def waiting(**known):
    return {"flow": drift, "dwell": pdmp.Law(lambda u, x, p: time_of(x, -jnp.log(u), p), **known)}


WAYS = {
    "rate": {"flow": drift, "rate": lambda x, p: p[0] * x},
    "field": {"vector_field": lambda x, p: p[1], "rate": lambda x, p: p[0] * x},
    "inverse": {"flow": drift, "inverse_hazard": time_of},
    "cdf": waiting(cdf=lambda x, t, p: 1 - jnp.exp(-area(x, t, p))),
    "density": waiting(density=density),
}


def walled(way, params):
    jump, exit_time = transitions.RandomFraction(0.2, 0.7), lambda x, p: (2 - x) / p[1]
    return pdmp.PDMP(**WAYS[way], jump=jump, exit_time=exit_time, params=params)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow_after(3)
@pytest.mark.slow_but_in_ci
def test_every_way_of_giving_a_wait_has_the_same_value_gradient_and_hessian(way):
    path = pdmp.simulate(KEY, walled("inverse", jnp.array([1.0, 1.0])), 1.0, N, horizon=100.0)
    start, dwell, pre, post, forced = columns(path)
    assert 0.1 < forced.mean() < 0.9

    def right(p):
        at = start + p[1] * dwell
        waits = jnp.sum((1 - forced) * jnp.log(p[0] * at) - area(start, dwell, p))
        return waits - area(post[-1], 100 - dwell.sum(), p) - np.log(0.5 * pre).sum()

    def orders(function):
        def both(p):
            value, slope = jax.value_and_grad(function)(p)
            return slope, (value, slope)

        return jax.tree.leaves(jax.jit(jax.jacfwd(both, has_aux=True))(jnp.array([1.3, 0.8])))

    found = orders(lambda p: pdmp.log_likelihood(walled(way, p), path))
    for ours, theirs in zip(found, orders(right), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow_after(1)
def test_a_waits_term_is_a_density_at_wrong_parameters_too(way):
    """The recorded states are those of speed 1. The boundary's atom makes up the rest."""
    model, reach = walled(way, jnp.array([1.3, 0.4])), 1 / 0.4
    nodes, weights = np.polynomial.legendre.leggauss(32)
    dwell = np.append((nodes + 1) / 2 * reach, reach)
    pre = np.minimum(1 + dwell, 2)
    table = {"start": 1 + 0 * pre, "dwell": dwell, "pre": pre, "post": pre / 2}
    table["forced"] = np.arange(33) == 32
    pairs = pdmp.io.read_pairs(pd.DataFrame(table), **{name: name for name in table})
    terms = np.exp(pdmp.log_likelihood_terms(model, pairs, waits_only=True).waits)
    assert terms[:-1] @ weights * reach / 2 + terms[-1] == approx(1, abs=1e-4)


def test_the_cell_and_its_pieces():
    cell = models.cell_growth()
    path = pdmp.simulate(KEY, cell, 1.0, N, horizon=30.0)
    start, dwell, pre, post, forced = columns(path)
    law = stats.weibull_min(1 / start)
    waits = np.where(forced, law.logsf(dwell), law.logpdf(dwell))
    landings = stats.truncnorm.logpdf(post, np.maximum(-1, -pre / 0.2), 1, pre / 2, 0.1)
    terms = pdmp.log_likelihood_terms(cell, path)
    np.testing.assert_allclose(terms.waits[: len(pre)], waits, atol=1e-4)
    np.testing.assert_allclose(terms.landings[: len(pre)], landings, atol=1e-4)

    # The wait that the horizon cut is counted once, across both pieces.
    rest = pdmp.simulate(jax.random.key(1), cell, path, N)
    whole, law = 30 - dwell.sum() + rest.dwell[0], stats.weibull_min(1 / post[-1])
    right = law.logsf(whole) if rest.forced[0] else law.logpdf(whole)
    assert terms.last + pdmp.log_likelihood_terms(cell, rest).waits[0] == approx(right, abs=1e-4)


KINDS = pdmp.PDMP(
    flow=lambda x, t, p: x,
    rate=lambda x, p: p,
    inverse_hazard=lambda x, e, p: e / p.sum(),
    jump=[transitions.ExponentialBurst(), transitions.TruncatedNormal(0.0, 2.0)],
    params=jnp.array([1.0, 3.0]),
)


def as_pairs(path):
    table = pd.DataFrame({name: getattr(path, name) for name in ("start", "dwell", "pre", "post")})
    table.loc[0, "start"] = np.nan
    return pdmp.io.read_pairs(table, **{name: name for name in table})


def test_a_path_knows_its_kinds_and_a_labs_pairs_do_not():
    path = pdmp.simulate(KEY, KINDS, 1.0, N)
    _, dwell, pre, post, _ = columns(path)
    both = np.stack([stats.expon.pdf(post - pre), 3 * stats.norm.pdf(post, 0, 2)])
    right = np.log(both[path.kind, np.arange(N)]).sum() - 4 * dwell.sum()
    assert pdmp.log_likelihood(KINDS, path) == approx(right, rel=1e-5)

    pairs, landings = as_pairs(path), np.log(both.sum(axis=0) / 4).sum()
    waits = (N - 1) * np.log(4) - 4 * dwell[1:].sum()
    assert pdmp.log_likelihood(KINDS, pairs) == approx(waits + landings, rel=1e-5)
    assert pdmp.log_likelihood(KINDS, pairs, waits_only=True) == approx(waits, rel=1e-5)
    untimed = dataclasses.replace(pairs, start=None, dwell=None)
    assert pdmp.log_likelihood(KINDS, untimed) == approx(landings, rel=1e-5)
    assert np.isfinite(jax.grad(pdmp.log_likelihood)(KINDS, pairs).params).all()


def test_a_column_of_kinds_counts_even_where_the_wait_is_unknown():
    path = pdmp.simulate(KEY, KINDS, 1.0, N)
    pairs = dataclasses.replace(as_pairs(path), kind=np.asarray(path.kind))
    lost = np.log(4) - 4 * path.dwell[0]  # of the first wait, which is all that the pairs lack
    assert pdmp.log_likelihood(KINDS, pairs) == approx(pdmp.log_likelihood(KINDS, path) - lost)


def adding(step):
    return lambda key, x, p: x + step


def walk(*laws):
    rates = jnp.arange(1.0, 1 + len(laws))
    return pdmp.PDMP(flow=lambda x, t, p: x, rate=lambda x, p: p, jump=laws, params=rates)


def reactions(steps, origin=0.0, labels=None, **options):
    post = origin + np.cumsum(steps)
    table = pd.DataFrame({"a": post - steps, "b": post, "w": 0.5, "r": labels})
    return pdmp.io.read_pairs(table, pre="a", post="b", start="a", dwell="w", **options)


def rates_read(model, pairs):
    waits = pdmp.log_likelihood_terms(model, pairs, waits_only=True).waits
    return np.exp(waits + model.params.sum() / 2).round(3).tolist()


@pytest.mark.parametrize(("origin", "unit"), [(0.0, 1.0), (1e4, 1.0), (0.0, 1e-9)])
def test_the_one_certain_law_that_leads_to_a_landing_is_its_kind(origin, unit):
    pairs = reactions(unit * np.array([1, -1, -1, 1, 3]), origin)
    twins = walk(
        adding(unit), adding(-unit), adding(-unit), lambda key, x, p: jax.random.normal(key)
    )
    assert rates_read(twins, pairs) == [1, 2 + 3, 2 + 3, 1, 4]
    assert rates_read(walk(adding(unit), adding(-unit)), pairs) == [1, 2, 2, 1, 1 + 2]
    assert rates_read(walk(adding(unit), adding(7 * unit)), pairs) == [1, 2, 2, 1, 2]


def test_a_mixture_of_certain_laws_is_not_certain():
    either = transitions.Mixture([adding(1), adding(2)], [0.5, 0.5])
    assert rates_read(walk(either, adding(-1)), reactions(np.array([1, 2, 2, -1]))) == [1, 1, 1, 2]


def test_words_are_matched_to_laws_by_kinds_or_by_their_landings():
    steps, words = np.array([1, -1, 1]), ["up", "down", "up"]
    certain, random = walk(adding(1), adding(-1)), walk(adding(1), transitions.ExponentialBurst())
    listed = reactions(steps, labels=words, kind="r", kinds=["up", "down"])
    unlisted = reactions(steps, labels=words, kind="r")
    assert rates_read(certain, unlisted) == rates_read(random, listed) == [1, 2, 1]
    with pytest.raises(ValueError, match=r"kinds are words, down, up; .* kinds="):
        rates_read(random, unlisted)
    with pytest.raises(ValueError, match="3 jumps land where the law of another kind leads"):
        rates_read(certain, reactions(steps, labels=words, kind="r", kinds=["down", "up"]))
    with pytest.raises(ValueError, match=r"kind is 2 at row 1 .* kinds=\[1, 2\]"):
        rates_read(certain, reactions(steps, labels=[1, 2, 1], kind="r"))


def test_a_jump_with_no_density_needs_waits_only():
    tcp = dataclasses.replace(models.tcp_window(), rate=None)
    path = pdmp.simulate(KEY, tcp, 1.0, N)
    with pytest.raises(ValueError, match="waits_only=True"):
        pdmp.log_likelihood(tcp, path)
    start, _, pre, _, _ = columns(path)
    right = np.sum(np.log(pre) - (pre**2 - start**2) / 2)
    assert pdmp.log_likelihood(tcp, path, waits_only=True) == approx(right, rel=1e-4)


@pytest.mark.parametrize(
    ("column", "value", "part"),
    [("post", -1.0, "landings"), ("dwell", -1.0, "waits"), ("forced", True, "waits")],
)
def test_impossible_data_give_minus_infinity_and_their_row(column, value, part):
    path = pdmp.simulate(KEY, GENE, 1.0, N, horizon=20.0)
    path = dataclasses.replace(path, **{column: getattr(path, column).at[7].set(value)})
    assert pdmp.log_likelihood(GENE, path) == -np.inf
    terms = getattr(pdmp.log_likelihood_terms(GENE, path), part)
    assert np.flatnonzero(np.isinf(terms)).tolist() == [7]


def test_an_outlier_is_unlikely_and_not_impossible():
    path = pdmp.simulate(KEY, GENE, 1.0, N, horizon=20.0)
    far = dataclasses.replace(path, post=path.post.at[0].add(700.0))
    assert pdmp.log_likelihood(GENE, path) - pdmp.log_likelihood(GENE, far) == approx(
        1000, rel=1e-4
    )


def test_a_mothers_wait_counts_once_for_both_daughters():
    tree = {
        "id": [1, 2, 3],
        "parent": [0, 1, 1],
        "sb": [1.0, 2, 3],
        "sd": [0.5, 1, 1],
        "t": [3, 1, 1],
    }
    pairs = pdmp.io.read_cycles(
        tree, birth="sb", division="sd", dwell="t", id="id", parent="parent"
    )
    found = pdmp.log_likelihood(pdmp.models.bursty_gene(rate=2.0), pairs, waits_only=True)
    assert float(found) == pytest.approx(np.log(2) - 2 * 3, rel=1e-5)


@pytest.mark.slow_but_in_ci
def test_a_narrow_pulse_on_a_clock_is_integrated_late_in_a_record():
    def pulsed(x, p):
        return 1 + 200 * jnp.exp(-(((x - 30.4) / 0.05) ** 2))

    model = pdmp.PDMP(flow=lambda x, t, p: x + t, rate=pulsed, jump=lambda key, x, p: x)
    seen = pdmp.JumpTimes(0.0, np.arange(1.0, 41))
    assert pdmp.log_likelihood(model, seen) == approx(-40 - 10 * np.pi**0.5, rel=1e-4)


def sawtooth(top=2.0, **parts):
    usual = {"flow": lambda x, t, _: x + t, "rate": lambda x, _: x}
    fraction = transitions.RandomFraction(0.3, 0.7)
    return pdmp.PDMP(**usual | parts, boundary=lambda x, p: p - x, jump=fraction, params=top)


@pytest.mark.parametrize("parts", [{}, {"flow": None, "vector_field": lambda x, _: 1 + 0 * x}])
@pytest.mark.slow
def test_a_wait_may_end_at_a_boundary_function_but_not_outlast_it(parts):
    path = pdmp.simulate(KEY, sawtooth(), 1.0, N)
    start, dwell, forced = map(np.asarray, (path.start, path.dwell, path.forced))
    end = start + dwell
    exact = np.where(forced, 0, np.log(end)) - (end**2 - start**2) / 2
    assert pdmp.log_likelihood_terms(sawtooth(**parts), path).waits == approx(exact, abs=1e-4)
    lower = pdmp.log_likelihood_terms(sawtooth(1.8, **parts), path).waits
    assert (np.isneginf(lower) == (end > 1.8))[~forced & (abs(end - 1.8) > 0.01)].all()


@pytest.mark.slow
def test_with_no_rate_only_forced_jumps_are_possible():
    model = sawtooth(rate=None)
    own, other = (pdmp.simulate(KEY, maker, 1.0, 50) for maker in (model, sawtooth()))
    assert pdmp.log_likelihood(model, own) == approx(-50 * np.log(0.8), rel=1e-4)
    assert pdmp.log_likelihood(model, other) == -np.inf
