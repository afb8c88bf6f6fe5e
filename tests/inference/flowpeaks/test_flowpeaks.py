"""flowPeaks against brute force, on awkward input, and on the paper's data."""

import dataclasses
import hashlib
import itertools
import math
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import Voronoi
from scipy.spatial.distance import cdist, squareform
from scipy.stats import iqr, multivariate_normal
from sklearn.metrics import adjusted_rand_score

from cytobayes.diagnostics import score_labels
from cytobayes.inference.flowpeaks import FlowPeaks, fit_flowpeaks
from cytobayes.inference.flowpeaks.axes import Axis, cluster_count
from cytobayes.inference.flowpeaks.kmeans import Partition
from cytobayes.inference.flowpeaks.peaks import SmoothedMixture
from cytobayes.inference.numerics.kmeans import seed_rows
from cytobayes.plotting.flowpeaks import plot_peaks, voronoi_edges


def blobs(count=3000, dimension=2, seed=0):
    """Three round populations of 50%, 30% and 20%, labelled 1 to 3."""
    rng = np.random.default_rng(seed)
    truth = np.repeat([1, 2, 3], [count // 2, count * 3 // 10, count // 5])
    centers = np.array([[0, 9, 18], [0, 9, 0]]).T[:, np.arange(dimension) % 2]
    return centers[truth - 1] + rng.normal(size=(len(truth), dimension)), truth


def populations(values, **options):
    fit, cluster = fit_flowpeaks(values, **options)
    return fit.population[cluster]


def sum_of_squares(events, cluster):
    return sum(events[:, cluster == own].var(1).sum() * (cluster == own).sum() for own in np.unique(cluster))


def component_densities(fit, points):
    """Weight × density of each smoothed cluster, from the formulas, in the user's units."""
    size, dimension = fit.centers.shape
    even, columns = np.diag((fit.span / size ** (1 / max(dimension, 2))) ** 2) / 3, []
    for count, center, covariance in zip(fit.counts, fit.centers, fit.covariances, strict=True):
        trust = count / (size + count)
        normal = multivariate_normal(center, trust * fit.h * covariance + (1 - trust) * fit.h0 * even)
        columns.append(count / fit.counts.sum() * normal.pdf(points))
    return np.column_stack(columns)


def mixture_of(counts, centers, deviations):
    """Round components with just these deviations."""
    counts, centers = np.array(counts), np.array(centers, float).reshape(len(counts), -1)
    variances = np.square(deviations) * (counts + len(counts)) / counts
    return SmoothedMixture(counts, centers, variances[:, None, None] * np.eye(centers.shape[1]), 1, 1e-12)


@pytest.fixture(scope="module")
def fitted():
    values, truth = blobs()
    return values, truth, *fit_flowpeaks(values)


def test_k_follows_freedman_and_diaconis_within_its_bounds():
    values = np.random.default_rng(0).beta([1, 3, 4], [1, 3, 2], (5001, 3))
    bins = np.ptp(values, axis=0) / (2 * iqr(values, axis=0) * 5001 ** (-1 / 3))
    np.testing.assert_allclose([Axis.of(own).bins() for own in values.T], bins)
    assert len(fit_flowpeaks(values)[0].centers) == math.ceil(np.median(bins)) > 18
    assert [cluster_count(own, 1001) for own in ([2.0], [900.0], [math.nan], [math.nan, 40.2])] == [11, 300, 11, 41]


def test_seeds_are_drawn_by_squared_distance():
    places, rng, found = np.array([0, 1, 3]), np.random.default_rng(0), np.zeros((3, 3))
    for _ in range(3000):
        found[*seed_rows(places[:, None] * 1.0, 2, rng)] += 1 / 3000
    squares = (places[:, None] - places) ** 2
    np.testing.assert_allclose(found, squares / squares.sum(1, keepdims=True) / 3, atol=0.025)


def test_hartigan_goes_beyond_lloyd_to_where_no_transfer_helps():
    improved = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        events = rng.random((3, 40))
        partition = Partition(events, events.T[seed_rows(events.T, 6, rng)])
        assert partition.improve(hartigan=False)
        assert (cdist(events.T, partition.centers).argmin(1) == partition.cluster).all()
        lloyd = sum_of_squares(events, partition.cluster)
        assert partition.improve(hartigan=True)
        best = sum_of_squares(events, partition.cluster)
        improved += best < lloyd - 1e-9
        for event, target in itertools.product(range(40), range(6)):
            moved = np.where(np.arange(40) == event, target, partition.cluster)
            assert sum_of_squares(events, moved) > best - 1e-9
    assert improved >= 3


def test_every_pass_lowers_the_sum_of_squares_and_keeps_the_means_true():
    rng = np.random.default_rng(0)
    events = rng.random((2, 12_000))
    partition = Partition(events, events.T[seed_rows(events.T, 12, rng)])
    history = [sum_of_squares(events, partition.cluster)]
    while not partition.improve(hartigan=True, passes=1):
        history.append(sum_of_squares(events, partition.cluster))
    assert len(history) > 2
    assert (np.diff(history) < 0).all()
    np.testing.assert_allclose(partition.centers, [events[:, partition.cluster == own].mean(1) for own in range(12)])


def test_the_clusters_moments_are_those_of_their_events(fitted):
    values, truth, fit, cluster = fitted
    assert fit.converged
    assert (fit.population[cluster] == truth).all()
    for own, (count, center, covariance) in enumerate(zip(fit.counts, fit.centers, fit.covariances, strict=True)):
        assert count == (cluster == own).sum()
        np.testing.assert_allclose(center, values[cluster == own].mean(0))
        np.testing.assert_allclose(covariance, np.cov(values[cluster == own].T), atol=1e-3)


def test_the_peaks_are_the_local_maxima_on_a_fine_grid():
    fit, _ = fit_flowpeaks(blobs(dimension=1)[0], h=1, h0=0.05)
    places = np.linspace(-4, 22, 26_001)
    density = component_densities(fit, places).sum(1)
    tops, bottoms = (places[1:-1][np.diff(np.sign(np.diff(density))) == turn] for turn in (-2, 2))
    assert len(fit.peaks) > 3
    np.testing.assert_allclose(fit.peaks[fit.peak, 0], tops[np.searchsorted(bottoms, fit.centers[:, 0])], atol=0.01)


def test_the_climb_does_not_jump_a_valley_as_the_fixed_point_iteration_does():
    mixture, start = mixture_of([1000, 200], [0, 2], [1.5, 0.15]), np.array([[3.0]])
    assert mixture.climb(start)[0, 0] == pytest.approx(0, abs=0.02)
    assert mixture.ascend(start)[0, 0] == pytest.approx(2, abs=0.02)


def test_straight_merges_follow_the_papers_tolerance():
    mixture = mixture_of([600, 400, 200], [0, 2.8, 30], [1, 1, 1])
    peaks, _ = mixture.find_peaks()
    density = np.exp(mixture.log_density(np.linspace(peaks[0], peaks[1], 1001)))
    needed = np.abs(density / np.linspace(density[0], density[-1], 1001) - 1).max() * math.sqrt(500 / 400)
    assert mixture.merge_straight(peaks, 1.02 * needed).tolist() == [0, 0, 1]
    assert mixture.merge_straight(peaks, 0.98 * needed).tolist() == [0, 1, 2]


def test_peaks_far_apart_for_their_clusters_spacing_do_not_merge_straight():
    mixture = mixture_of([100] * 4, [0, 0.5, 4, 4.5], [1] * 4)
    assert mixture.merge_straight(mixture.find_peaks()[0], 1e6).tolist() == [0, 1]


def test_a_shallow_pass_counts_only_with_enough_events():
    for count, groups in ((100, 1), (100_000, 2)):
        mixture = mixture_of([count] * 2, [0, 2.6], [1, 1])  # a dip of 17%
        assert len(set(mixture.merge(*mixture.find_peaks(), np.zeros((2, 2), bool), 0.1))) == groups


def test_a_low_shoulder_does_not_bridge_two_peaks():
    mixture = mixture_of([10_000, 600, 10_000], [-4, 0, 4], [1, 1, 1])
    peaks, peak = mixture.find_peaks()
    assert len(peaks) == 3
    group = mixture.merge_shallow(peaks, peak, peak, np.zeros((3, 3), bool), 0.5)
    assert group[0] != group[2]
    assert group[1] in (group[0], group[2])


def test_ripples_on_many_evenly_spread_events_make_no_populations():
    values = np.random.default_rng(0).random((60_000, 2))
    fit, _ = fit_flowpeaks(values, clusters=20)
    assert fit.population.max() == 1
    assert dataclasses.replace(fit, level=np.zeros_like(fit.level)).adjust().population.max() > 5


def test_events_are_level_within_a_population_and_never_between_two(fitted):
    _, _, fit, _ = fitted
    assert fit.level.any()
    assert not fit.level[fit.population[:, None] != fit.population].any()


def test_labels_and_outliers_follow_the_formulas():
    values = blobs()[0] * [100, 1] + np.random.default_rng(1).normal(size=(3000, 2)) * [200, 2]
    fit, cluster = fit_flowpeaks(values)
    assert (fit.label(values).cluster == cluster).all()
    new = np.random.default_rng(2).uniform([-800, -8], [2600, 17], (2000, 2))
    labels, densities = fit.label(new), component_densities(fit, new)
    assert (labels.cluster == cdist(new / fit.span, fit.centers / fit.span).argmin(1)).all()
    assert (labels.population == fit.population[labels.cluster]).all()
    probability = (densities * (fit.population == labels.population[:, None])).sum(1) / densities.sum(1)
    np.testing.assert_allclose(labels.probability, probability, atol=1e-9)
    heights = component_densities(fit, fit.peaks).sum(1)[fit.peak]
    relative = densities.sum(1) / [heights[fit.population == own].max() for own in labels.population]
    faint, unsure = relative <= 0.01, probability <= 0.8
    assert all(own.any() for own in (faint & ~unsure, unsure & ~faint, ~faint & ~unsure))
    assert (labels.outlier == faint | unsure).all()
    assert (fit.label(new, least_density=0, least_probability=0.6).outlier == (probability <= 0.6)).all()
    assert not len(fit.label(new[:0]).population)


def test_adjusting_a_rebuilt_fit_equals_fitting_again(fitted):
    values, _, fit, _ = fitted
    fields = dataclasses.asdict(fit)
    assert all(np.asarray(own).dtype.kind in "bif" and np.size(own) <= len(fit.counts) ** 2 for own in fields.values())
    rough = FlowPeaks(**fields).adjust(tol=0.01, h=0.5, h0=0.1)
    assert rough.population.max() > 3
    np.testing.assert_equal(vars(rough), vars(fit_flowpeaks(values, tol=0.01, h=0.5, h0=0.1)[0]))
    assert fit.adjust(h0=1000, h=100).population.max() == 1
    assert fit.adjust(tol=0.2).h == fit.h


def test_the_tree_holds_the_populations_and_joins_over_the_shallowest_valley():
    rng = np.random.default_rng(0)
    fit, _ = fit_flowpeaks(rng.normal(size=(4000, 2)) + rng.choice([0, 6, 20], (4000, 1)))
    tree = linkage(squareform(fit.dissimilarity()), "single")
    assert adjusted_rand_score(fcluster(tree, 3, "maxclust"), fit.population) == 1
    assert adjusted_rand_score(fcluster(tree, 2, "maxclust"), fit.centers[:, 0] > 13) == 1


@pytest.mark.parametrize(("factor", "shift"), [([1e5, 1], 0), ([1e-6, 1e6], 0), (1, [1e5, 0])])
def test_units_do_not_matter(fitted, factor, shift):
    values, _, fit, cluster = fitted
    other, other_cluster = fit_flowpeaks(values * factor + shift)
    assert (other_cluster == cluster).all()
    assert (other.population == fit.population).all()
    np.testing.assert_allclose((other.peaks - shift) / factor, fit.peaks, atol=1e-3)


def test_a_few_wild_values_decide_nothing(fitted):
    values, truth, fit, _ = fitted
    wild = np.array([[1e4, 0], [-1e5, 9], [9, 1e300], [3e4, 3e4], [3e4, 3e4]])
    other, cluster = fit_flowpeaks(np.vstack([values, wild]))
    np.testing.assert_allclose(other.span, fit.span)
    assert other.population.max() == 3
    assert (other.population[cluster[:-5]] == truth).all()
    assert other.label(wild).outlier.all()
    assert np.isfinite(other.label(wild).probability).all()


@pytest.mark.parametrize("dimension", [1, 2, 4])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda own: np.clip(np.round(3.5 + 1.3 * own), 0, 7),
        lambda own: np.maximum(own - 0.25, 0),
        lambda own: np.maximum(own + 1, 0),
        lambda own: np.minimum(own, 1.64),
    ],
    ids=["integers from 0 to 7", "60% zeros", "16% zeros", "5% saturated"],
)
def test_ties_alone_make_no_population(spoil, dimension):
    found = populations(spoil(np.random.default_rng(0).normal(size=(10_000, dimension))))
    assert (found > 1).sum() <= 2  # a lone event far out in a tail can be a peak


