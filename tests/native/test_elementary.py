"""Elementary functions, in ulps of NumPy's in a wider type, over their whole range."""

import jax.numpy as jnp
import numpy as np
import pytest

from tests.native.backends import by_kernel, pairs, special_values

pytestmark = pytest.mark.usefixtures("x64")

N = 200_000
MAX_ULPS = {
    **{"exp": 1.5, "expm1": 2.5, "log": 1.5, "log1p": 2, "tanh": 3, "cbrt": 1.5},
    **{"sin": 2.5, "cos": 2.5, "tan": 4},
}


def spread(dtype, seed=0):
    """Numbers of every exponent, of moderate size, near one, and near multiples of π/2."""
    rng, about = np.random.default_rng(seed), np.finfo(dtype)
    everywhere = 2.0 ** rng.uniform(about.minexp + 2, about.maxexp - 0.01, N)
    near_one = 1 + rng.normal(size=N) * 2.0 ** rng.uniform(-about.nmant, 0, N)
    turns = np.pi / 2 * np.round(2.0 ** rng.uniform(0, 45, N))
    sizes = np.concatenate([everywhere, 2.0 ** rng.uniform(-8, 10, N), near_one, turns])
    return rng.permutation(sizes * rng.choice([-1, 1], len(sizes))).astype(dtype)


def ulps(name, *args, function=None):
    """Return the errors, after checking that NaNs, infinities and the signs of zeros agree."""
    about = np.finfo(args[0].dtype)
    if np.finfo(np.longdouble).nmant <= about.nmant:
        pytest.skip("NumPy has no wider type here")
    found = by_kernel(function or getattr(jnp, name), *args)
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(*(a.astype(np.longdouble) for a in args))
        rounded = exact.astype(about.dtype)
        is_plain = np.isfinite(rounded) & (abs(exact) > 2 * about.tiny)
    np.testing.assert_allclose(found[~is_plain], rounded[~is_plain], 0, 2 * about.tiny)
    np.testing.assert_array_equal(np.signbit(found[exact == 0]), np.signbit(exact[exact == 0]))
    return abs(found[is_plain] - exact[is_plain]) / np.spacing(abs(rounded[is_plain]))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", MAX_ULPS)
def test_a_function_of_one_number(name, dtype):
    assert ulps(name, np.append(spread(dtype), special_values(dtype))).max() <= MAX_ULPS[name]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_functions_of_two(dtype):
    a, b = map(np.append, (spread(dtype), spread(dtype, 1)), pairs(special_values(dtype)))
    assert ulps("arctan2", a, b).max() <= 3
    assert ulps("fmod", a, b).max() == 0
    b[b == -(2.0**63)] /= 2  # at which the C library's wide power of infinity is wrong
    # Beside a huge exponent, what is left of the logarithm's error shows.
    assert ulps("power", a, b).max() <= (4 if dtype == "float32" else 12)
    assert ulps("power", a, np.round(np.clip(b, -9, 9))).max() <= 2
    assert ulps("power", abs(a), np.clip(b, -10, 10)).max() <= 2


def test_a_sloppy_function_would_be_noticed():
    x = np.linspace(1, 2, 1000, dtype="float32")
    assert ulps("exp", x, function=lambda x: jnp.exp(x) * (1 + 4e-7)).max() > MAX_ULPS["exp"]
