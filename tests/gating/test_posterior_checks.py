"""ArviZ, the plots that check a posterior, and the notebook display. The draws are those of the small saved runs."""

import dataclasses
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.text import Text
from scipy import stats
from scipy.special import logsumexp

import cytobayes as cb
from cytobayes.cytometry import read_study
from cytobayes.diagnostics.arviz_adapter import inference_data
from cytobayes.diagnostics.convergence import diagnose, judge
from cytobayes.diagnostics.posterior_predictive import replicates
from cytobayes.diagnostics.relabeling import permute
from cytobayes.experiments.simulators import Cluster
from cytobayes.gating.options.variants import Absent
from cytobayes.gating.report import plots
from cytobayes.gating.run import provenance
from cytobayes.gating.run.study_events import Tubes
from cytobayes.models.families import Gaussian, SkewT
from cytobayes.plotting import chains, style

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
SHIFTS = np.array([(0, 0), (0.3, 0), (0, -0.4), (0.2, 0.2)], np.float32)


@pytest.fixture(scope="module")
def az():
    import matplotlib

    matplotlib.use("agg")
    with warnings.catch_warnings(action="ignore"):
        import arviz
    return arviz


def opened(kind, settings=()):
    """A saved run with new events of the same layout, of which the second is missing."""
    contents = cb.load(
        Path(__file__).parent / "saved_runs" / "format_1" / kind.replace("separate", "sequential")
    )._contents
    if kind == "separate":
        contents.record["settings"]["samples"] = kind
    contents.record["settings"].update(settings)
    rng, markers, frames = np.random.default_rng(0), list(contents.preprocessing.markers), {}
    for name, table in contents.events.items():
        values = rng.normal(10 * rng.integers(2, size=(len(table), 1)), 1, (len(table), len(markers)))
        frames[name] = pd.DataFrame(values, columns=markers)
    next(iter(frames.values())).iloc[1, 0] = np.nan
    contents.record["inputs"][0]["finite_events"] -= 1
    return cb.Result(contents, Tubes.of(read_study(frames).samples))


def with_fit(run, **changes):
    """The run with another fit, and the verdict on that."""
    contents = run._contents
    fit = dataclasses.replace(contents.fits[0], **changes)
    verdict = judge(diagnose(fit, list(contents.events)), *fit.log_density.shape)
    facts = contents.record | {"convergence": provenance.convergence_to_dict(verdict)}
    return cb.Result(dataclasses.replace(contents, fits=[fit], record=facts), run._tubes)


def with_components(run, family, **changes):
    draws = run._contents.fits[0].draws
    return with_fit(run, family=family, draws=draws._replace(components=draws.components._replace(**changes)))


def shortened(run, index):
    fit = run._contents.fits[0]
    fields = {name: getattr(fit, name) for name in ("draws", "leaf", "frequency", "log_density")}
    return with_fit(run, **jax.tree.map(lambda array: array[index], fields))


def text_of(figure):
    return " ".join(" ".join(own.get_text() for own in figure.findobj(Text)).split())


@pytest.fixture(scope="module")
def joint():
    return opened("joint")


@pytest.fixture(scope="module")
def skewed(joint):
    """Skew-t components with independent noise, which shift from sample to sample."""
    own = joint._contents.fits[0].draws.components
    changes = {
        "scale_tril": own.scale_tril * np.eye(2, dtype=np.float32),
        "skew": np.broadcast_to(np.float32([0.5, -0.2]), own.location.shape),
        "dof": np.full(own.location.shape[:-1], 2.5, np.float32),
        "shifts": np.broadcast_to(SHIFTS, (*own.location.shape[:-1], 4, 2)),
    }
    return with_components(joint, SkewT(), **changes)


def normal_densities(events, locations, covariances):
    pairs = zip(locations.to_numpy(), covariances.to_numpy().astype(float), strict=True)
    return np.array([stats.multivariate_normal.logpdf(events, *pair) for pair in pairs]).reshape(len(locations), -1)


