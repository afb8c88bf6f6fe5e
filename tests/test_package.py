"""The layout, the wheel, and what importing does."""

import ast
import doctest
import importlib
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["models", "inference", "diagnostics", "gating", "experiments"]
MAY_IMPORT = {name: {*LAYERS[: index + 1]} for index, name in enumerate(LAYERS)} | {"cytometry": {"cytometry"}}
MAY_IMPORT["gating"].add("cytometry")
MAY_IMPORT["experiments"].add("cytometry")


def sources(folder):
    return [path for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".html")]


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    for path in (ROOT / folder).rglob("*.py"):
        package = path.relative_to(ROOT).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = [*package[: len(package) - node.level + 1], *(node.module or node.names[0].name).split(".")]
                assert target[0] in MAY_IMPORT[folder], f"{path} imports {target}"
            elif isinstance(node, ast.Import | ast.ImportFrom):
                name = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
                assert name != "cytobayes", f"{path} needs a relative import"
                assert folder != "cytometry" or name not in ("jax", "numpyro"), f"{path} imports {name}"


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
assert not {"jax", "pandas"} & set(sys.modules)
"""
    shown = in_new_process(code, tmp_path)
    assert all(command in shown for command in ("gate", "predict", "score", "demo", "experiment", "benchmark"))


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
