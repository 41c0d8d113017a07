"""Which inputs a function's results depend on, and whether by a step, read from its program.

The reading is cautious: it may see a step where the two sides meet, as in `where(x > 0, x, 0)`.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

_SEAMLESS = "jaxpdmp_seamless"
_STEPS = {"sign", "floor", "ceil", "round", "rem", "atan2", "pure_callback", "io_callback"}


class Dependence(NamedTuple):
    """The numbers of the inputs that move a value at all, and of those that can make it leap."""

    moves: frozenset[int] = frozenset()
    leaps: frozenset[int] = frozenset()


def seamless() -> contextlib.AbstractContextManager[Any]:
    """Return a context for code whose comparisons are no steps, or none that go unaccounted for."""
    return jax.named_scope(_SEAMLESS)


def dependence(function: Callable[..., Any], *inputs: Any) -> Any:
    """Return a `Dependence` in place of each leaf of the result; each input is one array."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*inputs)
    given = [Dependence(frozenset([i])) for i in range(len(inputs))]
    return jax.tree.unflatten(jax.tree.structure(shape), _through(closed.jaxpr, given))


def _through(jaxpr: Any, given: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(operands: Sequence[Any]) -> list[Dependence]:
        nothing = Dependence()
        return [nothing if isinstance(v, Literal) else known.get(v, nothing) for v in operands]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _results(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def _results(eqn: Any, operands: list[Dependence]) -> list[Dependence]:
    if eqn.primitive.name in ("jit", "pjit") and not _is_seamless(eqn):
        program = eqn.params["jaxpr"]
        return _through(getattr(program, "jaxpr", program), operands)
    if eqn.primitive.name == "cond" and not _is_seamless(eqn):
        index, *rest = operands
        branches = [_through(getattr(b, "jaxpr", b), rest) for b in eqn.params["branches"]]
        return [_joined([index, *results]) for results in zip(*branches, strict=True)]
    moves, leaps = _joined(operands)
    if moves and _holds_step(eqn):
        leaps |= moves
    return [Dependence(moves if _is_real(v) else leaps, leaps) for v in eqn.outvars]


def _joined(parts: Sequence[Dependence]) -> Dependence:
    moves, leaps = zip(Dependence(), *parts, strict=True)
    return Dependence(frozenset().union(*moves), frozenset().union(*leaps))


def _is_real(value: Any) -> bool:
    return hasattr(value.aval, "dtype") and jnp.issubdtype(value.aval.dtype, jnp.inexact)


def _is_seamless(eqn: Any) -> bool:
    """Whoever writes a function's derivative by hand takes it to be continuous."""
    is_custom = eqn.primitive.name.startswith(("custom_jvp", "custom_vjp"))
    return is_custom or _SEAMLESS in str(eqn.source_info.name_stack)


def _holds_step(eqn: Any) -> bool:
    if _is_seamless(eqn):
        return False
    if programs := list(jaxprs_in_params(eqn.params)):
        return any(_holds_step(inner) for program in programs for inner in program.eqns)
    if not any(map(_is_real, eqn.invars)) or _only_asks_if_finite(eqn):
        return False
    return eqn.primitive.name in _STEPS or not all(map(_is_real, eqn.outvars))


def _only_asks_if_finite(eqn: Any) -> bool:
    if eqn.primitive.name in ("eq", "ne") and eqn.invars[0] is eqn.invars[1]:
        return True
    is_infinite = any(isinstance(v, Literal) and np.isinf(v.val).all() for v in eqn.invars)
    return eqn.primitive.name == "is_finite" or is_infinite
