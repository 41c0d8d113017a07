"""Random draws given a state: where a jump lands, or how long the process waits."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import float_type
from jaxpdmp.base.pytree import pytree
from jaxpdmp.jaxtools.derivatives import value_and_slope
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.simulation.model.noise import Noise, draw, uniform

# A user's functions. Their last argument is the model's `params`, which may be any pytree.
OfState = Callable[[Array, Any], Array]
OfTwoArrays = Callable[[Array, Array, Any], Array]


def one_number(value: ArrayLike) -> Array:
    """Check what a law's density or cdf returned, which would otherwise broadcast in a mixture."""
    if jnp.size(value) != 1:
        raise ValueError(
            f"a law's density and cdf must return one number; got shape {jnp.shape(value)}"
        )
    return jnp.reshape(value, ())


def log_of(value: Array) -> Array:
    """Return the logarithm of a density or a rate, with a gradient that is no NaN at zero."""
    with assume_continuous():
        return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1, value)))


def log_sum(logs: Array) -> Array:
    """Return the logarithm of a sum of such values."""
    top = jnp.nan_to_num(jax.lax.stop_gradient(logs.max()), neginf=0)
    return top + log_of(jnp.exp(logs - top).sum())


def choice_log_probability(probabilities: Array, chosen: Array | int) -> Array:
    """Return the log-probability of a choice, and the sum of the probabilities that are zero.

    If that sum has a derivative, the score of the choice misses what no path has ever chosen.
    """
    with assume_continuous():
        unseen = jnp.where(probabilities == 0, probabilities, 0).sum()
    return jnp.stack([log_of(probabilities[chosen]) - log_of(probabilities.sum()), unseen])


class Sampler:
    """A law whose noise is drawn apart from its use, a block at a time, which is far faster.

    `density(x, y, params)` and `cdf(x, y, params)` are functions of one pair, or None if unknown.
    """

    density: Any = None
    cdf: Any = None
    log_density: Any = None
    log_survival: Any = None
    _is_learned = False

    @property
    def _knows_density(self) -> bool:
        return self._is_learned or self.log_density is not None or self.density is not None

    def _log_density(self, x: Array, y: Array, params: object, forced: ArrayLike) -> Array:
        if self.log_density is not None:
            return self.log_density(x, y, params)
        return log_of(self.density(x, y, params))

    def _outline(self, x: Array, y: Array, params: object) -> list[Array]:
        """Return values that have a step in a parameter wherever the density may have one."""
        return []

    def _choice_log_probability(self, noise: Array, x: Array, params: object) -> Array:
        """Return the `choice_log_probability` of the choices that `_draw` makes."""
        return jnp.zeros(2, float_type(x))

    def _noise(self, key: Array, n: int, like: Any) -> Any:
        """Return the noise for n draws of the shape and type of `like`."""
        return uniform(key, n, like)

    def _parts(self) -> list["Sampler"]:
        """Return the laws that this one mixes, or itself."""
        return [self]

    def _family(self) -> Any:
        """Return a value that is equal for laws whose `_noise` is the same."""
        return type(self) if type(self)._noise is Sampler._noise else id(self)

    def _apply(self, noise: Any, x: Array, params: object) -> Array:
        """Turn the noise of one draw into its value at state x."""
        raise NotImplementedError

    def _draw(
        self, noise: Array, x: Array, params: object, forced: ArrayLike
    ) -> tuple[Array, ArrayLike]:
        """Return the value, and how far beyond its data a learned jump went, for `excursion`."""
        return self._apply(noise, x, params), 0.0

    def _distance_from_data(self, x: Array, time: Array) -> Array | float:
        """Return the same for a learned wait that has lasted so long."""
        return 0.0

    def _boundary(self) -> OfState | None:
        """Return the boundary that a learned law saw in its data, if any."""
        return None


@pytree
class Law(Sampler):
    """A law of one's own, for a PDMP's `jump` or `dwell`. Give `transform` or `sample`.

    Args:
        transform: `(noise, x, params) -> value`, the noise having the value's shape. This is the
            fast form, since noise can be drawn for many jumps at once.
        noise: `(key, shape, dtype) -> array`, such as `jax.random.normal`; by default uniform.
        sample: `(key, x, params) -> value`.
        density, cdf: `(x, value, params) -> number`. They are optional, and serve
            `PDMP.density`, `exact_laws` and `log_likelihood`.
        log_density, log_survival: the logarithms of the density and of 1 − cdf. `log_likelihood`
            prefers them, since they do not underflow in a far tail.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> halving = pdmp.Law(lambda z, x, params: x / 2 + 0.1 * z, noise=jax.random.normal)
    """

    transform: Callable[[Array, Array, Any], Array] | None = None
    noise: Noise | None = None
    sample: Callable[[Array, Array, Any], Array] | None = None
    density: Callable[[Array, Array, Any], Array] | None = None
    cdf: Callable[[Array, Array, Any], Array] | None = None
    log_density: Callable[[Array, Array, Any], Array] | None = None
    log_survival: Callable[[Array, Array, Any], Array] | None = None

    def __post_init__(self) -> None:
        if (self.transform is None) == (self.sample is None) or (self.sample and self.noise):
            raise ValueError("a Law needs either transform=, with its noise=, or sample=")

    def _noise(self, key: Array, n: int, like: object) -> Any:
        if self.sample is not None:
            return jax.random.split(key, n)
        return draw(self.noise or jax.random.uniform, key, n, like)

    def _outline(self, x: Array, y: Array, params: object) -> list[Array]:
        if self._knows_density:
            return [self._log_density(x, y, params, False)]
        if (integral := self.log_survival or self.cdf) is None:
            return []
        return [value_and_slope(lambda at: integral(x, at, params), y)[1]]

    def _family(self) -> Hashable:
        return self.sample is None, id(self.noise)

    def _apply(self, noise: ArrayLike, x: Array, params: object) -> Array:
        function: Any = self.transform if self.sample is None else self.sample
        return function(noise, x, params)


def as_sampler(name: str, law: object) -> Sampler:
    """Accept a ready-made law, a `Law`, a fit, or a plain function of (key, x, params)."""
    if isinstance(law, Sampler):
        return law
    if hasattr(law, "_sampler"):
        return law._sampler(name)
    if callable(law):
        return Law(sample=law)
    raise TypeError(f"{name} must be a function of (key, x, params), a Law or a fit; got {law!r}")
