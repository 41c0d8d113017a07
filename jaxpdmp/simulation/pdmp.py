"""The definition of a process."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, float_type
from jaxpdmp.base.memory import check_table, compiled
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.simulation.law import as_sampler
from jaxpdmp.simulation.march import Motion, Solver


@pytree
class PDMP:
    """A piecewise-deterministic Markov process, from plain JAX functions of one state.

    Args:
        flow: `(x, t, params) -> x`, the motion in closed form; or
        vector_field: `(x, params) -> dx/dt`, solved by diffrax.
        rate: `(x, params) -> λ`, the rate of random jumps; or
        dwell: the law of the time to the next random jump given the landing state, as
            `(key, x, params) -> t`, a `Law` or the result of `fit_dwell`; or
        inverse_hazard: `(x, e, params) -> t`, the time at which the rate's integral along the
            flow from x reaches e. Given beside `rate`, it is the one simulated.
        jump: the law of the landing state, as `(key, x, params) -> y`, a `Law`, one of
            `transitions` or the result of `fit`.
        boundary: `(x, params) -> number`, positive inside E; the process is forced to jump where
            it turns negative. Or
        exit_time: `(x, params) -> t`, the time at which the flow from x reaches the boundary.
            Given beside `boundary`, it times the jumps and `boundary` checks the landings.
        params: any pytree. Its leaves are traced, so new values need no new compilation.
        solver: the method and tolerances, wherever no closed form gives the time of a jump.
        state_shape: () or (d,), if the model should insist on one; `density` needs it if d > 1.

    >>> tcp = PDMP(flow=lambda x, t, _: x + t, rate=lambda x, _: x, jump=lambda key, x, _: x / 2)
    """

    flow: Callable[[Array, Array, Any], Array] | None = None
    vector_field: Callable[[Array, Any], Array] | None = None
    rate: Callable[[Array, Any], ArrayLike] | None = None
    dwell: Any = None
    inverse_hazard: Callable[[Array, Array, Any], ArrayLike] | None = None
    jump: Any = None
    boundary: Callable[[Array, Any], ArrayLike] | None = None
    exit_time: Callable[[Array, Any], ArrayLike] | None = None
    params: Any = None
    solver: Solver = Solver()
    state_shape: tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        if (self.flow is None) == (self.vector_field is None):
            raise ValueError("a PDMP needs exactly one of flow= and vector_field=")
        if self.dwell is not None and (self.rate is not None or self.inverse_hazard is not None):
            raise ValueError(
                "give random jumps by dwell=, or by rate= or inverse_hazard=, not both"
            )
        for name in ("flow", "vector_field", "rate", "inverse_hazard", "boundary", "exit_time"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"{name} must be a function; got {getattr(self, name)!r}")
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be a Solver(method=..., rtol=...); got {self.solver!r}")
        as_sampler("jump", self.jump)
        if self.dwell is not None:
            as_sampler("dwell", self.dwell)

    def density(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the exact q at every combination of x and y, if `jump` knows its density.

        States are scalars unless the model's `state_shape` says otherwise.
        """
        if as_sampler("jump", self.jump).density is None:
            raise ValueError(
                "this model's jump has no known density; use one of jaxpdmp.transitions or "
                "Law(..., density=...), or, if the jump is a fit, call fit.density"
            )
        shape = self.state_shape or ()
        points = as_array("x", x), as_array("y", y)
        if shape and any(z.shape[-1:] != shape for z in points):
            given = " and ".join(str(z.shape) for z in points)
            raise ValueError(f"x and y must have shape (..., {shape[0]}); got {given}")
        dtype = float_type(*points)
        axes = sum((z.shape[: z.ndim - len(shape)] for z in points), ())
        check_table(dtype, jax.ShapeDtypeStruct(axes, dtype), arrays=2)
        q = _density(self, *(jnp.asarray(z, dtype).reshape(-1, *shape) for z in points))
        return q.reshape(axes)


@compiled()
def _density(model: PDMP, x: Array, y: Array) -> Array:
    density = as_sampler("jump", model.jump).density
    return jax.vmap(lambda a: jax.vmap(lambda b: density(a, b, model.params))(y))(x)


def shaped(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """Check what one of the user's functions returned."""
    value = jnp.asarray(value, dtype)
    if value.shape != shape and not (value.size == 1 and shape in ((), (1,))):
        wanted = f"a state, of shape {shape}" if shape else "one number"
        raise ValueError(f"the model's {name} must return {wanted}; got shape {value.shape}")
    return value.reshape(shape)


def bind(model: PDMP, name: str, like: Array) -> Any:
    """Return one of the model's functions without its `params` argument, or None."""
    function = getattr(model, name)
    if name == "boundary" and function is None and model.exit_time is None:
        function = as_sampler("jump", model.jump)._boundary()
    if function is None:
        return None
    shape = like.shape if name in ("flow", "vector_field") else ()
    return lambda *args: shaped(name, function(*args, model.params), shape, like.dtype)


def free_motion(model: PDMP, like: Array) -> Motion:
    """Return the flow alone, with nothing to stop it."""
    return Motion(bind(model, "flow", like), bind(model, "vector_field", like))


def is_inside(model: PDMP, x: Array) -> Array:
    """Tell whether x is a state of the model. The boundary itself counts: rounding can hit it."""
    height = bind(model, "boundary", x) or bind(model, "exit_time", x)
    return jnp.isfinite(x).all() & (height is None or height(x) >= 0)


def as_start(model: PDMP, x0: ArrayLike) -> Any:
    """Check a model and its starting state."""
    if not isinstance(model, PDMP):
        raise TypeError(f"model must be a PDMP, such as models.cell_growth(); got {model!r}")
    x0 = as_array("x0", x0)
    if x0.ndim > 1 or x0.size == 0 or model.state_shape not in (None, x0.shape):
        wanted = "() or (d,)" if model.state_shape is None else model.state_shape
        raise ValueError(
            f"x0 must be one state, of shape {wanted}; got {x0.shape}. For several, use jax.vmap"
        )
    return x0.astype(float_type(x0))
