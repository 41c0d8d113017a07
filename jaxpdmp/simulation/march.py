"""Follow the flow in adaptive steps until the rate's integral or the boundary calls for a jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.checks import check_count, check_positive
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.simulation import ode, polynomial
from jaxpdmp.simulation.crossing import Crossing, first_crossing
from jaxpdmp.simulation.status import Status, first_fault

_FOREVER = 1e30  # a wait this long counts as endless; a rate this high, as infinite


@pytree
class Solver:
    """How the time of the next jump is found when no closed form gives it.

    Args:
        method: an adaptive diffrax solver, for a `vector_field`; by default `Tsit5()`.
        rtol: the relative tolerance on the state and on the integrated rate; by default 1e-5 in
            float32 and 1e-8 in float64.
        atol: the absolute tolerance on the state; by default rtol/1000 of the last landing state.
        max_step: the longest step in time. Set it if the rate has narrow, isolated pulses.
        max_steps: the most steps between two jumps.
    """

    method: Any = static(default=None)
    rtol: Any = None
    atol: Any = None
    max_step: Any = None
    max_steps: int = static(default=4096)

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        for name in ("rtol", "atol", "max_step"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name), or_zero=name == "atol")

    def _rtol(self, dtype: Any) -> Any:
        return (1e-5 if dtype.itemsize == 4 else 1e-8) if self.rtol is None else self.rtol


class Motion(NamedTuple):
    """A model's functions with its parameters bound; None for those that play no part."""

    flow: Callable[[Array, Array], Array] | None
    field: Callable[[Array], Array] | None
    rate: Callable[[Array], Array] | None = None
    boundary: Callable[[Array], Array] | None = None


class Arrival(NamedTuple):
    """Where the flow stopped: at a random jump, at the boundary, or else at the time limit."""

    time: Array
    state: Array
    fired: Array
    crossed: Array
    status: Array


class _Step(NamedTuple):
    """The step last tried: from `time` for `length`, with `remaining` of the integral to go."""

    time: Array
    length: Array
    remaining: Array
    states: Array
    rates: Array
    crossing: Crossing
    fires: Array


class _March(NamedTuple):
    time: Array
    state: Array
    remaining: Array
    length: Array
    n_steps: Array
    going: Array
    status: Array
    step: _Step


def march(
    motion: Motion, solver: Solver, start: Array, threshold: Array, limit: Array, active: Array
) -> Arrival:
    """Flow from `start` until the rate's integral reaches `threshold`, E ends, or time `limit`."""
    zero, no = jnp.zeros((), start.dtype), jnp.zeros((), bool)
    n_nodes = len(polynomial.NODES)
    states = jnp.broadcast_to(start, (n_nodes, *start.shape))
    blank = _Step(zero, zero, threshold, states, zero.repeat(n_nodes), Crossing(no, zero, zero), no)
    length = _first_length(motion, solver, start, threshold)
    begun = _March(zero, start, threshold, length, jnp.int32(0), active, jnp.int32(0), blank)
    done = lax.while_loop(
        lambda now: now.going,
        lambda now: _advance(motion, solver, start, threshold, limit, now),
        begun,
    )

    step = done.step
    curve = _curve(motion, start, step.time, step.length, step.states)
    by_rate = by_boundary = zero + jnp.inf
    if motion.rate is not None:
        integral = polynomial.antiderivative(step.length * step.rates)
        by_rate = polynomial.root(
            lambda s: integral(s) - step.remaining, zero, zero + 1, step.fires
        )
    if (height := motion.boundary) is not None:
        found, low, high = step.crossing
        by_boundary = polynomial.root(lambda s: -height(curve(s)), low, high, found)
    crossed, fired = step.crossing.found & (by_boundary <= by_rate), by_rate < by_boundary
    fraction = jnp.minimum(jnp.minimum(by_rate, by_boundary), 1)
    time = jnp.where(crossed | fired, step.time + fraction * step.length, limit)
    state = jnp.where(crossed | fired, curve(fraction), done.state)
    return Arrival(time, state, fired, crossed, done.status)


def _curve(motion: Motion, start: Array, time: Array, length: Array, states: Array) -> Any:
    """Return the state as a function of the fraction of a step."""
    if (flow := motion.flow) is not None:
        return lambda fraction: flow(start, time + fraction * length)
    return polynomial.interpolant(states)


def velocity(motion: Motion, x: Array) -> Array:
    """Return dx/dt at x."""
    if (flow := motion.flow) is not None:
        zero = jnp.zeros((), x.dtype)
        return jax.jvp(lambda t: flow(x, t), (zero,), (zero + 1,))[1]
    assert motion.field is not None
    return motion.field(x)


def _tolerances(solver: Solver, start: Array) -> tuple[Any, Any]:
    """Return rtol and atol, with defaults that suit the state's type and size."""
    tiny = 1e3 * float(jnp.finfo(start.dtype).tiny)
    rtol = solver._rtol(start.dtype)
    return rtol, 1e-3 * rtol * jnp.abs(start).max() + tiny if solver.atol is None else solver.atol


