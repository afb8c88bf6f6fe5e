import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cytobayes.cytometry import InputError, Preprocessing, read


def test_only_stains_are_transformed(fcs_file):
    linear = ["FS Lin", "FSC", "SSC-B-A", "VSSC1-Area", "Event_length", "HDR-T", "Time", "PE-W"]
    stains = ["FITC-A", "SSEA-4", "Timer-A", "FSP1"]
    events = read(fcs_file(np.full((2, 12), 262144), linear + stains)).events
    assert_allclose(events[0], [262144] * 8 + [1] * 4, rtol=1e-6)


@pytest.mark.parametrize(
    ("names", "cytometer", "cofactor"),
    [
        (["Nd142Di", "Ir191Di"], "X", 5),
        (["A", "B"], "DVSSCIENCES-CYTOF-6", 5),
        (["A", "B"], "CytoFLEX S", 150),
    ],
)
def test_mass_cytometry_is_recognised(fcs_file, names, cytometer, cofactor):
    path = fcs_file([[50, 500]], names, {"$CYT": cytometer})
    assert_allclose(read(path, transform="arcsinh").events, np.arcsinh([[50 / cofactor, 500 / cofactor]]), 1e-6)
    assert ("arcsinh" in read(path).preprocessing.describe()) == (cofactor == 5)


def test_width_follows_the_negative_values_but_not_a_few_outliers(fcs_file):
    rows = np.full((1000, 2), 5000.0)
    rows[:400, 0] = -1000
    rows[:3] = -1e6
    wide, narrow = read(fcs_file(rows)).preprocessing.transforms
    assert wide.width == pytest.approx((4.5 - np.log10(262.144)) / 2, abs=1e-4)
    assert narrow.width == 0.5


def test_logicle_keeps_order_and_non_finite_values(fcs_file):
    scale = read(fcs_file([[100]])).preprocessing.transforms[0]
    assert (np.diff(scale.forward(np.array([-1e300, -5, 0, 5, 1e6, 1e300]))) > 0).all()
    assert (np.diff(scale.forward(np.arange(5))) > 0).all()
    assert_array_equal(scale.forward(np.array([np.nan, -np.inf])), [np.nan, -np.inf])


@pytest.mark.parametrize("transform", ["logicle", "arcsinh"])
def test_ticks_stand_where_their_values_do(fcs_file, transform):
    sample = read(fcs_file([[1000, 1], [0, 2]], ["FL1", "FSC"]), transform=transform)
    saved = Preprocessing.from_dict(json.loads(json.dumps(sample.preprocessing.to_dict())))
    assert saved == sample.preprocessing
    positions, labels = saved.axis_ticks("fl1")
    assert_allclose([positions[labels.index(label)] for label in ("10³", "0")], sample.events[:, 0], 1e-6)
    assert saved.axis_ticks("FSC") is None


def test_a_file_that_is_transformed_already_gets_a_notice(fcs_file):
    assert "--transform none" in read(fcs_file([[0.5, 4], [-1, 2]])).notices[0]


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log"},
        {"cofactor": 0},
        {"transform": "logicle", "cofactor": 5},
        {"raw": True, "transform": "logicle"},
        {"dataset": -1},
    ],
)
def test_options_that_mean_nothing_are_refused(options):
    with pytest.raises(InputError):
        read(np.ones((3, 2)), **options)


def test_importing_loads_no_slow_library():
    slow = "{'jax', 'pandas', 'scipy', 'flowio', 'flowutils'}"
    code = f"import sys, cytobayes.cytometry; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
