"""A simulated path, and its state between jumps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array
from jaxpdmp.base.memory import check_table
from jaxpdmp.base.printing import printed
from jaxpdmp.base.pytree import is_concrete, is_one_result, pytree
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.native.call import kernel_call
from jaxpdmp.simulation.event_detection.event_time import follow
from jaxpdmp.simulation.event_detection.problem import EventProblem
from jaxpdmp.simulation.model.binding import flow_dynamics
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.model.times import check_schedules, real_if_large
from jaxpdmp.simulation.running.discontinuities import is_scheduled
from jaxpdmp.simulation.running.pathwise import refuse_steps
from jaxpdmp.simulation.status import Status
from jaxpdmp.simulation.stepping.event_queue import NO_EVENT, Queue
from jaxpdmp.simulation.stepping.pilot import survey_model
from jaxpdmp.simulation.stepping.schedule import Instant, with_events
from jaxpdmp.stats import compensated

NO_JUMP = -2  # the kind of a row that `mask` leaves out


class Events(NamedTuple):
    """What a path keeps of events: each row's, its time, and the `queue` at the end."""

    event: Array
    instants: Instant
    queue: Queue


class Continuation(NamedTuple):
    """All that a path needs to go on from its end."""

    state: Array
    time: Array
    held: Array  # the clock that it must finish rather than draw anew, or −1
    queue: Queue | None
    stopped: Array
    status: Array


def missing(like: Array) -> ArrayLike:
    """Return what stands for no value in arrays of this type."""
    if like.dtype.kind == "i":
        return np.iinfo(like.dtype).min
    return False if like.dtype == bool else jnp.nan


@pytree
class Path:
    """The jumps of one path, an entry a jump.

    Where `mask` is False, real numbers are NaN, and integer states are the least of their type.

    Attributes:
        start: the state from which the flow set out: x0, then the previous `post`.
        dwell: the time from there to the jump.
        pre, post: the states just before and just after it.
        forced: whether the boundary or an event forced it.
        mask: whether it happened, that is, before the horizon and before any failure.
        extrapolated: whether a learned law had to go beyond its data for it.
        status: a `Status` code, zero when all went well.
        start_time: the time of `start[0]`: zero, or the `end_time` of the path that this continues.
        end, end_time: the state and time at the horizon, or else at the last landing. A path
            that has a `status` has no `end`, and its `end_time` is how far it came.
        kind: the index of the jump's law in the model's `jump`; −1 if forced, −2 if masked.
        stopped: whether the model's `stop` ended the path. Its `end` is then the last landing.
    """

    start: Array
    dwell: Array
    pre: Array
    post: Array
    forced: Array
    mask: Array
    extrapolated: Array
    status: Array
    start_time: Array
    end: Array
    end_time: Array
    _origin: Array  # the state at `start_time`, which `start` lacks if there was no jump
    _held: Array  # the clock that a continuation must finish rather than draw anew, or −1
    kind: Any = None
    stopped: Any = False
    _tail: Any = 0.0  # how long the flow ran before the horizon cut it short
    _begun: Any = None  # the landing that began the first wait, and the time from it to the start
    _horizon: Array | None = None
    _events: Events | None = None
    _timing: Any = 0.0  # as in `pathwise.Markers`
    _has_gap: Any = False  # as in `Survey`
    _has_dwell_law: Any = False  # whether a wait's hazard goes by its age, and not by the state

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in ("dwell", "pre", "post", "end", "end_time")}
        if not is_one_result(self, self.status):
            return printed("Path", shown | {"mask": self.mask, "status": self.status})
        made, forced = (np.count_nonzero(flags) for flags in (self.mask, self.forced))
        ending = {s.value: s.name for s in Status}.get(int(self.status)) if self.status else None
        notes = f", {forced:,} of them forced" * bool(forced), ", stopped" * bool(self.stopped)
        return printed(f"Path of {made:,} jumps{''.join(notes)}", shown | {"status": ending})

    @property
    def times(self) -> Array:
        """The time of each jump."""
        return self._instants.time

    @property
    def _instants(self) -> Instant:
        if self._events is not None:
            return self._events.instants
        return _instants(self.start_time, self.dwell)

    @property
    def _last_landing(self) -> Array:
        """That of one path; or its origin, if it made no jump."""
        return jnp.where(self.mask.any(), self.post[jnp.argmax(self.mask.cumsum())], self._origin)

    @property
    def _last_state(self) -> Array:
        """The state from which one path goes on, even if it failed."""
        return jnp.where(self.status == 0, self.end, self._last_landing)

    @property
    def _continuation(self) -> Continuation:
        queue = self._events and self._events.queue
        status = jnp.where(self.status == Status.TOO_MANY_JUMPS, 0, self.status)
        return Continuation(
            self._last_state, self.end_time, self._held, queue, self.stopped, status
        )

    @property
    def event(self) -> Array:
        """Each row's index in the model's `events`, or −1."""
        if self._events is not None:
            return self._events.event
        return jnp.full(self.mask.shape, NO_EVENT, jnp.int32)


