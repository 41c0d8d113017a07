"""Custom derivatives of closures, which serve forward and reverse mode alike."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxpdmp.base.pytree import T

# Up to so many inputs, forward mode is about as quick, and it passes loops and unused NaNs.
_MAX_FORWARD_INPUTS = 32


def refuse_derivative(tree: object, reason: str) -> None:
    """Raise a `ValueError` if, and when, a derivative reaches a leaf of this tree."""

    def rule(primals: Any, tangents: Any) -> Any:
        if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[0]):
            raise ValueError(reason)
        return primals[0], tangents[0]

    if traced := [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]:
        guard = jax.custom_jvp(lambda leaves: leaves)
        guard.defjvp(rule, symbolic_zeros=True)
        guard(traced)


def closure_convert(
    *calls: tuple[Any, ...],
) -> tuple[list[Array], Callable[[Sequence[Array]], list[Any]]]:
    """Take the traced values out of closures, since `custom_jvp` cannot see them there.

    Each call is a function, or None, followed by examples of its arguments. The result is the
    values, and a function that makes the same closures over other values.
    """
    places: dict[int, int] = {}
    values: list[Array] = []

    def opened(function: Any, *examples: Any) -> Callable[[Sequence[Array]], Any]:
        if function is None:
            return lambda _: None
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*examples)
        jaxpr, known, slots = closed.jaxpr, list(closed.consts), {}
        for i, value in enumerate(closed.consts):
            if isinstance(value, jax.core.Tracer):
                if id(value) not in places:
                    places[id(value)] = len(values)
                    values.append(value)
                known[i], slots[i] = None, places[id(value)]

        def call(others: Sequence[Array], *args: object) -> Any:
            consts = [others[slots[i]] if i in slots else value for i, value in enumerate(known)]
            results = jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(args))
            return jax.tree.unflatten(jax.tree.structure(shape), results)

        return lambda others: lambda *args: call(others, *args)

    makers = [opened(*call) for call in calls]
    return values, lambda others: [make(others) for make in makers]


class Inputs(NamedTuple):
    """A function's inputs, of which those that are `perturbed` are being differentiated."""

    values: list[Array]
    perturbed: list[bool]

    @property
    def n_perturbed(self) -> int:
        return sum(np.size(a) for a, is_perturbed in zip(*self, strict=True) if is_perturbed)

    def times(self, jacobians: T, tangents: Sequence[Array]) -> T:
        """Multiply Jacobians, whose last axis runs over the moving inputs, by their tangents.

        Reverse mode needs only the Jacobians' values, so loops of unknown length may find them.
        """
        return jax.tree.map(lambda a: contract(a, self.flat(tangents, a.dtype)), jacobians)

    def jvp(self, function: Callable[[list[Array]], T], tangents: Sequence[Array]) -> tuple[T, T]:
        """Return the value and the tangent of a function of all the inputs."""
        own = {i: tangents[i] for i, is_perturbed in enumerate(self.perturbed) if is_perturbed}

        def moved(new: dict[int, Array]) -> T:
            return function([new.get(i, old) for i, old in enumerate(self.values)])

        return jax.jvp(moved, ({i: self.values[i] for i in own},), (own,))

    def flat(self, arrays: Sequence[Array], dtype: np.dtype) -> Array:
        """Join into one vector the arrays that stand for the moving inputs."""
        pairs = zip(arrays, self.perturbed, strict=True)
        return jnp.concatenate(
            [jnp.ravel(a).astype(dtype) for a, is_perturbed in pairs if is_perturbed]
        )

    def shifted(self, shift: Array) -> list[Array]:
        """Return the inputs, with a vector added to the moving ones."""
        values, first = list(self.values), 0
        for i in np.flatnonzero(self.perturbed):
            value = jnp.asarray(values[i])
            own, first = shift[first : first + value.size], first + value.size
            values[i] = value + own.reshape(value.shape).astype(value.dtype)
        return values


