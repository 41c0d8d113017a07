"""How results print: a few lines, with the shape and the range of each array."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Mapping

import numpy as np

_WIDTH = 100  # of a line
_MAX_LISTED = 6  # entries of an array or a container that are written out


def printed(title: str, parts: Mapping[str, object]) -> str:
    """Return a title and these named parts, on one line if they fit and else on a line each."""
    shown = {name: brief(value) for name, value in parts.items() if value is not None}
    shown = {name: text for name, text in shown.items() if text != "[]"}
    line = f"{title}({', '.join(f'{name}={text}' for name, text in shown.items())})"
    if len(line) <= _WIDTH and not any("]: " in text for text in shown.values()):
        return line
    width = max(map(len, shown))
    return "\n".join([title, *(f"  {name:{width}}  {text}" for name, text in shown.items())])


def print_fields(result: object) -> str:
    """The `repr` of a dataclass or a named tuple: its public fields, or its `_SHOWN`."""
    return printed(type(result).__name__, _parts(result))


def _parts(result: object) -> dict[str, object]:
    fields = getattr(result, "_fields", None) or [f.name for f in dataclasses.fields(result)]  # type: ignore[arg-type]
    parts = {}
    for name in getattr(result, "_SHOWN", None) or [n for n in fields if not n.startswith("_")]:
        try:
            parts[name] = getattr(result, name)
        except (AttributeError, TypeError, IndexError, ValueError):  # of placeholders, or a batch
            continue
    return parts


def brief(value: object) -> str:
    """Return one short line for any value."""
    if isinstance(value, numbers.Real) and not hasattr(value, "dtype"):
        return repr(value)
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return _of_array(value)
    if isinstance(value, Mapping):
        return _listed("{", (f"{key}: {brief(part)}" for key, part in value.items()), "}")
    if type(value).__repr__ is print_fields:
        parts = (f"{name}={brief(a)}" for name, a in _parts(value).items() if a is not None)
        return _listed(f"{type(value).__name__}(", parts, ")")
    if isinstance(value, tuple | list):
        return _listed("[", map(brief, value), "]")
    if isinstance(value, functools.partial) or (callable(value) and hasattr(value, "__name__")):
        return getattr(value, "func", value).__name__  # type: ignore[union-attr]
    first, *others = repr(value).splitlines() or [""]
    return first if not others and len(first) <= _WIDTH else f"{first[: _WIDTH // 2]} …"


def _listed(opening: str, parts: Iterable[str], closing: str) -> str:
    shown: list[str] = []
    for part in parts:
        if shown and len(", ".join([opening, *shown, part])) > _WIDTH:
            return f"{opening}{', '.join(shown)}, …{closing}"
        shown.append(part)
    return f"{opening}{', '.join(shown)}{closing}"


def _of_array(value: object) -> str:
    kind = f"{value.dtype}[{', '.join(map(str, value.shape))}]"  # type: ignore[attr-defined]
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError):  # it is traced, a key, or on another machine
        return kind
    if array.dtype.kind not in "biuf" or (array.ndim > 1 and not array.size):
        return kind
    if array.ndim <= 1 and array.size <= _MAX_LISTED:
        text = ", ".join(map(_number, array.ravel()))
        return f"[{text}]" if array.ndim else text
    if array.dtype == bool:
        return f"{kind}: {array.sum():,} true"
    known = array[~_is_missing(array)]
    word = "NaN" if array.dtype.kind == "f" else "missing"
    missing = f", {array.size - known.size:,} {word}" * (known.size < array.size)
    if not known.size:
        return f"{kind}: all {word}"
    if known.min() == known.max():
        return f"{kind}: all {_number(known.min())}{missing}"
    with np.errstate(all="ignore"):
        low, high, mean = known.min(), known.max(), known.mean(dtype=float)
    return f"{kind}: {low:.4g} to {high:.4g}, mean {mean:.4g}{missing}"


def _is_missing(array: np.ndarray | np.generic) -> np.ndarray:
    """Among integers, the least stands for NaN."""
    return array == np.iinfo(array.dtype.str).min if array.dtype.kind == "i" else np.isnan(array)


def _number(value: np.generic) -> str:
    if value.dtype.kind == "f":
        return f"{value:.6g}"
    return "missing" if _is_missing(value) else str(value)
