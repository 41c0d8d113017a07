"""States that are counts: when they stay integers, and when their type has lost a step of one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxpdmp.base.checks import float_type
from jaxpdmp.jaxtools.derivatives import detached
from jaxpdmp.jaxtools.jaxprs import as_program, equations, is_users, subprograms
from jaxpdmp.jaxtools.overflow import MARGIN, is_integer
from jaxpdmp.simulation.event_detection.problem import lazy_cond, ulp
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.law import Law, Sampler
from jaxpdmp.simulation.model.pdmp import PDMP

_MAX_COUNT_STEP = 64  # a longer step keeps its digits far beyond where one of one is lost
_N_TRIALS = 4  # of each law, since a random step may be zero or even


def as_state(model: PDMP, x: Array) -> Array:
    """Leave integers as they are if every law lands on integers, and else make them real."""
    if not is_integer(x):
        return x

    def landings() -> list[Array]:
        return [_landing(model, law, x, _noise(law, x)) for law in kinds.all_laws(model)]

    is_whole = all(end.dtype.kind in "biu" for end in jax.eval_shape(landings))
    return x if is_whole else x.astype(float_type(x))


def has_wrapped(pre: Array, post: Array) -> Array:
    """Tell whether an integer has gone round, which looks like a step over half of its range.

    One that is near its limit counts too, since a cast from a larger real stops there.
    """
    if not is_integer(pre):
        return jnp.zeros((), bool)
    most = np.iinfo(pre.dtype).max
    return (
        (abs((post >> 2) - (pre >> 2)) > most >> 2)
        | (post >= most - MARGIN)
        | (post <= MARGIN - most)
    ).any()


def loses_steps(model: PDMP, states: Array) -> Array:
    """Tell whether some real states are so large that a law's small, whole step is rounded away.

    Each law is tried at the largest, and with its large axes made smaller; if there are any.
    """
    laws = [own for law in kinds.all_laws(model) for own in law._parts() if isinstance(own, Law)]
    if is_integer(states) or not laws:
        return jnp.zeros((), bool)
    sizes = jnp.nan_to_num(abs(states)).reshape(len(states), -1).max(axis=1)
    model, x = detached((model, states[jnp.argmax(sizes)]))
    limit = 2 / float(jnp.finfo(x.dtype).eps)
    smaller = jnp.where(abs(x) >= limit, jnp.sign(x) * limit / 16, x)

    def is_lost(law: Sampler, noise: Any) -> Array:
        both = jnp.stack([x, smaller])
        seen, meant = jax.vmap(lambda y: _landing(model, law, y, noise).reshape(y.shape) - y)(both)
        is_count = (meant == jnp.round(meant)) & (abs(meant) <= _MAX_COUNT_STEP)
        return is_count & (seen != meant) & (abs(seen - meant) <= ulp(x))

    def any_lost() -> Array:
        tried, trials = [law for law in laws if _ends(model, law, x)], jnp.arange(_N_TRIALS)
        # Laws share their noise, since a generator for each would take long to compile.
        families = {law._family(): law for law in tried}
        noises = {k: jax.vmap(_noise, (None, None, 0))(v, x, trials) for k, v in families.items()}
        found = [jax.vmap(is_lost, (None, 0))(law, noises[law._family()]) for law in tried]
        return jnp.array(found, bool).any()

    return lazy_cond((abs(x) >= limit).any(), any_lost, jnp.zeros((), bool))


def _noise(law: Sampler, x: Array, trial: Array | int = 0) -> Any:
    key = jax.random.fold_in(jax.random.key(0), trial)
    noise = law._noise(key, 1, jax.ShapeDtypeStruct(x.shape, float_type(x)))
    return jax.tree.map(lambda a: a[0], noise)


def _landing(model: PDMP, law: Sampler, x: Array, noise: Any) -> Array:
    return jnp.asarray(law._draw(noise, x, model.params, False)[0])


def _ends(model: PDMP, law: Sampler, x: Array) -> bool:
    """A user's rejection sampler might loop for ever on a state that it was never meant for."""

    def is_own(equation: JaxprEqn) -> bool:
        return equation.primitive.name != "jit" or all(map(is_users, subprograms(equation)))

    traced = jax.make_jaxpr(lambda: _landing(model, law, x, _noise(law, x)))()
    names = {equation.primitive.name for equation in equations(as_program(traced), is_own)}
    return not traced.effects and not names & {"while", "pure_callback"}
