import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cytobayes.cytometry import InputError, read, read_column, read_study

CLEAN = "CD4 µ,CD8\n1.5,-2\n3.25,4000\n5,6.5\n"
VALUES = [[1.5, -2], [3.25, 4000], [5, 6.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode(), mtime=0),
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        "sep=;\n" + EUROPEAN,
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\n\n,\n  \n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("-", "−").rstrip(),
        "# " + CLEAN,
        "Exported on Monday\n\n" + CLEAN,
        "Tube 3,\n" + CLEAN,
        "Donor 7, day 2, unstimulated\n" + CLEAN,
        "$TOT,3\n$CYT,Aurora\n$P1N,FL1\n$P1R,1024\n$PAR,2\n$FIL,a.fcs\n\n" + CLEAN,
        ",CD4 µ,CD8\n0,1.5,-2\n1,3.25,4000\n2,5,6.5\n",
        '"","CD4 µ","CD8"\n"1",1.5,-2\n"2",3.25,4000\n"3",5,6.5\n',
        '"CD4 µ" "CD8"\n"1" 1.5 -2\n"2" 3.25 4000\n"3" 5 6.5\n',
        'CD4 µ,note,CD8\n1.5,"a, b",-2\n3.25,"two\nlines",4000\n5,,6.5\n',
    ],
    ids=lambda content: ascii(content[:30]),
)
def test_every_spelling_of_a_table_gives_the_same_events(save, content):
    sample = read(save(content))
    assert sample.markers == ("CD4 µ", "CD8")
    assert_array_equal(sample.events, VALUES)


def test_one_stray_byte_leaves_the_header_alone(save):
    assert read(save("CD4 µ,note\n1,a\n2,".encode() + b"\xe9\n")).markers == ("CD4 µ",)
    assert read(save("CD4 µ,".encode() + b"\xe9\n1,2\n")).markers == ("CD4 µ", "é")


def test_a_channel_is_found_by_detector_or_marker_in_any_case(save):
    sample = read(save("FSC-A,Comp-FITC-A :: CD4\n1,2\n"))
    assert [sample.index(name) for name in ("cd4", "COMP-FITC-A", "Comp-FITC-A :: CD4", "fsc-a")] == [1, 1, 1, 0]
    with pytest.raises(InputError, match="nearest names are Comp-FITC-A"):
        sample.index("FITC")


@pytest.mark.parametrize("name", ["label", "Population", "cluster_id"])
def test_labels_are_left_out_unless_named(save, name):
    path = save(f"a,{name}\n1,2\n3,1\n")
    study = read_study(path)
    assert study.channels == ("a",)
    assert f"look like labels: {name}" in study.notices[0]
    assert read_study(path, channels=["a", name]).channels == ("a", name)


@pytest.mark.parametrize(
    ("content", "markers", "values"),
    [
        ("1,2\n3,4\n", ("V1", "V2"), [[1, 2], [3, 4]]),
        ("0,1\n3.5,4\n", ("0", "1"), [[3.5, 4]]),
        ("CD4,530\n1,2\n3,4\n", ("CD4", "530"), [[1, 2], [3, 4]]),
        ("CD4\n1.5\n2\n", ("CD4",), [[1.5], [2]]),
        ("a,a\n1,2\n", ("a", "a_2"), [[1, 2]]),
        ("a,b\n,2\nNA,NaN\ninf,3\n", ("a", "b"), [[np.nan, 2], [np.nan, np.nan], [np.inf, 3]]),
        ("Comp-FITC-A :: CD4,FSC-A\n1,2\n", ("CD4", "FSC-A"), [[1, 2]]),
    ],
)
def test_headers_and_missing_cells(save, content, markers, values):
    sample = read(save(content))
    assert sample.markers == markers
    assert_array_equal(sample.events, values)


