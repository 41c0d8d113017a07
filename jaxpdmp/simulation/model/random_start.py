"""A start that is one state, or that a function draws for each of many paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.simulation.model.counts import as_state
from jaxpdmp.simulation.model.pdmp import PDMP, as_start

Draw = Callable[[Array, Any], ArrayLike]
_START_STREAM = 2**31 - 1  # folded into a path's key; its blocks of jumps count from zero


def as_start_or_draw(model: PDMP, x0: ArrayLike | Draw, key: Array) -> tuple[Array | Draw, Any]:
    """Check either, and return it with an array of a state's shape and type."""
    if not callable(x0):
        return (state := as_start(model, x0, keeps_integers=True)), state
    like = jax.eval_shape(lambda: drawn_start(model, x0, key))
    return x0, np.zeros(like.shape, like.dtype)


def drawn_start(model: PDMP, x0: ArrayLike | Draw, key: Array) -> Array:
    if callable(x0):
        drawn = x0(jax.random.fold_in(key, _START_STREAM), getattr(model, "params", None))
        x0 = as_start(model, drawn, keeps_integers=True)
    return as_state(model, jnp.asarray(x0))
