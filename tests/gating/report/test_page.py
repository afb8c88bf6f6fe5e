import base64
import dataclasses
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.text import Text
from PIL import Image
from scipy.spatial.distance import pdist

from cytobayes.cytometry import InputError
from cytobayes.experiments.benchmarks.mock_runs import mock_run
from cytobayes.gating.report import document, methods, plots
from cytobayes.gating.report import page as report
from cytobayes.plotting import chains, style
from cytobayes.plotting import events as event_plots

HOSTILE_MARKERS = ["<script>", "=1+1", "$x_$"]
HOSTILE_SAMPLES = ["$y^$", "=1+1 &lt;", "../<script>" + "W" * 150]  # The reader makes the last one a safe file name.
PARENT = {"run": "/data/runs/first", "populations": [2, 5], "names": ["CD3+ CD4+", "CD3+ CD4-"]}


class Page(HTMLParser):
    """A report's tags, and its text by the id of the heading above it."""

    def __init__(self, path):
        super().__init__()
        self.path, self.source = path, path.read_text("utf-8")
        self.tags, self.sections, self._section = [], {}, "top"
        self.feed(self.source)
        self.sections = {name: " ".join(text.split()) for name, text in self.sections.items()}

    def handle_starttag(self, tag, attrs):
        if tag == "h2":
            self._section = dict(attrs)["id"]
        self.tags.append((tag, dict(attrs), self._section))

    def handle_data(self, data):
        if self.cdata_elem is None:  # else it is a script or a style
            self.sections[self._section] = f"{self.sections.get(self._section, '')} {data}"

    def images(self, section=None):
        return [attrs for tag, attrs, where in self.tags if tag == "img" and section in (None, where)]


def changed(contents, settings=(), **record):
    record["settings"] = contents.record["settings"] | dict(settings)
    return dataclasses.replace(contents, record=contents.record | record)


def paragraph(contents, settings=(), **record):
    return methods.describe(changed(contents, settings, **record).record, contents.preprocessing)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    """Write a report. Drawing is the slow part, so `kinds` can limit it."""

    def run(contents, tubes, kinds=None):
        folder = tmp_path_factory.mktemp("report") / "out"
        folder.mkdir()
        with pytest.MonkeyPatch.context() as patch:
            if kinds is not None:
                patch.setattr(plots, "default_kinds", lambda _: kinds)
            report.write(contents, tubes if callable(tubes) else lambda: tubes, folder)
        return Page(folder / "report.html")

    return run


@pytest.fixture(scope="module")
def single():
    return mock_run(6000, 1, 3, 3)


@pytest.fixture(scope="module")
def hostile():
    contents, tubes = mock_run(6000, HOSTILE_SAMPLES, 3, HOSTILE_MARKERS)
    return changed(contents, warnings=["<b>lost</b> events", "x" * 300]), tubes


@pytest.fixture(scope="module")
def decoded():
    """Two codes on the last two channels, of which one is found."""
    contents, tubes = mock_run(3000, 1, 3, HOSTILE_MARKERS)
    (events,) = contents.events.values()
    events = events.assign(specificity=np.where(events["population"] == 2, "<i>$C_$", ""), uncoded=0, parent=1)
    about = {
        "phenotype": HOSTILE_MARKERS[:1],
        "multimers": HOSTILE_MARKERS[1:],
        "codes": {"<i>$C_$": [1, 0], "EBV": [0, 1]},
        "levels": {"cut": [2.0, 2.0]},
        "parent": "<script>+",
        "parent_cuts": [["<script>", True, 2.0]],
        "min_events": 10,
        "min_frequency": 2e-5,
    }
    calls = {"name": list(about["codes"]), "events": [150, 0], "frequency": [0.05, 0], "positive": [True, False]}
    calls |= {"sample": "donor1", "low": [0.04, 0], "high": [0.06, 0.001], "parent_events": 3000}
    uncoded = {"sample": "donor1", "colours": ["=1+1 + $x_$"], "kind": "no code", "events": 3, "frequency": 0.001}
    contents = dataclasses.replace(
        changed(contents, {"model": "multimer"}, command="decode", decoding=about),
        events={"donor1": events},
        more_tables={"specificities": pd.DataFrame(calls), "uncoded": pd.DataFrame(uncoded)},
    )
    return contents, tubes


@pytest.fixture(scope="module")
def pages(write, single, hostile, decoded):
    return {
        "single": write(*single, ["scatter"]),
        "hostile": write(*hostile),
        "decoded": write(*decoded, ["colours", "phenotypes"]),
    }


