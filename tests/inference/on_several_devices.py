"""The tests that need three CPU devices. `test_shards.py` runs them in a process that has those."""

import five_points
import jax
import numpy as np
import pytest
import small_models

from cytobayes.experiments.benchmarks.sharding import collective_bytes
from cytobayes.inference.events.chunks import CHUNK, Events, pass_over
from cytobayes.inference.events.placement import placed_on
from cytobayes.inference.events.sharding import SPLIT, WHOLE, shardable
from cytobayes.inference.families import GaussianKernel
from cytobayes.inference.initialization.seeding import init
from cytobayes.inference.kernels import blocked_gibbs, split_merge
from cytobayes.inference.mcmc.chain import Chain
from cytobayes.inference.mcmc.driver import _require_agreement
from cytobayes.inference.mcmc.running import SamplerError, run_block
from cytobayes.inference.weights.dirichlet_process import DirichletProcess

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture(scope="module")
def placement():
    assert jax.device_count() == 3
    return placed_on(jax.devices())


def packed_on(placement, count, name=None):
    """Events for the small model of this name, at a resolution if it takes one."""
    rng = np.random.default_rng(0)
    events = placement.pack(rng.normal(size=(count, small_models.CHANNELS)), rng.integers(2, size=count))
    return events.at_resolution(None if name in (None, "multimer") else np.array([0.3, 0.2, 0.5]))


def test_rows_are_found_again(placement):
    events = placement.pack(np.arange(10_000.0)[:, None], np.arange(10_000))
    assert {shard.data.shape for shard in events.sample.addressable_shards} == {(32, CHUNK)}
    assert (placement.unpack(events.sample, events) == np.arange(10_000)).all()
    assert (placement.unpack(events.sample, events.first(100)) == np.arange(102)).all()
    rows = np.array([0, 1, 5, 9999])
    assert (placement.fetch(events.sample).ravel()[placement.positions(rows, events)] == rows).all()
    again = placement.put(placement.fetch(events), events)
    assert again.sample.sharding == events.sample.sharding
    assert (again.sample == events.sample).all()


@pytest.mark.parametrize("name", ["skew-t", "hierarchical", "slice", "multimer"])
def test_a_sweep_is_that_of_one_device_with_the_same_chunks(placement, name):
    """Chunks keep their random streams wherever they lie, so only the order of the sums differs."""

    def in_turn(array):
        return np.asarray(array).reshape(3, 32, *array.shape[1:]).swapaxes(0, 1).reshape(array.shape)

    sharded = packed_on(placement, 6 * CHUNK - 1, name)
    if name in ("skew-t", "slice"):
        sharded = sharded._replace(sample=0 * sharded.sample)
    alone = Events(in_turn(sharded.values), in_turn(sharded.sample), sharded.count, resolution=sharded.resolution)
    mixture, prior, state = small_models.model_on(name, alone)
    sweep = shardable(lambda key, state, *_: (state, WHOLE), static=0)(jax.jit(mixture.build_kernel()))
    expected = sweep(jax.random.key(1), state, prior, alone)[0]
    found = sweep(jax.random.key(1), small_models.model_on(name, sharded)[2], prior, sharded)[0]
    assert placement.agrees(found)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        one = in_turn(one) if one.shape == sharded.sample.shape else one
        np.testing.assert_allclose(one, other, rtol=2e-3, atol=2e-4)


def test_split_merge_moves_give_five_points_on_three_devices_their_exact_partitions(placement):
    mixture = blocked_gibbs.Mixture(GaussianKernel(), DirichletProcess())
    kernel = five_points.split_merge_alone(mixture)
    values = np.vstack([five_points.POINTS, [0, 0]]).reshape(3, 2, 2).swapaxes(1, 2).astype(np.float32)
    small = Events(values, np.zeros((3, 2), np.int32), np.int32(5), np.array([2, 2, 1], np.int32))
    events = placement.put(small, packed_on(placement, 5))

    @shardable(lambda *_: SPLIT, static=0)
    def run(keys, start, events):
        return jax.vmap(lambda key: five_points.last_labels(kernel, key, start, events), out_axes=1)(keys)

    labels = run(jax.random.split(jax.random.key(0), 1000), five_points.one_cluster(init, mixture, events), events)
    assert five_points.p_value(five_points.truncated_posterior(), np.asarray(labels)[:5].T) > 1e-3


@pytest.mark.parametrize("name", ["skew-t", "hierarchical", "slice", "multimer"])
def test_traffic_does_not_grow_with_the_events(placement, name):
    def sent(count):
        events = packed_on(placement, count, name)
        mixture, prior, state = small_models.model_on(name, events)
        calls = [run_block.program(mixture, jax.random.key(0), state, prior, events, np.zeros(8, np.int32), 1)]
        if name == "hierarchical":
            move = shardable(lambda key, state, *_: (state, WHOLE), static=0)(split_merge.build_kernel(mixture))
            calls.append(move.program(jax.random.key(0), state, prior, events))
        return events.sample.size, [size for call in calls for size in collective_bytes(*call)]

    (few, small), (many, large) = sent(1000), sent(700_000)
    assert many >= 4 * few
    assert len(small) >= 3
    assert small == large
    assert max(large) < few / 5


def test_a_sharded_sweep_exports_for_cuda(placement):
    events = packed_on(placement, 1000, "skew-t")
    mixture, prior, state = small_models.model_on("skew-t", events)
    program, arguments = run_block.program(mixture, jax.random.key(0), state, prior, events, np.zeros(8, np.int32), 1)
    exported = jax.export.export(program, platforms=["cuda"])(*arguments)
    assert exported.nr_devices == 3
    assert "all_reduce" in exported.mlir_module()


def test_a_family_that_adds_up_events_behind_the_engine_s_back_is_caught(placement):
    class Careless(GaussianKernel):
        def summarize(self, key, base, tables, labelled):
            counts = labelled.counts + (labelled.labels == 1).sum()
            return super().summarize(key, base, tables, labelled._replace(counts=counts))

    events = packed_on(placement, 1000)
    events = events._replace(sample=0 * events.sample)
    _, prior, state = small_models.model_on("gaussian", events)
    mixture = blocked_gibbs.Mixture(Careless(), DirichletProcess())
    chain = Chain(mixture, prior, events, np.random.SeedSequence(0), lambda _: None, placement)
    chain.state = state
    _require_agreement(chain)
    chain.block(1)
    with pytest.raises(SamplerError, match="only with pass_over"):
        _require_agreement(chain)
    with pytest.raises(TypeError, match="lost their shares"):
        shardable(static=0)(lambda shard: pass_over(lambda chunk: ((), chunk.valid.sum()), Events(*shard[:3]))[1])(
            events
        )
