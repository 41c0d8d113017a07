"""Ordinary text files give the clean file's result, and bad ones a line that says why."""

import gzip

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxpdmp.io import ReadError, read_cycles, read_pairs
from jaxpdmp.tables import errors
from tests.io.films import read_frames

ROWS = "3.9,1.95\n4.25,2.125\n4,2\n"
CLEAN = "pre,post\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(path, **options):
    return read_pairs(path, **{"pre": "pre", "post": "post", **options})


def assert_clean(pairs):
    assert_array_equal(pairs.pre, [3.9, 4.25, 4.0])
    assert_array_equal(pairs.post, [1.95, 2.125, 2.0])
    assert pairs.n_dropped == 0


HEADED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "runs of spaces": "  pre   post\n  3.9   1.95 \n 4.25 \t2.125\n    4 2\n",
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": 'pre,post\n"3,9","1,95"\n"4,25","2,125"\n4,2\n',
    "quoted": '"pre","post"\n"3.9", "1.95"\n"4.25","2.125"\n"4","2"',
    "CR": CLEAN.replace("\n", "\r"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    "mark": "\ufeff" + CLEAN,
    "case and spaces": " PRE , Post \n" + ROWS,
    "title": 'Run 7, on the 5" plate\n\n' + CLEAN,
    "quote in a comment": '# size,"large\n' + CLEAN,
    "details": "Exported,2024-01-05\nInterval,5\n" + CLEAN,
    "comments": "# a, b, c\n" * 150 + "pre,post\n3.9,1.95\n# a, b, c\n4.25,2.125\n4,2\n",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "excel hint": "sep=;\n" + GERMAN,
    "groups": "mother,daughter\n" + CLEAN,
    "units": "pre,post\nµm,µm\n" + ROWS,
    "empty rows": "\n\npre,post\n\n3.9,1.95\n  \n,\n\t\n4.25,2.125\n4,2\n,\n\n",
    "delimiter ends rows": "pre,post\n" + ROWS.replace("\n", ",\n"),
    "totals": CLEAN + "Total,6.075\n",
    "header over two lines": 'pre,post,"area\n(px)"\n' + ROWS.replace("\n", ",7\n"),
}


@pytest.mark.parametrize("text", HEADED.values(), ids=HEADED)
@pytest.mark.parametrize(("pre", "post"), [("pre", "post"), (1, "2")])
def test_ordinary_files(write, text, pre, post):
    assert_clean(read(write(text), pre=pre, post=post))


@pytest.mark.parametrize(
    "text",
    [
        ",pre,,post,\n,3.9,,1.95,\n,4.25,,2.125,\n,4,,2,\n",
        '"pre" "post"\n"1" 3.9 1.95\n"2" 4.25 2.125\n"3" 4 2\n',
        "id\tpre\tpost\ncell 101\t3.9\t1.95\ncell 102\t4.25\t2.125\ncell 103\t4\t2\n",
        "id,pre,post\n#1,3.9,1.95\n#2,4.25,2.125\n#3,4,2\nMean,4.05,2.025\n",
        "by,pre,post\nmean,3.9,1.95\nmean,4.25,2.125\nmean,4,2\n",
    ],
)
def test_other_columns(write, text):
    assert_clean(read(write(text)))


@pytest.mark.parametrize("above", ["", "My cells\n", "# pre post note\n", "\ufeff"])
def test_no_header_keeps_the_first_row(write, above):
    assert_clean(read(write(above + ROWS), pre=1, post=2))


@pytest.mark.parametrize("header", ["old (µm) new (µm)", "old (µm)   new (µm)"])
def test_names_with_spaces_between_runs_of_spaces(write, header):
    path = write(header + "\n" + ROWS.replace(",", " "))
    assert_clean(read(path, pre="old (µm)", post="new (µm)"))


