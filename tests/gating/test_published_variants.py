"""Covariates from the sheet and censored events, from `gate` to a saved run and back."""

import ast
import importlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import cytobayes as cb
from cytobayes.gating.options.settings import Settings
from cytobayes.gating.run.covariates import read_covariates
from cytobayes.inference import CensoredNormal, LogisticSticks

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

SHEET = pd.DataFrame(
    {
        "sample": list("abcdef"),
        "Group": ["control", "Control", "control", "treated", "treated", "treated"],
        "age": ["30", "41,5", "52", "38", "60", "45"],
        "site": ["x"] * 6,
        "weight": ["70", "81", "", "64", "90", "77"],
        "height": ["170", "181", "tall", "164", "190", "177"],
    }
)
ANNOTATIONS = SHEET.set_index("sample").to_dict("index")
SHORT = {"warmup": 50, "draws": 50, "thin": 1, "progress": False}


def tubes(shares=(0.18, 0.2, 0.22, 0.37, 0.4, 0.43)):
    rng = np.random.default_rng(0)
    bright = [np.arange(300) < 300 * share for share in shares]
    return {name: rng.normal(size=(300, 2)) + 8 * rows[:, None] for name, rows in zip("abcdef", bright, strict=False)}


def softmax_regression(events, sample, covariates):
    with numpyro.plate("component", 2):
        intercept = numpyro.sample("intercept", dist.Normal(0, 2))
        effect = numpyro.sample("effect", dist.Normal(0, 2).expand([covariates.shape[1]]).to_event(1))
        location = numpyro.sample("location", dist.Normal(0, 2).expand([2]).to_event(1))
        covariance = numpyro.sample("covariance", dist.InverseWishart(5, 0.3 * jnp.eye(2)))
    weights = numpyro.deterministic("weights", jax.nn.softmax(intercept + covariates @ effect.T))
    numpyro.deterministic("expected_weights", weights)
    law = dist.MixtureSameFamily(dist.Categorical(weights[sample]), dist.MultivariateNormal(location, covariance))
    with numpyro.plate("event", len(events)):
        numpyro.sample("events", law, obs=events)


@pytest.mark.parametrize("part", [CensoredNormal, LogisticSticks])
def test_the_variants_import_only_public_names(part):
    public = {
        name for folder in ("inference", "models") for name in importlib.import_module(f"cytobayes.{folder}").__all__
    }
    nodes = ast.parse(inspect.getsource(inspect.getmodule(part))).body
    ours = {alias.name for node in nodes if getattr(node, "level", 0) for alias in node.names}
    assert set() < ours - {"Hyperparameters"} <= public  # that one only names a type


def test_groups_become_indicators_and_numbers_are_standardised_in_the_order_of_the_tubes():
    found = read_covariates("group,AGE", ANNOTATIONS, list("dcba"))
    assert list(found.columns) == ["Group: treated", "age"]
    np.testing.assert_allclose(found.matrix.T, [[1, 0, 0, 0], stats.zscore([38, 52, 41.5, 30])])
    assert ["taken as a number" in notice for notice in found.notices] == [True]
    assert "only the prior tells" in read_covariates("group,age", ANNOTATIONS, list("ad")).notices[0]
    assert Settings(covariates=["group", " age"]).to_dict()["covariates"] == "group,age"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "logistic-sticks depends on covariates; name columns"),
        ({"covariates": "dose"}, "no column 'dose'.*choose from Group, age"),
        ({"covariates": "group", "sheet": None}, "give a --sheet that has it"),
        ({"covariates": "site"}, "every tube has 'x'"),
        ({"covariates": "weight"}, "no weight for c"),
        ({"covariates": "height"}, "correct 'tall'"),
        ({"covariates": "group", "samples": "separate"}, "needs a joint fit"),
        ({"covariates": "group", "weights": "pitman-yor"}, "--covariates has no effect"),
        ({"model": softmax_regression, "weights": "dirichlet", "sampler": "svi"}, "softmax_regression depends on"),
        ({"model": "censored-normal", "weights": "dirichlet", "sampler": "nuts"}, "only --sampler blocked"),
        ({"model": "censored-normal", "weights": "dirichlet", "resolution": 0.2}, "takes no --resolution 0.2"),
    ],
)
def test_what_cannot_work_is_refused_before_the_fit(options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.gate(tubes(), **{"sheet": SHEET, "weights": "logistic-sticks"} | options)


def ratio_of_groups(result):
    """The treated tubes' expected frequency of the smaller population, over the controls'."""
    expected = result.to_arviz(sample_dim="tube").posterior["expected_frequency"].sel(population=2)
    return float((expected.sel(tube="f") / expected.sel(tube="a")).median())


@pytest.mark.slow
def test_dependent_weights_are_saved_and_predict_new_tubes(tmp_path):
    result = cb.gate(tubes(), sheet=SHEET, model="gaussian", weights="logistic-sticks", covariates="group", **SHORT)
    again = cb.load(result.save(tmp_path / "run"))
    assert ratio_of_groups(again) == ratio_of_groups(result) == pytest.approx(2, abs=0.3)
    assert again.info["fits"][0]["covariates"] == {"Group: treated": [0, 0, 0, 1, 1, 1]}
    assert "which depended on its group" in (tmp_path / "run" / "report.html").read_text("utf-8")
    later = again.predict(tubes([0.1, 0.3]))
    assert list(later.counts["events"]) == pytest.approx([270, 30, 210, 90], abs=2)
    assert "expected_frequency" not in later.to_arviz().posterior


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"model": softmax_regression}, {"model": "gaussian", "weights": "logistic-sticks"}], ids=["own", "twin"]
)
def test_a_declaration_gets_the_covariates(options):
    result = cb.gate(tubes(), sheet=SHEET, covariates="group", sampler="svi", chains=1, progress=False, **options)
    assert ratio_of_groups(result) == pytest.approx(2, abs=0.3)


@pytest.mark.slow
def test_a_censored_run_needs_no_code_to_predict_and_scores_events_as_recorded(tmp_path):
    rng, law = np.random.default_rng(0), stats.multivariate_normal([6, 5], [[1, 0.6], [0.6, 1]])
    true_values = np.vstack([rng.normal(size=(1200, 2)), law.rvs(800, rng)])
    events = np.minimum(true_values, [6.43, 5.43])
    result = cb.gate(events, model="censored-normal", ties="keep", **SHORT)
    again = cb.load(result.save(tmp_path / "run"))
    groups = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    location = groups.posterior["location"].sel(component=2).median(("chain", "draw"))
    np.testing.assert_allclose(location, true_values[1200:].mean(0), atol=0.06)
    np.testing.assert_allclose(groups.observed_data["events"], events, atol=1e-4)
    np.testing.assert_allclose(
        groups.posterior_predictive["events"].max(("chain", "draw", "event")), [6.43, 5.43], 1e-5
    )
    in_corner = groups.log_likelihood["events"].mean(("chain", "draw"))[(events == [6.43, 5.43]).all(1)]
    np.testing.assert_allclose(in_corner, np.log(len(in_corner) / len(events)), atol=0.25)
    later = again.predict(events)
    assert np.mean(later.labels["sample"] == result.labels["sample"]) > 0.998
    assert later.anomalies.empty
