"""The estimator as a recursion: feed it jumps as they come, and throw them away.

>>> from jaxpdmp import Bandwidth, Grid
>>> state = init(Grid(0.0, 2.0, 3), Grid(0.0, 1.0, 3), Bandwidth(0.5, 0.125, 0.5, 0.1))
>>> state = update(state, [1.0], [0.5])
>>> float(result(state).q[1, 1])
1.5
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpdmp.base.checks import Jumps, as_array, as_jumps, check_positive, float_type
from jaxpdmp.base.placement import on_accelerator, to_host_if_cheap
from jaxpdmp.base.printing import printed
from jaxpdmp.base.pytree import is_concrete, pytree, static, unchecked
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.batch import add_known, without_masked
from jaxpdmp.estimation.estimate import Estimate, read_estimate
from jaxpdmp.estimation.intervals import (
    Interval,
    check_level,
    for_intervals,
    read_interval,
)
from jaxpdmp.estimation.points import Grid, PointsLike
from jaxpdmp.estimation.recursive_sums import (
    Estimator,
    Sums,
    add_jumps,
    empty_sums,
    make_estimator,
    merge_sums,
)
from jaxpdmp.jaxtools.chunks import array_module
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.kernels import Kernel, epanechnikov
from jaxpdmp.stats.degeneracy import without_density

__all__ = ["State", "confidence_interval", "init", "merge", "result", "update"]

# Outside `jit`, chunks wait until so many jumps, or so many chunks, can be added in one call.
_MAX_WAITING_ROWS = 2**18
_MAX_WAITING_CHUNKS = 1024
MAX_GAPS = 128  # between the parts that one state has merged
_MAX_WEIGHT = 1e12  # beyond which float32 loses the squares


class _Waiting(NamedTuple):
    """Known sums, and the chunks that are not yet in them, which are numbered from `after + 1`."""

    sums: tuple[Sums, ...]
    after: int
    chunks: tuple[Jumps, ...] = ()


def _add_waiting(state: "State") -> tuple[Sums, ...]:
    sums, after, chunks = vars(state)["_waiting"]

    def joined(name: str, default: object) -> Any:
        parts = [getattr(chunk, name) for chunk in chunks]
        if not (given := [part for part in parts if part is not None]):
            return None
        spare = (np.full(len(chunk.pre), default, given[0].dtype) for chunk in chunks)
        return np.concatenate([b if a is None else a for a, b in zip(parts, spare, strict=True)])

    pre, post = (np.concatenate([chunk[i] for chunk in chunks]) for i in range(2))
    jumps = Jumps(pre, post, joined("forced", False), None, joined("weights", 1))
    return _added_known(state, sums, jumps, after)


def _added_known(
    state: "State", sums: tuple[Sums, ...], jumps: Jumps, after: int
) -> tuple[Sums, ...]:
    # The sums are known even if it is a trace that first asks for them.
    with jax.core.eval_context():
        pairs = zip(state._estimators, sums, strict=True)
        return tuple(add_known(*pair, jumps, after) for pair in pairs)


@pytree
class State:
    """The recursion's memory, of bounded size. Make one with `init`.

    Attributes:
        offset: the number of jumps of the sequence that come before this state's first.
        last: the index of its last jump, so that it covers `offset + 1` to `last`.
    """

    offset: Any
    last: Any
    _estimators: tuple[Estimator, ...]  # for the estimate, then for intervals if wanted
    _gaps: Any  # after which index each stretch that a merge left out begins, and its last one
    _state_shape: tuple[int, ...] = static()
    # A state that `update` gives on the host has `_waiting` instead, until these are asked for.
    _sums: tuple[Sums, ...] = functools.cached_property(_add_waiting)  # type: ignore[assignment]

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
    gaps = jnp.zeros((MAX_GAPS, 2), first.dtype)
    return State(first, first, jax.tree.map(jnp.asarray, estimators), gaps, state_shape, sums)


def _state_shape(x: PointsLike, bandwidth: Bandwidth) -> tuple[int, ...]:
    if isinstance(x, Grid):
        return np.shape(x.size)
    return np.shape(x)[-1:] if np.ndim(x) > 1 else np.shape(getattr(bandwidth, "v1", 0))


def _as_index(count: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(np.int64)
    if not is_concrete(count):
        return count.astype(dtype)
    if int(count) >= 2 ** (8 * dtype.itemsize - 1):
        raise ValueError(
            f"{count:,} jumps are more than {dtype} can count; "
            "use jax.config.update('jax_enable_x64', True)"
        )
    return np.asarray(count, dtype)


def update(
    state: State,
    pre: ArrayLike,
    post: ArrayLike,
    *,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> State:
    """Add a chunk of jumps of any length, or one jump.

    Args:
        state: the stream's state, which stays valid.
        pre, post, forced, mask: the new jumps, as in `estimate`.
        weights: theirs, on one scale for the whole stream, on which a jump with none weighs one.
            They must be under 10¹², and intervals are NaN if they are typically under 10⁻¹².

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
        columns = (a if a is None else jnp.asarray(a) for a in (forced, mask, weights))
        # Nothing is read back, so bad values show in the result.
        return _update_there(state, as_array("pre", pre), as_array("post", post), *columns)
    pre, post = _on_host("pre", pre), _on_host("post", post)
    if pre.shape == state._state_shape != (1,):
        pre, post = pre[None], post[None]
        forced, mask, weights = (
            a if a is None else as_array("a flag or a weight", a)[None]
            for a in (forced, mask, weights)
        )
    width, shift = state._estimators[0].bandwidth, state._estimators[0].shift
    jumps, shape = as_jumps(pre, post, forced, mask, weights, dtype=width.v1.dtype, shift=shift)
    is_known = weights is not None and is_concrete(jumps)
    if is_known and np.any((jumps.weights > _MAX_WEIGHT) & (mask is None or jumps.mask)):
        raise ValueError(f"weights must be under {_MAX_WEIGHT:g}; scale all of the stream's")
    if jumps.pre.shape[1:] != width.v1.shape:
        raise ValueError(
            f"this state expects states of shape {state._state_shape}, but pre holds states of "
            f"shape {shape}; give state_shape= to online.init"
        )
    waiting = None if "_sums" in vars(state) else vars(state)["_waiting"]
    if route(jumps, None if waiting else state) is Route.HOST:
        return _update_known(state, waiting or _Waiting(state._sums, int(state.last)), jumps)
    if is_concrete(state.last):
        _as_index(int(state.last) + len(jumps.pre) * (jumps.mask is None))
    return _add(state, jumps)


