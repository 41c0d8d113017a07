"""However times are written, the waits between them are the same."""

import datetime
import pathlib

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpdmp.io import ReadError, read_cycles, read_pairs
from tests.io.films import read_frames

FILES = pathlib.Path(__file__).parent.parent / "files"
LEVELS = [2.0, 2.8, 4.0, 2.1, 2.9, 4.2, 2.0, 3.0, 4.4, 2.3, 3.1, 4.3, 2.2]
NIGHT = pandas.Series(pandas.date_range("2030-01-31 23:30", periods=13, freq="5min"))
ELAPSED = NIGHT - pandas.Timestamp("2030-01-31")


def read(times, **options):
    return read_frames({"time": times, "level": LEVELS}, series="level", time="time", **options)


def assert_right(pairs, wait=15, unit="minutes"):
    assert_array_equal([pairs.pre, pairs.post], [LEVELS[2::3], LEVELS[3::3]])
    assert_allclose(pairs.dwell, [np.nan] + [wait] * 3, rtol=1e-12)
    assert pairs.time_unit == unit


@pytest.mark.parametrize("name", ["time_iso.csv", "time_clock.csv", "time_excel_dates.xlsx"])
def test_files(name):
    assert_right(read_frames(FILES / name, series="level", time="time"))
    assert_right(read_frames(FILES / name, series=2, time=1, time_unit="h"), 0.25, "hours")


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S +0100",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %H:%M",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %I:%M %p",
        "%H:%M",
        "%I:%M:%S %p",
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_text_across_midnight(write, pattern, delimiter):
    table = pandas.DataFrame({"time": NIGHT.dt.strftime(pattern), "level": LEVELS})
    for header in True, False:
        path = write(table.to_csv(index=False, sep=delimiter, header=header))
        assert_right(read_frames(path, series=2, time=1))


TYPES = {
    "datetimes": NIGHT,
    "seconds": NIGHT.astype("datetime64[s]"),
    "summer time": pandas.date_range("2030-03-31 01:30", periods=13, freq="5min", tz="CET"),
    "summer time as text": pandas.date_range(
        "2030-03-31 01:30", periods=13, freq="5min", tz="CET"
    ).astype(str),
    "timedeltas": ELAPSED,
    "timedeltas as text": ELAPSED.astype(str),
    "objects": pandas.Series([t.to_pytimedelta() for t in ELAPSED], dtype=object),
    "times of day": NIGHT.dt.time,
    "past 24 hours": [f"{m // 60}:{m % 60:02}:00" for m in range(1410, 1475, 5)],
    "Excel past 24 hours": [
        t.time() if t.day == 31 else t.replace(1900, 1, 1)
        for t in map(pandas.Timestamp.to_pydatetime, NIGHT)
    ],
    "Arrow": NIGHT.astype("timestamp[us][pyarrow]"),
    "Arrow durations": ELAPSED.astype("duration[s][pyarrow]"),
}


@pytest.mark.parametrize("times", TYPES.values(), ids=TYPES)
def test_types(times):
    assert_right(read(times))


def test_units():
    assert_right(
        read(
            [datetime.date(2030, 2, 20) + datetime.timedelta(i) for i in range(13)], time_unit="d"
        ),
        3,
        "days",
    )
    assert_right(read([f"00:{i:02}.5" for i in range(13)], time_unit="s"), 3, "seconds")
    assert_right(read(range(13)), 3, None)
    assert_right(read(range(13), time_unit="h"), 3, "hours")
    tables = [{f"Time ({unit})": range(13), "level": LEVELS} for unit in ("h", "min")]
    assert_right(read_frames(tables[0], series=2, time=1), 3, "hours")
    with pytest.raises(ReadError, match="hours in data frame 1 and minutes in data frame 2"):
        read_frames(tables, series=2, time=1)


def test_a_missing_time_costs_its_frame():
    for times in NIGHT, NIGHT.astype(str), NIGHT.dt.time:
        pairs = read(times.where(times.index != 0))
        assert_right(pairs)
        assert pairs.n_dropped == 1


def test_days_and_months_that_could_be_swapped():
    times = (NIGHT + pandas.Timedelta(days=3)).dt.strftime("%d/%m/%Y %H:%M")
    with pytest.raises(
        ReadError, match=r"row 1: .* could be swapped.*--date-order.* 'dmy' or 'mdy'"
    ):
        read(times)
    assert_right(read(times, date_order="dmy"))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("later", "not a time"),
        ("2030-02-30 00:00:00", "not a time"),
        ("00:10:00", "not a time"),
        ("45000.5", "not a time"),
        ("2030-02-01 00:10:00+01:00", "time zone"),
    ],
)
def test_a_time_unlike_the_others(cell, message):
    with pytest.raises(ReadError, match=f"row 9: .*{message}"):
        read(NIGHT.astype(str).where(NIGHT.index != 8, cell))


def test_shuffled_clocks_must_not_pass_midnight():
    def shuffled(times):
        table = pandas.DataFrame({"time": times.dt.time, "level": LEVELS})
        return read_frames(table.sample(frac=1, random_state=0), series=2, time=1)

    assert_right(shuffled(NIGHT + pandas.Timedelta(hours=9)))
    with pytest.raises(ReadError, match=r"past midnight.* add the date"):
        shuffled(NIGHT)


@pytest.mark.parametrize("write_as", [lambda t: t, lambda t: t.astype(str), lambda t: t.dt.time])
def test_cycles_and_lengths(write_as):
    born, divided = NIGHT[:-3:3].reset_index(drop=True), NIGHT[3::3].reset_index(drop=True)
    table = {"t0": write_as(born), "t1": write_as(divided), "sb": LEVELS[:-3:3], "sd": LEVELS[2::3]}
    pairs = read_cycles(table, birth="sb", division="sd", birth_time="t0", division_time="t1")
    assert_array_equal([pairs.post, pairs.dwell], [LEVELS[3:-3:3], [15] * 3])
    for wait in divided - born, ["0:15:00"] * 4:
        pairs = read_pairs(table | {"wait": wait}, pre="sd", post="sb", dwell="wait", time_unit="s")
        assert (pairs.dwell.tolist(), pairs.time_unit) == ([900] * 4, "seconds")


def test_numbers_are_never_taken_for_dates():
    seconds = 36_000 + np.arange(13) / 30
    assert read(seconds).time_unit is None
    assert_allclose(read(seconds, time_unit="s").dwell[1:], 0.1)
    assert_allclose(read(2030_01_05 + np.arange(13) * 5.0).dwell[1:], 15)


@pytest.mark.parametrize(
    "form",
    ["%Y%m%d%H%M%S", "%Y%m%d_%H%M", "%a %b %d %H:%M:%S GMT+01:00 %Y", "%a %b %d %H:%M:%S CET %Y"],
)
def test_stamps_of_instruments(form):
    stamps = pandas.date_range("2030-01-05 23:30", periods=13, freq="5min").strftime(form)
    assert_allclose(read(list(stamps)).dwell[1:], 15)


def test_named_zones_that_differ_are_refused():
    stamps = [
        f"Sun Mar 31 0{i // 6 + 1}:{i % 6}0:00 {'CEST' if i > 5 else 'CET'} 2030" for i in range(13)
    ]
    with pytest.raises(ReadError, match="another time zone"):
        read(stamps)
