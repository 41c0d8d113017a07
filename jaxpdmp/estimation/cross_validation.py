"""Blocked least-squares cross-validation of the recursive estimator (Fan and Yim, 2004).

    loss = mean over held-out pairs of ∫q̂(pre, y)² dy − 2 q̂(pre, post)

The pairs are binned once, fold by fold. A fold's sums are then its histogram convolved with the
kernel of its jumps, and leaving it out is a subtraction. Histograms are kept as Fourier series in
y, where smoothing is a product and integrals over y follow from Parseval's identity.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import Jumps, check_count, check_positive
from jaxpdmp.base.memory import check_memory
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.estimation.bandwidth import Bandwidth, is_valid, per_axis
from jaxpdmp.estimation.folds import Folds, Settings, bin_pairs, coarseness, tunable_jumps
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.routes import Route, route, routed
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov
from jaxpdmp.stats.binning import convolve, offsets
from jaxpdmp.stats.degeneracy import check_memory_for_rows

SMOOTHING = 0.05  # keeps the loss within about 1% of the literal one
N_FOLDS = 5
# Nodes on each axis of x and of y, by d: 40,000 to 180,000 cells in all.
_RESOLUTION = {1: (200, 200), 2: (20, 20), 3: (7, 8), 4: (4, 5)}
_MAX_DOUBLINGS = 3
# Of a ridge's width. Binning puts the loss off by about a quarter of the square: 3%, and 5%.
_WANTED_STEP, _MAX_STEP = 0.35, 0.45
_KERNELS_PER_FOLD = 8  # a fold's kernel is the mean of its jumps' kernels, at so many of them


def surrogate_loss(
    bandwidth: Bandwidth,
    pre: ArrayLike,
    post: ArrayLike,
    *,
    smoothing: ArrayLike = SMOOTHING,
    n_folds: int = N_FOLDS,
    resolution: int | None = None,
    kernel: Kernel | str = epanechnikov,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Array:
    """Return the least-squares cross-validation loss of a bandwidth (Fan and Yim, 2004).

        mean over held-out pairs of ∫q̂(pre, y)² dy − 2 q̂(pre, post)

    Up to a constant this is the integrated squared error of q̂. It is differentiable in the
    bandwidth and in the data, and its cost is linear in N. Atoms stay out of it.

    Args:
        bandwidth: the one to score.
        pre, post: the states before and after each jump, of shape (N,) or (N, d), d ≤ 4.
        smoothing: how much the kernel's edge is rounded off; the loss tends to that of the real
            kernel as it vanishes.
        n_folds: the number of contiguous blocks, each held out in turn. Rows that were sorted, or
            that repeat, are dealt out by their values instead.
        resolution: the nodes per axis of the lattice on which the pairs are binned. By default
            it follows the ridge of known scalar pairs, from 200 up to 1,600.
        kernel, forced, mask: as in `estimate`.
        weights: as in `estimate`. They also weigh the held-out pairs.

    Returns:
        A number, which is lower for a better bandwidth.

    Raises:
        ValueError: if the pairs are too few, or the lattice would not fit in memory. Also if the
            default lattice is too coarse for scalar pairs at this bandwidth; under a
            transformation the loss is then NaN.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> bandwidth = pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1)
        >>> loss = lambda bandwidth: pdmp.surrogate_loss(bandwidth, path.pre, path.post)
        >>> bool(loss(bandwidth) < loss(bandwidth.scaled(5)))
        True
    """
    jumps, _ = tunable_jumps(pre, post, forced, mask, weights)
    settings = make_settings(jumps, kernel, smoothing, n_folds, resolution, _MAX_DOUBLINGS)
    bandwidth = per_axis(bandwidth, jumps.pre.shape[1], jumps.pre.dtype)
    loss = _surrogate_loss(jumps, bandwidth, smoothing, settings)
    if resolution is None and is_concrete(loss) and np.isnan(loss):
        raise ValueError(
            f"these pairs lie on a ridge that a lattice of {settings.resolution[0]:,} nodes is too "
            "coarse for, at this bandwidth; give a larger resolution=, or use fit"
        )
    return loss


def make_settings(
    jumps: Jumps,
    kernel: Kernel | str,
    smoothing: ArrayLike,
    n_folds: int,
    resolution: int | None,
    max_doublings: int,
) -> Settings:
    """Check the options of the loss. The default lattice may be made so many times finer."""
    check_positive("smoothing", smoothing)
    check_memory_for_rows("pairs", jumps.pre)
    dim, sizes = jumps.pre.shape[1], _RESOLUTION[jumps.pre.shape[1]]
    if resolution is not None:
        sizes = (check_count("resolution", resolution, 4),) * 2
    elif dim == 1 and route(jumps) is Route.HOST:
        shortfall = np.nan_to_num(coarseness(jumps, sizes) / _WANTED_STEP)
        sizes = (sizes[0] << math.ceil(math.log2(np.clip(shortfall, 1, 2**max_doublings))),) * 2
    if check_count("n_folds", n_folds, 2) > len(jumps.pre):
        raise ValueError(f"n_folds is {n_folds}, but there are only {len(jumps.pre)} pairs")
    needed = 100 * n_folds * math.prod(sizes) ** dim
    check_memory(f"a lattice of {sizes[0]} nodes an axis", needed, "lower resolution or n_folds")
    return Settings(as_kernel(kernel), n_folds, sizes, resolution is not None)


@routed("settings")
def _surrogate_loss(
    jumps: Jumps, bandwidth: Bandwidth, smoothing: ArrayLike, settings: Settings
) -> Array:
    return _of_folds(bandwidth, *bin_pairs(jumps, settings), smoothing, settings.kernel)


@compiled("kernel", bounded=True)
def _of_folds(
    bandwidth: Bandwidth, folds: Folds, finite: Array, smoothing: Array, kernel: Kernel
) -> Array:
    loss = blocked_cv_loss(with_spectra(folds), bandwidth, kernel, smoothing)
    is_right = finite & is_valid(bandwidth) & resolves(folds, bandwidth, kernel)
    return loss * jnp.where(is_right, 1, jnp.nan)


def resolves(folds: Folds, bandwidth: Bandwidth, kernel: Kernel) -> Array:
    """Tell whether the lattice is fine enough for the pairs' ridge, as this bandwidth widens it."""
    if (ridge := folds.ridge) is None:
        return jnp.ones((), bool)
    half_width = jnp.hypot(bandwidth.w1_post[0], ridge.slope * bandwidth.w1[0])
    half_width *= (folds.n_jumps.astype(half_width.dtype) / 2) ** -bandwidth.beta
    width = jnp.hypot(ridge.width, half_width / (2 * math.pi**0.5 * kernel.tau2))
    return ridge.blur(folds.x, folds.y) <= _MAX_STEP * width


