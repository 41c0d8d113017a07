"""Trees whose objects are numbered anew in each frame, as CellProfiler's are."""

import re

import numpy as np

from jaxpdmp.io.edges import Spots
from jaxpdmp.io.forest import ABSENT, NONE, Family, rows_of, shared_codes
from jaxpdmp.tables.request import Column, matches
from jaxpdmp.tables.table import Table

_MIN_LINKED_SHARE = 0.8  # of the objects that name a parent; the rest may have lost theirs


def has_several_parents(family: Family) -> bool:
    """Tell whether an id names different parents, as that of one cell cannot."""
    is_named = (family.cell >= 0) & (family.parent >= 0)
    links = np.unique(np.stack([family.cell[is_named], family.parent[is_named]]), axis=1)
    return len(np.unique(links[0])) < links.shape[1]


def link_objects(
    table: Table, family: Family, id: Column, parent: Column, times: np.ndarray | None
) -> Spots | None:
    """Link each object to its parent in an earlier frame; return None if ids are those of cells."""
    images = _image_columns(table, parent)
    if images is not None:
        (frame, earlier), _ = shared_codes(*map(table.labels, images))
    elif times is not None and has_several_parents(family):
        frame = np.where(np.isnan(times), NONE, np.unique(times, return_inverse=True)[1])
        earlier = frame - 1
    else:
        return None
    is_placed, size = (family.cell >= 0) & (frame >= 0), family.cell.max(initial=0) + 1
    own, wanted = frame * size + family.cell, earlier * size + family.parent
    objects = np.unique(own[is_placed])
    found = np.searchsorted(objects, wanted)
    is_named = is_placed & (family.parent != NONE)
    is_linked = is_named & (family.parent >= 0) & (earlier >= 0) & (earlier != frame)
    is_linked &= np.append(objects, -1)[found] == wanted
    if images is None and is_linked.sum() < _MIN_LINKED_SHARE * is_named.sum():
        return None
    cell = np.where(is_placed, np.searchsorted(objects, own), NONE)
    parents = np.where(is_named, ABSENT, NONE)
    parents[is_linked] = rows_of(table, cell, id)[found[is_linked]]
    n_children = np.bincount(parents[is_linked], minlength=len(table))
    table.notes.append("objects are numbered anew in each frame, so a parent is in an earlier one")
    return Spots(cell, parents, is_linked & (n_children[np.maximum(parents, 0)] > 1), {})


def _image_columns(table: Table, parent: Column) -> list[str] | None:
    """CellProfiler also names the parent's image, which after a gap is not the one before."""
    earlier, n_found = re.subn("ParentObjectNumber", "ParentImageNumber", table.title(parent))
    names = ["ImageNumber", earlier]
    return names if n_found and all(len(matches(n, table.names)) == 1 for n in names) else None
