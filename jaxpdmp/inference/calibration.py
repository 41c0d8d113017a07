"""Maximum likelihood estimation of a model's parameters, with the observed information's errors."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import warn
from jaxpdmp.base.printing import print_fields
from jaxpdmp.base.pytree import hide_static, is_concrete, is_one_result, pytree, static, users_tree
from jaxpdmp.inference.flow_misfit import flow_misfit
from jaxpdmp.inference.likelihood import row_terms, survey_rows, surveyed_terms
from jaxpdmp.inference.measurement_errors import errors_of, noise_of
from jaxpdmp.inference.observations import Observed, Rows, as_rows
from jaxpdmp.inference.parameters import Free, free_parameters
from jaxpdmp.inference.step_parameters import landmarks, suspects
from jaxpdmp.io.pairs import Pairs
from jaxpdmp.io.whole import lineages_of
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.derivatives import finite_or_zero, jacobian, refuse_derivative
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.stats.clusters import N_GROUPS, Clustered, grouped, over_groups
from jaxpdmp.stats.linalg import dot
from jaxpdmp.stats.profile_likelihood import Likelihood, maximize_with_steps
from jaxpdmp.stats.quasi_newton import Maximum, maximize
from jaxpdmp.stats.student import student_quantile

_MAX_FREE = 1000  # numbers: each round costs as many gradients, and an eigendecomposition
_MAX_FLOW_MISFIT = 0.1  # about what the spread of growth rates gives among bacteria
_MAX_NAMED = 8  # parameters in one warning
_MAX_PRINTED = 16  # and in the table
_Z = 1.959964  # standard errors on either side, for 95%
_NO_DERIVATIVE = (
    "calibrate has no derivative in its data or its model; take differences, or differentiate "
    "log_likelihood"
)


@pytree
class Calibration:
    """A model at the maximum of its likelihood. Print it for a table.

    Attributes:
        model: the model with the new `params`.
        stderr: keyed as `params` are: zero for a fixed parameter, inf for one that the data do not
            identify, and NaN for one that ends on a bound or where the data turn impossible, and
            for all if they did not converge. For one that moves a step, it is such that 1.96 of
            them on either side hold its interval.
        converged: whether no change of the free parameters could still raise the likelihood.
        log_likelihood: its value there.
        n_jumps: the number of jumps that were used.
        flow_misfit: how far the recorded `pre` lie from where the fitted flow leads, beyond what
            the standard errors allow, as a share of the flow's move; that of the worst axis. It is
            NaN if the data have no such states.
        lower, upper: the ends of 95% intervals, keyed as `params` are. That of a parameter which
            moves a step, such as a threshold, comes from its profile likelihood.
        aic: Akaike's criterion, twice the free numbers less twice the log-likelihood. Of several
            models of the same data, that with the least is expected to predict best.
        noise: the typical measurement error of `pre` that was allowed for; zero for exact data.
    """

    model: PDMP
    stderr: Any = users_tree()
    converged: Array
    log_likelihood: Array
    n_jumps: Array
    _free: Free = static()
    flow_misfit: Array | float = np.nan
    lower: Any = users_tree(default=None)
    upper: Any = users_tree(default=None)
    aic: Array | float = np.nan
    noise: Array | float = 0.0

    @property
    def params(self) -> Any:
        """All of the model's parameters, the free ones at their estimates."""
        return self.model.params

    def __repr__(self) -> str:
        if not is_one_result(self, self.converged):
            return print_fields(self)
        labels, dtype = self._free.labels(self.params), self.log_likelihood.dtype
        values, errors = (self._free.vector(tree, dtype) for tree in (self.params, self.stderr))
        width = max(map(len, labels))
        rows = zip(labels, values.tolist(), errors.tolist(), strict=True)
        lines = [f"{label:{width}}  {value:.6g} ± {error:.2g}" for label, value, error in rows]
        if len(lines) > _MAX_PRINTED:
            lines[_MAX_PRINTED:] = [f"and {len(lines) - _MAX_PRINTED:,} more, in params and stderr"]
        verdict = "converged" if self.converged else "not converged"
        last = f"log-likelihood {self.log_likelihood:.2f} of {self.n_jumps:,} jumps"
        last += f"; AIC {self.aic:.2f}; {verdict}"
        if np.any(self.noise):
            sizes = ", ".join(f"{size:.2g}" for size in np.ravel(self.noise))
            last += f"\nallowing for measurement noise of ±{sizes} in pre"
        return "\n".join([*lines, last])


