"""Goodness of fit on held-out jumps, by the probability integral transform (Rosenblatt, 1952).

Under the right model each u = F(yⱼ | x, y₁ … yⱼ₋₁) is uniform, and independent of the past.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_key
from jaxpdmp.base.printing import print_fields
from jaxpdmp.base.pytree import is_one_result, pytree, static
from jaxpdmp.density.input_checks import as_rows
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.result import Fit
from jaxpdmp.diagnostics.rank_statistics import rank_among_draws
from jaxpdmp.diagnostics.uniformity import TESTS, uniformity_tests
from jaxpdmp.inference.calibration import Calibration
from jaxpdmp.inference.chain import Chain
from jaxpdmp.inference.lineages import Cycles
from jaxpdmp.inference.observations import filled, rows_of_columns
from jaxpdmp.jaxtools.batching import map_in_parts
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.model.binding import refuse_events
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.stats.degeneracy import check_enough, check_memory_for_rows
from jaxpdmp.survival.censored_data import Waits, as_waits, summarize
from jaxpdmp.survival.dwell import DwellFit

_SIGNIFICANCE = 0.01  # shared among all the tests, by Bonferroni's rule
_EXACT_SAMPLE_SIZE = 1e18  # a model that was given is as sure as one learned from so many jumps


@pytree
class FitCheck:
    """How far held-out jumps are from the learned laws. Print it for a table.

    Attributes:
        names: what was transformed: each axis of `post`, given those before it, and `dwell`.
        uniforms: the transformed values, a column a name; NaN where the fit has no data near.
        effects: three sizes of misfit a name. "uniform" is the Kolmogorov distance from the
            uniform law. "state" is the correlation with the state that the law is conditioned on.
            "memory" is the correlation with earlier states, which a Markov state leaves at zero.
        p_values: the probability of effects as large, were the model right.
    """

    names: tuple[str, ...] = static()
    uniforms: Array
    effects: dict[str, Array]
    p_values: dict[str, Array]

    @property
    def n_uncovered(self) -> Array:
        """The number of jumps left out for want of data near, a name."""
        return jnp.isnan(self.uniforms).sum(axis=-2)

    @property
    def passed(self) -> Array:
        """Whether no test rejects, at 1% for all together, and most jumps could be checked."""
        least = jnp.stack(list(self.p_values.values()), axis=-1).min(axis=(-1, -2))
        covered = (2 * self.n_uncovered < self.uniforms.shape[-2]).all(axis=-1)
        return (least > _SIGNIFICANCE / (len(TESTS) * len(self.names))) & covered

    def __repr__(self) -> str:
        if not is_one_result(self, self.uniforms, 2):
            return print_fields(self)
        lines = [" " * 8 + "".join(f"{test + ' (p)':>18}" for test in TESTS) + "  uncovered"]
        for i, name in enumerate(self.names):
            cells = (f"{self.effects[t][i]:.3f} ({self.p_values[t][i]:.2g})" for t in TESTS)
            lines += [f"{name:8}{''.join(f'{c:>18}' for c in cells)}{self.n_uncovered[i]:11}"]
        return "\n".join([*lines, "passed" if self.passed else "rejected"])


class _Transformed(NamedTuple):
    """Values that a law makes uniform, a column a name, and what they must not depend on."""

    uniforms: Array
    state: Array
    earlier: Array
    n_learned: Array


def check_fit(
    key: Array,
    fit: Fit | Chain | PDMP | Calibration,
    pre: ArrayLike,
    post: ArrayLike,
    *,
    forced: ArrayLike | None = None,
    waits: DwellFit | None = None,
    start: ArrayLike | None = None,
    dwell: ArrayLike | None = None,
    lineage: ArrayLike | None = None,
) -> FitCheck:
    """Test the goodness of a fit on consecutive held-out jumps.

    Each jump goes through the learned distribution functions (Rosenblatt, 1952). Under the right
    model the results are uniform, and independent of all that came before.

    Args:
        key: completes the censored waits, and spreads the atoms, at random.
        fit: the result of `fit`, `fit_chain` or `calibrate`, or a `PDMP`.
        pre, post, forced: N jumps that it has not seen, in order.
        waits: the result of `fit_dwell`, to check beside that of `fit`.
        start, dwell: the waits that led to the same jumps. A `Chain` and `waits` need them, and so
            does a model if its waits are to be checked.
        lineage: for a `Chain`, as in `fit_chain`.

    Returns:
        A `FitCheck`. Its `uniforms` have N rows, and a column for each axis of `post` and the wait.

    Raises:
        ValueError: if the jumps are too few, or do not match the fit.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> wider = pdmp.models.cell_growth(sd=0.2)
        >>> bool(pdmp.check_fit(jax.random.key(1), wider, path.pre, path.post).passed)
        False
    """
    check_key(key)
    if isinstance(fit, Chain):
        if waits is not None or forced is not None:
            raise ValueError("a chain has its own waits and atoms; give neither waits= nor forced=")
        return _check_chain(key, fit, fit._cycles(start, dwell, pre, post, lineage))
    if isinstance(fit, PDMP | Calibration):
        if waits is not None or lineage is not None:
            raise ValueError("a model has its own waits; give neither waits= nor lineage=")
        return _check_model(key, fit, pre, post, forced, start, dwell)
    if not isinstance(fit, Fit) or not isinstance(waits, DwellFit | None):
        raise TypeError(
            "fit and waits must be the results of fit, or fit_chain, and of fit_dwell; or fit "
            "a PDMP, or the result of calibrate"
        )
    if lineage is not None:
        raise ValueError("lineage= is for checking the result of fit_chain")
    rows, flags, shapes = as_rows(pre, post, forced, None, None, fit.atom.dtype)
    check_enough("held-out pairs", len(rows.pre))
    check_memory_for_rows("held-out pairs", rows.pre)
    fit._shapes.check(shapes)
    if len({item is None for item in (waits, start, dwell)}) > 1:
        raise ValueError("to check the waits, give all of waits=, start= and dwell=")
    names = _names("post", rows.post.shape[1])
    found = [_landings(key, fit, rows.pre, rows.post, flags)]
    if start is not None and dwell is not None:
        held_out, _ = as_waits(start, dwell, forced, None)
        if held_out.start.shape != rows.pre.shape:
            raise ValueError(f"start must have pre's shape, {np.shape(pre)}; got {np.shape(start)}")
        names, found = (*names, "dwell"), [*found, _waits(key, waits, held_out, rows.pre)]
    return _verdict(names, found)


def _names(name: str, dim: int) -> tuple[str, ...]:
    return (name,) if dim == 1 else tuple(f"{name}[{axis}]" for axis in range(dim))


@compiled("names")
def _verdict(names: tuple[str, ...], found: list[_Transformed]) -> FitCheck:
    results = [jax.vmap(uniformity_tests, (1, None, None, None), -1)(*part) for part in found]
    effects, p_values = jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)
    return FitCheck(names, jnp.column_stack([part.uniforms for part in found]), effects, p_values)


@compiled()
def _landings(key: Array, fit: Fit, pre: Array, post: Array, forced: Array | None) -> _Transformed:
    jump, earlier = fit._jump, jnp.roll(jnp.concatenate([pre, post], axis=1), 1, axis=0)
    forced = jax.vmap(jump.is_at_boundary)(pre) if forced is None else forced
    noise = jax.random.uniform(jax.random.fold_in(key, 1), post.shape, post.dtype)
    return _Transformed(levels_of(fit, pre, post, noise, forced), pre, earlier, fit.n_jumps)


@compiled(fast_compile=True)
def levels_of(fit: Fit, pre: Array, post: Array, noise: Array, forced: Array) -> Array:
    """Return Rosenblatt's transform of each pair, in which `noise` spreads the atoms."""

    def level(x: Array, y: Array, shares: Array, flag: Array) -> Array:
        return fit._jump.ask(x, flag, lambda law: law.rosenblatt(x, y, shares))

    return map_in_parts(level, (pre, post, noise, forced), fit._jump.interior.batch_size)


