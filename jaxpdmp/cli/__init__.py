"""The `jaxpdmp` command."""

import argparse
import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from jaxpdmp.base.extras import MissingExtraError
from jaxpdmp.cli import interrupt
from jaxpdmp.cli.arguments import parse
from jaxpdmp.cli.terminal import say, stage

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    # A program that passes the arguments itself also keeps Ctrl-C and JAX's settings for itself.
    with interrupt.watching() if argv is None else contextlib.nullcontext():
        return _run(parse(argv), is_command=argv is None)


def _start_cache(is_wanted: bool) -> None:
    import jax

    from jaxpdmp.jaxtools.disk_cache import open_cache

    if not is_wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    if jax.config.values["jax_enable_compilation_cache"]:
        with contextlib.suppress(OSError):  # which costs time only
            open_cache()


def _run(arguments: argparse.Namespace, is_command: bool) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    stage("Starting")
    if is_command:  # importing and tracing make many objects that live on, and few cycles
        gc.set_threshold(200_000)
        # On some processors jaxlib 0.10 logs a false alarm for each program that it loads.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Imported only now, so that --help and mistakes in the arguments do not wait for JAX.
    import jax

    from jaxpdmp.simulation.status import SimulationError

    try:
        with warnings.catch_warnings(), jax.enable_x64(True):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            if is_command:
                _start_cache(not arguments.no_cache)
            importlib.import_module(f"jaxpdmp.cli.{arguments.command}").run(arguments)
    except BrokenPipeError:
        # The reader has had enough, as `head` does; keep Python from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MissingExtraError, SimulationError) as error:
        say(str(error))
        return 1
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        say("the job ran out of memory; make it smaller, or allow the process more")
        return 1
    except KeyboardInterrupt:
        return interrupt.INTERRUPTED
    finally:
        if is_command:  # spares a last search for cycles, of half a second
            gc.freeze()
    return 0
