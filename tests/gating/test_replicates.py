"""Replicates and held-out densities are calibrated, with a resolution and without; and the frames of single events."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import cytobayes as cb
from cytobayes.experiments.simulators import Cluster, with_counts

from .test_posterior_checks import opened

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
CLUSTERS, SHARES, COARSE = [Cluster((0, 0), 1.0, (2, 2), 10), Cluster((20, -10), 1.0)], np.array([0.75, 0.25]), 0.8
SHEAR = np.array([[1, 0.5], [0, 1]])  # correlates the noise, and keeps volumes
DIRECTIONS = np.array([[1, 0], [0, 1], [1, 1], [1.5, -1]]).T


def simulate(seed):
    return pd.DataFrame(
        with_counts(np.random.default_rng(seed), CLUSTERS, (1500, 500)).events @ SHEAR, columns=["CD3", "CD4"]
    )


def true_log_density(events):
    return logsumexp([one.log_density(events @ np.linalg.inv(SHEAR)) for one in CLUSTERS], 0, b=SHARES[:, None])


@pytest.fixture(scope="module")
def runs(gate):
    return {size: gate(simulate(0), resolution=size) for size in (0, COARSE)}


@pytest.fixture(scope="module")
def held_out(runs):
    return {size: run.predict(simulate(1)).to_arviz(posterior_predictive=True) for size, run in runs.items()}


def miscalibration(data):
    """The largest Kolmogorov distance of the events from their replicates: in some directions, and in depth."""
    observed, replicated = (data[group]["events"].to_numpy() for group in ("observed_data", "posterior_predictive"))
    replicated = np.concatenate(replicated)[::4]
    depths = true_log_density(replicated.reshape(-1, 2)).reshape(len(replicated), -1), true_log_density(observed)
    along = (replicated @ DIRECTIONS).reshape(-1, 4), observed @ DIRECTIONS
    return max(stats.ks_2samp(depths[0].ravel(), depths[1]).statistic, *stats.ks_2samp(*along).statistic)


@pytest.mark.parametrize("size", [0, COARSE])
def test_replicates_are_like_held_out_events(held_out, size):
    """Two samples of 2,000 from one law differ by over 0.06 about once in a thousand times."""
    assert miscalibration(held_out[size]) < 0.06


def test_replicates_that_kept_the_resolution_would_be_caught(runs):
    contents, fit = runs[COARSE]._contents, runs[COARSE]._contents.fits[0]
    widened = dataclasses.replace(fit, scaling=fit.scaling.at_resolution(np.zeros(2)))
    run = cb.Result(dataclasses.replace(contents, fits=[widened]), runs[COARSE]._tubes)
    assert miscalibration(run.to_arviz(posterior_predictive=True)) > 0.1


def test_resolutions_are_compared_by_densities_and_not_by_their_penalised_scores(runs, held_out):
    truth = true_log_density(simulate(1).to_numpy()).mean()
    # So coarse a resolution blurs the skewed cluster, which costs 0.016 to 0.022 by the seed.
    for size, loss in ((0, 0.003), (COARSE, 0.018)):
        densities = np.concatenate(held_out[size]["log_likelihood"]["events"].to_numpy())
        assert logsumexp(densities, 0, b=1 / len(densities)).mean() == pytest.approx(truth - loss, abs=0.01)
    plain, penalised = (run.to_arviz()["sample_stats"]["log_density"] for run in runs.values())
    assert plain.mean() - penalised.mean() > 0.3
    assert "penalised" in penalised.attrs["note"]
    assert not plain.attrs


def test_the_probabilities_are_those_behind_the_labels(runs):
    events = simulate(2)
    events.iloc[:500] = np.linspace((8, 8), (18, 2), 500)  # across the valley
    events.iloc[3, 0] = np.nan
    run = runs[COARSE].predict(events)
    found, table = run.probabilities(), run.events["sample"]
    is_gated = table["population"] > 0
    assert list(found) == [1, 2]
    assert found[~is_gated].isna().all(axis=None)
    assert not is_gated[3]
    np.testing.assert_allclose(found[is_gated].sum(axis=1), 1)
    assert found[is_gated].idxmax(axis=1).tolist() == table["population"][is_gated].tolist()
    np.testing.assert_allclose(found[is_gated].max(axis=1), table["probability"][is_gated], atol=1e-3)
    assert runs[COARSE].regroup(1).probabilities("sample").eq(1).all(axis=None)


@pytest.mark.parametrize(("kind", "columns"), [("joint", [1, 2]), ("separate", [3, 4]), ("flowpeaks", [1, 2])])
def test_the_probabilities_of_one_tube_of_a_study(kind, columns):
    run = opened(kind)
    found = run.probabilities("after")
    assert (list(found), len(found)) == (columns, len(run.labels["after"]))
    is_high = run._tubes.samples[1].events[:, 0] > 5
    assert pd.crosstab(is_high, found.idxmax(axis=1)).astype(bool).sum(axis=1).tolist() == [1, 1]
    with pytest.raises(cb.InputError, match="several samples; give one of before"):
        run.probabilities()


def test_co_clustering_names_its_events_by_their_rows_in_the_input(gate):
    events = simulate(0)
    events.iloc[[0, 7], 0] = np.nan
    run = gate(events, resolution=COARSE)
    found = run.co_clustering()
    rows = found.index.get_level_values("row")
    assert rows.tolist() == events.dropna().index.tolist()
    assert found.index.equals(found.columns)
    assert (np.diag(found) == 1).all()
    is_together = run.labels["sample"][rows, None] == run.labels["sample"][rows]
    assert found.to_numpy()[is_together].mean() > 0.9 > 0.01 > found.to_numpy()[~is_together].mean()
    joint = opened("joint")
    pd.testing.assert_frame_equal(joint.co_clustering("third"), joint.co_clustering().loc[["third"], ["third"]])


@pytest.mark.arviz
def test_fits_that_stopped_at_different_lengths_are_joined_over_the_draws_that_all_have():
    run = opened("separate")
    first = run._contents.fits[0]
    per_draw = {name: getattr(first, name) for name in ("draws", "leaf", "frequency", "log_density")}
    run._contents.fits[0] = dataclasses.replace(first, **jax.tree.map(lambda array: array[:, :6], per_draw))
    data = run.to_arviz(posterior_predictive=30)
    np.testing.assert_allclose(data["posterior"]["frequency"].sum("population"), np.ones((2, 6, 2)))
    assert data["sample_stats"]["log_density"].shape == (2, 6, 2)
    assert data["posterior_predictive"]["events"].shape == (2, 6, 30, 2)
    assert data["fit2_posterior"].sizes["draw"] == 10


@pytest.mark.filterwarnings("ignore")
@pytest.mark.arviz
def test_arviz_checks_the_replicates_in_its_own_ways(runs):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    with warnings.catch_warnings(action="ignore"):
        import arviz as az

    data = runs[COARSE].to_arviz(sample_dim="tube", posterior_predictive=300, drop_empty=True)
    if az.__version__.startswith("0."):
        ranks = az.loo_pit(data, y="CD4")
        az.plot_ppc(data, num_pp_samples=5)
        az.plot_loo_pit(data, y="CD4")
    else:
        ranks = az.loo_pit(data)["CD4"]
        az.plot_ppc_dist(data, num_samples=5)
        az.plot_loo_pit(data)
    assert az.loo(data, var_name="events", pointwise=True).pareto_k.shape == (300,)
    pyplot.close("all")
    assert ranks.shape == (300,)
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
