"""Random programs of loops, branches, gathers and scatters give the same bits on both back ends.

Their operations are exact, so nothing hides behind a tolerance. `JAXPDMP_PROGRAMS` sets how many.
"""

import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from jax import lax

from jaxpdmp.native import cpu
from jaxpdmp.native.call import kernel_call
from tests.native.backends import by_kernel, by_xla

TABLE = np.arange(600, dtype="float32") % 37 / 4 - 3
REALS = np.array([0, 1, -1, 0.5, -2.25, 3, 7.75, 100, 2**31, np.inf, -np.inf, np.nan], "float32")
INTEGERS = np.array([0, 1, -1, 2, 3, -5, 31, 32, 599, 2**31 - 1, -(2**31)], "int32")

# A state is four reals and four integers. Each statement reads the places a and b, and writes c.
ON_REALS = [
    lambda x, n, a, b: x[a] + x[b],
    lambda x, n, a, b: x[a] - x[b],
    lambda x, n, a, b: jnp.floor(x[a] * x[b]),  # so that no sum fuses with the product
    lambda x, n, a, b: jnp.maximum(x[a], x[b]),
    lambda x, n, a, b: jnp.where(n[a] < n[b], x[a], -abs(x[b])),
    lambda x, n, a, b: n[a].astype("float32"),
    lambda x, n, a, b: jnp.stack(x)[n[a]],
    lambda x, n, a, b: jnp.asarray(TABLE)[n[a]],
    lambda x, n, a, b: jnp.stack(x).at[n[a]].add(x[b])[b],
    lambda x, n, a, b: jnp.stack(x).min(),
    lambda x, n, a, b: abs(jnp.stack(x)).max(),
    lambda x, n, a, b: jnp.asarray(REALS[3 * a + b % 3]),
]
ON_INTEGERS = [
    lambda x, n, a, b: n[a] + n[b],
    lambda x, n, a, b: n[a] * n[b] - 1,
    lambda x, n, a, b: lax.div(n[a], n[b]),
    lambda x, n, a, b: lax.rem(n[a], n[b]),
    lambda x, n, a, b: (n[a] << n[b]) ^ (n[b] >> 1),
    lambda x, n, a, b: x[a].astype("int32"),
    lambda x, n, a, b: ((x[a] < x[b]) | ~(n[a] >= 0)).astype("int32"),
    lambda x, n, a, b: jnp.argmax(jnp.stack(x) > x[a]).astype("int32"),
    lambda x, n, a, b: jnp.cumsum(jnp.stack(n))[n[b] & 3],
    lambda x, n, a, b: jnp.int32(a - b),
]
LANES = st.sampled_from([1, 2, 4, 8, 16, 32, 64])
PLACE = st.integers(0, 3)
ASSIGNMENTS = st.one_of(
    st.tuples(st.just(kind), st.integers(0, len(rules) - 1), PLACE, PLACE, PLACE)
    for kind, rules in (("real", ON_REALS), ("integer", ON_INTEGERS))
)


def blocks(depth):
    if not depth:
        return st.lists(ASSIGNMENTS, min_size=1, max_size=4)
    inner = blocks(depth - 1)
    loops = st.tuples(st.sampled_from(["while", "until", "once", "count"]), PLACE, inner)
    branches = st.tuples(st.just("switch"), PLACE, st.lists(inner, min_size=2, max_size=3))
    return st.lists(ASSIGNMENTS | loops | branches, min_size=2, max_size=4)


def run(block, state):
    for kind, *rest in block:
        x, n = state
        if kind in ("real", "integer"):
            rule, a, b, c = rest
            value = (ON_REALS if kind == "real" else ON_INTEGERS)[rule](x, n, a, b)
            changed = [value if i == c else old for i, old in enumerate(x if kind == "real" else n)]
            state = (changed, n) if kind == "real" else (x, changed)
        elif kind == "switch":
            state = lax.switch(
                n[rest[0]], [lambda s, own=own: run(own, s) for own in rest[1]], state
            )
        else:
            state = loop(kind, *rest, state)
    return state


def loop(kind, place, block, state):
    def test(carry):
        turn, (x, n) = carry
        return {
            "while": lambda: turn < (state[1][place] & 3),
            "until": lambda: (turn < 5) & (x[place] < n[place]),
            "once": lambda: turn == 0,
            "count": lambda: turn < (3, 18)[place % 2],
        }[kind]()

    def packed(state):
        """Half of the loops carry whole arrays, some of whose entries never change."""
        return tuple(map(jnp.stack, state)) if place > 1 else state

    def body(carry):
        turn, (x, n) = carry
        after = packed(run(block, (list(x), [n[0] + turn, *n[1:]])))
        return jnp.int32(1) if kind == "once" else turn + 1, after

    first = state[1][place] & 1 if kind == "once" else jnp.int32(0)
    turn, (x, n) = lax.while_loop(test, body, (first, packed(state)))
    return list(x), [*n[:3], n[3] + turn]


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # as JAX folds a constant
@settings(
    max_examples=int(os.environ.get("JAXPDMP_PROGRAMS", 40)),
    suppress_health_check=list(HealthCheck),
)
@given(blocks(3), st.sampled_from([1, 3, 50, 131]), LANES, st.integers(1, 255), st.integers(0, 99))
def test_the_back_ends_agree(block, size, lanes, mapped, seed):
    rng = np.random.default_rng(seed)
    axes = [0 if mapped >> i & 1 else None for i in range(8)]
    args = [
        rng.choice(REALS if i < 4 else INTEGERS, None if axis is None else size)
        for i, axis in enumerate(axes)
    ]

    def function(*args):
        return run(block, (list(args[:4]), list(args[4:])))

    with mock.patch.object(cpu, "_width", return_value=lanes):
        found, expected = (way(function, *args, in_axes=tuple(axes)) for way in (by_kernel, by_xla))
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_lanes_that_are_masked_off_neither_loop_nor_store():
    def function(n):
        def record(array):
            def add(carry):
                i, array = carry
                never_ends = lambda: lax.while_loop(lambda k: k != n, lambda k: k + 1, i)  # noqa: E731
                last = lax.cond(i % 2 == 0, never_ends, lambda: -i)
                return i + 1, array.at[i].set(last)

            return lax.while_loop(lambda carry: carry[0] < n, add, (0 * n, array))[1]

        return kernel_call(record, None, jax.ShapeDtypeStruct((900,), "int32"), lambda _: 77)

    n = np.arange(37, dtype="int32") * 29  # of which the last few write past the end
    i = np.arange(900)[None]
    expected = np.where(i < n[:, None], np.where(i % 2 == 0, n[:, None], -i), 77)
    np.testing.assert_array_equal(jax.jit(jax.vmap(function))(n), expected)


def test_an_entry_that_one_branch_computed_is_right_in_the_other():
    def function(x, i):
        large = (x * jnp.arange(600.0)) % 7
        return lax.cond(x > 20, lambda: large[i], lambda: -large[i])

    args = np.arange(40, dtype="float32"), np.full(40, 501, "int32")
    np.testing.assert_array_equal(by_kernel(function, *args), by_xla(function, *args))
