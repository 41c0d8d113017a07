"""A robust summary of each column of data: its scale, its range, its rounding and its atoms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_SAMPLE = 4096  # order statistics come from this many rows, so their cost does not grow with N
_ATOM = 8  # a value is an atom if it is this many times as frequent as both its neighbours
_BINS = 2048  # of the histogram in which a grid of pixels is sought


class Profile(NamedTuple):
    """Each field has an entry a column, and `atom` a row a jump too.

    `low` and `high` span the data but for wild outliers. `step` is zero unless values are rounded.
    """

    centre: Array
    spread: Array
    low: Array
    high: Array
    step: Array
    atom: Array


def thinned(mask: Array) -> tuple[Array, Array]:
    """Return evenly spaced rows among those in `mask`, and which of them are real."""
    if len(mask) <= _SAMPLE:
        return jnp.arange(len(mask)), mask
    rank, slots = jnp.cumsum(mask), jnp.arange(_SAMPLE)
    stride = jnp.maximum(rank[-1] / _SAMPLE, 1)
    rows = jnp.searchsorted(rank, (slots * stride).astype(rank.dtype) + 1)
    return jnp.minimum(rows, len(mask) - 1), slots < rank[-1]


def ordered(values: Array, valid: Array) -> Array:
    """Sort the valid values, and fill the places left with the largest of them."""
    ascending = jnp.sort(jnp.where(valid, values, jnp.finfo(values.dtype).max))
    filled = ascending[jnp.minimum(jnp.arange(len(values)), valid.sum() - 1)]
    return jnp.where(valid.any(), filled, 0)


def quantile(ascending: Array, count: Array, level: Array | float) -> Array:
    """Return a quantile of the first `count` sorted values."""
    return ascending[jnp.round(level * jnp.maximum(count - 1, 0)).astype(int)]


def median(values: Array, valid: Array) -> Array:
    """Return the median of the valid values, or zero if there are none."""
    return quantile(ordered(values, valid), valid.sum(), 0.5)


def _ties(column: Array, sample: Array, valid: Array) -> tuple[Array, Array]:
    """Return which rows lie on an atom, and the rounding step of the others."""
    values, count, place = ordered(sample, valid), valid.sum(), jnp.arange(len(sample))
    width = quantile(values, count, 0.99) - quantile(values, count, 0.01)
    # A boundary reached by formula is hit only to a few units in the last place.
    slack = jnp.minimum(4 * jnp.finfo(values.dtype).eps * jnp.abs(values), 1e-6 * width)
    gap, real = jnp.diff(values, prepend=values[:1]), place < count
    is_new = real & (gap > slack)
    run = jnp.cumsum(is_new)
    sizes = jnp.zeros(len(sample) + 2, int).at[run + 1].add(real)
    on_atom = (sizes[run + 1] > _ATOM * jnp.maximum(sizes[run], sizes[run + 2])) & (run[-1] >= 10)

    is_tied = real & ~on_atom & (sizes[run + 1] > 1)
    is_rounded = is_tied.sum() > (real & ~on_atom).sum() / 2
    nearest = jnp.minimum(jnp.searchsorted(values + slack, column), len(sample) - 1)
    atom = on_atom[nearest] & (jnp.abs(values[nearest] - column) <= 2 * slack[nearest])
    return atom, jnp.where(is_rounded, median(gap, is_new), 0)


def _pitch(sample: Array, valid: Array, spread: Array, low: Array, high: Array) -> Array:
    """Return the spacing of a grid that the values cluster on, as lengths do on pixels, or zero.

    Such values need not tie. The grid shows as a lone peak in their Fourier transform.
    """
    place = jnp.clip((sample - low) / (high - low), 0, 1) * _BINS
    counts = jnp.zeros(_BINS + 1, sample.dtype).at[place.astype(int)].add(valid)
    count = jnp.maximum(counts.sum(), 1)
    strength = jnp.abs(jnp.fft.rfft(counts, 4 * _BINS))[:_BINS] / count
    cycles = jnp.arange(_BINS, dtype=sample.dtype) / 4  # from low to high
    # Fewer than two peaks to a standard deviation are the law's own modes.
    found = (cycles * spread > 2 * (high - low)) & (strength > jnp.maximum(0.15, 4 / count**0.5))
    first = cycles[jnp.argmax(found)]
    peak = jnp.argmax(jnp.where(found & (cycles < 1.25 * first), strength, 0))
    between = (cycles > first / 4) & (cycles < 3 * first / 4)
    lone = found.any() & (strength.max(where=between, initial=0) < strength[peak] / 2)
    return jnp.where(lone, (high - low) / jnp.maximum(cycles[peak], 1), 0)


def extent(sample: Array, valid: Array, trim: float) -> tuple[Array, Array, Array, Array]:
    """Return the centre, the spread, and the range without outliers or a share `trim` each side."""
    values, count = ordered(sample, valid), valid.sum()
    levels = jnp.array([trim, 0.1, 0.25, 0.5, 0.75, 0.9, 1 - trim])
    least, q10, q25, centre, q75, q90, most = quantile(values, count, levels)
    fence = 2 * jnp.where(q90 > q10, q90 - q10, most - least)
    kept = (values >= jnp.maximum(least, q10 - fence)) & (values <= jnp.minimum(most, q90 + fence))
    low, high = jnp.where(kept, values, centre).min(), jnp.where(kept, values, centre).max()
    # A constant column still needs a width, for what divides by it.
    pad = jnp.where(high > low, 0, 1e-4 * jnp.where(centre == 0, 1, jnp.abs(centre)))
    spread = jnp.maximum((q75 - q25) / 1.349, (high - low + 2 * pad) / 20)
    return centre, spread, low - pad, high + pad


def profiles(first: Array, second: Array, mask: Array) -> tuple[Profile, Profile]:
    """Summarise the rows in `mask` of two arrays with a row a jump."""
    dim = first.shape[1]
    rows, valid = thinned(mask)
    # In several dimensions lattices are coarse, and cannot afford the far tails.
    trim = 0.0 if dim == 1 else 0.002

    def summarise(column: Array) -> Profile:
        atom, step = _ties(*lax.stop_gradient((column, column[rows])), valid)
        off_atoms = valid & ~atom[rows]
        centre, spread, low, high = extent(column[rows], off_atoms, trim)
        pitch = _pitch(*lax.stop_gradient((column[rows], off_atoms, spread, low, high)))
        # Ties give the step exactly, but may be those of digits much finer than the pixels.
        step = jnp.where(pitch > 1.25 * step, pitch, step)
        return Profile(centre, spread, low, high, step, atom)

    both = jax.vmap(summarise, 1, -1)(jnp.concatenate([first, second], axis=1))
    return Profile(*(a[..., :dim] for a in both)), Profile(*(a[..., dim:] for a in both))


def scattered(n: int, dim: int, dtype: jnp.dtype, after: Array | int = 0) -> Array:
    """Return n points spread evenly over the unit cube, with no random key, `after` so many."""
    turns = jnp.array(
        [int(p**0.5 % 1 * 2**32) for p in (2, 3, 5, 7, 11, 13, 17, 19)[:dim]], jnp.uint32
    )
    index = jnp.arange(1, n + 1, dtype=jnp.uint32) + jnp.asarray(after).astype(jnp.uint32)
    phase = index[:, None] * turns[None]
    return phase.astype(dtype) / 2.0**32


def unrounded(data: Array, summary: Profile) -> Array:
    """Spread rounded values over their rounding cells, so that ties reward no narrow bandwidth."""
    shift = (scattered(len(data), data.shape[1], data.dtype) - 0.5) * summary.step[None]
    return data + jnp.where(summary.atom, 0, shift)


def share_on_rules(pre: Array, post: Array, mask: Array) -> Array:
    """Return, for each column of `post`, the largest share of the rows that are on atoms.

    Those are a few levels, values that recur, and changes or ratios that do, if none is rounded.
    """
    rows, valid = thinned(mask)
    pre, post, count = pre[rows], post[rows], jnp.maximum(valid.sum(), 1)

    def tied(values: Array, slack: Array) -> Array:
        ascending = ordered(values, valid)
        reach = jnp.searchsorted(
            ascending, ascending[None] + jnp.stack([slack, 2 * slack])[:, None], "right"
        )
        first, second = jnp.minimum(reach, count)
        return jnp.max(first - jnp.arange(len(values)) - _ATOM * (second - first + 1)) / count

    def of_column(y: Array) -> Array:
        atom, step = _ties(y, y, valid)
        n_levels = jnp.sum(jnp.diff(ordered(y, valid)) > 0) + 1
        changes = jnp.concatenate([y[:, None] - pre, y[:, None] / jnp.where(pre == 0, 1, pre)], 1)
        terms = jnp.abs(changes) + jnp.concatenate([jnp.abs(pre), 0 * pre], 1)
        sizes = jax.vmap(median, (1, None))(terms, valid)
        on_line = jax.vmap(tied, (1, 0))(changes, 4 * jnp.finfo(y.dtype).eps * sizes).max()
        on_atoms = jnp.maximum(jnp.sum(atom & valid) / count, jnp.where(step > 0, 0, on_line))
        return jnp.where(n_levels <= 3, 1, on_atoms)

    return jax.vmap(of_column, 1)(post)
