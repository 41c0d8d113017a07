"""What was seen of a process, a row a wait, from a `Path` or from a lab's `Pairs`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdmp.base.checks import float_type
from jaxpdmp.base.compiling import compiled
from jaxpdmp.io.pairs import Pairs
from jaxpdmp.simulation.path import Path
from jaxpdmp.simulation.pdmp import PDMP


class Rows(NamedTuple):
    """Waits, each with the jump that ended it. What no row knows is None.

    A path that goes on from a horizon begins within a wait, which has lasted for `age` since the
    `landing`.
    """

    pre: Any
    post: Any
    forced: Any
    is_jump: Any
    kind: Any = None
    start: Any = None
    dwell: Any = None
    is_wait: Any = None
    landing: Any = None
    age: Any = None


def as_rows(model: PDMP, data: Path | Pairs) -> Rows:
    """Check the data against the model. A path's last row is its censored wait."""
    if not isinstance(model, PDMP):
        raise TypeError(f"model must be a PDMP, such as models.cell_growth(); got {model!r}")
    if not isinstance(data, Path | Pairs):
        raise TypeError(
            f"path must be a Path, or the Pairs that a reader in jaxpdmp.io returns; got {type(data)}"
        )
    rows = _of_paths(data) if isinstance(data, Path) else _of_pairs(data)
    if not len(rows.pre):
        raise ValueError("there are no pairs")
    if model.state_shape not in (None, shape := rows.pre.shape[1:]):
        raise ValueError(f"the model's states have shape {model.state_shape}, the data's {shape}")
    return rows


def _of_pairs(pairs: Pairs) -> Rows:
    if pairs.pre.shape != pairs.post.shape:
        raise ValueError("a model's pre and post have the same columns, and these pairs' do not")
    dtype = float_type(pairs.pre)
    pre, post = pairs.pre.astype(dtype), pairs.post.astype(dtype)
    rows = Rows(pre, post, pairs.forced, np.ones(len(pairs), bool))
    if pairs.start is None or pairs.dwell is None:
        return rows
    start, dwell = pairs.start.astype(dtype), pairs.dwell.astype(dtype)
    is_known = np.isfinite(dwell) & np.isfinite(start.reshape(len(start), -1)).all(axis=1)
    return rows._replace(start=start, dwell=dwell, is_wait=is_known)


@compiled()
def _of_paths(paths: Path) -> Rows:
    """Return the rows of one path, or those of a batch one path after another."""
    if paths.dwell.ndim == 1:
        return rows_of_path(paths)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.vmap(_of_paths)(paths))


def rows_of_path(path: Path) -> Rows:
    """Return a row for each jump, and one more for the wait that a horizon cut short."""

    def with_last(column: Array, last: Any) -> Array:
        return jnp.concatenate([column, jnp.asarray(last, column.dtype)[None]])

    n_made = path.mask.sum()
    last = jnp.where(n_made > 0, path.post[jnp.argmax(path.mask.cumsum())], path._origin)
    start = with_last(path.start, last)
    first = jnp.where(n_made > 0, 0, len(path.mask))
    landing, age = path._begun or (start[first], 0)
    return Rows(
        pre=with_last(path.pre, path.end),
        post=with_last(path.post, path.end),
        forced=with_last(path.forced, False),
        is_jump=with_last(path.mask, False),
        kind=None if path.kind is None else with_last(path.kind, 0),
        start=start,
        dwell=with_last(path.dwell, path._tail),
        is_wait=with_last(path.mask, path._tail > 0),
        landing=start.at[first].set(landing),
        age=jnp.zeros(len(start), start.dtype).at[first].set(age),
    )


def filled(rows: Rows) -> Rows:
    """Put a sound row's values in place of the missing ones, whose NaNs would spoil a gradient."""

    def fill(column: Any, is_known: Array) -> Any:
        if column is None:
            return None
        column = jnp.asarray(column)
        spare = jnp.nan_to_num(column[jnp.argmax(is_known)], nan=1)
        return jnp.where(is_known.reshape(-1, *[1] * (column.ndim - 1)), column, spare[None])

    is_jump, is_wait = rows.is_jump, rows.is_wait
    return rows._replace(
        **{name: fill(getattr(rows, name), is_jump) for name in ("pre", "post")},
        **{name: fill(getattr(rows, name), is_wait) for name in ("start", "dwell", "landing")},
    )
