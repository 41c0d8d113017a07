"""The conditional law of `post`: a finite mixture, with each component factored by the chain rule.

    q(x, y) = Σₖ πₖ(x) Πⱼ fₖⱼ(yⱼ | x, y₁ … yⱼ₋₁)

A factor is a univariate density, or a point mass on an affine rule.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.printing import print_fields
from jaxpdmp.base.pytree import T, pytree, static, tree_where
from jaxpdmp.density.conditional import Column, Conditional
from jaxpdmp.density.mixture_weights import MixtureWeights
from jaxpdmp.density.structure import FREE, Structure
from jaxpdmp.density.support import DataSupport
from jaxpdmp.kernels import Kernel
from jaxpdmp.simulation.model.law import log_of
from jaxpdmp.stats.bisection import generalized_inverse
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.low_discrepancy import low_discrepancy_points

_CUBATURE_POINTS = 512  # for a distribution function in several dimensions, to about 0.002
_MAX_BATCH_POINTS = 2**14  # that a law with one component evaluates at once, to bound memory
_MAX_BORROWED_WEIGHT = 0.1  # of components that have another's law, and were not seen to differ


class Atoms(NamedTuple):
    """The point masses of a law, as `Fit.atoms` returns them.

    Attributes:
        locations: where each lies, with x's axes, one over the atoms, and those of a state. It is
            NaN in the columns that are still random when the others land there.
        masses: the probability of each, with x's axes and one over the atoms.
    """

    locations: Array
    masses: Array

    def __repr__(self) -> str:
        return print_fields(self)


class ColumnStep(NamedTuple):
    """One column within one component: whether it is free, its law if so, and its value if not."""

    column: int
    is_free: Array
    law: Conditional | None
    fixed: Array
    holds: Callable[[Array], Array]  # whether a value is the fixed one


@pytree
class MixtureLaw:
    """A learned law. Its methods take one x, and do not ask whether it `covers` that x.

    Attributes:
        mixture_weights: None if there is one component.
        columns: None for a column that is never free.
        statuses: a `FitStatus` for each column.
        n_pairs, n_unmatched: the pairs given, and those among them that fitted no component.
        by_group: the pairs of each group of lineages in each component; None without lineages.
    """

    structure: Structure
    mixture_weights: MixtureWeights | None
    columns: tuple[Column | None, ...]
    support: DataSupport
    statuses: Array
    n_pairs: Array
    n_unmatched: Array
    kernel: Kernel = static()
    by_group: Array | None = None

    @property
    def batch_size(self) -> int:
        """How many points may be evaluated at once."""
        n_strata = max((column.predictors.n_strata for column in self.columns if column), default=1)
        return max(_MAX_BATCH_POINTS // (n_strata * len(self.structure.components)), 64)

    @property
    def cdf_cost(self) -> int:
        return _CUBATURE_POINTS if self.structure.is_free.sum(axis=1).max() > 1 else 1

    @property
    def n_noises(self) -> int:
        """How many uniform numbers a draw takes."""
        return len(self.columns) + (self.mixture_weights is not None)

    @property
    def spread(self) -> Array:
        """The scale of each axis of x."""
        return self.support.axes.unit()

    def covers(self, x: Array) -> Array:
        """Tell whether the law is known at x."""
        is_near = self.support.holds(x) & self.structure.is_on_levels(x)
        return is_near & (self._borrowed_weight(x) <= _MAX_BORROWED_WEIGHT)

    def _borrowed_weight(self, x: Array) -> Array | float:
        """Return the weight of the components too rare, in x's mode, for their own law."""
        structure, borrows = self.structure, []
        components = np.array(structure.components, np.int32)
        for j, column in enumerate(self.columns):
            if column is not None and len((given := column.predictors).keys) > given.n_strata:
                labels = [
                    *(jnp.full(len(components), m) for m in structure.modes(x)),
                    *components.T,
                ]
                key = jnp.stack([labels[i] for i in given.labels], axis=1)
                is_own = (
                    (key[:, None] == given.keys[None, : given.n_strata]).all(axis=2).any(axis=1)
                )
                borrows.append(structure.is_free[:, j] & ~is_own)
        return self.weights_at(x).sum(where=jnp.stack(borrows).any(axis=0)) if borrows else 0.0

    def excess(self, x: Array) -> Array:
        """Return by how many spreads x lies past the data; inf at a mode that they never had."""
        return jnp.where(self.structure.is_on_levels(x), self.support.excess(x), jnp.inf)

    def weights_at(self, x: Array) -> Array:
        """Return the weight of each component. None takes a discrete column out of its range."""
        structure = self.structure
        if self.mixture_weights is None:
            return jnp.ones(1, x.dtype)
        mixture_weights = self.mixture_weights.at(x, structure.modes(x))
        if not any(structure.is_discrete):
            return mixture_weights
        values, (least, most) = structure.fixed_values(x), structure.ranges[:, None]
        slack = 1e-5 * (most - least)
        is_out = (values < least - slack) | (values > most + slack)
        is_possible = ~(is_out & np.array(structure.is_discrete)[None]).any(axis=1)
        mixture_weights = jnp.where(
            is_possible | ~jnp.any(is_possible & (mixture_weights > 0)), mixture_weights, 0
        )
        return mixture_weights / mixture_weights.sum()

    def traverse(
        self, x: Array, component: Array | int, choose: Callable[[ColumnStep], Array]
    ) -> Array:
        """Go through the columns of a landing from x, `choose` giving the value of each."""
        structure = self.structure
        n_given = len(x)
        dim = len(self.columns)
        own = list(jnp.asarray(structure.components, jnp.int32)[component])
        numbers = [*x, *[jnp.zeros((), x.dtype)] * (2 * dim)]
        labels = structure.modes(x) + own
        for j, column in enumerate(self.columns):
            rule = structure.rules.pick(j, jnp.maximum(own[1 + j], 0))
            is_free, law = own[1 + j] == FREE, None
            if column is not None:
                law = column.given(structure, j, x, numbers, labels)
            y = choose(ColumnStep(j, is_free, law, rule.at(x), functools.partial(rule.hold, x)))
            numbers[n_given + j] = y
            if law is not None and j + 1 < dim:
                numbers[n_given + dim + j] = jnp.where(is_free, law.residual(y), 0)
        return jnp.stack(numbers[n_given : n_given + dim])

    def by_component(self, function: Callable[[Any], T], components: AnyArray | None = None) -> T:
        """Return a function of each of these components, by default of all, stacked."""
        components = np.arange(len(self.structure.components)) if components is None else components
        if len(components) == 1:
            return jax.tree.map(lambda a: a[None], function(int(components[0])))
        return jax.vmap(function)(np.asarray(components, np.int32))

    def per_column(
        self, x: Array, y: Array, component: Array | int, read: Callable[[ColumnStep, Array], T]
    ) -> T:
        """Return `read(step, value)` for each column of one landing, stacked."""
        found = []

        def note(step: ColumnStep) -> Array:
            found.append(read(step, y[step.column]))
            return y[step.column]

        self.traverse(x, component, note)
        return jax.tree.map(lambda *parts: jnp.stack(parts), *found)

    def log_terms(self, x: Array, y: Array, components: AnyArray) -> Array:
        """Return the logarithm of each of these components' weight times its density."""
        logs = self.by_component(lambda b: self.per_column(x, y, b, _log_factor).sum(), components)
        return (
            logs if self.mixture_weights is None else logs + log_of(self.weights_at(x))[components]
        )

    def log_density(self, x: Array, y: Array) -> Array:
        if not len(dense := self.structure.density_components):
            return jnp.full((), -jnp.inf, x.dtype)
        return _log_sum(self.log_terms(x, y, dense))

    def resolves(self, x: Array, y: Array) -> Array:
        """Tell whether the tables are fine enough to give the density at y."""

        def read(step: ColumnStep, value: Array) -> Array:
            if step.law is None:
                return jnp.zeros((), bool)
            return step.is_free & step.law.is_unresolved(value, self.kernel)

        return ~self.by_component(lambda b: self.per_column(x, y, b, read)).any()

    def log_likelihood(self, x: Array, y: Array) -> Array:
        """As `log_density`, but a landing on an atom has that atom's mass."""
        ranks = self.structure.is_continuous.sum(axis=1)
        terms = self.log_terms(x, y, np.arange(len(ranks)))
        least = jnp.min(jnp.where(terms > -jnp.inf, ranks, ranks.max()))
        return _log_sum(jnp.where(ranks == least, terms, -jnp.inf))

    def rosenblatt(self, x: Array, y: Array, noise: Array) -> Array:
        """Return each column's distribution function, given x and the columns before it.

        Where that has a step, `noise` says how far up it to go.
        """

        def read(step: ColumnStep, value: Array) -> tuple[Array, Array, Array]:
            is_on = step.holds(value)
            uniform = jnp.where(is_on, noise[step.column], value > step.fixed)
            if step.law is not None:
                uniform = jnp.where(
                    step.is_free, step.law.randomized_cdf(value, noise[step.column]), uniform
                )
            return uniform, _log_factor(step, value), is_on & ~step.is_free

        uniforms, logs, is_on = self.by_component(lambda b: self.per_column(x, y, b, read))
        # A value that lies on a rule was not drawn from a density.
        log_weights, found = log_of(self.weights_at(x)), []
        for j in range(len(y)):
            found.append(jnp.sum(jax.nn.softmax(log_weights) * uniforms[:, j]))
            is_atom = jnp.any(is_on[:, j] & (log_weights > -jnp.inf))
            is_out = is_atom & self.structure.is_continuous[:, j]
            after = log_weights + jnp.where(is_out, -jnp.inf, logs[:, j])
            log_weights = jnp.where(after.max() > -jnp.inf, after, log_weights)
        return jnp.stack(found)

    def cdf(self, x: Array, y: Array) -> Array:
        """Draw each column but the last below its bound, and average the weights (Genz, 1992)."""
        last = max((j for j, column in enumerate(self.columns) if column), default=0)

        def probability(component: Array | int, uniforms: Array) -> Array:
            below = []

            def draw_below(step: ColumnStep) -> Array:
                bound, value = y[step.column], step.fixed
                share = (bound >= value - _rounding(value)).astype(x.dtype)
                if step.law is not None:
                    free, drawn = step.law.cdf(bound), value
                    if step.column < last:
                        free, drawn = step.law.draw_below(bound, uniforms[step.column])
                    share, value = tree_where(step.is_free, (free, drawn), (share, value))
                below.append(share)
                return value

            self.traverse(x, component, draw_below)
            return math.prod(below)  # type: ignore[return-value]

        even = (jnp.arange(self.cdf_cost, dtype=x.dtype) + 0.5) / self.cdf_cost
        points = jnp.column_stack(
            [even, low_discrepancy_points(self.cdf_cost, len(y) - 1, x.dtype)]
        )
        mixture_weights = self.by_component(
            lambda b: jax.vmap(probability, (None, 0))(b, points).mean()
        )
        return jnp.minimum(jnp.sum(self.weights_at(x) * mixture_weights), 1)

    def quantile(self, x: Array, level: Array) -> Array:
        (column,) = self.columns
        if self.mixture_weights is None and not (column and column.is_bounded):
            return self.draw(x, level[None])[0][0]
        y = generalized_inverse(lambda v: self.cdf(x, v[None]), level)
        # The bisection ends within rounding of an atom, and is then put on it.
        values = self.structure.fixed_values(x)[:, 0]
        is_near = (jnp.abs(values - y) <= 2 * _rounding(values)) & (self.weights_at(x) > 0)
        on_atom = jnp.where(is_near.any(), values[jnp.argmax(is_near)], y)
        if column is None or column.is_counted:
            return jnp.where(is_near.any(), on_atom, self.structure.rounded(0, y))
        # This changes nothing but the gradient, which becomes the implicit function's.
        slope = lax.stop_gradient(jnp.exp(self.log_density(x, y[None])))
        miss = self.cdf(x, y[None]) - level
        y -= (miss - lax.stop_gradient(miss)) / jnp.where(slope > 0, slope, 1)
        return jnp.where(is_near.any(), on_atom, y)

    def draw(self, x: Array, uniforms: Array) -> tuple[Array, Array]:
        """Turn uniform numbers into a landing, and tell which of its columns have a density."""
        component: Any = 0
        if self.mixture_weights is not None:
            weights_at = self.weights_at(x)
            steps = jnp.where(weights_at > 0, jnp.cumsum(weights_at), 0)
            component = jnp.argmax(steps >= uniforms[-1] * steps.max())
        is_continuous = jnp.asarray(self.structure.is_continuous)[component]
        return self._invert(x, component, uniforms), is_continuous

    def _invert(self, x: Array, component: Array | int, uniforms: Array) -> Array:
        def choose(step: ColumnStep) -> Array:
            if step.law is None:
                return step.fixed
            return jnp.where(step.is_free, step.law.draw(uniforms[step.column]), step.fixed)

        return self.traverse(x, component, choose)

    def mean(self, x: Array, uniforms: Array, weights: Array) -> Array:
        """Average each component's landings by a cubature rule on the unit cube."""
        each = jax.vmap(self._invert, (None, None, 0))
        means = self.by_component(lambda b: dot(weights, each(x, b, uniforms)))
        return dot(self.weights_at(x), means)

    def atoms(self, x: Array) -> Atoms:
        """Return the atoms at x, one for each set of rules that some components share."""
        structure, components = self.structure, self.structure.atomic_components
        _, first, group = np.unique(
            structure.outcomes[components], axis=0, return_index=True, return_inverse=True
        )
        members = group.ravel()[None] == np.argsort(first)[:, None]
        masses = jnp.sum(jnp.where(members, self.weights_at(x)[components][None], 0), axis=1)
        return Atoms(structure.fixed_values(x)[components[np.sort(first)]], masses)


def _log_factor(step: ColumnStep, value: Array) -> Array:
    """Return the log density of a free column; and for a fixed one, zero on its rule."""
    height = jnp.where(step.holds(value), 0, -jnp.inf).astype(value.dtype)
    if step.law is None:
        return height
    return jnp.where(
        step.is_free, jnp.where(step.law.is_exact, 0, step.law.log_density(value)), height
    )


def _log_sum(logs: Array) -> Array:
    return logs[0] if len(logs) == 1 else jax.nn.logsumexp(logs)


def _rounding(values: Array) -> Array:
    return float(jnp.finfo(values.dtype).eps) * jnp.abs(values)
