"""Dates, clock times and lengths of time, as people and programs write them."""

from __future__ import annotations

import datetime
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.tables.numerals import is_missing, is_number

if TYPE_CHECKING:
    from pandas import Series

DAY = 86_400.0  # seconds
ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # the places of year, month, day

_CLOCK = re.compile(
    r"(?:(?P<days>\d+) days?,? )?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d))?(?P<fraction>[.,]\d+)?\s?(?:(?P<half>[ap])\.?m\.?)?",
    re.I,
)
_ISO = r"\d{4}-\d\d?-\d\d?(?:[T ].*)?"
_NUMBERED = r"^(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})\.?(?:[ T,_]+(\d.*))?$"
_MONTH = r"(?i)(?=.*\d{4}).*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*"
_ZONE = r"(?i):\d\d(?:\.\d+)?\s?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)$"
# As in UTC+1, or in JavaScript's GMT+0100 (Central European Time). dateutil would reverse its sign.
_NAMED_OFFSET = re.compile(r"(?i) ?(?:utc|gmt) ?([+\-−])(\d\d?):?(\d\d)?(?: \(.*\))?(?= \d{4}$|$)")
_NAMED_ZONE = r"(?<=[\dM]) ((?!GMT|UTC|[AP]M\b)[A-Z]{2,4}[TZK])(?= \d{4}$|$)"  # such as CEST
_COMPACT = re.compile(
    r"((?:19[7-9]|20\d)\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:[T_ -]?([01]\d|2[0-3])([0-5]\d)([0-5]\d)?)?(?:\.0)?"
)
_EXCEL_ZERO = datetime.datetime(1899, 12, 31)  # a clock past 24 hours comes as a date just after
_NOT_A_TIME = (
    "is not a time like the others; write all as 2030-01-05 08:15:00, or as 08:15:00, "
    "or empty the cell if the time is unknown"
)


class BadTimeError(ValueError):
    """Its arguments are a cell's position, and the rest of the sentence "The cell ..."."""


class Datetimes(NamedTuple):
    """Seconds since `origin`, which is a date, or None for clock times and lengths of time."""

    seconds: np.ndarray
    origin: Any
    is_clock: bool = False  # whether they may start again at midnight
    note: str | None = None


def holds_datetimes(cells: Series) -> bool:
    """Whether most of a column's first cells are times other than plain numbers."""
    if cells.dtype.kind in "bmM":
        return cells.dtype.kind in "mM"
    first = [cell for cell in cells.head(1000).dropna().head(25).tolist() if not is_missing(cell)]
    first = first or [cell for cell in cells.dropna().head(25).tolist() if not is_missing(cell)]
    if first and all(map(_is_compact, first)):  # a counter would soon be no date
        return all(_is_compact(cell) for cell in cells.dropna().unique() if not is_missing(cell))
    return 2 * sum(map(_is_datetime, first)) > len(first)


def _is_compact(cell: object) -> bool:
    return bool(_COMPACT.fullmatch(str(cell).strip()))


def _is_datetime(cell: object) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)
    patterns = _CLOCK, _ISO, _NUMBERED, _MONTH
    return not is_number(cell) and any(re.fullmatch(p, _text(cell)) for p in patterns)


def read_datetimes(cells: Series, date_order: str | None) -> Datetimes:
    """Read a column whose missing cells are null."""
    pandas = require("pandas", "io")
    if cells.dtype.kind == "m":
        return Datetimes(_seconds(pandas.to_timedelta(cells.to_numpy())), None)
    if cells.dtype.kind == "M":
        return _since_first(pandas.DatetimeIndex(pandas.to_datetime(cells.to_numpy(), utc=True)))
    codes, distinct = cells.astype(object).factorize()
    texts = pandas.Series([_text(cell) for cell in distinct], dtype=object)
    texts = texts[[not is_missing(text) and text != "NaT" for text in texts]]
    try:
        is_clock = 2 * sum(bool(_CLOCK.fullmatch(text)) for text in texts[:25]) > len(texts[:25])
        found = _clocks(texts) if is_clock else _dates(texts, date_order)
    except BadTimeError as error:
        label, cause = error.args
        raise BadTimeError(int(np.argmax(codes == label)), cause) from None
    seconds = np.full(len(distinct) + 1, np.nan)
    seconds[texts.index] = found.seconds
    return found._replace(seconds=seconds[codes])


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.year <= 1900 and not cell.tzinfo:
        cell = cell - _EXCEL_ZERO
    if isinstance(cell, datetime.timedelta) and cell.days >= 0:
        return f"{cell.days} days {datetime.timedelta(0, cell.seconds, cell.microseconds)}"
    text = " ".join(str(cell).split())
    if found := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*found.groups("00"))
    if found := _NAMED_OFFSET.search(text):
        offset = f"{'+' if found[1] == '+' else '-'}{int(found[2]):02}:{found[3] or '00'}"
        before, year = text[: found.start()], text[found.end() :]
        # As in Java's dates, the year may come last, where no offset can stand before it.
        return (
            re.sub(r" (?=\d\d?:)", f"{year} ", before, count=1) + offset
            if year
            else before + offset
        )
    return text


