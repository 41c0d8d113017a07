"""Dependence analysis of a jaxpr: which inputs each result depends on, and which discontinuously.

The analysis is cautious: it may see a discontinuity where the two sides meet, as in
`where(x > 0, x, 0)`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxpdmp.jaxtools.jaxprs import CALLS, Program, as_program, interpret, subprograms
from jaxpdmp.jaxtools.smoothness import (
    Smoothness,
    has_own_derivative,
    is_assumed_continuous,
    is_real,
    pole_operand,
    smoothness,
)

_CONTROL = {*CALLS, "cond", "scan", "while"}


class Dependence(NamedTuple):
    """The numbers of the inputs that a value depends on, and of those that can make it jump."""

    inputs: frozenset[int] = frozenset()
    discontinuous_in: frozenset[int] = frozenset()
    poles: frozenset[int] = frozenset()  # those that can take it from ∞ to −∞
    sizes: frozenset[int] = frozenset()  # all of them, if it is the result of `abs`


def dependence(function: Callable[..., object], *inputs: ArrayLike) -> Any:
    """Return a `Dependence` in place of each leaf of the result; each input is one array."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*inputs)
    given = [Dependence(frozenset([i])) for i in range(len(inputs))]
    return jax.tree.unflatten(jax.tree.structure(shape), _through(as_program(traced), given))


def _through(program: Program, given: Sequence[Dependence]) -> list[Dependence]:
    return interpret(program, given, _rule, lambda _: Dependence())


def _rule(equation: JaxprEqn, operands: list[Dependence]) -> list[Dependence]:
    if equation.primitive.name in CALLS and not _is_trusted(equation):
        return _through(subprograms(equation)[0], operands)
    if equation.primitive.name == "cond" and not _is_trusted(equation):
        index, *rest = operands
        branches = [_through(branch, rest) for branch in subprograms(equation)]
        return [_union([index, *results]) for results in zip(*branches, strict=True)]
    (inputs, abrupt, poles, _), name = _union(operands), equation.primitive.name
    if inputs and holds_step(equation):
        abrupt |= inputs
    if (i := pole_operand(equation)) is not None and not _is_trusted(equation):
        poles |= operands[i].inputs
        abrupt |= operands[i].sizes & operands[0].inputs  # as in x / abs(x)
    if name == "atan":  # a sigmoid's operand is mostly divided by a width, which is never zero
        abrupt |= poles
    sizes = inputs if name == "abs" else frozenset()
    return [
        Dependence(inputs if is_real(v) else abrupt, abrupt, poles, sizes) for v in equation.outvars
    ]


def _union(parts: Sequence[Dependence]) -> Dependence:
    return Dependence(
        *(frozenset().union(*sets) for sets in zip(Dependence(), *parts, strict=True))
    )


def _is_trusted(equation: JaxprEqn) -> bool:
    return has_own_derivative(equation) or is_assumed_continuous(equation)


def holds_step(equation: JaxprEqn) -> bool:
    """Tell whether an equation is a step, or has one within it."""
    if _is_trusted(equation):
        return False
    if equation.primitive.name in _CONTROL:
        return any(holds_step(inner) for body in subprograms(equation) for inner in body.jaxpr.eqns)
    return smoothness(equation) is Smoothness.STEP


def is_used(function: Callable[..., object], *inputs: object) -> bool:
    """Tell whether a function's result depends on its inputs in any way."""

    def rule(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        if equation.primitive.name in CALLS:
            return interpret(subprograms(equation)[0], operands, rule, lambda _: False)
        return [any(operands)] * len(equation.outvars)

    program = as_program(jax.make_jaxpr(function)(*inputs))
    return any(interpret(program, [True] * len(program.jaxpr.invars), rule, lambda _: False))
