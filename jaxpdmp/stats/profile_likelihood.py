"""Maximum likelihood where some parameters move a step, so that no gradient leads to them.

Those are scanned one at a time, in turn with Newton's method for the rest. Each gets the interval
in which its profile likelihood stays near the maximum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.pytree import tree_where
from jaxpdmp.jaxtools.derivatives import finite_or_zero
from jaxpdmp.stats.quasi_newton import Maximum, maximize

# At a change point the log-likelihood ratio is the larger of two exponential draws, or less
# (Siegmund, 1988). This is its 95% quantile.
_DROP = -float(np.log(1 - 0.95**0.5))
# The log-likelihood is a sawtooth, whose tips a grid misses. So a scan refines where it has dropped
# by up to the first of these more, and counts as likely what has by up to the second.
_REFINED_MARGIN = 3.0
_LIKELY_MARGIN = 0.75
_MIN_GAIN = 0.02  # of the log-likelihood, for which a scanned entry is moved
_MAX_ROUNDS = 20
GRID = 33  # values in one pass of a scan
_MIN_STEP_SHARE = 0.3  # of a term's change over a cell, that is left over a 16th of it
_MIN_CHANGE_SHARE = 0.02  # of the larger of a rise and a fall, below which the other is rounding
_MAX_PASSES = 10
_OCTAVES = np.arange(-6, 10) * 1.5  # of its size, by which an entry is first moved either way
_WIDENINGS = np.array([1.25] * 4 + [2] * 4 + [16] * 2)  # of an interval, while its end is likely

_Four = tuple[Array, Array, Array, Array]


class Likelihood(NamedTuple):
    """The arguments of `maximize`, the entries that may move a step, and values to try for them.

    Those `landmarks` number a multiple of `GRID`.
    """

    prepare: Callable[[Array], Any]
    terms: Callable[[Any, Array], Array]
    low: Array
    high: Array
    suspects: np.ndarray
    landmarks: Array


class Ascent(NamedTuple):
    """A maximum, the entries that were found to move a step, and the `ends` of their intervals."""

    maximum: Maximum
    prepared: Any
    is_step: Array
    ends: Array


class _Job(NamedTuple):
    """The next ascent: the first, or else one with an end of an interval moved out."""

    number: Array  # −1, and then twice the place among the suspects, plus one for the upper end
    n_widenings: Array
    start: Array
    found: Ascent


def maximize_with_steps(likelihood: Likelihood, start: Array) -> Ascent:
    """Return the maximum from a start, with profile intervals for the entries that move a step.

    An end of an interval moves out for as long as the other entries can make up for it. All the
    ascents are turns of one loop, since compiling one takes many seconds.
    """
    suspects, bounds = (
        jnp.asarray(likelihood.suspects),
        jnp.stack([likelihood.low, likelihood.high]),
    )
    n_ends = 2 * len(suspects) * (len(start) > 1)
    sides, entries = np.arange(2 * len(suspects)) % 2, suspects.repeat(2)

    def run(job: _Job) -> _Job:
        best, ends, is_first = job.found.maximum, job.found.ends, job.number < 0
        side, entry = job.number % 2, entries[job.number]
        factor = jnp.asarray(_WIDENINGS, start.dtype)[job.n_widenings]
        wider = best.point[entry] + factor * (ends[side, entry] - best.point[entry])
        point = job.start.at[entry].set(wider.clip(*bounds[:, entry]))
        point, held = jnp.where(is_first, start, point), jnp.where(is_first, -1, entry)
        new = _ascend(likelihood, point, job.found, held)

        is_likely = ~is_first & (new.maximum.value > best.value - _DROP)
        end = jnp.where(job.n_widenings + 1 < len(_WIDENINGS), point[entry], bounds[side, entry])
        ends = jnp.where(is_likely, ends.at[side, entry].set(end), ends)
        found = tree_where(is_first, new, job.found._replace(ends=ends))
        is_open = found.is_step[entries] & (found.ends[sides, entries] != bounds[sides, entries])
        is_next = is_open & (jnp.arange(len(entries)) > job.number - is_likely)
        number = jnp.where(is_next.any(), jnp.argmax(is_next).astype(jnp.int32), n_ends)
        goes_on = number == job.number
        following = jnp.where(goes_on, new.maximum.point, found.maximum.point)
        return _Job(number, jnp.where(goes_on, job.n_widenings + 1, 0), following, found)

    shapes = jax.eval_shape(lambda: maximize(likelihood.prepare, likelihood.terms, *[start] * 3))
    is_suspect = jnp.zeros(len(start), bool).at[suspects].set(True)
    maximum, prepared = jax.tree.map(jnp.zeros_like, shapes)
    begun = _Job(jnp.int32(-1), jnp.int32(0), start, Ascent(maximum, prepared, is_suspect, bounds))
    return lax.while_loop(lambda job: job.number < n_ends, run, begun).found


def _ascend(likelihood: Likelihood, start: Array, earlier: Ascent, held: Array) -> Ascent:
    """Take turns until no scan gains. The entry of the number `held` stays where it is."""
    suspects, is_held = jnp.asarray(likelihood.suspects), jnp.arange(len(start)) == held

    def one_round(now: tuple[Array, Array, Ascent, Array]) -> tuple[Array, Array, Ascent, Array]:
        count, point, before, _ = now
        is_pinned = before.is_step | is_held
        low, high = (jnp.where(is_pinned, point, end) for end in (likelihood.low, likelihood.high))
        maximum, prepared = maximize(likelihood.prepare, likelihood.terms, point, low, high)
        is_wanted = (before.is_step | maximum.is_flat | ~maximum.converged) & ~is_held

        def scan_entry(carry: _Four) -> _Four:
            is_left, point, is_step, ends = carry
            entry = suspects[jnp.argmax(is_left[suspects])]
            value, has_step, own = _scan(likelihood, prepared, point, entry)
            return (
                is_left.at[entry].set(False),
                point.at[entry].set(value),
                is_step.at[entry].set(has_step),
                ends.at[:, entry].set(own),
            )

        begun = is_wanted, maximum.point, before.is_step, before.ends
        _, point, is_step, ends = lax.while_loop(lambda c: c[0][suspects].any(), scan_entry, begun)
        is_moving = (point != maximum.point).any() | (is_step != before.is_step).any()
        maximum = maximum._replace(
            distance=jnp.where(is_moving, jnp.inf, maximum.distance),
            is_bounded=maximum.is_bounded & ~is_pinned,
            is_edge=maximum.is_edge & ~is_pinned,
            is_flat=maximum.is_flat & ~is_pinned,
        )
        return count + 1, point, Ascent(maximum, prepared, is_step, ends), is_moving

    begun = jnp.int32(0), start, earlier, jnp.ones((), bool)
    return lax.while_loop(lambda now: now[3] & (now[0] < _MAX_ROUNDS), one_round, begun)[2]


class _Pass(NamedTuple):
    """What is known of one entry after some passes. Gains count from its present value."""

    number: Array
    values: Array  # that have been tried, and NaN in the places of those that have not
    gains: Array
    grid: Array  # for the next pass
    change: Array  # the largest rise and fall of any term, between neighbours of the last pass
    is_checking: Array  # whether this pass is within those two cells
    is_step: Array
    going: Array


def _scan(likelihood: Likelihood, prepared: Any, point: Array, entry: Array) -> tuple[Array, ...]:
    """Return an entry's best value, whether a term has a step near it, and its interval.

    The first passes try many scales, and the landmarks. Each later one refines the likely values.
    """
    own, low, high = point[entry], likelihood.low[entry], likelihood.high[entry]
    moves = jnp.where(own == 0, 1, abs(own)) * jnp.asarray(2**_OCTAVES, own.dtype) / 2**5
    marks, half = jnp.nan_to_num(likelihood.landmarks), GRID // 2
    first = (
        jnp.concatenate([own[None], own - moves, own + moves, marks])
        .clip(low, high)
        .reshape(-1, GRID)
    )

    def one_pass(carry: tuple[_Pass, Array]) -> tuple[_Pass, Array]:
        def evaluate(last: tuple[Array, Array], place: Array) -> Any:
            terms = likelihood.terms(prepared, point.at[entry].set(now.grid[place]))
            reference = jnp.where((now.number == 0) & (place == 0), finite_or_zero(terms), last[0])
            moves = jnp.stack([terms - last[1], last[1] - terms])
            change = jnp.nan_to_num(moves, posinf=jnp.inf).max(axis=1, initial=0)
            gain = jnp.nan_to_num((terms - reference).sum(), nan=-jnp.inf, neginf=-jnp.inf)
            return (reference, terms), (gain, jnp.where(place > 0, change, 0))

        now, reference = carry
        (reference, _), (gains, changes) = lax.scan(evaluate, (reference,) * 2, jnp.arange(GRID))
        values = lax.dynamic_update_index_in_dim(now.values, now.grid, now.number, 0)
        gains = lax.dynamic_update_index_in_dim(now.gains, gains, now.number, 0)

        ends, number = _likely(values, gains, low, high, _REFINED_MARGIN), now.number + 1
        left, right = jnp.clip(ends, jnp.nanmin(values), jnp.nanmax(values))
        is_fine = (number > len(first)) & (right - left > (now.grid[-1] - now.grid[0]) / 2)
        is_checking = is_fine | (number >= len(values) - 1)
        # A jump that changes sides moves its term one way and the exposure moves it the other, so
        # one of these two cells holds a step, if there is any.
        steepest = jnp.maximum(jnp.argmax(changes, axis=0), 1)
        cells = [
            jnp.linspace(now.grid[steepest[i] - 1], now.grid[steepest[i]], count)
            for i, count in enumerate((half, GRID - half))
        ]
        grid = jnp.where(is_checking, jnp.concatenate(cells), jnp.linspace(left, right, GRID))
        grid = jnp.where(number < len(first), first[jnp.minimum(number, len(first) - 1)], grid)
        # What is continuous changes the less, the closer the values. A step does not.
        within = jnp.stack([changes[:half, 0].max(), changes[half + 1 :, 1].max()])
        is_real = now.change > _MIN_CHANGE_SHARE * jnp.nan_to_num(now.change, posinf=0).max()
        is_step = (is_real & (within >= _MIN_STEP_SHARE * now.change)).any()
        after = _Pass(
            number, values, gains, grid, changes.max(axis=0), is_checking, is_step, ~now.is_checking
        )
        return after, reference

    blank, no = jnp.full((len(first) + _MAX_PASSES, GRID), jnp.nan, own.dtype), jnp.zeros((), bool)
    begun = _Pass(
        jnp.int32(0),
        blank,
        jnp.full_like(blank, -jnp.inf),
        first[0],
        jnp.zeros(2, own.dtype),
        no,
        no,
        ~no,
    )
    terms = jnp.zeros_like(jax.eval_shape(likelihood.terms, prepared, point))
    done = lax.while_loop(lambda carry: carry[0].going, one_pass, (begun, terms))[0]
    best = done.values.ravel()[jnp.argmax(done.gains)]
    is_better = done.gains.max() > done.gains[0, 0] + _MIN_GAIN
    return (
        jnp.where(is_better, best, own),
        done.is_step,
        _likely(done.values, done.gains, low, high, _LIKELY_MARGIN),
    )


def _likely(values: Array, gains: Array, low: Array, high: Array, margin: float) -> Array:
    """Return the nearest values that were tried beyond all the likely ones, or else the bounds."""
    is_likely = gains > gains.max() - _DROP - margin
    least, most = (
        values.min(where=is_likely, initial=jnp.inf),
        values.max(where=is_likely, initial=-jnp.inf),
    )
    below = jnp.max(jnp.where(values < least, values, low))
    return jnp.stack([below, jnp.min(jnp.where(values > most, values, high))])
