"""Bandwidth selection by least-squares cross-validation: gradient descent on `surrogate_loss`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import Jumps, check_count
from jaxpdmp.base.memory import check_memory
from jaxpdmp.base.pytree import pytree, unchecked
from jaxpdmp.estimation.bandwidth import Bandwidth, per_axis
from jaxpdmp.estimation.cross_validation import (
    N_FOLDS,
    SMOOTHING,
    blocked_cv_loss,
    make_settings,
    resolves,
    with_spectra,
)
from jaxpdmp.estimation.folds import Samples, Settings, bin_samples, tunable_jumps
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.routes import routed
from jaxpdmp.kernels import Kernel, epanechnikov
from jaxpdmp.stats.binning import Lattice
from jaxpdmp.stats.degeneracy import (
    MIN_JUMPS,
    refuse_deterministic,
)
from jaxpdmp.stats.minimization import Optimizer, minimize

ALPHA = 0.125  # the paper's exponents for d = 1; like their limits, they are divided by d
BETA = 0.1
_MAX_EXPONENTS = {"alpha": 1.0, "beta": 1 / 8}  # the conditions of the theorem of consistency
_EXPONENT_OF = {"v1": "alpha", "w1": "beta", "w1_post": "beta"}
_MAX_DOUBLINGS = 2  # of the lattice, each of which makes a step eight times as long


@pytree
class Selection:
    """The result of `select_bandwidth`.

    Attributes:
        bandwidth: the chosen one. Under `jit` and `vmap`, data that would raise make it NaN.
        loss: its `surrogate_loss`.
        history: the loss at each step.
        converged: whether the descent settled, on a lattice that is fine enough for the pairs. If
            that is too coarse the `loss` is NaN, and a larger `resolution` is the remedy.
    """

    bandwidth: Bandwidth
    loss: Array
    history: Array
    converged: Array


def select_bandwidth(
    pre: ArrayLike,
    post: ArrayLike,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    sizes: Sequence[int] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    n_steps: int = 50,
    smoothing: ArrayLike = SMOOTHING,
    n_folds: int = N_FOLDS,
    resolution: int | None = None,
    kernel: Kernel | str = epanechnikov,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Selection:
    """Choose the bandwidth of `estimate` by least-squares cross-validation.

    It minimizes `surrogate_loss` over v1, w1 and w1_post, and over the exponents too if `sizes` is
    given, starting from the data's own scale. It keeps αd < 1 and 8βd < 1, where the estimator is
    consistent, and keeps the last jump's bandwidths above the data's rounding step.

    Args:
        pre, post: the states before and after each jump, of shape (N,) or (N, d), d ≤ 4.
        fixed: values to hold, by name, such as `{"v1": 0.1}`. A `w1` serves along `post` too.
        sizes: two or more sample sizes. The loss becomes its mean over those first pairs, which
            is what tells an exponent from a width. Otherwise α = 0.125/d and β = 0.1/d.
        optimizer: any optax optimizer, `optax.lbfgs()` included; by default Adam.
        n_steps: its number of steps.
        smoothing, n_folds, resolution, kernel, forced, mask, weights: as in `surrogate_loss`. The
            default resolution goes up to 800.

    Returns:
        A `Selection`, whose widths have an entry an axis, and whose `history` has `n_steps`.

    Raises:
        ValueError: if the pairs are too few, or have no density. Under `jit` and `vmap` the
            bandwidth is NaN instead.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> chosen = pdmp.select_bandwidth(path.pre, path.post)
        >>> bool(chosen.converged), bool(0.02 < chosen.bandwidth.w1 < 0.2)
        (True, True)
    """
    jumps, shape = tunable_jumps(pre, post, forced, mask, weights)
    settings = make_settings(jumps, kernel, smoothing, n_folds, resolution, _MAX_DOUBLINGS)
    (length, dim), fixed = jumps.pre.shape, dict(fixed or {})
    defaults = {"v1": 1.0, "alpha": ALPHA / dim, "w1": 1.0, "beta": BETA / dim, "w1_post": 1.0}
    if "w1" in fixed:
        fixed.setdefault("w1_post", fixed["w1"])
    if unknown := fixed.keys() - defaults.keys():
        raise ValueError(f"fixed can hold {', '.join(defaults)}; got {', '.join(unknown)}")
    free = tuple(n for n in defaults if n not in fixed and (sizes is not None or n in _EXPONENT_OF))
    if not free:
        raise ValueError("fixed leaves nothing to select; to learn the exponents, give sizes=")
    if sizes is not None:
        sizes = tuple(sorted({check_count("each of sizes", n, MIN_JUMPS) for n in sizes}))
        if len(sizes) < 2 or sizes[-1] > length:
            raise ValueError(f"sizes needs two or more sizes of at most {length}; got {sizes}")
    given = per_axis(Bandwidth(**defaults | fixed), dim, jumps.pre.dtype)
    n_steps = check_count("n_steps", n_steps)
    check_memory(f"a history of {n_steps:,} steps", 16 * n_steps, "lower n_steps")
    descent = _Descent(free, n_steps, Optimizer(optimizer, {n: getattr(given, n) for n in free}))
    selection, statuses = _select(jumps, given, smoothing, descent, sizes, settings, shape)
    refuse_deterministic(statuses, shape)
    return selection


def search_box(
    spread: Array, step: Array, lattice: Lattice, n: Array, kernel: Kernel
) -> tuple[Array, Array, Array]:
    """Return the start, least and greatest logarithm of the last jump's bandwidth on each axis."""
    dim = len(spread)
    least = jnp.maximum(step / min(kernel.radius, 1), lattice.step / (2 * kernel.radius))
    most = jnp.maximum(2 * (lattice.high - lattice.low) / kernel.radius, 2 * least)
    start = spread * n ** (-1 / (2 * dim + 4)) / kernel.radius
    return jnp.log(start), jnp.log(least), jnp.log(most)


