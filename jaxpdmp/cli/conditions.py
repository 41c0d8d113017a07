"""`jaxpdmp fit --by`: compare the conditions, two at a time."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.cli.canvas import new_figure, plain_text, short, space_ticks
from jaxpdmp.cli.learned import Learned
from jaxpdmp.cli.report import Summary
from jaxpdmp.cli.terminal import stage
from jaxpdmp.cli.writing import as_picture
from jaxpdmp.density.detection.options import Names
from jaxpdmp.tables.errors import printable

FIGURE = "comparison.png"
_MAX_FOR_ALL_PAIRS = 5  # conditions; more are each compared with the first


class Compared(NamedTuple):
    first: str
    second: str
    result: pdmp.Comparison
    names: Names


def compare_all(learned: dict[str, Learned]) -> tuple[list[Compared], list[str]]:
    """Return the comparisons, and a warning for each that could not be made."""
    pairs, found, failures = list(itertools.combinations(learned, 2)), [], []
    for first, second in pairs[: None if len(learned) <= _MAX_FOR_ALL_PAIRS else len(learned) - 1]:
        stage(printable(f"Comparing {first} with {second}"))
        one, other = learned[first], learned[second]
        try:
            result = pdmp.compare(jax.random.key(0), one.pairs, other.pairs)
            found.append(Compared(first, second, result, one.names))
        except ValueError as error:
            failures.append(f"{first} and {second} were not compared: {error}")
    return found, failures


def summarize(compared: list[Compared]) -> list[Summary]:
    """Holm's rule adjusts each p-value for the number of comparisons."""
    p_values = np.array([own.result.p_value for own in compared])
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return [
        {
            "first": first,
            "second": second,
            "p_value": float(result.p_value),
            "adjusted_p_value": min(float(p), 1.0),
            "n_jumps": list(result.n_jumps),
            "n_lineages": list(result.n_lineages),
            "found": result._findings(names, f"the condition {second}"),
        }
        for (first, second, result, names), p in zip(
            compared, adjusted[np.argsort(order)], strict=True
        )
    ]


def draw(compared: list[Compared]) -> list[bytes]:
    """Return the figure, with a panel a comparison."""
    with plain_text():
        figure, axes = new_figure(len(compared), (5.4, 4.4))
        for (first, second, result, names), ax in zip(compared, axes, strict=True):
            pdmp.plot.comparison(result, ax=ax)
            title = f"{short(second, 16)} less {short(first, 16)}: p = {result.p_value:.2g}"
            ax.set(xlabel=short(names.pre[0]), ylabel=short(names.post[0]), title=title)
        space_ticks(figure)
        figure.set_layout_engine(None)
    return as_picture(figure, "png", dpi=150)
