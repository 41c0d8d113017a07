"""The noise of a path, which is drawn a block of jumps at a time."""

from typing import Any

import jax
from jax import Array

from jaxpdmp.base.checks import float_type
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.stepping.wait import draw_noise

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
