"""The invariant law of the chain of `pre` in one dimension, by Ulam's method: π = πR on cells.

The interval is cut into cells, and the chain into two moves between them: the jump, from Q, and
the flow until the next jump. Probabilities are differences of distribution functions, so a
density with an edge or a pole costs no accuracy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_count
from jaxpdmp.base.memory import check_memory, check_table
from jaxpdmp.base.printing import printed
from jaxpdmp.base.pytree import is_concrete, is_one_result, pytree
from jaxpdmp.estimation.points import Grid, PointsLike, as_points, flat
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.event_detection.problem import velocity
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import (
    bind,
    flow_dynamics,
    is_inside,
    is_resting,
    refuse_events,
)
from jaxpdmp.simulation.model.law import as_sampler
from jaxpdmp.simulation.model.pdmp import PDMP, as_start


@pytree
class ExactLaws:
    """The kernel R of the chain of `pre`, and its invariant law. All are zero off the interval."""

    _model: PDMP
    _edges: Array
    _flight: (
        Array  # from a landing in each cell to a jump from the low end, each cell, the high end
    )
    _invariant: Array  # over the same places

    def __repr__(self) -> str:
        if not is_one_result(self, self._edges, 1):
            return printed("ExactLaws", {"edges": self._edges})
        edges = np.asarray(self._edges)
        parts = {"low": edges[0], "high": edges[-1], "size": len(edges) - 1, "atom": self.atom}
        return printed("ExactLaws", parts)

    @property
    def atom(self) -> Array:
        """The invariant mass on the boundary, which is the long-run share of forced jumps."""
        return self._invariant[0] + self._invariant[-1]

    def p(self, x: PointsLike) -> Array:
        """Return the invariant density of `pre` inside E."""
        return self._density(self._invariant, self._array("x", x))

    def cdf(self, x: PointsLike) -> Array:
        """Return the invariant probability that `pre` ≤ x, atoms included."""
        return self._cdf(self._invariant, self._array("x", x))

    def h(self, x: PointsLike, y: PointsLike) -> Array:
        """Return the invariant density of a pair, p(x) q(x, y)."""
        q, p = self._model.density(self._array("x", x), self._array("y", y)), self.p(x)
        return p.reshape(p.shape + (1,) * (q.ndim - p.ndim)) * q

    def r(self, x: PointsLike, z: PointsLike) -> Array:
        """Return the density at z of the next `pre`, given that this one is x."""
        to = self._array("z", z)
        return self._from(x, lambda masses: self._density(masses, to), to)

    def R(self, x: PointsLike, z: PointsLike) -> Array:
        """Return the probability that the next `pre` is at most z, given that this one is x."""
        to = self._array("z", z)
        return self._from(x, lambda masses: self._cdf(masses, to), to)

    def forced(self, x: PointsLike) -> Array:
        """Return R(x, ∂E), the probability that the jump after one from x is forced."""
        return self._from(x, lambda masses: masses[0] + masses[-1])

    def _array(self, name: str, points: PointsLike) -> Array:
        checked = as_points(name, points, (), self._edges.dtype)
        check_table(self._edges.dtype, checked)
        return flat(checked, self._edges.dtype).reshape(checked.shape)

    def _from(self, x: PointsLike, read: Callable[[Array], Array], *to: Array) -> Array:
        states = self._array("x", x)
        check_table(states.dtype, states, *to)
        check_table(states.dtype, states, self._edges)  # where a jump from each x lands
        landings = _landings(self._model, self._edges, states.ravel())
        values = jax.vmap(read)(jnp.matmul(landings, self._flight, precision=lax.Precision.HIGHEST))
        return jax.block_until_ready(values.reshape(states.shape + values.shape[1:]))

    def _density(self, masses: Array, x: Array) -> Array:
        edges = self._edges
        width = (edges[-1] - edges[0]) / (len(edges) - 1)
        heights = jnp.interp(x, edges[:-1] + width / 2, masses[1:-1] / width)
        return jnp.where((x >= edges[0]) & (x <= edges[-1]), heights, 0)

    def _cdf(self, masses: Array, x: Array) -> Array:
        steps = jnp.cumsum(masses)
        return jnp.where(x >= self._edges[-1], steps[-1], jnp.interp(x, self._edges, steps[:-1], 0))


def exact_laws(model: PDMP, low: ArrayLike, high: ArrayLike, *, size: int = 2048) -> ExactLaws:
    """Compute the invariant law of `pre` and its Markov kernel, for a model with scalar states.

    Args:
        model: its jump must know its density, and its random jumps must come from a `rate` or a
            dwell law with a `cdf`.
        low, high: the ends of the interval. Each is a boundary of E, or lies so far out that the
            process hardly ever passes it.
        size: the number of cells into which it is cut. The error falls about as 1/size².

    Returns:
        `ExactLaws`, whose methods take points of any shape.

    Raises:
        ValueError: if the model lacks a density, or the process leaves the interval.

    Example:
        >>> import jaxpdmp as pdmp
        >>> laws = pdmp.exact_laws(pdmp.models.cell_growth(), 0.0, 3.0)
        >>> round(float(laws.atom), 3), round(float(laws.p(1.0)), 3)
        (0.154, 0.529)
    """
    as_start(model, 0.0)
    refuse_events(model, "exact laws are those of a chain that its state alone drives")
    if is_resting(model):
        raise ValueError("exact laws need a flow, along which to spread the jumps")
    if model.stop is not None:
        raise ValueError("a process that stops has no invariant law; give the model without stop=")
    if any(law.density is None for law in kinds.laws(model)):
        raise ValueError("exact laws need a jump that knows its density, such as a transition")
    if model.dwell is not None and as_sampler("dwell", model.dwell).cdf is None:
        raise ValueError("exact laws need the dwell law's distribution: Law(..., cdf=...)")
    if model.inverse_hazard is not None and model.rate is None:
        raise ValueError("exact laws need rate= beside inverse_hazard=")
    check_memory(f"a matrix of {size} cells", 100 * check_count("size", size, 8) ** 2, "lower size")
    grid = Grid(low, high, size + 1)
    if not is_concrete(model, grid):
        return _solve(model, grid)[0]
    if not np.less(low, high):
        raise ValueError(f"low must be below high; got {low} and {high}")
    # Differences between neighbouring cells would cost float32 its fourth digit.
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        laws, inside, escaping = jax.device_get(_solve(model, grid))
    if not inside:
        raise ValueError(
            f"the interval from {low} to {high} reaches outside E; end it at the boundary"
        )
    if not escaping < 1e-4:
        raise ValueError(
            f"the process leaves the interval from {low} to {high} at a share {escaping:.2g} of "
            "its jumps; widen the interval"
        )
    return jax.tree.map(jnp.asarray, laws)


@compiled()
def _landings(model: PDMP, edges: Array, x: Array) -> Array:
    """Return Q(x, cell) for a vector of x."""
    if all(law.cdf is not None for law in kinds.laws(model)):
        return jnp.diff(_table(kinds.mixed(model, "cdf"), x, edges), axis=1)
    density = kinds.mixed(model, "density")
    parts = (jnp.arange(8, dtype=edges.dtype) + 0.5) / 8
    width = edges[1] - edges[0]
    at = lax.map(lambda part: _table(density, x, edges[:-1] + part * width), parts)
    return at.mean(axis=0) * width


def _table(function: Any, rows: Array, columns: Array) -> Array:
    return jax.vmap(lambda a: jax.vmap(lambda b: function(a, b))(columns))(rows)


def _flights(model: PDMP, edges: Array) -> Array:
    """Return the law of the next `pre`, over the ends and the cells, from each cell's centre."""
    size, like = len(edges) - 1, edges[0]
    halves = jnp.linspace(edges[0], edges[-1], 2 * size + 1)
    nodes, weights = (a.astype(edges.dtype) for a in np.polynomial.legendre.leggauss(3))
    quarter = (halves[1] - halves[0]) / 2
    inner = halves[:-1, None] + quarter * (1 + nodes[None])
    speed = jnp.vectorize(functools.partial(velocity, flow_dynamics(model, like)))
    rate = bind(model, "rate", like) or jnp.zeros_like
    per_time = jnp.ones_like(inner) if model.dwell is not None else jnp.vectorize(rate)(inner)
    # The time, or the integrated rate, that the flow takes to cross each half cell.
    cost = quarter * jnp.sum(weights[None] * per_time / jnp.abs(speed(inner)), axis=1)
    at_halves = speed(halves)

    def survival(z: Array, spent: Array) -> Array:
        if model.dwell is None:
            return jnp.exp(-spent)
        cdf = as_sampler("dwell", model.dwell).cdf
        return 1 - jax.vmap(lambda t: cdf(z, t, model.params))(spent)

    def from_cell(i: Array) -> Array:
        upward, centre = at_halves[2 * i + 1] > 0, 2 * i + 1
        ahead = jnp.where(upward, cost, cost[::-1])
        blocked = jnp.where(upward, at_halves[1:] <= 0, at_halves[-2::-1] >= 0)
        reached = jnp.arange(2 * size) >= jnp.where(upward, centre, 2 * size - centre)
        spent = jnp.cumsum(jnp.where(reached & ~blocked, ahead, 0))[1::2]
        # The flow never passes a point of rest, so the next jump comes before it.
        stuck = jnp.cumsum(reached & blocked)[1::2] > 0
        passing = jnp.where(stuck, 0, jnp.where(reached[1::2], survival(halves[centre], spent), 1))
        masses = -jnp.diff(jnp.pad(passing, ((2, 1),), constant_values=(1, 0)))
        return jnp.where(upward, masses, masses[::-1])

    return jax.vmap(from_cell)(jnp.arange(size))


