"""What a newcomer waits for: new processes."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import TOP, Row, in_new_process, once, seconds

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


def python(folder: str, *arguments: str) -> float:
    """Time a new process that works, and keeps its cache, in `folder`."""
    kept = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment = kept | {"PYTHONPATH": str(TOP), "XDG_CACHE_HOME": folder}
    options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
    return once(lambda: subprocess.run([sys.executable, *arguments], **options).returncode)


def row(work: str, turns: list[tuple[float, float]], peer: str, target: str) -> Row:
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    return Row(work, seconds(ours), f"{peer} {seconds(theirs)}", f"{ours / theirs:.2g}", target)


def the_command(folder: str, seed: int, n_jumps: int) -> float:
    options = f"--jumps={n_jumps}", f"--seed={seed}", f"--out={seed}.csv", "--no-cache"
    python(folder, "-m", "jaxpdmp", "simulate", "cell_growth", *options)
    return python(folder, "-m", "jaxpdmp", "fit", f"{seed}.csv", *COLUMNS, f"--out={seed}")


def run() -> Iterator[Row]:
    example = re.findall(r"```python\n(.*?)```", (TOP / "README.md").read_text("utf-8"), re.S)[0]
    with tempfile.TemporaryDirectory() as folder:
        times = [python(folder, "-c", example) for _ in range(3)]
        yield Row("the README's first example, new process", seconds(statistics.median(times)))
        times = [the_command(folder, *file) for file in enumerate((2070, 3100, 5000, 2500))]
    yield Row("`jaxpdmp fit --out` with waits, the first file", seconds(times[0]))
    yield Row("… later files", seconds(statistics.median(times[1:])))
    first, second = map(float, in_new_process(SECOND_LENGTH).split())
    yield row("`estimate`, 150,000 jumps after 4,000", [(second, first)], "its first call", "≤ 0.1")


headline = run
