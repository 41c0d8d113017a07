"""A path's states at given times, read as it is made, with no jump stored."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import cast, check_key, float_type
from jaxpdmp.base.memory import check_memory
from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.jaxtools.compiling import compiled, is_transformed
from jaxpdmp.jaxtools.derivatives import by_forward_mode, perturbation
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.model.times import as_times, check_schedules
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.observers import AtTimes
from jaxpdmp.simulation.running.path import Continuation, Path, flow_map
from jaxpdmp.simulation.running.pathwise import markers, refuse_steps
from jaxpdmp.simulation.running.simulate import continuation_of, resume, start_of
from jaxpdmp.simulation.status import Status, first_fault, raise_failure
from jaxpdmp.simulation.stepping import schedule
from jaxpdmp.simulation.stepping.path_state import final_status, recorded

_PIECES_STREAM = 2**31 - 2  # folded into a key; its blocks of jumps count from zero


@pytree
class Snapshots:
    """A path's states at the times that were asked for.

    Attributes:
        states: a row for each time. From a failure on they are NaN, or the least integer.
        status: a `Status` code, zero when all went well.
    """

    states: Array
    status: Array
    _continuation: Any = None
    _n_pieces: Any = 0  # that came before


def snapshots(
    key: Array,
    model: PDMP,
    x0: ArrayLike | Path | Snapshots,
    times: ArrayLike,
    *,
    pathwise: bool = False,
) -> Snapshots:
    """Simulate a path, and keep only its states at given times. It needs no cap on the jumps.

    The path is the one that `simulate` gives for this key, and the states are those of `state_at`:
    at the time of an event, the one after it; and once the path has stopped, its last.

    Args:
        key, model, x0, pathwise: as in `simulate`. For an ensemble, `vmap` over keys. `x0`
            may also be earlier `Snapshots`. The path then goes on from their last time, with its
            pending wait and events, and with fresh noise even if the key is the same.
        times: of shape (T,), in ascending order. They count from the very first start.

    Returns:
        `Snapshots`, whose `states` have shape (T,) or (T, d).

    Raises:
        ValueError: if the times are negative, not finite or out of order; or as in `simulate`.
        SimulationError: if the path fails. Under `jit` and `vmap`, `status` tells instead.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> births = pdmp.PDMP(rate=lambda x, _: 100.0, jump=lambda key, x, _: x + 1)
        >>> keys = jax.random.split(jax.random.key(0), 1000)
        >>> found = jax.vmap(lambda key: pdmp.snapshots(key, births, 0, [1.0, 5.0]))(keys)
        >>> (found.states.mean(axis=0) / 100).round().tolist()
        [1.0, 5.0]
    """
    check_key(key)
    state, start, n_pieces = _beginning(model, x0)
    wanted = as_times("times", times)
    check_schedules(model.events, float_type(state), wanted)
    needed = 4 * len(wanted) * (state.size + 1) * state.dtype.itemsize
    remedy = "ask for fewer, or for fewer paths at once"
    check_memory(f"a path at {len(wanted):,} times", needed, remedy, key, model, state, wanted)
    if isinstance(start, Continuation) and is_concrete(start, wanted):
        known = cast(np.asarray(wanted), start.time.dtype)
        for time in known[np.less(known, start.time)]:
            raise ValueError(f"time {time:g} is before the path's end, at time {start.time:g}")
    if is_transformed() and not pathwise:
        refuse_steps(markers(model, state, wanted.max(initial=0), False).steps)
    found = _snapshots(key, model, start, wanted, n_pieces, is_transformed())
    raise_failure(model, found)
    return found


def _beginning(model: PDMP, x0: ArrayLike | Path | Snapshots) -> tuple[Array, Any, Array | None]:
    """Return the first state, what to begin from, and how many snapshots have gone before."""
    if not isinstance(x0, Snapshots):
        state = start_of(model, x0)
        return state, x0._continuation if isinstance(x0, Path) else state, None
    if jnp.ndim(x0.status):
        raise ValueError("x0 must be the snapshots of one path; for a batch of them, use jax.vmap")
    return start_of(model, x0._continuation.state), x0._continuation, x0._n_pieces + 1


@compiled("may_be_differentiated")
def _snapshots(
    key: Array,
    model: PDMP,
    x0: Array | Continuation,
    times: Array,
    n_pieces: Array | None,
    may_be_differentiated: bool,
) -> Snapshots:
    if n_pieces is not None:
        key = jax.random.fold_in(jax.random.fold_in(key, _PIECES_STREAM), n_pieces)

    def run() -> tuple[tuple[Array, Continuation], None]:
        return _run(key, model, x0, times), None

    (states, end), _ = by_forward_mode(run) if may_be_differentiated else run()
    return Snapshots(states, end.status, end, jnp.int32(0) if n_pieces is None else n_pieces)


def _run(
    key: Array, model: PDMP, x0: Array | Continuation, times: Array
) -> tuple[Array, Continuation]:
    times = times.astype(float_type(x0.state if isinstance(x0, Continuation) else x0))
    is_valid = schedule.is_ascending(times) & jnp.isfinite(times).all()
    earliest = x0.time if isinstance(x0, Continuation) else 0
    first = resume(model, x0, jnp.where(is_valid, times.max(initial=earliest), earliest), 2)
    status = first_fault(
        (~is_valid, Status.INVALID_TIMES),
        ((times < first.time).any(), Status.PAST_HORIZON),
        (True, first.status),
    )

    first = first._replace(status=status)
    read_at = jax.vmap(lambda time: schedule.with_events(model.events, time))(times)
    observer = AtTimes(read_at)
    driver = Driver(model, key, may_overshoot=True)  # since the observer passes over such a jump
    last, kept = driver.run(first, observer, jnp.iinfo(first.n_made.dtype).max)
    is_passed = jnp.arange(len(times)) < kept.n_passed
    landings = jnp.where(
        is_passed.reshape(-1, *[1] * last.state.ndim), kept.states, last.state[None]
    )
    now = recorded(last)
    since_passed = kept.elapsed + perturbation(times) - jax.lax.stop_gradient(read_at - times)
    elapsed = jnp.where(is_passed, since_passed, (times - now.time) - now.error)
    elapsed = jnp.where((last.stopped & ~is_passed) | (elapsed < 0), 0, elapsed)

    ending = final_status(model, first, last, jnp.concatenate([landings, last.state[None]]))
    is_known = (ending == 0) | ((status == 0) & (last.status != 0) & (times < last.time))
    carry = flow_map(model, first.state, first.survey)
    states = jax.vmap(carry)(landings, jnp.where(is_known, elapsed, -1), times - elapsed)
    status = first_fault((ending != 0, ending), (~jnp.isfinite(states).all(), Status.BLOW_UP))
    return states, continuation_of(model, last, status)
