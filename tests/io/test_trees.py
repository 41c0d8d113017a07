"""A tree gives the same pairs in every form that trackers export it in."""

import pathlib

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpdmp.io import ReadError, read_cycles
from tests.io.films import read_frames

FILES = pathlib.Path(__file__).parent.parent / "files"
PRE = np.repeat([4.0, 3.71, 3.72, 3.68, 4.03, 3.65, 4.0], 2)
POST = [1.98, 2.02, 1.83, 1.88, 1.93, 1.79, 1.81, 1.87, 2.02, 2.01, 1.82, 1.83, 1.97, 2.03]
TIMES = {"birth_time": "born", "division_time": "divided"}


def cycles(source, **options):
    columns = {"birth": "sb", "division": "sd", "id": "id", "parent": "parent"}
    return read_cycles(source, **columns | options)


def tracks(source, **options):
    columns = {"series": "length", "time": "frame", "id": "id", "parent": "parent"}
    return read_frames(source, **columns | options)


@pytest.fixture
def tree():
    return pandas.read_csv(FILES / "tree_cycles.csv")


@pytest.fixture
def frames():
    return pandas.read_csv(FILES / "tree_frames.csv")


def test_the_three_forms():
    for pairs in cycles(FILES / "tree_cycles.csv", **TIMES), tracks(FILES / "tree_frames.csv"):
        assert_array_equal([pairs.pre, pairs.post], [PRE, POST])
        assert (pairs.dropped, pairs.n_dropped) == ({"root of a tree": 1}, 0)
        assert_array_equal(pairs.start[2:], np.repeat(POST[:6], 2))
        assert_array_equal(pairs.first_of_cycle, [True, False] * 7)
    assert_array_equal(pairs.dwell, [np.nan] * 2 + [3] * 12)
    pairs = read_frames(
        FILES / "trackmate_spots.csv",
        series="AREA",
        time="FRAME",
        id="ID",
        edges=FILES / "trackmate_edges.csv",
    )
    assert_array_equal([pairs.pre, pairs.post], [PRE[:6], POST[:6]])
    assert pairs.time_unit == "frames"


def test_a_lineage_is_a_line_of_descent(tree):
    whole = cycles(tree, **TIMES)
    for pairs in whole, cycles([tree, tree], **TIMES), whole.select(whole.post != 1.83, "test"):
        lines = [np.flatnonzero(pairs.lineage == k) for k in range(pairs.lineage.max() + 1)]
        assert max(map(len, lines)) == 3
        for rows in lines:
            assert_array_equal(pairs.start[rows[1:]], pairs.post[rows[:-1]])


def grown(seed, n_cells=300):
    """A ragged forest, a row a frame; and its divisions as (pre, post, start, dwell)."""
    rng, rows, truth, waiting = np.random.default_rng(seed), [], [], []
    for cell in range(1, n_cells):
        mother, frame, size, spot = waiting.pop(0) if waiting else (0, 0, 2.0, -1)
        sizes = np.linspace(size, size + rng.normal(2, 0.3), rng.integers(4, 9))
        for age, length in enumerate(sizes):
            rows.append((cell, mother, frame + age, length, len(rows), spot))
            spot = len(rows) - 1
        if rng.random() < 0.6 and cell + len(waiting) + 2 < n_cells:
            for post in sizes[-1] * (0.5 + rng.normal(0, 0.02) * np.array([1, -1])):
                waiting.append((cell, frame + len(sizes), post, spot))
                truth.append((sizes[-1], post, *((size, len(sizes)) if mother else (0, 0))))
    names = ["id", "parent", "frame", "length", "spot", "before"]
    return pandas.DataFrame(rows, columns=names), truth


def by_edges(table, flip=False):
    edges = table[table.before >= 0].rename(columns={"before": "source", "spot": "target"})
    if flip:
        edges.iloc[::7, [4, 5]] = edges.iloc[::7, [5, 4]].to_numpy(copy=True)
    return tracks(table, id="spot", parent=None, edges=edges.drop(columns="parent"))


def keeping_ids(table):
    """One daughter takes her mother's id, as in a mother machine."""
    heirs = table[table.parent > 0].groupby("parent").id.min()
    names = {0: 0}
    for cell, mother in sorted(set(zip(table.id, table.parent, strict=True))):
        names[cell] = names[mother] if heirs.get(mother) == cell else cell
    table = table.assign(id=table.id.map(names), parent=table.parent.map(names))
    return tracks(table.assign(parent=table.parent.where(table.parent != table.id)))


