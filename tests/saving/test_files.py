import dataclasses
import json
import pathlib
import re

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from jaxpdmp.base import archive
from tests.reference import KEY, PAPER, assert_same, halving

VERSION_1 = pathlib.Path(__file__).parents[1] / "format_1"
X, Y = Grid(1.0, 2.0, 3), Grid(0.4, 1.0, 4)
PRE, POST = halving(200)

# What each kind of saved value answers. The files in format_1 are never to be written anew.
ANSWERS = {
    "state": lambda s: online.confidence_interval(online.update(s, PRE, POST)).upper,
    "fit": lambda f: f.density([1.0, 2.5], Y),
    "dwell": lambda w: w.survival(X, Y),
    "rate": lambda r: r(X),
    "study": lambda s: s.interval.upper + s.ise(0.0)[..., None, None],
}


@pytest.mark.parametrize("kind", ["state", "dwell", "rate", "study"])
def test_version_1_files_open_and_survive_another_round(kind, tmp_path):
    value = pdmp.load(VERSION_1 / f"{kind}.npz")
    expected = json.loads((VERSION_1 / "answers.json").read_text())[kind]
    np.testing.assert_allclose(ANSWERS[kind](value), expected, rtol=1e-4, atol=1e-5)
    pdmp.save(tmp_path / "again", value)
    assert_same(pdmp.load(tmp_path / "again"), value)


@pytest.mark.parametrize("name", ["format_1/fit", "format_2/migrated", "released/ec5308f/migrated"])
@pytest.mark.slow_but_in_ci
def test_a_fit_that_began_in_version_1_is_learned_again_from_all_its_pairs(name, tmp_path):
    old = pdmp.load(VERSION_1.parent / f"{name}.npz")
    rows, forced, _ = jax.tree.map(lambda a: a[:200], old._kept)
    assert old.n_jumps == rows.mask.sum() == 200
    assert_same(rows[:2], (np.where(forced, 2.5, PRE)[:, None], POST[:, None]), rtol=1e-5)
    assert_same(ANSWERS["fit"](old), ANSWERS["fit"](pdmp.fit(*rows[:2], forced=forced)), rtol=1e-5)
    pdmp.save(tmp_path / "again", old)
    assert_same(pdmp.load(tmp_path / "again"), old)


@pytest.mark.slow_but_in_ci
def test_a_version_1_checkpoint_resumes(tmp_path):
    file = tmp_path / "checkpoint.npz"
    file.write_bytes((VERSION_1 / "checkpoint.npz").read_bytes())
    settings = KEY, pdmp.models.cell_growth(), 1.0, X, Y, [PAPER.scaled(5)], [20, 50], 3
    other = dataclasses.replace(settings[1], jump=pdmp.transitions.RandomFraction())
    with pytest.raises(ValueError, match=r"other settings \(model\)"):
        pdmp.monte_carlo(KEY, other, *settings[2:], intervals=True, checkpoint=file)
    with pytest.warns(UserWarning, match="format version 1.*no more could be compared"):
        study = pdmp.monte_carlo(*settings, intervals=True, checkpoint=file)
    assert_same(study.q[:2], pdmp.load(VERSION_1 / "study.npz").q)
    with pytest.raises(ValueError, match="is a checkpoint"):
        pdmp.load(file)


def test_a_stream_goes_on_after_loading(x64, tmp_path):
    pdmp.save(
        tmp_path / "s.npz",
        online.update(online.init(X, Y, PAPER, kernel="biweight"), PRE[:77], POST[:77]),
    )
    state = online.update(pdmp.load(tmp_path / "s.npz"), PRE[77:], POST[77:])
    assert_same(
        online.result(state), pdmp.estimate(PRE, POST, X, Y, PAPER, kernel="biweight"), rtol=1e-12
    )
    with jax.enable_x64(False), pytest.warns(pdmp.PrecisionWarning, match="jax_enable_x64"):
        pdmp.load(tmp_path / "s.npz")


@pytest.mark.parametrize("kind", ["state", "dwell"])
@pytest.mark.slow_but_in_ci
def test_float32_files_work_in_a_float64_program(x64, kind):
    expected = json.loads((VERSION_1 / "answers.json").read_text())[kind]
    np.testing.assert_allclose(
        ANSWERS[kind](pdmp.load(VERSION_1 / f"{kind}.npz")), expected, rtol=1e-4, atol=1e-5
    )


