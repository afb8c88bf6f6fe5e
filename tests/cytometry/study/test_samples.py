"""Studies given as a folder, as one table with a sample column, or by a sheet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cytobayes.cytometry import InputError, read, read_study

POOLED = "a,tube,b\n1,007,5\n2,7,3\n3,007,9\n4,../x,1\n"
SHEET = "file,sample,donor,visit\nday1/a.fcs,Müller,007,1\nday1/b.fcs,,D2,\n"
FACTS = {"Müller": {"donor": "007", "visit": "1"}, "b": {"donor": "D2", "visit": ""}}


def names(study):
    return [sample.name for sample in study.samples]


@pytest.fixture
def tubes(fcs_file, stained):
    return [fcs_file(stained(size=size), name=f"day1/{name}.fcs") for name, size in (("a", 20), ("b", 30))]


def test_a_folder_gives_its_fcs_files_in_natural_order(fcs_file, stained, save, tmp_path):
    for name in ("tube10.FCS", "tube2.lmd", "sub/deeper.fcs"):
        fcs_file(stained(), name=name)
    save(b"\0\5\26\7", "._tube2.fcs")
    save("a\n1\n", "counts.csv")
    study = read_study(tmp_path)
    assert names(study) == ["tube2", "tube10"]
    assert study.notices == (f"{tmp_path}: did not read counts.csv",)


def test_a_folder_of_tables_may_hold_the_sheet_and_the_matrix(save, tmp_path):
    save("a,b\n1,2\n3,5\n", "x.csv")
    save("a\tb\n1,5\t2\n3\t7\n", "y.tsv")
    sheet, matrix = save("file,visit\nx.csv,1\ny.tsv,2\n", "sheet.csv"), save("a,b\n1,0.1\n0,1\n", "spill.csv")
    assert names(read_study(tmp_path, sheet=sheet, spillover=matrix)) == ["x", "y"]
    with pytest.raises(InputError, match=r"sheet\.csv: .*--sheet"):
        read_study(tmp_path)


def test_a_folder_without_events_is_an_error(save, tmp_path):
    save("text", "notes.docx")
    with pytest.raises(InputError, match=r"holds no \.fcs"):
        read_study(tmp_path)
    with pytest.raises(InputError, match="this is a folder"):
        read(tmp_path)


def test_a_sample_column_keeps_its_spelling_and_is_not_clustered(save):
    study = read_study(save(POOLED), sample_column="Tube")
    assert (names(study), study.channels) == (["007", "7", "__x"], ("a", "b"))
    assert [sample.rows.tolist() for sample in study.samples] == [[0, 2], [1], [3]]
    assert_array_equal(study.samples[0].events, [[1, 5], [3, 9]])


def test_a_channel_of_a_concatenated_file_can_be_the_sample_column(fcs_file, stained):
    path = fcs_file(np.column_stack([stained(), np.arange(400) % 2 + 1]), ["A", "B", "Well"])
    study = read_study(path, sample_column="well", transform="none")
    assert (names(study), study.channels) == (["1", "2"], ("A", "B"))
    assert_array_equal(study.samples[1].events, stained()[1::2])


def test_the_samples_of_several_tables_take_their_names_too(save):
    study = read_study([save(POOLED, "mon.csv"), save(POOLED, "tue.csv")], sample_column="tube")
    assert names(study)[::3] == ["mon_007", "tue_007"]


def test_names_that_differ_only_in_case_stay_apart(save):
    assert names(read_study(save("a,id\n1,x\n2,X\n"), sample_column="id")) == ["x", "X_2"]


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [(POOLED, "tub", "nearest names are tube"), (POOLED + "5,,2\n", "tube", "empty for 1 events, first for event 5")],
)
def test_faults_of_a_sample_column(save, content, column, message):
    with pytest.raises(InputError, match=rf"table\.csv: .*{message}"):
        read_study(save(content), sample_column=column)


@pytest.mark.parametrize(
    "content",
    [
        SHEET,
        *(SHEET.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")),
        SHEET.replace(",", ";").replace("/", "\\"),
        SHEET.replace(",", " \t ").replace("\n", "\r"),
        SHEET.replace("file,sample", "File name,Sample_ID"),
        "Sample\n\n" + SHEET.replace("\n", ",\n,,,\n"),
    ],
    ids=lambda content: ascii(content[:30]),
)
def test_every_spelling_of_a_sheet_gives_the_same_study(tubes, save, content):
    study = read_study(sheet=save(content, "sheet.csv"))
    assert [sample.path for sample in study.samples] == tubes
    assert (names(study), study.annotations) == (list(FACTS), FACTS)


def test_a_sheet_is_matched_to_files_by_path_sample_or_file_name(tubes, save):
    for content in (
        "file,visit\nday1/b.fcs,2\nday1/a.fcs,1\n",
        "sample,visit\nb,2\na,1\n",
        "file,visit\nC:\\data\\B.FCS,2\na,1\n",
    ):
        study = read_study(tubes, sheet=save(content, "sheet.csv"))
        assert study.annotations == {"a": {"visit": "1"}, "b": {"visit": "2"}}
    frame = pd.DataFrame({"sample": ["a", "b", "c"], "name": ["x", None, "z"]})
    study = read_study(tubes, sheet=frame)
    assert study.annotations == {"a": {"name_2": "x"}, "b": {"name_2": ""}}
    assert "no events were read for line 4" in study.notices[0]


def test_a_sheet_describes_the_samples_of_one_table(save):
    save("a,tube\n1,x\n2,y\n", "all.csv")
    study = read_study(sheet=save("file,sample,visit\nall.csv,y,2\nall.csv,x,1\n", "sheet.csv"), sample_column="tube")
    assert study.annotations == {"x": {"visit": "1"}, "y": {"visit": "2"}}


def test_files_of_one_name_get_their_own_rows(tubes, fcs_file, stained, save):
    twins = [tubes[0], fcs_file(stained(), name="day2/a.fcs")]
    study = read_study(twins, sheet=save("file,day\nday2/a.fcs,2\nday1/a.fcs,1\n", "sheet.csv"))
    assert study.annotations == {"day1_a": {"day": "1"}, "day2_a": {"day": "2"}}
    with pytest.raises(InputError, match="line 2 fits more than one sample"):
        read_study(twins, sheet=save("file,day\na.fcs,1\n", "sheet.csv"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("donor,visit\nD1,1\n", "no column is called file or sample"),
        ("file,visit\n", "lists no samples"),
        ("sample,visit\na,1\n", "line 2 names no file"),
        ("file,visit\nday1/a.fcs,1\n,2\n", "line 3 names no file or sample"),
        ("file,visit\nday1/a.fcs,1,x\n", "line 2 has 3 cells"),
        ("file,sample\nday1/a.fcs,x\nday1/b.fcs,X\n", "lines 2 and 3 are both for X"),
        ("file,sample\nday1/a.fcs,x\nday1/a.fcs,y\n", "lines 2, 3 are all for a"),
        ("file\nday1/c.fcs\n", r"c\.fcs: there is no such file"),
    ],
)
def test_faults_of_a_sheet(tubes, save, content, message):
    with pytest.raises(InputError, match=message):
        read_study(sheet=save(content, "sheet.csv"))


def test_a_sample_without_a_row_is_an_error(tubes, save):
    with pytest.raises(InputError, match=r"sheet\.csv: no row is for b"):
        read_study(tubes, sheet=save("sample\na\n", "sheet.csv"))
