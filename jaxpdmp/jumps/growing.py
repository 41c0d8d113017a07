"""Learn a jump's two laws from flagged pairs, add more pairs to them, and warn of what is amiss."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxpdmp.base.checks import Jumps, warn
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jumps.kept_pairs import KeptPairs
from jaxpdmp.jumps.law import MOST_MISSED, MOST_REPEATS, SAMPLE, TabulatedLaw
from jaxpdmp.jumps.learned_jump import LearnedJump, LearnedLaw, extremes, find_walls
from jaxpdmp.jumps.learning import extend, learn
from jaxpdmp.kernels import Kernel
from jaxpdmp.tuning.diagnosis import MIN_JUMPS, Flaw

# New pairs have left the frame if more lie outside it than these few, and this share, besides
# what the frame's own sample and the earlier pairs lead one to expect.
_FEW_STRAYS, _STRAY_SHARE, _STRAYS_A_SAMPLE = 3, 0.01, 8


def learn_jump(jumps: Jumps, with_forced: bool, kernel: Kernel) -> LearnedJump:
    """Learn the law after a random jump and, if `with_forced`, that after a forced one."""
    pre, post, forced, mask = jumps
    interior, boundary = learn(pre, post, mask & ~forced, kernel), None
    if is_concrete(interior) and not interior.flaws.any():
        _warn_about_data(interior)
    if with_forced:
        boundary = learn(pre, post, forced, kernel)
        _warn_about_forced(boundary, forced)
        # A law of too few pairs is never used, but its NaNs would still reach gradients.
        is_void, flaws = boundary.flaws.max() == Flaw.TOO_FEW, boundary.flaws
        boundary = jax.tree.map(lambda a, b: jnp.where(is_void, a, b), interior, boundary)
        boundary = dataclasses.replace(boundary, setting=boundary.setting._replace(flaws=flaws))
    outline = find_walls(pre, forced, mask), extremes(post, mask)
    return LearnedJump(interior, boundary, *map(jnp.asarray, outline))


def _warn_about_data(law: TabulatedLaw) -> None:
    if law.setting.repeats > MOST_REPEATS:
        warn(
            f"rows are repeated: the typical one occurs {law.setting.repeats:.0f} times. The fit "
            "allows for that, but is no better than its distinct rows, and leans towards those "
            "that repeat most; drop the duplicates"
        )
    elif np.max(law.setting.findings.missed) > MOST_MISSED:
        warn(
            "the trend of post breaks or turns more often than the fit can follow, so the density "
            "is smeared there; fit stretches of pre apart, or unwrap a column that wraps around"
        )


def _warn_about_forced(boundary: TabulatedLaw, forced: np.ndarray) -> None:
    if not is_concrete(boundary.flaws) or not np.any(boundary.flaws) or not np.any(forced):
        return
    if np.max(boundary.flaws) == Flaw.TOO_FEW:
        warn(
            f"only {np.sum(forced)} jumps are forced, and a law of their own needs {MIN_JUMPS}; "
            "the law after a random jump will serve at the boundary too"
        )
    else:
        warn("forced jumps land deterministically: they can be sampled, but have no density")


def update_jump(jump: LearnedJump, jumps: Jumps, with_forced: bool) -> LearnedJump:
    """Add flagged pairs. Those of a jump that knows no forced ones must have no flags."""
    pre, post, forced, mask = jumps
    boundary = jump.on_boundary
    if with_forced != (boundary is not None):
        made, do = ("without", "leave them out") if with_forced else ("with", "give them")
        raise ValueError(f"this fit was made {made} forced= flags, so {do} in an update too")
    if boundary is not None:
        if is_concrete(boundary, forced) and forced.any() and boundary.flaws.max() == Flaw.TOO_FEW:
            warn("this fit began with too few forced jumps to learn any from new ones; fit anew")
        boundary = _updated(boundary, pre, post, forced)
    old, new = jump.landed, jnp.asarray(extremes(post, mask))
    landed = jnp.stack([jnp.minimum(old[0], new[0]), jnp.maximum(old[1], new[1])])
    return LearnedJump(
        _updated(jump.interior, pre, post, mask & ~forced), boundary, jump.walls, landed
    )


def _updated(law: LearnedLaw, pre: np.ndarray, post: np.ndarray, mask: np.ndarray) -> TabulatedLaw:
    if isinstance(law, KeptPairs):
        xp = np if is_concrete(kept := law.pairs(), pre, post, mask) else jnp
        joined = (xp.concatenate(parts) for parts in zip(kept, (pre, post, mask), strict=True))
        return learn(*joined, law.kernel)  # type: ignore[call-arg]
    grown = extend(law.setting, law.tally, pre, post, mask, law.kernel)
    if is_concrete(grown) and not law.flaws.any():
        before, strays_before = int(law.tally.n_pairs), int(law.tally.n_strays)
        added, strays = int(grown.tally.n_pairs) - before, int(grown.tally.n_strays) - strays_before
        usual = _STRAYS_A_SAMPLE / min(before, SAMPLE) + min(2 * strays_before / before, 0.03)
        if strays > _FEW_STRAYS + added * (_STRAY_SHARE + usual):
            warn(
                f"{strays:,} of the {added:,} new pairs lie outside the frame that the first ones "
                "set, where the fit only extrapolates; fit anew, on pairs from the whole range"
            )
    return grown
