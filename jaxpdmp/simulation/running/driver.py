"""The one loop behind every simulation. It takes steps, and an observer keeps what is wanted.

A native kernel takes one step at a time, draws only that step's noise, and leaves as soon as its
path is over. XLA draws a block's noise at once, and shows the observer many steps together.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools.batching import batch_min, bounded_call
from jaxpdmp.native.call import kernel_call
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import missing
from jaxpdmp.simulation.stepping.blocks import BLOCK, block_noise
from jaxpdmp.simulation.stepping.path_state import JumpRow, PathState, is_over
from jaxpdmp.simulation.stepping.step import take_step

_STRIDE = 64  # XLA's steps between two looks at whether every path of a batch is over
Loop = Callable[[Any], tuple[PathState, Any]]


class Steps(NamedTuple):
    """Some steps, from the `first` of a run: the path's states around them, and their rows."""

    first: Array
    before: PathState
    after: PathState
    rows: JumpRow
    noise: Any

    @property
    def is_made(self) -> Array:
        return jnp.arange(len(self.rows.dwell)) < self.after.n_made - self.before.n_made


class Observer(Protocol):
    """What is kept of a path. Its arrays hold `missing` values at first, and are never read."""

    def outputs(self, row: JumpRow) -> Any:
        """Return the shapes of its arrays, given those of one step's row."""

    def begin(self, arrays: Any) -> Any:
        """Return what it has kept before the first step."""

    def add(self, kept: Any, steps: Steps) -> Any:
        """Return what it has kept after some more."""


class _Progress(NamedTuple):
    n_steps: Array
    path_state: PathState
    kept: Any


class Driver:
    """Runs the path of a key. It traces the model's step once, however often it is asked."""

    def __init__(
        self, model: PDMP, key: Array, may_overshoot: bool = False, block: int = BLOCK
    ) -> None:
        """A `block` is a power of two. Another than the default gives the key another path."""
        self._block = block
        self._step = jax.jit(functools.partial(take_step, model, may_overshoot=may_overshoot))
        self.noise = jax.jit(functools.partial(block_noise, model, key), static_argnums=1)

    def run(
        self,
        path_state: PathState,
        observer: Observer,
        n_jumps: Array | int,
        n_steps: int | None = None,
        first_block: Array | int = 0,
        noise: Any = None,
    ) -> tuple[PathState, Any]:
        """Take `n_steps` steps from a block's start, or with None go on until the path is over.

        No jump is made past the path's `n_jumps`th. With None there is no reverse derivative.
        For one block, its `noise` may be given: a lone lane draws it slower than XLA's vectors do.
        """
        loops = self.loops(path_state, observer, n_jumps, n_steps, first_block, noise)
        last, kept = kernel_call(*loops, missing)
        return last._replace(survey=path_state.survey), kept

    def loops(
        self,
        path_state: PathState,
        observer: Observer,
        n_jumps: Array | int,
        n_steps: int | None = None,
        first_block: Array | int = 0,
        noise: Any = None,
    ) -> tuple[Loop, Loop, Any]:
        """Return the loops of `run`, for a kernel and for XLA, and the shapes that they take."""
        n_jumps, first_block = jnp.asarray(n_jumps, int), jnp.asarray(first_block, int)
        survey, size = path_state.survey, self._block
        # Unrolling a step in closed form spares an accelerator most of XLA's launches.
        unroll = 4 if survey is None and jax.default_backend() != "cpu" else 1

        def noise_of(block: Array, length: int) -> Any:
            return noise or self.noise(first_block + block, length, path_state.state)

        def step(now: PathState, drawn: Any) -> tuple[PathState, JumpRow]:
            after, row = self._step(n_jumps, now._replace(survey=survey), *drawn)
            return after._replace(survey=None), row

        def advance(now: _Progress, drawn: Any, stride: int) -> _Progress:
            within = now.n_steps & (size - 1)
            own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, within, stride), drawn)
            after, rows = lax.scan(step, now.path_state, own, unroll=unroll)
            # XLA may compute a landing twice, and round the row's otherwise than the next start.
            rows = rows._replace(post=jnp.concatenate([rows.start[1:], after.state[None]]))
            kept = observer.add(now.kept, Steps(now.n_steps, now.path_state, after, rows, own))
            return _Progress(now.n_steps + stride, after, kept)

        def goes_on(now: _Progress) -> Array:
            is_done = is_over(now.path_state)
            if n_steps is not None:
                # One wait past the last jump tells whether the cap reaches the horizon.
                is_endless = now.path_state.timer is None or now.path_state.timer.horizon == jnp.inf
                is_done |= (now.n_steps >= n_steps) | (
                    is_endless & (now.path_state.n_made >= n_jumps)
                )
            return ~batch_min(is_done)

        def until_over(stride: int, arrays: Any) -> tuple[PathState, Any]:
            def add_block(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
                block, now = carry
                drawn, end = noise_of(block, size), now.n_steps + size
                return block + 1, lax.while_loop(
                    lambda now: goes_on(now) & (now.n_steps != end),
                    lambda now: advance(now, drawn, stride),
                    now,
                )

            begun = jnp.zeros((), int), begin(arrays)
            return lax.while_loop(lambda carry: goes_on(carry[1]), add_block, begun)[1][1:]

        def in_blocks(arrays: Any) -> tuple[PathState, Any]:
            if n_steps is None:
                return bounded_call(functools.partial(until_over, min(_STRIDE, size // 4)), arrays)
            length = min(size, n_steps)

            def add_block(block: Array, now: _Progress) -> _Progress:
                return advance(now, noise_of(block, length), length)

            return lax.fori_loop(0, -(-n_steps // size), add_block, begin(arrays))[1:]

        def begin(arrays: Any) -> _Progress:
            first = path_state._replace(survey=None)
            return _Progress(jnp.zeros((), int), first, observer.begin(arrays))

        def first_row() -> JumpRow:
            drawn = jax.tree.map(lambda a: a[0], noise_of(jnp.zeros((), int), size))
            return step(path_state, drawn)[1]

        outputs = observer.outputs(jax.eval_shape(first_row))
        return functools.partial(until_over, 1), in_blocks, outputs
