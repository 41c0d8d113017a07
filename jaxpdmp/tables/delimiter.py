"""Find the delimiter of a text table, by trying each on its first lines."""

import csv
import re
from collections.abc import Iterator, Sequence

from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.layout import header_names
from jaxpdmp.tables.numerals import is_number
from jaxpdmp.tables.request import Request, fold, position

SPACES = " "
_SPELLINGS = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}


def split(lines: Sequence[str], delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record of `lines` with the number, from 1, of the line it begins on."""
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    begins = 1
    try:
        for record in reader:
            yield begins, record
            begins = reader.line_num + 1
    except csv.Error:
        raise ReadError(
            f"{name}: a field is longer than {csv.field_size_limit():,} characters; "
            "close any open quote, or export the table again as CSV"
        ) from None


def find_delimiter(lines: Sequence[str], name: str, request: Request) -> str:
    """The delimiter that reveals the names asked for, or else leaves most digits in numbers."""
    if request.delimiter is not None:
        return _checked(request.delimiter)
    lines = [line for line in lines if line.strip() and not line.startswith(("# ", "```"))]
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t])"?', lines[0])):  # Excel's hint
        return declared[1]
    typical = lines[-30:]

    def digits(delimiter: str) -> int:
        records = [record for _, record in split(typical, delimiter, name) if len(record) > 1]
        cells = [cell for record in records for cell in record if is_number(cell)]
        return sum(map(str.isdigit, "".join(cells)))

    def shows_names(delimiter: str) -> bool:
        records = (header_names(row) for _, row in split(lines[:30], delimiter, name) if row)
        return any(wanted <= set(map(fold, record)) for record in records)

    wanted = request.names
    if len(wanted) > 1 and len(found := list(filter(shows_names, "\t;|,"))) == 1:
        return found[0]
    scores = {delimiter: digits(delimiter) for delimiter in "\t;|," + SPACES}
    best = max("\t;|,", key=scores.__getitem__)
    # Labels such as "cell 12" would favour spaces, so these never beat a regular tab or semicolon.
    regular = (
        best != "," and scores[best] and sum(best in line for line in typical) > len(typical) / 2
    )
    if scores[SPACES] > scores[best] and not regular:
        best = SPACES
    if _is_one_column(lines, request):
        return "\t"
    return best if scores[best] else max("\t;|,", key="".join(lines).count)


def _is_one_column(lines: Sequence[str], request: Request) -> bool:
    """Whether lines such as 2,08 are one number, and "cell length" above them one name."""
    if len(request.columns) > 1 or (position(request.columns[0]) or 1) > 1:
        return False
    words = [line for line in lines if not is_number(line)]
    return len(words) <= len(lines) / 2 and not any(re.search("[,;|\t]", line) for line in words)


def _checked(option: str) -> str:
    delimiter = _SPELLINGS.get(option, option)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise ReadError(
            f"the delimiter option is {option!r}; set it to one character, 'tab' or 'space'"
        )
    return delimiter
