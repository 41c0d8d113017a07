import json
import pathlib
import shlex
import subprocess
import sys

import numpy as np
import pandas
import pytest

import jaxpdmp as pdmp
from jaxpdmp.cli import main
from jaxpdmp.cli.arguments import STARTS
from tests.reference import approx, halving

COUNT = 2070  # as in one of the real sets, so that they share a compilation


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return command


def test_simulate_then_fit_writes_everything_and_overwrites_nothing(run, tmp_path, x64):
    assert run(f"simulate -n {COUNT} --set growth=1 --out path.csv") == (0, "", "")
    line = (
        "fit path.csv --pre PRE --post 4 --forced forced --start start --dwell dwell --out r --json"
    )
    code, out, err = run(line)
    summary, table = json.loads(out), pandas.read_csv("path.csv")
    assert (code, err, summary["n_pairs"], summary["n_dropped"]) == (0, "", COUNT, 0)
    assert (summary["mean_pre"], summary["atom"]) == approx((table.pre.mean(), table.forced.mean()))
    assert summary["dwell"]["n_waits"] == COUNT
    density = pandas.read_csv("r/density.csv")
    row = density.loc[density.density.idxmax()]
    assert pdmp.load("r/fit.npz").density(row.pre, row.post) == approx(row.density, rel=1e-5)
    assert (density.lower <= density.upper).all()
    assert pandas.read_csv("r/dwell.csv").survival.max() == 1

    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    for again in (line, "simulate --out path.csv"):
        code, _, err = run(again)
        assert (code, "--overwrite" in err) == (1, True)
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*.*")}


@pytest.mark.slow_but_in_ci
def test_suspects_are_named_and_kept_and_names_stay_text(run, tmp_path):
    pre, post = halving(COUNT + 1)
    post[7], pre[9] = 30, np.nan
    pandas.DataFrame({r"=$\bad{$": pre, "b, µm": post}).to_csv("a.csv", index=False)
    code, out, _ = run("""fit a.csv --pre 1 --post '"b, µm"' --out r""")
    text = " ".join(out.split())
    assert (code, "2,070 from a.csv" in text, "1: missing" in text) == (0, True, True)
    assert "first a.csv, row 9 (kept" in text
    assert "$" not in (tmp_path / "r" / "density.csv").read_text()
    summary = json.loads(run("fit a.csv --pre 1 --post 2 --json --drop-suspects")[1])
    assert (summary["n_pairs"], summary["n_dropped"]) == (COUNT - 1, 2)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("fit a.csv --pre x --post b", 1, "'a', 'b'"),
        ("fit a.csv --pre a --post b", 1, "a.csv: too few pairs"),
        ("fit absent.csv --pre a --post b", 1, "absent.csv"),
        ("fit a.csv --pre a --post b --out a.csv", 1, "not a folder"),
        ("fit a.csv --pre a", 2, "--pre and --post"),
        ("fit a.csv --pre a --post b --flag a", 2, "--flag does not go with --pre"),
        ("simulate --set speed=1", 1, "it has growth"),
        ("simulate --x0 7 -n 1", 1, "outside E"),
    ],
)
def test_mistakes_get_one_line(run, tmp_path, line, code, message):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n3,4\n")
    found, out, err = run(line)
    assert (found, out, err.count("\n")) == (code, "", 1)
    assert message in err


def test_every_model_can_be_simulated(run):
    assert sorted(STARTS) == pdmp.models.__all__
    lines = run("simulate spiral -n 3")[1].splitlines()
    assert (lines[0], len(lines)) == ("start_1,start_2,dwell,pre_1,pre_2,post_1,post_2,forced", 4)


def test_help_has_examples_and_loads_no_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxpdmp", "fit", "--help"],
        capture_output=True,
        text=True,
    )
    assert "examples:" in done.stdout
    assert "jaxlib" not in done.stderr


@pytest.mark.slow_but_in_ci
def test_demo(run, tmp_path):
    (tmp_path / "demo.png").write_text("mine")
    code, out, _ = run("demo")
    truth, paper, fit = map(
        float, next(r for r in out.splitlines() if "q(1, 0.5)" in r).split()[-3:]
    )
    assert (code, truth, paper, fit) == (0, 5.844, approx(5.733, abs=0.8), approx(5.844, abs=0.8))
    assert (tmp_path / "demo.png").read_text() == "mine"
    assert (tmp_path / "demo2.png").read_bytes().startswith(b"\x89PNG")


def test_a_series_may_be_several_columns_and_a_refusal_keeps_the_notes(run):
    wide = pandas.read_csv(pathlib.Path(__file__).parents[1] / "files/wide_one_column_a_cell.csv")
    wide.to_csv("wide.csv", index=False)
    code, _, err = run("fit wide.csv --series Cell1,Cell2,Cell3 --time time")
    assert code == 1
    assert "too few pairs to learn from: 19" in err
    assert "note: wide.csv: the columns of the series jump at different times" in err
    wide.assign(**{"Cell1,Cell2": wide.Cell1}).to_csv("commas.csv", index=False)
    code, _, err = run("fit commas.csv --series Cell1,Cell2 --time time")
    assert "too few pairs to learn from: 19" in err
    assert "different times" not in err
    assert "no column 'Cell9'" in run("fit wide.csv --series Cell1,Cell9")[2]
