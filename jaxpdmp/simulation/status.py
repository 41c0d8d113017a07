"""How a simulation can fail."""

import enum
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.simulation.event_detection.ode import is_implicit


class Status(enum.IntEnum):
    """The codes of `Path.status`, of which only `OK` is falsy.

    Example:
        >>> import jaxpdmp as pdmp
        >>> pdmp.Status(1).message
        'the starting state is outside E or not finite'
    """

    OK = 0
    START_OUTSIDE = 1
    LANDED_OUTSIDE = 2
    NEGATIVE_RATE = 3
    NAN_RATE = 4
    INVALID_DWELL = 5
    NO_JUMP = 6
    BLOW_UP = 7
    OUT_OF_STEPS = 8
    TOO_MANY_JUMPS = 9
    PAST_HORIZON = 10
    NO_KIND = 11
    ZENO = 12
    OVERFLOW = 13
    INVALID_TIMES = 14
    NAN_CONDITION = 15
    ROUNDED_AWAY = 16
    BEYOND_DATA = 17
    RATE_ABOVE_BOUND = 18
    INVALID_BOUND = 19
    SLIDING = 20
    UNSIGNED_CONDITION = 21
    STOPPED = 22
    NAN_DENSITY = 23
    NO_PARTICLE_LEFT = 24
    TOO_MANY_CELLS = 25

    @property
    def message(self) -> str:
        """The cause in words, with the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "all went well",
    Status.START_OUTSIDE: "the starting state is outside E or not finite",
    Status.LANDED_OUTSIDE: "a jump landed outside E or on a state that is not finite; "
    "truncate the jump's law to E, and check that its scales and weights are positive",
    Status.NEGATIVE_RATE: "the rate is negative somewhere along the flow; clip it at zero",
    Status.NAN_RATE: "the rate is NaN somewhere along the flow, or its arithmetic on counts "
    "overflows; begin such a formula with a float, as in 1.0 * x[0] * x[1]",
    Status.INVALID_DWELL: "dwell, inverse_hazard or exit_time gave a time that is negative or NaN; "
    "return jnp.inf for a jump that never comes",
    Status.NO_JUMP: "the process never jumps again; to follow it anyway, give horizon=",
    Status.BLOW_UP: "the flow blew up, or turned NaN, before the next jump",
    Status.OUT_OF_STEPS: "the solver ran out of steps before the next jump; raise "
    "Solver(max_steps=...) or loosen its tolerances",
    Status.TOO_MANY_JUMPS: "n_jumps ran out before the horizon or the stop; raise it",
    Status.PAST_HORIZON: "the horizon is NaN, or before the time at which the path begins",
    Status.NO_KIND: "inverse_hazard timed a jump at which no kind has a positive rate; it must "
    "invert the integral of the sum of the rates",
    Status.ZENO: "the jumps pile up at one instant, so time cannot go on (Zeno behaviour); end "
    "the path there with stop=, have the last jump leave the boundary for good, or time what is "
    "periodic by Event(every=...)",
    Status.OVERFLOW: "a count has grown past what its type can hold; give a model with no flow an "
    "integer state, or turn on jax_enable_x64; in a Mixture of counts, check the weights too",
    Status.INVALID_TIMES: "the times of an event or of the snapshots are negative, NaN or out of "
    "order, or an event's period is not positive",
    Status.NAN_CONDITION: "an event's condition is NaN",
    Status.ROUNDED_AWAY: "between two jumps the flow moves an axis so little that rounding loses "
    "the move; turn on jax_enable_x64, or keep a slow axis, a clock or a floor near zero",
    Status.BEYOND_DATA: "the path has left the data of a learned law, or needs one that the data "
    "were too few for; learn from data that cover it, or write the law for such states",
    Status.RATE_ABOVE_BOUND: "the rate was found above rate_bound; raise the bound, or shorten its "
    "duration",
    Status.INVALID_BOUND: "rate_bound gave a bound that is negative or not finite, or a duration "
    "that is not positive",
    Status.SLIDING: "the field points at one of its own switches from both sides, so the flow "
    "slides along it; give the field that holds there, as zero for a block at rest, and enter "
    "that mode by an Event",
    Status.UNSIGNED_CONDITION: "an event's condition can only touch zero, as abs(t - 6) does, "
    "which a flow steps over; return a number that turns negative, such as 6 - t",
    Status.STOPPED: "the path stopped early, so it has no long-run mean; use integrate",
    Status.NAN_DENSITY: "log_density is NaN or +inf for a particle; if an observation is partly "
    "missing, return an entry for each of its own",
    Status.NO_PARTICLE_LEFT: "no particle could have given an observation; use more particles, or "
    "noise with longer tails",
    Status.TOO_MANY_CELLS: "max_cells ran out before the horizon; raise it",
}


def explain(status: Status, model: Any) -> str:
    """Return the message, with the further remedies that this model does not use already."""
    more = ""
    is_explicit = model.vector_field is not None and not is_implicit(model.solver.method)
    if status == Status.OUT_OF_STEPS and is_explicit:
        more = ", or give a stiff flow an implicit method, such as diffrax.Kvaerno5()"
    if status == Status.OUT_OF_STEPS and model.vector_field and model.solver.atol is None:
        more += "; an axis that only rounding moves needs atol="
    if status == Status.OUT_OF_STEPS and model.rate_bound is not None:
        more += "; if the proposals of thinning ran out, tighten rate_bound or give horizon="
    if status == Status.LANDED_OUTSIDE and model.stop is None:
        more = "; if leaving E ends the process, as ruin does, say so with stop="
    return status.message + more


class SimulationError(RuntimeError):
    """A path failed outside `jit` and `vmap`. `path` holds the result up to the failure."""

    def __init__(self, message: str, path: object = None) -> None:
        super().__init__(message)
        self.path = path


def raise_failure(
    model: Any, result: Any, where: Callable[[], str] = str, but: Status = Status.OK
) -> None:
    """Raise for the status of a known result, with a message that `where` ends."""
    if is_concrete(result.status) and (status := Status(int(result.status))) not in (0, but):
        message = f"{explain(status, model)} ({status.name}{where()})"
        if status == Status.UNSIGNED_CONDITION:  # a condition with no root is a fault of the input
            raise ValueError(message)
        raise SimulationError(message, result)


def first_fault(*faults: tuple[ArrayLike, ArrayLike]) -> Array:
    """Return the code of the first (condition, code) pair that holds, or `OK`."""
    status = jnp.int32(0)
    for condition, code in reversed(faults):
        status = jnp.where(condition, jnp.int32(code), status)
    return status
