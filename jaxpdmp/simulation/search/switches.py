"""Where a function changes its formula, read from the program that JAX traces for it.

Automatic differentiation sees `x > p` as a constant. The level x − p says how the switch moves.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_COMPARISONS = {"gt", "lt", "ge", "le", "max", "min"}
_ROUNDINGS = {"floor": jnp.floor, "ceil": jnp.ceil, "round": jnp.round}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2", "cond"}


class Switches(NamedTuple):
    """A switch's side changes where its level passes zero."""

    levels: Array
    sides: Array


def switches(function: Callable[[Array], Any], at: Array) -> Switches:
    """Return the switches of a function at a point, in the order in which it meets them."""
    closed = jax.make_jaxpr(function)(at)
    found = [(jnp.zeros(0), jnp.zeros(0)), *_within(closed.jaxpr, closed.consts, [at])]
    columns = zip(*found, strict=True)
    return Switches(*(jnp.concatenate([a.ravel().astype(at.dtype) for a in c]) for c in columns))


def _within(jaxpr: Any, consts: Sequence[Any], args: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    equations = [eqn for eqn in jaxpr.eqns if _may_switch(eqn)]
    if not equations:
        return
    wanted = [operand for eqn in equations for operand in eqn.invars]
    values = iter(jax.core.eval_jaxpr(jaxpr.replace(outvars=wanted), consts, *args))
    for eqn in equations:
        yield from _of_equation(eqn, [jnp.asarray(next(values)) for _ in eqn.invars])


def _programs(eqn: Any) -> list[Any]:
    return list(eqn.params.get("branches") or [eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]])


def _may_switch(eqn: Any) -> bool:
    name = eqn.primitive.name
    if not any(jnp.issubdtype(operand.aval.dtype, jnp.floating) for operand in eqn.invars):
        return False
    if name == "convert_element_type":
        return jnp.issubdtype(eqn.params["new_dtype"], jnp.integer)
    return name in {*_COMPARISONS, *_ROUNDINGS, *_CALLS, "sign", "abs", "clamp", "rem"}


def _of_equation(eqn: Any, operands: list[Array]) -> Iterator[tuple[Any, Any]]:
    name, x = eqn.primitive.name, operands[0]
    if eqn.params.get("name") == "searchsorted":  # whose comparisons are inside a loop
        level = operands[1].reshape(-1, 1) - x[None]
        yield level, jnp.sign(level)
    elif name in _CALLS:
        for program in _programs(eqn):
            inner = getattr(program, "jaxpr", program)
            consts = getattr(program, "consts", [])
            yield from _within(inner, consts, operands[name == "cond" :])
    elif name in _COMPARISONS or name in ("sign", "abs", "clamp"):
        for a, b in zip(operands, operands[1:] or [jnp.zeros_like(x)], strict=False):
            # A level of exactly zero belongs to the side that the function gives it.
            yield a - b, (a >= b if name in ("ge", "lt") else a > b)
    else:
        x = x / operands[1] if name == "rem" else x
        beyond_step = x + 0.5 * (name == "round")
        yield beyond_step - jnp.round(beyond_step), _ROUNDINGS.get(name, jnp.trunc)(x)
