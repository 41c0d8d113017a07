"""Packed files, Parquet, open files, Arrow, and headers of several rows or experiments."""

import bz2
import gzip
import io
import lzma
import pathlib

import pandas
import pyarrow
import pytest
from numpy.testing import assert_array_equal

from jaxpdmp.io import ReadError, read_pairs
from jaxpdmp.tables import errors
from tests.io.films import read_frames

FILES = pathlib.Path(__file__).parent.parent / "files"
TEXT = "pre,post,cell\n3.9,1.95,a\n4.25,2.125,a\n4,,b\n"
FRAME = pandas.read_csv(io.StringIO(TEXT))
PRE, POST = [4.0, 4.2, 4.4, 4.3], [2.1, 2.0, 2.3, 2.2]


def read(source, **options):
    return read_pairs(source, **{"pre": "pre", "post": "post"} | options)


SOURCES = {
    "gzip": lambda write: write(gzip.compress(TEXT.encode("utf-16"))),
    "bzip2": lambda write: write(bz2.compress(TEXT.encode(), 1)),
    "xz": lambda write: write(lzma.compress(TEXT.encode())),
    "Parquet": lambda write: write(FRAME.to_parquet()),
    "open text": lambda _: io.StringIO(TEXT),
    "open Parquet": lambda _: io.BytesIO(FRAME.set_index("cell").to_parquet()),
    "open gzip": lambda _: [gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(TEXT.encode())))],
    "Arrow-backed": lambda _: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "Arrow": lambda _: pyarrow.Table.from_pandas(FRAME),
    "dictionary": lambda _: FRAME.to_dict("list"),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_sources(write, source):
    pairs = read(source(write), lineage="cell")
    assert (pairs.pre.tolist(), pairs.post.tolist()) == ([3.9, 4.25], [1.95, 2.125])
    assert pairs.n_dropped == 1


def test_limits_hold_once_unpacked(write, monkeypatch):
    monkeypatch.setattr(errors, "MAX_BYTES", 5000)
    monkeypatch.setattr(errors, "MAX_CELLS", 5000)
    long = "pre,post\n" + "4,2\n" * 9000
    with pytest.raises(ReadError, match="5,000 bytes once unpacked"):
        read(write(gzip.compress(long.encode())))
    with pytest.raises(ReadError, match="5,000 bytes"):
        read(io.StringIO(long))
    with pytest.raises(ReadError, match="5,000 cells"):
        read(write(pandas.read_csv(io.StringIO(long)).to_parquet()))


def test_damaged_sources(write):
    for whole in gzip.compress(TEXT.encode()), FRAME.to_parquet():
        with pytest.raises(ReadError, match="damaged"):
            read(write(whole[:-9]))
    path = write(TEXT.replace("a", "µ"), encoding="cp1252")
    with open(path, encoding="utf-8") as file, pytest.raises(ReadError, match=r"not utf-8.*'rb'"):
        read(file)
    with pytest.raises(ReadError, match="closed file"):
        read(file)


def test_several_rows_of_names(write):
    for columns in ("AREA", "FRAME", "TRACK_ID"), (6, 5, 3), ("Area", "T", "Track ID"):
        options = dict(zip(("series", "time", "lineage"), columns, strict=True))
        assert_array_equal(read_frames(FILES / "trackmate_one_line.csv", **options).post, POST)
    path = write("mother,,daughter,\nwidth,length,width,length\n1,4.0,1,2.1\n1,4.2,1,2.0\n")
    frame = pandas.DataFrame({("mother", "length"): PRE[:2], ("daughter", "length"): POST[:2]})
    for source in path, frame:
        pairs = read(source, pre="mother length", post="daughter length")
        assert_array_equal([pairs.pre, pairs.post], [PRE[:2], POST[:2]])


def test_experiments_side_by_side(write):
    table = pandas.read_excel(FILES / "side_by_side.xlsx", header=None, engine="openpyxl")
    table.insert(2, "empty", None)
    for path in FILES / "side_by_side.xlsx", write(table.to_csv(index=False, header=False)):
        pairs = read_frames(path, series="Mass (pg)", time="Time (h)")
        assert_array_equal([pairs.pre, pairs.post], [[*PRE, 4.3, 4.5], [*POST, 2.4, 2.3]])
        assert (pairs.lineage.tolist(), pairs.dropped) == ([0, 0, 0, 0, 1, 1], {})
        assert_array_equal(read_frames(path, series="Exp 2 Mass (pg)").post, [2.4, 2.3])
    with pytest.raises(ReadError, match="columns 2 and 3 are each called"):
        read_frames(write("t,x,x\n0,4,1\n1,2,1\n"), series="x", time="t")


@pytest.mark.parametrize("name", ["comma_space_dates.csv", "comma_space_header.csv"])
def test_spaces_after_commas_shift_no_column(name):
    assert_array_equal(read_frames(FILES / name, series=4).post, [2107, 2007, 2307, 2207])


@pytest.mark.parametrize(
    "line",
    [
        "well 12345 67890, 4, 2",
        "101,102,103,104\t4\t2",
        "101,102,103,104;4;2",
        '"101;102;103;104",4,2',
        "2030-01-05 08:00:00 , 4 , 2",
        "Smith, J.|4|2",
        "1234,5 4,0 2,0",
    ],
)
def test_other_marks_in_a_field_shift_no_column(write, line):
    pairs = read(write(f"{line}\n" * 3), pre=2, post=3)
    assert (pairs.pre.tolist(), pairs.post.tolist()) == ([4] * 3, [2] * 3)


def test_two_plausible_delimiters_are_refused(write):
    rows = "cell 12,4\ncell 12,2\n"
    with pytest.raises(ReadError, match=r"delimiter is ambiguous.* ',' or 'space'"):
        read_frames(write(rows), series=2)
    assert read_frames(write("name,size\n" + rows), series=2).post == [2]


def test_what_is_no_table(write):
    for path in FILES / "moma.csv", write('<?xml v="1"?>\n<Spot F="1" />\n<Spot F="2" />\n'):
        with pytest.raises(ReadError, match="not a table"):
            read_frames(path, series="cell_height", time="frame")


def test_tiny_numbers_keep_their_digits(write):
    assert read(write("pre,post\n0.0000000000000043999,1\n")).pre == [4.3999e-15]
