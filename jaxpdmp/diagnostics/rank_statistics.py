"""Rank statistics of observed jumps among a model's own draws, uniform if the model is right.

Ranks need no density and no distribution function, and so serve any law, atoms and all. A wait
under a rate needs no draws: by the time-rescaling theorem, 1 − exp(−∫λ) is uniform.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdmp.inference.hazards import rate_integral
from jaxpdmp.inference.likelihood import survey_rows
from jaxpdmp.inference.observations import Rows, filled, row_at
from jaxpdmp.jaxtools.batching import map_in_parts
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.event_detection.problem import Survey, ulp
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.stepping import wait

_N_DRAWS = 127  # so that there are 128 ranks
_BATCH_ROWS = 512
_MAX_TIE_ULPS = 16  # within which a draw is the observed value: a few lines of arithmetic


@compiled()
def rank_among_draws(key: Array, model: PDMP, rows: Rows) -> tuple[Array, Array | None]:
    """Return a uniform value for each axis of each landing, and one for each known wait."""
    survey, rows = survey_rows(model, rows), filled(rows)

    def uniforms(key: Array, index: Array) -> tuple[Array, Array | None]:
        row, keys = row_at(model, rows, index), jax.random.split(key, 4)
        waited = None if row.dwell is None else _of_wait(keys[0], keys[1], model, survey, row)
        return _of_landing(keys[2], keys[3], model, row), waited

    n = len(rows.pre)
    # A key of its own, so that data simulated from the same key share no noise with the draws.
    keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), n)
    return map_in_parts(uniforms, [keys, jnp.arange(n)], _BATCH_ROWS)


def _rank(key: Array, draws: Array, value: Array, is_censored: Array | bool = False) -> Array:
    """Break ties at random. A censored value would have ranked anywhere among the later draws."""
    slack = _MAX_TIE_ULPS * ulp(value)
    least = jnp.sum(draws < (value - slack)[None], axis=0)
    most = jnp.where(is_censored, len(draws), jnp.sum(draws <= (value + slack)[None], axis=0))
    noise = jax.random.uniform(key, value.shape, value.dtype)
    uniform = (least + noise * (most + 1 - least)) / (len(draws) + 1)
    return jnp.where(jnp.isnan(draws).any(axis=0), jnp.nan, uniform)


def _of_landing(key: Array, tie_key: Array, model: PDMP, row: Rows) -> Array:
    def land(noise: kinds.JumpNoise) -> Array:
        kind, _ = kinds.choose(model, noise, row.pre, row.pre, row.forced)
        return kinds.land(model, noise, row.pre, kind)[0].ravel()

    draws = jax.vmap(land)(kinds.draw_noise(model, key, _N_DRAWS, row.pre))
    return _rank(tie_key, draws, row.post.ravel())


def _of_wait(key: Array, tie_key: Array, model: PDMP, survey: Survey | None, row: Rows) -> Array:
    def random_time(noise: Array) -> Array:
        return wait.known_times(model, row.start, wait.draw_clock(model, noise, row.start))[0]

    if model.rate is None:
        draws = jax.vmap(random_time)(wait.draw_noise(model, key, _N_DRAWS, row.dwell.dtype))
        uniform = _rank(tie_key, draws, row.dwell, row.forced)
    else:
        survival = jnp.exp(
            -rate_integral(model, survey, row.start, row.dwell, row.is_wait, row.time)[0]
        )
        noise = jax.random.uniform(key, (), survival.dtype)
        uniform = 1 - survival * jnp.where(row.forced, noise, 1)
    return jnp.where(row.is_wait, uniform, jnp.nan)
