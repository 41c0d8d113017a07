"""Confidence intervals for the mixture, by the delta method from its columns and its weights.

With responsibilities rₖ, the relative variance of the density is Σ rₖ² × that of component k.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxpdmp.density.conditional import Column
from jaxpdmp.density.univariate.poisson_intervals import UNDERSMOOTH, local_ratios, poisson_interval
from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.jaxtools.chunks import CHUNK_ROWS

if TYPE_CHECKING:
    from jaxpdmp.density.mixture import ColumnStep, MixtureLaw


def intervals(
    law: "MixtureLaw", level: Array, undersmooth: ArrayLike | None
) -> Callable[[Array, Array], Interval]:
    """Return the function that gives the interval at one pair."""
    narrowing = UNDERSMOOTH if undersmooth is None else undersmooth
    dense = law.structure.density_components
    covariances = law.mixture_weights and law.mixture_weights.covariances()

    def prepared(column: Column) -> Any:
        laws = column.laws
        cells = laws.statistics.counts.cells / laws.preprocessing.multiplicity[:, None, None]
        ratios = jax.vmap(functools.partial(local_ratios, kernel=law.kernel))(
            cells, laws.table.heights, laws.tuning.widths * narrowing
        )
        # A window is local in one column, so the trend's error along others is apart from it.
        of_standardization = laws.preprocessing.diagnostics.edf / jnp.minimum(
            cells.sum(axis=(1, 2)), CHUNK_ROWS
        )
        return ratios, of_standardization * (len(column.predictors.numbers) > 1)

    tables = [column and prepared(column) for column in law.columns]

    def read(x: Array, step: "ColumnStep", value: Array) -> Array:
        certain = jnp.stack([1, 0, 0, law.n_pairs]).astype(value.dtype)
        if step.law is None:
            return certain
        ratios, of_standardization = tables[step.column]  # type: ignore[misc]
        found = step.law.ratios(ratios, value)
        # That error is of the location and of the scale, and grows away from the middle.
        z = ndtri(step.law.cdf(value).clip(1e-4, 1 - 1e-4))
        growth = (z**2 / 2 + (z**2 - 1) ** 2 / 4) * law.support.leverage(x)
        found = found._replace(
            variance=found.variance + growth * of_standardization[step.law.stratum]
        )
        return jnp.where(step.is_free, jnp.stack(found), certain)

    def at(x: Array, y: Array) -> Interval:
        density = jnp.exp(law.log_density(x, y))
        components = dense if len(dense) else np.zeros(1, int)
        found = law.by_component(
            lambda b: law.per_column(x, y, b, functools.partial(read, x)), components
        )
        ratios, variances = found[..., 0].prod(axis=1), found[..., 1].sum(axis=1)
        if law.mixture_weights is not None:
            modes = law.structure.modes(x)
            variances += law.mixture_weights.log_variances(covariances, x, modes)[components]  # type: ignore[arg-type]
        weights = jax.nn.softmax(jnp.maximum(law.log_terms(x, y, components), -1e30))
        ratio, variance = jnp.sum(weights * ratios), jnp.sum(weights**2 * variances)
        n_effective = found[jnp.argmax(law.weights_at(x)[components]), :, 3].min()
        bias = jnp.sum(weights * found[..., 2].sum(axis=1))
        return poisson_interval(density, ratio, variance, bias, n_effective, level)

    return at
