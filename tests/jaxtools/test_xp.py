"""NumPy and JAX give the same frame from the same source."""

import warnings

import jax
import numpy as np
import pytest

from jaxpdmp.density.univariate.column_fitting import _preprocess
from jaxpdmp.jaxtools import xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from tests.reference import assert_same

RNG = np.random.default_rng(0)
X = RNG.uniform(1, 3, (1500, 2))
LAWS = {
    "an edge, a break and rounding": (
        X[:, :1],
        np.round(X[:, 0] % 2 + RNG.exponential(0.2, 1500), 3),
    ),
    "decades": (np.exp(3 * X[:, :1]), np.exp(3 * X[:, 0] + RNG.normal(0, 0.2, 1500))),
    "two columns": (X, X.prod(axis=1) + X[:, 1] * RNG.normal(0, 0.2, 1500)),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow_but_in_ci
def test_a_standardization_is_the_same_compiled_or_not(x64, name):
    sample = *LAWS[name], np.arange(1500) % 7 > 0, np.int32(5000)
    ours, compiled = _preprocess(*sample), jax.jit(_preprocess)(*sample)
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(ours))
    assert_same(ours, compiled, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("size", [3, 130])
def test_the_inverse_root_of_a_matrix_or_nan(x64, size):
    factor = np.tril(RNG.normal(0, 0.1, (size, size))) + 2 * np.eye(size)
    root = numpy_or_jit(lambda matrix: xp.inverse_cholesky(matrix))
    np.testing.assert_allclose(root(factor @ factor.T), np.linalg.inv(factor), atol=1e-12)
    assert np.isnan(root(-np.eye(size))).all()
    with jax.set_mesh(jax.make_mesh((3,), ("i",))):
        good, bad = jax.vmap(root)(np.stack([factor @ factor.T, -np.eye(size)]))
    np.testing.assert_allclose(good, np.linalg.inv(factor), atol=1e-12)
    assert np.isnan(np.diag(bad)).all()


@pytest.mark.parametrize("is_used", [[1, 1, 1], [0, 1, 0, 0, 1], [0, 0]])
def test_columns_of_zeros_are_left_out_and_put_back(is_used):
    def squeezed(matrix):
        kept, places = xp.nonzero_columns(matrix)
        return matrix[:, kept], matrix[:, kept][:, places]

    matrix = np.float32(X[:4, :1] * np.arange(1, len(is_used) + 1) * is_used)
    narrow, restored = numpy_or_jit(squeezed)(matrix)
    assert narrow.shape[1] == sum(is_used) + (0 in is_used)
    np.testing.assert_array_equal(restored, matrix)
    np.testing.assert_array_equal(jax.jit(squeezed)(matrix)[1], matrix)


def test_the_first_of_the_best_attempts_is_kept():
    def best(losses):
        # Outside NumPy's `errstate`, this logarithm of zero would warn.
        return xp.best_of(lambda i: (i, xp.log(xp.asarray(losses)[i])), len(losses))

    losses = np.float32([3, 1, 0, 2, 0])
    with warnings.catch_warnings(action="error"):
        assert numpy_or_jit(best)(losses) == jax.jit(best)(losses) == (2, -np.inf)


def test_an_error_leaves_later_code_to_jax():
    with pytest.raises(IndexError):
        numpy_or_jit(lambda values: values[5])(np.zeros(2))
    assert isinstance(xp.zeros(1), jax.Array)
