"""Parallel-in-time simulation of one path, by fixed-point iteration on the starts of its blocks.

    start(b + 1) ← the end of block b, run from start(b), for all b at once

A block's noise depends on the key and its number alone, and most chains forget their start: two
copies on the same noise couple. So each block runs from a provisional start, and then again from
the end of the one before, until it meets its earlier trajectory. A block counts only if it began,
to the bit, where the one before it ended, and if nothing but jumps happened in it. Faults, stops
and the horizon are left to the sequential loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.simulation import zeno
from jaxpdmp.simulation.blocks import BLOCK, block_noise, run_steps
from jaxpdmp.simulation.cursor import Cursor, Record, advance
from jaxpdmp.simulation.pdmp import PDMP

_SEGMENT = 64  # jumps between two checks for coupling: enough for a halving chain to lose 53 bits
_N_SEGMENTS = BLOCK // _SEGMENT
_MAX_SWEEPS = 6  # each mends one more of a run of blocks that all remember their start (heuristic)
# Within which a chain must seem to couple, to be worth trying: half a block.
_MAX_COUPLING_SEGMENTS = 8


class _Trajectories(NamedTuple):
    """The latest course of every segment. Arrays by chunk have shape (chunks, segments, ...)."""

    starts: Array
    ends: Array  # by chunk
    durations: Array  # by chunk
    is_regular: Array  # by chunk: whether it was all jumps
    columns: Record


class _Progress(NamedTuple):
    """Where a round has got to. `n_converged` exceeds the number of segments until it is over."""

    sweep: Array
    segment: Array
    states: Array
    trajectories: _Trajectories
    n_converged: Array


@jax.custom_batching.custom_vmap
def batch_min(count: Array) -> Array:
    """Return `count`; under `vmap`, the least of the batch.

    A loop whose test differs within a batch would copy all that it carries at every turn.
    """
    return count


batch_min.def_vmap(lambda size, is_batched, count: (batch_min(count.min(axis=0)), False))


def _run_segment(
    model: PDMP, cursor: Cursor, states: Array, noise: object, is_first: Array
) -> tuple[Array, Array, Record]:
    """Make a chunk's jumps in every segment. Return the ends, whether all jumped, and the rows."""

    def slot(state: Array, noise: object, is_first: Array) -> tuple[Array, Array, Record]:
        begun = cursor._replace(state=state, n_made=jnp.zeros((), int))
        if (timer := cursor.timer) is not None:
            begun = begun._replace(timer=timer._replace(held=jnp.where(is_first, timer.held, -1)))
        after, rows = run_steps(model, begun, noise, _SEGMENT)
        is_regular = (after.n_made == _SEGMENT) & ~after.stopped
        return jnp.where(is_regular, after.state, cursor.state), is_regular, rows

    return jax.vmap(slot)(states, noise, is_first)


def _put(columns: Record, rows: Record, firsts: Array) -> Record:
    """Write each segment's rows into the columns, from its index in `firsts`."""

    def put(column: Array, new: Array) -> Array:
        layout = lax.ScatterDimensionNumbers(tuple(range(1, new.ndim)), (), (0,))
        return lax.scatter(column, firsts[:, None], new, layout, unique_indices=True, mode="drop")

    return jax.tree.map(put, columns, rows)


def _is_same(a: Array, b: Array) -> Array:
    return (a == b).reshape(len(a), -1).all(axis=1)


def _is_promising(cursor: Cursor, before: _Trajectories, now: _Trajectories) -> Array:
    """Tell from one chunk, run from two starts, if the path forgets and will go on for long."""
    gap, later = (1.0 * abs(a) for a in (now.starts - before.starts, now.ends[0] - before.ends[0]))
    shrinks = later <= gap * float(jnp.finfo(gap.dtype).eps) ** (1 / _MAX_COUPLING_SEGMENTS)
    forgets = (2 * (shrinks & (gap > 0)).sum(axis=0) >= (gap > 0).sum(axis=0)).all()
    goes_on = now.is_regular[0].all()
    if (timer := cursor.timer) is not None:  # for a quarter of the segments at least
        goes_on &= cursor.time + now.durations[0].sum() * _N_SEGMENTS / 4 < timer.horizon
    return forgets & goes_on


def _n_converged(
    cursor: Cursor, trajectories: _Trajectories, is_wanted: Array
) -> tuple[Array, Array]:
    """Return how many of the first segments are the true path, and if more sweeps can add any."""
    is_joined = _is_same(trajectories.starts, _next_starts(cursor, trajectories.ends[-1]))
    is_regular = trajectories.is_regular.all(axis=0) & is_wanted
    if (timer := cursor.timer) is not None:
        # The slack leaves to the plain loop a block that only rounding keeps within the horizon.
        times = cursor.time + jnp.cumsum(trajectories.durations.sum(axis=0))
        is_regular &= times * (1 + BLOCK * float(jnp.finfo(times.dtype).eps)) < timer.horizon
        # So does one in which time stands still, if only for a chunk.
        is_regular &= trajectories.durations.min(axis=0) > zeno.INSTANT * times * _SEGMENT
    count = jnp.argmin(jnp.append(is_joined & is_regular, False))
    return count, jnp.append(is_wanted & ~is_joined, False)[count]


