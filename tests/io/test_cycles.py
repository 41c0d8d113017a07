import pathlib

import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal

from jaxpdmp.io import ReadError, read_cycles

FILES = pathlib.Path(__file__).parent.parent / "files"
TIMES = {"birth_time": "t0", "division_time": "t1"}
RULES = [{"generation": "gen"}, TIMES]


@pytest.fixture
def cells():
    """Two lineages that share a channel number; the first lacks its generation 4."""
    return pandas.DataFrame(
        [
            (1, 7, 1, 0, 30, 2.1, 4.1),
            (1, 7, 2, 30, 50, 2.2, 4.2),
            (1, 7, 3, 50, 90, 2.3, 4.3),
            (1, 7, 5, 120, 150, 2.5, 4.5),
            (2, 7, 6, 150, 175, 2.6, 4.6),
            (2, 7, 7, 175, 200, 2.7, 4.7),
        ],
        columns=["fov", "channel", "gen", "t0", "t1", "sb", "sd"],
    )


def read(source, **options):
    defaults = {"birth": "sb", "division": "sd", "lineage": ["fov", "channel"]}
    return read_cycles(source, **{**defaults, **options})


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [2, 5, 0, 3, 4, 1]])
def test_links_stop_at_gaps_and_lineages(cells, rule, order):
    pairs = read(cells.iloc[order], **rule)
    assert_array_equal([pairs.pre, pairs.post], [[4.1, 4.2, 4.6], [2.2, 2.3, 2.7]])
    assert_array_equal(pairs.lineage, [0, 0, 1])
    assert pairs.dropped == {"last cycle of a lineage": 2, "gap before the next cycle": 1}
    assert (pairs.n_dropped, pairs.notes, pairs.names) == (1, (), (("sd",), ("sb",)))
    assert pairs.origin(2) == f"the data frame, rows {order.index(4) + 1} and {order.index(5) + 1}"


@pytest.mark.parametrize("n_lineages", [5, 70_000])
@pytest.mark.parametrize("step", [1, 0.5])
def test_shuffled_rows(n_lineages, step):
    cell, gen = np.divmod(np.arange(8 * n_lineages), 8)
    birth = 10.0 * cell + gen
    table = pandas.DataFrame({"id": cell, "t0": gen * step, "t1": (gen + 1) * step, "sb": birth})
    for rows in (table, table.sample(frac=1, random_state=0)):
        pairs = read(rows, division="sb", lineage="id", **TIMES)
        assert_array_equal(np.sort(pairs.pre), birth[gen < 7])
        assert_array_equal(pairs.post, pairs.pre + 1)


def test_start_and_dwell_are_the_mothers(cells):
    cells.loc[0, ["sb", "t0"]] = np.nan
    pairs = read(cells, **TIMES)
    assert_array_equal([pairs.start, pairs.dwell], [[np.nan, 2.2, 2.6], [np.nan, 20, 25]])
    assert_array_equal(read(cells, generation="gen", dwell="t1").dwell, [30, 50, 175])
    untimed = read(cells, generation="gen")
    assert (untimed.start, untimed.dwell) == (None, None)


@pytest.mark.parametrize(
    ("column", "rule", "pre"),
    [
        ("sb", TIMES, [4.2, 4.6]),
        ("sd", TIMES, [4.1, 4.6]),
        ("t0", TIMES, [4.2, 4.6]),
        ("t1", TIMES, [4.1, 4.6]),
        ("gen", RULES[0], [4.6]),
        ("fov", {}, [4.3, 4.6]),
    ],
)
def test_a_missing_value_drops_only_the_pairs_that_need_it(cells, column, rule, pre):
    cells.loc[1, column] = np.nan
    pairs = read(cells, **rule)
    assert_array_equal(pairs.pre, pre)
    assert pairs.dropped["missing or infinite value"] == 1
    assert len(pairs) + sum(pairs.dropped.values()) == len(cells)


def test_consecutive_rows_are_linked_with_a_note(cells):
    pairs = read(cells)
    assert_array_equal(pairs.pre, [4.1, 4.2, 4.3, 4.6])
    assert "consecutive rows" in pairs.notes[0]
    assert "'gen'" in pairs.notes[0]


