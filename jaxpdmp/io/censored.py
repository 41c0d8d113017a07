"""The waits that a record ends in, before their jump."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpdmp.base.printing import print_fields


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Censored:
    """Unfinished waits: each one's `start`, how long it was seen to last, and its `family`."""

    start: np.ndarray
    dwell: np.ndarray
    family: np.ndarray
    _stderr: np.ndarray  # of the start, or NaN
    _speed: np.ndarray  # of the flow there, or zero
    _delay: np.ndarray  # from the start to the first frame

    __repr__ = print_fields

    def __len__(self) -> int:
        return len(self.dwell)

    def _begun_by(self, family: np.ndarray, post: np.ndarray) -> np.ndarray:
        """Return for each wait the last of some jumps that landed at its start, or −1."""
        table = np.vstack([np.column_stack(a) for a in ((family, post), (self.family, self.start))])
        codes = np.unique(table, axis=0, return_inverse=True)[1].ravel()
        last = np.full(len(table), -1)
        np.maximum.at(last, codes[: len(post)], np.arange(len(post)))
        return last[codes[len(post) :]]

    def _take(self, which: np.ndarray) -> "Censored":
        return Censored(**{name: values[which] for name, values in vars(self).items()})


def censored_waits(
    start: np.ndarray,
    dwell: np.ndarray,
    family: np.ndarray,
    stderr: np.ndarray | None = None,
    speed: np.ndarray | None = None,
    delay: np.ndarray | None = None,
) -> Censored:
    """Return those of one table's waits that have a start, and were seen for some time."""
    stderr = np.full_like(start, np.nan) if stderr is None else stderr
    speed = np.zeros_like(start) if speed is None else speed
    delay = np.zeros_like(dwell) if delay is None else delay
    waits = Censored(start, dwell, family, stderr, speed, delay)
    return waits._take(~np.isnan(start).any(axis=tuple(range(1, start.ndim))) & (dwell > delay))


def no_waits(like: np.ndarray) -> Censored:
    """Return none, for states like these."""
    return censored_waits(like[:0], np.zeros(0), np.zeros(0, int))


def joined(parts: Sequence[Censored], first_families: np.ndarray) -> Censored:
    """Join those of single tables, given the number of each one's first family."""
    fields: dict[str, Any] = {
        name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])
    }
    fields["family"] += np.repeat(first_families[: len(parts)], list(map(len, parts)))
    return Censored(**fields)
