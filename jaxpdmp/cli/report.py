"""The summary of `jaxpdmp fit`, for someone who knows the cells but not the method."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpdmp.cli.size_control import RULES
from jaxpdmp.cli.terminal import number
from jaxpdmp.tables.errors import printable

_MARGIN = 11
_MAX_REGIONS = 2  # of a comparison
Summary = dict[str, Any]
Line = tuple[str, str]


def in_words(s: Summary) -> str:
    """Lay out a summary for the terminal, with its warnings first."""
    lines = [("warning", text) for text in s["warnings"]]
    return _laid_out([*lines, *_data(s), *_jump(s), *_slope(s["slope"]), *_waits(s), *_remarks(s)])


def conditions_in_words(s: Summary) -> str:
    """Lay out the summary of each condition, and then their comparisons."""
    parts = [
        f"{_laid_out([('condition', s['by'] + ' = ' + label)])}\n{in_words(own)}"
        for label, own in s["conditions"].items()
    ]
    lines = [("warning", text) for text in s["warnings"]]
    for own in s["comparisons"]:
        is_different, p = own["adjusted_p_value"] <= 0.05, f"p = {own['p_value']:.2g}"
        if (count := len(s["comparisons"])) > 1:
            p += f", or {own['adjusted_p_value']:.2g} allowing for {count} comparisons"
        verdict = "differ" if is_different else "show no difference"
        lines += [("compared", f"The jumps of {own['first']} and {own['second']} {verdict} ({p}).")]
        lines += [("", line) for line in own["found"][:_MAX_REGIONS] if is_different]
    lines += [("written", file) for file in s["written"]]
    return "\n\n".join([*parts, _laid_out(lines)])


def _laid_out(lines: list[Line]) -> str:
    wrap = textwrap.TextWrapper(
        100, subsequent_indent=" " * _MARGIN, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrap.fill(f"{label:{_MARGIN}}{printable(text)}") for label, text in lines)


def _state(value: Any, spread: float = 0) -> str:
    if isinstance(value, list):
        return f"({', '.join(number(part) for part in value)})"
    return number(value, spread)


def _data(s: Summary) -> Iterator[Line]:
    source = s["files"][0] if len(s["files"]) == 1 else f"{len(s['files'])} tables"
    yield "pairs", f"{s['n_pairs']:,} from {source}"
    units = "too few to compare, so intervals are for these"
    if s["n_lineages"]:
        units = f"{s['n_lineages']:,}, which are the independent units of all intervals"
    yield "lineages", units
    yield "left out", "; ".join(f"{n:,}: {why}" for why, n in s["dropped"].items()) or "no rows"
    yield "pre", f"{', '.join(s['pre'])} just before the jump, mean {_state(s['mean_pre'])}"
    yield "post", f"{', '.join(s['post'])} just after it, mean {_state(s['mean_post'])}"
    if s["given"]:
        yield "given", ", ".join(s["given"])
    if isinstance(s["mean_ratio"], float):
        yield "post/pre", f"{s['mean_ratio']:.4f} ± {s['sd_ratio']:.4f} (mean ± standard deviation)"
    if noise := s["noise"]:
        sizes = f"±{_state(noise['pre'])} in pre and ±{_state(noise['post'])} in post"
        overall, given = (
            ", ".join(f"{share:.0%}" for share in np.ravel(noise[name]))
            for name in ("share_of_post", "share_given_pre")
        )
        shares = f"{overall} of the variance of post, and {given} of that at a given pre"
        yield "noise", f"{sizes}. That is {shares}. The learned law includes it."


def _jump(s: Summary) -> Iterator[Line]:
    for i, line in enumerate(s["found"]):
        yield "" if i else "found", line
    if s["atom"]:
        yield "forced", f"{s['atom']:.1%} of the jumps"
    trusted, name = s["trusted"], ", ".join(s["pre"])
    enough = f"{trusted['min_effective_jumps']} similar pairs"
    if not trusted["ranges"]:
        yield "trusted", f"nowhere: no {name} has {enough}, so the density is only a rough guide"
        return
    spread = float(np.ptp(trusted["ranges"]))
    ranges = " and ".join(
        " to ".join(dict.fromkeys(_state(end, spread) for end in ends))
        for ends in trusted["ranges"]
    )
    share = f"{trusted['share_of_pairs']:.0%} of the pairs"
    yield "trusted", f"for {name} from {ranges}, where {share} have at least {enough}"


def _slope(slope: Summary | None) -> Iterator[Line]:
    if slope is None:
        return
    rules = slope["agrees_with"]
    what = "division size on birth size"
    if rules is None:
        what = "the state before a jump on the state after the one before"
    interval = f"95% interval {slope['lower']:.2f} to {slope['upper']:.2f}"
    yield "slope", f"{slope['value']:.2f} for {what} ({interval}; {slope['n_cycles']:,} cycles)"
    if rules is None:
        return
    names = {name: f"{'an' if name == 'adder' else 'a'} {name}" for name in RULES}
    nearest = min(RULES, key=lambda name: abs(RULES[name] - slope["value"]))
    verdict = f"This is nearest to {names[nearest]}, though the interval holds none of the three."
    if rules:
        verdict = f"These cells agree with {' or '.join(names[name] for name in rules)}."
    yield "", f"A sizer has 0, an adder 1 and a timer 2. {verdict}"


def _waits(s: Summary) -> Iterator[Line]:
    if not (dwell := s["dwell"]):
        return
    unit = s["time_unit"] or "in the file's unit of time"
    count = f"{dwell['n_waits']:,} between jumps"
    count += f" and {dwell['n_censored']:,} unfinished" * bool(dwell["n_censored"])
    mean = "unknown, since many outlast the films"
    yield (
        "waits",
        f"{count}, mean {mean if dwell['mean'] is None else number(dwell['mean']) + ' ' + unit}",
    )
    medians = ", ".join(
        f"{'longer than any seen' if time is None else number(time, digits=3)} from "
        + _state(start, float(np.ptp(dwell["starts"])))
        for time, start in zip(dwell["medians"], dwell["starts"], strict=True)
    )
    yield "", f"By the state that it starts in, the median wait is {medians}."


def _remarks(s: Summary) -> Iterator[Line]:
    yield from (("note", note) for note in s["notes"] if note not in s["warnings"])
    if count := s["n_suspects"]:
        fate = "left out" if s["suspects_dropped"] else "kept; --drop-suspects leaves them out"
        found = f"{count:,} likely tracking error{'s' * (count > 1)}"
        yield "warning", f"{found}, first {s['suspects'][0]} ({fate})"
    if s["written"]:
        yield "written", ", ".join(s["written"])
