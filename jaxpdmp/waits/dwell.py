"""The law of the time to the next random jump, given the landing state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.compiling import compiled
from jaxpdmp.base.memory import check_table
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.estimation.points import Points, PointsLike, as_points, flat
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov
from jaxpdmp.simulation.law import Sampler
from jaxpdmp.tuning.profile import ordered, quantile
from jaxpdmp.waits.event_rate import add_by_fold, learn_rate
from jaxpdmp.waits.observed import Waits, as_waits, check_learnable, summarise
from jaxpdmp.waits.warped_lattice import WarpedLattice, cover

_RESOLUTION = {1: (64, 192), 2: (16, 96), 3: (8, 48), 4: (5, 32)}  # nodes an axis of z; time bins


@pytree
class HazardTable(Sampler):
    """The log hazard at each of `nodes`, constant between `edges` and past the last."""

    nodes: WarpedLattice
    edges: Array
    log_hazard: Array

    _is_learned = True

    def _row(self, z: Array) -> tuple[Array, Array, Array]:
        """Return the hazard in each bin, its integral up to each, and whether z has data near."""
        log_hazard, covered = self.nodes.read(self.log_hazard, z)
        hazard = jnp.exp(log_hazard)
        return hazard, jnp.append(0, jnp.cumsum(hazard * jnp.diff(self.edges))[:-1]), covered

    def at(self, z: Array, t: Array) -> tuple[Array, Array]:
        """Return the hazard and the survival at one state and a vector of times."""
        hazard, integral, covered = self._row(z)
        k = jnp.searchsorted(self.edges[1:-1], t)
        survival = jnp.exp(-integral[k] - hazard[k] * jnp.maximum(t - self.edges[k], 0))
        known = covered & ~jnp.isnan(t)
        return jnp.where(known, hazard[k] * (t >= 0), jnp.nan), jnp.where(known, survival, jnp.nan)

    def _draw(self, noise: Array, x: Array, params: Any, forced: Any) -> tuple[Array, Any]:
        if x.size != len(self.nodes.centre):
            raise ValueError(
                f"the waits have states of size {len(self.nodes.centre)}; got {x.shape}"
            )
        hazard, integral, covered = self._row(x.ravel().astype(self.edges.dtype))
        threshold = -jnp.log(noise)
        k = jnp.sum(integral[1:] < threshold)
        time = self.edges[k] + (threshold - integral[k]) / hazard[k]
        return time, ~covered | (time > self.edges[-1])


@pytree
class DwellFit:
    """A learned law of waits. Its methods have z's axes, then t's, and are NaN far from any start.

    Attributes:
        n_waits: the number of waits, censored ones included.
        bandwidth: the chosen half-widths on each axis of z and then of time, as shares of the
            axis. Time is measured by the logit of the share of waits that are shorter.
        history: the held-out loss at each step of their tuning.
        converged: whether it settled.
    """

    n_waits: Array
    bandwidth: Array
    history: Array
    converged: Array
    _table: HazardTable
    _state_shape: tuple[int, ...] = static()

    def survival(self, z: PointsLike, t: PointsLike) -> Array:
        """Return the probability that no random jump comes within time t of landing at z."""
        return self._at(z, t)[1]

    def hazard(self, z: PointsLike, t: PointsLike) -> Array:
        """Return the rate of random jumps at time t after landing at z."""
        return self._at(z, t)[0]

    def density(self, z: PointsLike, t: PointsLike) -> Array:
        """Return the density of the time to the next random jump: hazard × survival."""
        return jnp.multiply(*self._at(z, t))

    def _at(self, z: PointsLike, t: PointsLike) -> tuple[Array, Array]:
        if jnp.ndim(self.n_waits):
            raise ValueError("this is a batch of fits; call its methods under jax.vmap")
        dtype = self._table.edges.dtype
        points = as_points("z", z, self._state_shape, dtype), as_points("t", t, (), dtype)
        check_table(dtype, *points)
        check_table(dtype, points[0], self._table.edges, arrays=2)  # a row of hazards for each z
        return _at(self._table, *points)

    def _sampler(self, role: str) -> HazardTable:
        if role != "dwell":
            raise TypeError(f"the result of fit_dwell is a dwell law, not a {role}")
        return self._table


@compiled()
def _at(table: HazardTable, z: Points, t: Points) -> tuple[Array, Array]:
    dtype = table.edges.dtype
    both = jax.vmap(table.at, (0, None))(flat(z, dtype), flat(t, dtype)[:, 0])
    return jax.tree.map(lambda values: values.reshape(z.shape + t.shape), both)


def fit_dwell(
    start: ArrayLike,
    dwell: ArrayLike,
    forced: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    kernel: Kernel | str = epanechnikov,
) -> DwellFit:
    """Learn the law of the time to the next random jump, given the landing state.

    This is a kernel-weighted Nelson–Aalen estimator, jumps over time at risk, smoothed in the
    state and in time with a local-linear correction that keeps it right near t = 0.

    Args:
        start: the state at which each wait began, of shape (N,) or (N, d), d ≤ 4.
        dwell: its length. Lengths rounded to whole frames are spread over their frame.
        forced: flags of the waits that a forced jump ended, and so censored.
        mask, kernel: as in `estimate`.
    """
    waits, shape = as_waits(start, dwell, forced, mask)
    check_learnable(waits)
    return _fit_dwell(waits, as_kernel(kernel), shape)


@compiled(1, 2)
def _fit_dwell(waits: Waits, kernel: Kernel, shape: tuple[int, ...]) -> DwellFit:
    (start, dwell, forced, mask), summary, sound = summarise(lax.stop_gradient(waits))
    size, n_bins = _RESOLUTION[start.shape[1]]
    nodes, count = cover(start, mask, summary, size), mask.sum()
    # On the logit scale of the random waits' ranks, a hazard that is a power of t is straight. The
    # margin turns that scale linear at both ends, where too few waits lie to support a long logit.
    random = mask & ~forced
    margin = jnp.minimum(4 / jnp.sqrt(random.sum()), 0.2).astype(dwell.dtype)
    logits = jnp.log(1 / margin - 1) * jnp.linspace(-1, 1, n_bins + 1, dtype=dwell.dtype)
    levels = (jax.nn.sigmoid(logits[1:-1]) - margin) / (1 - 2 * margin)
    inner = quantile(ordered(dwell, random), random.sum(), levels)
    edges = jnp.concatenate([jnp.zeros_like(inner[:1]), inner, dwell.max(keepdims=True)])

    k = jnp.searchsorted(edges[1:-1], dwell)
    amounts = jnp.stack([~forced, jnp.ones_like(dwell), dwell - edges[k]], axis=1)
    events, exits, partial = jnp.moveaxis(
        add_by_fold(nodes, start, mask, k, amounts, n_bins), -1, 0
    )
    outlasting = lax.cumsum(exits, axis=1, reverse=True) - exits
    exposure = jnp.maximum(outlasting, 0) * jnp.diff(edges)[None, :, None] + partial

    axes = (*nodes.lattice.shape, n_bins)
    log_hazard, descent = learn_rate(events.reshape(*axes, -1), exposure.reshape(*axes, -1), kernel)
    log_hazard = jnp.where(sound, log_hazard.reshape(-1, n_bins), jnp.nan)
    table = HazardTable(nodes.with_visits(exits.sum(axis=(1, 2))), edges, log_hazard)
    bandwidth = jnp.exp(descent.point) / jnp.array(axes, dwell.dtype)
    return DwellFit(count, bandwidth, descent.history, descent.converged & sound, table, shape)
