"""A test that transformed landings do not depend on the sample, given the state.

    T = Σᵢ (cᵢ − π̂(xᵢ)) φ(xᵢ) ψ(uᵢ)

c is the sample, π̂ its propensity, u the landing's level in the pooled law, and ψ has mean zero. T
is biased only by the product of the errors of π̂ and of that law (Shah and Peters, 2020), so the
laws of x may differ. Its null law comes from flipping the signs of independent units at random.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxpdmp.density.detection.variable_selection import mid_ranks, of_number

N_FLIPS = 9999
LEVELS = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1])  # of the pooled law, which bound the regions
N_STRETCHES = 4  # of each column of the state, which bound them too
_MAX_UNITS = 256  # of a sample; more are merged, which costs under 1% of the power
_MIN_OVERLAP = 0.4  # of Σ(c − π̂)², over √N; samples that only border on each other reach a quarter


class Transformed(NamedTuple):
    """A row a jump. Jumps of one `unit` may depend on each other, and are of one sample."""

    states: np.ndarray
    levels: np.ndarray
    is_forced: np.ndarray
    is_second: np.ndarray
    unit: np.ndarray


class Tested(NamedTuple):
    """The verdict; then by column of the state, column of the landing, stretch and level.

    `stretches` and `bands` give each jump's place among those, by column.
    """

    p_value: float
    p_values: np.ndarray
    excess: np.ndarray
    stretches: np.ndarray
    bands: np.ndarray


def units_of(lineages: np.ndarray | None, n: int) -> np.ndarray:
    """Number the lineages; or with none, blocks of consecutive jumps."""
    if lineages is None:
        return np.arange(n) * min(n, _MAX_UNITS) // n
    return np.unique(lineages, return_inverse=True)[1] % _MAX_UNITS


def two_sample_test(rng: np.random.Generator, jumps: Transformed) -> Tested:
    contrast = jumps.is_second - _propensity(rng, jumps)
    if contrast @ contrast < _MIN_OVERLAP * len(contrast) ** 0.5:
        raise ValueError(
            "the two samples hardly share a range of pre, so there is no state at which to "
            "compare their laws"
        )
    unit = np.unique(2 * jumps.unit + jumps.is_second, return_inverse=True)[1]

    def by_unit(*factors: np.ndarray) -> np.ndarray:
        return np.bincount(unit, contrast * np.prod(factors, axis=0))

    ranks = np.column_stack([mid_ranks(x, contrast**2) for x in jumps.states.T])
    stretches = np.minimum(ranks * N_STRETCHES, N_STRETCHES - 1).astype(int)
    bands = np.searchsorted(LEVELS[1:-1], jumps.levels)
    regions = [
        [
            (by_unit(in_stretch, (band == k) - share), contrast**2 @ in_stretch)
            for in_stretch in (stretch == s for s in range(N_STRETCHES))
            for k, share in enumerate(np.diff(LEVELS))
        ]
        for stretch, band in itertools.product(stretches.T, bands.T)
    ]
    sums, overlap = (np.array([r[i] for own in regions for r in own]) for i in range(2))
    families = [np.array([by_unit(*term) for term in own]) for own in _smooth(ranks, jumps.levels)]

    n_units = unit.max() + 1
    signs = rng.choice([-1.0, 1.0], (n_units, N_FLIPS + 1))
    signs[:, 0] = 1

    def squares(terms: np.ndarray) -> np.ndarray:
        found = (terms @ signs) ** 2 / np.maximum(np.sum(terms**2, axis=1, keepdims=True), 1e-300)
        found[:, 0] *= 1 - 1 / n_units  # the pooled law has taken up the units' mean
        return found

    local = squares(sums)
    statistics = [local.max(axis=0), *(squares(terms).sum(axis=0) for terms in families)]
    least = np.min([_share_at_least(own, own) for own in statistics], axis=0)
    p_value = _share_at_least(-least, -least[:1])[0]
    p_values = _share_at_least(-least, -_share_at_least(statistics[0], local[:, 0]))
    excess = sums.sum(axis=1) / np.where(overlap > 0, overlap, np.nan)
    shape = ranks.shape[1], bands.shape[1], N_STRETCHES, len(LEVELS) - 1
    return Tested(p_value, p_values.reshape(shape), excess.reshape(shape), stretches, bands)


def _propensity(rng: np.random.Generator, jumps: Transformed) -> np.ndarray:
    """Return the second sample's share among each jump's neighbours: in x, or in a score of it."""
    n, score = len(jumps.states), jumps.states[:, 0]
    if jumps.states.shape[1] > 1:
        terms = [of_number(x) for x in jumps.states.T]
        products = [a[:, :1] * b[:, :1] for a, b in itertools.combinations(terms, 2)]
        design = np.column_stack([np.ones(n), *terms, *products])
        score = design @ np.linalg.lstsq(design, jumps.is_second.astype(float))[0]
    places = np.argsort(np.lexsort((rng.random(n), score, jumps.is_forced)))
    leaf = np.unique(2 * (places // round(n**0.5)) + jumps.is_forced, return_inverse=True)[1]
    return (np.bincount(leaf, jumps.is_second) / np.bincount(leaf))[leaf]


def _smooth(ranks: np.ndarray, levels: np.ndarray) -> list[list[Any]]:
    """Return nested families of Legendre polynomials, as in Neyman's smooth test, by factors."""

    def legendre(shares: np.ndarray, degree: int) -> np.ndarray:
        return np.polynomial.legendre.legvander(2 * shares.T - 1, degree)[..., 1:]

    of_x, of_u = legendre(ranks, 2), legendre(levels, 4)
    location, scale = ([(u[:, k],) for u in of_u] for k in range(2))
    slope = [(x[:, 0], u[:, 0]) for x in of_x for u in of_u]
    shape: list[Any] = [(u[:, k],) for u in of_u for k in (2, 3)]
    shape += [(a[:, 0], b[:, 0]) for a, b in itertools.combinations(of_u, 2)]
    curved = [(x[:, j], u[:, k]) for x in of_x for u in of_u for j, k in ((1, 0), (0, 1))]
    usual = location + scale + slope
    return [location, scale, usual, usual + shape, usual + shape + curved]


def _share_at_least(null: np.ndarray, values: np.ndarray) -> np.ndarray:
    return 1 - np.searchsorted(np.sort(null), values - 1e-9 * abs(values)) / len(null)
