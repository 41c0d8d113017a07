"""A model's functions with its parameters bound, and their results checked."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import float_type
from jaxpdmp.base.pytree import T, unchecked
from jaxpdmp.jaxtools import overflow
from jaxpdmp.jaxtools.smoothness import assume_continuous
from jaxpdmp.simulation.boundary import boundary_error
from jaxpdmp.simulation.event_detection.problem import Dynamics
from jaxpdmp.simulation.model.characteristics import Characteristics
from jaxpdmp.simulation.model.event import Event
from jaxpdmp.simulation.model.law import as_sampler


def shaped(name: str, value: ArrayLike, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Check what one of the user's functions returned."""
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"the model's {name} returns complex numbers, and a state is real; give the real and "
            "imaginary parts an axis each"
        )
    value = jnp.asarray(value, dtype)
    if value.shape != shape and not (value.size == 1 and shape in ((), (1,))):
        wanted = f"a state, of shape {shape}" if shape else "one number"
        hint = "; for several kinds of jump, give a list of as many laws" * (name == "rate")
        raise ValueError(f"the model's {name} must return {wanted}; got shape {value.shape}{hint}")
    return value.reshape(shape)


def value_at(model: Characteristics, function: Any, x: Array, *others: Array) -> Array:
    """Call one of the user's functions of the state. Arithmetic on counts does not wrap round."""
    return overflow.unwrapped(lambda x: function(x, *others, model.params), x)


def n_kinds(model: Characteristics) -> int:
    """Return the number of kinds of random jump."""
    return len(model.jump) if isinstance(model.jump, tuple) else 1


def has_kinds(model: Characteristics) -> bool:
    """Tell whether a random jump can follow any of several laws."""
    return n_kinds(model) > 1


def has_random_jumps(model: Characteristics) -> bool:
    return any(part is not None for part in (model.rate, model.inverse_hazard, model.dwell))


def is_resting(model: Characteristics) -> bool:
    """Tell whether the state stays where it is between jumps."""
    return model.flow is None and model.vector_field is None


def refuse_events(model: Characteristics, why: str) -> None:
    """Raise if the model has events, for a job that cannot allow for them."""
    if model.events:
        raise ValueError(f"this model has events, but {why}")


def has_conditions(model: Characteristics) -> bool:
    return any(event.condition is not None for event in model.events)


def rates_by_kind(model: Characteristics, x: Array) -> Array:
    """Return the rate of each kind of jump, for a model that has several."""
    rates, count = value_at(model, model.rate, x), len(model.jump)
    if rates.shape != (count,):
        raise ValueError(
            f"the model has {count} laws in jump, so its rate must have shape ({count},), "
            f"an entry a kind; got shape {rates.shape}"
        )
    return shaped("rate", rates, rates.shape, float_type(x))


def bind_bound(model: Characteristics, like: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Return the bound of the rate from a state, and its duration."""
    given, dtype = model.rate_bound, float_type(like)

    def both(x: Array, params: object) -> Array:
        pair = given(x, params) if callable(given) else (given, jnp.inf)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "the model's rate_bound must return (bound, duration); for a bound that holds "
                "until the next jump, the duration is jnp.inf"
            )
        return jnp.stack([shaped("rate_bound", part, (), dtype) for part in pair])

    return lambda x: tuple(value_at(model, both, x))


def without_bound(model: T) -> T:
    """Return the same process, with its waits by inversion."""
    return unchecked(type(model), **vars(model) | {"rate_bound": None})


def bind(model: Characteristics, name: str, like: Array) -> Any:
    """Return one of the model's functions without its `params` argument, or None."""
    function = getattr(model, name)
    if name == "boundary" and function is None and model.exit_time is None:
        function = learned_boundary(model)
    if function is None:
        return (lambda x, time: x) if name == "flow" and is_resting(model) else None
    if name == "rate" and has_kinds(model):
        return lambda x: _total(rates_by_kind(model, x))
    shape = like.shape if name in ("flow", "vector_field") else ()

    def bound(*args: Array) -> Array:
        value = value_at(model, function, *args)
        if name == "boundary" and value.dtype == bool:  # good enough to check a landing
            value = jnp.where(value, 1, -1)
        return shaped(name, value, shape, float_type(like))

    return bound


def bind_conditions(model: Characteristics, like: Array) -> Callable[[Array], Array]:
    """Return the events' conditions as a vector. That of a scheduled event is never positive."""

    def value(event: Event, x: Array) -> Array:
        found = jnp.asarray(-1) if event.condition is None else value_at(model, event.condition, x)
        if found.dtype == bool:
            raise TypeError(
                "an event's condition returns a boolean, which has no root; return a number that "
                "is positive until the event is due: 30 - x for x >= 30"
            )
        return shaped("event's condition", found, (), float_type(like))

    return lambda x: jnp.stack([value(event, x) for event in model.events])


def learned_boundary(model: Characteristics) -> Any:
    """Return the boundary that a learned jump saw in its data, or None."""
    laws = [model.forced_jump, None if isinstance(model.jump, tuple) else model.jump]
    parts = [own for law in laws if law is not None for own in as_sampler("jump", law)._parts()]
    return next(filter(None, (law._boundary() for law in parts)), None)


def _total(rates: Array) -> Array:
    """Add the rates, without letting the others hide one that is negative."""
    with assume_continuous():
        least = rates.min()
        return jnp.where(least < 0, least, rates.sum())


def flow_dynamics(model: Characteristics, like: Array) -> Dynamics:
    """Return the flow alone, with nothing to stop it."""
    return Dynamics(bind(model, "flow", like), bind(model, "vector_field", like))


def event_dynamics(model: Characteristics, like: Array) -> Dynamics:
    """Return the flow with those of its clocks for which no formula gives the time."""
    if is_resting(model):
        return flow_dynamics(model, like)
    is_integrated = model.inverse_hazard is None and model.rate_bound is None
    return flow_dynamics(model, like)._replace(
        conditions=bind_conditions(model, like) if has_conditions(model) else None,
        rate=bind(model, "rate", like) if is_integrated else None,
        boundary=bind(model, "boundary", like) if model.exit_time is None else None,
    )


def is_inside(model: Characteristics, x: Array, level: Array | int = 0) -> Array:
    """Tell whether x is a state of the model: `boundary` is at least `level`, up to rounding."""
    finite = (x != np.iinfo(x.dtype).min if overflow.is_integer(x) else jnp.isfinite(x)).all()
    if (boundary := bind(model, "boundary", x)) is not None:
        return finite & (boundary(x) >= level - boundary_error(boundary, x))
    exit_time = bind(model, "exit_time", x)
    return finite & (exit_time is None or exit_time(x) >= 0)


def is_on_boundary(model: Characteristics, x: Array) -> Array:
    """Tell whether a jump from x is a forced one."""
    if (exit_time := bind(model, "exit_time", x)) is not None:
        return exit_time(x) <= 0
    boundary = bind(model, "boundary", x)
    return jnp.zeros((), bool) if boundary is None else boundary(x) <= boundary_error(boundary, x)
