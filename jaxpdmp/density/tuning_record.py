"""How a law was tuned, in the terms of a `Fit`'s attributes. Each column's main stratum speaks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.pytree import unchecked
from jaxpdmp.density.learned_jump import LearnedLaw
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.problems import flags_of
from jaxpdmp.density.univariate.covariate_axes import Axis
from jaxpdmp.density.univariate.standardization import ROWS, TRENDS
from jaxpdmp.density.version_1_density import Version1Density
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.bandwidth_selection import BETA
from jaxpdmp.jaxtools.compiling import compiled


class TuningRecord(NamedTuple):
    """`choice` is an index into `TRENDS`."""

    bandwidth: Bandwidth
    choice: Array
    losses: Array
    history: Array
    converged: Array


def record_of(law: LearnedLaw) -> TuningRecord:
    """Return the record of a law, or of a batch of them."""
    if isinstance(law, Version1Density):
        return TuningRecord(law.bandwidth, law.choice, law.losses, law.history, law.converged)
    return jax.vmap(record_of)(law) if law.n_pairs.ndim else _record(law)


@compiled(fast_compile=True)
def _record(law: MixtureLaw) -> TuningRecord:
    n_given, dtype = len(law.spread), law.spread.dtype
    choice = jnp.int32(0)
    losses = jnp.ones(len(TRENDS), dtype)
    history = jnp.ones(1, dtype)
    converged = ~jnp.stack(list(flags_of(law).values())).any()
    shares = jnp.full(n_given, 3 / law.kernel.radius, dtype)
    widths = jnp.zeros(len(law.columns), dtype)
    for j, column in enumerate(law.columns):
        if column is None:
            continue
        main: Any = jax.tree.map(lambda a: a[0], column.laws)
        numbers, diagnostics = (
            np.array(column.predictors.numbers, np.int32),
            main.preprocessing.diagnostics,
        )
        choice = jnp.maximum(choice, diagnostics.trend * (numbers.min() < n_given))
        losses *= jnp.abs(diagnostics.losses)
        history *= jnp.abs(main.tuning.history / main.node)
        along = jnp.asarray(numbers)[main.preprocessing.standardization.along]
        shares = shares.at[along].min(main.tuning.widths[0] / (ROWS - 1), mode="drop")
        widths = widths.at[j].set(main.tuning.widths[1] * main.node)
    # These are the recursive estimator's, for which the last jump would have the table's widths.
    beta = jnp.asarray(BETA / n_given, dtype)
    growth = law.n_pairs.astype(dtype) ** beta
    w1 = shares * jax.vmap(Axis.width)(law.support.axes) * growth
    bandwidth = unchecked(Bandwidth, v1=w1, alpha=beta, w1=w1, beta=beta, w1_post=widths * growth)
    return TuningRecord(bandwidth, choice, -losses, -history, converged)
