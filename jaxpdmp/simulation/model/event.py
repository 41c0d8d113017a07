"""A jump that comes on a schedule, or when a condition on the state is met."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, check_positive
from jaxpdmp.base.pytree import pytree
from jaxpdmp.simulation.model.law import as_sampler
from jaxpdmp.simulation.model.times import as_times, real_if_large


@pytree
class Event:
    """A jump that is not left to chance, such as a dose or a reset, for a PDMP's `events`.

    Give one of `times`, `every` and `condition`. Its numbers are traced, so `vmap` can sweep them.
    Its row in a path is `forced`, and it leaves the clock of the random jumps running. Events that
    are due together come in the order of their list.

    Args:
        jump: the law of its landing, in any form that a PDMP's `jump` accepts.
        times: those at which it comes, in ascending order and from the process's very beginning.
            An infinite one never comes, which pads the schedules of a batch.
        every: its period.
        first: the first time of a periodic event; by default `every`.
        condition: `(x, params) -> number`, positive until the event is due. It comes when the flow
            or a landing takes that to zero or below, and can come again once it has been positive.

    Raises:
        ValueError: if the times are negative, NaN or out of order, or the period is not positive.

    Example:
        >>> import jax, jax.numpy as jnp, jaxpdmp as pdmp
        >>> dose = pdmp.Event(lambda key, x, _: x + 1, every=8.0, first=0.0)
        >>> drug = pdmp.PDMP(flow=lambda x, t, _: x * jnp.exp(-0.1 * t), events=[dose])
        >>> pdmp.simulate(jax.random.key(0), drug, 0.0, 3).times.tolist()
        [0.0, 8.0, 16.0]
    """

    jump: Any
    times: Any = None
    every: Any = None
    first: Any = None
    condition: Callable[[Array, Any], ArrayLike] | None = None

    def __post_init__(self) -> None:
        as_sampler("jump", self.jump)
        given = [n for n in ("times", "every", "condition") if getattr(self, n) is not None]
        if len(given) != 1:
            raise ValueError(
                "an Event needs exactly one of times=, every= and condition=; got "
                f"{' and '.join(given) or 'none'}"
            )
        if self.first is not None and self.every is None:
            raise ValueError("first= is the first time of a periodic event; give every= too")
        if self.condition is not None and not callable(self.condition):
            raise TypeError(f"condition must be a function of (x, params); got {self.condition!r}")
        if self.times is not None:
            vars(self)["times"] = as_times("an Event's times", self.times, may_be_infinite=True)
        for name in "every", "first":
            if (value := getattr(self, name)) is not None and as_array(name, value).ndim:
                raise ValueError(f"{name} must be one number; to sweep several, use jax.vmap")
            vars(self)[name] = real_if_large(value)
        if self.every is not None:
            check_positive("every", self.every)
        if self.first is not None:
            as_times("first", self.first, may_be_infinite=True)