def _seconds(lengths: Any) -> np.ndarray:
    return lengths.to_numpy() / np.timedelta64(1, "s")


def _since_first(dates: Any) -> Datetimes:
    origin = dates.min()  # since 1970, a float would have too few digits left for short waits
    return Datetimes(
        _seconds(dates - origin) if dates.notna().any() else dates.asi8 * np.nan, origin
    )


def _refuse(is_wrong: Series, cause: str) -> None:
    if is_wrong.any():
        raise BadTimeError(is_wrong.idxmax(), cause)


def _clocks(texts: Series) -> Datetimes:
    _refuse(~texts.str.fullmatch(_CLOCK), _NOT_A_TIME)
    parts = texts.str.extract(_CLOCK)
    days, hours, minutes, seconds, fraction = (
        np.array([float(t.replace(",", ".")) if isinstance(t, str) else 0.0 for t in parts[name]])
        for name in ("days", "hours", "minutes", "seconds", "fraction")
    )
    half = np.array([str(letter).lower() for letter in parts["half"]])
    hours = np.where((half == "a") | (half == "p"), hours % 12 + 12 * (half == "p"), hours)
    total = DAY * days + 3600 * hours + 60 * minutes + seconds
    is_short = parts["seconds"].isna().all() and parts["half"].isna().all()
    if is_short and parts["fraction"].notna().any():
        return Datetimes(total / 60 + fraction, None, note="times were read as minutes:seconds")
    is_clock = parts["days"].isna().all() and total.max() < DAY
    note = "times were read as hours:minutes" if is_short else None
    return Datetimes(total + fraction, None, is_clock, note)


def _dates(texts: Series, order: str | None) -> Datetimes:
    pandas = require("pandas", "io")
    if (names := texts.str.extract(_NAMED_ZONE)[0]).notna().any():
        cause = (
            "has another time zone than the first, whose name tells no offset; write it as +02:00"
        )
        _refuse(names.fillna("") != names.fillna("").iloc[0], cause)
        texts = texts.str.replace(_NAMED_ZONE, "", regex=True)
    is_zoned = texts.str.contains(_ZONE)
    if is_zoned.any():
        _refuse(
            is_zoned != is_zoned.iloc[0],
            "and the first time differ in having a time zone; give one for all, or for none",
        )
    is_numbered = ~texts.str.fullmatch(_ISO) & texts.str.match(_NUMBERED)
    is_worded = texts.str.fullmatch(_MONTH)
    _refuse(~(is_numbered | is_worded | texts.str.fullmatch(_ISO)), _NOT_A_TIME)
    if is_numbered.any():
        texts = texts.where(~is_numbered, _in_order(texts[is_numbered], order))
    dates = pandas.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if dates.isna().any():  # the slow way, for the names of months and for AM and PM
        rest = texts.where(dates.isna() & (is_worded | texts.str.contains(r"(?i)[ap]m|utc|gmt")))
        others = pandas.to_datetime(rest, format="mixed", utc=True, errors="coerce")
        dates = pandas.to_datetime(dates.astype(object).where(dates.notna(), others), utc=True)
    _refuse(dates.isna(), _NOT_A_TIME)
    return _since_first(pandas.DatetimeIndex(dates))


def _in_order(texts: Series, order: str | None) -> Series:
    """Rewrite dates such as 5/1/2030 with the year first, if they can be read in one way only."""
    parts = texts.str.extract(_NUMBERED)
    numbers = parts[[0, 1, 2]].astype(int).to_numpy()
    readings, possible = {}, {}
    for name, places in ORDERS.items():
        year, month, day = numbers[:, places].T
        possible[name] = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        if possible[name].all() and order in (None, name):
            readings[name] = np.stack([np.where(year < 100, year + 2000, year), month, day], 1)
    if not readings:
        best = order or max(possible, key=lambda name: possible[name].sum())
        raise BadTimeError(
            texts.index[possible[best].argmin()],
            f"is no date in the order {best!r}; write all dates as 2030-01-05",
        )
    first, *others = readings.values()
    for other in others:
        if (differs := (other != first).any(axis=1)).any():
            options = " or ".join(map(repr, readings))
            raise BadTimeError(
                texts.index[differs.argmax()],
                "is ambiguous, as its day and month (or year) could be swapped; write dates as "
                f"2030-01-05, or set the date order option (--date-order) to {options}",
            )
    dates = [f"{year}-{month:02}-{day:02} " for year, month, day in first.tolist()]
    return (dates + parts[3].where(parts[3].notna(), "00:00")).astype(object)
