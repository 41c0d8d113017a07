"""`jaxpdmp fit`: read files, learn their laws, and report."""

import argparse
import glob
import json
import os
import pathlib
import sys
import warnings
from typing import Any

import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.base.extras import require
from jaxpdmp.cli import results, writing
from jaxpdmp.cli.arguments import FORMS, columns
from jaxpdmp.cli.learned import learn
from jaxpdmp.cli.report import in_words
from jaxpdmp.cli.summary import summarize
from jaxpdmp.cli.terminal import say, stage
from jaxpdmp.tables.errors import ReadError, printable, quote

_COMMON = ("given", "time_unit", "sheet", "delimiter", "decimal", "encoding", "header")


def run(arguments: argparse.Namespace) -> None:
    inputs = {name: _expanded(getattr(arguments, name) or []) for name in ("files", "edges")}
    outputs = [arguments.out / name for name in results.FILES] if arguments.out else []
    if outputs:
        writing.claim(outputs, arguments.overwrite)
        _spare([*inputs["files"], *inputs["edges"]], outputs)
        require("matplotlib", "plot")
    stage("Reading")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        pairs = _read(arguments, inputs)
    doubts = [str(warning.message) for warning in caught if warning.category is UserWarning]
    for doubt in doubts:  # at once, since the fit may take long, or fail for this very cause
        say(f"warning: {doubt}")

    is_suspect = pairs.suspects()
    suspects = [pairs.origin(j) for j in np.flatnonzero(is_suspect)[:20].tolist()]
    if arguments.drop_suspects:
        pairs = pairs.select(~is_suspect, "suspected tracking error")
    try:
        learned = learn(pairs, arguments.discrete)
    except ValueError:  # no report will show the notes, and they may hold the cause
        for note in (note for note in pairs.notes if note not in doubts):
            say(f"note: {note}")
        raise
    contents = results.contents(arguments.out, learned) if outputs else {}
    summary = summarize(learned)
    doubts += [f"{name}: {remedy}" for name, remedy in summary["problems"].items()]
    summary |= {
        "warnings": doubts,
        "n_suspects": int(is_suspect.sum()),
        "suspects": suspects,
        "suspects_dropped": arguments.drop_suspects,
        "written": [str(file) for file, blocks in contents.items() if blocks is not None],
    }
    report = json.dumps(summary, allow_nan=False) if arguments.json else in_words(summary)
    writing.write(contents, arguments.overwrite)
    print(report, flush=True)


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


def _spare(inputs: list[str], outputs: list[pathlib.Path]) -> None:
    for file in outputs:
        if os.path.realpath(file) in map(os.path.realpath, inputs):
            raise ValueError(f"{file} is an input, and would be replaced; choose another --out")


def _read(arguments: argparse.Namespace, inputs: dict[str, list[str]]) -> pdmp.io.Pairs:
    options: dict[str, Any] = {}
    for name in (*sum(FORMS[arguments.form], ()), *_COMMON):
        if (value := inputs.get(name) or getattr(arguments, name)) is not None:
            options[name] = value[0] if isinstance(value, list) and len(value) == 1 else value
    if arguments.where:
        options["where"] = dict(arguments.where)
        if len(options["where"]) < len(arguments.where):
            raise ValueError("--where names one column twice, and a row must meet every filter")
    is_input = [name == "-" and not os.path.lexists(name) for name in inputs["files"]]
    sources = [
        sys.stdin.buffer if flag else n for flag, n in zip(is_input, inputs["files"], strict=True)
    ]
    read = getattr(pdmp.io, f"read_{arguments.form}")
    try:
        return read(sources, **options)
    except ReadError as error:
        # --series is the name of one column, commas and all, wherever the table has such a column.
        names = columns(arguments.series or "")
        is_absent = f"no column {quote(arguments.series)}" in str(error)
        if not is_absent or len(names) == 1 or any(is_input):
            raise
    return read(sources, **options | {"series": names})
