"""One step of a diffrax solver, with its dense output."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.extras import require


def resolve_method(method: Any, rtol: Any, atol: Any) -> Any:
    """Return the diffrax solver to step with: Tsit5, or the user's made ready."""
    diffrax = require("diffrax", "ode")
    if method is None:
        return diffrax.Tsit5(scan_kind="lax")
    if not isinstance(method, diffrax.AbstractAdaptiveSolver):
        raise TypeError(
            f"the method must be an adaptive diffrax solver like Dopri8(); got {method}"
        )
    if isinstance(method, diffrax.AbstractImplicitSolver):
        # `diffeqsolve` would hand its tolerances to the root finder; stepping by hand, we do.
        finder = method.root_finder
        settings = {"rtol": rtol, "atol": atol, "norm": require("optimistix", "ode").rms_norm}
        deferred = type(diffrax.Kvaerno3().root_finder.rtol)
        unset = {k: v for k, v in settings.items() if isinstance(getattr(finder, k), deferred)}
        return dataclasses.replace(method, root_finder=dataclasses.replace(finder, **unset))
    return method


def step(
    method: Any, field: Callable[[Array], Array], x: Array, duration: Array, nodes: Array
) -> tuple[Array, Array]:
    """Return the states at the fractions `nodes` of one step, and an estimate of its error."""
    diffrax = require("diffrax", "ode")
    # In time rescaled to [0, 1], the solver's own arithmetic is safe however short the step.
    term = diffrax.ODETerm(lambda _, y, __: duration * field(y))
    start, end = jnp.zeros_like(duration), jnp.ones_like(duration)
    memory = method.init(term, start, end, x, None)
    last, error, dense, _, result = method.step(term, start, end, x, None, memory, False)
    curve = method.interpolation_cls(t0=start, t1=end, **dense)
    states = jnp.concatenate([x[None], jax.vmap(curve.evaluate)(nodes[1:-1]), last[None]])
    return states, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
