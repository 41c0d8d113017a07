"""Signs that the pairs, however plausible, are not those that the user meant."""

import re
from collections.abc import Mapping

import numpy as np

from jaxpdmp.base.extras import require
from jaxpdmp.io.forest import Family, is_root_mark, shared_codes
from jaxpdmp.io.pairs import Pairs
from jaxpdmp.io.renumbered import has_several_parents
from jaxpdmp.tables.errors import quote
from jaxpdmp.tables.numerals import is_number, readings
from jaxpdmp.tables.request import bare, matches
from jaxpdmp.tables.table import Table

_THING = "(cell|track|spot|object|obj)?"
_PARENT = re.compile(
    rf"(id)?(trackobjects)?{_THING}((parent|mother|mom|ancestor|progenitor|predecessor){_THING}"
    r"(id|idx|index|label|name|no|nr|num|number)?\d*|pid)"
)
_ID = re.compile(rf"{_THING}(id|label|name|number)|cell|track|id{_THING}")
_MIN_CORRELATED_PAIRS = 10  # fewer show no correlation either way
_MAX_DAUGHTERS = 4  # of the typical mother
_MIN_LOST_JUMPS = 5  # fewer are not worth a warning, however short the file (heuristic)
_MIN_CORRELATION_BOUND = 0.2  # the bound stays between these two; real divisions have 0.7 to 0.95
_MAX_CORRELATION_BOUND = 0.5


def parent_column(table: Table) -> int | None:
    """The number of a column that was not asked for, and looks like a parent's id."""
    asked = {i for column in table.request.columns for i in matches(column, table.names)}
    for i, name in enumerate(table.names):
        if i not in asked and _PARENT.fullmatch(bare(name)):
            cells = [str(cell) for cell in table.cells(i + 1).dropna().head(200)]
            numbers = (max(readings(cell).values()) for cell in cells if is_number(cell))
            if cells and all(number.is_integer() for number in numbers):  # and so are no sizes
                return i + 1
    return None


def tree_advice(table: Table, parent: int) -> str:
    own = _id_column(table)
    option = quote(table.title(own)) if own else "COL"
    name = quote(table.title(parent))
    return (
        f"the column {name} looks like a parent's id; to link the cells as a tree, "
        f"give the id and parent options (--id {option} --parent {name})"
    )


def _id_column(table: Table) -> int | None:
    numbers = [i + 1 for i, name in enumerate(table.names) if _ID.fullmatch(bare(name))]
    return min(numbers, key=lambda n: "id" not in bare(table.names[n - 1]), default=None)


def follows_parents(table: Table, pairs: Pairs, parent: int) -> bool:
    """Whether the table's own ids bear out each pair. Refuse pairs that its tree contradicts."""
    if (own := _id_column(table)) is None or not len(pairs):
        return False
    (cell, above), labels = shared_codes(table.labels(own), table.labels(parent))
    in_lineage = np.where(cell < 0, cell, table.lineages().astype(np.int64) * len(labels) + cell)
    is_root = is_root_mark(labels)[above]
    if has_several_parents(Family(in_lineage, np.where(is_root, -1, above))):
        return False
    mothers, daughters = (table.rows.searchsorted(r) for r in (pairs._pre_row, pairs._post_row))
    is_true = (above[daughters] == cell[mothers]) | (cell[daughters] == cell[mothers])
    # A column that names a lineage's founder, or something else than these cells, is no tree.
    named, children = np.unique(above[~is_root]), np.unique(cell[~is_root])
    is_tree = len(children) <= _MAX_DAUGHTERS * np.isin(named, cell).sum()
    if is_tree and (is_false := ~is_true & ~is_root[daughters]).any():
        raise table.error(
            daughters[is_false.argmax()],
            f"this is not the daughter of the cell that the other options link her to, and nor are "
            f"{is_false.sum() - 1:,} more",
        )
    return bool(is_true.all())


def unrelated(pairs: Pairs) -> str | None:
    """Say so if daughters tell nothing of their mothers, as those of false pairs do not."""
    n, stride = len(pairs), len(pairs) // 5000 + 1
    if n < _MIN_CORRELATED_PAIRS:
        return None
    frame = require("pandas", "io").DataFrame
    before, after = (frame(side[::stride]).rank() for side in (pairs.pre, pairs.post))
    varies = (before.nunique() > 1) & (after.nunique() > 1)
    found = before.loc[:, varies].corrwith(after.loc[:, varies])
    bound = np.clip(2.5 / np.sqrt(n), _MIN_CORRELATION_BOUND, _MAX_CORRELATION_BOUND)
    if (pairs.pre > 0).all() and (pairs.post > 0).all():
        # Mothers that all divide at about one size leave their daughters little to correlate with.
        spreads = [np.log(side[::stride]).std(axis=0).max() for side in (pairs.pre, pairs.post)]
        bound *= min(1, spreads[0] / spreads[1]) if spreads[1] else 1
    if not len(found) or found.abs().max() >= bound:
        return None
    return (
        f"daughters hardly correlate with their supposed mothers (rank correlation "
        f"{found.iloc[0]:.2f} in {n:,} pairs), so the linking may be wrong; "
        "check the lineage, generation, id and parent options"
    )


def mostly_dropped(pairs: Pairs, remedies: Mapping[str, str]) -> str | None:
    """Say so if more jumps were lost than kept, for the reasons that have `remedies`."""
    counts = {reason: pairs.dropped.get(reason, 0) for reason in remedies}
    n_lost = sum(counts.values())
    if n_lost <= len(pairs) or (n_lost < _MIN_LOST_JUMPS and len(pairs)):
        return None
    reason = max(counts, key=counts.__getitem__)
    return (
        f"most jumps were dropped, {n_lost:,} of {n_lost + len(pairs):,} "
        f"({reason}: {counts[reason]:,}); {remedies[reason]}"
    )
