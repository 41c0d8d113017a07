"""A pilot run: survey a model from x0, and from the landings of a short path with a fixed key."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.jaxtools.batching import bounded_call
from jaxpdmp.jaxtools.derivatives import closure_convert, detached
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.native.call import kernel_call
from jaxpdmp.simulation.event_detection import conditions
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.event_detection.survey import (
    PROBES_FOR_SCALES,
    Integrand,
    Plan,
    empty_survey,
    may_have_pulses,
    survey_wait,
)
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import event_dynamics, is_inside, without_bound
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.model.sign_analysis import check_signed
from jaxpdmp.simulation.stepping import wait

# From x0 the survey spans every time that could matter, since a clock in the state may run for a
# million waits.
_EARLIEST_FROM_X0 = 1e-13
_REACH_FROM_X0 = 2.0**20
_EARLIEST = 2.0**-6  # from a landing it spans the times that one wait is likely to take
_REACH = 32.0  # a wait outlasts this integrated rate with probability 10⁻¹⁴
_SHORTFALL = 1 / 32  # of a trial wait: a few of the survey's probes


def survey_model(
    model: PDMP,
    x0: Array,
    is_one_wait: ArrayLike = False,
    dwell: Array | None = None,
    integrand: Integrand = None,
) -> Survey | None:
    """Return what event detection needs to know of a model, or None if formulas suffice.

    If the lengths of the waits are known, as `dwell`, no time beyond them is surveyed.
    """
    if integrand is None and not event_dynamics(model, x0).needs_event_detection:
        return None
    if model.boundary is not None and model.exit_time is None:
        check_signed(lambda x: model.boundary(x, model.params), x0)  # type: ignore[misc]
    if not (n_surveys := model.solver.n_surveys):
        return empty_survey(x0)
    model, x0, dwell = detached((without_bound(model), x0, dwell))
    dynamics = event_dynamics(model, x0)
    if integrand is not None:
        values, closures = closure_convert((integrand, x0))
        (integrand,) = closures(detached(values))
    seeks_pulses = may_have_pulses(dynamics, x0, integrand)
    least, shortfall = (_EARLIEST, _SHORTFALL) if seeks_pulses else (2 / PROBES_FOR_SCALES,) * 2
    ends = [jnp.inf, jnp.inf] if dwell is None else [jnp.nansum(dwell), jnp.nanmax(dwell)]
    wait_key, jump_key = jax.random.split(jax.random.key(0, impl="threefry2x32"))
    noise = (
        wait.draw_noise(model, wait_key, n_surveys, x0.dtype),
        kinds.draw_noise(model, jump_key, n_surveys, x0),
    )

    def add_wait(i: Array, carry: tuple[Array, Survey, Array]) -> tuple[Array, Survey, Array]:
        x, known, n_waits = carry
        wait_noise, jump_noise = jax.tree.map(lambda a: a[i], noise)
        clock = wait.draw_clock(model, wait_noise, x)
        spans = jnp.array([[_EARLIEST_FROM_X0, _REACH_FROM_X0], [least, _REACH]], x.dtype)
        earliest, reach = spans[jnp.minimum(i, 1)]
        until = jnp.array(ends, x.dtype)[jnp.minimum(i, 1)]
        times = wait.known_times(model, x, clock)
        plan = Plan(clock, *times, earliest, reach, known.typical_wait, until, integrand)
        found, pre, forced = survey_wait(dynamics, model.solver, x, plan, seeks_pulses)

        pre = jnp.where(is_inside(model, pre), pre, x)
        kind, _ = kinds.choose(model, jump_noise, pre, pre, forced)
        event, lands = None, found.typical_wait < jnp.inf
        waited = lands & (found.typical_wait > 0)
        if model.events:  # whose landings take every other turn
            is_event = (i % 2 == 0) | ~lands | (not kinds.laws(model))
            event, lands = jnp.where(is_event, i // 2 % len(model.events), -1), lands | is_event
        post, _ = kinds.land(model, jump_noise, pre, kind, event)
        if dynamics.conditions is not None:
            # A trial stops short of its condition. If the landing heads for that still, as after
            # an event that only counts, the next waits would shrink toward it and mean nothing.
            values, _, slopes = conditions.read(dynamics, post)
            lands &= ~((values > 0) & (values < -slopes * shortfall * found.typical_wait)).any()
        following = jnp.where(is_inside(model, post) & lands, post, x0)
        return following, _merged(known, found, waited, n_waits), n_waits + waited

    begun = x0, empty_survey(x0), jnp.zeros((), x0.dtype)
    count = jnp.where(is_one_wait & is_inside(model, x0), 1, n_surveys * is_inside(model, x0))

    def run(_: None = None) -> Survey:
        return bounded_call(lambda: lax.fori_loop(0, count, add_wait, begun)[1])

    with assume_continuous():  # a survey sets the steps of the integration, not its result
        return lax.stop_gradient(run() if seeks_pulses else kernel_call(run))


def _merged(known: Survey, found: Survey, waited: Array, n_waits: Array) -> Survey:
    """Add a survey. Waits have their geometric mean; otherwise later ones are more typical."""
    share = 1 / (n_waits + 1)
    typical_wait = jnp.where(
        n_waits > 0,
        known.typical_wait ** (1 - share) * found.typical_wait**share,
        found.typical_wait,
    )
    return Survey(
        typical_wait=jnp.where(waited, typical_wait, known.typical_wait),
        max_step=jnp.minimum(known.max_step, found.max_step),
        last_pulse=jnp.maximum(known.last_pulse, found.last_pulse),
        ode_step=jnp.where(found.ode_step < jnp.inf, found.ode_step, known.ode_step),
        span=jnp.where(found.span > 0, found.span, known.span),
        has_gap=known.has_gap | found.has_gap,
    )
