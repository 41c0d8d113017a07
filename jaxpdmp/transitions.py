"""Ready-made laws for a PDMP's `jump`, each of which knows its density.

Every parameter is a number, an array with an entry an axis, or a function of `(x, params)`. In d
dimensions the axes are independent given x. `density`, `log_density` and `cdf` take one pair of
states, as `(x, y, params)`; `PDMP.density` gives every combination.
"""

from collections.abc import Hashable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import erf, erf_inv, erfc
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_positive
from jaxpdmp.base.pytree import is_concrete, pytree, static
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.simulation.event_detection.problem import ulp
from jaxpdmp.simulation.model.law import (
    OfState,
    Sampler,
    as_sampler,
    choice_log_probability,
    log_of,
    log_sum,
    one_number,
)
from jaxpdmp.simulation.model.noise import TAIL, Uniform, categorical, uniforms
from jaxpdmp.simulation.running.path import missing
from jaxpdmp.stats.special import central_erf, central_erf_inv, normal_tail_quantile

__all__ = ["ExponentialBurst", "Mixture", "RandomFraction", "TruncatedNormal"]

Parameter: TypeAlias = ArrayLike | OfState

_NO_CUT = 1e6  # standard deviations: no cut at all, yet finite, which keeps gradients finite too
_MAX_FELT_CUT = 9  # standard deviations, beyond which the mass is lost to rounding even in float64
_ROUNDING_ULPS = 4  # by which a draw may lie beyond the edge of its own law


def _evaluate(parameter: object, x: Array, params: object) -> Array:
    value = parameter(x, params) if callable(parameter) else parameter
    return jnp.asarray(value, jnp.result_type(x, 1.0))


def _at(parameter: object, x: Array, params: object) -> Array:
    value = _evaluate(parameter, x, params)
    if value.size != 1 and value.shape != jnp.shape(x):
        raise ValueError(
            "a transition's parameter must be a number, or have an entry an axis; "
            f"got shape {value.shape} for a state of shape {jnp.shape(x)}"
        )
    return value


def _check_order(low: ArrayLike, high: Any) -> None:
    known = not callable(low) and not callable(high) and is_concrete(low, high)
    if known and not np.all(np.less(low, high)):
        raise ValueError(f"low must be below high; got {low} and {high}")


def _log_mass(a: Array, b: Array) -> Array:
    """Return log(Φ(b) − Φ(a)) for a ≤ 0. Cuts too far to matter are drawn in, for the Hessian."""
    b = jnp.minimum(b, _MAX_FELT_CUT)
    a = jnp.maximum(a, jnp.minimum(b, 0) - _MAX_FELT_CUT)
    return log_ndtr(b) + jnp.log(-jnp.expm1(log_ndtr(a) - log_ndtr(b)))


def _with_tails(z: Array, noise: Uniform, a: Array, b: Array, mass: Array) -> Array:
    """Mend a normal draw between a and b where it is so far out that erf cannot place it."""
    is_low = noise.middle < 0.5
    share = jnp.where(is_low, noise.value, noise.mirrored().value)
    beyond = erfc(jnp.where(is_low, -a, b) * 0.5**0.5) / 2 + share * mass
    is_far = (share < TAIL) & (beyond < TAIL) & (beyond > 0)
    far = normal_tail_quantile(jnp.where(is_far, beyond, TAIL))
    return jnp.where(is_far, jnp.where(is_low, -far, far), z)


class _ReadyMade(Sampler):
    def _outline(self, x: Array, y: Array, params: object) -> list[Array]:
        """Only its parameters can step. Newton's method finds the edges of its support."""
        return [_evaluate(own, x, params) for own in vars(self).values() if callable(own)]

    def density(self, x: Array, y: Array, params: object = None) -> Array:
        """Return q(x, y) for one pair of states."""
        return jnp.exp(self.log_density(x, y, params))


