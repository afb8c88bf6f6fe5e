"""A panel and the channels' decisions, from the files to a saved run and back."""

import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cytobayes as cb
from cytobayes.cytometry import write_fcs
from cytobayes.gating.cli.app import app
from cytobayes.gating.options.loading import as_priors


@pytest.fixture
def run(tmp_path):
    """Two populations, in a file that R has compensated and transformed, beside an unstained detector and a UMAP."""
    rng = np.random.default_rng(0)
    events = rng.normal(0, 0.3, (600, 4)) + np.repeat([[5, 0, 0, 0], [0, 5, 0, 9]], [400, 200], axis=0)
    names, spillover = ["FITC-A", "PE-A", "APC-A", "UMAP1"], (["FITC-A", "PE-A"], [[1, 0.3], [0, 1]])
    write_fcs(tmp_path / "tube.fcs", events, names, spillover=spillover, keywords={"transformation": "custom"})
    (tmp_path / "panel.csv").write_text("Channel,Marker\nFITC-A,CD4\nPE-A,<b>CD8\nAPC-A,NA\n")
    options = ["--model", "flowpeaks", "--panel", tmp_path / "panel.csv", "--out", tmp_path / "run"]
    outcome = CliRunner().invoke(app, ["gate", *map(str, [tmp_path / "tube.fcs", *options])])
    assert outcome.exit_code == 0, outcome.output
    (tmp_path / "panel.csv").unlink()
    return tmp_path / "run"


@pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
def test_a_run_keeps_its_panel_and_shows_its_decisions(run):
    result = cb.load(run)
    assert result.populations["events"].tolist() == [400, 200]
    assert result.populations["CD4"].tolist() == pytest.approx([5, 0], abs=0.1)
    assert [row["is_used"] for row in result.info["channel_decisions"]] == [True, True, False, False]

    page = re.sub(r"(?:</?td>)+", "|", (run / "report.html").read_text("utf-8"))
    assert "|PE-A|&lt;b&gt;CD8|stain|by the panel|taken as compensated already; transformed already" in page
    assert "|UMAP1|derived|by its name|no|" in page

    with pytest.warns(cb.CytobayesWarning, match="already"):
        again = result.predict(run.parent / "tube.fcs")
    pd.testing.assert_series_equal(again.populations["CD4"], result.populations["CD4"], atol=1e-3)


def test_priors_may_be_saved_as_utf_16(tmp_path):
    (tmp_path / "priors.toml").write_text("expected_clusters = 12\n", "utf-16")
    assert as_priors(cb.Priors, tmp_path / "priors.toml").expected_clusters == 12
