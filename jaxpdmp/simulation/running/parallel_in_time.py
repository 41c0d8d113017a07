"""Parallel-in-time simulation of one path, by speculation on the starts of its segments.

A block's noise depends on the key and its number alone, and most chains forget their start: two
copies on the same noise couple. So all segments run at once, each from an arbitrary state one block
early. A sequential pass then skips every block that began, to the bit, where the one before it
ended, and in which nothing but jumps happened. It runs the others again, and with them any fault,
stop or horizon.
"""

import contextlib
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools import threads
from jaxpdmp.jaxtools.batching import batch_min
from jaxpdmp.jaxtools.derivatives import differentiated_as
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.observers import AllJumps, blanked
from jaxpdmp.simulation.stepping import zeno
from jaxpdmp.simulation.stepping.blocks import BLOCK
from jaxpdmp.simulation.stepping.path_state import JumpRow, PathState, advance, is_over
from jaxpdmp.stats import compensated


class _Thresholds(NamedTuple):
    """When running segments side by side repays its longer compiling (heuristic)."""

    min_blocks: int  # of a path
    min_segment_blocks: int  # each segment runs one more, to forget its start
    lanes: int  # that keep the device busy


_MIN_SEGMENTS = 16  # so that a chain which never forgets wastes little on the attempt


