"""Integrals along a path. Each wait's is that of a rate, but for its sign."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, check_finite, float_type
from jaxpdmp.base.pytree import pytree
from jaxpdmp.jaxtools import overflow
from jaxpdmp.jaxtools.batching import bounded_call
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.derivatives import detached, finite_or_zero
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.native.call import kernel_call
from jaxpdmp.simulation.event_detection import event_time
from jaxpdmp.simulation.event_detection.problem import HUGE, Dynamics, EventProblem, Survey
from jaxpdmp.simulation.model.binding import flow_dynamics, is_resting
from jaxpdmp.simulation.model.pdmp import PDMP, as_start
from jaxpdmp.simulation.running.path import Path
from jaxpdmp.simulation.stepping.pilot import survey_model

_MIN_SIZE = 0.01  # of an integrand in one wait, beside its mean size in all
_MAX_LOG_RATIO = 64  # between its sizes at the two ends of a wait


@pytree
class Integrand:
    """Holds a function of the state, so that its program is known by what it computes."""

    function: Callable[[Array], Any]

    def _reals(self, x: Array) -> Any:
        found = self.function(x)
        found = jnp.asarray(found) if isinstance(found, list) else found
        if not (leaves := jax.tree.leaves(found)) or any(map(jnp.iscomplexobj, leaves)):
            raise TypeError("f must return a real number, an array or a pytree of them")
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(float_type(x)), found)

    def vector(self, x: Array) -> Array:
        return overflow.unwrapped(lambda x: ravel_pytree(self._reals(x))[0], x)

    def shaped(self, vector: Array, x: Array) -> Any:
        """Give a vector the form of the function's results, at states like x."""
        like = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self._reals(x)))
        return ravel_pytree(like)[1](vector)


class Stretches(NamedTuple):
    """The flows between jumps, a row each. One that does not count has a `dwell` of zero."""

    start: Array
    end: Array
    dwell: Array
    time: Array  # at the start


def as_integrand(f: object) -> Integrand:
    if not callable(f):
        raise TypeError(f"f must be a function of one state, such as lambda x: x**2; got {f!r}")
    return Integrand(f)


def integrate(model: PDMP, path: Path, f: Callable[[Array], Any], discount: ArrayLike = 0.0) -> Any:
    """Return ∫ exp(−discount × t) f(X_t) dt along a path, to the solver's tolerance.

    It runs from the path's `start_time` to its `end_time`: the horizon, or else the last jump or
    the stop. For its mean over paths, and the gradient of that, use it within `expectation`.

    Args:
        model: the process, whose flow joins the jumps.
        path: one path of it.
        f: a JAX function of one state, which returns a number, an array or a pytree of them. It may
            have steps, as `lambda x: x > 2` has.
        discount: the rate at which later values count less. t counts from the very first start, so
            the integrals of a path and of its continuation add up.

    Returns:
        The integral, shaped like the results of `f`. It is NaN if the path has a `status`, or if
        `f` is not finite on it.

    Raises:
        ValueError: for a batch of paths, or a discount that is not one finite number.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> decay = pdmp.PDMP(flow=lambda x, t, _: x * jax.numpy.exp(-t))
        >>> path = pdmp.simulate(jax.random.key(0), decay, 3.0, 1, horizon=40.0)
        >>> round(float(pdmp.integrate(decay, path, lambda x: x, discount=0.5)), 4)
        2.0
    """
    if not isinstance(path, Path):
        raise TypeError(f"path must be a Path, as simulate gives; got {type(path).__name__}")
    if path.dwell.ndim != 1:
        raise ValueError("integrate takes one path; for a batch of them, use jax.vmap")
    as_start(model, path._origin, keeps_integers=True)
    if path._origin.dtype.kind == "i" and not is_resting(model):
        raise ValueError("the path has integer states, and so no flow; give the model that made it")
    if (rate := as_array("discount", discount)).ndim:
        raise ValueError(f"discount must be one number; got shape {rate.shape}")
    check_finite("discount", rate.reshape(1))
    is_zero = isinstance(discount, int | float) and discount == 0
    return _integrate(model, path, as_integrand(f), None if is_zero else rate)


@compiled()
def _integrate(model: PDMP, path: Path, f: Integrand, discount: Array | None) -> Any:
    landings = jnp.concatenate([path._origin[None], path.post])
    times, n_made = jnp.append(path.start_time, path.times), path.mask.sum()
    rows = Stretches(
        landings.at[-1].set(landings[n_made]),
        jnp.concatenate([path.pre, path.end[None]]),
        jnp.append(jnp.where(path.mask, path.dwell, 0), path._tail),
        times.at[-1].set(times[n_made]),
    )
    parts = over_stretches(model, survey_for(model, f, path._origin), f, rows, discount)
    with assume_continuous():
        total = jnp.where(path.status == 0, parts.sum(axis=0), jnp.nan)
    return f.shaped(total, path._origin)


