"""Ready-made processes, each short enough to copy as a template.

Their functions are written once, at the top level, and read every number from `params`. New
values then reuse the compiled program, and `jax.vmap` can map over them.
"""

import dataclasses
import functools
import types
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_positive
from jaxpdmp.simulation.model.law import Law, Sampler
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.transitions import ExponentialBurst, TruncatedNormal

__all__ = [
    "bursty_gene",
    "cell_growth",
    "gene_network",
    "insurer_surplus",
    "leaky_neuron",
    "spiral",
    "tcp_window",
    "two_state_gene",
]


def _with(model: PDMP, signed: dict[str, Any] | None = None, **positive: Any) -> PDMP:
    for name, value in positive.items():
        check_positive(name, value)
    return dataclasses.replace(model, params=positive | (signed or {}))


_CELL = PDMP(
    flow=lambda x, t, p: x * jnp.exp(p["growth"] * t),
    dwell=Law(
        noise=jax.random.gumbel,
        transform=lambda gumbel, x, p: jnp.exp(-x * gumbel),  # that is, Exp(1) to the power x
        cdf=lambda x, t, p: -jnp.expm1(-(t ** (1 / x))),
        log_survival=lambda x, t, p: -(t ** (1 / x)),
    ),
    jump=TruncatedNormal(
        mean=lambda x, p: x / 2,
        scale=lambda x, p: p["sd"],
        low=0.0,
        high=lambda x, p: p["max_size"],
        within=1.0,
    ),
    boundary=lambda x, p: jnp.where(2 * x < p["max_size"], x, p["max_size"] - x),
    exit_time=lambda x, p: jnp.log(p["max_size"] / x) / p["growth"],
    state_shape=(),
)


def cell_growth(growth: ArrayLike = 0.9, max_size: ArrayLike = 3.0, sd: ArrayLike = 0.1) -> PDMP:
    """The paper's cell, which grows exponentially and divides.

    Born at size z, it waits a Weibull time of shape 1/z, or until it reaches `max_size`. Its
    daughter's size is normal about half its own, cut at one `sd` on either side.

    Args:
        growth: the rate of exponential growth.
        max_size: the size at which division is forced.
        sd: the standard deviation of the daughter's size, before the cut.

    Returns:
        A `PDMP` with scalar states.

    Raises:
        ValueError: if a parameter is not positive.

    Example:
        >>> import jaxpdmp as pdmp
        >>> round(float(pdmp.models.cell_growth().density(1.0, 0.5)), 3)
        5.844
    """
    return _with(_CELL, growth=growth, max_size=max_size, sd=sd)


_TCP = PDMP(
    flow=lambda x, t, p: x + t,
    rate=lambda x, p: p["loss"] * x,
    inverse_hazard=lambda x, e, p: 2 * e / p["loss"] / (x + jnp.sqrt(x**2 + 2 * e / p["loss"])),
    jump=Law(lambda u, x, p: x / 2),
    boundary=lambda x, p: x,
    exit_time=lambda x, p: jnp.inf,
    state_shape=(),
)


def tcp_window(loss: ArrayLike = 1.0) -> PDMP:
    """A window that grows at unit speed and is halved at rate `loss` × its size.

    Halving is deterministic, so this model has no transition density.

    Args:
        loss: the rate of halving, for a window of size one.

    Returns:
        A `PDMP` with scalar states.

    Raises:
        ValueError: if `loss` is not positive.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> path = pdmp.simulate(jax.random.key(0), pdmp.models.tcp_window(), 1.0, 4000)
        >>> round(float((path.post / path.pre).mean()), 3)
        0.5
    """
    return _with(_TCP, loss=loss)


_BURSTY = PDMP(
    flow=lambda x, t, p: x * jnp.exp(-p["decay"] * t),
    rate=lambda x, p: p["rate"],
    inverse_hazard=lambda x, e, p: e / p["rate"],
    jump=ExponentialBurst(mean=lambda x, p: p["burst"]),
    state_shape=(),
)


def bursty_gene(rate: ArrayLike = 3.0, decay: ArrayLike = 1.0, burst: ArrayLike = 1.0) -> PDMP:
    """A protein that decays, and is made at a constant rate in exponential bursts of mean `burst`.

    In the long run `pre` is Gamma, with shape rate/decay and scale `burst`.

    Args:
        rate: that of the bursts.
        decay: the rate at which the protein decays.
        burst: the mean size of a burst.

    Returns:
        A `PDMP` with scalar states.

    Raises:
        ValueError: if a parameter is not positive.

    Example:
        >>> import jaxpdmp as pdmp
        >>> round(float(pdmp.models.bursty_gene(burst=2.0).density(1.0, 3.0)), 3)
        0.184
    """
    return _with(_BURSTY, rate=rate, decay=decay, burst=burst)


