import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Bandwidth
from jaxpdmp.stats.binning import fold_of
from tests import reference
from tests.reference import PAPER, approx, halving


def literal_loss(bandwidth, pre, post):
    """Hold out each fifth in turn, with the real kernel and every jump's own bandwidth."""
    y, total = np.linspace(-1, 2.5, 351), 0
    for held in np.array_split(np.arange(len(pre)), 5):
        rest = np.delete(np.arange(len(pre)), held)
        q = reference.estimate(pre[rest], post[rest], pre[held], y, bandwidth, index=rest + 1)[0]
        for row, landed in zip(np.nan_to_num(q), post[held], strict=True):
            total += np.trapezoid(row**2, y) - 2 * np.interp(landed, y, row)
    return total / len(pre)


@pytest.mark.parametrize(
    "bandwidth", [Bandwidth(0.15, 0.1, 0.15, 0.1), Bandwidth(0.7, 0.125, 0.4, 0.05)]
)
@pytest.mark.slow
def test_loss_tends_to_that_of_the_real_kernel(x64, bandwidth):
    data = halving(1000)
    exact = literal_loss(bandwidth, *data)
    rough, fine = (
        abs(pdmp.surrogate_loss(bandwidth, *data, smoothing=s) / exact - 1) for s in (4.0, 1e-3)
    )
    assert fine < 0.01 < rough


def test_gradients_match_differences(x64):
    pre, post = halving(1000)
    values, direction = np.array([0.3, 0.125, 0.2, 0.1]), np.random.default_rng(0).normal(size=1000)

    @jax.jit
    def loss(v, a, b):
        return pdmp.surrogate_loss(Bandwidth(*v), pre + a * direction, post + b * direction)

    by_bandwidth, *by_data = jax.grad(loss, (0, 1, 2))(values, 0.0, 0.0)
    for found, step in zip([*by_bandwidth, *by_data], 1e-8 * np.eye(6), strict=True):
        change = loss(values + step[:4], *step[4:]) - loss(values - step[:4], *-step[4:])
        assert found == approx(change / 2e-8, rel=1e-3, abs=1e-6)


@pytest.mark.slow_but_in_ci
def test_gradients_are_finite_and_point_outwards_where_windows_are_empty():
    pre, post = halving(1000)
    pre, post[0] = pre + 20 * (pre > 1.5), 1e9
    widths = np.array([1e-4, 1e-2, 1e3])
    slopes = jax.vmap(
        jax.grad(lambda w: pdmp.surrogate_loss(Bandwidth(w, 0.1, w, 0.1), pre, post))
    )(widths)
    assert np.isfinite(slopes).all()
    assert (slopes[:2] < 0).all()


def test_atoms_stay_out_of_the_loss(x64):
    pre, post = halving(1000)
    atom = np.arange(1000) % 7 == 0
    pre[atom] = 2.5
    moved = np.where(atom, post.mean() + (post - post.mean()) / 2, post)
    assert pdmp.surrogate_loss(PAPER, pre, post) == approx(
        pdmp.surrogate_loss(PAPER, pre, moved), rel=1e-9
    )


@pytest.mark.parametrize("n_mothers", [11, 13, 24])
def test_sisters_stay_in_one_fold(n_mothers):
    pre = np.repeat(np.arange(n_mothers, dtype=np.float32), 2)[:, None]
    folds = np.asarray(fold_of(pre, np.ones(len(pre), bool), 5))
    assert (folds[::2] == folds[1::2]).all()
    assert np.ptp(np.bincount(folds, minlength=5)) <= 2


@pytest.mark.parametrize("digits", [2, 4, 16])
def test_repeated_rows_are_no_narrow_ridge(digits):
    pre, post = (np.repeat(states.round(digits), 3) for states in halving(1000))
    assert pdmp.surrogate_loss(PAPER, pre, post) == pdmp.surrogate_loss(
        PAPER, pre, post, resolution=200
    )


@pytest.mark.parametrize(
    "ridge", [lambda x: x / 2, lambda x: np.sin(2 * x) / 3, lambda x: x / np.resize([2, 4], len(x))]
)
def test_the_lattice_follows_a_narrow_ridge_or_the_loss_is_nan(ridge):
    rng = np.random.default_rng(0)
    pre, width = rng.uniform(0.3, 3, 2000), pdmp.Bandwidth(0.02, 0.1, 0.02, 0.1)
    pairs = pre, ridge(pre) + rng.uniform(-0.01, 0.01, 2000)
    fine, coarse = (pdmp.surrogate_loss(width, *pairs, resolution=n) for n in (1200, 200))
    assert abs(pdmp.surrogate_loss(width, *pairs) / fine - 1) < 0.04 < abs(coarse / fine - 1)
    assert np.isnan(jax.jit(pdmp.surrogate_loss)(width, *pairs))
    assert np.isfinite(jax.jit(pdmp.surrogate_loss)(width.scaled(10), *pairs))
