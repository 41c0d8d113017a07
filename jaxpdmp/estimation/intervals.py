"""Score intervals and bands for q, with the delta method's variance and undersmoothing.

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
from jax.typing import ArrayLike

from jaxpdmp.base.checks import Jumps, check_positive, preview
from jaxpdmp.base.placement import committed_device
from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.batch import read_sums
from jaxpdmp.estimation.estimate import prepare
from jaxpdmp.estimation.lineages import Pieces, among_lineages, pieces_of
from jaxpdmp.estimation.points import PointsLike, flat
from jaxpdmp.estimation.recursive_sums import (
    Estimator,
    Sums,
    add_jumps,
    as_q,
    empty_sums,
    inverse_shrinkage,
    ratio,
    unless_blurred,
)
from jaxpdmp.jaxtools.chunks import array_module
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.numpy_backend import in_numpy
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.kernels import Kernel, epanechnikov
from jaxpdmp.stats.bands import count_interval, pointwise_miss
from jaxpdmp.stats.clusters import Clustered, as_lineages, check_several
from jaxpdmp.stats.column_summary import summarize_columns
from jaxpdmp.stats.degeneracy import MIN_JUMPS, diagnose, refuse_deterministic

_SIDES_Z = 2.4  # at which the two sides of a window differ, on one axis (heuristic)
_RAMP = 0.7  # of that, from which a band begins to widen (heuristic)
_EDGE_Z = 1.5  # by which a window must be seen to have jumps on both sides (heuristic)
_SLOPE_ALLOWANCE = 1.25  # since a density that falls away from its edge hides part of the step
_MIN_COUNT = 1  # of jumps in a window; with fewer, a band reaches from zero and is seldom missed
_MIN_WEIGHT = 1e-12  # of a stream's typical jump, below which float32 loses the squares
_RIM = 1.5  # a first moment, over that of a window which is empty on one side


@pytree
class Interval:
    """Intervals, with x's axes and then y's; NaN where x has no data near.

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
    weights: ArrayLike | None = None,
    lineage: ArrayLike | None = None,
    simultaneous: bool = False,
) -> Interval:
    """Return confidence intervals for q(x, y), point by point or as a band.

    The estimate is undersmoothed, so that its bias is small beside its noise. The interval is a
    score interval, as for a Poisson count, on the delta method's standard error,

        √Σ(Aⱼ − q̂Bⱼ)² / ΣBⱼ

    where Aⱼ and Bⱼ are the terms of the numerator and the denominator of `estimate`. Beside an edge
    or a step of q, where the two sides of a window differ, it is widened to hold both.

    Args:
        pre, post, x, y, bandwidth, kernel, forced, mask, method, weights: as in `estimate`.
        level: the confidence level.
        undersmooth: the factor on the bandwidths; by default 0.6, or 0.5 if d > 1.
        lineage: a label for each jump, such as `Pairs.family`. The lineages, and not the jumps, are
            then the independent units. Results are NaN where only one has data near.
        simultaneous: make the level hold for all these points at once.

    Returns:
        An `Interval`, with x's axes and then y's.

    Raises:
        ValueError: as `estimate` does, if `level` is not between 0 and 1, or if the jump is
            deterministic. Under `jit` and `vmap` such a jump gives NaN.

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
    estimator, jumps = prepare(pre, post, x, y, bandwidth, kernel, forced, mask, method, weights)
    estimator = for_intervals(estimator, undersmooth)
    check_density(jumps, np.shape(pre)[1:])
    if lineage is None:
        read = read_band if simultaneous else read_interval
        return read_sums(read, estimator, jumps, committed_device(pre, post, x, y), level)
    labels = as_lineages(lineage, jumps.mask, len(jumps.pre))
    check_several(labels, jumps.mask)
    return _of_lineages(estimator, jumps, labels, level, pieces_of(labels), bool(simultaneous))


@compiled("pieces", "is_band", bounded=True)
def _of_lineages(
    estimator: Estimator, jumps: Jumps, labels: Array, level: Array, pieces: Pieces, is_band: bool
) -> Interval:
    sums = add_jumps(estimator, empty_sums(estimator), jumps)
    among = among_lineages(estimator, sums, jumps, labels, pieces)
    return read_interval(estimator, sums, level, is_band, among)


def check_density(jumps: Jumps, shape: tuple[int, ...]) -> None:
    """Refuse known jumps that are deterministic."""
    if route(jumps) is Route.HOST:
        rows = Jumps(*(a if a is None else preview(a, jumps.mask) for a in jumps))
        is_random = np.ones(len(rows.pre), bool) if rows.forced is None else ~rows.forced
        if is_random.sum() >= MIN_JUMPS:
            refuse_deterministic(in_numpy(_statuses, rows.pre, rows.post, is_random), shape)


def _statuses(pre: Array, post: Array, mask: Array) -> Array:
    return diagnose(pre, post, mask, *summarize_columns(pre, post, mask), np.True_)  # type: ignore[arg-type]


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not one number between 0 and 1."""
    if np.ndim(level) or (is_concrete(level) and not 0 < np.asarray(level) < 1):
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