def _express(x: Array, t: Array, p: dict[str, Array]) -> Array:
    level, on = x
    target = on * p["production"] / p["decay"]
    return jnp.stack([target + (level - target) * jnp.exp(-p["decay"] * t), on])


def _switching(x: Array, p: dict[str, Array]) -> Array:
    return x[1] * p["k_off"] + (1 - x[1]) * p["k_on"]


_TWO_STATE = PDMP(
    flow=_express,
    rate=_switching,
    inverse_hazard=lambda x, e, p: e / _switching(x, p),
    jump=Law(lambda u, x, p: jnp.stack([x[0], 1 - x[1]])),
    state_shape=(2,),
)


def two_state_gene(
    k_on: ArrayLike = 2.0,
    k_off: ArrayLike = 3.0,
    production: ArrayLike = 1.0,
    decay: ArrayLike = 1.0,
) -> PDMP:
    """A gene that switches on and off. The state is (protein level, 1 if on and 0 if off).

    Over time, level × decay/production is Beta(k_on/decay, k_off/decay).

    Args:
        k_on, k_off: the rates at which the gene switches on and off.
        production: the speed at which it makes protein while on.
        decay: the rate at which the protein decays.

    Returns:
        A `PDMP` with states of shape (2,).

    Raises:
        ValueError: if a parameter is not positive.

    Example:
        >>> import jax.numpy as jnp, jaxpdmp as pdmp
        >>> model = pdmp.models.two_state_gene(k_off=4.0)
        >>> float(model.rate(jnp.array([0.5, 1.0]), model.params).sum())
        4.0
    """
    return _with(_TWO_STATE, k_on=k_on, k_off=k_off, production=production, decay=decay)


def _time_to_threshold(v: Array, p: dict[str, Array]) -> Array:
    excess = p["drive"] - p["threshold"]
    time = p["tau"] * jnp.log1p((p["threshold"] - v) / jnp.where(excess > 0, excess, 1))
    return jnp.where(excess > 0, time, jnp.inf)


_NEURON = PDMP(
    flow=lambda v, t, p: p["drive"] + (v - p["drive"]) * jnp.exp(-t / p["tau"]),
    rate=lambda v, p: p["escape"] * jnp.exp(2 * (v - p["threshold"])),
    jump=TruncatedNormal(
        mean=lambda v, p: -v / 4, scale=lambda v, p: p["sd"], high=lambda v, p: p["threshold"]
    ),
    boundary=lambda v, p: p["threshold"] - v,
    exit_time=_time_to_threshold,
    state_shape=(),
)


def leaky_neuron(
    drive: ArrayLike = 1.5,
    threshold: ArrayLike = 1.0,
    tau: ArrayLike = 1.0,
    escape: ArrayLike = 2.0,
    sd: ArrayLike = 0.2,
) -> PDMP:
    """A leaky integrate-and-fire neuron, whose potential v relaxes to `drive` in time `tau`.

    It fires at rate escape × exp(2(v − threshold)), and by force at the threshold. It then
    resets to a normal value about −v/4.

    Args:
        drive: the potential at which it would come to rest.
        threshold: the potential at which it is forced to fire.
        tau: the membrane's time constant.
        escape: the rate of random firing at the threshold.
        sd: the standard deviation of the reset.

    Returns:
        A `PDMP` with scalar states.

    Raises:
        ValueError: if a time, a rate or a scale is not positive.

    Example:
        >>> import jaxpdmp as pdmp
        >>> round(float(pdmp.models.leaky_neuron().density(0.8, -0.2)), 2)
        1.99
    """
    return _with(_NEURON, {"drive": drive}, threshold=threshold, tau=tau, escape=escape, sd=sd)


def _rotate(x: Array, t: Array, p: dict[str, Array]) -> Array:
    cos, sin = jnp.cos(p["spin"] * t), jnp.sin(p["spin"] * t)
    return jnp.exp(-p["decay"] * t) * jnp.stack([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]])


_SPIRAL = PDMP(
    flow=_rotate,
    rate=lambda x, p: p["rate"],
    inverse_hazard=lambda x, e, p: e / p["rate"],
    jump=TruncatedNormal(mean=lambda x, p: x / 2, scale=lambda x, p: p["sd"]),
    state_shape=(2,),
)


def spiral(
    spin: ArrayLike = 2.0, decay: ArrayLike = 0.2, rate: ArrayLike = 1.0, sd: ArrayLike = 0.5
) -> PDMP:
    """A point of the plane that spirals inwards and, at a constant rate, jumps to N(x/2, sd² I).

    Args:
        spin: the angular speed.
        decay: the rate at which the radius shrinks.
        rate: that of the jumps.
        sd: the standard deviation of a landing on each axis.

    Returns:
        A `PDMP` with states of shape (2,).

    Raises:
        ValueError: if a rate or a scale is not positive.

    Example:
        >>> import jaxpdmp as pdmp
        >>> round(float(pdmp.models.spiral().density([2.0, 0.0], [1.0, 0.0])), 3)
        0.637
    """
    return _with(_SPIRAL, {"spin": spin}, decay=decay, rate=rate, sd=sd)


