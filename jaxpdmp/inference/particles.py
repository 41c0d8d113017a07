"""Move a particle from one time to the next, with the score of what it did on the way."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.checks import float_type
from jaxpdmp.inference.fixed_jump_scores import moving, weight_of_component, weight_of_wait
from jaxpdmp.inference.observations import Rows
from jaxpdmp.jaxtools.derivatives import (
    Inputs,
    closure_convert,
    detached,
    finite_or_zero,
    perturbation,
    with_tangent,
)
from jaxpdmp.native.call import kernel_call
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import is_resting
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.driver import Driver, Loop, Steps
from jaxpdmp.simulation.running.path import Continuation, flow_map
from jaxpdmp.simulation.running.simulate import continuation_of, resume
from jaxpdmp.simulation.stepping.path_state import JumpRow, final_status

_BLOCK = 64  # XLA draws so many steps' noise at once; with fewer, a kernel would too


class Scores(NamedTuple):
    """An observer that follows the steps again, so that the state and a weight get derivatives."""

    model: PDMP
    survey: Survey | None  # for the integral of the rate
    start: Array

    def outputs(self, row: JumpRow) -> tuple[()]:
        return ()

    def begin(self, arrays: tuple[()]) -> tuple[Array, Array]:
        return self.start, jnp.zeros(2, float_type(self.start))

    def add(self, kept: tuple[Array, Array], steps: Steps) -> tuple[Array, Array]:
        model, rows, before, after = self.model, steps.rows, steps.before, steps.after
        assert before.timer is not None
        assert after.timer is not None
        is_cut = jnp.arange(len(rows.dwell)) == after.n_made - before.n_made
        is_wait = steps.is_made | (is_cut & after.timer.is_reached & ~before.timer.is_reached)
        dwell = jnp.where(is_wait, rows.dwell, 0)
        kind = -rows.forced.astype(jnp.int32) if rows.kind is None else rows.kind.astype(jnp.int32)
        times = before.time + jnp.cumsum(dwell) - dwell
        columns = Rows(rows.pre, rows.post, rows.forced, steps.is_made, kind, None, dwell, is_wait)
        columns = columns._replace(event=rows.event, time=times)
        carry = flow_map(model, self.start, self.survey)

        def follow(now: tuple[Array, Array], step: Any) -> tuple[tuple[Array, Array], None]:
            (x, weight), (row, noise) = now, step
            pre = x if is_resting(model) else moving(row.pre, carry(x, row.dwell, row.time))
            pre = jnp.where(row.is_wait, pre, x)
            post = moving(row.post, kinds.land(model, noise, pre, row.kind, row.event)[0])
            chosen = weight_of_component(model, noise, pre, row.kind, row.event)
            weight += jnp.where(row.is_jump, perturbation(chosen), 0).astype(weight.dtype)
            if model.rate is not None:
                waited = weight_of_wait(model, self.survey, row._replace(start=x, pre=pre))
                weight += jnp.where(row.is_wait, perturbation(waited), 0).astype(weight.dtype)
            return (jnp.where(row.is_jump, post, pre), weight), None

        return lax.scan(follow, kept, (columns, steps.noise[1]))[0]


class _Nothing(NamedTuple):
    def outputs(self, row: JumpRow) -> tuple[()]:
        return ()

    def begin(self, arrays: tuple[()]) -> tuple[()]:
        return ()

    def add(self, kept: tuple[()], steps: Steps) -> tuple[()]:
        return ()


def moved(
    key: Array,
    model: PDMP,
    survey: Survey | None,
    particle: Continuation,
    horizon: Array,
    scores: Scores | None,
) -> tuple[Continuation, Array | None]:
    """Return the particle at the horizon; and with `scores`, a weight of zero that has them."""
    fixed, start, horizon = detached((model, particle, horizon))
    first = resume(fixed, start, horizon, 2, survey)
    driver, most = Driver(fixed, key, block=_BLOCK), jnp.iinfo(first.n_made.dtype).max
    last, _ = driver.run(first, _Nothing(), most)
    found = continuation_of(fixed, last, final_status(fixed, first, last, last.state[None]))
    if scores is None:
        return found, None
    for_kernel, for_xla, _ = driver.loops(first, scores._replace(start=particle.state), most)

    def reals(loop: Loop) -> tuple[Array, Array]:
        state, weight = loop(())[1]
        return state.astype(weight.dtype), weight

    move, weight = _with_tangents(lambda: reals(for_kernel), lambda: reals(for_xla), last.time)
    return found._replace(state=moving(found.state, move)), weight


def _with_tangents(for_kernel: Callable[[], Any], for_xla: Callable[[], Any], like: Array) -> Any:
    """Return zeros with the tangents of a function, which a kernel finds. They do not transpose.

    `like` is a number that `vmap` batches wherever it would the function, as it must the zeros.
    """
    values, closures = closure_convert((for_kernel,), (for_xla,))

    def zeros(inputs: list[Array], like: Array) -> Any:
        shapes = jax.eval_shape(closures(inputs)[0])
        return jax.tree.map(lambda a: jnp.full(a.shape, 0 * finite_or_zero(like)), shapes), ()

    def tangent(inputs: Inputs, *rest: Any) -> Any:
        def by(form: int, _: object) -> Any:
            return inputs.jvp(lambda moved: closures(moved)[form](), rest[-1])[1]

        return kernel_call(functools.partial(by, 0), functools.partial(by, 1))

    return with_tangent(zeros, tangent)(values, like)[0]
