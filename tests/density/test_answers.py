"""A fit's mean, and the problems that it names."""

import pathlib

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp.density.problems import REMEDIES
from tests.reference import KEY, N, halving

PRE, POST = halving()
RNG = np.random.default_rng(0)
AT = np.array([0.8, 1.5, 2.2])
# A landing, and its mean and standard deviation given pre.
LAWS = {
    "skewed": (PRE * RNG.lognormal(0, 0.6, N), AT * np.exp(0.18), 0.8 * AT),
    "an atom": (np.where(RNG.random(N) < 0.3, 0, POST + 1), 0.7 * (AT / 2 + 1), 0.9),
    "counts": (RNG.poisson(20 * RNG.exponential(PRE / 3)), 20 * AT / 3, 8 * AT),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow_after(1)
def test_the_mean_is_that_of_the_samples_and_of_the_truth(name):
    post, mean, sd = LAWS[name]
    fit = pdmp.fit(PRE, post)
    drawn = np.asarray(fit.sample(KEY, AT, n=200_000), float)
    assert (abs(fit.mean(AT) - drawn.mean(axis=0)) < 4 * drawn.std(axis=0) / 200_000**0.5).all()
    assert (abs(fit.mean(AT) - mean) < 4 * sd / (N / 4) ** 0.5).all()
    assert (abs(fit.quantile(AT, 0.5) - mean) > 4 * sd / (N / 4) ** 0.5).all()
    assert np.isnan(fit.mean(1e3))


@pytest.mark.slow_but_in_ci
def test_the_mean_of_several_columns_has_a_gradient():
    pre, post = halving(dim=2)
    post[:, 1] += 3 * (post[:, 0] - pre[:, 0] / 2)
    fit, x = pdmp.fit(pre, post), np.array([1.0, 2.0])
    np.testing.assert_allclose(fit.mean(x), x / 2, atol=0.03)
    np.testing.assert_allclose(jax.jacobian(fit.mean)(x), np.eye(2) / 2, atol=0.05)


def test_a_problem_is_named_printed_and_in_the_manual():
    rows = np.arange(500).repeat(8)
    with pytest.warns(UserWarning, match="drop the duplicates"):
        fit = pdmp.fit(PRE[rows], POST[rows])
    assert list(fit.problems) == ["repeated rows"]
    assert fit.problems["repeated rows"] in str(fit)
    manual = (pathlib.Path(__file__).parents[2] / "docs" / "fitting.md").read_text("utf-8")
    assert all(f'| `"{name}"` |' in manual for name in REMEDIES)
    with pytest.raises(ValueError, match="one known fit"):
        _ = jax.tree.map(lambda a: np.stack([a, a]), fit).problems


def test_an_atom_that_a_borrowed_structure_lacks_is_a_problem():
    fit = pdmp.fit(PRE, np.where(np.arange(N) % 10, POST, 0.7), like=pdmp.fit(PRE, POST))
    assert "structure" in fit.problems
    assert not fit.converged


@pytest.mark.parametrize("share", [0.15, 0.4])
def test_values_that_heap_on_round_numbers_are_no_problem(share):
    rng = np.random.default_rng(0)
    claims = 1 + rng.pareto(1.4, 2001)
    claims = np.where(rng.random(2001) < share, np.round(claims * 50) / 50, claims)
    assert pdmp.fit(claims[:-1], claims[1:]).problems == {}
