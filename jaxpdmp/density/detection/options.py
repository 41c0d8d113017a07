"""What a caller says about the columns: their names, and which are discrete."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Names(NamedTuple):
    """What messages call each column."""

    pre: tuple[str, ...]
    post: tuple[str, ...]


class Discrete(NamedTuple):
    """Whether each column is discrete, or None where that is to be detected."""

    pre: list[bool | None]
    post: list[bool | None]


def as_discrete(option: object, n_given: int, dim: int) -> Discrete:
    """Check the option `discrete`, which speaks of `pre` too if that has as many columns."""
    if not isinstance(option, Mapping):
        option = {"post": option, "pre": option if n_given == dim else None}
    if set(option) - {"pre", "post"}:
        raise ValueError(f'discrete may have the keys "pre" and "post"; got {list(option)}')
    return Discrete(
        _flags("pre", option.get("pre"), n_given), _flags("post", option.get("post"), dim)
    )


def _flags(name: str, option: object, count: int) -> list[bool | None]:
    if option is None:
        return [None] * count
    values = np.asarray(sorted(option) if isinstance(option, set) else option)
    if values.dtype == bool and values.shape in ((), (count,)):
        return np.broadcast_to(values, count).tolist()
    is_index = values.ndim <= 1 and (values.dtype.kind in "iu" or not values.size)
    if not is_index or ((values < -count) | (values >= count)).any():
        raise ValueError(
            f"discrete must be True, False, a boolean for each of the {count} columns of {name}, "
            f"or the numbers of some of them; got {option!r}"
        )
    return np.isin(np.arange(count), values % count).tolist()
