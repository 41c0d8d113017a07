"""Maximum likelihood within bounds: Newton's method with a line search, and L-BFGS between steps.

Each round whitens the parameters by I = −∇²ℓ, so that their units do not matter. The distance from
the maximum is Newton's decrement √(∇ℓ·I⁻¹∇ℓ), in standard errors, and I⁻¹ is the covariance.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxpdmp.base.pytree import T, tree_where
from jaxpdmp.jaxtools.batching import map_in_parts
from jaxpdmp.jaxtools.derivatives import finite_or_zero
from jaxpdmp.stats.linalg import dot

_MAX_ROUNDS = 100  # each with a new Hessian (heuristic)
_MAX_COLUMNS = 32  # of the Hessian at once, each of which takes the memory of a gradient
# With more, a Hessian costs so many gradients that L-BFGS repays its compiling (heuristic).
_MAX_NEWTON_ENTRIES = 12
_MAX_FORWARD_ENTRIES = 6  # for which forward mode alone is as quick, and compiles in half the time
_MAX_LBFGS_STEPS = 12  # in a round (heuristic)
_MAX_HALVINGS = 30  # of a line search, which takes a step down to 1e-9
_MAX_NEWTON_DISTANCE = 0.5  # within this, differences of values are too flat to guide a line search
_MAX_NEWTON_STEPS = 3  # at the end, where each doubles the digits
_MAX_FINAL_DISTANCE = 0.01  # negligible beside the one standard error of sampling
_PROBE_DISTANCE = 1e-4  # uphill, where a parameter is tried for the edge of the support (heuristic)

Terms = Callable[[Array], Array]


class Maximum(NamedTuple):
    """A point with its curvature, its `distance` from the top in standard errors, and its limits.

    An entry `is_bounded` if it would leave its bounds, and `is_edge` if it would make the data
    impossible. Those that are `is_flat` can move, alone or together, with no effect.
    """

    point: Array
    value: Array
    covariance: Array
    distance: Array
    is_bounded: Array
    is_edge: Array
    is_flat: Array

    @property
    def converged(self) -> Array:
        return self.distance <= _MAX_FINAL_DISTANCE


class _Iterate(NamedTuple):
    point: Array
    maximum: Maximum  # the last at which the data were possible
    prepared: Any
    n_rounds: Array
    n_polishes: Array
    needs_line_search: Array
    going: Array


def maximize(
    prepare: Callable[[Array], T],
    terms_given: Callable[[T, Array], Array],
    start: Array,
    low: Array,
    high: Array,
) -> tuple[Maximum, T]:
    """Maximise a sum of terms in rounds, each in the metric of a fresh Hessian.

    `prepare(point)` gives what the terms need near that point; that at the maximum is returned.
    """

    def inside(point: Array) -> Array:
        return jnp.where(point < low, low, jnp.where(point > high, high, point))

    def one_round(now: _Iterate) -> _Iterate:
        point, prepared = now.point, prepare(now.point)
        terms = functools.partial(terms_given, prepared)
        hessian, (slope, before) = _derivatives(terms, point)
        is_possible = jnp.isfinite(before.sum())

        def loss(at: Array) -> Array:
            # Row by row, the difference keeps digits that a difference of sums would lose.
            value = (before - terms(inside(at))).sum()
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        def is_near(maximum: Maximum) -> Array:
            return (maximum.distance < _MAX_NEWTON_DISTANCE) & ~now.needs_line_search

        probes, examine = _examiner(point, before.sum(), slope, hessian, low, high)
        (maximum, whitening, newton), length = _probe_and_search(
            loss, probes, examine, lambda maximum: is_possible & ~is_near(maximum)
        )
        step = jnp.where(is_near(maximum), 1, length) * newton
        if len(point) > _MAX_NEWTON_ENTRIES:
            is_far = is_possible & ~is_near(maximum)
            step = _lbfgs(lambda at: loss(point + dot(whitening, at)), step, is_far)
        following = inside(point + dot(whitening, step))
        n_polishes = jnp.where(is_near(maximum) & is_possible, now.n_polishes + 1, 0)
        # Newton's step is taken unseen. If it was over a cliff, go back and search instead.
        following = jnp.where(is_possible, following, now.maximum.point)
        kept = tree_where(is_possible, (maximum, prepared), now[1:3])
        going = (
            (following != point).any()
            & (n_polishes <= _MAX_NEWTON_STEPS)
            & (now.n_rounds < _MAX_ROUNDS)
        )
        return _Iterate(
            following, kept[0], kept[1], now.n_rounds + 1, n_polishes, ~is_possible, going
        )

    no, never = jnp.zeros(len(start), bool), jnp.full_like(start[0], jnp.nan)
    blank = Maximum(start, never, never * jnp.outer(start, start), never, no, no, no)
    unprepared = jax.tree.map(jnp.zeros_like, jax.eval_shape(prepare, start))
    begun = _Iterate(start, blank, unprepared, jnp.int32(1), jnp.int32(0), no[0], ~no[0])
    return lax.while_loop(lambda now: now.going, one_round, begun)[1:3]


def _derivatives(terms: Terms, point: Array) -> tuple[Array, tuple[Array, Array]]:
    """Return the sum's Hessian, and its gradient with the terms."""

    def with_slope(at: Array) -> tuple[Array, tuple[Array, Array]]:
        values, pull_back = jax.vjp(terms, at)
        (slope,) = pull_back(jnp.ones_like(values))
        return slope, (slope, values)

    def column(direction: Array) -> Array:
        return jax.jvp(lambda at: with_slope(at)[0], (point,), (direction,))[1]

    def with_forward_slope(at: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, values = jax.jacfwd(lambda a: ((found := terms(a)).sum(), found), has_aux=True)(at)
        return slope, (slope, values)

    try:
        if len(point) <= _MAX_FORWARD_ENTRIES:
            with contextlib.suppress(TypeError):  # as a user's `custom_vjp` raises
                return jax.jacfwd(with_forward_slope, has_aux=True)(point)
        if len(point) <= _MAX_COLUMNS:
            return jax.jacfwd(with_slope, has_aux=True)(point)
        directions = jnp.eye(len(point), dtype=point.dtype)
        return map_in_parts(column, [directions], _MAX_COLUMNS), with_slope(point)[1]
    except NotImplementedError:  # JAX has only one derivative of a gamma law's cdf in its shape
        steps = jnp.finfo(point.dtype).eps ** (1 / 3) * jnp.where(point != 0, jnp.abs(point), 1)
        shifts = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
        above, below = jnp.split(lax.map(lambda shift: with_slope(point + shift)[0], shifts), 2)
        return (above - below) / (2 * steps[:, None]), with_slope(point)[1]


class _Examined(NamedTuple):
    """A point, a matrix that whitens its Hessian, and Newton's step in those units."""

    maximum: Maximum
    whitening: Array
    newton: Array


class _Search(NamedTuple):
    """The probes' findings, and then the best `length` of Newton's step so far, with its loss."""

    number: Array
    is_edge: Array
    examined: _Examined
    trial: Array
    length: Array
    least: Array
    going: Array


def _probe_and_search(
    loss: Callable[[Array], Array],
    probes: Array,
    examine: Callable[[Array], _Examined],
    is_wanted: Callable[[Maximum], Array],
) -> tuple[_Examined, Array]:
    """Try the probes, and then lengths of Newton's step: doubled while that gains, or else halved.

    Both are one loop, since compiling the loss takes seconds for each place where it is called.
    """
    n = len(probes)

    def attempt(now: _Search) -> _Search:
        maximum, whitening, newton = now.examined
        is_probe = now.number < n
        moved = maximum.point + dot(whitening, now.trial * newton)
        value = loss(jnp.where(is_probe, probes[jnp.minimum(now.number, n - 1)], moved))
        is_edge = jnp.where(jnp.arange(n) == now.number, value == jnp.inf, now.is_edge)
        examined = lax.cond(now.number == n - 1, examine, lambda _: now.examined, is_edge)

        is_better = ~is_probe & (value < now.least)
        is_over = jnp.where(is_better, now.trial < 1, now.length > 0)
        trial = jnp.where(is_probe, 1, jnp.where(is_better, 2 * now.trial, now.trial / 2))
        going = (now.number < n - 1) | (is_wanted(examined.maximum) & ~is_over)
        length, least = tree_where(is_better, (now.trial, value), (now.length, now.least))
        going &= now.number < n + _MAX_HALVINGS
        return _Search(now.number + 1, is_edge, examined, trial, length, least, going)

    no, zero = jnp.zeros(n, bool), jnp.zeros((), probes.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(examine, no))
    begun = _Search(jnp.int32(0), no, blank, zero, zero, zero, ~no[0])
    done = lax.while_loop(lambda now: now.going, attempt, begun)
    return done.examined, done.length


def _examiner(
    point: Array, value: Array, slope: Array, hessian: Array, low: Array, high: Array
) -> tuple[Array, Callable[[Array], _Examined]]:
    """Return a probe uphill of each entry, and a function of which of those are impossible."""
    information = -(hessian + hessian.T) / 2
    # With no curvature of its own, an entry is measured by its size, or by its slope.
    curvature = jnp.abs(jnp.diag(information))
    has_curvature = curvature > 0
    plain = jnp.where(point != 0, jnp.abs(point), finite_or_zero(1 / jnp.abs(slope)))
    scale = jnp.where(has_curvature, curvature**-0.5, jnp.where(slope != 0, plain, 0))

    is_bounded = ((point <= low) & (slope < 0)) | ((point >= high) & (slope > 0)) | (low == high)
    nudges = jnp.maximum(_PROBE_DISTANCE * scale, 16 * jnp.finfo(point.dtype).eps * jnp.abs(point))
    probes = jnp.clip(point[None] + jnp.diag(jnp.sign(slope) * nudges), low[None], high[None])
    return probes, functools.partial(_examine, point, value, slope, information, scale, is_bounded)


def _examine(
    point: Array,
    value: Array,
    slope: Array,
    information: Array,
    scale: Array,
    is_bounded: Array,
    is_edge: Array,
) -> _Examined:
    scale = jnp.where(is_bounded | is_edge, 0, scale)
    has_curvature = jnp.abs(jnp.diag(information)) > 0

    is_left_out = scale == 0
    scaled = jnp.where(jnp.outer(scale, scale) > 0, information * scale[:, None] * scale[None], 0)
    scaled += jnp.diag(is_left_out | ~has_curvature)
    values, vectors = jnp.linalg.eigh(scaled)
    flatness = 30 * jnp.finfo(point.dtype).eps ** 0.8  # well above the Hessian's own error
    is_null = jnp.abs(values) < flatness
    whitening = scale[:, None] * vectors * jnp.where(is_null, 0, jnp.abs(values) ** -0.5)[None]
    along_null = scale[:, None] * vectors * is_null[None]
    newton = dot((whitening + along_null).T, slope)

    is_flat = (vectors**2 * is_null[None]).sum(axis=1) > 1e-4
    is_flat |= ~has_curvature & (slope == 0)
    distance = jnp.linalg.norm(newton)
    distance = jnp.where(
        values.min() < -flatness, jnp.maximum(distance, _MAX_NEWTON_DISTANCE), distance
    )
    covariance = dot(whitening, whitening.T)
    maximum = Maximum(point, value, covariance, distance, is_bounded, is_edge, is_flat)
    return _Examined(maximum, whitening + along_null, newton)


def _lbfgs(loss: Callable[[Array], Array], origin: Array, is_wanted: Array) -> Array:
    """Return where L-BFGS gets to, in whitened units."""
    halving = optax.scale_by_backtracking_linesearch(_MAX_HALVINGS, decrease_factor=0.5)
    optimizer = optax.lbfgs(scale_init_precond=False, linesearch=halving)

    def step(carry: Any) -> Any:
        at, state, count, _ = carry
        value, slope = jax.value_and_grad(loss)(at)
        move, state = optimizer.update(slope, state, at, value=value, grad=slope, value_fn=loss)
        gain = value - optax.tree_utils.tree_get(state, "value")
        return (
            jnp.where(gain > 0, at + move, at),
            state,
            count + 1,
            gain > _MAX_NEWTON_DISTANCE**2 / 4,
        )

    begun = origin, optimizer.init(origin), 0, is_wanted
    return lax.while_loop(lambda carry: carry[3] & (carry[2] < _MAX_LBFGS_STEPS), step, begun)[0]
