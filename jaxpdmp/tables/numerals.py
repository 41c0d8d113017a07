"""Numbers as people write them: decimal marks, thousands marks and missing values."""

import collections
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "#na"}
# A spreadsheet's errors, in any language and version: #DIV/0!, #SPILL!, #WERT!, Err:502.
_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/]*[!?]|#getting_data|#nv|#n/d|err:\d{3}")
_SPACERS = re.compile(r"(?<=\d)[\u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_OTHER = {".": ",", ",": "."}
_PLAIN = {
    mark: re.compile(rf"[+-]?((\d+([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf(inity)?)", re.I)
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return (text := cell.strip().casefold()) in _MISSING or bool(_ERROR.fullmatch(text))
    return cell is None or (isinstance(cell, float | Decimal) and math.isnan(cell))


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_PLAIN["."].fullmatch(cell) or readings(cell))
    return isinstance(cell, Real | Decimal) and not is_missing(cell)


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a number.

    >>> readings("2,5"), readings("1,234"), readings("tall")
    ({',': 2.5}, {'.': 1234.0, ',': 1.234}, {})
    """
    text = _SPACERS.sub("", text.strip())
    if not text.isascii():
        if any(unicodedata.category(c) == "No" for c in text):
            return {}  # normalizing would turn 10² into 102
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return {
        mark: float(text.replace(other, "").replace(mark, "."))
        for mark, other in _OTHER.items()
        if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text)
    }


def detect_decimal(cells: Iterable[object]) -> str | None:
    """The mark of most cells that can be read in one way only; None if there are none."""
    options = (readings(cell) for cell in cells if isinstance(cell, str))
    votes = collections.Counter(mark for found in options if len(found) == 1 for mark in found)
    return max(_OTHER, key=votes.__getitem__) if votes else None


def to_number(text: str, decimal: str | None, stated: bool) -> float:
    """Read one cell, or raise a ValueError whose message continues the sentence "The cell ...".

    A lone thousands mark, as in 1,234, is believed only if the user `stated` the decimal mark.
    """
    if is_missing(text):
        return math.nan
    found = readings(text)
    if not found:
        raise ValueError("is not a number; correct it, or empty the cell if the value is missing")
    mark = decimal or "."
    if mark not in found:
        raise ValueError(
            f"does not have the decimal mark {mark!r} in use; "
            "write one mark throughout, or set the decimal option"
        )
    if not stated and len(set(found.values())) > 1 and mark not in text:
        raise ValueError(
            f"is ambiguous: it may be {min(found.values()):g} or {max(found.values()):g}; "
            "set the decimal option to ',' or '.'"
        )
    return found[mark]
