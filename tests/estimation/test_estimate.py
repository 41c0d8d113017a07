import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxpdmp as pdmp
from jaxpdmp import Bandwidth, Grid
from tests import reference
from tests.reference import KERNELS, PAPER, approx, halving

X, Y = Grid(0.1, 2.9, 37), Grid(0.0, 1.6, 21)
ROUTES = ["window", "matmul", "auto"]


def assert_literal(found, *args, **kwargs):
    for ours, theirs in zip(
        (found.q, found.h, found.p), reference.estimate(*args, **kwargs), strict=True
    ):
        np.testing.assert_allclose(np.reshape(ours, theirs.shape), theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("method", ROUTES)
def test_every_route_equals_the_formula_for_any_bandwidth_and_grid(x64, method):
    pre, post = halving(300)
    pre[:3], post[3:6] = (-1e30, 1e12, 40), (1e100, -7, 1e10)
    run = jax.jit(lambda x, y, bandwidth: pdmp.estimate(pre, post, x, y, bandwidth, method=method))
    widths, exponents, ends = st.floats(0.003, 30), st.floats(0, 0.9), st.floats(-1, 4)

    @given(widths, exponents, widths, exponents, ends, st.sampled_from([-2.3, 0.11, 1.7, 9.1]))
    def check(v1, alpha, w1, beta, low, span):
        x, y = Grid(low, low + span, 37), Grid(low / 2, low / 2 + span, 21)
        bandwidth = Bandwidth(v1, alpha, w1, beta)
        assert_literal(run(x, y, bandwidth), pre, post, x, y, bandwidth)

    check()


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow_but_in_ci
def test_every_kernel_equals_the_formula(x64, name):
    data = (*halving(300), X, Y, PAPER)
    assert_literal(pdmp.estimate(*data, kernel=name, method="window"), *data, KERNELS[name])


@pytest.mark.parametrize("method", ["window", "matmul"])
@pytest.mark.slow_but_in_ci
def test_own_lopsided_kernel_equals_the_formula(x64, method):
    data, ramp = (*halving(300), X, Y, PAPER), pdmp.Kernel(lambda u: (u + 2) / 8, radius=2.0)
    found = pdmp.estimate(*data, kernel=ramp, method=method)
    assert_literal(found, *data, lambda u: (u + 2) / 8 * (abs(u) <= 2))


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.slow_but_in_ci
def test_two_dimensions_with_a_bandwidth_an_axis(x64, method):
    x, y = Grid((0, 1), (3, 2), (7, 5)), Grid(0, (1.5, 1.2), (4, 11))
    data = (*halving(200, dim=2), x, y, Bandwidth([0.5, 0.9], 0.1, [0.4, 0.3], 0.05, [0.6, 0.2]))
    found = pdmp.estimate(*data, method=method)
    assert found.q.shape == (7, 5, 4, 11)
    assert_literal(found, *data)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([1.0, 2.1], Y),
        (X, [[0.4], [0.6], [9.0]]),
        (np.array([[1.0, 2.0], [1.5, 0.7]]), Grid(0, (1.5, 1.2), (4, 11))),
    ],
)
def test_a_few_listed_points_beside_a_grid_equal_the_formula(x64, x, y):
    data = (*halving(300, dim=2 if np.ndim(y) > 2 else None), x, y, PAPER.scaled(4))
    assert_literal(pdmp.estimate(*data), *data)


def test_scattered_points_keep_their_batch_shapes(x64):
    pre, post = halving(200, dim=3)
    data = pre, post, pre[:6].reshape(2, 3, 3), post[0], PAPER.scaled(8)
    assert pdmp.estimate(*data).q.shape == (2, 3)
    assert_literal(pdmp.estimate(*data), *data)
    assert pdmp.estimate(*halving(200), 1.0, 0.5, PAPER).q.shape == ()


def test_many_blocks_with_a_mask_and_forced_jumps(x64):
    pre, post = halving(70_001)
    mask, forced = np.random.default_rng(1).random((2, len(pre))) < [[0.03], [0.2]]
    x, y = Grid(1, 2, 3), Grid(0.4, 1, 4)
    found = pdmp.estimate(np.where(mask, pre, np.nan), post, x, y, PAPER, mask=mask, forced=forced)
    a, b = reference.terms(pre[mask], post[mask], x, y, PAPER)
    inner = ~forced[mask]
    np.testing.assert_allclose(found.h, a[inner].sum(axis=0) / mask.sum(), rtol=1e-9)
    np.testing.assert_allclose(found.p, b[inner].sum(axis=0) / mask.sum(), rtol=1e-9)
    landed = reference.terms(post[mask], post[mask], y, y, Bandwidth(0.1, 0.1, 0.1, 0.1))[1]
    np.testing.assert_allclose(found.q_forced, landed[~inner].mean(axis=0), rtol=1e-9)
    assert (found.atom, found.n_jumps) == (approx(1 - inner.mean()), mask.sum())


