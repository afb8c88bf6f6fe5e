import json

import pytest
from numpy.testing import assert_array_equal

from cytobayes.cytometry import InputError, Preprocessing, describe_sample, read_recorded, read_study


def saved(study):
    records, preprocessing = json.loads(
        json.dumps([list(map(describe_sample, study.samples)), study.preprocessing.to_dict()])
    )
    return records, Preprocessing.from_dict(preprocessing)


def assert_read_again(study):
    for again, sample in zip(read_recorded(*saved(study)), study.samples, strict=True):
        assert (again.name, again.markers) == (sample.name, sample.markers)
        assert_array_equal(again.events, sample.events)


def test_files_are_read_again_as_they_were_from_another_folder(fcs_file, stained, save, tmp_path, monkeypatch):
    fcs_file(stained(3, 300), keywords={"$P1S": "CD4", "$P2G": 2}, name="a.fcs")
    fcs_file(stained(3, 3000), name="b.fcs")
    monkeypatch.chdir(tmp_path)
    options = {"exclude": ["FL3-A"], "transforms": {"CD4": 500}, "spillover": save("FL1-A,FL3-A\n1,0.1\n0.2,1\n")}
    study = read_study({"first": "a.fcs", "second": "b.fcs"}, **options)
    monkeypatch.chdir(tmp_path.parent)
    assert_read_again(study)


def test_the_samples_of_a_table_are_found_again(save):
    table = save("a,tube,b\n1,007,5\n2,7,3\n3,007,9\n4,../x,1\n")
    assert_read_again(read_study(table, sample_column="tube", transform="arcsinh"))


def test_a_later_data_set_is_found_again(fcs_bytes, stained, save):
    length = len(fcs_bytes(stained(), keywords={"$NEXTDATA": "0000"}))
    path = save(fcs_bytes(stained(), keywords={"$NEXTDATA": length}) + fcs_bytes(stained(seed=1)), "two.lmd")
    assert_read_again(read_study(path, dataset=1))


@pytest.mark.parametrize("content", ["a,b\n1,2\n3,6\n", "a,c\n1,2\n3,5\n", "a,b\n"])
def test_a_changed_file_is_called_changed_whatever_it_holds_now(save, content):
    run = saved(read_study(save("a,b\n1,2\n3,5\n")))
    save(content)
    with pytest.raises(InputError, match=r"table\.csv: the file has changed"):
        read_recorded(*run)


def test_a_lost_file_and_events_from_memory_are_errors(save, stained):
    path = save("a,b\n1,2\n3,5\n")
    run = saved(read_study(path))
    path.unlink()
    with pytest.raises(InputError, match="no such file"):
        read_recorded(*run)
    with pytest.raises(InputError, match="came from memory"):
        read_recorded(*saved(read_study(stained())))