@pytest.mark.parametrize("kind", ["joint", "sequential", "separate"])
@pytest.mark.arviz
def test_the_log_likelihood_is_each_events_density_under_its_own_sample(kind):
    run = opened(kind)
    run._contents.fits[:] = [dataclasses.replace(fit, family=Gaussian()) for fit in run._contents.fits]
    data = run.to_arviz(log_likelihood=60)
    found = data.log_likelihood["events"]
    assert found.shape == (2, 10, 60)
    for index, sample in enumerate(run._tubes.samples):
        is_own = (found["event_sample"] == sample.name).to_numpy()
        events = sample.events[found["event_row"][is_own]]
        np.testing.assert_allclose(data.observed_data["events"][is_own], events, atol=1e-5)
        group = data["posterior" if kind == "joint" else f"fit{index + 1}_posterior"]
        draw = group.sel(chain=1, draw=7, sample=sample.name)
        terms = normal_densities(events, draw["location"], draw["covariance"])
        expected = logsumexp(terms, 0, b=draw["weights"].to_numpy()[:, None])
        np.testing.assert_allclose(found[1, 7, is_own], expected, atol=2e-4, rtol=1e-4)


@pytest.mark.arviz
def test_the_log_likelihood_of_shifted_skew_t_components_is_exact(skewed):
    data = skewed.to_arviz(log_likelihood=True)
    found, draw = data.log_likelihood["events"], data.posterior.sel(chain=0, draw=3)
    assert found.sizes["event"] == 209
    assert found["event_row"][:3].to_numpy().tolist() == [0, 2, 3]
    for name in skewed.labels:
        own, is_own = draw.sel(sample=name), (found["event_sample"] == name).to_numpy()
        noise = np.sqrt(np.diagonal(own["covariance"], axis1=1, axis2=2))
        parameters = zip((own["location"] + own["shifts"]).to_numpy(), noise, own["skew"].to_numpy(), strict=True)
        terms = [Cluster(*one, 2.5).log_density(data.observed_data["events"].to_numpy()[is_own]) for one in parameters]
        expected = logsumexp(terms, 0, b=own["weights"].to_numpy()[:, None])
        np.testing.assert_allclose(found[0, 3, is_own], expected, atol=5e-5)


@pytest.mark.arviz
def test_the_log_likelihood_of_decode_sums_over_pairs():
    data = opened("decode").to_arviz(log_likelihood=50)
    draw, events = data.posterior.sel(chain=1, draw=2), data.observed_data["events"]
    first, second = (
        normal_densities(
            events.sel(channel=draw[f"{part}_channel"]), draw[f"{part}_location"], draw[f"{part}_covariance"]
        )
        for part in ("phenotype", "multimer")
    )
    weights = (draw["phenotype_weights"].astype(float) * draw["multimer_weights"]).to_numpy()
    expected = logsumexp(first[:, None] + second, (0, 1), b=weights[..., None])
    np.testing.assert_allclose(data.log_likelihood["events"][1, 2], expected, rtol=1e-3)


@pytest.mark.arviz
def test_the_events_are_chosen_by_their_own_seed(joint):
    def rows(run, **options):
        return run.to_arviz(log_likelihood=20, **options).log_likelihood["event_row"].to_numpy().tolist()

    assert rows(joint) == rows(opened("joint", {"seed": 5})) != rows(joint, seed=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind", ["separate", *(pytest.param(own, marks=pytest.mark.slow) for own in ("joint", "decode"))]
)
@pytest.mark.arviz
def test_arviz_takes_the_result_as_it_is(az, kind):
    run = opened(kind)
    data = run.to_arviz(log_likelihood=30)
    assert {"log_density", "occupied"} <= set(data.sample_stats.data_vars)
    assert data.sample_stats.attrs["thin"] == run.info["fits"][0]["thin"]
    assert len(az.summary(data)) == sum(own[0, 0].size for own in data.posterior.data_vars.values())
    table = run.convergence.table.query("quantity == 'frequency' and population == 1")
    rhat = az.rhat(data)["frequency"].sel(population=1, sample=table["sample"].iloc[0])
    assert float(rhat) == pytest.approx(table["rhat"].iloc[0])
    # Twenty draws are too few to fit a tail to.
    longer = {name: data[name].isel(draw=np.arange(50) % 10) for name in ("posterior", "log_likelihood")}
    longer = {name: xr.Dataset(own.data_vars).assign_coords(draw=np.arange(50)) for name, own in longer.items()}
    assert az.loo(inference_data(longer), pointwise=True).pareto_k.shape == (30,)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["joint", "separate"])
