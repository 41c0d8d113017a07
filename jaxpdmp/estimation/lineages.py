"""The variance of the paper's estimator among lineages, from ΣAⱼ − q̂ ΣBⱼ over each of them."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.checks import Jumps
from jaxpdmp.estimation.recursive_sums import Block, Estimator, Sums, add_block, empty_sums
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.stats.clusters import Clustered, cluster_terms, clustered

_MIN_ROWS, _TRACED_ROWS, _MAX_ROWS = 16, 256, 4096  # of a piece


class Pieces(NamedTuple):
    """Lineages are summed in so many pieces, of up to so many rows. Traced ones are not counted."""

    n_rows: int
    n_pieces: int | None


def pieces_of(lineages: Any) -> Pieces:
    if route(lineages) is Route.TRACED:
        return Pieces(_TRACED_ROWS, None)
    sizes = np.unique(lineages, return_counts=True)[1]
    n_rows = int(np.clip(2 ** np.ceil(np.log2(sizes.mean())), _MIN_ROWS, _MAX_ROWS))
    return Pieces(n_rows, int(np.ceil(sizes / n_rows).sum()))


def among_lineages(
    estimator: Estimator, sums: Sums, jumps: Jumps, lineages: Array, pieces: Pieces
) -> Clustered:
    """Return the variance of ΣA − q ΣB, given the `sums` of all the jumps."""
    estimator, length = dataclasses.replace(estimator, moments=False), len(lineages)
    mask = jnp.ones(length, bool) if jumps.mask is None else jumps.mask
    block = Block(jumps.pre, jumps.post, jumps.forced, jnp.cumsum(mask) * mask, jumps.weights)
    order, labels = jnp.argsort(lineages), jnp.sort(lineages)
    total = jnp.where(sums["B"] > 0, sums["B"], 1)[:, None]

    def terms(own: Sums) -> Any:
        share = own["B"][:, None] / total
        return cluster_terms(own["A"] - sums["A"] * share, share)

    def add_piece(carry: Any) -> Any:
        first, own, found = carry
        places = first + jnp.arange(pieces.n_rows + 1)
        is_own = (places < length) & (labels[places] == labels[first])
        rows = jax.tree.map(lambda column: column[order[places[:-1]]], block)
        own = add_block(estimator, own, rows._replace(index=rows.index * is_own[:-1]))
        goes_on = is_own[-1]
        ended = jax.tree.map(lambda a: jnp.where(goes_on, 0, a), terms(own))
        kept = jax.tree.map(lambda a: jnp.where(goes_on, a, 0), own)
        return first + is_own[:-1].sum(), kept, jax.tree.map(operator.add, found, ended)

    empty = empty_sums(estimator)
    begun = jnp.zeros((), int), empty, jax.tree.map(jnp.zeros_like, terms(empty))
    if pieces.n_pieces is None:
        return clustered(lax.while_loop(lambda now: now[0] < length, add_piece, begun)[2])
    return clustered(lax.fori_loop(0, pieces.n_pieces, lambda _, now: add_piece(now), begun)[2])
