"""The table's sums, against slow and obvious ones."""

import jax
import numpy as np
from scipy import integrate

import jaxpdmp as pdmp
from jaxpdmp.density.univariate import binned_density, kernel_correction
from jaxpdmp.density.univariate.fisher_scoring import (
    VaryingCoefficientModel,
    fit_varying_coefficients,
)
from jaxpdmp.density.univariate.standardization import CELLS, COLUMNS, ROWS
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.stats.shrinkage import make_prior
from tests.reference import KERNELS, approx, halving

RNG = np.random.default_rng(0)
AT = RNG.uniform(0, ROWS - 1, 600), np.clip(RNG.normal(190, 40, 600), 0, COLUMNS - 1)
COUNTS = binned_density.count(
    *np.float32(AT), np.ones(600, np.float32), np.zeros(2, np.float32), None
).cells
WIDTHS = np.array([15, 30], np.float32)


def weights(nodes, axis):
    return KERNELS["epanechnikov"]((nodes[:, None] - AT[axis][None]) / WIDTHS[axis])


def test_pairs_are_shared_among_the_nodes_or_counted_beyond_the_ends():
    places = np.array([-3, -0.5, 10.25, COLUMNS + 1], np.float32)
    found = binned_density.count(
        np.full(4, 2.5, np.float32), places, np.ones(4, np.float32), np.array([1, 0]), None
    )
    np.testing.assert_allclose(found.cells[2:4, [0, 10, 11]], [[0.5, 0.375, 0.125]] * 2)
    assert (found.cells.sum(), *found.n_beyond, *found.excess) == (2, 1, 1, 3, 2)


def test_local_sums_are_kernel_sums_over_the_pairs():
    flat = np.tile(CELLS / CELLS.sum(), (ROWS, 1)).astype(np.float32)
    found = kernel_correction.local_sums(COUNTS, flat, pdmp.kernels.epanechnikov, WIDTHS)
    across, along = weights(np.arange(ROWS), 0), weights(np.arange(COLUMNS), 1)
    np.testing.assert_allclose(found.observed, across @ along.T, atol=0.005 * found.observed.max())
    np.testing.assert_allclose(found.expected[:, 190], across.sum(1) * 30 / CELLS.sum(), rtol=0.01)
    n_effective = kernel_correction.effective_pairs(COUNTS, pdmp.kernels.epanechnikov, WIDTHS)
    np.testing.assert_allclose(n_effective, across.sum(1) ** 2 / (across**2).sum(1), rtol=0.01)


def test_the_loss_leaves_out_each_pair():
    across, along = weights(AT[0], 0), weights(AT[1], 1) / WIDTHS[1]
    np.fill_diagonal(across, 0)
    across /= across.sum(axis=1, keepdims=True)
    squares = ((across @ weights(np.arange(COLUMNS), 1).T / WIDTHS[1]) ** 2).sum(axis=1)
    expected = np.mean(squares - 2 * (across * along).sum(axis=1))
    loss = kernel_correction.leave_one_out_loss(COUNTS, pdmp.kernels.epanechnikov, WIDTHS)
    assert loss == approx(expected, rel=0.005)


def test_a_table_is_one_law_in_its_tails_too():
    (column,) = pdmp.fit(*halving())._jump.interior.columns
    law = jax.tree.map(lambda a: a[0], column.laws.table)
    law = law._replace(tail_lengths=law.tail_lengths.at[0].multiply(2))
    places = np.linspace(-600, 800, 140_001, dtype=np.float32)
    density, cdf = (
        np.asarray(jax.vmap(read, (None, 0))(np.float32(7.3), places), float)
        for read in (law.log_density, law.cdf)
    )
    below = integrate.cumulative_trapezoid(np.exp(density), dx=0.01, initial=0)
    np.testing.assert_allclose(below, cdf, atol=2e-6)
    levels = np.array([1e-6, 1e-3, 0.4, 1 - 1e-5], np.float32)
    found = jax.vmap(law.quantile, (None, 0))(np.float32(7.3), levels)
    np.testing.assert_allclose(np.interp(found, places, cdf), levels, rtol=1e-3)


def test_a_law_with_hard_edges_is_one_law_across_them():
    pre, rng = halving()[0], np.random.default_rng(1)
    fit, y = pdmp.fit(pre, pre + rng.random(len(pre))), np.linspace(1.4, 2.6, 12_001)
    density, cdf = (np.asarray(read(1.5, y), float) for read in (fit.density, fit.cdf))
    np.testing.assert_allclose(
        integrate.cumulative_trapezoid(density, y, initial=0), cdf, atol=5e-5
    )
    levels = np.array([1e-4, 1e-3, 0.5, 1 - 1e-3])
    np.testing.assert_allclose(np.interp(fit.quantile(1.5, levels), y, cdf), levels, atol=1e-5)
    assert density[np.abs(y - 2) > 0.51].max() < 0.01 < 0.9 < density[np.abs(y - 2) < 0.49].min()


def test_a_parametric_start_is_a_law_even_if_its_log_weights_are_huge():
    """A mixture's far parts make them so, and rounding would then pass for likelihood."""
    z = np.linspace(-3, 3, 61, dtype=np.float32)
    counts = np.tile(np.round(400 * np.exp(-((z - 0.3) ** 2) / 2)), (4, 1))
    family = VaryingCoefficientModel(
        lambda means: means * z[None] - z[None] ** 2 / 2 - 1e5,
        lambda means: np.broadcast_to(z, (len(means), 1, len(z))),
        np.ones((4, 1), np.float32),
        make_prior(np.zeros(1), np.ones(1), np.ones(1, bool)),
    )
    found = numpy_or_jit(lambda counts: fit_varying_coefficients(family, counts, 0 * z[:1]))(counts)
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1, rtol=1e-5)
    assert found.log_likelihood < np.sum(counts * np.log(counts / counts[0].sum()))
