"""Settings shared by the tests and the doctests."""

import collections
import os
import pathlib
import shutil
import tempfile

import hypothesis
import jax
import pytest

# Compiling takes most of the tests' time, and these settings halve it.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

# Two workers' threads of linear algebra would spin while they wait for each other's cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Workers, commands and notebooks compile the same programs, so they share them within one run.
_OWN_CACHE = None
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _OWN_CACHE = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxpdmp-tests-")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.5"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 3)
hypothesis.settings.register_profile(
    "quick", derandomize=True, max_examples=20, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    n_quick = collections.Counter()
    for item in items:
        if (mark := item.get_closest_marker("slow_after")) and not item.get_closest_marker("slow"):
            n_quick[item.function] += 1
            if n_quick[item.function] > mark.args[0]:
                item.add_marker(pytest.mark.slow)


def pytest_unconfigure():
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)


@pytest.fixture(autouse=True, scope="module")
def _spare_memory_maps():
    """Each compiled program holds maps, and Linux ends a process that has 65,530 of them."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_folder():
    if "JAXPDMP_DATA" not in os.environ:
        pytest.skip("JAXPDMP_DATA is unset; docs/files.md says where to get the real data")
    return pathlib.Path(os.environ["JAXPDMP_DATA"])


@pytest.fixture
def write(tmp_path):
    """Write text, exactly as given, or bytes to a file, and return its path."""

    def write(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
