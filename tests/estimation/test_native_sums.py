"""The native kernel gives the formula's sums, as XLA's routes do, whatever the shapes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Bandwidth, Grid, online
from jaxpdmp.jaxtools import threads
from jaxpdmp.native import cpu
from tests import reference
from tests.reference import PAPER, assert_same, halving

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or not cpu.is_proven(), reason="needs a CPU's kernels"
)

X, Y, WIDE = Grid(0.1, 2.9, 37), Grid(1.6, 0.0, 49), PAPER.scaled(4)
RNG = np.random.default_rng(3)
SHUFFLED = RNG.choice(np.linspace(0, 3, 80), 150)  # with ties
CASES = {
    "one jump": (1, None, X, Y),
    "a vector and one": (17, None, X, Y),
    "a chunk and one": (257, None, Grid(1.0, 1.0, 1), Grid(0.0, 1.6, 16)),
    "many listed points": (300, None, SHUFFLED, SHUFFLED[:70] / 2),
    "listed in a plane": (300, 2, RNG.uniform(0, 3, (90, 2)), RNG.uniform(0, 1.5, (5, 2))),
    "grids in space": (99, 3, Grid(0.5, 2.5, (3, 4, 5)), Grid(0.2, 1.3, (2, 3, 18))),
}


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("case", CASES)
def test_both_back_ends_equal_the_formula_under_jit(x64, case, backend):
    n, dim, x, y = CASES[case]
    data = *halving(n, dim=dim), x, y, WIDE
    with pdmp.use_backend(backend):
        lowered = jax.jit(pdmp.estimate).lower(*data)
    assert ("jaxpdmp_kernel" in lowered.as_text()) == (backend == "native")
    found = lowered.compile()(*data)
    for ours, right in zip((found.q, found.h, found.p), reference.estimate(*data), strict=True):
        np.testing.assert_allclose(ours.reshape(right.shape), right, rtol=1e-9, atol=1e-12)


KNOTS = np.linspace(-2, 2, 41)
OWN = {
    "a cosine": (lambda u, lib: np.pi / 4 * lib.cos(np.pi / 2 * u), 1.0),
    "a table": (lambda u, lib: lib.interp(u, KNOTS, (2 - abs(KNOTS)) / 4), 2.0),
}


@pytest.mark.parametrize("name", OWN)
def test_a_users_kernel_is_traced_into_the_native_one(x64, name):
    (height, radius), data = OWN[name], (*halving(300), X, Y, PAPER)
    with pdmp.use_backend("native"):
        found = pdmp.estimate(*data, kernel=pdmp.Kernel(lambda u: height(u, jnp), radius)).h
    right = reference.estimate(*data, lambda u: height(u, np) * (abs(u) <= radius))[1]
    np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-12)


@pytest.mark.slow_but_in_ci
def test_nested_batches_of_intervals_agree_with_xla(x64):
    pre, post = (z.reshape(3, -1) for z in halving(1500))
    mask, forced = RNG.random((2, 500)) < [[0.8], [0.1]]

    def run(pre, post, factor):
        x, widths = factor * np.array([2.0, 1.0, 1.3]), WIDE.scaled(factor)
        return pdmp.confidence_interval(pre, post, x, Y, widths, mask=mask, forced=forced)

    sweep, found = jax.vmap(jax.vmap(run, (None, None, 0)), (0, 0, None)), []
    for backend in "native", "xla":
        with pdmp.use_backend(backend):
            found.append(sweep(pre, post, np.array([0.7, 1.0])))
    assert_same(*found, rtol=1e-8, atol=1e-10)


def test_bits_repeat_and_threads_change_only_rounding(monkeypatch):
    data, found = (*halving(150_001), X, Y, WIDE), []
    for n_cores in 1, 7:
        monkeypatch.setattr(threads, "n_cores", lambda n=n_cores: n)
        jax.clear_caches()
        run = jax.jit(lambda *data: pdmp.estimate(*data).h)
        found.append(run(*data))
        assert all((run(*data) == found[-1]).all() for _ in range(9))
    assert 0 < abs(found[0] - found[1]).max() < 1e-5 * found[0].max()


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_one_bad_row_far_from_every_point_still_spoils_the_result(backend):
    with pdmp.use_backend(backend):
        run = jax.jit(lambda pre, post: pdmp.estimate(pre, post, [1.0, 2.0], Y, WIDE).h)
        pre, post = map(jnp.asarray, halving(1001))
        for row, bad in (0, np.nan), (500, np.inf), (1000, -np.inf):
            assert np.isnan(run(pre.at[row].set(90.0), post.at[row].set(bad))).all()
        assert np.isfinite(run(pre.at[0].set(3e38), post)).all()


@pytest.mark.slow
def test_a_hundred_million_equal_terms_keep_their_digits():
    ones, widths = jnp.ones(10**8), Bandwidth(0.3, 1e-3, 0.3, 1e-3)
    right = 2.5 * 1e8**1e-3 / 1.001  # the mean of K(0) j^α / v₁
    for run in pdmp.estimate, jax.jit(pdmp.estimate):
        assert run(ones, ones, 1.0, 1.0, widths).p == pytest.approx(right, rel=5e-4)


def test_waiting_chunks_are_the_streams_own_and_count_wherever_it_goes(x64):
    pre, post = halving(3000)
    right, state, buffer = pdmp.estimate(pre, post, X, Y, WIDE), online.init(X, Y, WIDE), np.ones(2)
    for i in range(0, 3000, 2):
        buffer[:] = pre[i : i + 2]
        state = online.update(state, buffer, post[i : i + 2])
    copy = pickle.loads(pickle.dumps(state))
    assert_same(jax.jit(lambda: online.result(state))(), right, rtol=1e-10)
    for own in state, copy:
        assert_same(online.result(own), right, rtol=1e-10)
