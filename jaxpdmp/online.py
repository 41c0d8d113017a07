"""The estimator as a recursion: feed it jumps as they come, and throw them away.

>>> from jaxpdmp import Bandwidth, Grid
>>> state = init(Grid(0.0, 2.0, 3), Grid(0.0, 1.0, 3), Bandwidth(0.5, 0.125, 0.5, 0.1))
>>> state = update(state, [1.0], [0.5])
>>> float(result(state).q[1, 1])
1.5
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import Jumps, as_array, as_jumps, check_positive, float_type
from jaxpdmp.base.placement import committed_device, on_accelerator
from jaxpdmp.base.printing import printed
from jaxpdmp.base.pytree import is_concrete, pytree, static
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.batch import sum_known
from jaxpdmp.estimation.estimate import Estimate, read_estimate
from jaxpdmp.estimation.intervals import (
    Interval,
    check_level,
    for_intervals,
    read_interval,
)
from jaxpdmp.estimation.points import Grid, PointsLike
from jaxpdmp.estimation.recursive_sums import (
    Block,
    Estimator,
    Sums,
    add_block,
    add_jumps,
    empty_sums,
    make_estimator,
    merge_sums,
)
from jaxpdmp.jaxtools.compiling import compiled, is_transformed
from jaxpdmp.kernels import Kernel, epanechnikov

__all__ = ["State", "confidence_interval", "init", "merge", "result", "update"]

# Outside `jit`, short chunks wait until this many jumps can be added in one compiled call.
# That spares a pass over the grid for every chunk.
_QUEUE_ROWS = 16_384
_MAX_QUEUED_ROWS = 4 * _QUEUE_ROWS  # of a chunk: a longer one is worth its own pass


@pytree
class State:
    """The recursion's memory, of fixed size. Make one with `init`.

    Attributes:
        offset: the number of jumps of the sequence that come before this state's first.
        last: the index of its last jump, so that it covers `offset + 1` to `last`.
    """

    offset: Any
    last: Any
    _estimators: tuple[Estimator, ...]  # for the estimate, then for intervals if wanted
    _sums: tuple[Sums, ...]
    _queue: Block
    _n_queued: Any
    _state_shape: tuple[int, ...] = static()

    def __repr__(self) -> str:
        own = self._estimators[0]
        parts = {"offset": self.offset, "last": self.last, "x": own.x, "y": own.y}
        parts |= {} if own.offsets is None else {"measured from": own.offsets}
        return printed("State", parts | {"bandwidth": own.bandwidth, "kernel": own.kernel})


def init(
    x: PointsLike,
    y: PointsLike,
    bandwidth: Bandwidth,
    *,
    kernel: Kernel | str = epanechnikov,
    method: str = "auto",
    offset: ArrayLike = 0,
    intervals: bool = False,
    undersmooth: ArrayLike | None = None,
    state_shape: tuple[int, ...] | None = None,
    dtype: DTypeLike | None = None,
) -> State:
    """Return the state before any jump.

    Args:
        x, y, bandwidth, kernel, method: as in `estimate`.
        offset: the number of jumps of the sequence that come before this state's first.
        intervals: also keep the sums that `confidence_interval` needs.
        undersmooth: that of the intervals, as in `jaxpdmp.confidence_interval`.
        state_shape: () or (d,). By default, an array `x` of two or more axes holds vectors.
        dtype: of the sums; by default that of the points, or JAX's own for a `Grid`.

    Returns:
        A `State`, whose size depends on the points alone.

    Raises:
        ValueError: if the points or the bandwidth do not suit the shape of a state.

    Example:
        >>> from jaxpdmp import Bandwidth, online
        >>> int(online.init(1.0, 0.5, Bandwidth(0.5, 0.125, 0.5, 0.1), offset=100).last)
        100
    """
    arrays = [as_array(name, p) for name, p in (("x", x), ("y", y)) if not isinstance(p, Grid)]
    dtype = float_type(*arrays) if dtype is None else float_type(np.empty(0, dtype))
    if state_shape is None:
        state_shape = _state_shape(x, bandwidth)
    check_positive("offset", offset, or_zero=True)
    if not jnp.issubdtype(as_array("offset", offset).dtype, jnp.integer):
        raise TypeError(f"offset counts jumps, so it must be an integer; got {offset}")
    estimator = make_estimator(
        x, y, bandwidth, kernel, method, state_shape, dtype, allows_offsets=is_concrete(bandwidth)
    )
    estimators = (estimator, for_intervals(estimator, undersmooth)) if intervals else (estimator,)
    first = _as_index(offset)
    sums = tuple(map(empty_sums, estimators))
    return _from_sums(first, first, jax.tree.map(jnp.asarray, estimators), sums, state_shape)


def _state_shape(x: PointsLike, bandwidth: Bandwidth) -> tuple[int, ...]:
    if isinstance(x, Grid):
        return np.shape(x.size)
    return np.shape(x)[-1:] if np.ndim(x) > 1 else np.shape(getattr(bandwidth, "v1", 0))


def _as_index(count: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(np.int64)
    if isinstance(count, jax.core.Tracer):
        return count.astype(dtype)
    if int(count) >= 2 ** (8 * dtype.itemsize - 1):
        raise ValueError(
            f"{count:,} jumps are more than {dtype} can count; "
            "use jax.config.update('jax_enable_x64', True)"
        )
    return np.asarray(count, dtype)


def _from_sums(
    offset: Array,
    last: Array,
    estimators: tuple[Estimator, ...],
    sums: tuple[Sums, ...],
    state_shape: tuple[int, ...],
) -> State:
    """Return the state that holds these sums, with no jump waiting."""
    width = estimators[0].bandwidth.v1
    states = np.zeros((_QUEUE_ROWS, len(width)), width.dtype)
    index = np.zeros(_QUEUE_ROWS, last.dtype)
    queue = Block(states, states, index.astype(bool), index)
    return State(offset, last, estimators, sums, queue, np.zeros((), last.dtype), state_shape)


def update(
    state: State,
    pre: ArrayLike,
    post: ArrayLike,
    *,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> State:
    """Add a chunk of jumps of any length, or one jump.

    Args:
        state: the stream's state, which stays valid.
        pre, post, forced, mask: the new jumps, as in `estimate`.

    Returns:
        A new `State` of the same size.

    Raises:
        ValueError: if the jumps' shape is not that of the state, or one is not finite. A chunk on
            an accelerator is not read, so there it is `result` that raises for such a value.

    Example:
        >>> from jaxpdmp import Bandwidth, online
        >>> state = online.init(1.0, 0.5, Bandwidth(0.5, 0.125, 0.5, 0.1))
        >>> int(online.update(state, [1.0, 1.1], [0.5, 0.6]).last)
        2
    """
    _check_states(state)
    if on_accelerator(pre) or on_accelerator(post):
        return _update_there(state, as_array("pre", pre), as_array("post", post), forced, mask)
    pre, post = (_on_host(as_array(name, z)) for name, z in (("pre", pre), ("post", post)))
    if np.shape(pre) == state._state_shape != (1,):
        pre, post = pre[None], post[None]  # type: ignore[index]
        forced, mask = (f if f is None else as_array("a flag", f)[None] for f in (forced, mask))
    width, shift = state._estimators[0].bandwidth, state._estimators[0].shift
    jumps, shape = as_jumps(pre, post, forced, mask, dtype=width.v1.dtype, shift=shift)
    if jumps.pre.shape[1:] != width.v1.shape:
        raise ValueError(
            f"this state expects states of shape {state._state_shape}, but pre holds states of "
            f"shape {shape}; give state_shape= to online.init"
        )
    if not is_concrete(jumps, state.last, state._n_queued):
        return _add(state, jumps)
    if len(jumps.pre) <= _MAX_QUEUED_ROWS:
        return _enqueue(state, jumps)
    _as_index(int(state.last) + len(jumps.pre))
    if is_transformed() or not is_concrete(state):
        return _add(state, jumps)
    new = tuple(
        sum_known(e, jumps, committed_device(e), int(state.last)) for e in state._estimators
    )
    return _take_in(state, new)


def _update_there(state: State, pre: Array, post: Array, *flags: ArrayLike | None) -> State:
    """Add a chunk on its accelerator, reading nothing back. So bad values show in the result."""
    forced, mask = (flag if flag is None else jnp.asarray(flag) for flag in flags)
    return _traced_update(state, pre, post, forced, mask)


@compiled(waits=False)
def _traced_update(
    state: State, pre: Array, post: Array, forced: Array | None, mask: Array | None
) -> State:
    return update(state, pre, post, forced=forced, mask=mask)


def _check_states(*states: State) -> None:
    for state in states:
        if not isinstance(state, State):
            raise TypeError(f"expected a state from online.init; got a {type(state).__name__}")


def _on_host(array: AnyArray) -> ArrayLike:
    """Move a short chunk to NumPy, where reshaping it costs no dispatch."""
    short = array.size <= _MAX_QUEUED_ROWS and not isinstance(array, jax.core.Tracer)
    return np.asarray(array) if short else array


@compiled(bounded=True, waits=False)
def _add(state: State, jumps: Jumps) -> State:
    sums = tuple(
        add_jumps(estimator, sums, jumps, after=state.last)
        for estimator, sums in zip(state._estimators, state._sums, strict=True)
    )
    count = len(jumps.pre) if jumps.mask is None else jumps.mask.sum()
    return dataclasses.replace(state, last=state.last + count, _sums=sums)


@compiled()
def _take_in(state: State, new: tuple[Sums, ...]) -> State:
    sums = tuple(map(merge_sums, state._sums, new))
    return dataclasses.replace(state, last=state.last + new[0].count, _sums=sums)


def _enqueue(state: State, jumps: Jumps) -> State:
    forced = np.zeros(len(jumps.pre), bool) if jumps.forced is None else jumps.forced
    rows = [np.asarray(column) for column in (jumps.pre, jumps.post, forced)]
    if jumps.mask is not None:
        rows = [column[np.asarray(jumps.mask)] for column in rows]
    last, used = int(state.last), int(state._n_queued)
    new_last = _as_index(last + len(rows[0]))
    rows.append(np.arange(last + 1, int(new_last) + 1, dtype=new_last.dtype))
    queue, sums = state._queue, state._sums
    while taken := min(len(queue.index) - used, len(rows[0])):
        queue = Block(*map(np.array, queue))
        for held, column in zip(queue, rows, strict=True):
            held[used : used + taken] = column[:taken]
        rows, used = [column[taken:] for column in rows], used + taken
        if used == len(queue.index):
            sums = _add_queue(state._estimators, sums, queue)
            queue, used = queue._replace(index=np.zeros_like(queue.index)), 0
    n_queued = np.asarray(used, new_last.dtype)
    return State(
        state.offset, new_last, state._estimators, sums, queue, n_queued, state._state_shape
    )


@compiled(bounded=True)
def _add_queue(
    estimators: tuple[Estimator, ...], sums: tuple[Sums, ...], queue: Block
) -> tuple[Sums, ...]:
    return tuple(add_block(*pair, queue) for pair in zip(estimators, sums, strict=True))


def _all_sums(state: State) -> tuple[Sums, ...]:
    """Return the sums over every jump seen, the waiting ones included."""
    if is_concrete(state._n_queued) and not np.any(state._n_queued):
        return state._sums
    return _add_queue(state._estimators, state._sums, state._queue)


def _checked_sums(state: State) -> tuple[Sums, ...]:
    """Refuse the sums of an accelerator's chunks, if one held a value that `update` would."""
    sums = _all_sums(state)
    if on_accelerator(sums[0].total["B"]) and jnp.isnan(sums[0]["B"]).any():
        _as_index(int(state.last) % 2 ** (8 * state.last.dtype.itemsize))  # if it has gone round
        raise ValueError(
            "a chunk that this state took on the accelerator held a state that is not finite; "
            "remove or mask such rows, and go on from an earlier state"
        )
    return sums


