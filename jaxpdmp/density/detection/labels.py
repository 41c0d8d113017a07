"""Whole numbers that are labels, and no counts: each has a law of its own, not on a smooth curve.

They show in an analysis of variance of a fit's residuals, by level.
"""

import numpy as np

from jaxpdmp.density import mixture_fitting
from jaxpdmp.density.conditional import Column
from jaxpdmp.density.detection.options import Discrete, Names
from jaxpdmp.density.detection.stratification import MAX_STRATA
from jaxpdmp.density.detection.variable_selection import normal_scores
from jaxpdmp.density.mixture_fitting import Assignment
from jaxpdmp.density.structure import Structure
from jaxpdmp.jaxtools.chunks import subsample_rows
from jaxpdmp.stats import ties

_MIN_Z_SCORE = 6  # since the χ² law is only rough where levels have few rows
_MIN_EXPLAINED_SHARE = 0.03  # of the residuals' variance, beyond chance (heuristic)


def find_labels(
    structure: Structure,
    table: Assignment,
    columns: tuple[Column | None, ...],
    discrete: Discrete,
    names: Names,
) -> list[int]:
    """Return the columns of `pre` that were taken for numbers, and must be modes."""
    found = []
    for i, (is_mode, said) in enumerate(zip(structure.is_mode, discrete.pre, strict=True)):
        x = table.numbers[i]
        if is_mode or said is False or not (said or ties.is_whole(x)):
            continue
        n_levels = len(ties.distinct(x)[0])
        if (said or n_levels <= MAX_STRATA) and _levels_differ(x, table, columns):
            if n_levels > MAX_STRATA:
                raise ValueError(
                    f"each of the {n_levels:,} values of {names.pre[i]} seems to have a law of its "
                    f"own, and a fit takes at most {MAX_STRATA} such modes; fit some at a time"
                )
            found.append(i)
    return found


def _levels_differ(x: np.ndarray, table: Assignment, columns: tuple[Column | None, ...]) -> bool:
    for j, column in enumerate(columns):
        if column is None or np.any(column.laws.preprocessing.status):
            continue
        rows = subsample_rows(table.is_free[:, j])
        rows = rows[table.is_free[rows, j]]
        scores = normal_scores(mixture_fitting.probability_transforms(table, rows, j, column))
        level = np.unique(x[rows], return_inverse=True)[1]
        sizes = np.bincount(level)
        for response in scores, abs(scores):
            sums = np.bincount(level, (response - response.mean()) / (response.std() or 1))
            excess = np.sum(sums**2 / sizes) - len(sizes)
            if excess > max(
                _MIN_Z_SCORE * (2 * len(sizes)) ** 0.5, _MIN_EXPLAINED_SHARE * len(rows)
            ):
                return True
    return False
