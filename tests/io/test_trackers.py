"""The layouts of trackers and of logs, each with its relatives."""

import io
import pathlib

import numpy as np
import pandas as pd
import pytest

from jaxpdmp.io import ReadError, read_cycles
from tests.io.films import read_frames

FILES = pathlib.Path(__file__).parent.parent / "files"
PARENT, IMAGE = "TrackObjects_ParentObjectNumber_50", "TrackObjects_ParentImageNumber_50"
OBJECTS = {"series": "AreaShape_MajorAxisLength", "time": "ImageNumber"}


def table(name):
    return pd.read_csv(FILES / name)


def found(pairs):
    return sorted(zip(pairs.pre.tolist(), pairs.post.tolist(), strict=True))


def divisions(objects):
    """The pairs of a table of CellProfiler's, by a join."""
    joined = objects.merge(
        objects, left_on=[IMAGE, PARENT], right_on=["ImageNumber", "ObjectNumber"]
    )
    sisters = joined[joined.duplicated([f"{IMAGE}_x", f"{PARENT}_x"], keep=False)]
    return sorted(zip(*(sisters[f"{OBJECTS['series']}_{side}"] for side in "yx"), strict=True))


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.sample(frac=1, random_state=0),
        lambda t: t.drop(columns=IMAGE),
        lambda t: t.drop(columns=IMAGE).assign(ImageNumber=t.ImageNumber * 2.5),
    ],
)
def test_objects_that_are_numbered_anew_in_each_frame(change):
    objects = table("cellprofiler.csv")
    pairs = read_frames(change(objects), **OBJECTS, id="ObjectNumber", parent=PARENT)
    assert len(pairs) == 14
    assert found(pairs) == divisions(objects)


def test_an_object_whose_parent_is_two_frames_back_is_not_linked_to_another():
    rows = [
        (1, 1, 40, 0, 0),
        (1, 2, 20, 0, 0),
        (2, 1, 21, 1, 2),
        (3, 1, 22, 2, 1),
        (3, 2, 41, 1, 1),
    ]
    rows += [(4, 1, 20, 3, 2), (4, 2, 21, 3, 2), (4, 3, 23, 3, 1)]
    objects = pd.DataFrame(
        rows, columns=["ImageNumber", "ObjectNumber", OBJECTS["series"], IMAGE, PARENT]
    )
    assert found(read_frames(objects, **OBJECTS, id="ObjectNumber", parent=PARENT)) == [
        (41, 20),
        (41, 21),
    ]


def test_such_numbers_given_as_lineages_are_warned_of():
    with pytest.warns(UserWarning, match="--id 'ObjectNumber' --parent|hardly correlate") as caught:
        read_frames(FILES / "cellprofiler.csv", **OBJECTS, lineage="ObjectNumber")
    assert "looks like a parent's id" in str(caught[0].message)


@pytest.mark.parametrize("root", [0, -1])
def test_the_id_minus_one_is_untracked(root):
    objects = table("ilastik_untracked.csv").replace({"parentTrackId": {0: root}})
    options = {
        "series": "Object_Area_0",
        "time": "frame",
        "id": "trackId",
        "parent": "parentTrackId",
    }
    pairs = read_frames(objects, **options)
    assert found(pairs) == [(200, 97), (200, 104)]
    assert any("untracked: 3" in note for note in pairs.notes)


@pytest.mark.parametrize(
    "links", [FILES / "ctc_man_track.txt", {"parent": [1, 1], "child": [3, 2]}]
)
def test_links_between_whole_tracks(links):
    options = {"series": "area", "time": "frame", "id": "track"}
    pairs = read_frames(FILES / "ctc_regionprops.csv", **options, edges=links)
    assert found(pairs) == [(200, 97), (200, 104)]
    with pytest.raises(ReadError, match="two parents"):
        read_frames(FILES / "ctc_regionprops.csv", **options, edges={"from": [1, 2], "to": [3, 3]})