@pytest.mark.arviz
def test_arviz_draws_the_traces(az, kind):
    from matplotlib import pyplot

    data = opened(kind).to_arviz(drop_empty=True)
    # In 1.x, `plot_trace` gives every number a panel, and refuses more than 40; this is the plot that 0.23 draws.
    (az.plot_trace if az.__version__.startswith("0.") else az.plot_trace_dist)(data)
    assert len(pyplot.gcf().axes) == 2 * len(data.posterior.data_vars)
    az.plot_trace(data, var_names=["frequency"])
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["joint", "separate", "decode"])
@pytest.mark.arviz
def test_with_another_name_for_the_samples_arviz_extracts_the_draws(az, kind):
    run = opened(kind)
    old, new = run.to_arviz(), run.to_arviz(sample_dim="tube")
    assert "sample" in old.posterior.dims
    stacked = az.extract(new)
    assert stacked.sizes["sample"] == 20
    assert list(stacked["tube"].to_numpy()) == list(run.labels)
    if kind == "separate":
        assert new["fit2_posterior"]["weights"].dims == ("chain", "draw", "tube", "component")


@pytest.mark.arviz
def test_components_are_tied_to_the_numbers_of_their_populations():
    data = opened("separate").to_arviz()
    assert set(data["fit2_constant_data"]["component_population"].to_numpy()) == {0, 3, 4}
    np.testing.assert_array_equal(data.posterior["concentration"][..., 1], data["fit2_posterior"]["concentration"])


@pytest.mark.parametrize(
    ("kind", "group", "name"),
    [
        ("joint", "posterior", "weights"),
        ("sequential", "fit2_posterior", "weights"),
        ("decode", "posterior", "phenotype_weights"),
    ],
)
@pytest.mark.arviz
def test_dropping_the_empty_components_keeps_the_weight(kind, group, name):
    weights = opened(kind).to_arviz(drop_empty=True)[group][name]
    assert weights.shape[-1] <= 4
    assert weights.sum(weights.dims[-1]).mean() > 0.97


class Boxes:
    __hash__ = None

    def distribution(self, components):
        return dist.Uniform(components.location - 0.01, components.location + 0.01).to_event(1)


def test_replicates_follow_each_samples_weights_and_shifts(skewed):
    fit, sample = skewed._contents.fits[0], np.repeat([1, 2], 20_000)
    events = next(replicates(np.random.default_rng(0), fit, sample))
    components = jax.tree.map(lambda array: array[0, 0].astype(float), fit.scaling.to_user_units(fit.draws.components))
    rng = np.random.default_rng(1)
    for row in (1, 2):
        own, weights = components.of_sample(row), np.exp(fit.draws.log_weights[0, 0, row].astype(float))
        counts = rng.multinomial(20_000, weights / weights.sum())
        clusters = [Cluster(own.location[at], np.diag(own.scale_tril[at]), own.skew[at], 2.5) for at in range(32)]
        expected = np.concatenate([cluster.draw(rng, count) for cluster, count in zip(clusters, counts, strict=True)])
        assert (stats.ks_2samp(events[sample == row], expected).pvalue > 1e-3).all()


def test_a_users_family_is_replicated_by_its_own_law_and_not_while_saving(joint):
    run = with_components(joint, Boxes())
    fit = run._contents.fits[0]
    events = next(replicates(np.random.default_rng(0), fit, np.zeros(209, int)))
    offsets = ((events - fit.scaling.center) / fit.scaling.spread)[:, None] - fit.draws.components.location[0, 0]
    assert np.abs(offsets).max(2).min(1).max() < 0.0101
    assert "predictive" not in plots.default_kinds(run._contents)
    assert "predictive" in plots.default_kinds(joint._contents)


@pytest.mark.arviz
def test_without_the_users_code_a_run_says_what_needs_it(joint):
    run = with_components(joint, Absent("boxes", "boxes.py:Boxes", False))
    for call in (lambda: run.plot("predictive"), lambda: run.to_arviz(log_likelihood=True)):
        with pytest.raises(cb.InputError, match=r"pass --model boxes\.py:Boxes"):
            call()
    assert "location" in run.to_arviz().posterior
    assert "predictive" not in plots.default_kinds(run._contents)


