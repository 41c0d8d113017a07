"""The cache on disk is private, bounded, optional, and never in the way."""

import os
import subprocess
import sys

import pytest

import jaxpdmp as pdmp
from jaxpdmp.jaxtools import disk_cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs XDG's folders")

# A program of the package's and one of the user's, by the library or by the real command.
PROGRAM = """
import sys, types, jaxpdmp as pdmp
from jaxpdmp.cli import main
def run(arguments):
    import jax
    events = []
    jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
    assert jax.jit(lambda x: 2 * x)(21) == 42
    assert pdmp.simulate(jax.random.key(0), pdmp.models.bursty_gene(), 1.0, 5).end > 0
    print(sum("cache_misses" in name for name in events))
if sys.argv[1:]:
    sys.modules["jaxpdmp.cli.demo"] = types.SimpleNamespace(run=run)
    sys.exit(main())
pdmp.enable_cache()
run(None)
"""


@pytest.fixture
def run(tmp_path):
    def run(*arguments, **settings):
        """Return how many programs were compiled for the cache, and the files that it has."""
        usual = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        others = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-c", PROGRAM, *arguments]
        done = subprocess.run(
            command, env=others | usual | settings, capture_output=True, check=True
        )
        return int(done.stdout), sorted(tmp_path.glob("jaxpdmp/*-cache"))

    return run


@pytest.mark.slow_but_in_ci
def test_a_new_process_compiles_nothing_and_a_damaged_entry_costs_only_time(run):
    assert run("demo", "--no-cache") == (0, [])
    count, entries = run()
    assert count == len(entries) > 1
    assert entries[0].parent.stat().st_mode & 0o077 == 0
    assert run() == (0, entries)
    for entry in entries:
        entry.write_bytes(b"cut off")
    run()
    assert len(run("demo")[1]) > len(entries)


@pytest.mark.slow_but_in_ci
def test_a_cache_that_the_user_has_set_up_stays_where_it_is(run, tmp_path):
    assert run(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own"))[1] == []
    assert list((tmp_path / "own").iterdir())


def test_a_folder_that_is_not_private_or_cannot_be_made_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_folder", os.environ["JAX_COMPILATION_CACHE_DIR"])
    tmp_path.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert pdmp.enable_cache(tmp_path) is None
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="will not be kept"):
        assert pdmp.enable_cache(tmp_path / "file") is None
    with pytest.raises(ValueError, match="empty"):
        pdmp.enable_cache("")
