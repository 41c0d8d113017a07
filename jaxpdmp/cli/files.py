"""Write the command's files without overwriting any unasked."""

import contextlib
import pathlib
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

from jaxpdmp.base.atomic import replacing
from jaxpdmp.base.extras import require


def claim(files: Iterable[pathlib.Path], overwrite: bool) -> None:
    """Make sure, before any work, that the files may be written."""
    for file in files:
        if file.is_dir() or (file.parent.exists() and not file.parent.is_dir()):
            wanted = f"{file} is a folder" if file.is_dir() else f"{file.parent} is not a folder"
            raise FileExistsError(f"{wanted}; choose another --out")
        if (file.exists() or file.is_symlink()) and not overwrite:
            raise FileExistsError(f"{file} exists; choose another --out, or add --overwrite")


def write_csv(file: pathlib.Path | TextIO, columns: dict[str, Any], digits: int = 10) -> None:
    """Write columns of numbers; one of shape (N, d) becomes name_1 to name_d."""
    names = []
    for name, values in columns.items():
        dim = np.shape(values)[1] if np.ndim(values) > 1 else 1
        names += [name] if dim == 1 else [f"{name}_{axis + 1}" for axis in range(dim)]
    table = np.column_stack([np.asarray(values, float) for values in columns.values()])
    opened = replacing(file) if isinstance(file, pathlib.Path) else contextlib.nullcontext(file)
    with opened as stream:
        np.savetxt(stream, table, f"%.{digits}g", ",", header=",".join(names), comments="")


def write_figure(file: pathlib.Path, figure: Any, dpi: int) -> None:
    """Write to exactly this path, in the format of its suffix, or as PNG if it has none."""
    with replacing(file) as stream:
        figure.savefig(stream, format=file.suffix[1:].lower() or "png", dpi=dpi)


def new_figure(n_panels: int) -> tuple[Any, Any]:
    """Return a figure with a row of axes, which needs no screen."""
    figure = require("matplotlib.figure", "plot").Figure(
        (4.4 * n_panels, 3.8), layout="constrained"
    )
    return figure, figure.subplots(1, n_panels, squeeze=False)[0]
