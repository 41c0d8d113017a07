import subprocess
import sys

import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal

import jaxpdmp as pdmp
from jaxpdmp.io import ReadError, read_pairs


def from_arrays(pre, post):
    return read_pairs(pandas.DataFrame({"pre": pre, "post": post}), pre="pre", post="post")


def test_every_column_of_a_simulated_path(write):
    path = write(
        "start_1,start_2,dwell,pre_1,pre_2,post_1,post_2,forced\n"
        "1,2,0.5,3,4,5,6,0\n5,6,1,7,NA,9,10,0\n9,10,,11,12,13,14,1\n13,14,2,15,16,17,18,0\n"
    )
    states = {name: [f"{name}_1", f"{name}_2"] for name in ("start", "pre", "post")}
    pairs = read_pairs(path, **states, dwell="dwell", forced="forced")
    assert_array_equal(pairs.start, [[1, 2], [9, 10], [13, 14]])
    assert_array_equal(pairs.pre, pairs.start + 2)
    assert_array_equal(pairs.post, pairs.start + 4)
    assert_array_equal(pairs.dwell, [0.5, np.nan, 2])
    assert (pairs.forced.tolist(), pairs.lineage.tolist()) == ([False, True, False], [0, 1, 1])
    assert (pairs.pre.dtype, pairs.n_dropped, pairs.origin(1)) == (np.float64, 1, f"{path}, row 4")


def test_data_frames_are_read_as_they_are_and_not_shared():
    table = pandas.DataFrame(
        {"a": [4.0, 5.0, 6.0], "b": pandas.array([2, None, 3], "Int64"), "c": ["2,5", "2", "3"]},
        index=pandas.Index(["x", "y", "x"], name="cell"),
    )
    assert_array_equal(read_pairs(table, pre=1, post="b").post, [2, 3])
    assert_array_equal(read_pairs(table, pre=1, post="c", lineage="cell").post, [2.5, 3, 2])
    assert_array_equal(read_pairs(table, pre=1, post="c", where={"cell": "y"}).pre, [5])
    read_pairs(table, pre=1, post="c").pre[:] = 0
    assert_array_equal(table.a, [4, 5, 6])
    with pytest.raises(ReadError, match="no pairs found"):
        read_pairs(table[:0], pre=1, post=2)


def test_select_counts_and_breaks_runs():
    pairs = from_arrays([1, 2, 3, 4], [5, 6, 7, 8])
    kept = pairs.select(pairs.pre != 2, "unwanted")
    assert_array_equal([kept.post, kept.lineage], [[5, 7, 8], [0, 1, 1]])
    assert (kept.dropped, kept.n_dropped) == ({"unwanted": 1}, 1)
    assert kept.origin(1) == "the data frame, row 3"
    assert kept.select(kept.pre > 9, "unwanted").dropped == {"unwanted": 4}
    with pytest.raises(ValueError, match="give bool"):
        pairs.select([0, 1, 2, 3], "indices")


JUMPS = {
    "halving": lambda x, rng: x * rng.normal(0.5, 0.02, len(x)),
    "exact halving": lambda x, rng: x / 2,
    "uniform fraction": lambda x, rng: x * rng.uniform(size=len(x)),
    "upward": lambda x, rng: x + rng.normal(3, 0.3, len(x)),
    "reset": lambda x, rng: rng.normal(-1, 0.1, len(x)),
    "coarse pixels": lambda x, rng: np.round(x / 2 + rng.normal(0, 0.02, len(x)), 1),
}


@pytest.mark.parametrize("jump", JUMPS.values(), ids=JUMPS)
@pytest.mark.parametrize("n", [40, 5000])
def test_suspects_are_the_planted_errors(jump, n):
    rng = np.random.default_rng(0)
    pre = rng.lognormal(1.4, 0.15, n)
    post = jump(pre, rng)
    post[[3, 30]] += np.array([10, -10]) * post.std()
    assert_array_equal(np.flatnonzero(from_arrays(pre, post).suspects()), [3, 30])


def test_importing_the_readers_is_light():
    code = "import sys, jaxpdmp.io; print({'jax', 'pandas', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_own_arrays_are_linked_within_their_lineages():
    start, post = [1, 7, 2, 9, 3, 3], [2, 8, 3, 5, 1.4, 1.6]
    pairs = pdmp.io.Pairs.from_arrays(
        [4, 4, 4, 4, 3, 3], post, start, [1, 2, 3, 4, 5, 5], list("ababaa")
    )
    assert pairs.family.tolist() == [0, 1, 0, 1, 0, 0]
    assert pairs.lineage.tolist() == [0, 2, 0, 3, 0, 1]
    assert pairs.first_of_cycle.tolist() == [True] * 5 + [False]
    assert pairs.select(pairs.pre == 4, "small").origin(3) == "arrays, row 3"


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"post": [1.0]}, r"post must have shape \(2,\)"),
        ({"post": [1.0, np.nan]}, "post is not finite at row 1"),
        ({"dwell": [1, 2]}, "needs start"),
        ({"start": [1, 1], "dwell": [1, -2]}, "negative"),
        ({"lineage": ["a", None]}, "missing at row 1"),
    ],
)
def test_bad_arrays_are_refused(columns, cause):
    with pytest.raises(ValueError, match=cause):
        pdmp.io.Pairs.from_arrays(**{"pre": [2.0, 2.0], "post": [1.0, 1.0]} | columns)


def test_a_family_outlasts_gaps_and_holds_a_whole_tree():
    table = {
        "well": list("aaaaabb"),
        "gen": [1, 2, 4, 5, 6, 1, 2],
        "sb": [2.0] * 7,
        "sd": [4.0] * 7,
    }
    pairs = pdmp.io.read_cycles(
        [table] * 2, birth="sb", division="sd", generation="gen", lineage="well"
    )
    assert pairs.family.tolist() == [0, 0, 0, 1, 2, 2, 2, 3]
    tree = table | {"id": range(1, 8), "mother": [0, 1, 1, 3, 0, 5, 5]}
    pairs = pdmp.io.read_cycles(tree, birth="sb", division="sd", id="id", parent="mother")
    assert pairs.family.tolist() == [0, 0, 0, 1, 1]
