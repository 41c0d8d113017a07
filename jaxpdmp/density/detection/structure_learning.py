"""Fit a mixture to known pairs, learning its structure and its covariates on the way."""

from typing import Any

import jax
import numpy as np

from jaxpdmp.base.checks import warn
from jaxpdmp.density import mixture_fitting
from jaxpdmp.density.conditional import Column
from jaxpdmp.density.detection import singular_laws, stratification, variable_selection
from jaxpdmp.density.detection.components import find_structure, with_modes
from jaxpdmp.density.detection.labels import find_labels
from jaxpdmp.density.detection.options import Discrete, Names
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.mixture_fitting import Assignment, Sample
from jaxpdmp.density.mixture_weights import learn_weights
from jaxpdmp.density.structure import Structure
from jaxpdmp.jaxtools.chunks import subsample_rows
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.degeneracy import MAX_DIM, MIN_JUMPS

# Of fitting a column and testing whether those left out matter after all (heuristic).
_MAX_ROUNDS = 3
# Of a column's rows, which may lack a stratum without a warning (heuristic).
_MAX_BORROWING_SHARE = 0.02
_MIN_LEVEL = 0.025  # of a borrowed law, beyond which a jump is unlike it


class TooFewError(ValueError):
    """A column is free in too few jumps to learn its law from."""


def discover(
    rows: Sample, has_kinds: bool, discrete: Discrete, names: Names, kernel: Kernel, strict: bool
) -> MixtureLaw:
    """Learn the law of the rows in the mask. If `strict`, refuse one that lacks a density."""
    numbers = np.flatnonzero(rows.mask)
    rows = rows if rows.mask.all() else jax.tree.map(lambda a: a[numbers], rows)
    structure = find_structure(
        rows.pre, rows.post, rows.kind if has_kinds else None, discrete, names
    )
    table, columns = _learn_columns(structure, rows, numbers, names, kernel, strict)
    if labels := find_labels(structure, table, columns, discrete, names):
        structure = with_modes(structure, rows.pre, labels)
        table, columns = _learn_columns(structure, rows, numbers, names, kernel, strict)
    mixture_weights = None
    if len(structure.components) > 1:
        given = stratification.predictors_of_weights(
            structure, rows.pre, table.component, _subsample(table.mask)
        )
        choices = rows.pre, table.labels, table.component, table.mask
        mixture_weights = learn_weights(given, len(structure.components), *choices)
    return mixture_fitting.assemble(structure, mixture_weights, columns, rows, table, kernel)


def _learn_columns(
    structure: Structure,
    rows: Sample,
    numbers: np.ndarray,
    names: Names,
    kernel: Kernel,
    strict: bool,
) -> tuple[Assignment, tuple[Column | None, ...]]:
    table = mixture_fitting.assign_components(structure, rows)
    _check_sizes(structure, table, names, numbers)
    if strict:
        _check_relations(structure, table, rows, names)

    def learn(j: int) -> Column:
        column = _learn_column(structure, table, rows, j, kernel, names)
        for own in np.flatnonzero(column.laws.preprocessing.status) if strict else ():
            x, stratum = table.given(column.predictors)
            at = _subsample(table.is_free[:, j] & (stratum == own))
            raise singular_laws.without_noise(names.post[j], x[at], rows.post[at, j])
        return column

    return table, mixture_fitting.learn_columns(structure, table, learn)


def _subsample(mask: np.ndarray) -> np.ndarray:
    rows = subsample_rows(mask)
    return rows[mask[rows]]


def _check_sizes(
    structure: Structure, table: Assignment, names: Names, numbers: np.ndarray
) -> None:
    if len(continuous := np.compress(structure.is_continuous.any(axis=0), names.post)) > MAX_DIM:
        raise ValueError(
            f"a density is learned in at most {MAX_DIM} dimensions, and {len(continuous)} columns "
            f"are continuous ({', '.join(continuous)}); fit some of them given the others"
        )
    for name, is_free in zip(names.post, table.is_free.T, strict=True):
        if 0 < is_free.sum() < MIN_JUMPS:
            raise TooFewError(
                f"{name} lands on atoms (tied values or exact rules) in all but {is_free.sum()} "
                f"jumps, the first at row {numbers[is_free.argmax()]} (counting from 0). They are "
                f"too few to learn from, where {MIN_JUMPS} are needed; mask them, or gather more"
            )


