"""The chain of jumps, a block at a time: the one loop behind every simulation."""

from typing import Any

import jax
from jax import Array, lax

from jaxpdmp.base.checks import float_type
from jaxpdmp.simulation import kinds, zeno
from jaxpdmp.simulation.binding import has_kinds
from jaxpdmp.simulation.cursor import Cursor, Record
from jaxpdmp.simulation.pdmp import PDMP
from jaxpdmp.simulation.step import has_learned_laws, take_step
from jaxpdmp.simulation.two_passes import run_in_two_passes
from jaxpdmp.simulation.wait import draw_noise, is_closed_form

# The noise of jump j depends on the key and j alone, so a longer path extends a shorter one.
BLOCK = 1024


def block_noise(model: PDMP, key: Array, block: Array, length: int, like: Array) -> tuple[Any, Any]:
    """Return the noise of a block's first `length` waits, and that of its jumps."""
    if length < BLOCK and not jax.config.values.get("jax_threefry_partitionable", True):
        # With that setting, a key's first draws depend on how many are asked for.
        return jax.tree.map(lambda a: a[:length], block_noise(model, key, block, BLOCK, like))
    wait_key, jump_key = jax.random.split(jax.random.fold_in(key, block))
    waits = draw_noise(model, wait_key, length, float_type(like))
    return waits, kinds.draw_noise(model, jump_key, length, like)


def run_block(
    model: PDMP, key: Array, cursor: Cursor, block: Array, n_jumps: Array | int, length: int = BLOCK
) -> tuple[Cursor, Record]:
    """Run the first `length` steps of the numbered block, making no jump past the `n_jumps`th."""
    return run_steps(model, cursor, block_noise(model, key, block, length, cursor.state), n_jumps)


def run_steps(
    model: PDMP, cursor: Cursor, noise: Any, n_jumps: Any, with_times: bool = False
) -> tuple[Cursor, Record]:
    """Take a step for each row of the noise, making no jump past the `n_jumps`th.

    `with_times` is for snapshots, which read the rows' times and nothing of the timer's `end`.
    """
    is_light = is_closed_form(model, cursor.state) and not has_learned_laws(model)
    needs_steps = not with_times and (cursor.timer is not None or has_kinds(model))

    def step(now: Cursor, drawn: Any) -> tuple[Cursor, Record]:
        after, row = take_step(model, n_jumps, now, *drawn)
        time = (after.stamp or after).time if with_times or model.events else None
        return after, row._replace(time=time)

    if is_light and not model.events and not needs_steps:
        after, rows = run_in_two_passes(model, n_jumps, cursor, noise, _unroll())
    else:
        after, rows = lax.scan(step, cursor, noise, unroll=_unroll() if is_light else 1)
    return zeno.checked(model, cursor, after, rows), rows


def _unroll() -> int:
    """Unrolling a cheap step spares an accelerator most of its kernel launches."""
    return 1 if jax.default_backend() == "cpu" else 4