@jax.jit
def _instants(start_time: Array, dwell: Array) -> Instant:
    start = start_time[..., None]
    sums = Instant(*(a[..., 1:] for a in compensated.cumsum(jnp.concatenate([start, dwell], -1))))
    return sums.recorded(start, lax.broadcasted_iota(int, dwell.shape, dwell.ndim - 1) + 1)


def clock_starts(path: Path) -> tuple[Array, Array]:
    """Return the landing that started each wait's clock, and that clock's age as the wait began.

    The last entries are for the wait after the last jump. Events leave a clock running.
    """
    landing, age = path._begun or (path._origin, 0)
    begun = jnp.asarray(landing, path.post.dtype), jnp.asarray(age, path.dwell.dtype)
    if path._events is None:
        landings = jnp.concatenate([begun[0][None], path.post])
        ages = jnp.zeros(len(landings), path.dwell.dtype).at[0].set(begun[1])
        return tuple(a.at[-1].set(a[path.mask.sum()]) for a in (landings, ages))  # type: ignore[return-value]

    def step(now: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        is_made, event, dwell, post = row
        restarts = is_made & (event == NO_EVENT)
        age = jnp.where(restarts, 0, now[1] + jnp.where(is_made, dwell, 0))
        return (jnp.where(restarts, post, now[0]), age), now

    last, rows = lax.scan(step, begun, (path.mask, path.event, path.dwell, path.post))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), rows, last)


def state_at(model: PDMP, path: Path, times: ArrayLike, *, pathwise: bool = False) -> Array:
    """Read a path at any times. At the time of a jump the state is the landing state.

    Args:
        model: the process, whose flow joins the jumps.
        path: one path of it.
        times: of any shape, from the path's `start_time` to its `end_time`. A path that has stopped
            holds its last state up to its horizon, or for ever if it had none.
        pathwise: as in `simulate`.

    Returns:
        The states, with the axes of `times` and then those of a state.

    Raises:
        ValueError: for a time outside the path. Under `jit` and `vmap` its state is NaN instead.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> pdmp.state_at(cell, path, [0.0, 10.0, 20.0]).shape
        (3,)
    """
    if path.dwell.ndim != 1:
        raise ValueError("state_at takes one path; for a batch of them, use jax.vmap")
    times = as_array("times", real_if_large(times))
    check_schedules(model.events, path.dwell.dtype, times)
    check_table(path.dwell.dtype, times, path.end, arrays=4)
    times = jnp.asarray(times, path.dwell.dtype)
    if not pathwise:
        refuse_steps((path._timing, None if is_scheduled(model) else times))
    states, covered = _state_at(model, path, times.ravel())
    if is_concrete(covered) and not covered.all():
        raise ValueError(
            f"time {times.ravel()[np.argmin(covered)]:g} is outside the path, which runs from "
            f"{path.start_time:g} to {path.end_time:g}; simulate further"
        )
    return states.reshape(times.shape + path.end.shape)


@compiled()
def _state_at(model: PDMP, path: Path, times: Array) -> tuple[Array, Array]:
    instants = path._instants
    landed_at = jnp.append(path.start_time, jnp.where(path.mask, instants.time, jnp.inf))
    errors = jnp.append(0, instants.error)
    landings = jnp.concatenate([path._origin[None], path.post])
    # The slack admits an end time that the user summed in another order.
    slack = 1 + 8 * jnp.finfo(times.dtype).eps
    last = jnp.where(
        path.stopped, jnp.inf if path._horizon is None else path._horizon, path.end_time
    )
    covered = (times >= path.start_time) & (times <= last * slack)
    carry = flow_map(model, path._origin)

    def at(time: Array, wanted: Array) -> Array:
        j = jnp.searchsorted(landed_at, with_events(model.events, time), side="right") - 1
        has_stopped = path.stopped & (time >= path.end_time)
        j = jnp.where(has_stopped, path.mask.sum(), jnp.minimum(j, path.mask.sum()))
        is_held = (path.stopped & (j == path.mask.sum())) | (time < landed_at[j])
        elapsed = jnp.where(is_held, 0, (time - landed_at[j]) - errors[j])
        return carry(landings[j], jnp.where(wanted, elapsed, -1), landed_at[j])

    return jax.vmap(at)(times, covered), covered


def flow_map(model: PDMP, typical: Array, survey: Any = None) -> Callable[..., Array]:
    """Return the motion as a function of a state, a time and when it began; NaN where it fails.

    An ODE takes its scales from a `survey`, by default one of the model about a `typical` state.
    """
    if survey is None and model.vector_field is not None:
        survey = survey_model(model, typical)

    def carry(x: Array, time: Array, start_time: Array | None = None) -> Array:
        dynamics, one = flow_dynamics(model, x), jnp.ones_like(time)
        problem = EventProblem(dynamics, model.solver, survey, x, one, time, start_time=start_time)
        arrival = follow(problem, time >= 0)
        return jnp.where((time >= 0) & (arrival.status == 0), arrival.state, missing(x))

    if model.vector_field is None:
        return carry
    return lambda *args: kernel_call(lambda _: carry(*args))
