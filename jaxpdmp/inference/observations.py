"""What was seen of a process, a row a wait, from a `Path`, a lab's `Pairs` or `JumpTimes`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import as_array, as_flags, cast, check_finite, check_precision, float_type
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.inference import certain_laws
from jaxpdmp.inference.jump_times import JumpTimes
from jaxpdmp.inference.measurement_errors import errors_of, noise_of
from jaxpdmp.inference.observed_kinds import check_kinds, kinds_of_pairs
from jaxpdmp.inference.quadrature_over_errors import Errors
from jaxpdmp.io.pairs import Pairs
from jaxpdmp.jaxtools.chunks import array_module
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import (
    has_kinds,
    is_on_boundary,
    is_resting,
    n_kinds,
    refuse_events,
)
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import Path, clock_starts, flow_map
from jaxpdmp.simulation.stepping.event_queue import NO_EVENT
from jaxpdmp.simulation.stepping.step import is_stop

_MIN_WAITS_PER_TIE = 100  # rounding that ties fewer is far finer than they are

Observed = Path | Pairs | JumpTimes


class Rows(NamedTuple):
    """Waits, each with the jump that ended it. What no row knows is None.

    After a horizon or an `event`, a row begins within a wait, which has lasted for `age` since the
    `landing`. Where the `kind` is unknown, `possible` may rule some kinds out. Where only times
    were seen, `is_first` marks the row that begins each record, and the states are yet to be
    `rebuilt` from its `start`.
    """

    pre: Any
    post: Any
    forced: Any
    is_jump: Any
    kind: Any = None
    start: Any = None
    dwell: Any = None
    is_wait: Any = None
    landing: Any = None
    age: Any = None
    possible: Any = None
    is_first: Any = None
    event: Any = None
    time: Any = None  # at which the wait began
    errors: Errors | None = None  # of measurement

    @property
    def dtype(self) -> np.dtype:
        """The type of real numbers, which is not that of a state of integers."""
        return float_type(self.pre)


def as_rows(model: PDMP, data: Observed) -> Rows:
    """Check the data against the model. Censored waits follow the jumps of a path, or all pairs."""
    if not isinstance(model, PDMP):
        raise TypeError(f"model must be a PDMP, such as models.cell_growth(); got {model!r}")
    if isinstance(data, Pairs | JumpTimes):
        refuse_events(
            model, f"{type(data).__name__} do not say which rows were events; give a Path"
        )
    if isinstance(data, Pairs):
        return _of_pairs(model, data)
    if isinstance(data, JumpTimes):
        _check_rebuildable(model, data)
        return _untied(model, _of_times(data), data)
    if not isinstance(data, Path):
        raise TypeError(
            "path must be a Path, JumpTimes, or the Pairs of a reader in jaxpdmp.io; got "
            f"{type(data)}"
        )
    _check_shape(model, data.pre.shape[data.dwell.ndim :])
    n_events = 0 if data._events is None else data._events.queue.counts.shape[-1]
    if n_events != len(model.events):
        raise ValueError(
            f"the path is that of a model with {n_events} events, and this one has "
            f"{len(model.events)}; give it the same list of events"
        )
    if not is_resting(model) and data.pre.dtype.kind == "i":
        raise ValueError("the path has integer states, and so no flow; simulate from a real x0")
    return _of_paths(data)


def _of_pairs(model: PDMP, pairs: Pairs) -> Rows:
    # Sisters share their mother's wait, which counts once.
    dwell = None if pairs.dwell is None else np.where(pairs.first_of_cycle, pairs.dwell, np.nan)
    forced = pairs.forced
    if pairs.kind is not None and (pairs.kind == kinds.FORCED).any():
        forced = pairs.kind == kinds.FORCED
    rows = rows_of_columns(model, pairs.pre, pairs.post, forced, pairs.start, dwell)
    if has_kinds(model):
        kind, possible = kinds_of_pairs(model, pairs, rows.pre, rows.post)
        rows = rows._replace(kind=kind, possible=possible)
    if n := len(waits := pairs.censored):
        start, dwell = cast(waits.start, rows.dtype), cast(waits.dwell, rows.dtype)
        own = {"pre": start, "post": start, "start": start, "dwell": dwell}
        own |= {"is_wait": np.ones(n, bool)}
        rows = Rows(*(_longer(column, own.get(name), n) for name, column in rows._asdict().items()))
    noise = noise_of(pairs)
    return rows if noise is None else rows._replace(errors=errors_of(noise, rows.dtype))


def _longer(column: Any, more: Any, n: int) -> Any:
    """Add some values to a column, or else `n` zeros."""
    if column is None:
        return None
    more = np.zeros((n, *column.shape[1:]), column.dtype) if more is None else more
    return array_module(column).concatenate([column, more])


def _check_shape(model: PDMP, shape: tuple[int, ...]) -> None:
    if model.state_shape not in (None, shape):
        raise ValueError(f"the model's states have shape {model.state_shape}, the data's {shape}")


def rows_of_columns(model: PDMP, pre: Any, post: Any, forced: Any, start: Any, dwell: Any) -> Rows:
    """Check columns of jumps. A wait whose start or length is NaN is unknown."""
    pre, post = as_array("pre", pre), as_array("post", post)
    if pre.shape != post.shape or pre.ndim not in (1, 2) or not len(pre):
        raise ValueError(
            "for a model, pre and post must hold the same columns of one jump or more; got shapes "
            f"{pre.shape} and {post.shape}"
        )
    _check_shape(model, pre.shape[1:])
    check_finite("pre", pre)
    check_finite("post", post)
    n, dtype = len(pre), float_type(pre, post)
    for name, states in ("pre", pre), ("post", post):
        check_precision(name, states.reshape(n, -1), dtype)
    rows = Rows(
        cast(pre, dtype), cast(post, dtype), as_flags("forced", forced, n), np.ones(n, bool)
    )
    if start is None and dwell is None:
        return rows
    if np.shape(start) != pre.shape or np.shape(dwell) != (n,):
        raise ValueError(
            f"start and dwell must have shapes {pre.shape} and {(n,)}; got {np.shape(start)} and "
            f"{np.shape(dwell)}"
        )
    start = cast(as_array("start", start), dtype)
    dwell = cast(as_array("dwell", dwell), dtype)
    isnan = array_module(start, dwell).isnan
    is_known = ~isnan(dwell) & ~isnan(start).reshape(n, -1).any(axis=1)
    return rows._replace(start=start, dwell=dwell, is_wait=is_known)


@compiled()
def _of_paths(paths: Path) -> Rows:
    """Return the rows of one path, or those of a batch one path after another."""
    if paths.dwell.ndim == 1:
        return rows_of_path(paths)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.vmap(_of_paths)(paths))


def rows_of_path(path: Path) -> Rows:
    """Return a row for each jump, and one more for the wait that a horizon cut short."""

    def with_last(column: Array, last: ArrayLike) -> Array:
        return jnp.concatenate([column, jnp.asarray(last, column.dtype)[None]])

    n_made = path.mask.sum()
    landing, age = clock_starts(path)
    times = jnp.nan_to_num(jnp.append(path.start_time, path.times))
    return Rows(
        pre=with_last(path.pre, path.end),
        post=with_last(path.post, path.end),
        forced=with_last(path.forced, False),
        is_jump=with_last(path.mask, False),
        kind=None if path.kind is None else with_last(path.kind, 0),
        start=with_last(path.start, path._last_landing),
        dwell=with_last(path.dwell, path._tail),
        is_wait=with_last(path.mask, path._tail > 0),
        landing=landing,
        age=age,
        event=None if path._events is None else with_last(path.event, NO_EVENT),
        time=times.at[-1].set(times[n_made]),
    )


def _check_rebuildable(model: PDMP, seen: JumpTimes) -> None:
    """Refuse a model whose states the times and kinds of its jumps do not determine."""
    shape = np.shape(seen.x0)[seen._dwell.ndim - 1 :]
    _check_shape(model, shape)
    like = jnp.zeros(shape, float_type(seen._dwell))
    if not all(certain_laws.is_certain(model, law, like) for law in kinds.laws(model)):
        raise ValueError(
            "the model's landings are random, so the times of its jumps do not tell its states; "
            "JumpTimes needs laws that use no noise, such as lambda key, x, params: x + 1"
        )
    if seen.kind is not None:
        is_jump = ~array_module(seen.times).isnan(seen.times)
        check_kinds(seen.kind, is_jump, n_kinds(model), "Count the kinds from 0")
    elif has_kinds(model):
        raise ValueError(f"the model has {n_kinds(model)} kinds of jump; give JumpTimes kind=")
    elif model.boundary is not None or model.exit_time is not None:
        raise ValueError(
            "the model has a boundary; give JumpTimes kind=, with -1 for each jump that it forced "
            "and 0 for the others"
        )


def _untied(model: PDMP, rows: Rows, seen: JumpTimes) -> Rows:
    """Refuse random jumps at equal times, for which a rate can make the likelihood as it likes."""
    if model.rate is None and model.inverse_hazard is None:
        return rows
    is_random = rows.is_jump & ~rows.forced & ~rows.is_first
    is_tied = is_random & (rows.dwell == 0)
    are_many = is_tied.sum() > is_random.sum() // _MIN_WAITS_PER_TIE
    if not is_concrete(are_many):
        return rows._replace(dwell=jnp.where(are_many, jnp.nan, rows.dwell))
    if are_many:
        row = int(is_tied.argmax()) % (np.shape(seen.times)[-1] + 1)
        raise ValueError(
            f"{is_tied.sum():,} of {rows.is_jump.sum():,} times are tied with the one before, "
            f"first at row {row} (counting from 0), and a rate gives no ties. Use finer times; or, "
            "if the model is slow beside their rounding step, spread each over its step at random"
        )
    return rows


@compiled()
def _of_times(seen: Any) -> Rows:
    """Return the rows of one record, or those of a batch one record after another."""
    dwell = seen._dwell
    if dwell.ndim > 1:
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.vmap(_of_times)(seen))
    is_jump = jnp.append(~jnp.isnan(seen.times), False)
    kind = jnp.zeros(len(dwell)) if seen.kind is None else jnp.append(seen.kind, 0)
    kind = jnp.where(is_jump, kind, 0).astype(jnp.int32)
    x0 = jnp.broadcast_to(seen.x0.astype(dwell.dtype), (len(dwell), *seen.x0.shape))
    is_wait = is_jump.at[-1].set(dwell[-1] != 0)
    is_first = jnp.arange(len(dwell)) == 0
    rows = Rows(x0, x0, kind == kinds.FORCED, is_jump, kind, x0, dwell, is_wait, is_first=is_first)
    lengths = jnp.nan_to_num(dwell)
    return rows._replace(time=jnp.cumsum(lengths) - lengths)


def rebuilt(model: PDMP, rows: Rows) -> Rows:
    """Return the rows with their states; where only times were seen, those of this model.

    After a stop nothing is waited for. A jump that comes then, or is of an unknown kind, gets a
    negative wait, which is impossible.
    """
    if rows.is_first is None:
        return rows
    carry = flow_map(model, rows.start[0])

    def step(now: tuple[Array, Array], row: Rows) -> tuple[tuple[Array, Array], Rows]:
        x, has_stopped = jnp.where(row.is_first, row.start, now[0]), now[1] & ~row.is_first

        def jump() -> tuple[Array, Array, Array]:
            pre = carry(x, row.dwell, row.time)
            post = certain_laws.land(model, pre, row.kind)
            return pre, post, is_stop(model, post, row.kind)

        is_made = row.is_jump & ~has_stopped & (row.dwell >= 0)
        pre, post, stops = lax.cond(is_made, jump, lambda: (x, x, has_stopped))
        is_known = (row.kind >= kinds.FORCED) & (row.kind < n_kinds(model))
        dwell = jnp.where(has_stopped | ~is_known, -1, row.dwell)
        is_wait = row.is_wait & (row.is_jump | ~has_stopped)
        row = row._replace(start=x, pre=pre, post=post, dwell=dwell, is_wait=is_wait)
        return (post, stops), row._replace(is_first=None)

    return lax.scan(step, (rows.start[0], jnp.zeros((), bool)), rows)[1]


def filled(rows: Rows) -> Rows:
    """Put a valid row's values in place of the missing ones, whose NaNs would spoil a gradient."""

    def fill(column: AnyArray | None, is_known: Array) -> Any:
        if column is None:
            return None
        column = jnp.asarray(column)
        spare = jnp.nan_to_num(column[jnp.argmax(is_known)], nan=1)
        return jnp.where(is_known.reshape(-1, *[1] * (column.ndim - 1)), column, spare[None])

    is_jump, is_wait = rows.is_jump, rows.is_wait
    if (errors := rows.errors) is not None and errors.wait is not None:
        wait = errors.wait._replace(centre=fill(errors.wait.centre, is_wait))
        rows = rows._replace(errors=errors._replace(wait=wait))
    return rows._replace(
        **{name: fill(getattr(rows, name), is_jump) for name in ("pre", "post")},
        **{name: fill(getattr(rows, name), is_wait) for name in ("start", "dwell", "landing")},
    )


def row_at(model: PDMP, rows: Rows, index: Array) -> Rows:
    """Return one row. If the data have no flags, a jump from the boundary is a forced one."""
    row: Rows = jax.tree.map(lambda column: jnp.asarray(column)[index], rows)
    return row._replace(forced=is_on_boundary(model, row.pre)) if row.forced is None else row
