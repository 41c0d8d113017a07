"""The conditional law of one free column of `post`, given the state and the columns before it.

At a bound b the density is folded back by the reflection method: f(y) + f(2b − y).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.pytree import T, pytree, static
from jaxpdmp.density.structure import Predictors, Structure
from jaxpdmp.density.univariate.column_law import TabulatedLaw
from jaxpdmp.density.univariate.kernel_correction import is_narrowest
from jaxpdmp.density.univariate.poisson_intervals import Ratios
from jaxpdmp.density.univariate.standardization import LocationScale
from jaxpdmp.kernels import Kernel

_LOG_PENALTY_PAST_BOUND = -20.0  # added to the log density beyond a bound, which leaves it finite


@pytree
class Column:
    """A law for each stratum, stacked.

    Attributes:
        sides: by stratum and rule, 1 if free values never fall below it, −1 if never above, or 0.
        has_floor, has_cap: whether any rule is such a bound.
        is_counted: whether the values keep to a lattice.
    """

    predictors: Predictors
    laws: TabulatedLaw
    sides: Array
    has_floor: bool = static(default=False)
    has_cap: bool = static(default=False)
    is_counted: bool = static(default=False)

    @property
    def is_bounded(self) -> bool:
        return self.has_floor or self.has_cap

    def given(
        self, structure: Structure, j: int, x: Array, numbers: list[Array], labels: list[Array]
    ) -> "Conditional":
        """Return the law of this, the jth column, given these predictors and labels."""
        stratum, values = self.predictors.stratum(labels), structure.rules.pick(j).at(x)
        far = jnp.finfo(x.dtype).max / 4
        floor = jnp.max(jnp.where(self.sides[stratum] > 0, values, -far))
        cap = jnp.min(jnp.where(self.sides[stratum] < 0, values, far))
        step = structure.steps[j]
        if self.is_counted:  # a count that was never negative stays so
            least = structure.rounded(j, 0.499 * step) - 0.499 * step
            floor = jnp.where(structure.ranges[0, j] >= 0, least, -far)
        laws, chosen = self.laws, [numbers[i] for i in self.predictors.numbers]

        def local_scale(law: TabulatedLaw) -> LocationScale:
            return law.preprocessing.standardization.at(chosen)

        if self.predictors.n_strata == 1:
            scales = local_scale(laws := jax.tree.map(lambda a: a[0], laws))
        else:
            scales = jax.vmap(local_scale)(laws)
        bounds, rounded = (floor, jnp.maximum(cap, floor)), functools.partial(structure.rounded, j)
        return Conditional(self, laws, scales, stratum, *bounds, step, rounded)


class Conditional(NamedTuple):
    """A column's law at one state. What smoothing spills over a bound is reflected back."""

    column: Column
    laws: TabulatedLaw  # these two are stacked if there are several strata
    local_scales: LocationScale
    stratum: Array
    floor: Array
    cap: Array
    step: Array
    rounded: Callable[[Array], Array]

    def _read(self, function: Callable[..., T], *stacks: Any) -> T:
        """Return `function(law, local_scale, *entries)` in the stratum at hand."""
        if self.column.predictors.n_strata == 1:
            return function(self.laws, self.local_scales, *jax.tree.map(lambda a: a[0], stacks))
        found = jax.vmap(function)(self.laws, self.local_scales, *stacks)
        return jax.tree.map(lambda a: a[self.stratum], found)

    def _mirrored(self, function: Callable[..., Array], y: Array) -> list[Array]:
        """Read a function of (law, local_scale, y) at y, and at its image in each bound."""
        bounds = [self.floor] * self.column.has_floor + [self.cap] * self.column.has_cap
        if not bounds:
            return [self._read(lambda law, local_scale: function(law, local_scale, y))]
        most = jnp.finfo(y.dtype).max
        images = jnp.stack([y, *(jnp.clip(2 * bound - y, -most, most) for bound in bounds)])
        return list(
            self._read(
                lambda law, local_scale: jax.vmap(lambda v: function(law, local_scale, v))(images)
            )
        )

    @property
    def is_exact(self) -> Array:
        """Whether the column is a function of its inputs, and so has no density."""
        return self.column.laws.preprocessing.status[self.stratum] != 0

    def _below(self, y: Array) -> Array:
        own, *images = self._mirrored(_cdf, y)
        if not self.column.is_bounded:
            return own
        own -= images[0] if self.column.has_floor else 0
        own += 1 - images[-1] if self.column.has_cap else 0
        return jnp.where(y >= self.cap, 1, jnp.where(y <= self.floor, 0, own.clip(0, 1)))

    def cdf(self, y: Array) -> Array:
        if not self.column.is_counted:
            return self._below(y)
        return self._below(self.rounded(y - 0.499 * self.step) + self.step / 2)

    def log_density(self, y: Array) -> Array:
        if self.column.is_counted:
            mass = self._below(y + self.step / 2) - self._below(y - self.step / 2)
            # Far out, the difference is lost in rounding.
            far = jnp.minimum(self._smooth_log_density(y) + jnp.log(self.step), jnp.log(1e-4))
            near = jnp.where(mass > 1e-4, jnp.log(jnp.maximum(mass, 1e-4)), far)
            return jnp.where(jnp.abs(y - self.rounded(y)) < 1e-3 * self.step, near, -jnp.inf)
        return self._smooth_log_density(y)

    def _smooth_log_density(self, y: Array) -> Array:
        own, *images = self._mirrored(_log_density, y)
        if not self.column.is_bounded:
            return own
        is_inside = (y >= self.floor) & (y <= self.cap)
        return jnp.where(
            is_inside, jax.nn.logsumexp(jnp.stack([own, *images])), own + _LOG_PENALTY_PAST_BOUND
        )

    def is_unresolved(self, y: Array, kernel: Kernel) -> Array:
        """Tell whether the law has detail near y that is finer than its table."""

        def read(law: TabulatedLaw, local_scale: LocationScale) -> Array:
            place = law.preprocessing.standardization.place(local_scale, y)[0]
            is_limited = ~law.tuning.converged & is_narrowest(law.tuning.widths, kernel)
            return is_limited & law.table.is_steep(local_scale.row, place)

        return jnp.zeros((), bool) if self.column.is_counted else self._read(read)

    def draw(self, uniform: Array) -> Array:
        """Turn a uniform number into a value. With no bounds, this is the quantile."""

        def invert(law: TabulatedLaw, local_scale: LocationScale) -> Array:
            standardization = law.preprocessing.standardization
            value = standardization.value(local_scale, law.table.quantile(local_scale.row, uniform))
            # A jump with no density lands on its trend.
            return jnp.where(
                law.preprocessing.status != 0,
                standardization.transform.backward(local_scale.location),
                value,
            )

        y = self._read(invert)
        if self.column.is_bounded:
            y = reflected(y, self.floor, self.cap)
        return self.rounded(y) if self.column.is_counted else y

    def draw_below(self, bound: Array, uniform: Array) -> tuple[Array, Array]:
        """Return a weight and a value: over uniform draws, the law of those up to `bound`."""
        if self.column.is_bounded or self.column.is_counted:
            y = self.draw(uniform)
            return (y <= bound).astype(y.dtype), y
        below = self.cdf(bound)
        return below, self.draw(uniform * below)

    def randomized_cdf(self, y: Array, noise: Array) -> Array:
        """Return the distribution function, `noise` spreading a rounded value over its cell."""
        if self.column.is_counted:
            low, high = self._below(y - self.step / 2), self._below(y + self.step / 2)
            return low + noise * (high - low)
        step = self.column.laws.preprocessing.step[self.stratum]
        return jnp.where(self.is_exact, noise, self._below(y + (noise - 0.5) * step))

    def residual(self, y: Array) -> Array:
        """Return how far y is from the trend, which later columns may depend on."""
        return self._read(
            lambda law, local_scale: law.preprocessing.standardization.residual(local_scale, y)
        )

    def in_row(self, values: Array) -> Array:
        """Read each stratum's values, one for each row of its table."""
        rows = jnp.arange(values.shape[1], dtype=values.dtype)
        return self._read(lambda _, scale, own: jnp.interp(scale.row, rows, own), values)

    def ratios(self, ratios: Ratios, lengths: Array, y: Array) -> tuple[Ratios, Array]:
        """Read each stratum's local ratios at y, and its row and its place in these `lengths`."""

        def read(law: TabulatedLaw, local_scale: LocationScale, own: Ratios, unit: Array) -> Any:
            place = law.preprocessing.standardization.place(local_scale, y)[0]
            found = own.at(local_scale.row, place)
            found = found._replace(bias=found.bias + _edge_bias(law, local_scale, y, place))
            return found, jnp.stack([local_scale.row, place]) / unit

        return self._read(read, ratios, lengths)


