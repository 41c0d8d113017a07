"""The sums over a whole data set: in one compiled call or, if it is long, a part on each core."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpdmp.base import threads
from jaxpdmp.base.checks import Jumps
from jaxpdmp.base.compiling import compiled
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.estimation.sums import BLOCK, Estimator, Sums, add_jumps, empty_sums, merge_sums

_CELLS = 2**22  # on a larger grid, sums for every thread would take too much memory


def read_sums(read: Callable[..., Any], estimator: Estimator, jumps: Jumps, *args: Any) -> Any:
    """Return `read(estimator, sums, *args)` for the sums over all the jumps."""
    n_blocks, n_parts = math.ceil(len(jumps.pre) / BLOCK), 1
    cells = math.prod(estimator.x.shape + estimator.y.shape)
    if n_blocks >= 4 and cells <= _CELLS:
        jumps = jax.tree.map(jnp.asarray, jumps)  # which under `jit` makes tracers of constants too
        if is_concrete(estimator, jumps):
            n_parts = min(threads.count(jumps.pre.devices()), n_blocks // 2)
    if n_parts == 1:
        return _read_whole(read, estimator, jumps, *args)
    each = math.ceil(n_blocks / n_parts)

    def part(i: int) -> Sums:
        first = i * each * BLOCK
        after = first if jumps.mask is None else np.count_nonzero(np.asarray(jumps.mask)[:first])
        return _part(estimator, jumps, int(after), first, each)

    return _read_parts(read, estimator, threads.run(part, math.ceil(n_blocks / each)), *args)


@compiled(0)
def _read_whole(read: Callable[..., Any], estimator: Estimator, jumps: Jumps, *args: Any) -> Any:
    return read(estimator, add_jumps(estimator, empty_sums(estimator), jumps), *args)


@compiled(4)
def _part(estimator: Estimator, jumps: Jumps, after: int, first: int, n_blocks: int) -> Sums:
    return add_jumps(estimator, empty_sums(estimator), jumps, after, first, n_blocks)


@compiled(0)
def _read_parts(read: Callable[..., Any], estimator: Estimator, parts: Any, *args: Any) -> Any:
    return read(estimator, functools.reduce(merge_sums, parts), *args)
