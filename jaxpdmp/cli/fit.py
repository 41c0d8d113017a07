"""`jaxpdmp fit`: read files, learn their laws, and report."""

import argparse
import json
from typing import Any

import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.base.extras import require
from jaxpdmp.cli import results
from jaxpdmp.cli.arguments import FORMS
from jaxpdmp.cli.files import claim
from jaxpdmp.cli.summary import in_words, summarise
from jaxpdmp.tables.errors import printable

_FORMAT = ("sheet", "delimiter", "decimal", "encoding", "header")


def run(arguments: argparse.Namespace) -> None:
    if arguments.out:
        claim([arguments.out / name for name in results.FILES], arguments.overwrite)
        require("matplotlib", "plot")
    pairs = _read(arguments)
    suspects = [pairs.origin(j) for j in np.flatnonzero(pairs.suspects()).tolist()]
    if arguments.drop_suspects:
        pairs = pairs.select(~pairs.suspects(), "suspected tracking error")
    try:
        fit = pdmp.fit(pairs.pre, pairs.post, forced=pairs.forced)
    except ValueError as error:
        others = " and the other files" * (len(pairs.files) > 1)
        raise ValueError(printable(f"{pairs.files[0]}{others}: {error}")) from None
    waits, notes = _fit_waits(pairs)
    summary = summarise(pairs, fit, waits)
    summary |= {
        "notes": [*pairs.notes, *notes],
        "n_suspects": len(suspects),
        "suspects": suspects[:20],
    }
    summary["suspects_dropped"] = arguments.drop_suspects
    summary["written"] = results.write(arguments.out, pairs, fit, waits) if arguments.out else []
    print(json.dumps(summary, allow_nan=False) if arguments.json else in_words(summary))


def _read(arguments: argparse.Namespace) -> pdmp.io.Pairs:
    options: dict[str, Any] = {}
    for name in (*sum(FORMS[arguments.form], ()), *_FORMAT):
        if (value := getattr(arguments, name)) is not None:
            options[name] = value[0] if isinstance(value, list) and len(value) == 1 else value
    if arguments.where:
        options["where"] = dict(arguments.where)
        if len(options["where"]) < len(arguments.where):
            raise ValueError("--where names one column twice, and a row must meet every filter")
    return getattr(pdmp.io, f"read_{arguments.form}")(arguments.files, **options)


def _fit_waits(pairs: pdmp.io.Pairs) -> tuple[pdmp.DwellFit | None, list[str]]:
    if pairs.start is None or pairs.dwell is None:
        return None, []
    known = np.isfinite(np.column_stack([pairs.start, pairs.dwell])).all(axis=1)
    try:
        return pdmp.fit_dwell(pairs.start, pairs.dwell, pairs.forced, mask=known), []
    except ValueError as error:
        return None, [f"the waiting time was not learned: {error}"]
