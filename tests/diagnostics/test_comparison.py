"""The test between two samples: its size, its power, and where it says that they differ."""

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp.diagnostics.two_sample import Transformed, two_sample_test, units_of
from tests.estimation.test_bands import unlike
from tests.reference import KEY, halving


def p_values(states, levels, units, n_trials=150):
    """Test levels that are given, which spares the fit."""
    is_second, found = np.arange(800) >= 400, []
    for rng in map(np.random.default_rng, range(n_trials)):
        x = states(rng, is_second)[:, None]
        jumps = Transformed(x, levels(rng, x[:, 0])[:, None], np.zeros(800, bool), is_second, units)
        found.append(two_sample_test(rng, jumps).p_value)
    return np.array(found)


def has_its_size(found):
    return all(
        abs(np.mean(found <= a) - a) < 3 * np.sqrt(a * (1 - a) / len(found)) for a in (0.05, 0.3)
    )


def test_the_size_holds_where_pre_differs_even_if_the_pooled_law_is_wrong():
    assert has_its_size(
        p_values(
            lambda rng, is_second: rng.normal(1.0 * is_second),
            lambda rng, x: rng.random(800) ** np.exp(0.2 * x),
            units_of(None, 800) // 4,
        )
    )


def test_the_size_holds_for_unlike_lineages_only_as_units():
    lineage = np.arange(800) // 40
    parts = (
        lambda rng, _: rng.normal(size=800),
        lambda rng, x: rng.random(800) ** np.exp(rng.normal(0, 0.3, 20))[lineage],
    )
    assert has_its_size(p_values(*parts, units_of(lineage, 800)))
    assert np.mean(p_values(*parts, np.arange(800) % 256, 30) <= 0.05) > 0.2


def test_it_finds_a_difference_and_its_place():
    (pre, post), first = halving(2000, 1), halving(2000)
    found = pdmp.compare(KEY, first, (pre, post + 0.06 * (pre > 2)))
    assert found.p_value <= 1e-3 < pdmp.compare(KEY, first, (pre, post)).p_value
    assert found.differs[3].any()
    assert not found.differs[:3].any()
    assert found.excess[3, 0] < 0 < found.excess[3, 5]
    assert (found.x[3] > 2).all()
    assert "more often" in repr(found)
    assert "p = 0.000" in pdmp.plot.comparison(found).get_title()


def test_pairs_bring_their_lineages_and_a_path_its_forced_jumps():
    first, second = (pdmp.io.Pairs.from_arrays(a, b, lineage=c) for a, b, c in map(unlike, (0, 1)))
    assert pdmp.compare(KEY, first, second).n_lineages == (20, 20)
    cells = [
        pdmp.simulate(key, pdmp.models.cell_growth(), 1.0, 1000) for key in jax.random.split(KEY)
    ]
    assert pdmp.compare(KEY, *cells).p_value > 1e-3


@pytest.mark.slow_but_in_ci
def test_vectors_and_atoms():
    def sample(seed, resets):
        pre, post = halving(1500, seed, 2)
        post[np.random.default_rng(seed + 9).random(1500) < resets, 1] = 0
        return pre, post

    found = pdmp.compare(KEY, sample(0, 0.1), sample(1, 0.25))
    assert found.differs.shape == (2, 2, 4, 6)
    assert found.differs[:, 1].any()
    assert not found.differs[:, 0].any()


def test_what_cannot_be_compared_is_refused():
    pre, post = first = halving(300)
    for second, error, cause in (
        ((pre + 10, post), ValueError, "share a range"),
        (halving(300, dim=2), ValueError, "same columns"),
        (halving(10), ValueError, "second sample"),
        (pre, TypeError, r"\(pre, post\)"),
    ):
        with pytest.raises(error, match=cause):
            pdmp.compare(KEY, first, second)
