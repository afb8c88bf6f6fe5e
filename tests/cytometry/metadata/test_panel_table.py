import json

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cytobayes.cytometry import InputError, Preprocessing, read, read_study

NAMES = ["FSC-A", "Alexa Fluor 488-A", "Alexa Fluor 488-H", "PE-A", "APC-A", "Time"]
CLEAN = "Channel,Marker\nFSC-A,NA\nAlexa Fluor 488-A,CD8\nPE-A,\nAPC-A,HLA-DR\nTime,NA\n"
FRAME = pd.DataFrame({"fcs_colname": NAMES[1::3], "antigen": ["CD8", "HLA-DR"]})


@pytest.fixture
def tube(fcs_file, stained):
    return fcs_file(stained(6), NAMES, {"$P5S": "stale"})


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        "Panel of Monday\n\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("Channel,Marker", "name,desc").replace("Alexa Fluor 488-A", "Alexa.Fluor.488.A"),
        CLEAN.replace("PE-A,\n", "Qdot-A,-\n"),
        FRAME.to_csv(),
        FRAME.to_csv(sep="\t", index_label=False),
        FRAME.iloc[:, ::-1].assign(clone="RPA-T8").to_csv(index=False),
    ],
    ids=lambda content: ascii(content[:30]),
)
def test_a_panel_names_the_stains_and_drops_the_unstained(tube, save, content):
    study = read_study(tube, panel=save(content))
    assert study.markers == ("FSC-A", "CD8", "HLA-DR")
    assert_array_equal(study.samples[0].events, read(tube).events[:, [0, 1, 4]])
    assert study.decisions[3].reason == "no marker in the panel"


def test_any_channel_can_still_be_named_or_excluded(tube):
    assert read_study(tube, panel=FRAME, channels=["cd8", "PE-A"]).markers == ("CD8", "PE-A")
    assert read_study(tube, panel=FRAME, exclude=["CD8"]).markers == ("FSC-A", "HLA-DR")
    assert read_study(read(tube, panel=FRAME)).markers == ("FSC-A", "CD8", "HLA-DR")


def test_only_type_markers_are_clustered_and_channels_may_be_missing(stained):
    panel = pd.DataFrame({"antigen": ["CD3", "HLA-DR", "pS6"], "marker_class": ["type", "Type", "state"]})
    table = pd.DataFrame(stained(4), columns=["FSC-A", "142Nd_CD3", "HLA.DR", "pS6"])
    assert read_study(table, panel=panel).markers == ("CD3", "HLA-DR")


def test_a_saved_panel_names_new_files(tube, fcs_file, stained):
    study = read_study(tube, panel=FRAME)
    saved = Preprocessing.from_dict(json.loads(json.dumps(study.preprocessing.to_dict())))
    assert saved == study.preprocessing
    exported = fcs_file(stained(6), [NAMES[0], *(f"Comp-{name}" for name in NAMES[1:5]), "Time"], name="later.fcs")
    for path in (tube, exported):
        assert_array_equal(read_study(path, preprocessing=saved).samples[0].events, study.samples[0].events)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nPE-A,CD4\n", "not a panel"),
        ("channel,marker\nPE-A,NA\n", "names no marker"),
        (CLEAN + "pe-a,CD4\n", "lines 4 and 7 are both for pe-a"),
        (CLEAN + "PerCP-A,CD4\n", "does not fit.*'PerCP-A'"),
        (CLEAN + "PerCP-A,CD4,x\n", "line 7 has 3 cells"),
        ("marker,marker_class\nCD8,lineage\n", "line 2 has the class 'lineage'"),
        ("marker,marker_class\nCD8,state\n", "no marker has the class type"),
    ],
)
def test_faults_name_the_cause(tube, save, content, message):
    with pytest.raises(InputError, match=message):
        read_study(tube, panel=save(content))


def test_real_panels(data_dir):
    folder = data_dir / "studies" / "ot_activation"
    study = read_study(sheet=folder / "raw" / "samples.csv", panel=folder / "panel.csv", cofactor=150)
    assert study.markers[2:] == ("CD8", "Va2", "CD69", "Hoechst-405", "Hoechst-430", "CD44", "CD4", "CD11c")
    assert "7 events have an impossible FSC-A" in study.notices[-2]
    assert "'CD69=arcsinh:500'" in study.notices[-1]
    folder = data_dir / "studies" / "bcr_xl"
    assert len(read_study(sheet=folder / "samples.csv", panel=folder / "panel.csv").markers) == 10
