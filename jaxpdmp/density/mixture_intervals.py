"""The mixture's observed over expected, by the delta method from its columns and its weights.

With responsibilities rₖ, the relative variance of the density is Σ rₖ² × that of component k.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import tree_where
from jaxpdmp.density.conditional import Column
from jaxpdmp.density.mixture import ColumnStep, MixtureLaw
from jaxpdmp.density.univariate.binned_density import Counts
from jaxpdmp.density.univariate.column_law import TabulatedLaw
from jaxpdmp.density.univariate.kernel_correction import effective_pairs
from jaxpdmp.density.univariate.poisson_intervals import (
    UNDERSMOOTH,
    Ratios,
    local_ratios,
    window_widths,
)
from jaxpdmp.estimation.ratio_intervals import LocalRatio, among_groups
from jaxpdmp.jaxtools.chunks import CHUNK_ROWS
from jaxpdmp.stats.clusters import Clustered
from jaxpdmp.stats.linalg import dot

APART = 10  # lengths of correlation, between windows that share no pair


class _Tables(NamedTuple):
    """By stratum: the ratios, their correlation's lengths, and the standardization's variance."""

    ratios: Ratios
    lengths: Array
    of_standardization: Array


class _OfColumn(NamedTuple):
    window: Ratios
    of_standardization: Array
    place: Array


def _windows(law: MixtureLaw, own: TabulatedLaw, narrowing: ArrayLike) -> tuple[Counts, Array]:
    """Return a stratum's counts of distinct pairs, and the half-widths of its windows."""
    counts = jax.tree.map(lambda a: a / own.preprocessing.multiplicity, own.statistics.counts)
    return counts, window_widths(counts, own.tuning.widths * narrowing, law.kernel)


def _components(law: MixtureLaw) -> np.ndarray:
    dense = law.structure.density_components
    return dense if len(dense) else np.zeros(1, int)


def n_effective_of(law: MixtureLaw) -> Callable[[Array, Array], Array]:
    """Return the function that gives the `n_effective` of `local_ratio_of` alone."""

    def by_row(own: TabulatedLaw) -> Array:
        counts, widths = _windows(law, own, UNDERSMOOTH)
        return effective_pairs(counts.cells, law.kernel, widths)

    tables: list[Any] = [column and jax.vmap(by_row)(column.laws) for column in law.columns]
    components, n_pairs = _components(law), law.n_pairs.astype(law.spread.dtype)

    def read(step: ColumnStep, _: Array) -> Array:
        if step.law is None:
            return n_pairs
        return jnp.where(step.is_free, step.law.in_row(tables[step.column]), n_pairs)

    def at(x: Array, y: Array) -> Array:
        main = jnp.asarray(components)[jnp.argmax(law.weights_at(x)[components])]
        return law.per_column(x, y, main, read).min()

    return at


def _tables(law: MixtureLaw, column: Column, narrowing: ArrayLike, is_band: bool) -> _Tables:
    def of_stratum(own: TabulatedLaw) -> _Tables:
        counts, widths = _windows(law, own, narrowing)
        ratios = local_ratios(counts, own.table.heights, widths, law.kernel, is_band)
        # A window is local in one column, so the trend's error along others is apart from it.
        variance = own.preprocessing.diagnostics.edf / jnp.minimum(counts.cells.sum(), CHUNK_ROWS)
        variance *= len(column.predictors.numbers) > 1
        return _Tables(ratios, widths / law.kernel._roughness, variance)

    return jax.vmap(of_stratum)(column.laws)


def _read(law: MixtureLaw, tables: list[Any], x: Array, step: ColumnStep, y: Array) -> _OfColumn:
    zero = jnp.zeros_like(y)
    none = None if law.by_group is None else jnp.zeros_like(law.by_group[:, 0])
    n_pairs = law.n_pairs.astype(y.dtype)
    window = Ratios(zero + 1, zero, zero, n_pairs, n_pairs, none, none)
    certain = _OfColumn(window, zero, jnp.zeros(3, y.dtype))
    if step.law is None:
        return certain
    own, stratum = tables[step.column], step.law.stratum
    window, place = step.law.ratios(own.ratios, own.lengths, y)
    # The standardization's error is of the location and the scale, and grows away from the middle.
    z = ndtri(step.law.cdf(y).clip(1e-4, 1 - 1e-4))
    growth = (z**2 / 2 + (z**2 - 1) ** 2 / 4) * law.support.leverage(x)
    place = jnp.append(place, APART * stratum.astype(y.dtype))
    found = _OfColumn(window, growth * own.of_standardization[stratum], place)
    return tree_where(step.is_free, found, certain)


def local_ratio_of(
    law: MixtureLaw, undersmooth: ArrayLike | None, is_band: bool
) -> Callable[[Array, Array], LocalRatio]:
    """Return the function that gives the ratio at one pair."""
    narrowing = UNDERSMOOTH if undersmooth is None else undersmooth
    tables = [column and _tables(law, column, narrowing, is_band) for column in law.columns]
    components = _components(law)
    covariances = law.mixture_weights and law.mixture_weights.covariances()
    n_free = np.maximum(law.structure.is_free[components].sum(axis=1), 1)

    def at(x: Array, y: Array) -> LocalRatio:
        read = functools.partial(_read, law, tables, x)
        window, others, places = law.by_component(
            lambda b: law.per_column(x, y, b, read), components
        )
        others = others.sum(axis=1)
        if law.mixture_weights is not None:
            modes = law.structure.modes(x)
            others += law.mixture_weights.log_variances(covariances, x, modes)[components]  # type: ignore[arg-type]
        weights = jax.nn.softmax(jnp.maximum(law.log_terms(x, y, components), -1e30))
        ratio, bias = dot(weights, window.ratio.prod(axis=1)), dot(weights, window.bias.sum(axis=1))
        variance, others = dot(weights**2, window.variance.sum(axis=1)), dot(weights**2, others)
        among = None
        if law.by_group is not None:
            among = _among(law.by_group, components, weights, window, ratio, variance)
            among = among._replace(variance=among.variance + others)

        main = jnp.argmax(weights)
        along_x = x / law.spread * (law.mixture_weights is not None)
        place = places[main].ravel() * jnp.asarray(n_free**-0.5, x.dtype)[main]
        place = jnp.concatenate([place, along_x, APART * main[None].astype(x.dtype)])
        n_effective = window.n_effective[jnp.argmax(law.weights_at(x)[components])].min()
        density, n_aside = jnp.exp(law.log_density(x, y)), window.n_aside[main].min()
        return LocalRatio(
            density, ratio, variance + others, bias, n_effective, n_aside, place, among
        )

    return at


def _among(
    counts: Array, components: np.ndarray, weights: Array, window: Ratios, ratio: Array, unit: Array
) -> Clustered:
    """Add up each group's residuals: in the columns' windows, and in the components' counts."""
    assert window.residuals is not None
    assert window.shares is not None
    sizes, own = counts.sum(axis=1) / counts.sum(), counts[:, components].T
    of_weights = own / jnp.maximum(own.sum(axis=1, keepdims=True), 1) - sizes[None]
    residuals = dot(weights, window.residuals.sum(axis=1) + ratio * of_weights)
    shares = dot(weights, window.shares.sum(axis=1)) + 1e-9 * sizes
    return among_groups(ratio, unit, residuals, shares / shares.sum())
