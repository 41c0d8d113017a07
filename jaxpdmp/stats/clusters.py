"""Lineages as the independent units: the cluster-robust variance of Bell and McCaffrey (2002).

    variance = Σ rᵢ²/(1 − hᵢ),    1/df = Σ hᵢ² + Σᵢ≠ⱼ hᵢ²hⱼ²/((1 − hᵢ)(1 − hⱼ))

Lineage i has the residual rᵢ, and the share hᵢ of the data. A result of fixed size deals its
lineages into `N_GROUPS` groups, which are independent too.
"""

import zlib
from typing import Any, NamedTuple

import numpy as np

from jaxpdmp.base.checks import as_array
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools.chunks import array_module, scrambled

N_GROUPS = 32  # with which Student's quantile is 4% above the normal one; saved fits depend on it
_UNUSED = np.iinfo(np.int32).min
_MAX_SHARE = 0.9999  # of one lineage, for there to be another to compare it with


class ClusterSums(NamedTuple):
    """Sums over lineages, from which `clustered` gives a variance."""

    squares: Any
    shares: Any
    odds: Any
    squared_odds: Any


class Clustered(NamedTuple):
    """A variance and its degrees of freedom. Both are NaN where there is only one lineage."""

    variance: Any
    df: Any


def cluster_terms(residual: Any, share: Any) -> ClusterSums:
    """Return what a lineage adds to the sums."""
    rest = array_module(residual, share).maximum(1 - share, 1 - _MAX_SHARE)
    return ClusterSums(residual**2 / rest, share**2, share**2 / rest, (share**2 / rest) ** 2)


def clustered(sums: ClusterSums) -> Clustered:
    lib = array_module(sums)
    spread = sums.shares + lib.maximum(sums.odds**2 - sums.squared_odds, 0)
    factor = lib.where(sums.shares < _MAX_SHARE**2, lib.ones_like(spread), np.nan)
    return Clustered(sums.squares * factor, factor / lib.maximum(spread, 1e-9))


def over_groups(residuals: Any, shares: Any) -> Clustered:
    """Return the variance of a sum, given each group's residual and share along the first axis."""
    return clustered(ClusterSums(*(a.sum(axis=0) for a in cluster_terms(residuals, shares))))


def as_lineages(labels: object, mask: Any, length: int) -> Any:
    """Return an int32 for each label. It depends on that label alone, and not on its type."""
    values = np.asarray(labels) if is_concrete(labels) else as_array("lineage", labels)
    if values.shape != (length,):
        raise ValueError(f"lineage must have shape ({length},), a label a row; got {values.shape}")
    if not is_concrete(values):
        if values.dtype.kind not in "iub":
            raise TypeError(f"under jit and vmap, lineage must hold integers; got {values.dtype}")
        return values.astype(np.int32)
    kept = np.asarray(mask) if mask is not None and is_concrete(mask) else np.ones(length, bool)
    if values.dtype.kind in "iub" and abs(values.astype(float)).max(initial=0) < 2**31:
        found = values.astype(np.int32)
    else:
        texts, places = np.unique(values.astype(str), return_inverse=True)
        found = np.array([_number(text) for text in texts.tolist()], np.int32)[places]
    for row in np.flatnonzero(kept & (found == _UNUSED)):
        raise ValueError(
            f"lineage is missing at row {row} (counting from 0); label such rows, or mask them"
        )
    return found


def check_several(lineages: Any, mask: Any) -> None:
    """Refuse known rows that are all of one lineage."""
    kept = slice(None) if mask is None else mask
    if is_concrete(lineages, mask) and len(np.unique(lineages[kept])) == 1:
        raise ValueError("lineage has one label, and an error needs several; leave it out")


def _number(label: str) -> int:
    if label in ("nan", "None", "<NA>", "NaT", ""):
        return _UNUSED
    whole = label.removesuffix(".0")
    if whole.removeprefix("-").isdecimal() and abs(int(whole)) < 2**31:
        return int(whole)
    return zlib.crc32(whole.encode(errors="replace")) >> 1


def grouped(lineages: Any, mask: Any, owners: Any = None) -> tuple[Any, Any]:
    """Return each row's group, and the lineage that first took each group, going on from `owners`.

    A lineage has a group to itself while any is unused, and always keeps the same one.
    """
    lib = array_module(lineages, mask, owners)
    owners = lib.full(N_GROUPS, _UNUSED, np.int32) if owners is None else lib.asarray(owners)
    ascending = lib.sort(lib.where(mask & ~lib.isin(lineages, owners), lineages, _UNUSED))
    fresh = lib.where(ascending != lib.append(ascending[1:], np.int32(_UNUSED)), ascending, _UNUSED)
    listed = lib.concatenate([owners, fresh, owners * 0 + _UNUSED]).astype(np.int32)
    owners = listed[lib.argsort(listed == _UNUSED, stable=True)[:N_GROUPS]]
    is_own = lineages[:, None] == owners[None]
    dealt = scrambled(lineages.astype(np.uint32)) % np.uint32(N_GROUPS)
    groups = lib.where(is_own.any(axis=1), is_own.argmax(axis=1), dealt.astype(np.int32))
    return groups.astype(np.int32), owners
