"""What can be known of a GPU without one: the kernels lower for CUDA, stay on the device, and keep their precision."""

import functools
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_models
from jax import lax
from jaxlib.mlir import ir

from cytobayes.inference import em
from cytobayes.inference.declared import nuts
from cytobayes.inference.declared.convention import Declaration
from cytobayes.inference.declared.density import in_batches, log_posterior
from cytobayes.inference.events import chunks
from cytobayes.inference.kernels import split_merge, split_merge_proposal
from cytobayes.inference.mcmc.chain import Chain
from cytobayes.inference.mcmc.running import run_block
from cytobayes.inference.predictive import new_samples, responsibilities
from cytobayes.inference.tiling import votes
from cytobayes.models import Priors, SkewT, dirichlet_process_mixture
from cytobayes.populations import decoding

GPU = types.SimpleNamespace(platform="gpu")
QUICK = ("skew-t", "multimer")
SLOTS = 32
# On a GPU each conditional waits for the host. A skew-t pass has one, for distances that have lost their digits, and
# a split-merge move has one, for its acceptance.
CONDITIONALS = {"skew-t": 1, "shifts": 1}


def laid_out_for_a_gpu():
    size = chunks.chunk_size(GPU)
    return chunks.Events(*chunks.lay_out(np.zeros((9, small_models.CHANNELS)), 0, chunks.chunks_for(9, size), size), 9)


@functools.cache
def on_a_gpu(name):
    """A mixture, its prior, the shapes of a state, and the events."""
    packed, found = laid_out_for_a_gpu(), []

    def state():
        found.extend(small_models.model_on(name, packed, SLOTS))
        return found.pop()

    shapes = jax.eval_shape(state)
    return *found, shapes, packed


def operations(operation):
    yield operation
    for region in operation.regions:
        for block in region.blocks:
            for inner in block.operations:
                yield from operations(inner.operation)


def is_conditional(operation):
    """Choosing a platform leaves a case of one branch, and one of constants, both of which XLA removes."""
    is_case = operation.name in ("stablehlo.case", "stablehlo.if") and len(operation.regions) > 1
    index = is_case and operation.operands[0].owner
    return is_case and getattr(index, "name", None) != "stablehlo.constant"


def adds_floats_in_any_order(operation):
    if operation.name != "stablehlo.scatter" or ir.BoolAttr(operation.attributes["unique_indices"]).value:
        return False
    adds = any(inner.name == "stablehlo.add" for inner in operations(operation))
    return adds and isinstance(operation.results[0].type.element_type, ir.FloatType)


def is_small(scatter, most):
    return np.prod(scatter.operands[-1].type.shape) <= most


def faults_on_cuda(function, *arguments, most_scattered=0):
    """The calls back to the host, scatters of floats, conditionals, and products that a GPU would round to ten bits."""
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    lines = [line.split("loc(")[0] for line in lowered.as_text().splitlines()]
    products = [line for line in lines if "stablehlo.dot" in line or "stablehlo.convolution" in line]
    assert products
    every = list(operations(lowered.compiler_ir().operation))
    return sorted(
        ["host" for line in lines if re.search(r"callback|lapack_|stablehlo\.((in|out)feed|send)", line)]
        + ["rounded" for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
        + ["scatter" for one in every if adds_floats_in_any_order(one) and not is_small(one, most_scattered)]
        + ["conditional" for operation in every if is_conditional(operation)]
    )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.proof) for name in small_models.MIXTURES]
)
def test_every_sweep_suits_a_gpu(name):
    mixture, prior, state, packed = on_a_gpu(name)
    arguments = jax.random.key(0), state, prior, packed, np.zeros(8, np.int32), 1
    faults = faults_on_cuda(functools.partial(run_block, mixture), *arguments)
    assert faults == ["conditional"] * CONDITIONALS.get(name, 0)


@pytest.mark.proof
@pytest.mark.parametrize("name", ["skew-t", "hierarchical", "shifts", "slice"])
def test_so_does_the_split_merge_move(name):
    mixture, prior, state, packed = on_a_gpu(name)
    faults = faults_on_cuda(split_merge.build_kernel(mixture), jax.random.key(0), state, prior, packed)
    assert faults == ["conditional"] * (1 + (name in ("skew-t", "shifts")))


