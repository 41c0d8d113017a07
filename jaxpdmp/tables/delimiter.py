"""Find the delimiter of a text table, by trying each on its first lines."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxpdmp.tables.errors import ReadError, quote
from jaxpdmp.tables.layout import header_names
from jaxpdmp.tables.numerals import is_number
from jaxpdmp.tables.request import Request, fold, position

SPACES = " "
_MARKS = "\t;|,"
_WORDS = {"\t": "'tab'", SPACES: "'space'"}
_UNCUT = re.compile(r"\d[\t;|,]|[\t;|,][-+.]?\d|^[;|,]|[;|,]$|^[-+.\d]+(\s+[-+.\d]+)+$")
_GROUPS = re.compile(r"(?<=\d) (?=\d{3}\b)")  # the space in 12 345
_SPELLINGS = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}


def split(lines: Sequence[str], delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record of `lines` with the number, from 1, of the line it begins on."""
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    # A quoted name may span lines, and keeps its breaks.
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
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
    """The delimiter that reveals the names asked for, or else the one that cuts out numbers."""
    if request.delimiter is not None:
        return _checked(request.delimiter)
    lines = [line for line in lines if line.strip() and not line.startswith(("# ", "```"))]
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t])"?', lines[0])):  # Excel's hint
        return declared[1]

    def n_names(delimiter: str) -> int:
        records = (header_names(row) for _, row in split(lines[:30], delimiter, name) if row)
        return max((len(wanted.intersection(map(fold, record))) for record in records), default=0)

    if len(wanted := request.names) > 1:
        (most_names, best), (rival, _), *_ = sorted(((n_names(a), a) for a in _MARKS), reverse=True)
        if most_names > max(rival, 1):
            return best
    if _is_one_column(lines, request):
        return "\t"
    trials = [_Trial.of(delimiter, lines, name) for delimiter in _MARKS + SPACES]
    most = max(trial.n_rows for trial in trials)
    if not most:
        return max(_MARKS, key="".join(lines).count)
    trials = [trial for trial in trials if 2 * trial.n_rows > most]
    # Labels such as "cell 12" would favour spaces, so these can only be a rival to commas.
    if trials[0].delimiter in "\t;|":
        trials = [trial for trial in trials if trial.delimiter != SPACES]
    for speaks_for in (
        lambda trial: trial.has_header and trial.delimiter != SPACES,
        lambda trial: trial.is_clean,
        lambda trial: trial.has_header,
        lambda trial: trial.delimiter == "\t",  # which no field holds
    ):
        trials = list(filter(speaks_for, trials)) or trials
    if len(trials) > 1:
        options = " or ".join(
            _WORDS.get(trial.delimiter, repr(trial.delimiter)) for trial in trials
        )
        raise ReadError(
            f"{name}: the delimiter is ambiguous in lines such as {quote(lines[-1])}; "
            f"set the delimiter option to {options}"
        )
    return trials[0].delimiter


class _Trial(NamedTuple):
    """What a delimiter makes of a file's first lines."""

    delimiter: str
    n_rows: int  # of the last ones, those that it cuts into fields with a number among them
    has_header: bool  # whether the words just above the data are as many as its fields
    is_clean: bool  # whether most rows are left with no field that another delimiter should cut

    @classmethod
    def of(cls, delimiter: str, lines: Sequence[str], name: str) -> "_Trial":
        def is_data(row: list[str]) -> bool:
            return len(row) > 1 and any(map(is_number, row))

        def is_uncut(cell: str) -> bool:
            is_whole = is_number(_GROUPS.sub("", cell)) and "," not in (cell[:1], cell[-1:])
            return bool(_UNCUT.search(cell.strip())) and not is_whole

        rows = [row for _, row in split(lines[-30:], delimiter, name) if is_data(row)]
        if not rows:
            return cls(delimiter, 0, has_header=False, is_clean=False)
        width = statistics.mode(map(len, rows))
        top = (row for _, row in split(lines[:200], delimiter, name))
        above = list(itertools.takewhile(lambda row: not (is_data(row) and len(row) == width), top))
        has_header = bool(above) and len(above[-1]) == width
        n_uncut = sum(any(map(is_uncut, row)) for row in rows)
        return cls(delimiter, len(rows), has_header, 2 * n_uncut < len(rows))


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