def calibrate(
    model: PDMP,
    path: Observed,
    free: Sequence[str] | None = None,
    *,
    bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None,
    waits_only: bool = False,
) -> Calibration:
    """Fit a model's parameters by maximum likelihood, starting from its own `params`.

    Standard errors come from the observed information; or, where they are then larger, from the
    differences among the lineages of `Pairs`. Their measurement noise is allowed for, as in
    `log_likelihood`, and so is the error of its estimate. A parameter that moves a step, such as a
    threshold or a change point, is found by a scan, and has a profile interval.

    Outside `jit` and `vmap`, a
    warning names each parameter that has no standard error, and why. Another says if `flow_misfit`
    is above a tenth: the likelihood sees the flow only through the waits, and does not compare it
    with `pre`.

    Args:
        model, path, waits_only: as in `log_likelihood`.
        free: the names of the parameters to fit; by default all. "a.b" is b within a.
        bounds: `(low, high)` by name, None for no bound. Values at which the model is undefined,
            such as a negative rate, are avoided without one.

    Returns:
        A `Calibration`, whose `params` and `stderr` are shaped like the model's `params`.

    Raises:
        ValueError: if a name is unknown, or the data are impossible at the starting values; and
            under a derivative.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> gene = pdmp.models.bursty_gene
        >>> path = pdmp.simulate(jax.random.key(0), gene(rate=3.0), 1.0, 10_000)
        >>> found = pdmp.calibrate(gene(rate=1.0), path, free=["rate"])
        >>> round(float(found.params["rate"]), 1), round(float(found.stderr["rate"]), 2)
        (3.0, 0.03)
    """
    rows = as_rows(model, path)
    chosen = free_parameters(model.params, free)
    low, high = (ends.astype(rows.dtype) for ends in chosen.bounds(model.params, bounds))
    if len(low) > _MAX_FREE:
        raise ValueError(
            f"calibrate fits up to {_MAX_FREE:,} numbers; got {len(low):,}. For more, give "
            "jax.grad of log_likelihood to an optimizer"
        )
    refuse_derivative((model, rows, low, high), _NO_DERIVATIVE)
    groups = None
    if isinstance(path, Pairs) and (lineages := lineages_of(path, with_censored=True)) is not None:
        groups = grouped(lineages.astype(np.int32), True)[0]
    elif isinstance(path, Pairs) and not path.first_of_cycle.all():  # sisters land together
        groups = (
            np.cumsum(np.append(path.first_of_cycle, np.ones(len(path.censored), bool))) % N_GROUPS
        )
    noise = None
    if rows.errors is not None and isinstance(path, Pairs):
        noise = noise_of(path)
    options = groups, low, high, chosen, bool(waits_only)
    found, maximum = _calibrate(model, rows, *options)
    if noise is not None:
        sizes = np.sqrt(np.mean(noise.pre.stderr**2, axis=0)).reshape(rows.pre.shape[1:])
        found = dataclasses.replace(found, noise=jnp.asarray(sizes, low.dtype))
    if noise is not None and noise.doubt.any() and noise.pre.stderr.any():
        quieter = rows._replace(errors=errors_of(noise.lessened(), rows.dtype))
        found = _widened(found, maximum.point - _calibrate(found.model, quieter, *options)[1].point)
    refuse_derivative(maximum, _NO_DERIVATIVE)  # through a value that the model closes over
    if is_concrete(maximum):
        if not np.isfinite(maximum.value):
            _check_start(row_terms(model, rows, bool(waits_only)), path)
        _warn(chosen.labels(model.params), jax.device_get(maximum))
        if found.flow_misfit > _MAX_FLOW_MISFIT:
            warn(
                "the recorded pre lie far from where the fitted flow leads: on average by "
                f"{found.flow_misfit:.0%} of its move, beyond what the standard errors allow. "
                "Check the flow, the parameters that were not free, and the unit of time"
            )
    return found


@compiled(fast_compile=True)
def _widened(found: Calibration, shifts: Array) -> Calibration:
    """Add the errors that come from not knowing the noise exactly."""
    free, trees = found._free, (found.params, found.stderr, found.lower, found.upper)
    point, errors, lower, upper = (free.vector(tree, shifts.dtype) for tree in trees)
    return dataclasses.replace(
        found,
        stderr=free.placed(found.stderr, jnp.hypot(errors, shifts)),
        lower=free.placed(found.lower, point - jnp.hypot(point - lower, _Z * shifts)),
        upper=free.placed(found.upper, point + jnp.hypot(upper - point, _Z * shifts)),
    )


def _check_start(terms: tuple[Array, Array], data: Observed) -> None:
    for part, values in zip(("wait", "landing"), map(np.asarray, terms), strict=True):
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            if isinstance(data, Pairs) and bad[0] >= len(data):
                where = f"censored wait {bad[0] - len(data)}"
            elif isinstance(data, Pairs):
                where = f"pair {bad[0]} ({data.origin(bad[0])})"
            else:
                *shape, length = np.shape(data.times)
                *batch, row = np.unravel_index(bad[0], (*shape, length + 1))
                where = "the horizon" if row == length else f"jump {row}"
                where += "".join(f" of path {index}" for index in batch)
            verdict = "impossible" if values[bad[0]] == -np.inf else "undefined"
            raise ValueError(
                f"at the model's own params the {part} is {verdict} in {len(bad)} rows, first at "
                f"{where}; start from params that allow them all. log_likelihood_terms has each row"
            )


