"""The bootstrap filter of Gordon, Salmond and Smith (1993), with systematic resampling.

Its gradient is Fisher's identity: the mean, over the particles that survive, of the score of their
whole pasts (Poyiadjis, Doucet and Singh, 2011).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, check_count, check_key, float_type
from jaxpdmp.base.memory import check_memory
from jaxpdmp.base.pytree import Held, pytree
from jaxpdmp.inference.hazards import survey_rate
from jaxpdmp.inference.particles import Scores, moved
from jaxpdmp.jaxtools.compiling import compiled, is_transformed
from jaxpdmp.jaxtools.dependence import dependence
from jaxpdmp.jaxtools.derivatives import (
    Inputs,
    closure_convert,
    detached,
    finite_or_zero,
    perturbation,
    refuse_derivative,
    with_tangent,
)
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.simulation.model.binding import value_at
from jaxpdmp.simulation.model.noise import many_keys
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.model.random_start import Draw, as_start_or_draw, drawn_start
from jaxpdmp.simulation.model.times import as_times, check_schedules
from jaxpdmp.simulation.running.discontinuities import abstract_jumps
from jaxpdmp.simulation.running.path import Continuation
from jaxpdmp.simulation.running.simulate import unbegun
from jaxpdmp.simulation.status import Status, first_fault, raise_failure
from jaxpdmp.simulation.stepping import schedule
from jaxpdmp.simulation.stepping.pilot import survey_model

LogDensity = Callable[[Array, Array, Any], ArrayLike]
_REFUSAL = (
    "particle_filter has no gradient in a number that moves a step of the model, of the start or "
    "of log_density, or the time of a jump that no rate gives; the score would miss that. Hold "
    "such numbers fixed, or use the likelihood without its gradient, as Metropolis's method does"
)


@pytree
class Filtered:
    """What a particle filter found.

    Attributes:
        log_likelihood: the logarithm of an unbiased estimate of the observations' density. It is −∞
            if no particle could have given one of them, and NaN if a particle failed.
        mean: that of the state at each time, given the observations up to it; (T,) or (T, d).
        n_effective: the particles that each observation left in effect, 1/Σw²; (T,).
        status: a `Status` code, zero when all went well.
    """

    log_likelihood: Array
    mean: Array
    n_effective: Array
    status: Array


class _Cloud(NamedTuple):
    particles: Continuation
    scores: Array  # zeros, with the derivatives of each particle's past
    status: Array


def particle_filter(
    key: Array,
    model: PDMP,
    x0: ArrayLike | Draw,
    times: ArrayLike,
    observations: ArrayLike,
    log_density: LogDensity,
    n_particles: int,
) -> Filtered:
    """Return the likelihood of a noisy time course, and the states that it points to.

    The gradients of `log_likelihood` and `mean` tend to the true ones as the particles grow. They
    cost a tangent for each number that moves, and their noise grows with the number of times.

    Args:
        key, model: as in `simulate`.
        x0: the state at time zero, or `(key, params) -> x0`, which draws one for each particle.
        times: of shape (T,), in ascending order.
        observations: a row for each time. One that is all NaN is missing.
        log_density: `(y, x, params) ->` the log-density of an observation y of the state x. If it
            returns an entry for each of y's, they are added, but for those that are missing.
        n_particles: static under `jit`.

    Returns:
        `Filtered`.

    Raises:
        SimulationError: if a particle fails, or `log_density` is NaN. Under `jit` and `vmap`,
            `status` tells instead.
        ValueError: under a derivative that the score would miss, such as that of a threshold.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> gene, key = pdmp.models.bursty_gene(), jax.random.key(0)
        >>> noise = lambda y, x, params: jax.scipy.stats.norm.logpdf(y, x, 0.1)
        >>> found = pdmp.particle_filter(key, gene, 1.0, [1.0, 2.0], [2.0, 3.0], noise, 4000)
        >>> found.mean.round().tolist()
        [2.0, 3.0]
    """
    check_key(key)
    if not callable(log_density):
        raise TypeError(f"log_density must be a function (y, x, params); got {log_density!r}")
    x0, state = as_start_or_draw(model, x0, key)
    count, times = check_count("n_particles", n_particles), as_times("times", times)
    seen = as_array("observations", observations)
    if not len(times) or seen.shape[:1] != times.shape:
        raise ValueError(
            f"observations must have a row for each of one time or more; got shape {seen.shape} "
            f"for {len(times):,} times"
        )
    check_schedules(model.events, float_type(state), times)
    needed = count * (8 * state.size + 256) * state.dtype.itemsize
    check_memory(f"{count:,} particles", needed, "use fewer", key, model, times, seen)
    found = _filter(key, model, Held(log_density, x0), times, seen, count, is_transformed())
    raise_failure(model, found, but=Status.NO_PARTICLE_LEFT)
    return found


@compiled("count", "may_be_differentiated", bounded=True)
def _filter(
    key: Array,
    model: PDMP,
    held: Held,
    times: Array,
    seen: Array,
    count: int,
    may_be_differentiated: bool,
) -> Filtered:
    def run(has_scores: bool) -> Any:
        return _run(key, model, held, times, seen, count, has_scores)

    def outline() -> Any:
        x0 = drawn_start(model, held.x0, key)
        found = abstract_jumps(model, x0, None, model.rate is not None)
        density = _log_density(model, held, seen[0], found.post + found.pre)
        return (found.dwell, times), (found.post, found.goes_on, found.weight, density)

    if not may_be_differentiated:
        smooth, rest = run(False)
        return Filtered(*smooth, *rest)
    values, closures = closure_convert((lambda: run(False),), (lambda: run(True),), (outline,))

    def tangent(inputs: Inputs, _: object, smooth: Any, __: object, tangents: list[Array]) -> Any:
        refuse_derivative(inputs.values, "particle_filter has first derivatives only")
        timing, others = dependence(lambda *own: closures(own)[2](), *inputs.values)
        missed = [part.inputs for part in timing] + [part.discontinuous_in for part in others]
        if frozenset().union(*missed) & set(np.flatnonzero(inputs.perturbed).tolist()):
            raise ValueError(_REFUSAL)
        origin = jnp.zeros(inputs.n_perturbed, smooth[0].dtype)
        *slopes, unseen = jax.jacfwd(lambda shift: closures(inputs.shifted(shift))[1]())(origin)
        # A rate of zero that could rise has a gradient which no particle shows.
        spoiled = jnp.where((unseen == 0) & jnp.isfinite(smooth[0]), 0, jnp.nan)
        matrices = tuple(a + jnp.broadcast_to(spoiled, a.shape) for a in slopes)
        return inputs.times(matrices, tangents)

    smooth, rest = with_tangent(lambda inputs, _: closures(inputs)[0](), tangent)(values, ())
    return Filtered(*smooth, *rest)


def _log_density(model: PDMP, held: Held, y: Array, x: Array) -> Array:
    with assume_continuous():
        is_missing = jnp.isnan(y)

    def at(y: Array) -> Array:
        return value_at(model, lambda x, params: held.function(y, x, params), x)

    value = at(y)
    if value.size != 1 and value.shape != y.shape:
        raise ValueError(
            f"log_density must return one number, or one for each entry of an observation, of "
            f"shape {y.shape}; got shape {value.shape}"
        )
    with assume_continuous():
        is_skipped = is_missing.all() if value.size == 1 else is_missing
        return jnp.where(is_skipped, 0, value).sum().astype(float_type(x))


def _run(
    key: Array, model: PDMP, held: Held, times: Array, seen: Array, count: int, has_scores: bool
) -> Any:
    """Return the results, smooth ones first; or with scores, those and the odds that are unseen."""
    start_key, move_key, choice_key = jax.random.split(key, 3)
    starts = jax.vmap(lambda key: drawn_start(model, held.x0, key))(many_keys(start_key, count))
    typical, dtype = lax.stop_gradient(starts[0]), float_type(starts)
    survey, times = survey_model(model, typical), times.astype(dtype)
    scores = Scores(model, survey_rate(model, typical) or survey, typical) if has_scores else None

    def step(now: _Cloud, observed: tuple[Array, ...]) -> tuple[_Cloud, Any]:
        index, time, y = observed
        keys = many_keys(jax.random.fold_in(move_key, index), count)
        particles, weights = jax.vmap(
            lambda key, own: moved(key, model, survey, own, time, scores)
        )(keys, now.particles)
        logs = jax.vmap(lambda x: _log_density(model, held, y, x))(particles.state)
        is_alive = (logs > -jnp.inf).any() & (now.status == 0)
        status = first_fault(
            (now.status != 0, now.status),
            (particles.status.any(), particles.status.max()),
            (~(logs < jnp.inf).all(), Status.NAN_DENSITY),
            (~is_alive, Status.NO_PARTICLE_LEFT),
        )
        unseen = jnp.zeros((), dtype)
        if weights is not None:
            logs = jnp.where(logs > -jnp.inf, logs + now.scores + weights[:, 0], -jnp.inf)
            unseen = weights[:, 1].sum().astype(dtype)
        top = finite_or_zero(lax.stop_gradient(logs.max()))
        odds = jnp.exp(logs - top)
        total, states = odds.sum(), particles.state.astype(dtype)
        term = jnp.where(status == 0, top + jnp.log(total / count), 0)
        mean = jnp.sum(jax.vmap(jnp.multiply)(odds / total, states), axis=0)
        size = jnp.where(status == Status.NO_PARTICLE_LEFT, 0, total**2 / jnp.sum(odds**2))

        level = jax.random.uniform(jax.random.fold_in(choice_key, index), (), dtype)
        chosen = _systematic(jnp.where(status == 0, lax.stop_gradient(odds), 1), level)
        particles = jax.tree.map(lambda a: a[chosen], particles)
        particles = particles._replace(status=jnp.maximum(particles.status, status))
        kept = perturbation(logs - term)[chosen] if has_scores else now.scores
        results = term, jnp.where(status == 0, mean, jnp.nan), size, unseen
        return _Cloud(particles, kept, status), results

    is_valid = schedule.is_ascending(times) & jnp.isfinite(times).all()
    first = jax.vmap(lambda x: unbegun(detached(model), x, survey))(starts)
    begun = _Cloud(first, jnp.zeros(count, dtype), first_fault((~is_valid, Status.INVALID_TIMES)))
    observed = jnp.arange(len(times)), jnp.where(is_valid, times, 0), seen
    (_, _, status), (terms, mean, sizes, unseen) = lax.scan(step, begun, observed)
    failed = jnp.where(status == Status.NO_PARTICLE_LEFT, -jnp.inf, jnp.nan)
    value = jnp.where(status == 0, terms.sum(), failed).astype(dtype)
    return (value, mean, unseen.sum()) if has_scores else ((value, mean), (sizes, status))


def _systematic(odds: Array, level: Array) -> Array:
    """Return the ancestors at evenly spaced quantiles, in time that is linear in their number."""
    count = len(odds)
    sums = jnp.cumsum(odds)
    ends = jnp.ceil(sums / sums[-1] * count - level).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))
