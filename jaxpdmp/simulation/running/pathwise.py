"""Refuse a path's derivative wherever a mean of such would not be the derivative of the mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxpdmp.base.checks import float_type
from jaxpdmp.base.pytree import T, is_concrete
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.dependence import dependence
from jaxpdmp.jaxtools.derivatives import closure_convert, detached, perturbation, refuse_derivative
from jaxpdmp.simulation.event_detection.problem import ulp
from jaxpdmp.simulation.model.binding import bind
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.discontinuities import abstract_jumps, is_scheduled
from jaxpdmp.simulation.stepping.wait import is_closed_form

_REFUSAL = (
    "a mean of paths' derivatives would not be the derivative of the mean here, since it misses "
    "{}. For the gradient of a mean, use jaxpdmp.expectation. For that of one path with its noise "
    "held, give simulate, snapshots or state_at pathwise=True"
)
_STEPS = "the jumps that cross a time or a stop, and the discrete choices that change"
_GAP = (
    "the jumps that skip a stretch of time in which the rate is zero, or that come or go as the "
    "flow grazes a boundary or a condition"
)
_PROBED_INTEGRALS = 8.0, 4096  # up to which an `inverse_hazard` is tried, and at how many
_MIN_GAP = 4  # of the rises of the wait beside it (heuristic)


class Markers(NamedTuple):
    """Zeros that have a derivative in just those inputs which can do something to a path."""

    steps: Array  # change it by a step
    timing: Array  # move a jump that is not scheduled


@compiled("reads_forced")
def markers(model: PDMP, x0: Array, horizon: Array | None, reads_forced: bool) -> Markers:
    """Read a model's program. The path cannot tell, since a step has no derivative."""

    def outline() -> Any:
        return abstract_jumps(model, x0, horizon, is_strict=False)

    values, closures = closure_convert((outline,))
    found = dependence(lambda *inputs: closures(inputs)[0](), *values)
    steps = found.weight.inputs.union(
        *(part.discontinuous_in for part in (found.dwell, found.post, found.goes_on))
    )
    if reads_forced or (model.forced_jump is not None and model.jump is not None):
        steps |= found.dwell.inputs

    def marker(inputs: frozenset[int]) -> Array:
        reals = [values[i] for i in sorted(inputs) if jnp.issubdtype(values[i].dtype, jnp.floating)]
        zero = jnp.zeros((), float_type(x0))
        return sum((perturbation(value.sum()).astype(zero.dtype) for value in reals), zero)

    return Markers(
        marker(steps), marker(frozenset() if is_scheduled(model) else found.dwell.inputs)
    )


def refuse_steps(marked: object) -> None:
    """Refuse a derivative that reaches any of these values."""
    refuse_derivative(marked, _REFUSAL.format(_STEPS))


def guarded(result: T, model: PDMP, x0: Array, marked: Markers, surveyed_gap: ArrayLike) -> T:
    """Return a result whose derivative is refused if it moves a step, or a jump across a gap.

    Gaps depend on the model's values. Where those are traced, the derivative is NaN.
    """
    refuse_steps(marked.steps)
    if is_concrete(marked.timing) or (model.inverse_hazard is None and is_closed_form(model, x0)):
        return result
    return _unless_gap(result, marked.timing, lambda: surveyed_gap | _skips(*detached((model, x0))))


@compiled()
def _skips(model: PDMP, x0: Array) -> Array:
    """Tell whether the time that an `inverse_hazard` gives has a step."""
    inverse = bind(model, "inverse_hazard", x0)
    if inverse is None:
        return jnp.zeros((), bool)
    most, count = _PROBED_INTEGRALS
    times = jax.vmap(inverse, (None, 0))(x0, jnp.linspace(0, most, count, dtype=float_type(x0)))
    rises = jnp.diff(times)
    beside = jnp.maximum(rises[:-2], rises[2:]) + 16 * ulp(times[2:-1])
    return (rises[1:-1] > _MIN_GAP * beside).any()


def _unless_gap(result: T, timing: Array, has_gap: Callable[[], ArrayLike]) -> T:
    values, closures = closure_convert((has_gap,))
    leaves, layout = jax.tree.flatten(result)
    reals = {i: a for i, a in enumerate(leaves) if jnp.issubdtype(jnp.result_type(a), jnp.floating)}

    @jax.custom_jvp
    def same(reals: dict[int, Array], timing: Array, values: list[Array]) -> dict[int, Array]:
        return reals

    def rule(primals: Any, tangents: Any) -> Any:
        moves, gap = tangents[0], False
        if not isinstance(tangents[1], SymbolicZero):
            gap = closures(detached(primals[2]))[0]()
        if not is_concrete(gap):
            moves = {
                i: t
                if isinstance(t, SymbolicZero)
                else t * jnp.where(gap, jnp.nan, 1).astype(t.dtype)
                for i, t in moves.items()
            }
        elif gap:
            raise ValueError(_REFUSAL.format(_GAP))
        return primals[0], moves

    same.defjvp(rule, symbolic_zeros=True)
    new = same(reals, timing, values)
    return jax.tree.unflatten(layout, [new.get(i, leaf) for i, leaf in enumerate(leaves)])
