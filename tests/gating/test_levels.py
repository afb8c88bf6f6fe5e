"""Populations and subsets in every output. flowPeaks and hand-made fits stand in for sampling."""

import dataclasses
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cytobayes as cb
from cytobayes.cytometry import read_column, read_study
from cytobayes.gating.cli.app import main
from cytobayes.gating.fitting.assembly import assemble
from cytobayes.gating.fitting.base import Outcome
from cytobayes.gating.run import intervals, levels
from cytobayes.gating.run.study_events import Tubes
from cytobayes.gating.storage import saved_run
from cytobayes.populations.base import Assignment
from cytobayes.populations.consensus.agreement import Agreement
from cytobayes.populations.merge_tree import Tree
from cytobayes.populations.mixture import MixtureFit

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
CENTRES = np.array([[0, 0], [7, 0], [20, 20]])
TABLES = ("populations", "counts", "subsets", "subset_counts", "tree")


def tube(seed, sizes):
    label = np.repeat([1, 2, 3], sizes)
    events = np.random.default_rng(seed).normal(CENTRES[label - 1])
    return pd.DataFrame(events, columns=["CD3", "CD4"]).assign(label=label)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("input")
    for seed, (name, sizes) in enumerate({"a": (400, 300, 200), "b": (300, 100, 200)}.items()):
        tube(seed, sizes).to_csv(folder / f"{name}.csv", index=False)
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def run(files):
    return cb.gate(files, model="flowpeaks", progress=False)


def assert_nested(result):
    """The events, the counts and the tree all tell the same story."""
    subsets, tree = result.subsets.set_index("subset"), result.tree
    for name, events in result.events.items():
        assert subsets["population"].reindex(events["subset"], fill_value=0).tolist() == events["population"].tolist()
        counts = result.subset_counts.loc[result.subset_counts["sample"] == name]
        assert counts["events"].tolist() == [(events["subset"] == number).sum() for number in counts["subset"]]
        of_population = counts["events"] / [(events["population"] == number).sum() for number in counts["population"]]
        np.testing.assert_allclose(counts["of_population"], of_population)
    assert tree["node"].is_unique
    assert set(tree["parent"].value_counts()) <= {2}
    assert tree["subset"].notna().tolist() == (~tree["node"].isin(tree["parent"].dropna())).tolist()
    assert tree.dropna(subset="subset").set_index("subset")["name"].to_dict() == subsets["name"].to_dict()
    named = result.populations.set_index("population")["name"].to_dict()
    assert tree.dropna(subset="population").set_index("population")["name"].to_dict() == named
    assert result.counts["population_name"].tolist() == result.counts["population"].map(named).tolist()
    for number, under in zip(tree["population"], levels.subsets_under(tree), strict=True):
        assert pd.isna(number) or under == set(subsets.index[subsets["population"] == number])


def test_subsets_lie_inside_populations_under_one_root(run):
    assert len(run.subsets) > len(run.populations) == 3
    assert run.tree["parent"].isna().tolist() == [True] + [False] * (len(run.tree) - 1)
    assert run.populations["stability"].isna().all()
    assert_nested(run)


@pytest.mark.parametrize("asked", [1, 5, {"ends": [1, 3]}, [2, 3]])
def test_regrouping_keeps_the_subsets(run, asked):
    new = run.regroup(asked)
    assert_nested(new)
    assert new.events["b"]["subset"].tolist() == run.events["b"]["subset"].tolist()


def test_separate_fits_number_their_subsets_on_and_have_a_root_each(files):
    separate = cb.gate(files, model="flowpeaks", progress=False, samples="separate")
    assert separate.events["b"]["subset"].min() == separate.events["a"]["subset"].max() + 1
    assert separate.tree["parent"].isna().sum() == 2
    assert_nested(separate)
    assert_nested(separate.regroup(2))


def test_predict_keeps_the_subsets_and_their_names(run):
    new = run.predict(tube(5, (50, 0, 50)))
    assert_nested(new)
    pd.testing.assert_frame_equal(new.tree, run.tree)


def test_both_levels_are_saved_copied_and_scored(run, files, tmp_path, capsys):
    loaded = cb.load(run.save(tmp_path, write_fcs=True))
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(run, name))
    assert (tmp_path / "tree.csv").read_text().splitlines()[:2] == [
        "node,parent,name,subset,population",
        "1,,all events,,",
    ]
    copy = read_column(tmp_path / "fcs" / "a.fcs", "subset")
    assert copy.tolist() == run.events["a"]["subset"].tolist()
    with pytest.raises(SystemExit):
        main(["score", str(tmp_path), *map(str, files), "--truth", "label"])
    finer = run.score(files, column="label", level="subset")["f"].mean()
    assert finer < 0.9 < run.score(files, column="label")["f"].mean()
    assert capsys.readouterr().out.splitlines()[-1].split()[:3] == ["mean", "(subsets)", f"{finer:.4g}"]