@pytest.mark.parametrize("name", ["µm", "Größe", "T °C"])
@pytest.mark.parametrize("code", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(write, name, code):
    pairs = read(write(f"{name},post\n{ROWS}", encoding=code), pre=name)
    assert_clean(pairs)
    assert pairs.names == ((name,), ("post",))


@pytest.mark.parametrize(
    ("name", "code"),
    [("длина", "cp1251"), ("długość", "cp1250"), ("長さ、", "cp932"), ("长度", "gbk")],
)
@pytest.mark.parametrize("pad", ["", "\n"])
def test_another_code_page_needs_its_option_only_for_a_name_that_it_garbles(write, name, code, pad):
    path = write(f"{name},post\n{ROWS}{pad}", encoding=code)
    assert_clean(read(path, pre=1))
    assert_clean(read(path, pre=name, encoding=code))
    with pytest.raises(ReadError, match="set the encoding option"):
        read(path, pre=name)


def test_options_overrule_detection(write):
    path = write("0:1\n" + ROWS.replace(",", ":"), encoding="cp037")
    assert_clean(read(path, pre="0", post="1", header=1, delimiter=":", encoding="cp037"))


def test_thousands_marks_need_the_decimal_option(write):
    path = write("pre\tpost\n1,234\t2,468\n")
    with pytest.raises(ReadError, match=r"row 2: '1,234' .* ambiguous.* decimal option"):
        read(path)
    assert read(path, decimal=",").pre == [1.234]
    assert read(path, decimal=".").pre == [1234]
    assert read(write("pre;post\n1.234,5;1\u00a0000,5\n")).post == [1000.5]


def test_three_decimals_beside_semicolons(write):
    pairs = read(write("pre;post\n4,250;2,125\n"))
    assert pairs.pre == [4.25]
    assert "decimal marks" in pairs.notes[0]


def test_format_that_shows_only_late(write):
    pairs = read(write("pre;post\n" + "4;2\n" * 2000 + "4,5;2,25;\n"))
    assert (len(pairs), pairs.pre[-1], pairs.post[-1]) == (2001, 4.5, 2.25)


def test_a_title_full_of_numbers(write):
    title = "Experiment 12 on 3 May 2024\n"
    assert read(write(title + "pre,post\n4,2\n")).pre == [4]
    assert_clean(read(write(title + ROWS.replace(",", " ")), pre=1, post=2))


def test_a_header_of_numbers_is_pointed_out(write):
    path = write("0,1\n" + ROWS)
    assert "header option" in read(path, pre=1, post=2).notes[0]
    assert_clean(read(path, pre=1, post=2, header=1))


def test_lone_column(write):
    pairs = read_frames(
        write("cell length\n4,5\n2,1\n4,2\n\n2,2\n4,4\n2,3\n\n"), series="cell length"
    )
    assert_array_equal(pairs.post, [2.1, 2.3])
    assert pairs.n_dropped == 1


@pytest.mark.parametrize("missing", ["", "NA", "NaN", " n/a ", "#DIV/0!", "inf"])
@pytest.mark.parametrize("row", ["{0},2.5", "4.5,{0}", "NA,{0}"])
def test_a_missing_value_drops_its_pair(write, missing, row):
    pairs = read(write(f"pre,post\n{row.format(missing)}\n{ROWS}"))
    assert_array_equal(pairs.pre, [3.9, 4.25, 4.0])
    assert pairs.n_dropped == 1


LONG = CLEAN + ROWS * 500
BAD = {
    "text": ("Title\n\n" + CLEAN + "\ntall,2\n", r"row 8: 'tall' in column 'pre' is not a number"),
    "text first": ("pre,post\nab,cd\n" + ROWS, "row 2: 'ab'"),
    "text after a line break": ('pre,post,n\n4,2,"a\nb"\n4,2,c\nx,2,d\n', "row 5: 'x'"),
    "mixed marks": ("pre;post\n3,9;1,9\n4.5;2,1\n", "row 3: '4.5' .* decimal mark"),
    "unknown column": ("pre,after\n" + ROWS, "row 1: no column 'post'.* 'pre', 'after'"),
    "no header": (ROWS, "no column 'pre', and no header"),
    "twin columns": ("pre,post,post\n4,2,3\n", "columns 2 and 3"),
    "long row": (CLEAN + "1,234.5,2\n", "row 5: more fields"),
    "late long row": (LONG + "1,234.5,2\n", "row 1505: more fields"),
    "late long row, CR": ((LONG + "1,2,3\n").replace("\n", "\r"), "row 1505: more fields"),
    "bare decimal commas": (CLEAN.replace(".", ","), "row 2: more fields"),
    "every row long": ("pre,post\n4,5,2\n5,5,3\n", "row 2: more fields"),
    "only a mark below": ("pre,post\n\ufeff", "no data"),
    "short row": ("t pre post\n1 4 2\n2 4\n3 4 2\n", "row 3: only 2 of 3"),
    "zeroed block": (LONG + "\0" * 99 + ROWS, "row 1505: zero bytes"),
    "cut off": (CLEAN + "4.", "row 5: .* cut off"),
    "open quote": (LONG + '"4,2\n4,2\n', "row 1505: a quote is never closed"),
    "cut UTF-16": (CLEAN.encode("utf-16")[:-1], "not a text table"),
    "empty": ("", "nothing in it"),
    "header only": ("pre,post\n", "row 2: no data"),
    "all missing": ("pre,post\n4,NA\n", r"no pairs found .*value: 1"),
    "binary": (bytes(range(256)) * 4, "not a text table"),
    "packed twice": (gzip.compress(gzip.compress(CLEAN.encode())), "unpack it"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), r"\.xls"),
    "terminal codes": ("\x1b[2Ja,post\n" + ROWS, r"\\x1b\[2Ja"),
}


