"""Keep a study's finished replicates in a file."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxpdmp.base import archive
from jaxpdmp.base.archive import Record
from jaxpdmp.base.atomic_write import File, claimed
from jaxpdmp.base.checks import warn
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.experiments.identity import agrees, calls_back, differences, identify, why_unverified
from jaxpdmp.experiments.replicate import Experiment
from jaxpdmp.experiments.study import unstopped
from jaxpdmp.jaxtools import digests

_REFUSAL = "the file is untouched; delete it or choose another to start afresh"
_CALLS_BACK = "a model that calls back into Python cannot be identified; write it in JAX"
_MAX_REPEATED = 8  # replicates that are run again, where traces cannot show a model to be the same


class Checkpoint:
    """A file that holds a study's identity and the results of its first replicates."""

    def __init__(self, file: File, experiment: Experiment, key: Array) -> None:
        if not is_concrete(experiment, key):
            raise ValueError("a study with a checkpoint cannot run under jit, vmap or jacfwd")
        self.file = file
        self.identity = identify(experiment, key)
        self._experiment = experiment
        self._next_write = 0.0

    def claimed(self) -> contextlib.AbstractContextManager[None]:
        """Keep other runs from the file, each of which would overwrite the other's replicates."""
        return claimed(self.file) if jax.process_index() == 0 else contextlib.nullcontext()

    def read(self, run_first: Callable[[int], Any]) -> Any:
        """Return the results so far, or None. A file of another study is refused.

        `run_first(n)` gives the results of this study's first n replicates.
        """
        if not os.path.exists(self.file):
            self.write(None)  # so that a path that cannot be written is found before any work
            return None
        saved = _read(self.file)
        with archive.reporting_damage(self.file):
            changed = differences(saved, self.identity, self._experiment)
        if changed:
            raise ValueError(
                f"{self.file} is the checkpoint of a study with other settings "
                f"({', '.join(changed)}); {_REFUSAL}"
            )
        if (results := saved.get("results")) is None:
            return None
        if reason := why_unverified(saved, self.identity):
            # Nothing but its replicates identifies code behind a callback, so all are made anew.
            is_opaque, n_saved = calls_back(self.identity), len(results["status"])
            first = run_first(count := n_saved if is_opaque else min(n_saved, _MAX_REPEATED))
            if not agrees(saved, self.identity, first):
                raise ValueError(
                    f"{self.file} is the checkpoint of another model: its first replicates differ "
                    f"from this one's; {_REFUSAL}"
                )
            if is_opaque:
                warn(f"the replicates in {self.file} were run again, since {_CALLS_BACK}")
                return first
            warn(
                f"{self.file} is resumed, since its first {count} replicates agree with this "
                f"model's. As {reason}, no more could be compared"
            )
        if "stopped" not in results:
            results |= unstopped(results["status"], max(self._experiment.sizes))
        interval = results.get("interval")
        return results | {"interval": interval and Interval(**interval)}

    def is_due(self) -> bool:
        """Tell whether a write now would keep the time spent writing under a tenth."""
        return time.monotonic() >= self._next_write

    def write(self, results: Any) -> None:
        """Replace the file. With several processes, only the first writes."""
        began = time.monotonic()
        if results is not None:
            results = results | {"interval": results["interval"] and vars(results["interval"])}
        if jax.process_index() == 0:
            archive.write(self.file, "checkpoint", self.identity | {"results": results})
        self._next_write = began + 10 * (time.monotonic() - began)


def as_begun(file: File, experiment: Experiment) -> Experiment:
    """Return an experiment that treats forced jumps as the checkpoint's did, if there is one."""
    if not os.path.exists(file):
        return experiment
    saved = _read(file)
    with archive.reporting_damage(file):
        use_forced = saved["settings"]["use_forced"] == digests.of_numbers(True)
    return dataclasses.replace(experiment, use_forced=use_forced)


def _read(file: File) -> Record:
    try:
        version, kind, record = archive.read(file)
    except ValueError as error:
        raise ValueError(f"not a checkpoint: {error}; {_REFUSAL}") from None
    if kind != "checkpoint":
        raise ValueError(f"not a checkpoint: {file} holds a saved {kind}; {_REFUSAL}")
    with archive.reporting_damage(file):
        return _from_version_1(record) if version == 1 else record


def _from_version_1(old: Record) -> Record:
    """Such a file has no traces, and of the model's numbers only those in `params`."""
    behaviour = old["behaviour"]
    paths = dict(zip(("dwell", "pre", "post"), behaviour["model"], strict=True))
    return {
        "settings": {name: digests.of_numbers(v) for name, v in old["settings"].items()},
        "points": {"x": behaviour["x"][0], "y": behaviour["y"][0]},
        "probe": paths | {"kernel": behaviour["kernel"][0]},
        "results": old["results"],
    }


def check_shared(n_done: int) -> None:
    """Make sure that all processes resume from the same replicate."""
    if jax.process_count() > 1 and np.ptp(multihost_utils.process_allgather(np.int32(n_done))):
        raise ValueError("the processes read different checkpoints; use a file that all can see")