def test_paths_of_unequal_length_share_a_vmap(x64):
    pre, post = (z.reshape(3, 100) for z in halving(300))
    lengths = np.array([100, 37, 1])
    masks = np.arange(100) < lengths[:, None]
    batch = jax.vmap(lambda a, b, m: pdmp.estimate(a, b, X, Y, PAPER, mask=m))(pre, post, masks)
    for i, n in enumerate(lengths):
        assert_literal(
            jax.tree.map(lambda a, i=i: a[i], batch), pre[i, :n], post[i, :n], X, Y, PAPER
        )


def test_far_x_is_nan_alone_and_gradients_stay_right(x64):
    pre, post = halving(300)
    x = Grid(1.0, 19.0, 3)

    def total(w1, pre):
        return jnp.nansum(pdmp.estimate(pre, post, x, Y, Bandwidth(w1, 0.1, w1, 0.1)).q ** 2)

    assert np.isnan(pdmp.estimate(pre, post, x, Y, PAPER).q).mean(axis=1).tolist() == [0, 1, 1]
    by_width, by_data = jax.grad(total, (0, 1))(0.2, pre)
    assert by_width == approx((total(0.2 + 1e-7, pre) - total(0.2 - 1e-7, pre)) / 2e-7, rel=1e-5)
    assert np.isfinite(by_data).all()


def test_results_follow_the_dtype(x64):
    pre, post = halving(50)
    assert pdmp.estimate(pre.astype("f4"), post.astype("f4"), X, Y, PAPER).q.dtype == np.float32
    assert pdmp.estimate(pre.astype(int), post.astype(int), X, Y, PAPER).q.dtype == np.float64


def test_traced_bad_input_poisons_the_result():
    pre, post = halving(50)
    run = jax.jit(lambda pre, w1: pdmp.estimate(pre, post, X, Y, Bandwidth(0.1, 0.1, w1, 0.1)).h)
    assert np.isfinite(run(pre, 0.1)).all()
    assert np.isnan(run(pre, -0.1)).all()
    assert np.isnan(run(np.append(pre[1:], np.nan), 0.1)).all()


ONES = np.ones(5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pre": np.ones(4)}, r"same length; got \(4,\) and \(5,\)"),
        ({"pre": np.ones((5, 2))}, "same shape"),
        ({"pre": np.ones((5, 2, 2))}, "jax.vmap"),
        ({"pre": [], "post": []}, "empty"),
        ({"post": [1, 1, 1, np.nan, 1]}, "post is nan at row 3"),
        ({"pre": [1, np.inf, 1, 1, 1]}, "pre is inf at row 1"),
        ({"pre": [1, 1e300, 1, 1, 1]}, "row 1.*float32"),
        ({"pre": np.ma.array(ONES, mask=[0, 1, 0, 0, 0])}, "masked entries"),
        ({"x": [np.nan]}, "x is nan"),
        ({"x": Grid((0, 0), (1, 1), 3)}, "2 dimensions"),
        ({"x": Grid(0, 1, 10**6), "y": Grid(0, 1, 10**6)}, "too large for memory"),
        ({"mask": [True]}, r"mask must have shape \(5,\)"),
        ({"forced": [0, 1, 2, 0, 0]}, "booleans"),
        ({"bandwidth": Bandwidth([1, 2], 0.1, 1, 0.1)}, "an entry an axis"),
        ({"bandwidth": jax.tree.map(np.negative, PAPER)}, "v1 must be positive"),
        ({"method": "fft"}, "one of auto"),
        ({"method": "window", "x": ONES}, "needs a Grid"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        pdmp.estimate(**{"pre": ONES, "post": ONES, "x": X, "y": Y, "bandwidth": PAPER} | change)


@pytest.mark.parametrize("change", [{"v1": 0.0}, {"w1": -1}, {"w1": np.nan}, {"alpha": -0.1}])
def test_bad_bandwidths_are_refused_when_made(change):
    with pytest.raises(ValueError, match=f"{next(iter(change))} must be"):
        dataclasses.replace(PAPER, **change)


def test_grid_is_like_linspace():
    np.testing.assert_allclose(Grid(2, -1, 7), np.linspace(2, -1, 7), atol=1e-6)
    np.testing.assert_allclose(Grid(2, 5, 1), [2])
    with pytest.raises(ValueError, match="distinct"):
        Grid(1, 1, 5)
    with pytest.raises(TypeError, match="integer"):
        Grid(0, 1, 0.1)


def test_real_divisions_have_their_ridge_at_half_the_mother(data_folder):
    fov, channel, _, _, birth, division, _ = np.loadtxt(
        data_folder / "taheri2015_glucose.txt", skiprows=1
    ).T
    linked = (np.diff(fov) == 0) & (np.diff(channel) == 0)
    pre, post = division[:-1][linked], birth[1:][linked]
    x, y = Grid(3.7, 4.7, 11), Grid(1.4, 3.0, 161)
    found = pdmp.estimate(pre, post, x, y, Bandwidth(0.3, 0.1, 0.3, 0.1), method="window")
    assert found.n_jumps == 12_265
    ridge = np.asarray(y)[np.argmax(found.q, axis=1)]
    np.testing.assert_allclose(ridge, np.asarray(x) / 2, atol=0.1)
