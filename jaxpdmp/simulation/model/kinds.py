"""A model's jumps: which kind occurs, where it lands, and the density of them all together."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.checks import float_type
from jaxpdmp.jaxtools import overflow
from jaxpdmp.simulation.model.binding import (
    has_kinds,
    is_on_boundary,
    is_resting,
    rates_by_kind,
    shaped,
)
from jaxpdmp.simulation.model.characteristics import Characteristics
from jaxpdmp.simulation.model.law import Sampler, as_sampler, one_number
from jaxpdmp.simulation.model.noise import categorical, uniforms
from jaxpdmp.simulation.status import Status, first_fault

FORCED = -1
# Jumps beyond the data of a learned law are summed with a fading memory. The limit is reached by
# 26 in a row, or by 40% of all; a chain that the data describe has about 1% (heuristic).
_MAX_EXCURSION = 20.0
_MEMORY = 0.98


class JumpNoise(NamedTuple):
    """The noise that chooses a kind, if there are several, and that of each family of laws."""

    choice: Any
    families: tuple[Any, ...]


def laws(model: Characteristics) -> list[Sampler]:
    """Return the law of each kind, and last that at the boundary if it has one of its own."""
    given = [*(model.jump if isinstance(model.jump, tuple) else [model.jump]), model.forced_jump]
    return [as_sampler("jump", law) for law in given if law is not None]


def all_laws(model: Characteristics) -> list[Sampler]:
    """Return the `laws`, and then those of the events."""
    return laws(model) + [as_sampler("jump", event.jump) for event in model.events]


def has_learned_laws(model: Characteristics) -> bool:
    waits = [] if model.dwell is None else [as_sampler("dwell", model.dwell)]
    return any(law._is_learned for law in all_laws(model) + waits)


def excursion(so_far: Array, distance: Array) -> tuple[Array, Array]:
    """Add a jump, which counts one or more if it left the data, and tell if that is too often."""
    total = (_MEMORY * so_far + lax.stop_gradient(distance)).astype(so_far.dtype)
    return total, total >= _MAX_EXCURSION


def law_number(model: Characteristics, kind: Array, event: Array | None) -> Array:
    """Return the place among `all_laws` of the law that lands a jump."""
    number = jnp.where(kind == FORCED, len(laws(model)) - 1, kind)
    return number if event is None else jnp.where(event >= 0, len(laws(model)) + event, number)


def _families(model: Characteristics) -> dict[Hashable, Sampler]:
    """Return a law of each family. A jump uses one law, so those of a family can share noise."""
    return {law._family(): law for law in all_laws(model)}


def draw_noise(model: Characteristics, key: Array, n: int, like: Array) -> JumpNoise:
    """Return the noise for n jumps."""
    families, like = _families(model).values(), jnp.zeros(like.shape, float_type(like))
    keys = [key]
    if has_kinds(model) or len(families) > 1:
        # Laws split the key themselves, and folding in a small number would repeat their keys.
        keys += list(jax.random.split(jax.random.fold_in(key, 2**31 - 1), len(families)))
    scalar = jax.ShapeDtypeStruct((), like.dtype)
    choice = uniforms(keys[-1], n, scalar) if has_kinds(model) else None
    noises = tuple(law._noise(k, n, like) for law, k in zip(families, keys, strict=False))
    return JumpNoise(choice, noises)


def choose(
    model: Characteristics, noise: JumpNoise, pre: Array, fallback_state: Array, forced: Array
) -> tuple[Array, Array]:
    """Return the kind of a jump from `pre`, and a status.

    At the very edge of a pulse rounding can leave `pre` with no rate; `fallback_state` stands in.
    """
    if not has_kinds(model):
        return jnp.where(forced, jnp.int32(FORCED), 0), jnp.int32(0)
    rates = lax.stop_gradient(rates_by_kind(model, pre))
    if not is_resting(model):
        total = rates.sum()
        is_usable = (total > 0) & (total < jnp.inf) & (rates.min() >= 0)
        rates = jnp.where(is_usable, rates, lax.stop_gradient(rates_by_kind(model, fallback_state)))
    least, most = rates.min(), rates.max()
    kind = categorical(rates, noise.choice)
    status = first_fault(
        (forced, Status.OK),
        (jnp.isnan(least), Status.NAN_RATE),
        (least < 0, Status.NEGATIVE_RATE),
        (most == 0, Status.NO_KIND),
    )
    return jnp.where(forced, FORCED, kind), status


def land(
    model: Characteristics, noise: JumpNoise, pre: Array, kind: Array, event: Array | None = None
) -> tuple[Array, Any]:
    """Return the landing state, and how far a learned law had to go beyond its data for it."""
    noises = dict(zip(_families(model), noise.families, strict=True))

    def by(law: Sampler) -> Callable[[], tuple[Array, Array]]:
        def draw() -> tuple[Array, Array]:
            (post, beyond_data), has_overflowed = overflow.checked(
                lambda x: law._draw(noises[law._family()], x, model.params, kind == FORCED),
                pre,
                True,
            )
            post = shaped("jump", post, pre.shape, pre.dtype)
            if has_overflowed is not None:  # at its limit, a count is a failure
                post = jnp.where(has_overflowed, jnp.iinfo(pre.dtype).max, post)
            return post, jnp.asarray(beyond_data, float_type(pre))

        return draw

    branches = [by(law) for law in all_laws(model)]
    if not branches:  # the model only flows
        return pre, jnp.zeros((), float_type(pre))
    if len(branches) == 1:
        return branches[0]()
    return lax.switch(law_number(model, kind, event), branches)


def choice_log_probabilities(model: Characteristics, noise: JumpNoise, pre: Array) -> Array:
    """Return, a row a law, the `choice_log_probability` of the component that is drawn."""
    noises = dict(zip(_families(model), noise.families, strict=True))
    rows = [
        law._choice_log_probability(noises[law._family()], pre, model.params)
        for law in all_laws(model)
    ]
    return jnp.stack(rows or [jnp.zeros(2, float_type(pre))])


def mixed(model: Characteristics, name: str) -> Callable[[Array, Array], Array] | None:
    """Return the "density" or the "cdf" of a landing given `pre`, or None if it is unknown.

    It is NaN where no kind has a rate, and on the boundary if `forced_jump` does not know its own.
    """
    functions = [getattr(law, name) for law in laws(model)] or [None]
    at_boundary = functions[-1]
    if model.forced_jump is not None and model.jump is not None:
        functions.pop()
    if None in functions:
        return None

    def function(x: Array, y: Array) -> Array:
        value = one_number(functions[0](x, y, model.params))
        if has_kinds(model):
            rates = rates_by_kind(model, x)
            values = jnp.stack([one_number(f(x, y, model.params)) for f in functions])
            value = jnp.sum(jnp.where(rates > 0, rates * values, 0)) / rates.sum()
        if model.forced_jump is None:
            return value
        forced = jnp.nan if at_boundary is None else one_number(at_boundary(x, y, model.params))
        return jnp.where(is_on_boundary(model, x), forced, value)

    return function
