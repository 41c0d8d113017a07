"""The mean of a statistic of a path, with a gradient that is the mean's own."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import check_count, check_key
from jaxpdmp.base.pytree import Held, pytree, unchecked
from jaxpdmp.gradients.finite_differences import Shifted, difference_jacobian, path_features
from jaxpdmp.gradients.pathwise_and_score import pathwise, score_function, unbiased_jacobian
from jaxpdmp.gradients.replicates import Batches, batches_of, moments
from jaxpdmp.jaxtools.batching import bounded_call
from jaxpdmp.jaxtools.compiling import compiled, is_transformed
from jaxpdmp.jaxtools.dependence import dependence
from jaxpdmp.jaxtools.derivatives import Inputs, closure_convert, with_tangent
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.simulation.model.binding import without_bound
from jaxpdmp.simulation.model.event import Event
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.model.random_start import Draw, as_start_or_draw, drawn_start
from jaxpdmp.simulation.running.discontinuities import abstract_jumps
from jaxpdmp.simulation.running.path import Path
from jaxpdmp.simulation.running.simulate import check_path, run_path
from jaxpdmp.simulation.status import Status, first_fault, raise_failure
from jaxpdmp.simulation.stepping import schedule

Statistic = Callable[[Path], Any]
_MAX_FAST_COMPILE_JUMPS = 10**6  # in all, which run in less time than they compile
_UNBIASED = {False: pathwise, True: score_function}  # by whether waits go by the score function


@pytree
class Expectation:
    """A Monte Carlo mean.

    Attributes:
        mean, stderr: shaped like the statistic; NaN if a path failed. Only `mean` has a gradient.
        status: a `Status` code, zero when all paths went well.
    """

    mean: AnyArray
    stderr: AnyArray
    status: Array


def expectation(
    key: Array,
    model: PDMP,
    x0: ArrayLike | Draw,
    statistic: Statistic,
    n_jumps: int,
    n_replicates: int,
    horizon: ArrayLike | None = None,
) -> Expectation:
    """Return the Monte Carlo mean of a statistic of a path, with a right gradient.

    `jax.grad` and `jax.jacfwd` of the mean estimate the derivative of the true mean. They use the
    pathwise derivative and the score function where those are unbiased, and elsewhere central
    differences with common random numbers (Glasserman, 2004).

    Args:
        key: split into a key for each replicate.
        model, n_jumps, horizon: as in `simulate`. With a `stop` and no horizon, the mean is NaN and
            the status `TOO_MANY_JUMPS` unless every path has stopped within `n_jumps`.
        x0: the starting state, or `(key, params) -> x0`, which draws one for each replicate.
        statistic: a JAX function of one `Path`, which returns a number, an array or a pytree.
        n_replicates: the number of paths, which are made a batch at a time; static under `jit`.

    Returns:
        An `Expectation`, whose `mean` and `stderr` are shaped like the statistic.

    Raises:
        SimulationError: if a path fails. Under `jit` and `vmap`, `status` tells instead.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> def mean_level(rate):
        ...     key, gene = jax.random.key(0), pdmp.models.bursty_gene(rate)
        ...     return pdmp.expectation(key, gene, 0.0, lambda p: p.end, 50, 20_000, 5.0).mean
        >>> round(float(jax.grad(mean_level)(3.0)), 1)
        1.0
    """
    check_key(key)
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of one Path; got {statistic!r}")
    n_jumps = check_count("n_jumps", n_jumps)
    n_replicates = check_count("n_replicates", n_replicates, 2)
    x0, state = as_start_or_draw(model, x0, key)
    horizon, sizes = check_path(key, model, state, n_jumps, horizon), (n_jumps, n_replicates)
    found = _expectation(key, model, horizon, Held(statistic, x0), *sizes, is_transformed())
    but = Status.TOO_MANY_JUMPS if horizon is None else Status.OK  # a path that has not stopped
    raise_failure(model, found, lambda: ", in a replicate", but)
    return found


def _status(model: PDMP, path: Path, horizon: Any) -> Array:
    """Return a path's status. With no horizon, one that has not met its stop was cut short."""
    is_cut = model.stop is not None and horizon is None and ~path.stopped
    return first_fault((path.status != 0, path.status), (is_cut, Status.TOO_MANY_JUMPS))


def _in_order(model: PDMP) -> PDMP:
    """Sort each schedule, so that a time which is shifted may pass those that it was tied with."""
    events = [
        e if e.times is None else unchecked(Event, **vars(e) | {"times": jnp.sort(e.times)})
        for e in model.events
    ]
    return unchecked(PDMP, **vars(model) | {"events": tuple(events)})


def _n_scheduled(model: PDMP, horizon: Any, dtype: np.dtype) -> Array:
    """Count the events that are scheduled by the horizon."""
    if horizon is None or not model.events:
        return jnp.zeros((), int)
    end = schedule.latest(schedule.latest(lax.stop_gradient(jnp.asarray(horizon, dtype))))
    return jnp.stack([schedule.count_before(event, end) for event in model.events]).sum()


def _real(tree: object, dtype: np.dtype) -> Any:
    if not jax.tree.leaves(tree):
        raise TypeError("the statistic must return a number, an array or a pytree of them")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), tree)


