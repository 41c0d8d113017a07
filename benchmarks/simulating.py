"""The speed of `simulate`, in closed form and with an ODE flow."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.integrate import solve_ivp

import jaxpdmp as pdmp
from benchmarks import baselines
from benchmarks.harness import (
    Row,
    once,
    over_keys,
    race,
    relative_error,
    seconds,
    versus,
)
from jaxpdmp.simulation.running.simulate import _run_path

RTOL, ATOL = 1e-6, 1e-9


def batched(model: pdmp.PDMP, x0: Any, n_paths: int, n_jumps: int) -> Callable[[], pdmp.Path]:
    return over_keys(lambda key: pdmp.simulate(key, model, x0, n_jumps), n_paths)


def alone(model: pdmp.PDMP, x0: Any, n_jumps: int) -> Callable[[], pdmp.Path]:
    return functools.partial(pdmp.simulate, jax.random.key(0), model, x0, n_jumps)


def beside_numba(
    work: str, model: pdmp.PDMP, x0: Any, shape: tuple[int, int] = (128, 40_000), target: str = ""
) -> Row:
    """Numba's time is always that of the cell model in float64, and it returns two arrays."""
    run = alone(model, x0, shape[1]) if shape[0] == 1 else batched(model, x0, *shape)
    ours, theirs = race(run, lambda: baselines.simulate_cells(*shape), repeats=15)
    error = f"atom {run().forced.mean():.4f}, exactly 0.1541" if target else ""
    return versus(work, ours, "Numba's cell", theirs.steady, target, error)


def pairs_alone() -> Row:
    def pairs(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        path = pdmp.simulate(key, pdmp.models.cell_growth(), 1.0, 40_000)
        return path.pre, path.post

    peer = functools.partial(baselines.simulate_cells, 128, 40_000)
    ours, theirs = race(over_keys(pairs, 128), peer, repeats=15)
    return versus("… keeping `pre` and `post` alone", ours, "Numba's cell", theirs.steady, "≤ 0.15")


def beside_plain_loop(work: str, model: pdmp.PDMP, x0: Any, n_jumps: int, target: str = "") -> Row:
    plain = functools.partial(
        _run_path, jax.random.key(0), model, jnp.asarray(x0), n_jumps, None, 1
    )
    ours, theirs = race(run := alone(model, x0, n_jumps), plain, repeats=5)
    error = relative_error(run().post, plain().post)
    return versus(work, ours, "its blocks in turn", theirs.steady, target, error)


def logistic(solver: pdmp.Solver) -> pdmp.PDMP:
    parts = {"rate": lambda x, _: x**2 / 2, "jump": lambda key, x, _: x / 2}
    return pdmp.PDMP(vector_field=lambda x, _: x * (1 - x / 4), solver=solver, **parts)


def field(t: Any, state: Any, args: Any = None) -> tuple[Any, Any]:
    """The same process, with the integrated rate as a second coordinate."""
    return state[0] * (1 - state[0] / 4), state[0] ** 2 / 2


def time_error(start: Any, dwell: Any, threshold: Any) -> float:
    """The largest error in a jump's time, from the closed form of the integrated rate."""
    start, dwell = np.asarray(start), np.asarray(dwell)
    end = 4 / (1 + (4 / start - 1) * np.exp(-dwell))
    integral = 8 * np.log1p(start / 4 * np.expm1(dwell)) - 2 * (end - start)
    return np.max(np.abs(integral - threshold) / (end**2 / 2))


@jax.jit
@jax.vmap
def by_diffeqsolve(thresholds: jax.Array) -> tuple[jax.Array, jax.Array]:
    def jump(x: jax.Array, threshold: jax.Array) -> Any:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            jnp.inf,
            None,
            (x, 0.0),
            stepsize_controller=diffrax.PIDController(RTOL, ATOL),
            event=diffrax.Event(
                lambda t, y, args, **_: y[1] - threshold, optimistix.Newton(RTOL, ATOL)
            ),
            throw=False,
        )
        return solution.ys[0][-1] / 2, (x, solution.ts[-1])

    return jax.lax.scan(jump, 1.0, thresholds)[1]


def by_scipy(thresholds: np.ndarray) -> np.ndarray:
    x, rows = 1.0, []
    for threshold in thresholds:

        def event(t: float, state: Any, threshold: float = threshold) -> float:
            return state[1] - threshold

        event.terminal = True
        solution = solve_ivp(field, (0, 1e3), (x, 0), events=event, rtol=RTOL, atol=ATOL)
        rows.append((x, solution.t[-1]))
        x = solution.y[0, -1] / 2
    return np.transpose(rows)


def thresholds_of(*shape: int) -> jax.Array:
    """The same keys with a unit rate reveal the thresholds that the integrated rate must reach."""
    clock = pdmp.PDMP(
        flow=lambda x, t, _: x, inverse_hazard=lambda x, e, _: e, jump=lambda k, x, _: x
    )
    return batched(clock, 1.0, *shape)().dwell


