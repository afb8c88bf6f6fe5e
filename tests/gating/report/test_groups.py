"""The heat maps of populations and subsets, what points to the variable subsets, and plots of wild outliers."""

import dataclasses
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.experiments.benchmarks.mock_runs import mock_run
from cytobayes.gating.cli.console import show_result
from cytobayes.gating.report import page, plots
from cytobayes.gating.run.levels import most_variable
from cytobayes.plotting import heat_maps
from cytobayes.plotting.events import LabelledEvents, plot_scatter
from cytobayes.plotting.posterior import plot_predictive

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
CENTRES = np.array([[9, 9, 0], [0, 0, 0], [9, 0, 0], [9, 9, 9]])


@pytest.fixture(scope="module")
def study():
    """Three populations, of which the first has a part that is CD69+ and grows from tube to tube."""
    rng, tubes = np.random.default_rng(0), {}
    for name, responding in (("rest", 5), ("low", 60), ("high", 200)):
        labels = np.repeat([0, 1, 2, 3], [600 - responding, 450, 300, responding])
        tubes[name] = pd.DataFrame(rng.normal(CENTRES[labels]), columns=["CD3", "CD4", "CD69"])
    run = cb.gate(tubes, model="flowpeaks", progress=False)
    return run.regroup(run.populations.query("CD4 > 5")["population"].tolist())


def with_stability(run, values):
    contents = dataclasses.replace(run._contents, populations=run.populations.assign(stability=values))
    return cb.Result(contents, run._tubes)


def rows_of(figure):
    """The texts beside each row of a heat map."""
    texts = [text for text in figure.axes[0].texts if text.get_position()[1] >= 0 and not text.get_rotation()]
    rows = sorted({text.get_position()[1] for text in texts})
    return [[text.get_text() for text in texts if text.get_position()[1] == row] for row in rows]


def test_the_rows_follow_the_tree_with_their_own_medians_shares_and_stability(study):
    figure, names = with_stability(study, [0.95, 0.7999, np.nan]).plot("tree"), study.populations["name"]
    rows = {int(row[0].split()[0]): row for row in rows_of(figure)}
    assert list(rows) == study.tree["population"].dropna().tolist()
    assert [rows[number] for number in (1, 2, 3)] == [
        [f"1  {names[0]}", "44.4", "0.95"],
        [f"2  {names[1]}", "33.3", "! 0.79"],
        [f"3  {names[2]}", "22.2", "–"],
    ]
    assert ((figure.axes[0].images[0].get_array() > 0.5) == (CENTRES[np.array(list(rows)) - 1] > 0)).all()


def test_the_subsets_follow_the_tree_and_no_stability_is_shown_where_none_was_measured(study):
    figure = study.plot("subsets")
    assert [int(row[-3].split()[0]) for row in rows_of(figure)] == study.tree["subset"].dropna().tolist()
    assert "Stability" not in [text.get_text() for text in figure.axes[0].texts]


def test_branches_stop_at_the_rows():
    branches = heat_maps.Branches(np.array([-1, 0, 1, 2, 2, 1, 0]), np.array([-1, -1, 0, -1, -1, 1, 2]))
    assert heat_maps.branch_lines(branches) == {
        1: [(1, 0.5), (2, 0.5), (2, 1.25)],
        2: [(0, 0), (1, 0), (1, 0.5)],
        5: [(0, 1), (1, 1), (1, 0.5)],
        6: [(0, 2), (2, 2), (2, 1.25)],
    }