def _first_length(motion: Motion, solver: Solver, start: Array, threshold: Array) -> Array:
    """Take the first step from the model's own time scales, whatever its units."""
    scales = [jnp.abs(start).max() / jnp.abs(velocity(motion, start)).max()]
    if motion.field is not None:
        # On a step far too long, the solver's estimate of its error can vanish by chance.
        rtol, atol = _tolerances(solver, start)
        order = ode.resolve_method(solver.method, rtol, atol).order(None)
        scales.append(4 * rtol ** (1 / order) * scales[0])
    if motion.rate is not None:
        scales.append(1.5 * threshold / motion.rate(start))
    shortest = jnp.stack([jnp.where(scale > 0, scale, jnp.inf) for scale in scales]).min()
    return lax.stop_gradient(jnp.where(shortest < _FOREVER, shortest, 1)).astype(start.dtype)


def _advance(
    motion: Motion, solver: Solver, start: Array, threshold: Array, limit: Array, now: _March
) -> _March:
    """Try one step, and choose the length of the next."""
    dtype = start.dtype
    eps, (rtol, atol) = float(jnp.finfo(dtype).eps), _tolerances(solver, start)
    shortest = lax.stop_gradient(jnp.maximum(4 * eps * now.time, 1 / _FOREVER))
    length = now.length if solver.max_step is None else jnp.minimum(now.length, solver.max_step)
    length = jnp.maximum(length, shortest).astype(dtype)
    is_last = length >= limit - now.time
    length = jnp.where(is_last, limit - now.time, length)

    nodes = jnp.asarray(polynomial.NODES, dtype)
    if motion.field is None:
        states = jax.vmap(_curve(motion, start, now.time, length, nodes))(nodes)
        error, order = jnp.zeros((), dtype), 8
    else:
        method = ode.resolve_method(solver.method, rtol, atol)
        states, miss = ode.step(method, motion.field, now.state, length, nodes)
        tolerance = atol + rtol * jnp.maximum(jnp.abs(now.state), jnp.abs(states[-1]))
        error, order = jnp.max(jnp.abs(miss) / tolerance), method.order(None)

    rates, area, longest = jnp.zeros_like(nodes), jnp.zeros((), dtype), 5 * length
    if motion.rate is not None:
        rates = jnp.minimum(jax.vmap(motion.rate)(states), _FOREVER)
        mean, doubt = polynomial.mean_and_error(rates)
        area = length * mean
        # A step that overshoots by far would place the jump at a fraction too small to resolve.
        overshoot = (area / (16 * threshold)) ** order
        error = jnp.maximum(error, jnp.maximum(length * doubt / (rtol * threshold), overshoot))
        # Where the rate is zero or just stirring, long steps could leap over a pulse.
        quiet = doubt >= 0.01 * rates.max()
        longest = jnp.where(quiet, jnp.maximum(length, now.time / 20), longest)
        longest = jnp.fmin(longest, 2 * jnp.abs(now.remaining - area) / rates[-1])

    crossing = now.step.crossing
    if (height := motion.boundary) is not None:
        curve = _curve(motion, start, now.time, length, states)
        crossing, roughness = first_crossing(lambda s: height(curve(s)), dtype)
        error = jnp.maximum(error, roughness)

    # Shrink the step on meeting a bad value, which may lie beyond the jump and so not matter.
    finite = jnp.isfinite(states).all()
    sound = finite & (rates >= 0).all()
    error = jnp.where(sound & ~jnp.isnan(error), error, jnp.inf)
    moved = jnp.abs(states - now.state[None]).max(axis=0)
    irreducible = (length <= shortest) | (moved <= 4 * eps * jnp.abs(now.state)).all()
    accepted = (error <= 1) | irreducible
    crossing = crossing._replace(found=crossing.found & accepted & finite)
    fires = accepted & sound & (area >= now.remaining)
    over = fires | crossing.found | (accepted & sound & is_last)

    # An explicit solver cannot stride at an equilibrium, so it never gets to `_FOREVER`.
    at_rest = (moved <= 100 * (atol + rtol * jnp.abs(now.state))).all() & (length > now.time * 1e-6)
    idle = at_rest & (area <= eps * now.remaining) & (now.n_steps >= 1000) & (limit == jnp.inf)
    exhausted = now.n_steps + 1 >= solver.max_steps
    status = first_fault(
        (over, Status.OK),
        (accepted & ~finite, Status.BLOW_UP),
        (accepted & jnp.isnan(rates).any(), Status.NAN_RATE),
        (accepted & ~sound, Status.NEGATIVE_RATE),
        ((now.time > _FOREVER) | (exhausted & idle), Status.NO_JUMP),
        (exhausted, Status.OUT_OF_STEPS),
    )

    factor = jnp.maximum(0.9 * error ** (-1 / order), 0.1)
    following = jnp.where(accepted, longest, length * 0.7)
    following = jnp.minimum(following, length * jnp.where(irreducible, 2, factor))
    return _March(
        time=jnp.where(accepted, now.time + length, now.time),
        state=jnp.where(accepted, states[-1], now.state),
        remaining=jnp.where(accepted, now.remaining - area, now.remaining),
        length=lax.stop_gradient(following).astype(dtype),
        n_steps=now.n_steps + 1,
        going=~over & (status == 0),
        status=status,
        step=_Step(now.time, length, now.remaining, states, jnp.fmax(rates, 0), crossing, fires),
    )
