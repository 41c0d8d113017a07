"""Check the pairs that `fit` and its methods are given."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import as_array, as_column, as_flags, as_states, float_type
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.density.detection.options import Names
from jaxpdmp.density.mixture_fitting import Sample
from jaxpdmp.jaxtools.chunks import array_module, to_host
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.simulation.model.kinds import FORCED
from jaxpdmp.simulation.running.path import NO_JUMP
from jaxpdmp.stats.clusters import as_lineages, check_several, grouped
from jaxpdmp.stats.degeneracy import MAX_DIM, check_enough, column_names

MAX_COLUMNS = 8  # the basis has a term for each pair of columns, and so grows as the square


class Shapes(NamedTuple):
    """Those of one state before a jump, and after it."""

    pre: tuple[int, ...]
    post: tuple[int, ...]

    @property
    def names(self) -> Names:
        return Names(*map(column_names, self._fields, self))

    def check(self, other: "Shapes") -> None:
        """Refuse pairs that have other columns than the fit with these shapes."""
        for name, own, given in zip(self._fields, self, other, strict=True):
            if math.prod(own) != math.prod(given):
                raise ValueError(f"the fit has states of shape {own} in {name}; got {given}")


def as_rows(
    pre: Any, post: Any, forced: Any, mask: Any, kind: Any, dtype: Any = None
) -> tuple[Sample, Any, Shapes]:
    """Return checked pairs, their `forced` flags or None, and their shapes."""
    pre, post, forced, mask, kind = to_host(pre, post, forced, mask, kind)
    pre, post = as_states("pre", pre), as_states("post", post)
    if (length := len(pre)) != len(post):
        raise ValueError(
            f"pre and post must have the same length; got {pre.shape} and {post.shape}"
        )
    forced = as_flags("forced", forced, length)
    mask = as_flags("mask", np.ones(length, bool) if mask is None else mask, length)
    labels = np.zeros(length, np.int32)
    if kind is not None:
        labels = _as_kinds(kind, length, mask)
        mask = mask & (labels != NO_JUMP)
        if not is_concrete(labels, mask) or np.any(mask & (labels == FORCED)):
            forced = (labels == FORCED) | (False if forced is None else forced)
    dtype = float_type(pre, post) if dtype is None else dtype
    columns = as_column("pre", pre, dtype, mask), as_column("post", post, dtype, mask)
    rows = Sample(*columns, labels, mask)
    if route(rows, forced) is Route.TRACED:
        rows, forced = jax.tree.map(jnp.asarray, (rows, forced))
    return rows, forced, Shapes(pre.shape[1:], post.shape[1:])


def with_groups(rows: Sample, lineage: object, owners: Any = None) -> tuple[Sample, Any]:
    """Put the rows' lineages, if any, into groups; and return the `owners` of those too."""
    if lineage is None:
        return rows, None
    labels = as_lineages(lineage, rows.mask, len(rows.mask))
    if owners is None:
        check_several(labels, rows.mask)
    group, owners = grouped(labels, rows.mask, owners)
    rows = rows._replace(group=group)
    return rows if is_concrete(rows) else jax.tree.map(jnp.asarray, rows), jnp.asarray(owners)


def _as_kinds(kind: object, length: int, mask: object) -> Any:
    labels = as_array("kind", kind)
    if labels.shape != (length,):
        raise ValueError(f"kind must have shape ({length},), a number a jump; got {labels.shape}")
    labels = array_module(labels, mask).where(mask, labels, 0)
    if is_concrete(labels):
        is_valid = (labels >= NO_JUMP) & (labels < 2**31) & (labels == labels.round())
        for row in np.flatnonzero(~is_valid):
            raise ValueError(
                f"kind must be 0, 1, 2 and so on, or -1 for a forced jump; got {labels[row]} at "
                f"row {row} (counting from 0)"
            )
    return labels.astype(np.int32)


def check_learnable(rows: Sample, forced: AnyArray | None, shapes: Shapes) -> None:
    """Refuse too many columns, too few pairs, and states that never change."""
    for name, states in ("pre", rows.pre), ("post", rows.post):
        most = MAX_COLUMNS if name == "pre" or route(rows) is Route.HOST else MAX_DIM
        if states.shape[1] > most:
            raise ValueError(
                f"a fit takes at most {MAX_COLUMNS} columns of pre, and {MAX_COLUMNS} of post "
                f"with a density in at most {MAX_DIM} dimensions; {name} has {states.shape[1]}"
            )
    check_enough("pairs", len(rows.pre))
    if not is_concrete(rows, forced):
        return
    kept = rows.mask if forced is None else rows.mask & ~forced
    check_enough("pairs" if forced is None else "unforced pairs", kept.sum())
    for name, states in ("pre", rows.pre[kept]), ("post", rows.post[kept]):
        if (states == states[:1]).all():
            always = ", ".join(f"{value:g}" for value in states[0])
            raise ValueError(
                f"{name} is constant (always {always}), so it has no density to estimate; check "
                "that it is the right column"
            )
