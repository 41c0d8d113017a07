"""The user's settings of event detection."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, check_count, check_positive
from jaxpdmp.base.pytree import is_concrete, pytree, static
from jaxpdmp.simulation.event_detection.ode import check_method


@pytree
class Solver:
    """How the time of the next jump is found when no closed form gives it.

    Args:
        method: an adaptive diffrax solver, for a `vector_field`; by default `Tsit5()`.
        rtol: the tolerance on the integrated rate, and on each axis relative to how far that axis
            moves; by default 1e-5 in float32 and 1e-8 in float64.
        atol: an error in the state that is always allowed, as a number or with an entry an axis;
            by default rtol/10,000 of how far each axis has moved since the last jump.
        max_step: the longest step in time. Five times the width of a pulse is sure to find it.
        max_steps: the most steps between two jumps; 32 times as many if the model has pulses.
        n_surveys: the number of landings, x0 being the first, from which the model is searched
            for pulses before a path begins. Zero skips that.
        breakpoints: times of the path at which a step must end, since the rate or the field has a
            kink, a step or a narrow pulse there. A clock's own switches need no listing.
    """

    method: Any = static(default=None)
    rtol: ArrayLike | None = None
    atol: ArrayLike | None = None
    max_step: ArrayLike | None = None
    max_steps: int = static(default=4096)
    n_surveys: int = static(default=8)
    breakpoints: Any = None

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_count("n_surveys", self.n_surveys, 0)
        for name in ("rtol", "atol", "max_step"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name), or_zero=name == "atol")
        if self.breakpoints is not None:
            times = as_array("breakpoints", self.breakpoints)
            if times.ndim != 1 or (is_concrete(times) and np.isnan(times).any()):
                raise ValueError(f"breakpoints must be a list of times; got {times}")
            ordered = np.sort(np.asarray(times, float)) if is_concrete(times) else jnp.sort(times)
            vars(self)["breakpoints"] = ordered
        if self.method is not None:
            check_method(self.method)

    def _rtol(self, dtype: np.dtype) -> Any:
        return (1e-5 if dtype.itemsize == 4 else 1e-8) if self.rtol is None else self.rtol
