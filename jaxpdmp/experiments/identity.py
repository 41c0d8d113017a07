"""What makes a study the same study: its settings, its model's trace, and a probe of both."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.archive import Record
from jaxpdmp.base.pytree import hide_static
from jaxpdmp.estimation.points import flat
from jaxpdmp.experiments.replicate import Experiment
from jaxpdmp.jaxtools import digests
from jaxpdmp.jaxtools.backend import use_backend
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.observers import AllJumps
from jaxpdmp.simulation.stepping.path_state import begin
from jaxpdmp.simulation.stepping.wait import is_closed_form

_PROBE_SHAPE = 64, 4  # paths, and jumps in each: few, so that rounding cannot grow along a path
_MAX_PROBE_DIFFERENCE = 1e-4  # between machines, as a share of its spread: 1,000 ulps in float32
_MAX_SOLVER_DIFFERENCE = 100  # between releases, in tolerances, for a time found by event detection
# Of the estimates' scatter over replicates; two independent ones differ by √2 of it.
_MAX_SCATTER_SHARE = 0.01
_MAX_SCATTER_IN_LAW = 3
_MAX_ROUNDING = 1e-3  # of their size


def identify(experiment: Experiment, key: Array) -> Record:
    """Return the record by which a checkpoint knows this study."""
    model, x0, estimator = experiment.model, experiment.x0, experiment.estimator
    at = jnp.linspace(-3, 3, 98, dtype=x0.dtype)
    traces = {
        "tracer": digests.of_tracer(),
        "model": _of_trace(functools.partial(_first_jumps, model), x0, key),
        "kernel": _of_trace(estimator.kernel, at),
    }
    probe = _probe(model, x0, key) | {"kernel": estimator.kernel(at)}
    points = {"x": flat(estimator.x, x0.dtype), "y": flat(estimator.y, x0.dtype)}
    arrays = jax.device_get({"probe": probe, "points": points})
    return {"settings": _settings(experiment, key), "traces": traces, **arrays}


def _of_trace(function: Callable[..., object], *args: object) -> str | None:
    """Return the digest of a function's trace; None if it calls out to code that has none."""
    digest = digests.of_trace(function, *args)
    return None if dict(digest.opaque).keys() & {"pure_callback", "io_callback"} else digest.text


def _settings(experiment: Experiment, key: Array) -> dict[str, str]:
    model, estimator = experiment.model, experiment.estimator
    solver = model.solver
    limits = [-1 if n is None else n for n in (solver.rtol, solver.atol, solver.max_step)]
    limits += [] if solver.breakpoints is None else [solver.breakpoints]
    method = list(type(solver.method).__name__.encode())
    # How a fit arranges its numbers may change between releases, so it is left to the trace.
    laws = jax.tree.leaves(dataclasses.replace(model, params=None, solver=type(solver)()), _is_fit)
    named = {
        "key": key,
        "model": [p for p in jax.tree.leaves(hide_static(model.params)) if not _is_key(p)],
        "model's laws": [leaf for leaf in laws if not _is_fit(leaf)],
        "model's solver": [*limits, solver.max_steps, solver.n_surveys, method],
        "x0": experiment.x0,
        "dtype": experiment.x0.dtype.itemsize,
        "x": np.array(estimator.x.shape),
        "y": np.array(estimator.y.shape),
        "bandwidths": experiment.bandwidths,
        "sizes": experiment.sizes,
        "intervals": [] if experiment.level is None else [experiment.level, experiment.undersmooth],
        "use_forced": experiment.use_forced,
    }
    return {name: digests.of_numbers(values) for name, values in named.items()}


def _is_fit(node: object) -> bool:
    return hasattr(node, "_sampler") or getattr(node, "_is_learned", False)


