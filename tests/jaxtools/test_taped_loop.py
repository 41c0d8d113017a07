"""A loop of unknown length in reverse mode, beside the same loop unrolled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpdmp.jaxtools import taped_loop
from jaxpdmp.jaxtools.taped_loop import Loop, Step, loop_tangent


class State(NamedTuple):
    x: jax.Array
    turns: jax.Array
    going: jax.Array


def turn(inputs, x, _=None):
    return x + jnp.sin(inputs[0] * jnp.sqrt(x)) / 50


def advance(inputs, n, now):
    """Every third turn is rejected."""
    step = Step(turn, now.turns % 3 != 2, now.x)
    return State(
        jnp.where(step.is_taken, turn(inputs, now.x), now.x), now.turns + 1, now.turns + 1 < n
    ), [step]


def start(inputs, x, _):
    return inputs[1]


def square(inputs, x, _):
    return x**2


LOOP = Loop(
    lambda inputs, n: inputs,
    lambda inputs, n: (State(inputs[1], 0 * n, n > 0), [Step(start, n > 0, inputs[1])]),
    advance,
    lambda inputs, n, now: [Step(square, n > 0, now.x)],
)


def unrolled(shared, x, n):
    def step(x, i):
        return jnp.where((i < n) & (i % 3 != 2), turn([shared], x), x), None

    return jnp.where(n > 0, jax.lax.scan(step, jnp.where(n > 0, x, 1), jnp.arange(300))[0] ** 2, 0)


@jax.custom_jvp
def taped(shared, x, n):
    return unrolled(shared, x, n)


@taped.defjvp
def _(primals, tangents):
    value = taped(*primals)
    return value, loop_tangent(LOOP, list(primals[:2]), primals[2], list(tangents[:2]), value)


# One row takes no step, at a state whose derivative is NaN. Others outgrow the tape, some twice.
X, N = np.array([1.0, -1.0, 2.0, 0.5, 3.0]), np.array([5, 0, 300, 96, 97])


def rows(function):
    return lambda shared, x: jax.vmap(function, (None, 0, 0))(shared, x, N)


TRANSFORMS = {
    "one row": lambda f: jax.grad(f, (0, 1))(0.7, 2.0, 300),
    "rows that share": lambda f: jax.grad(lambda *a: rows(f)(*a) @ X, (0, 1))(0.7, X),
    "a gradient a row": lambda f: rows(jax.grad(f, (0, 1)))(0.7, X),
    "forward": lambda f: jax.jacfwd(rows(f), (0, 1))(0.7, X),
    "second order": lambda f: jax.hessian(lambda s: rows(f)(s, X).sum())(0.7),
    "two vmaps": lambda f: jax.grad(lambda *a: jax.vmap(rows(f), (0, None))(*a).sum(), (0, 1))(
        jnp.array([0.7, 1.1]), X
    ),
    "forward through two vmaps": lambda f: jax.jacfwd(jax.vmap(rows(f), (0, None)), (0, 1))(
        jnp.array([0.7, 1.1]), X
    ),
    "a tangent a row": lambda f: rows(lambda s, x, n: jax.jvp(lambda x: f(s, x, n), (x,), (s,)))(
        0.7, X
    ),
    "forward twice": lambda f: jax.jacfwd(jax.jacfwd(rows(f)))(0.7, X),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_it_has_the_derivatives_of_the_unrolled_loop(transform, monkeypatch, x64):
    monkeypatch.setattr(taped_loop, "_TAPE_TURNS", (64, 64))
    ours, right = (jax.tree.leaves(TRANSFORMS[transform](f)) for f in (taped, unrolled))
    for found, exact in zip(ours, right, strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-5)