def test_the_page_refers_to_nothing_outside_itself(pages):
    for page in pages.values():
        assert not {tag for tag, _, _ in page.tags} & {"link", "iframe", "object", "embed", "base"}
        assert not [attrs for tag, attrs, _ in page.tags if tag == "script" and "src" in attrs]
        assert not re.search(r"url\(|@import", page.source.partition("</style>")[0])
        assert "default-src 'none'; img-src data: blob:;" in page.source
        assert page.images()
        assert all(image["src"].startswith("data:image/") for image in page.images())
        anchors = {f"#{attrs['id']}" for _, attrs, _ in page.tags if "id" in attrs}
        assert {attrs["href"] for _, attrs, _ in page.tags if "href" in attrs} <= anchors


def test_without_scripts_the_page_answers_the_three_questions_and_has_the_plots(pages, hostile):
    page = pages["hostile"]
    first, rest = ["top", "differs", "doubts", "populations"], ["markers", "frequencies", "convergence", "methods"]
    assert list(page.sections) == first + rest
    assert "3 populations in 3 samples" in page.sections["top"]
    assert "x" * 300 in page.sections["doubts"]
    assert "No warnings" in pages["single"].sections["doubts"]
    for row in hostile[0].populations.to_numpy():
        in_units = " ".join(document.digits(150 * np.sinh(median)) for median in row[4:7])
        assert f"{row[0]} {row[1]} {document.percent(row[3])} {in_units} {row[2]:,} " in page.sections["populations"]
    counts = {name: len(page.images(name)) for name in page.sections if page.images(name)}
    assert counts == {"markers": 2, "convergence": 2}
    saved = {path.stem for path in (page.path.parent / "plots").iterdir()}
    assert saved == {"scatter", "samples", "markers", "heatmap", "frequencies", "traces", "weights"}
    assert hostile[0].record["convergence"]["verdict"] in page.sections["convergence"]


def test_frequencies_are_shown_as_percentages_with_their_intervals(write, single):
    contents, tubes = single
    contents = dataclasses.replace(
        contents,
        populations=contents.populations.assign(frequency=[0.99996, 0.05, 1.234e-6]),
        counts=contents.counts.assign(low=[0.9, 0.04, 0], high=[1, 0.0612, 3e-6]),
    )
    text = write(contents, tubes, []).sections["populations"]
    assert re.search(r" 100 .* 90.0 to 100 .* 5.00 .* 4.00 to 6.12 .* 0.000123 .* 0 to 0.000300 ", text)


def test_hostile_names_are_text_in_the_page(pages):
    page = pages["hostile"]
    assert ", ".join(HOSTILE_MARKERS) in page.sections["top"]
    assert "<b>lost</b> events" in page.sections["doubts"]
    assert all(name in page.sections["frequencies"] for name in HOSTILE_SAMPLES[:2])
    assert "<i>$C_$" in pages["decoded"].sections["specificities"]
    assert not {tag for own in pages.values() for tag, _, _ in own.tags} & {"b", "i"}
    assert all(attrs for tag, attrs, _ in page.tags if tag == "script")
    assert [path.name for path in page.path.parents[1].iterdir()] == ["out"]


@pytest.mark.parametrize(
    ("run", "kind", "names"),
    [
        ("hostile", "scatter", HOSTILE_MARKERS),
        ("hostile", "markers", HOSTILE_MARKERS),
        ("hostile", "samples", HOSTILE_SAMPLES[:2]),
        ("hostile", "heatmap", HOSTILE_SAMPLES[:2]),
        ("hostile", "frequencies", HOSTILE_SAMPLES[:2]),
        ("decoded", "colours", HOSTILE_MARKERS[1:]),
        ("decoded", "phenotypes", ["<script>", "<i>$C_$"]),
    ],
)
def test_hostile_names_are_text_in_the_plots(request, run, kind, names):
    contents, tubes = request.getfixturevalue(run)
    texts = {own.get_text() for own in plots.draw(contents, lambda: tubes, kind).findobj(Text)}
    assert not [text for text in texts if re.search(r"(?<!\\)\$", text) and "mathdefault" not in text]
    assert set(names) <= {text.replace(r"\$", "$") for text in texts}


