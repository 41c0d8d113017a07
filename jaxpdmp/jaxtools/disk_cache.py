"""A private, bounded folder of compiled programs, which outlives the process."""

import atexit
import contextlib
import functools
import hashlib
import os
import pathlib
import platform
import re
import sys
import warnings
from collections.abc import Sequence

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.sharding import get_abstract_mesh

from jaxpdmp.base.checks import warn
from jaxpdmp.jaxtools.program_cache import SUFFIX, ProgramCache

MAX_BYTES = 500_000_000  # of all kept programs (heuristic)

_MIN_COMPILE_SECONDS = 0.2  # a quicker program is not worth a file (heuristic)
_JAX_MIN_COMPILE_SECONDS = 1.0  # JAX's default, which shows that the user has not chosen
_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '([\w-]*)"
_ENTRY = re.compile(rf".+-[0-9a-f]{{32,}}(-cache|-atime|{re.escape(SUFFIX)})")

_folder: pathlib.Path | None = None


def enable_cache(folder: str | os.PathLike[str] | None = None) -> pathlib.Path | None:
    """Keep compiled programs on disk, so that a restarted kernel or a new process finds them.

    Call it once, before the work. It also turns on JAX's persistent cache, for your own `jit`,
    `vmap` and `grad`, unless you have set that up yourself. The least recently used programs go
    once all pass 500 MB. The folder may be shared by processes, and deleted at any time.

    Args:
        folder: where to keep them; by default `jaxpdmp` in the user's cache, as `~/.cache/jaxpdmp`.

    Returns:
        The folder. If it cannot be made, or others can write in it, a warning says so, nothing is
        kept, and the result is None.

    Raises:
        ValueError: if `folder` is an empty string.

    Example:
        >>> import jaxpdmp as pdmp
        >>> pdmp.enable_cache()  # doctest: +SKIP
        PosixPath('.../.cache/jaxpdmp')
    """
    try:
        return open_cache(folder)
    except OSError as error:
        warn(f"compiled programs will not be kept: {error}")
        return None


def open_cache(folder: str | os.PathLike[str] | None = None) -> pathlib.Path:
    """As `enable_cache`, but raise `OSError` for a folder that cannot be used."""
    global _folder
    if folder == "":
        raise ValueError("folder is empty; give a path, or None for the user's cache")
    try:
        top = _user_cache() / "jaxpdmp" if folder is None else pathlib.Path(folder).expanduser()
    except RuntimeError as error:
        raise OSError("this user has no home; give a folder") from error
    own = _private(_private(top.absolute()) / _processor())
    if jax.config.values["jax_compilation_cache_dir"] in (None, str(_folder)):
        _lend_to_jax(own)
    _folder = own
    atexit.unregister(prune)
    atexit.register(prune, own.parent)
    return own.parent


def active_cache(arrays: Sequence[object]) -> ProgramCache | None:
    """Return the cache for a plain call on these arrays, if it runs on the first CPU.

    Executables are tested there alone. Elsewhere JAX's cache serves, after a trace.
    """
    if _folder is None or jax.default_backend() != "cpu" or jax.process_count() > 1:
        return None
    if jax.config.values["jax_default_device"] is not None or not get_abstract_mesh().empty:
        return None
    if any(isinstance(array, jax.Array) and array.committed for array in arrays):
        return None
    return ProgramCache(_folder, functools.partial(prune, _folder.parent))


def _lend_to_jax(folder: pathlib.Path) -> None:
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if jax.config.values["jax_persistent_cache_min_compile_time_secs"] == _JAX_MIN_COMPILE_SECONDS:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_COMPILE_SECONDS)
    reset_cache()
    show = warnings.showwarning

    # JAX warns of a damaged entry at every start, and never replaces it.
    def mend_or_show(message: object, *args: object, **options: object) -> None:
        if not (found := re.match(_TROUBLE, str(message))):
            return show(message, *args, **options)  # type: ignore[arg-type]
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            for entry in folder.glob(f"{found[2]}*-cache") if found[1] == "reading" else ():
                entry.unlink()

    warnings.showwarning = mend_or_show
    warnings.filterwarnings("always", _TROUBLE)


def _private(folder: pathlib.Path) -> pathlib.Path:
    """Make the folder if need be. Whoever can write a compiled program there can have it run."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    about = folder.stat()
    if sys.platform != "win32" and (about.st_uid != os.getuid() or about.st_mode & 0o022):
        raise OSError(
            f"others can write in {folder}; choose a folder of your own, or chmod go-w it"
        )
    return folder


def _user_cache() -> pathlib.Path:
    for name in "XDG_CACHE_HOME", "LOCALAPPDATA":
        if os.path.isabs(folder := os.environ.get(name, "")):
            return pathlib.Path(folder)
    return pathlib.Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _processor() -> str:
    """Nodes that share a home may differ in the instructions that a program can use."""
    try:
        about = pathlib.Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0]
        traits = "".join(re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\s*:.*", about))
    except OSError:
        traits = platform.processor()
    return f"{platform.machine()}-{hashlib.sha256(traits.encode()).hexdigest()[:12]}"


def prune(top: pathlib.Path) -> None:
    """Keep the most recently used programs, of all processors, that fit in `MAX_BYTES`."""
    with contextlib.suppress(OSError):  # another process may be pruning too
        found = top.glob(f"*-{'[0-9a-f]' * 12}/*")
        entries = {entry: entry.stat() for entry in found if _ENTRY.fullmatch(entry.name)}
        total = 0
        for entry in sorted(entries, key=lambda e: -max(entries[e].st_atime, entries[e].st_mtime)):
            total += entries[entry].st_size
            if total > MAX_BYTES:
                entry.unlink()
