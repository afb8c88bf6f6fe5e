"""What the report computes: its subsample, its map, its axes, and what differs between tubes."""

import base64

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import cytobayes as cb
from cytobayes.cytometry.transforms import Arcsinh, Linear, Logicle
from cytobayes.gating.report import differences, groups
from cytobayes.gating.report.explorer.axes import axis
from cytobayes.gating.report.explorer.event_map import event_map
from cytobayes.gating.report.explorer.events import shown_events
from cytobayes.gating.report.explorer.subsample import subsample


def test_the_subsample_keeps_rare_groups_and_small_tubes_whole_and_knows_its_weights():
    rng = np.random.default_rng(0)
    tube = np.repeat([0, 1, 2], [200_000, 50_000, 300])
    part = rng.choice([0, 1, 2, 3], len(tube), p=[0.01, 0.7, 0.2898, 0.0002])
    population = np.minimum(part, 2)
    chosen = subsample(tube, population, part, 10_000)
    assert 9000 < len(chosen.rows) <= 10_200
    assert set(np.flatnonzero((part == 3) | (tube == 2))) <= set(chosen.rows)
    assert np.bincount(tube[chosen.rows])[0] == pytest.approx(np.bincount(tube[chosen.rows])[1], rel=0.1)
    for labels, of_strata in ((tube, chosen.tube), (population, chosen.population), (part, chosen.part)):
        np.testing.assert_array_equal(labels[chosen.rows], np.repeat(of_strata, chosen.chosen))
        np.testing.assert_array_equal(np.bincount(of_strata, chosen.size), np.bincount(labels))
    assert len(subsample(tube[-900:], population[-900:], part[-900:], 900).rows) == 900


def test_the_map_keeps_clouds_apart_without_their_labels_and_keeps_the_order_along_a_cloud():
    rng, cloud = np.random.default_rng(0), np.repeat(np.arange(6), [3000, 1500, 800, 400, 200, 100])
    events = rng.normal(rng.choice([0, 4], (6, 20))[cloud])
    events[cloud == 0, 0] += rng.uniform(0, 25, 3000)
    places = event_map(events, 0 * cloud)
    neighbour = KDTree(places).query(places, 2)[1][:, 1]
    assert np.bincount(cloud, cloud[neighbour] == cloud) / np.bincount(cloud) == pytest.approx(1, abs=0.05)
    assert np.corrcoef(events[:3000, 0], events[neighbour[:3000], 0])[0, 1] > 0.85
    np.testing.assert_array_equal(places, event_map(events, 0 * cloud))


@pytest.mark.parametrize(("count", "channels", "spread"), [(1, 3, 1), (60, 1, 1), (60, 2, 0), (300, 2, 1)])
def test_the_map_takes_few_or_equal_events(count, channels, spread):
    places = event_map(np.random.default_rng(0).normal(0, spread, (count, channels)), np.arange(count) % 3)
    assert ((places > 0) & (places < 1)).all()


@pytest.mark.parametrize(
    ("scale", "ends", "expected"),
    [
        (Logicle(262_144, 0.8, 4.5), (-2000, 262_144), {"−10³": -1e3, "0": 0, "100": 100, "3×10⁴": 3e4, "10⁵": 1e5}),
        (Arcsinh(5), (-1, 900), {"0": 0, "10": 10, "100": 100, "300": 300}),
        (Linear(), (-9000, 270_000), {"0": 0, "50K": 5e4, "250K": 2.5e5}),
        (Linear(), (-0.7, 6.4), {"0": 0, "2": 2, "6": 6}),
    ],
)
def test_ticks_are_in_the_instruments_units(scale, ends, expected):
    low, high = scale.forward(np.array(ends, float))
    places = {label: place for place, label, _ in axis("CD4", scale, low, high)["ticks"]}
    found = scale.inverse(low + (high - low) * np.array([places[label] for label in expected]))
    assert found.tolist() == pytest.approx(list(expected.values()), rel=1e-3, abs=1e-5 * ends[1])


@pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
def test_scatter_down_to_minus_five_million_collapses_no_axis_and_no_colour(data_dir):
    path = data_dir / "studies" / "ot_activation" / "raw" / "Activation_5.fcs"
    run = cb.gate(path, channels=["FSC-A", "SSC-A"], model="flowpeaks", progress=False)
    assert run._events().values[:, 0].min() < -4e6
    shown = shown_events(run._contents, run._events())
    codes = np.frombuffer(base64.b64decode(shown["values"]["bytes"]), "<u2").reshape(len(shown["axes"]), -1)
    assert (np.diff(np.percentile(codes[:2], [2, 98], axis=1), axis=0) > 0.3 * 2**16).all()
    shades = [
        row["cells"][0][0] for row in groups.heat_tables(run._contents, run._events)[-1].rows if row["events"] > 50
    ]
    assert len(set(shades)) >= 5


def counts_of(shares, size=5000):
    return np.array([np.random.default_rng(at).multinomial(size, row) for at, row in enumerate(shares)])


def test_a_population_that_differs_is_named_with_the_column_that_it_goes_with():
    events = counts_of([[0.7, 0.28, 0.02]] * 4 + [[0.65, 0.26, 0.09]] * 4)
    sheet = {"donor": list("abcdabcd"), "arm": list("00001111"), "file": list("stuvwxyz")}
    (found,) = differences.most_different(events, events.sum(1), list("stuvwxyz"), sheet)
    assert (found.number, found.column, found.least_sample < "w" <= found.most_sample) == (3, "arm", True)
    del sheet["arm"]
    assert differences.most_different(events, events.sum(1), list("stuvwxyz"), sheet)[0].column is None
    assert not differences.most_different(events[:4], events[:4].sum(1), list("stuv"), {})


def test_a_tube_is_unlike_the_others_by_its_size_its_composition_or_its_staining_but_not_by_its_group():
    events = counts_of([[0.7, 0.28, 0.02]] * 6 + [[0.2, 0.78, 0.02]] * 3 + [[0.4, 0.2, 0.4]])
    events[0] = [30, 7, 0]
    keys = {"sample": "", "population": 0, "population_name": "", "events": events.ravel()}
    medians = np.random.default_rng(0).normal(np.tile([[0, 3], [3, 3], [3, 0]], (10, 1)), 0.05)
    medians[6:9, 1] += 1
    tables = {
        "medians": pd.DataFrame(keys | {"CD3": medians[:, 0], "CD4": medians[:, 1]}),
        "spreads": pd.DataFrame(keys | {"CD3": 0.4, "CD4": 0.4}),
    }
    reasons = differences.unlike_the_others(events, events.sum(1), ["T", "B", "dead"], tables)
    assert [at for at, found in enumerate(reasons) if found] == [0, 2, 9]
    assert reasons[0] == ["it has 37 events, against 5,000 in the median tube"]
    assert reasons[2][0].startswith("CD4 is higher than usual, by 2.")
    assert "is in population 3 (dead), against 2." in reasons[9][0]
