import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.cytometry import read_study
from cytobayes.cytometry.cleaning.steps import choose_steps, clean, is_clearly_unstable
from cytobayes.cytometry.flags import STEPS
from cytobayes.cytometry.raw_events import Share
from cytobayes.cytometry.readers.dispatch import load
from cytobayes.cytometry.study.screening import Screen

from ...raw_tubes import MARKERS, simulate_tube, write_tube

NAMES = np.array(["", *STEPS])


def flags_of(tube, steps=STEPS):
    return NAMES[clean(load(tube.rename(columns=MARKERS), "tube"), steps).flags]


def clog(tube, rows, signal=0.6, pace=1):
    tube = tube.copy()
    tube.iloc[rows, 1:] *= signal
    waits = np.diff(tube["Time"], prepend=0)
    waits[rows] *= pace
    return tube.assign(Time=waits.cumsum())


@pytest.mark.parametrize("seed", range(3))
def test_each_fault_gets_its_flag_and_cells_of_every_size_are_kept(tmp_path, seed):
    tube, kind = simulate_tube(seed)
    spillover = (["FITC-A", "PE-A"], [[1, 0.1], [0.02, 1]])
    flags = NAMES[clean(load(write_tube(tmp_path / "a.fcs", tube, spillover=spillover), "tube")).flags]
    for fault in ("margin", "debris", "doublet", "dead"):
        assert np.mean(flags[kind == fault] == fault) > 0.95, fault
    for cell in ("CD4", "CD8", "monocyte", "rare"):
        assert np.mean(flags[kind == cell] == "") > 0.95, cell


def test_a_tube_without_faults_loses_almost_nothing():
    tube, kind = simulate_tube(dead=0, debris=0, doublet=0)
    assert np.mean(flags_of(tube)[kind != "margin"] != "") < 0.005


def test_dead_cells_are_found_when_they_are_most_of_the_tube():
    tube, kind = simulate_tube(dead=0.65)
    flags = flags_of(tube)
    assert np.mean(flags[kind == "dead"] == "dead") > 0.95
    assert np.mean(flags[np.isin(kind, ["CD4", "CD8", "monocyte"])] == "") > 0.95


def test_lymphocytes_are_not_the_debris_of_larger_cells():
    rng = np.random.default_rng(0)
    size = np.where(rng.random(5000) < 0.3, 4e4, 1.3e5) * rng.lognormal(0, 0.1, 5000)
    assert not flags_of(pd.DataFrame({"FSC-A": size, "SSC-A": size}), ["debris"]).astype(bool).any()


@pytest.mark.parametrize(("signal", "pace"), [(0.6, 1), (1, 8), (0.6, 8), (1, 1 / 8)])
@pytest.mark.parametrize("order", ["acquired", "shuffled", "coarse clock"])
def test_a_clog_is_found_by_its_signals_or_by_its_rate(signal, pace, order):
    tube = clog(simulate_tube()[0], slice(2010, 2490), signal, pace)
    if order == "shuffled":
        tube = tube.sample(frac=1, random_state=0)
    elif order == "coarse clock":
        tube["Time"] //= 15
    is_flagged, in_clog = flags_of(tube, ["time"]) == "time", (tube.index >= 2010) & (tube.index < 2490)
    assert is_flagged[in_clog].mean() > 0.9
    assert is_flagged[~in_clog].mean() < 0.03


def test_a_clock_that_overflows_is_followed(tmp_path):
    tube = clog(simulate_tube()[0], slice(2000, 2500))
    tube["Time"] %= 1024
    is_flagged = clean(load(write_tube(tmp_path / "a.fcs", tube), "tube"), ["time"]).flags > 0
    assert is_flagged[2000:2500].all()
    assert is_flagged.sum() < 650


def test_a_table_sorted_by_population_is_not_unstable():
    tube, kind = simulate_tube()
    assert not is_clearly_unstable(load(tube.iloc[np.argsort(kind, kind="stable")], "tube"))


def test_the_width_serves_without_a_height_and_under_its_name():
    tube, kind = simulate_tube()
    width = 6e4 * tube["FSC-A"] / tube["FSC-H"]
    for other in (
        tube.drop(columns="FSC-H").assign(**{"FSC-W": width}),
        tube.assign(**{"FSC-W": tube["FSC-H"], "FSC-H": width}),
    ):
        assert np.mean((flags_of(other) == "doublet") == (kind == "doublet")) > 0.99


