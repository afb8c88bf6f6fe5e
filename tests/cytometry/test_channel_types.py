import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cytobayes.cytometry import read, read_study
from cytobayes.cytometry.transforms import Arcsinh, Linear

STAINS = ["FITC-A", "PE-A"]


def markers(*names):
    return {f"$P{number}S": name for number, name in enumerate(names, 1)}


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("derived", "UMAP1|UMAP_2|X_umap1|umap_1_AB3D|tSNE2|opt-SNE 1|viSNE2|PaCMAP_1|File_scattered|mahalanobis_dist"),
        ("label", "FlowSOM|FlowSOM_metacluster|Phenograph_k30|leiden_0.5|cluster_id|CellType|subset|meta20"),
        ("bookkeeping", "FileNum|File|Original_ID|SampleID|EventNumber0|DropId|PlateLocationX|Event Info|Sorted|TLSW"),
        ("time", "TIME|DeltaTime0|Time Stamp|HDR-T"),
        (
            "image feature",
            "Size (FSC)|Eccentricity (SSC (Imaging))|Max Intensity (eGFP)|Blobness (LightLoss (Imaging))",
        ),
    ],
)
def test_what_is_no_stain_is_left_out_with_a_notice_unless_it_is_named(fcs_file, stained, kind, names):
    names = names.split("|")
    path = fcs_file(stained(len(names) + 2), STAINS + names)
    study = read_study(path)
    assert study.channels == tuple(STAINS)
    assert [decision.kind for decision in study.decisions[2:]] == [kind] * len(names)
    assert all(name in " ".join(study.notices) for name in names)
    named = read_study(path, channels=names)
    assert (named.channels, set(named.preprocessing.transforms)) == (tuple(names), {Linear()})


def test_markers_that_resemble_other_things_are_kept(stained):
    names = (
        "Id2|MHC class II|PC5|PC7|FLAG|TIM-3|Timer|Sort1|Granzyme|Granzyme A|CD4 T|DNA|Cd115|Cd117|Cell Trace|SSEA-4"
    )
    frame = pd.DataFrame(np.arcsinh(stained(16) / 150), columns=names.split("|"))
    study = read_study(frame)
    assert (study.channels, study.notices) == (tuple(frame), ())


def test_principal_components_are_left_out_only_beside_markers(stained):
    frame = pd.DataFrame(stained(3), columns=["CD3", "PC1", "PC2"])
    assert read_study(frame).channels == ("CD3",)
    assert read_study(frame[["PC1", "PC2"]]).channels == ("PC1", "PC2")


@pytest.mark.parametrize(
    "name", ["BSC-A", "FS00-A", "SS02-A", "LightLoss (Violet)-A", "SSC (Violet)-A", "FS INT LIN", "405LALS(Area)"]
)
def test_scatter_stays_linear_under_any_maker_s_name(fcs_file, stained, name):
    study = read_study(fcs_file(stained(), [name, "PE-A"]))
    assert study.preprocessing.describe() == f"not compensated; linear: {name}; logicle: PE-A"


@pytest.mark.parametrize("space", [" ", "_"])
def test_the_declared_type_wins_over_the_name(fcs_file, stained, space):
    declared = {
        "P1": "Forward Scatter",
        "SSC-like": "Unmixed Fluorescence",
        "Cluster of 4": "Unmixed Fluorescence",
        "D4-A": "Raw Fluorescence",
        "CD5": "Index",
        "CD6": "Classification",
        "CD7": "Time",
        "P1-W": "Forward Scatter",
        "Blob": "Unmixed Fluorescence",
    }
    keywords = {f"$P{n}TYPE": text.replace(" ", space) for n, text in enumerate(declared.values(), 1)}
    study = read_study(fcs_file(stained(9), list(declared), keywords | {"$P9FEATURE": "Eccentricity"}))
    assert study.preprocessing.describe() == "compensated already; linear: P1; logicle: SSC-like, Cluster of 4"
    assert study.decisions[3].evidence == f"declared Raw{space}Fluorescence"


def test_raw_detectors_are_left_out_only_beside_unmixed_dyes(fcs_file, stained):
    raw = ["UV1 (375)-A", "UV1 (375)-T", "B2 (515)-A"]
    assert read_study(fcs_file(stained(5), raw + STAINS)).channels == tuple(STAINS)
    assert read_study(fcs_file(stained(3), raw)).channels == (raw[0], raw[2])
    assert len(read_study(fcs_file(stained(3), ["V1-A", "B1-A", "PE-A"])).channels) == 3


