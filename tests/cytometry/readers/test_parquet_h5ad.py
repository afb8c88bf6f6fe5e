import gzip

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from cytobayes.cytometry import InputError, read, read_column, read_study

VALUES = np.array([[1.5, 0], [0, 4], [5, 6.5], [2, 1]], np.float32)
FRAME = pd.DataFrame(VALUES, columns=["CD4 µ", "LIVE/DEAD"])


def annotated(values=VALUES, **var):
    obs = pd.DataFrame({"donor": pd.Categorical(["b", "a", "b", "a"])}, index=list("wxyz"))
    return anndata.AnnData(values, obs, pd.DataFrame(var, index=FRAME.columns))


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_in_memory_on_disk_and_backed(tmp_path, layout):
    data, path = annotated(layout(VALUES)), tmp_path / "cells.h5ad"
    data.write_h5ad(path)
    backed = anndata.read_h5ad(path, backed="r")
    for source in (data, data[:, :], path, backed):
        sample = read(source)
        assert sample.markers == tuple(FRAME)
        assert_array_equal(sample.events, VALUES)
    backed.file.close()
    assert read(path).name == "cells"
    assert read_column(path, "Donor").tolist() == list("baba")


def test_a_transform_leaves_the_anndata_alone():
    data = annotated(VALUES.copy())
    assert read(data, cofactor=5).events.max() < 2
    assert_array_equal(data.X, VALUES)


def test_detectors_and_markers_come_from_var():
    sample = read(annotated(channel=["FL1-A", "FL2-A"]))
    assert (sample.channels, sample.markers) == (("FL1-A", "FL2-A"), tuple(FRAME))
    assert read(annotated(marker=["CD3", None])).markers == ("CD3", "LIVE/DEAD")


def test_a_column_of_obs_tells_samples_apart():
    first, second = read_study(annotated(), sample_column="donor").samples
    assert (first.name, second.name) == ("b", "a")
    assert_array_equal(second.events, VALUES[1::2])


def test_sparse_arrays_and_record_arrays():
    assert_array_equal(read(sparse.coo_array(VALUES)).events, VALUES)
    assert read(FRAME.to_records(index=False)).markers == tuple(FRAME)


def test_parquet_loses_its_index_and_its_text(save):
    content = FRAME.assign(note="x").set_axis([7, 3, 9, 1]).to_parquet()
    for path in (save(content, "cells.parquet"), save(gzip.compress(content), "cells.pq.gz")):
        sample = read(path)
        assert (sample.name, sample.markers) == ("cells", tuple(FRAME))
        assert_array_equal(sample.events, VALUES)
        assert "text columns: note" in sample.notices[0]


def test_a_table_that_starts_like_parquet_is_still_a_table(save):
    assert read(save("PAR1,PAR2\n1,2\n")).markers == ("PAR1", "PAR2")


def test_containers_without_events_are_errors(tmp_path, save):
    path = tmp_path / "cells.h5ad"
    annotated().write_h5ad(path)
    with pytest.raises(InputError, match=r"cut\.h5ad: this is not a sound h5ad"):
        read(save(path.read_bytes()[:2000], "cut.h5ad"))
    annotated(None).write_h5ad(path)
    for source in (path, annotated(None)):
        with pytest.raises(InputError, match="has no X"):
            read(source)
    with pytest.raises(InputError, match="no events"):
        read(save(FRAME[:0].to_parquet(), "none.parquet"))
