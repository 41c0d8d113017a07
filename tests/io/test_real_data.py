"""The pair counts and ratios of three public data sets; docs/files.md says where they are."""

import pandas
import pytest
from numpy.testing import assert_array_equal

from jaxpdmp.io import ReadError, read_cycles, read_series


def summary(pairs):
    ratio = pairs.post / pairs.pre
    return len(pairs), round(ratio.mean(), 4), round(ratio.std(), 4)


def test_taheri(data_folder):
    pairs = read_cycles(
        data_folder / "taheri2015_glucose.txt",
        birth="s_b_um_ss",
        division="s_d_um_ss",
        lineage=["FOV_ID_ss", "channel_ID_ss"],
        dwell="gen_time_min_ss",
    )
    assert summary(pairs) == (12_265, 0.4944, 0.0241)
    assert pairs.n_dropped == 0


def test_si(data_folder):
    path = data_folder / "si2019_cells.csv"
    columns = {"birth": "sb", "division": "sd", "lineage": ["fov", "peak"]}
    times = {"birth_time": "birth_time", "division_time": "division_time"}
    pairs = read_cycles(path, **columns, **times, where={"birth_label": 1})
    assert summary(pairs) == (2_884, 0.5235, 0.0243)
    for rule in (times, {}):
        with pytest.raises(ReadError, match="ambiguous"):
            read_cycles(path, **columns, **rule)


def test_tanouchi(data_folder):
    paths = sorted(data_folder.glob("tanouchi2015/*.txt"))
    flagged = read_series(paths, series=3, flag=2, time=1, extrapolate=False)
    assert summary(flagged) == (2_070, 0.4661, 0.0343)
    detected = read_series(paths, series=3)
    assert_array_equal(
        *([pairs.origin(j) for j in range(len(pairs))] for pairs in (flagged, detected))
    )


@pytest.mark.parametrize("first", range(5))
def test_every_fifth_frame_of_tanouchi_gives_the_ratio_of_all(data_folder, first):
    films = [pandas.read_csv(own, header=None) for own in data_folder.glob("tanouchi2015/*.txt")]
    thinned = [film[first::5] for film in films]

    def ratio(tables, **options):
        return summary(read_series(tables, series="2", time="0", **options))[1]

    assert ratio(thinned) == pytest.approx(ratio(films), abs=0.005)
    assert ratio(thinned, extrapolate=False) > ratio(films) + 0.05
