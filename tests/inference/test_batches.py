"""A batch's shift undoes drift, and leaves differences in frequency alone."""

import json

import numpy as np
import pytest

from cytobayes.inference.batches.anchor import Anchor, most_typical
from cytobayes.inference.batches.matching import farthest_move, learn_shift
from cytobayes.inference.batches.shift import BatchShift

CENTRES = np.array([[0.0, 0], [6, 0], [0, 6], [6, 6], [-7, 0]])
USUAL, OTHER = [0.6, 0.2, 0.15, 0.05, 0], [0.15, 0.5, 0.05, 0.3, 0]


def cells(weights, seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice(len(CENTRES), 2000, p=weights)
    return CENTRES[labels] + rng.normal(size=(2000, 2)), labels


def worst_error(found, truth, labels):
    return max(np.sqrt(((found - truth)[labels == label] ** 2).mean()) for label in np.unique(labels))


@pytest.fixture(scope="module")
def anchor():
    return Anchor.of(cells(USUAL, 0)[0], np.random.default_rng(0))


DRIFTS = {
    "none": lambda events, labels: events,
    "offset": lambda events, labels: events + np.array([4, -2]),
    "gain": lambda events, labels: events * [1.4, 0.8],
    "background": lambda events, labels: np.logaddexp(events / 3, -1) * 3,
    "one population": lambda events, labels: events + np.outer(labels == 1, [2.5, -1]),
}


@pytest.mark.parametrize("drift", DRIFTS)
def test_drift_is_undone_in_a_tube_with_other_frequencies_that_was_not_learned_from(anchor, drift):
    shift = learn_shift(DRIFTS[drift](*cells(OTHER, 1)), anchor, np.random.default_rng(0))
    events, labels = cells(USUAL, 2)
    assert worst_error(shift.apply(DRIFTS[drift](events, labels)), events, labels) < 0.3
    assert (farthest_move(shift) > 1) == (drift == "one population")


@pytest.mark.parametrize("weights", [[0.3, 0.2, 0.2, 0.1, 0.2], [0.5, 0, 0.5, 0, 0]])
def test_a_population_that_one_batch_lacks_moves_nothing(anchor, weights):
    events, labels = cells(weights, 1)
    assert worst_error(learn_shift(events, anchor, np.random.default_rng(0)).apply(events), events, labels) < 0.3


def test_zeros_stay_zeros_and_nothing_falls_below_them():
    rng, events = np.random.default_rng(0), 1.3 * np.maximum(cells(OTHER, 1)[0] + 0.3, 0).astype(np.float32)
    shifted = learn_shift(events, Anchor.of(np.maximum(cells(USUAL, 0)[0], 0), rng), rng).apply(events)
    assert (shifted[events == 0] == 0).all()
    assert shifted.min() == 0
    assert np.median(shifted[events > 5]) == pytest.approx(6, abs=0.15)


def test_units_do_not_matter(anchor):
    events, scale = cells(OTHER, 1)[0] + 1, np.array([5e4, 5e4])
    scaled = Anchor.of(cells(USUAL, 0)[0] * scale, np.random.default_rng(0))
    expected = learn_shift(events, anchor, np.random.default_rng(0)).apply(events)
    found = learn_shift(events * scale, scaled, np.random.default_rng(0)).apply(events * scale)
    np.testing.assert_allclose(found / scale, expected, atol=1e-3)


def test_an_anchor_and_a_shift_survive_json(anchor):
    def saved(part):
        return json.loads(json.dumps(part.to_dict(), allow_nan=False))

    events = DRIFTS["one population"](*cells(OTHER, 1))
    first, second = (
        learn_shift(events, target, np.random.default_rng(0)) for target in (anchor, Anchor.from_dict(saved(anchor)))
    )
    np.testing.assert_array_equal(BatchShift.from_dict(saved(second)).apply(events), first.apply(events))


def test_the_anchor_is_the_batch_in_the_middle():
    assert most_typical([cells(USUAL, seed)[0] + offset for seed, offset in enumerate([-1, 3, 0])]) == 2
