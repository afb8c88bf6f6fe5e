import importlib.util
import sys

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.cytometry.gates.gate_file import GateFile
from cytobayes.cytometry.gates.strategy import choose_gate

from ...raw_tubes import NAMESPACES, dimension, population, simulate_tube, workspace_tube, write_tube, write_workspace

needs_flowkit = pytest.mark.skipif(not importlib.util.find_spec("flowkit"), reason="the extra flowjo is not installed")
EVENTS = simulate_tube(events=500)[0].astype(np.float32)
CD4 = population("CD4", dimension("FITC-A", 2000))


@pytest.fixture
def tube(tmp_path):
    return write_tube(tmp_path / "day1" / "a.fcs", EVENTS, keywords={"$BTIM": "10:00:00", "$FIL": "first.fcs"})


def gating_ml(path, body):
    path.write_text(f"<gating:Gating-ML {NAMESPACES}>{body}</gating:Gating-ML>")
    return path


@needs_flowkit
def test_a_workspace_applies_its_own_matrix_and_keeps_its_names(tmp_path, tube):
    inner = population("raw", dimension("PE-A", -500)) + population("comp", dimension("Comp-PE-A", -500))
    inner += population("not CD4", dimension("FITC-A", 2000), inside=0)
    inner += (
        '<AndNode name="both" owningGroup=""><Dependents><Dependent name="Live/Dead-/raw"/>'
        '<Dependent name="Live/Dead-/not CD4"/></Dependents></AndNode>'
    )
    live = population("Live/Dead-", dimension("APC-A", high=3000), children=inner)
    gates = cb.read_gates(write_workspace(tmp_path / "a.wsp", workspace_tube("a.fcs", live, spill=0.2)), tube)
    expected = {
        "": True,
        "/raw": EVENTS["PE-A"] >= -500,
        "/comp": EVENTS["PE-A"] - 0.2 * EVENTS["FITC-A"] >= -500,
        "/not CD4": EVENTS["FITC-A"] < 2000,
        "/both": (EVENTS["PE-A"] >= -500) & (EVENTS["FITC-A"] < 2000),
    }
    expected = pd.DataFrame({f"Live/Dead-{name}": (EVENTS["APC-A"] < 3000) & mask for name, mask in expected.items()})
    pd.testing.assert_frame_equal(gates, expected)
    assert gates["Live/Dead-/comp"].sum() < gates["Live/Dead-/raw"].sum()


@needs_flowkit
def test_flowjo_does_not_divide_by_the_gain_but_gating_ml_does(tmp_path):
    # The writer drops a gain, so it is put in under another name.
    path = write_tube(tmp_path / "a.fcs", EVENTS, keywords={"GAIN": 8})
    path.write_bytes(path.read_bytes().replace(b"GAIN", b"$P5G"))
    workspace = write_workspace(tmp_path / "a.wsp", workspace_tube("a.fcs", CD4))
    bound = dimension("FITC-A", 2000, more='gating:compensation-ref="uncompensated"')
    standard = gating_ml(tmp_path / "a.xml", f'<gating:RectangleGate gating:id="CD4">{bound}</gating:RectangleGate>')
    np.testing.assert_array_equal(cb.read_gates(workspace, path)["CD4"], EVENTS["FITC-A"] >= 2000)
    np.testing.assert_array_equal(cb.read_gates(standard, path)["CD4"], EVENTS["FITC-A"] >= 16_000)


@needs_flowkit
def test_gating_ml_has_quadrants_ratios_transforms_and_the_files_matrix(tmp_path):
    path = write_tube(tmp_path / "a.fcs", EVENTS, spillover=(["FITC-A", "PE-A"], [[1, 0.2], [0, 1]]))
    body = """
    <transforms:transformation transforms:id="half"><transforms:flin transforms:T="2" transforms:A="0"/>
    </transforms:transformation>
    <transforms:transformation transforms:id="ratio">
    <transforms:fratio transforms:A="1" transforms:B="0" transforms:C="0">
      <data-type:fcs-dimension data-type:name="FSC-A"/><data-type:fcs-dimension data-type:name="FSC-H"/>
    </transforms:fratio></transforms:transformation>
    <gating:RectangleGate gating:id="single"><gating:dimension gating:compensation-ref="uncompensated" gating:max="1.5">
      <data-type:new-dimension data-type:transformation-ref="ratio"/></gating:dimension></gating:RectangleGate>
    <gating:QuadrantGate gating:id="halves" gating:parent_id="single">
      <gating:divider gating:id="PE" gating:compensation-ref="FCS" gating:transformation-ref="half">
        <data-type:fcs-dimension data-type:name="PE-A"/><gating:value>-250</gating:value></gating:divider>
      <gating:Quadrant gating:id="low">
        <gating:position gating:divider_ref="PE" gating:location="-999"/></gating:Quadrant>
    </gating:QuadrantGate>
    <gating:BooleanGate gating:id="rest"><gating:not><gating:gateReference gating:ref="low"/></gating:not>
    </gating:BooleanGate>"""
    gates = cb.read_gates(gating_ml(tmp_path / "a.xml", body), path)
    is_single = EVENTS["FSC-A"] / EVENTS["FSC-H"] < 1.5
    is_low = is_single & (EVENTS["PE-A"] - 0.2 * EVENTS["FITC-A"] < -500)
    expected = pd.DataFrame({"single": is_single, "single/low": is_low, "rest": ~is_low})
    pd.testing.assert_frame_equal(gates, expected, check_like=True)
    assert is_low.any()


