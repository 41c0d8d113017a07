"""Pointwise score intervals for q, with the delta method's variance and undersmoothing.

stderr = √Σ(Aⱼ − q̂Bⱼ)² / ΣBⱼ,    interval = {q : (q̂ − q)² ≤ z² stderr² q/q̂}

Beside a step of q the estimate is biased by about as much as the two sides of its window differ
from it. Where they differ by more than chance, the interval is widened by that much.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_positive
from jaxpdmp.base.placement import committed_device
from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.batch import read_sums
from jaxpdmp.estimation.estimate import prepare
from jaxpdmp.estimation.points import PointsLike
from jaxpdmp.estimation.recursive_sums import (
    Estimator,
    Sums,
    as_q,
    inverse_shrinkage,
    ratio,
    unless_blurred,
)
from jaxpdmp.jaxtools.chunks import array_module
from jaxpdmp.kernels import Kernel, epanechnikov

_SIDES_Z = 2.4  # at which the two sides of a window differ, on one axis (heuristic)
_SLOPE_ALLOWANCE = 1.25  # since a density that falls away from its edge hides part of the step
_RIM = 1.5  # a first moment, over that of a window which is empty on one side


@pytree
class Interval:
    """Pointwise intervals, with x's axes and then y's; NaN where x has no data near.

    Attributes:
        lower, upper: the ends of the interval, never negative.
        q: the estimate that the interval is built on, made with narrowed bandwidths.
        stderr: the standard error of that estimate.
        n_effective: the effective number of jumps near each x, with x's axes.
    """

    lower: Array
    upper: Array
    q: Array
    stderr: Array
    n_effective: Array

    def _mapped(self, function: Callable[[Array], Array]) -> "Interval":
        """Apply a function to all that is in the units of the estimate."""
        ends = {name: function(getattr(self, name)) for name in ("lower", "upper", "q", "stderr")}
        return dataclasses.replace(self, **ends)


def confidence_interval(
    pre: ArrayLike,
    post: ArrayLike,
    x: PointsLike,
    y: PointsLike,
    bandwidth: Bandwidth,
    level: ArrayLike = 0.95,
    *,
    undersmooth: ArrayLike | None = None,
    kernel: Kernel | str = epanechnikov,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    method: str = "auto",
) -> Interval:
    """Return pointwise confidence intervals for q(x, y).

    The estimate is undersmoothed, so that its bias is small beside its noise. The interval is a
    score interval, as for a Poisson count, on the delta method's standard error,

        √Σ(Aⱼ − q̂Bⱼ)² / ΣBⱼ

    where Aⱼ and Bⱼ are the terms of the numerator and the denominator of `estimate`. Beside an edge
    or a step of q, where the two sides of a window differ, it is widened to hold both.

    Args:
        pre, post, x, y, bandwidth, kernel, forced, mask, method: as in `estimate`.
        level: the confidence level.
        undersmooth: the factor on the bandwidths; by default 0.6, or 0.5 if d > 1.

    Returns:
        An `Interval`, with x's axes and then y's.

    Raises:
        ValueError: as `estimate` does, or if `level` is not between 0 and 1.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> bandwidth = pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1)
        >>> ci = pdmp.confidence_interval(path.pre, path.post, 1.0, 0.5, bandwidth)
        >>> bool(ci.lower < cell.density(1.0, 0.5) < ci.upper)
        True
    """
    check_level(level)
    estimator, jumps = prepare(pre, post, x, y, bandwidth, kernel, forced, mask, method)
    estimator = for_intervals(estimator, undersmooth)
    return read_sums(read_interval, estimator, jumps, committed_device(pre, post, x, y), level)


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not one number between 0 and 1."""
    if np.ndim(level) or (is_concrete(level) and not 0 < level < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95; got {level}")


def undersmoothing_factor(undersmooth: ArrayLike | None, dim: int) -> Any:
    """Return the factor by which intervals narrow the bandwidths."""
    if undersmooth is None:
        # The best bandwidth for the estimate leaves more bias in more dimensions.
        return 0.6 if dim == 1 else 0.5
    check_positive("undersmooth", undersmooth)
    return undersmooth


def for_intervals(estimator: Estimator, undersmooth: ArrayLike | None) -> Estimator:
    """Return the estimator whose sums give intervals."""
    width = estimator.bandwidth.v1
    lib = array_module(undersmooth)
    narrow = estimator.bandwidth.scaled(
        lib.asarray(undersmoothing_factor(undersmooth, len(width)), width.dtype)
    )
    return dataclasses.replace(estimator, bandwidth=narrow, moments=True)


def read_interval(estimator: Estimator, sums: Sums, level: ArrayLike) -> Interval:
    """Turn sums with moments into intervals."""
    bandwidth, x, y = estimator.bandwidth, estimator.x.shape, estimator.y.shape
    dim = len(bandwidth.v1)
    power = 2 * dim * bandwidth.beta
    typical = (
        estimator.kernel.tau2 ** (2 * dim) * inverse_shrinkage(sums.count, power) / (1 + power)
    )
    sums = unless_blurred(estimator, sums)
    moments = {name: sums[name] for name in sums.total}
    flat = score_interval(moments, typical, level)
    bias = _bias_from_steps(moments, typical, estimator.kernel, dim)
    flat = dataclasses.replace(
        flat, lower=jnp.maximum(flat.lower - bias, 0), upper=flat.upper + bias
    )
    return with_shapes(flat._mapped(lambda value: as_q(bandwidth, value)), x, y)


def _bias_from_steps(sums: dict[str, Array], typical: Array, kernel: Kernel, dim: int) -> Array:
    """Return by how much the sides of each window differ from its mean, or zero if by chance."""
    a, b = sums["A"], sums["B"][:, None]
    mean, size, square = kernel._moments
    tilts = [sums[f"Ay{axis}"] - mean * a for axis in range(dim)]
    tilts += [sums[f"Ax{axis}"] - ratio(a, b) * sums[f"Bx{axis}"][:, None] for axis in range(dim)]
    squares, variance = jnp.square(jnp.stack(tilts)).sum(axis=0), square * (sums["AA"] + typical**2)
    # Just outside an edge, the few jumps in a window all lie at its rim.
    is_step = is_tilted(squares, variance, len(tilts)) | (squares > (_RIM * size * a) ** 2)
    # With its standard error added, chance seldom leaves the tilt short.
    tilt = jnp.sqrt(jnp.stack([squares, square * sums["AA"]]).clip(1e-30)).sum(axis=0)
    return jnp.where(is_step, ratio(_SLOPE_ALLOWANCE * tilt, size * b), 0)


def is_tilted(squares: Array, variance: Array, count: int) -> Array:
    """Test so many first moments, each with this variance, by their sum of squares."""
    return squares > (_SIDES_Z**2 + 2 * (count - 1)) * variance


def score_interval(sums: dict[str, Array], typical: Array, level: Any) -> Interval:
    """Return the q for which (q̂ − q)² ≤ z² × variance(q), the variance being proportional to q.

    `typical` is ΣA²/ΣA where data abound. One such term, added to the estimate of the variance
    per unit of q, keeps the interval open where few jumps or none have landed.
    """
    a, b = sums["A"], sums["B"][:, None]
    defined = b > 0
    b = jnp.where(defined, b, 1)
    q = a / b
    squares = jnp.maximum(sums["AA"] - 2 * q * sums["AB"] + q**2 * sums["BB"][:, None], 0)
    z = ndtri((1 + jnp.where((level > 0) & (level < 1), level, jnp.nan)) / 2).astype(q.dtype)
    spread = z**2 * (squares + typical**2) / ((a + typical) * b)
    upper = q + spread / 2 + jnp.sqrt(spread * (q + spread / 4))
    stderr = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0) / b
    # The two ends multiply to q̂², which gives the lower one without cancellation.
    ends = [jnp.where(defined, value, jnp.nan) for value in (q**2 / upper, upper, q, stderr)]
    n_effective = jnp.where(sums["BB"] == 0, 0, ratio(sums["B"] ** 2, sums["BB"]))
    return Interval(*ends, n_effective=n_effective)  # type: ignore[misc]


def with_shapes(flat: Interval, x: tuple[int, ...], y: tuple[int, ...]) -> Interval:
    """Give intervals over flattened points the batch shapes of x and y."""
    fields = {k: v.reshape(x if k == "n_effective" else x + y) for k, v in vars(flat).items()}
    return Interval(**fields)
