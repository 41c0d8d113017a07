"""Read a sheet of an .xlsx workbook."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.tables import errors
from jaxpdmp.tables.errors import ReadError, listing, quote
from jaxpdmp.tables.headers import names_asked_for
from jaxpdmp.tables.layout import SAMPLE_ROWS, Layout, Row, find_decimal, find_layout, header_names
from jaxpdmp.tables.numerals import is_number
from jaxpdmp.tables.request import Request, check_present, matches
from jaxpdmp.tables.table import Table

_UNSAVED_FORMULA = re.compile(rb"<c ([^>]*)><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>(0?)</v>)?</c>")
_UNCOMPUTED = b'fullCalcOnLoad="1"'
_MAX_DURATION = datetime.timedelta(days=365)  # no measurement is dated in 1900 or 1904


def read_workbook(data: bytes, name: str, request: Request) -> Table:
    openpyxl = require("openpyxl", "io")
    with errors.ignoring(UserWarning, "openpyxl"):  # about styles and extensions, never values
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                # zipfile never unpacks more than the size that a member declares.
                size = sum(member.file_size for member in archive.infolist())
                errors.check_size(name, size, errors.MAX_WORKBOOK_BYTES, "bytes once unpacked")
                has_settings = "xl/workbook.xml" in archive.namelist()
                is_uncomputed = has_settings and _UNCOMPUTED in archive.read("xl/workbook.xml")
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            sheet, notes = _choose_sheet(book.worksheets, name, request)
            name = f"{name}, sheet {quote(sheet.title)}"
            with sheet._get_source() as source:
                xml = source.read()
            n_cells = sum(map(xml.count, (b"<c ", b"<c>", b":c ", b":c>")))
            errors.check_size(name, n_cells, errors.MAX_WORKBOOK_CELLS, "cells")
            layout, names = _survey(sheet, name, request)
            wanted = {i for column in request.columns for i in matches(column, names)}
            _refuse_unsaved_formulas(xml, name, layout.first, wanted, is_uncomputed)
            body = {n: row for n, row in _rows(sheet, name) if n >= layout.first}
        except ReadError:
            raise
        except Exception as error:  # openpyxl lets any error of zipfile, zlib or XML through
            raise ReadError(
                f"{name}: damaged, or not an .xlsx workbook; unpack it if it is an archive, "
                "or save it again as .xlsx or CSV"
            ) from error
    rows = list(body.values())
    names += [""] * (max(map(len, rows)) - len(names))
    errors.check_size(name, len(rows) * len(names), errors.MAX_WORKBOOK_CELLS, "cells")
    numbers = np.fromiter(body, int)
    rows = [[*row, *[None] * (len(names) - len(row))] for row in rows]
    frame = require("pandas", "io").DataFrame(rows, index=numbers, dtype=object)
    if sum(map(bool, names)) <= 1 and frame.notna().any().sum() == 1:
        numbers = np.arange(
            layout.first, numbers[-1] + 1
        )  # a lone column's gaps are missing values
    frame = frame.reindex(index=numbers, columns=range(len(names))).infer_objects()
    decimal = find_decimal(rows, names, request)
    return Table(name, names, frame, numbers, request, decimal, notes + layout.notes)


def _refuse_unsaved_formulas(
    xml: bytes, name: str, first: int, columns: set[int], is_uncomputed: bool
) -> None:
    """A program that writes formulas does not compute them, and saves no value, or else zero."""
    number_of = require("openpyxl.utils", "io").column_index_from_string
    for cell in _UNSAVED_FORMULA.finditer(xml) if b"<f" in xml else ():
        place = re.search(rb'\br="([A-Z]+)(\d+)"', cell[1])
        # A formula may also have been computed to be zero, or empty text.
        if place and b't="str"' not in cell[1] and (is_uncomputed or not cell[2]):
            letters, row = place[1].decode(), int(place[2])
            if row >= first and number_of(letters) - 1 in columns:
                raise ReadError(
                    f"{name}, row {row}: cell {letters}{row} is a formula with no saved value; "
                    "open the workbook and save it, so that it holds its formulas' values"
                )


def _as_duration(cell: object, epoch: datetime.datetime) -> object:
    """A time of over a day comes as a date soon after the workbook's epoch."""
    if isinstance(cell, datetime.datetime) and epoch <= cell < epoch + _MAX_DURATION:
        days = require("openpyxl.utils.datetime", "io").to_excel(cell, epoch)
        return datetime.timedelta(milliseconds=round(days * 86_400_000))
    return cell


def _rows(sheet: Any, name: str) -> Iterator[tuple[int, Row]]:
    """Yield the rows that are not empty, with their numbers."""
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    cells = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row) or 1
        errors.check_size(name, cells, errors.MAX_WORKBOOK_CELLS, "cells")
        if filled := [i for i, cell in enumerate(row) if cell is not None and str(cell).strip()]:
            yield number, [_as_duration(cell, sheet.parent.epoch) for cell in row[: filled[-1] + 1]]


def _survey(sheet: object, name: str, request: Request) -> tuple[Layout, list[str]]:
    """The layout and the column names of a sheet, which must have the columns asked for."""
    sample = dict(itertools.islice(_rows(sheet, name), SAMPLE_ROWS))
    layout = find_layout(sample, name, request)
    names = header_names(sample[layout.header]) if layout.header else []
    names += [""] * (max(map(len, sample.values())) - len(names))
    names = names_asked_for(names, layout.headers, request)
    check_present(request, names, f"{name}, row {layout.header or layout.first}")
    if not any(is_number(cell) for n, row in sample.items() if n >= layout.first for cell in row):
        raise ReadError(
            f"{name}, row {layout.first}: no numbers from here on; "
            "if the cells are formulas, open the workbook and save it so that it holds their values"
        )
    return layout, names


def _choose_sheet(sheets: list[Any], name: str, request: Request) -> tuple[Any, list[str]]:
    """The sheet asked for, or else the only visible one that has the columns asked for."""
    titles = [sheet.title for sheet in sheets]
    if request.sheet is not None:
        if found := matches(request.sheet, titles):
            return sheets[found[0]], []
        raise ReadError(
            f"{name}: no sheet {quote(request.sheet)}; "
            f"set the sheet option to a number from 1 or one of {listing(titles)}"
        )
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(visible) == 1:
        return visible[0], []
    fitting, failures = [], []
    for sheet in visible:
        try:
            _survey(sheet, f"{name}, sheet {quote(sheet.title)}", request)
            fitting.append(sheet)
        except ReadError as error:
            failures.append(error)
    if not fitting:
        raise ReadError(f"{failures[0]} (none of the sheets {listing(titles)} fits)")
    if len(fitting) > 1:
        raise ReadError(
            f"{name}: the sheets {listing([sheet.title for sheet in fitting])} "
            "each have these columns; set the sheet option to one of them"
        )
    return fitting[0], ["no other sheet has these columns"]
