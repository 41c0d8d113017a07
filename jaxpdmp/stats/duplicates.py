"""Duplicated rows, as in a bootstrap resample, and sorted rows. Both mislead cross-validation."""

import numpy as np
from jax import Array

from jaxpdmp.jaxtools import xp
from jaxpdmp.jaxtools.chunks import scrambled

_MIN_SORTED_SHARE = 0.97  # of the steps, in one direction; unsorted rows have about a half
# Of a value with itself, for each with its next value, at the coarsest rounding (heuristic).
_MAX_ROUNDING_TIES = 3
_MIN_DISTINCT_VALUES = 16  # among fewer, rows tie whether or not any was copied
_MAX_HARMLESS_SHARE = 0.05  # of the rows, that are copies; in a resample a third are
_MAX_ROWS_A_LANDING = 1.1  # distinct ones, where rows repeat and are not merely rounded
_SAMPLE_ROWS = 2048


def typical_multiplicity(pre: Array, post: Array, mask: Array) -> Array:
    """Return how many times the typical row occurs, beyond the ties that rounding makes.

    Rounding ties a `post` to its next value about as often as to itself; copying does not.
    """
    n = len(mask)

    def ranks(states: Array) -> Array:
        # States are told apart by a mix of their columns that no two are likely to share.
        shares = np.pi ** -np.arange(states.shape[1], dtype=states.dtype)
        mixed = xp.sum(
            states / xp.abs(states).max(axis=0, initial=1e-37)[None] * shares[None], axis=1
        )
        ascending = xp.sort(mixed)
        distinct = xp.cumsum(xp.diff(ascending, prepend=ascending[:1]) > 0)
        return distinct[xp.searchsorted(ascending, mixed)].astype(np.int32)

    of_post = ranks(post)
    keys = xp.where(mask, ranks(pre) * (n + 2) + of_post, -5)
    below = xp.searchsorted(xp.sort(keys), keys[None] + xp.arange(3, dtype=np.int32)[:, None])
    same, following = xp.diff(below, axis=0).astype(pre.dtype)
    copies = xp.sum(same - _MAX_ROUNDING_TIES * following, where=mask) / xp.maximum(mask.sum(), 1)
    return xp.where(of_post.max() < _MIN_DISTINCT_VALUES, 1, xp.maximum(copies, 1))


def defeats_blocks(pre: Array, post: Array, mask: Array) -> Array:
    """Tell whether folds of consecutive rows would mislead: if rows are sorted, or repeat.

    A block of sorted rows is unlike the rest, and a held-out row may have its twin among the rest.
    """
    stride = -(-len(mask) // _SAMPLE_ROWS)
    pre, post, mask = xp.stop_gradient((pre[::stride], post[::stride], mask[::stride]))
    steps = xp.diff(xp.concatenate([pre, post], axis=1), axis=0) * (mask[1:] & mask[:-1])[:, None]
    rising, falling = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    is_sorted = xp.maximum(rising, falling) > _MIN_SORTED_SHARE * (rising + falling) + 2

    hashed = xp.stack([hash_rows(pre, post), hash_rows(post)])
    ascending = xp.sort(xp.where(mask[None], hashed, hashed[:, xp.argmax(mask), None]), axis=1)
    n_rows, n_landings = 1 + (ascending[:, 1:] != ascending[:, :-1]).sum(axis=1)
    # Two copies of a row meet in the sample only as often as it holds either. Rounding makes
    # copies too, but then far more rows share their landing alone.
    has_copies = (mask.sum() - n_rows) * stride > _MAX_HARMLESS_SHARE * mask.sum()
    return is_sorted.any() | (has_copies & (n_rows < _MAX_ROWS_A_LANDING * n_landings))


def hash_rows(*states: Array) -> Array:
    """Return a number for each row that looks random, and is the same for rows that are."""
    hashed = xp.zeros(len(states[0]), np.uint32)
    for column in (a[:, i] for a in xp.stop_gradient(states) for i in range(a.shape[1])):
        hashed = scrambled(hashed + column.astype(np.float32).view(np.uint32))
    return hashed
