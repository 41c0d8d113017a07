import json
import pathlib

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from tests.reference import KEY, PAPER, assert_same, halving

VERSION_1 = pathlib.Path(__file__).parent / "format_1"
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


@pytest.mark.parametrize("kind", ANSWERS)
def test_version_1_files_open_and_survive_another_round(kind, tmp_path):
    value = pdmp.load(VERSION_1 / f"{kind}.npz")
    expected = json.loads((VERSION_1 / "answers.json").read_text())[kind]
    np.testing.assert_allclose(ANSWERS[kind](value), expected, rtol=1e-4, atol=1e-5)
    pdmp.save(tmp_path / "again", value)
    assert_same(pdmp.load(tmp_path / "again"), value)


def test_a_version_1_checkpoint_resumes(tmp_path):
    file = tmp_path / "checkpoint.npz"
    file.write_bytes((VERSION_1 / "checkpoint.npz").read_bytes())
    settings = KEY, pdmp.models.cell_growth(), 1.0, X, Y, [PAPER.scaled(5)], [20, 50], 3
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


@pytest.mark.parametrize("kind", ["state", "fit", "dwell"])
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
    np.savez(file, jaxpdmp=np.frombuffer(b'{"version": 2}', np.uint8))
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        pdmp.load(file)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    file = tmp_path / "state.npz"
    file.write_text("old")
    with pytest.raises(ValueError, match="kernel of your own"):
        pdmp.save(file, online.init(X, Y, PAPER, kernel=pdmp.Kernel(lambda u: 1 - abs(u))))
    with pytest.raises(TypeError, match="got a PDMP"):
        pdmp.save(file, pdmp.models.cell_growth())

    def full_disk(stream, **_):
        stream.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="no space"):
        pdmp.save(file, online.init(X, Y, PAPER))
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [("state.npz", "old")]