@pytest.mark.parametrize("name", ["skew-t", pytest.param("shifts", marks=pytest.mark.proof)])
def test_so_do_labelling_and_prediction(name):
    mixture, prior, state, packed = on_a_gpu(name)
    family = mixture.family

    def predict(key, state, packed):
        components, log_weights, shape = state.components, state.weights.log_weights, jnp.ones(SLOTS)
        drawn, drawn_weights = jax.tree.map(lambda array: array[None], (components, log_weights))
        tables, groups = responsibilities._tabulate(family, drawn), jnp.zeros((1, SLOTS), int)
        given = (prior.base,) if name == "shifts" else ()
        reweigh = new_samples.reweigh_and_shift if given else new_samples.reweigh
        return (
            responsibilities.restart(family, key, components, log_weights, packed),
            responsibilities._average(family, tables, drawn_weights, groups, 1, packed),
            reweigh(family, key, *given, components, shape, log_weights, packed, 1),
        )

    assert faults_on_cuda(predict, jax.random.key(0), state, packed) == ["conditional"] * (name == "shifts")


def test_so_do_the_votes_em_and_decoding():
    mixture, prior, state, packed = on_a_gpu("gaussian")
    values, sticks = packed.values[0], np.ones(SLOTS - 1, np.float32)
    voters = votes.Voters(np.ones((8, SLOTS, 10), np.float32), np.ones((8, SLOTS, 48), np.float32))
    assert not faults_on_cuda(votes.count_votes, voters, values)
    assert not faults_on_cuda(em.improve, em.Estimate(state.components, sticks), prior.base, 1.0, packed)

    def decode(components, values):
        tables = jax.tree.map(lambda table: table[None], mixture.family.tabulate(components))
        index, twice = jnp.zeros((1, SLOTS), int), lambda part: decoding.Nested(part, part)
        pairs = decoding._Pairs(twice(tables), twice(index), jnp.zeros((1, SLOTS)), index)
        valid = jnp.ones(values.shape[1], bool)
        return decoding._classify(pairs, jnp.ones((1, SLOTS)), twice(values), valid[None], valid)

    assert not faults_on_cuda(decode, state.components, values)


@pytest.mark.proof
def test_nuts_keeps_full_precision():
    prior = Priors().resolve(np.zeros(2), np.ones(2), 50)
    declaration = Declaration(
        dirichlet_process_mixture, {"prior": prior, "family": SkewT(), "components": SLOTS}, 2, 1, None
    )
    batches = in_batches(np.random.default_rng(0).normal(size=(500, 2)), np.zeros(500, int))

    def step(key, position, batches):
        log_density = functools.partial(log_posterior, declaration, spare={}, batches=batches)
        return nuts.step(key, nuts.init(position), log_density, nuts.stages(30))

    # NumPyro's transforms fill each component's 2 × 2 factor by a scatter. One over the events would be larger.
    position = np.zeros(declaration.outline.size, np.float32)
    faults = faults_on_cuda(step, jax.random.key(0), position, batches, most_scattered=4 * SLOTS)
    assert set(faults) <= {"conditional"}  # a trajectory decides at each step whether to go on


def test_each_fault_would_be_found():
    def faulty(square, index):
        added = jax.ops.segment_sum(square @ square, index, 3)
        return lax.cond(index[0] > 0, jnp.sin, jnp.cos, added)

    square = np.eye(3, dtype=np.float32)
    assert faults_on_cuda(faulty, square, np.arange(3)) == ["conditional", "rounded", "scatter"]
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        faults_on_cuda(lambda array: jax.pure_callback(np.sin, array, array), square)


def test_chunks_follow_the_device():
    assert chunks.chunk_size(jax.devices("cpu")[0]) == chunks.CHUNK < chunks.chunk_size(GPU)
    packed = laid_out_for_a_gpu()
    members = jax.eval_shape(split_merge_proposal.gather, packed, packed.sample, np.zeros(2, np.int32))
    assert members.positions.shape[1] > chunks.CHUNK
    assert members.positions.size == packed.sample.size


def test_a_chain_in_that_layout_meets_the_host_once_in_25_draws(monkeypatch):
    mixture, prior, _, packed = on_a_gpu("gaussian")
    fetches, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: fetches.append(tree) or fetch(tree))
    # The state counts the blocks, and each draw shows it.
    monkeypatch.setattr(
        "cytobayes.inference.mcmc.chain.run_block",
        lambda model, key, state, *_: (state + 1, np.full(5, state), True, np.zeros(5, bool)),
    )
    chain = Chain(mixture, prior, packed, np.random.SeedSequence(0), lambda _: None, split_merge=False)
    chain.state = 0
    chain.sample(30, 1)
    np.testing.assert_array_equal(chain.sample(60, 1), np.arange(60) // 5)
    assert len(fetches) == 3
