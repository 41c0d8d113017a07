"""The reasons not to trust a learned law, each with its remedy."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.density.learned_jump import LearnedJump
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.mixture_fitting import MAX_MISSED_SHARE
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.stats.degeneracy import MIN_JUMPS, FitStatus

_MAX_MULTIPLICITY = 5  # of the typical row; a bootstrap resample has about 2
_MAX_OUTSIDE_SHARE = 0.05  # of the pairs, outside the standardization's range (heuristic)
_MAX_UNEXPLAINED_SHARE = 0.02  # of the residuals' variance, as in `Diagnostics` (heuristic)
_MAX_ATOM_SHARE = 0.02  # of the pairs, on values that recur but were not found as atoms (heuristic)

REMEDIES = {
    "not finite": "some pairs are NaN or infinite; leave them out with mask=",
    "too few": f"a law needs {MIN_JUMPS} pairs; gather more",
    "constant": "post never changes, so it has no density; leave that column out",
    "deterministic": "post is a function of pre, so it has no density; use that function",
    "structure": "the pairs have atoms or modes that the structure in use lacks; fit them outside "
    "jit and vmap, or give like= a fit that has them",
    "out of range": "many pairs lie outside the range of the bins; fit anew on all pairs",
    "repeated rows": "rows are repeated, the typical one over five times. The fit is no better "
    "than its distinct rows, and leans towards those that repeat most; drop the duplicates",
    "missed trend": "the trend of post breaks or turns more often than the fit can follow, so it "
    "gives NaN where its density is smeared; fit stretches of pre apart, or unwrap a column that "
    "wraps around",
    "changing shape": "the shape of the law changes along two columns at once, and the fit follows "
    "one, so its intervals are NaN; fit stretches of the other apart, or use estimate",
    "unsettled": "the tuning did not settle, or the law has detail finer than the bins, where its "
    "density is NaN; compare it with the pairs, or use estimate",
}


def flags_of(law: MixtureLaw) -> dict[str, Array]:
    """Tell, for each name in `REMEDIES`, whether one law has that problem."""
    flags = {
        name: (law.statuses == status).any()
        for name, status in zip(REMEDIES, list(FitStatus)[1:], strict=False)
    }
    flags["missed trend"] = law.support.smeared.any()
    for laws in (column.laws for column in law.columns if column):
        chosen, counts = laws.preprocessing, laws.statistics
        own = {
            "structure": chosen.on_atoms >= _MAX_ATOM_SHARE,
            "repeated rows": chosen.multiplicity > _MAX_MULTIPLICITY,
            "missed trend": chosen.diagnostics.missed >= MAX_MISSED_SHARE,
            "out of range": counts.n_outside / counts.n_pairs.clip(1) > _MAX_OUTSIDE_SHARE,
            "changing shape": chosen.diagnostics.unexplained >= _MAX_UNEXPLAINED_SHARE,
            "unsettled": ~laws.tuning.converged,
        }
        for name, flag in own.items():  # which mean nothing for a law that was not learned
            flags[name] = flags.get(name, False) | flag.any() & ~law.statuses.any()
    return flags


@compiled(fast_compile=True)
def is_converged(law: MixtureLaw) -> Array:
    """Tell whether a law, or each of a batch of them, has no problem."""
    if law.n_pairs.ndim:
        return jax.vmap(is_converged)(law)
    return ~jnp.stack(list(flags_of(law).values())).any()


def problems_of(law: MixtureLaw) -> dict[str, str]:
    """Return the problems of one known law, with their remedies."""
    return {name: REMEDIES[name] for name, flag in flags_of(jax.device_get(law)).items() if flag}


def unlearned_groups(jump: LearnedJump, has_forced: bool) -> dict[str, str]:
    """Return the groups of a known fit that have no law. They do not touch its other answers."""
    found, law, boundary = {}, jump.interior, jump.on_boundary
    if has_forced and (boundary is None or boundary.statuses.max() == FitStatus.TOO_FEW):
        found["few forced"] = "too few jumps were forced for a law, so it is NaN; gather more"
    for given in (column.predictors for column in law.columns if column):
        if len(given.keys) > given.n_strata and given.labels[0] < len(law.spread):
            found["rare mode"] = "answers are NaN in a mode too rare for a law; gather more"
    return found