@compiled()
def _waits(key: Array, waits: DwellFit, held_out: Waits, pre: Array) -> _Transformed:
    start, spread, censored, _ = summarize(held_out)[0]
    dwell = jnp.where(waits._table.is_atom(held_out.dwell), held_out.dwell, spread)
    noise = jax.random.uniform(key, dwell.shape, dwell.dtype)
    uniforms = jax.vmap(waits._table.randomized_cdf)(start, dwell, censored, noise)
    earlier = jnp.roll(jnp.column_stack([start, dwell, pre]), 1, axis=0)
    return _Transformed(uniforms[:, None], start, earlier, waits.n_waits)


def _check_model(key: Array, fit: PDMP | Calibration, *columns: Any) -> FitCheck:
    model, n_jumps = (
        (fit, _EXACT_SAMPLE_SIZE) if isinstance(fit, PDMP) else (fit.model, fit.n_jumps)
    )
    refuse_events(model, "pairs do not say which rows were events; compare by log_likelihood")
    rows = rows_of_columns(model, *columns)
    n = len(rows.pre)
    check_enough("held-out pairs", n)
    pre, post = rows.pre.reshape(n, -1), rows.post.reshape(n, -1)
    check_memory_for_rows("held-out pairs", pre)
    landings, waits = rank_among_draws(key, model, rows)
    names, n_learned = _names("post", post.shape[1]), jnp.asarray(n_jumps, pre.dtype)
    found = [_Transformed(landings, pre, jnp.roll(jnp.hstack([pre, post]), 1, axis=0), n_learned)]
    if waits is not None:
        known = filled(rows)
        start = known.start.reshape(n, -1)
        earlier = jnp.roll(jnp.column_stack([start, known.dwell, pre]), 1, axis=0)
        names += ("dwell",)
        found.append(_Transformed(waits[:, None], start, earlier, n_learned))
    return _verdict(names, found)


