"""Turn the selected variables into a part's predictors: covariates, strata and bounds."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpdmp.density.detection import variable_selection
from jaxpdmp.density.structure import FREE, Predictors, Structure, unstratified
from jaxpdmp.stats.degeneracy import MIN_JUMPS

MAX_STRATA = 64  # each is a whole fit, and every query evaluates them all
_MAX_LABEL_OUTCOMES = 4  # up to which a discrete column of `post` stratifies the others (heuristic)
# The commonest, whose weights are tested against each covariate (heuristic).
_MAX_TESTED_COMPONENTS = 8
_MIN_STRATUM_ROWS = 200  # on average, for a mode's levels to be fitted apart at once (heuristic)
_MIN_BOUND_ROWS = 100  # of one stratum: with none past a rule, under 3% of its law is


class Candidates(NamedTuple):
    """The numbers and the labels, as `Predictors` counts them, that a part may depend on."""

    numbers: list[int]
    labels: list[int]
    shrunk: list[int]  # the numbers that cost little if they do not matter
    thin_modes: list[int]  # labels that are offered as numbers too, having few rows a level

    @property
    def all(self) -> list[int]:
        """Both, with label i as −1 − i."""
        return self.numbers + [-1 - label for label in self.labels]


def candidates(structure: Structure, column: int | None = None, n_rows: int = 0) -> Candidates:
    """Return what a column of `post` may depend on; or, with none, what the mixture weights may."""
    is_mode, is_free = np.array(structure.is_mode), structure.is_free
    (n_given,), dim = is_mode.shape, is_free.shape[1]
    numbers, labels = np.flatnonzero(~is_mode).tolist(), np.flatnonzero(is_mode).tolist()
    if column is None:
        return Candidates(numbers, labels, [], [])
    thin = [
        i for i in labels if n_rows < _MIN_STRATUM_ROWS * np.isfinite(structure.levels[i]).sum()
    ]
    numbers += thin
    components = np.array(structure.components)[is_free[:, column]]
    n_outcomes = [len(np.unique(outcomes)) for outcomes in components.T]
    labels += [n_given] * (n_outcomes[0] > 1)
    for j in range(dim):
        is_count = (
            structure.is_discrete[j] and n_outcomes[1 + j] > _MAX_LABEL_OUTCOMES and j < column
        )
        labels += [n_given + 1 + j] * (n_outcomes[1 + j] > 1 and not is_count)
        was_free = j < column and bool((components[:, 1 + j] == FREE).any())
        numbers += [n_given + dim + j] * was_free + [n_given + j] * (was_free or is_count)
    return Candidates(numbers, labels, [i for i in numbers if not 0 <= i - n_given < dim], thin)


def terms_of(
    offered: Candidates, numbers: list[Any], labels: list[Any], rows: np.ndarray
) -> dict[int, np.ndarray]:
    """Return each candidate's terms, in some rows."""
    terms = {i: variable_selection.of_number(numbers[i][rows]) for i in offered.numbers}
    return terms | {-1 - i: variable_selection.of_label(labels[i][rows]) for i in offered.labels}


def predictors_of_weights(
    structure: Structure, pre: np.ndarray, component: np.ndarray, rows: np.ndarray
) -> Predictors:
    """Choose what the weight of each component depends on, from some rows."""
    offered, modes = candidates(structure), structure.modes(pre)
    chosen = offered.all
    if len(chosen) > 1:
        taken = variable_selection.of_label(component[rows])[:, :_MAX_TESTED_COMPONENTS]
        chosen = variable_selection.select_variables(
            lambda _: taken, terms_of(offered, list(pre.T), modes, rows)
        )
    return make_predictors(chosen, offered, modes, np.ones(len(pre), bool), 1)[0]


def make_predictors(
    chosen: Iterable[int],
    offered: Candidates,
    labels: list[Any],
    mask: np.ndarray,
    fewest: int = MIN_JUMPS,
) -> tuple[Predictors, int]:
    """Return the inputs for the chosen candidates, and how many rows borrow another's stratum.

    A combination of labels has a stratum of its own if it has the `fewest` rows.
    """
    used = sorted(-1 - i for i in chosen if i < 0)
    numbers = sorted(i for i in chosen if i >= 0 and not (i in used and i in offered.thin_modes))
    numbers = numbers or offered.numbers[:1] or [0]
    if not used:
        return unstratified(numbers), 0
    combinations = np.column_stack([labels[i][mask] for i in used]).astype(np.int32)
    keys, counts = np.unique(combinations, axis=0, return_counts=True)
    keys, counts = keys[np.argsort(-counts, kind="stable")], -np.sort(-counts)
    n_strata = int(np.clip(np.sum(counts >= fewest), 1, MAX_STRATA))
    strata: Any = (keys[:, None] == keys[None, :n_strata]).sum(axis=2).argmax(axis=1)
    predictors = Predictors(keys, strata.astype(np.int32), tuple(numbers), tuple(used), n_strata)  # type: ignore[arg-type]
    return predictors, int(counts[n_strata:].sum())


def find_sides(
    structure: Structure,
    column: int,
    pre: np.ndarray,
    y: np.ndarray,
    stratum: np.ndarray,
    n_strata: int,
) -> np.ndarray:
    """Return, by stratum and rule, the side of the rule on which all free values lie, or zero."""
    rules = structure.rules.pick(column)
    sides = np.zeros((n_strata, len(rules.offsets)), np.int32)
    for number in (
        np.flatnonzero(np.isfinite(rules.offsets)) if not structure.is_discrete[column] else ()
    ):
        signs = np.sign(y - rules.pick(number).at(pre))
        for own in range(n_strata):
            seen = signs[stratum == own] if np.sum(stratum == own) >= _MIN_BOUND_ROWS else signs
            sides[own, number] = seen[0] * (seen == seen[0]).all()
    return sides
