"""Read a delimited text file, whose format is detected on its first lines."""

import codecs
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxpdmp.tables import errors
from jaxpdmp.tables.body import Body
from jaxpdmp.tables.delimiter import SPACES, find_delimiter, split
from jaxpdmp.tables.encoding import to_utf8
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.headers import names_asked_for
from jaxpdmp.tables.layout import (
    SAMPLE_ROWS,
    Row,
    find_decimal,
    find_layout,
    header_names,
    is_comment,
)
from jaxpdmp.tables.numerals import is_number
from jaxpdmp.tables.request import Request, check_present, matches
from jaxpdmp.tables.table import Table

_SAMPLE_BYTES = 1 << 20
_SAMPLE_RECORDS = 200
_NO_TABLES = {
    "lines of name=value": r"\s*[\w ]+=\s*[^\s=]",
    "XML or HTML": r"\s*<[/?!]?\w.*>",
    "JSON": r'\s*([\[{]+\s*)?"[^"]*"\s*:|\s*[\[\]{}],?$',
}
_COMMENT = rb"(?:#+ |#+(?=[\r\n])|```)[^\r\n]*"  # "#1" and "#N/A" are data
_OPENING = re.compile(r'(^|[\t;|, ])"[^"]*(""[^"]*)*$')  # of a field that goes on in the next line


def read_text(raw: bytes, name: str, path: str | None, request: Request) -> Table:
    """Read the bytes `raw`, which can be read again from `path` unless that is None."""
    notes: list[str] = []
    (data, encoding), aside = to_utf8(raw, name, request.encoding), ""
    if request.encoding is None and not encoding.startswith(("ascii", "utf")):
        notes.append(f"the text is not UTF-8 and was read as {encoding} (the encoding option)")
        aside = f" (read as {encoding}; if that garbles the names, set the encoding option)"
    end = sum(map(len, itertools.islice(io.BytesIO(data), SAMPLE_ROWS)))
    head = data[: min(end, _SAMPLE_BYTES)].splitlines(keepends=True)
    lines = list(_sample_lines(head))
    delimiter = find_delimiter(lines, name, request)
    records = dict(split(lines, delimiter, name))
    sample = {n: row for n, row in records.items() if "".join(row).strip()}
    _check_is_table(lines, list(sample.values()), name)
    width = max(map(len, sample.values()), default=0)
    errors.check_size(name, width, errors.MAX_COLUMNS, "columns")
    for n, row in sample.items():
        if row[0] == "#" and delimiter == SPACES:  # a comment's mark is not a field
            sample[n] = [" ".join(row[:2]), *row[2:]]

    layout = find_layout(dict(sample), name, request)
    below = (row for n, row in sample.items() if n >= layout.first and not is_comment(row))
    below = (row for row in below if row != sample.get(layout.header or 0))
    rows = list(itertools.islice(below, _SAMPLE_RECORDS))
    if not rows:
        raise ReadError(f"{name}, row {layout.first}: no data below the header; export it again")
    if layout.header:
        line = lines[layout.header - 1]
        names = _align(header_names(sample[layout.header]), line, rows, delimiter, notes)
        if any(names):
            names = names_asked_for(names, layout.headers, request)
    else:
        names = [""] * statistics.mode(map(len, rows))
    check_present(request, names, f"{name}, row {layout.header or layout.first}{aside}")

    decimal = find_decimal(rows, names, request)
    commas = (cell for row in rows for cell in row if "," in cell)
    if decimal is None and delimiter == ";" and any(map(is_number, commas)):
        decimal = ","
        notes.append("commas were taken as decimal marks, as is usual beside semicolons")
    if decimal == "," and len(names) == 1 and not (request.decimal or layout.header):
        notes.append("commas were taken as decimal marks; if not, set the delimiter option")

    first = next(n for n in records if n >= layout.first)  # a header may span lines
    offset = sum(map(len, head[: first - 1]))
    data = _without_comments(data, offset, delimiter)
    if layout.header:
        data = _without_repeats(data, offset, head[layout.header - 1], notes)
    # pandas skips records, which are lines only if no quote is left open.
    if data is not raw or any(line.count(b'"') % 2 for line in head[: first - 1]):
        path = None
    body = Body(name, data, offset, first, delimiter, path)
    width = max(len(names), *map(len, rows))
    labels = [i for column in (*request.lineage, *request.ids) for i in matches(column, names)]
    as_text = [i for i in labels if not _are_integers(row[i] for row in rows if i < len(row))]
    frame = body.parse(width, decimal, as_text)
    # Labels stay text unless all are integers, so that cells 1.1 and 1.10 stay apart.
    if late := [i for i in labels if i not in as_text and frame[i].dtype.kind not in "iu"]:
        frame = body.parse(width, decimal, as_text + late)
    numbers = body.row_numbers(frame, notes)
    body.check_fields(frame, numbers, len(names))
    frame = frame.iloc[:, : len(names)]
    if len(empty := body.empty_rows(frame, numbers)):
        frame, numbers = frame.drop(index=empty), np.delete(numbers, empty)
    return Table(name, names, frame, numbers, request, decimal, notes + layout.notes)


