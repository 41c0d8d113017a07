"""Where arrays live: on the host, on an accelerator, or spread over a mesh."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import get_abstract_mesh
from jax.typing import ArrayLike

from jaxpdmp.base.memory import unbatched
from jaxpdmp.base.pytree import T, is_concrete

# Copying so many numbers from an accelerator takes a millisecond, and compiling for a new length
# some hundreds.
MAX_COPIED_SIZE = 2**20


def _is_known(array: object) -> bool:
    return not isinstance(array, np.ndarray | jax.core.Tracer) and isinstance(array, jax.Array)


def on_accelerator(array: object) -> bool:
    """Tell whether reading this known array on the host would copy it from an accelerator."""
    is_known = _is_known(array)
    return is_known and any(device.platform != "cpu" for device in array.devices())  # type: ignore[attr-defined]


def to_host_if_cheap(array: ArrayLike) -> Any:
    """Return a known array as NumPy's, which compiles nothing, unless it is large and far."""
    if not _is_known(array):
        return array
    return (
        array if on_accelerator(array) and np.size(array) > MAX_COPIED_SIZE else np.asarray(array)
    )


def committed_device(*trees: object) -> jax.Device | None:
    """Return the one device that known arrays were put on, if there is one and no mesh is set."""
    arrays = [a for a in jax.tree.leaves(trees) if isinstance(a, jax.Array) and is_concrete(a)]
    devices = {device for a in arrays if a.committed for device in a.devices()}
    return devices.pop() if len(devices) == 1 and get_abstract_mesh().empty else None


def n_shards(*trees: object) -> int:
    """Return the number of devices over which the compiler may spread these arrays."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    meshes = [get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return max(
        math.prod(size for name, size in mesh.shape.items() if name not in mesh.manual_axes)
        for mesh in meshes
    )


def is_partitioned(lowering: Any) -> bool:
    """Tell, from a lowering rule's context, whether the compiler spreads its work over devices."""
    axes = lowering.module_context.axis_context
    if not hasattr(axes, "manual_axes"):
        return getattr(axes, "num_devices", 1) > 1
    return any(size > 1 for name, size in axes.mesh.shape.items() if name not in axes.manual_axes)


def replicated(array: Any) -> Array:
    """Return whole, on each device, an array that is split along explicit axes of a mesh."""
    sharding = array.aval.sharding if isinstance(array, jax.Array) else None  # type: ignore[attr-defined]
    if sharding is None or sharding.mesh.empty or not any(sharding.spec):
        return array
    if is_concrete(array):
        return jax.device_put(array, array.sharding.update(spec=jax.P()))
    return jax.sharding.reshard(array, sharding.update(spec=jax.P()))


def on_auto_axes(function: Callable[..., T], *inputs: object) -> T:
    """Call a function of these inputs, and leave the sharding within it to the compiler.

    Along explicit axes, which are those of `jax.make_mesh`, each operation must name its own.
    """
    arrays = [unbatched(a) for a in jax.tree.leaves(inputs) if isinstance(a, jax.Array)]
    meshes = [get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())(
            *inputs
        )