class _Descent(NamedTuple):
    """What the loss is minimized over, and how."""

    free: tuple[str, ...]
    n_steps: int
    optimizer: Optimizer


@routed("descent", "sizes", "settings", "shape")
def _select(
    jumps: Jumps,
    given: Bandwidth,
    smoothing: ArrayLike,
    descent: _Descent,
    sizes: tuple[int, ...] | None,
    settings: Settings,
    shape: tuple[int, ...],
) -> tuple[Selection, Array]:
    samples = bin_samples(jumps, sizes, settings)
    refuse_deterministic(samples.statuses, shape)  # at once, if they are known
    return _descend(samples, given, smoothing, descent, settings.kernel, shape), samples.statuses


@compiled("descent", "kernel", "shape", fast_compile=True, bounded=True)
def _descend(
    samples: Samples,
    given: Bandwidth,
    smoothing: Array,
    descent: _Descent,
    kernel: Kernel,
    shape: tuple[int, ...],
) -> Selection:
    folds, x, y, unit, n_jumps, statuses = samples
    folds, free = jax.vmap(with_spectra)(folds), descent.free
    given = unchecked(
        Bandwidth, **vars(given) | {name: getattr(given, name) / unit for name in _EXPONENT_OF}
    )
    n, dim = n_jumps.astype(unit.dtype), len(unit)

    # Widths are optimized at the last jump, where they hardly trade off against the exponents.
    whole = jax.tree.map(lambda a: a[-1], folds)
    in_x = search_box(x.spread, x.step, whole.x, n, kernel)
    in_y = search_box(y.spread, y.step, whole.y, n, kernel)
    box = {"v1": in_x, "w1": in_x, "w1_post": in_y}
    for exponent, limit in _MAX_EXPONENTS.items():
        most = jnp.full_like(n, 0.999 * limit / dim)
        for width in (w for w, own in _EXPONENT_OF.items() if own == exponent and w not in free):
            room = jnp.min(jnp.log(getattr(given, width)) - box[width][1]) / jnp.log(n)
            most = jnp.clip(room, 2e-3, most)
        box[exponent] = getattr(given, exponent), jnp.full_like(n, 1e-3), most

    def fields(point: dict[str, Array]) -> dict[str, Array]:
        values = {name: point.get(name, getattr(given, name)) for name in box}
        for width in filter(point.__contains__, _EXPONENT_OF):
            values[width] = jnp.exp(point[width]) * n ** values[_EXPONENT_OF[width]]
        return values

    def loss(point: dict[str, Array]) -> Array:
        bandwidth = Bandwidth(**fields(point))
        return jax.vmap(lambda f: blocked_cv_loss(f, bandwidth, kernel, smoothing))(folds).mean()

    start, low, high = ({name: box[name][part] for name in free} for part in range(3))
    minimum = minimize(loss, start, low, high, descent.n_steps, descent.optimizer.value)
    chosen = {
        name: jnp.where(
            statuses.any(),
            jnp.nan,
            (value * unit).reshape(shape) if name in _EXPONENT_OF else value.reshape(()),
        )
        for name, value in fields(minimum.point).items()
    }
    is_resolved = resolves(whole, Bandwidth(**fields(minimum.point)), kernel)
    converged = minimum.converged & ~statuses.any() & is_resolved
    losses = (
        jnp.where(is_resolved, minimum.loss, jnp.nan) / unit.prod(),
        minimum.history / unit.prod(),
    )
    return Selection(Bandwidth(**chosen), *losses, converged)
