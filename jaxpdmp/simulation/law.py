"""Random draws given a state: where a jump lands, or how long the process waits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.pytree import pytree


def uniform(key: Array, n: int, like: Any) -> Array:
    """Return n draws of the shape and type of `like`, strictly between 0 and 1."""
    return jax.random.uniform(key, (n, *like.shape), like.dtype) + jnp.finfo(like.dtype).eps / 2


class Sampler:
    """A law whose noise is drawn apart from its use, a block at a time, which is far faster.

    `density(x, y, params)` and `cdf(x, y, params)` are functions of one pair, or None if unknown.
    """

    density: Any = None
    cdf: Any = None
    is_learned = False

    def noise(self, key: Array, n: int, like: Any) -> Any:
        """Return the noise for n draws of the shape and type of `like`."""
        return uniform(key, n, like)

    def apply(self, noise: Any, x: Array, params: Any) -> Array:
        """Turn the noise of one draw into its value at state x."""
        raise NotImplementedError

    def draw(self, noise: Any, x: Array, params: Any, forced: Any) -> tuple[Array, Any]:
        """Return the value, and whether a learned law had to go beyond its data for it."""
        return self.apply(noise, x, params), False

    def boundary(self) -> Callable[[Array, Any], Array] | None:
        """Return the boundary that a learned law saw in its data, if any."""
        return None


@pytree
class Law(Sampler):
    """A law of one's own, for a PDMP's `jump` or `dwell`. Give `quantile` or `sample`.

    Args:
        quantile: `(u, x, params) -> value`, with u uniform on (0, 1) and of the value's shape.
            This is the fast form.
        sample: `(key, x, params) -> value`.
        density, cdf: `(x, value, params) -> number`. They are optional, and serve
            `PDMP.density` and `exact_laws`.

    >>> exponential_wait = Law(quantile=lambda u, x, params: -jnp.log1p(-u))
    """

    quantile: Callable[[Array, Array, Any], Array] | None = None
    sample: Callable[[Array, Array, Any], Array] | None = None
    density: Callable[[Array, Array, Any], Array] | None = None
    cdf: Callable[[Array, Array, Any], Array] | None = None

    def __post_init__(self) -> None:
        if (self.quantile is None) == (self.sample is None):
            raise ValueError("a Law needs exactly one of quantile= and sample=")

    def noise(self, key: Array, n: int, like: Any) -> Any:
        return uniform(key, n, like) if self.sample is None else jax.random.split(key, n)

    def apply(self, noise: Any, x: Array, params: Any) -> Array:
        function: Any = self.quantile if self.sample is None else self.sample
        return function(noise, x, params)


def as_sampler(name: str, law: Any) -> Sampler:
    """Accept a ready-made law, a `Law`, a fit, or a plain function of (key, x, params)."""
    if isinstance(law, Sampler):
        return law
    if hasattr(law, "_sampler"):
        return law._sampler(name)
    if callable(law):
        return Law(sample=law)
    raise TypeError(f"{name} must be a function of (key, x, params), a Law or a fit; got {law!r}")
