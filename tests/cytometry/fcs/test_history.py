import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cytobayes.cytometry import InputError, Preprocessing, read, read_study
from cytobayes.cytometry.transforms import Linear

NAMES = ["FITC-A", "PE-A", "APC-A"]
MATRIX = np.array([[1, 0.25, 0.02], [0.05, 1, 0.3], [0, 0.1, 1]])
STAINS = {"$P1S": "CD3", "$P2S": "CD4", "$P3S": "CD8"}


def spill(names=NAMES, matrix=MATRIX):
    return {"SPILL": ",".join([str(len(names)), *names, *map(str, np.ravel(matrix))])}


def by_r(*tops):
    return {"transformation": "custom"} | {f"flowCore_$P{n}Rmax": top for n, top in enumerate(tops, 1)}


def events(study):
    return study.samples[0].events


@pytest.fixture
def dyes(stained):
    return stained(3)


@pytest.fixture
def transformed(fcs_file, dyes):
    return fcs_file(np.arcsinh(dyes / 150), NAMES, spill() | by_r(8.2, 8.2, 8.2), name="r.fcs")


@pytest.mark.parametrize("keywords", [by_r(8.2, 8.2, 262144), by_r(), {"transformation": "applied"}, {"$P1G": 2}])
@pytest.mark.parametrize("transform", [None, "none"])
def test_transformed_channels_stay_as_stored_and_linear_ones_do_not(fcs_file, dyes, keywords, transform):
    stored = np.column_stack([np.arcsinh(dyes[:, :2] / 150), dyes[:, 2]])
    study = read_study(fcs_file(stored, NAMES, spill() | keywords), transform=transform)
    assert_array_equal(events(study)[:, :2], stored[:, :2])
    assert_allclose(study.preprocessing.transforms[2].inverse(events(study)[:, 2]), dyes[:, 2], 1e-4, 0.1)
    assert (study.preprocessing.transforms[2] == Linear()) == (transform == "none")
    assert study.preprocessing.describe().startswith("compensated already; transformed already: FITC-A, PE-A")
    assert "SPILL was not applied" in study.notices[1]


def test_flowjo_s_scale_counts_as_transformed_where_r_says_so(fcs_file, dyes):
    stored = 400 * np.arcsinh(dyes / 150) + 1000
    assert_array_equal(
        read(fcs_file(stored, NAMES, spill(["gone", *NAMES[1:]]) | by_r(4096, 4096, 4096))).events, stored
    )


def test_dim_linear_values_are_not_taken_as_transformed(fcs_file, dyes):
    narrow = {f"$P{number}R": 1000 for number in (1, 2, 3)}
    masses = ["Nd142Di", "Nd143Di", "Nd144Di"]
    for rows, names, keywords in (
        (dyes / 9000, NAMES, narrow),
        (dyes / [9000, 1, 1], NAMES, {}),
        (dyes / [9000, 9000, 1], masses, {}),
    ):
        assert Linear() not in read(fcs_file(rows, names, keywords)).preprocessing.transforms


def test_an_option_says_that_small_values_are_linear(fcs_file, dyes):
    path = fcs_file(dyes @ MATRIX / 9000, NAMES, spill())
    study = read_study(path, cofactor=0.5)
    assert_allclose(events(study), np.arcsinh(dyes / 4500), atol=1e-5)
    assert_array_equal(events(read_study(path, preprocessing=study.preprocessing)), events(study))


@pytest.mark.parametrize("flag", ["applied", "custom"])
def test_a_linear_file_from_r_is_compensated_once(fcs_file, dyes, flag):
    for stored, notice in ((dyes @ MATRIX, "R has changed" if flag == "custom" else ""), (dyes, "was not applied")):
        sample = read(fcs_file(stored, NAMES, spill() | {"transformation": flag}), transform="none")
        assert_allclose(sample.events, dyes, atol=0.02)
        assert notice in "".join(sample.notices)
        assert bool(notice) == bool(sample.notices)


@pytest.mark.parametrize("mark", ["ORIGINALGUID", "FCSversion", "flowCore_$P1Rmax"])
def test_r_is_known_where_it_did_not_linearise(fcs_file, dyes, mark):
    assert_array_equal(read(fcs_file(dyes, NAMES, spill() | {mark: 262144}), transform="none").events, dyes)


