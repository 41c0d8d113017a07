"""Run a function of one entry over a batch, as a kernel and by XLA."""

import jax
import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.native.call import kernel_call


def by_kernel(function, *args, in_axes=0):
    with pdmp.use_backend("native"):
        one = lambda *args: kernel_call(lambda _: function(*args))  # noqa: E731
        return jax.device_get(jax.jit(jax.vmap(one, in_axes))(*args))


def by_xla(function, *args, in_axes=0):
    return jax.device_get(jax.jit(jax.vmap(function, in_axes))(*args))


def assert_agree(function, *args, ulps=0, in_axes=0):
    """Integers must be equal, and reals within so many ulps, with the same NaNs and infinities."""
    found, expected = (run(function, *args, in_axes=in_axes) for run in (by_kernel, by_xla))
    for (name, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert (a.shape, a.dtype) == (b.shape, b.dtype), name
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b, err_msg=str(name))
        else:  # XLA keeps subnormal numbers on a GPU
            about = np.finfo(a.dtype)
            np.testing.assert_allclose(a, b, ulps * about.eps, 2 * about.tiny, err_msg=str(name))


def special_values(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        least, most, bits = np.iinfo(dtype).min, np.iinfo(dtype).max, 8 * dtype.itemsize
        values = [least, least + 1, -7, -1, 0, 1, 2, 3, bits - 1, bits, bits + 1, most - 1, most]
        return np.array([value for value in values if value >= least], dtype)
    about = np.finfo(dtype)
    sizes = [0, 4 * about.tiny, about.eps, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 127.5, 128, 256, 2**23 + 1]
    sizes += [2.0**31, 2.0**32, 2.0**63, 2.0**64, about.max / 8, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def pairs(values):
    return [a.ravel() for a in np.meshgrid(values, values)]
