"""Weights multiply a jump's terms, in the batch, in a stream and in cross-validation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from tests import reference
from tests.reference import PAPER, approx, assert_same, halving

PAIRS, WIDE = halving(500), PAPER.scaled(3)
X, Y = Grid(0.6, 2.4, 5), Grid(0.2, 1.3, 9)
WEIGHTS = np.random.default_rng(1).poisson(1, 500) * 0.37


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_weights_multiply_the_terms_and_keep_the_index(x64, backend):
    forced = PAIRS[0] > 2.3
    a, b = reference.terms(*PAIRS, X, Y, WIDE)
    own = WEIGHTS * ~forced
    with pdmp.use_backend(backend):
        found = pdmp.estimate(*PAIRS, X, Y, WIDE, weights=WEIGHTS, forced=forced)
    np.testing.assert_allclose(found.q, np.tensordot(own, a, 1) / (own @ b)[:, None], atol=1e-12)
    np.testing.assert_allclose(found.p, own @ b / WEIGHTS.sum())
    assert found.atom == approx(np.average(forced, weights=WEIGHTS))


def test_the_standard_error_is_that_of_weighted_terms(x64):
    a, b = reference.terms(*PAIRS, X, Y, WIDE.scaled(0.6))
    a, b = a * WEIGHTS[:, None, None], (b * WEIGHTS[:, None])[..., None]
    stderr = np.linalg.norm(a - b * a.sum(axis=0) / b.sum(axis=0), axis=0) / b.sum(axis=0)
    found = pdmp.confidence_interval(*PAIRS, X, Y, WIDE, weights=WEIGHTS)
    np.testing.assert_allclose(found.stderr, stderr, atol=1e-12)


def streamed(**options):
    state = online.update(online.init(X, Y, WIDE, intervals=True), *PAIRS, **options)
    return online.result(state), online.confidence_interval(state)


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: pdmp.estimate(*PAIRS, X, Y, WIDE, **options),
        lambda **options: pdmp.confidence_interval(*PAIRS, X, Y, WIDE, **options),
        lambda **options: pdmp.surrogate_loss(WIDE, *PAIRS, **options),
        lambda **options: pdmp.select_bandwidth(*PAIRS, **options),
        streamed,
    ],
    ids=["estimate", "interval", "loss", "selection", "stream"],
)
def test_weights_of_one_change_no_bit(call):
    assert_same(call(weights=np.ones(500)), call())


@pytest.mark.parametrize("unit", [1e-60, 3e25])
def test_only_their_ratios_matter(unit):
    found = (pdmp.confidence_interval(*PAIRS, X, Y, WIDE, weights=WEIGHTS * a) for a in (1, unit))
    assert_same(*found, rtol=1e-4, atol=1e-6)


def test_a_stream_of_weighted_and_plain_chunks_is_the_batch():
    (pre, post), state = PAIRS, online.init(X, Y, WIDE, intervals=True)
    state = online.update(state, pre[:300], post[:300], weights=WEIGHTS[:300])
    state = online.update(state, pre[300], post[300], weights=2.5)
    state = online.update(state, pre[301:], post[301:])
    weights = np.r_[WEIGHTS[:300], 2.5, np.ones(199)]
    batch = pdmp.confidence_interval(*PAIRS, X, Y, WIDE, weights=weights, simultaneous=True)
    assert_same(online.confidence_interval(state, simultaneous=True), batch, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda w: pdmp.estimate(*PAIRS, 1.5, 0.75, WIDE, weights=w).q,
        lambda w: pdmp.confidence_interval(*PAIRS, 1.5, 0.75, WIDE, weights=w).upper,
        lambda w: pdmp.surrogate_loss(WIDE, *PAIRS, weights=w, resolution=32),
        lambda w: online.result(online.update(online.init(1.5, 0.75, WIDE), *PAIRS, weights=w)).q,
        lambda w: (
            pdmp.select_bandwidth(
                *PAIRS, weights=w, resolution=32, optimizer=optax.lbfgs()
            ).bandwidth.w1
        ),
    ],
    ids=["estimate", "interval", "loss", "stream", "selection"],
)
@pytest.mark.slow_after(2)
def test_the_gradient_in_the_weights_is_that_of_differences(x64, function):
    at, direction = WEIGHTS + 0.5, np.random.default_rng(2).normal(size=500)
    difference = (function(at + 1e-3 * direction) - function(at - 1e-3 * direction)) / 2e-3
    assert jax.grad(function)(at) @ direction == approx(difference, rel=0.02)


def test_importance_weights_turn_one_law_into_another():
    pre, post = halving(40_000, noise=0.15)
    weights = np.exp(-((post - pre / 2) ** 2) * (1 / 0.1**2 - 1 / 0.15**2) / 2)
    found = pdmp.confidence_interval(pre, post, 1.5, 0.75, PAPER, weights=weights)
    assert (
        1 / (0.15 * np.sqrt(2 * np.pi)) < found.lower < 1 / (0.1 * np.sqrt(2 * np.pi)) < found.upper
    )
    narrow = pdmp.surrogate_loss(PAPER.scaled(2), *halving(40_000, 1))
    assert pdmp.surrogate_loss(PAPER.scaled(2), pre, post, weights=weights) == approx(
        narrow, rel=0.02
    )


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (np.ones(3), r"shape \(500,\)"),
        (np.r_[1, -1, np.ones(498)], "negative at row 1"),
        (np.r_[np.nan, np.ones(499)], "weights is nan at row 0"),
        (np.zeros(500), "all zero"),
    ],
)
def test_bad_weights_are_refused_or_give_nan(weights, cause):
    def estimate(weights):
        return pdmp.estimate(*PAIRS, X, Y, WIDE, weights=weights).q

    with pytest.raises(ValueError, match=cause):
        estimate(weights)
    assert len(weights) != 500 or jnp.isnan(jax.jit(estimate)(weights)).all()
