"""Each operation gives XLA's value, on special values and on indices out of range too."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from tests.native.backends import assert_agree, by_kernel, by_xla, pairs, special_values

pytestmark = pytest.mark.usefixtures("x64")

REALS = ["float32", "float64"]
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
COMPARISONS = [lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne]
RNG = np.random.default_rng(0)
TABLE = RNG.normal(size=(700, 3))


def each(functions):
    return lambda *args: {f"{i} {f.__name__}": f(*args) for i, f in enumerate(functions)}


def real_functions(a, b):
    exact = [*COMPARISONS, lax.add, lax.sub, lax.mul, lax.max, lax.min, jnp.fmax, jnp.copysign]
    exact += [lambda a, b: lax.max(lax.max(abs(a), abs(b)), abs(a - b))]
    of_one = [lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.round, jnp.rint, lax.is_finite]
    narrowed = [lax.reduce_precision(a, *bits) for bits in ((5, 10), (8, 7), (8, 11))]
    return each(exact)(a, b), each(of_one)(a), narrowed, lax.clamp(b, a, b + 2)


def integer_functions(a, b):
    shifts = [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
    bitwise = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, *shifts]
    arithmetic = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, jnp.mod]
    of_one = [lax.bitwise_not, lax.neg, lax.sign, jnp.abs, jnp.square]
    return each([*COMPARISONS, *bitwise, *arithmetic])(a, b), each(of_one)(a)


def conversions(a):
    return {name: a.astype(name) for name in ["bool", *REALS, *INTEGERS]}


@pytest.mark.parametrize("dtype", REALS)
def test_real_arithmetic(dtype):
    a, b = pairs(special_values(dtype))
    assert_agree(real_functions, a, b)
    assert_agree(lambda a, b: (a / b, lax.sqrt(a), lax.rsqrt(a), a / 3), a, b, ulps=2)
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(by_kernel(lax.rem, a, b), np.fmod(a, b))


@pytest.mark.parametrize("dtype", INTEGERS)
def test_integer_arithmetic_never_traps(dtype):
    assert_agree(integer_functions, *pairs(special_values(dtype)))


def test_every_thread_flushes_subnormal_numbers_as_xla_does_on_a_cpu():
    tiny = np.full(100_000, np.finfo("float32").tiny)
    assert not by_kernel(lambda x, half: x * half, tiny, np.float32(0.5), in_axes=(0, None)).any()


def test_logic():
    functions = [*COMPARISONS, lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, jnp.maximum]
    functions += [jnp.minimum, jnp.add, jnp.multiply, lambda a, b: jnp.where(a, ~b, b)]
    assert_agree(each(functions), *pairs(special_values(bool)))


@pytest.mark.parametrize("dtype", ["bool", *REALS, *INTEGERS])
def test_conversions_saturate(dtype):
    assert_agree(conversions, special_values(dtype))


@pytest.mark.parametrize("dtype", ["float32", "int8", "uint32", "int64"])
def test_constants_fold_to_what_would_be_computed(dtype):
    values = special_values(dtype)
    a, b = (column[RNG.permutation(len(values) ** 2)[:48]] for column in pairs(values))
    functions = real_functions if dtype in REALS else integer_functions

    def function(a, b):
        return functions(a, b), conversions(a)

    computed = by_kernel(function, a, b)
    half_known = by_kernel(lambda a: function(a, jnp.asarray(b)), a[None])
    known = by_kernel(lambda _: function(jnp.asarray(a), jnp.asarray(b)), np.zeros(1))
    for found in half_known, known:
        jax.tree.map(lambda x, y: np.testing.assert_array_equal(x[0], y), found, computed)


@pytest.mark.parametrize("dtype", REALS)
def test_special_functions(dtype):
    x = np.concatenate([RNG.uniform(-0.99, 0.99, 200), RNG.uniform(1, 8, 100)]).astype(dtype)
    functions = [special.erf, special.erfc, special.erfinv, special.ndtr, special.ndtri]
    functions += [jnp.sinh, jnp.cosh, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.arcsinh, jnp.arctanh]
    functions += [jax.nn.sigmoid, jax.nn.softplus, jnp.exp2, jnp.log2, jnp.log10]
    functions += [lambda x: special.gammaln(x + 4), lambda x: special.digamma(x + 4)]
    assert_agree(each(functions), x, ulps=100)


MOVES = {
    "reshape": lambda x, i: x.reshape(2, 6).T[i[0]],
    "transpose": lambda x, i: jnp.transpose(x.reshape(2, 3, 2), (2, 0, 1)),
    "reverse": lambda x, i: x[::-1, 1::2][i[0]],
    "concatenate": lambda x, i: jnp.concatenate([x, x[:0], 2 * x[:1]])[i[0], i[1]],
    "pad": lambda x, i: lax.pad(x, 7.0, [(1, -1, 1), (-1, 2, 0)])[i[0]],
    "dynamic slice": lambda x, i: lax.dynamic_slice(x, (i[0], i[1]), (2, 3)),
    "update slice": lambda x, i: lax.dynamic_update_slice(x, x[:2, :2] + 9, (i[0], i[1])),
    "gather": lambda x, i: (x[i], x[i, i[::-1]], x[:, i], x.at[i].get(mode="fill")),
    "batched gather": lambda x, i: jnp.take_along_axis(x, i[:, None] % 4, 1),
    "scatter": lambda x, i: (x.at[i[0]].set(1), x.at[i[0], i[1]].mul(2), x.at[:, i[2]].min(0)),
    "scatter twice": lambda x, i: x.at[i].add(jnp.arange(4.0)[None], mode="drop"),
    "scatter clipped": lambda x, i: x.at[i[0], 1:3].set(5, mode="clip"),
    "batched scatter": lambda x, i: jax.vmap(lambda row, j: row.at[j].add(1))(x, i),
    "table": lambda x, i: jnp.asarray(TABLE)[i * 130] + jnp.asarray(TABLE > 0)[i[0], i[1]],
    "large array": lambda x, i: jnp.pad(TABLE * x[0, 0], 2).reshape(-1, 2)[::-1][i[0] * 500],
    "narrow index": lambda x, i: jnp.asarray(TABLE)[:100][(i[0] * 30).astype("uint8")],
    "bits": lambda x, i: (x.view("uint32"), x.view("uint32").view("int64"), i.view("uint8")),
    "extremes": lambda x, i: (x.argmax(0), x.argmin(), x.max(1), (x > 0).any(0), i.prod()),
    "running": lambda x, i: (jnp.cumsum(i), lax.cummax(x, 1), lax.cummin(x, 0, reverse=True)),
    "sort": lambda x, i: (jnp.sort(x), jnp.argsort(x, 0), jnp.argsort(i), jnp.median(i)),
    "search": lambda x, i: jnp.searchsorted(np.sort(TABLE[:, 0]), x),
    "nothing": lambda x, i: (x[:0].sum(), x[:0], x[:, :0] @ x[:0]),
}


@pytest.mark.parametrize("name", MOVES)
def test_indices_out_of_range_do_what_they_do_in_xla(name):
    x = RNG.choice([*np.arange(-4.0, 5), np.inf], (67, 3, 4))
    x[::5, 1, 2] = np.nan
    assert_agree(MOVES[name], x, RNG.integers(-6, 7, (67, 3)).astype("int32"), ulps=1)


def test_linear_algebra():
    def function(a, b):
        flags = [(p, q, r, s) for p in (0, 1) for q in (0, 1) for r in (0, 1) for s in (0, 1)]
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        options = [dict(zip(names, map(bool, own), strict=True)) for own in flags]
        solved = [lax.linalg.triangular_solve(a, b, **own) for own in options]
        products = a @ b, a[0] @ b, jnp.einsum("ij,ij->i", a, b), jnp.outer(a[0], b[1])
        factors = jnp.linalg.cholesky(jnp.stack([a @ a.T, b + b.T + 2 * jnp.eye(3)]))
        return (
            solved,
            factors,
            products,
            jnp.linalg.solve(b, a),
            (a > 0).astype(int) @ (b > 0).astype(int),
        )

    a, b = RNG.normal(size=(2, 21, 3, 3))
    found, expected = (run(function, a + 4 * np.eye(3), b) for run in (by_kernel, by_xla))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-10), found, expected)


SAMPLERS = {
    "bits": lambda key: (jax.random.bits(key, (3,)), jax.random.randint(key, (), 0, 10)),
    "uniform": lambda key: (jax.random.uniform(key), jax.random.bernoulli(key, 0.3, (2,))),
    "normal": lambda key: (jax.random.normal(key), jax.random.exponential(key, (), "float32")),
    "a row of a block": lambda k: jax.random.normal(k, (1024, 2))[jax.random.bits(k) % 1024],
    "choice": lambda key: jax.random.choice(key, 3, p=jnp.array([0.2, 0.5, 0.3])),
    "permutation": lambda key: jax.random.permutation(key, 5),
    "gamma": lambda key: (jax.random.gamma(key, 0.4), jax.random.beta(key, 2.0, 3.0)),
    "poisson": lambda key: jax.random.poisson(key, jnp.array([2.0, 40.0])),
    "binomial": lambda key: jax.random.binomial(key, 100, 0.3),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_samplers_draw_the_same_numbers(name):
    assert_agree(SAMPLERS[name], jax.random.split(jax.random.key(0), 101), ulps=500)