FORMS = {
    "tracks": tracks,
    "names": lambda t: tracks(
        t.assign(id="c" + t.id.astype(str), parent=("c" + t.parent.astype(str)).where(t.parent > 0))
    ),
    "from zero": lambda t: tracks(t.assign(id=t.id - 1, parent=t.parent - 1)),
    "long ids": lambda t: tracks(
        t.assign(id=t.id + 2**60, parent=(t.parent + 2**60).astype("Int64").where(t.parent > 0))
    ),
    "own parents": lambda t: tracks(t.assign(parent=t.parent.where(t.parent > 0, t.id))),
    "parent at birth": lambda t: tracks(
        t.assign(parent=t.parent * (t.frame == t.groupby("id").frame.transform("min")))
    ),
    "dates": lambda t: tracks(
        t.assign(frame=pandas.Timestamp(2030, 1, 5, 23, 50) + pandas.to_timedelta(t.frame, "min"))
    ),
    "spots": lambda t: tracks(t, id="spot", parent="before"),
    "edges": by_edges,
    "some edges backwards": lambda t: by_edges(t, flip=True),
    "mothers keep their ids": keeping_ids,
}


@pytest.mark.parametrize("read", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_ragged_forest_in_any_order(read, seed):
    table, truth = grown(seed)
    pairs = read(table.sample(frac=1, random_state=seed))
    found = np.nan_to_num([pairs.pre, pairs.post, pairs.start, pairs.dwell]).T
    assert_allclose(sorted(found.tolist()), sorted(truth))
    assert_array_equal(pairs.pre[::2], pairs.pre[1::2])
    assert pairs.n_dropped == 0


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("digits", [None, "%.2f", "%.3f"])
@pytest.mark.parametrize("root", [np.nan, -1.0])
def test_parents_saved_as_floats_match_whole_ids(tree, tmp_path, decimal, digits, root):
    tree["parent"] = tree.parent.where(tree.parent.isin(tree.id), root).astype(float)
    tree.to_csv(tmp_path / "a.csv", sep=";", decimal=decimal, float_format=digits, index=False)
    pairs = cycles(tmp_path / "a.csv", decimal=decimal)
    assert_allclose([pairs.pre, pairs.post], [PRE, POST])
    assert pairs.dropped == cycles(tree).dropped


def test_ids_that_start_again_in_each_field(tree):
    both = pandas.concat([tree.assign(fov=1), tree.assign(fov=2, sb=tree.sb + 0.01)])
    assert_allclose(cycles(both, lineage="fov").post, np.append(POST, np.add(POST, 0.01)))
    assert_array_equal(cycles(both, where={"fov": 1}).post, POST)
    with pytest.raises(ReadError, match=r"row 16: '1' .* repeated id, which row 1 .* lineage"):
        cycles(both)


def test_what_gives_no_pair_is_counted(tree):
    tree.loc[7, "parent"], tree.loc[9, "born"], tree.loc[11, "born"] = 99, 80, 118
    tree.loc[13, "sb"] = np.nan
    pairs = cycles(tree, **TIMES)
    assert_array_equal(pairs.post, np.delete(POST, [6, 8, 10, 12]))
    assert (sorted(pairs.dropped.values()), pairs.n_dropped) == ([1] * 5, 4)
    assert pairs.first_of_cycle.sum() == 7


def test_slips_of_a_tracker_cost_only_their_pairs(frames):
    slips = [
        (20, 0, 5, 1.0),  # a speck
        (21, 77, 5, 2.0),  # of an unknown mother
        (22, 8, 12, 3.3),  # a lost cell, picked up again
        (23, 2, 4, 1.5),  # born before her mother divides
        (24, 9, 12, 1.7),  # a daughter in the last frame
    ]
    pairs = tracks(pandas.concat([frames, pandas.DataFrame(slips, columns=frames.columns)]))
    assert_array_equal(pairs.post, [*POST, 1.7])
    assert pairs.dropped == dict.fromkeys(
        [
            "root of a tree",
            "parent that is not in the table",
            "bad link",
            "one-frame track",
            "only daughter with no jump",
        ],
        1,
    )
    assert "one-frame tracks" in pairs.notes[0]


def test_a_division_that_the_links_miss_is_no_long_cycle():
    table, truth = grown(0)
    daughter = table.id[(table.parent > 0) & table.id.isin(table.parent)].iloc[0]
    sisters = table[(table.parent == table.parent[table.id == daughter].iloc[0])]
    table.loc[sisters.index[sisters.id != daughter][0], "before"] = -1
    pairs = by_edges(table)
    assert (len(pairs), pairs.n_dropped) == (len(truth) - 2, 1)
    assert np.nanmax(pairs.dwell) <= 8


def test_a_merge_costs_its_links():
    table, truth = grown(0)
    edges = table.loc[table.before >= 0, ["before", "spot"]]
    birth = table[table.parent > 0].iloc[0]
    other = table[(table.frame == birth.frame - 1) & (table.id != birth.parent)].iloc[-1]
    edges.loc[-1], edges.loc[-2] = (int(other.spot), int(birth.spot)), edges.iloc[5]
    pairs = tracks(table, id="spot", parent=None, edges=edges)
    assert set(pairs.post) == {row[1] for row in truth} - {birth.length}
    assert pairs.dropped["bad link"] == 1


@pytest.mark.parametrize(("row", "parent", "named"), [(0, 8, 1), (4, 5, 5), (2, 14, 3)])
def test_a_loop_is_named(tree, frames, row, parent, named):
    tree.loc[row, "parent"] = frames.loc[frames.id == row + 1, "parent"] = parent
    with pytest.raises(ReadError, match=f"row {named}: .* loop"):
        cycles(tree)
    with pytest.raises(ReadError, match=f"row {3 * named - 2}: .* loop"):
        tracks(frames)


def test_errors_in_frames_and_edges(frames, write):
    with pytest.raises(ReadError, match=r"row 46: .* repeated id, which row 5 has at the same"):
        tracks(pandas.concat([frames, frames[4:5]]))
    spots = {"series": "AREA", "time": "FRAME", "id": "ID"}
    edges = write((FILES / "trackmate_edges.csv").read_text() + "0,105,100\n")
    with pytest.raises(ReadError, match=r"table.csv, row 25: .* loop"):
        read_frames(FILES / "trackmate_spots.csv", **spots, edges=edges)
    edges = write("cost,a,b\n1,102,103\n1,102,106\n")
    with pytest.raises(ReadError, match="edge columns option"):
        read_frames(FILES / "trackmate_spots.csv", **spots, edges=edges)
    pairs = read_frames(FILES / "trackmate_spots.csv", **spots, edges=edges, edge_columns=["a", 3])
    assert_array_equal(pairs.post, POST[:2])


def test_a_wrong_linking_is_not_silent(tree, frames):
    with pytest.raises(ReadError, match=r"row 3: .* not the daughter.*--id 'id' --parent 'parent'"):
        cycles(tree, id=None, parent=None, generation="id")
    with pytest.warns(UserWarning, match="hardly correlate"):
        cycles(tree.drop(columns="parent"), id=None, parent=None, generation="id")
    with pytest.raises(ReadError, match=r"same time.* --parent"):
        tracks(frames, id=None, parent=None)
    line = cycles(tree.iloc[[0, 1, 3, 7]], id=None, parent=None, **TIMES)
    assert "parent's id" in line.notes[0]  # and no warning, since the ids bear the pairs out
    sizes = tree.drop(columns="parent").assign(mother=tree.sd).iloc[[0, 1, 3, 7]]
    assert cycles(sizes, id=None, parent=None, **TIMES).notes == ()


def test_given_columns_are_the_mothers(tree):
    tree["medium"] = np.where(tree.id % 2, "glycerol", "glucose ")
    tree.loc[6, "born"] = np.nan
    pairs = cycles([tree, tree.assign(medium="acetate")], given=["BORN", "medium"])
    assert_array_equal(pairs.given[:12:2].T, [[0, 32, 32, 66, 66, 67], [1, 0, 1, 0, 1, 0]])
    assert_array_equal(pairs.given[12:, 1], [2] * 12)
    assert (pairs.given_names, pairs.n_dropped) == (("born", "medium"), 4)
    assert "0 for 'glucose', 1 for 'glycerol', 2 for 'acetate'" in pairs.notes[-1]
