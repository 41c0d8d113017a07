"""Products of integers that overflow, which XLA wraps round in silence.

A mass-action rate such as x(x − 1)k does so from x = 46,342, far below the limit of x itself.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxpdmp.base.checks import float_type
from jaxpdmp.jaxtools.jaxprs import as_program, equations, evaluate, interpret, subprograms

# Each primitive's result, from its parameters and its operands as reals.
_PRODUCTS: dict[str, Callable[..., Array]] = {
    "mul": lambda _, a, b: a * b,
    "square": lambda _, a: a * a,
    "integer_pow": lambda params, a: a ** params["y"],
    "reduce_prod": lambda params, a: a.prod(params["axes"]),
    "dot_general": lambda params, a, b: jax.lax.dot_general(a, b, params["dimension_numbers"]),
}


def is_integer(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.integer)


def _is_product(equation: JaxprEqn) -> bool:
    """Unsigned integers are left alone, since hashes and samplers mean them to wrap round."""
    if equation.primitive.name not in _PRODUCTS:
        return False
    return equation.outvars[0].aval.dtype.kind == "i"  # type: ignore[attr-defined]


def _is_entered(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit"


def checked(function: Callable[[Array], Any], x: Array) -> tuple[Any, Array | None]:
    """Return `function(x)`, and whether a product overflowed; None if there is none that could."""
    if not is_integer(x):
        return function(x), None
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    if not any(map(_is_product, equations(as_program(traced), _is_entered))):
        return function(x), None
    flags = []

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if _is_entered(equation):
            return interpret(subprograms(equation)[0], operands, rule, lambda a: a)
        results = evaluate(equation, operands)
        if _is_product(equation):
            reals = (jnp.asarray(a, float_type(x)) for a in operands)
            product = _PRODUCTS[equation.primitive.name](equation.params, *reals)
            flags.append(jnp.any(abs(product) >= float(np.iinfo(results[0].dtype).max)))
        return results

    leaves: list[Any] = interpret(as_program(traced), [x], rule, lambda a: a)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), jnp.stack(flags).any()


def unwrapped(function: Callable[[Array], ArrayLike], x: Array) -> Array:
    """Return `function(x)`, but where a product overflows, its value at x as reals, or else NaN."""
    value, has_overflowed = checked(lambda x: jnp.asarray(function(x)), x)
    if has_overflowed is None:
        return value
    try:
        of_reals = jnp.asarray(function(x.astype(float_type(x))))
    except (TypeError, ValueError, IndexError):  # it uses x as an index
        of_reals = jnp.asarray(jnp.nan)
    return jnp.where(has_overflowed, of_reals, value)
