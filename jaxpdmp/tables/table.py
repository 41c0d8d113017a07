"""A parsed table from any source, whose columns come out as numbers, flags or labels."""

from __future__ import annotations

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.tables.errors import ReadError, listing, quote
from jaxpdmp.tables.numerals import detect_decimal, is_missing, is_number, readings, to_number
from jaxpdmp.tables.request import UNSEEN, Column, Columns, Request, as_list, fold, locate

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series

_TRUTH = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0}
_WITH_EXPONENT = re.compile(r"\s*-?\d([.,]\d{1,20})?[eE]\+\d\d\s*")
_SUMMARY = re.compile(r"((grand)?totals?|sum|mean|average|median|count|std?(\.?dev)?|sd|sem):?")


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    names: list[str]  # of the columns; empty where there is none
    frame: DataFrame
    rows: np.ndarray  # the number of each row, as the user's editor counts it
    request: Request
    decimal: str | None
    notes: list[str]

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, i: int, cause: str) -> ReadError:
        return ReadError(f"{self.name}, row {self.rows[i]}: {cause}")

    def title(self, column: Column) -> str:
        """The column's name as the file has it."""
        i = locate(column, self.names, self.name)
        return self.names[i] or f"column {i + 1}"

    @functools.cached_property
    def n_summaries(self) -> int:
        """How many of the last rows are totals or means of the rows above."""
        for count in range(min(len(self), 10)):
            cells = enumerate(self.frame.iloc[-1 - count])
            labels = [
                (i, c) for i, c in cells if isinstance(c, str) and _SUMMARY.fullmatch(fold(c))
            ]
            # A word that other rows have too is a value, such as the name of a method.
            if not any((self.frame.iloc[:, i] == cell).sum() == 1 for i, cell in labels):
                return count
        return 0

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """Which rows are data that pass the filter."""
        kept = np.ones(len(self), bool)
        kept[len(self) - self.n_summaries :] = False
        for column, value in self.request.where.items():
            codes, cells = self.cells(column).factorize()
            is_equal = [self._equal(cell, value) for cell in cells]
            if cells.dtype.kind == "f" and is_number(value):  # in the column's own precision
                own = cells.to_numpy(getattr(cells.dtype, "numpy_dtype", cells.dtype))
                with np.errstate(over="ignore"):
                    is_equal = (own == own.dtype.type(_value(value, "."))).tolist()
            kept &= np.array([*is_equal, False])[codes]
        return kept

    def filter_values(self) -> str:
        """What the filter's columns hold, for the user whose filter matches nothing."""
        return "; ".join(
            f"{quote(self.title(column))} holds {listing(list(self.cells(column).unique()), 8)}"
            for column in self.request.where
        )

    def numbers(self, column: Column) -> np.ndarray:
        """A column as float64, with NaN for a value that is missing, infinite or filtered out."""
        cells = self.cells(column)
        values = _as_floats(cells) if cells.dtype.kind in "fiu" else self._convert(cells, column)
        usable = np.isfinite(values) & self.kept
        return values if usable.all() else np.where(usable, values, np.nan)

    def states(self, columns: Columns) -> np.ndarray:
        """One column as (N,), or d > 1 columns as (N, d)."""
        values = [self.numbers(column) for column in as_list(columns)]
        return values[0] if len(values) == 1 else np.stack(values, axis=1)

    def flags(self, column: Column) -> np.ndarray:
        """A column of 0 and 1, true and false or yes and no, as 0.0, 1.0 and NaN."""
        values = self.counts(column)
        wrong = (values != 0) & (values != 1) & ~np.isnan(values)
        self.refuse(wrong, column, "is not a flag; write 0 or 1, or true or false")
        return values

    def counts(self, column: Column) -> np.ndarray:
        """A column of numbers or truth values, with infinity for any other word."""
        cells = self.cells(column)
        if cells.dtype.kind in "fiu":
            values = cells.to_numpy(np.float64, na_value=np.nan)
        else:
            codes, distinct = cells.factorize()
            values = np.array([*map(_count, distinct), np.nan])[codes]
        return np.where(self.kept, values, np.nan)

    def labels(self, column: Column, none_is_label: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each row's code, or −1 where its label is missing; and the labels that they stand for.

        Among conditions, the word None is the untreated one.
        """
        codes, cells = _factorize(self.cells(column))
        if cells.dtype.kind == "f":
            own = np.pad(cells.to_numpy(getattr(cells.dtype, "numpy_dtype", cells.dtype)), (0, 1))
            is_rounded = abs(own) >= 2.0 ** (np.finfo(f"f{cells.dtype.itemsize}").nmant + 1)
            cause = "is too long a label for a floating-point column, where it may have merged with"
            self.refuse(is_rounded[codes] & self.kept, column, f"{cause} others; store it as text")
        if cells.dtype.kind in "fiu":
            return codes, cells.to_numpy()
        whole = _without_zero_fraction(cells.tolist(), self.decimal or ".")
        texts = np.array([_label(cell, none_is_label) for cell in whole], object)
        merged, labels = require("pandas", "io").factorize(texts)
        return np.append(merged, -1)[codes], labels

    def place_among(self, label: object, values: Sequence[object]) -> int | None:
        """The place of the first value that a label equals, as it would a filter's."""
        return next((i for i, value in enumerate(values) if self._equal(label, value)), None)

    def lineages(self) -> np.ndarray:
        """Number the lineages from 0 as they appear, with -1 where a label is missing."""
        pandas = require("pandas", "io")
        lineage = np.zeros(len(self), np.int32)
        for k, column in enumerate(self.request.lineage):
            codes, cells = self.labels(column)
            if cells.dtype == object:
                self._note_twins(column, cells)
            if k:
                missing = (lineage < 0) | (codes < 0)
                codes = pandas.factorize(lineage.astype(np.int64) * len(cells) + codes)[0]
                codes[missing] = -1
            lineage = codes
        return lineage

    def _note_twins(self, column: Column, labels: np.ndarray) -> None:
        """Labels that differ only in case may be a slip of the hand, or two wells."""
        seen: dict[str, str] = {}
        for label in labels:
            if (twin := seen.setdefault(label.casefold(), label)) != label:
                note = (
                    f"{quote(twin)} and {quote(label)} in {quote(self.title(column))} differ only "
                    "in case, and were taken as two lineages; if they are one, spell them alike"
                )
                return self.notes.extend([note] * (note not in self.notes))

    def cells(self, column: Column) -> Series:
        return self.frame.iloc[:, locate(column, self.names, self.name)]

    def refuse(self, wrong: np.ndarray, column: Column, cause: str) -> None:
        if wrong.any():
            raise self.cell_error(int(wrong.argmax()), column, cause)

    def cell_error(self, i: int, column: Column, cause: str) -> ReadError:
        cell = quote(self.cells(column).iloc[i])
        index = locate(column, self.names, self.name)
        name = quote(self.names[index]) if self.names[index] else index + 1
        return self.error(i, f"{cell} in column {name} {cause}")

    def _convert(self, cells: Series, column: Column) -> np.ndarray:
        """Read a column that pandas could not, one cell at a time where need be."""
        objects = cells.to_numpy(object)
        plain = np.fromiter(map(_is_plain, objects), bool, len(objects))
        values = np.full(len(objects), np.nan)
        values[plain] = objects[plain]
        others = np.flatnonzero(~plain & cells.notna().to_numpy() & self.kept)
        decimal = self.decimal or detect_decimal(objects[others])
        for i in others.tolist():
            cell = objects[i]
            try:
                mark = decimal if isinstance(cell, str) else "."
                values[i] = to_number(str(cell), mark, self.request.decimal is not None)
            except ValueError as error:
                raise self.cell_error(i, column, str(error)) from None
        return values

    def _equal(self, cell: object, value: object) -> bool:
        """Compare a cell with a filter's value: as numbers, as truth values, or as text."""
        if is_number(cell) and is_number(value):
            return _value(cell, self.decimal or ".") == _value(value, ".")
        if {fold(cell), fold(value)} & {"true", "false"}:
            return _count(cell) == _count(value) <= 1
        return _label(cell, none_is_label=True) == _label(value, none_is_label=True)


def _as_floats(cells: Series) -> np.ndarray:
    if not isinstance(cells.dtype, np.dtype):  # masked, or held by Arrow
        return np.array(cells.to_numpy(np.float64, na_value=np.nan))
    values = cells.astype(np.float64).to_numpy()
    values.flags.writeable = True  # the table owns its frame, so no copy is needed
    return values


def _factorize(cells: Series) -> tuple[np.ndarray, Index]:
    """Like `cells.factorize()`, but a run of equal integers is looked up once."""
    if cells.dtype != np.int64 or cells.empty:
        return cells.factorize()
    values = cells.to_numpy()
    changes = np.append(True, values[1:] != values[:-1])
    if np.count_nonzero(changes) > len(values) / 4:
        return cells.factorize()
    begins = np.flatnonzero(changes)
    codes, distinct = cells.iloc[begins].factorize()
    return np.repeat(codes.astype(np.int32), np.diff(begins, append=len(values))), distinct


def _is_plain(cell: object) -> bool:
    return type(cell) is float or (type(cell) is int and cell.bit_length() < 64)


def _value(number: object, decimal: str) -> float:
    if isinstance(number, Decimal):
        return int(number) if number.is_finite() and number == int(number) else float(number)
    if isinstance(number, Real):
        return number  # type: ignore[return-value]  # a long integer would lose digits as a float
    found = readings(str(number))
    digits = str(number).strip()
    if digits.isdecimal() and len(digits) < 100:
        return int(digits)
    return found.get(decimal, next(iter(found.values())))


def _count(cell: object) -> float:
    if is_missing(cell):
        return np.nan
    return float(_value(cell, ".")) if is_number(cell) else _TRUTH.get(fold(cell), np.inf)


def _without_zero_fraction(cells: list[object], decimal: str) -> list[object]:
    """Undo the saving of whole numbers as floats, which all end as in 7,00 or 7.0e+00."""
    if all(is_missing(cell) or _WITH_EXPONENT.fullmatch(str(cell)) for cell in cells):
        numbers = [c if is_missing(c) else Decimal(str(c).replace(",", ".")) for c in cells]
        return [f"{n.normalize():f}" if isinstance(n, Decimal) else n for n in numbers]
    pattern, endings = re.compile(rf"\s*-?\d+({re.escape(decimal)}0+)\s*"), set()
    for cell in cells:
        if match := pattern.fullmatch(str(cell)):
            endings.add(match[1])
        elif not is_missing(cell):
            return cells
    if len(endings) != 1:
        return cells
    (ending,) = endings
    return [cell if is_missing(cell) else str(cell).replace(ending, "") for cell in cells]


def _label(cell: object, none_is_label: bool) -> str | None:
    """A label without what a spreadsheet or an operating system may have done to it."""
    if is_missing(cell) and not (none_is_label and isinstance(cell, str) and fold(cell) == "none"):
        return None
    text = unicodedata.normalize("NFC", " ".join(str(cell).translate(UNSEEN).split()))
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text