def test_mass_cytometry_loses_its_beads_and_its_dead_cells(tmp_path):
    rng = np.random.default_rng(0)
    kind = rng.choice(["", "bead", "dead", "debris"], 4000, p=[0.8, 0.05, 0.1, 0.05])
    means = {mass: np.where(kind == "bead", 900, 0.5) for mass in ("Ce140Di", "Eu151Di", "Ho165Di", "Lu175Di")}
    # Cells are bright in the beads' masses too, but never in cerium.
    means |= {mass: means[mass] + 300 for mass in ("Eu151Di", "Ho165Di", "Lu175Di")}
    means |= {
        "Ir191Di": np.where(np.isin(kind, ["bead", "debris"]), 10, 400),
        "Pt195Di": np.where(kind == "dead", 400, 3),
    }
    tube = pd.DataFrame({mass: rng.poisson(mean * rng.lognormal(0, 0.2, 4000)) for mass, mean in means.items()})
    cleaning = clean(load(write_tube(tmp_path / "a.fcs", tube), "tube"))
    assert np.mean(NAMES[cleaning.flags] == kind) > 0.995
    assert set(cleaning.skipped) == {"time", "margin", "doublet"}


@pytest.mark.parametrize(
    ("name", "is_viability"),
    [
        *((name, True) for name in ("L/D Aqua", "Zombie NIR-A", "7-AAD", "DAPI", "FVS780", "Fixable viability")),
        *((name, False) for name in ("7-AAD-A", "DAPI-A", "CD69", "Dump", "GPI", "LDLR")),
    ],
)
def test_a_viability_stain_is_known_by_its_marker_and_not_by_a_detectors_name(name, is_viability):
    tube = simulate_tube(events=1000)[0].rename(columns={"APC-A": name})
    assert ("dead" in clean(load(tube, "tube"), ["dead"]).views) == is_viability


def test_missing_values_and_tiny_tubes_break_no_step():
    tube, kind = simulate_tube()
    tube.iloc[::50, 1:] = np.nan
    tube.iloc[1::50, 1:] = np.inf
    is_sound = np.isfinite(tube).all(axis=1)
    assert np.mean(flags_of(tube)[is_sound & (kind == "dead")] == "dead") > 0.95
    assert set(clean(load(tube[2:12], "tube")).views) == {"margin"}


def test_steps_are_chosen_by_name():
    assert choose_steps("Dead, doublets") == choose_steps(["doublet", "dead"]) == ("doublet", "dead")
    with pytest.raises(cb.InputError, match="choose among time, margin"):
        choose_steps(["clogs"])


def test_a_study_says_what_it_skipped_and_what_it_overlooked(tmp_path):
    tube = simulate_tube()[0].drop(columns=["FSC-H", "APC-A"])
    files = [write_tube(tmp_path / "good.fcs", tube), write_tube(tmp_path / "bad.fcs", clog(tube, slice(1000, 1600)))]
    notices = read_study(files, screen=Screen(STEPS)).notices
    assert [text.split(" was skipped")[0] for text in notices if "skipped" in text] == [
        "All samples: the cleaning step doublet",
        "All samples: the cleaning step dead",
    ]
    for share in (None, Share(1, 2, 4000)):
        study = read_study(files, screen=Screen(), share=share)
        assert [text.partition(":")[0] for text in study.notices if "unstable" in text] == ["bad"]
        assert all(sample.selection.keeps(6000).all() for sample in study.samples)


def test_a_host_and_a_transformed_sample_get_the_flags_of_the_whole_file(tmp_path):
    path = write_tube(tmp_path / "a.fcs", simulate_tube()[0])
    whole, share, sample = (
        read_study(source, screen=Screen(STEPS), share=share, channels=["CD4", "CD8"]).samples[0]
        for source, share in ((path, None), (path, Share(1, 3)), (cb.read(path), None))
    )
    np.testing.assert_array_equal(share.selection.cleaning.flags, whole.selection.cleaning.flags)
    assert len(share.events) == 2000
    assert np.mean(sample.selection.cleaning.flags == whole.selection.cleaning.flags) > 0.999


def test_a_loss_that_differs_between_the_sheets_groups_is_warned_of(tmp_path):
    sheet = pd.DataFrame({"group": list("aabb"), "day": list("xyxy"), "id": list("1234")})
    sheet["file"] = [
        str(write_tube(tmp_path / f"{at}.fcs", simulate_tube(at, 2000, dead)[0]))
        for at, dead in enumerate([0.05, 0.06, 0.3, 0.28])
    ]
    (warning,) = [text for text in read_study(sheet=sheet, screen=Screen(STEPS)).notices if "differs" in text]
    assert "step dead" in warning
    assert "groups of group" in warning
