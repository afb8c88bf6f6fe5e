"""One sample, from events to a saved run. These share one compiled model, so they share a file."""

import itertools
import json
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cytobayes as cb
from cytobayes.diagnostics import score_labels
from cytobayes.experiments import simulators
from cytobayes.experiments.benchmarks.timed_chains import unstarted_chain
from cytobayes.experiments.simulators import Cluster
from cytobayes.gating.cli.app import main
from cytobayes.inference.families import SkewTKernel
from cytobayes.inference.initialization import search, seeding
from cytobayes.inference.initialization.removal_trials import try_pooling_overlaps
from cytobayes.inference.initialization.split_merge_trials import try_merges_and_splits
from cytobayes.inference.kernels.blocked_gibbs import Mixture
from cytobayes.inference.weights.dirichlet_process import DirichletProcess

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")


@pytest.fixture(scope="module")
def source(write_table, paper):
    return write_table("001.csv.gz", paper)


@pytest.fixture(scope="module")
def result(source):
    return cb.gate(source, progress=False)


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("out") / "run")


def test_defaults_recover_the_papers_simulation(result, paper):
    assert result.score(paper.labels)["f"][0] > 0.99
    assert result.convergence.converged
    counts, truth = result.counts, np.sort(np.bincount(paper.labels)[1:])[::-1] / 2000
    assert list(counts.columns) == [
        "sample",
        "population",
        "events",
        "frequency",
        "low",
        "high",
        "stretched",
        "population_name",
    ]
    assert ((counts["low"] < truth) & (truth < counts["high"])).all()
    binomial = 2 * 1.96 * np.sqrt(truth * (1 - truth) / 2000)
    np.testing.assert_allclose(counts["high"] - counts["low"], binomial, rtol=0.2)


@pytest.mark.arviz
def test_parameters_and_medians_are_in_the_users_units(gate, result, paper):
    moved = gate(paper.events * [1e4, 1] + [0, 1e5], resolution=0)
    assert score_labels(result.labels["001"], moved.labels["sample"]).ari > 0.99
    largest = paper.events[paper.labels == 3] * [1e4, 1] + [0, 1e5]
    np.testing.assert_allclose(moved.populations.loc[0, ["V1", "V2"]].astype(float), np.median(largest, 0), rtol=2e-3)
    first = moved.to_arviz().posterior.sel(component=1).median(["chain", "draw"])
    np.testing.assert_allclose((first["location"] - [0, 1e5]) / [1e4, 1], [1.2, -2.6], atol=0.15)
    np.testing.assert_allclose(np.sqrt(np.diag(first["covariance"])) / [1e4, 1], 0.3, atol=0.08)


def test_a_population_of_1_in_5000_survives_the_coarse_start(gate):
    clusters = [Cluster((0, 0), 1, (1, 0.5), 30), Cluster((-8, 5), 1), Cluster((1, -7.5), 0.3)]
    data = simulators.with_counts(np.random.default_rng(0), clusters, (40_000, 19_988, 12))
    found = gate(data.events[np.argsort(data.labels)], warmup=10, draws=20, thin=1)
    assert len(found.populations) == 3
    assert found.score(np.sort(data.labels))["macro_f1"][0] > 0.95
    assert found._contents.fits[0].draws.labels.shape == (2, 20, 8192)


def test_tiles_of_one_cloud_are_pooled_and_other_clusters_are_not():
    clusters = [Cluster((0, 0), 1, (1, 0.5), 30), Cluster((-8, 5), 1)]
    data = simulators.with_counts(np.random.default_rng(0), clusters, (2700, 1300))
    values = ((data.events - data.events.mean(0)) / data.events.std(0)).astype(np.float32)
    chain = unstarted_chain(Mixture(SkewTKernel(), DirichletProcess()), values, 0)
    thirds = np.digitize(np.arctan2(*(data.events - (0.8, 0.4)).T), [-1.05, 1.05])
    seeding.start_from_labels(chain, values, 32, np.where(data.labels == 1, thirds, 3), 4)
    chain.sweep(15)
    assert chain.state.counts.max() < 1400
    assert try_pooling_overlaps(chain)
    assert chain.state.counts.max() > 1700
    chain.sweep(15)
    try_merges_and_splits(chain)  # as the start's next round does, for what spare components caught meanwhile
    assert np.sort(chain.state.counts[0])[-2:] == pytest.approx([1300, 2700], abs=20)
    whole, counters = chain.state, chain.counters
    assert not try_pooling_overlaps(chain)
    assert chain.state is whole
    assert chain.counters == counters


