"""Tables whose columns have names and types already: data frames and Parquet files."""

import contextlib
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.tables import errors
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.headers import names_asked_for
from jaxpdmp.tables.layout import SAMPLE_ROWS, find_decimal
from jaxpdmp.tables.numerals import is_missing
from jaxpdmp.tables.request import Request
from jaxpdmp.tables.table import Table


def is_frame(thing: object) -> bool:
    """Whether this is a frame of pandas, one that turns into it, or a dictionary of columns."""
    kinds = require("pandas", "io").DataFrame | Mapping
    return isinstance(thing, kinds) or hasattr(thing, "to_pandas")


def wrap_frame(frame: Any, name: str, request: Request) -> Table:
    """A data frame as a table, in which the named levels of the index follow the columns."""
    pandas = require("pandas", "io")
    if isinstance(frame, Mapping):
        frame = pandas.DataFrame({key: _exact(column) for key, column in frame.items()})
    elif not isinstance(frame, pandas.DataFrame):
        frame = _to_pandas(frame)
    kinds = enumerate(frame.dtypes)
    swapped = [i for i, kind in kinds if isinstance(kind, np.dtype) and not kind.isnative]
    if swapped:  # pandas takes columns in the other byte order, but cannot work on them
        frame = frame.copy()
        for i in swapped:
            frame.isetitem(i, _native(frame.iloc[:, i].to_numpy()))
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
        frame = frame.iloc[:, np.roll(np.arange(frame.shape[1]), -len(levels))]
    names = [str(column).strip() for column in frame.columns]
    if frame.columns.nlevels > 1:
        names = names_asked_for(names, list(zip(*frame.columns, strict=True)), request)
    decimal = find_decimal(frame.head(SAMPLE_ROWS).to_numpy(object).tolist(), names, request)
    return Table(name, names, frame.copy(), np.arange(1, len(frame) + 1), request, decimal, [])


def _native(values: np.ndarray) -> np.ndarray:
    return values.astype(values.dtype.newbyteorder("="))


def _exact(column: object) -> object:
    """Keep pandas from making floats of a list's integers because one is missing."""
    if isinstance(column, list | tuple) and any(map(is_missing, column)):
        return np.fromiter(column, object) if any(type(cell) is int for cell in column) else column
    return column


def _to_pandas(table: Any) -> Any:
    """Convert a table of Arrow, Polars or the like, and keep the integers beside a null exact."""
    table = table.to_arrow() if hasattr(table, "to_arrow") else table
    if not type(table).__module__.startswith("pyarrow"):
        return table.to_pandas()
    try:
        return table.to_pandas(integer_object_nulls=True)
    except (TypeError, ValueError, OverflowError, NotImplementedError):
        # pandas cannot hold every column, nor read all the types that it notes in a file.
        columns = dict(enumerate(map(_column_to_pandas, table.columns)))
        return require("pandas", "io").DataFrame(columns).set_axis(table.column_names, axis=1)


def _column_to_pandas(column: Any) -> Any:
    """What pandas cannot hold is given as text, which is an error only if it is asked for."""
    for attempt in (lambda: column, lambda: column.cast("large_string")):
        with contextlib.suppress(TypeError, ValueError, OverflowError, NotImplementedError):
            return attempt().to_pandas(integer_object_nulls=True)
    return np.full(len(column), f"a value of the type {column.type}", object)


def read_parquet(data: bytes, name: str, request: Request) -> Table:
    """The limits are checked on what the file declares, before anything is unpacked."""
    arrow, parquet = require("pyarrow", "io"), require("pyarrow.parquet", "io")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        n_cells = about.num_rows * about.num_columns
        errors.check_size(name, n_cells, errors.MAX_CELLS, "cells")
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        errors.check_size(name, size, errors.MAX_BYTES, "bytes once unpacked")
        errors.check_room(name, max(size, 8 * n_cells))
        # Text that repeats stays in its dictionary, as it was when the sizes were declared.
        columns = map(about.schema.column, range(about.num_columns))
        texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
        frame = _to_pandas(parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read())
    except (arrow.ArrowException, OSError):
        raise ReadError(f"{name}: a damaged Parquet file; copy or export it again") from None
    return wrap_frame(frame, name, request)