def _update_known(state: State, waiting: _Waiting, jumps: Jumps) -> State:
    jumps = without_masked(jumps)
    last = _as_index(int(state.last) + len(jumps.pre))
    if len(jumps.pre) >= _MAX_WAITING_ROWS:
        sums = _added_known(state, state._sums, jumps, int(state.last))
        # They may be reading the caller's own memory.
        return dataclasses.replace(state, last=last, _sums=jax.block_until_ready(sums))
    if len(waiting.chunks) == _MAX_WAITING_CHUNKS or last - waiting.after > _MAX_WAITING_ROWS:
        waiting = _Waiting(state._sums, int(state.last))
    own = Jumps(*(None if a is None else np.array(a) for a in jumps))  # type: ignore[arg-type]
    settings = {k: getattr(state, k) for k in ("offset", "_estimators", "_gaps", "_state_shape")}
    waiting = _Waiting(waiting.sums, waiting.after, (*waiting.chunks, own))
    return unchecked(State, **settings, last=last, _waiting=waiting)


@compiled(waits=False)
def _update_there(state: State, pre: Array, post: Array, *columns: Array | None) -> State:
    forced, mask, weights = columns
    return update(state, pre, post, forced=forced, mask=mask, weights=weights)


def _check_states(*states: State) -> None:
    for state in states:
        if not isinstance(state, State):
            raise TypeError(f"expected a state from online.init; got a {type(state).__name__}")


def _on_host(name: str, states: ArrayLike) -> Any:
    """Move a known chunk to NumPy, where checking and reshaping it cost no dispatch."""
    return as_array(name, to_host_if_cheap(states))


@compiled(bounded=True, waits=False)
def _add(state: State, jumps: Jumps) -> State:
    sums = tuple(
        add_jumps(estimator, sums, jumps, after=state.last)
        for estimator, sums in zip(state._estimators, state._sums, strict=True)
    )
    count = len(jumps.pre) if jumps.mask is None else jumps.mask.sum()
    return dataclasses.replace(state, last=state.last + count, _sums=sums)


def _checked_sums(state: State) -> tuple[Sums, ...]:
    """Refuse the sums of an accelerator's chunks, if one held a value that `update` would."""
    sums = state._sums
    if on_accelerator(sums[0].total["B"]) and jnp.isnan(sums[0]["B"]).any():
        _as_index(int(state.last) % 2 ** (8 * state.last.dtype.itemsize))  # if it has gone round
        raise ValueError(
            "a chunk that this state took on the accelerator held a state that is not finite; "
            "remove or mask such rows, and go on from an earlier state"
        )
    return sums


