"""From a landing to the next jump: which clock rings first, and where the flow is by then."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpdmp.simulation.crossing import onto_boundary
from jaxpdmp.simulation.march import Arrival, Motion, Solver, march
from jaxpdmp.simulation.pdmp import PDMP, bind, free_motion
from jaxpdmp.simulation.status import Status, first_fault


class Wait(NamedTuple):
    """A wait that ended at state `pre` in a jump, or was `cut` short there, or failed."""

    dwell: Array
    pre: Array
    forced: Array
    cut: Array
    status: Array


def is_closed_form(model: PDMP, x: Array) -> bool:
    """Tell whether formulas give the time of every jump, with no search."""
    return not _needs_march(_motion(model, x))


def _motion(model: PDMP, x: Array) -> Motion:
    return free_motion(model, x)._replace(
        rate=bind(model, "rate", x) if model.inverse_hazard is None else None,
        boundary=bind(model, "boundary", x) if model.exit_time is None else None,
    )


def _needs_march(motion: Motion) -> bool:
    return any(part is not None for part in (motion.field, motion.rate, motion.boundary))


def follow(
    motion: Motion, solver: Solver, x: Array, threshold: Array, limit: Array, active: Array
) -> Arrival:
    """Flow from x to the next event or to time `limit`, in closed form if possible."""
    endless = (limit == jnp.inf) & (motion.rate is None and motion.boundary is None)
    if _needs_march(motion):
        arrival = march(motion, solver, x, threshold, limit, active & ~endless)
    else:
        assert motion.flow is not None
        no = jnp.zeros((), bool)
        arrival = Arrival(limit, motion.flow(x, limit), no, no, jnp.int32(0))
    status = first_fault(
        (endless, Status.NO_JUMP),
        (arrival.status != 0, arrival.status),
        (~jnp.isfinite(arrival.state).all(), Status.BLOW_UP),
    )
    return arrival._replace(status=status)


def wait(model: PDMP, x: Array, clock: Array, active: Any, left: Array | None = None) -> Wait:
    """Flow from x until the next jump, but for no longer than `left`.

    `clock` is the time of the random jump if the model has a dwell law, and otherwise the value
    that the integrated rate must reach.
    """
    never = jnp.full((), jnp.inf, x.dtype)
    random_time = clock if model.dwell is not None else never
    if model.inverse_hazard is not None:
        random_time = bind(model, "inverse_hazard", x)(x, clock)
    exit_time = never if model.exit_time is None else bind(model, "exit_time", x)(x)
    due = jnp.minimum(random_time, exit_time)

    limit = due if left is None else jnp.minimum(due, left)
    arrival = follow(_motion(model, x), model.solver, x, clock, limit, active & (due >= 0))
    on_time = ~arrival.fired & ~arrival.crossed
    forced = arrival.crossed | (on_time & (exit_time <= random_time))
    cut = on_time & (left is not None and left < due)
    pre = arrival.state
    if (height := bind(model, "boundary", x)) is not None:
        pre = onto_boundary(height, pre, x, forced & ~cut)
    # The jump never sees a broken state: a rejection sampler could loop on it for ever.
    pre = jnp.where(jnp.isfinite(pre).all() & (due >= 0) & active, pre, x)
    status = first_fault((~(due >= 0), Status.INVALID_DWELL), (True, arrival.status))
    return Wait(arrival.time, pre, forced, cut, status)
