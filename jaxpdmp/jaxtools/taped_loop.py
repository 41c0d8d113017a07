"""Reverse mode through a loop of unknown length: tape its steps, and pull back through each.

JAX cannot transpose such a loop, and `custom_vjp` would lose forward mode. So the loop's tangent is
a linear primitive of our own, which knows its transpose. Under `vmap` all rows go back together, so
that parameters which they share get one gradient, and not a copy each.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpdmp.base.pytree import T, pytree

# A loop that outgrows its tape is run again for each earlier stretch.
_TAPE_NUMBERS = 2**18  # 1 MB of float32, which takes less time to clear than one turn takes
_TAPE_TURNS = 64, 1024  # at least and at most (heuristic)

_Axes = Sequence[int | None]


@pytree
class Step:
    """`function(context, carry, data)` gave the next carry from this one, if it `is_taken`."""

    function: Callable[..., object]
    is_taken: Array
    carry: object
    data: object = None


class State(Protocol):
    """A loop's state, which is a pytree."""

    @property
    def going(self) -> Array: ...


class Loop(NamedTuple):
    """A loop's parts, each a function of `(inputs, fixed)` that closes over no traced value.

    They choose steps and have no derivative themselves. The last two take a state too.
    """

    context: Callable[..., object]  # what the steps' functions see of the inputs
    begin: Callable[..., tuple[State, list[Step]]]
    advance: Callable[..., tuple[State, list[Step]]]
    end: Callable[..., list[Step]]


def loop_tangent(
    loop: Loop, inputs: list[Array], fixed: object, tangents: list[Array], like: T
) -> T:
    """Return the tangent of the last carry, which is `like` this; zero if no step is taken."""
    leaves, layout = jax.tree.flatten(fixed)
    results, result_layout = jax.tree.flatten(like)

    def flat(part: Any) -> Callable[..., Any]:
        return lambda own, known, *state: part(own, jax.tree.unflatten(layout, known), *state)

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in results]
    linear = _OfLoop(Loop(*map(flat, loop)), len(inputs), jax.tree.unflatten(result_layout, shapes))
    found = _tangent.bind(*inputs, *map(jnp.asarray, leaves), *tangents, linear=linear)
    return jax.tree.unflatten(result_layout, found)


def _where(flags: Array, chosen: T, other: T) -> T:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(flags.reshape(flags.shape + (1,) * (a.ndim - flags.ndim)), a, b)

    return jax.tree.map(choose, chosen, other)


def _zeros(like: T, *axes: int) -> T:
    return jax.tree.map(lambda a: jnp.zeros((*axes, *a.shape), a.dtype), like)


def _push(loop: Loop, inputs: list[Array], fixed: object, tangents: list[Array], zero: T) -> T:
    """Forward mode, for one row."""

    def through(steps: list[Step], tangent: T) -> T:
        for step in steps:

            def moved(own: list[Array], carry: T, step: Step = step) -> object:
                return step.function(loop.context(own, fixed), carry, step.data)

            new = jax.jvp(moved, (inputs, step.carry), (tangents, tangent))[1]
            tangent = _where(step.is_taken, new, tangent)
        return tangent

    def turn(now: tuple[State, T]) -> tuple[State, T]:
        state, steps = loop.advance(inputs, fixed, now[0])
        return state, through(steps, now[1])

    state, steps = loop.begin(inputs, fixed)
    state, tangent = lax.while_loop(lambda now: now[0].going, turn, (state, through(steps, zero)))
    return through(loop.end(inputs, fixed, state), tangent)


