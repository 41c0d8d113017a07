"""One replicate: simulation and estimation in one pass, with no path stored."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.checks import Jumps
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.estimate import read_estimate
from jaxpdmp.estimation.intervals import for_intervals, read_interval
from jaxpdmp.estimation.recursive_sums import (
    Block,
    Estimator,
    Sums,
    add_block,
    empty_sums,
    lacks_density,
)
from jaxpdmp.simulation.model.binding import bind
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.driver import Driver
from jaxpdmp.simulation.running.parallel_in_time import run_rows
from jaxpdmp.simulation.stepping.blocks import BLOCK
from jaxpdmp.simulation.stepping.path_state import PathState, begin, final_status

CHUNK = 2 * BLOCK  # the fewest jumps that are simulated, and added to the sums, at once
_PADDING = 80  # rows: paths whose lengths are powers of two fight over a few lines of the cache


@pytree
class Experiment:
    """All that a replicate depends on but its key. `bandwidths` are stacked on a first axis."""

    model: PDMP
    x0: Any
    estimator: Estimator
    bandwidths: Bandwidth
    sizes: Any  # ascending
    level: Any  # None, for no intervals
    undersmooth: Any
    use_forced: bool = static()

    @property
    def reads_forced(self) -> bool:
        """Whether the flags are wanted, and can be true."""
        model = self.model
        is_bounded = model.exit_time is not None or bind(model, "boundary", self.x0) is not None
        return self.use_forced and (is_bounded or bool(model.events))

    def estimators(self, bandwidth: Bandwidth) -> tuple[Estimator, ...]:
        """Return the estimator with this bandwidth, and the one for its intervals if wanted."""
        plain = dataclasses.replace(self.estimator, bandwidth=bandwidth)
        return (plain,) if self.level is None else (plain, for_intervals(plain, self.undersmooth))


class Stretch(NamedTuple):
    """The jumps of a path that are simulated at once, in so many segments side by side."""

    n_rows: int = CHUNK  # a multiple of that
    n_segments: int = 1


def run_replicate(experiment: Experiment, key: Array, stretch: Stretch) -> dict[str, object]:
    """Return the status of the path of this key, and its estimates by bandwidth and size."""
    model, sizes, bandwidths = experiment.model, experiment.sizes, experiment.bandwidths
    (n_rows, n_segments), driver = stretch, Driver(model, key)
    length = n_rows + _PADDING * (n_segments == 1)

    def simulate_from(path_state: PathState, row: Array) -> tuple[PathState, Any]:
        path_state, rows = run_rows(
            driver, path_state, sizes[-1], length, n_rows, n_segments, row // BLOCK
        )
        forced = rows.forced if experiment.reads_forced else None
        return path_state, (rows.pre.reshape(length, -1), rows.post.reshape(length, -1), forced)

    def up_to(carry: Any, span: tuple[Array, Array]) -> tuple[Any, Any]:
        done, size = span

        def add_stretch(i: Array, carry: Any) -> Any:
            path_state, rows, sums = carry
            # A stretch that straddles the previous size has been simulated already.
            row = i * n_rows
            path_state, rows = lax.cond(
                row >= done, simulate_from, lambda c, _: (c, rows), path_state, row
            )
            last = size if model.stop is None else jnp.minimum(size, path_state.n_made)
            own = jnp.maximum(done - row, 0), jnp.clip(last - row, 0, n_rows)

            def add(pair: tuple[Bandwidth, tuple[Sums, ...]]) -> tuple[Sums, ...]:
                each = zip(experiment.estimators(pair[0]), pair[1], strict=True)
                return tuple(add_block(*both, Block(*rows, None), own, row) for both in each)  # type: ignore

            return path_state, rows, lax.map(add, (bandwidths, sums))

        carry = lax.fori_loop(done // n_rows, -(-size // n_rows), add_stretch, carry)
        return carry, jax.vmap(lambda *pair: _read(experiment, *pair))(bandwidths, carry[2])

    path_state = begin(model, jnp.asarray(experiment.x0))
    states = jnp.zeros((length, path_state.state.size), path_state.state.dtype)
    rows = states, states, jnp.zeros(length, bool) if experiment.reads_forced else None
    sums = jax.vmap(lambda b: tuple(map(empty_sums, experiment.estimators(b))))(bandwidths)
    begun: Any = path_state, rows, sums
    (path_state, rows, _), results = lax.scan(up_to, begun, (jnp.append(0, sizes[:-1]), sizes))
    status = final_status(
        model, begun[0], path_state, rows[0].reshape(length, *path_state.state.shape)
    )
    is_valid = status == 0
    results = jax.tree.map(lambda a: jnp.where(is_valid, a.swapaxes(0, 1), jnp.nan), results)
    if experiment.level is not None:
        n_kept = (jnp.minimum(sizes[-1], path_state.n_made) - 1) % n_rows + 1
        is_void = lacks_density(Jumps(*rows), n_kept)
        results["interval"] = results["interval"]._mapped(lambda a: jnp.where(is_void, jnp.nan, a))
    n_jumps = jnp.where(is_valid, path_state.n_made, 0)
    return results | {"status": status, "stopped": path_state.stopped, "n_jumps": n_jumps}


def _read(
    experiment: Experiment, bandwidth: Bandwidth, sums: tuple[Sums, ...]
) -> dict[str, object]:
    estimators = experiment.estimators(bandwidth)
    estimate = read_estimate(estimators[0], sums[0])
    wanted = experiment.level is not None
    interval = read_interval(estimators[1], sums[1], experiment.level) if wanted else None
    return {"q": estimate.q, "p": estimate.p, "interval": interval}
