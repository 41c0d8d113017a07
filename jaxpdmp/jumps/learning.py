"""The three stages of a fit: choose frames from a sample, count all pairs, and smooth the counts.

Outside `jit` each stage sees arrays of one fixed length, so it is compiled once for all data.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpdmp.base.compiling import compiled
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.jumps.axes import bins_of, coordinates_of
from jaxpdmp.jumps.coverage import nothing_covered
from jaxpdmp.jumps.frame import BEND, COLUMNS, ROWS, make_frame
from jaxpdmp.jumps.law import SAMPLE, Setting, TabulatedLaw, Tally, Tuning, column, locate
from jaxpdmp.jumps.smoothing import smooth_counts
from jaxpdmp.jumps.table import Counts, count, make_table
from jaxpdmp.kernels import Kernel
from jaxpdmp.tuning.diagnosis import Flaw, diagnose
from jaxpdmp.tuning.profile import profiles, scattered
from jaxpdmp.tuning.repeats import repeats

_CHUNK = 2**14
_ASTRAY = 0.25  # spreads beyond the end of an axis, from which a pair is outside the frame


def learn(pre: Any, post: Any, mask: Any, kernel: Kernel) -> TabulatedLaw:
    """Learn the law of `post` given `pre` from the rows in `mask`."""
    sample = _sample(pre, post, mask)
    setting, tally = _choose(
        *(sample if is_concrete(sample) else lax.stop_gradient(sample)), mask.sum(dtype=np.int32)
    )
    if not is_concrete(post):
        # This adds nothing but a derivative: a frame follows its data as a whole.
        warp, moved = setting.frames.warp, post - lax.stop_gradient(post)
        shift = jnp.where(
            warp.is_log, 0, jnp.mean(moved, axis=0, where=mask[:, None] & ~jnp.isnan(moved))
        )
        warp = warp._replace(centre=warp.centre + jnp.nan_to_num(shift))
        setting = setting._replace(frames=setting.frames._replace(warp=warp))
    return extend(setting, tally, pre, post, mask, kernel)


def extend(
    setting: Setting, tally: Tally, pre: Any, post: Any, mask: Any, kernel: Kernel
) -> TabulatedLaw:
    """Add the rows in `mask` to a tally, and learn its law anew."""
    if is_concrete(pre, post, mask):
        for first in range(0, len(pre), _CHUNK):
            tally = _add(
                setting,
                tally,
                *(_padded(a[first : first + _CHUNK], _CHUNK) for a in (pre, post, mask)),
            )
    else:
        finite = jnp.isfinite(jnp.column_stack([pre, post])).all(axis=1)
        flaws = jnp.where((mask & ~finite).any(), jnp.int32(Flaw.NOT_FINITE), setting.flaws)
        setting = setting._replace(flaws=flaws)
        size = min(_CHUNK, max(len(pre), 1))
        length = -(-len(pre) // size) * size
        chunks = [
            _padded(a, length).reshape(-1, size, *a.shape[1:]) for a in (pre, post, mask & finite)
        ]
        tally = lax.scan(lambda now, chunk: (_add(setting, now, *chunk), None), tally, chunks)[0]
    tables, tuning = _smooth(setting, tally.counts, kernel)
    return TabulatedLaw(setting, tally, tables, tuning, kernel)


def _padded(array: Any, length: int) -> Any:
    xp = np if isinstance(array, np.ndarray) else jnp
    return xp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))


def _sample(pre: Any, post: Any, mask: Any) -> list[Any]:
    """Return at most `SAMPLE` rows, chosen by a hash of their numbers and so as if at random."""
    on_host = is_concrete(pre, post, mask)
    if len(mask) <= SAMPLE:
        return [_padded(a, SAMPLE) if on_host else a for a in (pre, post, mask)]
    xp = np if on_host else jnp
    hashed = xp.arange(1, len(mask) + 1, dtype=np.uint32)
    for multiplier in 0x85EBCA6B, 0xC2B2AE35:  # the last steps of MurmurHash3
        hashed = (hashed ^ (hashed >> 16)) * np.uint32(multiplier)
    priority = xp.where(mask, ((hashed ^ (hashed >> 16)) >> 1).astype(np.int32), -1)
    rows = (
        np.argpartition(priority, -SAMPLE)[-SAMPLE:] if on_host else lax.top_k(priority, SAMPLE)[1]
    )
    return [(a if on_host else jnp.asarray(a))[xp.sort(rows)] for a in (pre, post, mask)]


def _unrounded(post: Array, steps: Array, after: Array | int) -> Array:
    return post + (scattered(len(post), post.shape[1], post.dtype, after) - 0.5) * steps[None]


@compiled(is_large=True)
def _choose(pre: Array, post: Array, mask: Array, n_pairs: Array) -> tuple[Setting, Tally]:
    """Choose the frames from a sample of so many pairs, and return them with an empty tally."""
    mask = lax.optimization_barrier(mask)  # or XLA would work out a constant one, slowly
    finite = jnp.isfinite(jnp.column_stack([pre, post])).all(axis=1)
    # Rows that do not count take the values of one that does, which can overflow nothing.
    kept, first = (mask & finite)[:, None], jnp.argmax(mask & finite)
    pre, post = (jnp.nan_to_num(jnp.where(kept, a, a[first][None])) for a in (pre, post))
    x, y = profiles(pre, post, mask)
    flaws = diagnose(pre, post, mask, x, y, (finite | ~mask).all())
    # Two copies of a row meet in the sample only as often as it holds either.
    in_sample = repeats(pre, post, mask & ~y.atom.all(axis=1))
    overall = 1 + (in_sample - 1) * (n_pairs / jnp.maximum(mask.sum(), 1)).astype(pre.dtype)
    weight, (n_given, dim) = mask.astype(pre.dtype) / in_sample, (pre.shape[1], post.shape[1])

    def frame_column(states: Array, numbered: tuple[Array, Array]) -> tuple[Array, Any]:
        j, values = numbered
        frame, findings = make_frame(states, values, weight, n_given)
        residuals = jax.vmap(lambda a, b: frame.residual(frame.site(list(a), n_given), b))(
            states, values
        )
        return states.at[:, n_given + j].set(residuals, mode="drop"), (frame, findings)

    # A column with no noise is given a trace of it, so that its trend can be fitted as any other.
    trace = jnp.maximum(1e-4 * y.spread, 64 * jnp.finfo(pre.dtype).eps * jnp.abs(y.centre))
    steps = jnp.where(flaws != 0, jnp.maximum(y.step, trace), y.step)
    columns = jnp.arange(dim), _unrounded(post, steps, 0).T
    frames, findings = lax.scan(frame_column, jnp.pad(pre, ((0, 0), (0, dim - 1))), columns)[1]
    axes = jax.tree.map(lambda a: a[:n_given], column(frames, 0).surface.axes)
    ends, none = jnp.zeros((dim, 2), pre.dtype), jnp.zeros((), int)
    counts = Counts(jnp.zeros((dim, ROWS, COLUMNS), pre.dtype), ends, ends)
    tally = Tally(counts, nothing_covered(axes, pre, mask), none, none)
    on_atoms = jnp.mean(y.atom, axis=0, where=mask[:, None], dtype=pre.dtype)
    return Setting(frames, findings, flaws, steps, on_atoms, overall), tally


@compiled(is_large=True)
def _add(setting: Setting, tally: Tally, pre: Array, post: Array, mask: Array) -> Tally:
    frames, axes = setting.frames, tally.coverage.axes
    pre, post = jnp.where(mask[:, None], pre, axes.median[None]), jnp.where(mask[:, None], post, 0)
    post = _unrounded(post, setting.steps, tally.n_pairs)
    rows, places, _ = jax.vmap(lambda x, y: locate(frames, x, y))(pre, post)
    new = jax.vmap(count, (1, 1, None, 0))(rows, places, mask.astype(pre.dtype), frames.slack)

    pre, places = lax.stop_gradient((pre, places))
    coordinates = coordinates_of(axes, pre)
    off_axis = jnp.abs(coordinates - jnp.clip(coordinates, *axes.ends.T[:, None])) > _ASTRAY
    off_axis |= bins_of(axes, pre) == 0
    off_table = (places < -frames.slack[None, :, 0]) | (
        places > COLUMNS - 1 + frames.slack[None, :, 1]
    )
    strays = mask & (off_axis.any(axis=1) | off_table.any(axis=1))
    return Tally(
        counts=jax.tree.map(jnp.add, tally.counts, new),
        coverage=tally.coverage.with_states(pre, mask),
        n_pairs=tally.n_pairs + mask.sum(),
        n_strays=tally.n_strays + strays.sum(),
    )


@compiled(2, is_large=True)
def _smooth(setting: Setting, counts: Counts, kernel: Kernel) -> tuple[Any, Tuning]:
    def one_column(parts: tuple[Any, Counts, Array]) -> tuple[Any, Tuning]:
        frame, counts, step = parts
        frame, counts = (
            lax.stop_gradient(frame),
            jax.tree.map(lambda a: a / setting.repeats, counts),
        )
        found = smooth_counts(frame, counts.cells, step / (frame.unit * BEND * frame.step), kernel)
        return make_table(frame, counts, found.chances), Tuning(*found[1:])

    return lax.map(one_column, (setting.frames, counts, setting.steps))
