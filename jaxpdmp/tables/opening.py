"""Get the bytes of a path or an open file, and make a table of them, whatever their format."""

import bz2
import dataclasses
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable
from typing import IO, Any

from jaxpdmp.tables import errors
from jaxpdmp.tables.data_frames import is_frame, read_parquet, wrap_frame
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.request import Request
from jaxpdmp.tables.table import Table
from jaxpdmp.tables.text import read_text
from jaxpdmp.tables.workbook import read_workbook

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    b"MATLAB 5.0": "a MATLAB file; export the table as CSV with writetable",
    b"MATLAB 7.3": "a MATLAB file; export the table as CSV with writetable",
    b"\x89HDF": "an HDF5 file; export the table as CSV or Parquet",
    b"ARROW1": "a Feather file; load it with pandas, or export it as CSV or Parquet",
    **dict.fromkeys((*_PACKED, b"\x28\xb5\x2f\xfd"), "a compressed file; unpack it first"),
}
_BLOCK = 1 << 24  # bytes


def is_source(thing: object) -> bool:
    """Tell one table's source from a list of them."""
    return isinstance(thing, str | bytes | os.PathLike) or hasattr(thing, "read") or is_frame(thing)


def open_table(source: Any, request: Request, number: int | None = None) -> Table:
    """Read a path, an open file or a data frame, which may have a `number` in a list."""

    def called(kind: str) -> str:
        return f"the {kind}" if number is None else f"{kind} {number}"

    if isinstance(source, str | os.PathLike):
        return _open_path(os.fsdecode(source), request)
    if is_frame(source):
        return wrap_frame(source, called("data frame"), request)
    if not hasattr(source, "read"):
        raise TypeError(
            f"expected a path, an open file or a pandas DataFrame, not {type(source).__name__}"
        )
    name = getattr(source, "name", None)
    name = name if name and isinstance(name, str) else called("open file")
    try:
        is_text = isinstance(source.read(0), str)
        data = read_stream(source, name, "bytes")
    except ReadError:
        raise
    except UnicodeDecodeError as error:
        raise ReadError(f"{name}: not {error.encoding} text; open it in the mode 'rb'") from None
    except (OSError, ValueError, EOFError) as error:
        raise ReadError(f"{name}: cannot be read ({error}); open it again, to read") from None
    request = dataclasses.replace(request, encoding=None) if is_text else request
    return _parse(data, name, None, request)


def _open_path(name: str, request: Request) -> Table:
    path = os.path.abspath(os.path.expanduser(name))
    if os.path.isdir(path):
        raise ReadError(f"{name}: a folder; give the files in it")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size  # a pipe has none
            errors.check_size(name, size, errors.MAX_BYTES, "bytes")
            errors.check_room(name, size)
            data = file.read(size) if size else read_stream(file, name, "bytes")
    except ReadError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ReadError(f"{name}: cannot be opened ({cause}); check the path") from None
    return _parse(data, name, path if size and os.path.isfile(path) else None, request)


def read_stream(stream: IO[bytes] | IO[str], name: str, unit: str) -> bytes:
    """Read what has no known size, and stop as soon as it is past the limits."""
    blocks, size = [], 0
    while block := stream.read(_BLOCK):
        blocks.append(block.encode(errors="surrogateescape") if isinstance(block, str) else block)
        size += len(blocks[-1])
        errors.check_size(name, size, errors.MAX_BYTES, unit)
        errors.check_room(name, size)
    return b"".join(blocks)


def _parse(data: bytes, name: str, path: str | None, request: Request) -> Table:
    """Read bytes as what the first of them show them to be, whatever the file's extension."""
    for signature, unpacked in _PACKED.items():
        if data.startswith(signature):
            try:
                with unpacked(io.BytesIO(data)) as stream:
                    data, path = read_stream(stream, name, "bytes once unpacked"), None
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise ReadError(f"{name}: compressed, but damaged; copy it again") from None
            break
    for signature, cause in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ReadError(f"{name}: {cause}")
    if data[257:262] == b"ustar":
        raise ReadError(f"{name}: a tar archive; unpack it, and give the files in it")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, name, request)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15"):
        return read_parquet(data, name, request)
    return read_text(data, name, path, request)
