"""The paper's two theorems: their conditions, and the variance in the second."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, check_count, check_positive, float_type
from jaxpdmp.estimation.bandwidth import Bandwidth, per_axis
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov


def asymptotic_variance(
    q: ArrayLike,
    p: ArrayLike,
    bandwidth: Bandwidth,
    n_jumps: ArrayLike,
    *,
    dim: int = 1,
    kernel: Kernel | str = epanechnikov,
) -> Array:
    """Return the variance of q̂ after N jumps, by the paper's central limit theorem.

        q² τ² / (p v₁^d (1 + αd) N^(1 − αd))

    The paper prints it without v₁^d. It is the noise of the denominator alone, so it is too small
    outside the theorem's conditions. For error bars use `confidence_interval`.

    Args:
        q: the transition density, with x's axes and then y's. Give `p` for the variance of p̂.
        p: the invariant density of `pre`, with x's axes.
        bandwidth: the sequences vⱼ and wⱼ.
        n_jumps: N.
        dim: the dimension d of a state.
        kernel: as in `estimate`. τ² is the integral of its square.

    Returns:
        The variance, shaped like `q`.

    Raises:
        ValueError: if the bandwidth does not suit the dimension.

    Example:
        >>> import jaxpdmp as pdmp
        >>> bandwidth = pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1)
        >>> round(float(pdmp.asymptotic_variance(0.5289, 0.5289, bandwidth, 50_000) ** 0.5), 4)
        0.0148
    """
    check_positive("n_jumps", n_jumps)
    density, marginal = as_array("q", q), as_array("p", p)
    if density.ndim and density.shape[: marginal.ndim] != marginal.shape:
        raise ValueError(f"q's shape must begin with p's; got {density.shape} and {marginal.shape}")
    dtype = float_type(density, marginal)
    bandwidth = per_axis(bandwidth, check_count("dim", dim), dtype)
    marginal = jnp.asarray(marginal, dtype)
    marginal = marginal.reshape(marginal.shape + (1,) * (density.ndim - marginal.ndim))
    power = bandwidth.alpha * dim
    near = jnp.prod(bandwidth.v1) * (1 + power) * jnp.asarray(n_jumps, dtype) ** (1 - power)
    return jnp.asarray(density, dtype) ** 2 * as_kernel(kernel).tau2 ** dim / (marginal * near)


class Inequality(NamedTuple):
    """The condition `left < right`, in symbols and in words."""

    formula: str
    meaning: str
    left: float
    right: float

    @property
    def holds(self) -> bool:
        return self.left < self.right

    def __str__(self) -> str:
        verdict, sign = ("holds", "<") if self.holds else ("FAILS", "≥")
        return (
            f"{verdict}  {self.formula}  ({self.left:.4g} {sign} {self.right:.4g}): {self.meaning}"
        )


@dataclasses.dataclass(frozen=True)
class Conditions:
    """The conditions of the paper's two theorems. Print it to read them.

    Attributes:
        consistency: the inequalities of almost sure convergence, each with its numbers.
        normality: those of the central limit theorem.
    """

    consistency: tuple[Inequality, ...]
    normality: tuple[Inequality, ...]

    @property
    def consistent(self) -> bool:
        """Whether the theorem of almost sure convergence applies."""
        return all(condition.holds for condition in self.consistency)

    @property
    def normal(self) -> bool:
        """Whether the central limit theorem applies."""
        return all(condition.holds for condition in self.normality)

    def __repr__(self) -> str:
        lines = []
        for title, met, conditions in (
            ("Consistency", self.consistent, self.consistency),
            ("Central limit theorem", self.normal, self.normality),
        ):
            lines += [f"{title}: conditions {'met' if met else 'not met'}"]
            lines += [f"  {condition}" for condition in conditions]
        return "\n".join(lines)


def check_conditions(
    bandwidth: Bandwidth,
    *,
    kernel: Kernel | str = epanechnikov,
    dim: int = 1,
    distance: float = math.inf,
) -> Conditions:
    """Check a bandwidth against the conditions of the paper's two theorems.

    They also ask that p(x) > 0, and that the process mix and be smooth, which this cannot check.

    Args:
        bandwidth: the sequences vⱼ and wⱼ.
        kernel: as in `estimate`.
        dim: the dimension d of a state.
        distance: that from the point x to the boundary.

    Returns:
        The `Conditions`, which list each inequality with its numbers.

    Raises:
        ValueError: if the bandwidth does not suit the dimension.

    Example:
        >>> import jaxpdmp as pdmp
        >>> bandwidth = pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1)
        >>> conditions = pdmp.check_conditions(bandwidth, distance=1.0)
        >>> conditions.consistent, conditions.normal
        (True, False)
    """
    if not distance >= 0:
        raise ValueError(f"distance must be zero or positive; got {distance}")
    d = check_count("dim", dim)
    bandwidth = per_axis(bandwidth, d, np.dtype(float))
    alpha, beta = float(bandwidth.alpha), float(bandwidth.beta)
    # A product kernel reaches as far as the corner of its box.
    widest = max(float(np.linalg.norm(width)) for width in (bandwidth.v1, bandwidth.w1))
    reach = widest * as_kernel(kernel).radius
    clear = Inequality(
        "max(v₁, w₁)·δ < dist(x, ∂E)", "no window reaches the boundary", reach, distance
    )
    filling = Inequality("αd < 1", "the denominator's windows keep gathering jumps", alpha * d, 1)
    slow = Inequality("8βd < 1", "the numerator's windows shrink slowly enough", 8 * beta * d, 1)
    shrinking = Inequality("0 < min(α, β)", "both bandwidths shrink", 0, min(alpha, beta))
    normality = (
        Inequality(
            "1/(2 + d) < α", "the denominator's bias fades before its noise", 1 / (2 + d), alpha
        ),
        Inequality(
            "2(1 − αd) < 4β", "the numerator's bias fades first too", 2 * (1 - alpha * d), 4 * beta
        ),
        Inequality(
            "4β < α − 1/(2d)", "the numerator's noise is negligible", 4 * beta, alpha - 0.5 / d
        ),
    )
    return Conditions((clear, shrinking, filling, slow), (clear, filling, slow, *normality))
