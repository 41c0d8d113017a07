import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpdmp as pdmp
from tests.reference import KEY, PAPER, N, approx, halving

DATA = halving()


def last_widths(bandwidth):
    return np.array([bandwidth.v1 * N**-bandwidth.alpha, bandwidth.w1 * N**-bandwidth.beta])


@pytest.fixture(scope="module")
def plain():
    return pdmp.select_bandwidth(*DATA)


def test_selection_is_a_minimum(plain):
    assert plain.converged
    assert plain.loss == plain.history.min() < plain.history[0]
    losses = [pdmp.surrogate_loss(plain.bandwidth.scaled(f), *DATA) for f in (1, 0.8, 1.25)]
    assert losses[0] == approx(plain.loss, rel=1e-4)
    assert losses[0] < min(losses[1:])


def test_the_cells_atom_does_not_collapse_the_bandwidth():
    model, x, y = pdmp.models.cell_growth(), np.linspace(0.3, 2, 30), np.linspace(0, 1.6, 401)
    path = pdmp.simulate(KEY, model, 1.0, N)
    chosen = pdmp.select_bandwidth(path.pre, path.post).bandwidth

    def error(bandwidth):
        return np.mean(
            (pdmp.estimate(path.pre, path.post, x, y, bandwidth).q - model.density(x, y)) ** 2
        )

    assert error(chosen) < 1.1 * error(PAPER) < error(chosen.scaled(0.3))


def test_rounded_data_keep_the_bandwidth_above_their_step():
    rounded = (np.round(z / 0.1) * 0.1 for z in DATA)
    assert (last_widths(pdmp.select_bandwidth(*rounded).bandwidth) >= 0.0999).all()


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 300)])
def test_units_and_offsets_do_not_matter(plain, scale, offset):
    found = pdmp.select_bandwidth(*(z * scale + offset for z in DATA)).bandwidth
    np.testing.assert_allclose(last_widths(found) / scale, last_widths(plain.bandwidth), rtol=0.02)


def test_wild_outliers_do_not_matter(plain):
    pre, post = (z.copy() for z in DATA)
    pre[:5], post[3:9] = 1e7, -1e9
    found = pdmp.select_bandwidth(pre, post).bandwidth
    np.testing.assert_allclose(last_widths(found), last_widths(plain.bandwidth), rtol=0.05)


@pytest.mark.slow
def test_lbfgs_finds_the_same_minimum(plain):
    found = pdmp.select_bandwidth(*DATA, optimizer=optax.lbfgs(), n_steps=12)
    assert found.converged
    assert found.loss == approx(plain.loss, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.sgd(2.0, 0.5), optax.rmsprop(0.05)])
def test_other_optimisers_find_it_too(plain, optimizer):
    found = pdmp.select_bandwidth(*DATA, optimizer=optimizer, n_steps=100)
    assert found.loss == approx(plain.loss, rel=1e-3)


@pytest.mark.slow
def test_a_wild_optimiser_stays_in_bounds_and_admits_it():
    options = {"optimizer": optax.sgd(1e9), "n_steps": 4, "resolution": 32}
    found = pdmp.select_bandwidth(*DATA, sizes=[500, N], **options)
    assert np.isfinite(found.history).all()
    assert pdmp.check_conditions(found.bandwidth).consistent
    assert not found.converged


@pytest.mark.slow
def test_exponents_are_learned_from_several_sizes_with_widths_held():
    found = pdmp.select_bandwidth(
        *DATA, fixed={"v1": 1.0, "w1": 0.2}, sizes=[250, 1000, N], resolution=100
    )
    assert (found.bandwidth.v1, found.bandwidth.w1) == (1.0, approx(0.2))
    assert found.bandwidth.alpha > 0.2  # so wide a start must shrink faster than by default
    assert pdmp.check_conditions(found.bandwidth).consistent


