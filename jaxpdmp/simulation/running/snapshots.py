"""A path's states at given times, read as it is made, with no jump stored."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_key, float_type
from jaxpdmp.base.memory import check_memory
from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.jaxtools.compiling import compiled, is_transformed
from jaxpdmp.jaxtools.derivatives import by_forward_mode, perturbation
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.model.times import as_times, check_schedules
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.observers import AtTimes
from jaxpdmp.simulation.running.path import Path, flow_map
from jaxpdmp.simulation.running.pathwise import markers, refuse_steps
from jaxpdmp.simulation.running.simulate import resume, start_of
from jaxpdmp.simulation.status import Status, first_fault, raise_failure
from jaxpdmp.simulation.stepping import schedule
from jaxpdmp.simulation.stepping.path_state import final_status, recorded


@pytree
class Snapshots:
    """A path's states at the times that were asked for.

    Attributes:
        states: a row for each time. From a failure on they are NaN, or the least integer.
        status: a `Status` code, zero when all went well.
    """

    states: Array
    status: Array


def snapshots(
    key: Array, model: PDMP, x0: ArrayLike | Path, times: ArrayLike, *, pathwise: bool = False
) -> Snapshots:
    """Simulate a path, and keep only its states at given times. It needs no cap on the jumps.

    The path is the one that `simulate` gives for this key, and the states are those of `state_at`:
    at the time of an event, the one after it; and once the path has stopped, its last.

    Args:
        key, model, x0, pathwise: as in `simulate`. For an ensemble, `vmap` over keys.
        times: of shape (T,), in ascending order.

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
    state = start_of(model, x0)
    wanted = as_times("times", times)
    check_schedules(model.events, float_type(state), wanted)
    needed = 4 * len(wanted) * (state.size + 1) * state.dtype.itemsize
    remedy = "ask for fewer, or for fewer paths at once"
    check_memory(f"a path at {len(wanted):,} times", needed, remedy, key, model, state, wanted)
    if isinstance(x0, Path) and is_concrete(x0, wanted) and (wanted < x0.end_time).any():
        raise ValueError(f"time {wanted[0]:g} is before the path's end, at time {x0.end_time:g}")
    start = x0 if isinstance(x0, Path) else state
    if is_transformed() and not pathwise:
        refuse_steps(markers(model, state, wanted.max(initial=0), False).steps)
    found = _snapshots(key, model, start, wanted, is_transformed())
    if is_concrete(found.status):
        raise_failure(Status(int(found.status)), model, found)
    return found


@compiled("may_be_differentiated")
def _snapshots(
    key: Array, model: PDMP, x0: Array | Path, times: Array, may_be_differentiated: bool
) -> Snapshots:
    def run() -> tuple[Array, Array]:
        return _run(key, model, x0, times)

    return Snapshots(*(by_forward_mode(run) if may_be_differentiated else run()))


def _run(key: Array, model: PDMP, x0: Array | Path, times: Array) -> tuple[Array, Array]:
    times = times.astype(float_type(x0.end if isinstance(x0, Path) else x0))
    is_valid = schedule.is_ascending(times) & jnp.isfinite(times).all()
    earliest = x0.end_time if isinstance(x0, Path) else 0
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
    return states, first_fault((ending != 0, ending), (~jnp.isfinite(states).all(), Status.BLOW_UP))
