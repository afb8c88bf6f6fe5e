"""The common scale, the automatic resolution, the summary of the events, and the tiles."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from cytobayes.inference.events.standardize import fit_scaling
from cytobayes.inference.tiling import tiles
from cytobayes.inference.tiling.summary import summarize_events
from cytobayes.inference.tiling.units import choose_resolution, common_units, finest_detail, with_like_tails


def blobs(rng, count=6000, dimension=5):
    return rng.normal(size=(count, dimension)) + 7 * np.eye(dimension)[rng.integers(3, size=count)]


def test_stains_share_a_unit_and_scatter_has_its_own():
    rng = np.random.default_rng(0)
    nearly_empty = np.where(rng.random(6000) < 0.005, 3, 0) + rng.normal(0, 0.05, 6000)
    units = common_units(np.column_stack([blobs(rng, dimension=3), nearly_empty, rng.normal(1e5, 3e4, 6000)]))
    assert len(set(units[:4])) == 1
    assert units[4] == pytest.approx(3e4, rel=0.05)


def test_a_few_wild_outliers_change_no_unit():
    values = blobs(np.random.default_rng(0))
    wild = values.copy()
    wild[:7, 0] = -5e6
    np.testing.assert_allclose(common_units(wild), common_units(values), rtol=0.01)


def test_only_events_with_spikes_get_a_resolution():
    rng = np.random.default_rng(0)
    smooth = blobs(rng)
    spiked = np.maximum(smooth, 0)
    assert choose_resolution(smooth / common_units(smooth), rng) == 0
    spiked /= common_units(spiked)
    assert choose_resolution(spiked, rng) == pytest.approx(finest_detail(spiked, rng), rel=0.1)


def test_a_pile_that_is_a_negative_population_is_spread_no_further_than_the_others():
    rng = np.random.default_rng(0)
    values = np.maximum(rng.normal(0, 0.3, (5000, 4)), 0)
    values[:, 0] = np.where(rng.random(5000) < 0.3, 0, rng.normal(4, 0.7, 5000))
    scaling = fit_scaling(values)
    tails = with_like_tails(scaling, np.ones(4)).tail[0]
    assert scaling.tail[0, 0] > 2
    assert tails[0] < 0.45
    np.testing.assert_array_equal(tails[1:], scaling.tail[0, 1:])


def test_the_summary_keeps_rare_cells_and_its_sums_are_unbiased():
    rng = np.random.default_rng(0)
    values = blobs(rng, 300_000)
    values[:30] += 9 * np.eye(5)[4]
    summary = summarize_events(values, np.zeros(len(values), int), np.ones(5), rng)
    assert len(summary.values) == 20_000
    assert np.count_nonzero(summary.values[:, 4] > 6) >= 20  # a uniform sample would have 2
    assert summary.weight.sum() == pytest.approx(len(values), rel=0.01)
    assert summary.weight @ (summary.values[:, 0] > 3.5) == pytest.approx((values[:, 0] > 3.5).sum(), rel=0.02)


def test_a_tiles_log_odds_are_its_weighted_density_less_the_blur():
    rng = np.random.default_rng(0)
    values, resolution = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 3)) + 2, np.array([0.3, 0.5, 0])
    features = tiles.quadratic_features(values)
    found = tiles._log_odds(features.sum(1)[None], 3, resolution) @ features
    covariance = np.cov(values.T, bias=True) + np.diag(resolution**2 + tiles._LEAST_VARIANCE)
    blur = np.trace(np.linalg.solve(covariance, np.diag(resolution**2))) / 2
    expected = multivariate_normal(values.mean(0), covariance).logpdf(values) - blur + 1.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(found[0], expected, atol=1e-6)


@pytest.mark.parametrize("samples", [1, 3])
def test_scoring_only_the_near_tiles_changes_hardly_a_label(samples, monkeypatch):
    rng = np.random.default_rng(0)
    summary = summarize_events(blobs(rng), rng.integers(samples, size=6000), np.ones(5), rng)

    def labels():
        return tiles.tile_events(summary, tiles.in_batches(summary), np.full(5, 0.2), np.random.default_rng(1)).labels

    pruned = labels()
    monkeypatch.setattr(tiles, "_FULL_STEPS", range(100))
    monkeypatch.setattr(tiles, "_BATCH_EVENTS", 6000)
    assert np.mean(pruned == labels()) > 0.99