@pytest.mark.parametrize("clusters", [1, 30])
@pytest.mark.slow
def test_the_kernels_alone_forget_their_start(gate, paper, monkeypatch, clusters):
    monkeypatch.setattr(
        search.Search, "search", lambda _, chain, __, values: seeding.plain_start(chain, values, 32, clusters)
    )
    found = gate(paper.events, warmup=1500, draws=20, populations="components")
    assert found.score(paper.labels)["f"][0] > 0.97


def test_non_finite_events_keep_their_rows_and_inputs_are_untouched(paper):
    events = paper.events.copy()
    events[[3, 500, 1999], [0, 1, 0]] = np.nan, np.inf, -np.inf
    before, state = events.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    with pytest.warns(cb.CytobayesWarning, match="3 events have a missing"):
        found = cb.gate(events, warmup=10, draws=20, progress=False)
    assert np.flatnonzero(found.labels["sample"] == 0).tolist() == [3, 500, 1999]
    assert found.score(paper.labels)["f"][0] > 0.98
    np.testing.assert_array_equal(events, before)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("spoil", ["floor", "ceiling", "rounded", "eight values", "wild"])
def test_piles_rounding_and_wild_values_make_no_population(gate, spoil):
    data = simulators.with_counts(np.random.default_rng(1), [Cluster((0, 0), 1), Cluster((0, 9), 1)], (2000, 1000))
    spoilt = {
        "floor": np.maximum(data.events, [0.25, -np.inf]),
        "ceiling": np.minimum(1e5 + 162_143 / 1.645 * data.events, [262_143, np.inf]),
        "rounded": np.round(data.events),
        "eight values": np.clip(np.round(data.events * [1.5, 0.6] + [3.5, 0.8]), 0, 7),
        "wild": np.vstack([data.events[:-3], [[5e3, 0], [0, -9e3], [1e20, 1e20]]]),
    }
    found = gate(spoilt[spoil])
    assert len(found.populations) == 2
    assert found.score(data.labels)["f"][0] > 0.995


def test_one_cloud_is_one_population_and_a_few_events_are_enough(gate):
    found = gate(np.random.default_rng(0).normal(size=(12, 2)))
    assert found.populations[["name", "events"]].to_numpy().tolist() == [["all events", 12]]
    assert "nan" not in found.convergence.verdict


def test_a_threshold_leaves_doubtful_events_unassigned(gate):
    events = gate(simulators.touching_study(0)[0].events, min_probability=0.99).events["sample"]
    assert 0.4 * 375 < (events["population"] == 0).sum() < 1.25 * 375  # the true parameters leave 375
    assert (
        events["probability"][events["population"] == 0].max()
        <= 0.99
        <= events["probability"][events["population"] > 0].min()
    )


@pytest.mark.arviz
def test_priors_from_a_file_reach_the_sampler(gate, paper, tmp_path):
    (tmp_path / "priors.toml").write_text("concentration_shape = 5000\nconcentration_rate = 10000\n")
    found = gate(paper.events, priors=tmp_path / "priors.toml")
    np.testing.assert_allclose(found.to_arviz().posterior["concentration"], 0.5, atol=0.04)


def test_a_state_that_is_not_finite_is_an_error(gate, paper):
    with pytest.raises(cb.SamplerError, match="no longer finite"):
        gate(paper.events, priors={"location_mean": 1e30})