def survey_for(model: PDMP, f: Integrand, x0: Array) -> Survey | None:
    """Survey the model, and the pulses of f along its flow."""
    return None if is_resting(model) else survey_model(model, x0, integrand=f.vector)


def over_stretches(
    model: PDMP, survey: Survey | None, f: Integrand, rows: Stretches, discount: Array | None = None
) -> Array:
    """Return the integrals, with a row for each stretch and a column for each number of f."""
    with assume_continuous():
        is_used = rows.dwell > 0
        spare = jax.tree.map(lambda a: a[jnp.argmax(is_used)], rows)._replace(dwell=0.0)
        either = jax.vmap(jnp.where, (0, 0, None))
        rows = jax.tree.map(lambda a, b: either(is_used, a, b), rows, spare)
        decays = jnp.zeros_like(rows.dwell) if discount is None else discount * rows.dwell
        weights = 1 if discount is None else jnp.exp(-discount * rows.time)[:, None]
    # Here `expectation` sees any step of f, across which an axis that rests could be moved.
    at_start = jax.vmap(f.vector)(rows.start)
    with assume_continuous():
        if survey is None:
            found = at_start * (rows.dwell * _mean_discount(decays))[:, None]
        else:
            at_end = jax.vmap(f.vector)(rows.end) * jnp.exp(-decays)[:, None]
            sizes = _sizes(*detached((at_start, at_end, rows.dwell)))

            def of_one(row: Stretches, column: Array, size: Array) -> Array:
                def integral() -> Array:
                    return _of_stretch(model, survey, f, discount, row, column, size)

                return bounded_call(lambda: kernel_call(lambda _: integral()))

            by_column = jax.vmap(jax.vmap(of_one, (0, None, 0)), (None, 0, 1), 1)
            found = by_column(rows, jnp.arange(sizes.shape[1]), sizes)
        return jnp.where(is_used[:, None], weights * found, 0)


def _mean_discount(decay: Array) -> Array:
    is_small = abs(decay) < jnp.finfo(decay.dtype).eps ** (1 / 3)
    safe = jnp.where(is_small, 1, decay)
    return jnp.where(is_small, 1 - decay / 2 + decay**2 / 6, -jnp.expm1(-safe) / safe)


def _sizes(at_start: Array, at_end: Array, dwell: Array) -> Array:
    """Return a low guess of each integral's size, to which the tolerance is relative."""
    first, last = (abs(finite_or_zero(a)) for a in (at_start, at_end))
    high, low = jnp.maximum(first, last), jnp.minimum(first, last)
    means = high / (4 + jnp.fmin(jnp.log(high / low), _MAX_LOG_RATIO))
    typical = jnp.sum(means * dwell[:, None], axis=0) / dwell.sum()
    return jnp.fmax(jnp.fmax(means, _MIN_SIZE * typical[None]) * dwell[:, None], 1 / HUGE)


def _of_stretch(
    model: PDMP,
    survey: Survey,
    f: Integrand,
    discount: Array | None,
    row: Stretches,
    column: Array,
    size: Array,
) -> Array:
    unit = jnp.maximum(size, 1)  # the solver takes a huge integral for an infinite one

    def value(x: Array) -> Array:
        values = f.vector(x)
        return jnp.where(jnp.arange(len(values)) == column, values, 0).sum() / unit

    dynamics = flow_dynamics(model, row.start)._replace(rate=value)
    problem = EventProblem(
        dynamics, model.solver, survey, row.start, size / unit, row.dwell, start_time=row.time
    )._replace(is_signed=True)
    if discount is not None:
        problem = _discounted(problem, discount)
    return unit * event_time.integrate(problem, row.dwell > 0)[0]


def _discounted(problem: EventProblem, discount: Array) -> EventProblem:
    """Add the time since the start to the state."""
    (flow, field, rate, *_), x = problem.dynamics, problem.start

    def own(z: Array) -> Array:
        return z[:-1].reshape(x.shape)

    dynamics = Dynamics(
        flow and (lambda z, t: jnp.append(flow(own(z), t), z[-1] + t)),
        field and (lambda z: jnp.append(field(own(z)), 1)),
        rate and (lambda z: rate(own(z)) * jnp.exp(-discount * z[-1]).astype(x.dtype)),
    )
    solver, survey = problem.solver, problem.survey
    if solver.atol is not None:
        atol = jnp.append(jnp.broadcast_to(jnp.asarray(solver.atol), x.shape), 0)
        solver = dataclasses.replace(solver, atol=atol)
    survey = survey._replace(span=jnp.append(survey.span, 0))
    return problem._replace(dynamics=dynamics, solver=solver, survey=survey, start=jnp.append(x, 0))
