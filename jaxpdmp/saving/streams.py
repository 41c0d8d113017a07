"""The record of an online state."""

from typing import Any

import numpy as np

from jaxpdmp.base.archive import Record
from jaxpdmp.estimation.recursive_sums import Block, Estimator, Sums, add_block
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.kernels import BY_NAME
from jaxpdmp.online import MAX_GAPS, State
from jaxpdmp.saving import parts

USES = ("estimate", "intervals")  # of a state's one or two sets of sums

_add_block = compiled()(add_block)


def pack(state: State) -> Record:
    first = state._estimators[0]
    record = {
        "state_shape": state._state_shape,
        "kernel": parts.kernel_name(first.kernel),
        "method": first.method,
        "x": parts.pack_points(first.x),
        "y": parts.pack_points(first.y),
        "offset": state.offset,
        "last": state.last,
        "gaps": state._gaps,
    }
    if first.offsets is not None:
        record["origins"] = first.offsets
    for use, estimator, sums in zip(USES, state._estimators, state._sums, strict=False):
        record[use] = parts.named(sums, "count", "n_forced", "total", "error")
        record[use]["bandwidth"] = parts.pack_bandwidth(estimator.bandwidth)
    return record


def unpack(record: Record) -> State:
    x, y = parts.unpack_points(record["x"]), parts.unpack_points(record["y"])
    kernel, method = BY_NAME[record["kernel"]], record["method"]
    estimators, sums = [], []
    for use in USES if "intervals" in record else USES[:1]:
        saved = record[use]
        bandwidth = parts.unpack_bandwidth(saved["bandwidth"])
        estimator = Estimator(
            x, y, bandwidth, kernel, method, use == "intervals", record.get("origins")
        )
        total, error = (_with_moments(estimator, saved[part]) for part in ("total", "error"))
        counts = {"W": saved["count"], "WF": saved["n_forced"]}  # before there were weights
        counts |= {"WW": saved["count"], "D": 0 * saved["count"]} if estimator.moments else {}
        total = {name: np.asarray(n, total["B"].dtype) for name, n in counts.items()} | total
        error = {name: np.zeros_like(total[name]) for name in counts} | error
        estimators.append(estimator)
        sums.append(Sums(saved["count"], saved["n_forced"], total, error))
    if "waiting" in record and record["n_waiting"]:  # as before format version 4
        waiting = Block(**record["waiting"])
        sums = [_add_block(*pair, waiting) for pair in zip(estimators, sums, strict=True)]
    ends = record["offset"], record["last"]
    gaps = record["gaps"] if "gaps" in record else _unknown_gaps(*ends, sums[0].count)
    return State(*ends, tuple(estimators), gaps, record["state_shape"], tuple(sums))


def _unknown_gaps(offset: Any, last: Any, count: Any) -> np.ndarray:
    """Before format version 4 a state did not say where a merge had left gaps. Any jump may be."""
    gaps = np.zeros((*np.shape(last), MAX_GAPS, 2), np.asarray(last).dtype)
    inner = np.stack([np.asarray(offset) + 1, np.asarray(last) - 1], axis=-1)
    gaps[..., 0, :] = inner * np.asarray(count < last - offset)[..., None]
    return gaps


def _with_moments(estimator: Estimator, sums: Record) -> Record:
    """Before format version 4 a stream kept no first moments. Unknown ones widen no interval."""
    axes = range(estimator.bandwidth.v1.shape[-1] if estimator.moments else 0)
    names = [f"{name}{axis}" for name in ("Bx", "Ax", "Ay") for axis in axes]
    return {name: np.full_like(sums[name[0]], np.nan) for name in names} | sums
