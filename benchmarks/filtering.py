"""`particle_filter` beside the same filter in Numba, and `time_average` on a long path."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax.scipy.stats import norm

import jaxpdmp as pdmp
from benchmarks.harness import Row, means_agree, race, versus

N_PARTICLES, TIMES, NOISE = 10_000, np.arange(1.0, 101), 1.0
STEPS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


def telegraph(numbers: Any) -> pdmp.PDMP:
    """A gene turns on and off, and its transcripts are made and decay."""
    return pdmp.PDMP(
        rate=lambda x, p: p * jnp.array([1 - x[0], x[0], x[0], x[1]]),
        jump=[lambda key, x, p, step=step: x + step for step in STEPS],
        params=numbers,
    )


@numba.njit(fastmath=True)
def move_telegraph(x: np.ndarray, left: float, p: np.ndarray) -> None:
    on, count = x
    while True:
        switch, make = p[1] if on else p[0], p[2] * on
        total = switch + make + p[3] * count
        left -= np.random.exponential() / total
        if left < 0:
            break
        level = np.random.random() * total
        if level < switch:
            on = 1 - on
        else:
            count += 1 if level < switch + make else -1
    x[0], x[1] = on, count


def bursts(numbers: Any) -> pdmp.PDMP:
    return pdmp.models.bursty_gene(rate=numbers[0], burst=numbers[1])


@numba.njit(fastmath=True)
def move_bursts(x: np.ndarray, left: float, p: np.ndarray) -> None:
    level, wait = x[0], np.random.exponential() / p[0]
    while wait < left:
        level, left = level * np.exp(-wait) + p[1] * np.random.exponential(), left - wait
        wait = np.random.exponential() / p[0]
    x[0] = level * np.exp(-left)


@numba.njit(parallel=True, fastmath=True)
def by_numba(move: Any, numbers: np.ndarray, dim: int, seen: np.ndarray) -> tuple[Any, ...]:
    (x, spare), odds = np.zeros((2, N_PARTICLES, dim)), np.empty(N_PARTICLES)
    total, means, sizes = 0.0, np.zeros((len(seen), dim)), np.empty(len(seen))
    for k, y in enumerate(seen):
        for i in numba.prange(N_PARTICLES):
            move(x[i], 1.0, numbers)
            odds[i] = np.exp(-0.5 * ((y - x[i, -1]) / NOISE) ** 2)
        mass = squares = 0.0
        for i in range(N_PARTICLES):
            mass, squares = mass + odds[i], squares + odds[i] ** 2
            for j in range(dim):
                means[k, j] += odds[i] * x[i, j]
        total += np.log(mass / N_PARTICLES / NOISE / np.sqrt(2 * np.pi))
        sizes[k], level, chosen, reached = mass**2 / squares, np.random.random(), 0, odds[0]
        for j in range(dim):
            means[k, j] /= mass
        for i in range(N_PARTICLES):
            while reached < (i + level) * mass / N_PARTICLES and chosen < N_PARTICLES - 1:
                chosen += 1
                reached += odds[chosen]
            for j in range(dim):
                spare[i, j] = x[chosen, j]
        x, spare = spare, x
    return total, means, sizes


def filters(
    name: str, model: Callable[[Any], pdmp.PDMP], move: Any, numbers: Any, x0: Any
) -> Iterator[Row]:
    numbers, key = np.array(numbers), jax.random.key(0)
    states = pdmp.snapshots(key, model(numbers), x0, TIMES).states
    seen = np.random.default_rng(0).normal(np.reshape(states, (len(TIMES), -1))[:, -1], NOISE)

    def noise(y: jax.Array, x: jax.Array, _: object) -> jax.Array:
        return norm.logpdf(y, jnp.ravel(x)[-1], NOISE)

    def ours(numbers: Any, key: jax.Array = key) -> pdmp.Filtered:
        return pdmp.particle_filter(key, model(numbers), x0, TIMES, seen, noise, N_PARTICLES)

    peer = functools.partial(by_numba, move, numbers, np.size(x0), seen)
    slope = jax.jit(jax.grad(lambda numbers: ours(numbers).log_likelihood))
    calls = (functools.partial(own, numbers) for own in (ours, jax.jit(ours), slope))
    plain, jitted, gradient, theirs = race(*calls, peer)
    values = [(ours(numbers, own).log_likelihood, peer()[0]) for own in jax.random.split(key, 20)]
    yield versus(
        f"`particle_filter`, {name}",
        plain,
        "Numba",
        theirs.steady,
        "≤ 1",
        means_agree(*np.transpose(values)),
    )
    yield versus("… inside `jit`", jitted, "Numba", theirs.steady, "≤ 1")
    yield versus(f"… its gradient in {len(numbers)} numbers", gradient, "its value", jitted.steady)


def run() -> Iterator[Row]:
    yield from filters(
        "a gene's four reactions", telegraph, move_telegraph, [1.0, 1, 10, 1], [0, 0]
    )
    yield from filters("bursts and decay", bursts, move_bursts, [3.0, 1], 0.0)
    tcp = pdmp.models.tcp_window()
    average = functools.partial(pdmp.time_average, jax.random.key(0), tcp, 1.0, jnp.square, 8e7)
    (timing,), found = race(average, repeats=1), average()
    work = f"`time_average` of x² over {found.n_jumps:.3g} jumps of TCP"
    yield Row(work, str(timing), error=f"{found.mean - 2:.1e} ± {found.stderr:.1e}")
