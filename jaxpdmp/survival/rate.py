"""The jump rate as a function of the state, for a known flow: an occurrence-exposure estimate.

λ̂(x) = Σ K(pre − x) over random jumps / Σ ∫K(Φ(start, t) − x) dt over waits
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.memory import check_table
from jaxpdmp.base.pytree import is_concrete, pytree, static
from jaxpdmp.estimation.points import Points, PointsLike, as_points, flat
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.derivatives import refuse_derivative
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov
from jaxpdmp.simulation.model.law import Law, OfTwoArrays
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import flow_map
from jaxpdmp.stats.column_summary import summarize_columns
from jaxpdmp.stats.low_discrepancy import low_discrepancy_points
from jaxpdmp.survival.censored_data import NO_DERIVATIVE, Waits, learnable_waits, summarize
from jaxpdmp.survival.local_likelihood import add_by_fold, learn_rate
from jaxpdmp.survival.warped_lattice import WarpedLattice, lattice_over

_RESOLUTION = {1: 256, 2: 48, 3: 20, 4: 10}
_STAYING = Law(lambda u, x, params: x)  # the jump of a model that is wanted for its flow alone
_POINTS_PER_ARC = 16  # states at which the time spent along each arc of the flow is counted


@pytree
class RateFit:
    """A learned rate: call it at any points x. It is NaN where the process has not been.

    Attributes:
        bandwidth: the chosen half-widths, as shares of each axis.
        converged: whether the fit converged, on a rate that explains the jumps it was given.
    """

    bandwidth: Array
    converged: Array
    _nodes: WarpedLattice
    _log_rate: Array
    _state_shape: tuple[int, ...] = static()

    def __call__(self, x: PointsLike, params: object = None) -> Array:
        """Return λ̂(x). `params` is ignored, so that this can be a PDMP's `rate`."""
        points = as_points("x", x, self._state_shape, self._log_rate.dtype)
        check_table(self._log_rate.dtype, points)
        return _rate(self, points)


@compiled()
def _rate(fit: RateFit, x: Points) -> Array:
    read = functools.partial(fit._nodes.read, fit._log_rate[:, None])
    log_rate, covered = jax.vmap(read)(flat(x, fit._log_rate.dtype))
    return jnp.where(covered, jnp.exp(log_rate[:, 0]), jnp.nan).reshape(x.shape)


def fit_rate(
    flow: PDMP | OfTwoArrays,
    start: ArrayLike,
    dwell: ArrayLike,
    forced: ArrayLike | None = None,
    *,
    params: object = None,
    mask: ArrayLike | None = None,
    kernel: Kernel | str = epanechnikov,
) -> RateFit:
    """Learn the jump rate λ(x), as the random jumps from near x over the time spent near x.

    This presumes that the rate depends on the current state alone. If it also depends on the
    time since the last jump, as in the cell model, the result is its average: use `fit_dwell`.

    Args:
        flow, params: the known dynamics: `flow(x, t, params)`, or a model, whose `flow` or
            `vector_field` serves, by default with its own `params`.
        start, dwell, forced, mask, kernel: as in `fit_dwell`.

    Returns:
        A `RateFit`. Called at points x, it gives the rate with x's axes.

    Raises:
        ValueError: as `fit_dwell` does.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> tcp = pdmp.models.tcp_window()
        >>> path = pdmp.simulate(jax.random.key(0), tcp, 1.0, 4000)
        >>> round(float(pdmp.fit_rate(tcp, path.start, path.dwell)(2.0)))
        2
    """
    if not isinstance(flow, PDMP) and not callable(flow):
        raise TypeError(
            "flow must be a function of (x, t, params), or a PDMP, which may have a vector_field; "
            f"got {flow!r}"
        )
    waits, shape = learnable_waits(start, dwell, forced, mask)
    model = flow if isinstance(flow, PDMP) else PDMP(flow=flow, jump=_STAYING)
    if model.state_shape not in (None, shape):
        raise ValueError(f"the model has states of shape {model.state_shape}; start has {shape}")
    model = model if params is None else dataclasses.replace(model, params=params)
    fit = _fit_rate(waits, model, as_kernel(kernel), shape)
    if is_concrete(fit) and jnp.isnan(fit._log_rate).any():
        raise ValueError("the flow is not finite along some of the waits")
    return fit


@compiled("kernel", "shape", fast_compile=True)
def _fit_rate(waits: Waits, model: PDMP, kernel: Kernel, shape: tuple[int, ...]) -> RateFit:
    (start, dwell, forced, mask), _, is_valid = summarize(waits)
    start = jnp.where(mask[:, None], start, start[jnp.argmax(mask)][None])
    carry = flow_map(model, start[0].reshape(shape))

    @jax.vmap
    def move(z: Array, t: Array) -> Array:
        return carry(z.reshape(shape), t).ravel()

    phase = low_discrepancy_points(len(dwell), 1, dwell.dtype)[:, 0]
    pre, passing = lax.map(lambda t: move(start, t), jnp.stack([dwell, phase * dwell]))
    refuse_derivative(pre, NO_DERIVATIVE)
    is_valid &= jnp.isfinite(pre).all(where=mask[:, None])
    summary = summarize_columns(passing, pre, mask)[0]
    ends = jnp.concatenate([start, pre]), jnp.tile(mask, 2)
    nodes = lattice_over(*ends, summary, _RESOLUTION[start.shape[1]])

    def count(states: Array, amount: Array) -> Array:
        table = add_by_fold(nodes, states, mask, jnp.zeros(len(mask), int), amount[:, None], 1)
        return table.reshape(*nodes.lattice.shape, -1)

    def add_time(part: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        states, exposure = now
        if model.vector_field is None:
            states = move(start, (part + phase) / _POINTS_PER_ARC * dwell)
        else:  # an ODE goes on from the last state
            states = move(states, jnp.where(part == 0, phase, 1) / _POINTS_PER_ARC * dwell)
        return states, exposure + count(states, dwell / _POINTS_PER_ARC)

    events = count(pre, ~forced)
    exposure = lax.fori_loop(0, _POINTS_PER_ARC, add_time, (start, jnp.zeros_like(events)))[1]
    log_rate, minimum = learn_rate(events, exposure, kernel)
    bandwidth = jnp.exp(minimum.point) / nodes.lattice.size
    nodes = nodes.with_visits(exposure.sum(axis=-1))
    log_rate = jnp.where(is_valid, log_rate.ravel(), jnp.nan)
    return RateFit(bandwidth, minimum.converged & is_valid, nodes, log_rate, shape)
