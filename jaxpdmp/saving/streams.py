"""The record of an online state."""

import numpy as np

from jaxpdmp.base.archive import Record
from jaxpdmp.estimation.recursive_sums import Block, Estimator, Sums, add_block
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.kernels import BY_NAME
from jaxpdmp.online import State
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
        estimators.append(estimator)
        sums.append(Sums(saved["count"], saved["n_forced"], total, error))
    if "waiting" in record and record["n_waiting"]:  # as before format version 4
        waiting = Block(**record["waiting"])
        sums = [_add_block(*pair, waiting) for pair in zip(estimators, sums, strict=True)]
    ends = record["offset"], record["last"]
    return State(*ends, tuple(estimators), record["state_shape"], tuple(sums))


def _with_moments(estimator: Estimator, sums: Record) -> Record:
    """Before format version 4 a stream kept no first moments. Unknown ones widen no interval."""
    axes = range(estimator.bandwidth.v1.shape[-1] if estimator.moments else 0)
    names = [f"{name}{axis}" for name in ("Bx", "Ax", "Ay") for axis in axes]
    return {name: np.full_like(sums[name[0]], np.nan) for name in names} | sums
