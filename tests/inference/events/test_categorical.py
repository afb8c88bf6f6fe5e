"""Labels that are drawn in groups, and the sums by label, against their plain definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cytobayes.inference.events import by_label, categorical
from cytobayes.inference.numerics.normal_cdf import log1p

SIZE, EVENTS, CHUNKS = 19, 512, 400


@pytest.fixture(scope="module")
def case():
    """A conditional that favours the light components, and a step of many chunks under it."""
    rng = np.random.default_rng(0)
    weights, density = rng.dirichlet(np.full(SIZE, 3)), rng.uniform(0.2, 2, SIZE)
    ranking = categorical.rank(jnp.log(weights)[None], 10, EVENTS)
    assert ranking.heavy == 1

    def odds(cut):
        return jnp.tile(cut(ranking.log_weights[0])[:, None], EVENTS) - 300, cut(jnp.asarray(density)[ranking.slots])[
            :, None
        ]

    @jax.jit
    def step(key, old):
        def one(chunk):
            key, labels = chunk
            return ranking.slots[categorical.draw_ranks(key, ranking, odds, ranking.ranks[labels])]

        return jax.lax.map(one, (jax.random.split(key, CHUNKS), old))

    return weights * density / (weights @ density), step, int(np.argmin(weights))


def fits(labels, law):
    return stats.chisquare(np.bincount(np.ravel(labels), minlength=SIZE), law * labels.size).pvalue > 1e-3


def test_the_conditional_is_left_unchanged(case):
    law, step, _ = case
    old = np.random.default_rng(1).choice(SIZE, (CHUNKS, EVENTS), p=law).astype(np.int32)
    new = step(jax.random.key(0), old)
    assert np.mean(new != old) > 0.4
    assert fits(new, law)


def test_one_chunk_in_eight_reaches_every_component(case):
    law, step, lightest = case
    new = np.asarray(step(jax.random.key(1), np.full((CHUNKS, EVENTS), lightest, np.int32)))
    moved = (new != lightest).any(1)
    assert stats.binomtest(int(moved.sum()), CHUNKS, 1 / 8).pvalue > 1e-3
    assert fits(new[moved], law)


@pytest.mark.parametrize("samples", [1, 3, 11])
def test_each_event_gets_its_own_samples_weights(samples):
    rng = np.random.default_rng(0)
    table, sample = rng.normal(size=(samples, 5)).astype(np.float32), rng.integers(samples, size=40)
    found = categorical.event_log_weights(jnp.asarray(table), jnp.asarray(sample))
    np.testing.assert_array_equal(np.broadcast_to(found, (5, 40)), table[sample].T)


@pytest.mark.parametrize("size", [2, 9])
def test_sums_leave_out_the_padding_whatever_it_holds(size):
    rng = np.random.default_rng(0)
    rows, labels, valid = rng.normal(size=(3, 50)), rng.integers(size, size=50), np.arange(50) < 40
    first, second = np.triu_indices(3)
    member = (labels[:, None] == np.arange(size)) & valid[:, None]
    arguments = jnp.where(valid, rows, np.nan), labels, valid, size
    np.testing.assert_allclose(by_label.sum_by_label(*arguments), rows @ member, atol=1e-5)
    np.testing.assert_allclose(by_label.sum_products(*arguments), rows[first] * rows[second] @ member, atol=1e-5)


@pytest.mark.parametrize("sizes", [[256], [33] * 7 + [25], [1] * 11 + [245], [0, 64, 0, 32, 160]])
def test_products_of_many_channels_are_summed_in_blocks(sizes):
    rng, size = np.random.default_rng(0), 12
    labels, rows = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)), rng.normal(size=(20, 256))
    first, second = np.triu_indices(len(rows))
    for valid in (np.arange(256) < count for count in (256, 201, 0)):
        member = (labels[:, None] == np.arange(size)) & valid[:, None]
        found = jax.jit(by_label.sum_products, static_argnums=3)(np.where(valid, rows, np.nan), labels, valid, size)
        np.testing.assert_allclose(found, rows[first] * rows[second] @ member, atol=2e-4)


def test_the_quick_logarithm_is_accurate():
    points = np.concatenate([np.geomspace(1e-20, 1e30, 5000), -np.geomspace(1e-20, 0.9999, 5000)]).astype(np.float32)
    np.testing.assert_allclose(jax.jit(log1p)(points), np.log1p(points.astype(float)), rtol=4e-7)
