"""Results print briefly, can be pickled and copied, and raise nothing under `jax_debug_nans`."""

import copy
import functools
import pickle

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from tests.reference import KEY, PAPER

CELL, GENE = pdmp.models.cell_growth(), pdmp.models.bursty_gene()
X, Y = Grid(0.5, 2.5, 40), Grid(0.2, 1.4, 30)


@functools.cache
def path():
    return pdmp.simulate(KEY, CELL, 1.0, 4000)


def pairs():
    return path().pre, path().post


def chain():
    start, dwell, growth, noise = np.random.default_rng(0).normal(2, 0.2, (4, 500))
    return pdmp.fit_chain(start, dwell, start + growth, (start + growth) * noise / 4)


def table():
    return pdmp.io.read_pairs(
        {"a": np.asarray(path().pre), "b": np.asarray(path().post)}, pre="a", post="b"
    )


# Each result, and a part of what it must print.
RESULTS = {
    "Path": (path, "Path of 4,000 jumps"),
    "a path to a horizon": (lambda: pdmp.simulate(KEY, CELL, 1.0, 99, horizon=5.0), "NaN"),
    "paths": (
        lambda: jax.vmap(lambda x: pdmp.simulate(KEY, GENE, x, 50))(np.ones(9)),
        "float32[9, 50]",
    ),
    "Estimate": (lambda: pdmp.estimate(*pairs(), X, Y, PAPER), "float32[40, 30]"),
    "Interval": (lambda: pdmp.confidence_interval(*pairs(), X, Y, PAPER), "upper"),
    "State": (lambda: online.update(online.init(X, Y, PAPER), *pairs()), "4000"),
    "Pairs": (table, "4,000 Pairs"),
    "PDMP": (pdmp.models.gene_network, "k_on: 1.0"),
    "Bandwidth": (lambda: PAPER, "Bandwidth(v1=0.1, alpha=0.125"),
    "Conditions": (lambda: pdmp.check_conditions(PAPER), "Consistency: conditions met"),
    "JumpTimes": (lambda: pdmp.JumpTimes(0.0, np.arange(1.0, 500)), "1 to 499"),
    "LikelihoodTerms": (lambda: pdmp.log_likelihood_terms(CELL, path()), "float32[4000]"),
    "Fit": (lambda: pdmp.fit(*pairs(), forced=path().forced), "A fit of 4,000 jumps"),
    "Atoms": (lambda: pdmp.fit(*pairs()).atoms(X), "masses"),
    "DwellFit": (lambda: pdmp.fit_dwell(path().start, path().dwell, path().forced), "4000"),
    "RateFit": (
        lambda: pdmp.fit_rate(CELL, path().start, path().dwell, path().forced),
        "converged",
    ),
    "Selection": (lambda: pdmp.select_bandwidth(*pairs()), "Bandwidth(v1="),
    "Chain": (chain, "500 cycles"),
    "Calibration": (lambda: pdmp.calibrate(GENE, pdmp.simulate(KEY, GENE, 1.0, 99), "rate"), "±"),
    "Expectation": (lambda: pdmp.expectation(KEY, GENE, 1.0, lambda p: p.end, 40, 9, 2.0), "mean="),
    "FitCheck": (lambda: pdmp.check_fit(KEY, pdmp.fit(*pairs()), *pairs()), "uniform (p)"),
    "ExactLaws": (lambda: pdmp.exact_laws(CELL, 0.0, 3.0, size=256), "atom=0.15"),
    "Study": (lambda: pdmp.monte_carlo(KEY, CELL, 1.0, X, Y, [PAPER], [900], 9), "[9, 1, 1, 40"),
}


@pytest.mark.slow_after(12)
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_made_under_debug_nans_prints_briefly_and_can_be_copied(name):
    make, wanted = RESULTS[name]
    with jax.debug_nans(True):
        result = make()
        text = repr(result)
    assert wanted in text
    assert str(result) == text
    assert len(text.splitlines()) <= 14
    assert len(text) <= 1000
    for twin in pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result):
        assert repr(twin) == text
        assert jax.tree.structure(twin).num_leaves == jax.tree.structure(result).num_leaves
    if not jax.tree_util.all_leaves([result]):
        for placeholder in jax.typeof, lambda _: None, np.shape:
            assert len(repr(jax.tree.map(placeholder, result))) <= 1200
        jax.eval_shape(lambda traced: len(repr(traced)), result)


def test_an_array_is_printed_with_its_true_range_and_mean():
    interval = pdmp.Interval(np.r_[np.nan, 1.0:9.0], np.ones(9), np.arange(9) > 6, 0.5, np.ones(2))
    assert repr(interval).splitlines() == [
        "Interval",
        "  lower        float64[9]: 1 to 8, mean 4.5, 1 NaN",
        "  upper        float64[9]: all 1",
        "  q            bool[9]: 2 true",
        "  stderr       0.5",
        "  n_effective  [1, 1]",
    ]


def test_the_rows_past_a_horizon_are_left_out_of_printed_counts():
    deaths = pdmp.PDMP(rate=lambda x, _: x, jump=lambda key, x, _: x - 1)
    short, long = (repr(pdmp.simulate(KEY, deaths, 3, n, horizon=99.0)) for n in (4, 10))
    assert "[3, 2, 1, missing]" in short
    assert "int32[10]: 1 to 3, mean 2, 7 missing" in long


@pytest.mark.parametrize("name", pdmp.models.__all__)
def test_a_pickled_model_gives_the_same_path(name):
    model = getattr(pdmp.models, name)()
    twin, x0 = (
        pickle.loads(pickle.dumps(model)),
        np.zeros(model.state_shape) if model.state_shape else 0.5,
    )
    paths = (pdmp.simulate(KEY, own, x0, 8) for own in (model, twin))
    np.testing.assert_array_equal(*(path.post for path in paths))


def test_a_likelihood_that_is_nan_still_raises_under_debug_nans():
    model = pdmp.PDMP(flow=CELL.flow, rate=lambda x, p: -1.0, jump=CELL.jump, params=CELL.params)
    assert np.isnan(pdmp.log_likelihood(model, pdmp.simulate(KEY, GENE, 1.0, 9), waits_only=True))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        pdmp.log_likelihood(model, pdmp.simulate(KEY, GENE, 1.0, 9), waits_only=True)
