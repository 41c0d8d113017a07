"""The local characteristics of a process (Davis, 1984): its flow, its clocks and its jumps."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import pytree, static, users_tree
from jaxpdmp.simulation.event_detection.solver_settings import Solver
from jaxpdmp.simulation.model.event import Event


@pytree
class Characteristics:
    """The fields of a `PDMP`, which describes and checks them."""

    flow: Callable[[Array, Array, Any], Array] | None = None
    vector_field: Callable[[Array, Any], Array] | None = None
    rate: Callable[[Array, Any], ArrayLike] | None = None
    dwell: Any = None
    inverse_hazard: Callable[[Array, Array, Any], ArrayLike] | None = None
    jump: Any = None
    boundary: Callable[[Array, Any], ArrayLike] | None = None
    exit_time: Callable[[Array, Any], ArrayLike] | None = None
    params: Any = users_tree(default=None)
    solver: Solver = Solver()
    state_shape: tuple[int, ...] | None = static(default=None)
    forced_jump: Any = None
    stop: Callable[[Array, Array, Any], ArrayLike] | None = None
    events: Sequence[Event] = ()
    rate_bound: Any = None
