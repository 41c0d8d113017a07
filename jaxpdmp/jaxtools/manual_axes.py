"""Calls within a user's `jax.shard_map`, whose types say which values differ between devices.

A loop's carry must keep its type, so one that begins as a constant could never take in a path. But
no function here talks to other devices: its results vary along just the axes that its inputs do.
So it is traced as if nothing varied, between two casts.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import get_abstract_mesh
from jax.typing import ArrayLike

Axes = frozenset[str]


def _retyped(x: Any, *, old: Axes, new: Axes) -> Any:
    sharding = x.sharding.update(mesh=get_abstract_mesh()) if x.sharding.mesh.empty else x.sharding
    return x.update(sharding=sharding, manual_axis_type=x.manual_axis_type.update(varying=new))


# Unlike `lax.pcast` it changes the type alone, and its transpose sums nothing over devices.
_cast = Primitive("cast_varying_axes")
_cast.def_impl(lambda x, **_: x)
_cast.def_abstract_eval(_retyped)
mlir.register_lowering(_cast, lambda _, x, **__: [x])
batching.defvectorized(_cast)
ad.deflinear2(_cast, lambda cotangent, _, *, old, new: [_cast.bind(cotangent, old=new, new=old)])


def varying_axes(*arrays: Any) -> Axes:
    tracers = (a for a in arrays if isinstance(a, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(a).manual_axis_type.varying for a in tracers))


def as_unvarying(arrays: Sequence[Any], axes: Axes) -> list[ArrayLike]:
    """Let inputs vary along all these axes, so that a gradient is summed over them, and hide it."""
    if not axes:
        return list(arrays)
    spread = (lax.pcast(a, tuple(axes - varying_axes(a)), to="varying") for a in arrays)
    return [_cast.bind(a, old=axes, new=frozenset()) for a in spread]


def as_varying(arrays: Sequence[Array], axes: Axes) -> Sequence[Array]:
    return [_cast.bind(a, old=frozenset(), new=axes) for a in arrays] if axes else arrays
