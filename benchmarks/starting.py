"""What a newcomer waits for: new processes, beside those of the first release."""

import io
import os
import pathlib
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator

from benchmarks.harness import TOP, Row, in_new_process, once, seconds

RELEASE = "58da677"
COLUMNS = [f"--{name}={name}" for name in ("pre", "post", "forced", "start", "dwell")]

SECOND_LENGTH = """
import time, jax, numpy as np, jaxpdmp as pdmp
x, y = pdmp.Grid(0.1, 2.9, 256), pdmp.Grid(0.0, 1.6, 256)
estimate, bandwidth = pdmp.estimate, pdmp.Bandwidth(0.1, 0.125, 0.1, 0.1)
for n in 4000, 150_000:
    pre = np.random.default_rng(0).uniform(1, 3, n).astype(np.float32)
    data, began = jax.device_put((pre, pre / 2)), time.perf_counter()
    estimate(*data, x, y, bandwidth)
    print(time.perf_counter() - began, end=" ")
"""


def python(package: pathlib.Path, folder: str, *arguments: str) -> float:
    """Time a new process that imports this copy of the package, and keeps its cache in `folder`."""
    kept = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment = kept | {"PYTHONPATH": str(package), "XDG_CACHE_HOME": folder}
    options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
    return once(lambda: subprocess.run([sys.executable, *arguments], **options).returncode)


def release(commit: str, folder: str) -> pathlib.Path | None:
    """Unpack the package as it was at a commit, if this clone has it."""
    packed = subprocess.run(["git", "archive", commit, "jaxpdmp"], cwd=TOP, capture_output=True)
    if packed.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(pathlib.Path(folder, commit), filter="data")
    return pathlib.Path(folder, commit)


def row(work: str, turns: list[tuple[float, float]], peer: str, target: str) -> Row:
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    return Row(work, seconds(ours), f"{peer} {seconds(theirs)}", f"{ours / theirs:.2g}", target)


def beside_release(folder: str, earlier: pathlib.Path) -> Iterator[Row]:
    example = re.findall(r"```python\n(.*?)```", (TOP / "README.md").read_text("utf-8"), re.S)[0]
    turns = [tuple(python(p, folder, "-c", example) for p in (TOP, earlier)) for _ in range(2)]
    yield row("the README's first example, new process", turns, RELEASE, "≤ 0.66, aim 0.33")

    def fit(package: pathlib.Path, file: str) -> float:
        return python(
            package, folder, "-m", "jaxpdmp", "fit", file, *COLUMNS, "--out=out", "--overwrite"
        )

    for seed, n_jumps in enumerate((2070, 3100, 5000)):
        options = f"--jumps={n_jumps}", f"--seed={seed}", f"--out={seed}.csv"
        python(TOP, folder, "-m", "jaxpdmp", "simulate", "cell_growth", *options)
    first = fit(TOP, "0.csv")
    turns = [(fit(TOP, file), fit(earlier, file)) for file in ("1.csv", "2.csv")]
    found = row("`jaxpdmp fit --out` with waits, a second file", turns, RELEASE, "≤ 0.3, aim 0.15")
    yield found._replace(ours=f"{found.ours} (first file {seconds(first)})")


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        if (earlier := release(RELEASE, folder)) is None:
            yield Row("new processes", f"left out: this clone lacks commit {RELEASE}")
        else:
            yield from beside_release(folder, earlier)
    first, second = map(float, in_new_process(SECOND_LENGTH).split())
    yield row("`estimate`, 150,000 jumps after 4,000", [(second, first)], "its first call", "≤ 0.1")


headline = run
