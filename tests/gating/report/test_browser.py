"""The pages in Chromium, used by mouse and by keyboard."""

import base64
import contextlib
import dataclasses
import io
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import cytobayes as cb
from cytobayes.cytometry import read_study
from cytobayes.gating.comparison import figures
from cytobayes.gating.report import plots
from cytobayes.gating.run.study_events import Tubes

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

BOLD, SCRIPT = '<b>CD4</b> &amp; <a href="x">%{x}', "</script><!--<script>$x_$"
MARKERS = ["CD3", BOLD, "CD69", SCRIPT]  # the last is not clustered on
CENTRES = np.array([[1e4, 1e4, 0, 0], [0, 0, 0, 0], [1e4, 0, 0, 1e3], [1e4, 1e4, 1e4, 0]])
SHEET = {"sample": list("abcdef"), "dose": ["10", "2", "0"] * 2, "<i>arm": ["<img src=x>"] * 3 + ["rest"] * 3}
OFFLINE = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync"
)
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def opened():
    """Opens a page. On leaving, it must have raised no error, and have asked for nothing outside itself."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on PATH")

    @contextlib.contextmanager
    def open_page(folder, has_scripts=True):
        with browser.new_context(viewport={"width": 1280, "height": 800}, java_script_enabled=has_scripts) as context:
            page, faults, address = context.new_page(), [], (folder / "report.html").as_uri()
            page.set_default_timeout(120_000)
            page.on("pageerror", lambda error: faults.append(error.stack))
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on("request", lambda asked: asked.url.startswith((address, "data:", "blob:")) or faults.append(asked))
            page.goto(address)
            page.faults = faults
            yield page
            assert not faults

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=OFFLINE.split())
        yield open_page
        browser.close()


def saved(result, folder, kinds=()):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plots, "default_kinds", lambda _: kinds)
        return result.save(folder)


@pytest.fixture(scope="module")
def run():
    """Three populations. The first has a CD69+ part that grows with the dose, and the second is called unstable."""
    rng, tubes = np.random.default_rng(0), {}
    for name, dose in zip(SHEET["sample"], map(int, SHEET["dose"]), strict=True):
        labels = np.repeat([0, 1, 2, 3], [600 - 20 * dose, 450, 300, 20 * dose])
        tubes[name] = pd.DataFrame(150 * np.sinh(rng.normal(np.arcsinh(CENTRES[labels] / 150), 0.3)), columns=MARKERS)
    options = {"channels": MARKERS[:3], "cofactor": 150, "model": "flowpeaks", "progress": False}
    found = cb.gate(tubes, sheet=pd.DataFrame(SHEET), **options)
    found = found.regroup({SCRIPT: found.populations.loc[found.populations[BOLD] > 3, "population"].tolist()})
    assert found.populations["events"].tolist() == [3600, 2700, 1800]
    populations = found.populations.assign(stability=[0.95, 0.6, 0.9])
    return cb.Result(dataclasses.replace(found._contents, populations=populations), found._tubes)


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    return saved(run, tmp_path_factory.mktemp("run"), ["scatter"])


@pytest.fixture(scope="module")
def shared_page(opened, folder):
    with opened(folder) as page:
        yield page


@pytest.fixture
def page(shared_page):
    """The run's page, with nothing selected."""
    shared_page.evaluate("scrollTo(0, 0); byId('best').checked = true")
    shared_page.evaluate("update({selection: null, x: 0, y: 1, tubes: 'all', colour: 'population', zoom: {}})")
    expect(shared_page.locator("#dots .xtitle")).to_have_text("CD3")
    yield shared_page
    assert not shared_page.faults


def coloured(page):
    """(dots, 2): where the plot of two markers is neither empty nor grey, in the units that its ticks show."""
    layout = page.evaluate("byId('dots').layout")
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(layout["images"][0]["source"].partition(",")[2]))))
    rows, columns = np.nonzero(np.ptp(pixels[..., :3], axis=-1) > 40)
    found = []
    for axis, share in ((layout["xaxis"], columns / pixels.shape[1]), (layout["yaxis"], 1 - rows / pixels.shape[0])):
        ticks = dict(zip(axis["ticktext"], axis["tickvals"], strict=True))
        slope = np.arcsinh(1e3 / 150) / (ticks["10³"] - ticks["0"])
        found.append(150 * np.sinh(slope * (np.interp(share, [0, 1], axis["range"]) - ticks["0"])))
    return np.transpose(found)


