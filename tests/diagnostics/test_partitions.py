import numpy as np
import pytest

from cytobayes.diagnostics import partitions
from cytobayes.diagnostics.partitions import best_partition, co_clustering, partition_losses
from cytobayes.plotting.posterior import plot_co_clustering

CRITERIA = ["binder", "f-measure", "pear"]


def noisy_draws(count, events):
    """Draws about one partition, each under its own numbers, and with some events that never move."""
    random = np.random.default_rng(0)
    labels = np.tile(random.integers(4, size=events), (count, 1))
    moved = (random.random(labels.shape) < random.random((count, 1)) / 2) & (np.arange(events) % 3 > 0)
    labels[moved] = random.integers(7, size=moved.sum())
    return np.array([random.permutation(256)[partition] for partition in labels], np.uint8)


def total_f(estimate, reference):
    found, true = (
        [set(np.flatnonzero(partition == label)) for label in set(partition)] for partition in (estimate, reference)
    )
    return sum(len(g) * max(2 * len(g & h) / (len(g) + len(h)) for h in found) for g in true) / len(reference)


def brute_force(labels, criterion):
    if criterion == "f-measure":
        others = [np.delete(labels, index, 0) for index in range(len(labels))]
        return 1 - np.array([np.mean([total_f(a, b) for b in rest]) for a, rest in zip(labels, others, strict=True)])
    first, second = np.triu_indices(labels.shape[1], 1)
    together = labels[:, first] == labels[:, second]
    posterior = together.mean(0)
    if criterion == "binder":
        return 2 * ((together - posterior) ** 2).sum(1)
    chance = together.sum(1) * posterior.sum() / len(first)
    return 1 - (together @ posterior - chance) / ((together.sum(1) + posterior.sum()) / 2 - chance)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("weighted", [False, True])
def test_losses_match_a_sum_over_all_pairs_of_events(criterion, weighted):
    labels = noisy_draws(37, 40)
    weight = np.random.default_rng(1).integers(4, size=40) if weighted else None
    expected = brute_force(labels.repeat(weight, axis=1) if weighted else labels, criterion)
    np.testing.assert_allclose(partition_losses(labels, weight, criterion), expected, rtol=1e-5)
    assert expected[best_partition(labels, weight, criterion)] == pytest.approx(expected.min())


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    "labels", [[[1, 1, 2]], [[3], [4]], [[0, 0], [5, 5]], [[0, 1, 2], [2, 0, 1]], [range(256)] * 2]
)
def test_draws_that_agree_have_no_loss(criterion, labels):
    np.testing.assert_allclose(partition_losses(np.array(labels, np.uint8), None, criterion), 0, atol=1e-6)


def test_many_draws_are_thinned_evenly_and_keep_their_indices(monkeypatch):
    monkeypatch.setattr(partitions, "_MOST_DRAWS", 5)
    labels = noisy_draws(13, 30)
    losses = partition_losses(labels)
    np.testing.assert_allclose(losses[::3], brute_force(labels[::3], "binder"))
    assert np.isinf(losses).sum() == 8
    assert best_partition(labels) == 3 * losses[::3].argmin()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2],), "shape"),
        (([[0.5]],), "whole numbers"),
        (([[1, 2]], [1]), "2 columns"),
        (([[1, 2]], [0.5, 0.5]), "count events"),
        (([[1, 2]], None, "rand"), "binder, f-measure, pear"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        best_partition(*arguments)


def test_co_clustering_is_the_share_of_draws_together():
    labels = noisy_draws(300, 12)
    np.testing.assert_allclose(co_clustering(labels), (labels[:, :, None] == labels[:, None]).mean(0))


def test_the_heat_map_shows_every_population_in_order_with_like_events_together():
    random = np.random.default_rng(0)
    cluster = random.permutation(np.repeat([0, 1, 2, 3, 4], [2000, 2000, 900, 1, 50]))
    population = np.array([1, 1, 2, 4, 0])[cluster]
    figure = plot_co_clustering(np.tile(cluster, (3, 1)), population, ["a", "$b^$", "absent", "rare"])
    matrix, top, _ = (np.asarray(image.get_array()) for image in figure.axes[0].images)
    assert 590 <= len(matrix) <= 600
    assert (np.diag(matrix, 1) == 0).sum() == 3
    assert np.diff(top[0], axis=0).any(1).sum() == 2
    assert matrix[-1].sum() == 1
    assert [text.get_text()[0] for text in figure.legends[0].texts] == ["1", "2", "4"]
    assert figure.png().startswith(b"\x89PNG")
