import numpy as np

from cytobayes.diagnostics.relabeling import best_permutations, permute, permute_sites
from cytobayes.inference.kernels.blocked_gibbs import Draw
from cytobayes.models.families import Components


def test_switched_labels_are_restored_in_every_chain_and_array():
    rng, size, shape = np.random.default_rng(0), 6, (2, 30)
    reference = rng.integers(size, size=300)
    slot_of = rng.permuted(np.broadcast_to(np.arange(size), (*shape, size)), axis=-1)
    identity = np.argsort(slot_of).astype(float)
    noisy = np.where(rng.random((*shape, 300)) < 0.2, rng.integers(size, size=(*shape, 300)), reference)
    draws = Draw(
        components=Components(identity[..., None], identity[..., None, None]),
        log_weights=identity[:, :, None],
        counts=identity[:, :, None],
        scale=None,
        hyperparameters={"concentration": np.ones(shape), "shared_weights": identity, "by_channel": identity},
        labels=np.take_along_axis(slot_of, noisy, -1).astype(np.uint8),
    )
    restored = permute(draws, best_permutations(draws.labels, reference, size))
    np.testing.assert_array_equal(restored.labels, noisy)
    for array in (
        *restored.components[:2],
        restored.log_weights,
        restored.counts,
        restored.hyperparameters["shared_weights"],
    ):
        assert (array.reshape(*shape, size) == np.arange(size)).all()
    np.testing.assert_array_equal(restored.hyperparameters["by_channel"], identity)


def test_each_site_is_permuted_along_its_own_axes():
    rng, size = np.random.default_rng(0), 4
    permutations = rng.random((2, 2, 5, size)).argsort(-1)  # of two mixtures
    first, second = permutations.argsort(-1).astype(np.float32)  # which component each slot holds
    tube = np.arange(size, dtype=np.float32)
    sites = {
        "by_tube": 10 * tube[:, None] + first[:, :, None],
        "pairs": 10 * second[..., None] + first[:, :, None],
        "sticks": first,
    }
    found = permute_sites(sites, {"by_tube": np.array([-1, 0]), "pairs": np.array([1, 0])}, *permutations)
    assert (found["by_tube"] == 10 * tube[:, None] + tube).all()
    assert (found["pairs"] == 10 * tube[:, None] + tube).all()
    np.testing.assert_array_equal(found["sticks"], first)