def _check_relations(structure: Structure, table: Assignment, rows: Sample, names: Names) -> None:
    if len(structure.components) == 1 and not structure.is_free.any():
        j = structure.is_discrete.index(False) if False in structure.is_discrete else 0
        at = _subsample(table.mask)
        raise singular_laws.without_noise(names.post[j], rows.pre[at], rows.post[at, j])
    for j in np.flatnonzero(structure.is_continuous.any(axis=0)).tolist():
        at = _subsample(table.is_free[:, j])
        if earlier := np.flatnonzero(structure.is_continuous[:, :j].any(axis=0)).tolist():
            singular_laws.refuse_conserved(names, j, earlier, rows.pre[at], rows.post[at])
        singular_laws.refuse_curves(names.post[j], rows.pre[at], rows.post[at, j])


def _learn_column(
    structure: Structure, table: Assignment, rows: Sample, j: int, kernel: Kernel, names: Names
) -> Column:
    """Fit a column to what seems to matter, and again if its residuals show that more does."""
    is_free, y = table.is_free[:, j], rows.post[:, j]
    offered, at = stratification.candidates(structure, j, is_free.sum()), _subsample(is_free)
    chosen, terms = offered.all, {}
    if len(chosen) > 1:
        terms = stratification.terms_of(offered, table.numbers, table.labels, at)
        # A mode that is offered as a number splits the pairs only if its residuals call for that.
        first = {i: own for i, own in terms.items() if -1 - i not in offered.thin_modes}
        chosen = variable_selection.select_variables(
            variable_selection.shape_of(y[at]), first, shrunk=offered.shrunk
        )
    for turn in range(_MAX_ROUNDS):
        given, n_borrowing = stratification.make_predictors(chosen, offered, table.labels, is_free)
        stratum = given.stratum(table.labels)[is_free]
        sides: Any = stratification.find_sides(
            structure, j, rows.pre[is_free], y[is_free], stratum, given.n_strata
        )
        is_counted = structure.is_discrete[j]
        bounds = bool(is_counted or (sides > 0).any()), bool((sides < 0).any())
        column = Column(
            given, mixture_fitting.column_laws(table, j, given, kernel), sides, *bounds, is_counted
        )
        chosen = sorted({*chosen, *given.numbers} & set(offered.all))
        if (
            len(chosen) == len(offered.all)
            or turn == _MAX_ROUNDS - 1
            or np.any(column.laws.preprocessing.status)
        ):
            break
        levels = mixture_fitting.probability_transforms(table, at, j, column)
        wider = variable_selection.select_variables(
            variable_selection.shape_of(variable_selection.normal_scores(levels)), terms, chosen
        )
        if len(wider) == len(chosen):
            break
        chosen = wider
    if n_borrowing:
        _check_borrowers(structure, table, j, column, names.post[j])
    if n_borrowing > _MAX_BORROWING_SHARE * is_free.sum():
        warn(
            f"the law of {names.post[j]} differs between modes or sorts of jump, but {n_borrowing} "
            f"jumps are of sorts too rare to have their own, which takes {MIN_JUMPS}; the fit "
            "gives NaN at states where those are common"
        )
    return column


def _check_borrowers(
    structure: Structure, table: Assignment, j: int, column: Column, name: str
) -> None:
    """Refuse a sort of jump that is too rare for its own law, and unlike the one it borrows.

    A rare mode of `pre` is no reason to refuse, since the law is unknown there alone.
    """
    given = column.predictors
    labels = np.column_stack([table.labels[i] for i in given.labels])
    is_mode = np.array(given.labels) < len(structure.is_mode)
    own, rare = np.split(given.keys, [given.n_strata])
    for key in rare[(rare[:, None] == own[None])[..., is_mode].all(axis=2).any(axis=1)]:
        at = np.flatnonzero(table.is_free[:, j] & (labels == key[None]).all(axis=1))
        levels = mixture_fitting.probability_transforms(table, at, j, column)
        if np.mean(np.minimum(levels, 1 - levels) < _MIN_LEVEL) > 0.5 + 1 / len(at):
            raise TooFewError(
                f"{len(at)} jumps are of a kind or sort that lands unlike any other in {name}, and "
                f"is too rare to have a law of its own, which takes {MIN_JUMPS} and a place among "
                f"the {given.n_strata} commonest; mask them, or gather more"
            )
