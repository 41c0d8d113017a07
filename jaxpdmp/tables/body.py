"""Let pandas parse the lines below a text table's header, and check what it made of them."""

from __future__ import annotations

import dataclasses
import functools
import io
import re
from typing import TYPE_CHECKING

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.tables import errors
from jaxpdmp.tables.delimiter import SPACES, split
from jaxpdmp.tables.errors import ReadError

if TYPE_CHECKING:
    from pandas import DataFrame

# As pandas has them, but for None, which may be a label.
_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "-NaN", "-nan", "NULL", "null", "<NA>", "#N/A"]
_MISSING += ["#NA", "#N/A N/A", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"]
_TOO_MANY = (
    "more fields than the table has columns; quote any number or name that holds the delimiter, "
    "or set the delimiter or decimal option"
)


@dataclasses.dataclass(frozen=True)
class Body:
    """The part of `data` from byte `offset` on, which is line `first` of the file."""

    name: str
    data: bytes
    offset: int
    first: int
    delimiter: str
    path: str | None  # a file with these very bytes; pandas 3.1 parses only files in parallel

    @functools.cached_property
    def lines(self) -> list[bytes]:
        return self.data[self.offset :].splitlines()

    @functools.cached_property
    def n_lines(self) -> int:
        codes = np.frombuffer(self.data, np.uint8, offset=self.offset)
        blocks = np.array_split(codes, 1 + (len(codes) >> 18))  # small enough to stay in cache
        breaks = sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks)
        return breaks + (not self.data.endswith(b"\n"))

    def line(self, number: int) -> str:
        return self.lines[number - self.first].decode()

    def error(self, number: int, cause: str) -> ReadError:
        return ReadError(f"{self.name}, row {number}: {cause}")

    def parse(self, width: int, decimal: str | None, text: list[int]) -> DataFrame:
        """Parse up to `width` fields a row, keeping the columns `text` as they are written."""
        errors.check_size(self.name, self.n_lines * width, errors.MAX_CELLS, "cells")
        try:
            return self._read_csv(width, decimal, text)
        except (ValueError, OverflowError, OSError) as error:
            message = str(error)
        skipped = 0 if self.path else self.first - 1
        if found := re.search(r"fields in line (\d+), saw (\d+)", message):
            row = int(found[1]) + skipped
            if int(found[2]) == width + 1 and self.line(row).rstrip().endswith(self.delimiter):
                return self.parse(width + 1, decimal, text)
            raise self.error(row, _TOO_MANY)
        if found := re.search(r"string starting at row (\d+)", message):
            row = int(found[1]) + 1 + skipped
            raise self.error(row, "a quote is never closed; close it or remove it")
        raise self.error(self.first, f"cannot be parsed from here on ({message}); export it again")

    def _read_csv(self, width: int, decimal: str | None, text: list[int]) -> DataFrame:
        pandas = require("pandas", "io")
        # Before 3.1, pandas counts leading zeros among the 17 digits that it keeps.
        is_old = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
        is_small = is_old and self.data.find(f"{decimal or '.'}000".encode(), self.offset) >= 0
        # Table sorts out a column of mixed numbers and text, and names the row.
        with errors.ignoring(pandas.errors.DtypeWarning):
            return pandas.read_csv(
                self.path or io.BytesIO(self.data[self.offset :]),
                skiprows=self.first - 1 if self.path else 0,
                compression=None,
                sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                decimal=decimal or ".",
                names=range(width),
                keep_default_na=False,
                na_values=_MISSING,
                dtype=dict.fromkeys(text, object) or None,
                skipinitialspace=self.data.find(b" ", self.offset) >= 0,  # it slows the parser
                skip_blank_lines=False,  # so that rows keep their numbers
                **({"float_precision": "round_trip"} if is_small else {}),
            )

    def row_numbers(self, frame: DataFrame, notes: list[str]) -> np.ndarray:
        """The line on which each row of `frame` begins."""
        if len(frame) >= self.n_lines or self.data.find(b'"', self.offset) < 0:
            return np.arange(self.first, self.first + len(frame), dtype=np.int32)
        records = split([line.decode() for line in self.lines], self.delimiter, self.name)
        numbers = np.array([n for n, _ in records]) + self.first - 1
        spans = np.diff(numbers, append=self.first + len(self.lines))
        # Two stray quotes swallow the rows between them, so the user should know.
        notes.append(f"a quoted field spans several lines from row {numbers[np.argmax(spans > 1)]}")
        return np.resize(numbers, len(frame))

    def check_fields(self, frame: DataFrame, numbers: np.ndarray, width: int) -> None:
        """Refuse rows whose values may have slipped into the wrong column."""
        for i in range(width, frame.shape[1]):
            if len(long := numbers[frame[i].notna().to_numpy()]):
                raise self.error(long[0], _TOO_MANY)
        doubtful = numbers[frame[width - 1].isna().to_numpy()]
        if self.delimiter == SPACES:
            cause = "so it is unclear which is missing; write NA for a missing value"
        else:
            cause = "so the file seems cut off; export it again, or delete the row"
            doubtful = doubtful[np.isin(doubtful, numbers[-1:]) & (not self.data.endswith(b"\n"))]
        for number in doubtful:
            _, fields = next(split([self.line(number)], self.delimiter, self.name))
            if len(fields) < width and "".join(fields).strip():
                raise self.error(number, f"only {len(fields)} of {width} fields, {cause}")

    def empty_rows(self, frame: DataFrame, numbers: np.ndarray) -> np.ndarray:
        """The positions of rows with nothing in them; a row of NA is not one."""
        found = np.flatnonzero(frame.iloc[:, -1].isna().to_numpy())
        if not len(found):
            return found
        found = found[frame.iloc[found, 1:].isna().all(axis=1).to_numpy(bool)]
        firsts = frame.iloc[found, 0].to_numpy(object)  # a line of tabs leaves text here
        found = found[np.array([cell != cell or not str(cell).strip() for cell in firsts], bool)]
        blank = f' \t"{self.delimiter}'
        found = found[np.array([not self.line(n).strip(blank) for n in numbers[found]], bool)]
        if frame.shape[1] == 1:
            # In a lone column an empty line is a missing value, unless only such lines follow.
            return found[found + np.arange(len(found), 0, -1) == len(frame)]
        return found
