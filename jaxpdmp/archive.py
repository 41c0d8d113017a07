"""The file format: a versioned .npz of arrays, with a JSON description of the tree they form."""

import contextlib
import dataclasses
import json
import os
import pathlib
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpdmp.base.checks import check_memory
from jaxpdmp.kernels import BY_NAME, Kernel

VERSION = 1
File = str | os.PathLike[str]


def _fields(cls: Any) -> list[str]:
    return (
        [f.name for f in dataclasses.fields(cls)]
        if dataclasses.is_dataclass(cls)
        else list(cls._fields)
    )


def write(file: File, tree: Any, classes: Iterable[type]) -> None:
    """Write a tree of arrays, containers and `classes`. The file changes whole or not at all."""
    arrays: dict[str, Any] = {}
    known = set(classes)

    def describe(node: Any) -> Any:
        if type(node) in known:
            fields = {name: describe(getattr(node, name)) for name in _fields(type(node))}
            return {"class": type(node).__name__, "fields": fields}
        if isinstance(node, jax.core.Tracer):
            raise ValueError("a traced value cannot be saved; save outside jit, vmap and grad")
        if isinstance(node, jax.Array | np.ndarray | np.generic):
            arrays[name := f"a{len(arrays)}"] = np.asarray(node)
            return {"array": name}
        if isinstance(node, Kernel) and node in BY_NAME.values():
            return {"kernel": repr(node)}
        if isinstance(node, dict):
            return {"dict": {key: describe(value) for key, value in node.items()}}
        if type(node) in (tuple, list):
            return [describe(item) for item in node]
        if node is None or isinstance(node, bool | int | float | str):
            return node
        if isinstance(node, Kernel):
            raise ValueError(
                "a kernel of your own is a function, which a file could not restore; "
                f"use one of {', '.join(BY_NAME)}"
            )
        raise ValueError(f"a {type(node).__name__} cannot be saved, since it could not be restored")

    header = json.dumps({"version": VERSION, "tree": describe(tree)})
    target = pathlib.Path(os.path.realpath(file))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {file}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "xb") as stream:
            np.savez_compressed(stream, jaxpdmp=np.frombuffer(header.encode(), np.uint8), **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(file: File, classes: Iterable[type]) -> Any:
    """Read what `write` wrote. Arrays come back as NumPy's, and sequences as tuples."""
    with open(file, "rb") as stream:
        if stream.read(4) != b"PK\x03\x04":
            raise ValueError(f"{file} was not saved by jaxpdmp: it is empty, or not an .npz file")
        with _blaming(file):
            archive = zipfile.ZipFile(stream)
        if "jaxpdmp.npy" not in archive.namelist():
            raise ValueError(f"{file} was not saved by jaxpdmp: it is some other archive")
        check_memory(
            str(file), sum(m.file_size for m in archive.infolist()), "use a larger machine"
        )

        def array(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        with _blaming(file):
            header = json.loads(array("jaxpdmp").tobytes())
            is_newer = header["version"] > VERSION
        if is_newer:
            raise ValueError(
                f"{file} is in format version {header['version']}, newer than the {VERSION} that "
                "this jaxpdmp reads; upgrade jaxpdmp"
            )
        with _blaming(file):
            return _rebuild(header["tree"], array, {cls.__name__: cls for cls in classes})


@contextlib.contextmanager
def _blaming(file: File) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{file} is truncated or damaged, or holds something else ({error!r})"
        ) from None


def _rebuild(node: Any, array: Callable[[str], np.ndarray], classes: dict[str, Any]) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, array, classes) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return array(node["array"])
    if "kernel" in node:
        return BY_NAME[node["kernel"]]
    if "dict" in node:
        return {key: _rebuild(value, array, classes) for key, value in node["dict"].items()}
    cls = classes[node["class"]]
    fields = {name: _rebuild(node["fields"][name], array, classes) for name in _fields(cls)}
    if not dataclasses.is_dataclass(cls):
        return cls(**fields)
    # A batch of objects would fail the checks that the constructor makes of one.
    rebuilt = object.__new__(cls)  # type: ignore[arg-type]
    vars(rebuilt).update(fields)
    return rebuilt
