"""The figures of docs/raw-tubes.md."""

import numpy as np
import pandas as pd
import pytest

from cytobayes.cytometry.cleaning.steps import clean, is_clearly_unstable
from cytobayes.cytometry.flags import STEPS
from cytobayes.cytometry.metadata.panel_table import as_panel
from cytobayes.cytometry.readers.dispatch import load

# Model-labelled from plots, in the stored units of time.
FAULTS = {
    "peacoqc_111": [(0, 750)],
    "flowai_bcells1": [(2600, np.inf)],
    "flowai_bcells2": [(1950, np.inf)],
    "flowai_bcells3": [(170, 370)],
    "flowcut_1": [(0, 115)],
    "flowcut_2": [(6, 20), (39, 49)],
    "flowcut_3": [(1600, np.inf)],
    "flowcut_4": [(11_200, np.inf)],
    "omip021_donor1": [],
    "omip021_donor2": [],
}


def frame(recording):
    return pd.DataFrame(recording.events, columns=recording.markers)


@pytest.mark.parametrize("name", FAULTS)
def test_faulty_stretches_are_found(data_dir, name):
    recording = load(data_dir / "time" / f"{name}.fcs", name)
    time, is_flagged = recording.events[:, recording.channels.index("Time")], clean(recording, ["time"]).flags > 0
    is_faulty = np.zeros(len(time), bool)
    for start, end in FAULTS[name]:
        is_faulty |= (inside := (time >= start) & (time < end))
        assert is_flagged[inside].mean() > 0.75
    assert is_flagged[~is_faulty].mean() < (0.15 if FAULTS[name] else 0.03)
    # The dip in the third is mild.
    assert is_clearly_unstable(recording) == (bool(FAULTS[name]) and name != "flowai_bcells3")


def test_manually_gated_cells_are_kept(data_dir):
    flags = clean(load(data_dir / "fcs" / "bd_diva_flowsom_68983.fcs", "tube")).flags
    labels = pd.read_csv(next((data_dir / "labelled" / "flowsom_68983").glob("*.csv.gz")))["label"]
    assert min(np.mean(flags[labels == label] == 0) for label in range(1, 7)) > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_a_planted_clog_and_doublets_are_flagged_and_a_rare_bright_kind_is_not(data_dir, seed):
    recording, rng = load(data_dir / "fcs" / "bd_diva_flowsom_68983.fcs", "tube"), np.random.default_rng(seed)
    tube = frame(recording)
    kind = rng.choice(["other", "doublet", "rare"], len(tube), p=[0.948, 0.05, 0.002])
    first, second = tube[kind == "doublet"], tube.sample(np.sum(kind == "doublet"), random_state=seed)
    areas = [marker for marker, channel in zip(tube, recording.channels, strict=True) if channel.endswith("-A")]
    tube.loc[first.index, areas] = np.minimum(first[areas].to_numpy() + second[areas].to_numpy(), 260_000)
    # This file has its heights under -W.
    tube.loc[first.index, "FSC-W"] = np.maximum(first["FSC-W"].to_numpy(), second["FSC-W"].to_numpy())
    tube.loc[kind == "rare", "GFP"] = np.float32(100_000) * rng.lognormal(0, 0.2, np.sum(kind == "rare")).astype("f")
    start = rng.integers(len(tube) - 1000)
    kind[start : start + 1000] = "clog"
    tube.loc[kind == "clog", areas[2:]] *= np.float32(0.6)
    recording.events = tube.to_numpy()
    flags = np.array(["", *STEPS])[clean(recording).flags]
    assert np.mean(flags[kind == "clog"] == "time") > 0.9
    assert np.mean(flags[kind == "doublet"] == "doublet") > 0.9
    assert np.mean(flags[kind == "other"] != "") < 0.05
    assert np.mean(flags[kind == "rare"] == "") > 0.9


@pytest.mark.parametrize("name", ["omip021_donor1", "omip021_donor2"])
def test_monocytes_are_kept(data_dir, name):
    recording = load(data_dir / "time" / f"{name}.fcs", name)
    tube = frame(recording)
    is_monocyte = tube["FSC-A"].between(150e3, 230e3) & (tube["SSC-A"] > 130e3) & (tube["FSC-A"] < 1.5 * tube["FSC-H"])
    assert np.mean(clean(recording).flags[is_monocyte] == 0) > 0.9


def test_blasts_are_kept_and_dead_cells_are_not(data_dir):
    study = data_dir / "studies" / "ot_activation"
    panel, blasts, dead = as_panel(study / "panel.csv")[0], [], []
    for path in sorted((study / "raw").glob("*.fcs")):
        panel.apply(recording := load(path, "tube"))
        tube, is_kept = frame(recording), clean(recording).flags == 0
        size = tube["FSC-A"]
        is_single = size.between(35e3, 250e3) & (tube["SSC-A"] < 200e3) & (tube["FSC-H"] > 0.68 * size)
        is_dead = (tube["Hoechst-405"] > 1500) & (tube["Hoechst-430"] > 900)
        is_blast = tube.eval("Va2 > 3000 and CD8 > 1500 and CD4 < 1500 and CD69 > 2500")
        blasts += list(is_kept[is_single & ~is_dead & is_blast & (size < 2 * size[is_single & ~is_dead].median())])
        dead += list(is_kept[is_single & is_dead])
    assert len(blasts) > 100
    assert np.mean(blasts) > 0.9
    assert np.mean(dead) < 0.05
