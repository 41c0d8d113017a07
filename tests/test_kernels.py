import jax.numpy as jnp
import numpy as np
import pytest

from jaxpdmp import Kernel, kernels
from tests.reference import KERNELS, approx

U = np.linspace(-1.5, 1.5, 30_001)


@pytest.mark.parametrize("name", KERNELS)
def test_builtin_kernels_match_their_formulas(x64, name):
    kernel, values = getattr(kernels, name), KERNELS[name](U)
    np.testing.assert_allclose(kernel(U), values, atol=1e-14)
    np.testing.assert_allclose(kernel.cdf(U), np.cumsum(values) * 1e-4, atol=1e-4)
    assert kernel.tau2 == approx(np.trapezoid(values**2, U), abs=1e-4)
    assert kernel.radius == 1
    levels = jnp.linspace(0.01, 0.99, 9)
    np.testing.assert_allclose(kernel.cdf(kernel.quantile(levels)), levels, atol=1e-12)


@pytest.mark.parametrize("kernel", [*kernels.BY_NAME.values(), Kernel(lambda u: 1 - abs(u))])
def test_smoothed_kernel_has_tails_and_tends_to_the_kernel(x64, kernel):
    gaps = [np.trapezoid(abs(kernel.smoothed(U, s) - kernel(U)), U) for s in (0.2, 1e-4)]
    assert gaps[1] < 1e-3 < gaps[0]
    assert kernel.smoothed(jnp.array(1.4), 0.1) > 0


def test_own_kernel_knows_its_integrals(x64):
    ramp = Kernel(lambda u: (u + 2) / 8, radius=2.0)
    assert ramp.tau2 == approx(1 / 3, rel=1e-6)
    np.testing.assert_allclose(ramp(np.array([-3, 0, 3.0])), [0, 0.25, 0])
    np.testing.assert_allclose(ramp.cdf(np.array([-3, 0, 3.0])), [0, 0.25, 1], atol=1e-6)


def test_bad_kernels_are_refused():
    with pytest.raises(ValueError, match=r"divide this one by 1\.333"):
        Kernel(lambda u: 1 - u**2)
    with pytest.raises(ValueError, match="non-negative"):
        Kernel(lambda u: 0.5 + u)
    with pytest.raises(ValueError, match="one of uniform"):
        kernels.as_kernel("gaussian")
