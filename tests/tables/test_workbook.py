import datetime
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from jaxpdmp.io import ReadError, read_pairs
from jaxpdmp.tables import errors
from tests.io.films import read_frames

TABLE = [["pre", "post"], [3.9, 1.95], [4, 2]]


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return book


def read(path, **options):
    return read_pairs(path, pre="pre", post="post", **options)


def test_an_untidy_sheet_behind_notes(book):
    cells = [["Run 7"], [], [None, "Pre ", "post"], [None, "3,9", 1.95], [], [None, 4, "#N/A"]]
    pairs = read(book(notes=[["see the next sheet"]], cells=[*cells, [None, " 4", 2]]))
    assert_array_equal([pairs.pre, pairs.post], [[3.9, 4], [1.95, 2]])
    assert pairs.n_dropped == 1
    assert pairs.origin(1).endswith("book.xlsx, sheet 'cells', row 7")


def test_choice_of_sheet(book):
    path = book(glucose=TABLE, glycerol=[TABLE[0], [3, 1.5]])
    assert read(path, sheet="Glycerol").pre == read(path, sheet=2).pre == [3]
    with pytest.raises(ReadError, match=r"'glucose', 'glycerol' each have .* sheet option"):
        read(path)
    with pytest.raises(ReadError, match=r"no sheet 'lb'.*'glucose', 'glycerol'"):
        read(path, sheet="lb")


def test_a_gap_in_a_lone_column_is_a_missing_frame(book):
    pairs = read_frames(book(cells=[["x"], [4.0], [], [2.0], [4.5], [2.5]]), series="x")
    assert (pairs.post.tolist(), pairs.n_dropped) == ([2.5], 1)


@pytest.mark.parametrize("cell", [datetime.datetime(2024, 9, 3), True, "tall"])
def test_cells_that_are_no_numbers(book, cell):
    with pytest.raises(ReadError, match=r"sheet 'cells', row 4: .* is not a number"):
        read(book(cells=[*TABLE, [cell, 2]]))


def test_a_truncated_workbook(book, write):
    with pytest.raises(ReadError, match="damaged"):
        read(write(book(cells=TABLE).read_bytes()[:-200], "cut.xlsx"))


def test_the_limit_is_on_the_unpacked_size(book, monkeypatch):
    monkeypatch.setattr(errors, "MAX_WORKBOOK_BYTES", 100_000)
    path = book(cells=TABLE)
    assert len(read(path)) == 2
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(100_000))
    assert path.stat().st_size < 10_000
    with pytest.raises(ReadError, match="100,000 bytes once unpacked"):
        read(path)


def test_a_far_cell_cannot_inflate_the_table(book):
    with pytest.raises(ReadError, match="cells; save"):
        read(book(cells=[*TABLE, *[[4, 2]] * 700, {"XFD": 1}]))
