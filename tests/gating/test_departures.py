"""`--plain`, and the switch of each departure from the papers."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import cytobayes as cb
from cytobayes.cytometry import read_study
from cytobayes.diagnostics.posterior_predictive import as_modelled, replicates
from cytobayes.gating.cli.app import main
from cytobayes.gating.fitting import regularization, wording
from cytobayes.gating.options.settings import DEPARTURES, Settings
from cytobayes.gating.run.study_events import Tubes
from cytobayes.inference import Family
from cytobayes.inference.mcmc.running import run_block
from cytobayes.models import Gaussian, dirichlet_process_mixture

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")

FORMAT_1 = Path(__file__).parent / "saved_runs" / "format_1"
StudentT = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "student_t.py"))["StudentT"]
USUAL = {"resolution": "auto", "shrinkage": "auto", "ties": "spread", "start": "search"}
USUAL |= {"split_merge": True, "consensus": True}
PLAIN = {"resolution": 0, "shrinkage": 0, "ties": "keep", "start": "random", "split_merge": False, "consensus": False}
CENTERS, SPREAD, COARSE = np.array([[0, 0], [14, 5]]), 1.0, 0.8
SHORT = {"warmup": 50, "draws": 20}


def two_clouds(seed, stretch=1):
    labels = np.repeat([0, 1], [1500, 500])
    values = CENTERS[labels] + SPREAD * np.random.default_rng(seed).normal(size=(len(labels), 2))
    return pd.DataFrame(stretch * values, columns=["CD3", "CD4"])


def true_log_density(events):
    each = [stats.multivariate_normal(center, SPREAD**2).logpdf(events) for center in CENTERS]
    return logsumexp(each, 0, b=[[0.75], [0.25]])


def recorded(settings, names=USUAL):
    return {name: settings[name] for name in names}


def resolutions(result):
    return [list(fit["resolution"].values()) for fit in result.info["fits"]]


@pytest.fixture(scope="module")
def estimator():
    return cb.GatingMixture(resolution=COARSE, warmup=50, draws=100, thin=2).fit(two_clouds(0))


@pytest.fixture(scope="module")
def coarse(estimator):
    return estimator.result_


def test_plain_switches_off_every_departure_that_is_not_given():
    assert recorded(Settings().to_dict()) == USUAL
    assert recorded(Settings(plain=True).to_dict()) == PLAIN
    for name, departure in DEPARTURES.items():
        beside = Settings(plain=True, **{name: departure.usual}).to_dict()
        assert recorded(beside) == recorded(PLAIN | {name: departure.usual})
        assert beside[name] != Settings(plain=True).to_dict()[name]
        assert Settings.of_saved_run(beside).to_dict() == beside


def test_runs_of_format_1_had_no_resolution_shrinkage_or_consensus():
    contents = cb.load(FORMAT_1 / "joint")._contents
    assert recorded(contents.settings.to_dict()) == USUAL | {"resolution": 0, "shrinkage": 0, "consensus": False}
    assert contents.fits[0].scaling.resolution.tolist() == [0, 0]
    assert cb.load(FORMAT_1 / "flowpeaks")._contents.settings.resolution is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": -1}, "give auto, or a number from 0"),
        ({"resolution": "fine"}, "give auto, or a number from 0"),
        ({"resolution": float("nan")}, "give auto, or a number from 0"),
        ({"resolution": 500}, "in the units of the transformed stains"),
        ({"shrinkage": True}, "give auto, or a number from 0 to 10000"),
        ({"shrinkage": 5, "priors": {"covariance_dof": 9}}, "give only one"),
        ({"ties": "drop"}, "choose one of spread, keep"),
        ({"model": "flowpeaks", "plain": True}, "--plain has no effect"),
        ({"model": "flowpeaks", "split_merge": False}, "--no-split-merge has no effect"),
        ({"model": dirichlet_process_mixture, "sampler": "mode", "resolution": 0.2}, "takes no --resolution 0.2"),
    ],
)
def test_a_bad_value_is_refused(options, words):
    with pytest.raises(cb.InputError, match=words):
        cb.gate(two_clouds(0), progress=False, **options)


class Unregressed(Family):
    def distribution(self, components):
        return Gaussian().distribution(components)


def test_auto_is_0_where_a_part_or_a_prior_leaves_no_room():
    def possible(priors=(), **options):
        settings, notices = regularization.check(Settings(**options), cb.Priors(**dict(priors)), 2)
        return settings.resolution, settings.shrinkage, " ".join(notices)

    assert possible() == possible(model=StudentT) == ("auto", "auto", "")
    assert possible({"fixed_scale": True}) == possible({"scale": 2}) == ("auto", 0, "")
    resolution, shrinkage, notice = possible(model=Unregressed)
    assert (resolution, shrinkage) == (0, "auto")
    assert "Unregressed can only be fitted at --resolution 0;" in notice
    assert "--resolution 0 --shrinkage 0" in possible(model=dirichlet_process_mixture, sampler="nuts")[2]
    assert possible(model=Unregressed, resolution=0) == (0, "auto", "")


def test_the_stains_share_one_resolution_and_scatter_gets_its_own():
    values = np.random.default_rng(0).normal(size=(3000, 5)) * [2e4, 3e4, 2.5e4, 1, 2]
    channels = ["FSC-A", "SSC-A", "FSC-H", "CD3", "CD4"]
    tubes = Tubes.of(read_study(pd.DataFrame(values, columns=channels), channels=channels).samples)
    given, auto = (regularization.choose(Settings(resolution=size), tubes, None, None) for size in (0.4, "auto"))
    assert not auto.resolution.any()
    values[::3, 3] = 0  # a spike, which calls for a resolution
    tubes = Tubes.of(read_study(pd.DataFrame(values, columns=channels), channels=channels).samples)
    auto = regularization.choose(Settings(), tubes, None, None)
    assert given.resolution[3:].tolist() == [0.4, 0.4]
    np.testing.assert_allclose(given.resolution[:3], 0.4 * 25_330 / 1.58, rtol=0.05)
    assert auto.resolution[3] == auto.resolution[4]
    assert 0.3 < auto.resolution[3] / 1.53 <= 0.35  # the coarsest, less the width that the spike seems to have
    np.testing.assert_allclose(auto.resolution[:3], auto.resolution[3] * 25_330 / 1.53, rtol=0.05)
    base = auto.strengthen(cb.Priors()).resolve(np.zeros(5), np.ones(5), 3000).base
    assert auto.shrinkage == base.shrinkage == 12.5
    np.testing.assert_allclose(np.diag(base.scale) / (base.covariance_dof - 6), auto.typical_spread**2)
    assert (auto.typical_spread > auto.resolution).all()


@pytest.mark.arviz
def test_a_fitted_covariance_is_the_events_own_plus_the_resolution(coarse):
    covariance = coarse.to_arviz().posterior["covariance"].sel(component=1).mean(["chain", "draw"])
    np.testing.assert_allclose(covariance, (SPREAD**2 + COARSE**2) * np.eye(2), atol=0.15)
    assert coarse.info["settings"]["resolution"] == COARSE
    assert resolutions(coarse) == [[COARSE, COARSE]]
    assert "standard deviation of 0.8, which gives a generalised posterior" in " ".join(wording.of_mixture(coarse.info))


@pytest.mark.arviz
def test_densities_and_new_events_are_not_widened(estimator, coarse):
    """The widened components would lose 0.1 in log density, and have 1.64 times the variance."""
    held_out = two_clouds(1)
    assert estimator.score(held_out) == pytest.approx(true_log_density(held_out).mean(), abs=0.02)
    data = coarse.to_arviz(log_likelihood=300)
    truth = true_log_density(data.observed_data["events"].to_numpy()).mean()
    assert float(data.log_likelihood["events"].mean()) == pytest.approx(truth, abs=0.03)
    events, labels = estimator.sample(20_000)
    np.testing.assert_allclose(events[labels == 0].var(0), SPREAD**2, atol=0.12)


def test_the_predictive_check_compares_replicates_with_blurred_events(coarse):
    fit, rng, events = coarse._contents.fits[0], np.random.default_rng(0), two_clouds(0).to_numpy()
    replicate = next(replicates(rng, fit, np.zeros(20_000, int)))
    assert stats.ks_2samp(replicate, as_modelled(rng, fit, events)).pvalue.min() > 1e-3
    assert stats.ks_2samp(replicate, events).pvalue.max() < 1e-3


def test_later_runs_take_the_resolution_of_the_earlier_one(gate, coarse, tmp_path):
    saved, wider = cb.load(coarse.save(tmp_path)), two_clouds(1, stretch=1.2)
    predicted = saved.predict(two_clouds(0))
    assert not predicted.events["sample"]["unexplained"].any()
    for run in (predicted, gate(wider, warm_start=saved, **SHORT), gate(wider, prior=saved, **SHORT)):
        assert resolutions(run) == [[COARSE, COARSE]]
        np.testing.assert_allclose(run._contents.fits[0].scaling.user_resolution, COARSE)
    assert resolutions(gate(wider, warm_start=saved, resolution=0.1, **SHORT)) == [[0.1, 0.1]]
    piled, wider = (np.maximum(events, np.quantile(events, 0.1, axis=0)) for events in (two_clouds(0), wider))
    first, second = resolutions(gate([piled, wider], samples="sequential", **SHORT))
    assert first == second != resolutions(gate(wider, **SHORT))[0]


def test_other_values_compile_nothing(gate, coarse):
    compiled = set(run_block.function._compiled.last_use)
    gate(two_clouds(0), resolution=0, shrinkage=0, **SHORT)
    gate(two_clouds(0), resolution=0.3, shrinkage=40, **SHORT)
    assert set(run_block.function._compiled.last_use) == compiled != set()


@pytest.mark.arviz
def test_shrinkage_draws_a_small_components_covariance_to_the_pooled_one(gate):
    rng = np.random.default_rng(0)
    events = np.vstack([rng.normal(size=(1000, 2)), rng.normal(20, 0.1, size=(30, 2))])

    def variances(shrinkage):
        found = gate(events, resolution=0, shrinkage=shrinkage, **SHORT)
        components = [1, found.events["sample"]["component"].iloc[-1]]
        covariances = found.to_arviz().posterior["covariance"].sel(component=components).median(["chain", "draw"])
        return np.trace(covariances.to_numpy(), 0, 1, 2)

    (large, small), (shrunk_large, shrunk_small) = variances(0), variances(500)
    assert small < 0.5 * large
    assert shrunk_small == pytest.approx(shrunk_large, rel=0.25)


@pytest.mark.parametrize("start", ["random", "kmeans"])
def test_the_starts_without_a_search(gate, start):
    at_once, found = (
        gate(two_clouds(0), plain=True, start=start, components=32, warmup=warmup, draws=5) for warmup in (0, 300)
    )
    assert at_once._contents.fits[0].occupied[:, 0].min() > (20 if start == "random" else 15)
    assert found.populations["events"].tolist() == [1500, 500]
    assert found.info["fits"][0]["split_merge"] == {"tried": 0, "accepted": 0}
    assert resolutions(found) == [[0, 0]]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda values: np.maximum(values, 0), "piled on a limit"),
        (np.round, "rounded"),
        (lambda values: 1.0 * (values > 0.5), "CD3"),
    ],
    ids=["piled", "rounded", "two values"],
)
def test_the_plain_sampler_finishes_on_ties_with_a_warning(spoil, words, tmp_path):
    spoil(two_clouds(0)).to_csv(tmp_path / "tube.csv", index=False)
    options = "--plain --components 32 --warmup 400 --draws 20 --no-progress"
    with pytest.raises(SystemExit) as stop:
        main(["gate", str(tmp_path / "tube.csv"), *options.split(), "--out", str(tmp_path / "run")])
    assert stop.value.code == 0
    run = cb.load(tmp_path / "run")
    assert recorded(run.info["settings"]) == PLAIN
    assert any("tied values are kept" in text and words in text for text in run.warnings)
    draws = run._contents.fits[0].draws
    assert np.isfinite(draws.components.scale_tril).all()
    assert np.diagonal(draws.components.scale_tril, 0, -2, -1)[draws.counts[:, :, 0] > 50].min() < 0.01
