import pytest

from cytobayes.cytometry import InputError
from cytobayes.cytometry.metadata.sample_sheet import read_sheet


@pytest.mark.parametrize("heading", ["name", "Tube", "fcs_filename"])
def test_a_column_of_file_names_is_found_under_any_heading(save, heading):
    sheet = read_sheet(save(f"Study 4\ndose,{heading}\n0,a.fcs\n5,b.fcs\n"))
    assert [(entry.file.name, entry.annotations) for entry in sheet.entries] == [
        ("a.fcs", {"dose": "0"}),
        ("b.fcs", {"dose": "5"}),
    ]


def test_names_that_are_no_files_are_samples(save):
    assert [entry.sample for entry in read_sheet(save("name,dose\nD1,0\nD2,5\n")).entries] == ["D1", "D2"]


def test_a_total_is_left_out_and_odd_spaces_make_no_group(save):
    sheet = read_sheet(save("file,group\na.fcs,day 1\nb.fcs,day\xa01\nTotal,2\n"))
    assert [entry.annotations["group"] for entry in sheet.entries] == ["day 1", "day 1"]
    assert "line 4" in sheet.notices[0]


@pytest.mark.parametrize("last", ['"', "B"])
def test_a_ditto_loses_no_sample(save, last):
    with pytest.raises(InputError, match="quotation mark on line 3"):
        read_sheet(save(f'file,group\na.fcs,A\nb.fcs,"\nc.fcs,{last}\nd.fcs,B\n'))
