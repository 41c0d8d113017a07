"""Executables on disk, filed under the call that made them, so that a new process traces nothing.

JAX's own cache knows a program by its text, and writing that text is most of a warm start. See
"The loop of a notebook" in docs/benchmarks.md for what that and `jax.export` cost.
"""

import contextlib
import functools
import importlib.metadata
import io
import os
import pathlib
import pickle
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.tree_util import PyTreeDef
from jaxlib import utils

from jaxpdmp.base.atomic_write import replacing
from jaxpdmp.jaxtools import digests
from jaxpdmp.jaxtools.backend import current_backend

SUFFIX = ".program"
BEFORE_LOADING: list[Callable[[], None]] = []  # each makes known what a program may call

_SWITCHING = threading.Lock()
_was_on: list[bool] = []  # JAX's cache, an entry for each thread that is compiling past it


class ProgramCache:
    """The programs in a folder. What cannot be named, read or written is compiled as usual."""

    def __init__(self, folder: pathlib.Path, after_writing: Callable[[], None]) -> None:
        self._folder, self._after_writing = folder, after_writing

    def _file(self, name: str, key: object) -> pathlib.Path:
        pickler = pickle.Pickler(stream := io.BytesIO())
        pickler.fast = True  # equal values pickle alike, whichever of their parts are one object
        pickler.dump(key)
        digest = digests.of_pieces([_versions(), _settings(), stream.getvalue()])
        return self._folder / f"{name}-{digest[:32]}{SUFFIX}"

    def can_name(self, key: object) -> bool:
        """Tell whether another process could make the same key. A device, for one, it could not."""
        with contextlib.suppress(Exception):
            return bool(self._file("", key))
        return False

    def load(self, name: str, key: object) -> Any:
        """Return what was saved, or None. Whatever is wrong with a file, saving anew mends it."""
        with contextlib.suppress(Exception):
            file = self._file(name, key)
            value = pickle.loads(zlib.decompress(file.read_bytes()))  # zlib checks that it is whole
            with contextlib.suppress(OSError):
                file.touch()
            return value
        return None

    def save(self, name: str, key: object, value: object) -> None:
        with contextlib.suppress(Exception):
            self._folder.parent.mkdir(0o700, exist_ok=True)  # the user may have cleared the cache
            self._folder.mkdir(0o700, exist_ok=True)
            content = zlib.compress(pickle.dumps(value), 1)
            with replacing(self._file(name, key)) as stream:
                stream.write(content)
            self._after_writing()

    def load_program(self, name: str, key: object) -> tuple[PyTreeDef, jax.stages.Compiled] | None:
        """Return the structure of a program's result and its executable, or None."""
        with contextlib.suppress(Exception):
            result, (code, inputs, outputs) = self.load(name, key)
            _find_lapack()
            for prepare in BEFORE_LOADING:
                prepare()
            devices = jax.local_devices()[:1]
            with without_xla_log():
                load = serialize_executable.deserialize_and_load
                return result, load(code, inputs, outputs, execution_devices=devices)
        return None

    def save_program(
        self, name: str, key: object, result: PyTreeDef, jitted: Any
    ) -> Callable[..., Any]:
        """Return a function that compiles a program when it is first called, and keeps it."""
        kept: list[jax.stages.Compiled] = []
        compiling = threading.Lock()

        def run(*arrays: object) -> object:
            with compiling:
                if not kept:
                    kept.append(_compile(jitted.lower(*arrays)))
                    with contextlib.suppress(ValueError, NotImplementedError, pickle.PicklingError):
                        self.save(name, key, (result, serialize_executable.serialize(kept[0])))
            return kept[0](*arrays)

        return run


@contextlib.contextmanager
def without_xla_log() -> Iterator[None]:
    """On some processors jaxlib 0.10 logs a false alarm about SIGILL for each program it loads."""
    is_chosen = jax.config.values["jax_logging_level"] not in (None, "NOTSET")
    is_silenced = jax.__version_info__ < (0, 12) and not is_chosen
    if not is_silenced or not (level := os.environ.get("TF_CPP_MIN_LOG_LEVEL", "0")).isdigit():
        yield
        return
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # so that an inner context restores this
    utils.absl_set_min_log_level(3)
    try:
        yield
    finally:
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = level
        utils.absl_set_min_log_level(int(level))


@functools.cache
def _versions() -> str:
    packages = [importlib.metadata.version(name) for name in ("jaxlib", "numpy", "optax")]
    devices = [(d.client.platform_version, d.device_kind) for d in jax.devices()]
    return repr((sys.version, packages, devices, os.environ.get("XLA_FLAGS")))


def _settings() -> str:
    values = [pair for pair in jax.config.values.items() if "cache" not in pair[0]]
    return f"{digests.of_tracer()}{sorted(values)}{current_backend()}"


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile past JAX's cache: a program that came from there loses its code when it is saved."""
    setting = "jax_enable_compilation_cache"
    with _SWITCHING:
        _was_on.append(_was_on[0] if _was_on else jax.config.values[setting])
        jax.config.update(setting, False)
        reset_cache()
    try:
        return lowered.compile()
    finally:
        with _SWITCHING:
            jax.config.update(setting, _was_on.pop() and not _was_on)
            reset_cache()


@functools.cache
def _find_lapack() -> None:
    """JAX looks LAPACK up when it first lowers a call to it. Before that, such a call crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
