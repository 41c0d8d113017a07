"""Which of JAX's primitives are known to be smooth. Any other is taken to have a step.

A quotient or a tangent is smooth wherever it is finite. Its pole makes a step only where a bounded
function hides it, as in `arctan(y / x)`.
"""

import contextlib
import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxpdmp.jaxtools.jaxprs import operation

_CONTINUOUS_SCOPE = "jaxpdmp_continuous"

# These have a branch cut if their operand is complex.
_ROOTS_AND_INVERSES = """
    acos acosh acospi asin asinh asinpi atan atanh atanpi cbrt log log1p log2 log2p1 pow rsqrt sqrt
"""
_SMOOTH = """
    add add_any complex conj div imag integer_pow mul neg one_minus_square real square sub
    cos cosh cospi exp exp2 exp2m1 expm1 fma fmuladd logistic polynomial sin sinh sinpi tan tanh
    bessel_i0e bessel_i1e digamma erf erf_inv erfc igamma igamma_grad_a igammac lgamma polygamma
    regularized_incomplete_beta zeta
    cumlogsumexp cumprod cumsum reduce_prod reduce_sum reduce_window_sum
    cholesky conv_general_dilated dot_general fft lu triangular_solve
    cholesky_update symmetric_product tridiagonal_solve
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev scatter
    scatter-add scatter-mul scatter-sub scatter_add scatter_mul scatter_sub select_n slice split
    broadcast_to squeeze stack stage tile transpose unstack
    convert_element_type copy debug_callback debug_print device_put name nextafter
    optimization_barrier pvary reduce_precision reshard sharding_constraint stop_gradient
"""
# These are smooth but for kinks.
_CONTINUOUS = """
    abs clamp cummax cummin max min reduce_max reduce_min reduce_window_max reduce_window_min
    scatter-max scatter-min scatter_max scatter_min sort
"""
BOUNDED = frozenset({"atan", "erf", "erfc", "logistic", "tanh"})


class Smoothness(enum.Enum):
    SMOOTH = enum.auto()
    KINK = enum.auto()
    STEP = enum.auto()


_KNOWN = dict.fromkeys((_ROOTS_AND_INVERSES + _SMOOTH).split(), Smoothness.SMOOTH)
_KNOWN |= dict.fromkeys(_CONTINUOUS.split(), Smoothness.KINK)


def smoothness(equation: JaxprEqn) -> Smoothness:
    """Say how a primitive's results depend on its real operands. It must be no call or loop."""
    name, operands = equation.primitive.name, equation.invars
    if not any(map(is_real, operands)) or _only_asks_if_finite(equation):
        return Smoothness.SMOOTH
    is_complex = any(is_real(v, jnp.complexfloating) for v in operands)
    if is_complex and name == "abs":
        return Smoothness.SMOOTH
    if is_complex and (name in _ROOTS_AND_INVERSES.split() or name in _CONTINUOUS.split()):
        return Smoothness.STEP
    # A factorization's pivots cancel in what is made of it. A sort by keys moves the other values.
    is_discrete = name != "lu" and not all(map(is_real, equation.outvars))
    if is_discrete or (name == "sort" and len(operands) > 1):
        return Smoothness.STEP
    return _KNOWN.get(name, Smoothness.STEP)


def pole_operand(equation: JaxprEqn) -> int | None:
    """Return which operand makes a primitive's result pass from ∞ to −∞, if one can."""
    name, power = equation.primitive.name, equation.params.get("y", 0)
    if name == "integer_pow" and power < 0 and power % 2:
        return 0
    return {"div": 1, "tan": 0}.get(name)


def is_real(value: Var | Literal, kind: type = jnp.inexact) -> bool:
    """Tell whether a value of a program is a floating-point array."""
    return hasattr(value.aval, "dtype") and jnp.issubdtype(value.aval.dtype, kind)


def _only_asks_if_finite(equation: JaxprEqn) -> bool:
    name, operands = equation.primitive.name, equation.invars
    if name in ("eq", "ne") and operands[0] is operands[1]:
        return True
    is_infinite = any(isinstance(v, Literal) and np.isinf(v.val).all() for v in operands)
    return name == "is_finite" or (is_infinite and name in ("eq", "ne", "gt", "lt", "ge", "le"))


def assume_continuous() -> contextlib.AbstractContextManager[None]:
    """Return a context for code that has no discontinuity, or none that goes unaccounted for."""
    return jax.named_scope(_CONTINUOUS_SCOPE)


def is_assumed_continuous(equation: JaxprEqn) -> bool:
    """Tell whether an equation was traced under `assume_continuous`."""
    return _CONTINUOUS_SCOPE in str(equation.source_info.name_stack)


def has_own_derivative(equation: JaxprEqn) -> bool:
    """Whoever writes a derivative by hand takes the function to be continuous, if it is real."""
    is_custom = operation(equation)[0].lower().startswith("custom")
    return is_custom and all(map(is_real, equation.outvars))