@pytree
class TruncatedNormal(_ReadyMade):
    """y is normal, cut to an interval.

    If all its mass lies beyond 4.2 standard deviations (7.3 in float64), it has about three digits.

    Attributes:
        mean, scale: the mean and the standard deviation before the cut.
        low, high: the ends of the interval.
        within: a further cut, at so many scales from the mean.

    Example:
        >>> from jaxpdmp.transitions import TruncatedNormal
        >>> halving = TruncatedNormal(mean=lambda x, params: x / 2, scale=0.1, low=0.0)
        >>> round(float(halving.density(2.0, 1.0)), 3)
        3.989
    """

    mean: Parameter
    scale: Parameter
    low: Any = None
    high: Any = None
    within: float = static(default=_NO_CUT)

    def __post_init__(self) -> None:
        if not callable(self.scale):
            check_positive("scale", self.scale)
        object.__setattr__(self, "within", min(self.within, _NO_CUT))
        check_positive("within", self.within)
        _check_order(*self._cuts)

    @property
    def _cuts(self) -> tuple[Any, Any]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    @property
    def _is_whole(self) -> bool:
        return self.low is None and self.high is None and self.within >= _NO_CUT

    def _standard(self, x: Array, params: object) -> tuple[Array, ...]:
        """Return the mean, a signed scale, and the cuts in standard units.

        The sign mirrors the cuts into the lower tail, where the normal CDF keeps its precision.
        """
        mean, scale = _at(self.mean, x, params), _at(self.scale, x, params)
        cuts, reach = [_at(cut, x, params) for cut in self._cuts], self.within * scale
        with assume_continuous():  # mirrored or not, the law is the same
            inverse = jnp.where(scale > 0, 1 / scale, jnp.nan)
            a, b = (jnp.clip(cut - mean, -reach, reach) * inverse for cut in cuts)
            flip = a > 0
        return mean, jnp.where(flip, -scale, scale), jnp.where(flip, -b, a), jnp.where(flip, -a, b)

    def _noise(self, key: Array, n: int, like: Array) -> Any:
        noise = uniforms(key, n, like)
        return noise.normal() if self._is_whole else noise

    def _family(self) -> Hashable:
        return TruncatedNormal, self._is_whole

    def _apply(self, noise: Any, x: Array, params: object) -> Array:
        standard = self._standard(x, params)
        cuts = [_at(cut, x, params) for cut in self._cuts]
        with assume_continuous():
            return self._quantile(noise, cuts, *standard)

    def _quantile(
        self, noise: Any, cuts: list[Array], mean: Array, scale: Array, a: Array, b: Array
    ) -> Array:
        if self._is_whole:
            return jnp.where(scale > 0, mean + scale * noise, jnp.nan)
        u, limits = noise.middle, jnp.finfo(noise.middle.dtype)
        forward, inverse = (central_erf, central_erf_inv) if self.within**2 <= 2 else (erf, erf_inv)
        low, high = forward(a * 0.5**0.5), forward(b * 0.5**0.5)
        level = (1 - u) * low + u * high
        z = 2**0.5 * inverse(jnp.clip(level, limits.epsneg - 1, 1 - limits.epsneg))
        if self.within > (edge := 4.2 if limits.bits == 32 else 7.3):
            z = z if noise.offset is None else _with_tails(z, noise, a, b, (high - low) / 2)
            u = noise.value
            # So far out that erf has three digits left, z² − b² is exponential to as many.
            far = jnp.minimum(b, -edge)
            rate = 0.5 + 0.5 * (far**2 - 1) / (far**2 * (far**2 + 1))
            rest = jnp.exp(rate * jnp.minimum((far - a) * (far + a), 0))
            z = jnp.where(b > far, z, -jnp.sqrt(far**2 - jnp.log(u + (1 - u) * rest) / rate))
        y = jnp.clip(mean + scale * z, *cuts)
        return jnp.where(a < b, y, jnp.nan)

    def log_density(self, x: Array, y: Array, params: object = None) -> Array:
        """Return log q(x, y) for one pair of states."""
        mean, scale, a, b = self._standard(x, params)
        z = (y - mean) / scale
        height = jax.scipy.stats.norm.logpdf(z) - jnp.log(jnp.abs(scale))
        if self._is_whole:
            return jnp.sum(jnp.where(scale > 0, height, -jnp.inf))
        slack = _ROUNDING_ULPS * (ulp(mean) / jnp.abs(scale) + ulp(z))
        is_within = (z >= a - slack) & (z <= b + slack) & (a < b)
        return jnp.sum(jnp.where(is_within, height - _log_mass(a, b), -jnp.inf))

    def cdf(self, x: Array, y: Array, params: object = None) -> Array:
        """Return P(post ≤ y | pre = x) for one pair of states."""
        mean, scale, a, b = self._standard(x, params)
        z = jnp.clip((y - mean) / scale, a, b)
        below, upto = (jnp.exp(log_ndtr(u) - log_ndtr(b)) for u in (a, z))
        share = (upto - below) / (1 - below)
        return jnp.prod(jnp.where(scale > 0, share, 1 - share))


