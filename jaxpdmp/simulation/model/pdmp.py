"""The definition of a process."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, check_positive, float_type
from jaxpdmp.base.memory import check_table
from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.event_detection.solver_settings import Solver
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import has_kinds, is_resting, learned_boundary
from jaxpdmp.simulation.model.characteristics import Characteristics
from jaxpdmp.simulation.model.event import Event
from jaxpdmp.simulation.model.law import as_sampler
from jaxpdmp.simulation.model.times import real_if_large

_FUNCTIONS = "flow", "vector_field", "rate", "inverse_hazard", "boundary", "exit_time", "stop"


@pytree
class PDMP(Characteristics):
    """A piecewise-deterministic Markov process, from plain JAX functions of one state.

    Args:
        flow: `(x, t, params) -> x`, the motion in closed form; or
        vector_field: `(x, params) -> dx/dt`, solved by diffrax. With neither, the state rests.
        rate: `(x, params) -> λ`, the rate of random jumps, or a vector with that of each kind; or
        dwell: the law of the time to the next random jump given the landing state, as
            `(key, x, params) -> t`, a `Law` or the result of `fit_dwell`; or
        inverse_hazard: `(x, e, params) -> t`, the time at which the rate's integral along the
            flow from x reaches e. Given beside `rate`, it is the one simulated.
        jump: the law of the landing state, as `(key, x, params) -> y`, a `Law`, one of
            `transitions` or the result of `fit`. For several kinds of jump, a list of such laws.
        boundary: `(x, params) -> number`, positive inside E; the process is forced to jump where
            it turns negative. Or
        exit_time: `(x, params) -> t`, the time at which the flow from x reaches the boundary.
            Given beside `boundary`, it times the jumps and `boundary` checks the landings.
        params: any pytree, such as a dict or an equinox module. Its numbers are traced, so new
            values need no new compilation; functions and strings among its leaves are static.
        solver: the method and tolerances, wherever no closed form gives the time of a jump.
        state_shape: () or (d,), if the model should insist on one; `density` needs it if d > 1.
        forced_jump: the law of the landing state after a forced jump; by default `jump`.
        stop: `(post, kind, params) -> bool`. The jump for which it is true is the path's last,
            and may land outside E.
        events: a list of `Event`, which come on a schedule or on a condition.
        rate_bound: a number that the total rate never exceeds; or `(x, params) -> (bound,
            duration)`, a bound along the flow from x and how long it holds. The waits then come by
            thinning, and a rate that is found above its bound fails the path.

    Example:
        >>> import jaxpdmp as pdmp
        >>> tcp = pdmp.PDMP(
        ...     flow=lambda x, t, _: x + t, rate=lambda x, _: x, jump=lambda key, x, _: x / 2
        ... )
    """

    def __post_init__(self) -> None:
        if self.flow is not None and self.vector_field is not None:
            raise ValueError("give the motion by flow= or by vector_field=, not both")
        events = [self.events] if isinstance(self.events, Event) else self.events or ()
        if not isinstance(events, Sequence) or not all(isinstance(e, Event) for e in events):
            raise TypeError(f"events must be a list of Event; got {self.events!r}")
        vars(self)["events"] = tuple(events)
        if self.dwell is not None and (self.rate is not None or self.inverse_hazard is not None):
            raise ValueError(
                "give random jumps by dwell=, or by rate= or inverse_hazard=, not both"
            )
        for name in _FUNCTIONS:
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"{name} must be a function; got {getattr(self, name)!r}")
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be a Solver(method=..., rtol=...); got {self.solver!r}")
        if self.dwell is not None:
            as_sampler("dwell", self.dwell)
        self._check_jumps()
        self._check_bound()
        _check_integers(self.params)

    def _check_bound(self) -> None:
        if self.rate_bound is None:
            return
        if self.rate is None or self.inverse_hazard is not None:
            raise ValueError("rate_bound is for thinning, which needs rate= and no inverse_hazard=")
        if not callable(self.rate_bound):
            check_positive("rate_bound", self.rate_bound, or_zero=True)
            if np.ndim(self.rate_bound):
                raise ValueError("rate_bound must be one number, which bounds the sum of the rates")
            vars(self)["rate_bound"] = real_if_large(self.rate_bound)

    def _check_jumps(self) -> None:
        is_random = any(part is not None for part in (self.rate, self.dwell, self.inverse_hazard))
        is_forced = self.boundary or self.exit_time or (is_resting(self) and not self.events)
        if isinstance(self.jump, list | tuple):
            if not self.jump:
                raise ValueError("jump is an empty list; give a law for each kind of jump")
            vars(self)["jump"] = tuple(as_sampler("jump", law) for law in self.jump)
        elif is_random or self.jump is not None or (self.forced_jump is None and is_forced):
            as_sampler("jump", self.jump)
        if self.forced_jump is not None and not hasattr(self.forced_jump, "_sampler"):
            as_sampler("forced_jump", self.forced_jump)
        has_boundary = self.boundary or self.exit_time or learned_boundary(self)
        if self.forced_jump is not None and not has_boundary:
            raise ValueError("forced_jump is the law at the boundary; give boundary= or exit_time=")
        if has_kinds(self) and self.rate is None:
            raise ValueError(
                "a list of laws in jump needs rate=, with an entry a kind; to choose among laws "
                "by weights, use transitions.Mixture"
            )
        if has_kinds(self) and has_boundary and self.forced_jump is None:
            raise ValueError("with several kinds of jump, give the boundary's law as forced_jump=")

    def density(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the exact transition density q, if `jump` knows its own.

        Args:
            x, y: each a `Grid` or an array of states, which are scalars unless the model's
                `state_shape` says otherwise.

        Returns:
            q at every combination, with x's axes and then y's.
        """
        if kinds.mixed(self, "density") is None:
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


