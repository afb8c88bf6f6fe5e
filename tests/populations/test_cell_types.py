"""Borders and calls of named types, on made-up events. Nothing is sampled."""

import numpy as np
import pytest

from cytobayes.populations.cell_types.borders import Definitions, find_borders
from cytobayes.populations.cell_types.calls import called_types, find_near_misses
from cytobayes.populations.cell_types.cutting import Histogram
from cytobayes.populations.cell_types.drift import TubeBorders, seen_events

NA = np.nan


def clouds(centres, sizes, spread=0.25, seed=0):
    label = np.repeat(np.arange(len(sizes)), sizes)
    return np.random.default_rng(seed).normal(np.array(centres, float)[label], spread).astype(np.float32), label


def defined(signs, families=(), zero=NA):
    signs = np.array(signs, float)
    width = signs.shape[1]
    return Definitions(signs, np.array(families, bool).reshape(-1, len(signs)), np.ones(width), np.full(width, zero))


def call(values, label, definitions, sample=None):
    """Each event's type, from 1, if the searches had found the clouds."""
    sample = np.zeros(len(values), int) if sample is None else sample
    borders = TubeBorders.found(seen_events(values, sample), definitions)
    is_forgiven = find_near_misses(borders, values, sample, np.ones(len(values)), label, np.arange(label.max() + 1))
    return called_types(borders, borders.costs(values, sample), is_forgiven, label), borders


def test_a_normal_cloud_is_not_cut_but_a_shoulder_and_a_tail_are():
    rng = np.random.default_rng(0)
    bulk = rng.normal(0, 0.4, 10_000)
    assert Histogram(bulk).edge() is None
    shoulder = Histogram(np.append(bulk, rng.uniform(-3, 0, 3000)))
    assert shoulder.valley() is None
    assert -1.3 < shoulder.edge().border < -0.5
    assert 0.9 < Histogram(np.append(bulk, rng.uniform(0, 3, 300))).edge().border < 1.3


def test_a_border_is_found_within_each_parent():
    """In the second parent, even the negative cells are brighter than the positive ones of the first."""
    values, label = clouds([[0, 0], [0, 1.4], [4, 1.8], [4, 3.2]], [3000, 1000, 1000, 3000], 0.2)
    signs = [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    values[:, 1] = np.where(label > 1, values[:, 1] - 1.1, values[:, 1])
    within = find_borders(values.T, defined(signs, [[1, 1, 0, 0], [0, 0, 1, 1]]))
    np.testing.assert_allclose(within.border[:, 1], [0.7, 0.7, 1.4, 1.4], atol=0.15)
    assert np.mean(within.nearest(within.costs(values.T)) == label) > 0.99


@pytest.mark.parametrize(("centres", "zero"), [([[3, 0, 0], [3, 0, 3]], NA), ([[3, 0, 0], [3, 0, 0]], 0)])
def test_a_marker_with_one_level_gets_its_sign_from_the_other_stains_or_from_zero(centres, zero):
    values, label = clouds(centres, [2000, 2000])
    kind, _ = call(values, label, defined([[-1, 1, NA], [1, -1, NA], [-1, -1, NA]], zero=zero))
    assert (kind == 2).all()


def test_a_negative_cloud_that_spillover_has_widened_is_not_cut_in_two():
    values, _ = clouds([[0, 0], [4, 0.4], [4, 3]], [6000, 3000, 150], 0.15)
    values[6000:9000, 1] = np.random.default_rng(1).normal(0.4, 0.6, 3000)
    borders = find_borders(values.T, defined([[1, -1], [1, 1]], [[1, 1]], zero=0))
    assert ((borders.border[:, 1] > 1.5) & (borders.border[:, 1] < 2.7)).all()


def test_a_cloud_that_fits_no_type_gets_none_and_a_stray_keeps_its_own():
    values, label = clouds([[3, 0], [0, 3], [0, 0]], [2000, 2000, 100])
    values[0] = 3, 2
    kind, _ = call(values, label, defined([[1, -1], [-1, 1]]))
    np.testing.assert_array_equal(kind, np.array([1, 2, 0])[label])


def test_the_tail_of_a_neighbour_does_not_make_an_absent_type():
    values, label = clouds([[2.5, 0], [0, 2.5]], [5000, 5000], 0.45)
    assert not (call(values, label, defined([[1, -1], [-1, 1], [1, 1]]))[0] == 3).any()
    kind, borders = call(values, label, defined([[1, 1]]))
    assert (borders.shared.costs(values.T) == 0).sum() > 10
    assert not kind.any()


def test_an_event_that_meets_two_types_goes_to_the_rarer():
    values, label = clouds([[3, 0], [0, 0], [3, 3], [0, 3]], [2000, 2000, 150, 50])
    kind, _ = call(values, label, defined([[1, NA], [-1, NA], [NA, 1]]))
    np.testing.assert_array_equal(kind, np.array([1, 2, 3, 3])[label])


@pytest.mark.parametrize("sizes", [(2000, 2000, 2000), (4000, 300, 1000), (500, 1000, 4000)])
def test_mid_lies_between_two_valleys(sizes):
    values, label = clouds([[0], [2], [4]], sizes)
    assert np.mean(call(values, label, defined([[-1], [0], [1]]))[0] == label + 1) > 0.99


def test_tubes_drift_with_their_levels_and_not_with_their_shares():
    tubes = [
        clouds([[0], [2]], sizes, 0.3, seed) for seed, sizes in enumerate([(3000, 1000), (3000, 1000), (200, 3800)])
    ]
    values, label = map(np.concatenate, zip(*tubes, strict=True))
    sample = np.repeat(np.arange(3), 4000)
    values[sample == 1] += 0.6
    kind, borders = call(values, label, defined([[-1], [1]]), sample)
    np.testing.assert_allclose(borders.drift[:, 0] - borders.drift[0], [0, 0.6, 0], atol=0.06)
    assert np.mean(kind == label + 1) > 0.995
    later = borders.for_tubes(seen_events(values[:4000] - 0.4, sample[:4000]))
    np.testing.assert_allclose(later.drift[0] - borders.drift[0], -0.4, atol=0.06)