@pytest.mark.parametrize(("rows", "markers"), [(2, 4), (40, 4), (40, 40)])
def test_no_text_of_a_heat_map_overlaps_or_is_cut_off(rows, markers):
    numbers = list(range(1, rows + 1))
    table = [heat_maps.name_column(numbers, ["HLA-DR+ CD45RA+ CD11b+; CD38 high"] * rows)]
    table.append(heat_maps.Column("Stability", ["! 0.55"] * rows, True, [0]))
    figure = heat_maps.plot_groups(np.zeros((rows, markers)), ["CD45RA"] * markers, numbers, table)
    figure.draw_without_rendering()
    boxes = {text: text.get_window_extent().padded(-1) for text in figure.axes[0].texts}
    assert all(figure.bbox.contains(*corner) for box in boxes.values() for corner in box.corners())
    upright = [box for text, box in boxes.items() if text.get_rotation() != 45]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(upright, 2))


def test_the_page_and_the_summary_point_to_the_responding_cells_and_to_drift(study, tmp_path, monkeypatch, capsys):
    run = with_stability(study, [0.95, 0.6, 0.9])
    first = most_variable(run.subsets, run.subset_counts).iloc[0]
    assert ("CD69+" in first["name"], first["least_sample"], first["most_sample"]) == (True, "rest", "high")
    assert {"tree", "subsets"} <= set(plots.default_kinds(run._contents))
    monkeypatch.setattr(plots, "default_kinds", lambda _: [])
    page.write(run._contents, run._events, tmp_path)
    show_result(run, Path("run"))
    source, printed = (tmp_path / "report.html").read_text("utf-8"), capsys.readouterr().out
    assert "1 unstable population" in source
    assert re.search(r"0\.60 unstable", printed)
    for text in (source, printed):
        assert text.index("drift in staining") < text.index(first["name"])
    assert all(f"{name}</span></th>" in source for name in run.subsets["name"])


def test_counting_noise_is_not_pointed_to_and_of_two_subsets_only_the_smaller():
    subsets = pd.DataFrame(
        {"subset": [1, 2, 3, 4], "population": [1, 1, 2, 2], "events": [90, 10, 5, 5], "variation": [8, 8, 1, 1]}
    )
    counts = pd.DataFrame({"subset": 2, "sample": ["a", "b", "c"], "of_population": [0.3, np.nan, 0.1]})
    assert most_variable(subsets, counts).iloc[:, [0, 4, 5, 6, 7]].to_numpy().tolist() == [[2, 0.1, "c", 0.3, "a"]]


def test_a_run_without_a_tree_refuses_its_plot():
    contents, tubes = mock_run(500, 1, 2, 2)
    with pytest.raises(cb.InputError, match="no plot called tree"):
        plots.draw(contents, lambda: tubes, "tree")


@pytest.mark.parametrize("sign", [-1, 1])
def test_seven_wild_events_stretch_no_axis_and_no_colour(sign):
    population = np.repeat([1, 2, 3], [4000, 4000, 7])
    values = np.random.default_rng(0).normal(np.array([[3e4, 0], [9e4, 3e4], [0, 0]])[population - 1], 5e3)
    values[-7:, 0] = sign * np.geomspace(5e5, 5e6, 7)
    events = LabelledEvents(values, population, 0 * population, ["FSC-A", "SSC-A"], "abc", ["s"], lambda _: None)
    (axes,) = plot_scatter(events).axes
    assert 0 < axes.get_xlim()[0] < axes.get_xlim()[1] < 1.2e5
    assert all(axes.viewLim.contains(*point) for point in axes.lines[2].get_xydata())
    medians = np.array([np.median(values[population == number], 0) for number in (1, 2, 3)])
    low, high, wild = heat_maps.brightness(medians, np.percentile(values, [1, 99], axis=0))[:, 0]
    assert (low < 0.2, high > 0.8, wild) == (True, True, sign > 0)


def test_of_many_channels_the_predictive_plot_shows_those_that_are_fitted_worst():
    observed, *replicates = np.random.default_rng(0).normal(size=(6, 2000, 20))
    observed[:, [3, 17]] += 1
    figure = plot_predictive(observed, replicates, [f"M{at}" for at in range(20)], [None] * 20, 2)
    assert [axes.get_xlabel() for axes in figure.axes] == ["M3", "M17"]