def first_cells(page, table):
    return page.locator(f"{table} tbody th").evaluate_all("cells => cells.map((cell) => cell.dataset.sort)")


def test_the_first_screen_answers_the_three_questions(page):
    for shown in ("#population-table", "#population-table svg", "#differs", "#doubts", "#dots", "#map"):
        expect(page.locator(shown)).to_be_in_viewport(ratio=0.9)
    expect(page.locator("section:has(#differs)")).to_contain_text("drift in staining")
    expect(page.locator('section:has(#differs) li:has([title*="CD69+"])').first).to_contain_text("by dose")
    expect(page.locator("#warnings")).to_contain_text("1 unstable population")
    assert page.evaluate("byId('map').layout.images.length") == 1


def test_a_click_on_a_row_shows_that_population_against_the_rest_in_the_instruments_units(page):
    page.select_option("#x", label="CD3")
    page.select_option("#y", label=SCRIPT)
    page.click('#population-table tr[data-select="population:3"] td.m')
    expect(page.locator("#status")).to_contain_text("1,800 events, 22.2% of all tubes")
    assert np.median(coloured(page), 0) == pytest.approx([1e4, 1e3], rel=0.15)
    medians = page.locator("#population-table tr.chosen td.m").all_inner_texts()
    assert float(medians[0].replace(",", "")) == pytest.approx(1e4, rel=0.05)


def test_a_subset_gets_the_axes_that_show_it_and_is_followed_through_the_groups_of_the_sheet(page, run):
    responding = run.subsets.query("CD69 > 3").nlargest(1, "events").iloc[0]
    page.click(f'#subset-table tr[data-select="subset:{responding["subset"]}"] th')
    assert "2" in (page.input_value("#x"), page.input_value("#y"))
    assert np.percentile(coloured(page)[:, int(page.input_value("#y") == "2")], 1) > 3000
    counts = run.subset_counts.loc[run.subset_counts["subset"] == responding["subset"]].set_index("sample")
    page.select_option("#tubes", label="dose = 10")
    expect(page.locator("#status")).to_contain_text(f": {counts['events'][['a', 'd']].sum()} events")
    page.select_option("#tubes", label="c")
    assert not len(coloured(page))

    page.select_option("#order", label="dose")
    page.select_option("#group", label="<i>arm")
    page.locator("#shares").scroll_into_view_if_needed()
    expect(page.locator("#shares .xtick text")).to_have_text(list("cfbead"))
    assert first_cells(page, "table.shares") == list("cfbead")
    expect(page.locator("#shares .legendtext")).to_have_text(["<img src=x>", "rest"])
    assert page.evaluate("byId('shares').data[1].y") == pytest.approx(100 * counts["frequency"][list("def")], abs=1e-3)


def test_a_branch_of_the_tree_and_a_cloud_in_the_plot_can_be_clicked(page, run):
    branch = page.locator('#population-table g[data-select^="node"]')
    node = int(branch.get_attribute("data-select").removeprefix("node:"))
    box = branch.evaluate("(branch) => branch.getBoundingClientRect().toJSON()")
    page.mouse.click(box["left"], box["top"] + box["height"] / 2)
    expected = run.tree.loc[run.tree["parent"] == node, "population"].astype(str).tolist()
    assert first_cells(page, "#population-table") != sorted(expected)
    assert (
        page.locator("#population-table tr.chosen th").evaluate_all("all => all.map((th) => th.dataset.sort)")
        == expected
    )

    page.keyboard.press("Escape")
    page.select_option("#x", label="CD3")
    page.select_option("#y", label=BOLD)
    box = page.locator("#dots .textpoint text", has_text="1").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
    expect(page.locator("#dots .hovertext")).to_have_text(f"1 {SCRIPT}")
    page.mouse.down()
    page.mouse.up()
    expect(page.locator("#selected")).to_have_value("population:1")


@pytest.mark.parametrize("figure", ["dots", "map"])
def test_a_drag_zooms_with_a_new_picture_and_clear_goes_back(page, figure):
    box, layout = page.locator(f"#{figure}").bounding_box(), f"byId('{figure}').layout"
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 0.1 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 0.5 * box["height"], steps=3)
    page.mouse.up()
    expect(page.locator("#clear")).to_be_enabled()
    zoomed = page.evaluate(layout)
    assert zoomed["images"][0]["x"] == zoomed["xaxis"]["range"][0] > 0.3
    page.click("#clear")
    assert page.evaluate(layout)["xaxis"]["range"] == [0, 1]