@compiled()
def _solve(model: PDMP, grid: Grid) -> tuple[ExactLaws, Array, Array]:
    """Return the laws, whether the interval is within E, and the share of jumps that leave it."""
    edges = flat(grid, jnp.result_type(float))[:, 0]
    places = jnp.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
    landings, flight = _landings(model, edges, places), _flights(model, edges)
    kept = jnp.nan_to_num(landings).sum(axis=1, keepdims=True)
    landings = jnp.where(kept > 0, landings / kept, 1 / len(flight))
    chain = jnp.matmul(landings, flight, precision=lax.Precision.HIGHEST)
    # π(I − R + 1) = 1 holds for the invariant law alone.
    invariant = jnp.linalg.solve((jnp.eye(len(chain)) - chain + 1).T, jnp.ones(len(chain)))
    invariant = jnp.maximum(invariant, 0)

    inside = jax.vmap(functools.partial(is_inside, model))
    beyond = edges[jnp.array([0, -1])] + (edges[1] - edges[0]) * jnp.array([-1e-2, 1e-2])
    escaping = jnp.abs(jnp.sum(invariant * (1 - kept[:, 0])))
    escaping += jnp.sum(invariant[jnp.array([0, -1])], where=inside(beyond))
    return ExactLaws(model, edges, flight, invariant), inside(places[1:-1]).all(), escaping
