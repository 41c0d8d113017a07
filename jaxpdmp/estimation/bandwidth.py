"""The two shrinking sequences of bandwidths."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, cast, check_positive
from jaxpdmp.base.pytree import pytree
from jaxpdmp.jaxtools.chunks import array_module


@pytree
class Bandwidth:
    """The bandwidths of the recursive estimator, which shrink from one jump to the next.

    Jump j is smoothed over vⱼ = v1 j^−alpha in p̂, and over wⱼ = w1 j^−beta in ĥ.

    Attributes:
        v1, w1: the first half-widths, each a number or with an entry an axis.
        alpha, beta: the exponents at which they shrink.
        w1_post: the first half-width along `post`. By default it is `w1`, as in the paper.

    Example:
        >>> import jaxpdmp as pdmp
        >>> pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1).scaled(2).w1
        0.2
    """

    v1: Any
    alpha: Any
    w1: Any
    beta: Any
    w1_post: Any = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, list | tuple):
                object.__setattr__(self, name, as_array(name, value))
        _check_values(self)

    def scaled(self, factor: ArrayLike) -> "Bandwidth":
        """Return the same sequences, `factor` times as wide."""
        widths = {name: getattr(self, name) * factor for name in _widths(self)}
        return dataclasses.replace(self, **widths)


def _widths(bandwidth: Bandwidth) -> list[str]:
    return ["v1", "w1"] + ([] if bandwidth.w1_post is None else ["w1_post"])


def _check_values(bandwidth: Bandwidth) -> None:
    for name in _widths(bandwidth):
        check_positive(f"the bandwidth {name}", getattr(bandwidth, name))
    for name in ("alpha", "beta"):
        check_positive(f"the bandwidth's exponent {name}", getattr(bandwidth, name), or_zero=True)


def per_axis(bandwidth: Bandwidth, dim: int, dtype: np.dtype) -> Bandwidth:
    """Check a bandwidth, and return it with its three widths as arrays of shape (dim,)."""
    if not isinstance(bandwidth, Bandwidth):
        raise TypeError(f"expected a Bandwidth(v1, alpha, w1, beta); got {bandwidth!r}")
    lib = array_module(bandwidth)
    arrays = jax.tree.map(lambda value: cast(lib.asarray(value), dtype), bandwidth)
    fields = dict(vars(arrays))
    if fields["w1_post"] is None:
        fields["w1_post"] = fields["w1"]
    for name, value in fields.items():
        shape = () if name in ("alpha", "beta") else (dim,)
        if value.shape not in ((), shape):
            wanted = f"a number or have shape {shape}, an entry an axis" if shape else "a number"
            raise ValueError(f"the bandwidth's {name} must be {wanted}; got shape {value.shape}")
        fields[name] = lib.broadcast_to(value, shape)
    return Bandwidth(**fields)


def is_valid(bandwidth: Bandwidth) -> Array:
    """Tell at run time what `Bandwidth` cannot check of traced values."""
    widths = jnp.stack([bandwidth.v1, bandwidth.w1, bandwidth.w1_post])
    return (
        ((widths > 0) & (widths < jnp.inf)).all() & (bandwidth.alpha >= 0) & (bandwidth.beta >= 0)
    )
