"""The container of every saved file: a sealed .npz of named arrays, with a header in JSON.

It holds a `Record`, and knows no class. docs/formats.md gives the format.
"""

import contextlib
import hashlib
import json
import os
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import jax
import numpy as np

from jaxpdmp.base.atomic_write import File, replacing
from jaxpdmp.base.memory import check_memory

VERSION = 4

Record = dict[str, Any]  # of arrays, numbers, text, tuples of those, None, and further records

_HEADER = "jaxpdmp"
_ZIP = b"PK\x03\x04"
_SEAL = b"jaxpdmp sha256 "
_DIGITS = 64
_CHUNK = 2**20


class Contents(NamedTuple):
    """What a file holds. In version 1, `kind` and the record's names are those of classes."""

    version: int
    kind: str
    record: Record


def write(file: File, kind: str, record: Record) -> None:
    """Write a record. The file changes whole or not at all."""
    entries = dict(_entries(record))
    if any(isinstance(entry, jax.core.Tracer) for entry in entries.values()):
        raise ValueError("a traced value cannot be saved; save outside jit, vmap and grad")
    arrays = [k for k, v in entries.items() if isinstance(v, jax.Array | np.ndarray | np.generic)]
    values = {name: entry for name, entry in entries.items() if name not in arrays}
    header = json.dumps({"version": VERSION, "kind": kind, "values": values, "arrays": arrays})
    members = {_HEADER: np.frombuffer(header.encode(), np.uint8)}
    members |= {name: np.asarray(entries[name]) for name in arrays}
    with replacing(file) as stream:
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, array in members.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
            if stream.readable():  # a pipe cannot be read back, and so goes unsealed
                archive.comment = _SEAL + bytes(_DIGITS)
        if archive.comment:
            stream.write(_digest(stream))


def _entries(record: Record, prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, entry in record.items():
        if isinstance(entry, dict):
            yield from _entries(entry, f"{prefix}{name}.")
        else:
            yield prefix + name, entry


def _digest(stream: BinaryIO) -> bytes:
    """Hash all but the file's last digits, and leave the stream at the first of those."""
    left, digest = stream.seek(0, os.SEEK_END) - _DIGITS, hashlib.sha256()
    stream.seek(0)
    while chunk := stream.read(min(left, _CHUNK)):
        digest.update(chunk)
        left -= len(chunk)
    return digest.hexdigest().encode()


def read(file: File) -> Contents:
    """Read a file of this version or an earlier one. Its arrays come back as NumPy's."""
    with open(file, "rb") as stream:
        archive = _open(file, stream)
        with reporting_damage(file):
            size = _verify(stream, archive)
        check_memory(str(file), 2 * size, "use a larger machine", on_host=True)

        def array(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        with reporting_damage(file):
            header = json.loads(array(_HEADER).tobytes())
            if (version := header["version"]) == 1:
                tree = header["tree"]
                return Contents(1, tree.get("class", "checkpoint"), _plain(tree, array))
            if not version > VERSION:
                return Contents(version, header["kind"], _nested(header, array))
    raise ValueError(
        f"{file} is in format version {version}, newer than the {VERSION} that this jaxpdmp "
        "reads; upgrade jaxpdmp"
    )


def _open(file: File, stream: BinaryIO) -> zipfile.ZipFile:
    """Tell a foreign file from a damaged one, by the header's name at its start or in its index."""
    start, name = stream.read(64), f"{_HEADER}.npy"
    is_ours = name.encode() in start
    if not start or not (is_ours or _ZIP.startswith(start[:4]) or zipfile.is_zipfile(stream)):
        raise ValueError(f"{file} was not saved by jaxpdmp: it is empty, or not an .npz file")
    with reporting_damage(file):
        archive = zipfile.ZipFile(stream)
    if not (is_ours or name in archive.namelist()):
        raise ValueError(f"{file} was not saved by jaxpdmp: it is some other archive")
    return archive


def _verify(stream: BinaryIO, archive: zipfile.ZipFile) -> int:
    """Check the whole file before any of it is believed, and return its size unpacked."""
    stream.seek(-2, os.SEEK_END)
    if stream.read() != bytes(2):  # which is how a zip file with no comment ends
        if _digest(stream) != stream.read():
            raise ValueError("its checksum does not match")
        return sum(member.file_size for member in archive.infolist())
    # A member's own checksum is compared only once it has been read to its very end.
    size = 0
    for member in archive.infolist():
        with archive.open(member) as unpacked:
            size += sum(map(len, iter(lambda: unpacked.read(_CHUNK), b"")))
    return size


@contextlib.contextmanager
def reporting_damage(file: File) -> Iterator[None]:
    """Blame the file for whatever goes wrong, since damage can make a decoder raise anything."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise ValueError(
            f"{file} is truncated or damaged, or holds something else ({error!r})"
        ) from None


def _nested(header: dict[str, Any], array: Callable[[str], np.ndarray]) -> Record:
    values = {k: tuple(v) if isinstance(v, list) else v for k, v in header["values"].items()}
    record: Record = {}
    for dotted, entry in (values | {name: array(name) for name in header["arrays"]}).items():
        *groups, name = dotted.split(".")
        group = record
        for key in groups:
            group = group.setdefault(key, {})
        group[name] = entry
    return record


def _plain(node: object, array: Callable[[str], np.ndarray]) -> Any:
    """Return the tree of a version 1 file, with each object as the record of its fields."""
    if isinstance(node, list):
        return tuple(_plain(item, array) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return array(node["array"])
    if "kernel" in node:
        return node["kernel"]
    fields = node["dict"] if "dict" in node else node["fields"]
    return {name: _plain(field, array) for name, field in fields.items()}
