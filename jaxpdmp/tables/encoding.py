"""From a text file's bytes to UTF-8 with lines that end in LF or CRLF."""

import re

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.tables.errors import ReadError

# One µ in a table of digits is too little to tell code pages apart, so only the Western are tried.
_LIKELY = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def to_utf8(data: bytes, name: str, encoding: str | None) -> tuple[bytes, str]:
    """Return `data` recoded, or the same object if it needs nothing; and the encoding it had."""
    if encoding is None:
        detect = require("charset_normalizer", "io").from_bytes
        found = detect(data, cp_isolation=_LIKELY, threshold=np.inf).best()
        if found is None:
            raise ReadError(
                f"{name}: not a text table or an .xlsx workbook; export it as CSV, or set the "
                "encoding option"
            )
        encoding = found.encoding
    if not (encoding == "ascii" and data.isascii()):
        recoded = _decode(data, encoding, name).encode(errors="replace")
        data = data if recoded == data else recoded
    if data.endswith((b"\0", b"\x1a")):  # padding, or the end-of-file mark of DOS
        data = data.rstrip(b"\0\x1a")
    if b"\x1b" in data:  # the colours of a terminal, in a saved log
        data = re.sub(rb"\x1b\[[\d;]*m", b"", data)
    if re.search(b"\r[^\n]", data[: 1 << 16]):
        # Python's csv module writes CR CR LF on Windows unless it is told not to.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (place := data.find(b"\0")) >= 0:
        row = 1 + data.count(b"\n", 0, place)
        raise ReadError(
            f"{name}, row {row}: zero bytes, so it is damaged or not a text table; export it again"
        )
    return data, encoding


def _decode(data: bytes, encoding: str, name: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        row = 1 + max(before.count("\n"), before.count("\r"))
        raise ReadError(
            f"{name}, row {row}: not valid {encoding}; "
            "export the file again, or set the encoding option to the one it has"
        ) from None
    except (LookupError, ValueError):
        raise ReadError(
            f"{name}: unknown encoding {encoding!r}; give a name such as 'utf-8' or 'cp1252'"
        ) from None
