"""A growing population, whose cells wait in a queue for their one step each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_count, check_key
from jaxpdmp.base.pytree import Held
from jaxpdmp.branching.result import NO_MOTHER, Cells, Population
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.derivatives import refuse_derivative
from jaxpdmp.simulation.model.binding import refuse_events, shaped
from jaxpdmp.simulation.model.counts import as_state
from jaxpdmp.simulation.model.pdmp import PDMP, as_start
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.observers import AllJumps
from jaxpdmp.simulation.running.path import NO_JUMP, missing
from jaxpdmp.simulation.running.simulate import check_path, resume, unbegun
from jaxpdmp.simulation.status import Status, first_fault, raise_failure
from jaxpdmp.simulation.stepping.pilot import survey_model

Sister = Callable[[Array, Array, Any], ArrayLike]
_AT_ONCE = 128  # cells
_DAUGHTERS_STREAM = 2**31 - 1  # folded into a cell's key; its blocks of jumps count from zero
_NO_DERIVATIVE = "population has no derivative, since divisions cross the horizon; take differences"


class _Queue(NamedTuple):
    """The cells before `n_done` have taken their step, and those up to `n_born` are yet to."""

    cells: Cells
    keys: Array
    n_done: Array
    n_born: Array
    end_time: Array
    status: Array


def population(
    key: Array,
    model: PDMP,
    x0: ArrayLike,
    horizon: ArrayLike,
    max_cells: int,
    sister: Sister | None = None,
) -> Population:
    """Simulate all the descendants of one cell. Each jump is a division, and both daughters go on.

    A jump at which the model's `stop` holds is a death, and leaves no daughter.

    Args:
        key: a JAX random key. With the same key, a later horizon extends the same tree.
        model: the process of one cell, with no events. Its jump gives one daughter.
        x0: the first cell's state.
        horizon: the time at which to stop.
        max_cells: room for all cells that are ever born, which is about twice those alive at the
            end; static under `jit`.
        sister: `(pre, post, params) ->` the other daughter; by default `pre − post`.

    Returns:
        A `Population`. If its room ran out, its `status` is `TOO_MANY_CELLS`, and it is whole only
        up to its `end_time`.

    Raises:
        SimulationError: if a cell fails. Under `jit` and `vmap`, `status` tells instead.
        ValueError: if the model has events, and under a derivative.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.PDMP(
        ...     flow=lambda x, t, _: x * 2**t, dwell=lambda *_: 1.0, jump=lambda key, x, _: x / 2
        ... )
        >>> colony = pdmp.population(jax.random.key(0), cell, 1.0, 3.5, 100)
        >>> int(colony.alive(3.5).sum()), round(float(jax.numpy.nansum(colony.states(3.0))), 3)
        (8, 8.0)
    """
    check_key(key)
    state, room = as_start(model, x0, keeps_integers=True), check_count("max_cells", max_cells)
    refuse_events(model, "a population's jumps are all divisions")
    if sister is not None and not callable(sister):
        raise TypeError(f"sister must be a function (pre, post, params); got {sister!r}")
    if horizon is None:
        raise TypeError("a population needs a horizon")
    horizon = check_path(key, model, state, room, horizon)
    refuse_derivative((model, state, horizon), _NO_DERIVATIVE)
    cells, end_time, status = _grow(key, model, state, horizon, Held(sister), room)
    refuse_derivative(cells, _NO_DERIVATIVE)  # through a value that a function closes over
    found = Population(status, end_time, cells, model)
    hint = "; a sister is pre − post, unless sister= gives her" * (sister is None)
    raise_failure(
        model, found, lambda: hint * (int(status) == Status.START_OUTSIDE), Status.TOO_MANY_CELLS
    )
    return found


@compiled("room")
def _grow(
    key: Array, model: PDMP, x0: Array, horizon: Array, held: Held, room: int
) -> tuple[Cells, Array, Array]:
    x0 = as_state(model, x0)
    survey = survey_model(model, x0)
    founder = unbegun(model, x0, survey)
    horizon = jnp.asarray(horizon, founder.time.dtype)

    def live(key: Array, start: Array, born: Array, is_due: Array) -> Any:
        own = founder._replace(state=start, time=born, stopped=~is_due)
        first = resume(model, own, horizon, 2, survey)
        last, rows = Driver(model, key).run(first, AllJumps(1), 1, 1)
        row, has_jumped = jax.tree.map(lambda a: a[0], rows), last.n_made > 0
        other = (
            row.pre - row.post
            if held.function is None
            else held.function(row.pre, row.post, model.params)
        )
        if start.dtype.kind == "i" and jnp.asarray(other).dtype.kind == "f":
            raise TypeError("sister returns real numbers for a state of integers; give a real x0")
        daughters = jnp.stack([row.post, shaped("sister", other, start.shape, start.dtype)])
        kind = -row.forced.astype(jnp.int32) if row.kind is None else row.kind.astype(jnp.int32)
        ending = row.dwell, row.pre, row.post, jnp.where(has_jumped, kind, NO_JUMP)
        keys = jax.random.split(jax.random.fold_in(key, _DAUGHTERS_STREAM))
        return (
            ending,
            has_jumped & ~last.stopped,
            daughters,
            keys,
            jnp.where(is_due, last.status, 0),
        )

    def serve(now: _Queue) -> _Queue:
        places = now.n_done + jnp.arange(min(_AT_ONCE, room))
        is_due, cells = places < now.n_born, now.cells
        born = cells.born[places]
        ending, divides, daughters, keys, status = jax.vmap(live)(
            now.keys[places], cells.start[places], born, is_due
        )
        divided = jnp.minimum(born + ending[0], horizon)
        rows = now.n_born + 2 * (jnp.cumsum(divides) - 1)
        fits = divides & (rows + 1 < room)
        rows = jnp.where(fits, rows, room)[:, None] + jnp.arange(2)[None]

        def put(column: Array, at: Array, values: Array) -> Array:
            return column.at[at].set(values.astype(column.dtype), mode="drop")

        own = jnp.where(is_due, places, room)
        cells = Cells(
            put(cells.mother, rows, places[:, None]),
            put(cells.born, rows, divided[:, None]),
            put(cells.start, rows, daughters),
            put(cells.ended, own, jnp.where(ending[3] == NO_JUMP, jnp.inf, divided)),
            *(put(column, own, values) for column, values in zip(cells[4:], ending, strict=True)),
        )
        # The first division that finds no room ends what is known, just before it.
        lost = jnp.nextafter(jnp.where(divides & ~fits, divided, jnp.inf).min(), -jnp.inf)
        return _Queue(
            cells,
            now.keys.at[rows].set(keys, mode="drop"),
            now.n_done + is_due.sum(),
            now.n_born + 2 * fits.sum(),
            jnp.where((divides & ~fits).any(), jnp.minimum(now.end_time, lost), now.end_time),
            status.max(),
        )

    states, times = (
        jnp.full((room, *x0.shape), missing(x0), x0.dtype),
        jnp.full(room, jnp.nan, horizon.dtype),
    )
    mother, kind = (jnp.full(room, mark, jnp.int32) for mark in (NO_MOTHER, NO_JUMP))
    cells = Cells(
        mother, times.at[0].set(0), states.at[0].set(x0), times, times, states, states, kind
    )
    zero, keys = jnp.zeros((), int), jnp.broadcast_to(key, (room, *key.shape))
    done = lax.while_loop(
        lambda now: (now.n_done < now.n_born) & (now.status == 0),
        serve,
        _Queue(cells, keys, zero, zero + 1, horizon, jnp.int32(0)),
    )
    status = first_fault(
        (done.status != 0, done.status), (done.end_time < horizon, Status.TOO_MANY_CELLS)
    )
    return done.cells, jnp.where(done.status == 0, done.end_time, jnp.nan), status
