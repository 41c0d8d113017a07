"""A rate as smoothed events over smoothed exposure (Ramlau-Hansen, 1983), on a lattice.

    log rate += log(ΣK events / ΣK expected) − a local log-linear correction at the edges

The step is repeated, as in twicing, and the bandwidths maximize the cross-validated Poisson
likelihood.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.estimation.cross_validation import SMOOTHING
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.binning import convolve, offsets
from jaxpdmp.stats.minimization import Minimum, minimize

N_FOLDS = 4
_STEPS = 20
# Each pass has a share of the bandwidth, and a squared z-score below which its correction fades.
_PASSES = ((1, 0), (1, 0), (0.6, 4), (0.35, 8), (0.2, 10))
_NULL_DEVIANCE = 5  # that a correction gains from noise alone, for each of its windows (heuristic)
_MAX_EXCESS_CHI_SQUARE = 0.03  # a jump, beyond what chance gives: rates off by about 17%
_PSEUDO_COUNT = 0.5  # events, as in Jeffreys's prior: a nearly empty window keeps the last estimate


def _log_ratio(events: Array, expected: Array, shapes: list[Array]) -> tuple[Array, Array]:
    """Return the logarithm of a local log-linear fit of events/expected, and the counts behind it.

    The plain ratio of smoothed counts belongs to the window's centre of exposure, which near an
    edge, such as t = 0, is off the window's own centre. The tilt of the events tells the slope
    along each axis, which carries the ratio back.
    """
    n_axes, axes = len(shapes), np.eye(len(shapes), dtype=int)
    # The powers of the offset in each moment: of events, 0 and 1; of the expected, 0, 1 and 2.
    powers = np.vstack([0 * axes[:1], axes, 0 * axes[:1], axes, 2 * axes])
    moments = jnp.stack([events] * (1 + n_axes) + [expected] * (1 + 2 * n_axes))
    for axis, shape in enumerate(shapes):
        at = offsets(events.shape[axis], events.dtype)
        moments = convolve(
            moments, jnp.stack([shape * at ** int(p) for p in powers[:, axis]]), 1 + axis
        )
    seen, seen_first, due, first, second = jnp.split(moments, np.cumsum([1, n_axes, 1, n_axes]))
    centre = first / (due + _PSEUDO_COUNT)
    variance = jnp.maximum(second / (due + _PSEUDO_COUNT) - centre**2, 0) + 0.1
    slope = (seen_first - seen * centre) / ((seen + 10 * _PSEUDO_COUNT) * variance)
    tilt = jnp.sum(slope * centre + slope**2 * variance / 2, axis=0)
    log_ratio = jnp.log((seen[0] + _PSEUDO_COUNT) / (due[0] + _PSEUDO_COUNT)) - 2 * jnp.tanh(
        tilt / 2
    )
    return log_ratio, (seen[0] + due[0]) / 2


def _log_rate(events: Array, exposure: Array, kernel: Kernel, widths: Array) -> Array:
    """Fit in passes, each correcting what the last left over.

    The second removes most of the first's bias. The narrower ones act only where the misfit is
    significant, so that a corner in which the rate changes fast does not make all the rest noisy.
    """
    dtype = events.dtype
    peak = jnp.max(kernel(jnp.linspace(-kernel.radius, kernel.radius, 33, dtype=dtype)))

    def refine(log_rate: Array, setting: Array) -> tuple[Array, None]:
        share, threshold = setting
        scaled = [offsets(n, dtype) / w for n, w in zip(events.shape, share * widths, strict=False)]
        shapes = [kernel.smoothed(u * kernel.radius, SMOOTHING) / peak for u in scaled]
        change, count = _log_ratio(events, exposure * jnp.exp(log_rate), shapes)
        evidence = (change**2 * count) ** 2 + 1e-6
        return log_rate + change * evidence / (evidence + threshold**2), None

    overall = jnp.log((events.sum() + 1e-9) / (exposure.sum() + 1e-9))
    return lax.scan(refine, jnp.full_like(events, overall), jnp.array(_PASSES, dtype))[0]


def _learn_rate(events: Array, exposure: Array, kernel: Kernel) -> tuple[Array, Minimum]:
    """Return the log rate on a lattice, given counts with the lattice's axes and then the folds.

    Bandwidths, in lattice steps, maximize the cross-validated Poisson likelihood.
    """
    sizes, dtype = events.shape[:-1], events.dtype
    unit = (exposure.sum() + 1e-20) / (events.sum() + 1e-20)
    exposure = exposure / unit
    totals = events.sum(axis=-1, keepdims=True), exposure.sum(axis=-1, keepdims=True)

    def loss(log_widths: Array) -> Array:
        others = jnp.maximum(totals[0] - events, 0), jnp.maximum(totals[1] - exposure, 0)
        log_rate = _log_rate(*others, kernel, jnp.exp(log_widths))
        # The last term leans to wide windows where the likelihood is indifferent.
        return jnp.sum(exposure * jnp.expm1(log_rate) - events * log_rate) - 6 * log_widths.sum()

    n = jnp.array(sizes, dtype)
    box = jnp.log(n / 4), jnp.zeros_like(n), jnp.log(3 * n)
    minimum = minimize(loss, *box, _STEPS, unit=jnp.sqrt(events.sum() + 1) * 10)
    return _log_rate(*totals, kernel, jnp.exp(minimum.point))[..., 0] - jnp.log(unit), minimum


def shrunk_correction(events: Array, expected: Array, kernel: Kernel) -> tuple[Array, Array, Array]:
    """Return the correction of a log rate, its bandwidths as shares, and their tuning's loss.

    It is made by the share that noise does not explain.
    """
    change, minimum = _learn_rate(events, expected, kernel)
    bandwidth = jnp.exp(minimum.point) / jnp.array(change.shape, change.dtype)
    gain = 2 * jnp.sum(events.sum(axis=-1) * change - expected.sum(axis=-1) * jnp.expm1(change))
    by_chance = _NULL_DEVIANCE * jnp.prod(1 + 1 / bandwidth)
    return (
        jnp.clip(1 - by_chance / jnp.maximum(gain, 1e-9), 0, 1) * change,
        bandwidth,
        minimum.history,
    )


def is_explained(observed: Array, expected: Array) -> Array:
    """Tell by Pearson's χ² whether some cells' jumps are near enough to those expected."""
    excess = jnp.sum((observed - expected) ** 2 / (expected + 1)) - observed.size
    excess -= 4 * (2 * observed.size) ** 0.5
    return excess < _MAX_EXCESS_CHI_SQUARE * jnp.maximum(observed.sum(), 1)
