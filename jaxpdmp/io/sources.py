"""Open each path or data frame, apply a reader to it, and join the results."""

from __future__ import annotations

import collections
import io
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxpdmp.extras import require
from jaxpdmp.io import errors
from jaxpdmp.io.errors import ReadError
from jaxpdmp.io.layout import SAMPLE_ROWS, find_decimal
from jaxpdmp.io.pairs import Pairs, concatenate
from jaxpdmp.io.request import Request
from jaxpdmp.io.table import Table
from jaxpdmp.io.text import read_text
from jaxpdmp.io.workbook import read_workbook

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | DataFrame"
Sources: TypeAlias = "Source | Iterable[Source]"

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    b"MATLAB 5.0": "a MATLAB file; export the table as CSV with writetable",
    b"MATLAB 7.3": "a MATLAB file; export the table as CSV with writetable",
    **dict.fromkeys(
        (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),
        "a compressed file; unpack it first",
    ),
}


def read(sources: Sources, request: Request, pair: Callable[[Table], Pairs], remedy: str) -> Pairs:
    """Apply `pair` to each table; if none gives a pair, raise an error that offers `remedy`."""
    pandas = require("pandas", "io")
    single = isinstance(sources, str | bytes | io.IOBase | pandas.DataFrame) or not isinstance(
        sources, Iterable
    )
    listed = [sources] if single else list(sources)  # type: ignore[arg-type]
    if not listed:
        raise ReadError("no files were given; check the folder and the pattern")
    parts, notes, unmatched = [], collections.defaultdict(list), []
    for k, source in enumerate(listed, 1):
        if isinstance(source, pandas.DataFrame):
            table = _wrap(source, "the data frame" if single else f"data frame {k}", request)
        elif isinstance(source, str | os.PathLike):
            table = _open(os.fsdecode(source), request)
        else:
            raise TypeError(f"expected a path or a pandas DataFrame, not {type(source).__name__}")
        parts.append(pair(table))
        if not len(parts[-1]):
            table.notes.append("no pairs were found")
        if request.where and not table.kept.any():
            unmatched.append(f"correct the where option: {table.filter_values()}")
        for note in table.notes:
            notes[note].append(table.name)

    names = [part.files[0] for part in parts]
    for name, count in collections.Counter(names).items():
        if count > 1:
            notes["given more than once, so its pairs are repeated"].append(name)
    pairs = concatenate(parts, [f"{_several(files)}: {note}" for note, files in notes.items()])
    if not len(pairs):
        reasons = ", ".join(f"{reason}: {count}" for reason, count in pairs.dropped.items())
        raise ReadError(
            f"{_several(names)}: no pairs found in any row{f' ({reasons})' if reasons else ''}; "
            + (unmatched[0] if len(unmatched) == len(parts) else remedy)
        )
    return pairs


def _several(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


def _open(name: str, request: Request) -> Table:
    """Read a file as what its first bytes show it to be, whatever its extension."""
    path = os.path.abspath(os.path.expanduser(name))
    if os.path.isdir(path):
        raise ReadError(f"{name}: a folder; give the files in it")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size, so it is read to one byte past the limit.
            data = b"" if size > errors.MAX_BYTES else file.read(size or errors.MAX_BYTES + 1)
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


def _wrap(frame: DataFrame, name: str, request: Request) -> Table:
    """A data frame as a table, in which the named levels of the index follow the columns."""
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
        frame = frame.iloc[:, np.roll(np.arange(frame.shape[1]), -len(levels))]
    names = [str(column).strip() for column in frame.columns]
    decimal = find_decimal(frame.head(SAMPLE_ROWS).to_numpy(object).tolist(), names, request)
    return Table(name, names, frame.copy(), np.arange(1, len(frame) + 1), request, decimal, [])
