"""The command's arguments. Nothing here imports JAX."""

import argparse
import csv
import pathlib
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jaxpdmp import __version__

# Each built-in model, with the state that it starts from.
STARTS = {
    "cell_growth": [1.0],
    "tcp_window": [1.0],
    "bursty_gene": [1.0],
    "two_state_gene": [0.0, 0.0],
    "leaky_neuron": [0.0],
    "spiral": [0.0, 0.0],
    "insurer_surplus": [5.0],
    "gene_network": [0.0, 0.0, 0.0],
}
# Each form of table, with its reader's required options and then its others.
_LINKING = ("lineage", "id", "parent", "max_gap", "date_order")
FORMS = {
    "pairs": (("pre", "post"), ("start", "dwell", "forced", "lineage")),
    "cycles": (
        ("birth", "division"),
        ("generation", "birth_time", "division_time", "dwell", *_LINKING),
    ),
    "series": (
        ("series",),
        ("flag", "time", "drop", "rise", "extrapolate", "edges", "edge_columns", *_LINKING),
    ),
}

_EXAMPLES = """examples:
  jaxpdmp demo
  jaxpdmp check
  jaxpdmp simulate cell_growth --jumps 10000 --out path.csv
  jaxpdmp fit path.csv --pre pre --post post --forced forced --out results"""

