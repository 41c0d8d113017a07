"""`jaxpdmp fit --by`."""

import json

import numpy as np
import pandas
import pytest

from jaxpdmp.cli import main


@pytest.fixture
def table(tmp_path, monkeypatch):
    rng, parts = np.random.default_rng(0), []
    for strain, share, n in (
        ("wild", 0.5, 600),
        ("../Δmin", 0.53, 600),
        ("None", 0.5, 600),
        ("few", 0.5, 5),
    ):
        pre = rng.normal(4, 0.4, n)
        columns = {"strain": strain, "well": np.arange(n) % 12, "pre": pre}
        parts.append(pandas.DataFrame(columns | {"post": pre * rng.normal(share, 0.03, n)}))
    monkeypatch.chdir(tmp_path)
    pandas.concat(parts).to_csv("cells.csv", index=False)
    return ["fit", "cells.csv", "--pre", "pre", "--post", "post", "--lineage", "well"]


@pytest.mark.slow_but_in_ci
def test_each_condition_is_fitted_and_compared(table, tmp_path, capsys):
    assert main([*table, "--by", "strain", "--json", "--out", "out"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert {
        k: (s["n_pairs"], s["n_lineages"]) for k, s in found["conditions"].items()
    } == dict.fromkeys(("wild", "../Δmin", "None"), (600, 12))
    assert [own["adjusted_p_value"] < 0.01 for own in found["comparisons"]] == [True, False, True]
    assert "few was left out" in found["warnings"][0]
    written = sorted(file.name for file in (tmp_path / "out").iterdir())
    assert written == ["1_wild", "2____Δmin", "3_None", "comparison.png"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--by", "pre"], "over 32"),
        (["--by", "strain", "--where", "well=99"], "has 0"),
        (["--by", "strain", "--where", "Strain=wild"], "same column"),
        (["--by", "medium"], "no column 'medium'"),
    ],
)
def test_a_column_that_holds_no_conditions_is_refused(table, capsys, options, cause):
    assert main([*table, *options]) == 1
    assert cause in capsys.readouterr().err
