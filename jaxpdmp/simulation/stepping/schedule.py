"""When a scheduled event is due: first + n × every, in twice the precision, so with no drift.

Times are double-word numbers (Dekker, 1971): a rounded value, and what rounding has left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.jaxtools.derivatives import detached, finite_or_zero, perturbation
from jaxpdmp.simulation.model.event import Event
from jaxpdmp.simulation.model.times import SAME_TIME_ULPS
from jaxpdmp.stats import compensated

_NEGLIGIBLE = 2.0**-8  # of the mean wait: a time may be recorded so wrongly


class Instant(NamedTuple):
    time: Array
    error: Array

    def until(self, later: "Instant") -> Array:
        """Return the time to a later instant, or zero."""
        gap = (later.time - self.time) + (later.error - self.error)
        return jnp.where(gap < 0, 0, gap)  # at a tie, `maximum` would halve the derivative

    def after(self, dwell: Array) -> "Instant":
        return Instant(*compensated.add(self.time, self.error, dwell))

    def recorded(self, start: Array, n_jumps: Array) -> "Instant":
        """Return the time that is recorded for a jump, so many after the `start`, and its error.

        Once rounding matters beside a wait, it goes upward. So a jump has come by any time just
        if its recorded time has. Until then the error is left out.
        """
        time, error = lax.stop_gradient(self)
        matters = abs(error) * n_jumps.astype(time.dtype) > _NEGLIGIBLE * (time - start)
        rise = jnp.where(matters & (error > 0), _next(time) - time, 0)
        return Instant(self.time + rise, jnp.where(matters, error - rise, 0))

    def is_by(self, horizon: Array, start: Array, n_jumps: Array) -> Array:
        """Tell whether the time that is `recorded` is at most the horizon."""
        is_raised = self.error * n_jumps.astype(horizon.dtype) > _NEGLIGIBLE * (horizon - start)
        return jnp.where(is_raised, self.time < horizon, self.time <= horizon)


def _next(time: Array) -> Array:
    """Return the next float after a positive one, by adding just over half an ulp."""
    return time + time * (0.501 * float(jnp.finfo(time.dtype).eps))


def latest(time: Array) -> Array:
    """Return the last time that counts as this one."""
    return time * (1 + SAME_TIME_ULPS * float(jnp.finfo(time.dtype).eps))


def with_events(events: Sequence[Event], time: Array) -> Array:
    """Move a time on to any scheduled event that only rounding puts after it."""
    moved = fixed = lax.stop_gradient(time)
    for event in detached(events):
        if event.condition is None:
            count = count_before(event, latest(latest(fixed)))
            near = due(event, jnp.maximum(count - 1, 0), time.dtype)
            moved = jnp.maximum(moved, jnp.where(count > 0, near.time, 0))
    return time + (moved - fixed)


class RecordedTime(NamedTuple):
    """The instant that is recorded for a path's last row, and the least time for one after a wait.

    A jump just after an event is recorded as clearly later, so that reading a path at the event's
    time never takes in that jump.
    """

    instant: Instant
    least: Array

    def following(
        self, now: Instant, start: Array, n_jumps: Array, dwell: Array, is_scheduled: Array
    ) -> "RecordedTime":
        """Return the recorded time of the next row, which comes `now` after this wait."""
        own, last = now.recorded(start, n_jumps), self.instant.time
        time = jnp.where(is_scheduled, now.time, own.time)
        floor = jnp.where(is_scheduled | (dwell == 0), last, jnp.maximum(last, self.least))
        time = time + lax.stop_gradient(jnp.maximum(floor - time, 0))
        fixed = lax.stop_gradient(time)
        slack = _NEGLIGIBLE * (fixed - start) / n_jumps.astype(time.dtype)
        least = jnp.maximum(_next(fixed), jnp.fmin(recorded_at(fixed).least, fixed + slack))
        return RecordedTime(
            Instant(time, jnp.where(is_scheduled, 0, own.error)),
            jnp.where(is_scheduled, least, self.least),
        )


def recorded_at(time: Array) -> RecordedTime:
    return RecordedTime(Instant(time, jnp.zeros_like(time)), latest(latest(latest(time))))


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
        return (
            jnp.searchsorted(latest(times), time).astype(int) if len(times) else jnp.zeros((), int)
        )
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