def with_spectra(folds: Folds) -> Folds:
    """Turn the joint counts into Fourier series in y, in Hartley's form, which is real."""
    # XLA would otherwise transform known counts, slowly, as it compiles.
    folds = lax.optimization_barrier(folds)
    joint = folds.joint
    for axis in range(-len(folds.y.shape), 0):
        joint = _hartley(jnp.moveaxis(joint, axis, -1), _period(folds.y.size))
        joint = jnp.moveaxis(joint, -1, axis)
    return folds._replace(joint=joint)


def _period(size: int) -> int:
    """Leave room for the kernel's overhang, which the transform wraps around."""
    return size + size // 4


def _hartley(values: Array, period: int) -> Array:
    series = jnp.fft.fft(values, period, norm="ortho")
    return series.real - series.imag


def _taps(kernel: Kernel, smoothing: ArrayLike, at: Array, width: Array) -> Array:
    """Return each fold's kernel at the offsets `at`, given its widths in lattice steps."""
    width = width[..., None]
    heights = kernel.smoothed(at[None, None] / width, smoothing) / width
    beyond = kernel.cdf((at.min() - 0.5) / width) + 1 - kernel.cdf((at.max() + 0.5) / width)
    return jnp.mean(heights / (heights.sum(axis=-1, keepdims=True) + beyond), axis=1)


def _without_each_fold(sums: Array) -> Array:
    # Written as additions, which XLA fuses with their neighbours: a selection is 15% faster.
    return functools.reduce(jnp.add, sums)[None] - sums


def blocked_cv_loss(
    folds: Folds, bandwidth: Bandwidth, kernel: Kernel, smoothing: ArrayLike
) -> Array:
    """Return the loss of a bandwidth on binned pairs, given `with_spectra`."""
    x, y, dtype = folds.x, folds.y, folds.counts.dtype
    n_folds = len(folds.counts)
    dim = len(x.low)
    period = _period(y.size)
    place = (np.arange(n_folds * _KERNELS_PER_FOLD, dtype=dtype) + 0.5) / (
        n_folds * _KERNELS_PER_FOLD
    )
    j = (folds.n_jumps.astype(dtype) * place + 0.5).reshape(n_folds, _KERNELS_PER_FOLD, 1)
    v = (bandwidth.v1 / x.step)[None, None] * j**-bandwidth.alpha
    w = (bandwidth.w1 / x.step)[None, None] * j**-bandwidth.beta
    u = (bandwidth.w1_post / y.step)[None, None] * j**-bandwidth.beta

    taps = functools.partial(_taps, kernel, smoothing)
    around = jnp.asarray(np.fft.fftfreq(period, 1 / period), dtype)
    p, h, near = folds.counts, folds.joint, folds.counts
    for axis in range(dim):
        in_x = taps(offsets(x.size, dtype), w[..., axis])
        h, near = convolve(h, in_x, 1 + axis), convolve(near, in_x, 1 + axis)
        p = convolve(p, taps(offsets(x.size, dtype), v[..., axis]), 1 + axis)
        gain = jnp.fft.fft(taps(around, u[..., axis])).real
        h *= gain.reshape(n_folds, *[1] * (dim + axis), period, *[1] * (dim - axis - 1))

    h = _without_each_fold(h).reshape(n_folds, *x.shape, -1)
    squares = jnp.sum(h * h, axis=-1)
    products = jnp.sum(h * folds.joint.reshape(h.shape), axis=-1)
    # Binning hides the variance of a kernel not much wider than a step; put that back.
    widths = jnp.concatenate([w, u], axis=-1) / kernel.tau2
    hidden = 1 / widths.prod(axis=-1) - 1 / jnp.hypot(widths, 1.5).prod(axis=-1)
    hidden *= folds.mean_square
    squares += _without_each_fold(near * hidden.mean(axis=1).reshape(n_folds, *[1] * dim))

    # A fraction of one jump keeps the ratio, and its gradient, finite where windows are empty.
    one_jump = 1 / jnp.maximum(v[-1, -1], 1).prod()
    p = jnp.hypot(jnp.maximum(_without_each_fold(p), 0), (4 * smoothing + 0.05) * one_jump)
    loss = (folds.counts * squares / p - 2 * products) / p
    return loss.sum() / (folds.n_used * y.step.prod())
