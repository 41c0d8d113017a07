"""Fit the laws after random and forced jumps, update them, and warn where they fail."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import warn
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.density.detection.options import Discrete, Names, as_discrete, column_names
from jaxpdmp.density.detection.structure_learning import TooFewError, discover
from jaxpdmp.density.learned_jump import LearnedJump, LearnedLaw, extremes, find_boundaries
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.mixture_fitting import Rows, learn_like, learn_plainly
from jaxpdmp.density.problems import problems_of
from jaxpdmp.density.version_1_density import Version1Density
from jaxpdmp.jaxtools.chunks import CHUNK_ROWS, array_module, to_host
from jaxpdmp.jaxtools.compiling import compile_time_eval
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.degeneracy import MIN_JUMPS, FitStatus

# New pairs may lie outside a standardization's range: these few (heuristic).
_MAX_OUTSIDE_COUNT = 3
_MAX_OUTSIDE_SHARE = 0.01  # this share of them (heuristic),
_OUTSIDE_PER_SUBSAMPLE = 8  # and what its own subsample leads one to expect


class Options(NamedTuple):
    """How to learn a law. One that is `strict` must have some randomness, and densities for it."""

    names: Names
    kernel: Kernel
    discrete: Discrete
    has_kinds: bool = False
    strict: bool = True


def learn_law(rows: Rows, options: Options, like: object = None) -> MixtureLaw:
    """Learn a law with the structure of `like`, of the data if they are known, or the plain one."""
    if isinstance(like, MixtureLaw):
        law = learn_like(like, rows, options.kernel)
    elif is_concrete(rows):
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
    rows: Rows, forced: AnyArray | None, options: Options, like: LearnedJump | None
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


def _forced_rows(rows: Rows, forced: AnyArray) -> Rows:
    return rows._replace(kind=0 * rows.kind, mask=forced)


def _learn_forced(rows: Rows, options: Options, like: object) -> MixtureLaw | None:
    if not is_concrete(rows):
        # A law of too few pairs is never used, but its NaNs would still reach gradients.
        is_void = rows.mask.sum() < MIN_JUMPS
        made_up = np.sin(np.arange(rows.pre.size + rows.post.size) ** 2).reshape(len(rows.pre), -1)
        pre, post = np.split(made_up.astype(rows.pre.dtype), [rows.pre.shape[1]], axis=1)
        filled = Rows(pre, post, rows.kind, np.ones(len(pre), bool))
        law = learn_law(
            jax.tree.map(lambda a, b: jnp.where(is_void, a, b), filled, rows), options, like
        )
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
        warn(f"{why}; the law after a random jump will serve at the boundary too")
    return None


def _warn_about_data(law: MixtureLaw) -> None:
    problems = problems_of(law)
    if name := next((name for name in ("repeated rows", "missed trend") if name in problems), None):
        warn(problems[name])
    _warn_about_unmatched(int(law.n_unmatched), int(law.n_pairs))


def _warn_about_unmatched(n_unmatched: int, n_pairs: int) -> None:
    if n_unmatched:
        warn(
            f"{n_unmatched:,} of the {n_pairs:,} pairs are left out, since their kind, mode or "
            "combination of exact rules is new to the fit; fit anew"
        )


def update_jump(jump: LearnedJump, rows: Rows, forced: ArrayLike | None) -> LearnedJump:
    """Add flagged pairs. Those of a jump that knows no forced ones must have no flags."""
    boundary = jump.on_boundary
    if jump.is_flagged != (forced is not None):
        made, do = ("with", "give them") if jump.is_flagged else ("without", "leave them out")
        raise ValueError(f"this fit was made {made} forced= flags, so {do} in an update too")
    flags = np.zeros(len(rows.pre), bool) if forced is None else forced & rows.mask
    is_void = boundary is None or (
        is_concrete(boundary) and boundary.statuses.max() == FitStatus.TOO_FEW
    )
    if is_void and is_concrete(flags) and flags.any():
        warn("this fit began with too few forced jumps to learn any from new ones; fit anew")
    boundary = None if is_void else _updated(boundary, _forced_rows(rows, flags), False)  # type: ignore[arg-type]
    old, new = jump.observed_range, jnp.asarray(extremes(rows.post, rows.mask))
    observed_range = jnp.stack([jnp.minimum(old[0], new[0]), jnp.maximum(old[1], new[1])])
    interior = _updated(jump.interior, rows._replace(mask=rows.mask & ~flags), True)
    return LearnedJump(interior, boundary, jump.boundaries, observed_range, jump.is_flagged)


def _updated(law: LearnedLaw, rows: Rows, strict: bool) -> MixtureLaw:
    if isinstance(law, Version1Density):
        pre, post, mask = to_host(*law.pairs())
        kept = Rows(pre, post, np.zeros(len(mask), np.int32), mask)
        joined = Rows(*map(array_module(kept, rows).concatenate, zip(kept, rows, strict=True)))
        names = Names(*(column_names(name, pre.shape[1:]) for name in ("pre", "post")))
        return learn_law(
            joined, Options(names, law.kernel, as_discrete(None, *pre.shape[1:] * 2), strict=strict)
        )
    grown = learn_like(law, rows, law.kernel, go_on=True)
    if is_concrete(grown) and not law.statuses.any():
        _warn_about_unmatched(int(grown.n_unmatched) - int(law.n_unmatched), int(rows.mask.sum()))
        _warn_about_outside(law, grown)
    return grown


def _warn_about_outside(law: MixtureLaw, grown: MixtureLaw) -> None:
    for old, new in zip(filter(None, law.columns), filter(None, grown.columns), strict=True):
        before, after = (jax.device_get(column.laws.statistics) for column in (old, new))
        added = (after.n_pairs - before.n_pairs).sum()
        n_new_outside = (after.n_outside - before.n_outside).sum()
        usual = _OUTSIDE_PER_SUBSAMPLE / np.minimum(before.n_pairs, CHUNK_ROWS)
        usual += np.minimum(2 * before.n_outside / before.n_pairs, 0.03)
        if n_new_outside > _MAX_OUTSIDE_COUNT + np.sum(
            (after.n_pairs - before.n_pairs) * (_MAX_OUTSIDE_SHARE + usual)
        ):
            return warn(
                f"{n_new_outside:,} of the {added:,} new pairs lie outside the range of the first "
                "ones, where the fit only extrapolates; fit anew, on pairs from the whole range"
            )
