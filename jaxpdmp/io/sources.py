"""Apply a reader to each path or data frame, and join the results."""

from __future__ import annotations

import collections
import io
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias

from jaxpdmp.base.extras import require
from jaxpdmp.io.pairs import Pairs, concatenate
from jaxpdmp.tables.errors import ReadError
from jaxpdmp.tables.opening import open_file, wrap_frame
from jaxpdmp.tables.request import Request
from jaxpdmp.tables.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | DataFrame"
Sources: TypeAlias = "Source | Iterable[Source]"


def read(sources: Sources, request: Request, pair: Callable[[Table], Pairs], remedy: str) -> Pairs:
    """Apply `pair` to each table; if none gives a pair, raise an error that offers `remedy`."""
    pandas = require("pandas", "io")
    single = isinstance(sources, str | bytes | io.IOBase | pandas.DataFrame) or not isinstance(
        sources, Iterable
    )
    listed = [sources] if single else list(sources)  # type: ignore[arg-type]
    if not listed:
        raise ReadError("no files were given; check the folder and the pattern")
    parts, notes, unmatched = [], collections.defaultdict(list), []
    for k, source in enumerate(listed, 1):
        if isinstance(source, pandas.DataFrame):
            table = wrap_frame(source, "the data frame" if single else f"data frame {k}", request)
        elif isinstance(source, str | os.PathLike):
            table = open_file(os.fsdecode(source), request)
        else:
            raise TypeError(f"expected a path or a pandas DataFrame, not {type(source).__name__}")
        parts.append(pair(table))
        if not len(parts[-1]):
            table.notes.append("no pairs were found")
        if request.where and not table.kept.any():
            unmatched.append(f"correct the where option: {table.filter_values()}")
        for note in table.notes:
            notes[note].append(table.name)

    names = [part.files[0] for part in parts]
    for name, count in collections.Counter(names).items():
        if count > 1:
            notes["given more than once, so its pairs are repeated"].append(name)
    pairs = concatenate(parts, [f"{_several(files)}: {note}" for note, files in notes.items()])
    if not len(pairs):
        reasons = ", ".join(f"{reason}: {count}" for reason, count in pairs.dropped.items())
        raise ReadError(
            f"{_several(names)}: no pairs found in any row{f' ({reasons})' if reasons else ''}; "
            + (unmatched[0] if len(unmatched) == len(parts) else remedy)
        )
    return pairs


def _several(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
