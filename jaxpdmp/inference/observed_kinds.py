"""The kinds of observed jumps: as the data give them, or as their landings tell."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.inference.certain_laws import is_certain, leads_to, possible_kinds
from jaxpdmp.io.pairs import Pairs
from jaxpdmp.jaxtools.derivatives import detached
from jaxpdmp.simulation.model.kinds import FORCED
from jaxpdmp.simulation.model.pdmp import PDMP


def check_kinds(kind: ArrayLike, is_jump: ArrayLike, n_kinds: int, remedy: str) -> None:
    """Refuse a known kind that is none of a model's."""
    if not is_concrete(kind, is_jump):
        return
    kind = np.asarray(kind)
    for index in np.argwhere(np.asarray(is_jump) & ~np.isin(kind, range(FORCED, n_kinds))):
        known = "its one kind is 0" if n_kinds == 1 else f"its kinds are 0 to {n_kinds - 1}"
        raise ValueError(
            f"kind is {kind[tuple(index)]} at row {index[-1]} (counting from 0), which is unknown "
            f"to the model: {known}, and -1 is a forced jump. {remedy}"
        )


def kinds_of_pairs(
    model: PDMP, pairs: Pairs, pre: Array, post: Array
) -> tuple[np.ndarray | None, Array | None]:
    """Return each jump's kind; or else, if the landings tell something, those that it may be of."""
    certain = tuple(is_certain(model, law, jnp.asarray(pre[0])) for law in model.jump)
    kind = pairs.kind if pairs._is_kind_order_given else None
    if pairs.kind is not None and kind is None and not all(certain):
        raise ValueError(
            f"the pairs' kinds are words, {', '.join(pairs.kind_names)}; to say which law each is, "
            "give read_pairs kinds=, a list of them in the order of the model's jump"
        )
    is_random = np.ones(len(pairs), bool) if pairs.forced is None else ~pairs.forced
    if kind is not None:
        remedy = "If the file counts otherwise, give read_pairs its labels, as in kinds=[1, 2]"
        check_kinds(kind, is_random, len(certain), remedy)
        is_random &= kind != FORCED
    if not any(certain):
        return kind, None
    matches = leads_to(detached(model), pre, post, certain)
    if kind is None:
        return None, possible_kinds(matches, certain, is_random)
    if is_concrete(matches):
        _refuse_contradictions(
            pairs, kind, np.asarray(matches), is_random & np.array(certain)[kind]
        )
    return kind, None


def _refuse_contradictions(
    pairs: Pairs, kind: np.ndarray, matches: np.ndarray, is_checked: np.ndarray
) -> None:
    is_other = is_checked & matches.any(axis=1) & ~matches[np.arange(len(kind)), kind]
    if is_other.any():
        row = int(is_other.argmax())
        raise ValueError(
            f"{is_other.sum()} jumps land where the law of another kind leads: the first, in "
            f"{pairs.origin(row)}, is of kind {kind[row]} and lands as kind "
            f"{matches[row].argmax()} does. Check the order of the model's jump against the kinds"
        )