_FIT_EXAMPLES = """Columns go by name, ignoring case and stray spaces, or by number from 1.
Lists are separated by commas; put a name that holds a comma in double quotes.

examples:
  jaxpdmp fit pairs.csv --pre mother --post daughter --out results
  jaxpdmp fit cells.xlsx --birth sb --division sd --lineage fov,channel --generation gen
  jaxpdmp fit cells.csv --birth sb --division sd --lineage channel --by strain
  jaxpdmp fit tree.csv --birth sb --division sd --id cell --parent mother
  jaxpdmp fit tracks.csv --series length --time frame --id cell --parent mother
  jaxpdmp fit spots.csv --series AREA --time FRAME --id ID --edges edges.csv
  jaxpdmp fit lineages/*.txt --series 3 --flag 2 --time 1 --json"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def columns(text: str) -> list[str]:
    """Split names at commas, but not within quotes."""
    line = " ".join(text.splitlines())  # a name matches whatever its spaces and line breaks
    return next(csv.reader([line], skipinitialspace=True)) or [""]


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE; got {text!r}")
    return name, value


def _add_fit(add: Any) -> None:
    fit = add("fit", "learn the transition density from files", _FIT_EXAMPLES)
    fit.add_argument(
        "files", nargs="+", metavar="FILE", help="text, .xlsx, .gz or Parquet; or *.txt"
    )
    one = {"metavar": "COL"}
    several = {"metavar": "COL[,COL]", "type": columns, "action": "extend"}

    option = fit.add_argument_group("a row a jump").add_argument
    option("--pre", **several, help="the state just before the jump")
    option("--post", **several, help="the state just after it")
    option("--forced", **one, help="1 where the boundary forced it")
    option("--start", **several, help="the state from which the wait for it began")

    option = fit.add_argument_group("a row a cycle").add_argument
    option("--birth", **one, help="the size at birth")
    option("--division", **one, help="the size at division")
    option("--generation", **one, help="links a mother to her daughter; or the two times do")
    option("--birth-time", **one, help="the time of birth")
    option("--division-time", **one, help="the time of division")

    option = fit.add_argument_group("a row a frame").add_argument
    option("--series", metavar="COL[,COL]", help="the state in each frame")
    option("--flag", **one, help="1 on the first frame after a jump, or a generation counter")
    option("--time", **one, help="the time of each frame")
    option("--drop", type=float, metavar="SHARE", help="a fall by more is a jump (default: auto)")
    option("--rise", type=float, metavar="SHARE", help="a rise by more is a jump too")
    option(
        "--no-extrapolate",
        dest="extrapolate",
        action="store_const",
        const=False,
        help="take the frames as recorded, and do not carry them to the moment of the jump",
    )

    option = fit.add_argument_group("a tree of cycles or of frames").add_argument
    option("--id", **one, help="the id of each cell, or spot")
    option("--parent", **one, help="the id of her mother; empty, 0 or -1 for a root")
    option("--edges", nargs="+", metavar="FILE", help="or a table of links between the spots")
    option("--edge-columns", **several, help="its source and target, if their names do not tell")

    option = fit.add_argument_group("rows").add_argument
    option("--given", **several, help="more columns on which the jump may depend")
    option("--lineage", **several, help="rows pair up only within a lineage, and within a file")
    option("--dwell", **one, help="the length of the wait, or of the cycle")
    option("--max-gap", type=float, metavar="TIME", help="the longest gap that still links rows")
    option(
        "--where",
        type=_assignment,
        action="append",
        metavar="COL=VALUE",
        help="keep only these rows",
    )
    option("--by", **one, help="fit each of this column's conditions, and compare them")
    option("--drop-suspects", action="store_true", help="leave out likely tracking errors")

    option = fit.add_argument_group("format, detected unless given").add_argument
    option(
        "--discrete",
        action=argparse.BooleanOptionalAction,
        help="whether the states are counts, or else measurements",
    )
    option("--sheet", help="of a workbook, by name or number")
    option("--delimiter", help="a character, 'tab' or 'space'")
    option("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    option("--encoding", help="such as cp1252")
    option("--time-unit", metavar="UNIT", help="of the waits: s, min, h or d (for dates: min)")
    option("--date-order", choices=["dmy", "mdy", "ymd"], help="of dates such as 05/01/2030")
    option("--header", type=int, metavar="ROW", help="the row of names; 0 for none")

    option = fit.add_argument_group("output").add_argument
    option("--json", action="store_true", help="print one JSON object, not the summary")
    option("--out", type=pathlib.Path, metavar="DIR", help="write tables, the fit and a figure")
    option("--overwrite", action="store_true", help="replace files already in DIR")


def _add_others(add: Callable[..., argparse.ArgumentParser]) -> None:
    option = add(
        "demo", "simulate the cell model and compare estimates with the truth"
    ).add_argument
    option("--out", type=pathlib.Path, metavar="FILE", help="the figure (default: a new demo*.png)")
    option("--overwrite", action="store_true", help="replace FILE if it exists")

    option = add("simulate", "write a built-in model's path as CSV").add_argument
    option("model", nargs="?", choices=STARTS, default="cell_growth", help="default: cell_growth")
    option("-n", "--jumps", type=int, default=10_000, metavar="N", help="default: 10000")
    option("--seed", type=int, default=0, help="default: 0")
    option("--x0", type=float, nargs="+", metavar="X", help="the starting state")
    option("--set", type=_assignment, action="append", metavar="NAME=VALUE", help="a parameter")
    option("--out", type=pathlib.Path, metavar="FILE", help="default: standard output")
    option("--overwrite", action="store_true", help="replace FILE if it exists")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the checked arguments. For `fit`, `form` names the form of the table."""
    style: Any = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    about = "Simulate piecewise-deterministic Markov processes and learn their transition density."
    parser = _Parser("jaxpdmp", description=about, epilog=_EXAMPLES, **style)
    parser.add_argument("--version", action="version", version=f"jaxpdmp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, summary: str, examples: str = _EXAMPLES) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, epilog=examples, **style
        )

    _add_fit(add)
    _add_others(add)
    add("check", "check that this install is right on this device, and measure its speed")
    for command in commands.choices.values():
        command.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
    arguments = parser.parse_args(argv)
    if arguments.command == "fit":
        arguments.form = _form(commands.choices["fit"], vars(arguments))
    return arguments


def _form(parser: argparse.ArgumentParser, values: dict[str, Any]) -> str:
    given = {
        name for groups in FORMS.values() for name in sum(groups, ()) if values[name] is not None
    }
    forms = [form for form, (required, _) in FORMS.items() if given & set(required)]
    if len(forms) != 1 or not given >= set(FORMS[forms[0]][0]):
        parser.error("give either --pre and --post, or --birth and --division, or --series")
    required, optional = FORMS[forms[0]]
    for name in sorted(given - {*required, *optional}):
        flag = "no-extrapolate" if name == "extrapolate" else name.replace("_", "-")
        parser.error(f"--{flag} does not go with --{required[0]}")
    if len(given & {"parent", "edges"}) != ("id" in given):
        parser.error("a tree needs --id, with either --parent or --edges")
    return forms[0]
