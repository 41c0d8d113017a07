"""A kernel estimate with a parametric start f₀, whose correction is shrunk where it is small.

    f = f₀ + c f₀ (observed/expected − 1),    c = (1 − 1.3 × variance/Σ correction²)₊

Observed and expected are kernel sums of the counts, and of those that f₀ predicts. c is James and
Stein's positive-part factor. The bandwidths minimize leave-one-out least-squares cross-validation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.density.univariate.standardization import CELLS, COLUMNS, ROWS
from jaxpdmp.estimation.cross_validation import SMOOTHING
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.binning import convolve, offsets
from jaxpdmp.stats.minimization import minimize

_STEPS = 25
_MIN_WIDTH = 1.2  # nodes: a kernel that reaches no neighbour has no gradient
# James and Stein's is about 1; more gives up a little signal for less noise (heuristic).
_SHRINKAGE = 1.3
# Of the loss, over the last five steps of a tuning that has converged (heuristic).
_MAX_FINAL_CHANGE = 2e-3
_PSEUDO_COUNT = 0.3  # pairs spread evenly over the table, so that no density is zero


class Smoothed(NamedTuple):
    """Each row's probabilities, the kernel's half-widths in nodes, and whether those settled."""

    probabilities: Array
    widths: Array
    converged: Array


class LocalSums(NamedTuple):
    """Sums of kernel weights around each node, and the variance of the `observed` one."""

    observed: Array
    expected: Array
    variance: Array


def _taps(kernel: Callable[[Array], Array], widths: Array) -> list[Array]:
    sizes = ROWS, COLUMNS
    return [
        kernel(offsets(size, widths.dtype) / width)
        for size, width in zip(sizes, widths, strict=True)
    ]


def _along(values: Array, taps: Array, axis: int = 0) -> Array:
    return convolve(values[None], taps[None], axis + 1)[0]


def leave_one_out_loss(counts: Array, kernel: Kernel, widths: Array) -> Array:
    """Return the L2 loss of the plain kernel estimate, with each pair left out in turn."""
    across, along = _taps(lambda u: kernel.smoothed(u, SMOOTHING), widths)
    cells, in_row = jnp.asarray(CELLS, counts.dtype), counts.sum(axis=1)
    # Dividing by the kernel's mass on the table keeps the estimate right at a hard edge.
    mass, near = _along(cells, along)[None], _along(in_row, across)[:, None]
    sums = _along(_along(counts, across), along, 1)
    # A pair is shared between two nodes of each axis, and so meets itself at both.
    own = [(2 * taps[len(taps) // 2] + taps[len(taps) // 2 + 1]) / 3 for taps in (across, along)]
    squares = jnp.sum(cells[None] * (sums / (mass * (near + own[0] / 2))) ** 2, axis=1)
    others = (sums - own[0] * own[1]) / (mass * jnp.maximum(near - own[0] / 2, own[0] / 2))
    return (jnp.sum(in_row * squares) - 2 * jnp.sum(counts * others)) / in_row.sum()


def local_sums(counts: Array, probabilities: Array, kernel: Kernel, widths: Array) -> LocalSums:
    """Compare the counts around each node with those that a law leads one to expect."""
    return _sums(counts, probabilities, *_taps(kernel, widths))


def local_tilts(counts: Array, probabilities: Array, kernel: Kernel, widths: Array) -> LocalSums:
    """As `local_sums`, for first moments along the residual: with u K(u) in place of K(u)."""
    across, along = _taps(kernel, widths)
    return _sums(counts, probabilities, across, along * offsets(COLUMNS, widths.dtype) / widths[1])


def fewest_aside(counts: Array, kernel: Kernel, widths: Array) -> Array:
    """Return the counts, weighted up to one, below or above each node: whichever are fewer."""
    across, along = (taps / taps.max() for taps in _taps(kernel, widths))
    near, steps = _along(counts, across), offsets(COLUMNS, widths.dtype)
    return jnp.minimum(*(_along(near, along * (side * steps > 0), 1) for side in (-1, 1)))


def effective_pairs(counts: Array, kernel: Kernel, widths: Array) -> Array:
    """Return Kish's effective number of the pairs that bear on each row."""
    in_row, across = counts.sum(axis=1), _taps(kernel, widths)[0]
    spread = _along(in_row, across**2)
    return _along(in_row, across) ** 2 / jnp.where(spread > 0, spread, 1)


def _sums(counts: Array, probabilities: Array, across: Array, along: Array) -> LocalSums:
    in_row = counts.sum(axis=1)
    mean, square = _along(probabilities, along, 1), _along(probabilities, along**2, 1)
    return LocalSums(
        observed=_along(_along(counts, across), along, 1),
        expected=_along(in_row[:, None] * mean, across),
        variance=_along(in_row[:, None] * jnp.maximum(square - mean**2, 0), across**2),
    )


def is_narrowest(widths: Array, kernel: Kernel) -> Array:
    """Tell whether a kernel is as narrow as detail finer than the table drives it to be."""
    return widths[1] * kernel.radius <= 1.5 * _MIN_WIDTH


def smooth_counts(
    counts: Array, parametric_start: Array, finest: Array, kernel: Kernel
) -> Smoothed:
    """Correct the parametric start. No kernel is narrower than `finest` nodes of the residual."""
    dtype = counts.dtype
    n, sizes = jnp.maximum(counts.sum(), 1), np.array([ROWS, COLUMNS], dtype)
    least = jnp.stack([jnp.full_like(finest, _MIN_WIDTH), jnp.maximum(finest, _MIN_WIDTH)])
    least = jnp.log(least / min(kernel.radius, 1))
    most = jnp.maximum(np.log(sizes * np.array([3, 1], dtype) / kernel.radius), least + 1)
    start = jnp.log(sizes * np.array([1, 0.25], dtype) * n**-0.2 / kernel.radius)
    minimum = minimize(
        lambda w: leave_one_out_loss(counts, kernel, jnp.exp(w)), start, least, most, _STEPS
    )
    widths = jnp.exp(minimum.point)

    # The correction is shrunk where it is small beside its variance.
    local = local_sums(counts, parametric_start, kernel, widths)
    one_pair = kernel(jnp.zeros((), dtype)) ** 2
    scaled = parametric_start / (local.expected + one_pair / 2)
    change = scaled * (local.observed - local.expected)
    weight = counts.sum(axis=1, keepdims=True)
    noise, size = jnp.sum(weight * scaled**2 * local.variance), jnp.sum(weight * change**2)
    share = jnp.clip(1 - _SHRINKAGE * noise / jnp.maximum(size, 1e-18), 0, 1)
    probabilities = (
        jnp.maximum(parametric_start + share * change, 0)
        + _PSEUDO_COUNT / n * (CELLS / COLUMNS).astype(dtype)[None]
    )
    is_resolved = ~is_narrowest(widths, kernel) | (share < 0.5)
    is_level = jnp.ptp(minimum.history[-5:]) < _MAX_FINAL_CHANGE * jnp.abs(minimum.loss)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return Smoothed(probabilities, widths, is_level & is_resolved)
