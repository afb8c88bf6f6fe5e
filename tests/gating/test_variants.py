"""A user's family and weights, from `gate` and the command line to a saved run and back."""

import hashlib
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import cytobayes as cb
from cytobayes.diagnostics import score_labels
from cytobayes.gating.cli.app import main
from cytobayes.gating.options.loading import describe_part
from cytobayes.gating.options.settings import Settings
from cytobayes.inference import PitmanYor
from cytobayes.models import Gaussian, SkewT

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

EXAMPLE = Path(__file__).parents[2] / "examples" / "student_t.py"
SHORT = ["--warmup", "50", "--draws", "100", "--thin", "2", "--no-progress"]
TAILS = (3, 40, 6)
MINE = """
import dataclasses
import jax.numpy as jnp, numpyro, numpyro.distributions as dist
from cytobayes.inference import Family, Weights

@dataclasses.dataclass
class Stretched(Family):
    stretch: float = 2.0
    walk = {"tail": 8.0}

    def sample_components(self, base, scale):
        tail = numpyro.sample("tail", dist.Gamma(2.0, 0.2))
        return super().sample_components(base, scale)._replace(other={"tail": tail})

    def distribution(self, own):
        return dist.MultivariateStudentT(self.stretch * own.other["tail"], own.location, own.scale_tril)

    def given_latents(self, own):
        half = self.stretch * own.other["tail"] / 2
        precision = numpyro.sample("precision", dist.Gamma(half, half))
        return dist.MultivariateNormal(own.location, scale_tril=own.scale_tril / precision[:, None, None] ** 0.5)

    def draw_latents(self, own, values, distance):
        dof = self.stretch * own.other["tail"]
        return {"precision": numpyro.sample("precision", dist.Gamma((dof + values.shape[1]) / 2, (dof + distance) / 2))}

class Even(Weights):
    def sample_log_weights(self, hyperparameters, size):
        return self.draw_log_weights(hyperparameters, jnp.zeros(size))

    def draw_log_weights(self, hyperparameters, counts):
        each = hyperparameters["concentration"] / len(counts)
        return jnp.log(numpyro.sample("shares", dist.Dirichlet(each + counts)))

class Misspelt(Stretched):
    def distribution(self, own):
        return dist.MultivariateStudent(own)

class Bare(Family):
    def distribution(self, own):
        return dist.Laplace(own.location, 1.0).to_event(1)

class Needy(Family):
    def __init__(self, size):
        pass

def whole(events, prior):
    pass
"""


def simulate(seed, sizes=(2000, 1500, 500)):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(3), sizes)
    half = np.array(TAILS)[labels, None] / 2
    return 15 * np.eye(3, 2)[labels] + rng.normal(size=(len(labels), 2)) / np.sqrt(rng.gamma(half) / half), labels + 1


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(own) for own in arguments])
    return stopped.value.code


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    np.savetxt("tube.csv", simulate(0)[0], delimiter=",", header="CD3,CD4", comments="")


@pytest.mark.slow
@pytest.mark.arviz
def test_the_example_from_the_command_line_to_a_prediction(folder, capsys):
    Path("student_t.py").write_text(EXAMPLE.read_text("utf-8") + 'open("imported", "w").close()\n', "utf-8")
    variant = ["--model", "student_t.py:StudentT"]
    # Chains of the default length, since a large ν mixes slowly.
    assert command("gate", "tube.csv", *variant, "--weights", "pitman-yor:0.25", "--out", "run") == 0
    Path("imported").unlink()

    result = cb.load("run")
    assert score_labels(simulate(0)[1], result.labels["tube"]).f > 0.99
    posterior = result.to_arviz().posterior
    heavy, light = posterior["dof"].median(("chain", "draw")).values[:2]
    assert heavy == pytest.approx(3.53, abs=0.3)  # the maximum of the likelihood of these events, drawn with 3
    assert light > 15
    assert (posterior["discount"] == 0.25).all()
    recorded = result.info["settings"]["variants"]
    assert recorded["model"]["sha256"] == hashlib.sha256(Path("student_t.py").read_bytes()).hexdigest()
    assert recorded["weights"]["parameters"] == {"discount": 0.25}
    page = (result.save("again") / "report.html").read_text("utf-8")
    assert "Pitman-Yor process mixture of components of the custom family “student-t”" in page
    capsys.readouterr()
    for needs_density in (["predict", "run", "tube.csv"], ["regroup", "run", "--populations", "2"]):
        assert command(*needs_density, "--out", "later") == 2
        assert "pass --model student_t.py:StudentT" in capsys.readouterr().err
    assert not Path("imported").exists()

    with pytest.raises(cb.InputError, match="a fit of student-t, not of Stretched"):
        cb.load("run", model="mine.py:Stretched")
    with pytest.warns(cb.CytobayesWarning, match="had other code"):
        cb.load("run", model=runpy.run_path(str(EXAMPLE))["StudentT"]())
    assert command("predict", "run", "tube.csv", *variant, "--out", "later") == 0
    assert np.mean(cb.load("later").labels["tube"] == result.labels["tube"]) > 0.99


