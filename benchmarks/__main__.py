"""Run the benchmarks on whatever device JAX finds, and print one table."""

import argparse
import importlib
import importlib.metadata
import os
import pathlib
import platform

import jax

from benchmarks.harness import Row

HEADLINE = "users_models", "starting", "simulating", "estimating"
SPEED = (
    *HEADLINE,
    "notebook",
    "first_calls",
    "tuning",
    "studies",
    "scaling",
    "networks",
    "filtering",
    "reading",
)
ACCURACY = (
    "accuracy",
    "comparing",
    "fitting",
    "columns",
    "waiting",
    "chains",
    "gradients",
    "coverage",
    "bands",
    "two_samples",
    "films",
)
PARTS = SPEED + ACCURACY


def machine() -> str:
    processor, info = platform.processor(), pathlib.Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(": ")[2]
    packages = ("jax", "llvmlite", "numba", "numba-cuda", "numpy", "scipy", "KDEpy", "diffrax")
    found = (own for name in packages for own in importlib.metadata.distributions(name=name))
    versions = ", ".join(f"{own.name} {own.version}" for own in found)
    return (
        f"{processor}, {os.cpu_count()} cores; JAX on {jax.device_count()} × "
        f"{jax.devices()[0].device_kind}. Python {platform.python_version()}, {versions}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help=f"`all`, `gpu`, or any of {', '.join(PARTS)}; by default the headline rows",
    )
    named = parser.parse_args().parts
    parts = PARTS if named == ["all"] else named or HEADLINE
    if unknown := set(parts) - {*PARTS, "gpu"}:
        parser.error(f"unknown part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    # Some parts start other processes, which need a share of a GPU's memory too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(machine(), end="\n\n")
    print("| " + " | ".join(name.capitalize() for name in Row._fields) + " |")
    print("|---" * len(Row._fields) + "|")
    for part in parts:
        module = importlib.import_module(f"benchmarks.{part}")
        for row in module.run() if named else module.headline():
            print("| " + " | ".join(row) + " |", flush=True)


main()
