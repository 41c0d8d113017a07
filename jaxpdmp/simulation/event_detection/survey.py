"""Probe a model densely along the flow from one landing, to learn its scales and its pulses.

The probes cover windows of time from zero, each twice as long as the last. So a pulse is met if
it lasts 1% of the time before it, whatever the unit of time. A model that can have no pulse takes
only the few probes that its scales need.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.pytree import tree_where
from jaxpdmp.simulation.boundary import boundary_error
from jaxpdmp.simulation.event_detection import coarse_solution as sketching, conditions
from jaxpdmp.simulation.event_detection.clocks import gap_to_switch
from jaxpdmp.simulation.event_detection.coarse_solution import CoarseSolution
from jaxpdmp.simulation.event_detection.monotonicity import has_no_pulse
from jaxpdmp.simulation.event_detection.problem import (
    HUGE,
    Dynamics,
    Survey,
    lazy_cond,
    ulp,
    velocity,
)
from jaxpdmp.simulation.event_detection.pulses import PROBES, Signals, narrowest
from jaxpdmp.simulation.event_detection.solver_settings import Solver

# In widths of a pulse: the nodes of the rate are up to 0.19 of a step apart.
_MAX_STEP_FOR_RATE = 4.0
_MAX_STEP_FOR_BOUNDARY = 16.0  # its probes are 0.03 apart
_MAX_STEP_FOR_FIELD = 1.5  # the stages of an ODE solver are up to 0.6 apart
_OVERSHOOT = 16  # windows go this far past the last time that matters, to see a pulse there end
_MIN_CROSSING_DEPTH = 1e-3  # of the boundary function's size: the tolerance of a coarse solution
PROBES_FOR_SCALES = 8
_MAX_INTEGRAL_BEFORE_GAP = 16  # which one wait in ten million outlasts
# A flow grazes if it turns back within these shares of its distance, outside or inside (heuristic).
_GRAZING_SHARES = -1 / 4, 7 / 8

Integrand = Callable[[Array], Array] | None  # a vector whose pulses matter as those of a rate do


class Plan(NamedTuple):
    """A trial wait, and how far before and after its end to look."""

    threshold: Array
    due: Array  # the time of the random jump, if a formula gives it
    exit_time: Array
    earliest: Array  # the first window, as a share of the shortest time scale known
    reach: Array  # the last time that matters, in integrated rate or in multiples of `due`
    typical_wait: Array  # a typical wait, or inf
    until: Array  # a time after which nothing matters in any case, or inf
    integrand: Integrand = None


class SurveyedWait(NamedTuple):
    """What the flow from one landing showed. Its trial wait ended at `pre`."""

    found: Survey
    pre: Array
    forced: Array


class _Scan(NamedTuple):
    window: Array
    coarse: CoarseSolution | None
    surveyed: SurveyedWait
    last: Array  # the last time that matters, once it is known
    going: Array


def empty_survey(x: Array) -> Survey:
    """Return the survey that knows no scale."""
    unseen = jnp.full((), jnp.inf, x.dtype)
    return Survey(
        unseen, unseen, jnp.zeros_like(unseen), unseen, jnp.zeros_like(x), jnp.zeros((), bool)
    )


def may_have_pulses(dynamics: Dynamics, x: Array, integrand: Integrand = None) -> bool:
    """Tell whether a pulse could lie along the flow from any state that is shaped as x."""
    if (flow := dynamics.flow) is None:
        return True
    parts = [
        part for part in (dynamics.rate, dynamics.boundary, dynamics.conditions, integrand) if part
    ]

    def signals(time: Array) -> list[Array]:
        return [part(flow(x, time)) for part in parts]

    return not has_no_pulse(signals, jnp.zeros((), x.dtype))


def survey_wait(
    dynamics: Dynamics, solver: Solver, x: Array, plan: Plan, seeks_pulses: bool
) -> SurveyedWait:
    """Survey the flow from x."""
    speed = velocity(dynamics, x)
    time_resolution = jnp.min(jnp.where(jnp.abs(speed) > 0, ulp(x) / jnp.abs(speed), jnp.inf))
    time_resolution = jnp.where(time_resolution < jnp.inf, time_resolution, 0)
    scales = [plan.typical_wait, plan.due, plan.exit_time]
    scales += [] if dynamics.rate is None else [1 / dynamics.rate(x)]
    known = jnp.stack(scales).min(where=jnp.stack(scales) > 0, initial=jnp.inf)
    window = jnp.clip(PROBES * time_resolution, plan.earliest * known, known)
    window = jnp.where(known < jnp.inf, window, PROBES * time_resolution).clip(PROBES / HUGE, HUGE)

    coarse = None if dynamics.field is None else sketching.begin(x, window)
    surveyed = SurveyedWait(empty_survey(x), x, jnp.zeros((), bool))
    begun = _Scan(window, coarse, surveyed, plan.until, jnp.ones((), bool))
    return lax.while_loop(
        lambda now: now.going,
        lambda now: _scan(dynamics, solver, x, plan, time_resolution, seeks_pulses, now),
        begun,
    ).surveyed


def _scan(
    dynamics: Dynamics,
    solver: Solver,
    x: Array,
    plan: Plan,
    time_resolution: Array,
    seeks_pulses: bool,
    now: _Scan,
) -> _Scan:
    """Probe one window."""
    n_probes = PROBES if seeks_pulses else PROBES_FOR_SCALES
    window, spacing = now.window, now.window / n_probes
    times = jnp.arange(n_probes + 1, dtype=x.dtype) * spacing
    if now.coarse is None:
        coarse, states_at = None, jax.vmap(lambda t: dynamics.flow(x, t))  # type: ignore[misc]
        states = states_at(times)
    else:
        coarse = sketching.extend(dynamics, solver, now.coarse, window)
        states, states_at = coarse.samples, jax.tree_util.Partial(sketching.read, coarse, window)

    def first(flags: Array) -> Array:
        return jnp.min(jnp.where(flags & (times > 0), times, jnp.inf))

    lost = first(~jnp.isfinite(states).reshape(len(times), -1).all(axis=1))
    boundary_time = plan.exit_time
    if dynamics.boundary is not None:
        boundary_values = jax.vmap(dynamics.boundary)(states)
        margin = _MIN_CROSSING_DEPTH * jnp.fmax(
            jnp.abs(boundary_values[0]), jnp.fmax(boundary_values, 0).max()
        )
        boundary_time = first(
            boundary_values < -jnp.maximum(margin, boundary_error(dynamics.boundary, x))
        )
    due, done = plan.due, plan.reach * plan.due
    if dynamics.rate is not None:
        rates = jax.vmap(dynamics.rate)(states)
        integrals = jnp.where((rates > 0) & (times > 0), spacing * rates, 0)
        done = jnp.where(integrals.sum() >= plan.reach, window, jnp.inf)
        is_due = (now.surveyed.found.typical_wait == jnp.inf) & (integrals.sum() >= plan.threshold)
        due = lazy_cond(is_due, lambda: first(jnp.cumsum(integrals) >= plan.threshold), due)

    if dynamics.conditions is not None:
        levels = jax.vmap(dynamics.conditions)(states)
        met = first(((levels[:1] > 0) & (levels <= 0)).any(axis=1))
        due, done = jnp.minimum(due, met), jnp.minimum(done, plan.reach * met)

    found = old = now.surveyed.found
    if seeks_pulses:
        signals, values_at = _signals(
            dynamics, solver, x, coarse, states_at, boundary_time, window, plan.integrand
        )
        pulse = narrowest(signals, values_at(times, states), spacing, time_resolution)
        seen_at = jnp.where(pulse.max_step < jnp.inf, pulse.time, 0)
        found = old._replace(
            max_step=jnp.minimum(old.max_step, pulse.max_step),
            last_pulse=jnp.fmax(old.last_pulse, seen_at),
        )
    gaps = []  # the times at which a jump may be missed, and come much later
    if seeks_pulses and dynamics.rate is not None:
        closing = first((rates == 0) & (times > first(rates > 0)))
        reopens = first((rates > 0) & (times > closing)) < boundary_time
        gaps += [jnp.where(reopens, closing, jnp.inf)]
    if dynamics.boundary is not None:
        gaps += [first(_grazes(boundary_values[:, None]))]
    if dynamics.conditions is not None:
        gaps += [first(_grazes(levels))]
    if gaps:
        gap = jnp.stack(gaps).min()
        is_reached = gap < plan.reach * plan.due
        if dynamics.rate is not None:
            is_reached &= integrals.sum(where=times < gap) < _MAX_INTEGRAL_BEFORE_GAP
        found = found._replace(has_gap=old.has_gap | is_reached)
    # The trial wait ends at the last probe before its jump, or before the flow is lost.
    wait = jnp.minimum(jnp.minimum(due, boundary_time), lost)
    before = (times < wait) | (times == 0)
    offsets = jax.vmap(lambda state, counts: jnp.where(counts, jnp.abs(state - x), 0))
    ode_step = old.ode_step if coarse is None else coarse.min_step
    ended = SurveyedWait(
        found._replace(
            typical_wait=wait, ode_step=ode_step, span=offsets(states, before).max(axis=0)
        ),
        states[before.sum() - 1],
        boundary_time <= due,
    )
    ends = (old.typical_wait == jnp.inf) & (wait <= window)
    surveyed = tree_where(ends, ended, now.surveyed._replace(found=found))

    last = jnp.minimum(now.last, jnp.minimum(done, boundary_time))
    going = (window < _OVERSHOOT * last) & (lost == jnp.inf) & (window < HUGE)
    going &= seeks_pulses | (surveyed.found.typical_wait == jnp.inf)
    return _Scan(2 * window, coarse and sketching.doubled(coarse), surveyed, last, going)


def _grazes(levels: Array) -> Array:
    """Tell at which times one of these columns has come near zero, and turns back."""
    before, after = lax.cummax(levels), lax.cummax(levels, reverse=True)
    least, most = (share * jnp.minimum(before, after) for share in _GRAZING_SHARES)
    is_dip = (levels <= jnp.roll(levels, 1, axis=0)) & (levels < jnp.roll(levels, -1, axis=0))
    is_near = (least < lax.cummin(levels)) & (levels < most)
    return (is_dip & is_near).any(axis=1)


def _signals(
    dynamics: Dynamics,
    solver: Solver,
    x: Array,
    coarse: CoarseSolution | None,
    states_at: Callable[[Array], Array],
    boundary_time: Array,
    window: Array,
    integrand: Integrand,
) -> tuple[Signals, Callable[[Array, Array], Array]]:
    """Return the rate, boundary, conditions and forcing: by time, and by times with states."""
    columns: list[tuple[Any, Any, float]] = []
    integrated = [part for part in (dynamics.rate, integrand) if part is not None]
    for part in integrated:
        columns += [(0, solver._rtol(x.dtype), _MAX_STEP_FOR_RATE)] * jax.eval_shape(part, x).size
    if dynamics.boundary is not None:
        columns += [(8 * boundary_error(dynamics.boundary, x), 0, _MAX_STEP_FOR_BOUNDARY)]
    if dynamics.conditions is not None:
        errors = conditions.read(dynamics, x).errors
        columns += [(8 * error, 0, _MAX_STEP_FOR_BOUNDARY) for error in errors]
    clocks = jnp.zeros_like(x)  # the speeds of an ODE's axes, where they are constant
    if dynamics.field is not None and coarse is not None:
        columns += [(0, 0, _MAX_STEP_FOR_FIELD)] * x.size
        clocks = jnp.where(dynamics.field(coarse.state) == dynamics.field(x), dynamics.field(x), 0)

    def values_at(times: Array, states: Array) -> Array:
        inside, values = (times < boundary_time)[:, None], []
        for part in integrated:
            values += [jnp.where(inside, jax.vmap(part)(states).reshape(len(states), -1), jnp.nan)]
        if dynamics.boundary is not None:
            values += [jax.vmap(dynamics.boundary)(states)[:, None]]
        if dynamics.conditions is not None:
            values += [jnp.where(inside, jax.vmap(dynamics.conditions)(states), jnp.nan)]
        if (field := dynamics.field) is not None:
            # Only the clocks advance: the solver foresees the spikes that a flow makes by itself.
            forcing = jax.vmap(lambda t: field(x + t * clocks).ravel())(times)
            values += [jnp.where(inside, forcing, jnp.nan)]
        return jnp.concatenate(values, axis=1)

    def next_stop(time: Array, state: Array) -> Array:
        state = jnp.where(clocks != 0, x + time * clocks, state)
        gap = gap_to_switch(dynamics, window, time, state, jnp.ones((), bool))
        return time + (jnp.inf if gap is None else gap)

    def next_stops(times: Array) -> Array:
        return jax.vmap(next_stop)(times, states_at(times))

    limits = (jnp.array(entries, x.dtype) for entries in zip(*columns, strict=True))
    return Signals(lambda times: values_at(times, states_at(times)), next_stops, *limits), values_at
