import gzip

import numpy as np
import pandas as pd
import pytest

from cytobayes.cytometry import InputError, describe_sample, read_study
from cytobayes.cytometry.fcs import reader
from cytobayes.cytometry.raw_events import Share


def assert_shares_make_the_whole(source, **options):
    whole = read_study(source, **options)
    for index in range(3):
        part = read_study(source, share=Share(index, 3), **options)
        assert part.preprocessing == whole.preprocessing
        for shared, all_rows in zip(part.samples, whole.samples, strict=True):
            np.testing.assert_array_equal(shared.events, all_rows.events[index::3])
            assert describe_sample(shared) == describe_sample(all_rows)


def test_the_shares_of_every_kind_of_source_make_the_whole(fcs_file, fcs_bytes, save, stained):
    assert_shares_make_the_whole([fcs_file(stained()), save(gzip.compress(fcs_bytes(stained(seed=1))), "b.fcs.gz")])
    assert_shares_make_the_whole(stained(size=2))
    table = pd.DataFrame(stained(), columns=["CD3", "CD4"]).assign(tube=list("aabb") * 100)
    assert_shares_make_the_whole(save(table.to_csv(index=False)), sample_column="tube", transform="logicle")


def test_a_host_decodes_only_its_rows_of_a_large_file_and_gets_the_same_transforms(fcs_file, stained, monkeypatch):
    path, decode, sizes = fcs_file(stained(size=40_000)), reader.decode, []
    monkeypatch.setattr(reader, "decode", lambda *given: sizes.append(len(found := decode(*given))) or found)
    monkeypatch.setattr("pathlib.Path.read_bytes", None)
    studies = [read_study(path, share=Share(index, 4, common=1000)) for index in range(4)]
    assert sizes == [11_000] * 4
    assert len({study.preprocessing for study in studies}) == 1


def test_a_missing_or_empty_file_is_named(tmp_path, save):
    with pytest.raises(InputError, match="no such file"):
        read_study(tmp_path / "gone.fcs", share=Share(0, 2))
    with pytest.raises(InputError, match="is empty"):
        read_study(save(b"", "empty.fcs"), share=Share(0, 2))
