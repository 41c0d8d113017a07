"""Files as programs and instruments write them: the right pairs, or an error that names why."""

import io
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from jaxpdmp.io import ReadError, read_pairs
from tests.io.films import read_frames

TABLE = pandas.DataFrame({"pre": 4 + np.arange(100) / 100, "post": 2.0, "note": "ok"})


def read(source, **options):
    return read_pairs(source, pre="pre", post="post", **options)


def workbook(table):
    table.to_excel(file := io.BytesIO(), index=False)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_comment_mark_within_quotes_is_text(delimiter):
    table = TABLE.assign(note=np.where(TABLE.index % 50 == 10, 'a "bad" frame\n# lost: 2', "ok"))
    text = table.to_csv(index=False, sep=delimiter) + '# the end, 5" tall\n'
    assert_array_equal(read(io.StringIO(text)).pre, TABLE.pre)


def test_none_is_a_condition():
    text = TABLE.assign(note=["None", "IPTG"] * 50).to_csv(index=False)
    assert len(read(io.StringIO(text), given="note")) == 100
    assert len(read(io.StringIO(text), where={"note": "None"})) == 50


def test_the_delimiter_is_that_which_shows_the_most_names():
    text = "pre,post,box,cell;\n" + "4,2,1;70;50;60,7\n" * 5
    with pytest.raises(ReadError, match=r"no column 'cell'.*'cell;'"):
        read(io.StringIO(text), lineage="cell")


def test_columns_in_the_other_byte_order():
    columns = {
        name: TABLE[name].to_numpy(np.dtype("f8").newbyteorder()) for name in ("pre", "post")
    }
    assert_array_equal(read(columns | {"id": np.ones(100, ">i4")}, lineage="id").pre, TABLE.pre)


def test_a_parquet_column_that_pandas_cannot_hold_matters_only_if_it_is_asked_for():
    far = pa.array([10**7] * 2, pa.date32())
    pq.write_table(pa.table({"pre": [4.0, 5], "post": [2.0, 3], "day": far}), file := io.BytesIO())
    assert len(read(io.BytesIO(file.getvalue()))) == 2
    with pytest.raises(ReadError, match="day"):
        read_pairs(io.BytesIO(file.getvalue()), pre="day", post="post")


def test_a_header_coloured_to_the_sheets_edge():
    book = openpyxl.load_workbook(workbook(TABLE))
    book.active.cell(1, 16_384).fill = openpyxl.styles.PatternFill("solid", fgColor="FFFF00")
    book.save(file := io.BytesIO())
    assert len(read(io.BytesIO(file.getvalue()))) == 100


def test_formulas_whose_zeros_were_never_computed():
    """XlsxWriter saves zero as each formula's value, and asks that all be computed on opening."""
    saved, file = zipfile.ZipFile(workbook(TABLE.assign(post="=A2/2"))), io.BytesIO()
    assert b'fullCalcOnLoad="1"' in saved.read("xl/workbook.xml")
    with zipfile.ZipFile(file, "w") as changed:
        for name in saved.namelist():
            data = saved.read(name).replace(b"<v></v>", b"<v>0</v>")
            changed.writestr(
                name, data.replace(b"<v />", b"<v>0</v>").replace(b"<v/>", b"<v>0</v>")
            )
    with pytest.raises(ReadError, match="formula with no saved value"):
        read(io.BytesIO(file.getvalue()))


def test_threads_leave_the_filters_of_warnings_as_they_were():
    data = workbook(TABLE).getvalue()
    read(io.BytesIO(data))
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: read(io.BytesIO(data)), range(16)))
    assert warnings.filters == before


def family(k, lost=False):
    """A mother for three frames, and her daughters, or herself found again, for three more."""
    late = [(3 * k + 2, t, 4.0) for t in (4, 5, 6)] * lost
    twins = [(3 * k + d, t, 3.5 + d / 10) for d in (2, 3) for t in (3, 4, 5)]
    return [(3 * k + 1, t, 4.0) for t in range(3)] + (late or twins)


def tracks(rows, edges):
    table = pandas.DataFrame(rows, columns=["id", "t", "x"])
    return read_frames(table, series="x", time="t", id="id", edges=edges)


def test_a_link_over_a_lost_frame_is_no_division():
    rows = [row for k in range(9) for row in family(k, lost=k > 5)]
    ids = sorted({row[0] for row in rows if row[0] % 3 != 1})
    assert len(tracks(rows, {"parent": [i - (i - 1) % 3 for i in ids], "child": ids})) == 12


@pytest.mark.parametrize(
    "names", [("daughter", "sister"), ("child1", "child2"), ("Daughter A", "Daughter B")]
)
def test_both_daughters_in_one_row_of_links(names):
    mothers = 3 * np.arange(5) + 1
    edges = {"mother": mothers, names[0]: mothers + 1, names[1]: mothers + 2}
    assert_array_equal(tracks([r for k in range(5) for r in family(k)], edges).post, [3.7, 3.8] * 5)


def test_ilastiks_zero_for_a_merged_object_is_no_size():
    table = pandas.DataFrame([r for k in range(5) for r in family(k)], columns=["id", "t", "x"])
    table["parent"] = np.where(table.id % 3 == 1, 0, table.id - (table.id - 1) % 3)
    table["mergerLabelId"] = (table.id <= 3) & (table.t == 3)
    table["x"] *= ~table.mergerLabelId
    pairs = read_frames(table, series="x", time="t", id="id", parent="parent")
    assert (len(pairs), pairs.post.min()) == (8, 3.7)
