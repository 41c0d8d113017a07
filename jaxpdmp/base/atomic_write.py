"""Atomic writing, the package's one way to write a file: write a temporary one, and rename it."""

import contextlib
import os
import pathlib
import re
import stat
import sys
import uuid
from collections.abc import Iterator
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

File = str | os.PathLike[str]

_MAX_STEM_BYTES = 200  # of the target's name in the temporary's, since a name may have only 255


@contextlib.contextmanager
def replacing(file: File) -> Iterator[BinaryIO]:
    """Yield a stream to a draft, which takes the place of `file` if the block ends without error.

    A link is followed. The new file has the old one's permissions and, where allowed, its owner.
    """
    old = os.stat(file) if os.path.exists(file) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        with _naming(file), open(file, "wb") as device:  # which has no contents to keep
            yield device
        return
    target = pathlib.Path(os.path.realpath(file))
    prefix = _prefix(target)
    _clear_temporaries(target.parent, prefix)
    try:
        temporary, stream = _new_temporary(target.parent, prefix, private=old is not None)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {file}: {error.strerror}") from None
    try:
        with _naming(file), stream:
            yield stream
            stream.flush()
            if old is not None:
                _inherit(temporary, old)
            os.fsync(stream.fileno())
            if sys.platform == "win32":
                stream.close()  # an open file cannot be renamed there
            os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def _naming(file: File) -> Iterator[None]:
    """Put a file's name in an error that has none, as that of a full disk."""
    try:
        yield
    except OSError as error:
        if error.errno is not None and error.filename is None:
            error.filename = os.fspath(file)
        raise


@contextlib.contextmanager
def claimed(file: File) -> Iterator[None]:
    """Be the only one to claim a file, for as long as the block runs or this process lives."""
    target = pathlib.Path(os.path.realpath(file))
    prefix = _prefix(target) + "lock."
    own, stream = _new_temporary(target.parent, prefix, private=False)
    try:
        # Each claim stands before the others are looked for, so of two at once one sees the other.
        _clear_temporaries(target.parent, prefix)
        for other in set(_temporaries(target.parent, prefix)) - {own}:
            raise RuntimeError(
                f"{file} is in use by another run, which holds {other.name}; wait for it, or "
                "choose another file"
            )
        yield
    finally:
        stream.close()
        own.unlink(missing_ok=True)


def _prefix(target: pathlib.Path) -> str:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    return f".{os.fsencode(target.name)[:_MAX_STEM_BYTES].decode(errors='ignore')}."


def _temporaries(folder: pathlib.Path, prefix: str) -> list[pathlib.Path]:
    is_temporary = re.compile(re.escape(prefix) + r"[0-9a-f]{8}\.tmp").fullmatch
    return [folder / name for name in os.listdir(folder) if is_temporary(name)]


def _new_temporary(
    folder: pathlib.Path, prefix: str, private: bool
) -> tuple[pathlib.Path, BinaryIO]:
    """Create a draft and lock it, which tells other writers that its own is alive."""

    def create(path: str, flags: int) -> int:
        return os.open(path, flags, 0o600 if private else 0o666)

    while True:
        temporary = folder / f"{prefix}{uuid.uuid4().hex[:8]}.tmp"
        stream = open(temporary, "x+b", opener=create)  # noqa: SIM115
        if sys.platform != "win32":
            with contextlib.suppress(OSError):  # some network drives have no locks
                fcntl.flock(stream, fcntl.LOCK_EX)
        if temporary.exists():  # or another writer cleared it away just before it was locked
            return temporary, stream
        stream.close()


def _clear_temporaries(folder: pathlib.Path, prefix: str) -> None:
    """Remove the drafts of this file whose writer was killed, as their lock died with it."""
    with contextlib.suppress(OSError):
        for temporary in _temporaries(folder, prefix):
            with contextlib.suppress(OSError):
                if sys.platform == "win32":
                    temporary.unlink()  # which fails there while the file is open
                elif temporary.is_file():
                    with open(temporary, "rb") as stream:
                        fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
                        temporary.unlink()


def _inherit(temporary: pathlib.Path, old: os.stat_result) -> None:
    if sys.platform != "win32":
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(temporary, owner, group)
    with contextlib.suppress(OSError):  # FAT and some shares have no permissions
        os.chmod(temporary, stat.S_IMODE(old.st_mode))
