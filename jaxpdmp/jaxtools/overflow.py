"""Integer arithmetic that overflows, which XLA wraps round in silence.

A mass-action rate such as x(x − 1)k does so from x = 46,342, far below the limit of x itself.
"""

import functools
import operator
from collections.abc import Callable, Sequence, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal
from jax.typing import ArrayLike

from jaxpdmp.base.checks import float_type
from jaxpdmp.jaxtools.jaxprs import (
    Program,
    as_program,
    equations,
    evaluate,
    interpret,
    is_users,
    scan_by,
    subprograms,
)

# Each of these can overflow, and means the same on reals.
_ARITHMETIC = frozenset(
    """
    add convert_element_type cumprod cumsum dot_general integer_pow mul reduce_prod reduce_sum
    scatter-add scatter-mul scatter-sub shift_left square sub
    """.split()  # noqa: SIM905
)
_STEPS = frozenset({"add", "sub", "scatter-add", "scatter-sub"})
_SELECTIONS = frozenset({"dynamic_slice", "slice", "squeeze", "unstack"})
MARGIN = 64  # that a state keeps from its limits, so that x − 1 needs no check


def is_integer(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.integer)


def _may_overflow(equation: JaxprEqn) -> bool:
    """Unsigned integers are left alone, since hashes and samplers mean them to wrap round."""
    if equation.primitive.name not in _ARITHMETIC:
        return False
    given, found = (np.dtype(v[0].aval.dtype) for v in (equation.invars, equation.outvars))  # type: ignore[attr-defined]
    if equation.primitive.name == "convert_element_type":
        return found.kind == "i" and given.kind != "u" and not np.can_cast(given, found)
    return found.kind == "i"


def _is_entered(equation: JaxprEqn) -> bool:
    """Enter calls, branches and loops, but not JAX's samplers."""
    name = equation.primitive.name
    if name not in ("jit", "cond", "scan", "while"):
        return False
    types = [variable.aval.dtype for variable in equation.invars]  # type: ignore[attr-defined]
    is_sampler = any(jnp.issubdtype(dtype, jax.dtypes.prng_key) for dtype in types)
    return name != "jit" or not is_sampler or is_users(subprograms(equation)[0])


def _has_overflowed(equation: JaxprEqn, operands: list[Any]) -> Array:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    real = jax.dtypes.canonicalize_dtype(float)
    reals = [jnp.asarray(a, real) for a in operands]
    if name == "convert_element_type":
        exact = reals[0]
    elif name == "shift_left":
        exact = reals[0] * 2 ** reals[1]
    elif name == "dot_general":
        exact = lax.dot_general(reals[0], reals[1], equation.params["dimension_numbers"])
    elif name.startswith("scatter"):
        scatter = getattr(lax, name.replace("-", "_"))
        layout, mode = equation.params["dimension_numbers"], equation.params["mode"]
        exact = scatter(reals[0], operands[1], reals[2], layout, mode=mode)
    else:
        settings = {k: None if k == "out_dtype" else v for k, v in equation.params.items()}
        exact = equation.primitive.bind(*reals, **settings)
    return jnp.any(abs(exact) >= -float(np.iinfo(dtype).min))


def _run(
    program: Program, inputs: Sequence[Any], skipped: Set[int] = frozenset()
) -> tuple[Any, Array]:
    """Return a program's results, and whether any equation overflowed whose id is not `skipped`."""
    flags = [jnp.zeros((), bool)]

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        is_inner = _is_entered(equation) and any(map(_needs_check, subprograms(equation)))
        results, flag = (
            _enter(equation, operands) if is_inner else (evaluate(equation, operands), None)
        )
        if _may_overflow(equation) and id(equation) not in skipped:
            flag = _has_overflowed(equation, operands)
        flags.extend([] if flag is None else [flag])
        return results

    return interpret(program, inputs, rule, lambda a: a), functools.reduce(operator.or_, flags)


def _enter(equation: JaxprEqn, operands: list[Any]) -> tuple[list[Any], Array]:
    name, params, bodies = equation.primitive.name, equation.params, subprograms(equation)
    if name == "jit":
        return _run(bodies[0], operands)
    if name == "cond":
        return lax.switch(operands[0], [functools.partial(_run, b, operands[1:]) for b in bodies])
    if name == "scan":
        results, flags = scan_by(equation, operands, _run)
        return results, flags.any()
    test, body = (as_program(params[key]) for key in ("cond_jaxpr", "body_jaxpr"))
    n_test, n_consts = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(values: list[Any], flag: Array) -> tuple[Array, list[Any], Array]:
        (goes_on,), own = _run(test, [*operands[:n_test], *values])
        return goes_on & ~flag & ~own, values, flag | own

    def step(carry: tuple[Array, list[Any], Array]) -> tuple[Array, list[Any], Array]:
        return tested(*_run(body, [*operands[n_test:n_consts], *carry[1]]))

    begun = tested(operands[n_consts:], jnp.zeros((), bool))
    return lax.while_loop(lambda carry: carry[0], step, begun)[1:]


def _needs_check(program: Program, skipped: Set[int] = frozenset()) -> bool:
    return any(_may_overflow(e) and id(e) not in skipped for e in equations(program, _is_entered))


def _safe_steps(program: Program, is_landing: bool) -> set[int]:
    """Return the ids of the steps from the state that `MARGIN` or its landing's check covers."""
    jaxpr = program.jaxpr
    of_state, safe = {id(jaxpr.invars[0])}, set()
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        if name in _SELECTIONS and id(operands[0]) in of_state:
            of_state.update(map(id, equation.outvars))
        elif name in _STEPS and any(id(operand) in of_state for operand in operands):
            is_small = any(isinstance(v, Literal) and abs(v.val) <= MARGIN for v in operands)
            is_last = operands[0] is jaxpr.invars[0] and equation.outvars[0] is jaxpr.outvars[0]
            if (is_small and len(operands) == 2) or (is_last and is_landing):
                safe.add(id(equation))
    return safe


def checked(
    function: Callable[[Array], Any], x: Array, is_landing: bool = False
) -> tuple[Any, Array | None]:
    """Return `function(x)`, and whether an integer overflowed; None if there is none that could.

    The last step of a landing, if it is added to x itself, is left for its caller to check.
    """
    return _checked(function, x, is_landing) if is_integer(x) else (function(x), None)


def _checked(function: Callable[[Array], Any], x: Array, is_landing: bool) -> tuple[Any, Any]:
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    program = as_program(traced)
    skipped = _safe_steps(program, is_landing) if is_integer(x) else set()
    if not _needs_check(program, skipped):
        return function(x), None
    leaves, flag = _run(program, [x], skipped)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), flag


def unwrapped(function: Callable[[Array], ArrayLike], x: Array) -> Array:
    """Return `function(x)`, but if an integer overflows, its value at x as reals, or else NaN."""
    value, has_overflowed = checked(lambda x: jnp.asarray(function(x)), x)
    if has_overflowed is None:
        return value
    try:
        of_reals, again = _checked(
            lambda x: jnp.asarray(function(x)), x.astype(float_type(x)), False
        )
        of_reals = of_reals if again is None else jnp.where(again, jnp.nan, of_reals)
    except (TypeError, ValueError, IndexError):  # it uses x as an index
        of_reals = jnp.asarray(jnp.nan)
    return jnp.where(has_overflowed, of_reals, value)
