"""Where the header and the data lie in a table's first rows, and which decimal mark they use."""

import dataclasses
import re
from collections.abc import Sequence

from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.numerals import detect_decimal, is_missing, is_number
from jaxpdmp.tables.request import Request, fold, matches

SAMPLE_ROWS = 1_000
_TYPICAL_ROWS = 30
_MORE_HEADERS = 5  # rows below the header; TrackMate writes three
_COMMENT = re.compile(r"#+(\s|$)|```")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[nuμmc]?m(\^?[23])?|microns?|px|pixels?|m?s|sec(onds)?|min(utes)?|h(ours|r)?"
    r"|frames?|a\.?u\.?|[fpnμmk]?g|[fpnμm]l|%|units?|-"
)

Row = Sequence[object]
Sample = dict[int, Row]  # the first rows that are not empty, by their number from 1


@dataclasses.dataclass(frozen=True)
class Layout:
    header: int | None  # row numbers
    first: int
    notes: list[str]
    headers: Sequence[Row] = ()  # all rows of names and units, the header among them


def find_layout(sample: Sample, name: str, request: Request) -> Layout:
    """Find the header below any titles, and the first row of data below any row of units."""
    if not sample:
        raise ReadError(f"{name}: there is nothing in it; export the table again")
    numeric = _numeric_columns(sample)
    if request.header and request.header not in sample:
        raise ReadError(
            f"{name}, row {request.header}: no header here; "
            f"set the header option to a row that is not empty, among the first {SAMPLE_ROWS:,}"
        )
    header = _find_header(sample, numeric, request) if request.header is None else request.header
    if not header:
        width = len(sample[max(sample)])
        first = next((n for n in sample if not _is_title(sample[n], numeric, width)), min(sample))
        cells = [str(cell) for cell in sample[first] if not is_missing(cell)]
        # pandas calls unnamed columns 0, 1, 2 and so on, but so may data begin.
        counts = request.header is None and cells == list(map(str, range(max(len(cells), 2))))
        note = f"row {first} was taken as data; if it numbers the columns, set the header option"
        return Layout(None, first, [note] if counts else [])
    above = [n for n in (header - 2, header - 1) if n in sample and not is_comment(sample[n])]
    below: list[int] = []
    for n in [n for n in sample if n > header][:_MORE_HEADERS]:
        if not (_is_units(sample[n]) or _is_names(sample[n], sample[header], numeric)):
            break
        below.append(n)
    notes = []
    if len(below) > 1:
        notes = [f"rows {below[0]} to {below[-1]} were taken as more of the header"]
    elif below:
        kind = "units and skipped" if _is_units(sample[below[0]]) else "more of the header"
        notes = [f"row {below[0]} was taken as {kind}"]
    rows = [n for n in sample if n < header and _is_data(sample[n], sample[header], numeric)]
    if len(rows) > 1 and request.header is None:
        notes.append(
            f"{len(rows)} rows from row {rows[0]} on look like data, but lie above the header in "
            f"row {header} and were skipped; if they are data, give them that header too"
        )
    headers = [sample[n] for n in (*above, header, *below)]
    return Layout(int(header), max([header, *below]) + 1, notes, headers)


def find_decimal(rows: Sequence[Row], names: Sequence[str], request: Request) -> str | None:
    """The decimal mark of the columns asked for or, if they do not show it, of the others."""
    used = [i for column in request.numbers for i in matches(column, names)]
    rows = rows[: 2 * _TYPICAL_ROWS]
    return (
        request.decimal
        or detect_decimal(row[i] for row in rows for i in used if i < len(row))
        or detect_decimal(cell for row in rows for cell in row)
    )


def header_names(row: Row) -> list[str]:
    """The names in a header, without the # that NumPy puts before the first."""
    names = ["" if cell is None else str(cell).strip() for cell in row]
    return [names[0].lstrip("# ") or names[0], *names[1:]]


def is_comment(row: Row) -> bool:
    return isinstance(row[0], str) and _COMMENT.match(row[0]) is not None


def _numeric_columns(sample: Sample) -> list[int]:
    """The columns that hold more numbers than text towards the end of the sample."""
    rows = [row for row in sample.values() if not is_comment(row)][-_TYPICAL_ROWS:]
    rows = [row for row in rows if any(map(is_number, row))]
    rows = rows[len(rows) // 3 :]  # in a short table the first may be details of the export
    counts = {i: [_count(row, [i]) for row in rows] for i in range(max(map(len, rows), default=0))}
    return [i for i, cells in counts.items() if sum(number - text for number, text in cells) > 0]


def _count(row: Row, columns: Sequence[int]) -> tuple[int, int]:
    """How many of `columns` hold a number in `row`, and how many hold text."""
    filled = [row[i] for i in columns if i < len(row) and not is_missing(row[i])]
    numbers = sum(map(is_number, filled))
    return numbers, len(filled) - numbers


def _find_header(sample: Sample, numeric: Sequence[int], request: Request) -> int | None:
    """The row with most of the names asked for, or else the last row of text above the data."""
    above = []
    for n, row in sample.items():
        numbers, texts = _count(row, numeric)
        if numbers > len(numeric) / 2 and not texts and not is_comment(row):
            break
        above.append(n)
    if wanted := request.names:
        # Details of an export can look like data, so the search goes on past `above`.
        rows = list(sample)[: len(above) + _TYPICAL_ROWS]
        named = {n: len(wanted.intersection(map(fold, header_names(sample[n])))) for n in rows}
        best = max([*reversed(above), *rows], key=named.__getitem__)
        if named[best]:
            return best
    if not numeric:
        return max(sample, key=lambda n: len(sample[n]))
    worded = [n for n in above if _count(sample[n], numeric)[1] > len(numeric) / 2]
    return max(worded, key=lambda n: (not _is_units(sample[n]), n), default=None)


def _is_data(row: Row, header: Row, numeric: Sequence[int]) -> bool:
    return len(row) == len(header) and 0 < _count(row, numeric)[0] == len(numeric)


def _is_title(row: Row, numeric: Sequence[int], width: int) -> bool:
    """Whether `row` is words, with no number where data has one or too many for a row of data."""
    numbers, texts = _count(row, range(len(row)))
    prose = len(row) > width and texts >= numbers
    return is_comment(row) or (texts > 0 and (prose or not _count(row, numeric)[0]))


def _is_units(row: Row) -> bool:
    cells = [fold(cell) for cell in row if not is_missing(cell)]
    return not any(map(is_number, cells)) and any(map(_UNIT.fullmatch, cells))


def _is_names(row: Row, header: Row, numeric: Sequence[int]) -> bool:
    """Whether `row` names the columns again: in other words, or in much the same."""
    cells = {i: fold(row[i]) for i in numeric if i < len(row) and not is_missing(row[i])}
    if _count(row, numeric)[0] or not all(isinstance(row[i], str) for i in cells):
        return False
    is_echo = any(i < len(header) and fold(header[i]) in cell for i, cell in cells.items())
    is_worded = len(set(cells.values())) > 1 and any(re.search(r"\w{3}", c) for c in cells.values())
    return is_worded or (is_echo and len(cells) > 1)
