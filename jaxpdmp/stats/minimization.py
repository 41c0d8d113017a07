"""Box-constrained minimization with optax, by the change of variable θ = a + (b − a) sigmoid(t).

Derivatives are those of the minimum, by the implicit function theorem, and not those of the steps
that found it. An entry on a bound follows the bound. For the others, with the loss L(θ, z),

    dθ/dz = −(∂²L/∂θ²)⁻¹ ∂²L/∂θ∂z.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jaxtools import digests
from jaxpdmp.jaxtools.derivatives import Inputs, closure_convert, finite_or_zero, with_tangent
from jaxpdmp.jaxtools.jaxprs import as_program
from jaxpdmp.stats.linalg import dot

# Newton's steps that take a derivative's point from the optimizer's result to the minimum itself.
_N_NEWTON_STEPS = 5
_MAX_NEWTON_STEP = 0.25  # in a logarithm or an exponent, within which a loss is nearly quadratic
_MIN_CURVATURE = 1e-5  # of the largest: less is float32's rounding


class Minimum(NamedTuple):
    """The best point met, its loss, the loss at every step, and whether the gradient vanished."""

    point: Any
    loss: Array
    history: Array
    converged: Array


class Optimizer:
    """A user's optimizer, or None, as a static argument that is known by what it computes."""

    def __init__(self, value: optax.GradientTransformation | None, like: object) -> None:
        self.value = value
        self._key: Hashable = None
        if value is not None:

            def descend(point: object) -> Minimum:
                return _descend(optax.tree_utils.tree_sum, point, point, point, 2, value, None)

            program = as_program(jax.make_jaxpr(descend)(like))
            digest = digests.of_program(program)
            is_known = is_concrete(program.consts) and not digest.opaque
            self._key = digest.text if is_known else digests.Identity(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optimizer) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)


def minimize(
    loss: Callable[[Any], Array],
    start: object,
    low: object,
    high: object,
    n_steps: int,
    optimizer: optax.GradientTransformation | None = None,
    unit: Array | None = None,
) -> Minimum:
    """Descend from `start`, staying strictly between `low` and `high`: three like pytrees.

    The optimizer sees the loss divided by `unit`, by default its size at the start, so that its
    settings mean the same for data in any units. Parameters should be logarithms or exponents.
    The history has no derivative.
    """
    values, closures = closure_convert((loss, start))
    (lows, unravel), highs = ravel_pytree(low), ravel_pytree(high)[0]

    def value(inputs: list[Array], fixed: tuple[object, Array | None]) -> object:
        box = fixed[0], unravel(inputs[0]), unravel(inputs[1])
        found = _descend(closures(inputs[2:])[0], *box, n_steps, optimizer, fixed[1])
        return (ravel_pytree(found.point)[0], found.loss), found[2:]

    def flat_loss(point: Array, inputs: list[Array]) -> Array:
        return closures(inputs[2:])[0](unravel(point))

    def tangent(
        inputs: Inputs, _: object, smooth: tuple[Array, Array], __: object, tangents: list[Array]
    ) -> object:
        return _implicit_tangent(flat_loss, smooth[0], inputs, tangents)

    (point, least), rest = with_tangent(value, tangent)([lows, highs, *values], (start, unit))
    return Minimum(unravel(point), least, *rest)