@pytree
class RandomFraction(_ReadyMade):
    """y = F x, with F uniform.

    Attributes:
        low, high: the ends of the range of F.
    """

    low: Any = 0.0
    high: Any = 1.0

    def __post_init__(self) -> None:
        _check_order(self.low, self.high)

    def _ends(self, x: Array, params: object) -> tuple[Array, Array]:
        ends = _at(self.low, x, params) * x, _at(self.high, x, params) * x
        return jnp.minimum(*ends), jnp.maximum(*ends)

    def _apply(self, noise: Array, x: Array, params: object) -> Array:
        low, high = self._ends(x, params)
        return low + noise * (high - low)

    def log_density(self, x: Array, y: Array, params: object = None) -> Array:
        """Return log q(x, y) for one pair of states."""
        low, high = self._ends(x, params)
        is_within = (y >= low - _ROUNDING_ULPS * ulp(low)) & (
            y <= high + _ROUNDING_ULPS * ulp(high)
        )
        return jnp.sum(jnp.where(is_within, -jnp.log(high - low), -jnp.inf))

    def cdf(self, x: Array, y: Array, params: object = None) -> Array:
        """Return P(post ≤ y | pre = x) for one pair of states."""
        low, high = self._ends(x, params)
        return jnp.prod(jnp.where(y >= high, 1, jnp.clip((y - low) / (high - low), 0, 1)))


@pytree
class ExponentialBurst(_ReadyMade):
    """y = x + an exponential amount.

    Attributes:
        mean: the mean of that amount.
    """

    mean: Parameter = 1.0

    def __post_init__(self) -> None:
        if not callable(self.mean):
            check_positive("mean", self.mean)

    def _mean(self, x: Array, params: object) -> Array:
        mean = _at(self.mean, x, params)
        with assume_continuous():
            return jnp.where(mean > 0, mean, jnp.nan)

    def _apply(self, noise: Array, x: Array, params: object) -> Array:
        return x - self._mean(x, params) * jnp.log(noise)

    def log_density(self, x: Array, y: Array, params: object = None) -> Array:
        """Return log q(x, y) for one pair of states."""
        mean = self._mean(x, params)
        return jnp.sum(jnp.where(y >= x, (x - y) / mean - jnp.log(mean), -jnp.inf))

    def cdf(self, x: Array, y: Array, params: object = None) -> Array:
        """Return P(post ≤ y | pre = x) for one pair of states."""
        return jnp.prod(-jnp.expm1(-jnp.maximum(y - x, 0) / self._mean(x, params)))