def _next_starts(cursor: Cursor, ends: Array) -> Array:
    return jnp.concatenate([cursor.state[None], ends[:-1]])


def _run_round(
    model: PDMP,
    key: Array,
    cursor: Cursor,
    columns: Record,
    first: Array | int,
    index: Array,
    n_blocks: Array | int,
) -> tuple[Cursor, Record, Array]:
    """Run the blocks at this `index` of the columns, and count the first ones that are right."""
    n_parallel, slot = len(index), index - index[0]
    noise = jax.vmap(lambda i: block_noise(model, key, first + i, BLOCK, cursor.state))(index)

    # Sweeps 0 and 1 are a trial of one chunk, and the second goes on if the trial promises well.
    # They share this loop with the mending sweeps, so that the step is compiled once. Later rounds
    # need no trial.
    is_first = index[0] == 0

    def add_segment(progress: _Progress) -> _Progress:
        sweep, segment, states, before, _ = progress
        within = segment * _SEGMENT
        drawn = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, within, _SEGMENT, 1), noise)
        ends, is_regular, rows = _run_segment(model, cursor, states, drawn, slot + segment == 0)
        now = _Trajectories(
            jnp.where(segment == 0, states, before.starts),
            before.ends.at[segment].set(ends),
            before.durations.at[segment].set(rows.dwell.sum(axis=1)),
            before.is_regular.at[segment].set(is_regular),
            _put(before.columns, rows, index * BLOCK + within),
        )
        is_hopeless = (sweep == 1) & (segment == 0) & is_first & ~_is_promising(cursor, before, now)
        has_met = (sweep > 1) & batch_min(_is_same(ends, before.ends[segment]).all())
        is_swept = (sweep == 0) | has_met | (segment == _N_SEGMENTS - 1)
        count, can_converge = _n_converged(cursor, now, index < n_blocks)
        is_over = is_swept & (sweep > 0) & (batch_min(~can_converge) | (sweep == _MAX_SWEEPS))
        count = jnp.where(is_hopeless, 0, jnp.where(is_over, count, n_parallel + 1))
        starts = _next_starts(cursor, jnp.where(sweep == 0, ends, now.ends[-1]))
        states = jnp.where(is_swept, starts, ends)
        segment = jnp.where(is_swept, 0, segment + 1)
        return _Progress(sweep + is_swept, segment, states, now, batch_min(count))

    states = jnp.broadcast_to(cursor.state, (n_parallel, *cursor.state.shape))
    by_segment = jnp.zeros((_N_SEGMENTS, n_parallel), cursor.time.dtype)
    ends = jnp.broadcast_to(states, (_N_SEGMENTS, *states.shape))
    trajectories = _Trajectories(states, ends, by_segment, by_segment > 0, columns)
    zero = jnp.zeros((), int)
    begun = _Progress(zero + ~is_first, zero, states, trajectories, zero + n_parallel + 1)
    *_, trajectories, count = lax.while_loop(
        lambda now: now.n_converged > n_parallel, add_segment, begun
    )

    state = jnp.concatenate([cursor.state[None], trajectories.ends[-1]])[count]
    after = cursor._replace(state=state, n_made=cursor.n_made + count * BLOCK)
    after = advance(after, trajectories.durations.sum(axis=0).sum(where=slot < count))
    if (timer := cursor.timer) is not None:
        after = after._replace(timer=timer._replace(held=jnp.where(count > 0, -1, timer.held)))
    return after, trajectories.columns, count


def run_parallel_in_time(
    model: PDMP,
    key: Array,
    cursor: Cursor,
    columns: Record,
    first: Array | int,
    n_blocks: Array | int,
    n_parallel: int,
) -> tuple[Cursor, Record, Array]:
    """Fill the columns with up to `n_blocks` blocks, from number `first`, `n_parallel` at a time.

    Return the cursor after those that are right, the columns, and how many they are.
    """

    def add_round(carry: Any) -> Any:
        cursor, columns, done, _ = carry
        index = done + jnp.arange(n_parallel)
        cursor, columns, count = _run_round(model, key, cursor, columns, first, index, n_blocks)
        return cursor, columns, done + count, count

    def goes_on(carry: Any) -> Array:
        *_, done, count = carry
        return (count == n_parallel) & (done < n_blocks)

    zero = jnp.zeros((), int)
    return lax.while_loop(goes_on, add_round, (cursor, columns, zero, zero + n_parallel))[:3]
