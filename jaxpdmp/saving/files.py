"""Save and load online states, fits and studies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpdmp.base import archive
from jaxpdmp.base.archive import Record
from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.atomic_write import File
from jaxpdmp.base.checks import FLOAT64, MAX_ROUNDING_SHARE, PrecisionWarning, warn
from jaxpdmp.density.result import Fit
from jaxpdmp.density.univariate.covariate_axes import Axis
from jaxpdmp.density.univariate.standardization import ResponseTransform
from jaxpdmp.estimation.recursive_sums import Estimator
from jaxpdmp.experiments.study import Study
from jaxpdmp.inference.chain import Chain
from jaxpdmp.online import State
from jaxpdmp.saving import fits, streams, studies, version_1, waits
from jaxpdmp.survival.dwell import DwellFit
from jaxpdmp.survival.rate import RateFit
from jaxpdmp.survival.warped_lattice import WarpedLattice


class _Kind(NamedTuple):
    cls: type
    pack: Callable[[Any], Record]
    unpack: Callable[[Record], Any]


_KINDS = {
    "state": _Kind(State, streams.pack, streams.unpack),
    "fit": _Kind(Fit, fits.pack_fit, fits.unpack_fit),
    "chain": _Kind(Chain, fits.pack_chain, fits.unpack_chain),
    "dwell": _Kind(DwellFit, waits.pack_dwell, waits.unpack_dwell),
    "rate": _Kind(RateFit, waits.pack_rate, waits.unpack_rate),
    "study": _Kind(Study, studies.pack, studies.unpack),
}
# For the parts that hold states: how far those lie from zero, and the size of their detail.
_SCALES: dict[type, Callable[[Any], tuple[Any, Any]]] = {
    Axis: lambda axis: (axis.median * ~axis.is_log, axis.spread),
    ResponseTransform: lambda transform: (transform.centre, transform.spread),
    WarpedLattice: lambda nodes: (nodes.centre, nodes.spread),
    Estimator: lambda estimator: (
        max(np.abs(a).min(initial=np.inf) for a in jax.tree.leaves((estimator.x, estimator.y))),
        np.minimum(estimator.bandwidth.w1, estimator.bandwidth.w1_post).max(),
    ),
}


def save(file: File, value: State | Fit | Chain | DwellFit | RateFit | Study) -> None:
    """Write a result to an .npz file with no pickle. A crash leaves the old file whole.

    Args:
        file: the path, which is used exactly as given.
        value: an online state, a study, or the result of `fit`, `fit_chain`, `fit_dwell` or
            `fit_rate`.

    Returns:
        Nothing.

    Raises:
        TypeError: for any other value, such as a model.
        ValueError: if it has a kernel of your own, which could not be restored.

    Example:
        >>> import os, tempfile, jaxpdmp as pdmp
        >>> state = pdmp.online.init(1.0, 0.5, pdmp.Bandwidth(0.1, 0.125, 0.1, 0.1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pdmp.save(os.path.join(folder, "state.npz"), state)
        ...     os.listdir(folder)
        ['state.npz']
    """
    for name, kind in _KINDS.items():
        if isinstance(value, kind.cls):
            return archive.write(file, name, kind.pack(value))
    raise TypeError(
        "save(file, value) takes an online state, a study, or the result of fit, fit_chain, "
        f"fit_dwell or fit_rate; got a {type(value).__name__}"
    )


def load(file: File) -> Any:
    """Read what `save` wrote, in this release or an earlier one.

    Args:
        file: its path.

    Returns:
        The value that was saved, of the same class.

    Raises:
        ValueError: if the file is truncated, damaged, foreign, or from a newer release.

    Example:
        >>> import pathlib, tempfile, jaxpdmp as pdmp
        >>> state = pdmp.online.init(1.0, 0.5, pdmp.Bandwidth(0.1, 0.125, 0.1, 0.1), offset=7)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pdmp.save(pathlib.Path(folder, "state.npz"), state)
        ...     int(pdmp.load(pathlib.Path(folder, "state.npz")).offset)
        7
    """
    version, kind, record = archive.read(file)
    if kind == "checkpoint":
        raise ValueError(f"{file} is a checkpoint; pass it to monte_carlo as checkpoint=")
    with archive.reporting_damage(file):
        if version == 1:
            kind, record = version_1.migrate(kind, record)
        is_old_fit = version_1.holds_pairs(kind, record)
        value = None if is_old_fit else _KINDS[kind].unpack(record)
    if is_old_fit:
        _check_types(file, record["random"]["pre"])
        return version_1.refit(record)
    if isinstance(value, Study):
        return value
    _check_types(file, value)
    return jax.tree.map(_to_jax, value)


def _check_types(file: File, value: object) -> None:
    if jnp.result_type(float) != np.float32:
        return
    arrays = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, np.ndarray)]
    if any(a.dtype == np.int64 and np.any(a >= 2**31) for a in arrays):
        raise ValueError(f"{file} counts more jumps than int32 can; {FLOAT64}")
    # A few numbers, such as a grid's ends, may be in float64 whatever was computed in.
    is_wide = isinstance(value, State) and value._estimators[0].bandwidth.v1.dtype == np.float64
    if is_wide or any(a.dtype == np.float64 and a.size > 16 for a in arrays):
        if any(map(_is_too_fine, jax.tree.leaves(value, lambda node: type(node) in _SCALES))):
            raise ValueError(f"{file} has detail that float32 would round away; {FLOAT64}")
        warn(
            f"{file} is in float64, and is rounded to float32. To keep its digits, {FLOAT64}",
            PrecisionWarning,
        )


def _is_too_fine(part: Any) -> bool:
    if type(part) not in _SCALES:
        return False
    size, detail = _SCALES[type(part)](part)
    return bool(np.any(np.abs(size) * np.finfo(np.float32).eps > MAX_ROUNDING_SHARE * detail))


def _to_jax(leaf: Any) -> AnyArray:
    if not isinstance(leaf, np.ndarray):
        return leaf
    return jnp.asarray(leaf, int if leaf.dtype.kind == "i" else None)
