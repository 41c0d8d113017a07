"""The mean of a function along one long path, a stretch of jumps at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import cast, check_key, check_positive, float_type
from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.derivatives import refuse_derivative
from jaxpdmp.simulation.model.pdmp import PDMP, as_start
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.integrals import (
    Integrand,
    Stretches,
    as_integrand,
    over_stretches,
    survey_for,
)
from jaxpdmp.simulation.running.observers import AllJumps
from jaxpdmp.simulation.running.simulate import check_path, resume
from jaxpdmp.simulation.status import Status, first_fault, raise_failure
from jaxpdmp.simulation.stepping.blocks import BLOCK
from jaxpdmp.simulation.stepping.path_state import PathState, final_status, is_over, time_left
from jaxpdmp.stats import compensated
from jaxpdmp.stats.batch_means import BatchSums, add_rows, no_batches, ratio_stderr

_BLOCKS = 4  # that are kept at once
_NO_DERIVATIVE = "time_average has no derivative; use integrate within expectation"


@pytree
class TimeAverage:
    """The mean of a function over the time of one path.

    Attributes:
        mean: shaped like the function's results; NaN if the path has a status.
        stderr: such that 1.96 of them hold the long-run mean 95% of the time. It is infinite if the
            path is too short to have forgotten its past a few times over.
        status: a `Status` code, zero when all went well.
        n_jumps: the jumps that were made.
    """

    mean: Any
    stderr: Any
    status: Array
    n_jumps: Array


class _Totals(NamedTuple):
    block: Array
    path_state: PathState
    integral: tuple[Array, Array]  # compensated
    batches: BatchSums


def time_average(
    key: Array, model: PDMP, x0: ArrayLike, f: Callable[[Array], Any], horizon: ArrayLike
) -> TimeAverage:
    """Return (1/horizon) ∫ f(X_t) dt along one path, with its error. Its memory is fixed.

    The path is the one that `simulate` gives for this key. Its start is not left out, so begin at a
    typical state. The error comes from the means of batches of jumps, and their autocorrelation.

    Args:
        key, model, x0: as in `simulate`, with a state for `x0`.
        f: as in `integrate`.
        horizon: the length of time, positive and finite.

    Returns:
        A `TimeAverage`.

    Raises:
        SimulationError: if the path fails, or stops before the horizon. Under `jit` and `vmap`,
            `status` tells instead.
        ValueError: under a derivative.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> tcp = pdmp.models.tcp_window()
        >>> found = pdmp.time_average(jax.random.key(0), tcp, 1.0, lambda x: x**2, 1e5)
        >>> round(float(found.mean), 1), bool(found.stderr < 0.01)
        (2.0, True)
    """
    check_key(key)
    state = as_start(model, x0, keeps_integers=True)
    check_positive("horizon", horizon)
    horizon = check_path(key, model, state, BLOCK, horizon)
    if is_concrete(horizon) and np.isinf(cast(np.asarray(horizon), float_type(state))):
        raise ValueError("horizon must be finite")
    refuse_derivative((model, state, horizon), _NO_DERIVATIVE)
    found = _time_average(key, model, state, as_integrand(f), horizon)
    refuse_derivative(found, _NO_DERIVATIVE)  # through a value that a function closes over
    raise_failure(model, found, lambda: f", after {found.n_jumps:,} jumps")
    return found


@compiled(bounded=True)
def _time_average(key: Array, model: PDMP, x0: Array, f: Integrand, horizon: Array) -> TimeAverage:
    first = resume(model, x0, jnp.where((horizon > 0) & (horizon < jnp.inf), horizon, jnp.nan), 2)
    driver, survey, length = Driver(model, key), survey_for(model, f, first.state), _BLOCKS * BLOCK
    most = jnp.iinfo(first.n_made.dtype).max - length

    def add_blocks(now: _Totals) -> _Totals:
        before = now.path_state._replace(survey=first.survey)
        after, made = driver.run(before, AllJumps(length), most, length, now.block)
        assert after.timer is not None
        dwell = jnp.nan_to_num(made.dwell)
        rows = Stretches(
            jnp.concatenate([made.start, after.state[None]]),
            jnp.concatenate([made.pre, after.timer.end[None]]),
            jnp.append(dwell, jnp.where(after.timer.is_reached, time_left(after), 0)),
            before.time + jnp.append(0, jnp.cumsum(dwell)),
        )
        parts = over_stretches(model, survey, f, rows) / horizon
        integral = compensated.add(*now.integral, parts.sum(axis=0))
        places = jnp.minimum(before.n_made + jnp.arange(length + 1), after.n_made)
        batches = add_rows(now.batches, places, parts, rows.dwell / horizon)
        return _Totals(now.block + _BLOCKS, after._replace(survey=None), integral, batches)

    zeros = jnp.zeros_like(jax.eval_shape(lambda: f.vector(first.state)))
    begun = _Totals(
        jnp.zeros((), int), first._replace(survey=None), (zeros, zeros), no_batches(zeros)
    )
    _, last, (mean, _), batches = lax.while_loop(
        lambda now: ~is_over(now.path_state), add_blocks, begun
    )
    status = final_status(model, first, last, last.state[None])
    status = first_fault((status != 0, status), (last.stopped, Status.STOPPED))
    mean, stderr = (
        f.shaped(jnp.where(status == 0, a, jnp.nan), first.state)
        for a in (mean, ratio_stderr(batches))
    )
    return TimeAverage(mean, stderr, status, last.n_made)