def test_an_anndata_gets_its_subsets():
    adata = anndata.AnnData(tube(0, (100, 100, 100)).to_numpy()[:, :2])
    found = cb.gate(adata, model="flowpeaks", progress=False, key_added="k")
    assert adata.obs["k_subset"].astype(int).tolist() == next(iter(found.events.values()))["subset"].tolist()
    assert adata.uns["k"]["subset_names"].tolist() == found.subsets["name"].tolist()


def test_variation_is_what_counting_noise_leaves_of_chi_squared():
    inside, totals = np.array([10, 50, 0, 30]), np.array([100, 120, 0, 300])
    table = np.stack([inside, totals - inside])[:, totals > 0]
    assert levels.variation(inside, totals) == pytest.approx(stats.chi2_contingency(table)[0] / 2 - 1)
    assert levels.variation(totals // 10, totals) == levels.variation(totals, totals) == 0
    assert levels.variation(inside[:1], totals[:1]) == 0


@dataclasses.dataclass(frozen=True, eq=False)
class SearchedFit(MixtureFit):
    searched: Agreement | None = None
    is_shared: bool = False
    agreement = property(lambda self: self.searched)
    shares_subsets = property(lambda self: self.is_shared)


def counted_outcome(counts, population, draws=400, **searched):
    """A Gaussian fit in whose every draw the (tubes, K) counts are the true ones, and whose weights are their mean."""
    saved = cb.load(Path(__file__).parent / "saved_runs" / "format_1" / "joint")._contents.fits[0]
    (tubes, size), each = counts.shape, (2, draws // 2)
    weights = np.random.default_rng(0).dirichlet(counts.sum(0) + 1e-3, (*each, tubes)) + 1e-30
    fields = vars(saved) | {
        "draws": saved.draws._replace(
            counts=np.broadcast_to(counts, weights.shape),
            log_weights=np.log(weights),
            hyperparameters={},
            components=saved.draws.components._replace(
                location=np.zeros((*each, size, 2)), scale_tril=np.ones((*each, size, 2, 2))
            ),
        ),
        "leaf": np.broadcast_to(np.arange(1, size + 1), (*each, size)),
        "reference_population": np.array(population),
        "tree": Tree(np.array([(0, leaf) for leaf in range(1, size)]), counts.sum(0)),
        "log_density": np.random.default_rng(0).normal(size=each),
    }
    fit = SearchedFit(**fields, **searched).counted(counts)
    leaf = np.concatenate([np.repeat(np.arange(1, size + 1), row) for row in counts])
    labels = Assignment.by_component(fit.leaf_population[leaf - 1], np.ones(len(leaf)), leaf, np.zeros(len(leaf)))
    return Outcome.of_tree(fit, labels, [], {"samples": [f"tube{at}" for at in range(tubes)]})


def result_of(outcomes, **changes):
    saved = cb.load(Path(__file__).parent / "saved_runs" / "format_1" / "joint")._contents
    sizes = np.concatenate([outcome.fit.leaf_counts.sum(1) for outcome in outcomes])
    leaf = np.concatenate([outcome.assignment.leaf for outcome in outcomes])
    events = np.split(np.random.default_rng(0).normal(5 * leaf[:, None], size=(len(leaf), 2)), sizes.cumsum()[:-1])
    tubes = Tubes.of(read_study({f"tube{at}": part for at, part in enumerate(events)}).samples)
    record = saved.record | {"settings": saved.record["settings"] | changes}
    settings = dataclasses.replace(saved.settings, **changes)
    return cb.Result(assemble(tubes, outcomes, settings, record, [], lambda *_: []), tubes)


def test_intervals_are_widened_by_the_disagreement_and_by_nothing_else():
    counts, population = np.array([[5000, 3000, 1000], [2000, 1000, 2000]]), np.array([1, 2, 1])
    leaf = np.repeat([0, 1, 2], counts.sum(0))
    # Half of the replicates put the third subset into the second population.
    replicates = [(leaf, np.array([0, 1, other])) for other in (0, 1) * 5]
    searches = {
        "none": None,
        "same": Agreement.between(leaf, population, replicates[::2], np.ones(len(leaf))),
        "apart": Agreement.between(leaf, population, replicates, np.ones(len(leaf))),
    }
    none, same, apart = (result_of([counted_outcome(counts, population, searched=one)]) for one in searches.values())
    pd.testing.assert_frame_equal(same.counts, none.counts)
    pd.testing.assert_frame_equal(apart.subset_counts, none.subset_counts)
    moved = counts[:, 2] / counts.sum(1)
    plain, wide = (result.counts[["low", "high"]].to_numpy().reshape(2, 2, 2) for result in (none, apart))
    np.testing.assert_allclose(wide[:, 0], plain[:, 0] - np.outer(moved, [1, 0]), atol=0.004)
    np.testing.assert_allclose(wide[:, 1], plain[:, 1] + np.outer(moved, [0, 1]), atol=0.004)
    np.testing.assert_allclose(apart.populations["stability"], [(1 + 7 / 10) / 2, (1 + 4 / 7) / 2], rtol=1e-5)
    assert apart.subsets["stability"].tolist() == [1, 1, 1]
    assert "1 of the 2 populations differently" in apart.convergence.verdict
    assert apart.convergence.verdict in apart.warnings
    assert "Every population is stable" in same.convergence.verdict
    assert apart.subsets["variation"].gt(100).tolist() == [True, False, True]


@pytest.mark.parametrize(("is_shared", "subsets", "roots"), [(True, 3, 1), (False, 5, 2)])
def test_a_sequence_shares_its_subsets_or_numbers_them_on(is_shared, subsets, roots):
    first = counted_outcome(np.array([[60, 30]]), [1, 2], is_shared=is_shared)
    second = counted_outcome(np.array([[50, 40, 30]]), [1, 2, 1], is_shared=is_shared)
    result = result_of([first, second], samples="sequential")
    assert len(result.subsets) == subsets
    assert result.tree["parent"].isna().sum() == roots
    assert result.subset_counts["events"].tolist() == [60, 30, *[0] * is_shared, 50, 40, 30]
    assert (result.subset_counts["high"] > 0).all()


def test_an_event_under_the_least_probability_has_no_subset_until_it_is_regrouped():
    outcome = counted_outcome(np.array([[600, 300], [500, 400]]), [1, 2])
    outcome.assignment.probability[:200] = 0.6
    result = result_of([outcome], min_probability=0.9)
    assert_nested(result)
    assert result.subsets["events"].tolist() == [900, 700]
    assert result.regroup(1).subsets["events"].tolist() == [1100, 700]
    assert result.counts["stretched"].tolist() == [True, False, False, False]
    assert any("stretched" in warning and "population 1 in tube0" in warning for warning in result.warnings)


def test_unusual_wells_are_not_pulled_towards_the_rest():
    truth = np.repeat([0.6, 0.2], [4, 196])
    inside = np.append(119, np.random.default_rng(0).binomial(200, truth[1:]))
    result = result_of([counted_outcome(np.stack([200 - inside, inside], 1), [1, 2], draws=1000)])
    found = result.counts.query("population == 2")
    np.testing.assert_allclose(found[["low", "high"]].iloc[0], [0.526, 0.661], atol=0.01)
    assert 0.92 < ((found["low"] <= truth) & (truth <= found["high"])).mean() < 0.98
    assert not result.counts["stretched"].any()


def test_the_lower_end_of_a_small_population_can_be_believed_both_ways():
    expected, size = np.repeat([0, 1, 3, 20], 100), 1000
    inside = np.random.default_rng(0).poisson(expected)
    result = result_of([counted_outcome(np.stack([size - inside, inside], 1), [1, 2], draws=1000)])
    low, high = size * result.counts.query("population == 2")[["low", "high"]].to_numpy().T
    assert (((low <= expected) & (expected <= high)).reshape(4, -1).mean(1) >= 0.9).all()
    assert (low[inside == 0] == 0).all()
    assert (low[inside >= 2] > 0).all()
    np.testing.assert_allclose(low[inside > 10], stats.gamma.ppf(0.025, inside[inside > 10] + 0.5), rtol=0.15)
    assert not result.counts["stretched"].any()


@pytest.mark.slow
def test_a_default_fit_covers_unusual_wells_and_a_few_events():
    rng, size = np.random.default_rng(0), 400
    common, rare = np.where(np.arange(80) % 20, 0.2, 0.6), np.repeat([0, 1, 3, 20], 20) / size
    shares = np.column_stack([1 - common - rare, common, rare])
    counts = rng.multinomial(size, shares)
    wells = [rng.normal(np.repeat([[0, 0], [6, 0], [3, 7]], well, 0)) for well in counts]
    table = cb.gate(wells, progress=False).counts
    low, high = table[["low", "high"]].to_numpy().T.reshape(2, *shares.shape)
    is_covered = (low <= shares) & (shares <= high)
    assert is_covered.mean() > 0.9
    assert (is_covered[:, 2].reshape(4, -1).mean(1) >= 0.85).all()
    np.testing.assert_allclose((low + high)[common > 0.5, 1] / 2, counts[common > 0.5, 1] / size, atol=0.01)
    assert (low[rare == 0, 2] == 0).all()
    assert (low[counts[:, 2] >= 3, 2] > 0).all()


def test_draws_that_lack_a_population_everywhere_do_not_put_its_lower_ends_at_zero():
    draws = np.random.default_rng(0).gamma(15, size=(4, 250, 3, 1)) / 4000
    draws[0] = 0
    np.testing.assert_allclose(intervals.interval(draws)[0], stats.gamma.ppf(0.025, 15) / 4000, rtol=0.1)


def test_a_pooled_run_gives_each_tubes_draws_again_when_loaded(gate, files, tmp_path):
    pooled = gate(files, model="gaussian", samples="pooled", draws=120)
    assert_nested(pooled)
    saved_run.write(pooled._contents, tmp_path)
    fresh, loaded = (result._contents.fits[0].tube_frequencies() for result in (pooled, cb.load(tmp_path)))
    np.testing.assert_array_equal(loaded.subset, fresh.subset)
    np.testing.assert_allclose(loaded.population.mean((0, 1)).ravel(), pooled.counts["frequency"], atol=0.01)
    np.testing.assert_allclose(loaded.subset.mean((0, 1)).ravel(), pooled.subset_counts["frequency"], atol=0.02)