def test_truncated_and_damaged_files(tmp_path):
    whole, file = (VERSION_1 / "state.npz").read_bytes(), tmp_path / "bad.npz"
    flipped = whole[:200] + bytes(50) + whole[250:]
    for content in (whole[:9], whole[: len(whole) // 2], whole[:-1], flipped):
        file.write_bytes(content)
        with pytest.raises(ValueError, match=r"bad\.npz is truncated or damaged"):
            pdmp.load(file)


@pytest.mark.parametrize("version", [1, 2])
def test_a_flipped_bit_is_an_error_or_changes_nothing(version, tmp_path):
    file, value = tmp_path / "bad.npz", pdmp.load(VERSION_1 / "rate.npz")
    pdmp.save(file, value)
    whole = (VERSION_1 / "rate.npz" if version == 1 else file).read_bytes()
    rng, outcomes = np.random.default_rng(0), set()
    # The first member's headers and the index at the end, byte by byte, and a sample of the rest.
    for place in [*range(150), *range(-700, 0), *rng.integers(len(whole), size=300)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        file.write_bytes(damaged)
        try:
            assert_same(pdmp.load(file), value)
            outcomes.add("same")
        except ValueError as error:
            outcomes.add("damaged" if "is truncated or damaged" in str(error) else str(error))
    # Version 1 has no checksum over its dates and the like, which change no result.
    assert outcomes == ({"damaged", "same"} if version == 1 else {"damaged"})


def test_a_batch_of_states_and_a_study_of_arrays_come_back(tmp_path):
    def stream(scale):
        return online.update(online.init(X, Y, PAPER.scaled(scale)), PRE, POST)

    study = dataclasses.replace(
        pdmp.load(VERSION_1 / "study.npz"),
        bandwidths=(pdmp.Bandwidth(np.array([0.1]), 0.1, np.array([0.2]), 0.1),),
    )
    for value in (jax.vmap(stream)(np.array([1.0, 2.0])), study):
        pdmp.save(tmp_path / "saved", value)
        assert_same(pdmp.load(tmp_path / "saved"), value)


NEW = {
    "a new fit": lambda: pdmp.fit(PRE, np.maximum(POST, 0.6)),
    "new waits": lambda: pdmp.fit_dwell(PRE, POST),
    "a chain": lambda: pdmp.fit_chain(PRE, POST[::-1], POST, halving(200, 1)[1]),
}


@pytest.mark.parametrize("kind", [*ANSWERS, *NEW])
@pytest.mark.slow_but_in_ci
def test_the_manual_names_every_entry_of_a_file(kind, tmp_path):
    def names(record):
        for name, entry in record.items():
            yield from [] if name.isdigit() else [name]
            yield from names(entry) if isinstance(entry, dict) else []

    value = pdmp.load(VERSION_1 / f"{kind}.npz") if kind in ANSWERS else NEW[kind]()
    pdmp.save(tmp_path / "saved", value)
    manual = (VERSION_1.parents[1] / "docs" / "formats.md").read_text("utf-8")
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    assert set(names(archive.read(tmp_path / "saved").record)) <= documented


def test_foreign_and_newer_files(tmp_path):
    file = tmp_path / "other.npz"
    for write in (
        lambda: np.savez(file, a=[1]),
        lambda: file.write_text("a,b"),
        lambda: file.write_text(""),
    ):
        write()
        with pytest.raises(ValueError, match="not saved by jaxpdmp"):
            pdmp.load(file)
    np.savez(file, jaxpdmp=np.frombuffer(b'{"version": 5}', np.uint8))
    with pytest.raises(ValueError, match=r"version 5.*upgrade"):
        pdmp.load(file)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    file = tmp_path / "state.npz"
    file.write_text("old")
    with pytest.raises(ValueError, match="kernel of your own"):
        pdmp.save(file, online.init(X, Y, PAPER, kernel=pdmp.Kernel(lambda u: 1 - abs(u))))
    with pytest.raises(TypeError, match="got a PDMP"):
        pdmp.save(file, pdmp.models.cell_growth())

    def full_disk(stream, *_, **__):
        stream.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        pdmp.save(file, online.init(X, Y, PAPER))
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [("state.npz", "old")]
