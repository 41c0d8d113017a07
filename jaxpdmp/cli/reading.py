"""Read the files that `jaxpdmp fit` is given, whole or one condition at a time."""

import argparse
import glob
import io
import os
import sys
import warnings
from typing import Any

import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.cli.arguments import FORMS, columns
from jaxpdmp.io.sources import tables_of
from jaxpdmp.tables.errors import ReadError, printable, quote
from jaxpdmp.tables.opening import read_stream
from jaxpdmp.tables.request import Request, fold

MAX_CONDITIONS = 32
_FORMAT = ("sheet", "decimal", "encoding", "delimiter", "header")


class Inputs:
    """The files and the options of a command, which can be read more than once."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments, self._where = arguments, dict(arguments.where or ())
        if len(self._where) < len(arguments.where or ()):
            raise ValueError("--where names one column twice, and a row must meet every filter")
        if arguments.by is not None and fold(arguments.by) in map(fold, self._where):
            raise ValueError("--by and --where name the same column; leave one of them out")
        self.files, self.edges = _expanded(arguments.files), _expanded(arguments.edges or [])
        self._piped: bytes | None = None

    def _sources(self) -> list[Any]:
        sources: list[Any] = list(self.files)
        for i in (i for i, name in enumerate(sources) if name == "-" and not os.path.lexists(name)):
            if self._piped is None:
                self._piped = read_stream(sys.stdin.buffer, "<stdin>", "bytes")
            sources[i] = io.BytesIO(self._piped)
            sources[i].name = "<stdin>"
        return sources

    def conditions(self) -> tuple[list[Any], int]:
        """Return the values of `--by` as they first appear, and how many rows have none."""
        by, options = self._arguments.by, {k: getattr(self._arguments, k) for k in _FORMAT}
        found, n_missing = list[Any](), 0
        for _, table in tables_of(
            self._sources(), Request((), (), self._where, ids=(by,), **options)
        ):
            codes, labels = table.labels(by, none_is_label=True)
            own, firsts = np.unique(codes[table.kept & (codes >= 0)], return_index=True)
            for label in labels[own[np.argsort(firsts)]].tolist():
                if len(found) <= MAX_CONDITIONS and table.place_among(label, found) is None:
                    found.append(label)
            n_missing += int(np.count_nonzero(table.kept & (codes < 0)))
        if not 2 <= len(found) <= MAX_CONDITIONS:
            count = len(found) if len(found) < 2 else f"over {MAX_CONDITIONS}"
            raise ValueError(
                f"--by takes a column of 2 to {MAX_CONDITIONS} conditions, and {quote(by)} has "
                f"{count}; check the column, and any --where"
            )
        return found, n_missing

    def read(self, condition: object = None) -> tuple[pdmp.io.Pairs, list[str]]:
        """Return the pairs, and the warnings that reading them gave."""
        where = self._where | ({} if condition is None else {self._arguments.by: condition})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            pairs = self._read({"where": where})
        return pairs, [str(own.message) for own in caught if own.category is UserWarning]

    def _read(self, options: dict[str, Any]) -> pdmp.io.Pairs:
        arguments = self._arguments
        for name in (*sum(FORMS[arguments.form], ()), "given", "time_unit", *_FORMAT):
            value = self.edges if name == "edges" and self.edges else getattr(arguments, name)
            if value is not None:
                options[name] = value[0] if isinstance(value, list) and len(value) == 1 else value
        read = getattr(pdmp.io, f"read_{arguments.form}")
        try:
            return read(self._sources(), **options)
        except ReadError as error:
            # --series is the name of one column, commas and all, wherever a table has such a one.
            names = columns(arguments.series or "")
            if f"no column {quote(arguments.series)}" not in str(error) or len(names) == 1:
                raise
        return read(self._sources(), **options | {"series": names})


def _expanded(names: list[str]) -> list[str]:
    """Expand the patterns that the shell left, as those of Windows do."""
    found = []
    for name in names:
        if os.path.lexists(name) or glob.escape(name) == name:
            found.append(name)
        elif matches := sorted(glob.glob(os.path.expanduser(name), recursive=True)):
            found.extend(matches)
        else:
            raise ValueError(printable(f"{name}: no file has this name or pattern; check the path"))
    return found