def test_counters_and_codes_are_known_by_their_values(fcs_file, stained):
    rng = np.random.default_rng(0)
    others = np.column_stack([3 * np.arange(400), rng.integers(0, 5, 400), rng.integers(0, 8, 400)])
    study = read_study(
        fcs_file(np.column_stack([stained(4), others]), [*"ABCD", "Seq", "Phase", "CD8"], {"$P7S": "CD8a"})
    )
    assert study.channels == (*"ABCD", "CD8")
    assert [decision.evidence for decision in study.decisions[4:6]] == [
        "its values count up",
        "its values are 5 whole numbers",
    ]
    assert read_study(pd.DataFrame({"CD3": stained()[:, 0], "CD8": others[:, 2]})).channels == ("CD3", "CD8")


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        ("FSC-Area|FSC-Log_Area|FL1-Area|FL1-Log_Area", "FSC-Area|FL1-Log_Area"),
        ("FL2 LinH|FL2 LogH|FL2 LinA|FL2 LogA", "FL2 LogA"),
        ("FS INT|FS PEAK|FS TOF|FL1 INT LIN|FL1 INT LOG|FL1 PEAK LOG", "FS INT|FL1 INT LOG"),
        ("FL1 Peak|FL1 Log|FL2|Comp-FL2", "FL1 Log|Comp-FL2"),
        ("PE-H-Compensated|PE-A-Compensated|FSC-T|FSC-A", "PE-A-Compensated|FSC-A"),
        ("FITC.A|FJComp.FITC.A|APC-A|<APC-A>", "FJComp.FITC.A|<APC-A>"),
    ],
)
def test_each_detector_is_used_once(fcs_file, stained, names, chosen):
    study = read_study(fcs_file(stained(names.count("|") + 1), names.split("|")))
    assert "|".join(study.channels) == chosen
    assert all(decision.reason for decision in study.decisions if not decision.is_used)


def test_masses_without_an_antibody_are_left_out(fcs_file, stained):
    panel = {"Nd142Di": "142Nd_CD3", "Cd114Di": "CD45", "Pd102Di": "102Pd", "Y89Di": "89Y_BC7", "Ce140Di": "EQ beads"}
    panel |= {"Ir191Di": "191Ir_Nuclei", "BCKG190Di": "190BCKG", "Dy161Di": "161Dy", "Dy163Di": None, "Er168Di": "-"}
    path = fcs_file(stained(10), list(panel), markers(*panel.values()))
    study = read_study(path)
    assert study.markers == ("142Nd_CD3", "CD45")
    assert [decision.kind for decision in study.decisions[2:]] == ["mass control"] * 5 + ["unstained"] * 3
    assert read_study(path, channels=["cd3", "Pd102Di"]).preprocessing.transforms == (Arcsinh(5), Arcsinh(5))

    unnamed = fcs_file(stained(10), list(panel), name="control.fcs")
    assert read_study([unnamed, path]).markers == read_study([path, unnamed]).markers == study.markers
    assert len(read_study(pd.DataFrame(stained(), columns=["Pd102", "Pd104"])).channels) == 2


def test_tyrosines_are_no_isotopes(fcs_file, stained):
    path = fcs_file(stained(), keywords=markers("p38 (T180/Y182)", "ERK Y204"))
    assert "logicle" in read_study(path).preprocessing.describe()


def test_a_filler_is_no_marker(fcs_file, stained):
    assert read_study(fcs_file(stained(4), keywords=markers("CD4", "-", "EMPTY", "-"))).markers == ("CD4",)


def test_a_table_of_masses_gets_their_cofactor():
    frame = pd.DataFrame(np.random.default_rng(0).poisson(90, (100, 2)), columns=["142Nd_CD3", "145Nd_CD4"])
    assert "--transform arcsinh, with mass cytometry's cofactor of 5" in read(frame).notices[0]
    assert_allclose(read(frame, transform="arcsinh").events, np.arcsinh(frame / 5))


def test_a_sample_remembers_what_its_channels_are(fcs_file, stained):
    sample = read(fcs_file(stained(), ["A", "B"], {"$P2TYPE": "Index"}))
    assert read_study(sample).channels == ("A",)


def test_no_labelled_table_loses_a_marker_or_gets_a_false_warning(data_dir):
    paths = sorted((data_dir / "labelled").glob("*/*.csv.gz"))
    assert len(paths) > 40
    for path in paths:
        study = read_study(path)
        assert [decision.channel for decision in study.decisions if not decision.is_used] == ["label"], path
        assert [
            text for text in study.notices if "label" not in text.split(":")[0] and "untransformed" not in text
        ] == []


def test_what_a_program_added_under_any_name_is_known_by_its_values(fcs_file, stained):
    rng = np.random.default_rng(0)
    added = np.column_stack([rng.normal(0, 8, 400), rng.integers(1, 100, 400), stained(1) / 500])
    study = read_study(fcs_file(np.column_stack([stained(3), added]), [*STAINS, "CD3", "Axis 1", "Node", "BV421-A"]))
    assert study.channels == (*STAINS, "CD3", "BV421-A")
    assert "Axis 1, Node" in study.notices[0]
