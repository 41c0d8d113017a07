"""Studies in real processes: two that work together on loopback, and one that is killed."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp.base import archive
from tests.reference import KEY, PAPER, halving

SCRIPT = """
import sys
import jax, numpy as np, jaxpdmp as pdmp

folder, count, rank, port = sys.argv[1], *map(int, sys.argv[2:])
jax.config.update("jax_enable_x64", True)
if port:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address,
                               cluster_detection_method="deactivate", initialization_timeout=120)
bandwidth = pdmp.Bandwidth(0.1, 0.125, 0.1, 0.1)
study = pdmp.monte_carlo(jax.random.key(0), pdmp.models.cell_growth(), 1.0, 1.0, 0.5, [bandwidth],
                         [3000], count, batch_size=1, checkpoint=f"{folder}/checkpoint.npz")
pre, post = np.load(f"{folder}/pairs.npy")
split = pdmp.estimate_sharded(pre, post, 1.0, 0.5, bandwidth).q
np.savez(f"{folder}/{rank}.npz", q=study.q, split=split, devices=jax.device_count())
"""
# Gloo would otherwise use the address that the host's name resolves to.
LOOPBACK = """
from jax._src.lib import _jax
make = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = lambda **options: make(**options | {"hostname": "127.0.0.1"})
"""


@contextlib.contextmanager
def started(folder, count, rank=0, port=0):
    command = [sys.executable, "-c", LOOPBACK + SCRIPT, *map(str, (folder, count, rank, port))]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    with subprocess.Popen(command, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_right(folder, count, rank=0):
    study = pdmp.monte_carlo(KEY, pdmp.models.cell_growth(), 1.0, 1.0, 0.5, [PAPER], [3000], count)
    with np.load(folder / f"{rank}.npz") as found:
        np.testing.assert_allclose(found["q"], study.q, rtol=1e-8)
        np.testing.assert_allclose(found["split"], pdmp.estimate(*halving(999), 1.0, 0.5, PAPER).q)
        return found["devices"]


@pytest.mark.slow
def test_two_processes_share_a_study(x64, tmp_path):
    np.save(tmp_path / "pairs.npy", halving(999))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with started(tmp_path, 5, 0, port) as first, started(tmp_path, 5, 1, port) as second:
        assert (first.wait(300), second.wait(300)) == (0, 0)
    assert [assert_right(tmp_path, 5, rank) for rank in (0, 1)] == [2, 2]


@pytest.mark.slow
def test_a_killed_study_resumes(x64, tmp_path):
    np.save(tmp_path / "pairs.npy", halving(999))
    file, deadline = tmp_path / "checkpoint.npz", time.monotonic() + 300

    def done():
        results = archive.read(file).record["results"] if file.exists() else None
        return 0 if results is None else len(results["q"])

    with started(tmp_path, 10**6) as process:
        while not done() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
    count = done() + 4
    assert count > 4
    with started(tmp_path, count) as process:
        assert process.wait(300) == 0
    assert_right(tmp_path, count)