def count_segments(model: PDMP, key: Array, n_jumps: int, n_paths: int) -> int:
    """Return how many segments of each of these paths to run at once."""
    is_cpu = jax.default_backend() == "cpu"
    limits = _Thresholds(64, 4, 64 * threads.n_cores()) if is_cpu else _Thresholds(16, 1, 2**17)
    n_blocks = n_jumps // BLOCK
    count = min(limits.lanes // n_paths, n_blocks // limits.min_segment_blocks)
    knows_time = model.events or model.solver.breakpoints is not None
    if knows_time or n_blocks < limits.min_blocks or count < _MIN_SEGMENTS:
        return 1
    return 1 if "rbg" in str(jax.random.key_impl(key)) else count  # its draws change under `vmap`


def run_rows(
    driver: Driver,
    path_state: PathState,
    n_jumps: Array | int,
    n_rows: int,
    n_steps: int,
    n_segments: int,
    first_block: Array | int = 0,
) -> tuple[PathState, JumpRow]:
    """Take `n_steps` steps from a block's start, and return the first `n_rows` of their rows."""

    def sequentially() -> tuple[PathState, JumpRow]:
        return driver.run(path_state, AllJumps(n_rows), n_jumps, n_steps, first_block)

    def in_parallel() -> tuple[PathState, JumpRow]:
        n_blocks = math.ceil(n_steps / BLOCK)
        guess = _speculate(driver, path_state, n_jumps, n_blocks, n_segments, first_block)
        last, rows = _verify(driver, path_state, n_jumps, guess, first_block)
        rows = jax.tree.map(lambda column: column[:n_rows], rows)
        return last, blanked(rows, jnp.arange(n_rows) < last.n_made - path_state.n_made)

    if n_segments > 1:
        with contextlib.suppress(NotImplementedError):  # as a callback that cannot be mapped raises
            return differentiated_as(sequentially, in_parallel)
    return sequentially()


class _Guess(NamedTuple):
    """The rows that the segments made. The other arrays have an entry for each block."""

    rows: JumpRow
    starts: Array
    ends: Array
    next_doubt: Array  # the first block from here on that does not follow, if this one begins right
    elapsed: tuple[Array, Array]  # by its start, and by the last one's end, with its error


def _speculate(
    driver: Driver,
    path_state: PathState,
    n_jumps: Array | int,
    n_blocks: int,
    n_segments: int,
    first_block: Array | int,
) -> _Guess:
    each = math.ceil(n_blocks / n_segments)

    def run_segment(first: Array) -> tuple[JumpRow, Array]:
        begun, n_steps = path_state._replace(n_made=jnp.zeros((), int)), (each + 1) * BLOCK
        after, rows = driver.run(begun, AllJumps(each * BLOCK, BLOCK), n_steps, n_steps, first - 1)
        n_plain_jumps = after.n_made - (after.stopped | (after.status != 0))
        return rows, (2 + jnp.arange(each)) * BLOCK <= n_plain_jumps

    found = jax.vmap(run_segment)(first_block + jnp.arange(0, n_blocks, each))
    rows, is_plain = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)
    starts, ends = rows.start[::BLOCK][:n_blocks], rows.post[BLOCK - 1 :: BLOCK][:n_blocks]
    block = jnp.arange(n_blocks)
    is_plain = is_plain[:n_blocks] & (first_block + block < n_jumps // BLOCK)
    durations = jnp.where(is_plain, rows.dwell.reshape(-1, BLOCK).sum(axis=1)[:n_blocks], 0)
    elapsed = compensated.cumsum(jnp.append(jnp.zeros_like(path_state.time), durations))
    if path_state.timer is not None:  # in a block where time stands still, jumps may be piling up
        is_plain &= durations > zeno.INSTANT * BLOCK * (path_state.time + elapsed[0][1:])
    if rows.extrapolated is not None:  # an excursion from the data may go on in the next block
        is_plain &= ~rows.extrapolated[BLOCK - 1 :: BLOCK][:n_blocks]
    is_joined = (ends[:-1] == starts[1:]).reshape(n_blocks - 1, -1).all(axis=1)
    doubt = jnp.where(is_plain, jnp.where(jnp.append(is_joined, False), n_blocks, block + 1), block)
    return _Guess(rows, starts, ends, lax.cummin(doubt, reverse=True), elapsed)


def _verify(
    driver: Driver,
    path_state: PathState,
    n_jumps: Array | int,
    guess: _Guess,
    first_block: Array | int,
) -> tuple[PathState, JumpRow]:
    n_blocks, (elapsed, errors) = len(guess.starts), guess.elapsed

    def skip(path_state: PathState, block: Array) -> tuple[Array, PathState]:
        """Pass over the blocks that are right, from this one on."""
        is_right = (block < n_blocks) & (path_state.state == guess.starts[block]).all()
        end = jnp.where(is_right, guess.next_doubt[block], block)
        if (timer := path_state.timer) is not None:
            # The slack leaves out a block that only rounding keeps within the horizon.
            left = (
                timer.horizon * (1 - BLOCK * float(jnp.finfo(elapsed.dtype).eps)) - path_state.time
            )
            end = jnp.clip(jnp.searchsorted(elapsed, elapsed[block] + left) - 1, block, end)
        end = batch_min(jnp.where(is_over(path_state), n_blocks, end))
        last = jnp.where(is_over(path_state), block, end)
        path_state = advance(
            advance(path_state, elapsed[last] - elapsed[block]), errors[last] - errors[block]
        )
        return end, path_state._replace(
            state=jnp.where(last > block, guess.ends[last - 1], path_state.state),
            n_made=path_state.n_made + (last - block) * BLOCK,
            beyond_data=jax.tree.map(
                lambda a: jnp.where(last > block, 0, a), path_state.beyond_data
            ),
        )

    def mend(carry: tuple[Array, PathState, JumpRow]) -> tuple[Array, PathState, JumpRow]:
        block, path_state, rows = carry
        noise = driver.noise(first_block + block, BLOCK, path_state.state)
        path_state, new = driver.run(path_state, AllJumps(BLOCK), n_jumps, BLOCK, noise=noise)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=block * BLOCK, axis=0)
        return *skip(path_state, block + 1), jax.tree.map(put, rows, new)

    begun = jnp.zeros((), int), path_state, guess.rows
    return lax.while_loop(lambda carry: carry[0] < n_blocks, mend, begun)[1:]
