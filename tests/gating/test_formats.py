"""A run of each released format opens whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.gating.record import FORMAT_VERSION


@pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_saved_run_opens_predicts_and_saves(version, tmp_path):
    folder = Path(__file__).parent / "saved_runs" / f"format_{version}"
    run = cb.load(folder)
    assert run.info["format_version"] == version
    assert run.counts["events"].tolist() == [60, 20, 30, 40]
    assert [np.bincount(labels).tolist() for labels in run.labels.values()] == [[0, 60, 20], [0, 30, 40]]
    assert run.to_arviz().posterior["dof"].shape == (2, 5, 4)
    new = run.predict(pd.DataFrame({"CD3": [0.1, 9.8, -0.3], "CD4": [0.0, 10.2, 0.4]}))
    assert new.labels["sample"].tolist() == [1, 2, 1]
    pd.testing.assert_frame_equal(cb.load(run.save(tmp_path / "again")).populations, run.populations)