_INSURER = PDMP(
    flow=lambda x, t, p: x + p["premium"] * t,
    rate=lambda x, p: p["rate"],
    inverse_hazard=lambda x, e, p: e / p["rate"],
    jump=Law(
        lambda u, x, p: x + p["claim"] * jnp.log(u),
        density=lambda x, y, p: jax.scipy.stats.expon.pdf(x - y, scale=p["claim"]),
        cdf=lambda x, y, p: jnp.exp(jnp.minimum(y - x, 0) / p["claim"]),
        log_density=lambda x, y, p: jax.scipy.stats.expon.logpdf(x - y, scale=p["claim"]),
    ),
    stop=lambda post, kind, p: post < 0,
    state_shape=(),
)


def insurer_surplus(
    premium: ArrayLike = 1.25, rate: ArrayLike = 1.0, claim: ArrayLike = 1.0
) -> PDMP:
    """Cramér and Lundberg's insurer, whose path stops at ruin: the first surplus below zero.

    Premiums come in steadily, and claims at a constant rate, exponential with mean `claim`. With
    ρ = rate × claim/premium < 1, the probability of ruin from u is ρ exp(−(1 − ρ) u/claim).

    Args:
        premium: the income in a unit of time.
        rate: that of the claims.
        claim: the mean size of a claim.

    Returns:
        A `PDMP` with scalar states and a `stop`.

    Raises:
        ValueError: if a parameter is not positive.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> doomed = pdmp.models.insurer_surplus(premium=0.5)
        >>> bool(pdmp.simulate(jax.random.key(0), doomed, 1.0, 1000).stopped)
        True
    """
    return _with(_INSURER, premium=premium, rate=rate, claim=claim)


def _translate(x: Array, t: Array, p: dict[str, Array]) -> Array:
    on, mrna, protein = x
    target = mrna * p["translation"] / p["decay"]
    return jnp.stack([on, mrna, target + (protein - target) * jnp.exp(-p["decay"] * t)])


def _reactions(x: Array, p: dict[str, Array]) -> Array:
    on, mrna, _ = x
    switching = p["k_on"] * (1 - on), p["k_off"] * on
    return jnp.stack([*switching, p["transcription"] * on, p["degradation"] * mrna])


def _add(change: tuple[int, ...], u: Array, x: Array, p: dict[str, Array]) -> Array:
    return x + jnp.array(change, x.dtype)


def _adding(*change: int) -> Law:
    return Law(functools.partial(_add, change))


_NETWORK = PDMP(
    flow=_translate,
    rate=_reactions,
    inverse_hazard=lambda x, e, p: e / _reactions(x, p).sum(),
    jump=[_adding(1, 0, 0), _adding(-1, 0, 0), _adding(0, 1, 0), _adding(0, -1, 0)],
    state_shape=(3,),
)


def gene_network(
    k_on: ArrayLike = 1.0,
    k_off: ArrayLike = 2.0,
    transcription: ArrayLike = 12.0,
    degradation: ArrayLike = 1.0,
    translation: ArrayLike = 5.0,
    decay: ArrayLike = 0.5,
) -> PDMP:
    """A gene, its messengers and their protein. The state is (1 if on, mRNA count, protein level).

    The four kinds of jump switch the gene on, switch it off, make a messenger and degrade one. Over
    time the mean count is transcription/degradation × k_on/(k_on + k_off), and the protein's mean
    is translation/decay times that.

    Args:
        k_on, k_off: the rates at which the gene switches on and off.
        transcription: the rate at which it makes messengers while on.
        degradation: the rate at which each messenger is degraded.
        translation: the speed at which each messenger makes protein.
        decay: the rate at which the protein decays.

    Returns:
        A `PDMP` with states of shape (3,).

    Raises:
        ValueError: if a parameter is not positive.

    Example:
        >>> import jax.numpy as jnp, jaxpdmp as pdmp
        >>> model = pdmp.models.gene_network()
        >>> model.rate(jnp.array([1.0, 3.0, 0.0]), model.params).tolist()
        [0.0, 2.0, 12.0, 3.0]
    """
    of_gene = {"k_on": k_on, "k_off": k_off, "transcription": transcription}
    return _with(
        _NETWORK, None, **of_gene, degradation=degradation, translation=translation, decay=decay
    )


def _name_lambdas(parts: dict[str, object], prefix: str = "") -> None:
    """Name each lambda by the way to it, as `_CELL.jump.mean`, which is how pickle finds it."""
    for name, part in parts.items():
        if isinstance(part, PDMP | Sampler):
            _name_lambdas(vars(part), f"{prefix}{name}.")
        elif isinstance(part, types.FunctionType) and part.__name__ == "<lambda>":
            part.__qualname__ = prefix + name


_name_lambdas(globals())