def test_a_population_has_one_colour_in_the_page_and_in_every_plot(pages, hostile):
    contents, tubes = hostile
    swatches = set(re.findall(r'color: (#\w{6})" aria-hidden="true">.</span>(\d+)', pages["hostile"].source))
    colour = {int(number): own for own, number in swatches}
    assert len(swatches) == len(set(colour.values())) == 3

    def draw(kind):
        return plots.draw(contents, lambda: tubes, kind)

    def marks(axes):
        return [own for own in axes.get_children() if isinstance(own, Line2D) and own.get_marker() != "None"]

    # The points are traced back to their events, so a legend that agrees with the page is not enough.
    population = np.concatenate([table["population"] for table in contents.events.values()])
    for kind in ("scatter", "samples"):
        figure = draw(kind)
        assert [to_hex(own.get_color()) for own in figure.legends[0].legend_handles] == [colour[n] for n in (1, 2, 3)]
        lines = [line for axes in figure.axes for line in marks(axes)]
        assert len(lines) >= 6
        for line in lines:
            numbers = population[np.isin(tubes.values, line.get_xdata()).any(1)]
            assert to_hex(line.get_color()) == colour[np.bincount(numbers).argmax()]
    for kind in ("markers", "heatmap"):
        assert {own.get_ydata()[0] + 1: to_hex(own.get_color()) for own in marks(draw(kind).axes[0])} == colour
    panels = draw("frequencies").axes
    assert {int(axes.get_title().split()[0]): to_hex(marks(axes)[0].get_color()) for axes in panels} == colour


def test_colours_do_not_depend_on_the_number_of_populations_and_marks_never_repeat():
    many = style.colours(256)
    np.testing.assert_array_equal(style.colours(3), many[:4])
    assert len({(to_hex(many[number]), style.shape(number)) for number in range(257)}) == 257