def test_a_filtered_row_is_a_gap(cells):
    cells["good"] = [True, False, True, True, True, True]
    cells["sb"] = [2.1, "lost", 2.3, 2.5, 2.6, 2.7]
    pairs = read(cells, where={"good": "TRUE"})
    assert_array_equal(pairs.pre, [4.3, 4.6])
    assert pairs.dropped["removed by the filter"] == 1


@pytest.mark.parametrize("rule", [*RULES, {}])
def test_sisters_are_refused(cells, rule):
    sisters = cells.iloc[[0, 1, 1, 2]].assign(label=[1, 1, 2, 1], birth_time=lambda t: t.t0)
    with pytest.raises(ReadError, match=r"row 3: the linking is ambiguous.* row 2 .* where option"):
        read(sisters, **rule)
    pairs = read(sisters, lineage=["fov", "label"], where={"label": "1.0"}, **rule)
    assert_array_equal(pairs.pre, [4.1, 4.2])


def test_files_are_never_joined(cells):
    pairs = read([cells[:2], cells[2:]], generation="gen")
    assert_array_equal([pairs.pre, pairs.lineage], [[4.1, 4.6], [0, 1]])
    assert pairs.origin(1) == "data frame 2, rows 3 and 4"


def test_birth_a_frame_after_division(cells):
    cells["t0"] += 1
    with pytest.raises(ReadError, match=r"no pairs found.* max gap"):
        read(cells, **TIMES)
    assert_array_equal(read(cells, max_gap=1, **TIMES).pre, [4.1, 4.2, 4.6])


def test_times_that_differ_by_rounding(cells):
    cells["t0"], cells["t1"] = (cells.t0 / 60).round(8), cells.t1 / 60
    assert_array_equal(read(cells, **TIMES).pre, [4.1, 4.2, 4.6])


def test_labels_are_not_numbers(write):
    path = write("id,sb,sd\n1.1,2.1,4.1\n1.1 ,2.2,4.2\n1.10,2.3,4.3\n1.10,2.4,4.4\n")
    assert_array_equal(read(path, lineage="id").pre, [4.1, 4.3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"birth_time": "t0"}, "both"),
        ({"birth_time": "t1", "division_time": "t0"}, "row 1: division at 0 comes before"),
        ({"birth": ["sb", "t0"]}, "birth has 2, division has 1"),
        ({"where": {"fov": 3}}, "no pairs found.* 'fov' holds '1', '2'"),
        ({"where": {"fov": 3}, **TIMES}, "no pairs found"),
    ],
)
def test_wrong_requests(cells, options, message):
    with pytest.raises(ReadError, match=message):
        read(cells, **options)


@pytest.mark.parametrize(("name", "n_bad"), [("one_overlap.csv", 1), ("nbsp_label.csv", 0)])
def test_a_slip_costs_no_more_than_its_link(name, n_bad):
    pairs = read(FILES / name, lineage="channel", birth_time="born", division_time="divided")
    assert (len(pairs), pairs.dropped.get("bad link", 0)) == (11 - n_bad, n_bad)
    assert pairs.n_dropped == len(pairs.notes) == n_bad


@pytest.mark.parametrize("rule", RULES)
def test_a_stray_sister_or_a_backward_cycle_gives_no_false_pair(rule):
    gen = np.append(np.arange(20.0), 7)
    table = pandas.DataFrame({"gen": gen, "t0": gen, "t1": gen + 1, "sb": gen, "sd": gen})
    table.loc[20, ["sb", "sd"]], table.loc[15, "t1"] = 99, 3
    pairs = read(table, lineage=None, **rule)
    lost = [6, 7] + [15] * (rule is TIMES)
    assert_array_equal([pairs.pre, pairs.post - 1], [np.delete(np.arange(19), lost)] * 2)
    assert len(pairs) + sum(pairs.dropped.values()) == len(table)


def test_unrelated_daughters_are_pointed_out():
    sd = np.random.default_rng(0).normal(4, 0.3, 500)
    table = pandas.DataFrame({"gen": range(500), "sb": np.roll(sd, 1) / 2, "sd": sd})
    assert read(table, lineage=None, generation="gen").notes == ()
    with pytest.warns(UserWarning, match="hardly correlate"):
        read(table.sample(frac=1, random_state=0), lineage=None)