def test_rounded_populations_stay_apart():
    values, truth = blobs()
    assert score_labels(truth, populations(np.round(values).astype(int))).f > 0.995


@pytest.mark.parametrize("dimension", [1, 50])
def test_few_and_many_channels(dimension):
    values, truth = blobs(dimension=dimension)
    assert score_labels(truth, populations(values)).f > 0.995


def test_tiny_and_degenerate_samples():
    values = np.random.default_rng(0).normal(size=(10, 2)) + np.repeat([0, 40], [6, 4])[:, None]
    assert populations(values).tolist() == [1] * 6 + [2] * 4
    assert len(fit_flowpeaks(values, clusters=50)[0].centers) == 10
    for same in (values[:1], np.ones((50, 3))):
        fit, _ = fit_flowpeaks(same)
        assert fit.label(same).population.tolist() == [1] * len(same)
        assert fit.dissimilarity().tolist() == [[0]]
    values, truth = blobs()
    assert (populations(np.column_stack([values, values[:, 0], np.ones(3000)])) == truth).all()


def test_a_large_sample_holds_no_array_of_events_by_clusters():
    values, truth = blobs(200_000)
    values.flags.writeable = False
    tracemalloc.start()
    fit, _ = fit_flowpeaks(values, clusters=150)
    found = fit.label(values).population
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score_labels(truth, found).f > 0.999
    assert peak < 200_000 * 150 * 8 / 3


