import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.cytometry import write_fcs
from cytobayes.gating.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

DETECTORS = ["FITC-A", "PE-A", "PerCP-A", "APC-A"]
TRUTH = np.array([[1, 0.25, 0.04, 0], [0.015, 1, 0.45, 0.002], [0, 0.01, 1, 0.12], [0, 0, 0.03, 1]])


def control(dye, seed=0, brightness=20_000, positive=0.4, second=None, events=5000):
    """With the noise of photons and of the electronics, and with autofluorescent cells."""
    rng = np.random.default_rng([seed, 9 if dye is None else dye])
    amounts, is_positive = np.zeros((events, 4)), rng.random(events) < positive
    if dye is not None:
        amounts[:, dye] = is_positive * brightness * rng.lognormal(0, 0.3, events)
    if second:
        other, on_same_cells = second
        amounts[:, other] = (is_positive if on_same_cells else rng.random(events) < 0.2) * rng.lognormal(
            9.4, 0.3, events
        )
    glow = np.where(rng.random(events) < 0.04, 1500, 60) * rng.lognormal(0, 0.4, events)
    light = amounts @ TRUTH + glow[:, None] * [1, 0.8, 0.6, 0.2]
    seen = np.minimum(light + rng.normal(size=light.shape) * np.sqrt(40**2 + 4 * light), 262_143)
    return pd.DataFrame(seen, columns=DETECTORS)


def controls(**options):
    return {f"tube{at}": control(dye, **options) for at, dye in enumerate([2, 0, None, 3, 1])}


def sheet_of(**channels):
    named = {"tube0": "PerCP-A", "tube1": "fitc-a", "tube2": "Unstained", "tube3": "APC-A", "tube4": "PE-A"} | channels
    return pd.DataFrame({"sample": list(named), "channel": list(named.values())})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"positive": 0.02}, {"positive": 1}, {"brightness": 5000}], ids=str)
def test_a_simulated_matrix_is_recovered_and_each_detector_found(seed, options):
    result = cb.compute_spillover(controls(seed=seed, **options))
    assert list(result.controls["channel"]) == ["PerCP-A", "FITC-A", "Unstained", "APC-A", "PE-A"]
    np.testing.assert_allclose(result.matrix, TRUTH, atol=0.005)


def test_no_unstained_tube_is_needed_and_a_detector_may_lack_its_control():
    with pytest.warns(cb.CytobayesWarning, match="No control for PerCP-A, APC-A"):
        result = cb.compute_spillover([control(0), control(1)])
    np.testing.assert_allclose(result.matrix, np.vstack([TRUTH[:2], np.eye(4)[2:]]), atol=0.005)


@pytest.mark.parametrize("sheet", [None, sheet_of()], ids=["found", "sheet"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"brightness": 150}, "too dim"),
        ({"positive": 0.001}, "too dim"),
        ({"brightness": 300_000}, "saturated, with .* off the scale of FITC-A"),
        ({"second": (3, False)}, "doubly stained, with a signal in APC-A"),
        ({"second": (3, True)}, "doubly stained, with a signal in APC-A"),
    ],
    ids=str,
)
def test_a_bad_control_is_refused_by_name(sheet, options, cause):
    with pytest.raises(cb.InputError, match=f"tube1.*{cause}"):
        cb.compute_spillover(controls() | {"tube1": control(0, **options)}, sheet=sheet)


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        (sheet_of(tube1="PE-A"), "tube1 and tube4 are both controls for PE-A"),
        (sheet_of(tube1="FITC"), "line 3: there is no channel 'FITC'; the nearest names are FITC-A"),
        (sheet_of(tube1="APC-A", tube3="FITC-A"), "too dim in APC-A"),
        (sheet_of().rename(columns={"channel": "dye"}), "no column is called channel"),
    ],
)
def test_a_bad_sheet_is_refused(sheet, cause):
    with pytest.raises(cb.InputError, match=cause):
        cb.compute_spillover(controls(), sheet=sheet)


def test_spectra_and_compensated_values_are_refused():
    spectrum = pd.DataFrame(
        np.random.default_rng(0).normal(100, 9, (300, 14)), columns=[f"B{n}-A" for n in range(1, 15)]
    )
    with pytest.raises(cb.InputError, match="spectral unmixing is not supported"):
        cb.compute_spillover(spectrum)
    with pytest.raises(cb.InputError, match="compensated or transformed already"):
        cb.compute_spillover(control(0).add_prefix("Comp-"))


def test_the_command_writes_what_spillover_reads_and_names_the_files_residue(tmp_path, capsys):
    stored, names = TRUTH.copy(), ["=FITC-A", *DETECTORS[1:]]
    stored[0, 1] -= 0.03
    (tmp_path / "in").mkdir()
    for name in ("tube1", "tube2"):
        write_fcs(tmp_path / "in" / f"{name}.fcs", controls()[name], names, spillover=stored)
    with pytest.raises(SystemExit, match="0"):
        main(["spillover", str(tmp_path / "in"), "--out", str(out := tmp_path / "out")])
    assert "leaves a residue" in capsys.readouterr().out
    worst = pd.read_csv(out / "residues.csv").query("notable").sort_values("residue").iloc[-1]
    assert (worst["channel"], worst["into"]) == ("'=FITC-A", "PE-A")
    assert worst["residue"] == pytest.approx(0.03, abs=0.003)
    assert [path.name for path in (out / "plots").iterdir()] == ["tube1.png"]
    assert "<td>=FITC-A</td><td>PE-A</td>" in (out / "report.html").read_text("utf-8")
    events = cb.read(tmp_path / "in" / "tube1.fcs", spillover=out / "spillover.csv", transform="none").events
    is_bright = events[:, 0] > 5000
    assert np.median(events[is_bright, 1]) == pytest.approx(np.median(events[~is_bright, 1]), abs=20)


def test_real_controls_are_compensated_as_well_as_by_their_authors(data_dir):
    study = data_dir / "studies" / "ot_activation"
    result, named = (cb.compute_spillover(study / "controls", sheet=sheet) for sheet in (None, study / "controls.csv"))
    pd.testing.assert_frame_equal(result.matrix, named.matrix)
    assert result.residues.query("channel == 'PE-A' and into == '7-AAD-A'")["notable"].item()

    def residue(matrix):
        tube = cb.read(study / "controls" / "Compensation-PE.fcs", spillover=matrix, transform="none").to_frame()
        tube = tube[
            tube["FSC-A"].between(35e3, 250e3) & (tube["SSC-A"] < 200e3) & (tube["FSC-H"] > 0.68 * tube["FSC-A"])
        ]
        return abs(tube["7-AAD-A"][tube["PE-A"] > 3000].median() - tube["7-AAD-A"][tube["PE-A"] < 500].median())

    assert residue(result.matrix) <= residue(study / "spillover.csv") < residue(None) / 5
