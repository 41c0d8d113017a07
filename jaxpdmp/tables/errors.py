"""The readers' one exception, and the limits past which they raise it."""

import contextlib
import threading
import warnings
from collections.abc import Iterator, Sequence

from jaxpdmp.base.limits import MIN_CHECKED_BYTES, host_limits, shortage

MAX_BYTES = 500_000_000
MAX_CELLS = 100_000_000
MAX_COLUMNS = 16_384  # as in Excel
# A workbook costs far more time and memory a cell than text does.
MAX_WORKBOOK_BYTES = 250_000_000
MAX_WORKBOOK_CELLS = 10_000_000

_FILTERING = threading.RLock()


class ReadError(ValueError):
    """A table cannot be read. The message is one line: the file, the row, the cause, the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


@contextlib.contextmanager
def ignoring(category: type[Warning], module: str = "") -> Iterator[None]:
    """Ignore a library's warnings. Threads take turns, since they share Python's filters."""
    with _FILTERING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=category, module=module)
        yield


def printable(text: str) -> str:
    """Escape line breaks and terminal codes, which names from a file may hold."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def quote(cell: object) -> str:
    """Show a cell or a name in a message."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(cells: Sequence[object], limit: int = 40) -> str:
    """Show the first `limit` of `cells` in a message."""
    rest = f" and {len(cells) - limit} more" if len(cells) > limit else ""
    return ", ".join(map(quote, cells[:limit])) + rest


def check_size(name: str, size: int, limit: int, unit: str) -> None:
    """Refuse the table called `name` if it is larger than `limit`."""
    if size > limit:
        raise ReadError(
            f"{name}: larger than the limit of {limit:,} {unit}; "
            "save the columns you need as CSV, or split the file by lineage"
        )


def check_room(name: str, n_bytes: int) -> None:
    """Refuse a file of `n_bytes` whose reading cannot fit in memory."""
    needed = 3 * n_bytes  # the bytes, their lines, and the columns
    for limit, source in sorted(host_limits()) if needed > MIN_CHECKED_BYTES else []:
        if needed > limit:
            raise ReadError(f"{name}: {shortage(needed, limit, source)}; split the file by lineage")
