"""Make a table of a file, whatever its format, or of a data frame."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np

from jaxpdmp.tables import errors
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.layout import SAMPLE_ROWS, find_decimal
from jaxpdmp.tables.request import Request
from jaxpdmp.tables.table import Table
from jaxpdmp.tables.text import read_text
from jaxpdmp.tables.workbook import read_workbook

if TYPE_CHECKING:
    from pandas import DataFrame

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    b"MATLAB 5.0": "a MATLAB file; export the table as CSV with writetable",
    b"MATLAB 7.3": "a MATLAB file; export the table as CSV with writetable",
    **dict.fromkeys(
        (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),
        "a compressed file; unpack it first",
    ),
}


def open_file(name: str, request: Request) -> Table:
    """Read a file as what its first bytes show it to be, whatever its extension."""
    path = os.path.abspath(os.path.expanduser(name))
    if os.path.isdir(path):
        raise ReadError(f"{name}: a folder; give the files in it")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            errors.check_room(name, size if size <= errors.MAX_BYTES else 0)
            # A pipe has no size, so it is read to one byte past the limit.
            data = b"" if size > errors.MAX_BYTES else file.read(size or errors.MAX_BYTES + 1)
    except ReadError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ReadError(f"{name}: cannot be opened ({cause}); check the path") from None
    errors.check_size(name, max(size, len(data)), errors.MAX_BYTES, "bytes")
    for signature, cause in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ReadError(f"{name}: {cause}")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, name, request)
    return read_text(data, name, path if size and os.path.isfile(path) else None, request)


def wrap_frame(frame: DataFrame, name: str, request: Request) -> Table:
    """A data frame as a table, in which the named levels of the index follow the columns."""
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
        frame = frame.iloc[:, np.roll(np.arange(frame.shape[1]), -len(levels))]
    names = [str(column).strip() for column in frame.columns]
    decimal = find_decimal(frame.head(SAMPLE_ROWS).to_numpy(object).tolist(), names, request)
    return Table(name, names, frame.copy(), np.arange(1, len(frame) + 1), request, decimal, [])
