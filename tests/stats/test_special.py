import jax
import numpy as np
import pytest
import scipy.special

from jaxpdmp.stats import special

RANDOM = np.random.default_rng(0)
SMALL, NEAR_ONE = 10 ** RANDOM.uniform(-100, 0, 5000), 1 - 10 ** RANDOM.uniform(-15.9, 0, 5000)
WITHIN_ONE = np.concatenate([RANDOM.uniform(-1, 1, 20_000), SMALL, NEAR_ONE, -NEAR_ONE])
CASES = [
    (special.central_erf, scipy.special.erf, WITHIN_ONE),
    (special.central_erf_inv, scipy.special.erfinv, scipy.special.erf(WITHIN_ONE)),
]


@pytest.mark.parametrize(("ours", "exact", "x"), CASES)
def test_float64_is_right_to_a_few_ulps(x64, ours, exact, x):
    np.testing.assert_allclose(jax.jit(ours)(x), exact(x), rtol=16 * np.finfo(float).eps)


@pytest.mark.parametrize(("ours", "exact"), [case[:2] for case in CASES])
def test_two_derivatives(x64, ours, exact):
    x, h = np.float64(0.4), 1e-4
    slope, bend = jax.grad(ours), jax.grad(jax.grad(ours))
    np.testing.assert_allclose(slope(x), (exact(x + h) - exact(x - h)) / (2 * h), 1e-6)
    np.testing.assert_allclose(bend(x), (exact(x + h) - 2 * exact(x) + exact(x - h)) / h**2, 1e-5)
