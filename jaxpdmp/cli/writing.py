"""Write the command's files whole, and without overwriting any unasked."""

from __future__ import annotations

import contextlib
import io
import pathlib
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxpdmp.base.atomic_write import replacing
from jaxpdmp.base.extras import require
from jaxpdmp.cli import interrupt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 10_000  # of a table, between two looks for Ctrl-C


def claim(files: Iterable[pathlib.Path], overwrite: bool) -> None:
    """Make sure that the files may be written, and can be."""
    folders = set()
    for file in files:
        folder = next(
            above for above in file.absolute().parents if above.exists() or above.is_symlink()
        )
        if file.is_dir() or not folder.is_dir():
            wanted = f"{file} is a folder" if file.is_dir() else f"{folder} is not a folder"
            raise FileExistsError(f"{wanted}; choose another --out")
        if (file.exists() or file.is_symlink()) and not overwrite:
            raise FileExistsError(f"{file} exists; choose another --out, or add --overwrite")
        if file.is_file() or not file.exists():  # and so is no device
            folders.add(file.resolve().parent if file.is_symlink() else folder)
    for folder in folders:
        try:
            with interrupt.held():
                tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(
                f"cannot write in {folder}: {error.strerror}; choose another --out"
            ) from None


def write(contents: Mapping[pathlib.Path, Iterable[bytes] | None], overwrite: bool) -> None:
    """Write all files or none. One with no contents is removed, lest it pass for this run's."""
    claim(contents, overwrite)  # again, since the work took time
    with interrupt.held():
        with contextlib.ExitStack() as drafts:
            for file, blocks in contents.items():
                if blocks is not None:
                    file.parent.mkdir(parents=True, exist_ok=True)
                    stream = drafts.enter_context(replacing(file))
                    for block in blocks:
                        stream.write(block)
                        interrupt.check()
                    stream.flush()
        for file, blocks in contents.items():
            if blocks is None:
                file.unlink(missing_ok=True)


def as_csv(columns: dict[str, np.ndarray], digits: int = 10) -> Iterator[bytes]:
    """Yield columns of numbers in blocks; one of shape (N, d) becomes name_1 to name_d."""
    names = []
    for name, values in columns.items():
        dim = np.shape(values)[1] if np.ndim(values) > 1 else 1
        names += [name] if dim == 1 else [f"{name}_{axis + 1}" for axis in range(dim)]
    table = np.column_stack([np.asarray(values, float) for values in columns.values()])
    yield ",".join(names).encode() + b"\n"
    # A column far from zero needs more digits, to tell its values apart.
    with np.errstate(all="ignore"):
        high, low = np.fmax.reduce(table, initial=-np.inf), np.fmin.reduce(table, initial=np.inf)
        extra = np.nan_to_num(np.log10(np.maximum(high, -low) / (high - low)), posinf=0).clip(0)
    line = ",".join(f"%.{min(digits + int(more), 17)}g" for more in extra) + "\n"
    for first in range(0, len(table), _ROWS):
        block = table[first : first + _ROWS]
        yield (line * len(block) % tuple(block.ravel().tolist())).encode()


def picture_format(file: pathlib.Path) -> str:
    """That of the file's suffix, or PNG if it has none."""
    known = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if (suffix := file.suffix[1:].lower() or "png") not in known:
        raise ValueError(f"{file}: no figure has this suffix; use .png, .pdf or .svg")
    return suffix


def as_picture(figure: Figure, format: str, dpi: int) -> list[bytes]:
    stream = io.BytesIO()
    figure.savefig(stream, format=format, dpi=dpi)
    return [stream.getvalue()]
