import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cytobayes.cytometry import InputError, read, read_study

STAINS = {"$P1S": "CD4", "$P2S": "CD8"}


@pytest.fixture
def tubes(fcs_file, stained):
    return [
        fcs_file(stained(spread=spread), keywords=STAINS, name=f"{name}.fcs")
        for name, spread in (("narrow", 300), ("wide", 3000))
    ]


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        ("Time FSC-A FSC-H PE-H PE-A PE-W APC-H Event_length label", "FSC-A PE-A APC-H"),
        ("FSC-H FL1-H FL2-H FL2-A FL2-W FL3-H", "FSC-H FL1-H FL2-H FL3-H"),
        ("FS_Lin SS_Lin SS_Log FL1_Lin FL1_Log FL2_Lin", "FS_Lin SS_Lin FL1_Log FL2_Lin"),
    ],
)
def test_default_channels(stained, names, chosen):
    frame = pd.DataFrame(stained(len(names.split())), columns=names.split())
    study = read_study(frame)
    assert study.channels == tuple(chosen.split())
    assert all(name in " ".join(study.notices) for name in set(frame) - set(study.channels))
    assert read_study(frame, channels=names.lower().split()[::-1]).channels == tuple(frame)[::-1]


def test_exclude_takes_markers_and_refuses_typing_errors(tubes):
    assert read_study(tubes, exclude=["cd4"]).markers == ("CD8",)
    for options in ({"exclude": ["CD44"]}, {"channels": ["CD44"]}):
        with pytest.raises(InputError, match="nearest names are CD4"):
            read_study(tubes, **options)


def test_columns_are_matched_by_stain_before_detector(fcs_file, stained):
    first = fcs_file(stained(), keywords=STAINS, name="a.fcs")
    reordered = fcs_file(stained()[:, ::-1], ["FL2-A", "FL1-A"], name="b.fcs")
    swapped = fcs_file(stained()[:, ::-1], keywords={"$P1S": "cd8", "$P2S": "cd4"}, name="c.fcs")
    for sample in read_study([first, reordered, swapped], transform="none").samples:
        assert_array_equal(sample.events, stained())
    assert read_study([reordered, first]).markers == ("CD8", "CD4")


def test_another_stain_on_a_detector_is_an_error_unless_the_detector_is_named(tubes, fcs_file, stained):
    other = fcs_file(stained(), keywords={"$P1S": "CD4", "$P2S": "CD19"})
    with pytest.raises(InputError, match=r"tube\.fcs: FL2-A holds CD19, not CD8"):
        read_study([*tubes, other])
    assert "holds CD19" in read_study([*tubes, other], channels=["FL2-A"]).notices[0]


@pytest.mark.parametrize("step", [1, -1])
def test_a_missing_channel_names_its_file_in_either_order(tubes, fcs_file, stained, step):
    with pytest.raises(InputError, match=r"^\S*short\.fcs: .*CD8"):
        read_study([tubes[0], fcs_file(stained(1), name="short.fcs")][::step])


def test_widths_are_shared_and_each_file_has_its_own_matrix(tubes, fcs_file, stained):
    widths = [read_study(sources).preprocessing.transforms[0].width for sources in (tubes[0], tubes, tubes[1])]
    assert widths[0] < widths[1] < widths[2]
    spilled = fcs_file(stained(spread=300) @ [[1, 0.3], [0, 1]], keywords={"SPILL": "2,1,2,1,0.3,0,1"})
    study = read_study([tubes[0], spilled])
    assert_allclose(study.samples[0].events, study.samples[1].events, atol=1e-5)
    assert "Not compensated" in study.notices[-1]


def test_samples_join_a_study_as_their_files_would(tubes):
    sample = read(tubes[0])
    before = sample.events.copy()
    for sources in ([sample, tubes[1]], [sample, read(tubes[1])]):
        for ours, theirs in zip(read_study(sources).samples, read_study(tubes).samples, strict=True):
            assert_allclose(ours.events, theirs.events, atol=1e-4)
    assert_array_equal(sample.events, before)
    assert_array_equal(read_study(sample).samples[0].events, before)
    assert read(sample) is sample
    assert "cofactor 7" in read_study([read(tubes[0], cofactor=7), tubes[1]]).preprocessing.describe()
    with pytest.raises(InputError, match="different transforms"):
        read_study([sample, read(tubes[1], cofactor=7)])


def test_saved_preprocessing_puts_any_source_on_the_same_scale(tubes):
    study = read_study(tubes, channels=["CD8", "CD4"])
    expected = study.samples[0].events
    linear = read(tubes[0], transform="none").to_frame()
    for source in (tubes[0], read(tubes[0]), linear, expected):
        again = read_study(source, preprocessing=study.preprocessing)
        assert again.preprocessing == study.preprocessing
        assert_allclose(again.samples[0].events, expected, atol=1e-5)
    assert read_study(linear[:1], preprocessing=study.preprocessing).samples[0].events.shape == (1, 2)


