"""The cache on disk is private, bounded, optional, and never in the way."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp.jaxtools import digests, disk_cache, program_cache
from jaxpdmp.jaxtools.compiling import compiled

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs permissions of POSIX")

# One program of the package's and one of the user's, by the library or by the real command.
PROGRAM = """
import sys, types, jaxpdmp as pdmp
from jaxpdmp.cli import main
def run(arguments):
    import jax, numpy as np
    print(jax.jit(lambda x: 2 * x)(21), np.asarray(pdmp.models.spiral().density([2, 0], [99, 0])))
if sys.argv[1:]:
    sys.modules["jaxpdmp.cli.demo"] = types.SimpleNamespace(run=run)
    sys.exit(main())
pdmp.enable_cache()
run(None)
"""


@pytest.fixture
def run(tmp_path):
    def run(*arguments, **settings):
        usual = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        others = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM, *arguments]
        done = subprocess.run(command, env=others | usual | settings, capture_output=True)
        # Loading from its own cache, JAX 0.10 logs a false alarm on some processors.
        said = [line for line in done.stderr.splitlines() if arguments or b"cpu_aot" not in line]
        assert (done.stdout, said) == (b"42 0.0\n", [])
        return [sorted(tmp_path.glob(f"jaxpdmp/*/*{end}")) for end in (".program", "-cache")]

    return run


@pytest.mark.slow_but_in_ci
def test_the_library_and_the_command_keep_programs_and_mend_damaged_ones(run):
    assert run("demo", "--no-cache") == [[], []]
    ours, of_jax = run()
    assert ours
    assert of_jax
    assert ours[0].parent.stat().st_mode & 0o077 == 0
    for entry in ours + of_jax:
        entry.write_bytes(b"cut off")
    assert all(entry.read_bytes() != b"cut off" for entries in run() for entry in entries)
    assert len(run("demo")[0]) > len(ours)


@pytest.mark.slow_but_in_ci
@pytest.mark.parametrize("arguments", [(), ("demo",)])
def test_a_cache_of_the_users_holds_nothing_of_ours_and_one_that_is_off_stays_so(
    arguments, run, tmp_path
):
    assert run(*arguments, JAX_COMPILATION_CACHE_DIR="")[1] == []
    ours, of_jax = run(*arguments, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own"))
    assert ours
    assert not of_jax
    assert {entry.name[:4] for entry in (tmp_path / "own").iterdir()} == {"jit_"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The tests have a cache for JAX, which `enable_cache` leaves as it is."""
    monkeypatch.setattr(disk_cache, "_folder", None)
    return pdmp.enable_cache(tmp_path / "cache")


def test_a_folder_that_is_not_private_or_cannot_be_made_is_not_used(folder):
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert pdmp.enable_cache(folder) is None
    (folder / "file").touch()
    with pytest.warns(UserWarning, match="will not be kept"):
        assert pdmp.enable_cache(folder / "file") is None
    with pytest.raises(ValueError, match="empty"):
        pdmp.enable_cache("")


def test_the_oldest_programs_go_first_and_other_files_never(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MAX_BYTES", 25)
    (own,) = folder.iterdir()
    names = [f"{used}-{'a' * 64}{end}" for used, end in enumerate(["-cache", ".program"] * 2)]
    for used, name in enumerate(["thesis-cache", *names]):
        (own / name).write_bytes(bytes(10))
        os.utime(own / name, (used, used))
    disk_cache.prune(folder)
    assert sorted(os.listdir(own)) == [*names[2:], "thesis-cache"]


TRACES = []


def moved(model, state, times):
    TRACES.append(times)
    return {"moved": model.flow(state["x"], times, model.params)}


def test_a_kept_program_is_not_traced_again_unless_something_differs(folder, monkeypatch):
    def run(x=8.0, times=1, speed=2.0, shift=0.0):
        TRACES.clear()
        shifts = np.full(2, shift, np.float32)
        model = pdmp.PDMP(flow=lambda x, t, p: x + speed * t + jax.numpy.sum(shifts), jump=moved)
        found = compiled(2)(moved)(model, {"x": x}, times)  # with no memory, as in a new process
        np.testing.assert_array_equal(found["moved"], x + speed * times + 2 * shift)
        return len(TRACES)

    assert (run(), run(6.0), run(shift=3.0)) == (1, 0, 0)
    for entry in list(folder.glob("*/*")):
        entry.write_bytes(entry.read_bytes()[:-9])
        assert (run(), run()) == (1, 0)
    assert run(times=2) == run(np.ones(3, np.float32)) == run(speed=3.0) == 1
    assert run() == 0
    with jax.default_matmul_precision("bfloat16"):
        assert run() == 1
    monkeypatch.setattr(digests, "_sources", lambda: "edited")
    assert run() == 1
    monkeypatch.setattr(program_cache, "_versions", lambda: "another")
    assert run() == 1


def test_a_cache_that_is_deleted_or_turns_unwritable_costs_time_only(folder):
    model = pdmp.PDMP(flow=lambda x, t, p: x + t, jump=moved)
    (own,) = folder.iterdir()
    own.rmdir()
    assert compiled(2)(moved)(model, {"x": 1.0}, 1)["moved"] == 2
    own.rename(folder / "kept")
    own.touch()
    assert compiled(2)(moved)(model, {"x": 1.0}, 2)["moved"] == 3
    assert list((folder / "kept").iterdir())


def test_transformed_calls_and_callbacks_work_with_a_cache(folder):
    def flow(x, t, p):
        return jax.pure_callback(np.negative, x, x, vmap_method="sequential")

    step, one = compiled(2)(moved), np.float32(1)
    assert step(pdmp.PDMP(flow=flow, jump=moved), {"x": one}, 1)["moved"] == -1
    assert not list(folder.glob("*/*"))
    model = pdmp.PDMP(flow=lambda x, t, p: 3 * x, jump=moved)
    assert step(model, {"x": one}, 1)["moved"] == 3
    assert jax.grad(lambda x: step(model, {"x": x}, 1)["moved"])(one) == 3
