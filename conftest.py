"""Settings shared by the tests and the doctests."""

import collections
import gc
import os
import pathlib
import shutil
import sys
import tempfile

import hypothesis
import jax
import pytest

from jaxpdmp.native import cuda, machine_code

# Compiling takes most of the tests' time, and these settings halve it.
# `make test-defaults` runs the main paths without them, as users do.
if not os.environ.get("JAXPDMP_DEFAULT_XLA"):
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_parallel_codegen_split_count=1"
    )
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(50_000)  # tracing makes many objects, and few cycles

# Two workers' threads of linear algebra would spin while they wait for each other's cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Workers, commands and notebooks compile the same programs, so they share them within one run.
_OWN_CACHE = None
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _OWN_CACHE = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxpdmp-tests-")
os.environ["XDG_CACHE_HOME"] = os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "user")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 3)
hypothesis.settings.register_profile(
    "quick", derandomize=True, max_examples=20, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")

# `make test-back-ends` runs the simulator's tests with other vectors than the machine's.
if _VECTOR_BYTES := int(os.environ.get("JAXPDMP_VECTOR_BYTES", 0)):
    machine_code.vector_bytes = lambda _: _VECTOR_BYTES

# `make gpu` runs them with the GPU's kernels as the default, which they are not yet for users.
if os.environ.get("JAXPDMP_GPU_KERNELS"):
    cuda.is_proven = lambda: True

_SLOW_DOCSTRINGS = {"calibrate", "expectation", "fit_chain", "fit_rate", "check", "check_fit"}


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    n_quick = collections.Counter()
    for item in items:
        if (mark := item.get_closest_marker("slow_after")) and not item.get_closest_marker("slow"):
            n_quick[item.function] += 1
            if n_quick[item.function] > mark.args[0]:
                item.add_marker(pytest.mark.slow)
        if item.name.rpartition(".")[2] in _SLOW_DOCSTRINGS:
            item.add_marker(pytest.mark.slow_but_in_ci)
        if item.get_closest_marker("slow_but_in_ci") and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.ci)


def pytest_unconfigure():
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)


@pytest.fixture(autouse=True, scope="module")
def _spare_memory_maps():
    """Each compiled program holds maps, and Linux ends a process that has 65,530 of them."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def compilations():
    """A list that grows by one for each program that is compiled, or read from JAX's cache."""
    events = []

    def listen(event, *_, **__):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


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
