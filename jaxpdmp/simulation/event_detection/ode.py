"""One step of a diffrax solver, with its dense output."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.extras import require

# Newton's iteration has converged once it moves by less than this share of the tolerance. Its own
# test waits for the moves to shrink, which they never do once they are down to rounding.
_NEWTON_TOLERANCE_SHARE = 0.25


def check_method(method: object) -> None:
    """Refuse, by name, what cannot step a plain ODE with an estimate of its error."""
    diffrax = require("diffrax", "ode")
    name, remedy = type(method).__name__, "use Tsit5(), Dopri8() or, for a stiff flow, Kvaerno5()"
    if not isinstance(method, diffrax.AbstractSolver):
        raise TypeError(f"the method must be an adaptive diffrax solver; got {method!r}; {remedy}")
    if not isinstance(method, diffrax.AbstractAdaptiveSolver):
        raise TypeError(f"{name} is not an adaptive diffrax solver; {remedy}")
    if method.term_structure is not diffrax.AbstractTerm:
        raise TypeError(f"{name} is for equations of several terms, not a vector_field; {remedy}")


def order(method: Any) -> int:
    """Return the power of a step's length in the estimate of its error."""
    if method is None:
        return 5
    return int(method.error_order(require("diffrax", "ode").ODETerm(lambda t, y, args: y)))


def is_implicit(method: object) -> bool:
    """Tell whether the method suits stiff flows."""
    return hasattr(getattr(method, "solver", method), "root_finder")


def reversible(method: object) -> object:
    """Return the method with its stages in a loop that reverse mode can pass."""
    diffrax = require("diffrax", "ode")
    method = diffrax.Tsit5() if method is None else method
    if isinstance(method, diffrax.HalfSolver):
        return diffrax.HalfSolver(reversible(method.solver))
    if isinstance(method, diffrax.AbstractRungeKutta):
        return dataclasses.replace(method, scan_kind="bounded")
    return method


def _made_ready(method: object, rtol: Array, atol: Array) -> Any:
    diffrax = require("diffrax", "ode")
    if isinstance(method, diffrax.HalfSolver):
        return diffrax.HalfSolver(_made_ready(method.solver, rtol, atol))
    if isinstance(method, diffrax.AbstractRungeKutta) and method.scan_kind is None:
        method = dataclasses.replace(method, scan_kind="lax")  # the default has no forward mode
    if isinstance(method, diffrax.AbstractImplicitSolver):
        # `diffeqsolve` would hand its tolerances to the root finder; stepping by hand, we do.
        finder = method.root_finder
        settings = {"rtol": rtol, "atol": atol, "norm": _unsettled}
        deferred = type(diffrax.Kvaerno3().root_finder.rtol)
        unset = {k: v for k, v in settings.items() if isinstance(getattr(finder, k), deferred)}
        method = dataclasses.replace(method, root_finder=dataclasses.replace(finder, **unset))
    return method


def _unsettled(moves: Array) -> Array:
    return jnp.maximum(jnp.abs(moves).max() - _NEWTON_TOLERANCE_SHARE, 0)


def step(
    method: object,
    field: Callable[[Array], Array],
    x: Array,
    duration: Array,
    fractions: Array,
    tolerances: tuple[Any, Array],
) -> tuple[Array, Array]:
    """Return how far x has moved at some `fractions` of a step and at its end, and the error.

    `tolerances`, relative to the move and absolute, are for the iteration of an implicit method.
    """
    diffrax = require("diffrax", "ode")
    method = _made_ready(diffrax.Tsit5() if method is None else method, *tolerances)
    # With time rescaled to [0, 1] and the state counted from x, the solver's own arithmetic is
    # the same whatever the origin, and safe however short the step.
    term = diffrax.ODETerm(lambda _, moved, __: duration * field(x + moved))
    start = jnp.zeros_like(duration)
    end = jnp.ones_like(duration)
    here = jnp.zeros_like(x)
    memory = method.init(term, start, end, here, None)
    last, error, dense, _, result = method.step(term, start, end, here, None, memory, False)
    with jax.default_matmul_precision("highest"):  # some dense outputs name none, and get TF32
        curve = method.interpolation_cls(t0=start, t1=end, **dense)
        moves = jnp.concatenate([jax.vmap(curve.evaluate)(fractions), last[None]])
    return moves, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
