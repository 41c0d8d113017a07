"""The record of a learned law of landings."""

from typing import Any

import numpy as np

from jaxpdmp.base.archive import Record
from jaxpdmp.density.conditional import Column
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.mixture_weights import MixtureWeights
from jaxpdmp.density.structure import AffineRules, Predictors, Structure
from jaxpdmp.density.support import DataSupport
from jaxpdmp.density.univariate.basis import Basis, Surface
from jaxpdmp.density.univariate.binned_density import Counts, Table
from jaxpdmp.density.univariate.column_law import (
    Preprocessing,
    SufficientStatistics,
    TabulatedLaw,
    Tuning,
)
from jaxpdmp.density.univariate.covariate_axes import Axis
from jaxpdmp.density.univariate.standardization import (
    Diagnostics,
    ResponseTransform,
    Standardization,
)
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.logistic_regression import LogisticFit

# Each group's class, and its entries. "entry:field" is one whose field has another name.
_GROUPS: dict[str, tuple[type, str]] = {
    "law": (
        MixtureLaw,
        "structure chances:mixture_weights coverage:support flaws:statuses n_pairs "
        "n_misfits:n_unmatched by_group",
    ),
    "structure": (
        Structure,
        "rules steps origins ranges levels branches:components is_discrete is_mode has_kinds",
    ),
    "rules": (AffineRules, "offsets slopes slack precision"),
    "chances": (MixtureWeights, "inputs:predictors basis logits taken:counts"),
    "inputs": (Predictors, "keys strata numbers labels n_strata"),
    "basis": (Basis, "axes breaks"),
    "logits": (
        LogisticFit,
        "weights amplitudes:prior_variances pull:linear_term information n_trials",
    ),
    "column": (Column, "inputs:predictors laws sides has_floor has_cap is_counted"),
    "laws": (TabulatedLaw, "setting:preprocessing tally:statistics table tuning"),
    "setting": (
        Preprocessing,
        "frame:standardization findings:diagnostics flaw:status step on_atoms repeats:multiplicity",
    ),
    "frame": (
        Standardization,
        "warp:transform surface is_hard centre spread ends slack along profile unit",
    ),
    "warp": (ResponseTransform, "is_log floor centre spread"),
    "surface": (Surface, "axes curves pair_weights slopes"),
    "axes": (Axis, "is_log median gaps spread ends log_ends origin"),
    "findings": (Diagnostics, "freedom:edf unexplained missed"),
    "tally": (SufficientStatistics, "counts n_pairs n_strays:n_outside"),
    "counts": (Counts, "cells n_beyond excess by_group"),
    "coverage": (DataSupport, "axes bins centre whitening radius smeared"),
    "table": (Table, "heights below tail_masses tail_lengths"),
    "tuning": (Tuning, "widths converged"),
}
_FIELDS = {
    cls: {word.split(":")[0]: word.split(":")[-1] for word in entries.split()}
    for cls, entries in _GROUPS.values()
}


def pack(law: MixtureLaw) -> Record:
    columns = {str(j): column and _pack(column) for j, column in enumerate(law.columns)}
    return _pack(law) | {"columns": columns}


def _pack(group: object) -> Record:
    values = {entry: getattr(group, field) for entry, field in _FIELDS[type(group)].items()}
    return {entry: _pack(v) if type(v) in _FIELDS else v for entry, v in values.items()}


def unpack(record: Record, kernel: Kernel) -> MixtureLaw:
    count = np.shape(record["flaws"])[-1]
    columns = tuple(_unpack(record["columns"][str(j)], "column") for j in range(count))
    return _unpack(record, "law", columns=columns, kernel=kernel)


def _unpack(entry: Any, name: str, **others: object) -> Any:
    if not isinstance(entry, dict):
        return tuple(map(tuple, entry)) if name == "branches" else entry
    cls = _GROUPS[name][0]
    if cls is Axis:  # before format version 3, every logarithm was taken from zero
        entry = {"origin": np.zeros_like(entry["median"])} | entry
    if cls is DataSupport:  # before version 4, no bin was tested
        entry = {"smeared": np.zeros_like(entry["bins"])} | entry
    entry = {"by_group": None} | entry  # and no fit had lineages
    fields = {field: _unpack(entry[key], key) for key, field in _FIELDS[cls].items()}
    return cls(**fields, **others)
