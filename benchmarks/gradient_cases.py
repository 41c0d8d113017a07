"""Means of paths whose derivatives in one parameter are known in closed form."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxpdmp as pdmp
from jaxpdmp import models, transitions


class Case(NamedTuple):
    """A model as a function of a parameter, a statistic, and its exact mean."""

    model: Callable[[Any], pdmp.PDMP]
    value: float
    x0: Any
    statistic: Callable[[pdmp.Path], Any]
    n_jumps: int
    horizon: float | None
    exact: Callable[[float], float]
    is_unbiased: bool = True
    origin: float = 0.0  # from which the parameter is naturally measured

    def mean(self, key: jax.Array, value: Any, count: int) -> jax.Array:
        path = self.x0, self.statistic, self.n_jumps
        return pdmp.expectation(key, self.model(value), *path, count, self.horizon).mean

    def truth(self) -> tuple[float, float]:
        """Return the exact mean and its derivative."""
        above, below = self.exact(self.value + 1e-4), self.exact(self.value - 1e-4)
        return self.exact(self.value), (above - below) / 2e-4


def giving(**parts: Any) -> Callable[[Any], pdmp.PDMP]:
    return lambda value: dataclasses.replace(pdmp.PDMP(**parts), params=value)


def end(path: pdmp.Path) -> jax.Array:
    return path.end


def step(size: float) -> pdmp.Law:
    return pdmp.Law(lambda u, x, p: x + size)


RESET = pdmp.Law(lambda u, x, p: 0 * x)
BURSTS = transitions.Mixture(
    [transitions.ExponentialBurst(0.5), transitions.ExponentialBurst(2.0)],
    lambda x, weight: jnp.stack([1 - weight, weight]),
)
WIDE = pdmp.Bandwidth(
    1e4, 0.0, 1e4, 0.0, w1_post=1.0
)  # every jump counts alike, whatever its `pre`


def q_hat(path: pdmp.Path) -> jax.Array:
    return pdmp.estimate(path.pre, path.post, 0.0, 0.0, WIDE).q


def smoothed_normal(sd: float) -> float:
    return integrate.quad(lambda y: 0.75 * (1 - y**2) * stats.norm.pdf(y, 0, sd), -1, 1)[0]


def ruin(premium: float, rate: float) -> float:
    return rate / premium * np.exp(rate / premium - 1)


CASES = {
    "a horizon": Case(models.bursty_gene, 3.0, 0.0, end, 48, 5.0, lambda a: a * (1 - np.exp(-5))),
    "kinds": Case(
        giving(
            flow=lambda x, t, p: x,
            rate=lambda x, p: jnp.stack([p, 1.0]),
            inverse_hazard=lambda x, e, p: e / (p + 1),
            jump=[step(1), step(-1)],
        ),
        *(2.0, 0.0, end, 10, None, lambda up: 10 * (up - 1) / (up + 1)),
    ),
    "a mixture's weight": Case(
        giving(
            flow=lambda x, t, p: x * jnp.exp(-t), inverse_hazard=lambda x, e, p: e / 3, jump=BURSTS
        ),
        *(0.4, 0.0, end, 20, None, lambda w: (0.5 + 1.5 * w) * 4 * (1 - 0.75**20)),
    ),
    "forced jumps, at a wall far from zero": Case(
        giving(
            flow=lambda x, t, p: x + t,
            inverse_hazard=lambda x, e, p: e,
            exit_time=lambda x, p: p - x,
            jump=pdmp.Law(lambda u, x, p: 0 * x + 1000),
        ),
        *(1001.0, 1000.0, lambda path: path.forced.mean(), 8, None, lambda p: np.exp(1000 - p)),
        is_unbiased=False,
        origin=1000.0,
    ),
    "a stop, by its rate": Case(
        lambda rate: models.insurer_surplus(3.0, rate),
        *(1.0, 1.0, lambda path: path.stopped, 48, 15.0, lambda rate: ruin(3.0, rate)),
    ),
    "a stop, by its flow": Case(
        models.insurer_surplus,
        *(3.0, 1.0, lambda path: path.stopped, 48, 15.0, lambda premium: ruin(premium, 1.0)),
        is_unbiased=False,
    ),
    "a searched rate": Case(
        giving(flow=lambda x, t, p: x + t, rate=lambda x, p: p * x, jump=RESET),
        *(2.0, 0.0, lambda path: path.dwell.mean(), 4, None, lambda p: np.sqrt(np.pi / 2 / p)),
    ),
    "an ODE and a horizon": Case(
        giving(vector_field=lambda x, p: -p * x, rate=lambda x, p: 3.0, jump=step(1)),
        *(0.7, 0.0, end, 24, 2.0, lambda decay: 3 / decay * (1 - np.exp(-2 * decay))),
    ),
    "the estimate of q": Case(
        giving(
            flow=lambda x, t, p: x,
            inverse_hazard=lambda x, e, p: e,
            jump=transitions.TruncatedNormal(0.0, lambda x, p: p),
        ),
        *(0.8, 0.0, q_hat, 16, None, smoothed_normal),
        is_unbiased=False,
    ),
}