@pytest.mark.slow
@pytest.mark.arviz
def test_a_study_with_other_parameters_diagonal_covariances_and_no_optional_method(folder, gate):
    mine, study = runpy.run_path("mine.py"), [simulate(1, (900, 500, 100)), simulate(2, (300, 600, 600))]
    options = {"model": mine["Stretched"](3.0), "weights": mine["Even"], "covariance": "diagonal", "components": 8}
    result = gate([events for events, _ in study], **options)
    assert score_labels(np.concatenate([own for _, own in study]), np.concatenate([*result.labels.values()])).f > 0.98
    np.testing.assert_allclose(result.counts["frequency"], np.array([9, 5, 1, 3, 6, 6]) / 15, atol=0.02)
    assert any("split-merge moves are skipped" in text for text in result.warnings)
    assert result.info["fits"][0]["split_merge"] == {"tried": 0, "accepted": 0}
    assert result.info["settings"]["variants"]["model"]["parameters"] == {"stretch": 3.0}

    loaded = cb.load(result.save("run"), model=options["model"])
    posterior = loaded.to_arviz().posterior
    component = next(iter(result.events.values()))["component"]
    heavy, light = (3 * posterior["tail"].sel(component=component[study[0][1] == own].mode()[0]) for own in (1, 2))
    assert heavy.median() < 6 < 12 < light.median()
    assert not posterior["covariance"].values[..., 0, 1].any()
    assert len(loaded.predict(study[0][0]).populations) == len(result.populations)
    assert len(result.regroup(2).populations) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model absent.py:Mine", "absent.py cannot be read"),
        ("--model mine.py:Other", "defines no Other; name one of its own (Stretched, Even"),
        ("--model mine.py", "or your own as FILE.py:NAME"),
        ("--model no_such.module:Mine", "no module 'no_such.module'"),
        ("--model typo.py:Mine", "typo.py, line 2: SyntaxError"),
        ("--model fails.py:Mine", "fails.py, line 3: ZeroDivisionError"),
        ("--model mine.py:Misspelt", "Misspelt.distribution failed: mine.py, line 37: AttributeError"),
        ("--model mine.py:Bare", "Bare has no Gibbs step for location"),
        ("--model mine.py:Needy", "cannot be made without arguments"),
        ("--model mine.py:Even", "give it as --weights"),
        ("--weights mine.py:Stretched", "give it as --model"),
        ("--model mine.py:whole", "choose --sampler nuts"),
        ("--model mine.py:whole --sampler nuts --weights pitman-yor", "declares its own weights"),
        ("--model mine.py:Stretched --samples sequential", "does not cover the parameters of Stretched"),
        ("--weights pitman-yor:1", "from 0 to below 1"),
        ("--weights pitman-yor --sampler slice", "samples the Dirichlet process only"),
        ("--weights pitman-yor --expected-clusters 5", "holds for the Dirichlet process"),
        ("--weights pitman-yor --model flowpeaks", "--weights has no effect"),
    ],
)
def test_a_bad_variant_is_refused(folder, capsys, options, message):
    Path("typo.py").write_text("import os\nclass Mine(:\n")
    Path("fails.py").write_text("\ndef share():\n    return 1 / 0\nshare()\n")
    assert command("gate", "tube.csv", *options.split(), "--out", "run") == 2
    assert message in capsys.readouterr().err
    assert not Path("run").exists()


def test_parts_are_named_as_objects_classes_or_modules():
    assert Settings(model=Gaussian(diagonal=True)) == Settings(model="gaussian", covariance="diagonal")
    assert Settings(model="cytobayes.models:SkewT") == Settings(model=SkewT) == Settings()
    for weights in (PitmanYor, PitmanYor(), "pitman-yor", "cytobayes.inference:PitmanYor"):
        saved = json.loads(json.dumps(Settings(weights=weights).to_dict()))
        assert saved["weights"] == "pitman-yor"
        assert Settings(**saved).to_dict() == saved


def test_a_model_function_is_the_declaration(folder):
    settings = Settings(model="mine.py:whole", sampler="nuts")
    assert settings.declaration.__name__ == settings.to_dict()["model"] == "whole"
    assert Settings(**settings.to_dict()).declaration is None


def test_a_part_with_no_file_has_the_checksum_of_its_code():
    def checksum(source):
        exec(source, notebook := {"__name__": "notebook"})
        return describe_part("model", notebook["Stretched"]())["sha256"]

    assert checksum(MINE) == checksum(MINE) != checksum(MINE.replace("Gamma(2.0", "Gamma(3.0"))


@pytest.mark.parametrize("option", ["model", "weights"])
def test_a_saved_run_cannot_name_code_to_import(folder, option):
    saved = Path(__file__).parent / "saved_runs"
    run = next(own.parent for own in sorted(saved.rglob("run.json")) if '"skew-t"' in own.read_text("utf-8"))
    record = json.loads((shutil.copytree(run, Path("run")) / "run.json").read_text("utf-8"))
    with pytest.raises(cb.InputError, match="needs no code of yours"):
        cb.load("run", model="mine.py:Stretched")
    Path("marks.py").write_text('open("imported", "w").close()')
    record["settings"][option] = "marks.py:Mine"
    Path("run/run.json").write_text(json.dumps(record))
    with pytest.raises(cb.InputError, match="damaged"):
        cb.load("run")
    assert not Path("imported").exists()
