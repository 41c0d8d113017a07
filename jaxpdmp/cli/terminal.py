"""What the command says on standard error, and how it writes numbers."""

import math
import re
import sys


def say(message: str) -> None:
    print(f"jaxpdmp: {message}", file=sys.stderr, flush=True)


def stage(name: str) -> None:
    """Name the work that begins, if someone is watching."""
    if sys.stderr.isatty():
        print(f"{name}...", file=sys.stderr, flush=True)


def number(value: float, spread: float = 0, digits: int = 4) -> str:
    """Write a number with so many digits, or with those that tell values `spread` apart."""
    if 0 < spread < abs(value):
        digits = max(digits, min(math.ceil(math.log10(abs(value) / spread)) + 2, 15))
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.15g}" if 1e3 <= abs(rounded) < 1e12 else f"{value:.{digits}g}"


def at_jump(name: str, when: str) -> str:
    """Say that a column is from "before" or "after" the jump, unless its name does."""
    return name if when in re.findall("[a-z]+", name.lower()) else f"{name} {when}"