def _check_chain(key: Array, chain: Chain, cycles: Cycles) -> FitCheck:
    parts, is_usable = cycles.parts(chain.memory)
    check_enough("held-out cycles", is_usable.sum())
    check_memory_for_rows("held-out cycles", parts[1][0])
    # What a chain has forgotten: the cycle before those that it knows, and the rest of this one.
    past = cycles.before(1 + chain.memory)[is_usable]
    known = past[~np.isnan(past).any(axis=1)]
    past = np.where(np.isnan(past), np.median(known, axis=0) if len(known) else 0, past)
    own = np.column_stack([cycles.start, cycles.dwell])[is_usable]
    found = []
    for part, rows, earlier, own_key in zip(
        chain._parts,
        parts,
        (past, np.column_stack([past, own])),
        jax.random.split(key),
        strict=True,
    ):
        given, drawn = (array[is_usable] for array in rows)
        uniforms = _probability_transform(own_key, part.law, given, drawn)
        found.append(_Transformed(uniforms, given, earlier, chain.n_cycles))  # type: ignore[arg-type]
    dim = cycles.pre.shape[1]
    return _verdict(("dwell", *_names("pre", dim), *_names("post", dim)), found)


@compiled()
def _probability_transform(key: Array, law: MixtureLaw, given: Array, drawn: Array) -> Array:
    def transform(x: Array, y: Array, shares: Array) -> Array:
        return jnp.where(law.covers(x), law.rosenblatt(x, y, shares), jnp.nan)

    noise = jax.random.uniform(key, drawn.shape, drawn.dtype)
    return map_in_parts(transform, (given, drawn, noise), law.batch_size)