@needs_flowkit
def test_tubes_of_one_name_are_told_apart_or_refused(tmp_path, tube):
    other = population("other", dimension("FITC-A", 2000))

    def gates_in(*tubes):
        return list(cb.read_gates(write_workspace(tmp_path / "a.wsp", *tubes), tube))

    assert gates_in(workspace_tube("day1/a.fcs", CD4), workspace_tube("day2/a.fcs", other)) == ["CD4"]
    late = workspace_tube("a.fcs", other, {"$BTIM": "11:00:00"})
    assert gates_in(late, workspace_tube("a.fcs", CD4, {"$BTIM": "10:00:00"})) == ["CD4"]
    assert gates_in(workspace_tube("b.fcs", other), workspace_tube("c.fcs", CD4, {"$FIL": "first.fcs"})) == ["CD4"]
    with pytest.raises(cb.InputError, match=r"ambiguous.*x/a\.fcs.*y/a\.fcs"):
        gates_in(workspace_tube("x/a.fcs", CD4), workspace_tube("y/a.fcs", other))
    with pytest.raises(cb.InputError, match="from another acquisition"):
        gates_in(late)
    with pytest.raises(cb.InputError, match=r"no such tube.*choose from b\.fcs, c\.fcs"):
        gates_in(workspace_tube("b.fcs", CD4), workspace_tube("c.fcs", CD4))


@needs_flowkit
def test_an_unsupported_gate_stops_only_what_needs_it(tmp_path, tube):
    curly = population(
        "Q1", dimension("PE-A", 0), shape="CurlyQuad", children=population("below", dimension("PE-A", 0))
    )
    path = write_workspace(tmp_path / "a.wsp", workspace_tube("a.fcs", curly + CD4))
    for only in (None, "below"):
        with pytest.raises(cb.InputError, match=r"'Q1' is of a kind that is not supported.*choose from 'CD4'$"):
            GateFile(path).masks(tube, only)
    np.testing.assert_array_equal(GateFile(path).masks(tube, "cd4")["CD4"], EVENTS["FITC-A"] >= 2000)


@needs_flowkit
def test_a_gate_on_a_missing_channel_and_a_broken_gate_are_errors(tmp_path, tube):
    for gate, cause in ((dimension("FITC-H", 0), "no channel 'FITC-H'"), (dimension("PE-A", "low"), "cannot be read")):
        with pytest.raises(cb.InputError, match=cause):
            cb.read_gates(write_workspace(tmp_path / "a.wsp", workspace_tube("a.fcs", population("x", gate))), tube)


def test_a_gate_is_chosen_by_the_end_of_its_path():
    names = ["T", "Live", "Live/T", "Live/T/CD4", "Live/NKT"]
    assert [choose_gate(name, names, "a") for name in ("cd4", "Live/T", "/T")] == ["Live/T/CD4", "Live/T", "T"]
    with pytest.raises(cb.InputError, match=r"ambiguous; choose from '/T', '/Live/T'$"):
        choose_gate("T", names, "a")
    with pytest.raises(cb.InputError, match="no gate 'B'; choose from 'T', 'Live'"):
        choose_gate("B", names, "a")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        '<!DOCTYPE Workspace [<!ENTITY a "text">]><Workspace name="&a;"/>',
        '<!DOCTYPE Workspace [<!ENTITY a SYSTEM "other.txt">]><Workspace>&a;</Workspace>',
        '<!DOCTYPE Workspace SYSTEM "other.dtd"><Workspace/>',
        '<Workspace xmlns:x="http://www.w3.org/2001/XInclude"><x:include href="other.txt"/></Workspace>',
    ],
)
def test_entities_and_outside_files_are_refused(tmp_path, tube, text, encoding):
    (tmp_path / "a.wsp").write_text(text, encoding)
    with pytest.raises(cb.InputError, match="declares entities or names outside files"):
        cb.read_gates(tmp_path / "a.wsp", tube)


def test_without_flowkit_the_error_has_the_command_that_installs_it(tmp_path, tube, monkeypatch):
    monkeypatch.setitem(sys.modules, "flowkit", None)
    with pytest.raises(cb.InputError, match=r"pip install 'cytobayes\[flowjo\]'"):
        cb.read_gates(write_workspace(tmp_path / "a.wsp"), tube)
    with pytest.raises(cb.InputError, match="not whole XML"):
        cb.read_gates(tube, tube)


@needs_flowkit
@pytest.mark.parametrize(
    "folder", ["workspaces/flowkit_synthetic", "workspaces/flowsom_68983", "studies/aurora_batches"]
)
def test_counts_are_those_that_flowjo_saved(data_dir, folder):
    saved = pd.read_csv(data_dir / folder / "flowjo_counts.csv").query("gate != '/'")
    for workspace, tubes in saved.groupby("workspace"):
        gates = GateFile(data_dir / folder / workspace)
        for name, rows in tubes.groupby("fcs"):
            masks = gates.masks(data_dir / folder / name)
            assert [masks[gate[1:]].sum() for gate in rows["gate"]] == pytest.approx(list(rows["count"]), 0.015, 2)


@needs_flowkit
def test_flowjos_export_to_gating_ml_is_read(data_dir):
    folder = data_dir / "workspaces" / "flowsom_68983"
    gates = cb.read_gates(folder / "manualGating.xml", folder / "68983.fcs")
    assert gates.shape == (19_225, 15)
    # The export has no scales, so its polygons are not quite the workspace's.
    b_cells = cb.read_gates(folder / "gating.wsp", folder / "68983.fcs").filter(like="B cells").squeeze()
    assert (gates.filter(like="ID52300206").squeeze() != b_cells).sum() < 0.015 * b_cells.sum()
