"""Smoothing kernels. In d dimensions a kernel is the product of its values on each axis."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_positive

__all__ = ["Kernel", "biweight", "epanechnikov", "triangular", "triweight", "uniform"]

_CELLS = 4096  # of the table that integrates a user's kernel


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Kernel:
    """A smoothing kernel: a probability density K on [−radius, radius].

    Attributes:
        function: K, written in JAX and applied entry by entry. It is asked only for values
            within the radius, where it must be non-negative and integrate to one.
        radius: the half-width of the support.

    Example:
        >>> import jax.numpy as jnp, jaxpdmp as pdmp
        >>> cosine = pdmp.Kernel(lambda u: jnp.pi / 4 * jnp.cos(jnp.pi / 2 * u))
        >>> round(cosine.tau2, 4)
        0.6169
    """

    function: Callable[[Array], Array] = dataclasses.field(repr=False)
    radius: float = 1.0
    # A compiled program holds constants that come from the heights, and so must be known by them.
    _table: bytes = dataclasses.field(default=b"", init=False, repr=False)

    def __post_init__(self) -> None:
        check_positive("the kernel's radius", self.radius)
        object.__setattr__(self, "_table", self._heights.tobytes())
        if not (np.isfinite(self._heights) & (self._heights >= 0)).all():
            raise ValueError("a kernel must be finite and non-negative within its radius")
        mass = 2 * self.radius * self._heights.mean()
        if abs(mass - 1) > 1e-3:
            raise ValueError(
                f"a kernel must integrate to one over its radius; divide this one by {mass:.6g}"
            )

    @functools.cached_property
    def _heights(self) -> np.ndarray:
        midpoints = self.radius * (2 * (np.arange(_CELLS) + 0.5) / _CELLS - 1)
        with jax.ensure_compile_time_eval():
            return np.asarray(self(midpoints), float)

    @property
    def tau2(self) -> float:
        """τ² = ∫K² on one axis; in d dimensions it is `tau2 ** d`."""
        return float(2 * self.radius * np.mean(self._heights**2))

    @property
    def _moments(self) -> tuple[float, float, float]:
        """∫u K, ∫|u| K, and ∫u² K² over ∫K²."""
        u, heights = self.radius * (2 * (np.arange(_CELLS) + 0.5) / _CELLS - 1), self._heights
        mean, size = (float(np.average(a, weights=heights)) for a in (u, abs(u)))
        return mean, size, float(np.average((u - mean) ** 2, weights=heights**2))

    @property
    def _roughness(self) -> float:
        """The r with which kernel sums a short way d apart have the correlation exp(−(r d)²/2)."""
        heights, lag = self._heights, _CELLS // 20
        correlation = heights[lag:] @ heights[:-lag] / (heights @ heights)
        return math.sqrt(-2 * math.log(correlation)) * _CELLS / (2 * self.radius * lag)

    def __call__(self, u: ArrayLike) -> Array:
        """Return K(u)."""
        # Clipping first keeps gradients finite far outside the support.
        inside = self.function(jnp.clip(u, -self.radius, self.radius))
        return jnp.where(jnp.abs(u) <= self.radius, inside, 0)

    def cdf(self, u: ArrayLike) -> Array:
        """Return the integral of K up to u."""
        dtype = jnp.result_type(u, 1.0)
        mass = np.append(0, np.cumsum(self._heights))
        edges = np.linspace(-self.radius, self.radius, _CELLS + 1)
        return jnp.interp(u, edges.astype(dtype), (mass / mass[-1]).astype(dtype))

    def quantile(self, level: Array) -> Array:
        """Invert `cdf`."""

        def halve(step: Array, u: Array) -> Array:
            move = self.radius * 0.5 ** (step + 1).astype(u.dtype)
            return jnp.where(self.cdf(u) < level, u + move, u - move)

        return lax.fori_loop(0, jnp.finfo(level.dtype).nmant, halve, jnp.zeros_like(level))

    def smoothed(self, u: Array, smoothing: ArrayLike) -> Array:
        """Return a kernel that is positive everywhere and tends to K as `smoothing` vanishes."""
        tails = jax.scipy.stats.logistic.pdf(u, scale=self.radius / 4)
        return (1 - smoothing) * self(u) + smoothing * tails


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class _Builtin(Kernel):
    """K(u) = height × (1 − |u|^order)₊^power, whose integrals are polynomials."""

    function: Callable[[Array], Array] = dataclasses.field(init=False, compare=False)
    name: str = ""
    order: int = 2
    power: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "function", self.__call__)

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Callable[[str], Kernel], tuple[str]]:
        return as_kernel, (self.name,)

    def _area(self, u: Array | float, power: int) -> Array | float:
        """Return the integral of (1 − t^order)^power from 0 to u."""
        degrees = {k: self.order * k + 1 for k in range(power + 1)}
        return sum((-1) ** k * math.comb(power, k) * u**n / n for k, n in degrees.items())

    @property
    def _height(self) -> float:
        return 0.5 / float(self._area(1.0, self.power))

    @property
    def tau2(self) -> float:
        return 2 * self._height**2 * float(self._area(1.0, 2 * self.power))

    def __call__(self, u: ArrayLike) -> Array:
        base = 1 - jnp.where(jnp.abs(u) > 1, 1.0, jnp.abs(u)) ** self.order
        if self.power == 0:
            return self._height * (jnp.abs(u) <= 1).astype(base.dtype)
        return self._height * base**self.power

    def cdf(self, u: ArrayLike) -> Array:
        half = self._height * self._area(jnp.minimum(jnp.abs(u), 1.0), self.power)
        return 0.5 + jnp.sign(u) * jnp.where(jnp.abs(u) < 1, jnp.minimum(half, 0.5), 0.5)

    def smoothed(self, u: Array, smoothing: ArrayLike) -> Array:
        base = (1 - jnp.abs(u) ** self.order) / smoothing
        if self.power == 0:
            return self._height * jax.nn.sigmoid(base)
        return self._height * (smoothing * jax.nn.softplus(base)) ** self.power


uniform: Kernel = _Builtin(name="uniform", power=0)
triangular: Kernel = _Builtin(name="triangular", order=1)
epanechnikov: Kernel = _Builtin(name="epanechnikov")
biweight: Kernel = _Builtin(name="biweight", power=2)
triweight: Kernel = _Builtin(name="triweight", power=3)

BY_NAME = {repr(k): k for k in (uniform, triangular, epanechnikov, biweight, triweight)}


def as_kernel(kernel: Kernel | str) -> Kernel:
    """Return the kernel itself, or the built-in one of that name."""
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, str) and kernel in BY_NAME:
        return BY_NAME[kernel]
    raise ValueError(
        f"kernel must be one of {', '.join(BY_NAME)}, or Kernel(function, radius); got {kernel!r}"
    )