_read_estimate, _read_interval = compiled()(read_estimate), compiled()(read_interval)


def result(state: State) -> Estimate:
    """Return what `estimate` gives for all the jumps seen so far.

    Args:
        state: the stream's state, which stays valid.

    Returns:
        An `Estimate`, whose `q` has x's axes and then y's.

    Raises:
        TypeError: if `state` is not a `State`.

    Example:
        >>> from jaxpdmp import Bandwidth, online
        >>> state = online.init(1.0, 0.5, Bandwidth(0.5, 0.125, 0.5, 0.1))
        >>> float(online.result(online.update(state, [1.0], [0.5])).q)
        1.5
    """
    _check_states(state)
    return _read_estimate(state._estimators[0], _checked_sums(state)[0])


def confidence_interval(state: State, level: ArrayLike = 0.95) -> Interval:
    """Return what `jaxpdmp.confidence_interval` gives for all the jumps seen so far.

    Args:
        state: one that was made with `init(..., intervals=True)`.
        level: the confidence level.

    Returns:
        An `Interval`, with x's axes and then y's.

    Raises:
        ValueError: if the state keeps no sums for intervals.

    Example:
        >>> from jaxpdmp import Bandwidth, online
        >>> state = online.init(1.0, 0.5, Bandwidth(0.5, 0.125, 0.5, 0.1), intervals=True)
        >>> state = online.update(state, [1.0, 1.0], [0.5, 0.6])
        >>> round(float(online.confidence_interval(state).n_effective))
        2
    """
    _check_states(state)
    check_level(level)
    if len(state._estimators) == 1:
        raise ValueError("this state keeps no sums for intervals; use init(..., intervals=True)")
    return _read_interval(state._estimators[1], _checked_sums(state)[1], level)


