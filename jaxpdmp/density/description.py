"""What a law is made of, in plain words."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxpdmp.density.conditional import Column
from jaxpdmp.density.detection.options import Names
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.problems import problems_of
from jaxpdmp.density.structure import FREE, AffineRules, Predictors

_MAX_LISTED_COMPONENTS = 12  # so that a fit prints within a screen


def describe(law: MixtureLaw, names: Names) -> Iterator[str]:
    """Yield a line for each thing that was found."""
    law = jax.device_get(law)
    structure = law.structure
    for name, levels, is_mode in zip(names.pre, structure.levels, structure.is_mode, strict=True):
        if is_mode:
            values = _listed([f"{level:g}" for level in levels if level < np.inf])
            yield f"{name} is a mode, with the values {values}."
    for name, is_discrete, ends in zip(
        names.post, structure.is_discrete, structure.ranges.T, strict=True
    ):
        if is_discrete and ends[0] < ends[1]:
            yield f"{name} is discrete, from {ends[0]:g} to {ends[1]:g}."
    yield from _components(law, names)
    for j, column in enumerate(law.columns):
        if column is not None:
            yield _column(law, j, column, names)
    if law.n_unmatched:
        yield f"{law.n_unmatched:,} pairs fitted none of these sorts, and were left out."


def describe_problems(law: MixtureLaw) -> list[str]:
    """Return a line for each reason not to trust a law."""
    return [f"It did not converge ({name}): {why}." for name, why in problems_of(law).items()]


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _formula(rule: AffineRules, names: Names) -> str:
    terms = [(slope, name) for slope, name in zip(rule.slopes, names.pre, strict=True) if slope]
    words = [{1: name, -1: f"-{name}"}.get(slope, f"{slope:g} × {name}") for slope, name in terms]
    words += [f"{rule.offsets:g}"] * int(rule.offsets != 0 or not terms)
    return " + ".join(words).replace("+ -", "- ")


def _outcome(law: MixtureLaw, j: int, number: int, names: Names) -> str:
    if number == FREE:
        return f"{names.post[j]} is random"
    formula = _formula(law.structure.rules.pick(j, number), names)
    is_same = formula == names.post[j].replace("post", "pre", 1)
    return f"{names.post[j]} is unchanged" if is_same else f"{names.post[j]} = {formula}"


def _components(law: MixtureLaw, names: Names) -> Iterator[str]:
    structure = law.structure
    is_varied = np.ptp(structure.outcomes, axis=0) > 0
    for j in np.flatnonzero(~is_varied & ~structure.is_free[0]).tolist():
        yield f"In every jump, {_outcome(law, j, structure.outcomes[0, j], names)}."
    if law.mixture_weights is None:
        if structure.is_continuous.all():
            yield "No atoms, exact rules or discrete columns were found in the landings."
        return
    shares = law.mixture_weights.counts.sum(axis=0) / law.mixture_weights.counts.sum()
    predictors = _inputs(law.mixture_weights.predictors, names)
    yield f"The jumps are of {len(shares)} kinds, with probabilities learned given {predictors}:"
    for share, (kind, *outcomes) in list(zip(shares, structure.components, strict=True))[
        :_MAX_LISTED_COMPONENTS
    ]:
        parts = [_outcome(law, j, outcomes[j], names) for j in np.flatnonzero(is_varied).tolist()]
        yield f"  {share:6.1%}  " + ", ".join([f"kind {kind}"] * structure.has_kinds + parts)
    if len(shares) > _MAX_LISTED_COMPONENTS:
        yield f"  {shares[_MAX_LISTED_COMPONENTS:].sum():6.1%}  the rarer sorts"


def _inputs(predictors: Predictors, names: Names) -> str:
    numbers = [*names.pre, *names.post, *names.post]
    labels = [*names.pre, "the kind", *["the sort of jump"] * len(names.post)]
    used = [numbers[i] for i in predictors.numbers] + [labels[i] for i in predictors.labels]
    return _listed(list(dict.fromkeys(used)))


def _column(law: MixtureLaw, j: int, column: Column, names: Names) -> str:
    preprocessing: Any = column.laws.preprocessing
    if preprocessing.status.all():
        return (
            f"{names.post[j]} is a function of {_inputs(column.predictors, names)}, with no noise."
        )
    where = "" if law.structure.is_free[:, j].all() else "Where it is random, "
    words = f"{where}{names.post[j]} is learned given {_inputs(column.predictors, names)}"
    for side, word in (1, "below"), (-1, "above"):
        for number in np.flatnonzero((column.sides == side).all(axis=0)):
            words += f"; it is never {word} {_formula(law.structure.rules.pick(j, number), names)}"
    is_rounded = (
        (preprocessing.step[0] > 0)
        & (preprocessing.multiplicity[0] < 1.2)
        & ~preprocessing.status.any()
    )
    if is_rounded and not column.is_counted:
        words += (
            f"; its values are taken as measurements, rounded to about {preprocessing.step[0]:.2g}"
        )
    if column.is_counted:
        words += "; its values are taken as counts, and discrete=False would make them measurements"
    elif is_rounded and preprocessing.step[0] == 1:
        words += ", and discrete=True would make them counts"
    return words + "."
