"""Valleys on the events, the searches' vote, its replicates, and the clusters. None of these needs the sampler."""

import itertools

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from cytobayes.inference.tiling.summary import EventSummary
from cytobayes.inference.tiling.votes import vote
from cytobayes.populations.consensus import search
from cytobayes.populations.consensus.agreement import Agreement
from cytobayes.populations.consensus.clouds import clouds_of, contrast, profile_of
from cytobayes.populations.consensus.clusters import confirmed_populations, find_clusters
from cytobayes.populations.consensus.search import find_consensus, starting_groups
from cytobayes.populations.consensus.voting import Ballots


def summary_of(values, sample=None):
    sample = np.zeros(len(values), int) if sample is None else sample
    return EventSummary(values.astype(np.float32), sample, np.ones(len(values), np.float32), np.ones(values.shape[1]))


def valley_between(values, labels):
    dimension = values.shape[1]
    profile = profile_of(*clouds_of(summary_of(values), labels), np.eye(dimension), np.zeros(dimension))
    return profile.valley(0) if profile else None


def consensus_of(values, sample=None, seed=0, resolution=0.8):
    summary, resolution = summary_of(values, sample), np.full(values.shape[1], resolution)
    return find_consensus(summary, resolution, np.random.SeedSequence(seed), lambda *_: None)


def test_the_dip_between_two_normals_is_that_of_their_density():
    labels = np.arange(40_000) % 2
    values = np.random.default_rng(0).normal(size=(len(labels), 3)) + np.outer(labels, [4, 0, 0])
    dip, error, evenness = valley_between(values, labels)
    assert dip == pytest.approx(1 - 2 * np.exp(-2) / (1 + np.exp(-8)), abs=0.03)
    assert 0 < error < 0.03
    assert evenness > 0.95


def test_fitting_the_direction_in_many_channels_digs_no_valley():
    rng = np.random.default_rng(0)
    valleys = [valley_between(rng.normal(size=(24, 60)), np.arange(24) % 2) for _ in range(40)]
    assert np.mean([valley is not None and valley.dip > 0.4 for valley in valleys]) < 0.1


def test_counting_noise_is_no_contrast():
    rng, even = np.random.default_rng(0), np.full(12, 1 / 12)
    assert not any(contrast(rng.multinomial(60, even), rng.multinomial(5000, even)) for _ in range(200))
    assert contrast(rng.multinomial(200, np.repeat([0, 1 / 6], 6)), rng.multinomial(20_000, even)) > 0.7


def test_the_majority_decides_whether_two_groups_are_one():
    truth = np.repeat([0, 1, 2], 50)
    ballots = Ballots(np.array([truth] * 5 + [np.minimum(truth, 1)] * 3))
    assert adjusted_rand_score(ballots.consensus(np.full(8, 1 / 8), 0.5), truth) == 1
    assert adjusted_rand_score(ballots.consensus(np.repeat([0.05, 0.25], [5, 3]), 0.5), np.minimum(truth, 1)) == 1


def test_stability_is_the_jaccard_index_with_the_group_that_holds_most():
    subset, population = np.repeat([0, 1, 2], [60, 30, 10]), np.array([1, 2, 3])
    same, joined = (subset, np.arange(3)), (subset, np.array([0, 1, 1]))
    agreement = Agreement.between(subset, population, [same, joined], np.ones(100))
    np.testing.assert_allclose(agreement.of_subsets().stability, 1)
    found = agreement.of_populations(population, 3)
    np.testing.assert_allclose(found.stability, [1, (1 + 30 / 40) / 2, (1 + 10 / 40) / 2])
    np.testing.assert_allclose(found.shares[1] @ [0.6, 0.3, 0.1], [0.6, 0.4, 0.4])
    assert agreement.of_populations(np.array([1, 2, 2]), 2).stability[1] == 1  # joined by hand, it has no such doubt


@pytest.fixture(scope="module")
def mass_cytometry():
    """Four types in 30 channels, most of which hold only a spike at zero and a tail. The last type has 40 cells."""
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(4), [2000, 1200, 600, 40])
    values = np.where(rng.random((len(truth), 30)) < 0.6, 0, rng.exponential(0.4, (len(truth), 30)))
    for kind in range(4):
        values[truth == kind, 2 * kind : 2 * kind + 2] = rng.normal(4, 0.6, (np.count_nonzero(truth == kind), 2))
    return values, truth, consensus_of(values, resolution=0.4)


