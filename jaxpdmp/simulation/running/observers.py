"""What is kept of a path: a row for each jump, or the last landing before each given time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools.batching import batch_min
from jaxpdmp.simulation.running.driver import Steps
from jaxpdmp.simulation.running.path import missing
from jaxpdmp.simulation.stepping.path_state import JumpRow, recorded


def blanked(rows: JumpRow, is_made: Array) -> JumpRow:
    """Put `missing` values in the rows that are no jumps."""

    def blank(column: Array) -> Array:
        return jnp.where(is_made.reshape(-1, *[1] * (column.ndim - 1)), column, missing(column))

    return jax.tree.map(blank, rows)


def _put(array: Array, index: Array, rows: Array) -> Array:
    """Write rows at distinct indices, and drop those that are out of range."""
    layout = lax.ScatterDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.scatter(array, index[:, None], rows, layout, unique_indices=True, mode="drop")


class AllJumps(NamedTuple):
    """Keeps `length` rows, after some that are `skipped`."""

    length: int
    skipped: int = 0

    def outputs(self, row: JumpRow) -> JumpRow:
        def column(entry: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((self.length, *entry.shape), entry.dtype)

        return jax.tree.map(column, row._replace(instant=None) if row.event is None else row)

    def begin(self, arrays: JumpRow) -> JumpRow:
        return arrays

    def add(self, kept: JumpRow, steps: Steps) -> JumpRow:
        rows = steps.rows._replace(instant=None) if kept.instant is None else steps.rows
        index = steps.first - self.skipped + jnp.arange(len(rows.dwell))
        return jax.tree.map(lambda a, new: _put(a, index, new), kept, blanked(rows, steps.is_made))


class Landings(NamedTuple):
    """For each time that a later jump has passed: the last landing by then, and the time since."""

    states: Array
    elapsed: Array
    n_passed: Array
    next_time: Array


class AtTimes(NamedTuple):
    """Keeps the `Landings` of ascending times."""

    times: Array

    def outputs(self, row: JumpRow) -> tuple[jax.ShapeDtypeStruct, ...]:
        kept = row.post, row.dwell
        return tuple(jax.ShapeDtypeStruct((len(self.times), *a.shape), a.dtype) for a in kept)

    def _time(self, index: Array) -> Array:
        return lax.stop_gradient(jnp.append(self.times, jnp.inf))[index]

    def begin(self, arrays: tuple[Array, Array]) -> Landings:
        return Landings(*arrays, jnp.int32(0), self._time(jnp.int32(0)))

    def add(self, kept: Landings, steps: Steps) -> Landings:
        before, after, rows = steps.before, steps.after, steps.rows
        # A recorded time is this or the next float. Finding which waits until it could matter.
        nearly = after.time if after.stamp is None else recorded(after).time

        def add_time(carry: tuple[Landings, Array]) -> tuple[Landings, Array]:
            assert rows.instant is not None
            kept, made_at = carry[0], rows.instant.time
            states, landed_at = jax.tree.map(
                lambda first, rest: jnp.concatenate([first[None], rest[:-1]]),
                (before.state, recorded(before)),
                (rows.post, rows.instant),
            )
            is_passed = kept.next_time < recorded(after).time
            last = jnp.sum((steps.is_made & (made_at <= kept.next_time))[:-1], keepdims=True)
            index, count = jnp.where(is_passed, kept.n_passed, -1)[None], kept.n_passed + is_passed
            elapsed = (kept.next_time - landed_at.time[last]) - landed_at.error[last]
            arrays = _put(kept.states, index, states[last]), _put(kept.elapsed, index, elapsed)
            next_time = self._time(count)
            return Landings(*arrays, count, next_time), is_passed & (next_time <= nearly)

        begun = kept, kept.next_time <= nearly
        return lax.while_loop(lambda carry: ~batch_min(~carry[1]), add_time, begun)[0]
