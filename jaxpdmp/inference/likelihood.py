"""The log-likelihood of observed jumps: that of a marked point process.

    Σ over jumps of [log λ(Φ(start, dwell)) + log q(pre, post)] − Σ over waits of ∫λ(Φ(start, t)) dt

The rate and its integral follow the same flow Φ, that of the parameters being scored. Only so is a
wait's term a density at all parameters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpdmp.base.printing import print_fields
from jaxpdmp.base.pytree import hide_static, unchecked
from jaxpdmp.inference.blurred_boundary import blurred_boundary, time_to_boundary
from jaxpdmp.inference.certain_laws import is_certain
from jaxpdmp.inference.hazards import dwell_logs, inverted, rate_integral, survey_rate
from jaxpdmp.inference.observations import Observed, Rows, as_rows, filled, rebuilt, row_at
from jaxpdmp.inference.quadrature_over_errors import N_WAIT_NODES, over_landings, over_waits
from jaxpdmp.io.pairs import Pairs
from jaxpdmp.jaxtools.batching import map_in_parts
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.event_detection.problem import Survey
from jaxpdmp.simulation.model import kinds
from jaxpdmp.simulation.model.binding import (
    bind,
    bind_conditions,
    has_conditions,
    has_kinds,
    is_inside,
    rates_by_kind,
    shaped,
)
from jaxpdmp.simulation.model.law import Sampler, as_sampler, log_of, log_sum
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.stepping.event_queue import NO_EVENT

_MAX_FAST_COMPILE_ROWS = 20_000  # a call then takes a hundredth of its compiling
_MAX_BATCH_ROWS = 2048  # heuristic
_MAX_INTEGRATED_ROWS = 128  # on a CPU, where all wait for the slowest one's integral (heuristic)
_MAX_BATCH_NUMBERS = 2**21  # a choice among laws copies the parameters for each row: 8 MB
# Of a wait, or of its way to the boundary: a hundred times the solver's tolerance.
_MAX_OVERSHOOT = 1e-3


class LikelihoodTerms(NamedTuple):
    """The parts of a log-likelihood. What is missing or masked adds zero.

    Attributes:
        waits, landings: those of each jump's wait, and of where it landed.
        last: that of the wait which a horizon cut short; or of all censored waits of `Pairs`.
    """

    waits: Array
    landings: Array
    last: Array

    def __repr__(self) -> str:
        return print_fields(self)


def log_likelihood(model: PDMP, path: Observed, *, waits_only: bool = False) -> Array:
    """Return the log-likelihood of observed jumps under a model, given their starts.

    A wait adds log λ − ∫λ, both along the model's flow from its start, or the integral alone if the
    boundary, an event or the horizon ended it. λ is that of the jump's kind, if the kind is known.
    A landing adds log q(pre, post); that of an event adds nothing if its law is certain.

    The censored waits of `Pairs` count too. If `Pairs` are noisy, each term is averaged over the
    true values. The noise is what they give, or else what the gap from the flow to `pre` shows.

    Args:
        model: the process, at the parameters to score.
        path: a `Path`, `JumpTimes`, a batch of either, or a lab's `io.Pairs`.
        waits_only: leave out the landings, as a jump with no density requires.

    Returns:
        A number. Impossible data give −∞, and `log_likelihood_terms` tells which row.

    Raises:
        ValueError: if a law that is needed does not know its density, a kind is unknown to the
            model, or `JumpTimes` meet a model whose landings are random.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> gene = pdmp.models.bursty_gene
        >>> path = pdmp.simulate(jax.random.key(0), gene(rate=3.0), 1.0, 1000)
        >>> bool(pdmp.log_likelihood(gene(3.0), path) > pdmp.log_likelihood(gene(2.0), path))
        True
    """
    total = _total(model, as_rows(model, path), bool(waits_only))
    # A NaN here is never meant, so JAX is given an operation in which to find it.
    return 1 * total if jax.config.jax_debug_nans else total  # type: ignore[attr-defined]


def log_likelihood_terms(
    model: PDMP, path: Observed, *, waits_only: bool = False
) -> LikelihoodTerms:
    """Return the terms whose sum is `log_likelihood`, in the order of the jumps.

    Args:
        model, path, waits_only: as in `log_likelihood`.

    Returns:
        `LikelihoodTerms`, whose `waits` and `landings` have an entry a jump.

    Raises:
        ValueError: as `log_likelihood` does.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> gene = pdmp.models.bursty_gene()
        >>> path = pdmp.simulate(jax.random.key(0), gene, 1.0, 1000)
        >>> pdmp.log_likelihood_terms(gene, path).waits.shape
        (1000,)
    """
    waits, landings = row_terms(model, as_rows(model, path), bool(waits_only))
    if isinstance(path, Pairs):
        return LikelihoodTerms(waits[: len(path)], landings[: len(path)], waits[len(path) :].sum())
    waits, landings = (a.reshape(*jnp.shape(path.times)[:-1], -1) for a in (waits, landings))
    return LikelihoodTerms(waits[..., :-1], landings[..., :-1], waits[..., -1])


def _are_few(model: PDMP, rows: Rows, waits_only: bool) -> bool:
    return len(rows.pre) * (1 if rows.errors is None else N_WAIT_NODES) <= _MAX_FAST_COMPILE_ROWS


@compiled("waits_only", fast_compile=_are_few)
def _total(model: PDMP, rows: Rows, waits_only: bool) -> Array:
    return _sum(*row_terms(model, rows, waits_only))


@jax.custom_jvp
def _sum(waits: Array, landings: Array) -> Array:
    """An impossible wait overrules an undefined landing. The gradient needs neither's value."""
    return jnp.where(jnp.isneginf(waits).any(), -jnp.inf, jnp.sum(waits + landings))