def _check_is_table(lines: Sequence[str], rows: Sequence[Row], name: str) -> None:
    """Refuse the formats that trackers write beside tables, in which no field is a number."""
    typical = [line for line in lines if line.strip()][-30:]
    has_numbers = 2 * sum(any(map(is_number, row)) for row in rows[-30:]) > len(typical)
    for kind, pattern in _NO_TABLES.items():
        if not has_numbers and 2 * sum(bool(re.match(pattern, t)) for t in typical) > len(typical):
            raise ReadError(
                f"{name}: not a table, but {kind}; export a table with a column for each quantity "
                "and a row for each frame or cell"
            )


def _sample_lines(head: Iterable[bytes]) -> Iterator[str]:
    is_quoted = False
    for line in head:
        text = line.decode(errors="ignore").rstrip("\r\n").removeprefix("\ufeff")
        text = re.sub("\xa0{2,}", "  ", text)  # padding, as copied from a web page
        if text.startswith(("#", "```")) and is_quoted:
            text = f" {text}"  # which is no comment
        elif text.startswith("#") and text.count('"') % 2:
            text = text.replace('"', "")  # a lone quote in a comment would swallow the header
        is_quoted ^= text.count('"') % 2 == 1 and (is_quoted or bool(_OPENING.search(text)))
        yield text


def _without_comments(data: bytes, offset: int, delimiter: str) -> bytes:
    """Empty the comment lines from `offset` on. A line within a quoted field is none."""
    has_marks = data.find(b"#", offset) >= 0 or data.find(b"`", offset) >= 0
    if not has_marks or not re.search(rb"\n" + _COMMENT, b"\n" + data[offset:]):
        return data
    quoted = rb"[\n%b] *\"[^\"]*(?:\"\"[^\"]*)*\"" % re.escape(delimiter.encode())
    pattern = re.compile(rb"\n%b|(%b)" % (_COMMENT, quoted))
    return data[:offset] + pattern.sub(lambda found: found[1] or b"\n", b"\n" + data[offset:])[1:]


def _without_repeats(data: bytes, offset: int, header: bytes, notes: list[str]) -> bytes:
    """Empty the copies of the header's line from `offset` on, which logs print on every page."""
    words = [word.encode() for word in header.removeprefix(codecs.BOM_UTF8).decode().split()]
    if not words or data.find(words[0], offset) < 0:
        return data
    line = rb"\n[ \t]*" + rb"(?:[ \t]|\xc2\xa0)+".join(map(re.escape, words))
    body, count = re.subn(line + rb"[ \t]*(?=[\r\n]|$)", b"\n", data[offset:])
    if count:
        notes.append(
            f"repeats of the header were skipped: {count:,}; if each begins another recording, "
            "give the recordings as separate files"
        )
    return data[:offset] + body if count else data


def _align(
    names: list[str], line: str, rows: Sequence[Sequence[str]], delimiter: str, notes: list[str]
) -> list[str]:
    """Give each column of `rows` its name from the header, whose text is `line`."""
    width = statistics.mode(map(len, rows))
    if len(names) == width:
        return names
    # R's write.table leaves the column of row names out of the header.
    firsts = [row[0] for row in rows]
    counted = firsts == [str(i + 1) for i in range(len(rows))]
    row_names = counted or line.startswith('"') or not any(map(is_number, firsts))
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


def _are_integers(cells: Iterable[object]) -> bool:
    return all(re.fullmatch(r"0|-1|[1-9]\d{0,14}", str(cell)) for cell in cells)