def with_tangent(value: Callable[..., Any], tangent_rule: Callable[..., Any]) -> Callable[..., Any]:
    """Return `value`, a function `(inputs, fixed) -> (smooth, rest)`, with a new derivative.

    `tangent_rule(inputs, fixed, smooth, rest, tangents)` returns the tangent of `smooth`.
    """

    @jax.custom_jvp
    def function(inputs: list[Array], fixed: object) -> Any:
        return value(inputs, fixed)

    def rule(primals: Any, tangents: Any) -> Any:
        smooth, rest = result = function(*primals)
        inputs = Inputs(primals[0], [not isinstance(t, SymbolicZero) for t in tangents[0]])
        if not inputs.n_perturbed:
            return result, _zeros(result)
        return result, (tangent_rule(inputs, primals[1], smooth, rest, tangents[0]), _zeros(rest))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def differentiated_as(plain: Callable[[], T], quick: Callable[[], T]) -> T:
    """Return `quick()`; under a derivative, `plain()`, which must have the same value."""
    if jax.make_jaxpr(plain)().effects:  # such as printing, which `quick` might repeat
        return plain()
    values, closures = closure_convert((plain,), (quick,))

    @jax.custom_jvp
    def function(inputs: list[Array]) -> Any:
        return closures(inputs)[1]()

    def rule(primals: Any, tangents: Any) -> Any:
        inputs = Inputs(primals[0], [not isinstance(t, SymbolicZero) for t in tangents[0]])
        return inputs.jvp(lambda moved: closures(moved)[0](), tangents[0])

    function.defjvp(rule, symbolic_zeros=True)
    return function(values)


def by_forward_mode(function: Callable[[], tuple[Any, T]]) -> tuple[Any, T]:
    """Return `function()`. Reverse mode gets the first result's Jacobian from forward mode.

    That passes loops of unknown length, at the cost of a tangent for each input that moves.
    """
    values, closures = closure_convert((function,))

    def tangent(inputs: Inputs, _: object, found: Any, __: object, tangents: list[Array]) -> object:
        leaves, layout = jax.tree.flatten(found)
        reals = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.inexact)]

        def shifted(shift: Array) -> dict[int, Array]:
            moved = jax.tree.leaves(closures(inputs.shifted(shift))[0]()[0])
            return {i: moved[i] for i in reals}

        origin = jnp.zeros(inputs.n_perturbed, leaves[reals[0]].dtype)
        moves = inputs.times(jax.jacfwd(shifted)(origin), tangents)
        return jax.tree.unflatten(layout, [moves.get(i, a) for i, a in enumerate(_zeros(leaves))])

    return with_tangent(lambda inputs, _: closures(inputs)[0](), tangent)(values, ())


def contract(matrix: Array, vector: Array) -> Array:
    """Multiply along the last axis, in a form that fuses and is never rounded to TF32."""
    return (matrix * jnp.broadcast_to(vector, matrix.shape)).sum(axis=-1)


def _zeros(tree: T) -> T:
    return jax.tree.map(lambda a: zero_from_primal(a, symbolic_zeros=True), tree)


def jacobian(function: Callable[..., Any], *at: Array, has_aux: bool = False) -> Any:
    """Return the Jacobian in each argument, by whichever mode suits the sizes."""
    n_inputs = sum(a.size for a in at)
    arguments = tuple(range(len(at))) if len(at) > 1 else 0
    is_forward = n_inputs <= _MAX_FORWARD_INPUTS or n_inputs <= sum(
        a.size for a in jax.tree.leaves(jax.eval_shape(function, *at))
    )
    return (jax.jacfwd if is_forward else jax.jacrev)(function, arguments, has_aux=has_aux)(*at)


def value_and_slope(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """Return a function of one number, and its derivative, by forward mode."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def perturbation(x: Array) -> Array:
    """Return an exact zero that has the derivatives of x."""
    x = finite_or_zero(x)  # which also keeps a product in x from fusing with the subtraction
    return x - lax.stop_gradient(x)


def detached(tree: T) -> T:
    """Stop the gradient of the traced leaves, and leave the others as they are."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def finite_or_zero(x: Array) -> Array:
    """Put zero in place of what is not finite."""
    return jnp.where(jnp.isfinite(x), x, 0)
