"""Fit the laws after random and forced jumps, and update them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import warn
from jaxpdmp.base.pytree import is_concrete, tree_where
from jaxpdmp.density.detection.options import Discrete, Names
from jaxpdmp.density.detection.structure_learning import TooFewError, discover
from jaxpdmp.density.learned_jump import LearnedJump, extremes, find_boundaries
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.mixture_fitting import Sample, assign_components, learn_like, learn_plainly
from jaxpdmp.density.problems import REMEDIES, problems_of
from jaxpdmp.jaxtools.chunks import CHUNK_ROWS
from jaxpdmp.jaxtools.compiling import compile_time_eval
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.degeneracy import MIN_JUMPS, FitStatus

_UNMATCHED = "their kind, mode or combination of exact rules is new to the fit"


class Options(NamedTuple):
    """How to learn a law. One that is `strict` must have some randomness, and densities for it."""

    names: Names
    kernel: Kernel
    discrete: Discrete
    has_kinds: bool = False
    strict: bool = True


class KeptPairs(NamedTuple):
    """A fit's pairs while they are too few to settle its standardization, and after that none.

    `discrete` is what was declared of the columns of `pre` and then of `post`, or −1.
    """

    rows: Sample
    forced: AnyArray
    discrete: AnyArray


def keep_pairs(rows: Sample, forced: Any, declared: Discrete, is_wanted: bool = True) -> KeptPairs:
    """Return arrays of one size, which hold the pairs if they are known and few."""
    columns = rows, np.zeros(len(rows.mask), bool) if forced is None else forced
    is_kept = is_wanted and route(columns) is Route.HOST and np.sum(rows.mask) < CHUNK_ROWS

    def buffered(column: Any) -> np.ndarray:
        buffer = np.zeros((CHUNK_ROWS, *column.shape[1:]), column.dtype)
        if is_kept:
            buffer[: np.sum(rows.mask)] = column[rows.mask]
        return buffer

    discrete = [-1 if flag is None else flag for flag in declared.pre + declared.post]
    kept, flags = jax.tree.map(buffered, columns)
    return jax.device_put(KeptPairs(kept, flags, np.array(discrete, np.int32)))


def learn_law(rows: Sample, options: Options, like: object = None) -> MixtureLaw:
    """Learn a law with the structure of `like`, of the data if they are known, or the plain one."""
    if isinstance(like, MixtureLaw):
        law = learn_like(rows, like, options.kernel, False)
    elif route(rows) is Route.HOST:
        with compile_time_eval():
            law = discover(
                rows,
                options.has_kinds,
                options.discrete,
                options.names,
                options.kernel,
                options.strict,
            )
    else:
        law = learn_plainly(rows, options.kernel)
    if is_concrete(law):
        _warn_about_data(law)
    return law


def learn_jump(
    rows: Sample, forced: AnyArray | None, options: Options, like: LearnedJump | None
) -> LearnedJump:
    """Learn the law after a random jump and, given `forced` flags, that after a forced one."""
    flags = np.zeros(len(rows.pre), bool) if forced is None else forced & rows.mask
    interior = learn_law(rows._replace(mask=rows.mask & ~flags), options, like and like.interior)
    boundary = None
    if forced is not None and (like is None or like.on_boundary is not None):
        options = options._replace(has_kinds=False, strict=False)
        boundary = _learn_forced(_forced_rows(rows, flags), options, like and like.on_boundary)
    boundaries, observed_range = (
        find_boundaries(rows.pre, flags, rows.mask),
        extremes(rows.post, rows.mask),
    )
    is_flagged = forced is not None
    return LearnedJump(
        interior, boundary, jnp.asarray(boundaries), jnp.asarray(observed_range), is_flagged
    )


def _forced_rows(rows: Sample, forced: AnyArray) -> Sample:
    return rows._replace(kind=0 * rows.kind, mask=forced)


def _learn_forced(rows: Sample, options: Options, like: object) -> MixtureLaw | None:
    if route(rows) is Route.TRACED:
        # A law of too few pairs is never used, but its NaNs would still reach gradients.
        is_void = rows.mask.sum() < MIN_JUMPS
        made_up = np.sin(np.arange(rows.pre.size + rows.post.size) ** 2).reshape(len(rows.pre), -1)
        pre, post = np.split(made_up.astype(rows.pre.dtype), [rows.pre.shape[1]], axis=1)
        filled = Sample(pre, post, rows.kind, np.ones(len(pre), bool), rows.group)
        law = learn_law(tree_where(is_void, filled, rows), options, like)
        return dataclasses.replace(
            law, statuses=jnp.where(is_void, jnp.int32(FitStatus.TOO_FEW), law.statuses)
        )
    why = f"only {np.sum(rows.mask)} jumps are forced, and a law of their own needs {MIN_JUMPS}"
    if rows.mask.sum() >= MIN_JUMPS:
        try:
            law = learn_law(rows, options, like)
        except TooFewError as error:
            why = f"among the forced jumps, {error}"
        else:
            if is_concrete(law.statuses) and np.any(law.statuses):
                warn(
                    "forced jumps land deterministically: they can be sampled, but have no density"
                )
            return law
    if rows.mask.any():
        warn(f"{why}; answers about forced jumps will be NaN")
    return None


def _warn_about_data(law: MixtureLaw) -> None:
    problems = problems_of(law)
    if name := next((name for name in ("repeated rows", "missed trend") if name in problems), None):
        warn(problems[name])
    if law.n_unmatched and not law.statuses.any():
        warn(f"{int(law.n_unmatched):,} pairs are left out, since {_UNMATCHED}")


def update_jump(
    jump: LearnedJump,
    kept: KeptPairs | None,
    n_jumps: AnyArray,
    rows: Sample,
    forced: Any,
    names: Names,
) -> tuple[LearnedJump, KeptPairs | None]:
    """Add pairs to so many: by learning anew if those were all kept, or else to their counts."""
    if jump.is_flagged != (forced is not None):
        made, do = ("with", "give them") if jump.is_flagged else ("without", "leave them out")
        raise ValueError(f"this fit was made {made} forced= flags, so {do} in an update too")
    is_known = route(kept, n_jumps, rows, forced) is Route.HOST
    if kept is None or not is_known or np.asarray(kept.rows.mask).sum() != int(n_jumps):
        return _add_to_counts(jump, rows, forced), kept
    old, old_forced, codes = jax.device_get(kept)
    rows = jax.tree.map(lambda a, b: np.concatenate([a[old.mask], b]), old, rows)
    forced = None if forced is None else np.append(old_forced[old.mask], forced)
    flags, n_given = [None if code < 0 else bool(code) for code in codes], rows.pre.shape[1]
    law, declared = jump.interior, Discrete(flags[:n_given], flags[n_given:])
    options = Options(names, law.kernel, declared, law.structure.has_kinds)
    return learn_jump(rows, forced, options, None), keep_pairs(rows, forced, declared)


def _add_to_counts(jump: LearnedJump, rows: Sample, forced: Any) -> LearnedJump:
    boundary = jump.on_boundary
    flags = np.zeros(len(rows.pre), bool) if forced is None else forced & rows.mask
    is_void = boundary is None or (
        is_concrete(boundary) and boundary.statuses.max() == FitStatus.TOO_FEW
    )
    if is_void and is_concrete(flags) and flags.any():
        raise ValueError(
            "this fit began with too few forced jumps for a law of their own, so it cannot take "
            "more; fit all the pairs anew, or mask the forced ones"
        )
    if not is_void:
        boundary = _updated(boundary, _forced_rows(rows, flags))  # type: ignore[arg-type]
    old, new = jump.observed_range, jnp.asarray(extremes(rows.post, rows.mask))
    observed_range = jnp.stack([jnp.minimum(old[0], new[0]), jnp.maximum(old[1], new[1])])
    interior = _updated(jump.interior, rows._replace(mask=rows.mask & ~flags))
    return LearnedJump(interior, boundary, jump.boundaries, observed_range, jump.is_flagged)


def _updated(law: MixtureLaw, rows: Sample) -> MixtureLaw:
    grown = learn_like(rows, law, law.kernel, True)
    if is_concrete(grown) and not law.statuses.any():
        if grown.n_unmatched > law.n_unmatched:
            unmatched = np.flatnonzero(rows.mask & ~assign_components(law.structure, rows).mask)
            raise ValueError(
                f"{len(unmatched):,} pairs cannot be added, the first at row {unmatched[0]} "
                f"(counting from 0), since {_UNMATCHED}; fit all the pairs anew, or mask those"
            )
        if (grown.statuses == FitStatus.OUT_OF_RANGE).any():
            raise ValueError(f"these pairs cannot be added: {REMEDIES['out of range']}")
        if (grown.support.smeared & ~law.support.smeared).any():
            warn(f"{REMEDIES['missed trend']}; or fit all the pairs anew")
    return grown
