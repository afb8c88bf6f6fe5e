"""Samples that learn from earlier ones, and the slice sampler."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.experiments import simulators
from cytobayes.experiments.studies.scoring import holder_of
from cytobayes.populations.consensus.inheritance import with_earlier_subsets
from cytobayes.populations.interpretation import StandardEvents

pytestmark = pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")
VISITS = simulators.three_visits(0)
FRAMES = [pd.DataFrame(own.events, columns=["CD3", "CD4"]) for own in VISITS]


@pytest.fixture(scope="module")
def first(gate, tmp_path_factory):
    return gate(FRAMES[0]).save(tmp_path_factory.mktemp("first") / "run")


@pytest.mark.arviz
def test_old_populations_keep_their_numbers_and_a_new_one_gets_the_next(gate, tmp_path):
    run = cb.load(gate(FRAMES, samples="sequential").save(tmp_path))
    labels = list(run.labels.values())
    for cluster in range(1, 5):
        assert (
            len({holder_of([found], [own.labels == cluster]) for found, own in zip(labels, VISITS, strict=True)}) == 1
        )
    assert max(labels[0].max(), labels[1].max()) == 4
    assert np.mean(labels[2][VISITS[2].labels == 5] == 5) > 0.9
    assert run.counts.query("population == 5")["events"].tolist()[:2] == [0, 0]
    assert run.to_arviz().posterior["frequency"].shape[2:] == (3, 5)
    assert np.mean(run.predict(FRAMES[2]).labels["sample"] == labels[2]) > 0.99


def test_populations_that_share_a_cluster_keep_their_numbers(gate, tmp_path):
    visits = simulators.vaccine_trial(1, visits=3)
    run = cb.load(gate([visit.events for visit in visits], samples="sequential").save(tmp_path))
    first = run._contents.fits[0]
    assert len(set(first.subset_cluster)) < first.population_count
    labels = list(run.labels.values())
    for cells in (1, 2, 3):
        numbers = {holder_of([found], [visit.labels == cells]) for found, visit in zip(labels, visits, strict=True)}
        assert len(numbers) == 1
    assert labels[-1].max() == 4
    assert holder_of(labels[-1:], [visits[-1].labels == 4]) == 4
    assert not any("count as 5" in warning for warning in run.warnings)
    last = run.counts.tail(4)
    np.testing.assert_allclose(last["frequency"], last["events"] / len(labels[-1]), atol=0.02)


def test_a_saved_run_is_a_prior_without_its_events(gate, first):
    earlier = cb.load(first)
    later = gate(FRAMES[1][["CD4", "CD3"]], prior=first)
    rare = holder_of([earlier.labels["sample"]], [VISITS[0].labels == 2])
    assert ((later.labels["sample"] == rare) == (VISITS[1].labels == 2)).mean() > 0.995
    assert later.populations["name"].tolist() == earlier.populations["name"].tolist()
    assert not any("earlier populations" in warning for warning in later.warnings)


@pytest.fixture(scope="module")
def inherited(gate, first):
    """The first visit's fit; the second's, before it gets that one's subsets; and the second's events."""
    later = gate(FRAMES[1], prior=first, consensus=False)._contents.fits[0]
    values = later.scaling.apply(VISITS[1].events, np.random.default_rng(0), np.float32)
    return cb.load(first)._contents.fits[0], later, StandardEvents(values, np.zeros(len(values), int))


@pytest.mark.parametrize(
    ("numbers", "renumbered"),
    [([1, 1, 3, 4], [(2, 1)]), ([1, 5, 3, 4], []), ([2, 1, 3, 4], [])],
    ids=["joined", "taken for new", "swapped"],
)
def test_populations_keep_their_numbers_whatever_their_components_were_taken_for(inherited, numbers, renumbered):
    earlier, fit, events = inherited
    mistaken = dataclasses.replace(fit, reference_population=np.array([0, *numbers])[fit.reference_population])
    groups = mistaken.label(events.values, events.sample)
    divided, assignment, lost = with_earlier_subsets(mistaken, groups, renumbered, earlier, events)
    assert np.mean(assignment.population == fit.label(events.values, events.sample).population) > 0.98
    assert (divided.population_count, lost) == (4, [])


@pytest.mark.slow
def test_a_valley_parts_an_earlier_population_with_a_warning(gate):
    later = gate(FRAMES[0], prior=gate(FRAMES[0], populations=3))
    assert len({holder_of([later.labels["sample"]], [VISITS[0].labels == own]) for own in range(1, 5)}) == 4
    assert any("count as 4" in warning for warning in later.warnings)


@pytest.mark.arviz
def test_the_strength_says_how_much_the_past_counts(gate, first):
    def spread(strength):
        posterior = gate(FRAMES[1][:60], prior=first, prior_strength=strength).to_arviz().posterior
        return float(posterior["location"].sel(component=[1, 2, 3]).std(["chain", "draw"]).median())

    assert spread(2000) < 0.7 * spread(2)


@pytest.mark.parametrize(
    ("events", "options", "words"),
    [
        (FRAMES[1].rename(columns={"CD4": "CD8"}), {}, "CD4"),
        (FRAMES[1], {"channels": ["CD3"]}, "was fitted on CD3"),
        (FRAMES[1], {"transform": "arcsinh"}, "another transform"),
        (FRAMES[1], {"transforms": {"CD3": "logicle"}}, "another transform"),
        (150 * np.sinh(FRAMES[1]), {}, "transform seems to be another"),
        (FRAMES[1], {"model": "gaussian"}, "is a skew-t fit"),
        (FRAMES[1], {"covariance": "diagonal"}, "has full covariances"),
        (FRAMES[1], {"samples": "separate"}, "choose sequential"),
    ],
)
def test_a_prior_that_does_not_suit_is_refused(gate, first, events, options, words):
    with pytest.raises(cb.InputError, match=words):
        gate(events, prior=first, **options)


@pytest.mark.slow
def test_the_slice_sampler_agrees_with_the_blocked_one(gate, paper):
    blocked, sliced = (gate(paper.events, sampler=own, draws=250) for own in ("blocked", "slice"))
    assert np.mean(blocked.labels["sample"] == sliced.labels["sample"]) > 0.998
    np.testing.assert_allclose(sliced.counts[["low", "high"]], blocked.counts[["low", "high"]], atol=0.006)
    assert sliced.convergence.converged