@pytest.mark.parametrize("cause", ["few events", "faint spill", "dyes on the same cells"])
def test_a_file_from_r_whose_values_cannot_tell_gets_a_warning(fcs_file, dyes, cause):
    stored = {"few events": dyes[:100], "dyes on the same cells": dyes[:, :1] + dyes / 100}.get(cause, dyes)
    matrix = np.where(MATRIX < 1, MATRIX / 20, 1) if cause == "faint spill" else MATRIX
    (notice,) = read(fcs_file(stored, NAMES, spill(matrix=matrix) | {"transformation": "applied"})).notices
    assert "cannot show whether R compensated them; pass --no-compensate" in notice
    assert read(fcs_file(stored, NAMES, spill(matrix=matrix))).notices == ()


def test_values_without_the_spill_get_a_warning_where_nothing_else_tells(fcs_file, dyes):
    assert "pass --no-compensate" in read(fcs_file(dyes, NAMES, spill())).notices[0]


@pytest.mark.parametrize("form", ["Comp-{}", "FJComp-{}", "{}-Compensated", "<{}>"])
@pytest.mark.parametrize("in_matrix", ["plain", "same", "more"])
def test_channels_named_as_compensated_stay_as_stored(fcs_file, dyes, form, in_matrix):
    names = [form.format(name) for name in NAMES]
    listed = {"plain": NAMES, "same": names, "more": [*NAMES[:2], "not exported"]}[in_matrix]
    path = fcs_file(dyes, names, spill(listed))
    assert_array_equal(events(read_study(path, transform="none")), dyes)


def test_a_marker_finds_the_compensated_copy(fcs_file, dyes):
    twice = STAINS | {"$P4S": "CD3", "$P5S": "CD4", "$P6S": "CD8"}
    comp, heights = [f"Comp-{name}" for name in NAMES], [name.replace("-A", "-H") for name in NAMES]
    for names, second, covered in ((comp, dyes, NAMES), (heights, dyes @ MATRIX, heights)):
        path = fcs_file(np.column_stack([1.5 * dyes @ MATRIX, second]), NAMES + names, twice | spill(covered))
        study = read_study(path, transform="none")
        assert (study.channels, study.markers) == (tuple(names), ("CD3", "CD4", "CD8"))
        assert_allclose(events(study), dyes, atol=0.02)
        assert "uncompensated copies" in study.notices[-1]
        assert read_study(path, channels=["CD3"]).channels == (names[0],)
        assert read_study(path, channels=["FITC-A"]).preprocessing.describe().startswith("not compensated")


def test_raw_spectral_detectors_get_a_warning_and_unmixed_dyes_do_not(fcs_file, dyes):
    token, detectors = np.eye(3) + 1e-6 * np.eye(3, k=-1), ["B1-A", "B2-A", "R1-A"]
    raw = read(fcs_file(dyes, detectors, spill(detectors, token)))
    assert "not unmixed" in raw.notices[0]
    assert raw.preprocessing.describe().startswith("not compensated")
    assert read(fcs_file(dyes, NAMES, spill(NAMES, token) | STAINS)).notices == ()


def test_matrices_that_cannot_be_meant_are_refused(fcs_file, dyes, save, transformed):
    with pytest.raises(InputError, match="percentages elsewhere"):
        read(fcs_file(dyes, NAMES, spill(matrix=np.where(MATRIX < 1, 100 * MATRIX, 1))))
    with pytest.raises(InputError, match="decimal commas"):
        read(fcs_file(dyes, NAMES, {"SPILL": spill()["SPILL"].replace(".", ",")}))
    tube = fcs_file(dyes, NAMES)
    with pytest.raises(InputError, match="look like percentages"):
        read(tube, spillover=save(",FITC-A,PE-A\nFITC-A,1,21\nPE-A,0,1\n"))
    matrix = save(",FITC-A,PE-A\nFITC-A,100,2100\nPE-A,0,100\n")
    assert read(tube, spillover=matrix).preprocessing.spillover.rows[0] == (1, 21)
    with pytest.raises(InputError, match="cannot be compensated"):
        read(transformed, spillover=matrix)


