"""The record of what `fit` learns."""

from typing import Any

from jaxpdmp.base.archive import Record
from jaxpdmp.jumps.axes import Axis
from jaxpdmp.jumps.basis import Surface
from jaxpdmp.jumps.coverage import Coverage
from jaxpdmp.jumps.fit import Fit
from jaxpdmp.jumps.frame import Findings, Frame, Warp
from jaxpdmp.jumps.kept_pairs import KeptPairs, Splines
from jaxpdmp.jumps.law import Setting, TabulatedLaw, Tally, Tuning
from jaxpdmp.jumps.learned_jump import LearnedJump, LearnedLaw
from jaxpdmp.jumps.table import Counts, Table
from jaxpdmp.kernels import BY_NAME, Kernel
from jaxpdmp.saving import parts

# The entries of each group, in the order of the fields that hold them.
_ENTRIES: dict[Any, str] = {
    Setting: "frames findings flaws steps on_atoms repeats",
    Frame: "warp surface is_hard centre spread ends slack along profile unit",
    Warp: "is_log floor centre spread",
    Surface: "axes curves pair_weights slopes",
    Axis: "is_log median gaps spread ends log_ends",
    Findings: "trend losses freedom unexplained missed",
    Tally: "counts coverage n_pairs n_strays",
    Counts: "cells n_beyond excess",
    Coverage: "axes bins centre whitening radius",
    Table: "heights below tail_masses tail_lengths",
    Tuning: "widths history converged",
    Splines: "low high mean log_scale",
}
_GROUPS = {
    **{"setting": Setting, "frames": Frame, "warp": Warp, "surface": Surface, "axes": Axis},
    **{"findings": Findings, "tally": Tally, "counts": Counts, "coverage": Coverage},
    **{"tables": Table, "tuning": Tuning, "trend": Splines},
}
_TABULATED = "setting", "tally", "tables", "tuning"
_KEPT = "pre", "residual", "shrink", "reach", "choice", "losses", "history", "converged", "flaws"


def pack(fit: Fit) -> Record:
    jump = fit._jump
    record = parts.named(fit, "n_jumps", "atom") | parts.named(jump, "walls", "landed")
    record["state_shape"] = fit._state_shape
    record["kernel"] = parts.kernel_name(jump.interior.kernel)
    record["random"] = _pack_law(jump.interior)
    if jump.on_boundary is not None:
        record["forced"] = _pack_law(jump.on_boundary)
    return record


def _pack_law(law: LearnedLaw) -> Record:
    if isinstance(law, TabulatedLaw):
        return {name: _pack(getattr(law, name)) for name in _TABULATED}
    bandwidth = parts.pack_bandwidth(law.bandwidth)
    return parts.named(law, *_KEPT) | {"trend": _pack(law.trend), "bandwidth": bandwidth}


def _pack(value: Any) -> Any:
    if type(value) not in _ENTRIES:
        return value
    return dict(zip(_ENTRIES[type(value)].split(), map(_pack, value), strict=True))


def unpack(record: Record) -> Fit:
    kernel = BY_NAME[record["kernel"]]
    forced = _unpack_law(record["forced"], kernel) if "forced" in record else None
    random = _unpack_law(record["random"], kernel)
    jump = LearnedJump(random, forced, record["walls"], record["landed"])
    return Fit(record["n_jumps"], record["atom"], jump, record["state_shape"])


def _unpack_law(record: Record, kernel: Kernel) -> LearnedLaw:
    if "tables" in record:
        return TabulatedLaw(**{name: _unpack(record, name) for name in _TABULATED}, kernel=kernel)
    arrays = {name: _unpack(record, name) for name in (*_KEPT, "trend")}
    return KeptPairs(**arrays, bandwidth=parts.unpack_bandwidth(record["bandwidth"]), kernel=kernel)


def _unpack(record: Record, name: str) -> Any:
    if not isinstance(entry := record[name], dict):
        return entry
    group = _GROUPS[name]
    return group(*(_unpack(entry, field) for field in _ENTRIES[group].split()))