def read_interval(
    estimator: Estimator,
    sums: Sums,
    level: ArrayLike,
    is_band: bool = False,
    among: Clustered | None = None,
) -> Interval:
    """Turn sums with moments into intervals, given perhaps their variance `among` lineages."""
    bandwidth, kernel, dim = estimator.bandwidth, estimator.kernel, len(estimator.bandwidth.v1)
    power, weight = 2 * dim * bandwidth.beta, ratio(sums["WW"], sums["W"])
    typical = kernel.tau2 ** (2 * dim) * inverse_shrinkage(sums.count, power) / (1 + power) * weight
    is_void = (2 * sums["D"] > sums.count) | (weight < _MIN_WEIGHT)
    sums = unless_blurred(estimator, sums)
    moments = {name: sums[name] for name in sums.total}
    moments["B"] = jnp.where(is_void, jnp.nan, moments["B"])

    miss = 1 - jnp.asarray(level, typical.dtype)
    far_miss = None
    if is_band:
        can_miss = (moments["A"] > _MIN_COUNT * typical) & (moments["B"] > 0)[:, None]
        far_miss = pointwise_miss(miss, _places(estimator, sums.count), can_miss.ravel())
    found = score_interval(moments, typical, miss, far_miss, among)
    if among is not None:  # lineages make the sides of a window differ, as they do its mean
        moments["AA"] = jnp.fmax(moments["AA"], among.variance)
    found = _beside_steps(found, moments, typical, kernel, dim, is_band)
    shapes = estimator.x.shape, estimator.y.shape
    return with_shapes(found._mapped(lambda value: as_q(bandwidth, value)), *shapes)


def read_band(estimator: Estimator, sums: Sums, level: ArrayLike) -> Interval:
    return read_interval(estimator, sums, level, is_band=True)


def _places(estimator: Estimator, count: Array) -> Array:
    """Return each combination of x and y, in lengths of the errors' correlation."""
    bandwidth = estimator.bandwidth
    scale = estimator.kernel._roughness * inverse_shrinkage(count // 2, bandwidth.beta)
    x, y = (
        flat(points, scale.dtype) / width[None] * scale
        for points, width in ((estimator.x, bandwidth.w1), (estimator.y, bandwidth.w1_post))
    )
    return jnp.hstack([jnp.repeat(x, len(y), axis=0), jnp.tile(y, (len(x), 1))])


def _beside_steps(
    found: Interval,
    sums: dict[str, Array],
    typical: Array,
    kernel: Kernel,
    dim: int,
    is_band: bool,
) -> Interval:
    """Widen by as much as the sides of each window differ from its mean, unless by chance.

    A band is missed if any one edge of q is, so it heeds weaker evidence. It also reaches down to
    zero wherever the jumps could all lie to one side of the point.
    """
    a, b = sums["A"], sums["B"][:, None]
    mean, size, square = kernel._moments
    tilts = [sums[f"Ay{axis}"] - mean * a for axis in range(dim)]
    tilts += [sums[f"Ax{axis}"] - ratio(a, b) * sums[f"Bx{axis}"][:, None] for axis in range(dim)]
    squares, variance = jnp.square(jnp.stack(tilts)).sum(axis=0), square * (sums["AA"] + typical**2)
    tilt, noise = jnp.sqrt(jnp.stack([squares, square * sums["AA"]]).clip(1e-30))
    evidence = step_evidence(squares, variance, len(tilts), is_band)
    # Just outside an edge, the few jumps in a window all lie at its rim.
    evidence = jnp.where(squares > (_RIM * size * a) ** 2, 1, evidence)
    # With its standard error added, chance seldom leaves the tilt short.
    bias = jnp.where(evidence > 0, evidence * ratio(_SLOPE_ALLOWANCE * (tilt + noise), size * b), 0)
    lower = jnp.maximum(found.lower - bias, 0)
    if is_band:
        lower = jnp.where(tilt + _EDGE_Z * noise > size * a, 0 * lower, lower)
    return dataclasses.replace(found, lower=lower, upper=found.upper + bias)


def step_evidence(squares: Array, variance: Array, count: int, is_band: bool) -> Array:
    """Test so many first moments, each with this variance, by their sum of squares.

    The result is one if they are significant, and else zero; for a band it rises gradually.
    """
    share = squares / ((_SIDES_Z**2 + 2 * (count - 1)) * variance)
    if not is_band:
        return (share > 1).astype(share.dtype)
    return ((jnp.sqrt(share.clip(1e-9, 1)) - _RAMP) / (1 - _RAMP)).clip(0, 1)


def score_interval(
    sums: dict[str, Array],
    typical: Array,
    miss: Array,
    far_miss: Array | None = None,
    among: Clustered | None = None,
) -> Interval:
    """Return the q for which (q̂ − q)² ≤ z² × variance(q), the variance being proportional to q.

    `typical` is ΣA²/ΣA where data abound. One such term, added to the estimate of the variance
    per unit of q, keeps the interval open where few jumps or none have landed.
    """
    a, b = sums["A"], sums["B"][:, None]
    defined = b > 0
    b = jnp.where(defined, b, 1)
    q = a / b
    squares = jnp.maximum(sums["AA"] - 2 * q * sums["AB"] + q**2 * sums["BB"][:, None], 0)

    def unit(squares: Array) -> Array:
        return (squares + typical**2) / ((a + typical) * b)

    robust = among and among._replace(variance=unit(among.variance))
    # A band must not take a few terms that happen to be small for a large count.
    least = (
        (squares + typical**2) / (sums["AA"] + typical**2) * typical / b * (far_miss is not None)
    )
    lower, upper = count_interval(q, jnp.maximum(unit(squares), least), miss, far_miss, robust)
    squares = squares if among is None else jnp.maximum(squares, among.variance)
    stderr = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares))) / b
    ends = [jnp.where(defined, value, jnp.nan) for value in (lower, upper, q, stderr)]
    n_effective = jnp.where(sums["BB"] == 0, 0, ratio(sums["B"] ** 2, sums["BB"]))
    return Interval(*ends, n_effective=n_effective)  # type: ignore[misc]


def with_shapes(found: Interval, x: tuple[int, ...], y: tuple[int, ...]) -> Interval:
    """Give intervals over flattened points the batch shapes of x and y."""
    fields = {k: v.reshape(x if k == "n_effective" else x + y) for k, v in vars(found).items()}
    return Interval(**fields)