CYCLES = {"birth": "start_length", "division": "end_length", "id": "cell_id", "parent": "parent"}
CYCLES |= {"birth_time": "start_time", "division_time": "end_time"}


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_cycles_in_which_a_mother_keeps_her_id(order):
    pairs = read_cycles(table("cycles_mother_keeps_id.csv")[order], **CYCLES)
    assert found(pairs) == [(3.9, 1.85), (3.9, 2), (4.1, 1.9), (4.1, 2.1), (4.3, 2.05), (4.3, 2.2)]
    assert sorted(pairs.dwell[pairs.first_of_cycle]) == [55, 60, 65]


def test_an_id_in_two_cycles_at_once_is_still_refused():
    with pytest.raises(ReadError, match="repeated id"):
        read_cycles(pd.concat([table("cycles_mother_keeps_id.csv")] * 2), **CYCLES)


def test_a_coarse_clock_keeps_the_files_order_but_two_cells_are_still_refused():
    pairs = read_frames(FILES / "cwnd_tied_times.csv", series="cwnd", time="ms")
    assert (len(pairs), np.isfinite(pairs.dwell).sum()) == (3, 2)
    for offset in 0.01, 3:
        sizes = np.repeat(np.tile(np.arange(4.0, 9), 4), 2) + np.tile([0, offset], 20)
        with pytest.raises(ReadError, match="ambiguous"):
            read_frames({"t": np.repeat(np.arange(20), 2), "w": sizes}, series="w", time="t")


def test_a_tie_away_from_any_jump_drops_nothing():
    pairs = read_frames(FILES / "series_tie_away_from_jump.csv", series="w", time="t")
    assert (len(pairs), pairs.n_dropped) == (2, 0)


@pytest.mark.parametrize("form", ["%.18e", "%.2E"])
def test_tracks_saved_by_savetxt_match_their_links(form):
    text = table("ctc_regionprops.csv").astype(float).to_csv(index=False, float_format=form)
    options = {"series": "area", "time": "frame", "id": "track"}
    pairs = read_frames(io.StringIO(text), **options, edges=FILES / "ctc_man_track.txt")
    assert found(pairs) == [(200, 97), (200, 104)]


def test_data_above_the_header_are_not_skipped_silently():
    text = (FILES / "jstat_repeated_header.txt").read_text().replace("EU", "Eden", 1)
    pairs = read_frames(io.StringIO(text), series="EU")
    assert any("4 rows from row 2 on look like data" in note for note in pairs.notes)


@pytest.mark.parametrize(
    "change",
    [
        str,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("    EU     ", "\xa0" * 4 + "EU" + "\xa0" * 5, 1),
        lambda text: text.replace("S0U    EU", "\x1b[32mS0U\x1b[0m EU", 1),
    ],
)
def test_a_repeated_header_is_skipped_with_a_note(change):
    text = change((FILES / "jstat_repeated_header.txt").read_text())
    pairs = read_frames(io.StringIO(text, newline=""), series="EU")
    assert found(pairs) == [(680, 60), (700, 50), (950, 80)]
    assert any("repeats of the header were skipped: 2" in note for note in pairs.notes)


def test_labels_that_differ_only_in_case_are_noted():
    times = {"birth_time": "born", "division_time": "divided"}
    pairs = read_cycles(
        FILES / "label_case.csv", birth="sb", division="sd", lineage="channel", **times
    )
    assert sum("differ only in case" in note for note in pairs.notes) == 1


def test_columns_that_jump_apart_are_noted_and_the_advice_works():
    wide, cells = table("wide_one_column_a_cell.csv"), ["Cell1", "Cell2", "Cell3"]

    def is_noted(frame):
        return any(
            "different times" in note
            for note in read_frames(frame, series=cells, time="time").notes
        )

    assert is_noted(wide)
    assert not is_noted(wide.assign(Cell2=wide.Cell1**2, Cell3=3 * wide.Cell1))
    assert (
        len(read_frames(wide.melt("time"), series="value", time="time", lineage="variable")) == 58
    )
