"""A simulation study in one call: replicates × bandwidths × sample sizes × points."""

import collections
import contextlib
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxpdmp.base.atomic_write import File
from jaxpdmp.base.checks import check_count, check_key, check_positive, warn
from jaxpdmp.base.extras import MissingExtraError, require
from jaxpdmp.base.memory import available, check_memory
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.estimation.bandwidth import Bandwidth, per_axis
from jaxpdmp.estimation.intervals import check_level, undersmoothing_factor
from jaxpdmp.estimation.kernel_sum import group_rows
from jaxpdmp.estimation.native_sums import MAX_TERMS
from jaxpdmp.estimation.points import PointsLike, flat
from jaxpdmp.estimation.recursive_sums import make_estimator
from jaxpdmp.experiments.checkpoint import Checkpoint, as_begun, check_shared
from jaxpdmp.experiments.devices import apart_from_any_mesh, make_mesh, run_batch
from jaxpdmp.experiments.replicate import CHUNK, Experiment, Stretch
from jaxpdmp.experiments.study import MAX_FAILED_SHARE, Study
from jaxpdmp.jaxtools import threads
from jaxpdmp.jaxtools.chunks import array_module
from jaxpdmp.jaxtools.compiling import is_transformed
from jaxpdmp.kernels import Kernel, epanechnikov
from jaxpdmp.simulation.model.binding import has_random_jumps
from jaxpdmp.simulation.model.pdmp import PDMP, as_start
from jaxpdmp.simulation.running.parallel_in_time import count_segments
from jaxpdmp.simulation.running.pathwise import guarded, markers
from jaxpdmp.simulation.status import SimulationError, Status, explain
from jaxpdmp.simulation.stepping.pilot import survey_model

_ARRAYS_A_JUMP = 16  # its noise, its row and their copies, while its block runs beside others
_MAX_JUMPS_AT_ONCE = 2**20  # of one path: a CPU gains nothing from more blocks at once

_BY_DEVICE = 4e8  # the default `memory`, which is told from a user's equal number by its identity
_ON_ANY_ACCELERATOR = 2e9


