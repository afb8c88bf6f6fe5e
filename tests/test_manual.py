"""The examples of the README and the docs run as they are written, on simulated files of the names that they use."""

import importlib
import itertools
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer.main

import cytobayes as cb
from cytobayes.cytometry import write_fcs
from cytobayes.experiments import simulators, write_assay, write_study
from cytobayes.experiments.demo import write_trial
from cytobayes.gating.cli.app import app, main

from .intervals import assert_exact_intervals

ROOT = Path(__file__).parents[1]
PAGES = {own.name: own for own in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
# These need a GPU, several hosts, hours or real tubes, or are the studies' own tests. Their options are still checked.
NOT_RUN = re.compile(r"gpu|--hosts|--scheduler|cytobayes experiment \w|\.wsp|controls|comp/|t_cells")
LONGEST = {"--warmup": 100, "--draws": 25}  # on the page of the papers, whose own chains take minutes
FILES = {
    0: ("day0", "tube", "tube1", "week0", "tubes/tube1"),
    1: ("day7", "tube2", "week4", "tubes/tube2"),
    2: ("day28", "week8"),
}


def blocks(page):
    return re.findall(r"```(\w*)\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


def commands(code):
    """Each line that calls cytobayes, with its arguments."""
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if "cytobayes" in words:
            yield line, words[words.index("cytobayes") + 1 :]


def examples(page):
    """What can run here, in the page's order: Python code as it is, and commands as lists of arguments."""
    for kind, code in blocks(page):
        if kind == "python" and not NOT_RUN.search(code):
            yield code
        elif kind == "sh":
            yield from (arguments for line, arguments in commands(code) if not NOT_RUN.search(line))


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", PAGES[page].read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = PAGES[page].parent / (name or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings], target


def test_every_command_has_the_options_that_the_manual_gives_it():
    known = typer.main.get_command(app).commands
    lines = [own for page in PAGES for kind, code in blocks(page) if kind == "sh" for own in commands(code)]
    assert len(lines) > 20
    for line, (name, *arguments) in lines:
        options = {flag for own in known[name].params for flag in (*own.opts, *own.secondary_opts)}
        assert {own for own in arguments if own.startswith("--")} <= options, line


def test_every_public_name_is_in_the_reference():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", PAGES["reference.md"].read_text("utf-8")))))
    for path in ROOT.glob("[a-z]*/**/__init__.py"):
        if path.relative_to(ROOT).parts[0] in dir(cb):
            package = importlib.import_module(".".join(["cytobayes", *path.relative_to(ROOT).parent.parts]))
            assert set(getattr(package, "__all__", ())) <= words, package.__name__
    assert set(cb.__all__) <= words


def write_files():
    """A simulated study, under every name that the manual uses."""
    for number, path in enumerate(write_study("simulated", events=2000)):
        for name in FILES[number]:
            Path(name).parent.mkdir(exist_ok=True)
            shutil.copy(path, f"{name}.fcs")
    shutil.copytree(ROOT / "examples", "examples")


def write_papers_files(priors):
    """Events of the shapes that the papers' notebooks fit, so that both share their compiled code."""
    samples = [simulators.paper_sample(0), simulators.paper_sample(1, 200), *simulators.four_samples(0)]
    for name, sample in zip(("week0", "week4", "one", "two", "three", "four"), samples, strict=True):
        write_fcs(f"{name}.fcs", 150 * np.sinh(sample.events / 4 + 4), ["FITC-A", "PE-A"], ["CD4", "CD8"])
    write_assay("assay")
    shutil.copytree("assay", ".", dirs_exist_ok=True)
    for text in priors:
        Path(text.split()[1]).write_text(text, "utf-8")  # its first line names it


def shortened(arguments):
    pairs = itertools.pairwise(["", *arguments])
    return [str(min(int(value), LONGEST[flag])) if flag in LONGEST else value for flag, value in pairs]


def prepare(page):
    """Write the files that a page takes for granted, and return the names that it does."""
    import arviz

    names, tables = {"cb": cb, "az": arviz}, [code for kind, code in blocks(page) if kind in ("csv", "toml")]
    if page == "papers.md":
        write_papers_files(tables)
        return names
    if page == "multimers.md":
        for number in (1, 2):
            shutil.copy(*write_assay(f"assay{number}", number), f"tube{number}.fcs")
        Path("codes.csv").write_text(tables[0], "utf-8")
        return names
    if page == "compare.md":
        Path("counts.csv").write_text(tables[0], "utf-8")
        return names
    write_files()
    if page == "start.md":
        for path in write_trial(Path("trial")):
            shutil.copy(path, path.name)
        Path("samples.csv").write_text(tables[0], "utf-8")
        Path("types.csv").write_text(tables[1], "utf-8")
    elif page == "performance.md":
        Path("spec.toml").write_text(tables[0], "utf-8")
    elif page == "output.md":
        names["result"] = cb.gate("tubes", channels=["CD3", "CD4", "CD8", "CD19"])
        names["result"].save("run")
    return names


def check_own_model(names):
    """What the examples of variants.md give."""
    result, events = names["result"], names["events"]
    assert list(result.counts["events"]) == pytest.approx([350, 150], abs=3)
    assert_exact_intervals(result.counts, 0.02)
    assert not result.convergence.converged
    assert "approximate" in result.convergence.verdict
    assert result.convergence.table["ess"].isna().all()
    simulated = np.reshape(names["simulated"], (-1, 2))
    np.testing.assert_allclose(np.quantile(simulated, [0.25, 0.9], 0), np.quantile(events, [0.25, 0.9], 0), atol=0.3)
    assert names["mcmc"].get_samples()["rate"].shape == (1000,)
    # A Student t is one of our families, so the saved run labels events without the model's code.
    again = cb.load(result.save("run")).predict(events)
    assert (again.labels["sample"] == result.labels["sample"]).mean() > 0.99


@pytest.mark.slow
@pytest.mark.example
@pytest.mark.parametrize("page", [own for own in PAGES if any(examples(own))])
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = prepare(page)
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page, "exec"), names)
            continue
        with pytest.raises(SystemExit) as stop:
            main(shortened(example) if page == "papers.md" else example)
        assert stop.value.code == 0, f"{example}\n{capsys.readouterr().err}"
        for out in (value for flag, value in itertools.pairwise(example) if flag == "--out"):
            assert any(Path(out).rglob("*.csv")), example
    if page == "variants.md":
        check_own_model(names)
