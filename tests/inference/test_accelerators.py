"""What can be known of a GPU without one: the kernels lower for CUDA, stay on the device, and keep their precision."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_models

from cytobayes.inference.events import chunks
from cytobayes.inference.kernels import split_merge, split_merge_proposal
from cytobayes.inference.mcmc.running import run_block
from cytobayes.inference.predictive import responsibilities

GPU = types.SimpleNamespace(platform="gpu")
QUICK = ("skew-t", "multimer")


def laid_out_for_a_gpu():
    size = chunks.chunk_size(GPU)
    return chunks.Events(*chunks.lay_out(np.zeros((9, small_models.CHANNELS)), 0, chunks.chunks_for(9, size), size), 9)


def faults_on_cuda(function, *arguments):
    """The calls back to the host, and the products that a GPU would round to ten bits."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    lines = exported.mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot" in line or "stablehlo.convolution" in line]
    assert products
    on_host = [
        line
        for line in lines
        if re.search(r"callback|lapack_|stablehlo\.(in|out)feed|stablehlo\.send", line.split("loc(")[0])
    ]
    return on_host + [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in small_models.MIXTURES]
)
def test_every_sweep_exports_for_cuda(name):
    packed = laid_out_for_a_gpu()
    mixture, prior, state = small_models.model_on(name, packed)

    def block(*arguments):
        return run_block(mixture, *arguments)

    assert not faults_on_cuda(block, jax.random.key(0), state, prior, packed, np.zeros(8, np.int32), 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in small_models.MIXTURES if name != "multimer"])
def test_so_do_the_split_merge_move_and_the_restart(name):
    packed = laid_out_for_a_gpu()
    mixture, prior, state = small_models.model_on(name, packed)

    def both(key, state, prior, packed):
        fresh = responsibilities.restart(mixture.family, key, state.components, state.weights.log_weights, packed)
        return split_merge.build_kernel(mixture)(key, state, prior, packed), fresh

    assert not faults_on_cuda(both, jax.random.key(0), state, prior, packed)


def test_a_rounded_product_and_a_callback_would_be_found():
    square = np.eye(3, dtype=np.float32)
    assert len(faults_on_cuda(jnp.matmul, square, square)) == 1
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        faults_on_cuda(lambda array: jax.pure_callback(np.sin, array, array), square)


def test_chunks_follow_the_device():
    assert chunks.chunk_size(jax.devices("cpu")[0]) == chunks.CHUNK < chunks.chunk_size(GPU)
    packed = laid_out_for_a_gpu()
    members = jax.eval_shape(split_merge_proposal.gather, packed, packed.sample, np.zeros(2, np.int32))
    assert members.positions.shape[1] > chunks.CHUNK
    assert members.positions.size == packed.sample.size