def _is_key(leaf: object) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _first_jumps(model: PDMP, x0: Array, key: Array) -> dict[str, Array]:
    n_jumps = _PROBE_SHAPE[1]
    with use_backend("xla"):  # so that a study is the same study on either
        rows = Driver(model, key).run(begin(model, x0), AllJumps(n_jumps), n_jumps, n_jumps)[1]
    return {"dwell": rows.dwell, "pre": rows.pre, "post": rows.post}


@compiled()
def _probe(model: PDMP, x0: Array, key: Array) -> dict[str, Array]:
    """Simulate some short paths."""
    return jax.vmap(functools.partial(_first_jumps, model, x0))(
        jax.random.split(key, _PROBE_SHAPE[0])
    )


def _is_comparable(saved: Record, current: Record) -> bool:
    """Tell whether the same model would have given both identities the same traces."""
    traces = saved.get("traces", {}), current["traces"]
    is_traced = any(own.get("model") is not None for own in traces)
    return is_traced and traces[0].get("tracer") == traces[1]["tracer"]


def calls_back(identity: Record) -> bool:
    """Tell whether a model or a kernel runs code that JAX cannot trace."""
    return None in identity["traces"].values()


def why_unverified(saved: Record, current: Record) -> str | None:
    """Return why only a probe shows two identities' functions to agree; None if traces do too."""
    if "traces" not in saved:
        return "it is in format version 1"
    if calls_back(current):
        return "the model calls back into code that JAX cannot trace"
    if any(saved["traces"][name] != current["traces"][name] for name in ("model", "kernel")):
        return "it was written with another version or other settings of JAX or jaxpdmp"
    return None


def differences(saved: Record, current: Record, experiment: Experiment) -> list[str]:
    """Name the settings in which the identity of this experiment differs from a saved one."""
    changed = [name for name, old in saved["settings"].items() if old != current["settings"][name]]
    changed += [n for n in "xy" if not _alike(saved["points"][n], current["points"][n], 0)]
    if _is_comparable(saved, current):
        changed += [name for name, old in saved["traces"].items() if old != current["traces"][name]]
    else:
        for name, old in saved["probe"].items():
            part = "kernel" if name == "kernel" else "model"
            share = _MAX_PROBE_DIFFERENCE if name == "kernel" else _probe_tolerance(experiment)
            changed += [] if _alike(old, current["probe"][name], share) else [part]
    return list(dict.fromkeys(changed))


def agrees(saved: Record, current: Record, first: Record) -> bool:
    """Tell whether a checkpoint's first replicates are these, to a share of their scatter."""
    is_same_release = saved.get("traces", {}).get("tracer") == current["traces"]["tracer"]
    is_opaque = current["traces"]["model"] is None
    # Another release rounds otherwise, and in a chaotic model its paths then agree in law alone.
    share = _MAX_SCATTER_SHARE if is_same_release and is_opaque else _MAX_SCATTER_IN_LAW

    def size(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if values.size else 0.0

    def is_close(old: np.ndarray, new: np.ndarray) -> bool:
        allowed = share * size(old - old.mean(axis=0)[None]) + _MAX_ROUNDING * size(old)
        return size(old[: len(new)] - new) <= allowed

    return all(
        is_close(*map(np.nan_to_num, (saved["results"][name], first[name]))) for name in "qp"
    )


def _probe_tolerance(experiment: Experiment) -> float:
    model, x0 = experiment.model, experiment.x0
    if is_closed_form(model, x0):
        return _MAX_PROBE_DIFFERENCE
    return max(_MAX_PROBE_DIFFERENCE, _MAX_SOLVER_DIFFERENCE * float(model.solver._rtol(x0.dtype)))


def _alike(saved: np.ndarray, current: np.ndarray, share: float) -> bool:
    """Compare to within rounding and a share of the spread."""
    if saved.shape != current.shape:
        return False
    saved, current = np.nan_to_num(saved), np.nan_to_num(current)
    rounding = 4 * np.finfo(saved.dtype).eps * np.abs(saved).max(initial=0)
    return bool((np.abs(saved - current) <= rounding + share * saved.std()).all())
