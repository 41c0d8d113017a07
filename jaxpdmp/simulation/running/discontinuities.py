"""Where a path is discontinuous in a parameter, which its pathwise derivative cannot see."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.checks import float_type
from jaxpdmp.jaxtools.dependence import dependence
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.simulation.model import counts, kinds
from jaxpdmp.simulation.model.binding import (
    bind,
    bind_bound,
    bind_conditions,
    has_conditions,
    has_kinds,
    has_random_jumps,
    is_resting,
    rates_by_kind,
    without_bound,
)
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.stepping import schedule, wait


class AbstractJump(NamedTuple):
    """Values that mean nothing, but depend on a model's inputs just as a path's do.

    `goes_on` stands for the horizon and the stop, and `weight` for the odds of what is chosen.
    """

    dwell: Array
    pre: Array
    post: Array
    forced: Array
    goes_on: Array
    weight: Array


def abstract_jumps(
    model: PDMP, x0: Array, horizon: Array | None, uses_score: bool = False, is_strict: bool = True
) -> AbstractJump:
    """Outline two jumps, which is enough for each part of a model to feel the others.

    Waits that `uses_score` keep their lengths, and have a weight instead. Unless `is_strict`, the
    flow and the time of a jump are taken to be continuous.
    """
    x = x0 = counts.as_state(model, x0)
    weight = jnp.zeros((), float_type(x0))
    bound = None if model.rate_bound is None else bind_bound(model, x0)
    model = without_bound(model)
    wait_noise, jump_noise = any_noise(model, x0)
    for _ in range(2):
        clock = wait.draw_clock(model, wait_noise, x)
        with contextlib.nullcontext() if is_strict else assume_continuous():
            dwell, pre, forced = _wait(model, x, clock, uses_score)
        if model.events:
            dwell, pre = _with_events(model, x, dwell, pre)
        with assume_continuous():
            kind = jnp.where(forced, kinds.FORCED, 0)
        events = map(jnp.int32, range(-1, len(model.events)))
        post = sum(kinds.land(model, jump_noise, pre, kind, event)[0] for event in events)
        weight += kinds.choice_log_probabilities(model, jump_noise, pre).sum()
        if has_kinds(model):
            weight += rates_by_kind(model, pre).sum()
        if uses_score or bound is not None:
            weight += bind(model, "rate", x)(pre)
        if bound is not None:
            weight += sum(bound(pre))
        x = x + post
    # What comes on a schedule alone crosses a horizon at isolated parameters only.
    goes_on = jnp.array(True) if horizon is None or is_scheduled(model) else dwell < horizon
    if model.stop is not None:
        goes_on &= ~jnp.any(model.stop(x, kind, model.params))
    return AbstractJump(dwell, pre, x, forced, goes_on, weight)


def any_noise(model: PDMP, x: Array) -> tuple[Any, kinds.JumpNoise]:
    """Return the noise of one wait and of one landing."""
    key = jax.random.key(0)
    drawn = wait.draw_noise(model, key, 1, float_type(x)), kinds.draw_noise(model, key, 1, x)
    return jax.tree.map(lambda a: a[0], drawn)


def is_scheduled(model: PDMP) -> bool:
    """Tell whether every jump of a model comes at a time that is given."""
    return _n_clocks(model) == 0 and not has_conditions(model)


def _n_clocks(model: PDMP) -> int:
    """Return how many of these a model has: random jumps, and a boundary."""
    return has_random_jumps(model) + (model.boundary is not None or model.exit_time is not None)


def _with_events(model: PDMP, x: Array, dwell: Array, pre: Array) -> tuple[Array, Array]:
    """Let the events end a wait. Where they race with something else, the order can change."""
    one = jnp.ones((), int)
    with assume_continuous():
        times = [schedule.due(event, one, dwell.dtype).time for event in model.events]
        levels = bind_conditions(model, x)(pre).sum()
        time = sum(times, levels)
        moved = carried(model, x, time)
    if is_scheduled(model):
        return time, moved
    is_first = time < dwell
    return jnp.where(is_first, time, dwell), jnp.where(is_first, moved, pre)


def carried(model: PDMP, x: Array, time: Array) -> Array:
    """Outline the flow: for an ODE, by one of Euler's steps."""
    flow, field = (bind(model, name, x) for name in ("flow", "vector_field"))
    return x + time * field(x) if flow is None else flow(x, time)


def _wait(model: PDMP, x: Array, clock: Array, uses_score: bool) -> tuple[Array, Array, Array]:
    rate, inverse, boundary, exit_time = (
        bind(model, name, x) for name in ("rate", "inverse_hazard", "boundary", "exit_time")
    )
    after = functools.partial(carried, model, x)
    boundary_time = jnp.full_like(clock, jnp.inf)
    if exit_time is not None:
        boundary_time = exit_time(x)
    elif (
        boundary is not None
    ):  # the time of a crossing is discontinuous where the flow grazes the boundary
        boundary_time = jnp.floor(boundary(after(clock)))
    if uses_score:
        time, boundary_time = clock, jnp.floor(boundary_time)
    elif inverse is not None:
        time = inverse(x, clock)
    elif rate is None:
        time = clock if model.dwell is not None else boundary_time
    elif (
        not is_resting(model) and dependence(rate, x).inputs
    ):  # so is a jump's, if the rate is ever nil
        time = jnp.floor(rate(after(clock)))
    else:
        time = clock / rate(x)
    dwell = jnp.minimum(time, boundary_time)
    is_race = time is not boundary_time and (exit_time is not None or boundary is not None)
    return (
        dwell,
        after(dwell),
        boundary_time <= time if is_race else jnp.array(time is boundary_time),
    )
