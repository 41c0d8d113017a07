"""The weights of the mixture's components given x, by continuation-ratio logistic regression.

P(component k | none before k, x) = sigmoid(φ(x)·wₖ)
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.pytree import pytree
from jaxpdmp.density.structure import Predictors
from jaxpdmp.density.univariate.basis import Basis, basis_prior
from jaxpdmp.density.univariate.change_points import find_breaks
from jaxpdmp.density.univariate.covariate_axes import make_axes
from jaxpdmp.density.univariate.location_scale import Sample
from jaxpdmp.jaxtools import chunks, xp
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.logistic_regression import LogisticFit, add_trials, empty_regression

_GOLDEN = (5**0.5 - 1) / 2


@pytree
class MixtureWeights:
    """By stratum: a regression for each component but the last, and the `counts` of all.

    A component that a stratum never took has no weight there.
    """

    predictors: Predictors
    basis: Basis
    logits: LogisticFit
    counts: Array

    def _terms(self, x: Array) -> Array:
        return self.basis.design(x[None, np.array(self.predictors.numbers, np.int32)])[0]

    def _steps(self, x: Array, modes: list[Array]) -> tuple[Array, Array]:
        """Return each component's probability given none of those before it, and its complement."""
        stratum = self.predictors.stratum(modes)
        logits, counts = dot(self.logits.weights, self._terms(x))[stratum], self.counts[stratum]
        is_seen, is_last = counts[:-1] > 0, lax.cumsum(counts, reverse=True)[1:] == 0
        return tuple(  # type: ignore[return-value]
            jnp.where(is_seen & ~is_last, jax.nn.sigmoid(sign * logits), is_seen == (sign > 0))
            for sign in (1, -1)
        )

    def at(self, x: Array, modes: list[Array]) -> Array:
        """Return the weights at one state, whose columns have these `modes`."""
        taken, passed = self._steps(x, modes)
        return jnp.append(taken, 1) * jnp.append(1, jnp.cumprod(passed))

    def covariances(self) -> Array:
        """Return the covariance of each regression's weights."""
        prior = basis_prior(len(self.predictors.numbers))
        return jax.vmap(jax.vmap(lambda logit: logit.covariance(prior)))(self.logits)

    def log_variances(self, covariances: Array, x: Array, modes: list[Array]) -> Array:
        """Return the variance of each weight's logarithm."""
        (taken, passed), terms = self._steps(x, modes), self._terms(x)
        of_logits = dot(dot(covariances, terms), terms)[self.predictors.stratum(modes)]
        of_logits = jnp.where((taken > 0) & (passed > 0), of_logits, 0)
        return jnp.append(passed**2 * of_logits, 0) + jnp.append(
            0, jnp.cumsum(taken**2 * of_logits)
        )


def learn_weights(
    predictors: Predictors,
    n_components: int,
    pre: AnyArray,
    modes: list[AnyArray],
    component: AnyArray,
    mask: AnyArray,
) -> MixtureWeights:
    """Learn the weights from the rows in `mask`."""
    sample = chunks.subsample(pre[:, list(predictors.numbers)], component, mask)
    basis = _basis(*sample)
    shape = predictors.n_strata, n_components - 1
    logits = jax.tree.map(
        lambda a: np.broadcast_to(a, shape + a.shape),
        empty_regression(basis_prior(len(predictors.numbers)), pre.dtype),
    )
    counts: Any = np.zeros((predictors.n_strata, n_components), pre.dtype)
    return update_weights(
        MixtureWeights(predictors, basis, logits, counts), pre, modes, component, mask
    )


@numpy_or_jit
def _basis(states: Array, component: Array, mask: Array) -> Basis:
    # A step in any weight shows in the mean of a number that differs between components.
    axes, score = make_axes(states, mask), (component.astype(states.dtype) * _GOLDEN) % 1
    states = xp.where(mask[:, None], states, axes.median[None])
    return find_breaks(*xp.widened((axes, Sample(states, score, mask.astype(states.dtype)))))


def update_weights(
    mixture_weights: MixtureWeights,
    pre: AnyArray,
    modes: list[AnyArray],
    component: AnyArray,
    mask: AnyArray,
) -> MixtureWeights:
    """Add the rows in `mask`."""
    predictors = mixture_weights.predictors
    basis = mixture_weights.basis
    lib = chunks.array_module(mixture_weights, pre, component, mask)
    states, stratum = pre[:, list(predictors.numbers)], predictors.stratum(modes)
    n_strata, n_components = mixture_weights.counts.shape
    strata, numbers = np.indices((n_strata, n_components - 1), np.int32).reshape(2, -1)

    def extended(past: LogisticFit, own: ArrayLike, number: ArrayLike) -> LogisticFit:
        rows = states, component == number, mask & (stratum == own) & (component >= number)
        if lib is np:
            rows = tuple(a[rows[-1]] for a in rows)  # type: ignore[assignment]
        return chunks.fold(_add, basis, past, *rows, interleaved=True)

    flat = jax.tree.map(lambda a: lib.asarray(a).reshape(-1, *a.shape[2:]), mixture_weights.logits)
    logits = chunks.map_stacked(extended, flat, strata, numbers, known=lib is np)
    logits = jax.tree.map(lambda a, b: a.reshape(b.shape), logits, mixture_weights.logits)
    cells = lib.where(mask, stratum * n_components + component, n_strata * n_components)
    size = {"minlength" if lib is np else "length": n_strata * n_components + 1}
    counts = lib.bincount(cells, **size)[:-1].reshape(n_strata, n_components).astype(pre.dtype)
    return MixtureWeights(predictors, basis, logits, lib.asarray(mixture_weights.counts) + counts)


@numpy_or_jit
def _add(
    basis: Basis, past: LogisticFit, states: Array, is_taken: Array, mask: Array
) -> LogisticFit:
    states = xp.where(mask[:, None], states, basis.axes.median[None])
    successes, trials = (a.astype(states.dtype) for a in (is_taken & mask, mask))
    return add_trials(basis_prior(states.shape[1]), past, basis.design(states), successes, trials)
