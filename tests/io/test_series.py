import pathlib

import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal

from jaxpdmp.io import ReadError
from tests.io.films import read_frames

FILES = pathlib.Path(__file__).parent.parent / "files"
NAN = np.nan
either_rule = pytest.mark.parametrize("flag", ["flag", None])


@pytest.fixture
def frames():
    x = [3.0, 4.0, 2.0, 3.0, 3.5, 4.4, 2.2, 3.1, 4.6, 2.3]
    return pandas.DataFrame(
        {"t": np.arange(10) * 5.0, "x": x, "flag": [0, 0, 1, 0, 0, 0, 1, 0, 0, 1]}
    )


def read(source, **options):
    return read_frames(source, **{"series": "x", "time": "t", **options})


@either_rule
def test_pairs_and_cycles(frames, flag):
    pairs = read(frames[::-1], flag=flag)
    assert_array_equal([pairs.pre, pairs.post], [[4.0, 4.4, 4.6], [2.0, 2.2, 2.3]])
    assert_array_equal([pairs.start, pairs.dwell], [[NAN, 2.0, 2.2], [NAN, 20, 15]])
    assert (pairs.lineage.tolist(), pairs.dropped, pairs.notes) == ([0, 0, 0], {}, ())


@either_rule
def test_no_pair_across_a_gap(frames, flag):
    pairs = read(frames.drop(index=5), flag=flag)
    assert_array_equal([pairs.pre, pairs.lineage], [[4.0, 4.6], [0, 1]])
    assert pairs.dropped == {"jump across a gap": 1}
    assert_array_equal(read(frames.drop(index=5), flag=flag, max_gap=10).pre, [4.0, 3.5, 4.6])


@either_rule
def test_a_gap_in_mid_cycle_hides_the_dwell(frames, flag):
    pairs = read(frames.drop(index=3), flag=flag)
    assert_array_equal([pairs.dwell, pairs.lineage], [[NAN, NAN, 15], [0, 1, 1]])


@either_rule
@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize(("row", "pre"), [(3, [4.0, 4.4, 4.6]), (5, [4.0, 4.6]), (6, [4.0, 4.6])])
def test_a_missing_frame(frames, flag, time, row, pre):
    frames.loc[row, "x"] = NAN
    pairs = read(frames, flag=flag, time=time)
    assert_array_equal(pairs.pre, pre)
    assert pairs.n_dropped == 1


@either_rule
def test_interleaved_lineages_with_their_own_frame_rates(frames, flag):
    slow = frames.assign(cell="b", t=frames.t * 3, x=frames.x / 4)
    table = pandas.concat([frames.assign(cell="a"), slow]).sort_values("t", kind="stable")
    pairs = read(table, flag=flag, lineage="cell")
    assert_array_equal(pairs.post, [2.0, 2.2, 2.3, 0.5, 0.55, 0.575])
    assert_array_equal(pairs.dwell, [NAN, 20, 15, NAN, 60, 45])
    assert_array_equal(read(table, flag=flag, lineage="cell", time=None).post, pairs.post)
    with pytest.raises(ReadError, match=r"row 2: the linking is ambiguous.* same time"):
        read(table, flag=flag)


def test_a_flag_on_the_first_frame_begins_a_cycle(frames):
    pairs = read(frames[2:], flag="flag")
    assert_array_equal(pairs.dwell, [20, 15])
    assert (sum(pairs.dropped.values()), pairs.n_dropped) == (1, 0)


def test_detection_rule():
    table = pandas.DataFrame({"x": [4.0, 3.0, 2.0, 5.0, -4.0, -4.5, -8.0]})
    assert_array_equal(read(table, time=None).post, [2, -4, -8])
    assert_array_equal(read(table, time=None, drop=0.2).post, [3, 2, -4, -8])
    assert_array_equal(read(table, time=None, drop=None, rise=1).post, [5])
    with pytest.raises(ReadError, match=r"no pairs found.* drop \(9\)"):
        read(table, time=None, drop=9)


def test_two_coordinates(frames):
    assert_array_equal(read(frames, series=["x", "t"]).post, [[2.0, 10], [2.2, 30], [2.3, 45]])


@pytest.mark.parametrize(("no", "yes"), [(False, True), ("no", "Yes"), (None, 1)])
def test_spellings_of_the_flag(frames, no, yes):
    frames["flag"] = [yes if flag else no for flag in frames.flag]
    assert_array_equal(read(frames, flag="flag").pre, [4.0, 4.4, 4.6])


