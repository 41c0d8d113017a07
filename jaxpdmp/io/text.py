"""Read a delimited text file: detect its format on the first lines, then let pandas parse it."""

from __future__ import annotations

import io
import re
import statistics
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxpdmp.extras import require
from jaxpdmp.io import errors
from jaxpdmp.io.delimiter import SPACES, find_delimiter, split
from jaxpdmp.io.encoding import to_utf8
from jaxpdmp.io.errors import ReadError
from jaxpdmp.io.layout import SAMPLE_ROWS, Row, find_decimal, find_layout, header_names, is_comment
from jaxpdmp.io.numerals import is_number
from jaxpdmp.io.request import Request, locate, matches
from jaxpdmp.io.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

_SAMPLE_BYTES = 1 << 20
_COMMENT = re.compile(rb"\n(?:#+ |#+(?=\n)|```)[^\n]*")  # "#1" and "#N/A" are data
_TOO_MANY = (
    "more fields than the table has columns; quote any number or name that holds the delimiter, "
    "or set the delimiter option"
)


def read_text(data: bytes, name: str, request: Request) -> Table:
    notes: list[str] = []
    data = to_utf8(data, name, request, notes)
    head = data[:_SAMPLE_BYTES].split(b"\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    lines = [line.decode(errors="ignore") for line in head]
    delimiter = find_delimiter(lines, name, request)
    records = {n: row for n, row in split(lines, delimiter, name) if "".join(row).strip()}
    errors.check_size(
        name, max(map(len, records.values()), default=0), errors.MAX_COLUMNS, "columns"
    )
    for n, row in records.items():
        if row[0] == "#" and delimiter == SPACES:  # a comment's mark is not a field
            records[n] = [" ".join(row[:2]), *row[2:]]

    layout = find_layout(dict(records), name, request)
    rows = [row for n, row in records.items() if n >= layout.first and not is_comment(row)]
    if not rows:
        raise ReadError(f"{name}, row {layout.first}: no data below the header; export it again")
    names = [""] * statistics.mode(map(len, rows))
    if layout.header:
        line = lines[layout.header - 1]
        names = _align(header_names(records[layout.header]), line, rows, delimiter, notes)
    elif delimiter != SPACES:
        names = [""] * max(len(names), len(rows[0]))
    for column in request.columns:
        locate(column, names, f"{name}, row {layout.header or layout.first}")

    decimal = find_decimal(rows, names, request)
    commas = (cell for row in rows for cell in row if "," in cell)
    if decimal is None and delimiter == ";" and any(map(is_number, commas)):
        decimal = ","
        notes.append("commas were taken as decimal marks, as is usual beside semicolons")

    body = _Body(data, sum(len(line) + 1 for line in head[: layout.first - 1]), layout.first, name)
    width = max(len(names), *map(len, rows)) + 1  # one to spare, for a delimiter that ends a row
    errors.check_size(name, len(body.ends) * (width - 1), errors.MAX_CELLS, "cells")
    frame = body.parse(delimiter, decimal, width, _text_labels(rows, names, request))
    numbers = body.row_numbers(frame, delimiter, notes)
    body.check_fields(frame, numbers, len(names), delimiter)
    frame = frame.iloc[:, : len(names)]
    if len(empty := body.empty_rows(frame, numbers, delimiter)):
        frame, numbers = frame.drop(index=empty), np.delete(numbers, empty)
    return Table(name, names, frame, numbers, request, decimal, notes + layout.notes)


def _align(
    names: list[str], line: str, rows: Sequence[Sequence[str]], delimiter: str, notes: list[str]
) -> list[str]:
    """Give each column of `rows` its name from the header, whose text is `line`."""
    width = statistics.mode(map(len, rows))
    if len(names) == width:
        return names
    # R's write.table leaves the column of row names out of the header.
    firsts = [row[0] for row in rows]
    row_names = len(set(firsts)) == len(firsts) > 1 and not any("." in cell for cell in firsts)
    if len(names) == width - 1 and row_names and any(row[-1].strip() for row in rows):
        notes.append("the header is one name short, so column 1 was taken as row names")
        return ["", *names]
    if delimiter == SPACES or len(names) == 1:
        # Names may hold spaces, if wider runs set them apart or a unit in brackets follows.
        for gap in (r"\s{2,}|\t", r"\s+(?![(\[\s])"):
            if len(parts := re.split(gap, line.lstrip("# ").strip())) == width:
                return parts
        return [""] * width
    return names


def _text_labels(rows: Sequence[Row], names: Sequence[str], request: Request) -> list[int]:
    """The lineage columns to keep as text, so that cells 1.1 and 1.10 stay apart."""
    columns = [matches(column, names)[0] for column in request.lineage]
    integer = re.compile(r"(0|[1-9]\d{0,14})?")
    return [
        i
        for i in columns
        if not all(integer.fullmatch(str(row[i])) for row in rows if i < len(row))
    ]


class _Body:
    """The lines below the header, of which the first is row `first` of the file."""

    def __init__(self, data: bytes, offset: int, first: int, name: str) -> None:
        self.first, self.name = first, name
        self.data = data[offset:]
        if b"#" in self.data or b"`" in self.data:
            self.data = _COMMENT.sub(b"\n", b"\n" + self.data)[1:]
        self.is_ended = self.data.endswith(b"\n")
        breaks = np.frombuffer(self.data, np.uint8) == ord("\n")
        errors.check_size(name, int(np.count_nonzero(breaks)), errors.MAX_CELLS, "cells")
        self.ends = np.flatnonzero(breaks)
        if not self.is_ended:
            self.ends = np.append(self.ends, len(self.data))

    def line(self, number: int) -> str:
        i = number - self.first
        return self.data[self.ends[i - 1] + 1 if i else 0 : self.ends[i]].decode()

    def parse(self, delimiter: str, decimal: str | None, width: int, text: list[int]) -> DataFrame:
        pandas = require("pandas", "io")
        try:
            with warnings.catch_warnings():
                # Table sorts out a column of mixed numbers and text, and names the row.
                warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
                return pandas.read_csv(
                    io.BytesIO(self.data),
                    sep=r"\s+" if delimiter == SPACES else delimiter,
                    decimal=decimal or ".",
                    names=range(width),
                    dtype=dict.fromkeys(text, object),
                    skipinitialspace=True,
                    skip_blank_lines=False,  # so that rows keep their numbers
                )
        except (ValueError, OverflowError) as error:
            if found := re.search(r"fields in line (\d+)", str(error)):
                row, cause = int(found[1]) - 1, _TOO_MANY
            elif found := re.search(r"string starting at row (\d+)", str(error)):
                row, cause = int(found[1]), "a quote is never closed; close it or remove it"
            else:
                row, cause = (
                    0,
                    f"the table from here on cannot be parsed ({error}); export it again",
                )
            raise ReadError(f"{self.name}, row {self.first + row}: {cause}") from None

    def row_numbers(self, frame: DataFrame, delimiter: str, notes: list[str]) -> np.ndarray:
        """The line on which each row of `frame` begins."""
        if len(frame) == len(self.ends) or b'"' not in self.data:
            return np.arange(self.first, self.first + len(frame))
        records = split(self.data.decode().removesuffix("\n").split("\n"), delimiter, self.name)
        numbers = np.array([n for n, _ in records]) + self.first - 1
        spans = np.diff(numbers, append=self.first + len(self.ends))
        notes.append(f"a quoted field spans several lines from row {numbers[np.argmax(spans > 1)]}")
        return np.resize(numbers, len(frame))

    def check_fields(
        self, frame: DataFrame, numbers: np.ndarray, width: int, delimiter: str
    ) -> None:
        """Refuse rows whose values may have slipped into the wrong column."""
        for i in range(width, frame.shape[1]):
            if len(long := numbers[frame[i].notna().to_numpy()]):
                raise ReadError(f"{self.name}, row {long[0]}: {_TOO_MANY}")
        doubtful = numbers[frame[width - 1].isna().to_numpy()]
        if delimiter == SPACES:
            cause = "so it is unclear which is missing; write NA for a missing value"
        else:
            cause = "so the file seems cut off; export it again, or delete the row"
            doubtful = doubtful[(doubtful == numbers[-1]) & (not self.is_ended)]
        for number in doubtful:
            _, fields = next(split([self.line(number)], delimiter, self.name))
            if len(fields) < width and "".join(fields).strip():
                raise ReadError(
                    f"{self.name}, row {number}: only {len(fields)} of {width} fields, {cause}"
                )

    def empty_rows(self, frame: DataFrame, numbers: np.ndarray, delimiter: str) -> np.ndarray:
        """The positions of rows with nothing in them; a row of NA is not one."""
        found = np.flatnonzero(frame.iloc[:, -1].isna().to_numpy())
        found = found[frame.iloc[found, 1:].isna().all(axis=1).to_numpy(bool)]
        blank = f' \t"{delimiter}'
        found = found[np.array([not self.line(n).strip(blank) for n in numbers[found]], bool)]
        if frame.shape[1] == 1:
            # In a lone column an empty line is a missing value, unless only such lines follow.
            return found[found + np.arange(len(found), 0, -1) == len(frame)]
        return found
