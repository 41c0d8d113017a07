"""The likelihood of a recorded row: that of the true values, averaged over what they may be."""

import functools
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.simulation.model.law import log_sum

N_WAIT_NODES, _N_LANDING_NODES, _MAX_NODES = 21, 89, 1024
_WIDENING = 2.0  # of one steep direction, so that its nodes reach four or five standard deviations


class TrueValues(NamedTuple):
    """A normal law for each row's columns, or their logarithms: centre + steep·u + flat·v."""

    centre: Any
    steep: Any
    flat: Any
    is_log: Any
    is_positive: Any
    log_recorded: Any  # the sum over the columns that are drawn, and in logarithms


class Errors(NamedTuple):
    wait: TrueValues | None  # the start and the wait
    landing: TrueValues  # `pre` and `post`
    entry: Any  # the time to a cycle's first frame, which it had to last to be seen at all

    @property
    def n_landing_nodes(self) -> int:
        return min(_N_LANDING_NODES * 4 ** (self.landing.steep.shape[-1] - 1), _MAX_NODES)

    def of_pre(self, rows: Array) -> Array:
        """Return the standard deviation of the true `pre` in some rows."""
        law = jax.tree.map(lambda a: a[rows, : a.shape[1] // 2], self.landing[:4])
        centre, steep, flat, is_log = law
        spread = jnp.linalg.norm(jnp.concatenate([steep, flat], axis=2), axis=2)
        return spread * jnp.where(is_log, jnp.exp(centre), 1)


@functools.cache
def _nodes(count: int, n_steep: int, n_flat: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a lattice's standard normal nodes, and their weights' logarithms."""
    dim, root = n_steep + n_flat, 2.0
    for _ in range(50):  # the golden ratio, and its like in more dimensions
        root = (1 + root) ** (1 / max(dim, 2))
    steps = np.append(1 / count, root ** -np.arange(1.0, dim))
    levels = (np.outer(np.arange(count), steps) + 0.5 / count) % 1
    nodes = np.vectorize(statistics.NormalDist().inv_cdf)(levels.clip(0.5 / count, 1 - 0.5 / count))
    weights = np.exp((1 - _WIDENING ** (2 / n_steep)) * np.sum(nodes[:, :n_steep] ** 2, axis=1) / 2)
    weights /= weights.sum()
    nodes -= weights @ nodes
    if 2 * dim < count:
        nodes = np.linalg.solve(np.linalg.cholesky(nodes.T * weights @ nodes), nodes.T).T
    return nodes, np.log(weights)


def _values(law: TrueValues, count: int) -> tuple[Array, Array]:
    nodes, log_weights = _nodes(count, law.steep.shape[1], law.flat.shape[1])
    moves = jnp.hstack([law.steep, law.flat])[None] * nodes[:, None].astype(law.centre.dtype)
    return law.centre[None] + moves.sum(axis=2), jnp.asarray(log_weights, law.centre.dtype)


def _natural(law: TrueValues, values: Array) -> Array:
    return jnp.where(law.is_log, jnp.exp(values), jnp.where(law.is_positive, abs(values), values))


def over_waits(terms_of: Callable[[Array, Array, Array], Array], errors: Errors) -> Array:
    """Average one row's `terms_of(starts, dwells, weights)`, given that it reached its first frame.

    That chance is asked for as one more node, of weight zero, whose wait is unfinished.
    """
    assert errors.wait is not None
    values, log_weights = _values(errors.wait, N_WAIT_NODES)
    weights = jnp.exp(log_weights)
    log_weights = jnp.where(values[:, -1] < 0, -jnp.inf, log_weights)
    if errors.entry is not None:
        values = jnp.vstack([values, errors.wait.centre.at[-1].set(errors.entry)])
        weights = jnp.append(weights, 0)
    values = jax.vmap(functools.partial(_natural, errors.wait))(values)
    terms = terms_of(values[:, :-1], values[:, -1], weights)
    value = log_sum(terms[:N_WAIT_NODES] + log_weights)
    return value if errors.entry is None else value - jnp.nan_to_num(terms[-1], neginf=0)


def over_landings(term: Callable[[Array, Array], Array], errors: Errors) -> Array:
    """Average one row's `term(pre, post)`."""
    law = errors.landing
    values, log_weights = _values(law, errors.n_landing_nodes)
    half = values.shape[1] // 2
    jacobians = jnp.sum(values[:, half:], axis=1, where=law.is_log[None, half:]) - law.log_recorded
    values = jax.vmap(functools.partial(_natural, law))(values)
    return log_sum(jax.vmap(term)(values[:, :half], values[:, half:]) + jacobians + log_weights)