def _descend(
    loss: Callable[[Any], Array],
    start: object,
    low: object,
    high: object,
    n_steps: int,
    optimizer: optax.GradientTransformation | None,
    unit: Array | None,
) -> Minimum:
    if optimizer is None:
        # Short memories suit a gradient that has no noise and shrinks by orders of magnitude.
        optimizer = optax.adam(optax.cosine_decay_schedule(0.4, n_steps, 0.01), b1=0.5, b2=0.8)
    optimizer = optax.with_extra_args_support(optimizer)

    def into_box(free: object) -> Any:
        return jax.tree.map(lambda t, a, b: a + (b - a) * jax.nn.sigmoid(t), free, low, high)

    def out_of_box(value: Array, a: Array, b: Array) -> Array:
        share = (value - a) / jnp.where(b > a, b - a, 1)
        return jax.scipy.special.logit(jnp.clip(share, 0.05, 0.95))

    def step(carry: Any, number: Array) -> tuple[Any, tuple[Any, ...]]:
        free, state, scale = carry
        value, gradient = jax.value_and_grad(lambda t: loss(into_box(t)))(free)
        if unit is None:
            scale = jnp.where(number == 0, jnp.abs(value), scale)
        gradient = jax.tree.map(lambda g: g / scale, gradient)
        updates, state = optimizer.update(
            gradient,
            state,
            free,
            value=value / scale,
            grad=gradient,
            value_fn=lambda t: loss(into_box(t)) / scale,
        )
        slope = jnp.max(jnp.stack([jnp.abs(g).max() for g in jax.tree.leaves(gradient)]))
        return (optax.apply_updates(free, updates), state, scale), (free, value, slope)

    free = jax.tree.map(out_of_box, start, low, high)
    scale = jnp.ones((), jax.tree.leaves(free)[0].dtype) if unit is None else unit
    carry = free, optimizer.init(free), scale
    visited, history, slopes = lax.scan(step, carry, jnp.arange(n_steps))[1]
    best = jnp.argmin(jnp.where(jnp.isnan(history), jnp.inf, history))
    point = into_box(jax.tree.map(lambda points: points[best], visited))
    return Minimum(point, history[best], history, slopes[best] < 2e-3)


def _implicit_tangent(
    loss: Callable[[Array, list[Array]], Array], found: Array, inputs: Inputs, tangents: list[Array]
) -> tuple[Array, Array]:
    """Return the tangents of the minimum and of its loss. The first two inputs are the bounds."""
    still = lax.stop_gradient(inputs.values)
    polished = _polish(lambda at: loss(at, still), lax.stop_gradient(found), *still[:2])
    point = polished + (found - lax.stop_gradient(found))
    slope, hessian = _slope_and_hessian(lambda at: loss(at, inputs.values), point)
    is_low, is_high = _pressed(polished, slope, *still[:2])
    curvature = jnp.diag(hessian)
    is_free = ~is_low & ~is_high & (curvature > _MIN_CURVATURE * jnp.abs(curvature).max())
    inverse = finite_or_zero(jnp.linalg.inv(_restricted(hessian, is_free))) * is_free[None]

    def held(values: list[Array]) -> tuple[Array, Array, Array]:
        """Move the bounds and the data, and the free entries not at all."""
        at = jnp.where(is_low, values[0], jnp.where(is_high, values[1], point))
        return at, *jax.value_and_grad(loss)(at, values)

    of_bounds, of_loss, of_slope = inputs.jvp(held, tangents)[1]
    return of_bounds - dot(inverse, of_slope), of_loss


def _slope_and_hessian(loss: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda at: (jax.grad(loss)(at),) * 2, has_aux=True)(point)[::-1]


def _pressed(point: Array, slope: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Tell which entries the loss presses against their lower bound, and which the upper."""
    return (point <= low) & (slope > 0), (point >= high) & (slope < 0)


def _restricted(hessian: Array, is_free: Array) -> Array:
    """Put the identity's rows and columns in place of those of the entries that are held."""
    return jnp.where(is_free[:, None] & is_free[None], hessian, jnp.diag(~is_free))


def _polish(loss: Callable[[Array], Array], point: Array, low: Array, high: Array) -> Array:
    """The projected Newton method, which also reaches a bound that a sigmoid only nears."""

    def step(_: Array, at: Array) -> Array:
        slope, hessian = _slope_and_hessian(loss, at)
        is_free = ~jnp.logical_or(*_pressed(at, slope, low, high))
        values, vectors = jnp.linalg.eigh(_restricted(hessian, is_free))
        move = finite_or_zero(dot(vectors, dot(vectors.T, slope * is_free) / jnp.abs(values)))
        move /= jnp.maximum(jnp.abs(move).max() / _MAX_NEWTON_STEP, 1)
        return jnp.clip(at - move, low, high)

    return lax.fori_loop(0, _N_NEWTON_STEPS, step, point)