@pytest.mark.slow
def test_the_same_seed_gives_the_same_run_in_another_process(gate, result, source, saved, tmp_path):
    command = [sys.executable, "-m", "cytobayes.gating.cli", "gate", source, "--out", "again"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "CD3+ CD4-" in done.stdout
    assert "sampling" in done.stderr
    for name in ("events/001.csv", "counts.csv", "populations.csv"):
        assert (tmp_path / "again" / name).read_bytes() == (saved / name).read_bytes()
    assert not gate(source, seed=1).counts.equals(gate(source, seed=2).counts)


def test_a_saved_run_opens_whole(result, saved, source):
    loaded = cb.load(saved)
    for name in ("populations", "counts", "anomalies"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_dtype=name != "anomalies")
    pd.testing.assert_frame_equal(loaded.events["001"], result.events["001"])
    assert loaded.info == result.info == json.loads((saved / "run.json").read_text("utf-8"))
    jax.tree.map(np.testing.assert_array_equal, loaded._contents.fits[0].draws, result._contents.fits[0].draws)
    pd.testing.assert_frame_equal(loaded.predict(source).counts, result.predict(source).counts)
    assert loaded.plot().png() == result.plot().png()


@pytest.mark.arviz
def test_arviz_opens_the_draws(saved, result):
    import arviz

    posterior = arviz.from_netcdf(saved / "fit.nc").posterior
    assert posterior["location"].dims == ("chain", "draw", "component", "channel")
    xr.testing.assert_equal(posterior["frequency"], result.to_arviz().posterior["frequency"])
    assert len(arviz.summary(result.to_arviz(), var_names=["frequency"])) == 4


def test_saving_never_replaces_and_a_failure_leaves_nothing(result, saved, tmp_path, monkeypatch):
    with pytest.raises(cb.InputError, match="already exists"):
        result.save(saved)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("cytobayes.gating.report.page.write", full_disk)
    for target in (tmp_path, tmp_path / "new"):
        with pytest.raises(OSError, match="No space"):
            result.save(target)
        assert not list(tmp_path.iterdir())


def test_plotting_after_load_refuses_a_changed_input(gate, write_table, paper, tmp_path):
    path = write_table("tube.csv", paper)
    gate(path).save(tmp_path)
    path.write_text(path.read_text() + "1,2,3\n")
    with pytest.raises(cb.InputError, match="has changed"):
        cb.load(tmp_path).plot()


def test_users_text_stays_text(gate, paper, tmp_path):
    found = gate({"../=<b>NA": pd.DataFrame(paper.events, columns=["=1+1", r"<script>$x_$"])})
    folder = found.save(tmp_path / "deep" / "run")
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["run"]
    assert "<script>" not in (folder / "report.html").read_text("utf-8")
    assert ",=" not in (folder / "populations.csv").read_text("utf-8")
    pd.testing.assert_frame_equal(cb.load(folder).populations, found.populations)


def test_score_command(saved, source, write_table, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["score", str(saved), *map(str, arguments)])
        return stop.value.code, "".join(capsys.readouterr())

    status, shown = run(source, "--truth", "label")
    assert (status, shown.split()[:5]) == (0, ["sample", "F", "macro", "F1", "ARI"])
    assert float(shown.splitlines()[2].split()[1]) > 0.99
    for arguments, words in [
        ((source, "--truth", "cd3"), "was clustered on"),
        ((write_table("other.csv", simulators.paper_sample(0, 50)), "--truth", "label"), "50 rows"),
        ((source, source, "--truth", "label"), "cannot be paired"),
    ]:
        status, shown = run(*arguments)
        assert status == 2
        assert words in shown


def test_predict_reports_what_no_population_explains(result, paper):
    new = simulators.with_counts(
        np.random.default_rng(5), [*paper.clusters, Cluster((-3, 5), 0.2)], (100, 600, 200, 0, 100)
    )
    with pytest.warns(cb.CytobayesWarning, match="no population explains 10[0-9] events"):
        found = result.predict(pd.DataFrame(new.events[:, ::-1], columns=["cd4", "CD3"]))
    events, counts = found.events["sample"], found.counts
    assert events["unexplained"][new.labels == 5].all()
    assert not events["population"][new.labels == 5].any()
    expected = np.array([0.2, 0, 0.1, 0.6])  # in the numbering of the first run
    np.testing.assert_allclose(counts["frequency"], expected, atol=0.01)
    assert ((counts["low"] <= expected) & (expected <= counts["high"]) & (counts["high"] - counts["low"] < 0.08)).all()


def test_a_small_fit_on_channels_that_lost_one_predicts_ordinary_events(gate):
    small, large = (
        pd.DataFrame(simulators.paper_sample(*own).events, columns=["A", "B"]).assign(C=1)
        for own in ((0, 300), (1, 10_000))
    )
    found = gate(small, channels=small.columns).predict(large)
    assert found.events["sample"]["unexplained"].sum() < 10
    assert found.score([f"cluster {label}" for label in simulators.paper_sample(1, 10_000).labels])["f"][0] > 0.98


def test_a_warm_start_begins_at_the_earlier_components(gate, result, monkeypatch):
    monkeypatch.delattr(search, "plain_start")
    new = simulators.paper_sample(1)
    found = gate(pd.DataFrame(new.events, columns=["CD3", "CD4"]), warm_start=result, warmup=0, draws=10)
    assert found.score(new.labels)["f"][0] > 0.99
    with pytest.raises(cb.InputError, match="--model skew-t"):
        gate(new.events, warm_start=result, model="gaussian")


@pytest.mark.slow
@pytest.mark.arviz
def test_the_baselines(gate, tmp_path):
    data = simulators.touching_study(0, samples=2)
    events = {name: own.events for name, own in zip("ab", data, strict=True)}
    separate, pooled = gate(events, samples="separate"), gate(events, samples="pooled")
    assert not set(separate.labels["a"]) & set(separate.labels["b"])
    assert set(pooled.labels["a"]) == set(pooled.labels["b"])
    for name, found in {"separate": separate, "pooled": pooled}.items():
        assert found.score([own.labels for own in data])["f"].min() > 0.95
        assert (found.counts["high"] - found.counts["low"]).between(0.005, 0.08).all()
        pd.testing.assert_frame_equal(cb.load(found.save(tmp_path / name)).counts, found.counts)
    assert separate.to_arviz().posterior["frequency"].sizes["population"] == len(separate.populations)
    with pytest.raises(cb.InputError, match="one set of populations"):
        separate.predict(events)


@pytest.mark.slow
def test_cuts_of_the_tree_are_nested_and_need_no_new_fit(saved, result, source, monkeypatch):
    asked = cb.gate(source, populations=2, progress=False)
    monkeypatch.setattr("cytobayes.gating.fitting.mixture.run_chains", None)
    cuts = [cb.load(saved).regroup(count) for count in (4, 3, 2, 1)]
    for finer, coarser in itertools.pairwise([result, *cuts]):
        overlap = pd.crosstab(finer.labels["001"], coarser.labels["001"])
        assert ((overlap > 0).sum(axis=1) == 1).all()
        assert coarser.populations["events"].tolist() == overlap.sum().tolist()
    pd.testing.assert_frame_equal(cuts[0].events["001"], result.events["001"])
    pd.testing.assert_frame_equal(cuts[2].counts, asked.counts)
    assert cuts[2].predict(source).populations["events"].tolist() == pytest.approx(asked.populations["events"], abs=5)
    assert (cuts[3].events["001"]["probability"] == 1).all()


@pytest.mark.arviz
def test_joined_populations_have_the_sum_of_their_draws(result, tmp_path):
    joined = result.regroup({"T cells": [2, result.populations["name"][3]]})
    assert joined.populations["name"].tolist() == [
        *result.populations["name"][[0]],
        "T cells",
        *result.populations["name"][[2]],
    ]
    old, new = (own.to_arviz().posterior["frequency"] for own in (result, joined))
    np.testing.assert_allclose(new.sel(population=2), old.sel(population=[2, 4]).sum("population"), rtol=1e-9)
    assert cb.load(joined.save(tmp_path)).info["joined"] == [result.populations["name"][[1, 3]].tolist()]


@pytest.mark.slow
def test_a_skewed_population_is_not_cut_up_as_events_grow(gate):
    rng = np.random.default_rng(0)
    events = np.vstack([rng.gamma([2, 4], size=(60_000, 2)), rng.normal([-4, 14], 0.4, (30, 2))])
    found = gate(events, warmup=10, draws=20, thin=1)
    assert found.populations["events"].tolist() == [60_000, 30]
    finer = found.regroup(3).populations["events"]
    assert finer[1] > 1000
    assert finer[2] == 30


@pytest.mark.parametrize("estimate", ["binder", "f-measure", "pear"])
def test_partition_estimates(gate, paper, estimate):
    found = gate(paper.events, populations=estimate)
    assert found.score(paper.labels)["f"][0] > 0.98
    assert found.plot("co-clustering").png().startswith(b"\x89PNG")


def test_the_estimator_samples_the_columns_that_it_left_out(paper):
    def widened(events):
        return np.column_stack([events, -events.sum(1), events[:, 0], np.full(len(events), 7.0)])

    with pytest.warns(cb.CytobayesWarning, match="Left out V[345]"):
        model = cb.GatingMixture(warmup=50, draws=50, random_state=1).fit(widened(paper.events))
    events, _ = model.sample(100)
    np.testing.assert_allclose(events, widened(events[:, :2]), atol=1e-4)


def test_the_estimator_clones_and_works_in_a_pipeline(paper):
    model = clone(cb.GatingMixture(warmup=50, draws=50, random_state=1))
    pipeline = make_pipeline(StandardScaler(), model).fit(paper.events)
    assert score_labels(paper.labels, pipeline.predict(paper.events) + 1).f > 0.99
    np.testing.assert_allclose(pipeline.predict_proba(paper.events[:50]).sum(1), 1)
    axis = np.linspace(-5, 5, 150)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    assert np.exp(model.score_samples(grid)).sum() * (axis[1] - axis[0]) ** 2 == pytest.approx(1, abs=0.01)
    events, labels = model.sample(5000)
    assert np.mean(model.predict(events) == labels) > 0.98
    np.testing.assert_allclose(events.std(0), 1, atol=0.06)
