"""Further columns on which a jump may depend, such as an age or a medium."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxpdmp.io.linking import known
from jaxpdmp.io.pairs import MISSING, Pairs
from jaxpdmp.tables.numerals import is_number
from jaxpdmp.tables.request import Column
from jaxpdmp.tables.table import Table

_MAX_WORDS = 8  # more are no categories, but names or a wrong column (heuristic)


class Given:
    """Reads the columns in one table after another, and numbers their words alike in all."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self.words: list[list[str]] = [[] for _ in columns]

    def add(self, table: Table, pairs: Pairs) -> Pairs:
        """Give each pair the values in the row of its `pre`, and drop those that lack one."""
        if not self._columns:
            return pairs
        rows = table.rows.searchsorted(pairs._pre_row)
        values = np.stack([self._read(table, k)[rows] for k in range(len(self._columns))], axis=1)
        names = tuple(map(table.title, self._columns))
        pairs = dataclasses.replace(pairs, given=values, given_names=names)
        return pairs.select(known(values), MISSING)

    def _read(self, table: Table, k: int) -> np.ndarray:
        column, words = self._columns[k], self.words[k]
        if table.cells(column).dtype.kind in "fiu":
            return table.numbers(column)
        codes, labels = table.labels(column, none_is_label=True)
        used = labels[np.unique(codes[table.kept & (codes >= 0)])].tolist()
        if any(map(is_number, used)):
            return table.numbers(column)
        words.extend(sorted(set(used) - set(words))[: _MAX_WORDS - len(words)])
        numbers = [words.index(label) if label in words else np.inf for label in labels]
        values = np.where(table.kept, np.append(numbers, np.nan)[codes], np.nan)
        cause = f"is one label too many; a given column holds numbers, or up to {_MAX_WORDS} words"
        table.refuse(np.isinf(values), column, cause)
        return values