@pytest.mark.arviz
def test_a_subsample_of_the_events_is_not_taken_for_all():
    run = opened("joint")
    run._contents.record["inputs"][0]["finite_events"] += 1
    for call in (lambda: run.plot("predictive"), lambda: run.to_arviz(log_likelihood=True)):
        with pytest.raises(cb.InputError, match="needs all events"):
            call()


def outside_the_band(axes):
    """The share of the bins with events whose count the replicates do not reach."""
    band, seen = axes.collections[1].get_paths()[0].vertices, axes.lines[1].get_xydata()[:-1]
    return np.mean([count > band[band[:, 0] == edge, 1].max() for edge, count in seen if count])


def test_the_predictive_check_shows_the_channel_that_is_misfitted(joint):
    location = joint._contents.fits[0].draws.components.location
    good, bad = with_components(joint, Gaussian(), location=location + np.float32([0, 0.6])).plot("predictive").axes
    assert (good.get_xlabel(), bad.get_xlabel()) == ("CD3", "CD4")
    assert outside_the_band(good) < 0.1 < 0.3 < outside_the_band(bad)


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("separate", {"sample": "after", "channels": ["cd4"]}, "70 events"),
        ("sequential", {}, "149"),
        ("decode", {}, "211"),
    ],
)
def test_the_predictive_check_of_each_kind_of_run(kind, options, words):
    run = opened(kind)
    figure = run.plot("predictive", **options)
    assert len(figure.axes) == len(options.get("channels", run._contents.preprocessing.markers))
    assert words in text_of(figure)


def test_relabeling_is_undone_exactly(joint):
    raw = joint._contents.fits[0].draws
    permutations = np.random.default_rng(0).random(raw.components.location.shape[:3]).argsort(-1)
    relabeled = permute(raw, permutations).log_weights[:, :, 0]
    np.testing.assert_array_equal(chains.undo_relabeling(relabeled, permutations), raw.log_weights[:, :, 0])
    before, after = with_fit(joint, permutations=permutations).plot("relabeling", channels=["CD4"]).axes[:2]
    spreads = [max(np.nanstd(line.get_ydata()) for line in axes.lines[:-1]) for axes in (before, after)]
    assert spreads[0] > 4 > 1 > spreads[1]


def test_gelman_rubin_runs_over_sweeps_and_shows_chains_that_disagree(joint):
    frequency = joint._contents.fits[0].frequency.copy()
    frequency[0, :, 2, 1] += 1
    run = with_fit(joint, frequency=frequency)
    agreeing, apart = run.plot("gelman-rubin").axes[1].lines[:2]
    assert apart.get_xdata()[-1] == 25 + 10 * 4
    assert apart.get_ydata()[-1] > 5 > agreeing.get_ydata()[-1]
    assert run.plot("gelman-rubin", sample="after").axes[1].lines[1].get_ydata()[-1] < 5
    assert "population 3" in text_of(opened("separate").plot("gelman-rubin", sample="after"))


@pytest.mark.parametrize(
    ("change", "in_plot", "in_table"),
    [
        (lambda run: shortened(run, np.s_[:1]), "one chain", "one chain"),
        (lambda run: shortened(run, np.s_[:, :3]), "too few draws", "too few draws"),
        (
            lambda run: with_fit(run, frequency=np.ones((2, 10, 4, 1))),
            "without R-hat: population 1",
            "the same in every",
        ),
        (lambda run: with_fit(run, log_density=np.repeat([[1.0], [2]], 10, 1)), "a value of its own", "its own value"),
        (lambda _: opened("joint", {"sampler": "svi"}), "no chains", "variational"),
    ],
)
def test_an_undefined_rhat_is_put_in_words(joint, change, in_plot, in_table):
    run = change(joint)
    texts = text_of(run.plot("gelman-rubin")), run.convergence._repr_html_(), repr(run.convergence), run._repr_html_()
    assert in_plot in texts[0]
    assert in_table in texts[1]
    assert in_table in texts[2]
    assert not re.search(r"(?i)\b(nan|inf)\b", " ".join(texts).replace(run.convergence.verdict, ""))
    assert (run.convergence.table.query("rhat != rhat")["note"] != "").all()


def test_the_traces_say_that_there_is_one_chain_or_nothing_moves(joint):
    text = text_of(with_fit(shortened(joint, np.s_[:1]), frequency=np.ones((1, 10, 4, 1))).plot("traces"))
    assert "There is one chain" in text
    assert "the same in every draw" in text