def reflected(y: Array, least: Array, most: Array) -> Array:
    """Mirror a value that lies outside a range into it."""
    return jnp.clip(2 * jnp.clip(y, least, most) - y, least, most)


def _edge_bias(law: TabulatedLaw, local_scale: LocationScale, y: Array, place: Array) -> Array:
    """Return how far off, in multiples of itself, the density is if a hard edge lies elsewhere."""
    standardization = law.preprocessing.standardization
    end, inward, half = standardization.nearer_end(place)
    depth, inside = (
        inward * (place - end),
        standardization.value(local_scale, end + inward * 2 * half),
    )
    rise = _log_density(law, local_scale, inside) - _log_density(law, local_scale, y)
    bias = jnp.where(depth > -half, jnp.exp(rise.clip(0, 60)), 1)
    return jnp.where((half > 0) & (depth < 2 * half), bias, 0)


def _cdf(law: TabulatedLaw, local_scale: LocationScale, y: Array) -> Array:
    return law.table.cdf(
        local_scale.row, law.preprocessing.standardization.place(local_scale, y)[0]
    )


def _log_density(law: TabulatedLaw, local_scale: LocationScale, y: Array) -> Array:
    place, slope = law.preprocessing.standardization.place(local_scale, y)
    return law.table.log_density(local_scale.row, place) + slope
