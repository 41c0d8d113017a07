"""An event problem: the model's functions, the scales that a survey found, and the wait in hand."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import T
from jaxpdmp.jaxtools.dependence import dependence
from jaxpdmp.jaxtools.derivatives import value_and_slope
from jaxpdmp.simulation.event_detection.solver_settings import Solver

# A wait this long counts as endless, and a rate this high as infinite; float32 has room for eight
# more digits.
HUGE = 1e30


class Dynamics(NamedTuple):
    """A model's functions with its parameters bound; None for those that play no part."""

    flow: Callable[[Array, Array], Array] | None
    field: Callable[[Array], Array] | None
    rate: Callable[[Array], Array] | None = None
    boundary: Callable[[Array], Array] | None = None
    conditions: Callable[[Array], Array] | None = None  # of the events, as a vector

    @property
    def needs_event_detection(self) -> bool:
        return any(part is not None for part in self[1:])


class Survey(NamedTuple):
    """The model's own scales, which stand in for units. What was not seen is infinite."""

    typical_wait: Array  # a typical wait
    max_step: Array  # the longest step that cannot pass over the narrowest pulse
    last_pulse: Array  # the latest time after a landing at which a pulse was seen, or zero
    ode_step: Array  # a step that the ODE solver is likely to accept after a landing
    span: Array  # how far each axis moves in a wait, or zero
    has_gap: Array  # in the times of jumps: as the rate is zero for a stretch, or the flow grazes


class EventProblem(NamedTuple):
    """Flow from `start` until the rate's integral reaches `threshold`, E ends, or time `limit`."""

    dynamics: Dynamics
    solver: Solver
    survey: Survey
    start: Array
    threshold: Array
    limit: Array
    limit_is_boundary: Array | bool = False  # whether it is an exit time, with nothing beyond
    is_armed: Array | None = None  # which conditions can be met from the start
    start_time: Array | None = None  # on the path's clock, which only breakpoints need
    is_signed: bool = (
        False  # whether the rate is any integrand, and `threshold` its integral's size
    )

    @property
    def rtol(self) -> ArrayLike:
        return self.solver._rtol(self.threshold.dtype)

    @property
    def flow_has_pole(self) -> bool:
        """Whether a flow in closed form may pass through infinity, as tan(t) does."""
        flow, time = self.dynamics.flow, jnp.zeros((), self.start.dtype)
        return flow is not None and bool(dependence(lambda t: flow(self.start, t), time).poles)

    def without_boundary(self) -> "EventProblem":
        return self._replace(dynamics=self.dynamics._replace(boundary=None))


def velocity(dynamics: Dynamics, start: Array, time: Array | int = 0) -> Array:
    """Return dx/dt at `start`; or, for a flow in closed form, some time after it."""
    if (flow := dynamics.flow) is not None:
        at = jnp.asarray(time, start.dtype)
        return value_and_slope(lambda t: flow(start, t), at)[1]
    assert dynamics.field is not None
    return dynamics.field(start)


def ulp(x: Array) -> Array:
    """Return about the spacing of floating-point numbers at x."""
    return float(jnp.finfo(x.dtype).eps) * jnp.abs(lax.stop_gradient(x))


def shortest(time: Array) -> Array:
    """Return the shortest step that still advances the time."""
    return jnp.maximum(4 * ulp(time), 1 / HUGE)


def lazy_cond(needed: Array, compute: Callable[[], T], default: T) -> T:
    """Return `compute()` if `needed`. Unlike `lax.cond`, it is skipped under `vmap` too."""
    return lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.zeros((), bool), compute()), (needed, default)
    )[1]
