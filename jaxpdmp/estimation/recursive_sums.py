"""The recursive kernel sums of Azaïs's estimator of a conditional density, q̂ = ΣAⱼ / ΣBⱼ.

It is a Nadaraya–Watson ratio in which jump j keeps its own bandwidths, vⱼ = v₁ j^−α and
wⱼ = w₁ j^−β. These sums lie behind every batch, online, Monte Carlo and interval estimate. Terms
are kept without their constant factors, which could overflow in odd units:

    B  = j^(αd) K((pre − x)/vⱼ)                         the denominator, times v₁^d
    A  = j^(2βd) K((pre − x)/wⱼ) K((post − y)/wⱼ)       the numerator, times w₁^2d
    F  = j^(βd) K((post − y)/wⱼ)                        for forced jumps, which add to no other sum

Intervals need the products BB, AB and AA too, and first moments: Ax0 is A times the kernel's
argument on axis 0 of x, and likewise Ay0 and Bx0. A jump's weight multiplies its A, B and F. The
weights themselves add up to W, those of forced jumps to WF, and their squares to WW. D counts the
jumps that came in deterministic chunks. All are added by compensated summation.
"""

import dataclasses
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import Jumps
from jaxpdmp.base.memory import check_table
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.estimation.bandwidth import Bandwidth, is_valid, per_axis
from jaxpdmp.estimation.kernel_sum import METHODS, Factor, Span, Term
from jaxpdmp.estimation.native_sums import kernel_sums
from jaxpdmp.estimation.offsets import is_blurred, less_offset, narrowest, recentred
from jaxpdmp.estimation.points import Grid, Points, PointsLike, as_points, first_point, flat
from jaxpdmp.kernels import Kernel, as_kernel
from jaxpdmp.stats.compensated import two_sum
from jaxpdmp.stats.degeneracy import seems_deterministic


@pytree
class Estimator:
    """All that defines the sums but the data. `moments` adds those for intervals.

    Any `offsets` have been taken off x and y, and must come off "pre" and "post" too.
    """

    x: Points
    y: Points
    bandwidth: Bandwidth
    kernel: Kernel = static()
    method: str = static()
    moments: bool = static(default=False)
    offsets: dict[str, Any] | None = None

    def shift(self, name: str, states: AnyArray) -> AnyArray:
        """Take the offset off the states of this name."""
        if self.offsets is None:
            return states
        return less_offset(name, states, self.offsets[name], narrowest(self.bandwidth)[name])