def test_the_keyboard_selects_and_sorts(page):
    in_tree = first_cells(page, "#population-table")
    page.focus("#population-table thead button")
    page.keyboard.press("ArrowRight")
    for expected in (list("123"), list("321"), in_tree):
        page.keyboard.press("Enter")
        assert first_cells(page, "#population-table") == expected
    for key in ("Tab", "Home", "ArrowDown", "Space"):
        page.keyboard.press(key)
    expect(page.locator("#selected")).to_have_value(f"population:{in_tree[1]}")
    expect(page.locator(":focus")).to_have_attribute("aria-pressed", "true")
    page.keyboard.press("Escape")
    expect(page.locator("#selected")).to_have_value("")


def test_users_text_stays_text_in_every_figure_and_in_saved_ones(page):
    expect(page.locator("#dots .ytitle")).to_have_text(BOLD)
    for colour in ("density", "marker:1", "subset", "tube", "sheet:1"):
        page.select_option("#colour", colour)
    expect(page.locator("#dots .legendtext")).to_have_text(["<img src=x>", "rest"])
    page.select_option("#selected", "population:1")
    for figure, text in {"histograms": f"({SCRIPT})"[:8], "shares": SCRIPT, "panels": "→"}.items():
        page.locator(f"#{figure}").scroll_into_view_if_needed()
        expect(page.locator(f"#{figure}")).to_contain_text(text)
    page.select_option("#y", "-1")
    expect(page.locator("#dots .ytitle")).to_contain_text("share of the peak")
    assert not page.locator("body").locator("b, i, svg a, img[src=x], script:not([id], [data-name])").count()

    for figure in ("dots", "population-table"):
        with page.expect_download() as download:
            page.click(f'[data-figure="{figure}"] [value=svg]')
        assert re.fullmatch(r"[\w+.-]+\.svg", download.value.suggested_filename)
        drawing = ElementTree.parse(download.value.path())
        assert SCRIPT in "".join(drawing.getroot().itertext())
        assert not [element for element in drawing.iter() if element.tag.endswith(("}a", "}script"))]
    with page.expect_download() as download:
        page.click('[data-figure="map"] [value=png]')
    assert Image.open(download.value.path()).convert("RGB").getcolors(50) is None


def test_without_scripts_the_tables_and_plots_show_and_nothing_overflows(opened, folder, page):
    with opened(folder, has_scripts=False) as still:
        expect(still.locator("#population-table")).to_be_in_viewport(ratio=0.9)
        expect(still.locator("#plots img")).to_be_visible()
        assert not still.locator("button:visible, select:visible").count()
        for shown in (still, page):
            for width in (400, 1280):
                shown.set_viewport_size({"width": width, "height": 800})
                assert shown.evaluate("document.documentElement.scrollWidth") <= width


def test_a_comparison_shows_the_tubes_behind_an_effect_in_the_instruments_units(opened, run, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "kinds_of", lambda _: [])
    with opened(cb.compare(run, by="<i>arm", draws=50).save(tmp_path)) as page:
        page.click(f'tr[data-select^="expression"]:has(th[title="CD3 in 1 {SCRIPT}"])')
        expect(page.locator("#behind .gtitle")).to_have_text(f"CD3 in 1 {SCRIPT}")
        expect(page.locator("#behind .xtick text")).to_have_text(["<img src=x>", "rest"])
        assert page.evaluate("byId('behind').data[1].y") == pytest.approx([1e4] * 6, rel=0.1)


def test_a_run_of_decode_in_format_1_shows_its_specificities_with_or_without_events(opened, tmp_path):
    run = cb.load(Path(__file__).parents[1] / "saved_runs" / "format_1" / "decode")
    with opened(saved(run.regroup(), tmp_path / "without")) as page:
        page.click('tr[data-select="specificity:1"]')
        expect(page.locator("#status")).to_contain_text("CMV: 12 events")
        expect(page.locator("#explorer")).to_contain_text("holds no events")

    # It was made from memory, so its events are stood in for by points around their populations' medians.
    values = np.random.default_rng(0).normal(run._contents.medians[run.labels["sample"] - 1], 0.1)
    events = pd.DataFrame(values, columns=run._contents.preprocessing.markers)
    with opened(saved(cb.Result(run._contents, Tubes.of(read_study(events).samples)), tmp_path / "with")) as page:
        expect(page.locator("#colour")).to_have_value("specificity")
        expect(page.locator("#dots .textpoint text")).to_have_text(["1"])
        assert len(page.evaluate("byId('dots').layout.shapes")) == 2