def beside_diffrax(*shape: int) -> Row:
    thresholds = thresholds_of(*shape)
    run = batched(logistic(pdmp.Solver(rtol=RTOL, atol=ATOL)), 1.0, *shape)
    ours, theirs = race(run, lambda: by_diffeqsolve(thresholds), repeats=3)
    error = f"jump times off by ≤ {time_error(run().start, run().dwell, thresholds):.0e}"
    peer = f"{error}; theirs {time_error(*by_diffeqsolve(thresholds), thresholds):.0e}"
    work = f"ODE flow, {shape[0]:,} × {shape[1]:,} jumps, float64"
    return versus(work, ours, "vmapped `diffeqsolve`", theirs.steady, "≤ 1", peer)


def ode() -> Iterator[Row]:
    shape = 256, 1024
    yield beside_diffrax(*shape)
    thresholds = np.asarray(thresholds_of(*shape))
    (ours,) = race(batched(logistic(pdmp.Solver(rtol=RTOL, atol=ATOL)), 1.0, *shape))
    looped = once(lambda: by_scipy(thresholds[0])) * shape[0]
    peer = f"theirs {time_error(*by_scipy(thresholds[0]), thresholds[0]):.0e}"
    yield versus(
        "… the same", ours, "`solve_ivp`, scaled up from one path,", looped, "≤ 0.01", peer
    )._replace(ours=seconds(ours.steady))


def searched() -> Iterator[Row]:
    neuron = pdmp.models.leaky_neuron()
    blind = dataclasses.replace(neuron, solver=pdmp.Solver(n_surveys=0))
    for work, shape in (
        ("a rate by event detection, 128 × 1,024", (128, 1024)),
        ("… 1 × 100", (1, 100)),
    ):
        ours, theirs = race(batched(neuron, 0.0, *shape), batched(blind, 0.0, *shape))
        yield versus(work, ours, "with no survey", theirs.steady)

    def reactions(count: int) -> pdmp.PDMP:
        return pdmp.PDMP(
            flow=lambda x, t, _: x * jnp.exp(-t),
            rate=lambda x, _: (1 + x * jnp.linspace(0, 1, count)) / count,
            jump=[pdmp.Law(lambda u, x, _, k=k: x + u * k / count) for k in range(count)],
        )

    ours, theirs = race(*(batched(reactions(count), 1.0, 128, 1024) for count in (50, 2)))
    yield versus("fifty kinds of jump, 128 × 1,024", ours, "two kinds", theirs.steady)


def headline() -> Iterator[Row]:
    cell, neuron = pdmp.models.cell_growth(), pdmp.models.leaky_neuron()
    yield beside_numba("`simulate`, cell, 1 × 10⁶", cell, 1.0, (1, 10**6), "≤ 0.7, aim 0.33")
    ours, theirs = race(alone(neuron, 0.0, 2**17), batched(neuron, 0.0, 128, 1024))
    work = "`simulate`, a rate by event detection, 1 × 131,072"
    yield versus(work, ours, "the same jumps as 128 paths", theirs.steady, "≤ 1.5, aim 1.1")
    yield beside_numba("`simulate`, cell, 128 × 40,000", cell, 1.0, target="≤ 0.15")
    yield pairs_alone()
    with jax.enable_x64(True):
        yield beside_numba("… in float64", cell, 1.0, target="≤ 0.4")


def long_paths() -> Iterator[Row]:
    yield beside_plain_loop("bursty gene, 1 × 10⁶", pdmp.models.bursty_gene(), 1.0, 10**6)
    yield beside_plain_loop("an ODE flow, 1 × 131,072", logistic(pdmp.Solver()), 1.0, 2**17)
    walk = pdmp.PDMP(
        flow=lambda x, t, _: x,
        inverse_hazard=lambda x, e, _: e,
        jump=pdmp.Law(lambda u, x, _: x + u - 0.5),
    )
    yield beside_plain_loop("a walk that never forgets, 1 × 10⁶", walk, 0.0, 10**6, "≤ 1.3")
    aging = pdmp.PDMP(
        flow=lambda x, t, _: x + t,
        rate=lambda x, _: x[0] * (1.5 + jnp.sin(x[1] / 100)),
        jump=pdmp.Law(lambda u, x, _: x.at[0].mul(u[0])),
    )
    yield beside_plain_loop("a rate with a clock, 1 × 65,536", aging, [1.0, 0.0], 2**16, "≤ 1.3")


def run() -> Iterator[Row]:
    yield from headline()
    yield beside_numba("bursty gene, 128 × 40,000", pdmp.models.bursty_gene(), 1.0)
    yield beside_numba("spiral (d = 2), 128 × 40,000", pdmp.models.spiral(), np.zeros(2))
    yield from long_paths()
    yield from searched()
    with jax.enable_x64(True):
        yield from ode()