@pytree
class Sums:
    """Each sum is `total[name] + error[name]`; the second holds what rounding left out."""

    count: Array
    n_forced: Array
    total: dict[str, Array]
    error: dict[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.total[name] + self.error[name]


class Block(NamedTuple):
    """Jumps with their places in the sequence, counted from 1; rows of index 0 are skipped."""

    pre: Any
    post: Any
    forced: Any
    index: Any  # type: ignore[assignment]
    weights: Any = None


def make_estimator(
    x: PointsLike,
    y: PointsLike,
    bandwidth: Bandwidth,
    kernel: Kernel | str,
    method: str,
    state_shape: tuple[int, ...],
    dtype: np.dtype,
    *,
    allows_offsets: bool,
) -> Estimator:
    """Check the user's settings against states of the given shape and type."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    if method == "window" and not (isinstance(x, Grid) and isinstance(y, Grid)):
        raise ValueError("method='window' needs a Grid for x and for y; use 'auto' for arrays")
    points = as_points("x", x, state_shape, dtype), as_points("y", y, state_shape, dtype)
    check_table(dtype, *points)
    if (cells := math.prod(points[0].shape + points[1].shape)) > 2**30:
        raise ValueError(
            f"a grid of {cells:,} points is too large: the limit is 2^30; use a part at a time"
        )
    bandwidth = per_axis(bandwidth, math.prod(state_shape), dtype)
    estimator = Estimator(*points, bandwidth, as_kernel(kernel), method)
    if not allows_offsets:
        return estimator
    widths = narrowest(bandwidth)
    (x, of_pre), (y, of_post) = recentred("x", x, widths["pre"]), recentred("y", y, widths["post"])
    if not (of_pre.any() or of_post.any()):
        return estimator
    return dataclasses.replace(
        estimator,
        x=as_points("x", x, state_shape, dtype),
        y=as_points("y", y, state_shape, dtype),
        offsets={"pre": of_pre, "post": of_post},
    )


def empty_sums(estimator: Estimator, lib: Any = jnp) -> Sums:
    """Return the sums over no jumps."""
    x, y = math.prod(estimator.x.shape), math.prod(estimator.y.shape)
    shapes: dict[str, tuple[int, ...]] = {"B": (x,), "A": (x, y), "F": (y,), "W": (), "WF": ()}
    if estimator.moments:
        shapes |= {"BB": (x,), "AB": (x, y), "AA": (x, y), "WW": (), "D": ()}
        for axis in range(len(estimator.bandwidth.v1)):
            shapes |= {f"Bx{axis}": (x,), f"Ax{axis}": (x, y), f"Ay{axis}": (x, y)}
    dtype = estimator.bandwidth.v1.dtype
    zeros = {name: lib.zeros(shape, dtype) for name, shape in shapes.items()}
    count = lib.zeros((), jax.dtypes.canonicalize_dtype(int))
    return Sums(count, count, zeros, dict(zeros))


def inverse_shrinkage(index: Array, exponent: Array) -> Array:
    """Return j^exponent, the factor by which a bandwidth has shrunk at jump j."""
    return jnp.exp(exponent * jnp.log(jnp.maximum(index, 1).astype(exponent.dtype)))


def _terms(estimator: Estimator, block: Block) -> dict[str, Term]:
    bandwidth, dim = estimator.bandwidth, block.pre.shape[1]
    live = block.index != 0
    is_finite = (jnp.isfinite(block.pre) & jnp.isfinite(block.post)).all(axis=1) & (block.index > 0)
    weights: Any = 1
    if block.weights is not None:
        is_finite &= (block.weights >= 0) & (block.weights < jnp.inf)
        weights = jnp.where(is_finite, block.weights, 0)
    # A bad row makes B NaN at the first point, which spares a pass over the data to find it.
    anywhere = lax.stop_gradient(first_point(estimator.x, block.pre.dtype))[None]
    pre, post = (jnp.where(is_finite[:, None], z, anywhere) for z in (block.pre, block.post))
    interior = live if block.forced is None else live & ~block.forced

    by_alpha = inverse_shrinkage(block.index, bandwidth.alpha)
    by_beta = inverse_shrinkage(block.index, bandwidth.beta)
    v = by_alpha[:, None] * (1 / bandwidth.v1)[None]
    w = by_beta[:, None] * (1 / bandwidth.w1)[None]
    u = by_beta[:, None] * (1 / bandwidth.w1_post)[None]
    b = jnp.where(interior, weights * by_alpha**dim, 0)
    a = jnp.where(interior, weights * by_beta ** (2 * dim), 0)

    def in_x(*scales: Array, moment: int | None = None) -> Factor:
        return Factor(estimator.x, pre, scales, moment)

    def in_y(*scales: Array, moment: int | None = None) -> Factor:
        return Factor(estimator.y, post, scales, moment)

    terms = {
        "B": (jnp.where(live & ~is_finite, jnp.nan, b), [in_x(v)]),
        "A": (a, [in_x(w), in_y(u)]),
    }
    if block.forced is not None:
        terms["F"] = (jnp.where(live & block.forced, weights * by_beta**dim, 0), [in_y(u)])
    if estimator.moments:
        terms["BB"] = (b * b, [in_x(v, v)])
        terms["AB"] = (a * b, [in_x(w, v), in_y(u)])
        terms["AA"] = (a * a, [in_x(w, w), in_y(u, u)])
        for axis in range(dim):
            terms[f"Bx{axis}"] = (b, [in_x(v, moment=axis)])
            terms[f"Ax{axis}"] = (a, [in_x(w, moment=axis), in_y(u)])
            terms[f"Ay{axis}"] = (a, [in_x(w), in_y(u, moment=axis)])
    return {name: Term(*term) for name, term in terms.items()}


def _plus(sums: Sums, terms: dict[str, Array], count: Array | int, n_forced: Array | int) -> Sums:
    """Add by Knuth's two-sum, which recovers the rounding error exactly."""
    total, error = dict(sums.total), dict(sums.error)
    for name, term in terms.items():
        total[name], lost = two_sum(total[name], term)
        error[name] = error[name] + lost
    return Sums(sums.count + count, sums.n_forced + n_forced, total, error)


def add_block(
    estimator: Estimator, sums: Sums, block: Block, span: Span | None = None, after: Any = 0
) -> Sums:
    """Add the jumps in a span of rows. With no `index`, row i is jump `after + i + 1`."""

    def terms_of(numbers: Array, rows: Block) -> dict[str, Term]:
        index = after + numbers + 1 if rows.index is None else rows.index
        return _terms(estimator, rows._replace(index=index))

    found = kernel_sums(terms_of, block, span, estimator.kernel, estimator.method)
    # What could not be refused because it was traced must not pass for a result.
    points = jax.tree.leaves((estimator.x, estimator.y))
    is_usable = is_valid(estimator.bandwidth) & ~jnp.isnan(found["B"]).any()
    is_usable &= jnp.stack([jnp.isfinite(a).all() for a in points]).all()
    found = {name: jnp.where(is_usable, value, jnp.nan) for name, value in found.items()}

    (first, end), numbers = span or (0, len(block.pre)), jnp.arange(len(block.pre))
    live = (numbers >= first) & (numbers < end) & (block.index is None or block.index != 0)
    count = jnp.maximum(end - first, 0) if block.index is None else live.sum()
    n_forced = 0 if block.forced is None else (live & block.forced).sum()
    totals = {"W": count, "WF": n_forced, "WW": count}
    if block.weights is not None:
        weights = jnp.where(live, block.weights, 0)
        on_boundary = 0 if block.forced is None else weights.sum(where=block.forced)
        totals = {"W": weights.sum(), "WF": on_boundary, "WW": jnp.sum(weights**2)}
    found |= {k: jnp.asarray(a, found["B"].dtype) for k, a in totals.items() if k in sums.total}
    return _plus(sums, found, count, n_forced)


def add_jumps(
    estimator: Estimator, sums: Sums, jumps: Jumps, after: Any = 0, end: Array | None = None
) -> Sums:
    """Add the jumps, or those in the rows before `end`, numbered from `after + 1`."""
    if len(jumps.pre) == 0:
        return sums
    index = None
    if jumps.mask is not None:
        index = jnp.where(jumps.mask, after + jnp.cumsum(jumps.mask, dtype=sums.count.dtype), 0)
    block = Block(jumps.pre, jumps.post, jumps.forced, index, jumps.weights)
    grown = add_block(estimator, sums, block, None if end is None else (0, end), after)
    if not estimator.moments:
        return grown
    n_singular = (grown.count - sums.count) * lacks_density(jumps, end)
    return _plus(grown, {"D": n_singular.astype(jumps.pre.dtype)}, 0, 0)


def lacks_density(jumps: Jumps, end: Array | None = None) -> Array:
    """Tell whether the random jumps, in the rows before `end`, are deterministic."""
    mask = jnp.ones(len(jumps.pre), bool) if jumps.mask is None else jumps.mask
    mask = mask if jumps.forced is None else mask & ~jumps.forced
    return seems_deterministic(jumps.pre, jumps.post, mask, len(mask) if end is None else end)


def merge_sums(first: Sums, second: Sums) -> Sums:
    """Return the sums over the jumps of both."""
    error = jax.tree.map(operator.add, first.error, second.error)
    return _plus(
        dataclasses.replace(first, error=error), second.total, second.count, second.n_forced
    )


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, giving NaN and a zero gradient where the denominator is zero."""
    defined = denominator > 0
    return jnp.where(defined, numerator / jnp.where(defined, denominator, 1), jnp.nan)


def in_units(value: Array, width: Array, other: Array | float = 1.0) -> Array:
    """Divide by the product of `width` and `other` over the axes, which may be out of range."""
    # Without the barrier XLA multiplies the divisors together first.
    factor = (lax.optimization_barrier(1 / jnp.asarray(other, width.dtype)) / width).prod()
    is_plain = value > 0  # so that no NaN reaches the widths' gradient
    return jnp.where(is_plain, jnp.where(is_plain, value, 0) * factor, value)


def as_q(bandwidth: Bandwidth, value: Array) -> Array:
    """Turn ΣA/ΣB into q̂."""
    return in_units(value, bandwidth.w1_post, lax.optimization_barrier(bandwidth.w1 / bandwidth.v1))


def unless_blurred(estimator: Estimator, sums: Sums) -> Sums:
    """Put NaN in the sums at points where the type is too coarse for the last bandwidths."""
    bandwidth, dtype = estimator.bandwidth, estimator.bandwidth.v1.dtype
    shrinkage = inverse_shrinkage(sums.count, bandwidth.beta)
    in_x, in_y = (
        is_blurred(flat(points, dtype), width / shrinkage)
        for points, width in zip(
            (estimator.x, estimator.y), narrowest(bandwidth).values(), strict=True
        )
    )
    flags = {"A": in_x[:, None] | in_y[None], "B": in_x, "F": in_y}
    spoilt = {
        k: jnp.where(flag & (sums[k] > 0), jnp.nan, sums.total[k]) for k, flag in flags.items()
    }
    return dataclasses.replace(sums, total=sums.total | spoilt)