@pytest.mark.parametrize("options", [{"raw": True}, {"compensate": False}])
def test_saved_preprocessing_repeats_how_a_sample_was_read(fcs_file, stained, options):
    path = fcs_file(stained(), keywords={"$P1G": 2, "SPILL": "2,1,2,1,0.3,0,1"})
    sample = read(path, **options)
    again = read_study(path, preprocessing=read_study(sample).preprocessing)
    assert_array_equal(again.samples[0].events, sample.events)


def test_a_linear_table_cannot_join_transformed_files_unasked(tubes):
    sources = [tubes[0], read(tubes[0], transform="none").to_frame()]
    with pytest.raises(InputError, match="--transform"):
        read_study(sources)
    first, second = read_study(sources, transform="logicle").samples
    assert_array_equal(first.events, second.events)


def test_constant_and_duplicated_channels_are_judged_over_the_study():
    first = pd.DataFrame({"a": [1, 2, 3], "copy": [1, 2, 3], "flat": [7, np.nan, 7], "step": 0, "b": [1, 2, 3]})
    study = read_study([first, first.assign(step=1, b=[3, 2, 1])])
    assert study.channels == ("a", "step", "b")
    assert study.notices == ("Left out copy, which duplicates a", "Left out flat, which is constant")


def test_names_are_distinct_and_safe(save):
    paths = [save("a\n1\n2\n", name) for name in ("day1/x.csv", "day2/X.csv", "day1/y.csv", "day1/y.tsv")]
    assert [sample.name for sample in read_study(paths).samples] == ["day1_x", "day2_X", "y", "y_2"]
    study = read_study(dict.fromkeys(["../up", "A", "a", "con", ""], paths[0]))
    assert [sample.name for sample in study.samples] == ["__up", "A", "a_2", "_con", "sample"]


def test_an_empty_tube_is_skipped_only_among_others(tubes, fcs_file):
    empty = fcs_file(np.empty((0, 2)), name="empty.fcs")
    study = read_study([empty, *tubes])
    assert [sample.name for sample in study.samples] == ["narrow", "wide"]
    assert "empty.fcs: skipped" in study.notices[0]
    for sources in (empty, [empty, empty]):
        with pytest.raises(InputError, match=r"empty\.fcs: .*events"):
            read_study(sources)


def test_fewer_events_than_channels_is_an_error(stained):
    with pytest.raises(InputError, match="fewer events"):
        read_study(stained().T)


def test_hostile_marker_names_stay_as_they_are(fcs_file, save, stained):
    names = ("<script>", "=1+1", "$x_$", "../up")
    tube = fcs_file(stained(4), keywords={f"$P{number}S": name for number, name in enumerate(names, 1)})
    for source in (tube, save(pd.DataFrame(stained(4), columns=names).to_csv(index=False))):
        assert read_study(source, channels=names).markers == names


def test_names_survive_netcdf_and_h5ad(fcs_file, stained, tmp_path):
    import anndata
    import xarray

    keywords = {"$P1S": "LIVE/DEAD", "$P2S": "a\0b\nc", "$P4S": "LIVE/DEAD"}
    sample = read(fcs_file(stained(4), ["A", "A", " ", "B"], keywords, extra=b"$P3S/\xb5\x81/"))
    names = list(sample.markers)
    assert len(set(names)) == 4
    xarray.Dataset(coords={"marker": names}).to_netcdf(tmp_path / "names.nc", engine="h5netcdf")
    assert xarray.load_dataset(tmp_path / "names.nc", engine="h5netcdf")["marker"].to_numpy().tolist() == names
    anndata.AnnData(sample.to_frame().rename(index=str)).write_h5ad(tmp_path / "names.h5ad")
    assert list(read(tmp_path / "names.h5ad").markers) == names


def test_a_sample_may_be_called_na(tmp_path):
    path = tmp_path / "study.csv"
    path.write_text("donor,CD3,CD4\nNA,1,2\nNA,2,NA\n007,3,1\n007,4,5\n")
    assert [sample.name for sample in read_study(path, sample_column="donor").samples] == ["NA", "007"]


def test_an_array_must_be_as_wide_as_the_run_s(stained):
    events = stained(4)
    saved = read_study(events[:, :3], exclude=["V2"]).preprocessing
    for fitting in (events[:, :3], events[:, [0, 2]]):
        assert_array_equal(read_study(fitting, preprocessing=saved).samples[0].events, events[:, [0, 2]])
    for width in (1, 4):
        with pytest.raises(InputError, match=f"has {width} columns without names, but the run was fitted on 3"):
            read_study(events[:, :width], preprocessing=saved)


@pytest.mark.parametrize("names", [["FL1-A", "FL2-A"], ["FL1-A", "FL9-A"]])
def test_a_saved_run_advises_no_option_that_it_lacks(tubes, fcs_file, stained, names):
    other = fcs_file(stained(), names, {"$P1S": "CD4", "$P2S": "CD19"})
    with pytest.raises(InputError, match=r"CD8.*gate these anew") as error:
        read_study(other, preprocessing=read_study(tubes).preprocessing)
    assert "--" not in str(error.value)
