"""The loop over a path's blocks: in parallel as far as that goes, and then in sequence."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.memory import working_bytes
from jaxpdmp.jaxtools.derivatives import differentiated_as
from jaxpdmp.simulation.blocks import BLOCK, run_block
from jaxpdmp.simulation.cursor import Cursor, Record
from jaxpdmp.simulation.parallel_in_time import batch_min, run_parallel_in_time
from jaxpdmp.simulation.path import missing
from jaxpdmp.simulation.pdmp import PDMP
from jaxpdmp.simulation.wait import is_closed_form

_SIMD_WIDTH = 8  # parallel blocks come in such groups, which a CPU computes at once
_BYTES_A_NUMBER = 16 * BLOCK  # for each number of a running block's state: its noise, and its rows


class _Thresholds(NamedTuple):
    """When running blocks side by side repays its longer compiling (heuristic)."""

    min_blocks: int  # of a path
    min_closed_form_blocks: int  # of a whole batch whose jumps are cheap
    # A chain that never forgets wastes the first round's noise, which counts if jumps are cheap.
    min_closed_form_rounds: int


_ON_CPU = _Thresholds(32, 96, 3)
_ON_ACCELERATOR = _Thresholds(8, 8, 1)  # where a step costs its kernel launches, at any width


def count_parallel_blocks(model: PDMP, key: Array, state: Array, n_jumps: int, n_paths: int) -> int:
    """Return how many blocks of each of these paths to run at once."""
    n_blocks, width = n_jumps // BLOCK, working_bytes() // _BYTES_A_NUMBER
    thresholds = _ON_CPU if jax.default_backend() == "cpu" else _ON_ACCELERATOR
    most = width // (n_paths * state.size * _SIMD_WIDTH) * _SIMD_WIDTH
    if not most or model.events or n_blocks < thresholds.min_blocks:
        return 1
    is_cheap = is_closed_form(model, state)
    if is_cheap and n_paths * n_blocks < thresholds.min_closed_form_blocks:
        return 1
    if "rbg" in str(jax.random.key_impl(key)):  # whose draws change under `vmap`
        return 1
    n_rounds = max(math.ceil(n_blocks / most), thresholds.min_closed_form_rounds if is_cheap else 1)
    return math.ceil(n_blocks / (n_rounds * _SIMD_WIDTH)) * _SIMD_WIDTH


def _rows(
    model: PDMP, key: Array, cursor: Cursor, block: Array, n_jumps: Array, length: int
) -> tuple[Cursor, Record]:
    """Run one block, and blank the rows past its last jump."""
    after, rows = run_block(model, key, cursor, block, n_jumps, length)
    mask = block * BLOCK + jnp.arange(length) < after.n_made

    def masked(column: Array) -> Array:
        return jnp.where(mask.reshape(-1, *[1] * (column.ndim - 1)), column, missing(column))

    return after, jax.tree.map(masked, rows)


def _write(columns: Record, rows: Record, place: Array, count: int) -> Record:
    """Put the first `count` of `rows` into `columns`, from index `place`."""

    def put(column: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(column, new[:count], place, 0)

    return jax.tree.map(put, columns, rows)


def run_blocks(
    model: PDMP,
    key: Array,
    cursor: Cursor,
    first: Array | int,
    n_jumps: Array | int,
    n_rows: int,
    n_steps: int,
    n_parallel: int,
) -> tuple[Cursor, Record]:
    """Run `n_steps` steps from block `first`, and return the first `n_rows` of their rows.

    No jump is made past the path's `n_jumps`th, and blocks after that one may be left unwritten.
    """
    length, n_blocks = min(BLOCK, n_steps), -(-n_steps // BLOCK)
    run = jax.jit(functools.partial(_rows, length=length))
    zero = jnp.zeros((), int)
    shapes = jax.eval_shape(run, model, key, cursor, zero, n_jumps)[1]

    def blank(count: int) -> Record:
        return jax.tree.map(lambda a: jnp.full((count, *a.shape[1:]), missing(a), a.dtype), shapes)

    def run_next(cursor: Cursor, block: Array) -> tuple[Cursor, Record]:
        return run(model, key, cursor, first + block, n_jumps)

    def run_unless_over(cursor: Cursor, block: Array) -> tuple[Cursor, Record]:
        is_over = (
            (cursor.status != 0) | cursor.stopped | (cursor.timer is not None and cursor.timer.over)
        )
        return lax.cond(
            batch_min(is_over), lambda *_: (cursor, blank(length)), run_next, cursor, block
        )

    def finish(
        run_one: Any, done: ArrayLike, upto: ArrayLike, *begun: object
    ) -> tuple[Cursor, Record]:
        # Writing in place, not stacking blocks and cutting off the excess, halves the memory. Each
        # block is written a turn late, which leaves the last one to be trimmed after the loop. Its
        # `place` must stay traced: with a constant index there, XLA copies every column.
        def add_block(block: Array, carry: Any) -> Any:
            cursor, rows, place, columns = carry
            columns = _write(columns, rows, place, min(BLOCK, n_rows))
            return *run_one(cursor, block), block * BLOCK, columns

        last, rows, place, columns = lax.fori_loop(done, upto, add_block, begun)
        return last, _write(columns, rows, place, n_rows - (n_blocks - 1) * BLOCK)

    def sequentially() -> tuple[Cursor, Record]:
        return finish(run_next, 0, n_blocks, cursor, blank(length), zero, blank(n_rows))

    def in_parallel() -> tuple[Cursor, Record]:
        n_whole = jnp.minimum(n_rows // BLOCK, n_jumps // BLOCK - first)
        after, columns, done = run_parallel_in_time(
            model, key, cursor, blank(n_rows), first, n_whole, n_parallel
        )
        upto = jnp.minimum(n_blocks, n_whole + 1)
        rows = jax.tree.map(lambda a: a[-BLOCK:], columns)
        return finish(run_unless_over, done, upto, after, rows, zero + n_rows - BLOCK, columns)

    if n_parallel > 1:
        with contextlib.suppress(NotImplementedError):  # as a callback that cannot be mapped raises
            return differentiated_as(sequentially, in_parallel)
    return sequentially()
