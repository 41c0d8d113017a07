"""Stepwise variable selection by score tests, so that columns which do not matter cost nothing.

A column is tested by what it adds to a flexible least-squares fit on those chosen so far: N times
the sum of its squared partial correlations with the response is χ² if it adds nothing.
"""

import itertools
import statistics
from collections.abc import Callable, Iterable

import numpy as np

_MAX_COSINES = 10  # of a column
_ROWS_PER_COSINE = 25  # so that the χ² approximation holds (heuristic)
_MIN_Z_SCORE = 3.1  # for a column to be taken: chance passes it one time in a thousand
_MIN_PAIR_Z_SCORE = 4  # one time in 30,000, since there are some thirty pairs
_MAX_IGNORED_NATS = 0.007  # a pair, that a column left out could bring, with that confidence
_MAX_SELECTED = 8  # as many as a fit takes columns
# So many terms of the response and of a column are tested at once; the fewer, the more keenly.
_TESTS = (1, 1), (2, 3), (None, None)

Response = Callable[[np.ndarray], np.ndarray]  # of the orthonormal terms chosen so far

_PLACES = np.linspace(1e-5, 1 - 1e-5, 4097)
_SCORES = np.vectorize(statistics.NormalDist().inv_cdf)(_PLACES)


def normal_scores(levels: np.ndarray) -> np.ndarray:
    """Return about the standard normal quantiles."""
    return np.interp(levels, _PLACES, _SCORES)


def mid_ranks(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the share of the weight that lies below each value, and half of that on it."""
    level = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(level, weights)
    return ((np.cumsum(totals) - totals / 2) / totals.sum())[level]


def _winsorized(values: np.ndarray) -> np.ndarray:
    """Standardise values, in logarithms if they span decades, and draw their outliers in."""
    values = values.astype(float)
    low, high = np.quantile(np.abs(values), [0.02, 0.98])
    if (
        (values.min() > 0 or values.max() < 0)
        and high > 30 * low
        and high > 5 * abs(np.median(values))
    ):
        values = np.log(np.abs(values))
    low, centre, high = np.quantile(values, [0.05, 0.5, 0.95])
    return np.clip((values - centre) / ((high - low) or np.ptp(values) or 1), -2, 2)


def of_number(values: np.ndarray) -> np.ndarray:
    """Return the terms of a column of numbers: a line, and then a cosine basis."""
    count = int(np.clip(len(values) // _ROWS_PER_COSINE, 1, _MAX_COSINES))
    cosines = np.cos(np.pi * np.outer(mid_ranks(values), np.roll(np.arange(1, count + 1), -1)))
    return np.column_stack([_winsorized(values), cosines])


def of_label(labels: np.ndarray) -> np.ndarray:
    """Return the terms of a column of labels, the commonest first."""
    levels, counts = np.unique(labels, return_counts=True)
    return (labels[:, None] == levels[np.argsort(-counts)][None]).astype(float)


def shape_of(values: np.ndarray) -> Response:
    """Return the response that tells how the values' position, spread and shape change."""
    tamed = _winsorized(values)

    def response(chosen: np.ndarray) -> np.ndarray:
        levels = mid_ranks(_project_out(tamed[:, None], chosen)[:, 0].round(12))
        scores = normal_scores(levels)
        cosines = np.cos(np.pi * np.outer(levels, [3, 4]))
        return np.column_stack([scores, np.abs(scores), cosines])

    return response


def _project_out(terms: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return terms - basis @ (basis.T @ terms)


def _orthonormal_part(terms: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return what some terms add to an orthonormal basis, orthonormal and in their order."""
    sizes, left = np.sum(terms**2, axis=0), _project_out(terms, basis)
    gram, mix = left.T @ left, np.zeros((0, terms.shape[1]))
    for unit, size in zip(np.eye(terms.shape[1]), sizes, strict=True):
        unit = unit - mix.T @ (mix @ (gram @ unit))
        if (square := unit @ gram @ unit) > 1e-7 * size:
            mix = np.vstack([mix, unit / square**0.5])
    return left @ mix.T


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = (terms[:, :2] - terms[:, :2].mean(axis=0) for terms in (first, second))
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _evidence(response: np.ndarray, added: np.ndarray, n_free: int) -> tuple[float, float]:
    """Return the highest z-score among the tests, and the most that is explained beyond chance."""
    overlap, best = response.T @ added, (-np.inf, -np.inf)
    for rows, columns in _TESTS:
        if count := (part := overlap[:rows, :columns]).size:
            chi_square, variance = n_free * np.sum(part**2), 2 / (9 * count)
            # This is Wilson and Hilferty's normal approximation.
            score = ((chi_square / count) ** (1 / 3) - 1 + variance) / variance**0.5
            best = max(best[0], score), max(best[1], chi_square - 2 * count)
    return best


def select_variables(
    response: Response,
    terms: dict[int, np.ndarray],
    kept: Iterable[int] = (),
    shrunk: Iterable[int] = (),
) -> list[int]:
    """Return the columns that matter: those to be `kept`, and others among those with `terms`.

    One whose terms will be `shrunk` is left out only if the rows show that it matters little.
    """
    length = len(next(iter(terms.values())))

    def with_products(column: int, others: list[int]) -> np.ndarray:
        products = [_products(terms[column], terms[other]) for other in others]
        return np.column_stack([terms[column], *products[: length // (8 * _ROWS_PER_COSINE) + 1]])

    def tester(chosen: list[int]) -> Callable[[np.ndarray], tuple[float, float]]:
        basis = np.full((length, 1), length**-0.5)
        for count, column in enumerate(chosen):
            basis = np.column_stack(
                [basis, _orthonormal_part(with_products(column, chosen[:count]), basis)]
            )
        left = _orthonormal_part(response(basis), basis)
        return lambda new: _evidence(left, _orthonormal_part(new, basis), length - basis.shape[1])

    chosen = list(kept := list(kept))
    while len(chosen) < _MAX_SELECTED and (
        others := [column for column in terms if column not in chosen]
    ):
        test = tester(chosen)
        found: dict[tuple[int, ...], tuple[float, float]] = {
            (column,): test(with_products(column, chosen)) for column in others
        }
        passed = {columns: gain for columns, (score, gain) in found.items() if score > _MIN_Z_SCORE}
        if not passed:  # two columns may matter together only
            found = {
                (a, b): test(_products(terms[a], terms[b]))
                for a, b in itertools.combinations(others, 2)
            }
            passed = {
                two: gain for two, (score, gain) in found.items() if score > _MIN_PAIR_Z_SCORE
            }
        if not passed:
            break
        chosen += max(passed, key=passed.__getitem__)
    # A column that was taken early may only have stood in for later ones.
    for column in [column for column in chosen[:-1] if column not in kept]:
        rest = [other for other in chosen if other != column]
        if tester(rest)(with_products(column, rest))[0] < _MIN_Z_SCORE - 1:
            chosen = rest
    test, least = tester(chosen), (2 * length * _MAX_IGNORED_NATS) ** 0.5 - _MIN_Z_SCORE
    scores = {column: test(terms[column])[0] for column in shrunk if column not in chosen}
    chosen += sorted((i for i in scores if scores[i] > least), key=lambda i: -scores[i])
    return chosen[: max(_MAX_SELECTED, len(kept))]
