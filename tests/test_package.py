"""The layout, the wheel, and what importing does."""

import ast
import collections
import doctest
import graphlib
import importlib
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [{"models"}, {"inference"}, {"diagnostics"}, {"populations", "plotting"}, {"gating"}, {"experiments"}]
MAY_IMPORT = {name: {name}.union(*LAYERS[:depth]) for depth, layer in enumerate(LAYERS) for name in layer}
MAY_IMPORT["cytometry"] = {"cytometry"}
MAY_IMPORT["gating"].add("cytometry")
MAY_IMPORT["experiments"].add("cytometry")
MOST_FILES = 20


def sources(folder):
    return [path for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".html", ".css", ".js", ".csv")]


def imports_of(path):
    """Every import of a file, also those inside functions and under TYPE_CHECKING."""
    return [
        node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Import | ast.ImportFrom)
    ]


def imported_files(path):
    """The files that a file's relative imports name."""
    for node in imports_of(path):
        if getattr(node, "level", 0):
            module = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = (module / alias.name, module)
                candidates = [file for place in places for file in (place / "__init__.py", Path(f"{place}.py"))]
                yield next(file for file in candidates if file.is_file())


def circle_in(edges):
    """Some nodes that lead back to the first, or None."""
    sorter = graphlib.TopologicalSorter()
    for importer, imported in edges:
        sorter.add(importer, imported)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        return [str(node) for node in reversed(error.args[1])]
    return None


def as_siblings(one, other):
    """For two files, the modules or packages that hold them in the deepest folder that they share."""
    depth = next(
        at for at, (name, other_name) in enumerate(zip(one.parts, other.parts, strict=False)) if name != other_name
    )
    return Path(*one.parts[: depth + 1]), Path(*other.parts[: depth + 1])


def circles(root, folder):
    """A circle among the modules; and one among the members of a package, with each sub-package taken as a whole."""
    files = (root / folder).rglob("*.py")
    edges = [(path.relative_to(root), other.relative_to(root)) for path in files for other in imported_files(path)]
    return circle_in(edges), circle_in(as_siblings(one, other) for one, other in edges if one != other)


@pytest.mark.parametrize("folder", sorted(MAY_IMPORT))
def test_imports_run_one_way(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for other in imported_files(path):
            assert other.relative_to(ROOT).parts[0] in MAY_IMPORT[folder], f"{path} imports {other}"
        for node in imports_of(path):
            if not getattr(node, "level", 0):
                name = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
                assert name != "cytobayes", f"{path} needs a relative import"
                assert folder != "cytometry" or name not in ("jax", "numpyro"), f"{path} imports {name}"


@pytest.mark.parametrize("folder", sorted(MAY_IMPORT))
def test_there_is_no_circle_of_imports_among_modules_or_packages(folder):
    assert circles(ROOT, folder) == (None, None)


def test_circles_are_found_inside_functions_and_between_packages(tmp_path):
    (tmp_path / "top" / "inner").mkdir(parents=True)
    for name, code in {"a": "from .inner import b", "inner/b": "", "inner/c": "from ..a import name"}.items():
        (tmp_path / "top" / f"{name}.py").write_text(code)
    assert [bool(circle) for circle in circles(tmp_path, "top")] == [False, True]
    (tmp_path / "top" / "inner" / "b.py").write_text("def name():\n    from . import c")
    assert all(circles(tmp_path, "top"))


@pytest.mark.parametrize("folder", sorted(MAY_IMPORT))
def test_no_folder_is_crowded(folder):
    sizes = collections.Counter(path.parent for path in sources(folder))
    assert {place: size for place, size in sizes.items() if size > MOST_FILES} == {}


def test_the_wheel_holds_every_module_and_template_under_one_name(tmp_path):
    copy = tmp_path / "source"
    shutil.copytree(
        ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "cytobayes-*")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, copy],
        check=True,
        capture_output=True,
        cwd=tmp_path,
    )
    (wheel,) = tmp_path.glob("*.whl")
    held = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    expected = [ROOT / "__init__.py", ROOT / "py.typed", *(path for folder in MAY_IMPORT for path in sources(folder))]
    assert held == {f"cytobayes/{path.relative_to(ROOT).as_posix()}" for path in expected}


def in_new_process(code, tmp_path):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_does_not_import_jax(tmp_path):
    code = """
import contextlib, sys
from cytobayes.gating.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
with contextlib.suppress(SystemExit):
    main(["gate", "--help"])
assert not {"jax", "pandas"} & set(sys.modules)
"""
    shown = in_new_process(code, tmp_path)
    assert all(command in shown for command in ("gate", "predict", "score", "demo", "experiment", "benchmark"))
    first, rest = shown.split("Options that most runs need:\n")[1].split("\n\n", 1)
    flags = [line.split()[0] for line in first.splitlines() if line.startswith("  --")]
    assert flags[:2] == ["--out", "--sheet"]
    assert len(flags) <= 10
    assert rest.startswith("Input:\n  --")
    assert "Sampling:\n  --" in rest
    assert not [flag for flag in flags if f"\n  {flag} " in rest]


def test_importing_makes_no_array_and_flips_no_switch(tmp_path):
    code = """
import jax, numpyro, optax
before = dict(jax.config.values), len(jax.live_arrays())
import cytobayes as cb
print([getattr(cb, name).__name__ for name in cb.__all__] == cb.__all__)
assert before == (dict(jax.config.values), len(jax.live_arrays()))
"""
    assert in_new_process(code, tmp_path).strip() == "True"


@pytest.mark.parametrize("module", ["models.distributions", "models.priors", "diagnostics.scores"])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"cytobayes.{module}"))
    assert attempted
    assert not failed
