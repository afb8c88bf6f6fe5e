"""The tests that need three CPU devices. `test_shards.py` runs them in a process that has those."""

import collections
import dataclasses
import runpy
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cytobayes.experiments.benchmarks.sharding import collective_bytes
from cytobayes.inference.events.chunks import CHUNK, Events, pass_over
from cytobayes.inference.events.placement import placed_on
from cytobayes.inference.events.sharding import SPLIT, WHOLE, shardable
from cytobayes.inference.families import GaussianKernel
from cytobayes.inference.initialization.seeding import init
from cytobayes.inference.kernels import blocked_gibbs, split_merge
from cytobayes.inference.mcmc.chain import Chain, SamplerError, run_block
from cytobayes.inference.mcmc.driver import _require_agreement
from cytobayes.inference.weights.dirichlet_process import DirichletProcess
from cytobayes.models.families import Components

sweeps, five = (
    types.SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name(name))))
    for name in ("sweeps.py", "test_enumeration.py")
)
exact = five.exact


@pytest.fixture(scope="module")
def placement():
    assert jax.device_count() == 3
    return placed_on(jax.devices())


def packed_on(placement, count):
    rng = np.random.default_rng(0)
    return placement.pack(rng.normal(size=(count, sweeps.CHANNELS)), rng.integers(2, size=count))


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

    sharded = packed_on(placement, 6 * CHUNK - 1)
    if name in ("skew-t", "slice"):
        sharded = sharded._replace(sample=0 * sharded.sample)
    alone = Events(in_turn(sharded.values), in_turn(sharded.sample), sharded.count)
    mixture, prior, state = sweeps.model_on(name, alone)
    sweep = shardable(lambda key, state, *_: (state, WHOLE), static=0)(jax.jit(mixture.sweep))
    expected = sweep(jax.random.key(1), state, prior, alone)[0]
    found = sweep(jax.random.key(1), sweeps.model_on(name, sharded)[2], prior, sharded)[0]
    assert placement.agrees(found)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        one = in_turn(one) if one.shape == sharded.sample.shape else one
        np.testing.assert_allclose(one, other, rtol=2e-3, atol=2e-4)


def test_split_merge_moves_give_five_points_on_three_devices_their_exact_partitions(placement, exact):
    mixture, chains = blocked_gibbs.Mixture(GaussianKernel(), DirichletProcess()), 1000
    family, move = mixture.family, split_merge.build_kernel(mixture, launch_sweeps=2)
    values = np.vstack([five.POINTS, [0, 0]]).reshape(3, 2, 2).swapaxes(1, 2).astype(np.float32)
    small = Events(values, np.zeros((3, 2), np.int32), np.int32(5), np.array([2, 2, 1], np.int32))
    events = placement.put(small, packed_on(placement, 5))
    components = Components(jnp.zeros((five.SLOTS, 2)), jnp.tile(jnp.eye(2), (five.SLOTS, 1, 1)))
    start = init(mixture, five.PRIOR, events, components, jnp.log(jnp.eye(five.SLOTS)[0]))

    def step(state, key, events):
        move_key, draw_key = jax.random.split(key)
        tables, labels = family.tabulate(state.components), state.labels[0]

        def visit(chunk):
            rows = family.complete(key, tables, chunk.values, labels, ())[1] * chunk.valid
            return (), jax.ops.segment_sum(rows.T, labels, five.SLOTS)

        statistics = pass_over(visit, events)[1], state.counts[0].astype(float)
        summary = family.summarize(key, five.PRIOR.base, tables, events, labels, (), *statistics)[1]
        state = state._replace(components=family.draw(draw_key, five.PRIOR.base, state.scale, summary))
        return move(move_key, state, five.PRIOR, events)

    @shardable(lambda *_: SPLIT, static=0)
    def last_labels(keys, start, events):
        def chain(key):
            return jax.lax.scan(lambda *both: step(*both, events), start, jax.random.split(key, five.STEPS))[0].labels[
                0
            ]

        return jax.vmap(chain, out_axes=1)(keys)

    start = start._replace(counts=np.array([[5, 0, 0, 0, 0, 0]], np.int32))
    last = np.asarray(last_labels(jax.random.split(jax.random.key(0), chains), start, events))[:5].T
    seen = collections.Counter(map(five.partition, last.tolist()))
    assert stats.chisquare([seen[own] for own in exact], [chains * share for share in exact.values()]).pvalue > 1e-3


@pytest.mark.parametrize("name", ["skew-t", "hierarchical", "slice", "multimer"])
def test_traffic_does_not_grow_with_the_events(placement, name):
    def sent(count):
        events = packed_on(placement, count)
        mixture, prior, state = sweeps.model_on(name, events)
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
    events = packed_on(placement, 1000)
    mixture, prior, state = sweeps.model_on("skew-t", events)
    program, arguments = run_block.program(mixture, jax.random.key(0), state, prior, events, np.zeros(8, np.int32), 1)
    exported = jax.export.export(program, platforms=["cuda"])(*arguments)
    assert exported.nr_devices == 3
    assert "all_reduce" in exported.mlir_module()


def test_a_family_that_adds_up_events_behind_the_engine_s_back_is_caught(placement):
    @dataclasses.dataclass(frozen=True)
    class Careless(GaussianKernel):
        def summarize(self, key, base, tables, events, labels, drawn, sums, counts):
            return super().summarize(key, base, tables, events, labels, drawn, sums, counts + (labels == 1).sum())

    events = packed_on(placement, 1000)
    events = events._replace(sample=0 * events.sample)
    _, prior, state = sweeps.model_on("gaussian", events)
    mixture = blocked_gibbs.Mixture(Careless(), DirichletProcess())
    chain = Chain(mixture, prior, events, np.random.SeedSequence(0), lambda _: None, placement)
    chain.state = state
    _require_agreement(chain)
    chain.block(1)
    with pytest.raises(SamplerError, match="only with pass_over"):
        _require_agreement(chain)
    with pytest.raises(TypeError, match="lost their shares"):
        shardable(static=0)(lambda own: pass_over(lambda chunk: ((), chunk.valid.sum()), Events(*own[:3]))[1])(events)
