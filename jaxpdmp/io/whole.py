"""A `Path`, a batch of them or `Pairs`, given whole, as the columns that the fits take."""

import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.checks import as_flags
from jaxpdmp.base.pytree import is_concrete, tree_where
from jaxpdmp.io.pairs import Pairs
from jaxpdmp.jaxtools.chunks import array_module, to_host
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.running.path import Path, clock_starts
from jaxpdmp.simulation.stepping.event_queue import NO_EVENT

Whole = Path | Pairs


class JumpColumns(NamedTuple):
    pre: Any
    post: Any
    forced: Any = None
    mask: Any = None
    kind: Any = None
    lineage: Any = None


class WaitColumns(NamedTuple):
    start: Any
    dwell: Any
    is_censored: Any = None
    mask: Any = None
    lineage: Any = None


class CycleColumns(NamedTuple):
    start: Any
    dwell: Any
    pre: Any
    post: Any
    lineage: Any
    mask: Any


def cycle_columns(given: CycleColumns) -> tuple[CycleColumns, Any, tuple[np.ndarray, np.ndarray]]:
    """Return the columns, which rows are not a sister's, and the censored starts and waits."""
    data = given.start
    if not isinstance(data, Whole):
        if given.pre is None or given.post is None:
            raise TypeError("give start, dwell, pre and post; or a Path, a batch of them, or Pairs")
        return given, True, (np.zeros(0), np.zeros(0))
    if any(column is not None for column in given[1:]):
        raise TypeError("a Path or Pairs has its own columns, lineages and mask; leave them out")
    if isinstance(data, Pairs):
        columns = CycleColumns(data.start, data.dwell, data.pre, data.post, data.lineage, None)
        return columns, data.first_of_cycle, (data.censored.start, data.censored.dwell)
    if not is_concrete(data):
        raise ValueError(
            "lineages are linked from known data; call this outside jit, vmap and grad"
        )
    n_axes = data.mask.ndim
    own = data.start, data.dwell, data.pre, data.post, data.mask
    start, dwell, pre, post, mask = (np.reshape(a, (-1, *a.shape[n_axes:])) for a in to_host(*own))
    lineage = np.arange(len(mask)) // data.mask.shape[-1]
    waits = jax.device_get(_of_paths(data, False))
    is_open = waits.mask & (np.arange(1, len(waits.mask) + 1) % (data.mask.shape[-1] + 1) == 0)
    censored = waits.start[is_open], waits.dwell[is_open]
    return CycleColumns(start, dwell, pre, post, lineage, mask), True, censored


def jump_columns(given: JumpColumns, has_lineages: bool | None = None) -> JumpColumns:
    """Return the columns of the jumps, if `pre` holds them whole. An event's row is no jump.

    The lineages of `Pairs` are used as `has_lineages` says, or by default if they are enough.
    """
    if not _is_whole(data := given.pre, pre=given.pre, post=given.post, forced=given.forced):
        return given
    if isinstance(data, Pairs):
        pre = data.pre if data.given is None else np.column_stack([data.pre, data.given])
        kind = data.kind if given.kind is None else given.kind
        lineage = lineages_of(data, has_lineages) if given.lineage is None else given.lineage
        return JumpColumns(pre, data.post, data.forced, given.mask, kind, lineage)
    mask, forced = to_host(data.mask, data.forced)
    if data._events is not None:
        mask = mask & (to_host(data.event)[0] == NO_EVENT)
    if given.mask is not None:
        mask = mask & as_flags("mask", _by_row(data, "mask", given.mask), mask.size).reshape(
            mask.shape
        )
    is_flagged = not is_concrete(forced, mask) or (forced & mask).any()
    pre, post = (a.reshape(-1, *a.shape[mask.ndim :]) for a in to_host(data.pre, data.post))
    labels = _by_row(data, "kind", given.kind), _by_row(data, "lineage", given.lineage)
    return JumpColumns(pre, post, forced.ravel() if is_flagged else None, mask.ravel(), *labels)


