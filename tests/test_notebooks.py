"""The notebooks are kept with their results, and run from top to bottom, as a new user would run them."""

import ast
import base64
import importlib
import io
import runpy
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output
from PIL import Image

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
refresh = SimpleNamespace(**runpy.run_path(str(FOLDER / "refresh.py")))


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def figures(notebook):
    shown = [output.get("data", {}) for cell in code_cells(notebook) for output in cell.outputs]
    return [Image.open(io.BytesIO(base64.b64decode(data["image/png"]))) for data in shown if "image/png" in data]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_kept_with_the_results_of_one_whole_run(path):
    notebook = nbformat.read(path, as_version=4)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), "run `make notebooks`"
    assert not any(output.output_type == "error" for cell in cells for output in cell.outputs)
    assert 0 < max((figure.width for figure in figures(notebook)), default=0) <= refresh.WIDEST_FIGURE
    assert path.stat().st_size < 300_000
    assert not refresh.machine_paths(notebook)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_uses_only_public_names(path):
    source = "\n".join(cell.source for cell in code_cells(nbformat.read(path, as_version=4)))
    assert "# Your own" in source
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cytobayes"):
            assert node.module.count(".") <= 1
            assert {alias.name for alias in node.names} <= set(importlib.import_module(node.module).__all__)
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_") or node.attr in ("_replace", "__version__")


def test_tidying_keeps_the_results_and_drops_what_is_this_machines():
    scratch, png = Path("/tmp/kernel"), io.BytesIO()
    Image.new("RGBA", (1800, 600), "red").save(png, "png")
    outputs = [
        new_output("stream", name="stdout", text=f"saved\n{scratch}/tmpab_12/run\n"),
        new_output("stream", name="stderr", text="/home/someone/cell.py:1: CytobayesWarning"),
        new_output("display_data", {"text/html": '<pre style="white-space:pre;overflow-x:auto">warm-up</pre>'}),
        new_output("display_data", {"image/png": base64.b64encode(png.getvalue()).decode()}),
    ]
    cell = new_code_cell(outputs=outputs, metadata={"execution": {"iopub.status.busy": "noon"}})
    notebook = new_notebook(cells=[cell], metadata={"kernelspec": {"name": "python3", "display_name": "Python 3"}})
    assert refresh.machine_paths(notebook) == ["/tmp/kernel/tmpab_12/run", "/home/someone/cell.py"]

    notebook = refresh.tidied(notebook, scratch)
    assert not refresh.machine_paths(notebook)
    assert not notebook.cells[0].metadata
    assert [output.get("text") for output in notebook.cells[0].outputs] == ["saved\nrun\n", None]
    assert [figure.size for figure in figures(notebook)] == [(900, 300)]


@pytest.mark.slow
@pytest.mark.example
@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=pytest.mark.arviz if "diagnostics" in path.stem else ()) for path in NOTEBOOKS],
    ids=lambda path: path.stem,
)
def test_a_notebook_runs_and_shows_the_figures_that_it_is_kept_with(path, tmp_path):
    notebook = refresh.execute(path, tmp_path)
    assert len(figures(notebook)) == len(figures(nbformat.read(path, as_version=4)))
    assert not refresh.machine_paths(notebook)