def assert_types_are_found(population, truth):
    """A few cells far out on one channel's tail may be set apart, for the posterior to referee."""
    assert np.mean(population != truth) < 0.01
    np.testing.assert_array_equal(population == 3, truth == 3)


@pytest.fixture
def agreed_on_the_truth(mass_cytometry):
    _, truth, consensus = mass_cytometry
    return truth, consensus._replace(subset=truth, population=np.arange(4))


def test_types_are_found_among_spikes_and_the_vote_gives_them_again(mass_cytometry):
    values, truth, consensus = mass_cytometry
    assert_types_are_found(consensus.population[consensus.subset], truth)
    votes = np.hstack(list(vote(consensus.voters, values)))
    np.testing.assert_allclose(votes.sum(0), 1, atol=1e-4)
    assert_types_are_found(consensus.population[votes.argmax(0)], truth)
    assert consensus.agreement.of_populations(consensus.population + 1, 4).stability.min() > 0.9


def test_searches_differ_and_follow_the_seed(mass_cytometry):
    values, truth, consensus = mass_cytometry
    other = consensus_of(values, seed=1, resolution=0.4)
    assert len({tiles.tobytes() for run in (consensus, other) for tiles in run.voters.tile_coefficients}) == 16
    assert_types_are_found(other.population[other.subset], truth)


def test_every_population_has_a_starting_group_of_its_own(agreed_on_the_truth):
    truth, consensus = agreed_on_the_truth
    groups = starting_groups(consensus, 1, 6)
    assert 4 <= groups.max() + 1 <= 6
    assert all(len(set(truth[groups == group])) == 1 for group in set(groups))


def test_a_shoulder_that_only_some_samples_have_is_one_subset_of_its_population():
    rng, sample = np.random.default_rng(0), np.repeat(np.arange(8), 700)
    responds = (sample >= 6) & (rng.random(len(sample)) < 0.3)
    values = rng.normal(size=(len(sample), 3)) + np.outer(responds, [2.8, 0, 0])
    consensus = consensus_of(values, sample, resolution=0.5)
    f1 = 2 * np.bincount(consensus.subset, responds) / (np.bincount(consensus.subset) + responds.sum())
    assert f1.max() > 0.65
    assert consensus.population[f1.argmax()] == 0


def test_a_population_that_one_draw_absorbs_joins_its_hosts_cluster(agreed_on_the_truth):
    truth, consensus = agreed_on_the_truth
    drawn, weight = np.tile(truth, (2, 5, 1)), np.ones(len(truth))
    assert find_clusters(consensus, truth, drawn, weight, 8).of_population.tolist() == [1, 2, 3, 4]
    drawn[1, 3, truth == 3] = 1
    clusters = find_clusters(consensus, truth, drawn, weight, 8)
    assert clusters.of_population.tolist() == [1, 2, 3, 2]
    assert clusters.of_component[0].tolist() == [1, 2, 3, 2, 0, 0, 0, 0]
    assert confirmed_populations(consensus, clusters.of_population).tolist() == [0, 1, 2, 3]  # its valley is sure


def test_a_small_population_with_no_component_and_no_sure_valley_becomes_a_subset(agreed_on_the_truth):
    truth, consensus = agreed_on_the_truth
    invented = np.where(np.arange(len(truth)) < 20, 4, truth)
    doubtful = consensus._replace(subset=invented, population=np.arange(5))
    assert confirmed_populations(doubtful, np.array([1, 2, 3, 4, 1])).tolist() == [0, 1, 2, 3, 0]
    assert confirmed_populations(doubtful, np.arange(1, 6)).tolist() == [0, 1, 2, 3, 4]


def test_only_searches_that_disagree_are_followed_by_more(monkeypatch):
    values = np.random.default_rng(0).normal(size=(1000, 3)) + np.outer(np.arange(1000) % 2, [8, 0, 0])
    assert consensus_of(values).searches == 8
    merge_tiles, turns = search.merge_tiles, itertools.count()

    def missing_every_other_valley(*arguments):
        partition = merge_tiles(*arguments)
        return partition._replace(population=partition.population * (next(turns) % 2))

    monkeypatch.setattr(search, "merge_tiles", missing_every_other_valley)
    consensus = consensus_of(values)
    assert consensus.searches == 24
    assert len(consensus.searched) == len(consensus.voters.tile_coefficients) == 8
