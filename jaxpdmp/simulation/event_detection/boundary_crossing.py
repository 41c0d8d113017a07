"""Event location: whether, and where, the boundary function changes sign within one step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.simulation.boundary import BoundaryFunction, boundary_error
from jaxpdmp.simulation.event_detection import chebyshev
from jaxpdmp.simulation.event_detection.problem import lazy_cond

Curve = Callable[[Array], Array]  # the state at a fraction of the step

_PROBES = 32
# The probes resolve the function if their fourth differences are below a quarter of its least value
# or, near the boundary, below this share of its largest (heuristic).
_MAX_ROUGHNESS = 1e-3
# An outward speed that falls like distance^power reaches the boundary if the power is below one;
# the margin is for its estimate's error.
_MAX_POWER = 0.9
_MAX_EXTRAPOLATION = 1 / 4  # of a step, by which its polynomial may look behind it (heuristic)
# The distances from the boundary, in error bounds, at which that power is measured.
_INSETS = 16, 256
_NEWTON_STEPS = 16


class Crossing(NamedTuple):
    """If `found`, the flow leaves E between the fractions `low` and `high` of the step."""

    found: Array
    low: Array
    high: Array
    is_brief: Array | None = None  # whether it is back inside at a later probe


def first_crossing(
    boundary: BoundaryFunction, curve: Curve, error_bound: Array
) -> tuple[Crossing, Array]:
    """Bracket the first place where the boundary's value is negative by more than its error.

    The sign at the step's end would miss a flow that leaves and comes back. So the value is
    probed throughout, and once more at the lowest dip between probes. The second result exceeds
    one where the probes are too sparse for its shape.
    """
    index = jnp.arange(_PROBES + 1, dtype=error_bound.dtype)
    values = lax.stop_gradient(jax.vmap(lambda s: boundary(curve(s)))(index / _PROBES))

    def first_below(level: Array | int) -> Array:
        return jnp.min(jnp.where((values >= level) | (index == 0), jnp.inf, index))

    def search() -> tuple[Crossing, Array]:
        negative = first_below(0)
        dip = _lowest_dip(values, index, negative)
        at_dip = lax.stop_gradient(boundary(curve(dip / _PROBES)))
        suspect = jnp.minimum(negative, jnp.where(at_dip < 0, dip, _PROBES))
        margin = boundary_error(boundary, curve(suspect / _PROBES), error_bound)
        end = jnp.minimum(first_below(-margin), jnp.where(at_dip < -margin, dip, jnp.inf))
        high = jnp.minimum(end, _PROBES)
        low = jnp.max(jnp.where((values >= 0) & (index < high), index, 0))
        is_brief = ((values >= 0) & (index > high)).any()
        return Crossing(end < jnp.inf, low / _PROBES, high / _PROBES, is_brief), margin

    # Where the value stays within a factor of two, no parabola through the probes reaches zero.
    least, most, no, one = values.min(), abs(values).max(), jnp.zeros((), bool), index[1]
    clear = Crossing(no, one, one, no), boundary_error(boundary, curve(one), error_bound)
    crossing, margin = lazy_cond(~(2 * least > most), search, clear)
    allowed = jnp.maximum(least / 4, _MAX_ROUGHNESS * most)
    # Fourth differences magnify noise sixteen times.
    allowed += 16 * margin + jnp.finfo(values.dtype).tiny
    return crossing, jnp.abs(jnp.diff(values, 4)).max() / allowed


def _lowest_dip(values: Array, index: Array, before: Array) -> Array:
    """Return the place of the lowest vertex of a parabola through three probes, or the end."""
    slope, curvature = (values[2:] - values[:-2]) / 2, jnp.diff(values, 2)
    shift = -slope / curvature
    vertex = index[1:-1] + shift
    is_dip = (curvature > 0) & (jnp.abs(shift) <= 1) & (vertex < before)
    depth = jnp.where(is_dip, values[1:-1] + slope * shift / 2, jnp.inf)
    return jnp.min(jnp.where(is_dip & (depth == depth.min()), vertex, _PROBES))


def locate(boundary: BoundaryFunction, curve: Curve, crossing: Crossing, elapsed: Array) -> Array:
    """Return the fraction of the step at which the boundary is crossed, or inf if it is not.

    `elapsed` is the time before the step, in lengths of it.
    """
    found, low, high, _ = crossing
    # A crossing too slight to count at the end of the step before lies just behind this one.
    back = -lax.stop_gradient(jnp.fmin(elapsed, _MAX_EXTRAPOLATION))
    is_behind = (boundary(curve(low)) < 0) & (boundary(curve(back)) >= 0)
    return chebyshev.root(
        lambda s: -boundary(curve(s)), jnp.where(is_behind, back, low), high, found
    )


def time_to_boundary(
    boundary: BoundaryFunction, field: Callable[[Array], Array], x: Array, error_bound: Array
) -> Array:
    """Return the time left to the boundary, for an ODE stalled within its error; inf for never.

    A tank that drains like −√x arrives, though its field takes it no further. A decay like −x
    does not, however close it comes.
    """
    value, normal = jax.value_and_grad(boundary)(x)
    inside = [x + inset * error_bound * jnp.sign(normal) for inset in _INSETS]
    near, far = (boundary(state) for state in inside)
    slow, fast = (-jnp.sum(normal * field(state)) for state in inside)
    power = jnp.log(fast / slow) / jnp.log(far / near)
    time = near / (slow * (1 - power)) * (jnp.maximum(value, 0) / near) ** (1 - power)
    arrives = (
        (value <= boundary_error(boundary, x, error_bound)) & (slow > 0) & (power < _MAX_POWER)
    )
    return lax.stop_gradient(jnp.where(arrives, time, jnp.inf))


def race_to_boundary(boundary: BoundaryFunction, speed: Array, x: Array) -> tuple[Array, Array]:
    """Return where and when a straight line at this speed meets the boundary; inf for never.

    It serves a flow so fast that its steps, or its next speeds, are beyond floating point.
    """
    fastest = abs(speed).max()
    direction = speed / fastest

    def improve(_: Array, way: Array) -> Array:
        value, slope = jax.jvp(boundary, (x + way * direction,), (direction,))
        return way - value / slope

    way = lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(fastest))
    state = x + way * direction
    is_met = (way >= 0) & (abs(boundary(state)) <= _MAX_ROUGHNESS * abs(boundary(x)))
    return state, jnp.where(is_met, way / fastest, jnp.inf)