def test_wrong_flags(frames):
    early = frames.assign(flag=np.roll(frames.flag, -1), x=[4, 4.1, 2, 3, 4, 4.1, 2, 4, 4.1, 2])
    with pytest.raises(ReadError, match="last frame before a jump"):
        read(early, flag="flag")
    t = np.arange(60)
    cells = {"t": t, "cell": t // 6, "x": 2 + t % 6 / 3, "flag": t % 6 == 5}
    with pytest.raises(ReadError, match="last frame of most lineages"):
        read(cells, flag="flag", lineage="cell")
    with pytest.raises(ReadError, match=r"row 2: '5.0' in column 't' is not a flag"):
        read(frames, flag="t")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("slow_step_at_jump.csv", {"series": "mass", "time": "time"}),
        ("generation_counter.csv", {"series": "size", "time": "frame", "flag": "generation"}),
    ],
)
def test_pauses_and_counters(name, options):
    pairs = read(FILES / name, **options)
    assert_array_equal([pairs.pre, pairs.post], [[4.0, 4.2, 4.4, 4.3], [2.1, 2.0, 2.3, 2.2]])


def sawtooth(n_cycles, n_frames, pauses):
    """Cells that double, and wait for so many frames more at each division."""
    age = np.tile(np.arange(n_frames), n_cycles)
    steps = np.ones(len(age))
    steps[age == 0] += pauses
    return pandas.DataFrame({"t": steps.cumsum(), "x": 2 ** (1 + age / n_frames)})


@pytest.mark.parametrize("unit", [1e-3, 1, 3600])
@pytest.mark.parametrize("n_frames", [40, 600])
def test_a_pause_at_each_jump_is_no_gap_but_a_lost_cycle_is(unit, n_frames):
    pauses = np.random.default_rng(0).uniform(0.02, 0.2, 110) * n_frames
    pauses[50] = n_frames
    table = sawtooth(110, n_frames, pauses)
    pairs = read(table.assign(t=1e6 + unit * table.t))
    assert (len(pairs), pairs.dropped) == (108, {"jump across a gap": 1})


def test_when_most_jumps_are_dropped_that_comes_first():
    table = sawtooth(30, 10, np.where(np.arange(30) % 5, 40, 0))
    with pytest.warns(UserWarning, match=r"most jumps were dropped, 24 of 29.*--max-gap\) to 43"):
        assert "most jumps" in read(table).notes[0]
    assert len(read(table, max_gap=43)) == 29
    with pytest.raises(ReadError, match=r"no pairs found.*--max-gap"):
        read(sawtooth(30, 10, 40))


def test_a_fall_over_several_frames_is_one_jump():
    table = pandas.read_csv(FILES / "fall_over_frames.csv")
    for drop in 0.25, 0.1:
        pairs = read(table, series="cwnd", time="time", drop=drop)
        assert_array_equal([pairs.pre, pairs.post], [[30, 32, 31], [21, 22, 22]])
    assert pairs.origin(0).endswith("rows 6 and 9")
    rising = read(table.assign(x=-table.cwnd), time="time", drop=None, rise=0.25)
    assert_array_equal(rising.post, [-21, -22, -22])


def test_a_decay_is_not_a_fall():
    x = np.tile(1 + 8 * 0.8 ** np.arange(12), 5)
    assert_array_equal(read({"x": x}, time=None, rise=0.5).post, [9] * 4)


@pytest.mark.parametrize(
    ("counter", "post"),
    [
        ([0, 0, 1, 1, 1, 1, 1, 1, 1, 1], [2.0]),
        ([7, 7, 8, 8, 8, 8, 10, 10, 10, 11], [2.0, 2.3]),
        ([7, 7, 8, 8, None, 8, 9, 9, 9, 10], [2.0, 2.2, 2.3]),
    ],
)
def test_counters(frames, counter, post):
    assert_array_equal(read(frames.assign(flag=counter), flag="flag").post, post)


@either_rule
def test_a_repeated_frame_costs_little(frames, flag):
    copied = read(pandas.concat([frames, frames[6:7]]), flag=flag)
    assert_array_equal(copied.post, [2.0, 2.2, 2.3])
    other = read(pandas.concat([frames, frames[6:7].assign(x=2.5)]), flag=flag)
    assert_array_equal(other.post, [2.0, 2.3])
    assert other.dropped["bad link"] == 1
