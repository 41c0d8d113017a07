"""The score of a path whose jumps keep their times, kinds and noise, while its states move.

    ∇E f = E[∇f + f ∇ log p]

A weight has two entries: log p, and the odds of what can never be chosen, as in
`choice_log_probability`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpdmp.inference.likelihood import wait_term
from jaxpdmp.inference.observations import Rows
from jaxpdmp.jaxtools.derivatives import perturbation
from jaxpdmp.jaxtools.overflow import is_integer
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import value_at
from jaxpdmp.simulation.model.law import choice_log_probability
from jaxpdmp.simulation.model.pdmp import PDMP


def moving(value: Array, like: Array) -> Array:
    """Return a state with the derivatives of another."""
    return value if is_integer(value) else value + perturbation(like)


def weight_of_wait(model: PDMP, survey: Survey | None, row: Rows) -> Array:
    rates = jnp.ravel(value_at(model, model.rate, row.start).astype(row.dtype))
    return choice_log_probability(rates, 0).at[0].set(wait_term(model, survey, row)[0])


def weight_of_component(model: PDMP, noise: Any, pre: Array, kind: Array, event: Any) -> Array:
    """Return that of the component which a mixture chose."""
    return kinds.choice_log_probabilities(model, noise, pre)[kinds.law_number(model, kind, event)]