@pytest.mark.parametrize(
    ("kind", "call", "words"),
    [
        ("joint", lambda run: run.to_arviz(log_likelihood=0.5), "a number of events"),
        ("joint", lambda run: run.to_arviz(log_likelihood=-3), "a number of events"),
        ("joint", lambda run: run.to_arviz(seed=3), "pass log_likelihood=True"),
        ("joint", lambda run: run.to_arviz(log_likelihood=9, posterior_predictive=8), "give one number"),
        ("decode", lambda run: run.probabilities(), "needs a run of gate"),
        ("flowpeaks", lambda run: run.co_clustering(), "draws no posterior"),
        ("separate", lambda run: run.co_clustering(), "give one of before"),
        ("joint", lambda run: run.to_arviz(sample_dim="channel"), "already names something"),
        ("joint", lambda run: run.to_arviz(sample_dim=None), "give a name"),
        ("joint", lambda run: run.plot("relabeling"), "gate it again"),
        ("joint", lambda run: run.plot("predictive", sample="fifth"), "no sample 'fifth'"),
        ("joint", lambda run: run.plot("predictive", channels=["CD8"]), "CD8"),
        ("joint", lambda run: run.plot("predictive", channels="CD3"), "a list of any"),
        ("joint", lambda run: run.plot("traces", channels=["CD3"]), "channels takes"),
        ("joint", lambda run: run.plot("heatmap", sample="after"), "sample applies only"),
        ("separate", lambda run: run.plot("gelman-rubin"), "give sample"),
        ("decode", lambda run: run.plot("relabeling"), "only after relabeling"),
        ("flowpeaks", lambda run: run.plot("predictive"), "no plot called predictive"),
    ],
)
def test_what_cannot_be_shown_is_refused(kind, call, words):
    with pytest.raises(cb.InputError, match=words):
        call(opened(kind))


def test_a_result_shows_its_populations_verdict_and_warnings_as_text():
    run, markup = opened("joint"), "<img src=x>"
    contents = run._contents
    contents.populations.loc[1, "name"] = f"T {markup}"
    contents.record["warnings"].append(f"lost {markup}")
    contents.record["convergence"]["table"][-1]["sample"] = markup
    page = run._repr_html_()
    for shown in ("2 populations in 4 samples", "T &lt;img", "lost &lt;img", to_hex(style.colours(2)[2])):
        assert shown in page
    assert page.count(run.convergence.verdict[:25]) == 1
    assert "&lt;img" in run.convergence._repr_html_()
    assert "<img" not in page + run.convergence._repr_html_()


def test_results_of_decode_and_of_flowpeaks_show_too():
    assert re.search(r"CMV</td>.*positive</td>\s*<td>12<", opened("decode")._repr_html_())
    peaks = opened("flowpeaks")
    assert "95%" not in peaks._repr_html_()
    assert "<table" not in peaks.convergence._repr_html_()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.arviz
def test_after_loading_loo_prefers_the_family_that_made_the_events(az, gate, write_table, tmp_path):
    from cytobayes.experiments.simulators import with_counts

    clusters = [Cluster((0, 0), (1, 100), (4, 0), 4), Cluster((0, 2500), (1, 100), (0, 400), 4)]
    source = write_table("tube.csv", with_counts(np.random.default_rng(0), clusters, (600, 400)))
    saved = gate(source, channels=["CD3", "CD4"]).save(tmp_path / "run")
    assert (saved / "plots" / "predictive.png").exists()
    runs = {"skew-t": cb.load(saved), "gaussian": gate(source, channels=["CD3", "CD4"], model="gaussian", seed=1)}
    data = {name: run.to_arviz(log_likelihood=True) for name, run in runs.items()}
    assert az.compare(data).index[0] == "skew-t"
    events = data["skew-t"].observed_data["events"].to_numpy()
    truth = logsumexp([own.log_density(events) for own in clusters], 0, b=[[0.6], [0.4]]).mean()
    assert float(data["skew-t"].log_likelihood["events"].mean()) == pytest.approx(truth, abs=0.02)
    assert runs["skew-t"].plot("relabeling").png().startswith(b"\x89PNG")
