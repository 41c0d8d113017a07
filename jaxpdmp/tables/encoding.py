"""From a text file's bytes to UTF-8 with lines that end in LF or CRLF."""

import codecs
import re

from jaxpdmp.base.extras import require
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.request import Request, fold

_HEAD = 1 << 16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950, 850)] + ["mac_roman"]
_CONTROLS = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])


def to_utf8(data: bytes, name: str, request: Request, notes: list[str]) -> bytes:
    """Recode `data`, or return the same object if it needs nothing. A guess goes to `notes`."""
    encoding = request.encoding or _wide_encoding(data)
    if encoding:
        data = _decode(data, encoding, name).encode(errors="replace")
    head = data[:_HEAD]
    if len(head.translate(None, _CONTROLS)) < 0.99 * len(head) or head.startswith((b"\0", b"%PDF")):
        raise ReadError(f"{name}: not a text table or an .xlsx workbook; export it as CSV")
    if not _is_utf8(data):
        encoding, text = _guess(data.removeprefix(codecs.BOM_UTF8), request.names)
        notes.append(f"the text is not UTF-8 and was read as {encoding} (the encoding option)")
        data = text.encode()
    if b"\0" in data:  # padding, at which pandas would cut the field
        data = data.replace(b"\0", b" ")
    if b"\x1b" in data:  # the colours of a terminal, in a saved log
        data = re.sub(rb"\x1b\[[\d;]*m", b"", data)
    if re.search(b"\r[^\n]", data[:_HEAD]):
        # Python's csv module writes CR CR LF on Windows unless it is told not to.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by a zero in every other byte."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return None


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


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _guess(data: bytes, names: set[str]) -> tuple[str, str]:
    """Choose a code page. Digits are the same in all, so a wrong choice can only garble names."""
    head = data[:_HEAD]
    foreign = [name for name in names if not name.isascii()]

    def spells_names(text: str) -> bool:
        folded = fold(text)
        return bool(foreign) and all(name in folded for name in foreign)

    if not spells_names(_western(head)):
        for page in _CODE_PAGES:
            if spells_names(head.decode(page, "replace")):
                return page, data.decode(page, "replace")
        # Statistics tell scripts apart, but one µ or é is too little for them.
        if re.search("[\udc80-\udcff]{3}", head.decode(errors="surrogateescape")):
            lines = b"\n".join(line for line in head.splitlines() if not line.isascii())
            detector = require("charset_normalizer", "io")
            if best := detector.from_bytes(lines, cp_isolation=_CODE_PAGES).best():
                return best.encoding, data.decode(best.encoding, "replace")
    return "cp1252", _western(data)


def _western(data: bytes) -> str:
    """Read cp1252, keeping any UTF-8 that another editor left in the file."""
    if data.decode(errors="ignore").isascii():
        return data.decode("cp1252", "replace")
    return re.sub(
        "[\udc80-\udcff]+",
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
        data.decode(errors="surrogateescape"),
    )
