"""A run of each kind and each released format opens whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.gating.run.provenance import FORMAT_VERSION

pytestmark = [
    pytest.mark.arviz,
    pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning"),
    pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1)),
]


def opened(version, kind):
    run = cb.load(Path(__file__).parent / "saved_runs" / f"format_{version}" / kind)
    assert run.info["format_version"] == version
    return run


@pytest.mark.parametrize("kind", ["joint", "sequential", "flowpeaks"])
def test_a_run_of_gate_opens_and_predicts(version, kind):
    run = opened(version, kind)
    assert run.counts["events"].tolist()[:4] == [60, 20, 30, 40]
    assert [np.bincount(labels).tolist() for labels in run.labels.values()][:2] == [[0, 60, 20], [0, 30, 40]]
    if kind != "flowpeaks":
        assert run.to_arviz().posterior["frequency"].shape == (2, 10, len(run.labels), 2)
    new = run.predict(pd.DataFrame({"CD3": [0.1, 9.8, -0.3], "CD4": [0.0, 10.2, 0.4]}))
    assert new.labels["sample"].tolist() == [1, 2, 1]


def test_a_run_of_decode_opens_and_saves(version, tmp_path):
    run = opened(version, "decode")
    assert run.specificities[["name", "events"]].to_numpy().tolist() == [["CMV", 12], ["EBV", 0]]
    assert (run.events["sample"]["specificity"] == "CMV").sum() == 12
    pd.testing.assert_frame_equal(cb.load(run.save(tmp_path)).specificities, run.specificities)
