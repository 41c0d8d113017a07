"""Linear binning on a regular lattice, and discrete convolution on it (Wand, 1994).

A point gives each of the 2^d nodes around it the weight Π (1 − |offset in steps|). A kernel sum is
then a convolution of the weights, whose cost does not depend on the number of points.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.jaxtools import xp


@pytree
class Lattice:
    """`size` nodes on each axis, from `low` to `high`, which have shape (d,)."""

    low: Array
    high: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) * len(self.low)

    @property
    def step(self) -> Array:
        return (self.high - self.low) / (self.size - 1)

    @property
    def nodes(self) -> Array:
        """The nodes, of shape (size^d, d)."""
        index = xp.indices(self.shape, self.low.dtype).reshape(len(self.low), -1).T
        return self.low[None] + index * self.step[None]

    def holds(self, points: Array) -> Array:
        """Tell which of the points, of shape (N, d), lie within the lattice."""
        return ((points >= self.low[None]) & (points <= self.high[None])).all(axis=1)

    def corners(self, points: Array) -> tuple[Array, Array]:
        """Return the nodes around each point, and its linear weights on them: each (N, 2^d).

        A point outside counts as the nearest one inside.
        """
        position = xp.clip((points - self.low[None]) / self.step[None], 0, self.size - 1)
        below = xp.as_index(xp.stop_gradient(position), self.size - 2)
        share = position - below.astype(points.dtype)
        sides = np.array(list(itertools.product((0, 1), repeat=len(self.low))), np.int32)[None]
        strides = self.size ** np.arange(len(self.low), dtype=np.int32)[None, None, ::-1]
        index = ((below[:, None] + sides) * strides).sum(axis=2, dtype=np.int32)
        weight = xp.where(sides, share[:, None], 1 - share[:, None])
        return index, math.prod(weight[..., axis] for axis in range(len(self.low)))  # type: ignore


def offsets(size: int, dtype: jnp.dtype) -> Array:
    """Return the differences between two of `size` nodes, in ascending order."""
    return jnp.arange(1 - size, size, dtype=dtype)


def convolve(values: Array, taps: Array, axis: int) -> Array:
    """Return Σₖ taps[f, k − i] values[f, ..., k, ...] along `axis`, with `taps` over `offsets`."""
    batch, size = len(taps), values.shape[axis]
    row = functools.partial(lax.dynamic_slice_in_dim, taps, slice_size=size, axis=1)
    matrix = jax.vmap(row, out_axes=1)(np.arange(size, dtype=np.uint32)[::-1])  # Toeplitz's
    moved = jnp.moveaxis(values, axis, 1)
    result = jnp.matmul(matrix, moved.reshape(batch, size, -1), precision=lax.Precision.HIGHEST)
    return jnp.moveaxis(result.reshape(moved.shape), 1, axis)


def fold_of(states: Array, mask: Array, n_folds: int) -> Array:
    """Cut the rows in `mask` into folds, which are contiguous since neighbours are dependent."""
    place = (xp.cumsum(mask) - 0.5) * (n_folds / mask.sum())
    folds = xp.as_index(place, n_folds - 1)
    return xp.where(is_sister(states, mask), xp.roll(folds, 1), folds)


def is_sister(states: Array, mask: Array) -> Array:
    """Tell the rows that repeat the states of the row before, as a mother's second pair does."""
    is_same = (states[1:] == states[:-1]).all(axis=1) & mask[1:] & mask[:-1]
    return xp.pad(is_same, (1, 0))
