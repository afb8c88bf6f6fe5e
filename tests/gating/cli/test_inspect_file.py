import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from cytobayes.cytometry import InputError, write_fcs
from cytobayes.gating.cli.inspect_file import inspect


@pytest.fixture
def shown(capsys):
    """The output, with | between the cells of a table."""

    def run(path, **options):
        inspect(path if isinstance(path, list) else [path], **options)
        return "\n".join(re.sub(r" {2,}", "|", line.strip()) for line in capsys.readouterr().out.splitlines())

    return run


@pytest.fixture
def tube(tmp_path):
    def write(width, **options):
        events = np.random.default_rng(0).normal(1000, 100, (100, width))
        write_fcs(tmp_path / "tube.fcs", events, [f"FL{number}" for number in range(width)], **options)
        return tmp_path / "tube.fcs"

    return write


def test_channels_edges_spillover_and_the_plan(shown, tmp_path):
    rows = [[0, 100, 0], [1, 200, 0], [2, 300, 0], [3, 262143, 50], [4, 262143, np.nan]]
    spillover = (["PE-A", "FSC-A"], [[1, 0.125], [0, 1]])
    path = tmp_path / "tube.fcs"
    write_fcs(path, rows, ["Time", "FSC-A", "PE-A"], ["", "", "CD4"], spillover=spillover, keywords={"$CYT": "Aria"})
    text = shown(path)
    assert "FCS 3.1, Aria, 5 events, 3 channels" in text
    assert "Time|0|2|4|left out" in text
    assert "FSC-A|262,144|100|300|262,143|linear" in text
    assert "PE-A|CD4|262,144|0|0|50|logicle:0.50" in text
    assert "channel|marker|at lowest|at highest|missing" in text
    assert "FSC-A|2 (40.0%)\nPE-A|CD4|3 (60.0%)|1 (20.0%)" in text
    assert "PE-A|100|12.5" in text
    assert "gate would cluster 4 events on 2 channels: FSC-A, CD4" in text
    assert "Preprocessing: compensated; linear: FSC-A; logicle: CD4" in text


def test_a_large_matrix_shows_its_largest_shares(shown, tube):
    matrix = np.eye(13)
    matrix[2, 5], matrix[7, 1] = 0.1, 0.4
    assert "FL7|FL1|40\nFL2|FL5|10\n\n" in shown(tube(13, spillover=matrix))


def test_a_matrix_wider_than_the_terminal_is_not_folded(shown, tube, monkeypatch):
    path = tube(10, spillover=np.eye(10) + np.eye(10, k=1) / 8)
    assert "FL0|100|12.5|0" in shown(path)
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)
    assert "the largest shares" in shown(path)


def test_a_matrix_of_rounding_errors_is_not_listed(shown, tube):
    assert "next to none" in shown(tube(13, spillover=np.eye(13) + 1e-6))


def test_a_file_that_gate_refuses_is_still_described(shown, tube):
    text = shown(tube(2, spillover=np.ones((2, 2))))
    assert "FL1|262,144" in text
    assert re.search("gate would stop: .*singular", text)


def test_too_many_channels_for_gate(shown, tube):
    assert "gate would stop: 65 channels are more than the limit of 64" in shown(tube(65))


def test_a_table_with_text_and_hostile_names(shown, tmp_path):
    pd.DataFrame({"[bold]x\x1b[2J": [1.0, 2, 4], "note": list("abc")}).to_csv(tmp_path / "t.csv", index=False)
    text = shown(tmp_path / "t.csv")
    assert "channel|lowest|median|highest|gate" in text
    assert "[bold]x [2J|1|2|4|linear" in text
    assert "Columns of text: note" in text
    assert "Spillover" not in text


def test_a_stray_word_is_located(shown, tmp_path):
    (tmp_path / "t.csv").write_text("a\n1\noops\n3\n")
    assert re.search("gate would stop: .*line 3", shown(tmp_path / "t.csv"))


def test_a_file_that_cannot_be_read_is_an_error(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        inspect([tmp_path / "missing.fcs"])


def test_each_decision_is_shown_with_its_reason(shown, tmp_path):
    names, events = ["Comp-PE-A", "PE-A", "APC-A", "UMAP1", "Q"], np.random.default_rng(0).normal(900, 90, (99, 5))
    write_fcs(tmp_path / "tube.fcs", events, names, keywords={"$P5TYPE": "Index"})
    (tmp_path / "panel.csv").write_text("channel,marker\nPE-A,CD4\nAPC-A,NA\n")
    text = shown(tmp_path, panel=tmp_path / "panel.csv")
    assert "Comp-PE-A|stain|by the panel|compensated already, by its name\n" in text
    assert "PE-A|stain|by the panel|an uncompensated copy of Comp-PE-A" in text
    assert "APC-A|stain|by default|no marker in the panel" in text
    assert "UMAP1|derived|by its name\nQ|bookkeeping|declared Index" in text
    assert "on 1 channels: CD4" in text


def test_several_files_are_compared_with_the_first(shown, tmp_path):
    events, names = np.random.default_rng(0).normal(900, 90, (99, 2)), ["A", "B"]
    for name in "ab":
        write_fcs(tmp_path / f"{name}.fcs", events, names, ["CD4", "CD8"])
    assert "gate would cluster 198 events on 2 channels" in shown(tmp_path)
    write_fcs(tmp_path / "c.fcs", events, ["A", "C"], ["CD19", "CD8"], keywords={"$P1V": 500})
    write_fcs(tmp_path / "d.fcs", events / 900, names, ["CD4", "CD8"])
    (tmp_path / "e.fcs").write_bytes(b"")
    text = shown(tmp_path)
    assert "b.fcs|99|none" in text
    assert "c.fcs|99|lacks B; also has C; A: CD19, not CD4; another voltage on A" in text
    assert "d.fcs|99|A, B: transformed already" in text
    assert "e.fcs|the file is empty" in text
    assert re.search("gate would stop: .*c.fcs: A holds CD19", text)


def test_real_files(shown, data_dir):
    paths = [path for path in (data_dir / "fcs").iterdir() if path.suffix in (".fcs", ".lmd")]
    assert len(paths) == 18
    for path in paths:
        assert "gate would cluster" in shown(path), path.name
    assert "FS, SS, FL1" in shown(data_dir / "fcs" / "beckman_fc500.lmd", dataset=1)


def test_inspecting_needs_no_jax(tube):
    code = "import sys; from cytobayes.gating.cli.inspect_file import inspect\n"
    code += "inspect(sys.argv[1:]); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, tube(2)], check=True, capture_output=True)
