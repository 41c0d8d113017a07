"""A table's times as numbers in one unit, whether they are written as numbers, dates or clocks."""

import re
from collections.abc import Sequence

import numpy as np

from jaxpdmp.tables.datetimes import (
    DAY,
    ORDERS,
    BadTimeError,
    Datetimes,
    holds_datetimes,
    read_datetimes,
)
from jaxpdmp.tables.errors import ReadError, quote
from jaxpdmp.tables.request import Column
from jaxpdmp.tables.table import Table

_SECONDS = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": DAY}
_SPELLINGS = {
    "milliseconds": r"ms|msec|milliseconds?",
    "seconds": r"s|secs?|seconds?",
    "minutes": r"mins?|minutes?",
    "hours": r"h|hrs?|hours?",
    "days": r"d|days?",
    "frames": r"frames?",
}


class Timekeeper:
    """Reads the times of one table. `unit` is that of the last ones read, or None if unknown."""

    def __init__(self, table: Table, unit: str | None, date_order: str | None) -> None:
        if unit is not None and not _unit(unit):
            raise ReadError(f"the time unit is {unit!r}; set it to 's', 'min', 'h' or 'd'")
        if date_order not in (None, *ORDERS):
            raise ReadError(f"the date order is {date_order!r}; set it to 'dmy', 'mdy' or 'ymd'")
        self._table, self._date_order = table, date_order
        self._asked = self.unit = _unit(unit or "")

    def durations(self, column: Column) -> np.ndarray:
        """Read lengths of time."""
        if holds_datetimes(cells := self._table.cells(column)) and cells.dtype.kind not in "fiu":
            found = self._moments(column)
            is_date = ~np.isnan(found.seconds) & (found.origin is not None)
            self._table.refuse(is_date, column, "is a date, where a length of time is needed")
            values = self._in_unit(found.seconds)
        else:
            values = self._numbers(column)
        self._table.refuse(values < 0, column, "is a negative time; correct it, or empty the cell")
        return values

    def instants(
        self, columns: Sequence[Column], *, tracks: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Read times on one clock, which follow one another in each row.

        Args:
            tracks: for a tree, whose rows are in no one order of time, each row's cell.
        """
        table = self._table
        if not any(holds_datetimes(table.cells(column)) for column in columns):
            return [self._numbers(column) for column in columns]
        found = [self._moments(column) for column in columns]
        known = [part for part in found if not np.isnan(part.seconds).all()] or found
        if len({part.origin is None for part in known}) > 1:
            names = " and ".join(quote(table.title(column)) for column in columns)
            raise ReadError(f"{table.name}: only one of {names} has dates; write both in one way")
        seconds = np.stack([part.seconds for part in found], axis=1)
        if (origin := known[0].origin) is not None:
            for i, part in enumerate(found):
                if any(part is other for other in known):
                    seconds[:, i] += (part.origin - origin).total_seconds()
        elif all(part.is_clock for part in known):
            seconds = self._past_midnight(seconds, columns[0], tracks)
        return list(self._in_unit(seconds).T)

    def _numbers(self, column: Column) -> np.ndarray:
        # Headers name a unit as in "Time (h)" or "gen_time_min_ss"; one letter needs brackets.
        title = self._table.title(column)
        words = re.findall(r"[(\[]\s*(\w+)\s*[)\]]", title) + re.findall(r"[^\W_]{3,}", title)
        self.unit = self._asked or next(filter(None, map(_unit, words)), None)
        return self._table.numbers(column)

    def _in_unit(self, seconds: np.ndarray) -> np.ndarray:
        self.unit = self._asked or "minutes"
        if self.unit not in _SECONDS:
            raise ReadError(f"{self._table.name}: dates and clock times cannot be put in frames")
        return seconds / _SECONDS[self.unit]

    def _moments(self, column: Column) -> Datetimes:
        table = self._table
        try:
            found = read_datetimes(table.cells(column).where(table.kept), self._date_order)
        except BadTimeError as error:
            raise table.cell_error(error.args[0], column, error.args[1]) from None
        if found.note and found.note not in table.notes:
            table.notes.append(found.note)
        return found

    def _past_midnight(
        self, seconds: np.ndarray, column: Column, tracks: np.ndarray | None
    ) -> np.ndarray:
        """Add a day wherever a lineage's clock, in the order of the rows, starts again."""
        groups = self._table.lineages() if tracks is None else tracks
        groups, flat = np.repeat(groups, seconds.shape[1]), seconds.ravel()
        order = np.argsort(groups, kind="stable")
        order = order[~np.isnan(flat[order])]
        same = np.diff(groups[order]) == 0
        steps = np.where(same, np.diff(flat[order]), 0)
        wraps = steps < -DAY / 2
        is_in_order = not (steps > DAY / 2).any() and (steps[~wraps] < 0).sum() <= len(steps) / 10
        if tracks is None and is_in_order:
            if wraps.any():
                days = np.cumsum(np.append(False, wraps))
                days -= np.maximum.accumulate(np.where(np.append(False, same), 0, days))
                flat[order] += DAY * days
                self._table.notes.append("the clock passes midnight, where a day was added")
            return flat.reshape(seconds.shape)
        # Rows in no order are safe only if the longest idle stretch of the day is the night's.
        ticks = np.unique(flat[order])
        idle = np.diff(ticks, append=ticks[0] + DAY)
        if idle.max() > 2 * idle[-1] or (is_in_order and wraps.any()):
            raise self._table.cell_error(
                int(np.nanargmin(flat)) // seconds.shape[1],
                column,
                "may lie past midnight, and the order of the rows does not tell; "
                "add the date to each time, or give the time since the start",
            )
        return seconds


def _unit(word: str) -> str | None:
    spelt = (name for name, ways in _SPELLINGS.items() if re.fullmatch(ways, word.strip().lower()))
    return next(spelt, None)
