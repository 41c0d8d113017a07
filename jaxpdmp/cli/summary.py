"""What `jaxpdmp fit` reports, as data and in words."""

import textwrap
from typing import Any

import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.tables.errors import printable

ENOUGH = 100  # effective jumps near x, from which the estimate is called trustworthy


def summarise(pairs: pdmp.io.Pairs, fit: pdmp.Fit, waits: pdmp.DwellFit | None) -> dict[str, Any]:
    """Return plain numbers, lists and text. A scalar state gives numbers, and a vector lists."""
    nonzero = np.all(pairs.pre != 0)
    ratio = pairs.post / pairs.pre if nonzero else None
    return {
        "files": list(pairs.files),
        "pre": list(pairs.names[0]),
        "post": list(pairs.names[1]),
        "n_pairs": len(pairs),
        "n_dropped": pairs.n_dropped,
        "dropped": pairs.dropped,
        "mean_pre": pairs.pre.mean(axis=0).tolist(),
        "mean_post": pairs.post.mean(axis=0).tolist(),
        "mean_ratio": None if ratio is None else ratio.mean(axis=0).tolist(),
        "sd_ratio": None if ratio is None else ratio.std(axis=0).tolist(),
        "atom": float(fit.atom),
        "trend": fit.trend,
        "bandwidth": {name: value.tolist() for name, value in vars(fit.bandwidth).items()},
        "trusted": _trusted(pairs, fit),
        "dwell": None if waits is None else _dwell(pairs, waits),
    }


def _trusted(pairs: pdmp.io.Pairs, fit: pdmp.Fit) -> dict[str, Any]:
    """Probe evenly ranked pairs, and return the runs of those with enough jumps near."""
    order = np.argsort(pairs.pre.reshape(len(pairs), -1)[:, 0])
    probes = pairs.pre[order[np.linspace(0, len(pairs) - 1, 400).astype(int)]]
    enough = np.asarray(fit.interval(probes, pairs.post[0]).n_effective >= ENOUGH)
    runs = np.split(probes[enough], np.flatnonzero(np.diff(np.flatnonzero(enough)) > 1) + 1)
    runs = [run for run in (runs if probes.ndim == 1 else [probes[enough]]) if len(run)]
    ranges = [[run.min(axis=0).tolist(), run.max(axis=0).tolist()] for run in runs]
    return {"min_effective_jumps": ENOUGH, "share_of_pairs": enough.mean(), "ranges": ranges}


def typical_starts(pairs: pdmp.io.Pairs) -> np.ndarray:
    """Return three observed starts: a low, a middling and a high one on the first axis."""
    assert pairs.start is not None
    starts = pairs.start[np.isfinite(pairs.start.reshape(len(pairs), -1)).all(axis=1)]
    order = np.argsort(starts.reshape(len(starts), -1)[:, 0])
    return starts[order[(np.array([0.1, 0.5, 0.9]) * len(order)).astype(int)]]


def _dwell(pairs: pdmp.io.Pairs, waits: pdmp.DwellFit) -> dict[str, Any]:
    assert pairs.dwell is not None
    starts, times = typical_starts(pairs), np.nanquantile(pairs.dwell, np.linspace(0, 1, 101))
    times = np.interp(np.linspace(0, 100, 2001), np.arange(101), times)
    passed = np.asarray(waits.survival(starts, times)) <= 0.5
    return {
        "n_waits": int(waits.n_waits),
        "mean": float(np.nanmean(pairs.dwell)),
        "starts": starts.tolist(),
        "medians": [times[row.argmax()] if row.any() else None for row in passed],
    }


def _number(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_number, value))})"
    return "longer than any seen" if value is None else f"{value:.4g}"


def in_words(s: dict[str, Any]) -> str:
    """Lay out a summary for the terminal."""
    files, trusted = s["files"], s["trusted"]
    source = files[0] if len(files) == 1 else f"{len(files)} files"
    lines = [
        ("pairs", f"{s['n_pairs']:,} from {source}"),
        ("left out", "; ".join(f"{n:,}: {why}" for why, n in s["dropped"].items()) or "no rows"),
        ("pre", f"{', '.join(s['pre'])}, mean {_number(s['mean_pre'])}"),
        ("post", f"{', '.join(s['post'])}, mean {_number(s['mean_post'])}"),
    ]
    if isinstance(s["mean_ratio"], float):
        lines += [("post/pre", f"{s['mean_ratio']:.4f} ± {s['sd_ratio']:.4f}")]
    if s["atom"]:
        lines += [("forced", f"{s['atom']:.1%} of the jumps")]
    widths = {name: _number(value) for name, value in s["bandwidth"].items()}
    ranges = " and ".join(
        " to ".join(dict.fromkeys(map(_number, ends))) for ends in trusted["ranges"]
    )
    where = f"for pre from {ranges}: {trusted['share_of_pairs']:.0%} of the pairs have"
    lines += [
        ("trend", s["trend"]),
        (
            "bandwidth",
            "{w1} in pre and {w1_post} in post, times j^-{beta} at jump j".format(**widths),
        ),
        (
            "trusted",
            f"{where if ranges else 'nowhere: no state has'} {ENOUGH} effective jumps near",
        ),
    ]
    if dwell := s["dwell"]:
        pairs = zip(dwell["medians"], dwell["starts"], strict=True)
        medians = ", ".join(f"{_number(time)} from {_number(start)}" for time, start in pairs)
        lines += [("waits", f"{dwell['n_waits']:,}, mean {dwell['mean']:.4g}; median {medians}")]
    lines += [("note", note) for note in s["notes"]]
    if count := s["n_suspects"]:
        fate = "left out" if s["suspects_dropped"] else "kept; --drop-suspects leaves them out"
        found = f"{count:,} likely tracking error{'s' * (count > 1)}"
        lines += [("warning", f"{found}, first {s['suspects'][0]} ({fate})")]
    if s["written"]:
        lines += [("written", ", ".join(s["written"]))]
    wrap = textwrap.TextWrapper(
        100, subsequent_indent=" " * 11, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrap.fill(f"{label:11}{printable(text)}") for label, text in lines)