def _check_integers(params: object) -> None:
    most = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    for leaf in jax.tree.leaves(params):
        is_whole = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype == np.int64
        if is_whole and (abs(leaf) > most).any():
            raise ValueError(
                f"params holds a whole number past {most:,}, which JAX would wrap round; give it "
                "as a float, or turn on jax_enable_x64"
            )


@compiled(fast_compile=lambda model, x, y: len(x) * len(y) <= 10**4)
def _density(model: PDMP, x: Array, y: Array) -> Array:
    density: Any = kinds.mixed(model, "density")
    return jax.vmap(lambda a: jax.vmap(lambda b: density(a, b))(y))(x)


def as_start(model: PDMP, x0: ArrayLike, keeps_integers: bool = False) -> Array:
    """Check a model and its starting state. Only a model with no flow can keep integers."""
    if not isinstance(model, PDMP):
        raise TypeError(f"model must be a PDMP, such as models.cell_growth(); got {model!r}")
    if isinstance(x0, dict) or hasattr(x0, "_fields") or dataclasses.is_dataclass(x0):
        raise TypeError(
            f"a state is a number or an array of shape (d,); got a {type(x0).__name__}. Put its "
            "fields in an array, and unpack them in your functions, as in `clock, level = x`"
        )
    x0 = as_array("x0", x0)
    if x0.ndim > 1 or x0.size == 0 or model.state_shape not in (None, x0.shape):
        wanted = "() or (d,)" if model.state_shape is None else model.state_shape
        raise ValueError(
            f"x0 must be one state, of shape {wanted}; got {x0.shape}. For several, use jax.vmap"
        )
    if x0.dtype.kind not in "biu":
        return x0.astype(float_type(x0))
    is_kept = keeps_integers and is_resting(model)
    dtype = jax.dtypes.canonicalize_dtype(int) if is_kept else float_type(x0)
    if is_kept and is_concrete(x0) and np.any(np.asarray(x0).astype(dtype) != np.asarray(x0)):
        raise ValueError(f"x0 is {x0}, which {dtype} cannot hold; turn on jax_enable_x64")
    return x0.astype(dtype)
