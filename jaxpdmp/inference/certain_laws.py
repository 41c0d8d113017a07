"""Laws that leave nothing to chance, such as x + 1: where they land, and which led to a landing."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.dependence import is_used
from jaxpdmp.simulation.event_detection.problem import ulp
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import shaped
from jaxpdmp.simulation.model.law import Sampler
from jaxpdmp.simulation.model.pdmp import PDMP

_MAX_MISS_ULPS = 4  # of a landing: a line of arithmetic
_MAX_MISS_SHARE = 1e-3  # of a jump's length, for a file that keeps few digits (heuristic)


def _any_noise(law: Sampler, x: Array) -> Array:
    return jax.tree.map(lambda a: a[0], law._noise(jax.random.key(0), 1, 1.0 * x))


def is_certain(model: PDMP, law: Sampler, x: Array) -> bool:
    """Tell whether a law's program makes no use of its noise, at states like x."""
    if law._is_learned:
        return False
    noise = jax.eval_shape(lambda: _any_noise(law, x))
    return not is_used(lambda drawn: law._draw(drawn, x, model.params, False)[0], noise)


def land(model: PDMP, pre: Array, kind: Array) -> Array:
    """Return the landing, for a model whose laws are all certain."""
    noise = jax.tree.map(lambda a: a[0], kinds.draw_noise(model, jax.random.key(0), 1, pre))
    return kinds.land(model, noise, pre, kind)[0]


@compiled("certain")
def leads_to(model: PDMP, pre: Array, post: Array, certain: tuple[bool, ...]) -> Array:
    """Tell, for each jump and each kind, whether its law is `certain` and lands at `post`."""

    def by(law: Sampler, x: Array, y: Array) -> Array:
        end = law._draw(_any_noise(law, x), x, model.params, False)[0]
        end = shaped("jump", end, x.shape, x.dtype)
        rounding = _MAX_MISS_ULPS * jnp.maximum(ulp(x), ulp(y))
        return jnp.all(jnp.abs(end - y) <= rounding + _MAX_MISS_SHARE * jnp.abs(y - x))

    def of_jump(x: Array, y: Array) -> Array:
        laws = zip(model.jump, certain, strict=True)
        return jnp.array([flag and by(law, x, y) for law, flag in laws])

    return jax.vmap(of_jump)(pre, post)


def possible_kinds(matches: Array, certain: tuple[bool, ...], is_random: AnyArray) -> Array:
    """Return the kinds that each jump may be of, given the `matches` that `leads_to` found.

    One that no law matches is of a random law, or of a certain one that matches no jump at all:
    that one's parameters may be what is wrong. If there is no such law, it may be of any kind.
    """
    is_matched = matches.any(axis=1, keepdims=True)
    is_seen = (matches & is_random[:, None]).any(axis=0)
    is_left = ~jnp.array(certain)
    is_left = jnp.where(is_left.any() & is_seen.any(), is_left, ~is_seen)
    return jnp.where(is_matched, matches, (is_left | ~is_left.any())[None])