def test_no_digit_is_lost(save):
    values = np.random.default_rng(0).normal(size=(200, 2))
    assert_array_equal(read(save(pd.DataFrame(values, columns=["a", "b"]).to_csv())).events, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\na,b\n1,2\n\n3,oops\n5,6\n7,8\n", "line 5, column 'b': 'oops'"),
        ("a,b\noops,2\n3,4\n5,6\n", "line 2, column 'a': 'oops'"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n7,8\n9,1\n2,3\n", "line 4, column 'a'"),
        ("a,b\n1,2\n3,4\n5,6\n7", "line 5 has 1 cells"),
        ("a,b\n1,2\n3,4,9\n5,6\n7,8\n", "line 3 has 3 cells"),
        ("a,b\n1.5,2,3\n4.5,5,6\n", "header has 2"),
        ("a\tb\n1,234\t5\n2,345\t6\n", "decimals or thousands"),
        ('a,b\n"1,234.5",1.5\n"2,345.5",2.5\n', "line 2, column 'a'"),
        ("a,b\n", "no events"),
        ("a,b\nx,y\nz,w\n", "no column holds numbers"),
        ("", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut off"),
        (b"PAR1\0", "Parquet"),
        (b"\x89HDF\r\n", "h5ad"),
        (bytes(range(256)), "neither FCS"),
    ],
)
def test_faults_are_errors_that_say_where(save, content, message):
    with pytest.raises(InputError, match=rf"table\.csv: .*{message}"):
        read(save(content))


def test_a_stray_word_matters_only_in_a_column_that_is_used(save):
    path = save("a,b\n1,2\n3,oops\n5,6\n")
    assert read_study(path, channels=["a"]).markers == read_study(path, exclude=["b"]).markers == ("a",)
    for options in ({}, {"channels": ["B"]}):
        with pytest.raises(InputError, match="line 3"):
            read_study(path, **options)


def test_a_column_has_one_value_for_each_event(save):
    path = save("a,Type,label\n1,T,1\n\n,,\n2,,2\n3,None,debris\n")
    assert "text columns: Type, label" in read(path).notices[-1]
    assert read_column(path, "type").tolist() == ["T", "", "None"]
    assert read_column(path, "label").tolist() == ["1", "2", "debris"]
    assert read_column(path, "a").tolist() == [1, 2, 3]
    assert read_column(save("label\nT cell\nB cell\nT cell\n"), "label").tolist() == [
        "T cell",
        "B cell",
        "T cell",
    ]
    with pytest.raises(InputError, match="nearest names are label"):
        read_column(path, "lable")


def test_frames_lose_text_and_keep_missing_values():
    columns = {"a": pd.array([1, None], "Int64"), "b": ["1.5", " 2"], "c": ["x", "y"], "d": [True, False]}
    frame = pd.DataFrame(columns | {"e": pd.Categorical([1, 2])})
    sample = read(frame)
    assert_array_equal(sample.events, [[1, 1.5], [np.nan, 2]])
    assert "c, d, e" in sample.notices[0]
    assert list(sample.to_frame()) == ["a", "b"]


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
def test_objects_are_never_changed(stained, wrap):
    source = wrap(stained())
    assert read(source, transform="arcsinh").events.max() < 10
    assert read_study(source, transform="logicle").samples[0].events.max() < 2
    assert_array_equal(source, stained())


def test_arrays_keep_their_precision_and_their_masks():
    assert read(np.array([[2**24 + 1]])).events.item() == 2**24 + 1
    assert read(np.ones((2, 2), np.float32)).events.dtype == np.float32
    assert_array_equal(read(np.ma.masked_equal([1, 2], 2)).events, [[1], [np.nan]])
    assert read(np.ones((2, 3))).checksum != read(np.ones((3, 2))).checksum


@pytest.mark.parametrize(
    "source",
    [None, np.ones((2, 2, 2)), np.ones((0, 2)), np.array([["a"]]), type("AnnData", (), {})(), "no.fcs"],
)
def test_other_sources_are_refused(source):
    with pytest.raises(InputError):
        read(source)


def test_linear_values_get_a_notice(stained):
    assert "look untransformed" in read(stained()).notices[0]
    assert read(np.arcsinh(stained() / 150)).notices == ()


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("notes", [['"', '"', "ok"], ['"odd', "ok", 'end"'], ['"', "ok", "ok"]])
def test_a_stray_quotation_mark_is_located(save, delimiter, notes):
    rows = ["a,b,note", "1,2,ok", *(f"3,4,{note}" for note in notes), "5,6,ok"]
    with pytest.raises(InputError, match="quotation mark on line 3"):
        read(save("\n".join(rows).replace(",", delimiter)))


def test_inches_are_no_quotation(save):
    assert len(read(save('a,note\n1,5" dish\n2,ok\n3,7" dish\n')).events) == 3


@pytest.mark.parametrize(
    "content", ["a;b\n1.054;811\n976;1.114\n", "a;b\n1,054;811\n976;1,114\n", "a,b\n12.054,8\n976,1\n"]
)
def test_thousands_separators_are_not_taken_for_decimals(save, content):
    with pytest.raises(InputError, match=r"line 2.*separate thousands"):
        read(save(content))


def test_a_late_thousands_separator_is_found_too(save):
    with pytest.raises(InputError, match=r"'1\.054' on line 4002"):
        read(save("a;b\n" + "811;976\n" * 4000 + "1.054;3\n"))


def test_three_decimals_are_not_taken_for_thousands(save):
    assert read(save("a;b;label\n1.054;2.500;811\n2;3.125;3\n")).events[:, 0].tolist() == [1.054, 2]
