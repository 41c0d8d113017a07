"""When a scheduled event is due: first + n × every, in twice the precision, so with no drift.

Times are double-word numbers (Dekker, 1971): a rounded value, and what rounding has left out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.jaxtools.derivatives import finite_or_zero, perturbation
from jaxpdmp.simulation.model.event import Event
from jaxpdmp.stats import compensated

_SAME_TIME_ULPS = 4  # within which two times differ by rounding alone, as 3 × 0.1 and 0.3 do


class Instant(NamedTuple):
    time: Array
    error: Array

    def until(self, later: "Instant") -> Array:
        """Return the time to a later instant, or zero."""
        gap = (later.time - self.time) + (later.error - self.error)
        return jnp.where(gap < 0, 0, gap)  # at a tie, `maximum` would halve the derivative

    def is_by(self, horizon: Array, dwell: Array) -> Array:
        """Tell whether a wait from now ends by the horizon, once its time is rounded."""
        return compensated.add(self.time, self.error, dwell)[0] <= horizon


def latest(time: Array) -> Array:
    """Return the last time that counts as this one."""
    return time * (1 + _SAME_TIME_ULPS * float(jnp.finfo(time.dtype).eps))


class Stamp(NamedTuple):
    """The time that is recorded for a path's last row, and the least for one after a wait.

    A jump just after an event is recorded as clearly later, so that reading a path at the event's
    time never takes in that jump.
    """

    time: Array
    least: Array

    def following(self, time: Array, dwell: Array, is_scheduled: Array) -> "Stamp":
        """Return the stamp of the next row, which comes at this time after this wait."""
        floor = jnp.where(
            is_scheduled | (dwell == 0), self.time, jnp.maximum(self.time, self.least)
        )
        time = time + lax.stop_gradient(jnp.maximum(floor - time, 0))
        return Stamp(time, jnp.where(is_scheduled, stamp_at(time).least, self.least))


def stamp_at(time: Array) -> Stamp:
    return Stamp(time, latest(latest(latest(time))))


def due(event: Event, count: Array, dtype: np.dtype) -> Instant:
    """Return when an event comes next, after `count` of its times. A condition gives no time."""
    zero = jnp.zeros((), dtype)
    if event.every is not None:
        return _periodic(*_first_and_period(event, dtype), count.astype(dtype))
    if event.times is None:
        return Instant(zero + jnp.inf, zero)
    times = jnp.append(jnp.asarray(event.times, dtype), zero + jnp.inf)
    return Instant(times[jnp.minimum(count, len(times) - 1)], zero)


def count_before(event: Event, time: Array) -> Array:
    """Return how many of an event's times come before this one, by more than rounding."""
    if event.every is None:
        times = jnp.asarray([] if event.times is None else event.times, time.dtype)
        return jnp.sum(latest(times) < time, dtype=int)
    first, period = lax.stop_gradient(_first_and_period(event, time.dtype))
    nearly = jnp.floor((time * (1 - 16 * jnp.finfo(time.dtype).eps) - first) / period)
    nearly = jnp.clip(jnp.nan_to_num(nearly), 0, 2.0**30)
    near = first + (nearly + jnp.arange(16, dtype=time.dtype)) * period
    return nearly.astype(int) + jnp.sum(latest(near) < time)


def is_valid(event: Event, dtype: np.dtype) -> Array:
    """Tell whether a traced schedule would have passed the checks of `Event`."""
    if event.every is not None:
        first, period = _first_and_period(event, dtype)
        return (first >= 0) & (period > 0) & (period < jnp.inf)
    return jnp.ones((), bool) if event.times is None else is_ascending(jnp.asarray(event.times))


def is_ascending(times: Array) -> Array:
    return (times >= 0).all() & (times[1:] >= times[:-1]).all()


def _first_and_period(event: Event, dtype: np.dtype) -> tuple[Array, Array]:
    period = jnp.asarray(event.every, dtype)
    return period if event.first is None else jnp.asarray(event.first, dtype), period


def _periodic(first: Array, period: Array, count: Array) -> Instant:
    # The products of halves are exact, so the result is the same whichever of them XLA fuses.
    total = Instant(lax.stop_gradient(first), jnp.zeros_like(first))
    for a in _halves(count):
        for b in _halves(lax.stop_gradient(period)):
            time, error = compensated.two_sum(total.time, a * b)
            total = Instant(time, total.error + error)
    time, error = compensated.two_sum(total.time, finite_or_zero(total.error))
    return Instant(time + perturbation(first + count * period), finite_or_zero(error))


def _halves(x: Array) -> tuple[Array, Array]:
    about = jnp.finfo(x.dtype)
    high = lax.reduce_precision(x, about.nexp, (about.nmant - 1) // 2)
    return high, x - high