@apart_from_any_mesh()
def monte_carlo(
    key: Array,
    model: PDMP,
    x0: ArrayLike,
    x: PointsLike,
    y: PointsLike,
    bandwidths: Sequence[Bandwidth],
    sizes: Sequence[int],
    n_replicates: int,
    *,
    kernel: Kernel | str = epanechnikov,
    use_forced: bool | None = None,
    intervals: bool = False,
    level: float = 0.95,
    undersmooth: float | None = None,
    memory: float = _BY_DEVICE,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: File | None = None,
    progress: bool | None = None,
) -> Study:
    """Estimate q on independent paths, for every bandwidth and every sample size.

    Replicate i is `estimate` on the path `simulate(jax.random.fold_in(key, i), model, x0, ...)`,
    up to rounding, however the work is split. No path is stored.

    Args:
        key, model, x0: as in `simulate`, x0 being a state.
        x, y, kernel: as in `estimate`.
        bandwidths: a list of `Bandwidth`.
        sizes: the numbers of jumps after which the estimates are read.
        n_replicates: the number of paths.
        use_forced: give the estimator the `forced` flags, which keeps the atom out of it. That
            is the default if the model has random jumps, but a checkpoint goes on as it began.
        intervals: also compute standard errors and intervals.
        level, undersmooth: those of the intervals, as in `confidence_interval`.
        memory: the bytes that one batch of replicates may take on each device. By default that
            is 400 MB on a CPU, and a quarter of an accelerator's memory; or 2 GB, if that is not
            known or several processes share the study.
        batch_size: the most replicates in a batch on each device, in place of `memory`.
        devices: those to use; by default all, across processes after `jax.distributed`.
        checkpoint: a file in which to keep finished replicates, and from which to resume.
        progress: whether to show a bar; by default, if tqdm is installed and the run is long.

    Returns:
        A `Study`, whose `q` has the axes (replicate, bandwidth, size, x, y).

    Raises:
        ValueError: if the results would not fit in memory, or the checkpoint has other settings.
        RuntimeError: if another run is using the checkpoint.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> bandwidth = pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1)
        >>> key, cell = jax.random.key(0), pdmp.models.cell_growth()
        >>> study = pdmp.monte_carlo(key, cell, 1.0, 1.0, 0.5, [bandwidth], [1000, 5000], 20)
        >>> study.q.shape, round(float(study.mean()[0, 1]))
        ((20, 1, 2), 6)
    """
    check_key(key)
    key = key if key.ndim == 0 else jax.random.wrap_key_data(key)
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError(
            "under vmap an rbg key's draws depend on the batch, so replicates would too; "
            "use jax.random.key(seed, impl='threefry2x32')"
        )
    x0, n_replicates = as_start(model, x0), check_count("n_replicates", n_replicates)
    bandwidths = (bandwidths,) if isinstance(bandwidths, Bandwidth) else tuple(bandwidths)
    sizes = tuple(check_count("each of sizes", n) for n in np.atleast_1d(sizes))
    if not bandwidths or not sizes or max(sizes) > jnp.iinfo(jnp.result_type(int)).max - CHUNK:
        raise ValueError("a study needs a bandwidth and a size, below 2³¹ jumps unless in float64")
    check_level(level)
    undersmooth = undersmoothing_factor(undersmooth, x0.size)
    estimator = make_estimator(
        x, y, bandwidths[0], kernel, "auto", x0.shape, x0.dtype, allows_offsets=False
    )
    stacked = _stack([per_axis(bandwidth, x0.size, x0.dtype) for bandwidth in bandwidths])
    ascending, order = np.unique(sizes, return_inverse=True)
    wanted = level if intervals else None
    experiment = Experiment(
        model,
        x0,
        estimator,
        stacked,
        ascending,
        wanted,
        undersmooth,
        has_random_jumps(model) if use_forced is None else bool(use_forced),
    )

    mesh = make_mesh(devices)
    memory = _default_memory() if memory is _BY_DEVICE else memory
    most = _largest_batch(experiment, n_replicates, memory, batch_size, mesh)
    if checkpoint is not None and use_forced is None:
        experiment = as_begun(checkpoint, experiment)
    store = None if checkpoint is None else Checkpoint(checkpoint, experiment, key)
    with contextlib.nullcontext() if store is None else store.claimed():
        results = _run(experiment, key, n_replicates, most, memory, mesh, store, progress)
    status, stopped, n_jumps = (results.pop(name) for name in ("status", "stopped", "n_jumps"))
    if sizes != tuple(ascending):
        results = jax.tree.map(lambda a: a[:, :, order], results)
    points = [flat(p, x0.dtype).reshape(p.shape + x0.shape) for p in (estimator.x, estimator.y)]
    if is_concrete(status):
        _report(model, status)
        points = jax.device_get(points)
    if is_transformed():
        survey, marked = survey_model(model, x0), markers(model, x0, None, experiment.reads_forced)
        results = guarded(results, model, x0, marked, survey is not None and survey.has_gap)
    return Study(
        **results,
        status=status,
        x=points[0],
        y=points[1],
        bandwidths=bandwidths,
        sizes=sizes,
        level=wanted,
        stopped=stopped,
        n_jumps=n_jumps,
    )


def _stack(trees: list[Any], join: str = "stack") -> Any:
    return jax.tree.map(lambda *a: getattr(array_module(a), join)(a), *trees)


def _default_memory() -> float:
    if jax.default_backend() == "cpu":
        return _BY_DEVICE
    # Several processes must all choose the same batch, whatever their own devices have.
    is_known = available() < math.inf and jax.process_count() == 1
    return available() / 4 if is_known else _ON_ANY_ACCELERATOR


