"""`jaxpdmp fit`: read files, learn their laws, and report."""

import argparse
import json
import os
import pathlib
import re
from typing import Any

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.cli import conditions, results, writing
from jaxpdmp.cli.learned import Learned, learn
from jaxpdmp.cli.reading import Inputs
from jaxpdmp.cli.report import Summary, conditions_in_words, in_words
from jaxpdmp.cli.summary import summarize
from jaxpdmp.cli.terminal import say, stage
from jaxpdmp.tables.errors import printable

Contents = dict[pathlib.Path, list[bytes] | None]


def run(arguments: argparse.Namespace) -> None:
    inputs = Inputs(arguments)
    if arguments.by is None:
        _claim(arguments, inputs, list(results.FILES))
        _, summary, contents = _fit(arguments, inputs, None, arguments.out)
    else:
        summary, contents = _fit_each(arguments, inputs)
    lay_out = in_words if arguments.by is None else conditions_in_words
    report = json.dumps(summary, allow_nan=False) if arguments.json else lay_out(summary)
    writing.write(contents, arguments.overwrite)
    print(report, flush=True)


def _claim(arguments: argparse.Namespace, inputs: Inputs, names: list[str]) -> None:
    if arguments.out:
        writing.claim(outputs := [arguments.out / name for name in names], arguments.overwrite)
        for file in outputs:
            if os.path.realpath(file) in map(os.path.realpath, [*inputs.files, *inputs.edges]):
                raise ValueError(f"{file} is an input, and would be replaced; choose another --out")
        require("matplotlib", "plot")


def _fit(
    arguments: argparse.Namespace, inputs: Inputs, condition: object, folder: pathlib.Path | None
) -> tuple[Learned, Summary, Contents]:
    stage("Reading")
    pairs, doubts = inputs.read(condition)
    for doubt in doubts:  # at once, since the fit may take long, or fail for this very cause
        say(printable(f"warning{'' if condition is None else f', for {condition}'}: {doubt}"))

    is_suspect = pairs.suspects()
    suspects = [pairs.origin(j) for j in np.flatnonzero(is_suspect)[:20].tolist()]
    trusted = pairs._without(is_suspect, "suspected tracking error")
    try:
        learned = learn(trusted if arguments.drop_suspects else pairs, trusted, arguments.discrete)
    except ValueError:  # no report will show the notes, and they may hold the cause
        for note in (note for note in pairs.notes if note not in doubts):
            say(f"note: {note}")
        raise
    contents = results.contents(folder, learned) if folder else {}
    summary = summarize(learned)
    doubts += [f"{name}: {remedy}" for name, remedy in summary["problems"].items()]
    summary |= {
        "warnings": doubts,
        "n_suspects": int(is_suspect.sum()),
        "suspects": suspects,
        "suspects_dropped": arguments.drop_suspects,
        "written": [str(file) for file, blocks in contents.items() if blocks is not None],
    }
    return learned, summary, contents


def _fit_each(arguments: argparse.Namespace, inputs: Inputs) -> tuple[Summary, Contents]:
    values, n_missing = inputs.conditions()
    labels = [str(value).removesuffix(".0" * isinstance(value, float)) for value in values]
    folders = [f"{i}_" + re.sub(r"[^\w-]", "_", text)[:32] for i, text in enumerate(labels, 1)]
    files = [f"{folder}/{name}" for folder in folders for name in results.FILES]
    _claim(arguments, inputs, [conditions.FIGURE, *files])
    doubts = [f"rows with no {arguments.by} were left out: {n_missing:,}"] * bool(n_missing)
    learned, summaries, contents = dict[str, Learned](), dict[str, Any](), Contents()
    for value, label, name in zip(values, labels, folders, strict=True):
        folder = arguments.out and arguments.out / name
        try:
            learned[label], summaries[label], written = _fit(arguments, inputs, value, folder)
        except ValueError as error:
            doubts.append(f"the condition {label} was left out: {error}")
            written = {folder / file: None for file in results.FILES} if folder else {}
        contents |= written
    if len(learned) < 2:
        for doubt in doubts:
            say(printable(f"warning: {doubt}"))
        raise ValueError("fewer than two conditions could be fitted, so none can be compared")
    compared, failures = conditions.compare_all(learned)
    is_drawn = bool(arguments.out and compared)
    if arguments.out:
        figure = conditions.draw(compared) if is_drawn else None
        contents[arguments.out / conditions.FIGURE] = figure
    return {
        "by": arguments.by,
        "conditions": summaries,
        "comparisons": conditions.summarize(compared),
        "warnings": doubts + failures,
        "written": [str(arguments.out / conditions.FIGURE)] if is_drawn else [],
    }, contents