def test_a_seed_gives_the_same_fit_in_another_process_and_leaves_global_state_alone():
    code = """
import hashlib, numpy as np
from cytobayes.inference.flowpeaks import fit_flowpeaks
fit, cluster = fit_flowpeaks(np.random.default_rng(0).normal(size=(4000, 12)), seed=5)
digest = hashlib.sha256(cluster.tobytes() + fit.peaks.tobytes()).hexdigest()
"""
    before, here = np.random.get_state(), {}  # noqa: NPY002
    exec(code, here)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    for threads in "12":
        settings = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
        command = [sys.executable, "-P", "-c", code + "print(digest)"]
        assert subprocess.check_output(command, env=settings, text=True).strip() == here["digest"]
    values = blobs(500)[0]
    assert len({hashlib.sha256(fit_flowpeaks(values, seed=seed)[1]).digest() for seed in range(3)}) == 3


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.empty((0, 2)), {}, "no events"),
        (np.ones(5), {}, "events by channels"),
        (np.array([[1, np.nan]]), {}, "NaN"),
        (np.eye(3), {"tol": -1}, "tol must"),
        (np.eye(3), {"h": math.nan}, "h must"),
        (np.eye(3), {"h0": 0}, "h0 must"),
        (np.eye(3), {"clusters": 0}, "clusters must"),
        (np.eye(3), {"clusters": 10**6}, "clusters must"),
    ],
)
def test_bad_input_is_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        fit_flowpeaks(values, **options)


