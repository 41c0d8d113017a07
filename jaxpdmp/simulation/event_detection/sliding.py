"""Sliding motion (Filippov, 1988): a field that points at its own switch from both sides.

A solver crosses such a switch back and forth in tiny steps, and gets nowhere.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.jaxtools.dependence import holds_step
from jaxpdmp.simulation.event_detection.problem import HUGE, ulp

_REACH = 64  # in steps, within which the switch must lie (heuristic)
_N_HALVINGS = 20


def may_slide(field: Callable[[Array], Array], x: Array) -> bool:
    return any(map(holds_step, jax.make_jaxpr(field)(x).eqns))


def is_sliding(field: Callable[[Array], Array], x: Array, length: Array, excursion: Array) -> Array:
    """Tell whether the field steps just ahead of x, and each side's leads to the other side."""
    scale = jnp.maximum(jnp.maximum(excursion, ulp(x)), 1 / HUGE)

    def distance(a: Array, b: Array) -> Array:
        return jnp.sum(abs(a - b) / scale)

    reach, near = _REACH * length, field(x)
    ahead = x + reach * near
    far = field(ahead)

    def halve(_: Array, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        states, speeds = sides
        middle = states.mean(axis=0)
        speed = field(middle)
        side = (distance(speed, speeds[1]) < distance(speed, speeds[0])).astype(int)
        return states.at[side].set(middle), speeds.at[side].set(speed)

    begun = jnp.stack([x, ahead]), jnp.stack([near, far])
    states = lax.fori_loop(0, _N_HALVINGS, halve, begun)[0]
    nudge = 2 * ulp(states[0]) * jnp.sign(near)  # off the switch itself, where `sign` is zero
    states += jnp.stack([-nudge, nudge])
    speeds = jax.vmap(field)(states)
    step = distance(speeds[0], speeds[1])
    beyond = jax.vmap(field)(states + reach * speeds)
    crosses = jax.vmap(distance)(beyond, speeds[::-1]) < jax.vmap(distance)(beyond, speeds)
    return (step > distance(near, far) / 2) & crosses.all()
