"""Apply a reader to each path, open file or data frame, and join the results."""

from __future__ import annotations

import collections
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from jaxpdmp.io import link_warnings
from jaxpdmp.io.given import Given
from jaxpdmp.io.pairs import Pairs, concatenate
from jaxpdmp.tables.errors import ReadError, printable, quote
from jaxpdmp.tables.headers import side_by_side
from jaxpdmp.tables.opening import is_source, open_table
from jaxpdmp.tables.request import Column, Request
from jaxpdmp.tables.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | IO[bytes] | IO[str] | DataFrame"
Sources: TypeAlias = "Source | Iterable[Source]"


@dataclasses.dataclass(frozen=True)
class Reader:
    """How tables become pairs, and what to advise if few do."""

    pair: Callable[[Table, int], Pairs]  # of a table, and its source's place among the sources
    given: Sequence[Column]
    remedy: str  # for no pairs at all
    remedies: Callable[[], Mapping[str, str]] = dict  # for each reason to drop a jump
    ignores_parents: bool = False  # whether rows are linked, but not as a tree
    links_cells: bool = False  # whether a pair's two states come from different cells


def as_sources(sources: Sources) -> list[Any]:
    """One source or several, as a list."""
    return [sources] if is_source(sources) or not isinstance(sources, Iterable) else list(sources)


def read(sources: Sources, request: Request, reader: Reader) -> Pairs:
    """Pair each table, with its warnings. If none gives a pair, raise an error with a remedy."""
    given, parts, unmatched = Given(reader.given), [], []
    notes: dict[str, list[str]] = collections.defaultdict(list)
    warned: dict[str, list[str]] = collections.defaultdict(list)
    for place, table in tables_of(sources, request):
        parent = link_warnings.parent_column(table) if reader.ignores_parents else None
        try:
            parts.append(given.add(table, reader.pair(table, place)))
            is_borne_out = parent and link_warnings.follows_parents(table, parts[-1], parent)
        except ReadError as error:
            if parent is None:
                raise
            raise ReadError(f"{error}; {link_warnings.tree_advice(table, parent)}") from None
        if parent is not None:
            advice = link_warnings.tree_advice(table, parent)
            (notes if is_borne_out else warned)[advice].append(table.name)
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
    pairs = concatenate(parts)
    for title, words in zip(pairs.given_names, given.words, strict=True):
        if words:
            numbered = ", ".join(f"{i} for {quote(word)}" for i, word in enumerate(words))
            notes[f"{quote(title)} is given as {numbered}"] = names
    lost = link_warnings.mostly_dropped(pairs, reader.remedies())
    if not len(pairs):
        reasons = ", ".join(f"{reason}: {count}" for reason, count in pairs.dropped.items())
        remedy = unmatched[0] if len(unmatched) == len(parts) else lost or reader.remedy
        raise ReadError(
            f"{_several(names)}: no pairs found in any row{f' ({reasons})' if reasons else ''}; "
            + "; ".join([remedy, *warned])
        )
    unrelated = link_warnings.unrelated(pairs) if reader.links_cells else None
    first = _lines({lost: names, **warned, unrelated: names})
    for line in first:
        warnings.warn(line, stacklevel=3)
    coded = tuple(map(tuple, given.words))
    return dataclasses.replace(pairs, notes=(*first, *_lines(notes)), _given_words=coded)


def tables_of(sources: Sources, request: Request) -> Iterator[tuple[int, Table]]:
    listed = as_sources(sources)
    if not listed:
        raise ReadError("no files were given; check the folder and the pattern")
    for place, source in enumerate(listed):
        table = open_table(source, request, None if source is sources else place + 1)
        for block in side_by_side(table):
            yield place, block


def _lines(notes: Mapping[Any, list[str]]) -> list[str]:
    return [printable(f"{_several(files)}: {note}") for note, files in notes.items() if note]


def _several(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