def test_events_with_other_channels_are_refused(fitted):
    with pytest.raises(ValueError, match="has 2 channels"):
        fitted[2].label(np.ones((4, 3)))


def test_boundaries_are_the_voronoi_edges():
    centers = np.random.default_rng(0).random((30, 2))
    segments, sides = voronoi_edges(centers, 1e4)
    assert set(map(tuple, sides)) == set(map(tuple, np.sort(Voronoi(centers).ridge_points, 1)))
    for end in (0, 1):
        distances = cdist(segments[:, end], centers)
        np.testing.assert_allclose(np.take_along_axis(distances, sides, 1).T, [distances.min(1)] * 2, atol=1e-6)
    assert voronoi_edges(np.array([[0.0, 0], [2, 0], [1, 0]]), 5)[1].tolist() == [[0, 2], [1, 2]]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_plot_shows_peaks_and_boundaries_in_the_chosen_channels(dimension):
    values, _ = blobs(600, dimension)
    fit, cluster = fit_flowpeaks(values)
    figure = plot_peaks(fit, values, fit.population[cluster], ["$x_$", "<b>", "c"], (1, 0))
    assert figure.png().startswith(b"\x89PNG")
    drawn = {own.get_label(): own for own in figure.axes[0].get_children()}
    np.testing.assert_allclose(drawn["peak"].get_xdata(), fit.peaks[:, min(1, dimension - 1)])
    assert ("population boundary" in drawn) == (dimension < 3)
    if dimension == 2:
        middles = np.mean(drawn["population boundary"].get_segments(), 1)[:, ::-1]
        two_nearest = cdist(middles / fit.span, fit.centers / fit.span).argsort(1)[:, :2]
        assert np.diff(fit.population[two_nearest]).all()


@pytest.mark.parametrize(
    ("name", "channels", "least"),
    [
        ("flowpeaks_concave_simulated/concave", None, 1.0),
        ("flowpeaks_barcode/barcode", ["Pacific.blue", "APC"], 0.99),
        ("hipc_tcell/Miami_P1A", None, 0.505),  # the R package's score
    ],
)
def test_public_data(data_dir, name, channels, least):
    table = pd.read_csv(data_dir / "labelled" / f"{name}.csv.gz")
    values = (table[channels] if channels else table.drop(columns="label")).to_numpy()
    assert score_labels(table["label"], populations(values)).f >= least
