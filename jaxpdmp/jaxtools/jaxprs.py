"""The one walker of jaxprs, the programs that JAX traces: abstract interpretation by a rule.

A rule says what an equation's results are, given what its operands are. They may be signs, sets of
inputs, names or the arrays themselves.
"""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from os.path import dirname
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

T = TypeVar("T")

_LIBRARIES = tuple(path + os.sep for path in (jax.__path__[0], dirname(dirname(__file__))))

# Primitives that only call their one subprogram on their operands.
_HIGH = "call_hi_primitive"  # from JAX 0.12 on: an operation that is expanded before lowering
CALLS = frozenset(
    f"jit closed_call eval_jaxpr custom_jvp_call checkpoint remat2 bounded_call {_HIGH}".split()
)
_OLDER_NAMES = {"CustomJVPTraced": "custom_jvp_call", "CustomVJPTraced": "custom_vjp_call"}


class Program(NamedTuple):
    """A jaxpr with the values of its constants."""

    jaxpr: Jaxpr
    consts: Sequence[ArrayLike]


def as_program(traced: object) -> Program:
    """Accept an open or a closed jaxpr, which are one class from JAX 0.12 on."""
    return Program(getattr(traced, "jaxpr", traced), getattr(traced, "consts", ()))  # type: ignore[arg-type]


def is_program(value: object) -> bool:
    return hasattr(value, "eqns")


def is_users(program: Program) -> bool:
    """Tell whether the function that was traced belongs neither to JAX nor to this package."""
    return not str(program.jaxpr.debug_info.func_filename).startswith(_LIBRARIES)


def operation(equation: JaxprEqn) -> tuple[str, dict[str, Any]]:
    """Return what an equation does, and its parameters, alike on every version of JAX."""
    if equation.primitive.name != _HIGH:
        return equation.primitive.name, equation.params
    (held,) = equation.params.values()
    params = {
        "call_jaxpr" if name == "traced" else name: getattr(value, "jaxpr", value)
        for name, value in held.params.items()
    }
    return _OLDER_NAMES.get(type(held).__name__, type(held).__name__), params


def subprograms(equation: JaxprEqn) -> list[Program]:
    """Return the bodies of a call, a loop or a conditional."""
    if equation.primitive.name == _HIGH:
        expand = functools.partial(equation.primitive.to_lojax, **equation.params)
        return [as_program(jax.make_jaxpr(expand)(*(v.aval for v in equation.invars)))]
    groups = (v if isinstance(v, tuple) else (v,) for v in equation.params.values())
    return [as_program(value) for group in groups for value in group if is_program(value)]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Count a scan's constant operands; and those that its body sees whole, not a row at a time."""

    def n_whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = subprograms(equation)[0].jaxpr
    count = n_whole(equation.invars, body.invars)
    return count - n_whole(equation.outvars, body.outvars), count


def scan_by(
    equation: JaxprEqn, operands: Sequence[Any], turn: Callable[[Program, list[Any]], tuple[Any, T]]
) -> tuple[list[Any], T]:
    """Return a scan's results and notes, given those of one `turn(body, operands)`."""
    (body,), (first, end) = subprograms(equation), scan_counts(equation)

    def step(carry: list[Any], row: Sequence[Any]) -> tuple[list[Any], Any]:
        results, notes = turn(body, [*operands[:first], *carry, *row])
        return results[: len(carry)], (results[len(carry) :], notes)

    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, (rows, notes) = lax.scan(step, list(operands[first:end]), operands[end:], **options)
    return [*last, *rows], notes


def equations(
    program: Program, enters: Callable[[JaxprEqn], bool] = lambda _: True
) -> Iterator[JaxprEqn]:
    """Yield every equation, and those within each one that it `enters`."""
    for equation in program.jaxpr.eqns:
        yield equation
        for inner in subprograms(equation) if enters(equation) else ():
            yield from equations(inner, enters)


def interpret(
    program: Program,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[ArrayLike], T],
) -> list[T]:
    """Return what the outputs are, by a `rule` for equations and one for a `constant`."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.constvars, map(constant, program.consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[T]:
        return [constant(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def evaluate(equation: JaxprEqn, operands: Sequence[ArrayLike]) -> list[Array]:
    """The rule that computes an equation's results."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
