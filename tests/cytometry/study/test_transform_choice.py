import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cytobayes.cytometry import InputError, read, read_study
from cytobayes.cytometry.transforms import Arcsinh, Linear, Logicle


@pytest.fixture
def tube(fcs_file, stained):
    return fcs_file(stained(4), ["SSC-A", "FL1-A", "FL2-A", "FL3-A"], {"$P2S": "CD4", "$P3S": "a=b"})


@pytest.mark.parametrize(
    "transforms",
    [
        {"cd4": "arcsinh:500", "SSC-A": "logicle:1.5", "a=b": "none"},
        {"FL1-A": 500, "ssc-a": "Logicle: 1.5", "FL2-A": "linear"},
        ["CD4=arcsinh:500", "SSC-A = logicle:1.5", "a=b=none"],
    ],
)
def test_named_channels_change_and_the_others_do_not(tube, stained, transforms):
    usual = read(tube)
    for sample in (read(tube, transforms=transforms), read_study(tube, transforms=transforms).samples[0]):
        assert sample.preprocessing.transforms[:3] == (Logicle(262144, 1.5, 4.5), Arcsinh(500), Linear())
        assert_allclose(sample.events[:, 1], np.arcsinh(stained(4)[:, 1] / 500), rtol=1e-5)
        assert_array_equal(sample.events[:, 3], usual.events[:, 3])


def test_a_table_changes_only_where_asked_and_later_tables_follow(stained):
    frame = pd.DataFrame(stained(), columns=["CD4", "CD8"]).assign(flat=1.0)[["flat", "CD4", "CD8"]]
    study = read_study(frame, transforms={"CD8": "arcsinh"})
    expected = np.column_stack([frame["CD4"], np.arcsinh(frame["CD8"] / 150)])
    for result in (study, read_study(frame, preprocessing=study.preprocessing)):
        assert_allclose(result.samples[0].events, expected, rtol=1e-5)


def test_a_sample_that_was_read_already_is_moved_to_the_new_scale(tube):
    ours, theirs = (read_study(source, transforms={"CD4": 500}).samples[0] for source in (read(tube), tube))
    assert_allclose(ours.events, theirs.events, atol=1e-3)


@pytest.mark.parametrize(
    ("transforms", "message"),
    [
        (["arcsinh:500"], "names no channel"),
        (["CD4=log"], "unknown transform 'log' for CD4"),
        (["CD4=none:5"], "unknown transform"),
        (["CD4=arcsinh:0"], "cofactor of CD4"),
        (["CD4=arcsinh:nan"], "cofactor of CD4"),
        (["CD4=logicle:3"], "width of CD4"),
        (["CD44=none"], "nearest names are CD4"),
        (["CD4=none", "FL1-A=arcsinh"], "named twice"),
    ],
)
def test_faults_say_what_to_write(tube, transforms, message):
    with pytest.raises(InputError, match=message):
        read_study(tube, transforms=transforms)
