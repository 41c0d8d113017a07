"""From a landing to the next jump: competing clocks, and where the flow is when the first rings.

A random jump comes by inversion, when the integrated rate ∫λ(Φ(x, t)) dt reaches an Exp(1) draw;
or by thinning, if the rate has a bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.checks import float_type
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.simulation.boundary import onto_boundary
from jaxpdmp.simulation.event_detection import conditions
from jaxpdmp.simulation.event_detection.event_time import follow
from jaxpdmp.simulation.event_detection.integrate_to_event import Arrival
from jaxpdmp.simulation.event_detection.problem import Dynamics, EventProblem, Survey, ulp, velocity
from jaxpdmp.simulation.model.binding import (
    bind,
    bind_bound,
    event_dynamics,
    is_resting,
    shaped,
    value_at,
)
from jaxpdmp.simulation.model.law import as_sampler
from jaxpdmp.simulation.model.noise import seeds, uniforms
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.status import Status, first_fault
from jaxpdmp.simulation.stepping.thinning import thin

# Of its excursion, by which a state may be moved onto the boundary: a hundred tolerances. From
# farther away an `exit_time` means something other than the `boundary` beside it.
_MAX_PROJECTION_SHARE = 1e-3
_MAX_PROJECTION_ULPS = 64  # or by so many ulps (heuristic)


class Wait(NamedTuple):
    """A wait that ended at state `pre` in a jump, or was `cut` short there, or failed."""

    dwell: Array
    pre: Array
    forced: Array
    cut: Array
    status: Array
    fallback_state: Array  # as in `Arrival`
    watch: conditions.ArmedConditions | None = None


def is_closed_form(model: PDMP, x: Array) -> bool:
    """Tell whether formulas give the time of every jump, with no event detection."""
    return not event_dynamics(model, x).needs_event_detection


def draw_noise(model: PDMP, key: Array, n: int, dtype: np.dtype) -> Any:
    """Return the noise for n waits."""
    scalar = jax.ShapeDtypeStruct((), dtype)
    if model.rate_bound is not None:
        return seeds(key, n, dtype)
    if model.dwell is None:
        return uniforms(key, n, scalar).exponential()
    return as_sampler("dwell", model.dwell)._noise(key, n, scalar)


def draw_clock(model: PDMP, noise: Any, x: Array) -> Array:
    """Return the `clock` of a wait from x."""
    if model.dwell is None:
        return noise
    law = as_sampler("dwell", model.dwell)
    time = value_at(model, lambda y, params: law._draw(noise, y, params, False)[0], x)
    return shaped("dwell", time, (), float_type(x))


def no_clock(model: PDMP, time: Array) -> Array:
    """Return what stands for a `clock` that is yet to be drawn."""
    return jnp.full(() if model.rate_bound is None else (2,), -1, time.dtype)


def known_times(model: PDMP, x: Array, clock: Array) -> tuple[Array, Array]:
    """Return the times of the random and the forced jump; inf where no formula gives one."""
    random_time = exit_time = jnp.full((), jnp.inf, float_type(x))
    if model.dwell is not None:
        random_time = clock
    if model.inverse_hazard is not None:
        random_time = bind(model, "inverse_hazard", x)(x, clock)
    elif model.rate is not None and model.rate_bound is None and is_resting(model):
        rate = bind(model, "rate", x)(x)
        with assume_continuous():
            random_time = jnp.where(rate == 0, jnp.inf, clock / jnp.where(rate == 0, 1, rate))
    if model.exit_time is not None:
        exit_time = bind(model, "exit_time", x)(x)
        if model.boundary is not None:  # which lets a state be outside by rounding
            is_past = (bind(model, "boundary", x)(x) <= 0) & (exit_time < 0)
            exit_time = jnp.where(is_past, 0, exit_time)
    elif is_resting(model) and (boundary := bind(model, "boundary", x)) is not None:
        exit_time = jnp.where(boundary(x) <= 0, 0, exit_time)
    return random_time, exit_time


def _rests_on_boundary(dynamics: Dynamics, survey: Survey, x: Array) -> Array:
    """Tell whether x is on the boundary, and the flow does not take it off, now or later."""
    assert dynamics.boundary is not None
    x = lax.stop_gradient(x)
    speed, later = velocity(dynamics, x), jnp.nan_to_num(survey.typical_wait, posinf=1)
    value, slope = jax.jvp(dynamics.boundary, (x,), (speed,))
    if dynamics.flow is None:
        end = x + later * velocity(dynamics, x + later * speed)
    else:
        end = dynamics.flow(x, jnp.where(later > 0, later, 1))
    return (value <= 0) & (slope == 0) & (dynamics.boundary(end) == value)


def wait(
    model: PDMP,
    survey: Survey | None,
    x: Array,
    start_time: Array,
    clock: Array,
    active: Array | bool,
    left: Array | None = None,
    is_armed: Array | None = None,
    is_in_time: Callable[[Array], Array] | None = None,
) -> Wait:
    """Flow from x until the next jump, but for no longer than `left`.

    `clock` is the time of the random jump if the model has a dwell law, the seed of the proposals
    if it has a bound, and otherwise the value that the integrated rate must reach. An event's
    condition that `is_armed` ends the wait too.
    A jump that is known to come later than `left` is still made if its wait `is_in_time`.
    """
    random_time, exit_time = known_times(model, x, clock)
    dynamics = event_dynamics(model, x)
    if dynamics.boundary is not None and survey is not None:
        exit_time = jnp.where(_rests_on_boundary(dynamics, survey, x), 0, exit_time)
    due = jnp.minimum(random_time, exit_time)
    if left is not None and is_in_time is not None:
        left = jnp.where((due > left) & is_in_time(due), due, left)
    limit = due if left is None else jnp.minimum(due, left)
    is_boundary = model.exit_time is not None and limit == exit_time
    is_armed = None if dynamics.conditions is None else is_armed
    is_thinned = model.rate_bound is not None
    ends = jnp.ones_like(limit) if is_thinned else clock, limit, is_boundary
    problem = EventProblem(dynamics, model.solver, survey, x, *ends, is_armed, start_time)  # type: ignore[arg-type]
    if is_thinned:
        arrival = thin(
            problem, bind(model, "rate", x), bind_bound(model, x), clock, active & (due >= 0)
        )
    else:
        arrival = follow(problem, active & (due >= 0))
    on_time = ~arrival.fired & ~arrival.crossed
    forced = arrival.crossed | (on_time & (exit_time <= random_time) & (exit_time < jnp.inf))
    cut = on_time & (left is not None and left < due)
    pre = arrival.state
    is_met = jnp.asarray(arrival.watch is not None and arrival.watch.met != conditions.NONE_MET)
    if arrival.watch is not None:
        level: Any = conditions.ended_by(problem, arrival.watch.met).dynamics.boundary
        pre = jnp.where(
            is_met, onto_boundary(level, pre, _max_projection(problem, arrival), is_met), pre
        )
    if (boundary := bind(model, "boundary", x)) is not None and not is_resting(model):
        is_own = forced & ~cut & ~is_met
        pre = onto_boundary(boundary, pre, _max_projection(problem, arrival), is_own)
    # The jump never sees a broken state: a rejection sampler could loop on it for ever.
    pre = jnp.where(jnp.isfinite(pre).all() & (due >= 0) & active, pre, x)
    status = first_fault((~(due >= 0), Status.INVALID_DWELL), (True, arrival.status))
    if is_resting(model) and model.rate is not None and model.inverse_hazard is None:
        rate = bind(model, "rate", x)(x)
        faults = (jnp.isnan(rate), Status.NAN_RATE), (rate < 0, Status.NEGATIVE_RATE)
        status = first_fault(*faults, (True, status))
    return Wait(arrival.time, pre, forced, cut, status, arrival.fallback_state, arrival.watch)


def _max_projection(problem: EventProblem, arrival: Arrival) -> Array:
    """Return how far each axis may be moved to put a state on the boundary."""
    rounding, excursion = ulp(arrival.state), arrival.excursion
    if problem.dynamics.needs_event_detection and problem.flow_has_pole:
        rounding += ulp(arrival.time * velocity(problem.dynamics, arrival.state))
    if problem.start.size == 1:
        return _MAX_PROJECTION_SHARE * excursion + _MAX_PROJECTION_ULPS * rounding
    if (
        problem.dynamics.flow is not None
    ):  # an axis may be back where it began, as a ball's height is
        excursion += (
            _MAX_PROJECTION_ULPS
            / _MAX_PROJECTION_SHARE
            * ulp(arrival.time * velocity(problem.dynamics, problem.start))
        )
    return jnp.where(
        excursion > 0, _MAX_PROJECTION_SHARE * excursion + _MAX_PROJECTION_ULPS * rounding, 0
    )