_sum.defjvp(lambda terms, tangents: (_sum(*terms), jnp.sum(tangents[0] + tangents[1])))


@compiled("waits_only", fast_compile=_are_few)
def row_terms(model: PDMP, rows: Rows, waits_only: bool) -> tuple[Array, Array]:
    """Return the terms of each row's wait and landing."""
    return surveyed_terms(model, rows, waits_only, survey_rows(model, rows))


@compiled()
def survey_rows(model: PDMP, rows: Rows) -> Survey | None:
    """Survey the model from the first start."""
    if rows.dwell is None:
        return None
    rows = filled(rows)
    return survey_rate(model, rows.start[0], rows.dwell)


@compiled("waits_only")
def surveyed_terms(
    model: PDMP, rows: Rows, waits_only: bool, survey: Survey | None
) -> tuple[Array, Array]:
    """As `row_terms`, with the survey of this model or of one much like it."""
    waits_only |= rows.is_first is not None
    if waits_only and rows.dwell is None:
        raise ValueError("these pairs have no times, so the waits alone have no likelihood")
    laws = [] if waits_only else _scored_laws(model, rows.pre[0])
    if not all(law is None or law._knows_density for law in laws):
        raise ValueError(
            "a law of the model's jump has no known density; use one of jaxpdmp.transitions or "
            "Law(..., density=...), or ask for the likelihood of the waits with waits_only=True"
        )
    rows = filled(rebuilt(model, rows))

    def terms(index: Array) -> tuple[Array, Array]:
        row = row_at(model, rows, index)
        wait = landing = jnp.zeros((), row.dtype)
        at = row.pre
        if row.errors is not None:
            return _noisy_terms(model, survey, laws, row, rows.forced is not None)
        if row.dwell is not None:
            wait, end = wait_term(model, survey, row)
            wait, at = jnp.where(row.is_wait, wait, 0), jnp.where(row.is_wait, end, at)
        if not waits_only:
            landing = jnp.where(row.is_jump, _landing_term(model, laws, row, at), 0)
        return wait, landing

    size = _MAX_BATCH_ROWS
    if len(laws) > 1:
        n_numbers = sum(jnp.size(leaf) for leaf in jax.tree.leaves(hide_static(model.params)))
        size = min(size, _MAX_BATCH_NUMBERS // (n_numbers + 1))
    most = _MAX_INTEGRATED_ROWS
    if rows.errors is not None:
        size, most = -(-8 * size // rows.errors.n_landing_nodes), most // N_WAIT_NODES
    if survey is None or jax.default_backend() != "cpu":
        return map_in_parts(terms, [jnp.arange(len(rows.pre))], size)
    # Waits of like length take about as many steps. XLA would take seconds to sort known ones.
    order = jnp.argsort(lax.optimization_barrier(lax.stop_gradient(rows.dwell)))
    found = map_in_parts(terms, [order], min(size, most))
    return jax.tree.map(lambda a: jnp.zeros_like(a).at[order].set(a, unique_indices=True), found)


def _noisy_terms(
    model: PDMP, survey: Survey | None, laws: list[Sampler | None], row: Rows, has_flags: bool
) -> tuple[Array, Array]:
    unbounded = unchecked(PDMP, **vars(model) | {"boundary": None, "exit_time": None})

    def of_waits(starts: Array, dwells: Array, weights: Array) -> Array:
        starts, is_jump = starts.reshape(-1, *row.pre.shape), row.is_jump & (weights > 0)

        def of_one(x: Array, dwell: Array, is_random: Array) -> Array:
            true = row._replace(start=x, pre=x, dwell=dwell, forced=jnp.zeros((), bool))
            return wait_term(unbounded, survey, true._replace(is_jump=is_random))[0]

        spare = time_to_boundary(model, survey, starts, dwells)
        if spare is None:
            return jnp.where(row.forced, -jnp.inf, jax.vmap(of_one)(starts, dwells, is_jump))
        both = jnp.stack([is_jump, jnp.zeros_like(is_jump)])
        inside = (dwells + jnp.minimum(spare, 0)).clip(0)
        ended, lasted = jax.vmap(jax.vmap(of_one), (None, None, 0))(starts, inside, both)
        within, on = blurred_boundary(spare, weights)
        if has_flags:
            return jnp.where(row.forced, lasted, ended + within)
        return jax.vmap(log_sum, 1)(
            jnp.stack([ended + within, jnp.where(is_jump, lasted + on, -jnp.inf)])
        )

    def of_landing(pre: Array, post: Array) -> Array:
        x, y = pre.reshape(row.pre.shape), post.reshape(row.pre.shape)
        return _landing_term(model, laws, row._replace(pre=x, post=y), x)

    assert row.errors is not None
    wait = landing = jnp.zeros((), row.dtype)
    if row.errors.wait is not None:
        wait = jnp.where(row.is_wait, over_waits(of_waits, row.errors), 0)
    if laws:
        landing = jnp.where(row.is_jump, over_landings(of_landing, row.errors), 0)
    return wait, landing


def _scored_laws(model: PDMP, x: Array) -> list[Sampler | None]:
    """Return all the laws, with None for an event's that leaves nothing to chance."""
    own = kinds.laws(model)
    of_events = kinds.all_laws(model)[len(own) :]
    is_given = (not law._knows_density and is_certain(model, law, x) for law in of_events)
    return [*own, *(None if flag else law for flag, law in zip(is_given, of_events, strict=True))]


def _chosen(index: Array, branches: Sequence[Callable[[], Array]], is_large: bool) -> Array:
    """Take one branch. `lax.switch` keeps the others' NaNs from a gradient, but copies tables."""
    if is_large:
        return jnp.stack([branch() for branch in branches])[index.astype(int)]
    return lax.switch(index.astype(jnp.int32), branches)


def wait_term(model: PDMP, survey: Survey | None, row: Rows) -> tuple[Array, Array]:
    """Return the log-likelihood of one row's wait, and the state at which its rate was read."""
    is_random = row.is_jump & ~row.forced
    end, at = None, row.pre
    zero = jnp.zeros_like(row.dwell)
    if model.rate is not None:
        integral, end = rate_integral(model, survey, row.start, row.dwell, row.is_wait, row.time)
        if survey is not None:
            at = _state_of_jump(model, row, end)
        value = jnp.where(is_random, log_of(_possible_rates(model, row, at).sum()), 0) - integral
    elif model.inverse_hazard is not None:
        integral, log_rate = inverted(model, row.start, row.dwell)
        value = jnp.where(is_random, log_rate, 0) - integral
    elif model.dwell is not None:
        value = _dwell_term(model, row, is_random)
    else:
        value = jnp.where(is_random, -jnp.inf, zero)
    return jnp.where(_is_impossible(model, row, end), -jnp.inf, value), at


def _state_of_jump(model: PDMP, row: Rows, end: Array | None) -> Array:
    """Return where the flow leads, which for an ODE is `end`."""
    if end is None:
        return bind(model, "flow", row.pre)(row.start, row.dwell)
    # The solver's error can carry a jump over the edge of a pulse, to where the rate is zero.
    move, rate = jnp.abs(row.pre - row.start), bind(model, "rate", end)
    is_close = jnp.all(jnp.abs(end - row.pre) <= _MAX_OVERSHOOT * move)
    return jnp.where(is_close & (rate(end) == 0), row.pre, end)


def _possible_rates(model: PDMP, row: Rows, x: Array) -> Array:
    """Return the rate at x of each kind that the jump may be of, and zero for the others."""
    if not has_kinds(model):
        return bind(model, "rate", x)(x)
    rates = rates_by_kind(model, x)
    if row.kind is not None:
        return jnp.where(jnp.arange(len(rates)) == row.kind, rates, 0)
    return rates if row.possible is None else jnp.where(row.possible, rates, 0)


def _dwell_term(model: PDMP, row: Rows, is_random: Array) -> Array:
    log_density, log_survival = dwell_logs(model)
    is_large = as_sampler("dwell", model.dwell)._is_learned
    x, time = (row.start, row.dwell) if row.age is None else (row.landing, row.age + row.dwell)
    ends = [lambda: log_survival(x, time), lambda: log_density(x, time)]
    value = _chosen(is_random, ends, is_large)
    if row.age is None:
        return value
    before = [lambda: jnp.zeros_like(time), lambda: log_survival(x, row.age)]
    return value - _chosen(row.age > 0, before, is_large)


def _is_impossible(model: PDMP, row: Rows, end: Array | None) -> Array:
    """Tell whether a wait is negative, outlasts the flow's stay in E, or is forced by nothing."""
    boundary, exit_time = (bind(model, name, row.pre) for name in ("boundary", "exit_time"))
    by_boundary = row.forced if row.event is None else row.forced & (row.event == NO_EVENT)
    is_impossible = row.dwell < 0
    if has_conditions(model):
        is_impossible |= _passes_condition(model, row, end)
    if boundary is None and exit_time is None:
        return is_impossible | by_boundary
    is_late = row.is_jump & ~is_inside(model, row.pre)
    if exit_time is not None:
        is_late |= row.dwell * (1 - _MAX_OVERSHOOT) > exit_time(row.start)
    elif end is not None or model.vector_field is None:
        end = bind(model, "flow", row.pre)(row.start, row.dwell) if end is None else end
        is_late |= boundary(end) < -_MAX_OVERSHOOT * jnp.abs(boundary(row.start))
    return is_impossible | (is_late & ~by_boundary)


def _passes_condition(model: PDMP, row: Rows, end: Array | None) -> Array:
    """Tell whether a wait's flow ends well past the condition of an event that did not come."""
    if end is None and model.vector_field is not None:
        return jnp.zeros((), bool)
    end = bind(model, "flow", row.pre)(row.start, row.dwell) if end is None else end
    before, after = map(bind_conditions(model, row.pre), (row.start, end))
    is_by_event = row.event != NO_EVENT
    return ~is_by_event & ((before > 0) & (after < -_MAX_OVERSHOOT * before)).any()


def _landing_term(model: PDMP, laws: list[Sampler | None], row: Rows, at: Array) -> Array:
    """Return the log-density of a landing. Kinds are weighed by their rates `at` a state."""

    def by(law: Sampler | None) -> Array:
        if law is None:
            return jnp.zeros((), row.dtype)
        value = law._log_density(row.pre, row.post, model.params, row.forced)
        return shaped("jump's density", value, (), row.dtype)

    branches: list[Any] = [functools.partial(by, law) for law in laws]
    is_large, kind = any(law and law._is_learned for law in laws), 0
    if has_kinds(model) and row.kind is None:
        of_kinds, rates = branches[: len(model.jump)], _possible_rates(model, row, at)

        def of_any_kind() -> Array:
            logs = jnp.stack([branch() for branch in of_kinds]) + log_of(rates)
            return jnp.where(rates.sum() == 0, -jnp.inf, log_sum(logs) - log_of(rates.sum()))

        branches = [of_any_kind, *branches[len(of_kinds) :]]
    elif has_kinds(model):
        kind = row.kind
    n_own = len(branches) - len(model.events)
    number = jnp.where(row.forced, n_own - 1, kind)
    if row.event is not None:
        number = jnp.where(row.event == NO_EVENT, number, n_own + row.event)
    value = _chosen(number, branches, is_large)
    if not has_kinds(model) or (row.kind is None and row.possible is None):
        return value

    def of_kind() -> Array:
        own, total = _possible_rates(model, row, at).sum(), rates_by_kind(model, at).sum()
        return jnp.where(own == 0, -jnp.inf, log_of(own) - log_of(total))

    # A wait's term has the probability of its kind. With no wait, it is counted here.
    is_untimed = ~row.forced if row.is_wait is None else ~row.forced & ~row.is_wait
    return value + _chosen(is_untimed, [lambda: jnp.zeros_like(value), of_kind], is_large)