@compiled("free", "waits_only", fast_compile=True)
def _calibrate(
    model: PDMP,
    rows: Rows,
    groups: Array | None,
    low: Array,
    high: Array,
    free: Free,
    waits_only: bool,
) -> tuple[Calibration, Maximum]:
    def survey_near(point: Array) -> Survey | None:
        return survey_rows(free.model(model, point), rows)

    def terms(survey: Survey | None, at: Array) -> Array:
        return jnp.add(*surveyed_terms(free.model(model, at), rows, waits_only, survey))

    start = jnp.clip(free.vector(model.params, low.dtype), low, high)
    start = jnp.where(low <= high, start, jnp.nan)  # traced bounds have not been checked
    is_step, ends = jnp.zeros(len(start), bool), jnp.stack([start, start])
    if len(entries := suspects(model, rows, free, waits_only or rows.is_first is not None)):
        likelihood = Likelihood(survey_near, terms, low, high, entries, landmarks(model, rows))
        maximum, survey, is_step, ends = maximize_with_steps(likelihood, start)
        maximum = maximum._replace(
            is_flat=maximum.is_flat | (is_step & jnp.isinf(ends).any(axis=0))
        )
    else:
        maximum, survey = maximize(survey_near, terms, start, low, high)
    errors = jnp.sqrt(jnp.diag(maximum.covariance))
    errors = jnp.where(is_step, abs(ends - maximum.point[None]).max(axis=0) / _Z, errors)
    margins = _Z * errors
    if groups is not None:
        among = _among_lineages(functools.partial(terms, survey), maximum, groups)
        robust = jnp.where(is_step, 0, jnp.sqrt(among.variance))
        errors = jnp.maximum(errors, robust)
        margins = jnp.maximum(
            margins, student_quantile(jnp.full_like(errors, _Z), among.df) * robust
        )
    is_void = maximum.is_bounded | maximum.is_edge | ~maximum.converged
    errors, margins = (
        jnp.where(is_void, jnp.nan, jnp.where(maximum.is_flat, jnp.inf, a))
        for a in (errors, margins)
    )
    normal = jnp.stack([maximum.point - margins, maximum.point + margins])
    ends = jnp.where((is_step & ~is_void)[None], ends, normal)
    zeros = jax.tree.map(lambda a: jnp.zeros(jnp.shape(a), low.dtype), hide_static(model.params))
    fitted, stderr = free.model(model, maximum.point), free.placed(zeros, errors)
    misfit = flow_misfit(
        lambda at: free.model(model, at), maximum.point, maximum.covariance, rows, survey
    )
    summary = maximum.converged, maximum.value, rows.is_jump.sum()
    lower, upper = (free.placed(model.params, end) for end in ends)
    aic = 2 * jnp.sum(low < high).astype(low.dtype) - 2 * maximum.value
    return Calibration(fitted, stderr, *summary, free, misfit, lower, upper, aic), maximum


def _among_lineages(terms: Callable[[Array], Array], maximum: Maximum, groups: Array) -> Clustered:
    """Return the sandwich variance of each estimate, from the scores of the groups of lineages."""
    by_group = functools.partial(jax.ops.segment_sum, segment_ids=groups, num_segments=N_GROUPS)
    scores = finite_or_zero(jacobian(lambda at: by_group(terms(at)), maximum.point))
    shares = by_group(jnp.ones(len(groups), scores.dtype)) / len(groups)
    return over_groups(dot(scores, maximum.covariance), shares[:, None])


def _warn(labels: list[str], maximum: Maximum) -> None:
    is_limited = maximum.is_bounded | maximum.is_edge
    reasons = (
        (
            maximum.is_flat & ~is_limited,
            "not identified by these data: the likelihood stays the same as {} "
            "moves, alone or with others. Leave it out of free",
        ),
        (maximum.is_bounded, "on a bound, so {} has no standard error"),
        (
            maximum.is_edge & ~maximum.is_bounded,
            "at the edge of what the data or the model allow, so {} has no standard error",
        ),
    )
    for flags, reason in reasons:
        if names := [label for label, flag in zip(labels, flags, strict=True) if flag]:
            verb, pronoun = ("is", "it") if len(names) == 1 else ("are", "each")
            more = f" and {len(names) - _MAX_NAMED} more" * (len(names) > _MAX_NAMED)
            warn(f"{', '.join(names[:_MAX_NAMED])}{more} {verb} {reason.format(pronoun)}")
    if not maximum.converged:
        warn(
            "calibrate did not converge, so it gives no standard errors; start nearer, give "
            "bounds, or free fewer parameters"
        )