def _largest_batch(
    experiment: Experiment, n_replicates: int, memory: float, batch_size: int | None, mesh: Mesh
) -> int:
    n_x, n_y = (math.prod(p.shape) for p in (experiment.estimator.x, experiment.estimator.y))
    size, dim = experiment.x0.dtype.itemsize, experiment.x0.size
    grids = (
        size
        * n_x
        * n_y
        * len(experiment.bandwidths.alpha)
        * (1 if experiment.level is None else 5 + dim)
    )
    result = grids * len(experiment.sizes)
    remedy = "use fewer points or replicates"
    check_memory("the study's result", 2 * result * n_replicates, remedy, on_host=True)
    kernel_values = (n_x + n_y) * min(CHUNK, group_rows(n_x + n_y))
    working = 3 * result + 8 * grids + size * (2 * kernel_values + 40 * CHUNK * dim)
    # `working` errs high, which is safe in choosing a batch; a refusal must err low.
    check_memory("one replicate", working / 4, "use fewer points, bandwidths or sizes")
    check_positive("memory", memory)
    if batch_size is not None:
        count = min(check_count("batch_size", batch_size), -(-n_replicates // mesh.size))
        check_memory(f"a batch of {count:,} replicates", count * working / 4, "lower batch_size")
        return batch_size
    if jax.process_count() == 1:  # several processes must all choose the same batch
        memory = min(memory, available() / 2)
    most = max(1, int(memory // working))
    on_cpu = mesh.devices[0].platform == "cpu"
    # Wider batches are no faster on a CPU, and would leave fewer moments to checkpoint.
    return min(most, 128 * threads.count(mesh.devices)) if on_cpu else most


def _stretch(experiment: Experiment, key: Array, per_device: int, memory: float) -> Stretch:
    """Return how much of a path to simulate at once, within half of the memory."""
    x0 = experiment.x0
    affordable = memory / 2 / (per_device * _ARRAYS_A_JUMP * x0.size * x0.dtype.itemsize)
    n_rows = int(min(experiment.sizes[-1] + CHUNK - 1, affordable, _MAX_JUMPS_AT_ONCE))
    n_rows -= n_rows % CHUNK
    n_segments = count_segments(experiment.model, key, n_rows, per_device)
    if n_segments > 1:
        return Stretch(n_rows, n_segments)
    # Each stretch costs a pass over the sums, which must be small beside its jumps' own work.
    n_cells = math.prod(experiment.estimator.x.shape + experiment.estimator.y.shape)
    return Stretch(CHUNK * max(int(min(n_cells / 2, affordable, MAX_TERMS)) // CHUNK, 1))


def _run(
    experiment: Experiment,
    key: Array,
    n_replicates: int,
    most: int,
    memory: float,
    mesh: Mesh,
    store: Checkpoint | None,
    progress: bool | None,
) -> dict[str, Any]:
    def run_first(count: int) -> Any:
        return _run(experiment, key, count, most, memory, mesh, None, False)

    batches = [saved] if store and (saved := store.read(run_first)) is not None else []
    done = len(batches[0]["status"]) if batches else 0
    if store:
        check_shared(done)
    # Batches have one size, so there is one compilation; the last one's surplus is discarded.
    left = max(n_replicates - done, 1)
    per_device = math.ceil(left / (math.ceil(left / (most * mesh.size)) * mesh.size))
    stretch = _stretch(experiment, key, per_device, memory)
    with _progress_bar(progress, done, n_replicates) as advance:
        for first in range(done, n_replicates, per_device * mesh.size):
            count = min(per_device * mesh.size, n_replicates - first)
            batch = run_batch(experiment, key, first, per_device, stretch, mesh)
            batches.append(_first(batch, count))
            if store and (store.is_due() or first + count == n_replicates):
                batches = [_stack(batches, "concatenate")]
                store.write(batches[0])
            advance(count)
    return _first(_stack(batches, "concatenate"), n_replicates)


def _first(results: object, count: int) -> Any:
    return jax.tree.map(lambda a: a[:count], results)


@contextlib.contextmanager
def _progress_bar(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], object]]:
    bars = None
    if wanted is not False and jax.process_index() == 0:
        with contextlib.suppress(*(() if wanted else (MissingExtraError,))):
            bars = require("tqdm", "all")
    if bars is None:
        yield lambda count: None
        return
    options = {"unit": "replicate", "delay": 0 if wanted else 10, "file": sys.stderr}
    with bars.tqdm(initial=done, total=total, **options) as bar:
        yield bar.update


def _report(model: PDMP, status: np.ndarray) -> None:
    counts = collections.Counter(Status(code) for code in status[status != 0])
    causes = "; ".join(f"{count} because {explain(code, model)}" for code, count in counts.items())
    if counts.total() == len(status):
        raise SimulationError(f"every replicate failed: {causes}")
    if counts:
        is_biased = counts.total() > MAX_FAILED_SHARE * len(status)
        effect = ", so statistics over replicates are NaN" if is_biased else ""
        share = f"{counts.total()} of {len(status)}"
        warn(f"{share} replicates failed (see study.failed){effect}: {causes}")
