"""A private, bounded folder for JAX's cache of compiled programs, which outlives the process."""

import os
import pathlib
import sys

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxpdmp.base.checks import warn

# Each of JAX's settings, its default, and ours. Programs that compile faster are not worth a file.
_SETTINGS = {
    "jax_compilation_cache_max_size": (-1, 500_000_000),
    "jax_persistent_cache_min_compile_time_secs": (1.0, 0.02),
}

_folder: pathlib.Path | None = None


def enable_cache(folder: str | os.PathLike[str] | None = None) -> pathlib.Path | None:
    """Keep compiled programs on disk, so that a restarted kernel or a new process finds them.

    Call it once, before the work. It turns on JAX's persistent cache, which serves your own `jit`,
    `vmap` and `grad` too. If you have given that a folder yourself, it stays there. The least
    recently used programs go once all pass 500 MB. Processes may share the folder.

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


def open_cache(folder: str | os.PathLike[str] | None = None) -> pathlib.Path | None:
    """As `enable_cache`, but raise `OSError` for a folder that cannot be used."""
    global _folder
    if folder == "":
        raise ValueError("folder is empty; give a path, or None for the user's cache")
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) not in (None, str(_folder)):
        return pathlib.Path(chosen) if chosen else None
    folder = platformdirs.user_cache_dir("jaxpdmp", False) if folder is None else folder
    top = pathlib.Path(os.path.expanduser(folder)).absolute()
    top.mkdir(0o700, parents=True, exist_ok=True)
    # Whoever can write a compiled program there can have it run.
    about = top.stat()
    if sys.platform != "win32" and (about.st_uid != os.getuid() or about.st_mode & 0o022):
        raise OSError(f"others can write in {top}; choose a folder of your own, or chmod go-w it")
    jax.config.update("jax_compilation_cache_dir", str(_folder := top))
    for name, (default, value) in _SETTINGS.items():
        if jax.config.values[name] == default:
            jax.config.update(name, value)
    reset_cache()
    return top