@pytest.mark.parametrize(("content", "message"), BAD.values(), ids=BAD)
def test_bad_files(write, content, message):
    path = write(content)
    with pytest.raises(ReadError, match=message) as caught:
        read(path)
    assert str(caught.value).startswith(str(path))
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    "option", [{"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "nope"}, {"header": 99}]
)
def test_bad_options(write, option):
    with pytest.raises(ReadError, match=next(iter(option))):
        read(write(CLEAN), **option)


def test_paths_that_are_no_files(tmp_path):
    for source, message in [(tmp_path, "a folder"), (tmp_path / "x", "opened"), ([], "no files")]:
        with pytest.raises(ReadError, match=message):
            read(source)


@pytest.mark.parametrize(("limit", "unit"), [("MAX_BYTES", "bytes"), ("MAX_CELLS", "cells")])
def test_limits(write, monkeypatch, limit, unit):
    monkeypatch.setattr(errors, limit, 100)
    assert_clean(read(write(CLEAN)))
    with pytest.raises(ReadError, match=f"limit of 100 {unit}"):
        read(write(LONG))


def test_a_file_large_enough_for_pandas_to_split(write):
    text = "Title\r\npre,post\r\n" + "4.0625,2.03125\r\n" * 400_000 + "\r\n{}\r\n"
    pairs = read(write(text.format("5,3")))
    assert (pairs.pre.sum(), pairs.origin(-1)[-10:]) == (1_625_005, "row 400004")
    for row in ("x,3", "5,3,1"):
        with pytest.raises(ReadError, match="row 400004"):
            read(write(text.format(row)))


PIECES = [*(bytes([c]) for c in b',;\t "#\n\n\r\0\xb5\xff-'), b"1", b"2.5", b"a", b"NA", b"4,2\n"]


@hypothesis.settings(max_examples=150)
@hypothesis.given(st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join))
def test_any_bytes_give_finite_pairs_or_a_read_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(content)
    for reader, columns in [
        (read_pairs, {"pre": 1, "post": 2}),
        (read_cycles, {"birth": 2, "division": 2, "lineage": 1}),
        (read_frames, {"series": 1}),
    ]:
        try:
            pairs = reader(path, **columns)
        except ReadError:
            continue
        assert np.isfinite([pairs.pre, pairs.post]).all()
