"""Spread work over devices with `shard_map`, on one machine or, after `jax.distributed`, many."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jaxpdmp.base.checks import Jumps
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.estimate import Estimate, prepare, read_estimate
from jaxpdmp.estimation.points import PointsLike
from jaxpdmp.estimation.recursive_sums import Estimator, add_jumps, empty_sums
from jaxpdmp.experiments.replicate import Experiment, Stretch, run_replicate
from jaxpdmp.jaxtools import threads
from jaxpdmp.jaxtools.chunks import array_module
from jaxpdmp.jaxtools.compiling import compiled, is_transformed
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.kernels import Kernel, epanechnikov

_AXIS = "device"
_SPLIT, _SHARED = PartitionSpec(_AXIS), PartitionSpec()


def make_mesh(devices: Sequence[jax.Device] | None) -> Mesh:
    """Line up the given devices, or all there are."""
    chosen = jax.devices() if devices is None else devices
    if (
        not isinstance(chosen, Sequence)
        or not chosen
        or not all(isinstance(d, jax.Device) for d in chosen)
    ):
        raise ValueError(f"devices must be a list such as jax.devices()[:2]; got {devices!r}")
    return Mesh(np.array(chosen), (_AXIS,))


@contextlib.contextmanager
def apart_from_any_mesh() -> Iterator[None]:
    """Put aside the mesh that the user has set, which `shard_map` would hold against ours."""
    empty = jax.sharding.AbstractMesh((), ())
    with jax.sharding.use_abstract_mesh(empty) if is_transformed() else jax.set_mesh(None):
        yield


def _on_host(tree: object, mesh: Mesh) -> Any:
    """Bring values to NumPy on every process, where they belong to no one device."""
    if route(tree) is Route.TRACED:
        return tree
    return (
        multihost_utils.process_allgather(tree, tiled=True)
        if mesh.is_multi_process
        else jax.device_get(tree)
    )


def run_batch(
    experiment: Experiment, key: Array, first: int, per_device: int, stretch: Stretch, mesh: Mesh
) -> Any:
    """Run the replicates numbered from `first`: `per_device` on each device, or a few more."""
    inputs, impl = (experiment, jax.random.key_data(key)), jax.random.key_impl(key)
    inputs = jax.device_get(inputs) if route(inputs) is Route.HOST else inputs
    n_threads = min(threads.count(mesh.devices), per_device)
    if n_threads == 1:
        return _on_host(_run_batch(*inputs, first, per_device, stretch, mesh, impl), mesh)
    each = -(-per_device // n_threads)
    parts = threads.run(
        lambda i: _run_batch(*inputs, first + i * each, each, stretch, mesh, impl), n_threads
    )
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


@compiled("count", "stretch", "mesh", "impl")
def _run_batch(
    experiment: Experiment,
    bits: Array,
    first: Array,
    count: int,
    stretch: Stretch,
    mesh: Mesh,
    impl: str,
) -> Any:
    def on_device(experiment: Experiment, bits: Array, numbers: Array) -> Any:
        key = jax.random.wrap_key_data(bits, impl=impl)
        keys = jax.vmap(lambda i: jax.random.fold_in(key, i))(numbers)
        return jax.vmap(lambda key: run_replicate(experiment, key, stretch))(keys)

    specs = {"in_specs": (_SHARED, _SHARED, _SPLIT), "out_specs": _SPLIT}
    sharded = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)  # type: ignore
    return sharded(experiment, bits, first + jnp.arange(count * mesh.size))


@apart_from_any_mesh()
def estimate_sharded(
    pre: ArrayLike,
    post: ArrayLike,
    x: PointsLike,
    y: PointsLike,
    bandwidth: Bandwidth,
    *,
    devices: Sequence[jax.Device] | None = None,
    kernel: Kernel | str = epanechnikov,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    method: str = "auto",
) -> Estimate:
    """Compute `estimate` of one long data set, each of several devices summing a part of it.

    Args:
        pre, post, x, y, bandwidth, kernel, forced, mask, method: as in `estimate`. With several
            processes, each passes the whole data set.
        devices: those to use; by default all.

    Returns:
        The `Estimate` of `estimate`, up to rounding, whose `q` has x's axes and then y's.

    Raises:
        ValueError: as `estimate` does, or if `devices` is empty.

    Example:
        >>> import jaxpdmp as pdmp
        >>> bandwidth = pdmp.Bandwidth(v1=0.5, alpha=0.125, w1=0.5, beta=0.1)
        >>> float(pdmp.estimate_sharded([1.0], [0.5], 1.0, 0.5, bandwidth).q)
        1.5
    """
    mesh = make_mesh(devices)
    inputs = prepare(pre, post, x, y, bandwidth, kernel, forced, mask, method)
    lib = array_module(inputs)
    estimator, jumps = jax.device_get(inputs) if lib is np else inputs
    length = len(jumps.pre)
    jumps = jumps._replace(mask=np.ones(length, bool) if jumps.mask is None else jumps.mask)
    jumps = jax.tree.map(
        lambda a: lib.pad(a, [(0, -length % mesh.size)] + [(0, 0)] * (a.ndim - 1)), jumps
    )
    return jax.tree.map(jnp.asarray, _on_host(_estimate_sharded(estimator, jumps, mesh), mesh))


@compiled("mesh")
def _estimate_sharded(estimator: Estimator, jumps: Jumps, mesh: Mesh) -> Estimate:
    def on_device(estimator: Estimator, part: Jumps) -> Estimate:
        counts = lax.all_gather(part.mask.sum(), _AXIS)
        before = jnp.sum(counts, where=jnp.arange(mesh.size) < lax.axis_index(_AXIS))
        sums = add_jumps(estimator, empty_sums(estimator), part, after=before)
        return read_estimate(estimator, lax.psum(sums, _AXIS))

    specs = {"in_specs": (_SHARED, _SPLIT), "out_specs": _SHARED}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(estimator, jumps)  # type: ignore
