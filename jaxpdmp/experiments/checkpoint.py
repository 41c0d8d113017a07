"""Keep a study's finished replicates in a file, and know the study again."""

import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxpdmp import archive
from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.estimation.points import flat
from jaxpdmp.experiments.replicate import Experiment
from jaxpdmp.simulation.simulate import simulate

_PROBES = 64, 4  # paths, and jumps in each: few, so that rounding cannot grow along a path


class Checkpoint:
    """A file that holds a study's settings and the results of its first replicates."""

    def __init__(self, file: archive.File, experiment: Experiment, key: Array) -> None:
        self.file = file
        self._settings = _settings(experiment, key)
        self._behaviour = _behaviour(experiment, key)
        self._next_write = 0.0

    def read(self) -> Any:
        """Return the results so far, or None. A file of other settings is refused."""
        if not os.path.exists(self.file):
            self.write(None)  # so that a path that cannot be written is found before any work
            return None
        refusal = "the file is untouched; delete it or choose another to start afresh"
        try:
            saved = archive.read(self.file, [Interval])
        except ValueError as error:
            raise ValueError(f"not a checkpoint: {error}; {refusal}") from None
        changed = [k for k, v in self._settings.items() if not _same(saved["settings"][k], v, 0)]
        changed += [
            k for k, v in self._behaviour.items() if not _same(saved["behaviour"][k], v, 1e-4)
        ]
        if changed:
            raise ValueError(
                f"{self.file} is the checkpoint of a study with other settings "
                f"({', '.join(dict.fromkeys(changed))}); {refusal}"
            )
        return saved["results"]

    def is_due(self) -> bool:
        """Tell whether a write now would keep the time spent writing under a tenth."""
        return time.monotonic() >= self._next_write

    def write(self, results: Any) -> None:
        """Replace the file. With several processes, only the first writes."""
        began = time.monotonic()
        if jax.process_index() == 0:
            saved = {"settings": self._settings, "behaviour": self._behaviour, "results": results}
            archive.write(self.file, saved, [Interval])
        self._next_write = began + 10 * (time.monotonic() - began)


def check_shared(n_done: int) -> None:
    """Make sure that all processes resume from the same replicate."""
    if jax.process_count() > 1 and np.ptp(multihost_utils.process_allgather(np.int32(n_done))):
        raise ValueError("the processes read different checkpoints; use a file that all can see")


def _settings(experiment: Experiment, key: Array) -> dict[str, Any]:
    estimator, dtype = experiment.estimator, experiment.x0.dtype
    params = jax.tree.leaves(experiment.model.params)
    named = {
        "key": [jax.random.key_data(key)],
        "model": [p for p in params if not jnp.issubdtype(jnp.result_type(p), jax.dtypes.prng_key)],
        "x0": [experiment.x0],
        "dtype": [dtype.itemsize],
        "x": [estimator.x.shape],
        "y": [estimator.y.shape],
        "bandwidths": jax.tree.leaves(experiment.bandwidths),
        "sizes": [experiment.sizes],
        "intervals": [] if experiment.level is None else [experiment.level, experiment.undersmooth],
        "use_forced": [experiment.use_forced],
    }
    return {name: [np.asarray(value) for value in values] for name, values in named.items()}


def _behaviour(experiment: Experiment, key: Array) -> dict[str, Any]:
    """Functions cannot be stored, so they are known by what they do, up to rounding."""
    estimator, dtype = experiment.estimator, experiment.x0.dtype
    keys = jax.random.split(key, _PROBES[0])
    paths = jax.vmap(lambda k: simulate(k, experiment.model, experiment.x0, _PROBES[1]))(keys)
    return jax.device_get(
        {
            "model": [paths.dwell, paths.pre, paths.post],
            "kernel": [estimator.kernel(jnp.linspace(-3, 3, 98, dtype=dtype))],
            "x": [flat(estimator.x, dtype)],
            "y": [flat(estimator.y, dtype)],
        }
    )


def _same(saved: Any, current: Any, tolerance: float) -> bool:
    """Compare lists of arrays, to within a share of each one's spread."""

    def alike(a: np.ndarray, b: np.ndarray) -> bool:
        if a.shape != b.shape or not tolerance:
            return np.array_equal(a, b, equal_nan=True)
        a, b = np.nan_to_num(a), np.nan_to_num(b)
        return np.allclose(a, b, rtol=1e-6, atol=tolerance * a.std())

    return len(saved) == len(current) and all(map(alike, saved, current))
