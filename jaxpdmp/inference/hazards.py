"""The cumulative hazard, density and survival of a model's wait, in whichever way it is given."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools.dependence import is_used
from jaxpdmp.jaxtools.derivatives import finite_or_zero, perturbation, value_and_slope
from jaxpdmp.simulation.event_detection.event_time import integrate
from jaxpdmp.simulation.event_detection.problem import Dynamics, EventProblem, Survey
from jaxpdmp.simulation.event_detection.survey import empty_survey
from jaxpdmp.simulation.model.binding import bind, flow_dynamics, is_resting, shaped
from jaxpdmp.simulation.model.law import as_sampler, log_of
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.stepping.pilot import survey_model

_LOG_RANGE = -60.0, 30.0  # within which the logarithm of an integrated rate is sought
# Of the integral: a time missed by more lies where the rate is zero (heuristic).
_MAX_INVERSION_MISS = 1e-3


def survey_rate(model: PDMP, typical: Array, dwell: Array | None = None) -> Survey | None:
    """Return what integrating the rate needs to know, or None if there is nothing to integrate."""
    if (
        model.rate is None
        or is_resting(model)
        or not is_used(bind(model, "rate", typical), typical)
    ):
        return None
    return survey_model(
        dataclasses.replace(model, inverse_hazard=None, rate_bound=None), typical, dwell=dwell
    )


def rate_integral(
    model: PDMP,
    survey: Survey | None,
    x: Array,
    time: Array,
    active: Array,
    start_time: Array | None,
) -> tuple[Array, Array | None]:
    """Return ∫λ along the flow from x, and the state reached if an ODE was solved for it."""
    rate = bind(model, "rate", x)
    if survey is None:
        return jnp.where(rate(x) >= 0, rate(x), jnp.nan) * time, None
    dynamics = flow_dynamics(model, x)._replace(rate=rate)
    problem = EventProblem(
        dynamics, model.solver, survey, x, jnp.ones_like(time), time, start_time=start_time
    )
    integral, end = integrate(problem, active)
    return integral, None if model.vector_field is None else end


def inverted(model: PDMP, x: Array, time: Array) -> tuple[Array, Array]:
    """Return ∫λ and log λ at a time, for a model that gives only its `inverse_hazard`."""
    time_of = bind(model, "inverse_hazard", x)

    def with_slope(integral: Array) -> tuple[Array, Array]:
        return value_and_slope(lambda e: time_of(x, e), integral)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_early = time_of(x, jnp.exp(middle)) < time
        return jnp.where(is_early, middle, low), jnp.where(is_early, high, middle)

    bracket = tuple(jnp.full_like(time, end) for end in _LOG_RANGE)
    low = lax.fori_loop(0, jnp.finfo(time.dtype).nmant + 8, halve, bracket)[0]
    integral = jnp.exp(lax.stop_gradient(low))
    reached, slope = lax.stop_gradient(with_slope(integral))
    is_met = jnp.abs(reached - time) <= _MAX_INVERSION_MISS * (1 + integral) * slope
    for _ in range(2):  # Newton's steps move nothing, but give two orders of derivatives
        integral -= jnp.where(is_met, finite_or_zero(1 / slope), 0) * perturbation(
            time_of(x, integral) - time
        )
    log_rate = jnp.where(is_met, -log_of(with_slope(integral)[1]), -jnp.inf)
    return jnp.where(reached >= 0, integral, jnp.nan), log_rate


def dwell_logs(model: PDMP) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """Return the log-density and the log-survival of a `dwell` law, as functions of (x, t)."""
    law, params = as_sampler("dwell", model.dwell), model.params
    solver = dataclasses.replace(model.solver, breakpoints=None)
    if not (law._knows_density or law.cdf or law.log_survival):
        raise ValueError(
            "the model's dwell has no known density; give it as Law(..., cdf=...), or with "
            "density=, or with log_density= and log_survival="
        )

    def log_density(x: Array, t: Array) -> Array:
        if law._knows_density:
            return shaped("dwell's density", law._log_density(x, t, params, False), (), t.dtype)
        value, slope = value_and_slope(lambda at: log_survival(x, at), t)
        return jnp.where(value == -jnp.inf, value, value + log_of(-slope))

    def log_survival(x: Array, t: Array) -> Array:
        if law.log_survival is not None:
            return shaped("dwell's survival", law.log_survival(x, t, params), (), t.dtype)
        if law.cdf is not None:
            below = shaped("dwell's cdf", law.cdf(x, t, params), (), t.dtype)
        else:
            clock = Dynamics(lambda _, at: at, None, lambda at: jnp.exp(log_density(x, at)))
            problem = EventProblem(clock, solver, empty_survey(t), 0 * t, jnp.ones_like(t), t)
            below = integrate(problem, t > 0)[0]
        return log_of(jnp.maximum(1 - below, 0))

    return log_density, log_survival