def wait_columns(given: WaitColumns, from_landings: bool) -> WaitColumns:
    """Return the columns of the waits, if `start` holds them whole.

    An event or a horizon censors a wait. But a `dwell` law runs on through events, so its waits
    are joined again if they are wanted `from_landings`.
    """
    data = given.start
    if not _is_whole(data, start=data, dwell=given.dwell, forced=given.is_censored):
        return given
    if given.mask is not None:
        raise TypeError("mask= goes with columns; take some Pairs by select, or paths by indexing")
    if isinstance(data, Path):
        lineage = given.lineage
        if lineage is not None:
            rows = _by_row(data, "lineage", lineage).reshape(-1, data.mask.shape[-1])
            lineage = array_module(rows).column_stack([rows, rows[:, -1]]).ravel()
        return _of_paths(data, from_landings)._replace(lineage=lineage)
    if data.start is None or data.dwell is None:
        raise ValueError("these pairs have no waits; read them with their starts and their times")
    lineage = lineages_of(data) if given.lineage is None else given.lineage
    waits, is_open = data.censored, np.ones(len(data.censored), bool)
    if given.lineage is not None and len(waits):
        raise TypeError("these pairs have censored waits, which have their own lineages")
    if lineage is not None and len(waits):
        lineage = lineages_of(data, with_censored=True)
    forced = np.zeros(len(data), bool) if data.forced is None else data.forced
    own = data.start, data.dwell, forced, data._is_timed
    columns = map(
        np.concatenate, zip(own, (waits.start, waits.dwell, is_open, is_open), strict=True)
    )
    return WaitColumns(*columns)._replace(lineage=lineage)


def lineages_of(
    pairs: Pairs, is_wanted: bool | None = None, with_censored: bool = False
) -> np.ndarray | None:
    """Return labels that differ from another file's; by default None if there are too few."""
    if not (pairs._has_families if is_wanted is None else is_wanted):
        return None
    family = np.append(pairs.family, pairs.censored.family) if with_censored else pairs.family
    return family + (zlib.crc32(pairs.files[0].encode(errors="replace")) >> 2)


def _is_whole(data: object, **columns: object) -> bool:
    first, second, flags = columns
    if isinstance(data, Whole):
        if columns[second] is not None or columns[flags] is not None:
            raise TypeError(f"a Path or Pairs has its own {second} and {flags}; leave them out")
        return True
    if columns[second] is None:
        raise TypeError(f"give {first} and {second}; or a Path, a batch of them, or Pairs")
    return False


def _by_row(paths: Path, name: str, values: Any) -> Any:
    """Return a value for each row, given one for each row or for each path."""
    if values is None:
        return None
    lib, shape = array_module(values), paths.mask.shape
    if (values := lib.asarray(values)).shape not in (shape, shape[:-1]):
        raise ValueError(
            f"{name} must have the shape of the path's mask, {shape}; got {values.shape}"
        )
    return lib.broadcast_to(values.reshape(*shape[:-1], -1), shape).ravel()


@compiled("from_landings", fast_compile=True)
def _of_paths(paths: Path, from_landings: bool) -> WaitColumns:
    if paths.mask.ndim > 1:
        each = jax.vmap(lambda path: _of_paths(path, from_landings))(paths)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), each)

    def with_last(column: Array, last: Any) -> Array:
        return jnp.concatenate([column, jnp.asarray(last, column.dtype)[None]])

    start = with_last(paths.start, paths._last_landing)
    dwell, is_wait = with_last(paths.dwell, paths._tail), with_last(paths.mask, paths._tail > 0)
    if from_landings:
        (landing, age), is_event = clock_starts(paths), paths.event != NO_EVENT
        goes_on = with_last(is_event & (with_last(paths.mask[1:], False) | is_wait[-1]), False)
        # A wait that began in an earlier path is seen only if it was long.
        is_inherited = (age[0] > 0) & (jnp.append(0, jnp.cumsum(paths.mask & ~is_event)) == 0)
        joined = landing, age + dwell, is_wait & ~goes_on & ~is_inherited
        start, dwell, is_wait = tree_where(paths._has_dwell_law, joined, (start, dwell, is_wait))
    return WaitColumns(start, dwell, with_last(paths.forced, True), is_wait)
