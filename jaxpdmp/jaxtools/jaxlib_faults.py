"""Steer round a fault of one release of jaxlib, the last for Python 3.11.

On a CPU, 0.10.2 hands large sums to a library that can get them wrong (jax-ml/jax#39103), in a
user's functions as in ours. Excluding it would part jaxlib from its CUDA plugin. So on that release
alone, such a sum is lowered in a form that the library does not recognise.
"""

from collections.abc import Sequence
from typing import Any

import jaxlib
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir

from jaxpdmp.base.placement import is_partitioned

_MIN_SIZE = 4096  # of an array whose sum goes to that library


def _sum(x: Array, axes: Sequence[int], **_: object) -> Array:
    return lax.reduce(x, np.zeros((), x.dtype), lambda a, b: lax.select(a == 0, b, a + b), axes)


def avoid_miscompiled_sums() -> None:
    if jaxlib.__version__ != "0.10.2":  # type: ignore[attr-defined]
        return
    from jax._src.interpreters.mlir import _lowerings  # which cannot change in a past release

    def lower(context: Any, x: object, **params: Any) -> Any:
        (given,) = context.avals_in
        is_at_risk = given.size >= _MIN_SIZE and given.dtype.kind == "f"
        # Between devices XLA can add in the plain form alone.
        if is_at_risk and not is_partitioned(context):
            return mlir.lower_fun(_sum, multiple_results=False)(context, x, **params)
        return _lowerings[lax.reduce_sum_p].rule(context, x, **params)

    mlir.register_lowering(lax.reduce_sum_p, lower, platform="cpu")
