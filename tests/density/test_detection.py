"""What the host finds in known pairs. None of this compiles anything."""

import numpy as np
import pytest

from jaxpdmp.density.detection.components import find_structure
from jaxpdmp.density.detection.options import Names, as_discrete

RNG = np.random.default_rng(0)
X, NOISE, COIN = RNG.uniform(1, 5, 3000), RNG.normal(size=3000), RNG.random(3000) < 0.3
COUNT = RNG.poisson(500, 3000)


def structure(pre, post, discrete=None):
    pre, post = (np.reshape(a, (len(a), -1)).astype(np.float32) for a in (pre, post))
    declared = as_discrete(discrete, pre.shape[1], post.shape[1])
    return find_structure(pre, post, None, declared, Names(("x",) * 8, ("y",) * 8))


@pytest.mark.parametrize(
    ("pre", "post", "rules"),
    [
        (X, X + NOISE, []),
        (X, np.where(COIN, 0, X + NOISE), [(0, 0)]),
        (X, np.minimum(X + NOISE, 4.5), [(4.5, 0)]),
        (X, np.where(COIN, X, X + NOISE), [(0, 1)]),
        (X, np.where(COIN, 0.3 * X - 2, NOISE), [(-2, 0.3)]),
        (1e-9 * X, 1e-9 * np.where(COIN, X / 2, X + NOISE), [(0, 0.5)]),
        (X.round(3), np.where(COIN, X / 3, X + NOISE).round(3), [(0, 1 / 3)]),
        (X, np.where(np.arange(3000) % 100, X + NOISE, -7), [(-7, 0)]),
        (X.round(1), (X / 2 + NOISE / 5).round(1), []),
        (X.repeat(3), (X + NOISE).repeat(3), []),
    ],
)
def test_rules(pre, post, rules):
    found = structure(pre, post).rules.pick(0)
    lines = np.column_stack([found.offsets, found.slopes])[np.isfinite(found.offsets)]
    np.testing.assert_allclose(lines, np.reshape(rules, (-1, 2)), atol=5e-4)


@pytest.mark.parametrize(
    ("pre", "post", "is_discrete"),
    [
        (X, COIN, True),
        (X, RNG.choice([-70, -52.5, 10], 3000), True),
        (X, RNG.poisson(X), True),
        (COUNT, COUNT + RNG.choice([-1, 1], 3000), True),
        (X, 0.065 * np.round(30 + NOISE), False),
        (np.round(62 + NOISE[::-1] / 3), np.round(31 + NOISE / 4), False),
        (X, np.round(10 * X + 3 * NOISE + 20), False),
    ],
    ids=["a flag", "levels", "counts", "a large count", "pixels", "three pixels", "whole pixels"],
)
def test_modes_and_counts_are_told_from_pixels_unless_declared(pre, post, is_discrete):
    assert structure(pre, post).is_discrete == (is_discrete,)
    assert structure(pre, post, {"post": not is_discrete}).is_discrete == (not is_discrete,)


@pytest.mark.parametrize("option", [[2], "yes", [True], {"y": 0}, 0.5])
def test_a_bad_declaration_is_refused(option):
    with pytest.raises(ValueError, match="discrete m"):
        as_discrete(option, 2, 2)


@pytest.mark.parametrize("stray", [0, 1, -1, 2.5, 900])
@pytest.mark.parametrize(
    ("post", "is_discrete"),
    [
        (np.round(np.exp(3.3 + 0.7 * NOISE[:120])).clip(2), False),
        (np.round(30 + 2 * NOISE), False),
        (np.random.default_rng(1).poisson(6, 3000), True),
        (np.random.default_rng(1).geometric(0.1, 3000), True),
    ],
    ids=["ozone", "pixels", "small counts", "bursts"],
)
def test_no_single_row_changes_whether_a_column_is_discrete(post, is_discrete, stray):
    changed = np.append(stray, post[1:])
    assert structure(X[: len(post)], changed).is_discrete == (is_discrete,)
