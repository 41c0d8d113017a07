"""Timing beside a peer, peak memory, and the rows of the table."""

import functools
import os
import pathlib
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpdmp as pdmp

TOP = pathlib.Path(__file__).parent.parent
PAPER = pdmp.Bandwidth(v1=0.1, alpha=0.125, w1=0.1, beta=0.1)


class Row(NamedTuple):
    work: str
    ours: str
    beside: str = ""
    ratio: str = ""
    target: str = ""
    error: str = ""


class Timing(NamedTuple):
    first: float
    steady: float

    def __str__(self) -> str:
        return f"{seconds(self.steady)} (first call {seconds(self.first)})"


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def once(function: Callable[[], Any], rest: float = 0) -> float:
    time.sleep(rest)
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def race(*functions: Callable[[], Any], repeats: int = 9, rest: float = 0) -> list[Timing]:
    """Time each function's first call, then its median over turns, so all meet the same load."""
    firsts = [once(function) for function in functions]
    turns = [[once(function, rest) for function in functions] for _ in range(repeats)]
    return [
        Timing(*pair)
        for pair in zip(firsts, map(statistics.median, zip(*turns, strict=True)), strict=True)
    ]


def versus(
    work: str, ours: Timing, peer: str, theirs: float, target: str = "", error: str = ""
) -> Row:
    return Row(
        work, str(ours), f"{peer} {seconds(theirs)}", f"{ours.steady / theirs:.2g}", target, error
    )


def relative_error(ours: Any, reference: Any) -> str:
    """The largest difference, as a share of the reference's largest value."""
    return (
        f"{np.nanmax(np.abs(np.asarray(ours) - reference)) / np.nanmax(reference):.0e} of the peak"
    )


def means_agree(ours: Any, theirs: Any) -> str:
    """The largest gap between the means over two sets of paths."""
    a, b = np.asarray(ours, float), np.asarray(theirs, float)
    stderr = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
    z = abs(a.mean(axis=0) - b.mean(axis=0)) / np.where(stderr > 0, stderr, np.inf)
    return f"means within {z.max():.1f} standard errors"


def share(trials: Any) -> str:
    """The mean of some independent trials, with its standard error."""
    values = np.asarray(trials, float)
    return f"{100 * values.mean():.1f} ± {100 * values.std() / len(values) ** 0.5:.1f}%"


def over_keys(function: Callable[[jax.Array], Any], count: int) -> Callable[[], Any]:
    keys = jax.random.split(jax.random.key(0), count)
    return functools.partial(jax.jit(jax.vmap(function)), keys)


def in_new_process(code: str, **environment: str) -> str:
    """Run Python code from the top of the checkout, and return the last line that it prints."""
    options = {"capture_output": True, "text": True, "check": True, "cwd": TOP}
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, **options)
    return done.stdout.splitlines()[-1]


def peak_memory(code: str) -> float:
    """The most memory that a new process holds while it runs `code`, in bytes. Linux only."""
    report = "print([line for line in open('/proc/self/status') if 'VmHWM' in line][0].split()[1])"
    return 1024 * float(in_new_process(f"{code}\n{report}"))


def working_memory(function: Callable[..., Any], *args: Any) -> int:
    """The bytes that XLA sets aside for a call, beyond its inputs and outputs."""
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


def paths(model: pdmp.PDMP, x0: Any, n_jumps: int, n_paths: int, seed: int = 0) -> pdmp.Path:
    keys = jax.random.split(jax.random.key(seed), n_paths)
    return jax.vmap(lambda key: pdmp.simulate(key, model, x0, n_jumps))(keys)