@pytree
class Mixture(Sampler):
    """y follows one of several laws. Its density is known if theirs all are.

    Attributes:
        components: the laws, each of them anything that `jump` accepts.
        weights: numbers to which their probabilities are proportional.
    """

    components: Any
    weights: Any

    def __post_init__(self) -> None:
        laws = tuple(as_sampler("jump", law) for law in self.components)
        object.__setattr__(self, "components", laws)
        if not callable(self.weights):
            if np.shape(self.weights) != (len(laws),) or not laws:
                raise ValueError(f"{len(laws)} components need as many weights; got {self.weights}")
            check_positive("weights", self.weights, or_zero=True)
            check_positive("the sum of the weights", sum(self.weights))

    def _shares(self, x: Array, params: object) -> Array:
        weights, n = _evaluate(self.weights, x, params), len(self.components)
        if weights.shape != (n,):
            raise ValueError(f"{n} components need as many weights; got shape {weights.shape}")
        with assume_continuous():
            return jnp.where(weights >= 0, weights, jnp.nan) / weights.sum()

    def _outline(self, x: Array, y: Array, params: object) -> list[Array]:
        within = (value for law in self.components for value in law._outline(x, y, params))
        return [self._shares(x, params), *within]

    def _parts(self) -> list[Sampler]:
        return [part for law in self.components for part in law._parts()]

    @property
    def _is_learned(self) -> bool:  # type: ignore[override]
        return any(law._is_learned for law in self.components)

    def _noise(self, key: Array, n: int, like: Array) -> Any:
        key, *keys = jax.random.split(key, len(self.components) + 1)
        choice = uniforms(key, n, jax.ShapeDtypeStruct((), like.dtype))
        return choice, [
            law._noise(k, n, like) for law, k in zip(self.components, keys, strict=True)
        ]

    def _draw(
        self, noise: Any, x: Array, params: object, forced: ArrayLike
    ) -> tuple[Array, ArrayLike]:
        (choice, noises), shares = noise, self._shares(x, params)
        chosen = categorical(shares, choice)
        pairs = zip(self.components, noises, strict=True)
        values, beyond_data = zip(
            *(law._draw(u, x, params, forced) for law, u in pairs), strict=True
        )
        drawn = [jnp.reshape(a, ()) if jnp.size(a) == 1 else a for a in values]
        if len({jnp.shape(a) for a in drawn}) > 1:
            shapes = [jnp.shape(a) for a in values]
            raise ValueError(f"a mixture's components must all return one shape; got {shapes}")
        value = jnp.stack(drawn)[chosen]
        invalid = jnp.asarray(missing(x), x.dtype) if value.dtype.kind in "biu" else jnp.nan
        return jnp.where(jnp.isnan(shares.sum()), invalid, value), jnp.stack(beyond_data)[chosen]

    def _choice_log_probability(self, noise: Any, x: Array, params: object) -> Array:
        (choice, noises), shares = noise, self._shares(x, params)
        chosen = categorical(shares, choice)
        pairs = zip(self.components, noises, strict=True)
        within = jnp.stack([law._choice_log_probability(u, x, params) for law, u in pairs])
        return choice_log_probability(shares, chosen) + within[chosen]

    @property
    def _knows_density(self) -> bool:
        return all(law._knows_density for law in self.components)

    def _log_density(self, x: Array, y: Array, params: object, forced: object) -> Array:
        logs = [one_number(law._log_density(x, y, params, forced)) for law in self.components]
        return log_sum(jnp.stack(logs) + log_of(self._shares(x, params)))

    def _mixed(self, name: str) -> Any:
        functions = [getattr(law, name) for law in self.components]

        def mixed(x: Array, y: Array, params: object = None) -> Array:
            values = jnp.stack([one_number(f(x, y, params)) for f in functions])
            return jnp.sum(self._shares(x, params) * values)

        return None if None in functions else mixed

    @property
    def density(self) -> Any:  # type: ignore[override]
        """The function `(x, y, params) -> q`, or None if a component has none."""
        return self._mixed("density")

    @property
    def cdf(self) -> Any:  # type: ignore[override]
        """The function `(x, y, params) -> P(post ≤ y)`, or None if a component has none."""
        return self._mixed("cdf")