def merge(state: State, *others: State) -> State:
    """Join states with the same settings that saw separate parts of one sequence.

    Args:
        state, others: the states, in any order. Each must have been made with `offset`, the number
            of jumps before its part.

    Returns:
        The `State` of all their jumps.

    Raises:
        ValueError: if their settings differ, or their parts overlap.

    Example:
        >>> from jaxpdmp import Bandwidth, online
        >>> bandwidth = Bandwidth(0.5, 0.125, 0.5, 0.1)
        >>> first = online.update(online.init(1.0, 0.5, bandwidth), [1.0], [0.5])
        >>> second = online.update(online.init(1.0, 0.5, bandwidth, offset=1), [1.1], [0.6])
        >>> int(online.merge(first, second).last)
        2
    """
    _check_states(state, *others)
    return functools.reduce(_merge, others, state)


def _merge(a: State, b: State) -> State:
    settings = a._estimators, b._estimators
    if len(set(map(jax.tree.structure, settings))) > 1 or (
        is_concrete(settings) and not jax.tree.all(jax.tree.map(np.array_equal, *settings))
    ):
        raise ValueError("states merge only if they have the same points, bandwidth and options")
    sums = tuple(map(merge_sums, _all_sums(a), _all_sums(b)))
    # A state that saw nothing covers no indices, wherever it was to begin.
    a_empty, b_empty = a.last == a.offset, b.last == b.offset
    offset = jnp.where(b_empty | (~a_empty & (a.offset < b.offset)), a.offset, b.offset)
    last = jnp.where(b_empty | (~a_empty & (a.last > b.last)), a.last, b.last)
    overlap: Array = sums[0].count > last - offset
    if is_concrete(overlap) and overlap:
        raise ValueError(
            f"the states overlap: one covers jumps {a.offset + 1} to {a.last} and the other "
            f"{b.offset + 1} to {b.last}; give each part's init its offset="
        )
    sums = tuple(
        dataclasses.replace(
            s, error={k: jnp.where(overlap, jnp.nan, e) for k, e in s.error.items()}
        )
        for s in sums
    )
    return _from_sums(offset, last, a._estimators, sums, a._state_shape)