@pytest.mark.parametrize("stated", [20, "NA"])
def test_a_range_that_does_not_hold_the_floats_comes_from_the_data(fcs_file, dyes, stated):
    sample = read(fcs_file(dyes, NAMES, {f"$P{number}R": stated for number in (1, 2, 3)}))
    assert 0.9 < sample.events.max() <= 1
    assert ("taken from the data" in "".join(sample.notices)) == (stated == 20)


def test_floats_in_far_smaller_units_get_the_same_scale(fcs_file, dyes):
    usual, inflated = (
        read(fcs_file(factor * dyes, NAMES, {f"$P{number}R": 1024 for number in (1, 2, 3)})) for factor in (1, 2**13)
    )
    assert_allclose(inflated.events, usual.events, atol=0.02)


def test_linear_and_transformed_files_do_not_mix(fcs_file, dyes, transformed):
    linear = fcs_file(dyes, NAMES)
    for first, second in ((linear, transformed), (transformed, linear)):
        with pytest.raises(InputError, match=r"r\.fcs: FITC-A is transformed already.*linear in .*tube\.fcs"):
            read_study([first, second])
        with pytest.raises(InputError, match="run's files"):
            read_study(second, preprocessing=Preprocessing.from_dict(read_study(first).preprocessing.to_dict()))


def test_a_table_that_is_left_as_it_is_may_join_a_transformed_file(transformed, tmp_path):
    alone = read(transformed)
    alone.to_frame().to_csv(table := tmp_path / "table.csv", index=False)
    for transform in (None, "none"):
        first, second = read_study([transformed, table], transform=transform).samples
        assert_array_equal(first.events, alone.events)
        assert_allclose(second.events, alone.events, rtol=1e-6)


def first_format(channels, markers):
    """The record of a run that was saved before files were judged by their history."""
    entries = [
        {"channel": c, "marker": m, "transform": "arcsinh", "cofactor": 150.0}
        for c, m in zip(channels, markers, strict=True)
    ]
    record = {"channels": entries, "compensated": True, "compensate": True, "raw": False, "transforms_tables": False}
    assert Preprocessing.from_dict(record).to_dict() == record
    return Preprocessing.from_dict(record)


def test_an_old_run_compensates_and_transforms_as_it_did(fcs_file, dyes, transformed):
    comp = [f"Comp-{name}" for name in NAMES]
    for path, names in ((transformed, NAMES), (fcs_file(dyes, comp, spill(comp)), comp)):
        expected = np.arcsinh(read(path, raw=True).events @ np.linalg.inv(MATRIX) / 150)
        assert_allclose(events(read_study(path, preprocessing=first_format(names, names))), expected, atol=1e-5)


def test_an_old_run_keeps_its_copies_of_a_detector(fcs_file, stained):
    rows, heights = stained(6), [name.replace("-A", "-H") for name in NAMES]
    path = fcs_file(rows, NAMES + heights, STAINS | {"$P4S": "CD3"} | spill(heights))
    study = read_study(path, preprocessing=first_format(["FITC-A", "FITC-H"], ["CD3", "CD3 (FITC-H)"]))
    expected = np.column_stack([rows[:, 0], (rows[:, 3:] @ np.linalg.inv(MATRIX))[:, 0]])
    assert_allclose(events(study), np.arcsinh(expected / 150), atol=1e-5)


def test_real_files_are_judged_rightly(data_dir):
    for path in [*(data_dir / "fcs").glob("*.fcs"), *(data_dir / "studies" / "ot_activation").glob("*/*.fcs")]:
        notices = " ".join(read(path).notices)
        assert "already" not in notices, path.name
        assert ("not unmixed" in notices) == (path.name == "cytek_nl2000.fcs"), path.name
    flowcut = data_dir / "time" / "flowcut_4.fcs"
    assert_array_equal(read(flowcut).events, read(flowcut, raw=True).events)
    assert len(read_study(data_dir / "studies" / "cytonorm").channels) == 37
    assert (
        read_study(data_dir / "studies" / "aurora_batches").preprocessing.describe().startswith("compensated already")
    )
