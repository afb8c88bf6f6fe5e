import numpy as np
import pandas as pd
import pytest

from cytobayes.cytometry import read, read_study


def clusters(size=1000, width=2, apart=6):
    rng = np.random.default_rng(0)
    return rng.normal(size=(size, width)) + apart * rng.integers(0, 3, (size, 1))


@pytest.mark.parametrize("weights", [[-1, -1], [2.5, 0]])
@pytest.mark.parametrize("decimals", [3, 15])
def test_a_channel_that_follows_from_others_is_left_out(weights, decimals):
    events = clusters(width=3)
    study = read_study(np.column_stack([events[:, :2], events[:, :2] @ weights + 1, events[:, 2]]).round(decimals))
    assert study.channels == ("V1", "V2", "V4")
    assert study.notices == (f"Left out V3, which is a linear function of {'V1, V2' if weights[1] else 'V1'}",)


def test_a_multiple_in_an_fcs_file_is_left_out(fcs_file, stained):
    assert read_study(fcs_file(stained()[:, [0, 1, 0]] * [1, 1, 2.5])).channels == ("FL1-A", "FL2-A")


def test_far_clusters_outliers_and_rare_exceptions_make_no_dependence():
    outliers, exception = clusters(), clusters(20_001)[:, [0, 0]] * [1, 2]
    outliers[:3], exception[7, 1] = 1e7, 100
    for events in (clusters(apart=1e5), outliers, exception):
        assert read_study(events).channels == ("V1", "V2")


@pytest.mark.parametrize(("size", "distinct"), [(1000, 200), (1000, 1000), (120_000, 60_000)])
def test_repeated_events_are_counted(size, distinct):
    events = clusters(distinct)[np.random.default_rng(1).integers(0, distinct, size)]
    repeats = size - len(np.unique(events, axis=0))
    assert f"{repeats:,} of {size:,} events are exact repeats" in read_study(events).notices[0]


@pytest.mark.parametrize("width", [1, 2, 3, 6])
@pytest.mark.parametrize("fineness", [0.5, 1, 3, 10])
def test_coarse_values_and_piles_are_no_repeats(width, fineness):
    piled = clusters(3000, width)
    piled[:1800] = 0
    for events in (np.rint(fineness * clusters(3000, width)), piled):
        assert "repeats" not in " ".join(read_study(events).notices)


def test_impossible_scatter_is_counted(fcs_file):
    rows = np.random.default_rng(0).normal(50_000, 20_000, (1000, 2))
    assert read_study(fcs_file(rows, ["FSC-A", "PE-A"])).notices == ()
    assert read_study(pd.DataFrame(rows - 50_000, columns=["FSC-A", "SSC-A"])).notices == ()
    rows[:7] = -5e6
    [notice] = read_study(fcs_file(rows, ["FSC-A", "PE-A"])).notices
    assert "7 events have an impossible FSC-A, down to -5,000,000" in notice


def test_a_cofactor_that_parts_the_negative_cells_gets_a_better_one(fcs_file, stained):
    path = fcs_file(stained(size=4000) * [4, 1], keywords={"$P1S": "CD69"})
    for notices in (read_study(path, cofactor=150).notices, read(path, cofactor=150).notices):
        assert len(notices) == 1
        assert "--channel-transform 'CD69=arcsinh:800'" in notices[0]
    assert read_study(path, cofactor=150, transforms={"CD69": 800}).notices == ()
