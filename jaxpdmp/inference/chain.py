"""The embedded Markov chain, estimated with no flow: the law of each cycle, and of its jump.

p(dwell, pre, post | start) = p(dwell, pre | start) q(pre, post)
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array, check_count, check_finite, check_key, warn
from jaxpdmp.base.memory import check_memory
from jaxpdmp.base.printing import print_fields
from jaxpdmp.base.pytree import is_concrete, is_one_result, pytree, static
from jaxpdmp.density.description import describe, describe_problems
from jaxpdmp.density.detection.options import Discrete, as_discrete
from jaxpdmp.density.fit_and_update import Options, learn_law
from jaxpdmp.density.learned_jump import draw_near_data, extremes
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.mixture_fitting import Sample
from jaxpdmp.density.problems import is_converged
from jaxpdmp.inference.censored_cycles import completed
from jaxpdmp.inference.lineages import Cycles, as_cycles, part_names
from jaxpdmp.io.whole import CycleColumns, Whole, cycle_columns
from jaxpdmp.jaxtools import chunks
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.kernels import epanechnikov
from jaxpdmp.simulation.model.kinds import excursion
from jaxpdmp.simulation.model.noise import uniform
from jaxpdmp.simulation.running.path import NO_JUMP, Path
from jaxpdmp.simulation.status import SimulationError, Status, first_fault
from jaxpdmp.stats.degeneracy import check_enough

_N_ORIGINS = 256  # observed cycles that are kept, for paths to begin from


class Part(NamedTuple):
    """A law, and the range of the values that it was learned from."""

    law: MixtureLaw
    observed_range: Array

    def draw(self, given: Array, levels: Array) -> tuple[Array, Array]:
        """Return a draw, and how far it had to go beyond the data."""
        return draw_near_data(self.law, self.observed_range, given, levels, may_drift=False)


@pytree
class Chain:
    """A learned chain of cycles. Print it to see what was found.

    Attributes:
        n_cycles: the number of cycles that it was learned from.
        n_skipped: those left out for an unknown start or wait or, with memory, predecessor.
        memory: 1 if each cycle depends on the one before, and 0 if on its start alone.
    """

    n_cycles: Array
    n_skipped: Array
    memory: int = static()
    _cycle: Part
    _jump: Part
    _origins: Array  # starts, with the cycle before each if there is memory
    _state_shape: tuple[int, ...] = static()

    def __repr__(self) -> str:
        if not is_one_result(self, self.n_cycles):
            return print_fields(self)
        lines = [f"A chain of {self.n_cycles:,} cycles, with {self.n_skipped:,} more skipped."]
        names = part_names(self._state_shape, self.memory)
        for title, part, own in zip(("The cycle:", "The jump:"), self._parts, names, strict=True):
            lines += [title, *(f"  {line}" for line in describe(part.law, own))]
            lines += [f"  {line}" for line in describe_problems(part.law)]
        return "\n".join(lines)

    @property
    def _parts(self) -> tuple[Part, Part]:
        return self._cycle, self._jump

    @property
    def converged(self) -> Array:
        """Whether both laws can be trusted, as in `Fit.converged`."""
        return is_converged(self._cycle.law) & is_converged(self._jump.law)

    def simulate(self, key: Array, n_jumps: int, *, x0: ArrayLike | None = None) -> Path:
        """Simulate one lineage.

        Args:
            key: a JAX random key.
            n_jumps: the number of cycles.
            x0: the first start; by default an observed one that the key picks. With memory, the
                cycle before it is that before the nearest start that was kept.

        Returns:
            A `Path` of `n_jumps` rows.

        Raises:
            SimulationError: if it leaves the data. Under `jit` and `vmap`, its `status` tells.
        """
        check_key(key)
        n_jumps, dim = check_count("n_jumps", n_jumps), math.prod(self._state_shape)
        needed = n_jumps * (10 * dim + 8) * self._origins.dtype.itemsize
        check_memory(f"a path of {n_jumps:,} jumps", needed, "simulate fewer", key)
        if x0 is not None:
            if (x0 := as_array("x0", x0)).shape != self._state_shape:
                raise ValueError(
                    f"x0 must be one state, of shape {self._state_shape}; got {x0.shape}"
                )
            check_finite("x0", x0)
        path = _simulate(self, key, x0, n_jumps)
        if is_concrete(path) and path.status:
            raise SimulationError(
                f"{Status.BEYOND_DATA.message} (after {path.mask.sum()} jumps)", path
            )
        return path

    def log_density(
        self,
        start: ArrayLike,
        dwell: ArrayLike,
        pre: ArrayLike,
        post: ArrayLike,
        lineage: ArrayLike | None = None,
    ) -> Array:
        """Return each cycle's log-likelihood, in which an atom counts for its mass.

        Args:
            start, dwell, pre, post, lineage: N cycles, as in `fit_chain`.

        Returns:
            Shape (N,). It is NaN for a cycle that `fit_chain` would skip, or with no data near.
        """
        parts, is_usable = self._cycles(start, dwell, pre, post, lineage).parts(self.memory)
        total = sum(
            chunks.by_chunks(
                lambda x, y, law=part.law: _log_likelihood(law, x, y), *map(np.nan_to_num, rows)
            )
            for part, rows in zip(self._parts, parts, strict=True)
        )
        return jnp.asarray(chunks.array_module(total).where(is_usable, total, np.nan))

    def _cycles(self, *columns: Any) -> Cycles:
        cycles, shape = as_cycles(*columns, dtype=self._origins.dtype)  # type: ignore[misc]
        if math.prod(shape) != math.prod(self._state_shape):
            raise ValueError(f"the chain has states of shape {self._state_shape}; got {shape}")
        return cycles


@compiled()
def _log_likelihood(law: MixtureLaw, x: Array, y: Array) -> Array:
    return jax.vmap(lambda a, b: jnp.where(law.covers(a), law.log_likelihood(a, b), jnp.nan))(x, y)


@compiled("n_jumps")
def _simulate(chain: Chain, key: Array, x0: Any, n_jumps: int) -> Path:
    origins, shape, (cycle, jump) = chain._origins, chain._state_shape, chain._parts
    dim = math.prod(shape)
    dtype = origins.dtype
    keys = jax.random.split(key, 3)
    first = origins[jax.random.randint(keys[0], (), 0, len(origins))]
    if x0 is not None:
        x0 = jnp.ravel(x0).astype(dtype)
        distances = jnp.abs(origins[:, :dim] - x0[None]) / cycle.law.spread[None, :dim]
        first = origins[jnp.argmin(distances.sum(axis=1))].at[:dim].set(x0)

    def step(now: tuple[Array, Array], levels: list[Array]) -> tuple[Any, tuple[Array, ...]]:
        origin, so_far = now
        drawn, beyond_data = cycle.draw(origin, levels[0])
        start, dwell, pre = origin[:dim], jnp.maximum(drawn[:1], 0), drawn[1:]
        post, beyond = jump.draw(jnp.concatenate([pre, *[dwell, origin] * chain.memory]), levels[1])
        following = jnp.concatenate([post, *[start, dwell, pre] * chain.memory])
        distance = jnp.maximum(beyond_data, beyond)
        so_far, has_left = excursion(so_far, distance)
        return (following, so_far), (start, pre, post, dwell[0], distance > 0, has_left)

    noise = [
        uniform(own, n_jumps, jax.ShapeDtypeStruct((part.law.n_noises,), dtype))
        for own, part in zip(keys[1:], chain._parts, strict=True)
    ]
    zero, never = jnp.zeros((), dtype), jnp.zeros(n_jumps, bool)
    *states, dwell, extrapolated, has_left = lax.scan(step, (first, zero), noise)[1]
    mask = jnp.cumsum(has_left) == 0
    start, pre, post = (jnp.where(mask[:, None], a, jnp.nan).reshape(-1, *shape) for a in states)
    return Path(
        start=start,
        dwell=jnp.where(mask, dwell, jnp.nan),
        pre=pre,
        post=post,
        forced=never,
        mask=mask,
        extrapolated=extrapolated & mask,
        status=first_fault((~mask[-1], Status.BEYOND_DATA)),
        start_time=zero,
        end=post[-1],
        end_time=dwell.sum(where=mask),
        _origin=first[:dim].reshape(shape),
        _held=zero - 1,
        _tail=zero,
        kind=jnp.where(mask, 0, NO_JUMP).astype(jnp.int8),
        stopped=never[0],
    )


def fit_chain(
    start: ArrayLike | Whole,
    dwell: ArrayLike | None = None,
    pre: ArrayLike | None = None,
    post: ArrayLike | None = None,
    lineage: ArrayLike | None = None,
    memory: int = 0,
    *,
    mask: ArrayLike | None = None,
    discrete: object = None,
) -> Chain:
    """Learn a whole process with no flow: `dwell` and `pre` given `start`, then `post` given `pre`.

    Args:
        start: a `Path`, a batch of them or `io.Pairs`, whole. Their censored waits are then
            finished from longer cycles that began alike, and a mother's cycle counts once.
        dwell, pre, post: or else, with `start`, columns with a row a cycle. Cycles whose start or
            wait is NaN are skipped.
        lineage: a label a row. The cycle before another is the last earlier row with its label.
            Without labels it is the row above, if that landed where this one starts.
        memory: 1 lets both laws depend on the cycle before, and the landing on the start
            and the wait of its own cycle.
        mask: the rows to use.
        discrete: the columns of a state that are modes or counts, as in `fit`.

    Returns:
        A `Chain`, which simulates lineages and scores cycles.

    Raises:
        ValueError: as `fit` does, if the arrays differ in length, or if over a twentieth of the
            waits outlast every record.

    Example:
        >>> import jax, jaxpdmp as pdmp, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> start, dwell = rng.normal(2, 0.2, 4000), rng.normal(30, 3, 4000)
        >>> pre = rng.normal(start + 2, 0.3)
        >>> chain = pdmp.fit_chain(start, dwell, pre, rng.normal(pre / 2, 0.1))
        >>> round(float(chain.simulate(jax.random.key(0), 4000).pre.mean()))
        4
    """
    if memory not in (0, 1):
        raise ValueError(f"memory must be 0 or 1; got {memory!r}")
    given = CycleColumns(start, dwell, pre, post, lineage, mask)
    columns, is_first, censored = cycle_columns(given)
    cycles, shape = as_cycles(*columns)
    parts, is_usable = cycles.parts(memory := int(memory))
    check_enough("cycles with a known start and wait", cycles.is_known.sum())
    if is_usable.sum() < cycles.is_known.sum() / 4:
        warn(
            f"only {is_usable.sum():,} of {cycles.is_known.sum():,} cycles follow another in their "
            "lineage, and memory=1 learns from those alone; check lineage= and the rows' order"
        )
    check_enough("cycles that follow another in their lineage", is_usable.sum())

    learned = []
    declared = _declared(as_discrete(discrete, *[math.prod(shape)] * 2).post, memory)
    samples: list[tuple[Any, ...]] = [(*parts[0], is_usable & is_first), (*parts[1], is_usable)]
    if len(censored[1]):
        origin, drawn = (a[cycles.is_known & is_first] for a in parts[0])
        more = completed(origin, drawn, censored[0].reshape(len(censored[1]), -1), censored[1])
        added = *more, np.isfinite(more[0]).all(axis=1)
        samples[0] = tuple(map(np.concatenate, zip(samples[0], added, strict=True)))
    for (x, y, used), names, own in zip(samples, part_names(shape, memory), declared, strict=True):
        rows = Sample(x, y, np.zeros(len(x), np.int32), used)
        law = learn_law(rows, Options(names, epanechnikov, own, strict=False))
        learned.append(Part(law, jnp.asarray(extremes(y, used))))
    origins = parts[0][0][is_usable]
    origins = origins[np.linspace(0, len(origins) - 1, _N_ORIGINS).astype(int)]
    n_rows = len(is_usable) if columns.mask is None else np.sum(columns.mask)
    counts = (jnp.asarray(count, int) for count in (is_usable.sum(), n_rows - is_usable.sum()))
    return Chain(*counts, memory, *learned, jnp.asarray(origins), shape)  # type: ignore[call-arg,arg-type]


def _declared(state: list[bool | None], memory: int) -> list[Discrete]:
    """Lay out what is said of a state as `Cycles.parts` does. A wait is never a count."""
    origin = state + [*state, False, *state] * memory
    return [Discrete(origin, [False, *state]), Discrete(state + [False, *origin] * memory, state)]