@compiled(
    "n",
    "count",
    "may_be_differentiated",
    fast_compile=lambda *args: args[4] * args[5] <= _MAX_FAST_COMPILE_JUMPS,
)
def _expectation(
    key: Array,
    model: PDMP,
    horizon: Array | int | None,
    held: Held,
    n: int,
    count: int,
    may_be_differentiated: bool,
) -> Expectation:
    statistic, start = held.function, functools.partial(drawn_start, model, held.x0)
    blank = jax.eval_shape(lambda: run_path(key, model, start(key), n, horizon))
    dtype = blank.dwell.dtype
    # Thinning's choices have steps in every parameter. Inversion gives the same law without them.
    smooth = without_bound(model)
    like = jax.eval_shape(lambda path: _real(statistic(path), dtype), blank)
    unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, like))[1]

    def vector(path: Path) -> Array:
        return ravel_pytree(_real(statistic(path), dtype))[0]

    def replicate(key: Array) -> tuple[Array, Array]:
        path = run_path(key, model, start(key), n, horizon)
        return vector(path), _status(model, path, horizon)

    def shifted(key: Array) -> Shifted:
        path = run_path(key, ordered := _in_order(smooth), start(key), n, horizon)
        n_scheduled = _n_scheduled(ordered, horizon, dtype)
        return Shifted(
            vector(path), _status(model, path, horizon), path_features(path), n_scheduled
        )

    def weighted(uses_score: bool, key: Array) -> tuple[Array, Array]:
        path, weight = _UNBIASED[uses_score](key, smooth, start(key), n, horizon)
        return vector(path), weight

    def abstract(uses_score: bool) -> tuple[Array, Array]:
        path, weight = _abstract_path(smooth, start(key), horizon, uses_score, blank)
        return vector(path), weight

    estimators = ([False] if model.rate is None else [False, True]) * may_be_differentiated
    values, closures = closure_convert(
        (shifted if may_be_differentiated else None, key),
        *((functools.partial(weighted, estimator), key) for estimator in estimators),
        *((functools.partial(abstract, estimator),) for estimator in estimators),
        (replicate, key),
    )

    def value(inputs: list[Array], batches: Batches) -> Any:
        found = moments(closures(inputs)[-1], batches)
        mean = jnp.where(found.status == 0, found.mean, jnp.nan)
        return mean, (found.norm / ((count - 1) * count) ** 0.5 + 0 * mean, found.status)

    def tangent(
        inputs: Inputs, batches: Batches, mean: Array, _: object, tangents: list[Array]
    ) -> Array:
        # A score's variance grows with the jumps of a path, and that of differences does not.
        jacobian = functools.partial(_jacobian, closures, len(estimators), count >= n, inputs)
        matrix = bounded_call(jacobian, batches, mean)  # which reverse mode need not look into
        return inputs.times(matrix + 0 * mean[:, None], tangents)

    mean, (stderr, status) = with_tangent(value, tangent)(values, batches_of(key, count, replicate))
    return Expectation(unravel(mean), unravel(stderr), status)


def _abstract_path(
    model: PDMP, x0: Array, horizon: Any, uses_score: bool, blank: Path
) -> tuple[Path, Array]:
    """Return a path whose every array depends on the inputs as a real one's does."""
    found = abstract_jumps(model, x0, horizon, uses_score)
    sources = {"dwell": found.dwell, "end_time": found.dwell, "_tail": found.dwell}
    sources |= {"start": found.post, "pre": found.pre, "post": found.post, "_origin": x0}
    sources |= {"end": found.post + found.pre, "forced": found.forced, "kind": found.forced}
    sources |= {"extrapolated": found.pre.sum() > 0, "_events": found.dwell}

    def filled(source: Any, like: Array | jax.ShapeDtypeStruct) -> Array:
        return jnp.full(like.shape, jnp.where(found.goes_on, source, 0).sum(), like.dtype)

    with assume_continuous():
        fields = {
            name: jax.tree.map(functools.partial(filled, sources.get(name, 0)), part)
            for name, part in vars(blank).items()
        }
    return dataclasses.replace(blank, **fields), found.weight


def _jacobian(
    closures: Callable[[Sequence[Array]], list[Any]],
    n_estimators: int,
    allows_scores: bool,
    inputs: Inputs,
    batches: Batches,
    mean: Array,
) -> Array:
    """Give each input the first unbiased way with no discontinuity, or else differences."""
    inputs = Inputs([_only_once(value) for value in inputs.values], inputs.perturbed)
    left, groups = {int(i) for i in np.flatnonzero(inputs.perturbed)}, {}
    for estimator in range(1, 1 + n_estimators):
        statistic, weight = dependence(
            lambda *values, estimator=estimator: closures(values)[estimator + n_estimators](),
            *inputs.values,
        )
        groups[estimator] = (
            left
            - statistic.discontinuous_in
            - (weight.discontinuous_in if allows_scores else weight.inputs)
        )
        left -= groups[estimator]

    columns: dict[int, Array] = {}
    for estimator, members in [
        (estimator, group) for estimator, group in [*groups.items(), (0, left)] if group
    ]:
        own = Inputs(inputs.values, [i in members for i in range(len(inputs.values))])
        values = own.flat(own.values, mean.dtype)

        def shifted(shift: Array, own: Inputs = own, estimator: int = estimator) -> Any:
            return closures(own.shifted(shift))[estimator]

        if estimator:
            matrix = unbiased_jacobian(shifted, jnp.zeros_like(values), batches, mean)
        else:
            matrix = difference_jacobian(shifted, values, batches)
        ends = np.cumsum([np.size(inputs.values[i]) for i in sorted(members)])
        columns |= dict(zip(sorted(members), jnp.split(matrix, ends[:-1], axis=1), strict=True))
    return jnp.concatenate([columns[i] for i in sorted(columns)], axis=1)


@jax.custom_jvp
def _only_once(value: Array) -> Array:
    return value


@_only_once.defjvp
def _refuse(*_: object) -> NoReturn:
    raise NotImplementedError(
        "an expectation has first derivatives only; take differences of jax.grad for the second"
    )