class _Rows(NamedTuple):
    """The loops of `size` rows. An operand whose axis is None is shared by all."""

    loop: Loop
    operands: tuple[list[Array], list[Array]]  # the inputs, and what is fixed
    axes: tuple[_Axes, _Axes]
    size: int

    def mapped(self, function: Callable[..., T], *args: object) -> T:
        axes = *self.axes, *[0] * len(args)
        return jax.vmap(function, axes, axis_size=self.size)(*self.operands, *args)

    def pull(self, cotangent: object) -> list[Array]:
        """Reverse mode. Each row goes back from its own last turn, a tape's length at a time."""
        begun, first_steps = self.mapped(self.loop.begin)
        advance = jax.jit(functools.partial(self.mapped, self.loop.advance))
        turn_steps = jax.eval_shape(advance, begun)[1]
        numbers = sum(math.prod(a.shape) for a in jax.tree.leaves(turn_steps))
        length = min(max(_TAPE_NUMBERS // max(numbers, 1), _TAPE_TURNS[0]), _TAPE_TURNS[1])
        rows = jnp.arange(self.size)

        def record(limit: Array) -> tuple[State, list[Step], Array]:
            """Run until each row has taken `limit` turns. The tape keeps the last ones."""

            def turn(now: tuple[State, list[Step], Array]) -> tuple[State, list[Step], Array]:
                state, tape, count = now
                new, steps = advance(state)
                is_live = state.going & (count < limit)
                is_kept = is_live & jnp.stack([step.is_taken for step in steps]).any(axis=0)
                slot = jnp.where(is_kept, count % length, length)
                tape = jax.tree.map(lambda a, b: a.at[slot, rows].set(b, mode="drop"), tape, steps)
                return _where(is_live, new, state), tape, count + is_kept.astype(count.dtype)

            start = begun, _zeros(turn_steps, length), jnp.zeros_like(limit)
            return lax.while_loop(lambda now: (now[0].going & (now[2] < limit)).any(), turn, start)

        def stretch(now: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            is_last, limit, pulled = now
            state, tape, count = record(limit)
            pulled = self.back(self.mapped(self.loop.end, state), is_last, pulled)

            def turn_back(i: Array, pulled: T) -> T:
                steps = jax.tree.map(lambda a: a[(count - 1 - i) % length, rows], tape)
                return self.back(steps, i < count, pulled)

            pulled = lax.fori_loop(
                jnp.int32(0), jnp.minimum(count.max(), length), turn_back, pulled
            )
            return jnp.zeros_like(is_last), count - length, pulled

        yes, endless = jnp.ones((), bool), jnp.full(self.size, 2**31 - 1, jnp.int32)
        start = yes, endless, (cotangent, _zeros(self.operands[0]))
        pulled = lax.while_loop(lambda now: (now[1] > 0).any(), stretch, start)[2]
        return self.back(first_steps, yes, pulled)[1]

    def back(self, steps: list[Step], is_wanted: Array, pulled: T) -> T:
        """Pull the carry's cotangent back through steps, and add to the inputs' gradient."""
        for step in reversed(steps):
            step = dataclasses.replace(step, is_taken=step.is_taken & is_wanted)
            through = functools.partial(self._back_through, step)
            pulled = lax.cond(step.is_taken.any(), through, lambda same: same, pulled)
        return pulled

    def _back_through(self, step: Step, pulled: tuple[T, list[Array]]) -> tuple[T, list[Array]]:
        (cotangent, total), is_taken = pulled, step.is_taken

        def sanitized(array: Array, axis: int | None = 0) -> Array:
            """Copy a row that takes the step to those that do not: zero times NaN is not zero."""
            if axis is None:
                return array
            return _where(is_taken, array, array[jnp.argmax(is_taken)][None])

        inputs, fixed = (
            list(map(sanitized, *pair)) for pair in zip(self.operands, self.axes, strict=True)
        )
        carry, data = jax.tree.map(sanitized, (step.carry, step.data))

        def one(inputs: list[Array], fixed: object, carry: T, data: object) -> object:
            return step.function(self.loop.context(inputs, fixed), carry, data)

        def moved(inputs: list[Array], carry: T) -> object:
            return self._replace(operands=(inputs, fixed)).mapped(one, carry, data)

        own = _where(is_taken, cotangent, _zeros(cotangent))
        gradient, earlier = jax.vjp(moved, inputs, carry)[1](own)
        total = [
            a + (b if axis is None else _where(is_taken, b, jnp.zeros_like(b)))
            for a, b, axis in zip(total, gradient, self.axes[0], strict=True)
        ]
        return _where(is_taken, earlier, cotangent), total


@dataclasses.dataclass(frozen=True, eq=False)
class _OfLoop:
    """The linear map of one row's loop; or, given the known operands' `axes`, of `size` rows."""

    loop: Loop
    n_inputs: int
    like: object
    axes: Sequence[int | None] | None = None
    size: int | None = None

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return _batched(jax.tree.leaves(self.like), self.size)

    def push(self, known: list[Array], tangents: list[Array]) -> list[Array]:
        def one(known: list[Array], tangents: list[Array]) -> list[Array]:
            inputs, fixed = known[: self.n_inputs], known[self.n_inputs :]
            return jax.tree.leaves(_push(self.loop, inputs, fixed, tangents, _zeros(self.like)))

        if self.axes is None:
            return one(known, tangents)
        return jax.vmap(one, (list(self.axes), list(self.axes[: self.n_inputs])))(known, tangents)

    def pull(self, known: list[Array], cotangents: list[Array]) -> list[Array]:
        n, axes = self.n_inputs, list(self.axes or [None] * len(known))
        cotangents = cotangents if self.axes else [a[None] for a in cotangents]
        rows = _Rows(self.loop, (known[:n], known[n:]), (axes[:n], axes[n:]), len(cotangents[0]))
        return rows.pull(jax.tree.unflatten(jax.tree.structure(self.like), cotangents))


@dataclasses.dataclass(frozen=True, eq=False)
class _Mapped:
    """The same under a further `vmap`."""

    inner: "_OfLoop | _Mapped"
    n_inputs: int
    axes: Sequence[int | None]
    size: int

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return _batched(self.inner.shapes, self.size)

    def push(self, known: list[Array], tangents: list[Array]) -> list[Array]:
        axes = list(self.axes), list(self.axes[: self.n_inputs])
        return jax.vmap(self.inner.push, axes)(known, tangents)

    def pull(self, known: list[Array], cotangents: list[Array]) -> list[Array]:
        found = jax.vmap(self.inner.pull, (list(self.axes), 0))(known, cotangents)
        pairs = zip(found, self.axes, strict=False)
        return [a.sum(axis=0) if axis is None else a for a, axis in pairs]


def _batched(shapes: list[jax.ShapeDtypeStruct], size: int | None) -> list[jax.ShapeDtypeStruct]:
    return [a if size is None else jax.ShapeDtypeStruct((size, *a.shape), a.dtype) for a in shapes]


def _run(*args: Array, linear: _OfLoop | _Mapped) -> list[Array]:
    arrays = list(map(jnp.asarray, args))
    return linear.push(arrays[: -linear.n_inputs], arrays[-linear.n_inputs :])


def _batch(
    _: object, args: list[Array], axes: _Axes, *, linear: _OfLoop | _Mapped
) -> tuple[list[Array], _Axes]:
    n, out_axes = linear.n_inputs, [0] * len(linear.shapes)
    if all(axis is None for axis in axes):
        return _tangent.bind(*args, linear=linear), [None] * len(out_axes)
    if all(axis is None for axis in axes[:-n]):  # as in `jacfwd`
        return jax.vmap(functools.partial(_run, linear=linear), tuple(axes))(*args), out_axes
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    # An input and its tangent are mapped together.
    own = [None if pair == (None, None) else 0 for pair in zip(axes[:n], axes[-n:], strict=True)]
    known = own + [None if axis is None else 0 for axis in axes[n:-n]]
    args = [
        a if new is None else batching.bdim_at_front(a, old, size)
        for a, old, new in zip(args, axes, known + own, strict=True)
    ]
    if isinstance(linear, _OfLoop) and linear.axes is None:
        rows = dataclasses.replace(linear, axes=known, size=size)
        return _tangent.bind(*args, linear=rows), out_axes
    return _tangent.bind(*args, linear=_Mapped(linear, n, known, size)), out_axes


def _jvp(primals: list[Array], tangents: list[Any], *, linear: _OfLoop | _Mapped) -> object:
    run = functools.partial(_run, linear=linear)
    return jax.jvp(run, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _transpose(cotangents: list[Any], *args: Any, linear: _OfLoop | _Mapped) -> list[Array | None]:
    known, tangents = list(args[: -linear.n_inputs]), args[-linear.n_inputs :]
    found = linear.pull(list(map(jnp.asarray, known)), list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(found, tangents, strict=True)
    return [None] * len(known) + [a if ad.is_undefined_primal(t) else None for a, t in pairs]


_tangent = Primitive("loop_tangent")
_tangent.multiple_results = True
_tangent.def_impl(_run)
_tangent.def_abstract_eval(
    lambda *_, linear: [jax.core.ShapedArray(a.shape, a.dtype) for a in linear.shapes]
)
mlir.register_lowering(_tangent, mlir.lower_fun(_run, multiple_results=True))
batching.fancy_primitive_batchers[_tangent] = _batch
ad.primitive_jvps[_tangent] = _jvp
ad.primitive_transposes[_tangent] = _transpose
