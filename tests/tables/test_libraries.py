"""What csv, pandas, pyarrow, openpyxl, calamine and dateutil would get wrong on their own."""

import csv
import datetime
import io
from decimal import Decimal

import dateutil.parser
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH
from python_calamine import CalamineError, CalamineWorkbook

from jaxpdmp.io import ReadError, read_cycles, read_pairs
from jaxpdmp.tables import errors, workbook

LONG_IDS = [20300105081500000 + k for k in (0, 0, 1, 1, 2, 2)] + [None]


def read(source, **options):
    return read_pairs(source, pre="a", post="b", **options)


def with_states(**columns):
    n = len(next(iter(columns.values())))
    return columns | {"a": 4 + np.arange(n) / 10, "b": 2 + np.arange(n) / 10}


def as_parquet(columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def as_workbook(rows, epoch=WINDOWS_EPOCH, first_format=None):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for number, row in enumerate(rows, 1):
        book.active.append(row)
        if first_format and number > 1:
            book.active.cell(number, 1).number_format = first_format
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def test_decimal_commas_are_no_delimiter_though_the_sniffer_takes_them_for_one():
    text = "3,9;1,95\n4,25;2,125\n"
    assert csv.Sniffer().sniff(text, ",;").delimiter == ","
    assert read_pairs(io.StringIO(text), pre=1, post=2).post.tolist() == [1.95, 2.125]


@pytest.mark.parametrize("form", [dict, pa.table, as_parquet])
def test_decimals_are_numbers(form):
    doses = [Decimal(text) for text in ("0.10", "0.10", "2.00")]
    columns = with_states(dose=doses, flag=[Decimal(0), Decimal(1), Decimal(0)])
    assert read(form(columns), where={"dose": 0.1}, forced="flag").forced.tolist() == [False, True]
    assert read(form(columns), where={"dose": "2"}).pre.tolist() == [4.2]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "float64"])
@pytest.mark.parametrize("value", [0.1, "0.1", Decimal("0.1")])
def test_a_filter_is_compared_in_the_precision_of_its_column(dtype, value):
    frame = pd.DataFrame(with_states(dose=pd.Series([0.1, 0.2, 0.1]).astype(dtype)))
    assert read(frame, where={"dose": value}).pre.tolist() == [4.0, 4.2]


@pytest.mark.parametrize("form", [dict, pa.table, as_parquet])
def test_long_labels_stay_apart_beside_a_null(form):
    pairs = read(form(with_states(cell=LONG_IDS)), lineage="cell")
    assert pairs.lineage.tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("labels", [np.array(LONG_IDS, float), np.float32([1, 2, 2**24 + 1])])
def test_labels_that_floats_have_already_rounded_are_refused(labels):
    with pytest.raises(ReadError, match="too long a label"):
        read(with_states(cell=labels), lineage="cell")


@pytest.mark.parametrize("late", [("1.1", "1.10"), ("1e1", "10"), (*LONG_IDS[1:3], "")])
def test_labels_late_in_a_file_are_text_too(late):
    text = "cell,a,b\n" + "1,4.5,2.5\n" * 300 + "".join(f"{label},4.4,2.2\n" for label in late)
    assert len(set(read(io.StringIO(text), lineage="cell").lineage)) == 3


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#WERT!", "#¡VALOR!", "#NOM?", "Err:502"])
def test_any_error_of_a_spreadsheet_is_a_missing_value(error):
    pairs = read(io.StringIO(f"a,b\n4.0,2.0\n4.2,2.1\n4.4,{error}\n4.6,2.3\n"))
    assert (len(pairs), pairs.n_dropped) == (3, 1)


@pytest.mark.parametrize(
    "form",
    [
        "2030-03-31 {}:30:00 UTC+0{}:00",
        "2030-03-31T{}:30:00GMT+0{}00",
        "31.03.2030 {}:30 utc+{}",
        "Sun Mar 31 2030 {}:30:00 GMT+0{}00 (Central European Time)",
    ],
)
@pytest.mark.parametrize(("sign", "minutes"), [("+", 60), ("-", 180)])
def test_an_offset_after_the_name_of_a_zone_keeps_its_sign(form, sign, minutes):
    assert dateutil.parser.parse("2030-03-31 01:30 UTC+01:00").utcoffset() < datetime.timedelta(0)
    born, divided = (form.replace("+", sign).format(*parts) for parts in (("01", 1), ("03", 2)))
    table = {"b": [2.0, 2.1], "d": [4.2, 4.0], "t0": [born, divided], "t1": [divided] * 2}
    pairs = read_cycles(table, birth="b", division="d", birth_time="t0", division_time="t1")
    assert pairs.dwell[0] == minutes


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("hours", [[21, 22, 25], [25, 26, 27], [24, 24 * 70, 24 * 58.5]])
@pytest.mark.parametrize("shown", ["h:mm:ss", "[h]:mm"])
def test_excels_times_past_a_day_are_durations(epoch, hours, shown):
    file = as_workbook([["wait", "a", "b"], *([h / 24, 4.0, 2.0] for h in hours)], epoch, shown)
    assert read(file, dwell="wait", time_unit="h").dwell.tolist() == hours


def test_a_formula_with_no_saved_value_is_refused_if_its_column_is_read():
    rows = [["a", "b", "ratio"], [4.0, 2.0, "=B2/A2"], [4.2, 2.1, datetime.time(1)]]
    assert len(read(as_workbook(rows))) == 2
    with pytest.raises(ReadError, match="row 4: cell A4 is a formula with no saved value"):
        read(as_workbook([*rows, ["=A2+0.2", "=A4/2"], [4.6, 2.3]]))


def test_a_workbook_past_the_limit_is_refused_before_a_row_is_parsed(monkeypatch):
    monkeypatch.setattr(errors, "MAX_WORKBOOK_CELLS", 50)
    monkeypatch.delattr(workbook, "_rows")
    with pytest.raises(ReadError, match="cells"):
        read(as_workbook([["a", "b"], *[[4.0, 2.0]] * 30]))


def test_a_column_of_lists_that_pandas_saved_does_no_harm():
    outline = pd.Series([[1, 2], [3]], dtype=pd.ArrowDtype(pa.list_(pa.int64())))
    assert len(read(io.BytesIO(pd.DataFrame(with_states(outline=outline)).to_parquet()))) == 2


def by_calamine(file):
    book = CalamineWorkbook.from_filelike(file)
    return book.get_sheet_by_index(0, load_merged_cells=False).to_python()


def test_a_formula_with_no_saved_value_is_no_blank_though_calamine_reads_one():
    rows = [["a", "b"], [4.0, 2.0], [4.2, "=A3/2"], [4.6, 2.3]]
    assert by_calamine(as_workbook(rows))[2] == [4.2, ""]
    with pytest.raises(ReadError, match="B3 is a formula with no saved value"):
        read(as_workbook(rows))


def test_a_stray_cell_far_away_does_no_harm_though_calamine_refuses_the_sheet():
    book = openpyxl.load_workbook(as_workbook([["a", "b"], [4.0, 2.0], [4.2, 2.1]]))
    book.active["XFD60000"] = " "
    book.save(file := io.BytesIO())
    with pytest.raises(CalamineError, match="limit"):
        by_calamine(io.BytesIO(file.getvalue()))
    assert read(io.BytesIO(file.getvalue())).post.tolist() == [2.0, 2.1]