@pytest.mark.slow
def test_vmap_tunes_replicates_and_marks_the_hopeless(plain):
    pre, post = DATA
    found = jax.vmap(pdmp.select_bandwidth)(np.stack([pre, pre]), np.stack([post, pre / 2]))
    assert found.converged.tolist() == [True, False]
    np.testing.assert_allclose(found.bandwidth.w1, [plain.bandwidth.w1, np.nan], rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"gamma": 1}}, "fixed can hold"),
        ({"fixed": {"v1": 1, "w1": 1}}, "nothing to select"),
        ({"sizes": [100]}, "two or more"),
        ({"smoothing": 0}, "smoothing must be positive"),
        ({"resolution": 10**6}, "too large for memory"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pdmp.select_bandwidth(*DATA, **options)


@pytest.mark.parametrize("unit", [1e-21, 1e19])
def test_extreme_units_give_the_same_bandwidth(unit):
    pre, post = halving()
    plain, scaled = (pdmp.select_bandwidth(s * pre, s * post) for s in (1, unit))
    np.testing.assert_allclose(scaled.bandwidth.w1 / unit, plain.bandwidth.w1, rtol=0.01)
    np.testing.assert_allclose(scaled.loss * unit, plain.loss, rtol=1e-3)
    assert scaled.converged


@pytest.mark.parametrize("select", [pdmp.select_bandwidth, jax.jit(pdmp.select_bandwidth)])
def test_sorted_and_repeated_rows_get_about_the_bandwidth_of_the_plain_ones(select):
    pre, post = halving()

    def width(*pairs):
        chosen = select(*pairs).bandwidth
        return (chosen.w1 * chosen.w1_post) ** 0.5

    plain = width(pre, post)
    rng = np.random.default_rng(0)
    twins = rng.permutation(np.arange(len(pre)) // 2)  # half the data: wider by 2^(1/6)
    for rows in np.argsort(pre), np.argsort(-post), twins, rng.integers(len(pre), size=len(pre)):
        assert 0.8 < width(pre[rows], post[rows]) / plain < 1.45
    assert select(pre.round(1), post.round(1)).converged


def widths(scale, pre, post, **options):
    """`scale` widens the noise of a division."""
    chosen = pdmp.select_bandwidth(
        pre, pre / 2 + scale * (post - pre / 2), resolution=48, **options
    )
    return jnp.stack([chosen.bandwidth.v1, chosen.bandwidth.w1, chosen.loss])


@pytest.mark.slow_but_in_ci
def test_the_gradient_of_a_selection_follows_the_units():
    path = pdmp.simulate(jax.random.key(0), pdmp.models.cell_growth(), 1.0, 2000)

    def in_units(unit):
        return widths(1.0, unit * path.pre, unit * path.post)

    np.testing.assert_allclose(
        jax.jacrev(in_units)(1.0), in_units(1.0) * np.array([1, 1, -1]), 0.01
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_the_gradient_is_the_slope_of_converged_selections(mode, x64):
    keys, lbfgs = jax.random.split(jax.random.key(0), 2), optax.lbfgs()
    paths = jax.vmap(lambda key: pdmp.simulate(key, pdmp.models.cell_growth(), 1.0, 2000))(keys)

    def slopes(pre, post):
        low, high = (widths(1 + h, pre, post, optimizer=lbfgs, n_steps=30) for h in (-1e-4, 1e-4))
        return mode(widths)(1.0, pre, post), (high - low) / 2e-4

    np.testing.assert_allclose(*jax.vmap(slopes)(paths.pre, paths.post), rtol=0.02)


@pytest.mark.parametrize("spread", [0.05, 30])
def test_the_width_along_post_follows_its_own_scale(spread):
    rng = np.random.default_rng(0)
    pairs = rng.normal(5, 1, 4000), rng.normal(1, spread, 4000)
    chosen = pdmp.select_bandwidth(*pairs).bandwidth
    assert 0.7 < chosen.w1_post / spread < 2.5
    assert 0.7 < chosen.w1 < 10
    assert pdmp.select_bandwidth(*pairs, fixed={"w1": 0.5}).bandwidth.w1_post == 0.5
