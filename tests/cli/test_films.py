"""What the command says of a film: its noise, and the waits that it ends in."""

import json

import pytest

from jaxpdmp.cli import main
from jaxpdmp.cli.report import in_words
from tests.io.films import filmed


@pytest.mark.slow_but_in_ci
def test_noise_and_unfinished_waits_are_reported(tmp_path, capsys):
    film = filmed("exponential", noise=0.03, spread=0.02)
    film.table.assign(well=film.table.index // 30).to_csv(file := tmp_path / "film.csv")
    command = ["fit", str(file), "--series", "x", "--time", "t", "--lineage", "well", "--json"]
    assert main(command) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["mean_ratio"] == pytest.approx(0.5, abs=0.003)
    own_spread = found["sd_ratio"] * (1 - found["noise"]["share_given_pre"]) ** 0.5
    assert own_spread == pytest.approx(0.02, rel=0.1)
    assert found["dwell"]["n_censored"] > 400
    assert found["dwell"]["mean"] == pytest.approx(film.times[-1] / len(film.times), abs=0.015)
    words = " ".join(in_words(found | {"n_lineages": None}).split())
    assert all(part in words for part in ("unfinished", "of the variance of post", "too few"))


def test_extrapolation_is_for_series(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "a.csv", "--pre", "a", "--post", "b", "--no-extrapolate"])
    assert "--no-extrapolate does not go with --pre" in capsys.readouterr().err