def _as_dichromats_see(rgb, missing):
    """CIELAB after the projection of Viénot, Brettel and Mollon, which is not the simulation that chose the colours."""
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    if missing is not None:
        to_cones = np.array([[17.8824, 43.5161, 4.11935], [3.45565, 27.1554, 3.86714], [0.0299566, 0.184309, 1.46709]])
        cones = linear @ to_cones.T
        cones[:, missing] = cones @ [(0, 2.02344, -2.52581), (0.494207, 0, 1.24827)][missing]
        linear = np.clip(cones @ np.linalg.inv(to_cones).T, 0, 1)
    to_xyz = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
    xyz = linear @ to_xyz.T / to_xyz.sum(1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("missing", [None, 0, 1], ids=["full colour vision", "protanopia", "deuteranopia"])
def test_colours_stay_apart_for_colour_blind_readers(missing):
    seen = _as_dichromats_see(np.vstack([np.ones(3), style.colours(48)]), missing)
    # With the white page and the grey of unassigned events. About 2.3 is just noticeable.
    assert pdist(seen[: 2 + 24]).min() > 10
    assert pdist(seen).min() > 5


def test_a_rare_population_is_drawn_whole_on_top_and_in_the_pair_that_shows_it():
    values = np.random.default_rng(0).normal(size=(100_000, 5))
    population = np.repeat([1, 2], [30, len(values) - 30])
    values[:30, 3] += 9
    events = event_plots.LabelledEvents(values, population, 0 * population, "abcde", "xy", ["s"], lambda _: None)
    axes = event_plots.plot_scatter(events).axes[0]
    assert "d" in (axes.get_xlabel(), axes.get_ylabel())
    common, rare = axes.lines[:2]
    assert len(rare.get_xdata()) == 30
    assert rare.get_markersize() > 2 * common.get_markersize()
    assert all(axes.viewLim.contains(*point) for point in rare.get_xydata())


def test_the_traces_include_a_small_population_on_which_the_chains_disagree():
    (fit,) = mock_run(5000, 2, 12, 2)[0].fits
    fit.frequency[0, :, 1, 10] += 0.01
    titles = " ".join(axes.get_title() for axes in chains.plot_traces(fit).axes)
    assert re.findall(r"population (\d+)", titles) == ["1", "2", "3", "4", "5", "6", "7", "11"]


def test_a_page_of_decode_opens_with_the_calls(pages):
    page = pages["decoded"]
    assert "1 of 2 specificities found in donor1" in page.sections["top"]
    assert list(page.sections)[3] == "specificities"
    for shown in (
        "positive 150 3,000 5.00 4.00 to 6.00",
        "EBV donor1 negative 0 3,000",
        "10 events and 0.002%",
        "no code 3",
    ):
        assert shown in page.sections["specificities"]
    assert len(page.images("specificities")) == 2
    assert "Lin L, Chan C" in page.sections["methods"]


def test_a_page_of_predict_credits_the_earlier_run(write, hostile):
    contents, tubes = hostile
    sections = write(changed(contents, {"own_weights": False}, command="predict"), tubes, []).sections
    assert "labelled with the populations of an earlier run" in sections["top"]
    assert "Of the earlier run:" in sections["convergence"]
    assert "under that run's weights" in sections["methods"]
    assert "hierarchical" not in sections["methods"]


def test_a_page_of_flowpeaks_claims_no_intervals_and_no_convergence(write, single):
    contents, tubes = single
    contents = changed(contents, {"model": "flowpeaks"}, convergence={"converged": None, "verdict": "", "table": []})
    contents = dataclasses.replace(contents, counts=contents.counts.assign(low=np.nan, high=np.nan))
    page = write(contents, tubes, [])
    assert not re.search(r"95%|\bnan\b|R-hat|Markov", " ".join(page.sections.values()))
    assert "no convergence to judge" in page.sections["convergence"]
    assert "Ge Y, Sealfon SC" in page.sections["methods"]


def test_a_page_within_a_parent_says_so_and_counts_only_its_events(write, single):
    contents, tubes = single
    (events,) = contents.events.values()
    inputs = [contents.record["inputs"][0] | {"events": 12_000}]
    contents = dataclasses.replace(
        changed(contents, parent=PARENT, inputs=inputs), events={"donor1": pd.concat([events, 0 * events])}
    )
    sections = write(contents, dataclasses.replace(tubes, usable=[np.arange(12_000) < 6000]), []).sections
    for name in ("top", "methods"):
        assert "populations 2 (CD3+ CD4+) and 5 (CD3+ CD4-) of the earlier run “first” were gated" in sections[name]
        assert "6,000 events" in sections[name]
    assert "In no population" not in sections["populations"]


def test_without_the_events_the_page_says_why_plots_are_missing(write, single):
    def gone():
        raise InputError("a.fcs has changed")

    page = write(single[0], gone, ["scatter", "markers"])
    assert "Not drawn (scatter): a.fcs has changed." in page.sections["markers"]
    assert (page.path.parent / "plots" / "markers.png").exists()


def test_images_are_compressed_when_the_page_would_be_too_large(write, monkeypatch):
    monkeypatch.setattr(document, "_MOST_IMAGE_BYTES", 1000)
    page = write(*mock_run(20_000, 1, 30, 2), ["scatter"])
    encoded = page.images("markers")[0]["src"].partition(",")[2]
    original, embedded = (page.path.parent / "plots" / "scatter.png").read_bytes(), base64.b64decode(encoded)
    assert len(embedded) < len(original)
    assert Image.open(io.BytesIO(embedded)).size == Image.open(io.BytesIO(original), formats=["PNG"]).size


def test_a_page_of_50_tubes_and_40_markers_stays_under_15_megabytes(tmp_path, monkeypatch):
    contents, tubes = mock_run(80_000, 50, 20, 40)
    monkeypatch.setattr(plots, "default_kinds", lambda _: [])
    report.write(contents, lambda: tubes, tmp_path)
    images, tables = (
        4 / 3 * document._MOST_IMAGE_BYTES,
        2 * 50 * report._MOST_CELLS,
    )  # of subsets and of tubes, when full
    assert (tmp_path / "report.html").stat().st_size + images + tables < 15e6


def test_the_methods_give_the_settings_and_only_the_papers_that_apply(single, hostile):
    text, papers = paragraph(single[0], {"chains": 3, "draws": 1200, "warmup": 70}, seed=9)
    for fact in ("6,000 events from 1 sample ", "CD3, CD4, CD8", "cofactor of 150", "skew-t", "at most 4 components"):
        assert fact in text
    assert "3 chains of 1,200 draws after 70 sweeps of warm-up, from seed 9" in text
    assert not re.search("by hand|earlier run|  ", text)
    assert [paper.split()[0] for paper in papers] == ["Hejblum"]
    assert [paper.split()[0] for paper in paragraph(hostile[0]).papers] == ["Cron", "Hejblum"]


@pytest.mark.parametrize(
    ("settings", "record", "said", "unsaid", "author"),
    [
        ({"populations": "pear"}, {}, "posterior expected adjusted Rand index", "merged", "Fritsch"),
        ({"populations": 7}, {}, "was cut at 7 populations", "no valley", None),
        ({"model": "flowpeaks", "h0": 0.5, "outliers": True}, {}, "h0 = 0.5 and seed 0. Outliers", "chain", "Ge"),
        ({"sampler": "slice"}, {}, "no truncation", "at most", "Kalli"),
        ({}, {"joined": [["a", "b", "c"], ["d", "e"]]}, "by hand: “a”, “b” and “c”; “d” and “e”.", "[", None),
        ({}, {"parent": {"run": None, "populations": [3], "names": ["T"]}}, "3 (T) of an earlier run", "None", None),
        ({}, {"parent": PARENT}, "frequencies are shares of those events", "/data", None),
    ],
)
def test_the_methods_follow_the_run(single, settings, record, said, unsaid, author):
    text, papers = paragraph(single[0], settings, **record)
    assert said in text
    assert unsaid not in text
    assert {paper.split()[0] for paper in papers} - {"Hejblum"} == {author} - {None}
