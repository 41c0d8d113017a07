"""What a caller asks of a table, and how the columns it names are found."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

from jaxpdmp.tables.errors import ReadError, listing, quote

UNSEEN = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))  # spaces of no width

Column = str | int
Columns = Column | Sequence[Column]
Where = Mapping[Column, object] | Mapping[str, object] | Mapping[int, object]


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns to read and the format options, of which None means "detect it"."""

    numbers: Sequence[Column]
    lineage: Sequence[Column]
    where: Where
    sheet: str | int | None
    decimal: str | None
    encoding: str | None
    delimiter: str | None
    header: int | None
    ids: Sequence[Column] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ReadError(f"the decimal option is {self.decimal!r}; set it to '.' or ','")
        if self.header is not None and not (isinstance(self.header, Integral) and self.header >= 0):
            raise ReadError(
                f"the header option is {self.header!r}; set it to a row number, or 0 for no header"
            )

    @property
    def columns(self) -> list[Column]:
        return [*self.numbers, *self.lineage, *self.ids, *self.where]

    @property
    def names(self) -> set[str]:
        """The folded names that the header must hold; they help to find and to decode it."""
        return {fold(column) for column in self.columns if position(column) is None}


def as_list(columns: Columns | None) -> list[Column]:
    """One column, several or none, as a list."""
    if columns is None:
        return []
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    return list(columns) if several else [columns]  # type: ignore[arg-type, list-item]


def named(*options: Columns | None) -> list[Column]:
    """Every column that the options name."""
    return [column for option in options for column in as_list(option)]


def check_states(**options: Columns | None) -> None:
    """Check that the options which name a state agree on its dimension."""
    sizes = {name: len(as_list(value)) for name, value in options.items() if value is not None}
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        counts = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ReadError(f"give the same number of columns, at least one, to each: {counts}")


def fold(name: object) -> str:
    """A name without its case, its spaces and Unicode's two ways to write µ or é."""
    return "".join(unicodedata.normalize("NFKC", str(name)).translate(UNSEEN).casefold().split())


def bare(name: str) -> str:
    """A folded name with only its letters and digits."""
    return re.sub(r"[\W_]", "", fold(name))


def position(column: Column) -> int | None:
    """The number from 1 that `column` spells, if it spells one."""
    text = str(column).strip()
    return int(text) if text.isdecimal() else None


def matches(column: Column, names: Sequence[str]) -> list[int]:
    """The indices in `names` that `column` may mean: by exact name, folded name, or number."""
    if isinstance(column, str) and column.strip():
        for form in (str.strip, fold):
            if found := [i for i, name in enumerate(names) if form(name) == form(column)]:
                return found
    number = position(column)
    return [number - 1] if number and number <= len(names) else []


def locate(column: Column, names: Sequence[str], place: str) -> int:
    """The index of `column` in the header `names`, which is at `place`."""
    found = matches(column, names)
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(i + 1) for i in found)
        cause = f"columns {numbers} are each called {quote(column)}; give the column by number"
    elif any(names):
        cause = (
            f"no column {quote(column)}; give a number from 1 to {len(names)} "
            f"or one of {listing([name for name in names if name])}"
        )
    else:
        cause = (
            f"no column {quote(column)}, and no header that names each column; "
            f"give a number from 1 to {len(names)}, or set the header or delimiter option"
        )
    raise ReadError(f"{place}: {cause}")


def check_present(request: Request, names: Sequence[str], place: str) -> None:
    """Refuse a header that lacks a column asked for. It may have one several times."""
    for column in request.columns:
        if not matches(column, names):
            locate(column, names, place)