_read_estimate, _read_interval = compiled()(read_estimate), compiled("is_band")(read_interval)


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


def confidence_interval(
    state: State, level: ArrayLike = 0.95, *, simultaneous: bool = False
) -> Interval:
    """Return what `jaxpdmp.confidence_interval` gives for all the jumps seen so far.

    Args:
        state: one that was made with `init(..., intervals=True)`.
        level: the confidence level.
        simultaneous: make it hold for all the state's points at once.

    Returns:
        An `Interval`, with x's axes and then y's.

    Raises:
        ValueError: if the state keeps no sums for intervals, or the jump is deterministic.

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
    sums = _checked_sums(state)[1]
    if is_concrete(sums) and np.any(2 * np.asarray(sums.total["D"]) > np.asarray(sums.count)):
        raise without_density("a column of post" if state._state_shape else "post")
    return _read_interval(state._estimators[1], sums, level, bool(simultaneous))


def merge(state: State, *others: State) -> State:
    """Join states with the same settings that saw separate parts of one sequence.

    Args:
        state, others: the states, in any order. Each must have been made with `offset`, the number
            of jumps before its part.

    Returns:
        The `State` of all their jumps.

    Raises:
        ValueError: if their settings differ, if their parts overlap, or if they leave over 128
            gaps between them. Under `jit` and `vmap` the last two make the sums NaN.

    Example:
        >>> from jaxpdmp import Bandwidth, online
        >>> bandwidth = Bandwidth(0.5, 0.125, 0.5, 0.1)
        >>> first = online.update(online.init(1.0, 0.5, bandwidth), [1.0], [0.5])
        >>> second = online.update(online.init(1.0, 0.5, bandwidth, offset=1), [1.1], [0.6])
        >>> int(online.merge(first, second).last)
        2
    """
    _check_states(state, *others)
    states = state, *others
    for other in others:
        settings = state._estimators, other._estimators
        if len(set(map(jax.tree.structure, settings))) > 1 or (
            is_concrete(settings) and not jax.tree.all(jax.tree.map(np.array_equal, *settings))
        ):
            raise ValueError(
                "states merge only if they have the same points, bandwidth and options"
            )
    each = zip(*(own._sums for own in states), strict=True)
    sums = [functools.reduce(merge_sums, own) for own in each]
    offset, last, gaps, is_valid = _joined_stretches(states, sums[0].count)
    for i, own in enumerate(sums):
        errors = {name: jnp.where(is_valid, a, jnp.nan) for name, a in own.error.items()}
        sums[i] = dataclasses.replace(own, error=errors)
    return State(offset, last, state._estimators, gaps, state._state_shape, tuple(sums))


def _joined_stretches(states: tuple[State, ...], count: Array) -> tuple[Any, ...]:
    """Return the `offset`, `last` and gaps of these states together, and whether they can be."""
    lib = array_module([(state.offset, state.last, state._gaps) for state in states], count)

    def stretches(state: State) -> Any:
        gaps, ends = lib.asarray(state._gaps), lib.stack([state.offset, state.last])
        gaps = lib.where(gaps[:, :1] < gaps[:, 1:], gaps, ends[1])
        return lib.sort(lib.concatenate([ends, gaps.ravel()])).reshape(-1, 2)

    after, last = lib.concatenate(list(map(stretches, states))).T
    order = lib.lexsort((after, after == last))  # the empty ones come last
    after, last = after[order], last[order]
    is_next = after[1:] < last[1:]
    is_gap, overlaps = is_next & (after[1:] > last[:-1]), is_next & (after[1:] < last[:-1])
    end = lib.max(last, where=after < last, initial=after[0])
    is_overfull = count > end - after[0]  # which alone tells of the gaps in an old saved state
    if lib is np and (overlaps.any() or is_overfull):
        twice = f"jump {after[1:][overlaps][0] + 1}" if overlaps.any() else "some jump"
        raise ValueError(
            f"the states overlap: two of them cover {twice}; give each part's init its offset=, "
            "and merge it once"
        )
    if lib is np and is_gap.sum() > MAX_GAPS:
        raise ValueError(f"these states leave over {MAX_GAPS} gaps; merge neighbours first")
    gaps = lib.where(is_gap[:, None], lib.stack([last[:-1], after[1:]], axis=1), 0)
    gaps = jnp.asarray(gaps[lib.argsort(~is_gap, stable=True)[:MAX_GAPS]])
    return after[0], end, gaps, ~overlaps.any() & ~is_overfull & (is_gap.sum() <= MAX_GAPS)
