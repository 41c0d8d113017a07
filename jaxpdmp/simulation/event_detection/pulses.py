"""Find the narrowest pulse in some functions of time, by probing them densely.

A pulse is a rise and a fall, or a fall and a rise, on a background that is otherwise calm. Only
that can hide between the nodes of a step: an edge, a pole or a steady oscillation cannot. Nor can
a pulse that holds a clock's switch, since a step ends there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.pytree import tree_where
from jaxpdmp.simulation.event_detection.problem import ulp

PROBES = 256
_FIRST_PROBE = (
    4  # earlier probes belong to shorter windows, and a pole at zero would outshine all else
)
_MIN_BEND_SHARE = 0.01  # of the largest second difference, for a probe to count as bent (heuristic)
_MAX_BENT_SHARE = 0.5  # of the probes; a steady oscillation bends nearly all
_MIN_HEIGHT_SHARE = 1e-3  # of the function's size; a lower pulse is ignored (heuristic)
# A pulse stands out from the chord across it by this share of the chord's own rise. The stairs
# that rounding makes of a slope reach a half.
_MIN_PROMINENCE = 0.75
_MIN_PULSE_PROBES = 6  # a pulse of fewer is measured again (heuristic),
_ZOOM = 4  # so many times closer,
_MAX_ZOOMS = 8  # and at most so often, by when float32 has no digits left
# A pole announces itself: its bends grow this much or more at each halving of the distance.
_TAIL_GROWTH = 3
_TAIL_DISTANCES = (32, 16, 8)


class Signals(NamedTuple):
    """Functions of time, a column each, with what makes a pulse of each negligible."""

    at: Callable[[Array], Array]  # NaN where a function does not apply
    next_stops: Callable[[Array], Array]  # after each of these times, at a clock's switch, or inf
    least_height: Array
    min_integral: Array
    max_steps: Array  # the longest safe step, in widths of a pulse


class Pulse(NamedTuple):
    """The longest step that is sure to meet a pulse, or inf if there is none, and its time."""

    max_step: Array
    time: Array
    holds_stop: Array


class _View(NamedTuple):
    pulse: Pulse
    spacing: Array
    is_blurred: Array  # whether the pulse is too narrow for this spacing
    is_calm: Array


def narrowest(signals: Signals, values: Array, spacing: Array, time_resolution: Array) -> Pulse:
    """Probe a window from time zero, given its `values`. Below `time_resolution` is rounding."""
    offsets = jnp.arange(PROBES + 1, dtype=spacing.dtype) - PROBES // 2

    def closer(carry: tuple[_View, Array]) -> tuple[_View, Array]:
        old, n_looks = carry
        times = old.pulse.time + offsets * (old.spacing / _ZOOM)
        values = jnp.where(times[:, None] >= _FIRST_PROBE * spacing, signals.at(times), jnp.nan)
        new = _look(signals, values, times, old.spacing / _ZOOM)
        # A sharp rise with a slow fall looks like a plain edge from close by, and stays a pulse.
        kept = (new.pulse.max_step == jnp.inf) & new.is_calm
        pulse = tree_where(kept, old.pulse, new.pulse)
        return new._replace(pulse=pulse), n_looks + 1

    def wanted(carry: tuple[_View, Array]) -> Array:
        view, n_looks = carry
        is_coarse = view.spacing > 2 * ulp(view.pulse.time)
        return view.is_blurred & (n_looks <= _MAX_ZOOMS) & is_coarse

    # Most windows are ruled out at a glance. The first look at the others is at the whole window.
    shape = _shape(signals, values[_FIRST_PROBE:])
    varies = jnp.nanmax(shape.values, axis=0) - jnp.nanmin(shape.values, axis=0) > shape.faint
    suspect = (shape.up.any(axis=0) & shape.down.any(axis=0) & shape.is_calm & varies).any()
    none = Pulse(jnp.full_like(spacing, jnp.inf), PROBES // 2 * spacing, jnp.zeros((), bool))
    whole = _View(none, _ZOOM * spacing, suspect, suspect)
    pulse = lax.while_loop(wanted, closer, (whole, jnp.int32(0)))[0].pulse
    can_hide = (pulse.max_step > 16 * time_resolution + ulp(pulse.time)) & ~pulse.holds_stop
    return pulse._replace(max_step=jnp.where(can_hide, pulse.max_step, jnp.inf))


class _Shape(NamedTuple):
    values: Array
    bends: Array
    up: Array
    down: Array
    is_calm: Array
    faint: Array  # the height below which a pulse is none


def _shape(signals: Signals, values: Array) -> _Shape:
    """Tell which way each signal is bent at each probe, if at all."""
    values = jnp.where(jnp.isfinite(values), values, jnp.nan)
    bends = jnp.pad(jnp.diff(values, 2, axis=0), ((1, 1), (0, 0)), constant_values=jnp.nan)
    size = jnp.fmax(jnp.abs(values), 0).max(axis=0)
    least = jnp.maximum(_MIN_BEND_SHARE * jnp.fmax(jnp.abs(bends), 0).max(axis=0), 8 * ulp(size))[
        None
    ]
    up, down = bends > least, bends < -least
    is_calm = (up | down).sum(axis=0) <= _MAX_BENT_SHARE * jnp.sum(~jnp.isnan(bends), axis=0)
    return _Shape(
        values,
        bends,
        up,
        down,
        is_calm,
        jnp.maximum(_MIN_HEIGHT_SHARE * size, signals.least_height),
    )


def _look(signals: Signals, values: Array, times: Array, spacing: Array) -> _View:
    """Find the narrowest run of bends one way that has bends the other way on both sides."""
    values, bends, up, down, is_calm, faint = _shape(signals, values)

    # At the first bend after such a run: the run's last probe, and the last bend before it.
    end = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    last = lax.cummax(jnp.where(jnp.stack([up, down]), end[None], -1), axis=1)
    last_up, last_down = jnp.pad(last[:, :-1], ((0, 0), (1, 0), (0, 0)), constant_values=-1)
    begin, inner = jnp.where(up, last_up, last_down), jnp.where(up, last_down, last_up)
    closes = (up | down) & (begin >= 0) & (inner > begin)
    is_pole = closes & (end - begin < _MIN_PULSE_PROBES) & _has_tail(bends, values)

    before, middle = (jnp.take_along_axis(values, i, 0) for i in (begin, (begin + end) // 2))
    height = jnp.abs(middle - (before + values) / 2)
    width = jnp.maximum(end - begin - 2, 1).astype(spacing.dtype) * spacing
    counts = (
        closes
        & is_calm[None]
        & (height > jnp.maximum(_MIN_PROMINENCE * jnp.abs(values - before), faint[None]))
    )
    counts &= (height * width > signals.min_integral[None]) & ~is_pole
    blur = 8 * ulp(times)  # a stop lies a few roundings from its switch
    holds_stop = signals.next_stops(times - blur)[begin] <= (times + blur)[end]
    counts &= ~(holds_stop & (counts & ~holds_stop).any())  # the others come first

    max_steps = jnp.where(counts, width * signals.max_steps[None], jnp.inf).ravel()
    best = jnp.argmin(max_steps)
    pulse = Pulse(max_steps[best], times[inner.ravel()[best]], holds_stop.ravel()[best])
    is_blurred = (pulse.max_step < jnp.inf) & ((end - begin).ravel()[best] < _MIN_PULSE_PROBES)
    return _View(pulse, spacing, is_blurred, is_calm.all() & ~is_pole.any())


def _has_tail(bends: Array, values: Array) -> Array:
    """Tell at each probe whether the bends before it grow towards it like a power."""
    real = jnp.where(jnp.abs(bends) > 8 * ulp(values), jnp.abs(bends), jnp.nan)
    far, middle, near = (
        jnp.pad(real[:-k], ((k, 0), (0, 0)), constant_values=jnp.nan) for k in _TAIL_DISTANCES
    )
    return (middle > _TAIL_GROWTH * far) & (near > _TAIL_GROWTH * middle)
